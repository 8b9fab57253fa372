"""The benchmarks of the JAX back end, which run only on a machine with a GPU."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measuring import Campaign, in_turn, ratio, report, shown

from mcsim.store.status import status

# For each nside, enough realisations to keep an H100 busy for about ten seconds.
COUNTS = {64: 2**18, 256: 2**15, 512: 2**13, 1024: 2**10, 2048: 2**7}
ON_JAX, THREADS = {"run": {"backend": "jax"}}, {"OMP_NUM_THREADS": "8"}


def card() -> str:
    """The name of JAX's GPU, or "". Another process asks, because JAX holds on to its GPU."""
    script = "import jax; print(jax.devices('gpu')[0].device_kind)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return done.stdout.strip()


def one_more(campaign: Campaign, count: int) -> np.ndarray:
    """The seconds that a realisation adds to the simulating, and to the whole of `mcsim run`."""
    seconds = []
    for realisations in (count // 8, count):
        whole = campaign.run(realisations, variables=THREADS).seconds
        seconds.append([status(campaign.folder / "out").core_seconds, whole])
    return np.diff(seconds, axis=0)[0] / (count - count // 8)


def realisation(scratch: Path, nside: int, count: int, name: str, rounds: int = 3) -> None:
    campaign = Campaign(scratch, nside, sections=ON_JAX, bands=nside // 64, models=[])
    campaign.run(count // 8, variables=THREADS)  # which stores the set-up and the compiled code
    simulating, whole = in_turn(rounds, partial(one_more, campaign, count))[:, 0]
    peer = campaign.peer("ducc0_loop")
    report(
        f"a realisation at nside {nside}, on {name}",
        f"{shown(simulating)}; with its storage and reduction {shown(whole)}",
        f"ducc0 on one core {shown(peer)}",
        f"{ratio(peer, simulating)}; {ratio(peer, whole)} times faster",
    )


def on_a_gpu(scratch: Path) -> None:
    if not (name := card()):
        return print('skipped for want of a GPU with "jax[cuda12]"', file=sys.stderr)
    for nside, count in COUNTS.items():
        realisation(scratch, nside, count, name)
    usage = Campaign(scratch, 64, sections=ON_JAX, kind="qml").run(256, variables=THREADS)
    report(f"QML on T/Q/U at nside 64, on {name}", shown(usage.seconds), "", "")
