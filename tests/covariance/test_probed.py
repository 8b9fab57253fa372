"""`exact` by random probes, against `exact` by every mode."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from campaigns import (
    C2,
    NOISES,
    assert_matches_simulations,
    campaign,
    command,
    predict,
    run,
    with_set_up_of,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refused, warned

import mcsim
from mcsim.covariance import allocation, probe_error
from mcsim.grids.healpix import Healpix
from mcsim.sphere import probes
from mcsim.sphere.bands import Bands

pytestmark = pytest.mark.usefixtures("rough_aliasing")

PATCH = np.clip(4 * hp.pix2vec(16, np.arange(3072))[0] - 2.4, 0, 1)  # where probes are far noisier
MASKS = {"galactic": "galactic", "patch": PATCH}


@cache
def observation(mask, splits=1):
    noise = mcsim.Noise(**NOISES["knee"], splits=splits)
    return mcsim.Observation(
        nside=16, lmax=47, r=0.5, beam_fwhm_arcmin=150, mask=MASKS[mask], noise=noise
    )


@pytest.fixture
def use_groups(monkeypatch):
    """A function that gives every band a fixed number of groups, whatever error that leaves."""

    def use(count):
        monkeypatch.setattr(allocation, "first_groups", lambda bands: count)
        monkeypatch.setattr(allocation.Rounds, "next_groups", lambda done, *_: 0 * done.totals)

    return use


def errors_of(probed, whole):
    """The true and the stated error of each sigma."""
    found = probed._covariance("exact", probed)
    true = (1 - whole.covariance("exact").diagonal() / found.matrix.main_diagonal()) / 2
    return true, found.probe_error.of_sigma(found.matrix)


def assert_honest(true, stated):
    # Verdicts take these to follow Student's t with 8 degrees of freedom, whose rms is sqrt(8/6).
    # The spectra of a band share their probes, so only the bands are counted as independent.
    z = true / stated.clip(1e-6)
    assert np.sqrt(np.mean(z**2)) < np.sqrt(8 / 6) * (1 + 3 / np.sqrt(2 * z.shape[1]))
    assert np.abs(z).max() < 5


@pytest.mark.filterwarnings("ignore:the exact covariance is not positive definite")
@pytest.mark.parametrize("bands", [1, 5])
@pytest.mark.parametrize("mask", MASKS)
def test_probes_state_their_own_error(mask, bands, use_groups):
    if (mask, bands) == ("patch", 1):
        # This covariance is so singular that further rounds would take nearly every mode.
        use_groups(probes.first_groups(Bands.of_width(1, 47)).clip(3))
    keys = {"deconvolve": False, "bands": bands}
    probed = mcsim.pcl(observation(mask), exact_accuracy=0.03, **keys)
    true, stated = errors_of(probed, mcsim.pcl(observation(mask), exact_accuracy=0, **keys))
    assert np.mean(stated > 0) > 0.5, "most bands were probed"
    assert_honest(true, stated)
    assert np.sqrt(np.mean(true**2) / np.mean(stated**2)) > 0.3
    assert np.array_equal(probed.covariance("exact").model_error, stated.max(axis=1))


@pytest.mark.parametrize(
    ("mask", "splits", "build", "keys"),
    [
        ("galactic", 1, mcsim.pcl, {"bands": 5, "apodise": C2, "flat_in": "Dl"}),
        ("galactic", 2, mcsim.pcl, {"bands": [4, 9, 30, 41], "remove_dipole": True}),
        ("galactic", 1, mcsim.pcl, {"bands": 8, "apodise": C2, "purify_b": True, "lmax": 33}),
        ("patch", 1, mcsim.pcl, {"bands": 10, "spectra": ["EE", "BB"], "lmax": 41}),
        ("galactic", 1, mcsim.qml, {"bands": 6, "compress_lmax": 24, "lmax": 19}),
    ],
)
def test_an_accuracy_is_met_and_truly_so(mask, splits, build, keys):
    sky = observation(mask, splits)
    probed, whole = build(sky, exact_accuracy=0.01, **keys), build(sky, exact_accuracy=0, **keys)
    true, stated = errors_of(probed, whole)
    assert 1e-4 < stated.max() <= 0.01, "random vectors were used, and they were enough"
    assert_honest(true, stated)
    found, wanted = (one.covariance("exact").matrix for one in (probed, whole))
    scale = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    assert np.abs((found - wanted) / scale).max() < 0.06
    assert whole.covariance("exact").model_error is None


def test_an_accuracy_beyond_any_probes_gives_every_mode():
    sky, keys = observation("galactic"), {"bands": 7, "lmax": 22}
    pair = [mcsim.pcl(sky, exact_accuracy=1e-5, epsilon=e, **keys) for e in (0.0, 1.0)]
    whole = [mcsim.pcl(sky, epsilon=e, **keys) for e in (0.0, 1.0)]
    sigma = np.sqrt(whole[0].covariance("exact").diagonal()).ravel()
    for other in range(2):
        found, wanted = (x[0].covariance("exact", x[other]).matrix for x in (pair, whole))
        assert np.abs((found - wanted) / np.outer(sigma, sigma)).max() < 1e-4


def test_the_stated_error_is_the_scatter_over_other_signs(monkeypatch, tmp_path, use_groups):
    table = campaign(8, flat={"kind": "pcl", "bands": 5, "models": ["exact"], "exact_accuracy": 0})
    by_modes = predict(table, tmp_path / "whole")
    whole = by_modes["flat"].predicted["exact"].reshape(18, 18)
    table["estimators"]["flat"] |= {"exact_accuracy": 0.1}
    use_groups(7)
    signs, true, stated = probes.signs, [], []
    for seed in range(25):
        monkeypatch.setattr(probes, "signs", lambda key, n, seed=seed: signs([seed, *key], n))
        flat = predict(table, with_set_up_of(by_modes, tmp_path / str(seed)))["flat"]
        matrix, error = flat.predicted["exact"].reshape(18, 18), flat._record.model("exact").error
        ours, theirs = (m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (matrix, whole))
        sigma = np.sqrt(np.mean((1 - whole.diagonal() / matrix.diagonal()) ** 2)) / 2
        chi_squared = np.trace(np.linalg.solve(matrix, whole)) / 18 - 1
        true.append([sigma, chi_squared, (ours - theirs)[0, 1]])
        stated.append(
            [np.sqrt(np.mean(error.sigma**2)), error.of_chi_squared, error.of_pairs(0, 1)]
        )
    ratios = np.sqrt(np.mean(np.square(true), axis=0) / np.mean(np.square(stated), axis=0))
    assert (ratios < 1 + 3 / np.sqrt(50)).all() and (ratios > [0.6, 0.5, 0.2]).all()


def test_every_verdict_counts_the_error_of_the_probes(tmp_path, use_groups):
    use_groups(5)
    flat = {"kind": "pcl", "bands": 10, "spectra": ["EE", "BB"], "exact_accuracy": 0.1}
    kinds = ("sigma", "correlations", "chi_squared")
    checks = [{"model": "exact", "tolerance": 0.01, "quantity": kind} for kind in kinds]
    results = run(
        campaign(16, checks=checks, flat=flat) | {"mask": {"source": PATCH}}, tmp_path, 8000
    )
    assert np.abs(results["flat"].sigma_ratio("exact")[0] - 1).max() > 0.06
    for entry in results.verdicts:
        assert entry["verdict"] == "undecided" and "exact_accuracy" in entry["remark"]
    assert not results["flat"].refutation("exact")


def test_a_hybrid_with_an_accuracy_keeps_its_gain_and_its_error_bars(tmp_path):
    pcl = {"kind": "pcl", "bands": 4, "apodise": C2, "models": []}
    table = campaign(
        16,
        run={"precision": "single"},
        flat=pcl,
        weighted=pcl | {"epsilon": 0.0},
        low={"kind": "qml", "bands": 4, "compress_lmax": 16, "lmax": 9, "models": []},
        best={"kind": "hybrid", "inputs": ["low", "flat", "weighted"]},
    )
    ideal = predict(table, tmp_path / "ideal")
    table["estimators"]["best"]["exact_accuracy"] = 0.005
    best = run(table, with_set_up_of(ideal, tmp_path / "probed"), 6000)["best"]
    assert_matches_simulations(best)
    assert 0 < best.model_error_by_band("exact").max() < 0.01
    assert np.median(best.sigma("exact") / ideal["best"].sigma("exact")) < 1.02
    table["estimators"]["best"]["exact_accuracy"] = 0.01
    with refused("another campaign", "exact_accuracy was 0.005"):
        run(table, tmp_path / "probed", 6000)


def test_an_inputs_accuracy_reaches_neither_the_weights_nor_the_error_bars_of_a_hybrid():
    def hybrid(**keys):
        alike = [mcsim.pcl(sky, bands=4, lmax=17, epsilon=e, **keys) for e in (1.0, 0.7)]
        low = mcsim.qml(sky, bands=4, compress_lmax=12, lmax=9, **keys)
        return mcsim.hybrid([low, *alike], join="covariance")

    sky = observation("galactic")
    plain, probed, maps = hybrid(), hybrid(exact_accuracy=0.02), sky.simulate(0)
    assert np.array_equal(probed(maps), plain(maps))
    assert np.array_equal(probed.covariance("exact"), plain.covariance("exact"))


def test_weights_that_magnify_the_noise_of_probes_get_a_warning_with_a_cure():
    sky = mcsim.Observation(nside=16, mask="galactic", noise=mcsim.Noise(**NOISES["white"]))
    alike = [mcsim.pcl(sky, bands=4, epsilon=e, exact_accuracy=0.005) for e in (1.0, 0.7)]
    with warned("magnified probes", "exact_accuracy"):
        mcsim.hybrid(alike, weights_model="narrow_kernel").covariance("exact")
    cured = mcsim.hybrid(alike, weights_model="exact", exact_accuracy=0.005)
    assert cured.covariance("exact").model_error.max() < 0.015


def test_a_band_unlike_its_neighbours_keeps_its_own_error():
    binning, groups = Bands((20, 30, 40, 50, 60)), np.full(4, 5)
    found = probe_error.pooled(np.array([[0.0, 1.0, 0.0, 0.0]]), binning, groups, groups)[0]
    assert found[1] > 0.7 and found[0] > 0.2


def test_an_accuracy_makes_exact_the_default_model():
    flat = mcsim.pcl(observation("galactic"), bands=8, exact_accuracy=0.02)
    assert np.array_equal(flat.sigma(), flat.sigma("exact"))


def test_a_matrix_that_probes_have_broken_is_not_taken_for_a_wrong_model(tmp_path, use_groups):
    use_groups(1)
    checks = [{"model": "exact", "quantity": "chi_squared"}]
    flat = {"kind": "pcl", "bands": 5, "exact_accuracy": 0.1}
    table = campaign(16, None, {"r": 0.0}, checks=checks, flat=flat)
    results = mcsim.run(table, tmp_path, realisations=10**5, quiet=True, until_decided=True)
    assert not results["flat"].is_positive_definite("exact")
    assert results.realisations < 1000, "no more skies could decide it"
    (entry,) = results.verdicts
    assert entry["verdict"] == "undecided" and "`exact_accuracy`" in entry["remark"]
    with refused("not positive definite", "exact_accuracy"):
        results["flat"].precision("exact")
    results["flat"].write_table(tmp_path / "bands.txt", "exact")
    assert "random probes" in (tmp_path / "bands.txt").read_text()


def test_ranks_give_the_same_matrix_and_a_new_accuracy_keeps_the_samples(tmp_path):
    flat = {"kind": "pcl", "bands": 8, "models": ["exact"], "exact_accuracy": 0.02}
    table = campaign(16, flat=flat)
    done = command("run", write(table, tmp_path / "c.toml"), "-o", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    one, two = run(table, tmp_path / "one")["flat"], mcsim.load(tmp_path / "two")["flat"]
    assert np.array_equal(one.predicted["exact"], two.predicted["exact"])
    blocks = {path: path.read_bytes() for path in (tmp_path / "one").glob("blocks/*/*")}
    finer = run(table, tmp_path / "one", **{"estimators.flat.exact_accuracy": 0.003})["flat"]
    assert (
        finer.model_error_by_band("exact").max() <= 0.003 < two.model_error_by_band("exact").max()
    )
    assert blocks == {path: path.read_bytes() for path in (tmp_path / "one").glob("blocks/*/*")}


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.sets(st.integers(2, 24), min_size=2, max_size=6), st.floats(0, 30))
def test_the_probes_of_a_band_cover_each_mode_with_its_weight(edges, excess):
    edges = tuple(sorted(edges))
    binning = Bands(edges, custom_weights=1.0 + np.arange(edges[-1]))
    first = probes.first_groups(binning)
    more = probes.more_groups(binning, first, np.full(len(first), excess))
    assert ((more == 0) | (more > first)).all()
    ell = np.sqrt(np.arange(edges[-1] ** 2)).astype(int)
    wanted = np.where(ell >= edges[0], binning.weights[ell] / (2 * ell + 1), 0)
    vectors = probes.Probes(binning, np.maximum(first, more), 4, Healpix(16), np.dtype(float))
    covered = np.zeros(len(ell))
    for number in range(len(vectors.bands)):
        covered[vectors[number].rows] += vectors[number].weight * vectors[number].values ** 2
    np.testing.assert_allclose(covered, wanted)


def test_the_default_accuracy_holds_for_chi_squared_where_the_covariance_is_nearly_singular():
    """Under a plain cut in latitude, a few modes of low l leak into all the faint bands."""
    mask = np.abs(hp.pix2ang(16, np.arange(3072), lonlat=True)[1]) > 20
    noise = {"depth_p_uk_arcmin": 2}
    sky = mcsim.Observation(nside=16, mask=mask, beam_fwhm_arcmin=440, noise=noise)
    probed, whole = (
        mcsim.pcl(sky, bands=4, exact_accuracy=a).covariance().matrix for a in (0.01, 0)
    )
    ratios = np.linalg.eigvals(np.linalg.solve(probed, whole)).real
    assert ratios.min() > 0.6 and abs(ratios.mean() - 1) < 0.04
