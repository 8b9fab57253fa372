"""The CAR grid's geometry, and each back end's arithmetic on its rings."""

import ducc0
import numpy as np
import pytest
from scipy.special import sph_harm_y

from mcsim import backends
from mcsim.backends.ducc import DuccBackend, to_alm
from mcsim.base.flattening import flatten, restore
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid, ImageFilter
from mcsim.sphere import transforms, windows

GRIDS = {
    "Fejér sphere": Car(18, 36, 36, 18, 0.5, 0.5),
    "Clenshaw-Curtis sphere": Car(19, 36, 36, 18, 0, 18),
    "band": Car(43, 90, 90, 60, 10.5, 3),
    "southern patch of odd rings, across RA 0": Car(70, 31, 175, 180, 100, 160.25),
    "band on neither kind of rings": Car(11, 40, 40, 20, 5.3, 0),
}
each_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=list(GRIDS))
LMAX = 17


def random_modes(width, dtype=float):
    values = np.random.default_rng(0).normal(size=(3, (LMAX + 1) ** 2, width)).astype(dtype)
    values[1:, :4] = 0
    return values


def at_points(values, grid):
    """T, Q and U of one sky at the pixels' centres, by ducc0's transform for any points."""
    row, column = np.divmod(np.arange(grid.pixels), grid.columns)
    places = np.c_[grid.theta[row], (grid.left + column) * grid.width % (2 * np.pi)]
    options = {"lmax": LMAX, "loc": places, "epsilon": 3e-13}
    alm = to_alm(values.astype(float))
    t = ducc0.sht.synthesis_general(alm=alm[:1], spin=0, **options)
    return np.r_[t, ducc0.sht.synthesis_general(alm=alm[1:], spin=2, **options)]


def assert_close(found, wanted, tolerance=1e-11):
    assert np.linalg.norm(found - wanted) <= tolerance * np.linalg.norm(wanted)


@each_grid
@pytest.mark.parametrize(("width", "dtype"), [(1, float), (16, float), (16, np.float32)])
def test_the_synthesis_gives_the_sky_at_each_pixel_and_the_adjoint_is_its_transpose(
    grid, width, dtype
):
    values, tolerance = random_modes(width, dtype), 1e-11 if dtype is float else 2e-6
    weight = np.random.default_rng(1).uniform(size=grid.pixels)
    maps = transforms.synthesis(values, grid, weight)
    assert_close(maps[..., -1], weight * at_points(values[..., -1], grid), tolerance)
    other = np.random.default_rng(2).normal(size=maps.shape).astype(dtype)
    difference = np.vdot(maps, other) - np.vdot(
        values, transforms.adjoint(other, grid, LMAX, weight)
    )
    assert abs(difference) < tolerance * np.linalg.norm(maps) * 10


@pytest.mark.parametrize(
    "name", ["Clenshaw-Curtis sphere", "southern patch of odd rings, across RA 0"]
)
def test_jax_equals_ducc0(name):
    pytest.importorskip("jax")
    from mcsim.backends.jax import starting
    from mcsim.backends.jax.backend import JaxBackend

    grid, values, plain = GRIDS[name], random_modes(2), DuccBackend()
    backend, weight = (
        JaxBackend(starting.device(0, 1), 8, 1),
        np.random.default_rng(1).uniform(size=grid.pixels),
    )
    maps = plain.synthesis(values, grid, (0, 2), None)
    assert_close(backend.synthesis(values, grid, (0, 2), None), maps)
    assert_close(
        backend.adjoint(maps, grid, LMAX, (0, 2), None),
        plain.adjoint(maps, grid, LMAX, (0, 2), None),
    )
    assert_close(
        backend.cut_rings(maps, grid, 3, weight), plain.cut_rings(maps.copy(), grid, 3, weight)
    )


@each_grid
@pytest.mark.parametrize("width", [1, 16])
def test_cutting_low_orders_takes_the_rest_of_a_ring_to_be_zero(grid, width):
    maps = np.random.default_rng(0).normal(size=(3, grid.pixels, width))
    phi = grid.width * np.arange(grid.columns)
    low = np.cos(np.multiply.outer(np.subtract.outer(phi, phi), np.arange(-2, 3))).sum(axis=2)
    images = maps.reshape(3, *grid.shape, width)
    wanted = images - low / grid.around @ images
    found = backends.default().cut_rings(maps.copy(), grid, 3, np.ones(grid.pixels))
    assert_close(found, wanted.reshape(maps.shape))


