"""Realistic foregrounds: their simulated skies, their input maps, their keys and refusals."""

import healpy as hp
import numpy as np
import pytest
from campaigns import observation_of
from hypothesis import given, settings
from hypothesis import strategies as st
from real_skies import Predicted, assert_matches, sigma
from refusals import refused

from mcsim import backends
from mcsim.assembly.experiment import Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.backends.ducc import DuccBackend
from mcsim.base.cache import SetupCache
from mcsim.base.fingerprint import fingerprint
from mcsim.config import file
from mcsim.config.inputs import checksums
from mcsim.estimators.other_sky import with_the_full_sky
from mcsim.grids.healpix import Healpix
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky import templates
from mcsim.observation.sky.foregrounds import IndexLaw, Passband, emission

pytestmark = pytest.mark.usefixtures("rough_aliasing")

X, Y, Z = hp.pix2vec(8, np.arange(768))
INDEX = 1.54 + 0.2 * X * Z
EVERY_EFFECT = {"template": "galactic", "beta_map": INDEX, "beta_rms": 0.05, "decorrelation": 0.98}


def table_of(dust, nside=8, ghz=(95, 220), estimator=(), **tables):
    return {
        "sky": {"nside": nside, "beam_fwhm_arcmin": 1920 / nside},
        "noise": {"depth_p_uk_arcmin": 3},
        "mask": {"source": "galactic"},
        "channels": {f"f{nu}": {"frequency_ghz": nu} for nu in ghz},
        "foregrounds": {"dust": dict(dust)},
        "estimators": {
            "flat": {"kind": "pcl", "bands": 5, "spectra": ["BB"], "exact_accuracy": 0}
            | dict(estimator)
        },
    } | tables


def experiment_of(table, cache=None):
    return Experiment.of(Inputs(file.read(table).settings), cache or SetupCache())


def maps_of(table, index=3, channel="f95"):
    return experiment_of(table).simulator(1).alone(index, channel)[0]


def measured(experiment, estimator, count):
    """The band powers (spectrum, band, sky) of some skies. `count` is a multiple of the batch."""
    batches = experiment.simulator(1, [estimator.spec]).batches(range(count))
    return np.concatenate([estimator.measure(batch) for batch in batches], axis=2)


def factors_of(table):
    *_, sky = experiment_of(table).effects.skies
    return sky.modulations["dust"]


def test_simulated_skies_have_the_predicted_mean_and_covariance():
    dust = {"template": "galactic", "beta_map": INDEX, "decorrelation": 0.9}
    table = table_of(dust, ghz=(30, 95, 220), estimator={"lmax": 11})
    synchrotron = {"template": np.exp(X), "decorrelation": 0.97, "amplitude_bb_uk2": 50}
    table["foregrounds"] |= {"synchrotron": synchrotron, "correlation": 0.7}
    table["systematics"] = {"angle_deg": {"offset": 10}}
    experiment = experiment_of(table)
    flat = experiment.build(file.read(table).specs["flat"], {})
    exact, full = (
        experiment.covariance(name, flat, flat).matrix.dense() for name in ("exact", "full")
    )
    assert np.abs(sigma(full) / sigma(exact) - 1).max() > 0.3
    samples = np.moveaxis(measured(experiment, flat, 1600), 2, 0)
    assert_matches(samples, flat.expected + experiment.shift(flat), full)


def fixed_table(**keys):
    maps = np.random.default_rng(1).normal(0, [[[0.1]], [[1.5]]], (2, 3, 768))
    return table_of({"maps": maps}, **keys)


@pytest.mark.parametrize("keys", [{}, {"kind": "ilc"}], ids=["pcl", "ilc"])
def test_a_fixed_map_is_a_mean_with_no_cosmic_variance(keys):
    predicted = Predicted(fixed_table(estimator=keys, noise={"depth_p_uk_arcmin": 60, "splits": 2}))
    assert list(predicted.terms) == ["foregrounds.dust.maps"]
    assert_matches(predicted.samples(1000), predicted.expected + predicted.shift, predicted.full)


