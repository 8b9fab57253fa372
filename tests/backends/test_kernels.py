"""The Legendre step with interpolation along the meridian, and the FFT, each on its own."""

import functools
import itertools

import ducc0
import numpy as np
import pytest

from mcsim.backends import threads
from mcsim.backends.ducc import to_alm
from mcsim.backends.simd import coefficients, fft, legendre, transforms
from mcsim.backends.simd.interpolation import cheapest_nodes
from mcsim.backends.simd.seams import Seam
from mcsim.grids.healpix import Healpix

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
TOLERANCE = {SINGLE: 3e-7, DOUBLE: 1e-13}
LMAX = 40
RINGS = {
    "hemisphere": Healpix(64).rings.pairs.theta,
    "pole to equator": np.linspace(0, np.pi / 2, 128),
    "band": np.linspace(0.8, 1.0, 100),
}


@functools.cache
def tables_of(name, dtype):
    # So small a grid would not choose to interpolate, so its nodes are given.
    theta = RINGS[name]
    spacing = np.pi / (2 * 40)
    beta = cheapest_nodes(Healpix(1024).rings.pairs.theta, 2048, dtype).beta
    half_width = beta / (np.pi - LMAX * spacing)
    nodes = (np.arange(40) + 0.5) * spacing
    nodes = nodes[np.abs(nodes - nodes.clip(theta[0], theta[-1])) < half_width * spacing]
    return legendre.tabulate(
        theta, LMAX, dtype, legendre.MeridianNodes(nodes, spacing, half_width, beta, orders=30)
    )


def random_modes(spin, dtype, lmax=LMAX):
    modes = np.random.default_rng(spin).normal(size=(2 if spin else 1, (lmax + 1) ** 2, 16))
    modes[:, : spin**2] = 0
    return modes.astype(dtype)


def synthesised(tables, spin, modes, first, stop, seam=None):
    lmax = int(np.sqrt(modes.shape[1])) - 1
    phases = np.zeros((stop - first, len(modes), lmax + 1, 2, 2, 16), modes.dtype)
    legendre.synthesise(
        tables, coefficients.tabulate(spin, lmax, modes.dtype), modes, phases, first, seam
    )
    return phases


def transposed(tables, spin, phases, first, add=False):
    fields, orders = phases.shape[1:3]
    modes = np.full((fields, orders**2, 16), 0 if add else np.nan, phases.dtype)
    modes[:, : spin**2] = 0
    rotations = coefficients.tabulate(spin, orders - 1, phases.dtype)
    legendre.adjoint(tables, rotations, phases, first, modes, add)
    return modes


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("name", RINGS)
def test_interpolated_phases_equal_ducc0s_and_the_adjoint_is_their_transpose(name, spin, dtype):
    theta, tables, modes = RINGS[name], tables_of(name, dtype), random_modes(spin, dtype)
    phases = synthesised(tables, spin, modes, 0, 128)
    for sign, colatitude in (1, theta), (-1, np.pi - theta):
        alm = to_alm(modes[..., 7].astype(float))
        wanted = ducc0.sht.alm2leg(alm=alm, lmax=LMAX, spin=spin, theta=colatitude)
        found = np.einsum("rfmpc,p,c->frm", phases[: len(theta), ..., 7], [1, sign], [1, 1j])
        found[..., 0] = 2 * found[..., 0].real
        assert np.linalg.norm(found - wanted) < TOLERANCE[dtype] * np.linalg.norm(wanted)
    other = np.random.default_rng(3).normal(size=phases.shape).astype(dtype)
    back = transposed(tables, spin, other, 0)
    difference = np.sum(phases * other, dtype=float) - np.sum(modes * back, dtype=float)
    assert abs(difference) < 3 * TOLERANCE[dtype] * np.linalg.norm(phases)


