"""QML with no matrix, against brute force, the dense solver and simulations."""

import campaigns
import dense_pipeline as dense
import healpy as hp
import numpy as np
import pytest
import two_channels
from refusals import refused, warned

import mcsim
from mcsim.costs import memory
from mcsim.filters import tuning

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*set more `steps`"),
    pytest.mark.usefixtures("rough_aliasing"),
]

ITERATIVE = {"kind": "qml", "solver": "iterative", "bands": 5}


def iterative(sky, **keys):
    return mcsim.qml(sky, **{"solver": "iterative", "bands": 5} | keys)


@pytest.mark.parametrize(
    ("splits", "keys"),
    [(1, {}), (2, {}), (1, {"deproject": dense.templates(), "remove_dipole": True})],
)
def test_however_few_the_steps_it_equals_brute_force(splits, keys):
    estimator = iterative(
        dense.observation(noise=dense.WHITE | {"splits": splits}), steps=3, **keys
    )
    dense.assert_equals_dense(estimator, dense.filter_of(estimator), dense.WHITE_MATRIX)


def test_it_equals_brute_force_behind_a_map_filter():
    estimator = iterative(dense.observation(filter={"m_cut": 2}), steps=4)
    filter = dense.filter_of(estimator)
    dense.assert_equals_dense(estimator, filter, dense.WHITE_MATRIX, dense.order_cut(2))


def test_it_comes_to_the_dense_filter():
    sky = dense.observation(lmax=11, noise=dense.WHITE | {"sigma_p_uk": 1.0})
    keys = {"bands": 5, "spectra": ["EE", "BB", "EB"]}
    found, wanted = iterative(sky, steps=200, **keys), mcsim.qml(sky, solver="dense", **keys)
    maps = sky.simulate(range(3))
    assert np.abs((found(maps) - wanted(maps)) / wanted.sigma("exact")).max() < 0.02


def test_a_template_at_a_thousand_times_the_signal_changes_nothing():
    sky, templates = dense.observation(), dense.templates()
    estimator, maps = iterative(sky, steps=6, deproject=templates), sky.simulate(0)
    added = 1e3 * np.nanstd(maps, axis=1)[[0, 1, 1], None] * templates[0]
    with warned("bright map"):
        change = estimator(maps + added, band_limited=True) - estimator(maps)
    assert np.abs(change / estimator.sigma("exact")).max() < 1e-7


@pytest.mark.parametrize("noise", ["knee", "stripes", "matrix"])
def test_with_any_noise_it_agrees_with_the_simulations(noise, tmp_path):
    keys = ITERATIVE | {"steps": 6, "models": ["exact"]}
    table = campaigns.campaign(4, noise=campaigns.NOISES[noise], low=keys | {"bands": 3})
    campaigns.assert_matches_simulations(campaigns.run(table, tmp_path, 2000)["low"])


def test_with_channels_and_in_a_hybrid_it_agrees_with_the_simulations(tmp_path):
    keys = {"bands": 4, "spectra": ["EE", "BB"], "models": ["exact"]}
    table = two_channels.campaign(
        4,
        splits=2,
        low=ITERATIVE | keys | {"steps": 6},
        flat={"kind": "pcl"} | keys,
        both={"kind": "hybrid", "inputs": ["low", "flat"], "models": ["exact"]},
    )
    for estimator in campaigns.run(table, tmp_path, 1500).values():
        campaigns.assert_matches_simulations(estimator)


@pytest.mark.parametrize("splits", [1, 2])
def test_probed_windows_leave_no_bias_at_another_r(splits):
    keys = {"nside": 16, "beam_fwhm_arcmin": 100, "mask": "galactic"}
    noise = {"hits": "planck", "depth_p_uk_arcmin": 10, "splits": splits}
    sky = mcsim.Observation(**keys, noise=noise, r=0.01)
    shared = {"steps": 8, "spectra": ["EE", "BB"]}
    exact, probed = iterative(sky, **shared), iterative(sky, window_accuracy=0.025, **shared)
    for r in (0.01, 0.1):
        other = mcsim.Observation(**keys, noise=noise, r=r)
        maps = other.simulate(range(208))
        # On the same skies, their difference has almost no scatter.
        powers = [np.asarray(estimator(maps)) for estimator in (exact, probed)]
        left = [
            samples.mean(axis=0) - np.tensordot(estimator.windows, other.theory)
            for samples, estimator in zip(powers, (exact, probed), strict=True)
        ]
        assert np.abs(np.subtract(*left) / powers[0].std(axis=0)).max() < 0.1


