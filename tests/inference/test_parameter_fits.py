"""Fits of several parameters under three likelihoods, and the verdict on their coverage."""

from dataclasses import replace

import brute_force
import campaigns
import healpy as hp
import numpy as np
import pytest
import two_channels
from campaigns import assert_within_chance
from refusals import refused
from scipy import optimize, stats

import mcsim
from mcsim.assembly.experiment import Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.base.cache import SetupCache
from mcsim.config import file
from mcsim.inference import fitter, judging
from mcsim.inference.band_likelihoods import hamimeche_lewis
from mcsim.inference.band_likelihoods.base import Fiducial
from mcsim.inference.coverage import CoverageDeviation
from mcsim.inference.pixel_likelihood import Data, PixelLikelihood
from mcsim.sphere.labels import B, E, T, named
from mcsim.store import array_file
from mcsim.verdicts.fitting import BandFit

pytestmark = pytest.mark.usefixtures("rough_aliasing")

FLAT = {"kind": "pcl", "bands": 3, "spectra": ["EE", "BB", "EB"], "models": ["exact"]}
GALAXY = [
    "r",
    "dust.amplitude_bb_uk2",
    "dust.alpha_bb",
    "dust.beta",
    "dust.temperature_k",
    "synchrotron.beta",
    "synchrotron.amplitude_ee_uk2",
    "correlation",
]


def with_fit(checks=(), sky=None, **keys):
    return campaigns.campaign(flat=FLAT, checks=checks, sky=sky) | {"fit": keys}


def sky_model_of(table, out):
    stored = campaigns.predict(table, out)._stored
    return stored.sky_model(stored.settings.fit.parameters)


def test_on_the_full_sky_hamimeche_and_lewis_is_the_exact_likelihood():
    rng, counts = np.random.default_rng(0), 2 * np.arange(2, 12) + 1
    pairs = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
    first, second = np.transpose(pairs)
    sizes = np.outer(*[[30, 0.3, 0.02]] * 2)
    fiducial, model = (
        stats.wishart(8, np.eye(3) / 8).rvs(len(counts), rng) * sizes for _ in range(2)
    )
    drawn = np.array(
        [stats.wishart(n, c / n).rvs(1, rng) for n, c in zip(counts, fiducial, strict=True)]
    )
    noise = np.diag([10, 0.01, 1e-4]) * np.ones((len(counts), 1, 1))
    fiducial, model, drawn = (one + noise for one in (fiducial, model, drawn))
    c = fiducial
    knox = (
        np.array(
            [
                [c[:, a, x] * c[:, b, y] + c[:, a, y] * c[:, b, x] for x, y in pairs]
                for a, b in pairs
            ]
        )
        / counts
    )

    def bands(matrices):
        return matrices[:, first, second].T

    at_fiducial = Fiducial(
        named(["TT", "EE", "BB", "TE", "TB", "EB"]),
        bands(fiducial - noise),
        np.einsum("iil->il", knox),
        counts,
        bands(noise),
    )
    likelihood = hamimeche_lewis.deviations(at_fiducial)
    x = likelihood(*(bands(one - noise).reshape(1, -1) for one in (drawn, model))).reshape(6, -1)
    found = sum(x[:, i] @ np.linalg.solve(knox[..., i], x[:, i]) for i in range(len(counts)))
    ratio = drawn @ np.linalg.inv(model)
    exact = counts @ (np.einsum("lii->l", ratio) - np.linalg.slogdet(ratio)[1] - 3)
    assert found == pytest.approx(exact, rel=1e-10)


def test_negative_band_powers_give_no_nan(tmp_path):
    table = with_fit(parameters=["r"], likelihood="hl", spectra=["EE", "BB", "EB"])
    table["noise"] |= {"splits": 2, "sigma_p_uk": 2.0}
    flat = campaigns.run(table, tmp_path, 300)["flat"]
    assert (flat.samples[:, 1] < 0).mean() > 0.2
    assert np.isfinite([flat.fit("r").values, flat.fit("r").pulls]).all()


def band_fit(results, model="exact"):
    stored, keys = results._stored, results._stored.settings.fit
    sky, covariance = stored.sky_model(keys.parameters), results["flat"].predicted[model]
    return BandFit.of(stored.record("flat"), sky, keys, "gaussian", covariance)


