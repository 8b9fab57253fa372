"""Maps that have been through a map-maker's filter."""

import pickle
from functools import cache

import brute_force
import campaigns
import dense_pipeline as dense
import healpy as hp
import numpy as np
import pytest
import two_channels
from dense_pipeline import LMAX, PIXELS, SEEN
from refusals import refused, warned
from scipy import sparse

import mcsim
from mcsim.cli.main import main
from mcsim.estimators.pcl.decoupling import Decoupler
from mcsim.sphere import probes
from mcsim.sphere.probes import signs

MATRIX = dense.observation_matrix()


def by_matrix(maps):
    return (MATRIX @ maps.ravel()).reshape(maps.shape)


def by_transpose(maps):
    return (MATRIX.T @ maps.ravel()).reshape(maps.shape)


def cut_orders(maps, orders):
    """An m-cut as a user would write it."""
    nside = hp.npix2nside(maps.shape[1])
    for start, length in zip(*hp.ringinfo(nside, np.arange(1, 4 * nside))[:2], strict=True):
        series = np.fft.rfft(maps[:, start : start + length])
        series[:, :orders] = 0
        maps[:, start : start + length] = np.fft.irfft(series, length)
    return maps


FILTERS = {
    "m_cut": ({"m_cut": 3}, cache(lambda: dense.order_cut(3))),
    "ell_cut": ({"ell_cut": 4}, cache(lambda: dense.multipole_cut(4))),
    "matrix": ({"matrix": MATRIX}, lambda: MATRIX.toarray() * SEEN),
    "code": ({"code": by_matrix, "adjoint": by_transpose}, lambda: MATRIX.toarray() * SEEN),
}


@pytest.mark.parametrize("name", FILTERS)
def test_simulated_maps_are_the_filter_of_signal_and_noise(name):
    keys, matrix = FILTERS[name]
    plain, filtered = (dense.observation(filter=one).simulate(2).ravel() for one in (None, keys))
    assert np.allclose(filtered[SEEN], (matrix() @ np.nan_to_num(plain))[SEEN], rtol=0, atol=1e-9)
    assert np.isnan(filtered[~SEEN]).all()


@pytest.mark.parametrize("name", FILTERS)
def test_pcl_equals_brute_force_and_the_simulations(name):
    keys, matrix = FILTERS[name]
    estimator = mcsim.pcl(dense.observation(filter=keys), bands=5, epsilon=0.3)
    filter = dense.pcl_filter(estimator, matrix())
    dense.assert_equals_dense(estimator, filter, dense.WHITE_MATRIX, matrix())
    dense.assert_simulations_agree(estimator)
    flat = np.asarray(estimator.windows)[..., 2:].reshape(18, 18, 5).sum(axis=2)
    assert np.allclose(flat, np.eye(18), atol=1e-9)
    with_it, without = (brute_force.coupling(one, 8, LMAX) for one in (filter @ matrix(), filter))
    left, whole = (
        np.einsum("alam->al", one[:, 2:, :, 2:]).reshape(6, 3, 5).sum(2)
        for one in (with_it, without)
    )
    assert np.allclose(estimator.transfer, left / whole, rtol=1e-9)
    assert not np.any(estimator.transfer_error) and not np.any(estimator.expected_error)


@pytest.mark.parametrize(
    ("build", "keys", "splits"),
    [
        (mcsim.qml, {}, 1),
        (mcsim.qml, {"compress_lmax": 12, "lmax": 11, "reshape": False}, 2),
        (mcsim.qml, {"deproject": dense.templates(), "remove_dipole": True}, 1),
        (mcsim.pcl, dense.PURE, 2),
        (mcsim.pcl, {"deproject": dense.templates(), "deconvolve": False, "flat_in": "Dl"}, 1),
    ],
)
@pytest.mark.parametrize("name", ["m_cut", "matrix"])
def test_other_estimators_equal_brute_force(name, build, keys, splits):
    sky = dense.observation(filter=FILTERS[name][0], noise=dense.WHITE | {"splits": splits})
    estimator = build(sky, bands=5, **keys)
    dense.assert_equals_dense(
        estimator, dense.filter_of(estimator), dense.WHITE_MATRIX, FILTERS[name][1]()
    )


