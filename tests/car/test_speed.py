"""The shortcuts that save time and memory on CAR give the same numbers as the plain ways."""

import tracemalloc

import numpy as np
import pytest

from mcsim import backends
from mcsim.backends import threads
from mcsim.backends.ducc import DuccBackend
from mcsim.grids.car import Car
from mcsim.sphere import transforms

TALL_PATCH = Car(150, 5, 400, 200, 30.5, 7)  # across the equator, in three groups of rings


def random_batch(*shape, dtype=float):
    return np.random.default_rng(0).normal(size=shape).astype(dtype)


def there_and_back(modes, grid, lmax):
    maps = transforms.synthesis(modes, grid)
    return maps, transforms.adjoint(maps, grid, lmax)


def test_a_patch_in_groups_of_rings_equals_ducc0_and_has_the_same_bits_on_two_threads():
    modes = random_batch(3, 41**2, 16)
    found = there_and_back(modes, TALL_PATCH, 40)
    with threads.using(2):
        threaded = there_and_back(modes, TALL_PATCH, 40)
    with backends.using(DuccBackend()):
        wanted = there_and_back(modes[..., -1:], TALL_PATCH, 40)
    for ours, on_threads, theirs in zip(found, threaded, wanted, strict=True):
        assert np.array_equal(ours, on_threads)
        np.testing.assert_allclose(ours[..., -1:], theirs, rtol=0, atol=1e-11 * theirs.std())


@pytest.mark.parametrize("width", [1, 16])
def test_the_memory_of_a_patch_follows_its_pixels_and_modes(width):
    grid, lmax = Car(1200, 30, 7200, 3600, 2000.5, 0), 150
    modes = random_batch(3, (lmax + 1) ** 2, width, dtype=np.float32)
    there_and_back(modes, grid, lmax)  # which makes the tables
    backends.current().release()
    tracemalloc.start()
    there_and_back(modes, grid, lmax)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    own = 4 * 3 * width * (grid.pixels + (lmax + 1) ** 2)
    some_whole_rings = 4 * 2 * 200 * grid.around  # whatever the number of rows
    assert peak < 3 * own + some_whole_rings < 4 * 3 * width * grid.rows * grid.around / 5


@pytest.mark.parametrize("window", ["top hat", "bilinear"])
@pytest.mark.parametrize(("around", "lmax"), [(40, 12), (35, 17), (20, 24)])
def test_the_window_as_a_factor_on_each_m_equals_the_window_on_the_image(window, around, lmax):
    grid = Car(12, around, around, 20, 5.5, 3, window=window)
    modes = random_batch(3, (lmax + 1) ** 2, 2)
    images = transforms.synthesis(modes, grid).reshape(3, *grid.shape, 2)
    series = np.fft.fft2(images, axes=(1, 2)) * np.outer(*grid.image_window)[..., None]
    wanted = np.fft.ifft2(series, axes=(1, 2)).real.reshape(3, -1, 2)
    np.testing.assert_allclose(transforms.sky_synthesis(modes, grid), wanted, rtol=0, atol=1e-12)