@pytest.mark.parametrize("spin", [0, 2])
def test_no_bit_depends_on_the_range_of_rings_or_on_the_threads(spin):
    tables, modes = tables_of("hemisphere", SINGLE), random_modes(spin, SINGLE)
    whole = synthesised(tables, spin, modes, 0, 128)
    for first, stop in (0, 32), (32, 96), (96, 128):
        padded = np.zeros_like(whole)
        padded[first:stop] = whole[first:stop]
        wanted = transposed(tables, spin, padded, 0)
        with threads.using(3):
            part = synthesised(tables, spin, modes, first, stop)
            assert np.array_equal(part, whole[first:stop])
            for add in False, True:
                assert np.array_equal(transposed(tables, spin, part, first, add), wanted)


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("ends", [(0, 32, 64, 96, 128), (32, 96, 128), (0, 64, 96)])
@pytest.mark.parametrize("name", RINGS)
def test_ranges_that_share_a_seam_give_what_one_range_gives(name, ends, spin):
    tables, modes = tables_of(name, DOUBLE), random_modes(spin, DOUBLE)
    whole = synthesised(tables, spin, modes, 0, 128)
    wanted = transposed(tables, spin, whole[ends[0] : ends[-1]], ends[0])
    rotations, found = coefficients.tabulate(spin, LMAX, DOUBLE), modes.copy()
    there, back = (Seam(range(ends[0], ends[-1])) for _ in range(2))
    with threads.using(3):
        for first, stop in itertools.pairwise(ends):
            part = synthesised(tables, spin, modes, first, stop, there)
            assert np.array_equal(part, whole[first:stop])
            legendre.adjoint(tables, rotations, part, first, found, first > ends[0], back)
    assert np.abs(found - wanted).max() < TOLERANCE[DOUBLE] * np.abs(wanted).max()


def test_a_synthesis_with_a_seam_may_skip_rings():
    tables, modes = tables_of("hemisphere", SINGLE), random_modes(2, SINGLE)
    whole, seam = synthesised(tables, 2, modes, 0, 128), Seam(range(128))
    for first in 0, 64:
        part = synthesised(tables, 2, modes, first, first + 32, seam)
        assert np.array_equal(part, whole[first : first + 32])


@pytest.mark.parametrize("slope", [0, -2])
def test_interpolation_leaks_e_into_b_only_at_the_level_of_rounding(slope):
    lmax, (cosine, weight) = 160, np.polynomial.legendre.leggauss(1024)
    theta, weight = np.arccos(cosine[:511:-1]), weight[:512].astype(SINGLE)
    nodes, modes = cheapest_nodes(theta, lmax, SINGLE), random_modes(2, SINGLE, lmax)
    assert nodes is not None
    modes[0] *= (1 + np.sqrt(np.arange(modes.shape[1]))[:, None]) ** slope
    modes[1] = 0
    tables = legendre.tabulate(theta, lmax, SINGLE, nodes)
    phases = synthesised(tables, 2, modes, 0, 512) * weight.reshape(-1, 1, 1, 1, 1, 1)
    e, b = transposed(tables, 2, phases, 0)
    assert np.linalg.norm(b) < 2 * np.finfo(SINGLE).eps * np.linalg.norm(e)


def test_only_fine_grids_interpolate_and_similar_lmax_share_their_tables():
    assert cheapest_nodes(Healpix(64).rings.pairs.theta, 128, SINGLE) is None
    first, second = (
        transforms._plan(Healpix(512).rings, 300, top, 0, SINGLE) for top in (260, 300)
    )
    assert first.tables is second.tables
    assert len(first.tables.on_nodes.cosine) < first.tables.rings / 3


def test_the_fft_equals_numpys_for_every_kind_of_length():
    rng = np.random.default_rng(0)
    for length in *range(1, 64), 4 * 11 * 11, 8 * 13 * 17, 4 * 257, 1024:
        ring = rng.normal(size=(length, 2, 16))
        wanted = np.fft.ifft(ring[:, 0] + 1j * ring[:, 1], axis=0, norm="forward")
        streams = np.empty((1,) * 6), 0, ring, 0, 0
        fft.fft(ring, fft.roots_of(length), np.empty_like(ring), streams)
        real, imaginary = ring[fft.places(length)].transpose(1, 0, 2)
        np.testing.assert_allclose(real + 1j * imaginary, wanted, rtol=0, atol=1e-14 * length)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_threads_divide_an_elementwise_operation_along_any_axis(axis, monkeypatch):
    monkeypatch.setattr(threads, "_FEWEST_SHARED", 1)
    values, total = np.arange(70.0).reshape(2, 7, 5), np.ones((2, 7, 5))
    with threads.using(3):
        threads.elementwise(np.ndarray.__iadd__, total, values, axis=axis)
    assert np.array_equal(total, values + 1)
