"""Hybrids, null tests, the ILC and the pixel likelihood on CAR grids, and a real map's dipole."""

import car_truth
import dense_covariance as dense
import healpy as hp
import numpy as np
import pytest
from campaigns import assert_within_chance, predict
from car_grids import BAND, PATCH
from dense_covariance import FOURIER
from real_skies import assert_matches

import mcsim
from mcsim.inference.pixel_likelihood import Data, PixelLikelihood
from mcsim.sphere.labels import B, E

pytestmark = pytest.mark.usefixtures("rough_aliasing")

CHANNELS = {f"f{ghz}": {"frequency_ghz": ghz} for ghz in (93, 145, 220)}


def samples(count, *estimators):
    """Each estimator's band powers (sky, spectrum, band) of the same simulated skies."""
    batches = estimators[0]._experiment.simulator(1).batches(range(count))
    powers = [[one._built.measure(batch) for one in estimators] for batch in batches]
    return [np.moveaxis(np.concatenate(own, axis=2), 2, 0) for own in zip(*powers, strict=True)]


def assert_scatter_as_predicted(*estimators):
    for one, powers in zip(estimators, samples(480, *estimators), strict=True):
        assert_matches(powers, np.asarray(one.expected), np.asarray(one.covariance("exact")))


def test_a_hybrid_and_a_null_test_of_filtered_splits():
    sky = dense.observation(BAND, {"splits": 4}, filter=FOURIER, mask=None)
    keys = {"bands": [2, 5, 9], "spectra": ["BB"]}
    inputs = [mcsim.pcl(sky, **keys), mcsim.qml(sky, allow_for_aliasing=False, **keys)]
    best = mcsim.hybrid(inputs, join="covariance", transition_ell=8, allow_for_aliasing=False)
    assert np.all(best.sigma() < inputs[0].sigma())
    assert_scatter_as_predicted(best, mcsim.pcl(sky, difference=[[0, 1], [2, 3]], **keys))


def test_a_null_test_between_channels_on_a_patch():
    sky = dense.observation(PATCH, channels=CHANNELS, foregrounds={"dust": {}})
    null = mcsim.pcl(sky, bands=7, spectra=["EE", "BB"], difference=[["f93", "f145"]])
    assert_scatter_as_predicted(null)


def test_weights_from_the_data_lose_the_predicted_power_on_a_band():
    """The number of modes in a band of multipoles must follow the area of the image."""
    flat = np.outer([0, 1e-3, 1e-3, 0], np.ones(13))
    noise = {"splits": 2, "depth_p_uk_arcmin": 200}
    sky = mcsim.Observation(car=BAND, lmax=12, spectra=flat, noise=noise, channels=CHANNELS)
    model, data = (
        mcsim.ilc(sky, weights=name, bands=[7, 13], spectra=["BB"], deconvolve=False)
        for name in ("model", "data")
    )
    change = np.subtract(*samples(1280, data, model))
    bias, error = change.mean(axis=0), change.std(axis=0) / np.sqrt(len(change))
    assert (error < 0.1 * np.abs(bias)).all()
    assert_within_chance(bias, error, centre=np.asarray(data.cleaning.ilc_bias))


def test_the_pixel_likelihood_is_not_moved_by_the_true_means_of_the_pixels(tmp_path):
    sky = {"car": PATCH, "lmax": 12, "r": 0.01, "beam_fwhm_arcmin": 600}
    table = {"sky": sky, "noise": {"depth_p_uk_arcmin": 1}}
    experiment = mcsim.Observation(**sky, noise=table["noise"])._experiment
    table["estimators"] = {"flat": {"kind": "pcl", "bands": 11, "spectra": ["EE", "BB"]}}
    table["fit"] = {"parameters": ["r"], "likelihood": "pixel", "ell": [2, 7]}
    model, grid = predict(table, tmp_path)._stored.sky_model(["r"]), experiment.model.grid
    spectra = (
        mcsim.Observation(nside=32, r=0.01).theory[:4] * hp.gauss_beam(np.radians(10), 64) ** 2
    )
    np.random.seed(5)  # noqa: NPY002 (healpy draws from it)
    skies = [car_truth.block_means(hp.synalm(spectra, new=True), grid, 3) for _ in range(64)]
    maps = np.reshape(skies, (64, 3, -1)).transpose(1, 2, 0).copy()
    sigma = np.radians(1 / 60) / np.sqrt(grid.areas())[:, None]
    maps += sigma * np.random.default_rng(5).normal(size=maps.shape)
    data, shifts = Data.of(experiment.model, (E, B), (2, 7), experiment.cache), []
    for real_sky in None, experiment.real_sky:
        likelihood = PixelLikelihood.of(model, data, experiment.cache, real_sky=real_sky)
        values = likelihood.fit(likelihood.on_grid(data.of_channel("", maps))).values
        shifts.append((values.mean() - 0.01) / likelihood.sigma)
    assert shifts[0] > 1
    assert_within_chance(shifts[1], 64**-0.5)


@pytest.mark.parametrize(
    ("filter", "make", "keys"),
    [
        (None, mcsim.pcl, {}),
        (None, mcsim.qml, {}),
        (FOURIER, mcsim.pcl, {}),
        (FOURIER, mcsim.qml, {}),
        (FOURIER, mcsim.qml, {"steps": 2}),
        (FOURIER, mcsim.pcl, {"remove_dipole": "unweighted"}),
        ({"m_cut": 2}, mcsim.pcl, {"remove_dipole": "unweighted"}),
    ],
)
def test_a_dipole_changes_nothing_even_if_a_filter_has_changed_its_shape(filter, make, keys):
    sky = dense.observation(PATCH, filter=filter, mask=None)
    estimator, maps = make(sky, bands=7, spectra=["TT"], **keys), np.array(sky.simulate(0))
    channel, dipole = sky._experiment.model.first, np.zeros((3, np.prod(sky.shape), 1))
    dipole[0, :, 0] = 50 + channel.grid.directions(np.arange(channel.grid.pixels)) @ [30, 80, 50]
    dipole = channel.map_filter.apply(dipole) if filter else dipole
    facts = {"band_limited": True, "filtered": bool(filter)}
    change = estimator(maps + channel.grid.shaped(dipole[..., 0]), **facts) - estimator(
        maps, **facts
    )
    assert np.abs(change / estimator.sigma()).max() < 1e-6
