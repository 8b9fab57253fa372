#!/bin/bash
# One MPI job:  sbatch run.sh FILE OUT
#SBATCH --job-name=mcsim-run
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=2:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM sends USR1 near the time limit. The ranks then save and stop, and the job queues again.
warned= step=
trap 'warned=yes; [[ $step ]] && kill -USR1 "$step"' USR1

# Load the cluster's MPI module and your Python here. Open MPI needs --mpi=pmix below.
export OMP_NUM_THREADS=1

out=$2
stored() { find "$out/blocks" "$out/setup" -type f ! -name '.*' -printf '%p %s\n' 2>/dev/null | sort | cksum; }
before=$(stored)

status=75
if [[ ! $warned ]]; then
    srun --kill-on-bad-exit --cpus-per-task=1 --mpi=pmi2 \
        mcsim run "$1" -o "$2" &
    step=$!
    while kill -0 "$step" 2>/dev/null; do wait "$step"; done  # a signal ends a wait early
    wait "$step"
    status=$?
fi

# Once one rank has stopped srun may kill the rest, so a warned job can end with other statuses.
if ((status == 75)) || [[ $warned && $status != 0 && $status != 2 ]]; then
    if [[ $warned && ${SLURM_RESTART_COUNT:-0} != 0 && $(stored) == "$before" ]]; then
        echo "mcsim: nothing was stored since the last restart, so one step is longer than the" \
            "time limit. Submit again with a longer --time." >&2
        exit 2
    fi
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
