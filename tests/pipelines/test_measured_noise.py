"""Noise from a table of N_l, from a dense matrix, and from inverses and .npz files."""

from functools import cache

import brute_force
import dense_pipeline as dense
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from campaigns import assert_within_chance
from dense_pipeline import HITS, LMAX, NSIDE, PER_HIT, PIXELS
from hypothesis import given, settings, strategies
from refusals import refused

import mcsim
from mcsim.base.arrays import read_only
from mcsim.io.noise import read_noise_spectrum
from mcsim.io.source import Source

ELL = np.arange(LMAX + 1.0)
NL = np.array(
    [5 * (1 + 9 / (1 + ELL)), 1e-3 * (1 + 4 / (1 + ELL)), 8e-4 * (1 + 30 / (1 + ELL) ** 2)]
)
KINDS = {"pcl": mcsim.pcl, "qml": mcsim.qml}


def matrix_of_spectrum(per_hit=PER_HIT):
    """What is the same at every l is white, and the rest is band-limited."""
    floor = np.array([NL[0, -1], *[NL[1:, -1].min()] * 2])
    excess = np.pad(NL[:, ELL.astype(int).clip(2)] - floor[:, None], [(0, 3), (0, 0)])
    whole = brute_force.signal_covariance(excess, NSIDE)
    whole += np.diag(np.repeat(floor, PIXELS)) * PIXELS / (4 * np.pi)
    return whole * np.outer(*[np.tile(np.sqrt(per_hit), 3)] * 2)


@cache
def dense_matrix():
    """Stripes of a sort, which tie T to Q and U."""
    shapes = np.array(dense.templates(6)).reshape(6, -1) * np.sqrt(dense.WHITE_MATRIX.diagonal())
    return read_only(dense.WHITE_MATRIX + 0.05 * shapes.T @ shapes)


def filter_of(estimator):
    return (dense.filter_of if estimator.kind == "qml" else dense.pcl_filter)(estimator)


@pytest.mark.parametrize(("kind", "splits"), [("pcl", 1), ("pcl", 3), ("qml", 1)])
@pytest.mark.parametrize("term", ["spectrum", "covariance"])
def test_expected_and_exact_equal_brute_force_and_the_simulations(term, kind, splits):
    stated, matrix = (NL, matrix_of_spectrum()) if term == "spectrum" else [dense_matrix()] * 2
    sky = dense.observation(noise={"hits": HITS, term: stated, "splits": splits})
    estimator = KINDS[kind](sky, bands=5)
    dense.assert_equals_dense(estimator, filter_of(estimator), matrix)
    dense.assert_simulations_agree(estimator)


def test_all_the_terms_that_are_stated_add_up():
    noise = dense.WHITE | {"spectrum": NL, "covariance": dense_matrix()}
    estimator = mcsim.pcl(dense.observation(noise=noise), bands=5)
    matrix = dense.WHITE_MATRIX + matrix_of_spectrum() + dense_matrix()
    dense.assert_equals_dense(estimator, filter_of(estimator), matrix)


def test_a_spectrum_follows_the_hits_of_each_split():
    hits = [HITS * (1.3 + dense.Z), HITS * 2]
    sky = dense.observation(noise={"hits": hits, "splits": 2, "spectrum": NL})
    null, mean = mcsim.pcl(sky, bands=5, difference=[[0, 1]]), np.sum(hits, axis=0)[HITS > 0].mean()
    noise = sum(matrix_of_spectrum(mean / np.where(HITS > 0, one, np.inf)) for one in hits)
    filter = filter_of(null)
    wanted = brute_force.mean_spectra(filter @ noise @ filter.T)
    wanted = np.tensordot(null._built.form.decoupling.dense(), wanted)
    assert np.abs((null.noise_bias - wanted) / null.sigma("exact")).max() < 1e-8
    dense.assert_simulations_agree(mcsim.pcl(sky, bands=5))


