"""What the launcher of this process says about it, which needs no MPI.

Variables are inherited, so some may come from an outer launcher. Any sign of several processes
counts, except in the cases that are known to give a false one.
"""

import os

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_WITH_NO_SIZE = _RANKS[2:]


def rank() -> int:
    """This process's rank; 0 if it is alone."""
    return max(_numbers(*_RANKS, *["SLURM_PROCID"] * _is_srun_task()), default=0)


def size() -> int:
    """The number of processes, as far as any variable shows it."""
    sizes = _numbers(*_SIZES, *["SLURM_STEP_NUM_TASKS"] * _is_srun_task())
    return max([rank() + 1, *sizes])


def may_have_others() -> bool:
    """Whether there are other processes, or only MPI can tell."""
    of_unknown_size = _WITH_NO_SIZE if _numbers(*_SIZES) else _RANKS
    return size() > 1 or bool(_numbers(*of_unknown_size))


def _numbers(*variables: str) -> list[int]:
    if _is_typed_in_srun_shell():
        return []
    return [int(value) for name in variables if (value := os.environ.get(name, "")).isdecimal()]


def _is_srun_task() -> bool:
    """Under an mpiexec within a job, SLURM's variables count that launcher's own proxies."""
    under_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_STEP_NUM_TASKS" in os.environ and not under_mpiexec


def _is_typed_in_srun_shell() -> bool:
    """In `srun --pty bash` the variables describe the shell's step, whose other tasks are idle.

    That shell leads its session. A task of a further srun, or a wrapper round one, does not.
    """
    if "SLURM_PTY_PORT" not in os.environ or not _is_srun_task():
        return False
    task = os.environ.get("SLURM_TASK_PID", str(os.getsid(0)))
    return task == str(os.getsid(0)) != str(os.getpid())