@pytest.mark.parametrize("names", [["r"], ["r", "a_lens"], ["EE", "BB"]])
def test_a_linear_fit_is_the_same_as_the_iterated_one(names, tmp_path):
    results = campaigns.run(with_fit(parameters=names), tmp_path, 16)
    linear = band_fit(results)
    iterated = replace(linear, fitter=replace(linear.fitter, linear=None))
    rows = results["flat"].samples.reshape(16, -1)
    found, wanted = linear.fit(rows), iterated.fit(rows)
    assert linear.fitter.linear is not None
    assert np.abs((found.values - wanted.values) / linear.fitter.sigma).max() < 1e-4
    assert np.allclose(found.pulls, wanted.pulls, atol=1e-4)
    assert linear.fitter.sigma == pytest.approx(iterated.fitter.sigma, rel=1e-6)


def test_the_model_at_another_point_is_the_sky_of_that_campaign(tmp_path):
    table = two_channels.campaign(flat=FLAT | {"models": []})
    table["fit"] = {"parameters": [*GALAXY, "a_lens", "tau"], "spectra": ["EE", "BB"]}
    model = sky_model_of(table, tmp_path)
    point = 0.2, 3.0, -0.6, 1.7, 15.0, -2.8, 1.0, -0.4, 0.3, 0.08
    table["sky"] |= {"r": point[0], "a_lens": point[-2], "tau": point[-1]}
    table["foregrounds"]["correlation"] = point[-3]
    for name, value in zip(GALAXY[1:-1], point[1:], strict=False):
        table["foregrounds"][name.split(".")[0]][name.split(".")[1]] = value
    wanted = campaigns.observation_of(table)
    found = model.spectra(np.array([point]))[0] * wanted.spectrum_transfer
    assert np.allclose(found, wanted.signal, rtol=1e-9, atol=1e-18)


def test_the_bump_of_ee_grows_about_as_tau_squared():
    low, own, high = (mcsim.Observation(nside=64, tau=t).theory for t in (0.04, 0.05430842, 0.08))
    assert np.allclose(own, mcsim.Observation(nside=64).theory, rtol=1e-9)
    assert 3 < high[1, 3] / low[1, 3] < 4.4
    assert high[0, 120] / low[0, 120] == pytest.approx(1, abs=0.005)


def test_foregrounds_are_fitted_as_scipy_fits_them_and_cover(tmp_path):
    table = two_channels.campaign(flat=FLAT | {"spectra": ["BB"]})
    names = ["r", "dust.amplitude_bb_uk2", "dust.alpha_bb"]
    table["fit"] = {"parameters": names, "likelihood": ["gaussian", "hl"]}
    results = campaigns.run(table, tmp_path, 1000)
    flat = results["flat"]
    fits = [flat.fit(name, "exact") for name in names]
    own = band_fit(results).fitter
    for row in range(3):
        data = flat.samples[row].reshape(1, -1)
        best = optimize.least_squares(lambda x, d=data: own.residuals(d, x[None])[0], own.sky.truth)
        assert np.allclose((best.x - [f.values[row] for f in fits]) / own.sigma, 0, atol=0.01)
    assert_within_chance(fits[0].coverage, (0.683 * 0.317 / 1000) ** 0.5, 0.683)
    assert flat.fit("r", "exact", "hl").converged.mean() > 0.98


def test_a_fit_that_does_not_converge_is_counted_and_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(fitter, "_MOST_ITERATIONS", 1)
    check = {"quantity": "coverage", "model": "exact"}
    results = campaigns.run(with_fit([check], parameters=["r"], likelihood="hl"), tmp_path, 200)
    fit = results["flat"].fit("r")
    assert len(fit.values) == 200
    assert (failed := np.sum(~fit.converged)) > 100
    assert f"{failed} of the hl fits did not converge" in results.summary()
    assert results.verdicts[0]["verdict"] == "undecided"