def test_probed_windows_of_b_have_their_size_although_e_leaks_into_them():
    sky = mcsim.Observation(nside=16, mask="galactic", noise={"depth_p_uk_arcmin": 60})
    keys = {"steps": 4, "spectra": ["EE", "BB"], "bands": [2, 10, 20, 30]}
    exact, probed = iterative(sky, **keys), iterative(sky, window_accuracy=0.025, **keys)
    np.testing.assert_allclose(probed.sigma("exact"), exact.sigma("exact"), rtol=0.01)


def test_more_steps_are_chosen_for_a_smaller_loss_and_the_usual_one_holds():
    sky = mcsim.Observation(
        nside=8, lmax=23, mask="galactic", noise={"hits": "planck", "depth_p_uk_arcmin": 20}
    )
    keys = {"spectra": ["EE", "BB"], "bands": [2, 10, 15, 20], "exact_accuracy": 0}
    best = np.asarray(mcsim.qml(sky, solver="dense", **keys).sigma("exact"))
    rough, usual = iterative(sky, variance_loss=0.3, **keys), iterative(sky, **keys)
    assert rough.chosen["steps_p"] < usual.chosen["steps_p"]
    losses = [np.max((one.sigma("exact") / best) ** 2) - 1 for one in (rough, usual)]
    assert losses[1] < 0.02 < losses[0]


@pytest.mark.parametrize(("aliasing", "too_few", "steps"), [(False, 16, 64), (True, 2, 16)])
def test_the_stated_loss_holds_in_every_band_or_the_steps_are_refused(aliasing, too_few, steps):
    noise = {"hits": "planck", "depth_p_uk_arcmin": 1}
    sky = mcsim.Observation(nside=8, mask="galactic", noise=noise, beam_fwhm_arcmin=400)
    keys = {"spectra": ["EE", "BB"], "bands": [2, 10, 17], "allow_for_aliasing": aliasing}
    keys["exact_accuracy"] = 0
    with refused("too few steps", f"with {too_few} steps", "Set steps = "):
        iterative(sky, steps=too_few, **keys)
    best = np.asarray(mcsim.qml(sky, solver="dense", **keys).sigma())
    estimator = iterative(sky, steps=steps, **keys)
    loss = np.max((estimator.sigma() / best) ** 2) - 1
    assert 0.5 < loss / estimator.chosen["variance_loss_p"] < 2


def test_an_iteration_that_diverges_is_refused_before_any_sky(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_MARGIN", 0.3)
    with refused("divergence"):
        campaigns.run(campaigns.campaign(low=ITERATIVE), tmp_path)
    assert not list(tmp_path.rglob("*.log"))


def test_it_is_chosen_where_dense_does_not_fit_and_is_kept_on_any_machine(tmp_path, monkeypatch):
    keys = {"kind": "qml", "bands": 8, "spectra": ["BB"], "variance_loss": 0.5, "models": []}
    table = campaigns.campaign(8, low=keys)
    with monkeypatch.context() as small:
        small.setattr(memory, "_SHARE_OF_MEMORY", 1e5 / memory.available_memory())
        campaigns.predict(table, tmp_path / "resumed")
        first = campaigns.run(table, tmp_path / "resumed", 16)
    assert first.settings["estimators"]["low"]["solver"] == "iterative"
    table["estimators"]["low"]["solver"] = "iterative"
    whole = campaigns.run(table, tmp_path / "whole", 300)["low"].samples
    del table["estimators"]["low"]["solver"]
    for path in (tmp_path / "resumed" / "setup").glob("*.arrays"):
        path.unlink()
    monkeypatch.setattr(tuning, "_MARGIN", 2.0)  # another machine might find another level
    resumed = campaigns.run(table, tmp_path / "resumed", 300)["low"].samples
    assert np.array_equal(resumed, whole)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reshape": False}, "reshape"),
        ({"compress_lmax": 8}, "compress_lmax"),
        ({"solver": "dense", "steps": 5}, "steps"),
    ],
)
def test_keys_that_cannot_go_together_are_refused_by_name(keys, message):
    with refused("conflicting keys", message):
        iterative(dense.observation(), **keys)


def test_a_noise_bias_from_maps_keeps_the_calibration_of_probed_windows(tmp_path):
    for index in range(2):
        hp.write_map(tmp_path / f"{index}.fits", np.full((3, 768), 1e-9), column_units="uK")
    keys = ITERATIVE | {"steps": 4, "window_accuracy": 0.1, "spectra": ["BB"], "models": []}
    noise = {"maps": {"file": str(tmp_path / "{index}.fits"), "count": 2}}
    table = campaigns.campaign(noise=noise, a=keys, b=keys | {"noise_bias": "simulations"})
    model, maps = (campaigns.built(table, name).noise_bias for name in "ab")
    assert model.any()
    assert np.allclose(maps, model, rtol=1e-4, atol=0)
