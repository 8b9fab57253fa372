"""How much memory this machine lets a process have."""

import os
from contextlib import suppress
from pathlib import Path

from mcsim.base.errors import InputError
from mcsim.base.wording import gigabytes
from mcsim.io.files import physical_memory


def available_memory() -> float:
    """The bytes that the machine, the control group and the SLURM job all allow, or are stated."""
    if stated := os.environ.get("MCSIM_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"MCSIM_MEMORY_GB is {stated!r}. Set it to a number.") from None
    limits = [str(physical_memory())]
    if os.environ.get("SLURM_MEM_PER_NODE", "").isdigit():
        limits.append(str(int(os.environ["SLURM_MEM_PER_NODE"]) << 20))
    per_cpu, cpus = (os.environ.get(v, "") for v in ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"))
    if per_cpu.isdigit() and cpus.isdigit():
        limits.append(str(int(per_cpu) * int(cpus) << 20))
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        own = root / Path("/proc/self/cgroup").read_text().strip().rpartition(":/")[2]
        files = [folder / "memory.max" for folder in (own, *own.parents)]
        limits += [
            f.read_text().strip()
            for f in (*files, root / "memory/memory.limit_in_bytes")
            if f.is_file()
        ]
    return min(float(limit) for limit in limits if limit.isdigit() and int(limit) > 0)


def require(need: float, cure: str) -> None:
    """Raises InputError, with the cure, if so many bytes are not there."""
    if need > (have := available_memory()):
        raise InputError(f"this needs {gigabytes(need)}, and {gigabytes(have)} is there: {cure}.")