def test_qml_and_a_hybrid_gain_on_pcl_through_a_filter():
    sky = dense.observation(filter={"m_cut": 2}, precision="single")
    inputs = [build(sky, bands=5) for build in (mcsim.qml, mcsim.pcl)]
    best = mcsim.hybrid(inputs, join="covariance")
    assert (inputs[0].sigma()[:3] < inputs[1].sigma()[:3]).all()
    assert (best.sigma() <= 1.0001 * np.minimum(*(one.sigma() for one in inputs))).all()
    dense.assert_simulations_agree(best)
    assert np.array_equal(pickle.loads(pickle.dumps(best))(sky.simulate(0)), best(sky.simulate(0)))


def test_each_channel_may_have_its_own_filter_or_none(tmp_path):
    table = two_channels.campaign(4, splits=2) | {"filter": {"m_cut": 2}}
    table["channels"]["hi"]["filter"] = {}
    table["estimators"]["qml"] = {"kind": "qml", "bands": 3, "spectra": ["EE", "BB"]}
    results = campaigns.run(table, tmp_path, 3000)
    for estimator in results.values():
        campaigns.assert_matches_simulations(estimator)
    flat = results["flat"]
    assert (flat.transfer[flat.position("EE:hi:hi")] == 1).all()
    assert (flat.transfer[flat.position("EE:lo:hi")] < 0.98).all()


@pytest.fixture(scope="module")
def patch():
    noise = {"hits": "ground", "depth_p_uk_arcmin": 3}
    sky = {"nside": 16, "beam_fwhm_arcmin": 180, "frame": "equatorial", "noise": noise}
    return sky, {"bands": 6, "lmin": 9, "epsilon": 0.0}


@pytest.fixture(scope="module")
def by_every_mode(patch):
    sky = mcsim.Observation(**patch[0], filter={"m_cut": 4})
    return mcsim.pcl(sky, exact_accuracy=0.05, **patch[1])


# Probes by band leave fewer independent errors, so they need more draws for the same test.
@pytest.mark.parametrize(("by_bands", "draws"), [(True, 5), (False, 1)])
def test_probed_windows_are_as_good_as_they_say(patch, by_every_mode, by_bands, draws, monkeypatch):
    monkeypatch.setattr(Decoupler, "_probes_bands", by_bands)
    exact, means, transfers, shapes = by_every_mode, [], [], []
    for draw in range(draws):
        monkeypatch.setattr(probes, "signs", lambda seed, n, k=draw: signs(seed + [k] * k, n))
        sky = mcsim.Observation(**patch[0], filter={"m_cut": 4})
        probed = mcsim.pcl(sky, window_accuracy=0.05, **patch[1])
        assert 0.005 < np.max(probed.expected_error / exact.sigma()) < 0.07
        # The truth is the exact coupling behind the probed decoupling.
        ours, theirs = (one._built.form.band_decoupling.flat() for one in (probed, exact))
        change = ours @ np.linalg.inv(theirs)
        truth = change @ np.ravel(exact.expected + exact.noise_bias) - np.ravel(probed.noise_bias)
        means += list((truth - np.ravel(probed.expected)) / np.ravel(probed.expected_error))
        miss, error = np.ravel(probed.transfer - exact.transfer), np.ravel(probed.transfer_error)
        transfers += list(miss[error > 0] / error[error > 0])  # a narrow band may take every mode
        miss = change @ np.reshape(exact.windows, (len(change), -1))
        miss -= np.reshape(probed.windows, miss.shape)
        error = np.reshape(probed.windows_error, miss.shape)
        shapes += list(np.linalg.norm(miss, axis=1) / np.linalg.norm(error, axis=1))
    means, transfers, shapes = (np.sqrt(np.mean(np.square(x))) for x in (means, transfers, shapes))
    assert 0.5 < means < 1.6 and 0.5 < transfers < 1.6  # of 24 values in a draw
    assert 0.7 < shapes < 1.4