def test_a_beam_that_is_divided_out_is_put_back():
    beam = hp.gauss_beam(np.radians(5), LMAX)
    stated = {"file": NL / beam**2, "deconvolved": True}
    skies = [dense.observation(noise={"spectrum": one}, pixel_window=True) for one in (NL, stated)]
    maps = [sky.simulate(0)[1:] for sky in skies]
    assert np.allclose(*maps, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("term", ["spectrum", "knee"])
def test_the_approximate_models_take_correlated_noise(term):
    ell = np.arange(65.0).clip(1)
    noise = {"spectrum": np.outer([2, 1e-2, 1e-2], 1 + 40 / ell)}
    if term == "knee":
        noise = {"sigma_t_uk": 45, "sigma_p_uk": 3, "knee": {"ell_t": 40, "ell_p": 40}}
    keys = {"bands": 8, "apodise": {"method": "C2", "radius_deg": 15}, "exact_accuracy": 0.002}
    sky = mcsim.Observation(nside=32, mask="galactic", noise=noise | {"hits": "planck"})
    whole, white = (
        mcsim.pcl(sky, spectra=["TT", "EE", "BB"], assume_noise=one, **keys)
        for one in ("full", "white")
    )
    for model in ("scalar", "narrow_kernel"):
        found, usual = (
            np.abs(one.sigma(model) / one.sigma("exact") - 1)[:, 2:-1] for one in (whole, white)
        )
        assert (found < usual + 0.01).all()
        assert (whole.sigma(model) / white.sigma(model))[1:, 2].min() > 1.5


def stored(folder, form):
    matrix, seen = dense_matrix(), np.ix_(dense.SEEN, dense.SEEN)
    if form == "inverse in mK":
        inverse = np.zeros_like(matrix)
        inverse[seen] = np.linalg.inv(matrix[seen])
        np.save(folder / "n.npy", (inverse + inverse.T) / 2 * 1e6)
        return {"file": folder / "n.npy", "inverse": True, "units": "mK^-2", "ordering": "ring"}
    if form == "npz":
        np.savez_compressed(folder / "n.npz", covariance=matrix, nside=NSIDE)
        return {"file": folder / "n.npz", "key": "covariance", "ordering": "ring"}
    order = (hp.nest2ring(NSIDE, np.arange(PIXELS)) + PIXELS * np.arange(3)[:, None]).ravel()
    signs = np.repeat([1, 1, -1], PIXELS)
    cards = fits.Header({"ORDERING": "NESTED", "POLCCONV": "IAU", "BUNIT": "K^2"})
    fits.writeto(
        folder / "n.fits", 1e-12 * (matrix * np.outer(signs, signs))[np.ix_(order, order)], cards
    )
    return folder / "n.fits"


@pytest.mark.parametrize("form", ["inverse in mK", "npz", "nested IAU image in K"])
def test_a_dense_matrix_is_the_same_in_any_form(tmp_path, form):
    sky = dense.observation(noise={"covariance": stored(tmp_path, form)})
    assert np.array_equal(sky.hits > 0, HITS > 0)
    # The estimators see only this root, and the first test compares them with brute force.
    root, wanted = sky._experiment.model.first.noise.correlated["covariance"].root, dense_matrix()
    sigma = np.sqrt(np.where(dense.SEEN, wanted.diagonal(), 1))
    assert np.abs((root @ root.T - wanted) / np.outer(sigma, sigma)).max() < 1e-10


def test_a_dense_matrix_of_q_and_u_leaves_t_without_noise():
    matrix = dense_matrix().copy()
    sky = dense.observation(noise={"covariance": matrix[PIXELS:, PIXELS:]})
    matrix[:PIXELS], matrix[:, :PIXELS] = 0, 0
    estimator = mcsim.pcl(sky, bands=5)
    dense.assert_equals_dense(estimator, filter_of(estimator), matrix)


def indefinite():
    matrix = np.eye(2 * PIXELS)
    matrix[:3, :3] = 1.9 * np.eye(3) - 0.9
    return matrix


@pytest.mark.parametrize(
    ("noise", "kind", "named"),
    [
        ({"covariance": np.eye(2 * 192)}, "wrong shape", ["2304", "nside = 4"]),
        ({"covariance": indefinite()}, "not a covariance", ["noise.covariance", "row 2"]),
        ({"covariance": np.tri(2 * PIXELS)}, "not symmetric", []),
        ({"spectrum": NL[:, :10]}, "missing multipoles", ["noise.spectrum", "l = 9"]),
        ({"spectrum": -NL}, "unphysical spectra", ["TT"]),
    ],
)
def test_noise_that_cannot_be_is_refused(noise, kind, named):
    with refused(kind, *named):
        dense.observation(noise=noise)


@settings(max_examples=25)
@given(strategies.integers(0, 12), strategies.booleans(), strategies.sampled_from([" ", ",", "\t"]))
def test_a_table_gives_its_values_from_any_first_multipole(tmp_path_factory, first, as_dl, gap):
    path, form = tmp_path_factory.mktemp("nl") / "nl.txt", "Dl" if as_dl else "Nl"
    values = NL * (ELL * (ELL + 1) / (2 * np.pi) if as_dl else 1)
    header = gap.join(["ell", *(f"{form}_{name}" for name in ("TT", "EE", "BB"))])
    np.savetxt(path, np.c_[ELL, values.T][first:], header=header, delimiter=gap)
    found = read_noise_spectrum(Source(str(path)), LMAX).values
    assert np.allclose(found, NL[:, np.arange(LMAX + 1).clip(max(first, 2))], rtol=1e-12)
    picked = read_noise_spectrum(Source(str(path), field=2), LMAX).values
    assert np.array_equal(picked, [0 * found[0], found[1], found[1]])


def test_a_covariance_with_an_estimator_that_ignores_a_dense_matrix_has_that_matrix():
    sky = dense.observation(noise={"covariance": dense_matrix()})
    whole, white = (mcsim.pcl(sky, bands=5, assume_noise=one) for one in ("full", "white"))
    for found in (whole.covariance("exact", white), white.covariance("exact", whole)):
        assert brute_force.covariance_error(found.values, whole.covariance("exact").values) < 1e-8


def test_the_table_of_the_simons_observatory_is_read_as_it_is(public_data):
    path = public_data / "noise" / "SO_LAT_Nell_T_atmv1_baseline_fsky0p4_ILC_CMB.txt"
    table = np.loadtxt(path)
    with refused("unknown columns", "5 columns"):
        mcsim.Observation(nside=32, noise={"spectrum": path})
    with refused("may be deconvolved"):
        mcsim.Observation(nside=32, noise={"spectrum": {"file": path, "field": 1}})
    stated = {"file": path, "field": 4, "deconvolved": True}
    keys = {"nside": 32, "beam_fwhm_arcmin": 60, "pixel_window": False}
    sky = mcsim.Observation(**keys, noise={"spectrum": stated})
    assert "below l = 40 its first value is held" in " ".join(sky.notes)
    bias = mcsim.pcl(sky, remove_dipole=False).noise_bias
    assert np.allclose(bias["TT"], table[(np.arange(2, 65) - 40).clip(0), 4], rtol=1e-4)
    assert not bias["EE"].any()


def test_the_forecast_for_planck_is_read_as_it_is(public_data):
    path = public_data / "noise" / "fake_planck_realistic.dat"
    table = np.loadtxt(path)
    table = table[np.argsort(table[:, 0])][:63]
    noise = {"spectrum": {"file": path, "deconvolved": True}}
    sky = mcsim.Observation(nside=32, pixel_window=False, noise=noise)
    assert np.allclose(mcsim.pcl(sky).noise_bias[:3], table[:, [1, 2, 2]].T, rtol=1e-4)


def test_a_destripers_matrix_and_its_inverse_give_the_same_noise(public_data):
    folder, units = public_data / "noise", {"npp": "uK^2", "invnpp": "uK^-2"}
    skies = [
        mcsim.Observation(
            nside=16,
            noise={
                "matrix": {
                    "file": folder / f"destriper_{name}_galactic.fits.gz",
                    "inverse": name == "invnpp",
                    "units": unit,
                }
            },
        )
        for name, unit in units.items()
    ]
    first, second = (one.simulate(0) for one in skies)
    both = np.isfinite(first)  # the first file leaves out the pixels that are poorly conditioned
    assert both.sum() == 3 * 317 and np.allclose(first[both], second[both], rtol=0, atol=1e-4)


def test_skies_from_a_finer_grid_show_aliasing():
    """healpy draws the same kind of sky, and averages it down."""
    sky = mcsim.Observation(nside=8, lmax=23, simulate_nside=32, noise={"sigma_p_uk": 0})
    estimator = mcsim.pcl(sky, bands=[2, 8, 16, 24], spectra=["TT", "EE", "BB"])
    theory = mcsim.Observation(nside=32, pixel_window=True)
    spectra = theory.theory[:4] * (theory.transfer[[0, 1, 1, 0]] * theory.transfer[[0, 1, 1, 1]])
    np.random.seed(1)  # noqa: NPY002 (healpy draws from it)
    theirs = [hp.ud_grade(hp.synfast(spectra, 32, lmax=64, new=True), 8) for _ in range(400)]
    ours, theirs = (
        np.asarray(estimator(maps, band_limited=True))  # which keeps the aliased bands
        for maps in (sky.simulate(range(400)), theirs)
    )
    error = np.hypot(ours.std(axis=0), theirs.std(axis=0)) / 20
    assert_within_chance(ours.mean(axis=0), error, theirs.mean(axis=0))
    assert ((ours.mean(axis=0) - estimator.expected) / error)[2, -1] > 10


def test_a_finer_grid_needs_a_theory_that_reaches_it():
    short = mcsim.Observation(nside=8).theory
    with refused("missing multipoles", "simulate_nside = 16", "l = 32", "spectra"):
        mcsim.Observation(nside=8, spectra=short, simulate_nside=16)
