"""mcsim's speed and memory as ratios to its peers, measured in turn in one run.

Run as ``python analysis/benchmarks/benchmark.py [NAME ...]``; `make benchmark` does. It prints the
rows of the table in docs/speed.md. NAMASTER_PYTHON names a Python that has pymaster and pywiggle,
SO_HITS the Simons Observatory's map of hits, SHARP_MASK Planck's mask with its holes, and
OTHER_CHECKOUT a clone of another commit, which the benchmarks `*_against_other` compare with. The
benchmark `lensed_sky` needs lenspyx, and those on CAR need pixell.
The benchmark `gauss_grid` needs SHTNS_PYTHON, a Python that has shtns.
"""

import os
import sys
import tempfile
import tomllib
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from car import car, car_without_avx512, fine_car_band
from channels import many_channels, so_sat
from features import features
from gauss_grid import gauss_grid
from gpu import on_a_gpu
from lensed_skies import lensed_sky
from measuring import AVX2, MCSIM, Campaign, in_turn, measure, of_size, ratio, report, shown
from on_threads import eight_threads
from scaling import scaling

NAMASTER = os.environ.get("NAMASTER_PYTHON")
SHARP_MASK = os.environ.get("SHARP_MASK")
SO_HITS = os.environ.get("SO_HITS")
OTHER = os.environ.get("OTHER_CHECKOUT")
JOBS = Path(__file__).parents[2] / "jobs"
TAPERED = {"bands": 10, "apodise": {"method": "C2", "radius_deg": 10}, "models": []}
# For each nside, the two runs whose difference is timed.
COUNTS = {64: (512, 8704), 256: (16, 208), 512: (16, 64), 1024: (16, 32), 2048: (16, 32)}


def skipped(what: str) -> None:
    print(f"skipped for want of {what}", file=sys.stderr)


def compile_kernels(scratch: Path) -> None:
    """A first run of each kind compiles its kernels, which no timed run should wait for."""
    Campaign(scratch, 32, exact_accuracy=0.05, **TAPERED | {"models": ["exact"]}).run(32)
    Campaign(scratch, 64, purify_b=True, **TAPERED).run(32)
    Campaign(scratch, 8, kind="qml").run(32)
    Campaign(scratch, 1024, sections={"sky": {"nside": 1024, "lmax": 16}}, models=[]).run(16)


def one_more(campaign: Campaign, **options) -> float:
    return campaign.realisation(*COUNTS[campaign.nside], **options).seconds


def realisations(campaign: Campaign, rounds: int) -> None:
    nside, memory = campaign.nside, []
    campaign.set_up()

    def ours() -> float:
        usage = campaign.realisation(*COUNTS[nside])
        memory.append(usage.gigabytes)
        return usage.seconds

    peers = {
        "ducc0": lambda: campaign.peer("ducc0_loop", 2),
        "at its best": lambda: campaign.peer("ducc0_at_its_best", 2),
    }
    if nside <= 256:
        peers["healpy"] = lambda: campaign.peer("healpy_loop", 2)
    if NAMASTER and nside <= 256:
        peers["NaMaster"] = lambda: campaign.peer("namaster_loop", 2, NAMASTER)
    seconds, *others = in_turn(rounds, ours, *peers.values())
    # Three scalar Legendre passes each way, over the northern rings, on complex numbers.
    flops = 3 * 2 * (2 * nside + 1) * (nside + 1) * 2 * nside * 4
    share = flops / np.median(seconds) / (2 * 2000**2 / of_size("single_product", 2000).seconds)
    report(
        f"a realisation at nside {nside}",
        f"{shown(seconds)}, {max(memory):.2f} GB, {share:.0%} of the product rate",
        ", ".join(f"{name} {shown(t)}" for name, t in zip(peers, others, strict=True)),
        ", ".join(ratio(t, seconds) for t in others) + " times faster",
    )