def test_code_without_an_adjoint_gives_the_same_windows(patch, monkeypatch):
    monkeypatch.setattr(Decoupler, "_probes_bands", False)  # that way needs the adjoint
    sky, keys = patch
    filters = {"m_cut": 4}, {"code": cut_orders, "options": {"orders": 4}}
    built_in, code = (
        mcsim.pcl(mcsim.Observation(**sky, filter=f), window_accuracy=0.2, **keys) for f in filters
    )
    assert (
        np.abs(np.subtract(code.windows, built_in.windows))
        <= 0.01 * np.asarray(code.windows_error) + 1e-5
    ).all()
    assert set(code.models) == {"narrow_kernel", "scalar"}
    with warned("model ignores filter"):
        code.sigma("narrow_kernel")
    with refused("no adjoint", "filter.adjoint"):
        code.sigma("exact")
    with refused("no adjoint", "qml"):
        mcsim.qml(code.observation)


def test_a_verdict_on_the_bias_counts_the_error_of_the_windows(tmp_path):
    flat = {"kind": "pcl", "bands": 8, "window_accuracy": 0.3, "models": []}
    table = campaigns.campaign(
        16, run={"precision": "single"}, checks=[{"tolerance": 0.05}], flat=flat
    )
    results = campaigns.run(table | {"filter": {"m_cut": 3}}, tmp_path, 20_000)
    campaigns.assert_within_chance(*results["flat"].bias())
    assert np.abs(results["flat"].bias()[0]).max() > 10 / np.sqrt(20_000)
    (verdict,) = results.verdicts
    assert verdict["verdict"] == "undecided" and "window_accuracy" in verdict["remark"]


def test_bands_that_the_filter_empties_are_refused_with_a_cure():
    sky = mcsim.Observation(nside=8, filter={"m_cut": 4})
    with refused("emptied bands", "lmin = 4"):
        mcsim.pcl(sky)
    estimator = mcsim.pcl(sky, lmin=4)
    # On the whole sphere, T loses 7 of its 2l + 1 modes, but for the pixels' errors.
    assert np.allclose(estimator.transfer["TT"], 1 - 7 / (2 * estimator.ell + 1), atol=0.01)
    with refused("emptied bands", "lmin = 4"):
        mcsim.qml(sky)
    assert np.isfinite(mcsim.qml(sky, lmin=4).sigma()).all()


@pytest.mark.parametrize(
    ("keys", "kind", "named"),
    [
        ({"code": np.tanh}, "not linear", "filter.code"),
        ({"code": lambda maps: maps + 1}, "not linear", "filter.code"),
        ({"code": lambda maps: maps[0]}, "bad code", "(768,)"),
        ({"code": cut_orders, "options": {"order": 2}}, "bad code", "`options`"),
        ({"code": by_matrix, "adjoint": by_matrix}, "wrong adjoint", "filter.adjoint"),
        ({"matrix": sparse.eye_array(100)}, "wrong shape", "2304"),
        ({"m_cut": 2, "ell_cut": 3}, "conflicting keys", "m_cut and ell_cut"),
        ({"m_cut": 17}, "nothing left", "m_cut"),
    ],
)
def test_a_filter_that_cannot_be_is_refused(keys, kind, named):
    with refused(kind, named):
        dense.observation(filter=keys)


def test_two_closures_of_one_source_are_two_filters():
    def scaled(factor):
        return lambda maps: factor * maps

    channels = {name: {"filter": {"code": scaled(x)}} for name, x in [("a", 0.5), ("b", 0.8)]}
    estimator = mcsim.pcl(mcsim.Observation(nside=4, channels=channels), spectra=["TT"])
    assert np.allclose(estimator.transfer, [[0.25], [0.4], [0.64]])


