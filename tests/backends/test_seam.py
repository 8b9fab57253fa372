"""Every back end gives the same numbers, and the science works on any that keeps the interface."""

import numpy as np
import pytest
from campaigns import NOISES, campaign, run
from operations import CASES, rotate

import mcsim
from mcsim import backends
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import Backend
from mcsim.backends.simd.backend import SimdBackend
from mcsim.config import definition

pytestmark = pytest.mark.usefixtures("rough_aliasing")

OPERATIONS = [name for name in vars(Backend) if not name.startswith("_")]
# The position of the argument that each operation may overwrite.
OVERWRITTEN = {
    "add_normals": 0,
    "mix": 1,
    "add": 0,
    "add_synthesis": 0,
    "add_templates": 0,
    "pointwise": 2,
    "cut_rings": 0,
    "filter_image": 0,
    "invert": 0,
}


class Strict:
    """As a GPU would be: another width, results that cannot be written, and nothing else to call.

    An argument that may be overwritten is filled with NaN, so that any later use of it shows.
    """

    def __getattr__(self, name):
        assert name in OPERATIONS

        def call(*arguments):
            arguments, original = list(arguments), None
            if (
                OVERWRITTEN.get(name, np.inf) < len(arguments)
                and arguments[OVERWRITTEN[name]] is not None
            ):
                original = arguments[OVERWRITTEN[name]]
                arguments[OVERWRITTEN[name]] = original.copy()
            result = getattr(DuccBackend(), name)(*arguments)
            if original is not None:
                if isinstance(original.base, np.ndarray):  # a slice of an earlier result
                    original.base.flags.writeable = True
                original.flags.writeable = True
                original[...] = np.nan
            if name not in ("release", "power", "inner", "invert"):
                result = result.copy()
                result.flags.writeable = False
            return result

        return call

    def batch_width(self, grid, lmax, waiting=None, within_rings=False):
        return 6

    def accelerator(self):
        return None

    def band_limit(self, grid, lmax):
        return lmax + 3

    def whole(self, batches):
        return list(batches)

    def results(self, sinks, progress):
        return DuccBackend.results(self, sinks, progress)


def test_the_cases_cover_the_interface():
    assert set(OPERATIONS) - set(CASES) == {
        "accelerator",
        "band_limit",
        "batch_width",
        "results",
        "whole",
        "invert",
        "release",
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 5, 16])
@pytest.mark.parametrize("name", CASES)
def test_the_kernels_equal_the_reference(name, width, dtype):
    found, wanted = (
        getattr(backend, name)(*CASES[name](np.random.default_rng(0), width, dtype))
        for backend in (SimdBackend(), DuccBackend())
    )
    # The deviates are made in single precision, whatever holds them.
    tolerance = 3e-6 if dtype is np.float32 or "normals" in name or name == "draw" else 1e-12
    assert found.dtype == wanted.dtype
    assert np.abs(found - wanted).max() < tolerance * np.abs(wanted).max()


ESTIMATORS = {
    "flat": {"kind": "pcl", "bands": 3, "remove_dipole": True, "models": ["scalar", "exact"]},
    "pure": {"kind": "pcl", "deconvolve": False, "purify_b": True, "exact_accuracy": 0.1},
    "low": {"kind": "qml", "bands": 3, "compress_lmax": 5},
    "coarse": {"kind": "qml", "nside": 2, "spectra": ["EE"]},
    "whole": {"kind": "qml", "bands": 3, "assume_noise": "white"},
    "best": {"kind": "hybrid", "inputs": ["flat", "low"]},
    "truth": {"kind": "input"},
}
EVERY_NOISE = NOISES["matrix"] | NOISES["knee"] | {"stripes": {"knee_ell": 3, "circles": 6}}


@pytest.mark.parametrize(
    ("backend", "noise"),
    [
        (Strict(), EVERY_NOISE),
        (Strict(), NOISES["white"] | {"splits": 3}),
        (DuccBackend(), NOISES["white"]),
    ],
    ids=["strict", "strict with splits", "reference"],
)
def test_a_campaign_gives_the_same_results_and_the_same_store_on_any(
    backend, noise, tmp_path, monkeypatch
):
    # One full block and part of another. Strict's batches of 6 straddle the end of each.
    monkeypatch.setattr(definition, "_LARGEST_BLOCK", 32)
    smooth = np.linspace(0, 1, 192).clip(0.03) - 0.03
    table = campaign(4, noise, **ESTIMATORS) | {"mask": {"source": smooth}}
    table["effects"] = [{"code": rotate}]
    wanted = run(table, tmp_path / "kernels", 46)
    with backends.using(backend):
        found = run(table, tmp_path / "other", 46)
    for name, one in wanted.items():
        sigma = one.sigma()
        assert np.abs((found[name].samples - one.samples) / sigma).max() < 1e-4
        assert np.abs((found[name].expected - one.expected) / sigma).max() < 1e-9
        assert np.abs(found[name].sigma("exact") / one.sigma("exact") - 1).max() < 1e-9
    # No cache key and no block depends on the width of a batch.
    names, sizes = (
        [describe(tmp_path / folder) for folder in ("kernels", "other")]
        for describe in (
            lambda out: sorted(path.name for path in out.glob("setup/*")),
            lambda out: [path.stat().st_size for path in out.glob("blocks/*/*")],
        )
    )
    assert names[0] == names[1]
    assert sizes[0] == sizes[1]


def test_the_library_works_on_a_strict_back_end():
    observation = mcsim.Observation(nside=4, mask="galactic", precision="double")
    maps = observation.simulate(range(3, 20))
    wanted = mcsim.pcl(observation, bands=3)
    with backends.using(Strict()):
        np.testing.assert_allclose(observation.simulate(range(3, 20)), maps, atol=1e-3)
        np.testing.assert_allclose(wanted(maps), [wanted(one) for one in maps], rtol=1e-9)
