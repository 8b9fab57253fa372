"""Point sources, against published numbers, sums over single sources, and simulated skies."""

import astropy.units as units
import healpy as hp
import numpy as np
import pytest
import two_channels
from campaigns import C2, ideal_campaign
from real_skies import Predicted, sigma
from refusals import refused
from scipy.special import eval_legendre
from with_errors import (
    assert_close,
    assert_full_holds_where_exact_fails,
    experiment_of,
    mean_spectra,
    with_sources,
)

from mcsim import backends
from mcsim.backends.ducc import DuccBackend
from mcsim.estimators.typical_weights import weighings_of
from mcsim.grids.healpix import Healpix
from mcsim.observation.effects import sources
from mcsim.observation.effects.sources import Counts
from mcsim.observation.simulator import MapSource, Simulator
from mcsim.observation.stages import Measured
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import BB, EE, TEB, TT


def test_the_built_in_counts_give_the_published_shot_noise():
    # Marriage et al. (2011, arXiv:1007.5256): (2.8 +- 0.3) 1e-6 uK² below 20 mJy at 148 GHz.
    spectra = mean_spectra(with_sources(flux_cut_mjy=20, pivot_ghz=148))
    assert abs(spectra[2, 0, 0] - 2.8e-6) < 2 * 0.3e-6
    assert_close(spectra[5], spectra[2, 0, 0] * np.diag([1, 0.03**2 / 2, 0.03**2 / 2]))
    assert not spectra[:2].any()


def test_each_channel_sees_the_flux_in_its_own_units_whatever_the_pivot():
    cut = {148: 100, 37: 200}  # the same sources, as their flux goes as nu^-0.5
    first, second = (
        mean_spectra(with_sources(two_channels.campaign(2), flux_cut_mjy=cut[ghz], pivot_ghz=ghz))
        for ghz in cut
    )
    assert_close(first, second, 1e-6)
    ghz = np.array([40, 280])
    as_cmb = units.thermodynamic_temperature(ghz * units.GHz, 2.7255 * units.K)
    factors = ((ghz / 148) ** -0.5 * units.Jy / units.sr).to_value(units.uK, as_cmb)
    power = Counts.below(0.1, sources.radio_counts(148, -2.5)).moment(2)
    assert_close(first[2, ::3, ::3], power * np.outer(factors, factors), 1e-6)


@pytest.mark.parametrize("slope", [1.5, 2.0, 2.5, 3.5])
def test_the_moments_of_a_power_law_and_the_share_of_the_faint_sources(slope):
    flux = np.array([1e-4, 0.03, 10])
    counts = Counts.below(0.7, np.array([flux, 20 * flux**-slope]))
    for power in (2, 4):
        exponent = power + 1 - slope
        wanted = 20 * (0.7**exponent - 1e-4**exponent) / exponent
        assert counts.moment(power) == pytest.approx(wanted, rel=1e-4)
    faint, bright = counts.faint_and_bright
    assert 0.009 < faint.moment(4) / counts.moment(4) <= 0.01
    assert faint.moment(2) + bright.moment(2) == pytest.approx(counts.moment(2))


def test_the_modes_of_sources_follow_the_addition_theorem_and_the_convention_of_the_maps():
    pixels, stokes = [5, 100], np.array([[2.0, 3.0], [0.3, -0.1], [0.4, 0.2]])
    positions = np.transpose(hp.pix2ang(4, pixels))
    found = sources.modes_of_points(stokes, positions, 8)[..., None]
    cosine = np.dot(*np.transpose(hp.pix2vec(4, pixels)))
    wanted = (13 + 12 * eval_legendre(np.arange(2, 9), cosine)) / (4 * np.pi)
    assert_close(modes.power(found, found)[0, 2:, 0], wanted, 1e-5)
    maps = np.zeros((3, 192, 1))
    maps[:, pixels, 0] = stokes
    assert_close(
        found[:, 4:], transforms.adjoint(maps, Healpix.of_length(maps.shape[1]), 8)[:, 4:], 1e-5
    )

    single = sources.modes_of_points(stokes[:, :1], positions[:1], 8)[..., None]
    wanted = np.outer([4, 0.125, 0.125, 0, 0, 0], np.ones(7)) / (4 * np.pi)
    assert_close(modes.power(single, single)[:, 2:, 0], wanted, 1e-5)


def test_full_holds_on_a_cut_sky_with_errors_of_the_instrument():
    # A few dozen bright sources outshine the CMB.
    flat = {"kind": "pcl", "bands": [2, 7, 12, 17], "apodise": C2}
    faint = dict.fromkeys(["TT", "EE", "BB"], np.full(17, 1e-5))
    table = ideal_campaign(8, None, {"spectra": faint, "r": None}, flat=flat)
    table = with_sources(table, flux_cut_mjy=1e4, polarised_fraction=0.8)
    table["systematics"] = {"gain": {"offset": 0.2}}
    predicted = Predicted(table)
    samples = assert_full_holds_where_exact_fails(predicted, 5000)
    rows = TEB.rows([TT, EE, BB])
    totals = samples[:, rows].sum(axis=2)
    wanted = predicted.full[rows][:, :, rows].sum(axis=(1, 3))
    assert np.abs(np.cov(totals.T) / wanted - 1).max() < 0.1
    assert (predicted.shift[rows] > sigma(predicted.full)[rows]).all()