def test_the_pixel_likelihood_equals_brute_force(tmp_path):
    table = with_fit(parameters=["r"], likelihood="pixel", ell=[2, 6])
    model, observation = sky_model_of(table, tmp_path), campaigns.observation_of(table)
    sky, cache = observation.first, SetupCache()
    likelihood = PixelLikelihood.of(model, Data.of(observation, (E, B), (2, 6), cache), cache)
    y = brute_force.synthesis_matrix(8, 6).T.reshape(3, 49, -1)[1:, 4:].reshape(90, -1)
    y = y * np.tile(sky.kept * sky.hits, 3)
    maps = np.random.default_rng(0).normal(size=(3, 768, 2))
    data, wanted = y @ maps.reshape(-1, 2), []
    places, noise = [30, 40, 60, 80], brute_force.sandwich(y, campaigns.dense_noise(sky))
    for r in likelihood.axes[0][places]:
        spectra = model.spectra(np.array([[r]]))[0] * observation.spectrum_transfer
        matrix = brute_force.filtered_signal(y, spectra, 8) + noise
        wanted.append(
            np.sum(data * np.linalg.solve(matrix, data), 0) + np.linalg.slogdet(matrix)[1]
        )
    found = likelihood.on_grid(likelihood.data.of_channel("", maps)).T[places]
    assert np.allclose(np.diff(found, axis=0), np.diff(wanted, axis=0), rtol=1e-6)


@pytest.mark.parametrize("parameters", [["tau"], ["r", "EE"]])
def test_the_pixel_likelihood_covers_and_keeps_the_samples(parameters, tmp_path):
    before = np.array(campaigns.run(with_fit(parameters=["r"]), tmp_path, 1000)["flat"].samples)
    check = {"quantity": "coverage", "tolerance": 0.1}
    table = with_fit([check], parameters=parameters, likelihood="pixel", ell=[2, 8])
    results = campaigns.run(table, tmp_path, 1000)
    assert np.array_equal(results["flat"].samples, before)
    assert results.verdicts[0]["verdict"] == "agrees"
    assert len(list((tmp_path / "fits").iterdir())) == 1


def test_pixel_fits_in_many_tasks_factorise_each_covariance_once(tmp_path, monkeypatch):
    def fits():
        campaigns.run(table, tmp_path, 100)
        (path,) = tmp_path.glob("fits/pixel-*")
        arrays = {key: array.copy() for key, array in array_file.read(path).items()}
        for made in (path, *tmp_path.glob("setup/pixel-fits-*")):
            made.unlink()
        return arrays

    table = with_fit(parameters=["r"], likelihood="pixel", ell=[2, 4])
    in_one_task, shares, at_points = fits(), [], PixelLikelihood.at_points

    def noting(likelihood, white, points):
        shares.append((len(likelihood.amounts[points]), white.shape[1]))
        return at_points(likelihood, white, points)

    monkeypatch.setattr(PixelLikelihood, "at_points", noting)
    monkeypatch.setattr("mcsim.campaign.pixel_fits._FLOPS_OF_A_TASK", 3e6)
    for module in ("campaign.pixel_fits", "inference.pixel_likelihood"):
        monkeypatch.setattr(f"mcsim.{module}.SKIES_AT_ONCE", 32)
    for key, array in fits().items():
        np.testing.assert_allclose(array, in_one_task[key], atol=1e-8)
    points, skies = np.transpose(shares)
    assert len(shares) > 2 and set(skies) == {100} and 90 < points.sum() <= 101


def test_coverage_refutes_errors_that_are_too_small(tmp_path):
    exact = campaigns.run(with_fit(parameters=["r", "EE"]), tmp_path, 1000)["flat"].predicted[
        "exact"
    ]
    np.save(tmp_path / "half.npy", exact / 2)
    checks = [
        {"quantity": "coverage", "model": one, "tolerance": 0.08} for one in ("exact", "half")
    ]
    table = with_fit(checks, parameters=["r", "EE"])
    table["estimators"]["flat"] = FLAT | {"covariances": {"half": str(tmp_path / "half.npy")}}
    found = campaigns.run(table, tmp_path, 1000).verdicts
    assert [one["verdict"] for one in found] == ["agrees", "disagrees"]


