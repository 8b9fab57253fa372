"""How much memory this machine lets a process have."""

import os
from contextlib import suppress
from pathlib import Path

from mcsim.base.errors import InputError
from mcsim.base.wording import gigabytes
from mcsim.io.files import physical_memory


def available_memory() -> float:
    """Return the bytes of memory that this process may use.

    That is MCSIM_MEMORY_GB if it is set. Otherwise it is the lowest limit of the machine, the
    control group and the SLURM job.
    """
    stated = os.environ.get("MCSIM_MEMORY_GB")
    if stated:
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(
                f"MCSIM_MEMORY_GB is {stated!r}", "Set it to a number of gigabytes"
            ) from None
    limits = [str(physical_memory())]
    if os.environ.get("SLURM_MEM_PER_NODE", "").isdigit():
        limits.append(str(int(os.environ["SLURM_MEM_PER_NODE"]) << 20))
    per_cpu, cpus = (
        os.environ.get(name, "") for name in ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if per_cpu.isdigit() and cpus.isdigit():
        limits.append(str(int(per_cpu) * int(cpus) << 20))
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        group = root / Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2]
        files = [folder / "memory.max" for folder in (group, *group.parents)]
        limits += [
            path.read_text().strip()
            for path in (*files, root / "memory/memory.limit_in_bytes")
            if path.is_file()
        ]
    return min(float(limit) for limit in limits if limit.isdigit() and int(limit) > 0)


def require(need: float, cure: str) -> None:
    """Refuse work that needs more bytes of memory than are available, and offer `cure`."""
    available = available_memory()
    if need > available:
        raise InputError(
            f"this needs {gigabytes(need)} of memory, but only {gigabytes(available)} is available",
            f"To need less, {cure}",
            kind="too little memory",
        )
