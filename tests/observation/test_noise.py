from collections.abc import Callable
from dataclasses import dataclass, replace

import healpy as hp
import numpy as np
import pytest
from campaigns import NOISES, WHITE, assert_within_chance, campaign, model_of, predict, run

import mcsim
from mcsim.backends.ducc import DuccBackend
from mcsim.filters.response import local_noise
from mcsim.filters.weighted import Weighted
from mcsim.grids.healpix import Healpix
from mcsim.observation.noise.terms import ModulatedNoise, NoiseModel, WhiteNoise, covariance_times
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import BB, EE, TEB, TT

COUPLED = {"kind": "pcl", "deconvolve": False, "models": []}


def full_sky_bias(noise, folder, nside=32):
    table = campaign(nside, noise, flat=COUPLED)
    del table["mask"]
    return predict(table, folder)["flat"].noise_bias[:3]


def test_the_knee_doubles_the_power_at_its_multipole(tmp_path):
    white = {"sigma_t_uk": 3.0, "sigma_p_uk": 1.0}
    knee = {"ell_t": 20, "slope_t": -2.0, "ell_p": 10}
    ratio = full_sky_bias(white | {"knee": knee}, tmp_path) / full_sky_bias(white, tmp_path)
    ell = np.arange(2, 65)
    np.testing.assert_allclose(ratio, 1 + np.array([(20 / ell) ** 2, 10 / ell, 10 / ell]), 5e-3)


def test_the_stripes_fall_about_as_one_over_l(tmp_path):
    white = full_sky_bias(WHITE, tmp_path)
    excess = full_sky_bias(WHITE | {"stripes": {"knee_ell": 20}}, tmp_path) / white - 1
    ell = np.arange(2, 65)
    for power in excess:
        slope, level = np.polyfit(np.log(ell[2:] / 20), np.log(power[2:]), 1)
        assert slope == pytest.approx(-1, abs=0.15)
        assert np.exp(level) == pytest.approx(1, abs=0.15)


def test_pixels_are_drawn_with_their_full_matrix():
    noise = model_of(campaign(2, NOISES["matrix"])).noise
    maps = noise.add_draw(np.zeros((3, 48, 4000)), Stream(1, range(4000)))
    wanted = noise.white.covariance
    variance = np.einsum("iip->ip", wanted)
    scale = variance * variance[:, None]
    assert np.abs(wanted[1, 2] / np.sqrt(scale[1, 2])).max() > 0.3
    found = np.einsum("ipn,jpn->ijp", maps, maps) / 4000
    assert_within_chance(found - wanted, np.sqrt((scale + wanted**2) / 4000))


def test_a_matrix_from_a_file_is_the_same_noise(tmp_path):
    table = campaign(8, NOISES["matrix"], low={"kind": "qml", "reshape": False, "bands": 3})
    matrix = model_of(table).noise.white.covariance
    names = ["II", "IQ", "IU", "QQ", "QU", "UU"]
    entries = 1e-12 * matrix[np.triu_indices(3)]
    hp.write_map(tmp_path / "n.fits", entries, column_names=names, column_units="K^2")
    from_file = run(table | {"noise": {"matrix": tmp_path / "n.fits"}}, tmp_path / "file")["low"]
    built_in = run(table, tmp_path / "built-in")["low"]
    assert np.abs((from_file.samples - built_in.samples) / built_in.sigma()).max() < 1e-8


def test_ignoring_stripes_biases_low_l_and_qml_that_knows_them_gains(tmp_path):
    noise = {"hits": "planck", "sigma_t_uk": 1.0, "stripes": {"knee_ell": 30}}
    qml = {"kind": "qml", "spectra": ["EE", "BB"]}
    estimators = {"ignoring": qml | {"assume_noise": "white"}, "knowing": qml}
    checks = [{"estimator": name, "ell": [2, 10], "tolerance": 0.15} for name in estimators]
    results = run(campaign(8, noise, checks=checks, **estimators), tmp_path, 3000)
    assert [entry["verdict"] for entry in results.verdicts] == ["disagrees", "agrees"]
    assert results["knowing"].sigma().mean() < results["ignoring"].sigma().mean()


