"""Arrays in, labelled band powers out, and the same numbers as a campaign's."""

import copy
import pickle
import subprocess
import sys

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from campaigns import C2, NOISES, WHITE, campaign, run
from refusals import refused, warned

import mcsim
from mcsim.base.cache import SetupCache
from mcsim.estimators import covariances

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SKY = {"nside": 8, "r": 0.5, "beam_fwhm_arcmin": 300}
KEYS = {
    "flat": {"bands": 3, "apodise": {"method": "C2", "radius_deg": 10}, "remove_dipole": True},
    "low": {"bands": 3, "compress_lmax": 10},
}
ESTIMATORS = {
    "flat": {"kind": "pcl", "models": ["exact", "narrow_kernel"], **KEYS["flat"]},
    "low": {"kind": "qml", **KEYS["low"]},
    "best": {"kind": "hybrid", "inputs": ["low", "flat"]},
}


def library(noise=WHITE, **keys):
    observation = mcsim.Observation(**SKY, mask="galactic", noise=mcsim.Noise(**noise), **keys)
    flat, low = mcsim.pcl(observation, **KEYS["flat"]), mcsim.qml(observation, **KEYS["low"])
    return observation, {"flat": flat, "low": low, "best": mcsim.hybrid([low, flat])}


@pytest.fixture(scope="module")
def made():
    return library()


@pytest.fixture(scope="module")
def flat(made):
    return made[1]["flat"]


@pytest.fixture(scope="module")
def maps(made):
    return made[0].simulate(0)


