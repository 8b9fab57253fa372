"""The default keys on real skies, which healpy draws on a finer grid and averages down."""

import functools

import healpy as hp
import numpy as np
import pytest
import two_channels
from campaigns import assert_within_chance

import mcsim
from mcsim.estimators import aliasing
from mcsim.grids.pixel_window import pixel_window, window_of_parts
from mcsim.observation import real_sky
from mcsim.observation.sky import theory
from mcsim.sphere.labels import TEB

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NSIDE, SKIES, DEPTH = 16, 320, 1.0
PIXEL_ARCMIN = hp.nside2resol(NSIDE, arcmin=True)
TAPER = {"method": "C2", "radius_deg": 15}


@functools.cache
def real_maps(beam_in_pixels):
    """Skies from a grid four times finer, with white noise, an offset and a dipole."""
    rng, fine, lmax = np.random.default_rng(0), 4 * NSIDE, 7 * NSIDE
    roots = theory.cholesky(TEB.matrices(theory.scalar_spectra("planck2018", lmax)))
    beam = hp.gauss_beam(np.radians(beam_in_pixels * PIXEL_ARCMIN / 60), lmax)
    roots *= (beam * pixel_window(fine, lmax)[[0, 1, 1]]).T[..., None]
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.normal(size=(2, SKIES, 3, len(ell)))
    deviates = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)
    alms = np.einsum("iab,sbi->sai", roots[ell], deviates, order="C")
    parts = hp.nest2ring(fine, 16 * hp.ring2nest(NSIDE, np.arange(3072))[:, None] + np.arange(16))
    maps = np.array([hp.alm2map(alm, fine)[:, parts].mean(axis=2) for alm in alms])
    maps += rng.normal(size=maps.shape) * DEPTH / PIXEL_ARCMIN * np.sqrt([[0.5], [1], [1]])
    maps[:, 0] += 100 + 30 * hp.pix2vec(NSIDE, np.arange(3072))[0]
    return maps


@functools.cache
def estimators(beam_in_pixels):
    observation = mcsim.Observation(
        nside=NSIDE,
        mask="galactic",
        beam_fwhm_arcmin=beam_in_pixels * PIXEL_ARCMIN,
        noise=mcsim.Noise(depth_p_uk_arcmin=DEPTH),
    )
    flat, low = mcsim.pcl(observation, bands=4, apodise=TAPER), mcsim.qml(observation, bands=4)
    return {"pcl": flat, "qml": low, "hybrid": mcsim.hybrid([low, flat])}


def prediction(estimator):
    experiment = estimator.observation._experiment
    return aliasing.predicted(estimator._built, experiment.real_sky, experiment.cache)


@pytest.mark.parametrize(("kind", "reach"), [("pcl", 1.5), ("qml", 1), ("hybrid", 1.5)])
def test_every_band_that_is_returned_is_right_and_so_is_its_sigma(kind, reach):
    estimator = estimators(2)[kind]
    powers, sigma = np.asarray(estimator(real_maps(2))), np.asarray(estimator.sigma())
    kept = ~estimator.withheld
    assert np.array_equal(np.isfinite(powers).all(axis=0), kept)
    assert kept[:2, estimator.ell_min <= reach * NSIDE].all()
    deviations = ((powers - np.asarray(estimator.expected)) / sigma)[:, kept]
    assert np.abs(deviations.mean(axis=0)).max() < 0.5
    squares = deviations**2
    assert_within_chance(squares.mean(axis=0), 1.5 * squares.std(axis=0) / np.sqrt(SKIES), 1)


@pytest.mark.parametrize("kind", ["pcl", "qml"])
def test_near_its_limit_the_predicted_shift_is_that_of_a_finer_grid(kind):
    estimator = estimators(2)[kind]
    keys = {"nside": NSIDE, "beam_fwhm_arcmin": 2 * PIXEL_ARCMIN}
    keys["noise"] = mcsim.Noise(depth_p_uk_arcmin=DEPTH)
    ideal, finer = (  # these share their modes and their noise
        np.asarray(estimator(sky.simulate(range(SKIES)), band_limited=True))
        for sky in (mcsim.Observation(**keys), mcsim.Observation(**keys, simulate_nside=64))
    )
    shift = (finer - ideal).mean(axis=0) / np.asarray(estimator.sigma())
    near = np.abs(shift) < 0.5
    assert (np.abs(shift[near]) > 0.15).any()
    assert np.abs(prediction(estimator).shift - shift)[near].max() < 0.1