def nside_64(scratch: Path) -> None:
    realisations(Campaign(scratch, 64), rounds=3)


def nside_256(scratch: Path) -> None:
    realisations(Campaign(scratch, 256), rounds=3)


def nside_512(scratch: Path) -> None:
    realisations(Campaign(scratch, 512, bands=10, models=[]), rounds=3)


def nside_1024(scratch: Path) -> None:
    realisations(Campaign(scratch, 1024, bands=30, models=[]), rounds=3)


def nside_2048(scratch: Path) -> None:
    campaign = Campaign(scratch, 2048, bands=30, models=[])
    realisations(campaign, rounds=1)
    usage = campaign.run(16, variables={"OMP_NUM_THREADS": "2"})
    found = f"{shown(usage.seconds / 16)}, {usage.gigabytes:.2f} GB"
    report("the same on two threads, with a sixteenth of the start-up", found, "", "")


def without_avx512(scratch: Path) -> None:
    if "avx512f" not in Path("/proc/cpuinfo").read_text():
        return skipped("AVX-512 to go without")
    campaign = Campaign(scratch, 64)
    campaign.run(16, variables=AVX2)
    timers = partial(one_more, campaign, variables=AVX2), partial(campaign.peer, "ducc0_loop")
    ours, peer = in_turn(3, *timers)
    work = "at nside 64, with mcsim's kernels held to AVX2"
    report(work, shown(ours), f"ducc0 {shown(peer)}", f"{ratio(peer, ours)} times faster")


def two_ranks(scratch: Path) -> None:
    campaign = Campaign(scratch, 64)
    campaign.set_up()
    two, one = in_turn(3, *(partial(one_more, campaign, ranks=ranks) for ranks in (2, 1)))
    work = "at nside 64, on two ranks"
    report(work, shown(two), f"one rank {shown(one)}", f"{ratio(one, two)} times faster")


def pure_b(scratch: Path) -> None:
    campaigns = [Campaign(scratch, 256, purify_b=pure, **TAPERED) for pure in (True, False)]
    for campaign in campaigns:
        campaign.set_up()
    pure, plain = in_turn(3, *(partial(one_more, campaign) for campaign in campaigns))
    work = "a pure-B realisation at nside 256"
    report(work, shown(pure), f"a plain one {shown(plain)}", f"{ratio(pure, plain)} times as long")


def pipelines(scratch: Path) -> None:
    for number, maps in enumerate(np.random.default_rng(0).normal(size=(5, 3, 12 * 256**2))):
        np.save(scratch / f"t{number}.npy", maps)
    templates = [{"file": str(scratch / f"t{n}.npy"), "ordering": "ring"} for n in range(5)]
    rough = TAPERED | {"lmin": 32, "window_accuracy": 0.3}
    campaigns = {
        "plain": Campaign(scratch, 256, **rough),
        "with `m_cut = 30`": Campaign(scratch, 256, sections={"filter": {"m_cut": 30}}, **rough),
        "with five templates of T, Q and U": Campaign(scratch, 256, deproject=templates, **rough),
    }
    for campaign in campaigns.values():
        campaign.command("predict")
    plain, *others = in_turn(3, *(partial(one_more, campaign) for campaign in campaigns.values()))
    for name, seconds in zip(list(campaigns)[1:], others, strict=True):
        work, peer = f"a realisation at nside 256 {name}", f"a plain one {shown(plain)}"
        report(work, shown(seconds), peer, f"{ratio(seconds, plain)} times as long")


