"""What CAR pixels make of a real sky, and the bands that are withheld because of it."""

from dataclasses import replace

import car_truth
import healpy as hp
import numpy as np
import pytest

import mcsim
from mcsim.backends.ducc import to_alm
from mcsim.base.cache import SetupCache
from mcsim.estimators import aliasing
from mcsim.grids.car import Car
from mcsim.observation import car_pixels, real_sky
from mcsim.observation.batch import Batch
from mcsim.observation.sky.theory import HIGHEST_ELL, scalar_spectra
from mcsim.sphere import modes, transforms

BAND = Car(8, 36, 36, 18.0, 7.5, 0.0, window="top hat")
PATCH = Car(7, 11, 36, 18.0, 9.0, 30.25, window="top hat")  # across RA 0
SPHERE = Car(18, 36, 36, 18.0, 0.5, 0.0, window="top hat")


def random_modes(lmax, skies=1):
    values = np.random.default_rng(lmax).normal(size=(3, (lmax + 1) ** 2, skies))
    values[1:, :4] = 0
    return values


def sampled(values, grid, down, across):
    """A sky at an offset from each pixel's centre, in pixels."""
    moved = replace(grid, top=grid.top + down, left=grid.left + across)
    return np.array(car_truth.at_points(to_alm(values[..., 0]), moved)).reshape(3, -1)


@pytest.mark.parametrize(("grid", "lmax"), [(BAND, 9), (PATCH, 40), (SPHERE, 30)])
def test_a_pixel_is_the_mean_of_the_sky_within_it_up_to_the_edges_and_the_poles(grid, lmax):
    values, (nodes, weights) = random_modes(lmax), np.polynomial.legendre.leggauss(6)
    wanted = sum(
        a * b / 4 * sampled(values, grid, y / 2, x / 2)
        for y, a in zip(nodes, weights, strict=True)
        for x, b in zip(nodes, weights, strict=True)
    )
    found = car_pixels.synthesis(values, grid)[..., 0]
    assert np.abs(found - wanted).max() < 2e-3 * wanted.std()
    by_fft = transforms.sky_synthesis(values, grid)[..., 0]
    assert np.abs(by_fft - wanted).max() > 0.1 * wanted.std()


def test_a_bilinear_pixel_is_the_least_squares_fit_to_the_sky():
    grid, values = Car(20, 20, 72, 36.0, 8.5, 3.0, window="bilinear"), random_modes(45)
    # The fit has a kink at each pixel's centre, so Gauss's rule is applied between the centres.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    steps, between = (nodes + 1) / 2, replace(grid, rows=19, columns=19)
    sky = np.block(
        [[sampled(values, between, y, x).reshape(3, 19, 19) for x in steps] for y in steps]
    )
    tents = (1 - np.abs(np.add.outer(steps, np.arange(19)).reshape(-1, 1) - np.arange(20))).clip(0)
    weighted = tents.T * np.repeat(weights, 19)
    fit = np.linalg.solve(weighted @ tents, weighted)
    difference = fit @ sky @ fit.T - car_pixels.synthesis(values, grid).reshape(3, 20, 20)
    # The fit feels its own edges, by a factor of 0.27 less in each pixel.
    assert np.abs(difference[:, 7:-7, 7:-7]).max() < 1e-3 * sky.std()


@pytest.mark.parametrize("grid", [PATCH, replace(SPHERE, window=None)])
def test_the_adjoint_is_the_transpose(grid):
    values, maps = random_modes(25, 2), np.random.default_rng(0).normal(size=(3, grid.pixels, 2))
    forward = np.sum(maps * car_pixels.synthesis(values, grid))
    assert np.sum(values * car_pixels.adjoint(maps, grid, 25)) == pytest.approx(forward, 1e-9)


def test_the_folded_spectra_are_those_of_the_aliases_of_t_and_e():
    grid, last, skies = Car(40, 80, 80, 40.0, 0.5, 0.0, window="top hat"), 110, 16
    root = np.array([[1, 0, 0], [0.8, 0.6, 0], [0, 0, 0]])
    roots = np.multiply.outer(np.arange(last + 1) >= 40, root)
    maps = car_pixels.synthesis(modes.mix(roots, random_modes(last, skies)), grid)
    seen = transforms.analysis(maps, grid, 30)
    measured = modes.power(seen, seen)[:4, 15:].mean(axis=(1, 2))
    folded = car_pixels.folded(roots @ roots.mT, 40, grid, np.ones(grid.pixels))
    folded *= grid.mean_window(39)[0, :, None, None] ** 2
    wanted = folded[15:31, [0, 1, 2, 0], [0, 1, 2, 1]].mean(axis=0)
    # There are 12,000 modes, so chance gives 1.3%. The rest is for the flat sky and the few nodes.
    np.testing.assert_allclose(measured, wanted, atol=0.08 * wanted[0])