@pytest.mark.parametrize(
    ("noise", "precision", "rounding"),
    [(WHITE, "single", 1e-4), (NOISES["matrix"] | {"splits": 2}, "double", 1e-10)],
)
def test_it_gives_a_campaigns_rows_windows_and_covariances(noise, precision, rounding, tmp_path):
    observation, estimators = library(noise, precision=precision)
    table = campaign(8, noise, run={"precision": precision, "seed": 5}, **ESTIMATORS)
    results, skies = run(table, tmp_path, 50), observation.simulate(range(50), seed=5)
    assert skies.shape == (50, *[2] * ("splits" in noise), 3, 768)
    for name, estimator in estimators.items():
        stored, sigma = results[name], results[name].sigma("exact")
        assert np.abs((estimator(skies) - stored.samples) / sigma).max() < rounding
        assert np.abs((estimator.expected - stored.expected) / sigma).max() < 1e-10
        np.testing.assert_allclose(estimator.windows, stored.windows, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(estimator.sigma("exact"), sigma, rtol=1e-10)
        assert estimator.chosen == stored.chosen
    between = estimators["flat"].covariance("exact", estimators["low"])
    np.testing.assert_allclose(between, results.cross_covariance("flat", "low", "exact"), 1e-8)
    np.testing.assert_allclose(estimators["flat"].sigma(), results["flat"].sigma("exact"))


def test_build_gives_a_campaigns_estimators_and_its_skies(tmp_path):
    def mine(setup):
        return lambda maps: np.full((1, 15), maps[0].std())

    custom = {"kind": "custom", "code": mine, "spectra": ["TT"]}
    table = campaign(run={"seed": 3}, mine=custom, truth={"kind": "input"}, **ESTIMATORS)
    table["effects"] = [{"code": lambda maps, rng: maps * rng.uniform(1, 2)}]
    estimators, results = mcsim.build(table), run(table, tmp_path, 20)
    assert list(estimators) == list(results)
    skies = estimators["flat"].observation.simulate(range(20))
    for name in ("mine", *ESTIMATORS):
        assert (
            np.abs((estimators[name](skies) - results[name].samples) / results[name].sigma()).max()
            < 1e-9
        )
    with refused("needs simulations", "`input`"):
        estimators["truth"](skies)


def test_only_the_input_estimator_is_given_cosmic_variance():
    custom = {"kind": "custom", "code": lambda setup: lambda maps: np.ones((6, 15))}
    estimators = mcsim.build(campaign(mine=custom, truth={"kind": "input"}, flat={"kind": "pcl"}))
    mine, truth = estimators["mine"], estimators["truth"]
    knox = 2 * truth.observation.theory[1, 2:] ** 2 / (2 * truth.ell + 1)
    np.testing.assert_allclose(truth.covariance("exact")["EE"], np.diag(knox))
    for first, second in [(mine, mine), (mine, truth), (estimators["flat"], mine)]:
        with refused("model does not apply", "exact"):
            first.covariance("exact", second)
        with refused("no model"):
            first.covariance(other=second)
        with refused("no model", "'mine'"):
            covariances.covariance("exact", first._built, second._built, None, SetupCache())


def test_it_writes_no_file_and_starts_no_mpi(tmp_path):
    script = """
import os, sys, mcsim
written = []
def watch(event, arguments):
    opened = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if opened or event == "os.mkdir":
        written.append(str(arguments[0]))
sys.addaudithook(watch)
observation = mcsim.Observation(nside=4, mask="galactic", noise=mcsim.Noise(sigma_t_uk=1))
best = mcsim.hybrid([mcsim.pcl(observation, bands=3), mcsim.qml(observation, bands=3)])
best(observation.simulate(range(20))), best.covariance("exact")
kernels = os.environ.get("NUMBA_CACHE_DIR") or "__pycache__"
paths = [path for path in written if "__pycache__" not in path and kernels not in path]
print([path for path in paths if not path.isdigit()])
print([name for name in sys.modules if name.startswith(("mpi4py", "h5py", "mcsim.runtime"))])
"""
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert shown.split() == [b"[]", b"[]"]
    assert not list(tmp_path.iterdir())


def test_a_realisation_does_not_depend_on_which_others_are_asked_for(made):
    observation = made[0]
    all_of_them = observation.simulate(range(40))
    assert np.array_equal(
        observation.simulate(np.array([33, 2, 2, 17])), all_of_them[[33, 2, 2, 17]]
    )
    assert np.array_equal(observation.simulate(np.int64(33)), all_of_them[33])
    assert not np.array_equal(observation.simulate(33, seed=2), all_of_them[33])
    released = mcsim.simulate(campaign(run={"precision": "single"}), 33, quiet=True)
    np.testing.assert_allclose(released[0], all_of_them[33], atol=1e-3)


def test_any_axes_before_the_maps_own_are_a_stack(made, flat):
    skies = made[0].simulate(range(24))
    powers = flat(skies.reshape(2, 12, 3, 768))
    assert (powers.shape, powers["BB"].shape, flat(skies[:1]).shape) == (
        (2, 12, 6, 5),
        (2, 12, 5),
        (1, 6, 5),
    )
    for same in (skies[17], list(skies[17]), skies[17].tolist()):
        assert np.abs((flat(same, band_limited=True) - powers[1, 5]) / flat.sigma()).max() < 1e-10


@pytest.mark.parametrize("name", ESTIMATORS)
def test_t_alone_and_q_and_u_alone_give_their_own_spectra(name, made, maps):
    estimator = made[1][name]
    whole = estimator(maps)
    blank = np.array([maps[0], *np.full((2, 768), hp.UNSEEN)])
    for part, spectra in [(maps[0], "TT"), (maps[:1], "TT"), (blank, "TT"), (maps[1:], "EE BB EB")]:
        found = estimator(part, band_limited=True)
        assert found.spectra == tuple(spectra.split())
        np.testing.assert_allclose(found, [whole[one] for one in found.spectra], rtol=1e-9)


def test_an_estimator_that_mixes_t_with_polarisation_refuses_either_alone(made, maps):
    optimal = mcsim.qml(made[0], **KEYS["low"], reshape=False)
    with refused("missing stokes", "spectra=['TT']"):
        optimal(maps[0])
    assert mcsim.qml(made[0], **KEYS["low"], reshape=False, spectra=["TT"])(maps[0]).shape == (1, 3)


def test_what_an_array_carries_is_honoured_and_masked_pixels_are_not_read(
    made, flat, maps, tmp_path
):
    wanted, cut = flat(maps), made[0].mask == 0
    hp.write_map(
        tmp_path / "m.fits", hp.reorder(maps, r2n=True) / 1e3, nest=True, column_units="mK"
    )
    forms = [
        *(np.where(cut, junk, maps) for junk in (np.nan, np.inf, hp.UNSEEN, 1e12)),
        hp.ma(np.where(cut, hp.UNSEEN, maps)),
        maps / 1e6 * u.K,
        tuple(maps / 1e3 * u.mK),
        {"file": maps * [[1], [1], [-1]], "convention": "IAU"},
        tmp_path / "m.fits",
        mcsim.read_map(tmp_path / "m.fits"),
    ]
    for form in forms:
        assert np.abs((flat(form, band_limited=True) - wanted) / flat.sigma()).max() < 1e-10
    for stack in ([[tmp_path / "m.fits"] * 2], {"file": [[maps / 1e3] * 2], "units": "mK"}):
        np.testing.assert_allclose(flat(stack, band_limited=True), [[wanted] * 2], rtol=1e-9)
    hidden = np.ma.masked_array(maps, np.broadcast_to(np.arange(768) < 3, maps.shape))
    for form in (hidden, list(hidden)):
        with refused("unseen pixels", "3 pixels"):
            flat(form)


def test_no_input_is_changed_and_no_later_change_of_it_matters(maps):
    mask, given = np.ones(768), maps.copy()
    observation = mcsim.Observation(**SKY, mask=mask, noise=WHITE)
    mask[:100] = 0
    mcsim.pcl(observation, bands=3)(given)
    assert observation.sky_fraction == 1
    assert np.array_equal(given, maps)
    with pytest.raises(AttributeError, match="cannot be changed"):
        observation.mask = mask
    with pytest.raises(AttributeError, match="cannot be changed"):
        observation.beam_fwhm_arcmin = 60
    with pytest.raises(ValueError, match="read-only"):
        observation.mask[0] = 0


def test_the_results_are_labelled_and_pass_for_arrays(made, flat, maps):
    powers, covariance, low = flat(maps), flat.covariance("exact"), made[1]["low"]
    assert list(powers.ell) == [3, 6, 9, 12, 15]
    assert np.array_equal(powers["TE"], np.asarray(powers)[3])
    assert np.array_equal(powers.mean(axis=0), np.mean(powers.values, axis=0))
    assert np.array_equal(covariance["EE", "BB"], np.asarray(covariance)[1, :, 2])
    assert np.array_equal(covariance.matrix, covariance.reshape(30, 30))
    assert np.array_equal(flat.sigma("exact")["BB"], np.sqrt(covariance["BB"].diagonal()))
    assert np.array_equal(flat.windows["BB", "EE"], flat.windows[2, :, 1])
    assert flat.covariance("exact", low).shape == (6, 5, 6, 3)
    np.testing.assert_allclose(np.tensordot(flat.windows, made[0].theory), flat.expected)
    for again in (pickle.loads(pickle.dumps(covariance)), copy.deepcopy(covariance)):
        assert np.array_equal(again, covariance)
    with pytest.raises(KeyError, match=r"no spectrum 'BE'\. Choose from TT"):
        powers["BE"]

    with refused("different spectra", "TT and TT EE BB"):
        flat(maps[0]) - flat.expected

    expected = changed = flat.expected
    before = np.array(expected)
    changed -= 1
    assert np.array_equal(changed, before - 1)
    assert np.array_equal(expected, before)


def test_a_model_that_cannot_hold_gives_a_warning():
    observation = mcsim.Observation(**SKY, noise=mcsim.Noise(**NOISES["stripes"]))
    with warned("model ignores noise", "narrow_kernel"):
        mcsim.pcl(observation).sigma("narrow_kernel")
    inputs = [mcsim.pcl(observation), mcsim.qml(observation, compress_lmax=6)]
    with warned("model ignores noise", "narrow_kernel"):
        mcsim.hybrid(inputs, weights_model="narrow_kernel").sigma("narrow_kernel")


def test_the_default_model_is_the_most_trusted_of_those_listed(made):
    for models, default in [(["scalar"], "scalar"), (["scalar", "exact"], "exact")]:
        flat = mcsim.pcl(made[0], bands=3, spectra=["TT"], models=models, exact_accuracy=0.1)
        assert np.array_equal(flat.covariance(), flat.covariance(default))
    assert 0 < flat.covariance().model_error[0] < 0.2


def test_an_estimator_can_be_pickled_without_the_set_up_of_others(made, maps):
    stored = {name: pickle.dumps(estimator) for name, estimator in made[1].items()}
    assert len(stored["flat"]) < len(stored["low"]) / 2
    again, best = pickle.loads(stored["best"]), made[1]["best"]
    assert np.array_equal(again(maps), best(maps))
    np.testing.assert_allclose(again.sigma(), best.sigma(), rtol=1e-10)


def test_a_supplied_covariance_is_a_model(made):
    flat = mcsim.pcl(made[0], bands=5, spectra=["TT"], covariances={"mine": 4 * np.eye(3)})
    assert np.array_equal(flat.sigma("mine"), [[2, 2, 2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o, e: mcsim.Observation(nsdie=8), "Did you mean `nside`"),
        (lambda o, e: mcsim.Observation(nside=12), "^nside must be a power of two"),
        (lambda o, e: mcsim.Observation(nside=8, mask="sky.fits"), r"^mask: /.*/sky\.fits: "),
        (lambda o, e: e["flat"]([o.hits, o.hits[:12]]), "different shapes"),
        (lambda o, e: mcsim.Observation(nside=8, mask="galatic"), "Did you mean `galactic`"),
        (lambda o, e: mcsim.Observation(nside=8, mask=np.ones(700)), "not a whole HEALPix map"),
        (lambda o, e: mcsim.Observation(nside=8, mask=-np.ones(768)), "negative weights"),
        (lambda o, e: mcsim.Observation(nside=8, spectra=o.theory[:, :9]), "ends at l = 8"),
        (lambda o, e: mcsim.Observation(nside=8, spectra=o.theory[:3]), "which spectra it holds"),
        (lambda o, e: mcsim.Noise(depth=3), "Did you mean `depth_t_uk_arcmin`"),
        (lambda o, e: mcsim.pcl(o, band=3), "Did you mean `bands`"),
        (lambda o, e: mcsim.pcl(o, reshape=False), "belongs to kind = 'qml'"),
        (lambda o, e: mcsim.pcl(o, lmax=40), "^lmax = 40 .* lmax, 16"),
        (
            lambda o, e: mcsim.qml(mcsim.Observation(nside=256), solver="dense"),
            "needs .* GB.*compress_lmax = 48",
        ),
        (lambda o, e: mcsim.hybrid([e["low"], mcsim.pcl(o, bands=4)]), "have different bands"),
        (lambda o, e: e["low"].covariance("scalar"), "does not apply.*Choose from exact"),
        (lambda o, e: e["flat"].covariance("exakt"), "Did you mean `exact`"),
        (lambda o, e: e["flat"](np.ones((3, 192))), "has nside 4, and the observation 8"),
        (lambda o, e: e["flat"](np.ones((5, 768))), r"pass maps\[:, None\]"),
        (lambda o, e: e["flat"](np.ones((768, 3))), "is no HEALPix map"),
        (lambda o, e: e["flat"](np.ones(768) * 1j), "Give real numbers"),
        (lambda o, e: e["flat"](np.ones(768) * u.Jy), "Convert it to thermodynamic"),
        (lambda o, e: o.simulate(-1), "They count from 0"),
        (lambda o, e: o.simulate([0.5]), "no realisation 0.5"),
        (lambda o, e: o.simulate(0, seed=-1), "seed must be .* got -1"),
        (lambda o, e: o.simulate(range(10**12)), "simulate fewer"),
    ],
)
def test_bad_input_is_refused_with_its_cure(call, message, made):
    with pytest.raises(mcsim.InputError, match=message):
        call(*made)


@pytest.mark.parametrize(
    ("call", "kind", "named"),
    [
        (lambda o, e: mcsim.pcl(o.mask), "wrong type", "mcsim.Observation"),
        (lambda o, e: mcsim.hybrid([e["flat"]]), "too few inputs", "two or more"),
        (lambda o, e: mcsim.hybrid([e["flat"], "low"]), "wrong type", "'low'"),
        (
            lambda o, e: mcsim.hybrid([e["low"], mcsim.pcl(mcsim.Observation(**SKY), bands=3)]),
            "different observations",
            "Observation",
        ),
        (lambda o, e: e["flat"].covariance("corrected"), "needs simulations", "campaign"),
    ],
)
def test_a_wrong_argument_is_refused_by_kind(call, kind, named, made):
    with refused(kind, named):
        call(*made)


def test_splits_need_their_axis(maps):
    observation = mcsim.Observation(**SKY, noise=mcsim.Noise(sigma_t_uk=1, splits=2))
    flat = mcsim.pcl(observation, bands=3)
    assert flat(observation.simulate(0)[:, :1]).spectra == ("TT",)
    for wrong in (maps, maps[:2], np.array([maps] * 3)):
        with refused("wrong shape", "2 splits"):
            flat(wrong)


def test_noise_and_supplied_covariances_are_copied_too():
    hits, matrix = np.ones(768), 4 * np.eye(3)
    noise = mcsim.Noise(hits=hits, sigma_t_uk=1)
    hits[:100] = 0
    observation = mcsim.Observation(**SKY, noise=noise)
    assert observation.sky_fraction == 1
    estimator = mcsim.pcl(observation, bands=5, spectra=["TT"], covariances={"mine": matrix})
    matrix *= 100
    for one in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert np.array_equal(one.sigma("mine"), [[2, 2, 2]])


def test_what_an_estimator_keeps_cannot_be_edited(flat):
    before = np.array(flat.expected)
    bb, every = flat.expected["BB"], flat.expected
    bb *= 2
    every *= 2
    assert np.array_equal(flat.expected, before)
    assert np.array_equal(every, 2 * before)
    for kept in (flat.expected, flat.noise_bias, flat.windows):
        with pytest.raises(ValueError, match="read-only"):
            np.asarray(kept)[0] = 0
    with pytest.raises(TypeError):
        np.multiply(flat.expected, 2, out=flat.expected)


@pytest.mark.parametrize("keys", [{"bands": 3, "flat_in": "Dl"}, {"bands": 100}])
def test_arithmetic_between_different_bands_is_refused(flat, keys):
    with refused("different bands", "flat_in"):
        mcsim.pcl(flat.observation, **keys).expected - flat.expected


def test_an_estimator_from_a_pickle_joins_a_new_one(made, maps):
    low, flat, best = (made[1][name] for name in ("low", "flat", "best"))
    again = mcsim.hybrid([pickle.loads(pickle.dumps(low)), flat])
    assert np.abs((again(maps) - best(maps)) / best.sigma()).max() < 1e-8


def test_a_covariance_knows_its_diagonal_and_its_columns(made):
    low, flat = made[1]["low"], made[1]["flat"]
    assert np.array_equal(np.sqrt(flat.covariance().diagonal()), flat.sigma())
    assert np.array_equal(flat.covariance("exact", low).column_ell, low.ell)
    with refused("different bands", "diagonal"):
        flat.covariance("exact", low).diagonal()


@pytest.mark.parametrize(
    "keys", [{}, {"remove_dipole": True}, {"nside": 4}, {"compress_lmax": 10}], ids=str
)
def test_masked_pixels_may_hold_anything(flat, keys):
    observation = flat.observation
    sky = observation.simulate(np.array(3))
    spoilt = np.where(observation.mask > 0, sky, 1e14)
    pure = mcsim.pcl(observation, bands=5, purify_b=True, apodise=C2 | {"radius_deg": 45})
    for estimator in (mcsim.qml(observation, bands=3, **keys), flat, pure):
        assert np.array_equal(estimator(spoilt, band_limited=True), estimator(sky))


def test_a_stack_in_which_one_map_lacks_q_and_u_is_refused(flat, maps):
    stack = np.array([maps, maps])
    stack[0, 1:] = np.nan
    with refused("unseen pixels"):
        flat(stack)


def test_forms_that_python_users_expect(flat, tmp_path):
    observation, ell = flat.observation, np.arange(17)
    assert flat.models[0] == "exact"
    assert set(flat.models) == {"narrow_kernel", "scalar", "exact"}
    assert list(mcsim.pcl(observation, bands=np.linspace(2, 17, 4)).ell_min) == [2, 7, 12]
    dl = observation.theory[1] * ell * (ell + 1) / (2 * np.pi)
    from_dl = mcsim.Observation(nside=8, spectra={"EE": dl, "form": "Dl"})
    np.testing.assert_allclose(from_dl.theory[1], observation.theory[1])
    table = campaign(noise=None) | {"noise": mcsim.Noise(sigma_t_uk=1, splits=2)}
    assert mcsim.build(table)["flat"].observation.splits == 2


@pytest.mark.parametrize(
    ("slip", "cure"),
    [
        (lambda f: mcsim.Observation(nside=8, beam_fwhm_arcmin=4 * u.deg), "Give a plain number"),
        (lambda f: mcsim.Observation(nside=8, beam=240), "a width is `beam_fwhm_arcmin`"),
        (lambda f: mcsim.Observation(nside=8, noise=5), r"give an mcsim\.Noise"),
        (lambda f: mcsim.Noise(sigma_p_uk=np.ones(768)), "inverse squares as `hits`"),
        (lambda f: mcsim.pcl(f.observation, purify_e=True), "Only B can be purified"),
        (lambda f: f.covariance(f), "as `other=`"),
        (lambda f: mcsim.read_map("m.fits", nest=True), 'ordering = "nested"'),
        (lambda f: mcsim.read_map("m.fits"), 'by keyword, for example units = "mK"$'),
        (lambda f: mcsim.build(campaign() | {"effects": [{"options": {"f": abs}}]}), "a function"),
    ],
)
def test_slips_from_other_programs_get_their_cure(slip, cure, flat, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hp.write_map("m.fits", np.ones(768), dtype=float)
    with pytest.raises(mcsim.InputError, match=cure):
        slip(flat)
