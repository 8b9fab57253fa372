"""Running mcsim and its peers in processes of their own, for their time and their peak memory."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
MCSIM = [sys.executable, "-m", "mcsim"]
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))

# Imports and the loading of kernels are left out, as they are for the peers.
_TIME_PREDICT = """
import sys, time, mcsim
file, out = sys.argv[1:]
small = {"sky.nside": 8, "sky.lmax": 16}
if "purify_b" in open(file).read():
    small |= {"estimators.timed.purify_b": False}
mcsim.predict(file, out + "-warm", overrides=small, quiet=True)
start = time.perf_counter()
mcsim.predict(file, out, quiet=True)
print(time.perf_counter() - start)
"""

_TIME_ONE_MAP = """
import statistics, sys, timeit, mcsim
estimator = mcsim.build(sys.argv[1])["timed"]
maps = estimator.observation.simulate(0)
print(statistics.median(timeit.repeat(lambda: estimator(maps), number=1, repeat=41)[1:]))
"""


_TIME_COVARIANCE = """
import sys, time, mcsim, tomllib
file, model, part = sys.argv[1:]
def timed(overrides):
    table = tomllib.load(open(file, "rb"))
    keys = table["estimators"]["timed"] | overrides.pop("timed", {})
    del keys["kind"]
    table["estimators"] = {"none": {"kind": "input"}}
    observation = mcsim.build(table, overrides=overrides)["none"].observation
    start = time.perf_counter()
    estimator = mcsim.pcl(observation, **keys)
    start = start if part == "whole" else time.perf_counter()
    estimator.covariance(model)
    return time.perf_counter() - start
timed({"sky.nside": 16, "sky.lmax": 32, "noise.hits": "planck",
       "timed": {"deconvolve": False, "apodise": {"method": "C2", "radius_deg": 30}}})
print(timed({}))
"""

_TIME_REAL_MAP = """
import sys, time, mcsim, tomllib
def timed(overrides):
    table = tomllib.load(open(sys.argv[1], "rb"))
    keys = table["estimators"]["timed"] | overrides.pop("timed", {})
    del keys["kind"]
    table["estimators"] = {"none": {"kind": "input"}}
    observation = mcsim.build(table, overrides=overrides)["none"].observation
    mcsim.pcl(observation, **keys)
    start = time.process_time()
    estimator = mcsim.pcl(observation, **keys | {"remove_dipole": True})
    built = time.process_time()
    estimator.withheld
    return built - start, time.process_time() - built
