import os
import subprocess
import sys

import ducc0
import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcsim import backends
from mcsim.backends import dense, threads
from mcsim.backends.ducc import to_alm
from mcsim.backends.simd import coefficients, legendre
from mcsim.base.progress import Progress
from mcsim.grids.healpix import Healpix
from mcsim.sphere import modes, transforms

TOLERANCE = {np.float32: 3e-6, np.float64: 1e-12}
# The polar rings of nside 64 have every prime factor up to 61; lmax above 2 nside aliases.
GRIDS = [(1, 2), (2, 5), (4, 8), (8, 23), (8, 40), (16, 3), (32, 65), (64, 191)]


def random_modes(lmax, dtype=np.float64, width=16):
    values = np.random.default_rng(lmax).normal(size=(3, (lmax + 1) ** 2, width)).astype(dtype)
    values[1:, :4] = 0
    return values


def relative_error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(("nside", "lmax"), GRIDS)
def test_batches_equal_healpy(nside, lmax, dtype):
    values = random_modes(lmax, dtype)
    weight = np.random.default_rng(1).uniform(size=12 * nside**2)
    maps = transforms.synthesis(values, Healpix(nside), weight)
    back = transforms.adjoint(maps, Healpix(nside), lmax, weight)
    for lane in (0, 15):
        wanted = hp.alm2map(to_alm(values[..., lane].astype(float)), nside) * weight
        assert relative_error(maps[..., lane], wanted) < TOLERANCE[dtype]
        alm = hp.map2alm(wanted * weight, lmax, iter=0) / hp.nside2pixarea(nside)
        assert relative_error(to_alm(back[..., lane]), alm) < TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize(("nside", "lmax"), [(1, 1), (4, 11), (64, 191)])
def test_batches_of_spin_1_equal_single_maps(nside, lmax, dtype):
    values = random_modes(lmax, dtype)[:2]
    values[1, 1:4] = 1
    maps = transforms.synthesis(values, Healpix(nside), spins=[1])
    wanted = transforms.synthesis(values[..., :2].astype(float), Healpix(nside), spins=[1])
    assert relative_error(maps[..., :2], wanted) < TOLERANCE[dtype]
    back, wanted = (
        transforms.adjoint(one, Healpix(nside), lmax, spins=[1]) for one in (maps, wanted)
    )
    assert relative_error(back[..., :2], wanted) < TOLERANCE[dtype]


def test_functions_that_begin_too_small_for_a_double_come_out_right():
    theta, lmax = np.linspace(0.35, 0.37, 32), 4000  # where sin(theta)^m is 1e-600 for m = 1300
    tables = legendre.tabulate(theta, lmax, np.dtype(float), None)
    values = np.zeros((1, (lmax + 1) ** 2, 16))  # takes memory only where it is written
    values[0, lmax**2 + 2 * 1300 - 1] = np.sqrt(2)
    phases = legendre.empty_phases(32, lmax, 1, np.dtype(float), 32)
    legendre.synthesise(tables, coefficients.tabulate(0, lmax, float), values, phases, 0)
    alm = np.zeros((1, lmax + 1), complex)
    alm[0, lmax] = 1
    order = {"mval": np.array([1300], np.uint64), "mstart": np.zeros(1, np.uint64)}
    wanted = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=theta, **order)[0, :, 0].real
    assert relative_error(phases[:, 0, 1300, 0, 0, 0], wanted) < 1e-11 < np.abs(wanted).max()


def test_the_largest_batched_grid_equals_ducc0():
    values = random_modes(1535, np.float32)[:1]
    batch, single = (
        transforms.synthesis(v, Healpix(512), spins=[0]) for v in (values, values[..., 3:4])
    )
    assert relative_error(batch[..., 3:4], single) < TOLERANCE[np.float32]


@settings(max_examples=25)
@given(st.sampled_from([1, 2, 4, 8, 16]), st.integers(0, 40), st.sampled_from([1, 3, 16]))
def test_the_adjoint_is_the_transpose(nside, lmax, width):
    values = random_modes(lmax, width=width)
    maps = np.random.default_rng(2).normal(size=(3, 12 * nside**2, width))
    forward = transforms.synthesis(values, Healpix(nside))
    difference = np.sum(forward * maps) - np.sum(
        values * transforms.adjoint(maps, Healpix(nside), lmax)
    )
    assert abs(difference) < 1e-13 * np.linalg.norm(forward) * np.linalg.norm(maps)


def test_threads_change_no_bit():
    def round_trip(count):
        with threads.using(count):
            return transforms.adjoint(
                transforms.synthesis(random_modes(32), Healpix(16)), Healpix(16), 32
            )

    assert np.array_equal(round_trip(1), round_trip(3))


def test_coarsening_equals_healpy():
    maps = np.random.default_rng(0).normal(size=(2, 3072))
    np.testing.assert_allclose(
        Healpix(16).coarsen(maps, Healpix(4)), hp.ud_grade(maps, 4), atol=1e-15
    )


def test_spectra_equal_healpy():
    values = random_modes(20)
    wanted = hp.alm2cl(to_alm(values[..., 5]))[[0, 1, 2, 3, 5, 4]]
    for batch in (values, values[..., :6]):
        np.testing.assert_allclose(modes.power(batch, batch)[..., 5], wanted, atol=1e-14)


@pytest.mark.parametrize("rows", [3, 8, 21])
def test_the_dense_product_equals_numpy(rows):
    rng = np.random.default_rng(0)
    matrix, batch = rng.normal(size=(rows, 50)), rng.normal(size=(50, 16))
    np.testing.assert_allclose(
        backends.current().multiply(matrix, batch), matrix @ batch, atol=1e-13
    )


@pytest.mark.parametrize("condition", [1e2, 1e11])
def test_inversion_in_place_is_as_good_as_its_condition_allows_on_any_threads(condition):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(1200, 1200)))[0]
    values = np.geomspace(1, condition, 1200)
    found = [np.tril(vectors * values @ vectors.T) for _ in range(2)]
    for matrix, count in zip(found, (1, 2), strict=True):
        with threads.using(count):
            dense.invert_in_place(matrix, Progress())
    assert np.array_equal(*found)
    assert relative_error(found[0], vectors / values @ vectors.T) < 1e-15 * condition


def test_code_for_a_processor_without_wide_vectors_gives_the_same_sky(tmp_path):
    script = """
import sys, numpy as np
from mcsim.grids.healpix import Healpix
from mcsim.observation.streams import Stream
from mcsim.sphere import transforms
sky = Stream(1, range(16)).unit_modes(20, np.float32)
np.save(sys.argv[1], transforms.synthesis(sky, Healpix(8)))
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    for name, variables in {"native": {}, "generic": generic}.items():
        command = [sys.executable, "-c", script, tmp_path / name]
        subprocess.run(command, env=os.environ | variables, check=True)
    native, plain = (np.load(tmp_path / f"{name}.npy") for name in ("native", "generic"))
    assert relative_error(plain, native) < TOLERANCE[np.float32]
