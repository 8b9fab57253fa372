"""Read this process's MPI rank from the environment variables that mpiexec or srun sets.

MPI is not started. The variables can disagree, because some may be inherited from an outer mpiexec
or srun. This module takes the largest value, but ignores variables that are known not to describe
this process.
"""

import os

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_WITH_NO_SIZE = _RANKS[2:]
_PLACES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "PALS_LOCAL_RANKID")


def rank() -> int:
    """Return this process's MPI rank, which is 0 if the process runs alone."""
    from_slurm = ["SLURM_PROCID"] if _is_srun_task() else []
    return max(_numbers(*_RANKS, *from_slurm), default=0)


def size() -> int:
    """Return the number of MPI processes: the largest that any environment variable gives."""
    from_slurm = ["SLURM_STEP_NUM_TASKS"] if _is_srun_task() else []
    sizes = _numbers(*_SIZES, *from_slurm)
    return max([rank() + 1, *sizes])


def place_on_node() -> int | None:
    """Return this process's number among the ranks of its node, or None if no variable gives it."""
    from_slurm = ["SLURM_LOCALID"] if _is_srun_task() else []
    return max(_numbers(*_PLACES, *from_slurm), default=None)


def may_have_others() -> bool:
    """Return True if there are other MPI ranks, or if that cannot be known without starting MPI."""
    of_unknown_size = _WITH_NO_SIZE if _numbers(*_SIZES) else _RANKS
    return size() > 1 or bool(_numbers(*of_unknown_size))


def _numbers(*variables: str) -> list[int]:
    if _is_typed_in_srun_shell():
        return []
    return [int(value) for name in variables if (value := os.environ.get(name, "")).isdecimal()]


def _is_srun_task() -> bool:
    """Return whether srun, and not mpiexec, started this process.

    The difference matters: if mpiexec runs inside a SLURM job, SLURM's environment variables count
    the helper processes of mpiexec, and not the MPI ranks.
    """
    under_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_STEP_NUM_TASKS" in os.environ and not under_mpiexec


def _is_typed_in_srun_shell() -> bool:
    """Return whether this command was typed in a shell that `srun --pty bash` started.

    Such a command runs alone, even if SLURM's environment variables report several tasks. The shell
    is recognised because it is both the SLURM task and the leader of this Unix session.
    """
    if "SLURM_PTY_PORT" not in os.environ or not _is_srun_task():
        return False
    task = os.environ.get("SLURM_TASK_PID", str(os.getsid(0)))
    return task == str(os.getsid(0)) != str(os.getpid())