def test_neither_noise_terms_nor_estimators_change_the_signal_or_the_white_noise():
    def sky(noise, **estimators):
        return mcsim.simulate(campaign(8, noise, **estimators), 21, quiet=True)

    signal, white, both = sky(None), sky(WHITE), sky(NOISES["knee"], truth={"kind": "input"})
    doubled = sky(WHITE | {"sigma_t_uk": 40.0, "sigma_p_uk": 0.4})
    np.testing.assert_allclose(doubled - signal, 2 * (white - signal), atol=1e-11)
    # What the knee adds is band-limited, which a new draw of the white noise would not be.
    added = (both - white)[0, 0] * np.sqrt(model_of(campaign(8)).hits)
    np.testing.assert_allclose(hp.alm2map(hp.map2alm(added, 16, iter=30), 8), added, atol=1e-8)


@dataclass(frozen=True)
class UnknownTerm:
    """Noise of which nothing is known but its product with maps."""

    add_covariance: Callable


@pytest.mark.parametrize("name", NOISES)
def test_a_new_term_gets_its_noise_bias_from_its_covariance_alone(name):
    model = model_of(campaign(8, NOISES[name]))
    filter = Weighted(model.grid, model.mask * model.hits, model.lmax)
    unknown = {key: UnknownTerm(term.add_covariance) for key, term in model.noise.terms.items()}
    general = replace(model, noise=NoiseModel(unknown.pop("white"), unknown))
    closed_form = local_noise.function(filter, model.noise, model.grid)
    scale = np.sqrt([closed_form[a] * closed_form[b] for a, b in TEB.pairs])
    assert np.all(
        np.abs(local_noise.function(filter, general.noise, model.grid) - closed_form)
        <= 1e-10 * scale
    )


def test_white_noise_in_pieces_is_that_of_the_whole_map(monkeypatch):
    monkeypatch.setattr("mcsim.grids.grid._PIECE", 100)
    rng = np.random.default_rng(0)
    shape, weight = rng.random(768) * (np.arange(768) > 150), rng.random(768)
    root, kept = np.outer([1, 2, 3], shape), weight > 0.5
    white = WhiteNoise(root)
    assert white.ratio(True, white, False) == pytest.approx(6.5, rel=1e-14)
    medians = np.sqrt(np.median(shape[kept] ** 2) * np.array([1, 6.5]))
    np.testing.assert_allclose(white.median_sigmas(kept), medians, rtol=1e-6)
    level = 4 * np.pi / 768 * np.mean((weight * shape) ** 2)
    power = Weighted(Healpix(8), weight, 4).white_power(white)[:3, 4]
    np.testing.assert_allclose(power, level * np.array([1, 6.5, 6.5]), rtol=1e-14)
    root[2, -1] *= 1.001
    assert WhiteNoise(root).ratio(True, white, False) is None


@pytest.mark.parametrize(("tilt", "syntheses"), [(0, 1), (1e-9, 2)])
def test_terms_with_proportional_gains_share_a_synthesis(tilt, syntheses, monkeypatch):
    grid, rng, stream = Healpix(2), np.random.default_rng(0), Stream(0, range(2))
    gain = rng.uniform(size=(2, grid.pixels))[[0, 1, 1]]
    other = gain * [[2], [5], [5]] + tilt * rng.uniform(size=grid.pixels)
    spectra = [
        TEB.table(dict(zip((TT, EE, BB), rng.uniform(size=(3, 5)), strict=True))) for _ in "ab"
    ]
    terms = {
        "a": ModulatedNoise(grid, spectra[0], gain),
        "b": ModulatedNoise(grid, spectra[1], other),
    }
    maps = rng.normal(size=(3, grid.pixels, 2))
    drawn = sum(term.add_draw(0 * maps, stream.branch(name), 2) for name, term in terms.items())
    product = sum(covariance_times(term, maps) for term in terms.values())
    calls, real = [], DuccBackend.synthesis
    monkeypatch.setattr(DuccBackend, "synthesis", lambda *given: calls.append(0) or real(*given))
    noise = NoiseModel(None, terms, splits=4)
    np.testing.assert_allclose(noise.add_draw(0 * maps, stream), drawn, rtol=0, atol=1e-12)
    np.testing.assert_allclose(covariance_times(noise, maps), product, rtol=0, atol=1e-11)
    assert len(calls) == 2 * syntheses


def test_a_knee_and_a_spectrum_that_follow_the_same_hits_are_joined():
    spectrum = np.tile(1 / np.arange(1.0, 25), (3, 1))
    noise = model_of(campaign(8, NOISES["knee"] | {"spectrum": spectrum})).noise
    assert list(noise.terms) == ["white", "knee", "spectrum"]
    assert list(noise._by_gain) == ["white", "knee"]
