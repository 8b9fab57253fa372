"""The shortcuts that save time and memory on CAR give the same numbers as the plain ways."""

import re
import tracemalloc

import numpy as np
import pytest

import mcsim
from mcsim import backends
from mcsim.backends import sizes, threads
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import RandomModes, is_program
from mcsim.campaign import planning
from mcsim.config import file
from mcsim.costs import memory
from mcsim.grids.car import Car
from mcsim.sphere import transforms

TALL_PATCH = Car(150, 5, 400, 200, 30.5, 7)  # across the equator, in three groups of rings
BAND, PATCH = {"dec_deg": [-63, 23]}, {"dec_deg": [-50, -30], "ra_deg": [340, 20]}


def campaign(region, arcmin, lmax, **sky):
    return {
        "sky": {"car": region | {"resolution_arcmin": arcmin}, "lmax": lmax, **sky},
        "noise": {"depth_t_uk_arcmin": 500, "splits": 2},
        "estimators": {"p": {"kind": "pcl", "bands": lmax // 3, "models": []}},
    }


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
    grid, lmax = Car(1200, 5, 1200, 3600, 2000.5, 0), 60
    modes = random_batch(3, (lmax + 1) ** 2, width, dtype=np.float32)
    there_and_back(modes, grid, lmax)  # which makes the tables
    backends.current().release()
    tracemalloc.start()
    there_and_back(modes, grid, lmax)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    own = 4 * 3 * width * (grid.pixels + (lmax + 1) ** 2)
    some_whole_rings = 4 * 2 * 200 * grid.around  # whatever the number of rows
    series_of_one_map = 8 * 2 * grid.rows * (lmax + 1)  # which ducc0 holds
    allowed = 3 * own + some_whole_rings + series_of_one_map
    assert peak < allowed < 4 * 3 * width * grid.rows * grid.around / 4


@pytest.mark.parametrize("window", ["top hat", "bilinear"])
@pytest.mark.parametrize(("around", "lmax"), [(40, 12), (35, 17), (20, 24)])
def test_the_window_as_a_factor_on_each_m_equals_the_window_on_the_image(window, around, lmax):
    grid = Car(12, around, around, 20, 5.5, 3, window=window)
    modes = random_batch(3, (lmax + 1) ** 2, 2)
    images = transforms.synthesis(modes, grid).reshape(3, *grid.shape, 2)
    series = np.fft.fft2(images, axes=(1, 2)) * np.outer(*grid.image_window)[..., None]
    wanted = np.fft.ifft2(series, axes=(1, 2)).real.reshape(3, -1, 2)
    np.testing.assert_allclose(transforms.sky_synthesis(modes, grid), wanted, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("region", "window", "filter"),
    [
        (BAND, True, None),
        (BAND, False, {"fourier": {"lx": 2, "ly": 1}}),
        ({"dec_deg": [-70, 10], "ra_deg": [300, 91]}, "bilinear", None),
    ],
)
def test_streamed_skies_and_single_maps_give_the_samples_of_whole_batches(
    region, window, filter, tmp_path, monkeypatch
):
    table = campaign(region, 540, 12, pixel_window=window) | ({"filter": filter} if filter else {})
    table["estimators"]["p"] |= {"deconvolve": False, "window_accuracy": 0.3, "lmin": 5}
    whole = mcsim.run(table, tmp_path / "whole", realisations=20, quiet=True)["p"].samples
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 1)
    for low_memory, width in [(False, 16), (True, None)]:
        table["run"] = {"low_memory": low_memory}
        assert file.read(table).streaming_width == width
        found = mcsim.run(table, tmp_path / str(width), realisations=20, quiet=True)["p"].samples
        assert np.abs((found - whole) / whole.std(axis=0)).max() < 1e-4


@pytest.mark.parametrize("columns", [27, 9])
def test_the_window_and_its_transpose_in_zones_equal_those_of_one_whole_image(columns, monkeypatch):
    grid, lmax = Car(110, columns, 27, 150, 30.5, 0, window="top hat"), 12
    roots, keys = random_batch(lmax + 1, 3, 3), [(0, field) for field in range(3)]
    sky = RandomModes([(keys, roots)], range(16), np.dtype(float))
    modes = backends.default().draw(sky)
    images = transforms.synthesis(modes, grid).reshape(3, *grid.shape, 16)
    series = np.fft.fft2(images, axes=(1, 2)) * np.outer(*grid.image_window)[..., None] ** 2
    twice = np.fft.ifft2(series, axes=(1, 2)).real.reshape(3, -1, 16)
    wanted = transforms.adjoint(twice, grid, lmax)
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 1)
    monkeypatch.setattr(sizes, "MOST_IN_A_ZONE", 1)
    for maps in transforms.sky_program(sky, grid), transforms.sky_synthesis(modes, grid):
        assert is_program(maps)
        found = transforms.sky_adjoint(maps, grid, lmax)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11 * wanted.std())


@pytest.mark.parametrize(
    ("region", "arcmin", "lmax", "block", "width"),
    [(BAND, 30, 300, 32, 16), (PATCH, 5, 1024, 16, 16), (PATCH, 2, 4000, 16, 1)],
)
def test_a_block_holds_whole_batches_and_the_modes_of_a_patch_set_their_width(
    region, arcmin, lmax, block, width
):
    definition = file.read(campaign(region, arcmin, lmax))
    assert definition.block_size == block
    assert backends.current().batch_width(definition.settings.sky.grid, lmax) == width


@pytest.mark.parametrize(("region", "key"), [(BAND, "car.resolution_arcmin"), (PATCH, "lmax")])
def test_a_shortage_of_memory_advises_keys_of_car_that_fit(region, key, monkeypatch):
    monkeypatch.setenv("MCSIM_MEMORY_GB", "2")
    table = campaign(region, 1, 8000)
    table["estimators"]["p"]["bands"] = 50
    notice = memory.shortage(file.read(table), 0.01, 1)
    assert notice.kind == "too little memory" and "nside" not in notice
    advice = dict(re.findall(r"(sky\.\S+) = (\d+)", notice.cure.split("would fit")[1]))
    assert f"sky.{key}" in advice
    changed = file.RawCampaign.of(table).resolved({k: int(v) for k, v in advice.items()})
    assert memory.shortage(changed, 0.01, 1) is None


def test_plan_makes_no_map_of_the_full_grid_of_act(monkeypatch):
    monkeypatch.setattr("mcsim.costs.timing._MOST_TIMED_POINTS", 2**12)
    monkeypatch.setenv("MCSIM_MEMORY_GB", "500")
    table = campaign(BAND, 0.5, 8500) | {"filter": {"fourier": {"lx": 90, "ly": 50}}}
    table["estimators"]["p"] |= {"bands": 100, "lmin": 300}
    tracemalloc.start()
    text = planning.plan(table, None, planning.Job(), str)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pixels = 43200 * 10320
    assert peak < pixels
    assert float(re.search(r"memory per rank: (\S+) GB", text)[1]) > 2 * 3 * 4 * pixels / 1e9
    total, *parts = map(float, re.findall(r"(?:per node: |^ +)([\d.]+) GB", text, re.M))
    assert sum(parts) == pytest.approx(total, abs=len(parts))  # each is rounded to 1 GB