@pytest.fixture(scope="module")
def truth():
    """An estimator on a filtered patch, and its bias in sigma on real maps that pixell makes."""
    car, beam, skies = {"resolution_arcmin": 360, "dec_deg": [-66, 6], "ra_deg": [280, 80]}, 600, 64
    keys = {"car": car, "beam_fwhm_arcmin": beam, "noise": mcsim.Noise(depth_t_uk_arcmin=5)}
    keys["filter"] = {"fourier": {"lx": 2}}
    estimator = mcsim.pcl(mcsim.Observation(**keys), bands=3, spectra=["TT", "EE", "BB"])
    model = estimator._built.observation
    spectra = scalar_spectra("planck2018", 55)[:4] * hp.gauss_beam(np.radians(beam / 60), 55) ** 2
    maps = [car_truth.real_and_ideal(spectra, model.grid, model.lmax, 3, i) for i in range(skies)]
    ideal, within, beyond = np.moveaxis(model.grid.flattened(np.array(maps)), 0, -1)

    def powers(maps):
        filtered = model.first.map_filter.apply(np.array(maps, order="C"))
        return estimator._built.measure(Batch(lambda _: [filtered], skies, range(skies)))

    bias = (powers(within + beyond) + powers(within - beyond)) / 2 - powers(ideal)
    return estimator, bias.mean(axis=2) / np.asarray(estimator.sigma())


def test_near_its_limit_the_predicted_shift_is_that_of_pixells_maps(truth):
    estimator, shift = truth
    predicted, near = estimator._experiment.aliasing(estimator._built), np.abs(shift) < 0.5
    assert (np.abs(shift[near]) > 0.1).any()
    assert np.abs(predicted.shift - shift)[near].max() < 0.1


def test_the_one_sky_of_a_fine_grid_withholds_what_is_biased_and_little_else(truth, monkeypatch):
    many, shift = truth
    of_many = many.withheld
    for module in ("mcsim.estimators.aliasing", "mcsim.observation.real_sky"):
        monkeypatch.setattr(f"{module}.LAST_NSIDE_OF_MANY_SKIES", 1)
    withheld = aliasing.predicted(many._built, many._experiment.real_sky, SetupCache()).withheld
    assert withheld[np.abs(shift) > 0.5].all()
    assert withheld.sum() <= of_many.sum() + withheld.size / 4


def test_qml_assumes_more_noise_at_the_edges_of_a_patch_and_loses_fewer_bands():
    car = {"resolution_arcmin": 450, "dec_deg": [-60, 10], "ra_deg": [300, 40]}
    sky = mcsim.Observation(car=car, beam_fwhm_arcmin=1500, noise=mcsim.Noise(depth_t_uk_arcmin=1))
    experiment = sky._experiment
    channel = experiment.real_sky.as_noise("", experiment.model.first, experiment.cache)
    variance = channel.noise.white.variances[0].reshape(channel.grid.shape)
    assert min(variance[0].min(), variance[:, -1].min()) > 10 * variance[4, 6]
    robust, optimal = (
        mcsim.qml(sky, bands=3, spectra=["TT"], allow_for_aliasing=allow) for allow in (True, False)
    )
    assert robust.withheld.sum() < optimal.withheld.sum()


def test_the_number_of_trial_skies_follows_the_modes_and_not_the_pixels():
    fine_patch = Car(60, 60, 4320, 2160.0, 1000.5, 0.0)
    assert real_sky.equivalent_nside(fine_patch) > real_sky.LAST_NSIDE_OF_MANY_SKIES
    assert real_sky.equivalent_nside(Car(90, 180, 180, 90.0, 0.5, 0.0)) == 32


def test_the_cmb_goes_on_beyond_the_built_in_table():
    car = {"resolution_arcmin": 2, "dec_deg": [0, 0.5], "ra_deg": [0, 0.5]}
    experiment = mcsim.Observation(car=car, lmax=HIGHEST_ELL - 1000)._experiment
    tt = experiment.real_sky.components[0].spectra[0]
    assert 0.9 < tt[HIGHEST_ELL + 10] / tt[HIGHEST_ELL] < 1
