"""PCL's band powers, windows and noise bias on CAR, against dense matrices."""

import itertools

import brute_force
import car_dense
import dense_covariance
import numpy as np
import pytest
from car_grids import BAND, PATCH

import mcsim
from mcsim.filters import image_response
from mcsim.sphere.probes import signs

LMAX, EDGES = 9, [2, 6, 10]
IMAGES = {"band": car_dense.Image(BAND), "patch": car_dense.Image(PATCH)}
DEPTHS = {"depth_t_uk_arcmin": 5000.0, "depth_p_uk_arcmin": 50.0}
FOURIER = {"lx": 1.5, "ly": 1.0}
NINE = list(itertools.product(range(3), repeat=2))
ELL = brute_force.ell_of_modes(LMAX)
IN_BAND = np.array([np.isin(ELL, range(*ends)) for ends in itertools.pairwise(EDGES)])
BINNING = IN_BAND / (2 * ELL + 1) / np.diff(EDGES)[:, None]  # from products of modes to bands
BY_ELL = ELL[:, None] == np.arange(LMAX + 1)

both_grids = pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)


def mask_of(image):
    return (1.5 + image.xyz[0]) / 2.5 * (image.xyz[1] < 0.7)


def observation(image, **keys):
    usual = {"car": image.table, "lmax": LMAX, "r": 0.5, "beam_fwhm_arcmin": 300, "noise": DEPTHS}
    return mcsim.Observation(**usual | {"mask": mask_of(image), "precision": "double"} | keys)


def usual_filter(image, map_filter=None):
    """Phi, which first subtracts the monopole and dipole that are fitted with the weight."""
    weight, dipole = mask_of(image), image.dipole()
    if map_filter is not None:
        left = (np.reshape(map_filter @ np.ravel(maps), np.shape(maps)) for maps in dipole)
        dipole = [maps for maps in left if np.abs(maps).max() > 1e-9]
    return image.pseudo_filter(weight, LMAX) @ (
        image.projector(dipole, weight) if dipole else np.eye(3 * weight.size)
    )


def beam(fwhm_arcmin):
    return np.exp(-ELL * (ELL + 1) * np.radians(fwhm_arcmin / 60) ** 2 / (16 * np.log(2)))


class Dense:
    """MASTER between two maps, from each one's matrix from the sky's modes to filtered modes.

    Spectra are 3 by 3 matrices between the fields of the first map and those of the second.
    """

    def __init__(self, first, second):
        first, second = map(brute_force.by_field, (first, second))
        coupling = np.array(
            [[BINNING @ (first[a, c] * second[b, d]) for c, d in NINE] for a, b in NINE]
        ).transpose(0, 2, 1, 3)
        size = len(NINE) * len(BINNING)
        inverse = np.linalg.inv((coupling @ IN_BAND.T).reshape(size, size))
        self.inverse = inverse.reshape(3, 3, len(BINNING), len(NINE), len(BINNING))
        self.windows = np.tensordot(self.inverse, coupling @ BY_ELL)

    def band_powers(self, products):
        """From the matrix of the products of the first map's modes with the second's."""
        products = brute_force.by_field(products)
        return np.tensordot(self.inverse, [BINNING @ products[a, b].diagonal() for a, b in NINE])


def by_name(matrices, estimator):
    """Pick an estimator's spectra from an array whose first two axes are fields."""
    return np.array([matrices["TEB".index(s[0]), "TEB".index(s[1])] for s in estimator.spectra])


def assert_close(found, wanted, sigma):
    assert np.abs((np.asarray(found) - wanted) / sigma).max() < 1e-8


def assert_equals_dense(estimator, image, filter, window=True, map_filter=None):
    """Check the windows, mean, noise bias and band powers of one channel, whose Phi is `filter`."""
    sky, sigma = estimator.observation, np.asarray(estimator.sigma("exact"))
    whole = filter if map_filter is None else filter @ map_filter
    response = whole @ image.window(window) @ image.synthesis(LMAX) * np.tile(beam(300), 3)
    dense, theory = Dense(response, response), np.asarray(sky.theory)

    # The windows of a spectrum ab and of its twin ba are added.
    twins = [[{a, b} == {c, d} for c, d in brute_force.PAIRS] for a, b in NINE]
    windows = np.einsum("sbnl,nt->sbtl", by_name(dense.windows, estimator), twins)
    sizes = np.sqrt(theory[np.array(brute_force.PAIRS)].prod(axis=1))
    assert_close(np.tensordot(np.abs(np.asarray(estimator.windows) - windows), sizes), 0, sigma)
    assert_close(estimator.expected, np.tensordot(windows, theory), sigma)

    maps = sky.simulate(0)
    modes = np.reshape(maps, (sky.splits, -1)) @ filter.T
    if sky.splits == 1:
        noise = brute_force.sandwich(whole, image.white_noise(*DEPTHS.values()))
        products = modes.T @ modes - noise
    else:
        noise = np.zeros((len(filter),) * 2)
        products = np.mean([np.outer(*pair) for pair in itertools.permutations(modes, 2)], axis=0)
    assert_close(estimator.noise_bias, by_name(dense.band_powers(noise), estimator), sigma)
    found = estimator(maps, band_limited=True)
    assert_close(found, by_name(dense.band_powers(products), estimator), sigma)


@both_grids
@pytest.mark.parametrize("window", [False, True], ids=["points", "window"])
@pytest.mark.parametrize("fourier", [None, FOURIER], ids=["whole", "cut"])
def test_with_and_without_the_pixel_window_and_the_fourier_filter(image, window, fourier):
    sky = observation(image, pixel_window=window, filter=fourier and {"fourier": fourier})
    map_filter = fourier and image.fourier_filter(np.ones(image.shape), **fourier)
    assert_equals_dense(
        mcsim.pcl(sky, bands=EDGES), image, usual_filter(image, map_filter), window, map_filter
    )