timed({"sky.nside": 128, "sky.pixel_window": True})
print(*timed({"sky.pixel_window": True}))
"""


@dataclass(frozen=True)
class Usage:
    seconds: float
    gigabytes: float
    output: str


def measure(command: list, variables: dict | None = None) -> Usage:
    start = time.perf_counter()
    environment = os.environ | ONE_THREAD | (variables or {})
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, env=environment)
    output = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return Usage(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, output)


def in_turn(rounds: int, *measurements) -> np.ndarray:
    """Seconds (measurement, round). Taking turns spreads any change of the machine over all."""
    return np.array([[measurement() for measurement in measurements] for _ in range(rounds)]).T


def shown(seconds) -> str:
    """The median of some times."""
    seconds = np.median(seconds)
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def ratio(top, bottom) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = np.atleast_1d(np.divide(top, bottom))
    median, low, high = (f"{float(f'{x:.3g}'):g}" for x in np.percentile(ratios, [50, 0, 100]))
    return f"{median} ({low}–{high})" if len(ratios) > 1 else median


def report(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


class Campaign:
    """One estimator on a Planck-like sky, with lmax = 2 nside."""

    def __init__(
        self,
        scratch: Path,
        nside: int,
        checkout: str | None = None,
        sections: dict | None = None,
        **estimator: object,
    ) -> None:
        self.variables = {"PYTHONPATH": checkout, "PYTHONSAFEPATH": "1"} if checkout else {}
        self.nside, self.folder = nside, scratch / os.urandom(4).hex()
        self.folder.mkdir()
        self.width = estimator.get("bands", 1)
        self.file = self.folder / "campaign.toml"
        plain = {"kind": "pcl", "remove_dipole": False}  # as the peers are
        if estimator.get("kind") == "qml":
            plain["allow_for_aliasing"] = False
        else:
            plain["models"] = ["scalar", "narrow_kernel"]
        table = {
            "sky": {"nside": nside, "beam_fwhm_arcmin": 3840 / nside, "pixel_window": False},
            "noise": {"hits": "planck", "depth_t_uk_arcmin": 30},
            "mask": {"source": "galactic"},
            "estimators": {"timed": plain | estimator},
        }
        if "noise" in (sections or {}):  # its hits are then the mask
            del table["mask"]
        self.file.write_text(tomli_w.dumps(table | (sections or {})))

    @classmethod
    def of_table(cls, scratch: Path, table: dict) -> "Campaign":
        campaign = cls(scratch, table["sky"]["nside"])
        campaign.file.write_text(tomli_w.dumps(table))
        return campaign

    def for_real_maps(self) -> list[float]:
        """The seconds of the set-up with `remove_dipole`, and of predicting the withheld bands."""
        output = measure([sys.executable, "-c", _TIME_REAL_MAP, self.file]).output
        return [float(word) for word in output.split()]

    def command(self, name: str, *options: object, ranks: int = 1) -> Usage:
        return self._command([name, self.file, "-o", self.folder / "out", "-q", *options], ranks)

    def simulating(self, count: int) -> Usage:
        """What a realisation takes by the rank's own clock, without set-up and reduction."""
        from mcsim.store.status import status

        shutil.rmtree(self.folder / "out" / "blocks", ignore_errors=True)
        usage = self.command("run", "-n", count, "--shard", "0/1")
        return Usage(status(self.folder / "out").core_seconds / count, usage.gigabytes, "")

    def set_up(self) -> float:
        """The seconds that `mcsim predict` takes. Later runs start from what it stores."""
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        command = [sys.executable, "-c", _TIME_PREDICT, self.file, self.folder / "out"]
        usage = measure(command, self.variables)
        self.set_up_gigabytes = usage.gigabytes
        return float(usage.output)

    def in_the_library(self, model: str, part: str = "whole") -> float:
        """The seconds of a covariance "alone", or of the "whole" with its estimator's set-up."""
        command = [sys.executable, "-W", "ignore", "-c", _TIME_COVARIANCE, self.file, model, part]
        return float(measure(command).output)

    def one_map(self) -> float:
        """The seconds that the library's estimator, once built, takes for a map in memory."""
        return float(measure([sys.executable, "-c", _TIME_ONE_MAP, self.file]).output)

    def run(self, count: int, ranks: int = 1, variables: dict | None = None) -> Usage:
        shutil.rmtree(self.folder / "out" / "blocks", ignore_errors=True)
        (self.folder / "out" / "results.h5").unlink(missing_ok=True)
        arguments = ["run", self.file, "-o", self.folder / "out", "-n", count, "-q"]
        return self._command(arguments, ranks, variables)

    def reduce(self, ranks: int) -> float:
        return self._command(["reduce", self.folder / "out", "-q"], ranks).seconds

    def _command(self, arguments: list, ranks: int, variables: dict | None = None) -> Usage:
        launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
        return measure([*launcher, *MCSIM, *arguments], self.variables | (variables or {}))

    def realisation(self, few: int, many: int, **options) -> Usage:
        """What one more adds to the whole of `mcsim run`, storage and reduction included."""
        short, long = self.run(few, **options), self.run(many, **options)
        return Usage((long.seconds - short.seconds) / (many - few), long.gigabytes, "")

    def peer(self, work: str, budget: float = 3, python: str = sys.executable) -> float:
        inputs = self.folder / "peer.npz"
        if not inputs.exists():
            self._write_peer_inputs(inputs)
        script = Path(__file__).with_name("peers.py")
        return float(measure([python, script, work, inputs, budget]).output)

    def _write_peer_inputs(self, path: Path) -> None:
        import mcsim

        sky = mcsim.load(self.folder / "out").sky
        pixels = 12 * self.nside**2
        # The stored maps are coarser at high nside. The times do not depend on their values.
        weight, hits = (np.resize(values, pixels).astype(float) for values in (sky.mask, sky.hits))
        spectra = sky.theory * sky.transfer[0] ** 2
        np.savez(path, spectra=spectra, weight=weight, sigma=hits**-0.5, width=self.width)


def of_size(work: str, size: int, python: str = sys.executable) -> Usage:
    """A work of `peers` that needs only a size, such as a Cholesky inversion."""
    usage = measure([python, Path(__file__).with_name("peers.py"), work, size, 3])
    return Usage(float(usage.output.split()[-1]), usage.gigabytes, "")
