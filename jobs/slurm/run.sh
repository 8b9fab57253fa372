#!/bin/bash
# One MPI job:  sbatch run.sh FILE OUT
#SBATCH --job-name=mcsim-run
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --time=2:00:00

# SLURM sends USR1 near the time limit. The ranks then save and stop, and the job queues again.
# Ranks that cannot stop in time are ended.
warned= step=
warn() { kill -USR1 "$step"; { sleep 60; kill "$step"; } &>/dev/null & }
trap 'warned=yes; [[ $step ]] && warn' USR1

# Load the cluster's MPI module and your Python here. Open MPI needs --mpi=pmix below.
export OMP_NUM_THREADS=1
export SLURM_EXPORT_ENV=ALL  # the ranks get this environment even after sbatch --export=NONE

out=$2
job=$SLURM_JOB_ID
stored() { find "$out"/{,*/}{blocks,setup} -type f ! -name '.*' -printf '%p %s\n' 2>/dev/null | sort | cksum; }
before=$(stored)

# SLURM itself requeues a job that loses a node, so count the starts that led nowhere.
starts=$out/slurm/$job.starts
if ((${SLURM_RESTART_COUNT:-0} > 0)); then
    mkdir -p "$out/slurm" && echo "$before" >>"$starts"
    if (($(grep -cxF "$before" "$starts") > 5)); then
        echo "mcsim: the job was restarted 5 times, and stored nothing. This log gives the" \
            "causes. Submit again when they are mended." >&2
        exit 2
    fi
fi

status=75
if [[ ! $warned ]]; then
    srun --kill-on-bad-exit --cpus-per-task=1 --mpi=pmi2 \
        mcsim run "$1" -o "$out" &
    step=$!
    while kill -0 "$step" 2>/dev/null; do wait "$step"; done  # a signal ends a wait early
    wait "$step"
    status=$? step=
fi

((status == 0 || status == 2)) && exit "$status"

if [[ $warned && ${SLURM_RESTART_COUNT:-0} != 0 && $(stored) == "$before" ]]; then
    echo "mcsim: nothing was stored since the last restart, so one step is longer than the" \
        "time limit. Submit again with a longer --time." >&2
    exit 2
fi

# Once one rank has ended srun kills the rest, so the status may not tell of a stop or a lost node.
nodes_answer() {
    local nodes=${SLURM_JOB_NUM_NODES:-1}
    ((nodes == 1)) || timeout -s KILL 60 srun --overlap --mpi=none --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 true
}
if [[ $warned ]] || ((status == 75)) || ! nodes_answer; then
    scontrol requeue "$job"
fi
exit "$status"