@pytest.mark.parametrize("weights", [{"epsilon": 0}, {"apodise": C2}], ids=["hits", "apodised"])
def test_the_term_equals_a_sum_over_the_places_of_one_source(weights):
    flat = {"kind": "pcl", "bands": [2, 7, 12, 17], "spectra": ["TT"]} | weights
    table = ideal_campaign(8, {"hits": "planck", "sigma_t_uk": 1e-9, "sigma_p_uk": 1e-9}, flat=flat)
    predicted = Predicted(with_sources(table, flux_cut_mjy=1e4))
    experiment, estimator = predicted.experiment, predicted.estimator
    (stage,), (weighing,) = experiment.stages, weighings_of(estimator)
    measured = Measured(
        estimator.windows, estimator.windows, (weighing.weight,) * 2, estimator.observation.grid
    )
    found = stage.term(experiment.effects.ideal, [], measured)[0, :, 0]

    ell = np.arange(17)
    profile = (ell > 1) * (2 * ell + 1) * hp.gauss_beam(np.radians(5), 16) / (4 * np.pi)
    places, pixels = (np.array(hp.pix2vec(nside, np.arange(12 * nside**2))) for nside in (12, 8))
    maps = stage.scalings[""] * np.polynomial.legendre.legval(places.T @ pixels, profile)
    source = MapSource(lambda index, split, channel: np.outer([1, 0, 0], maps[index]))
    batches = Simulator(experiment.model, 1, (), [source]).batches(range(len(maps)))
    powers = np.concatenate([batch.rows(estimator.measure(batch)) for batch in batches])
    wanted = 4 * np.pi * stage.counts.moment(4) * powers.T @ powers / len(powers)
    errors = np.sqrt(wanted.diagonal() / found.diagonal()) - 1
    assert np.abs(errors[:2]).max() < 0.04
    assert abs(errors[2]) < 0.07  # the manual's limit for a band that ends at sky.lmax
    assert np.sqrt(wanted.sum() / found.sum()) == pytest.approx(1, abs=0.05)


def test_all_channels_see_one_set_of_sources_and_no_other_number_changes():
    table = two_channels.campaign(4)
    for keys in table["channels"].values():
        keys["beam_fwhm_arcmin"] = 300
    off, on = (
        experiment_of(own).simulator(1) for own in (table, with_sources(table, flux_cut_mjy=1e4))
    )
    lo, hi = (on.alone(2, name) - off.alone(2, name) for name in ("lo", "hi"))
    scalings = on.stages[0].scalings
    assert_close(lo / scalings["lo"], hi / scalings["hi"], 1e-8)


def test_a_sky_does_not_depend_on_the_batch_or_the_back_end():
    errors = {key: {"scatter": 0.05} for key in ("gain", "angle_deg", "fwhm_fraction", "leakage_b")}
    table = with_sources(two_channels.campaign(4), flux_cut_mjy=1e4) | {"systematics": errors}
    simulator = experiment_of(table).simulator(1)

    def sky(simulator, indices, width=None):
        (batch,) = simulator.batches(indices, width)
        return np.asarray(next(iter(batch.splits("hi"))))[..., batch.wanted[-1]]

    wanted = sky(simulator, [7])
    np.testing.assert_array_equal(sky(simulator, [4, 5, 6, 7]), wanted)
    with backends.using(DuccBackend()):
        assert_close(sky(simulator, [6, 7], 3), wanted, 1e-5)


def test_what_cannot_work_is_refused_and_what_is_doubtful_is_named(monkeypatch):
    with refused("missing key", "flux_cut_mjy"):
        experiment_of(with_sources())
    with refused("implausible size", "flux_cut_mjy"):
        experiment_of(with_sources(flux_cut_mjy=0.015))
    with refused("missing key", "channels.a"):
        experiment_of(with_sources(flux_cut_mjy=100) | {"channels": {"a": {}}})
    with refused("conflicting keys", "sky.maps"):
        table = ideal_campaign(4, None, {"maps": np.ones((2, 3, 192))})
        experiment_of(with_sources(table, flux_cut_mjy=100))
    assert not experiment_of(with_sources(flux_cut_mjy=100)).warnings
    monkeypatch.setattr(sources, "MOST_DRAWN", 1000)
    warnings = experiment_of(with_sources(flux_cut_mjy=100, beta=-0.7)).warnings
    assert [warning.kind for warning in warnings] == ["too many sources", "implausible size"]
