"""Foregrounds, sources and errors of the instrument on a band or a patch."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from car_grids import BAND, PATCH, SPHERE
from real_skies import Predicted, assert_matches, sigma
from refusals import refused

import mcsim
from mcsim.grids.car import Car
from mcsim.grids.healpix import Healpix
from mcsim.observation.simulator import MapSource
from mcsim.observation.sky import templates
from mcsim.observation.stages import Measured
from mcsim.sphere import modes, transforms
from mcsim.sphere.matrix import BlockMatrix

pytestmark = pytest.mark.usefixtures("rough_aliasing")

SOUTH = Car(18, 72, 72, 36.0, 18.5, 0.0)  # the southern hemisphere
CUT = Car(8, 14, 72, 36.0, 20.0, 66.0)  # across RA 0


def campaign(car, kind="pcl", sky=(), **tables):
    flat = {"kind": kind, "bands": 4, "spectra": ["TT", "BB"]}
    return {"sky": {"car": car, "lmax": 13, **dict(sky)}, "estimators": {"flat": flat}, **tables}


@pytest.mark.parametrize("filter", [{}, {"filter": {"fourier": {"ly": 2}}}])
def test_a_template_and_a_wrong_gain_have_their_shift_and_their_covariance(filter):
    table = campaign(
        PATCH if filter else BAND,
        channels={"f220": {"frequency_ghz": 220}},
        foregrounds={"dust": {"template": "galactic"}},
        systematics={"gain": {"offset": 0.05}},
        **filter,
    )
    predicted = Predicted(table)
    assert np.abs(predicted.shift / sigma(predicted.full)).max() > 0.2
    assert_matches(predicted.samples(1600), predicted.expected + predicted.shift, predicted.full)


DUSTY = {"a": {"frequency_ghz": 93}, "b": {"frequency_ghz": 145}}
EFFECTS = {
    "first-order lensing": {"sky": {"lensing": {"lmax": 16, "remainder": False}}},
    "remapping": {"sky": {"lensing": {"lmax": 16, "method": "remap"}}},
    "a drawn index": {"foregrounds": {"dust": {"beta_rms": 0.2}}, "channels": DUSTY},
    "decorrelation": {"foregrounds": {"dust": {"decorrelation": 0.9}}, "channels": DUSTY},
    "drawn errors": {"systematics": {"gain": {"scatter": 0.1}, "angle_deg": {"scatter": 0.5}}},
}


@pytest.mark.parametrize("effect", EFFECTS)
def test_each_drawn_effect_has_its_shift_and_its_covariance_on_a_band(effect):
    predicted = Predicted(campaign(BAND, **EFFECTS[effect]))
    assert_matches(predicted.samples(480), predicted.expected + predicted.shift, predicted.full)


def test_a_template_keeps_the_mean_power_by_area():
    dust = {"dust": {"template": "galactic"}}
    channels = {"f220": {"frequency_ghz": 220}}
    experiment = mcsim.Observation(car=BAND, channels=channels, foregrounds=dust)._experiment
    grid, template = experiment.model.grid, experiment.stages[0].factors["f220"]
    by_area = np.repeat(np.sin(grid.theta), grid.columns)
    assert np.average(template**2, weights=by_area) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["pcl", "input"])
def test_the_term_of_sources_has_the_sky_fraction_of_the_band_or_of_the_sphere(kind):
    faint = {"spectra": dict.fromkeys(["TT", "EE", "BB"], np.full(14, 1e-7))}
    table = campaign(BAND, kind, faint, foregrounds={"sources": {"flux_cut_mjy": 1e4}})
    predicted = Predicted(table)
    simulator = replace(predicted.experiment.simulator(1), keep_input=kind == "input")
    powers = [predicted.estimator.measure(batch) for batch in simulator.batches(range(800))]
    assert predicted.terms["foregrounds.sources"][0, 1, 0, 1] > 0.5 * predicted.full[0, 1, 0, 1]
    # The variance of 800 skies has an error of about 6%, and the band covers 64% of the sphere.
    measured = np.concatenate(powers, axis=2)[0, 1].var()
    assert measured == pytest.approx(predicted.full[0, 1, 0, 1], 0.2)


def test_the_weights_of_a_hemisphere_have_its_spectrum():
    nothing = BlockMatrix((), (), (1, 1), {})
    measured = Measured(nothing, nothing, (np.ones(SOUTH.pixels),) * 2, SOUTH)
    assert measured.sky_fraction == pytest.approx(0.5)
    wanted = [4 * np.pi, np.pi, 0, np.pi / 16]
    np.testing.assert_allclose(measured.spectrum_of_weights(3), wanted, atol=0.01)


@pytest.mark.parametrize("grid", [CUT, Healpix(8)])
@pytest.mark.parametrize("stored", [Healpix(8), Healpix(64), Car(19, 36, 36, 18.0, 0.0, 0.0)])
def test_a_template_goes_from_any_grid_and_frame_to_any_other(stored, grid):
    def shape(vectors):
        return 2 + vectors[2] + 0.5 * vectors[0]

    values = shape(stored.directions(np.arange(stored.pixels)).T)
    wanted = shape(hp.Rotator(coord="CG")(grid.directions(np.arange(grid.pixels)).T))
    found = templates.regridded(values, stored, "galactic", grid, "equatorial")
    assert np.abs(found - wanted).max() < 0.02


def test_a_template_on_a_patch_keeps_its_values_and_has_none_outside():
    values, wider = np.random.default_rng(0).random(CUT.pixels), replace(CUT, columns=16, left=65.0)
    found = templates.regridded(values, CUT, "galactic", wider, "galactic").reshape(wider.shape)
    np.testing.assert_allclose(found[:, 1:-1].ravel(), values)
    assert np.isnan(found[:, [0, -1]]).all()


def test_a_template_is_smoothed_by_area_and_does_not_fade_at_the_edges():
    z, kept = SOUTH.directions(np.arange(SOUTH.pixels)), np.ones(SOUTH.pixels, bool)
    sigma = np.radians(30) / np.sqrt(8 * np.log(2))
    kernel = (
        np.exp(-(np.arccos((z @ z[::50].T).clip(-1, 1)) ** 2) / (2 * sigma**2)).T * SOUTH.areas()
    )
    values = 2 + z[:, 2] + z[:, 0]
    found = templates.smoothed_apart(values, kept, SOUTH, 30)[::50]
    np.testing.assert_allclose(found, kernel @ values / kernel.sum(axis=1), atol=2e-3)


def input_spectra(car):
    """The input spectra that the simulator finds in a user's map, and the true ones."""
    simulator = mcsim.Observation(car=car, lmax=13)._experiment.simulator(1)
    values = np.random.default_rng(0).normal(size=(3, 14**2, 1))
    values[:, :4] = 0
    maps = transforms.sky_synthesis(values, simulator.observation.grid)[..., 0]
    source = MapSource(lambda *_: maps)
    own = replace(simulator, components=[], signal_maps=[source], keep_input=True)
    return next(own.batches([0], 1)).input_spectra, modes.power(values, values)


def test_the_input_spectra_of_a_users_map_need_the_whole_sphere_and_lose_the_window():
    np.testing.assert_allclose(*input_spectra(SPHERE), atol=1e-4)
    with refused("needs the whole sphere", "input"):
        input_spectra(BAND)