def test_an_input_estimator_has_the_mean_and_covariance_of_a_fixed_map():
    table = fixed_table()
    table["estimators"] = {"truth": {"kind": "input", "bands": 5, "spectra": ["BB"]}}
    experiment, (spec,) = experiment_of(table), file.read(table).specs.values()
    truth = experiment.build(spec, {})
    samples = measured(experiment, truth, 800)
    mean = truth.expected + experiment.effects.shift(truth, experiment.cache)
    assert np.abs((samples.mean(axis=2) - mean) / samples.std(axis=2)).max() < 4 / np.sqrt(800)
    covariance = with_the_full_sky(truth, truth, experiment.effects.skies[-1], experiment.cache)
    assert_matches(np.moveaxis(samples, 2, 0), mean, covariance.dense())


def test_fixed_maps_leave_the_bits_of_the_skies_as_they_were():
    table = fixed_table()
    table["foregrounds"]["synchrotron"] = {}
    simulator = experiment_of(table).simulator(1)
    assert simulator.stages
    plain = Simulator(simulator.observation, 1, simulator.components, simulator.signal_maps)
    assert np.array_equal(simulator.alone(2, "f95"), plain.alone(2, "f95"))


@pytest.mark.parametrize(
    ("maps", "is_fixed"),
    [
        ("dust_{channel}.fits", True),
        ("dust_{channel}_{index:04d}.fits", False),
        (np.ones((2, 3, 768)), True),
        (np.ones((2, 2, 3, 768)), False),
    ],
)
def test_only_maps_without_an_index_are_an_effect(maps, is_fixed):
    table = table_of({"maps": maps})
    table["foregrounds"]["synchrotron"] = {"simulate": False}
    keys = file.read(table).settings
    assert list(keys.built_in_effects) == ["foregrounds.dust.maps"] * is_fixed
    assert keys.fixed_foregrounds == ({"dust": ("dust", "synchrotron")} if is_fixed else {})


def test_a_drawn_index_has_sigma_within_5_percent_where_exact_fails():
    height = np.clip((hp.pix2vec(16, np.arange(3072))[2] - 0.3) / 0.4, 0, 1)
    mask = {"source": height**2 * (3 - 2 * height)}
    table = table_of({"beta_rms": 0.15}, 16, estimator={"bands": [10, 18, 26, 33]}, mask=mask)
    predicted = Predicted(table)
    samples, full = predicted.samples(5000), sigma(predicted.full)
    assert (samples.std(axis=0) / sigma(predicted.exact)).max() > 1.25
    assert np.abs(samples.std(axis=0) / full - 1).max() < 0.05
    assert np.abs(predicted.shift / full).max() > 0.3
    assert np.abs((samples.mean(axis=0) - predicted.expected - predicted.shift) / full).max() < 0.1


def test_a_drawn_index_spreads_its_covariance_over_neighbouring_multipoles():
    estimator, mask = {"bands": [6, 8, 10, 12]}, {"source": np.ones(768)}
    predicted = Predicted(table_of({"beta_rms": 0.25}, ghz=(95,), estimator=estimator, mask=mask))
    covariance, wanted = np.cov(predicted.samples(8000)[:, 0].T), predicted.full[0, :, 0]
    errors = sigma(predicted.full)[0]
    assert np.abs((covariance - wanted) / np.outer(errors, errors)).max() < 0.06


def test_a_drawn_index_has_the_mean_of_every_spectrum_with_other_effects():
    dust = EVERY_EFFECT | {"beta_rms": 0.2, "amplitude_tt_uk2": 1e5, "amplitude_bb_uk2": 2}
    estimator = {"spectra": ["TT", "EE", "BB", "EB"], "remove_dipole": False, "lmax": 11}
    table = table_of(dust, estimator=estimator, systematics={"angle_deg": {"offset": 10}})
    table["foregrounds"] |= {"synchrotron": {"beta_rms": 0.1}, "correlation": 0.5}
    experiment, spec = experiment_of(table), file.read(table).specs["flat"]
    flat = experiment.build(spec, {})
    samples = measured(experiment, flat, 1600)
    mean = flat.expected + experiment.effects.shift(flat, experiment.cache)
    assert np.abs((samples.mean(axis=2) - mean) / samples.std(axis=2)).max() < 4 / np.sqrt(1600)