@pytest.mark.parametrize(("share", "wrong"), [(0.655, "disagrees"), (0.645, "agrees")])
def test_at_most_one_verdict_on_coverage_in_a_hundred_is_wrong(share, wrong):
    rng, converged = np.random.default_rng(1), np.ones(3000, bool)
    found = [
        judging.judge(CoverageDeviation(rng.random(3000) < share, converged, 0.68), 0.03, 0.01)
        for _ in range(500)
    ]
    assert sum(one.outcome == wrong for one in found) <= 5


@pytest.mark.parametrize("parameters", [["r"], ["r", "EE"]])
@pytest.mark.usefixtures("no_ranking")
def test_a_map_gets_the_fits_of_its_realisation_and_a_posterior(parameters, tmp_path):
    table = with_fit(parameters=parameters, likelihood=["gaussian", "hl", "pixel"], ell=[2, 8])
    simulated = campaigns.run(table, tmp_path / "out", 16)["flat"]
    maps = mcsim.build(table)["flat"].observation.simulate(3)
    observed = mcsim.estimate(table, maps, tmp_path / "own", quiet=True)["flat"]
    for likelihood in table["fit"]["likelihood"]:
        fit, wanted = (one.fit("r", "exact", likelihood) for one in (observed, simulated))
        assert fit.values[0] == pytest.approx(wanted.values[3], abs=1e-3 * fit.sigma)
        assert fit.interval()[0] < fit.values[0] < fit.interval()[1] < fit.upper_limit()
    if parameters == ["r"]:  # the model is linear, so the Gaussian posterior is known
        fit = observed.fit("r", "exact")
        assert np.allclose((fit.interval() - fit.values[0]) / fit.sigma, [-1, 1], atol=2e-3)