def iterative_qml(scratch: Path) -> None:
    if not SO_HITS:
        return skipped("SO_HITS")
    table = tomllib.loads((JOBS / "optimal_b_modes.toml").read_text())
    table["noise"]["hits"] = SO_HITS
    keys = {key: table["estimators"]["optimal"][key] for key in ("spectra", "lmin", "lmax")}
    plain = table | {"estimators": {"plain": {"kind": "pcl"} | TAPERED | keys}}
    ours, peer = (Campaign.of_table(scratch, one) for one in (table, plain))
    set_up = ours.command("predict")
    each, pcl = in_turn(
        3, lambda: ours.simulating(32).seconds, lambda: peer.simulating(256).seconds
    )
    work = "iterative QML of Q and U at nside 256"
    report(
        f"{work}: a realisation", shown(each), f"PCL {shown(pcl)}", f"{ratio(each, pcl)} as long"
    )
    report(
        f"{work}: set-up with `exact` to 2%",
        f"{set_up.seconds / 60:.0f} min, {set_up.gigabytes:.2f} GB",
        "its realisation",
        f"{ratio(set_up.seconds, each)} realisations",
    )


def one_map(scratch: Path) -> None:
    if not NAMASTER:
        return skipped("NAMASTER_PYTHON")
    for nside in (64, 256):
        campaign = Campaign(scratch, nside, models=[])
        campaign.set_up()
        ours, peer = in_turn(
            3, campaign.one_map, partial(campaign.peer, "namaster_one_map", python=NAMASTER)
        )
        work = f"the library: one map at nside {nside}"
        report(work, shown(ours), f"NaMaster {shown(peer)}", f"{ratio(peer, ours)} times faster")


def set_up_beside_namaster(campaign: Campaign, rounds: int) -> None:
    if not NAMASTER:
        return skipped("NAMASTER_PYTHON")
    ours, whole, peer = in_turn(
        rounds,
        partial(campaign.in_the_library, "narrow_kernel"),
        campaign.set_up,
        partial(campaign.peer, "namaster_setup", 1, NAMASTER),
    )
    report(
        f"set-up with `narrow_kernel`, lmax {2 * campaign.nside}, bands of {campaign.width}",
        f"{shown(ours)}; all of `predict` {shown(whole)}, {campaign.set_up_gigabytes:.2f} GB",
        f"NaMaster {shown(peer)}",
        f"{ratio(peer, ours)}; {ratio(peer, whole)} times faster",
    )