def test_a_matrix_of_q_and_u_in_a_file_leaves_t_alone(tmp_path):
    sparse.save_npz(tmp_path / "f.npz", sparse.csc_matrix(MATRIX[PIXELS:, PIXELS:]))
    plain = np.nan_to_num(dense.observation().simulate(0))
    wanted = np.r_[plain[0], MATRIX[PIXELS:, PIXELS:] @ plain[1:].ravel()]
    stated = {"file": tmp_path / "f.npz", "ordering": "ring"}
    found = dense.observation(filter={"matrix": stated}).simulate(0).ravel()
    assert np.allclose(found[SEEN], wanted[SEEN])


@pytest.mark.parametrize("already", ["", "sky", "noise", "sky noise"])
def test_numbered_maps_are_filtered_unless_they_have_been(already):
    rng, matrix = np.random.default_rng(0), dense.order_cut(3)
    raw = dict(zip(("sky", "noise"), rng.normal(size=(2, 2, 3 * PIXELS)), strict=True))
    given = {
        key: {
            "file": (maps @ matrix.T if key in already else maps).reshape(2, 3, -1),
            "filtered": key in already,
            "units": "uK",
        }
        for key, maps in raw.items()
    }
    noise = dense.WHITE | {"maps": given["noise"]}
    sky = dense.observation(filter={"m_cut": 3}, maps=given["sky"], noise=noise)
    assert np.allclose(sky.simulate(1).ravel()[SEEN], (matrix @ sum(raw.values())[1])[SEEN])


def test_the_commands_run_on_two_ranks_and_export_the_transfer_function(tmp_path):
    flat = {"kind": "pcl", "bands": 5, "window_accuracy": 0.1, "remove_dipole": True}
    table = campaigns.campaign(flat=flat) | {"filter": {"m_cut": 2}}
    path, out = campaigns.write(table, tmp_path / "c.toml"), tmp_path / "two"
    assert campaigns.command("run", path, "-o", out, ranks=2).returncode == 0
    alone = campaigns.run(table, tmp_path / "one")["flat"]
    assert np.array_equal(mcsim.load(out)["flat"].samples, alone.samples)
    assert main(["export", str(out), "--transfer", str(tmp_path / "t.txt")]) == 0
    columns = np.loadtxt(tmp_path / "t.txt").T
    assert np.array_equal(columns[3::2], alone.transfer)
    assert np.array_equal(columns[4::2], alone.transfer_error)
    assert "Transfer function" in mcsim.write_report(out).read_text()
    with refused("another campaign", "filter.m_cut was 2 and is now 3"):
        campaigns.run(table | {"filter": {"m_cut": 3}}, out)


def test_a_filter_that_mixes_t_with_polarisation_needs_all_three_maps():
    table = campaigns.campaign() | {"filter": {"matrix": MATRIX}}
    estimator = mcsim.build(table)["flat"]
    maps = estimator.observation.simulate(0)
    with refused("missing stokes", "filter"):
        estimator(maps[1:])
    with refused("missing stokes", "filter"):
        mcsim.estimate(table, maps[1:], None, quiet=True)
    sky = dense.observation(filter={"matrix": MATRIX}, noise=dense.WHITE | {"maps": [maps[1:]] * 2})
    with refused("missing stokes", "T, Q, U"):
        mcsim.pcl(sky, bands=5, spectra=["BB"], noise_bias="simulations")


def test_code_that_is_told_its_channel_shares_no_windows():
    def gain(maps, channel):
        return maps * (1.0002 if channel == "b" else 1)

    sky = mcsim.Observation(nside=4, channels={"a": {}, "b": {}}, filter={"code": gain})
    estimator = mcsim.pcl(sky, spectra=["TT"])
    assert np.allclose(estimator.transfer["TT:b:b"], 1.0002**2, rtol=1e-9)
    maps = sky.simulate(0)
    assert np.array_equal(pickle.loads(pickle.dumps(estimator))(maps), estimator(maps))


def test_effects_cannot_reach_maps_that_are_filtered_already():
    maps = {"file": np.ones((2, 3, PIXELS)), "filtered": True}
    with refused("conflicting keys", "effects", "`filtered`"):
        dense.observation(filter={"m_cut": 1}, maps=maps, effects=[{"code": lambda x, rng: 2 * x}])