def test_splits_through_a_tapered_cosine_filter_that_undoes_a_bilinear_window():
    image, keys = IMAGES["patch"], FOURIER | {"edge": "cosine", "undo_pixel_window": True}
    taper = 0.7 + 0.3 * image.xyz[2]
    sky = observation(
        image,
        pixel_window="bilinear",
        noise=DEPTHS | {"splits": 3},
        filter={"fourier": keys | {"taper": taper}},
    )
    map_filter = image.fourier_filter(taper, window="bilinear", **keys)
    estimator = mcsim.pcl(sky, bands=EDGES)
    assert_equals_dense(estimator, image, usual_filter(image, map_filter), "bilinear", map_filter)


@both_grids
def test_a_cut_of_low_orders(image):
    estimator = mcsim.pcl(observation(image, filter={"m_cut": 2}), bands=EDGES)
    cut = image.order_cut(2)
    assert_equals_dense(estimator, image, usual_filter(image, cut), map_filter=cut)


@pytest.mark.parametrize(("name", "window"), [("band", False), ("patch", True)])
def test_templates_are_fitted_with_the_squared_weight(name, window):
    image = IMAGES[name]
    template, weight = np.random.default_rng(0).normal(size=(3, *image.shape)), mask_of(image)
    sky = observation(image, pixel_window=window)
    fit = image.projector([template, *image.dipole()], weight**2)
    estimator = mcsim.pcl(sky, bands=EDGES, deproject=[template])
    assert_equals_dense(estimator, image, image.pseudo_filter(weight, LMAX) @ fit, window)


@pytest.mark.parametrize("remove_dipole", [False, "unweighted"])
def test_the_other_choices_for_the_dipole(remove_dipole):
    image = IMAGES["patch"]
    filter = image.pseudo_filter(mask_of(image), LMAX)
    if remove_dipole:
        filter = filter @ image.projector(image.dipole(), mask_of(image) > 0)
    sky = observation(image, pixel_window=False)
    estimator = mcsim.pcl(sky, bands=EDGES, remove_dipole=remove_dipole)
    assert_equals_dense(estimator, image, filter, window=False)


@pytest.mark.parametrize(("name", "window"), [("band", True), ("patch", False)])
def test_pure_b(name, window):
    # The purifying filter itself is compared with NaMaster's in test_peers.py.
    image, taper = IMAGES[name], {"method": "C2", "radius_deg": 50}
    sky = observation(image, pixel_window=window, mask=None)
    estimator = mcsim.pcl(sky, bands=EDGES, purify_b=True, apodise=taper)
    filter = dense_covariance.matrix_of(estimator._built.form.filters[""])
    in_users_order = filter.reshape(-1, 3, *image.shape)[..., ::-1, ::-1].reshape(filter.shape)
    assert_equals_dense(estimator, image, in_users_order, window)


def test_two_channels_of_which_one_is_filtered():
    image = IMAGES["patch"]
    channels = {"a": {"frequency_ghz": 93}, "b": {"frequency_ghz": 145, "beam_fwhm_arcmin": 500}}
    channels["b"]["filter"] = {"fourier": FOURIER}
    sky = observation(image, channels=channels)
    estimator = mcsim.pcl(sky, bands=EDGES, spectra=[f"{a}{b}:a:b" for a in "TEB" for b in "TEB"])
    filter, seen = usual_filter(image), image.window() @ image.synthesis(LMAX)
    fourier = image.fourier_filter(np.ones(image.shape), **FOURIER)
    other = usual_filter(image, fourier)
    dense = Dense(
        filter @ seen * np.tile(beam(300), 3), other @ fourier @ seen * np.tile(beam(500), 3)
    )
    sigma, maps = np.asarray(estimator.sigma("exact")), sky.simulate(0)
    theory = [sky.theory[f"{a}{b}:a:b"] for a in "TEB" for b in "TEB"]
    assert_close(estimator.expected, np.tensordot(by_name(dense.windows, estimator), theory), sigma)
    products = np.outer(filter @ np.ravel(maps[0]), other @ np.ravel(maps[1]))
    found = estimator(maps, band_limited=True)
    assert_close(found, by_name(dense.band_powers(products), estimator), sigma)


@pytest.mark.parametrize(("filter", "draws"), [(None, 8), ({"fourier": FOURIER}, 2)])
def test_random_probes_give_the_mean_within_their_stated_error(filter, draws, monkeypatch):
    def estimator(**keys):
        car = BAND | {"resolution_arcmin": 360}
        sky = mcsim.Observation(car=car, lmax=22, r=0.1, filter=filter)
        return mcsim.pcl(sky, bands=3, deconvolve=False, remove_dipole=False, **keys)

    # Without a filter, start with as few probes as on a very large grid.
    monkeypatch.setattr(image_response, "_LARGE", np.inf if filter else 0)
    exact, accuracy, errors = estimator(), 0.1, []
    for draw in range(draws):
        monkeypatch.setattr(image_response, "signs", lambda seed, n, k=draw: signs([k, *seed], n))
        probed = estimator(window_accuracy=accuracy)
        errors.append([probed.expected - exact.expected, probed.expected_error])
    true, stated = np.moveaxis(errors / np.asarray(exact.sigma("exact")), 1, 0)
    assert 0 < stated.max() < 2 * accuracy and np.abs(true).max() < 4 * accuracy
    # The bands of one draw are correlated, which leaves about 25 degrees of freedom in all.
    assert np.linalg.norm(true) / np.linalg.norm(stated) == pytest.approx(1, abs=3 / np.sqrt(25))