@pytest.mark.parametrize(
    ("keys", "kind", "named"),
    [
        ({"parameters": ["alens"]}, "unknown name", ["'alens'", "a_lens"]),
        ({"parameters": ["dust.beta"]}, "unknown name", ["'dust.beta'"]),
        ({"parameters": ["r"], "ell": [9, 2]}, "bad value", ["[2, 9]"]),
        ({"parameters": ["r", "r"]}, "bad value", ["'r' twice"]),
        ({"likelihood": "pixel"}, "bad value", ["ell = [2, 12]"]),
        (
            {"likelihood": "pixel", "parameters": ["r", "tau", "EE"], "ell": [2, 5]},
            "too large",
            ["at most 2"],
        ),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused(keys, kind, named, tmp_path):
    with refused(kind, *named):
        campaigns.run(with_fit(**keys), tmp_path)


def test_parameters_that_the_data_cannot_tell_apart_are_named(tmp_path):
    flat = campaigns.run(with_fit(parameters=["r", "a_lens"], ell=[2, 4]), tmp_path, 16)["flat"]
    with refused("no fit", "r from"):
        flat.fit("r")


@pytest.mark.usefixtures("no_ranking")
def test_the_pixel_posterior_of_a_map_does_not_depend_on_the_campaigns_value(tmp_path):
    tables = [with_fit(sky={"r": r}, likelihood="pixel", ell=[2, 8]) for r in (0, 1.0)]
    maps = mcsim.build(tables[1])["flat"].observation.simulate(3)
    far, near = (mcsim.estimate(one, maps, None, quiet=True)["flat"].fit("r") for one in tables)
    assert far.converged.all()
    found, wanted = ([*one.values, *one.interval(), one.upper_limit()] for one in (far, near))
    assert np.allclose(found, wanted, atol=0.02 * near.sigma)
    with refused("bad value", "`level`", "68"):
        far.interval(68)


def test_the_pixel_likelihood_refuses_pixels_and_noise_that_it_does_not_know(tmp_path):
    table = with_fit(likelihood="pixel", ell=[2, 8])
    maps = mcsim.build(table)["flat"].observation.simulate(3)
    table["estimators"]["flat"] = FLAT | {"mask": {"source": np.arange(768) < 500}}
    with refused("conflicting keys", "[mask]"):
        mcsim.estimate(table, maps, None, quiet=True)
    table["noise"] = {"maps": str(tmp_path / "noise_{index}.fits")}
    with refused("conflicting keys", "noise.maps"):
        campaigns.run(table, tmp_path)


def low_ell(mask="galactic", **noise):
    keys = {"bands": 1, "spectra": ["EE", "BB"], "models": ["exact"]}
    table = campaigns.campaign(8, {"depth_p_uk_arcmin": 10} | noise, {"r": 0.0})
    table["estimators"] = {kind: keys | {"kind": kind} for kind in ("pcl", "qml")}
    return table | {"mask": {"source": mask}, "fit": {}}


def test_the_default_likelihood_depends_on_the_estimator_and_is_unbiased(tmp_path):
    table = low_ell() | {"checks": [{"estimator": "qml", "quantity": "coverage", "model": "exact"}]}
    results = campaigns.run(table, tmp_path, 2500)
    for name, likelihood in ("pcl", "gaussian"), ("qml", "hl"):
        fit = results[name].fit("r")
        assert fit.likelihood == likelihood
        assert abs(fit.values.mean()) < 0.1 * fit.measured_sigma  # chance leaves 0.02
    unbiased = campaigns.run(table | {"fit": {"likelihood": "gaussian"}}, tmp_path, 2500)[
        "qml"
    ].fit("r")
    assert abs(np.mean(fit.values - unbiased.values)) < 0.04 * fit.sigma  # plain "hl" has 0.09
    assert results.verdicts[0]["verdict"] != "disagrees"


@pytest.mark.parametrize(
    "table",
    [low_ell(splits=2), low_ell(hp.pix2vec(8, np.arange(768))[2] > 0)],
    ids=["splits", "half"],
)
def test_qml_keeps_the_gaussian_likelihood_where_hl_would_be_biased(table, tmp_path):
    table = table | {"estimators": {"qml": table["estimators"]["qml"]}}
    assert campaigns.predict(table, tmp_path)["qml"].fit("r").likelihood == "gaussian"


@pytest.mark.usefixtures("no_ranking")
def test_a_fit_on_the_edge_of_its_prior_says_so_and_has_no_interval():
    table = with_fit(sky={"tau": 0.14, "r": 0}, parameters=["tau", "r"])
    maps = mcsim.simulate(table, 3, quiet=True)
    maps[..., 1:, :] *= 1.5
    flat = mcsim.estimate(table, maps, None, quiet=True)["flat"]
    tau, r = flat.fit("tau"), flat.fit("r")
    assert (list(tau.on_edge), list(r.on_edge)) == ([True], [False])
    assert "tau lies on the edge of its prior, 0.15, so the fit of r depends" in r.edge_remark
    for method in tau.interval, tau.upper_limit:
        with refused("on the edge of a prior"):
            method()


def test_the_pixel_likelihood_is_not_moved_by_what_a_real_map_adds(tmp_path):
    """The maps are healpy's, averaged down from a finer grid, with an offset and a dipole."""
    table = with_fit(parameters=["r", "TT"], likelihood="pixel", ell=[2, 7], sky={"r": 0.01})
    table["noise"], table["sky"]["beam_fwhm_arcmin"] = {"depth_p_uk_arcmin": 3}, 900
    model, definition = sky_model_of(table, tmp_path), file.read(table)
    experiment = Experiment.of(Inputs(definition.settings), SetupCache())
    theory = mcsim.Observation(nside=32, r=0.01).theory[:4] * hp.gauss_beam(np.radians(15), 64) ** 2
    np.random.seed(5)  # noqa: NPY002 (synfast draws from it)
    fine = [hp.synfast(list(theory), 32, 64, new=True) for _ in range(200)]
    maps = np.stack([hp.ud_grade(sky, 8) for sky in fine], axis=-1)
    sigma = 3 / hp.nside2resol(8, arcmin=True) * np.array([0.5**0.5, 1, 1])[:, None, None]
    maps += sigma * np.random.default_rng(5).normal(size=maps.shape)
    maps[0] += 100 + 300 * hp.pix2vec(8, np.arange(768))[0][:, None]
    data, shifts = Data.of(experiment.model, (T, E, B), (2, 7), experiment.cache), []
    for real_sky in None, experiment.real_sky:
        likelihood = PixelLikelihood.of(model, data, experiment.cache, real_sky=real_sky)
        values = likelihood.fit(likelihood.on_grid(data.of_channel("", maps))).values
        shifts.append((values.mean(axis=0) - model.truth) / likelihood.sigma)
    assert shifts[0][0] > 0.6
    assert_within_chance(shifts[1], 200**-0.5)