def real_maps(scratch: Path) -> None:
    """What the fit of the dipole and the prediction of the withheld bands cost."""
    for nside in (256, 1024):
        plain, fitted = (
            Campaign(scratch, nside, bands=nside // 25, models=[], remove_dipole=remove)
            for remove in (False, True)
        )
        plain.set_up()
        fitted.set_up()
        one, other = in_turn(1, partial(one_more, plain), partial(one_more, fitted))
        work, peer = (
            f"a realisation with `remove_dipole` at nside {nside}",
            f"a plain one {shown(one)}",
        )
        report(work, shown(other), peer, f"{ratio(other, one)} times as long")
        works = "its set-up, with the couplings", "predicting the withheld bands"
        for work, seconds in zip(works, plain.for_real_maps(), strict=True):
            report(work, shown(seconds), peer, f"{ratio(seconds, one)} realisations")


def narrow_kernel(scratch: Path) -> None:
    set_up_beside_namaster(Campaign(scratch, 256, models=["narrow_kernel"]), rounds=3)
    set_up_beside_namaster(Campaign(scratch, 512, bands=40, models=["narrow_kernel"]), rounds=1)


def large_narrow_kernel(scratch: Path) -> None:
    set_up_beside_namaster(Campaign(scratch, 2048, bands=40, models=["narrow_kernel"]), rounds=1)


def couplings(scratch: Path) -> None:
    if not NAMASTER:
        return skipped("NAMASTER_PYTHON")
    works = ("mcsim_couplings", sys.executable), ("pywiggle_couplings", NAMASTER)
    usages = [[of_size(work, 4096, python) for work, python in works] for _ in range(3)]
    ours, peer = np.array([[usage.seconds for usage in both] for both in usages]).T
    report(
        "the couplings alone, lmax 4096, bands of 40",
        f"{shown(ours)}, {usages[0][0].gigabytes:.2f} GB",
        f"pywiggle {shown(peer)}, {usages[0][1].gigabytes:.2f} GB",
        f"{ratio(peer, ours)} times faster",
    )


def exact(scratch: Path) -> None:
    campaign = Campaign(scratch, 64, models=["exact"], exact_accuracy=0)
    ours, peer = campaign.set_up(), 129**2 * campaign.peer("ducc0_exact_mode", 8)
    work, other = "`exact` by every mode at nside 64", f"ducc0, mode by mode, {shown(peer)}"
    report(work, shown(ours), other, f"{ratio(peer, ours)} times faster")


def probed_beside_realisations(scratch: Path, nside: int, name: str, **keys) -> None:
    keys = {key: value for key, value in (TAPERED | keys).items() if value is not None}
    campaign = Campaign(scratch, nside, **{"exact_accuracy": 0.005} | keys)
    campaign.set_up()
    timer = partial(campaign.in_the_library, "exact", "alone")
    ours, one = in_turn(1, timer, partial(one_more, campaign))
    work = f"`exact` to {keys.get('exact_accuracy', 0.005):.1%} at nside {nside}, {name}"
    report(work, shown(ours), f"a realisation {shown(one)}", f"{ratio(ours, one)} realisations")


def probed(scratch: Path, nsides: tuple[int, ...] = (64, 256)) -> None:
    for nside in nsides:
        probed_beside_realisations(scratch, nside, "plain")
        probed_beside_realisations(scratch, nside, "pure B", purify_b=True)


def large_probed(scratch: Path) -> None:
    probed(scratch, (512,))
    probed_beside_realisations(scratch, 1024, "bands of 40", bands=40, exact_accuracy=0.01)


def probed_on_a_sharp_mask(scratch: Path) -> None:
    if not SHARP_MASK:
        return skipped("SHARP_MASK")
    for nside, depth in [(128, 30), (256, 30), (128, 3.5)]:
        noise = {"hits": "planck", "depth_t_uk_arcmin": depth}
        sections = {"noise": noise, "mask": {"source": SHARP_MASK}}
        name = f"Planck's sharp mask, {depth} µK arcmin"
        probed_beside_realisations(scratch, nside, name, sections=sections, apodise=None)


def probed_on_a_patch(scratch: Path) -> None:
    if not SO_HITS:
        return skipped("SO_HITS")
    hits = {"noise": {"hits": SO_HITS, "depth_p_uk_arcmin": 3.7}}
    for name, keys in {"even weights": {}, "weighted by the hits": {"epsilon": 0.0}}.items():
        probed_beside_realisations(scratch, 256, f"Simons hits, {name}", sections=hits, **keys)


def qml(scratch: Path) -> None:
    size = 2 * 65**2
    for fields, spectra in [("T/Q/U", {}), ("Q/U", {"spectra": ["EE", "BB", "EB"]})]:
        campaign = Campaign(scratch, 32, kind="qml", exact_accuracy=0, **spectra)
        ours, peer = campaign.set_up(), of_size("inversion", size).seconds
        work = f"QML on {fields}, nside 32, lmax 64: set-up with its covariance"
        other = f"Cholesky inversion {shown(peer)}"
        report(work, shown(ours), other, f"{ratio(ours, peer)} times as long")
    ours, peer = in_turn(
        3,
        lambda: campaign.realisation(256, 1792).seconds,
        lambda: of_size("product", size).seconds,
    )
    work, other = "QML on Q/U: a realisation", f"its matrix product {shown(peer)}"
    report(work, shown(ours), other, f"{ratio(ours, peer)} times as long")


def large_qml(scratch: Path) -> None:
    usage = Campaign(scratch, 64, kind="qml").run(256, variables={"OMP_NUM_THREADS": "2"})
    work = "QML on T/Q/U, nside 64, lmax 128: set-up, covariance and 256 skies, on two threads"
    report(work, f"{usage.seconds / 60:.0f} min, {usage.gigabytes:.1f} GB", "", "")


def many_logs(scratch: Path) -> None:
    """The folder that 1e4 ranks would leave after 1e7 realisations, filled with random rows."""
    from mcsim.store.blocks import Log
    from mcsim.store.manifest import Manifest

    campaign, count, ranks = Campaign(scratch, 64, spectra=["TT"], bands=16), 10**7, 10**4
    out = campaign.folder / "out"
    measure([*MCSIM, "run", campaign.file, "-o", out, "-n", count, "--shard", f"0/{count}", "-q"])
    manifest, rng = Manifest.read(out), np.random.default_rng(0)
    size, (stored,) = manifest.block_size, manifest.wanted.values()
    for rank in range(ranks):
        with closing(Log(out, rank)) as log:
            for first in range(rank * size, count, ranks * size):
                log.append(first, {stored.series[0].id: rng.normal(size=(size, 8))}, 1.0)
    for command in ("status", "reduce"):
        before = sum(os.times()[2:4])
        usage = measure([*MCSIM, command, out])
        seconds = f"{shown(sum(os.times()[2:4]) - before)} of processor time"
        work = f"`mcsim {command}` on 1e7 rows of 8 bands in 1e4 logs"
        report(work, f"{seconds}, {usage.gigabytes:.2f} GB", "", "")


def start_up(scratch: Path) -> None:
    campaign = Campaign(scratch, 16)
    campaign.run(20000)
    for arguments in (["--help"], ["status", campaign.folder / "out"]):
        commands = [[*MCSIM, *arguments], [sys.executable, "-c", "import numpy, h5py"]]
        ours, peer = in_turn(9, *(lambda c=c: measure(c).seconds for c in commands))
        work, imports = f"`mcsim {arguments[0]}`", f"importing numpy and h5py {shown(peer)}"
        report(work, shown(ours), imports, f"{ratio(ours, peer)} times as long")


def here_and_other(scratch: Path, nside: int, **estimator: object) -> list[Campaign]:
    if not OTHER:
        sys.exit("set OTHER_CHECKOUT to a clone of the commit to compare with")
    campaigns = [Campaign(scratch, nside, checkout, **estimator) for checkout in (None, OTHER)]
    for campaign in campaigns:
        campaign.set_up()
    return campaigns


def report_against_other(work: str, rounds: int, *measurements) -> None:
    ours, other = in_turn(rounds, *measurements)
    report(work, shown(ours), f"the other {shown(other)}", f"{ratio(ours, other)} times as long")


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
    nside_1024,
    features,
    car,
    car_without_avx512,
    on_a_gpu,
    pure_b,
    pipelines,
    one_map,
    real_maps,
    narrow_kernel,
    couplings,
    exact,
    probed,
    probed_on_a_sharp_mask,
    probed_on_a_patch,
    qml,
    start_up,
]
ON_REQUEST = [
    nside_2048,
    fine_car_band,
    large_narrow_kernel,
    large_probed,
    large_qml,
    iterative_qml,
    many_logs,
    scaling,
    eight_threads,
    lensed_sky,
    gauss_grid,
    so_sat,
    many_channels,
    realisations_against_other,
    reduce_against_other,
]
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in QUICK + ON_REQUEST}

if __name__ == "__main__":
    names = sys.argv[1:] or [benchmark.__name__ for benchmark in QUICK]
    if not set(names) <= BENCHMARKS.keys():
        sys.exit(f"choose from {', '.join(BENCHMARKS)}")
    report("work", "mcsim", "peer", "ratio")
    report(*["---"] * 4)
    for benchmark in (compile_kernels, *(BENCHMARKS[name] for name in names)):
        with tempfile.TemporaryDirectory() as scratch:
            benchmark(Path(scratch))