@pytest.mark.parametrize("shape", [(1, 7), (12, 45), (131, 4)])  # 131 is prime, and is padded
@pytest.mark.parametrize("width", [1, 16])
def test_an_image_filter_multiplies_the_fourier_transform(shape, width):
    maps = np.random.default_rng(0).normal(size=(3, np.prod(shape), width))
    factors = ImageFilter(*(np.cos(5 * np.fft.fftfreq(count)) for count in shape))
    series = np.fft.fft2(maps.reshape(3, *shape, width), axes=(1, 2))
    wanted = np.fft.ifft2(series * np.outer(*factors)[..., None], axes=(1, 2)).real
    assert_close(backends.default().filter_image(maps.copy(), factors), wanted.reshape(maps.shape))


@pytest.mark.parametrize("name", ["Fejér sphere", "Clenshaw-Curtis sphere"])
def test_the_weights_of_a_whole_sphere_integrate_exactly(name):
    grid, values = GRIDS[name], random_modes(1)[:, :81]
    assert_close(transforms.analysis(transforms.synthesis(values, grid), grid, 8), values)
    assert grid.areas().sum() == pytest.approx(4 * np.pi, rel=1e-14)


@each_grid
def test_the_spectrum_of_a_weight_is_that_of_a_sum_over_its_pixels(grid):
    weight, lmax = np.random.default_rng(0).uniform(size=grid.pixels), 2 * LMAX
    x, y, z = grid.directions(np.arange(grid.pixels)).T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    found = windows.cross_spectra(weight, weight, grid, lmax)[0, 0]
    for ell in (0, 3, lmax):
        harmonics = sph_harm_y(ell, np.arange(-ell, ell + 1)[:, None], theta, phi)
        wanted = np.mean(np.abs(harmonics @ (weight * grid.quadrature())) ** 2)
        assert found[ell] == pytest.approx(wanted, rel=1e-9)


@each_grid
def test_each_pixel_holds_its_own_centre_and_the_grid_survives_the_cache(grid):
    pixels = np.arange(grid.columns, grid.pixels - grid.columns)  # a pole has no longitude
    assert np.array_equal(grid.pixel_at(grid.directions(pixels)), pixels)
    assert np.array_equal(
        grid.flattened(grid.shaped(np.arange(grid.pixels))), np.arange(grid.pixels)
    )
    assert restore(Grid, flatten(grid)) == grid


@each_grid
@pytest.mark.parametrize("factor", [2, 4])
def test_coarsening_keeps_the_integral_and_the_place_of_a_map(grid, factor):
    coarse, values = grid.coarser(factor), np.random.default_rng(0).uniform(size=grid.pixels)
    means = grid.coarsen(values, coarse)
    assert means @ coarse.areas() == pytest.approx(values @ grid.areas(), rel=1e-12)
    pixel = grid.pixels // 2 + 5
    spot = grid.coarsen(np.eye(1, grid.pixels, pixel)[0], coarse)
    assert spot[coarse.pixel_at(grid.directions(np.array([pixel])))] > 0


def test_the_sky_outside_the_image_is_masked_but_a_band_has_no_seam():
    sphere, _, band, patch, _ = GRIDS.values()
    borders = [grid.border(np.ones(grid.pixels, bool)).sum() for grid in (sphere, band, patch)]
    assert borders == [0, 2 * 90, 70 * 31 - 68 * 29]
    assert len(sphere.rim(np.ones(sphere.pixels, bool))) == 0
    assert len(patch.rim(np.ones(patch.pixels, bool))) == 72 * 33 - 70 * 31


def test_the_mean_window_is_the_share_of_the_power_that_the_pixel_window_leaves():
    grid = Car(90, 180, 180, 90, 0.5, 0, window="top hat")
    sky = np.random.default_rng(0).normal(size=(3, 46**2, 16))
    sky[:, : 44**2] = 0
    plain, windowed = (
        grid.sky_mean(make(sky, grid)[0].T ** 2).sum()
        for make in (transforms.synthesis, transforms.sky_synthesis)
    )
    assert windowed / plain == pytest.approx(np.mean(grid.mean_window(45)[0, 44:] ** 2), abs=2e-3)