def test_a_sky_depends_on_neither_the_batch_nor_the_order_of_channels_nor_the_back_end():
    table = table_of(EVERY_EFFECT, ghz=(95, 150, 220), run={"precision": "double"})
    wanted = maps_of(table, 19)
    assert np.array_equal(
        wanted, maps_of(table | {"channels": dict(reversed(table["channels"].items()))}, 19)
    )
    (batch,) = experiment_of(table).simulator(1).batches([19])
    np.testing.assert_allclose(batch.splits("f95")[0][..., batch.wanted[0]], wanted, atol=1e-3)
    with backends.using(DuccBackend()):
        np.testing.assert_allclose(maps_of(table, 19), wanted, atol=1e-3)


def test_effects_of_no_size_change_no_random_number():
    idle = {"template": np.full(768, 5.0), "beta_map": np.full(768, 1.54), "beta_rms": 0}
    run = {"precision": "double"}
    found, wanted = (maps_of(table_of(dust, run=run)) for dust in (idle | {"decorrelation": 1}, {}))
    np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_a_finer_grid_has_the_modulation_of_the_observations_own_pixels():
    def dust_alone(dust):
        sky = {"nside": 8, "simulate_nside": 16, "frame": "equatorial"}
        keys = {"sky": sky, "run": {"precision": "double"}}
        none = {"amplitude_ee_uk2": 0, "amplitude_bb_uk2": 0}
        return (maps_of(table_of(dust, **keys)) - maps_of(table_of(none, **keys)))[1:]

    dust = {"template": "galactic", "beta_map": INDEX}
    factor = factors_of(table_of(dust, sky={"nside": 8, "frame": "equatorial"}))["f95"]
    np.testing.assert_allclose(dust_alone(dust), factor * dust_alone({}), atol=1e-9)


def test_effects_share_the_ideal_set_up():
    tables = table_of({}), table_of(EVERY_EFFECT), fixed_table()
    assert len({fingerprint(observation_of(table)) for table in tables}) == 1


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(20, 400), st.floats(0.01, 0.5), st.floats(0, 6), st.sampled_from([None, 20.0]))
def test_the_series_of_an_index_equals_the_integral_over_the_passband(centre, width, reach, kelvin):
    ghz, u = centre * np.linspace(1 - width, 1 + width, 30), np.linspace(-1, 1, 7)
    band = Passband(ghz, 1 + np.sin(ghz) ** 2)
    series = IndexLaw(1.5, kelvin, 353).series(band, reach)
    scalings = np.array([band.scaling(emission(1.5 + reach * own, kelvin), 353) for own in u])
    found = np.exp(np.polynomial.chebyshev.chebval(u, series))
    np.testing.assert_allclose(found, scalings / scalings[3], rtol=1e-9)


def test_polarised_intensity_is_smoothed_inside_the_mask_only():
    kept, vectors = np.abs(Z) > 0.3, np.array([X, Y, Z])
    maps = np.array([0 * X, 2 + X, Y]) * np.where(kept, 1, 1e3)
    dust, mask = {"template": maps, "template_fwhm_deg": 20}, {"source": kept * 1.0}
    found = factors_of(table_of(dust, mask=mask))["f95"][kept]
    angles = np.arccos((vectors.T @ vectors).clip(-1, 1))[kept][:, kept]
    kernel = np.exp(-4 * np.log(2) * (angles / np.radians(20)) ** 2)
    wanted = kernel @ np.hypot(2 + X, Y)[kept] / kernel.sum(axis=1)
    np.testing.assert_allclose(found, wanted / np.sqrt(np.mean(wanted**2)), rtol=1e-3)


@pytest.mark.parametrize("stored", [4, 8, 12, 64])
def test_a_map_of_any_nside_is_rotated_to_the_observations_frame(stored):
    def shape(vectors):
        return 2 + vectors[2] + 0.5 * vectors[0]

    values = shape(hp.pix2vec(stored, np.arange(12 * stored**2)))
    wanted = shape(hp.Rotator(coord="CG")(np.array([X, Y, Z])))
    found = templates.regridded(values, Healpix(stored), "galactic", Healpix(8), "equatorial")
    assert np.abs(found - wanted).max() < 0.05


