"""Programs, run on zones of rings, against the reference back end's whole maps."""

import numpy as np
import pytest

from mcsim import backends
from mcsim.backends import sizes
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import SPINS, Analysis, Products, RandomModes
from mcsim.backends.simd import buffers, transforms, zones
from mcsim.base.progress import Progress
from mcsim.grids.car import Car
from mcsim.grids.grid import ImageFilter
from mcsim.grids.healpix import Healpix

LMAX, INDICES = 12, range(16, 32)
# Each has over 32 pairs of rings, and the CAR grids have rings without a mirror image.
GRIDS = {
    "HEALPix": Healpix(32),
    "band": Car(110, 27, 27, 150, 30.5, 0),
    "southern patch of odd rings": Car(70, 7, 29, 150, 76, 3),
}
each_grid = pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)


def random_modes(rng, stream):
    keys = [(stream, field) for field in range(3)]
    return RandomModes(
        [(keys, np.tril(rng.normal(size=(LMAX + 1, 3, 3))))], INDICES, np.dtype(float)
    )


def cap(grid):
    """A weight that is zero on the 32 pairs of rings nearest to the poles."""
    weight = np.random.default_rng(1).uniform(size=grid.pixels)
    for run in zones.zone_of(grid, range(32)).runs:
        weight[run] = 0
    return weight


def image_filter(grid):
    return ImageFilter(*(1 - np.abs(np.fft.fftfreq(count)) for count in grid.shape))


def sinks_of_two_splits(backend, grid, whole=False):
    """Use every kind of step and of sink, with a signal that the splits share."""
    rng = np.random.default_rng(0)
    sigma, gain = rng.uniform(size=(2, 3, grid.pixels))
    templates = rng.normal(size=(9, 2, grid.pixels))
    mixing = {(0, 1): gain[0], (2, 0): gain[1], (1, 2): gain[2]}
    signal, sinks = backend.add_synthesis(None, random_modes(rng, 0), grid, None), []
    if isinstance(grid, Car):  # so one filtered image is read both directly and through another
        signal = backend.filter_image(signal, image_filter(grid))
    for split in (1, 2):
        maps = backend.add_normals(backend.stack(signal, float), sigma, (7, split), INDICES)
        maps = backend.add_synthesis(maps, random_modes(rng, split), grid, gain[:2])
        if isinstance(grid, Car):
            maps = backend.filter_image(maps, image_filter(grid))
        maps = backend.add_templates(maps, slice(1, 3), templates, rng.normal(size=(9, 16)))
        maps = backend.add(backend.cut_rings(maps, grid, 2, sigma[0]), signal)
        maps = backend.whole([maps])[0] if whole else maps
        sinks += [
            Analysis(maps, grid, LMAX, SPINS, cap(grid)),
            Analysis(backend.pointwise(mixing, maps), grid, 9, (0, 1), None),
            Products(maps, grid, slice(1, 3), templates * cap(grid)),
        ]
    return sinks


def results(backend, sinks):
    return list(backend.results(sinks, Progress()))


@pytest.fixture(params=["one zone", "several zones", "a pass for each sink"])
def division(request, monkeypatch):
    if request.param != "one zone":
        monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 1)
        monkeypatch.setattr(sizes, "MOST_IN_A_ZONE", 1)
    if request.param == "a pass for each sink":
        monkeypatch.setattr(sizes, "MOST_BYTES_IN_A_PASS", 1)


@pytest.fixture
def transformed(monkeypatch):
    """The spin and the pairs of rings of each synthesis."""
    calls, real = [], transforms.synthesis

    def noted(modes, zone, spin, *rest):
        calls.append((spin, zone.pairs))
        real(modes, zone, spin, *rest)

    monkeypatch.setattr(transforms, "synthesis", noted)
    return calls


@each_grid
def test_sinks_get_what_whole_maps_give(grid, division):
    backend, reference = backends.default(), DuccBackend()
    found = results(backend, sinks_of_two_splits(backend, grid))
    wanted = results(reference, sinks_of_two_splits(reference, grid))
    for one, other in zip(found, wanted, strict=True):  # the deviates are in single precision
        assert np.abs(one - other).max() < 3e-6 * np.abs(other).max()


