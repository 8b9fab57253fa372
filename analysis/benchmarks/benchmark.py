"""mcsim's speed and memory as ratios to its peers, measured in turn in one run.

Run as ``python analysis/benchmarks/benchmark.py [NAME ...]``; `make benchmark` does. It prints the
rows of the table in docs/speed.md. NAMASTER_PYTHON names a Python that has pymaster, and
OTHER_CHECKOUT a clone of another commit, which the benchmarks `*_against_other` compare with.
"""

import os
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from measuring import MCSIM, Campaign, linear_algebra, measure

NAMASTER = os.environ.get("NAMASTER_PYTHON")
OTHER = os.environ.get("OTHER_CHECKOUT")
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}


def report(work: str, ours: str, peer: str, ratio: str) -> None:
    print(f"| {work} | {ours} | {peer} | {ratio} |", flush=True)


def shown(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def in_turn(rounds: int, *measurements) -> list[float]:
    """The median of each. Taking turns spreads any change in the machine's speed over all."""
    return np.median([[m() for m in measurements] for _ in range(rounds)], axis=0).tolist()


def realisations(campaign: Campaign, few: int, many: int, rounds: int) -> None:
    nside, memory = campaign.nside, []
    campaign.set_up()

    def ours() -> float:
        usage = campaign.realisation(few, many)
        memory.append(usage.gigabytes)
        return usage.seconds

    peers = {"ducc0": lambda: campaign.peer("ducc0_loop")}
    if nside <= 512:
        peers["healpy"] = lambda: campaign.peer("healpy_loop")
    if NAMASTER and nside <= 256:
        peers["NaMaster"] = lambda: campaign.peer("namaster_loop", python=NAMASTER)
    seconds, *others = in_turn(rounds, ours, *peers.values())
    # Three scalar Legendre passes each way, over the northern rings, on complex numbers.
    flops = 3 * 2 * (2 * nside + 1) * (nside + 1) * 2 * nside * 4
    share = flops / seconds / (2 * 2000**2 / linear_algebra("single_product", 2000))
    report(
        f"a realisation at nside {nside}",
        f"{shown(seconds)}, {max(memory):.2f} GB, {share:.0%} of the product rate",
        ", ".join(f"{name} {shown(t)}" for name, t in zip(peers, others, strict=True)),
        ", ".join(f"{t / seconds:.1f}" for t in others) + " times faster",
    )


def nside_64(scratch: Path) -> None:
    realisations(Campaign(scratch, 64), 1024, 17408, rounds=3)


def nside_256(scratch: Path) -> None:
    realisations(Campaign(scratch, 256), 32, 672, rounds=3)


def nside_512(scratch: Path) -> None:
    realisations(Campaign(scratch, 512), 16, 272, rounds=1)


def nside_2048(scratch: Path) -> None:
    realisations(Campaign(scratch, 2048, bands=30, models=[]), 1, 4, rounds=1)


def without_avx512(scratch: Path) -> None:
    campaign = Campaign(scratch, 64)
    campaign.run(16, variables=AVX2)
    ours, peer = in_turn(
        3,
        lambda: campaign.realisation(1024, 9216, variables=AVX2).seconds,
        lambda: campaign.peer("ducc0_loop"),
    )
    work = "at nside 64, with mcsim's kernels held to AVX2"
    report(work, shown(ours), f"ducc0 {shown(peer)}", f"{peer / ours:.1f} times faster")


def two_ranks(scratch: Path) -> None:
    campaign = Campaign(scratch, 64)
    campaign.set_up()
    two, one = in_turn(
        3, *(lambda n=n: campaign.realisation(2048, 26624, ranks=n).seconds for n in (2, 1))
    )
    work = "at nside 64, on two ranks"
    report(work, shown(two), f"one rank {shown(one)}", f"{one / two:.2f} times faster")


def one_map(scratch: Path) -> None:
    if not NAMASTER:
        return print("one_map is skipped: set NAMASTER_PYTHON", file=sys.stderr)
    for nside in (64, 256):
        campaign = Campaign(scratch, nside, models=[])
        campaign.set_up()
        ours, peer = in_turn(
            5, campaign.one_map, partial(campaign.peer, "namaster_one_map", python=NAMASTER)
        )
        work = f"the library: one map at nside {nside}"
        report(work, shown(ours), f"NaMaster {shown(peer)}", f"{peer / ours:.1f} times faster")


def narrow_kernel(scratch: Path) -> None:
    if not NAMASTER:
        return print("narrow_kernel is skipped: set NAMASTER_PYTHON", file=sys.stderr)
    campaign = Campaign(scratch, 256, models=["narrow_kernel"])
    ours, peer = in_turn(3, campaign.set_up, lambda: campaign.peer("namaster_setup", 1, NAMASTER))
    work = "set-up with `narrow_kernel`, lmax 512, all blocks"
    report(work, shown(ours), f"NaMaster {shown(peer)}", f"{peer / ours:.1f} times faster")


def exact(scratch: Path) -> None:
    campaign = Campaign(scratch, 64, models=["exact"])
    ours, peer = campaign.set_up(), 129**2 * campaign.peer("ducc0_exact_mode", 8)
    work = "`exact` at nside 64, lmax 128"
    report(
        work, shown(ours), f"ducc0, mode by mode, {shown(peer)}", f"{peer / ours:.1f} times faster"
    )


def qml(scratch: Path) -> None:
    size = 2 * 65**2
    for fields, spectra in [("T/Q/U", {}), ("Q/U", {"spectra": ["EE", "BB", "EB"]})]:
        campaign = Campaign(scratch, 32, kind="qml", **spectra)
        ours, peer = campaign.set_up(), linear_algebra("inversion", size)
        work = f"QML on {fields}, nside 32, lmax 64: set-up with its covariance"
        report(
            work,
            shown(ours),
            f"Cholesky inversion {shown(peer)}",
            f"{ours / peer:.1f} times as long",
        )
    ours, peer = in_turn(
        3, lambda: campaign.realisation(256, 3328).seconds, lambda: linear_algebra("product", size)
    )
    work = "QML on Q/U: a realisation"
    report(
        work, shown(ours), f"its matrix product {shown(peer)}", f"{ours / peer:.2f} times as long"
    )


def large_qml(scratch: Path) -> None:
    usage = Campaign(scratch, 64, kind="qml").run(256, variables={"OMP_NUM_THREADS": "2"})
    work = "QML on T/Q/U, nside 64, lmax 128: set-up, covariance and 256 skies, on two threads"
    report(work, f"{usage.seconds / 60:.0f} min, {usage.gigabytes:.1f} GB", "", "")


def many_logs(scratch: Path) -> None:
    """The folder that 1e4 ranks would leave after 1e7 realisations, filled with random rows."""
    from mcsim.runtime.blocks import Log
    from mcsim.runtime.manifest import Manifest

    campaign, count, ranks = Campaign(scratch, 64, spectra=["TT"], bands=16), 10**7, 10**4
    out = campaign.folder / "out"
    measure([*MCSIM, "run", campaign.file, "-o", out, "-n", count, "--shard", f"0/{count}", "-q"])
    manifest, rng = Manifest.read(out), np.random.default_rng(0)
    size, (series,) = manifest.block_size, manifest.series_ids
    for rank in range(ranks):
        with closing(Log(out, rank)) as log:
            for first in range(rank * size, count, ranks * size):
                log.append(first, {series: rng.normal(size=(size, 8))}, 1.0)
    for command in ("status", "reduce"):
        usage = measure([*MCSIM, command, out])
        work = f"`mcsim {command}` on 1e7 rows of 8 bands in 1e4 logs"
        report(work, f"{shown(usage.seconds)}, {usage.gigabytes:.2f} GB", "", "")


def start_up(scratch: Path) -> None:
    campaign = Campaign(scratch, 16)
    campaign.run(20000)
    for arguments in (["--help"], ["status", campaign.folder / "out"]):
        commands = [[*MCSIM, *arguments], [sys.executable, "-c", "import numpy, h5py"]]
        ours, peer = in_turn(9, *(lambda c=c: measure(c).seconds for c in commands))
        work, imports = f"`mcsim {arguments[0]}`", f"importing numpy and h5py {shown(peer)}"
        report(work, shown(ours), imports, f"{ours / peer:.2f} times as long")


def here_and_other(scratch: Path, nside: int, **estimator: object) -> list[Campaign]:
    if not OTHER:
        sys.exit("set OTHER_CHECKOUT to a clone of the commit to compare with")
    campaigns = [Campaign(scratch, nside, checkout, **estimator) for checkout in (None, OTHER)]
    for campaign in campaigns:
        campaign.set_up()
    return campaigns


def report_against_other(work: str, rounds: int, *measurements) -> None:
    ours, other = in_turn(rounds, *measurements)
    report(work, shown(ours), f"the other {shown(other)}", f"{ours / other:.2f} times as long")


def realisations_against_other(scratch: Path) -> None:
    for nside, few, many in [(64, 1024, 13312), (256, 32, 544), (512, 16, 144)]:
        campaigns = here_and_other(scratch, nside, models=[])
        timers = [lambda c=c, n=(few, many): c.realisation(*n).seconds for c in campaigns]
        report_against_other(f"a realisation at nside {nside}", 5, *timers)


def reduce_against_other(scratch: Path) -> None:
    """Short rows spend the most on copying, and long ones on their moments."""
    for nside, count in [(4, 1_000_000), (32, 100_000)]:
        campaigns = here_and_other(scratch, nside)
        for campaign in campaigns:
            campaign.run(count, ranks=2)
        for ranks in (1, 2):
            work = f"`reduce` of {count} realisations at nside {nside}, on {ranks} rank(s)"
            report_against_other(work, 5, *(partial(c.reduce, ranks) for c in campaigns))


QUICK = [
    nside_64,
    without_avx512,
    two_ranks,
    nside_256,
    nside_512,
    one_map,
    narrow_kernel,
    exact,
    qml,
    start_up,
]
ON_REQUEST = [nside_2048, large_qml, many_logs, realisations_against_other, reduce_against_other]
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in QUICK + ON_REQUEST}

if __name__ == "__main__":
    names = sys.argv[1:] or [benchmark.__name__ for benchmark in QUICK]
    if not set(names) <= BENCHMARKS.keys():
        sys.exit(f"choose from {', '.join(BENCHMARKS)}")
    report("work", "mcsim", "peer", "ratio")
    report(*["---"] * 4)
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[name](Path(scratch))