@pytest.mark.parametrize(("nside", "frame"), [(8, "equatorial"), (64, "galactic")])
def test_the_public_maps_are_read_as_they_are(public_data, nside, frame):
    folder = public_data / "foregrounds"
    files = {"dust": "dust_353ghz_n64.fits", "synchrotron": "synchrotron_30ghz_n64.fits"}
    table = table_of({}, sky={"nside": nside, "frame": frame})
    table["foregrounds"] = {
        name: {"template": str(folder / path), "beta_map": str(folder / f"{name}_beta_n64.fits")}
        for name, path in files.items()
    }
    experiment = experiment_of(table)
    assert not experiment.warnings
    stages, kept = {stage.key: stage for stage in experiment.stages}, experiment.model.first.kept
    vectors = hp.pix2vec(nside, np.arange(12 * nside**2))
    places = hp.vec2pix(
        64, *hp.Rotator(coord=["C" if frame == "equatorial" else "G", "G"])(vectors)
    )
    for name, pivot in ("dust", 353), ("synchrotron", 23):
        t = stages[f"foregrounds.{name}.template"].factors["f95"]
        assert np.mean(t[kept] ** 2) == pytest.approx(1)
        intensity = np.hypot(*hp.read_map(folder / files[name], (1, 2)))[places]
        assert np.corrcoef(np.log([t[kept], intensity[kept]]))[0, 1] > 0.7
        factor = stages[f"foregrounds.{name}.beta_map"].factors["f95"]
        found = experiment.settings.every_foreground[name].beta + np.log(factor) / np.log(
            95 / pivot
        )
        wanted = hp.read_map(folder / f"{name}_beta_n64.fits")[places]
        assert abs(np.mean(found - wanted)) < 0.003
        assert np.corrcoef(found, wanted)[0, 1] > 0.8


def test_unseen_pixels_outside_the_mask_do_no_harm():
    values = np.where(Z > 0, 2 + X, hp.UNSEEN)
    table = table_of({"template": values, "beta_map": values}, mask={"source": 1.0 * (Z > 0)})
    assert np.isfinite(maps_of(table)).all()


@pytest.mark.parametrize(
    ("dust", "kind", "named"),
    [
        ({"template": "galatic"}, "unknown name", "galactic"),
        ({"template": X}, "negative template", "dust.template"),
        ({"template": 0 * X}, "negative template", "dust.template"),
        ({"template": np.where(Z > 0.8, np.nan, 1)}, "unseen pixels", "dust.template"),
        ({"template": hp.reorder(2 + X + Z, r2n=True)}, "looks nested", "dust.template"),
        ({"beta_map": 20 + X}, "implausible size", "dust.beta_map"),
        ({"beta_map": np.array([INDEX, INDEX])}, "unknown columns", "field"),
        ({"beta_rms": 1.5}, "too large", "dust.beta_rms"),
        ({"beta_slope": -2}, "missing key", "beta_rms"),
        ({"template_fwhm_deg": 5}, "missing key", "template"),
        ({"decorrelation": 0.9, "decorrelation_ghz": [90, 90]}, "bad value", "decorrelation_ghz"),
        ({"decorrelation": 0.9, "simulate": False}, "conflicting keys", "decorrelation"),
        ({"template": "galactic", "maps": "dust_{channel}.fits"}, "conflicting keys", "maps"),
    ],
)
def test_bad_keys_and_maps_are_refused(dust, kind, named):
    with refused(kind, named):
        keys = file.read(table_of(dust)).settings
        checksums(keys)
        Experiment.of(Inputs(keys), SetupCache())


def test_an_input_estimator_is_refused_with_a_modulation():
    with refused("conflicting keys", "estimators.truth", "dust.beta_rms"):
        file.read(table_of({"beta_rms": 0.1}, estimators={"truth": {"kind": "input"}}))


@pytest.mark.parametrize(
    ("dust", "kind"),
    [
        ({"beta_map": 0.1 * X}, "index far from beta"),
        ({"beta_rms": 0.3}, "large drawn index"),
        ({"beta_rms": 0.1, "beta_slope": -1}, "large drawn index"),
    ],
)
def test_doubtful_indices_get_a_warning(dust, kind):
    assert [warning.kind for warning in experiment_of(table_of(dust)).warnings] == [kind]
