"""Read this process's rank from the variables that mpiexec or srun sets, without starting MPI.

Environment variables are inherited, so some may come from an outer launcher. Any sign of several
processes is believed, except in the cases where the sign is known to be false.
"""

import os

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_WITH_NO_SIZE = _RANKS[2:]


def rank() -> int:
    """Return this process's MPI rank, which is 0 if the process runs alone."""
    from_slurm = ["SLURM_PROCID"] if _is_srun_task() else []
    return max(_numbers(*_RANKS, *from_slurm), default=0)


def size() -> int:
    """Return the number of MPI processes: the largest that any environment variable gives."""
    from_slurm = ["SLURM_STEP_NUM_TASKS"] if _is_srun_task() else []
    sizes = _numbers(*_SIZES, *from_slurm)
    return max([rank() + 1, *sizes])


def may_have_others() -> bool:
    """Return True if there are other MPI ranks, or if that cannot be known without starting MPI."""
    of_unknown_size = _WITH_NO_SIZE if _numbers(*_SIZES) else _RANKS
    return size() > 1 or bool(_numbers(*of_unknown_size))


def _numbers(*variables: str) -> list[int]:
    if _is_typed_in_srun_shell():
        return []
    return [int(value) for name in variables if (value := os.environ.get(name, "")).isdecimal()]


def _is_srun_task() -> bool:
    """Return whether srun started this process directly.

    If mpiexec runs inside a SLURM job, SLURM's variables count mpiexec's proxies, not the ranks.
    """
    under_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_STEP_NUM_TASKS" in os.environ and not under_mpiexec


def _is_typed_in_srun_shell() -> bool:
    """Return whether this command was typed in a shell that `srun --pty bash` started.

    The variables then describe the shell's job step, whose other tasks are idle. Such a shell is
    the leader of its session. A task of a further srun, or a wrapper around that task, is not.
    """
    if "SLURM_PTY_PORT" not in os.environ or not _is_srun_task():
        return False
    task = os.environ.get("SLURM_TASK_PID", str(os.getsid(0)))
    return task == str(os.getsid(0)) != str(os.getpid())