def test_a_hybrid_takes_a_spoilt_band_from_its_other_input():
    found = estimators(2)
    either = found["pcl"].withheld ^ found["qml"].withheld
    assert either.any()
    assert not found["hybrid"].withheld[either].any()


def test_the_weights_of_a_band_limited_sky_would_lose_all_of_tt():
    optimal = mcsim.qml(
        estimators(2)["qml"].observation, bands=4, spectra=["TT"], allow_for_aliasing=False
    )
    assert optimal.withheld.all()
    assert (optimal.sigma()["TT"] <= estimators(2)["qml"].sigma()["TT"] * 1.001).all()


@pytest.mark.parametrize("beam_in_pixels", [0, 2])
def test_the_one_sky_of_a_fine_grid_withholds_all_that_is_biased(beam_in_pixels, monkeypatch):
    def flat():
        observation = mcsim.Observation(
            nside=32,
            mask="galactic",
            beam_fwhm_arcmin=beam_in_pixels * PIXEL_ARCMIN / 2,
            noise=mcsim.Noise(depth_p_uk_arcmin=DEPTH),
        )
        return mcsim.pcl(observation, bands=4, apodise=TAPER)

    many = prediction(flat())
    for module in (real_sky, aliasing):
        monkeypatch.setattr(module, "LAST_NSIDE_OF_MANY_SKIES", 16)
    bound = flat().withheld
    assert bound[(np.abs(many.shift) > 0.45) | (many.growth > 0.1)].all()
    assert bound.sum() < many.withheld.sum() + bound.size / 5


def test_tables_are_used_beyond_the_band_limit_and_continued_where_they_end():
    def sky_of(**keys):
        sky = mcsim.Observation(nside=8, **keys)._experiment.real_sky
        return sky.components[0].spectra, sky.beams[""]

    planck, beam = sky_of(beam_fwhm_arcmin=300)
    short = sky_of(spectra=2 * planck[:4, :17], beam=beam[0, :17])
    np.testing.assert_allclose(short[0], 2 * planck, rtol=1e-10)
    np.testing.assert_allclose(short[1], beam, rtol=1e-10)
    rising = planck[:4] * np.where(np.arange(65) > 20, 1.5, 1)
    assert np.array_equal(sky_of(spectra=rising)[0][:4], rising)


def test_channels_splits_filters_and_null_tests_are_predicted_too():
    table = two_channels.campaign(
        splits=2,
        flat={"kind": "pcl", "bands": 5},
        null={"kind": "pcl", "bands": 5, "difference": [[0, 1]]},
    )
    table["sky"] |= {"pixel_window": True}
    table["channels"]["hi"]["beam_fwhm_arcmin"] = 0
    table["channels"]["hi"]["noise"] |= {"sigma_t_uk": 1, "sigma_p_uk": 0.01}
    table["run"]["precision"] = "single"
    table["filter"] = {"m_cut": 1}
    built = mcsim.build(table)
    finer = mcsim.build(table, overrides={"sky.simulate_nside": 32, "estimators.null": None})
    ideal, real = (
        np.asarray(built["flat"](each["flat"].observation.simulate(range(160)), band_limited=True))
        for each in (built, finer)
    )
    shift = (real - ideal).mean(axis=0) / ideal.std(axis=0)
    assert built["flat"].withheld[np.abs(shift) > 0.5].all()
    assert 0 < built["flat"].withheld.sum() <= (np.abs(shift) > 0.1).sum() + shift.size / 4
    assert not built["null"].withheld.any()


def test_the_window_of_a_finer_grid_follows_from_scaling():
    np.testing.assert_allclose(window_of_parts(16, 4, 64), pixel_window(64, 64), atol=1e-3)


@pytest.mark.parametrize("difference", [[[0, 1]], [["a", "b"]]])
def test_a_fine_grid_withholds_nothing_where_the_sky_cancels(difference, monkeypatch):
    for module in (real_sky, aliasing):
        monkeypatch.setattr(module, "LAST_NSIDE_OF_MANY_SKIES", 8)
    noise = mcsim.Noise(depth_p_uk_arcmin=DEPTH, splits=2)
    keys = {"mask": "galactic", "beam_fwhm_arcmin": 240, "channels": {"a": {}, "b": {}}}
    sky = mcsim.Observation(nside=NSIDE, noise=noise, **keys)
    assert not mcsim.pcl(sky, bands=4, difference=difference).withheld.any()