@each_grid
def test_no_bit_of_a_sink_depends_on_the_other_sinks_or_on_whether_maps_are_whole(grid, division):
    backend = backends.default()
    sinks = sinks_of_two_splits(backend, grid)
    together = results(backend, sinks)
    assert all(map(np.array_equal, together, (results(backend, [sink])[0] for sink in sinks)))
    of_whole = results(backend, sinks_of_two_splits(backend, grid, whole=True))
    assert all(map(np.array_equal, together, of_whole))


def test_zones_that_interpolate_from_shared_nodes_give_what_one_zone_gives(monkeypatch):
    backend, grid, lmax = backends.default(), Healpix(256), 96
    assert transforms._on_nodes(grid.rings, lmax, np.dtype(np.float32))
    roots = np.broadcast_to(np.eye(3), (lmax + 1, 3, 3))
    sky = RandomModes([([(0, 0), (0, 1), (0, 2)], roots)], INDICES, np.dtype(np.float32))
    weight = cap(grid)
    for run in zones.zone_of(grid, range(416, 512)).runs:
        weight[run] = 0
    maps = backend.add_synthesis(None, sky, grid, None)
    sinks = [Analysis(maps, grid, lmax, SPINS, weight, unread=[0])]
    (wanted,) = results(backend, sinks)
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 1)
    monkeypatch.setattr(sizes, "MOST_IN_A_ZONE", 2**17)
    (found,) = results(backend, sinks)
    assert 0 < np.abs(found - wanted).max() < 1e-6 * np.abs(wanted).max()


def test_a_shared_step_runs_once(transformed):
    backend = backends.default()
    results(backend, sinks_of_two_splits(backend, Healpix(32)))
    assert sorted(spin for spin, _ in transformed) == [0, 0, 0, 2, 2, 2]


def test_rings_and_fields_that_no_sink_reads_are_not_made(transformed):
    backend, grid = backends.default(), Healpix(32)
    maps = backend.add_synthesis(None, random_modes(np.random.default_rng(0), 0), grid, None)
    (modes,) = results(backend, [Analysis(maps, grid, LMAX, SPINS, cap(grid), unread=[0])])
    assert transformed == [(2, range(32, 64))]
    assert modes[1:].any() and not modes[0].any()


def test_an_image_that_is_held_whole_is_made_once_and_only_for_the_spin_that_is_read(
    transformed, division
):
    backend, grid = backends.default(), GRIDS["band"]
    maps = backend.add_synthesis(None, random_modes(np.random.default_rng(0), 0), grid, None)
    maps = backend.filter_image(maps, image_filter(grid))
    results(backend, [Analysis(maps, grid, LMAX, SPINS, cap(grid), unread=[0])])
    assert transformed == [(2, zones.whole(grid).pairs)]


@pytest.mark.parametrize(("unread", "zero"), [(0, slice(0, 1)), (2, slice(1, 3))])
def test_whole_maps_skip_the_spin_that_is_not_read(unread, zero):
    grid, rng = Healpix(4), np.random.default_rng(0)
    maps, weight = rng.normal(size=(3, grid.pixels, 2)), rng.normal(size=(2, grid.pixels))
    wanted = DuccBackend().adjoint(maps, grid, 7, SPINS, weight)
    wanted[zero] = 0
    (found,) = results(DuccBackend(), [Analysis(maps, grid, 7, SPINS, weight, [unread])])
    assert np.array_equal(found, wanted)


def test_the_pool_frees_outgrown_buffers_and_keeps_those_of_a_cycle():
    def address(count):
        return buffers.empty((count,), float).ctypes.data

    def idle():
        return [capacity for capacity, own in sorted(buffers._idle.items()) for _ in own]

    buffers.release()
    for power in range(12, 20):
        address(2**power)
    assert idle() == [8 * 2**19]
    address(3 * 2**17)
    assert idle() == [8 * 3 * 2**17]
    cycles = [[address(2**power) for power in (14, 20, 17)] for _ in range(4)]
    assert cycles[2] == cycles[3] and idle() == [8 * 2**power for power in (14, 17, 20)]


def test_a_large_batch_is_stacked_and_added_without_the_pool(monkeypatch):
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 8)
    monkeypatch.setattr(buffers, "empty", None)
    backend, field = backends.default(), np.random.default_rng(0).normal(size=(9, 16))
    stacked = backend.stack([None, field, 0 * field], np.float32)
    total = backend.add(stacked, [field, None, field])
    assert np.array_equal(total, np.array([field] * 3, np.float32))
