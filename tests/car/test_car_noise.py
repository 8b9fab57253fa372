"""Each kind of noise on CAR pixels, against dense matrices made from its definition."""

import brute_force
import numpy as np
import pytest
from car_dense import Image
from car_instruments import channel_of, random_maps
from refusals import refused
from scipy import linalg, sparse

import mcsim
from mcsim import backends
from mcsim.base.cache import SetupCache
from mcsim.filters.templates import Templates
from mcsim.filters.weighting import weighting_of
from mcsim.observation.noise.terms import covariance_times
from mcsim.observation.streams import Stream

# 6 x 11 pixels across RA 0, whose areas differ by a factor of seven
CAR = {"resolution_arcmin": 900, "dec_deg": [-90, 0], "ra_deg": [270, 60]}
IMAGE, LMAX = Image(CAR), 6
ARCMIN = np.radians(1 / 60)
RANDOM = np.random.default_rng(0).uniform(0.5, 2, (2, 3, *IMAGE.shape))
IVAR = RANDOM * IMAGE.areas * np.array([40, 20, 20])[:, None, None]  # of two splits
IVAR[..., 2, 3] = 0
SEEN = IVAR[0, 0] > 0
ELL = np.arange(LMAX + 1).clip(2)
SPECTRUM = np.array([[0.02], [0.05], [0.06]]) * (1 + (4 / ELL) ** 2)
DEPTH = {"depth_t_uk_arcmin": 500}


def inverse(values):
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def hits_of(counts):
    """Counts in each pixel as hits per area, whose mean over the seen area is 1."""
    return counts / IMAGE.areas / (counts.sum() / IMAGE.areas[counts > 0].sum())


def modulated(spectra, power):
    """An isotropic field with the spectra TT, EE and BB, whose power is scaled in each pixel."""
    y = np.sqrt(power * np.ones((3, *IMAGE.shape))).reshape(-1, 1) * IMAGE.synthesis(LMAX)
    return y * spectra[:, brute_force.ell_of_modes(LMAX)].ravel() @ y.T


def of_spectrum(power):
    floor = SPECTRUM[[0, 1, 1], -1:]
    white = np.diag((floor[..., None] * power / IMAGE.areas).ravel())
    return white + modulated(SPECTRUM - floor, power)


def knee_of(variances):
    shape = (np.array([[5], [3], [3]]) / ELL) * (np.arange(LMAX + 1) >= 2)
    return np.diag(variances.ravel()) + modulated(shape, variances * IMAGE.areas)


def white_of(depth_t, hits):
    return np.diag(IMAGE.white_noise(depth_t, depth_t * 2**0.5, hits)).reshape(3, *IMAGE.shape)


def cases():
    one, knee = IVAR[0, 0], {"knee": {"ell_t": 5, "ell_p": 3}}
    halved = inverse(one) * np.array([1, 2, 2])[:, None, None]
    yield "even depth", DEPTH, IMAGE.white_noise(500, 500 * 2**0.5)
    yield "hits", DEPTH | {"hits": one}, np.diag(white_of(500, hits_of(one)).ravel())
    yield "knee", DEPTH | knee | {"hits": one}, knee_of(white_of(500, hits_of(one)))
    yield "spectrum", {"hits": one, "spectrum": SPECTRUM}, of_spectrum(inverse(hits_of(one)))
    yield "one plane of ivar", {"ivar": one}, np.diag(halved.ravel())
    yield "three planes of ivar", {"ivar": IVAR[0]}, np.diag(inverse(IVAR[0]).ravel())
    yield "ivar and knee", {"ivar": one} | knee, knee_of(halved)
    planes = IVAR[0, [0, 1, 1]]
    power = inverse(planes) * IMAGE.areas
    power /= np.average(inverse(planes) * IMAGE.q, (1, 2), SEEN * IMAGE.q, keepdims=True)
    yield "ivar and spectrum", {"ivar": planes, "spectrum": SPECTRUM}, of_spectrum(power)
    matrix = np.einsum("ikyx,jkyx->ijyx", *[RANDOM[[0, 1, 0]] + 2 * np.eye(3)[..., None, None]] * 2)
    yield "matrix", {"matrix": matrix}, brute_force.pixel_matrix(matrix.reshape(3, 3, -1))
    root = np.random.default_rng(1).normal(size=(3 * IMAGE.pixels, 4 * IMAGE.pixels))
    yield "covariance", {"covariance": root @ root.T}, root @ root.T


def in_users_order(grid, operator):
    """The matrix of an operator on batches of maps, between flattened images of T, Q and U."""
    size = 3 * grid.pixels
    unit = grid.flattened(np.eye(size).reshape(size, 3, *grid.shape))
    result = np.asarray(operator(np.ascontiguousarray(np.moveaxis(unit, 0, -1))))
    return grid.shaped(np.moveaxis(result, -1, 0)).reshape(size, size).T


def dense(grid, noise):
    return in_users_order(grid, lambda maps: covariance_times(noise, maps))


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-10 * np.abs(wanted).max())


def assert_noise_is(sky, wanted):
    """Check the covariance, the drawn maps and PCL's noise bias."""
    channel = sky._experiment.model.first
    assert_close(dense(channel.grid, channel.noise), wanted)

    count, seen = 64, np.diag(wanted) > 0
    zeros = np.zeros((3, IMAGE.pixels, count))
    drawn = np.asarray(channel.noise.add_draw(zeros, Stream(0, range(count))))
    drawn = channel.grid.shaped(np.moveaxis(drawn, -1, 0)).reshape(count, -1)[:, seen]
    whitened = linalg.solve_triangular(
        np.linalg.cholesky(wanted[seen][:, seen]), drawn.T, lower=True
    )
    assert whitened.var() == pytest.approx(1, abs=4 * np.sqrt(2 / whitened.size))

    estimator = mcsim.pcl(sky, bands=5, deconvolve=False, remove_dipole=False)
    filter = IMAGE.pseudo_filter(1.0 * seen[: IMAGE.pixels].reshape(IMAGE.shape), LMAX)
    spectra = brute_force.mean_spectra(brute_force.sandwich(filter, wanted))
    assert_close(
        estimator.noise_bias, np.tensordot(estimator._built.form.decoupling.dense(), spectra)
    )


@pytest.mark.parametrize(
    ("keys", "wanted"), [pytest.param(*case, id=name) for name, *case in cases()]
)
def test_the_noise_is_that_of_its_definition(keys, wanted):
    assert_noise_is(mcsim.Observation(car=CAR, lmax=LMAX, noise=keys, precision="double"), wanted)


def test_detectors_and_stripes_give_a_covariance_that_their_draws_and_bias_follow():
    keys = DEPTH | {
        "hits": "planck",
        "detector_angles_deg": [0, 60, 100],
        "stripes": {"knee_ell": 9},
    }
    sky = mcsim.Observation(car=CAR, lmax=LMAX, noise=keys, precision="double")
    channel = sky._experiment.model.first
    assert_noise_is(sky, dense(channel.grid, channel.noise))


def test_even_detectors_give_the_stated_depth_at_the_mean_hits():
    keys = DEPTH | {"hits": "planck", "detector_angles_deg": [0, 45, 90, 135]}
    channel = channel_of(CAR, noise=keys)
    hits = channel.grid.shaped(channel.hits)
    assert np.average(hits, weights=IMAGE.areas) == pytest.approx(1)
    assert_close(dense(channel.grid, channel.noise), IMAGE.white_noise(500, 500 * 2**0.5, hits))
    assert_close(channel.least_noise, (500 * ARCMIN) ** 2 * np.array([1, 2, 2]))


@pytest.mark.parametrize("key", ["ivar", "matrix", "covariance"])
def test_noise_of_an_even_depth_has_even_hits_however_it_is_given(key):
    variances = white_of(500, 1.0)
    given = {"ivar": 1 / variances, "matrix": variances, "covariance": np.diag(variances.ravel())}
    assert_close(channel_of(CAR, noise={key: given[key]}).hits, 1)


def noise_of_splits(**keys):
    channel = channel_of(CAR, noise={"splits": 2} | keys)
    by_split = map(channel.noise.of_split, range(2))
    return [scale**2 * dense(channel.grid, noise) for noise, scale in by_split]


def test_one_ivar_is_that_of_all_splits_together_and_a_list_gives_each_its_own():
    assert_close(noise_of_splits(ivar=IVAR[0]), [np.diag(2 * inverse(IVAR[0]).ravel())] * 2)
    assert_close(noise_of_splits(ivar=list(IVAR)), [np.diag(inverse(i).ravel()) for i in IVAR])


def test_a_spectrum_follows_the_ivar_of_each_split_as_it_would_their_hits():
    as_ivar, as_hits = (
        np.array(noise_of_splits(spectrum=SPECTRUM, **{key: list(IVAR[:, 0])}))
        for key in ("ivar", "hits")
    )
    assert_close(as_ivar / as_ivar.max(), as_hits / as_hits.max())


@pytest.mark.parametrize("ivar", [IVAR[0], list(IVAR)], ids=["one map", "two splits"])
def test_a_spectrum_with_ivar_is_what_is_measured_with_the_mask(ivar):
    noise = {"ivar": ivar, "splits": 2, "spectrum": np.full((3, LMAX + 1), 0.1)}
    mask = (RANDOM[0, 0] / 2) ** 3 * SEEN
    sky = mcsim.Observation(car=CAR, lmax=LMAX, noise=noise, mask=mask, precision="double")
    channel, filter = sky._experiment.model.first, IMAGE.pseudo_filter(mask, LMAX)
    spectra = brute_force.mean_spectra(
        brute_force.sandwich(filter, dense(channel.grid, channel.noise))
    )
    mean_square = np.sum(mask**2 * IMAGE.q) / (4 * np.pi)
    assert_close([spectra[0, 2:], spectra[1:3, 2:].mean(axis=0)], 0.1 * mean_square)


def test_a_spectrum_that_lacks_the_white_noise_of_ivar_is_refused():
    with refused("spectrum below ivar", "TT"):
        channel_of(CAR, noise={"ivar": IVAR[0], "spectrum": SPECTRUM / 10})


def test_a_field_that_the_spectrum_leaves_out_keeps_the_noise_of_ivar():
    channel = channel_of(CAR, noise={"ivar": IVAR[0], "spectrum": {"EE": SPECTRUM[1]}})
    in_t = dense(channel.grid, channel.noise)[: IMAGE.pixels, : IMAGE.pixels]
    assert_close(in_t, np.diag(inverse(IVAR[0, 0]).ravel()))


def test_ivar_works_on_healpix_too():
    ivar = np.linspace(1, 2, 48)
    noise = mcsim.Observation(nside=2, noise={"ivar": ivar})._experiment.model.first.noise
    assert_close(noise.white.covariance, np.outer([1, 2, 2], 1 / ivar))


def test_a_filters_matrix_and_taper_are_read_in_the_users_order():
    matrix = sparse.random_array((3 * IMAGE.pixels,) * 2, density=0.05, rng=0).tocsr()
    fourier = {"lx": 2, "taper": RANDOM[0, 0]}
    wanted = matrix.toarray(), IMAGE.fourier_filter(RANDOM[0, 0], lx=2)
    for keys, dense_filter in zip([{"matrix": matrix}, {"fourier": fourier}], wanted, strict=True):
        channel = channel_of(CAR, filter=keys)
        assert_close(in_users_order(channel.grid, channel.map_filter.apply), dense_filter)


def weighting(car, noise):
    channel = channel_of(car, noise=noise)
    return channel, weighting_of(channel, LMAX, Templates(), SetupCache())[0]


def test_the_noise_floor_of_qml_has_an_even_depth():
    channel, found = weighting(CAR, None)
    assert np.ptp(np.log(found.weight / channel.grid.areas()), axis=1).max() < 1e-12


def test_the_weights_of_iterative_qml_nearly_invert_noise_with_a_knee():
    sphere = {"resolution_arcmin": 1350}
    noise = {"depth_t_uk_arcmin": 1e5, "knee": {"ell_t": 8, "ell_p": 8}}  # too loud for a floor
    channel, found = weighting(sphere, noise)
    weights = in_users_order(channel.grid, found._times)
    assert_close(weights, weights.T)
    # Unweighted, the knee gives eigenvalues up to 5. The damping is measured on 16 noise maps.
    eigenvalues = np.linalg.eigvals(weights @ dense(channel.grid, channel.noise)).real
    assert eigenvalues.min() > 0.5 and eigenvalues.max() < 1.5


def test_jax_applies_the_noise_and_the_filters_as_the_cpu_does():
    pytest.importorskip("jax")
    from mcsim.backends.jax import starting
    from mcsim.backends.jax.backend import JaxBackend

    noise = {"ivar": IVAR[0], "spectrum": SPECTRUM}
    for keys in {"ell_cut": 3}, {"fourier": {"lx": 2, "taper": RANDOM[0, 0]}}:
        channel = channel_of(CAR, noise=noise, filter=keys)

        def filtered_noise(channel=channel):
            maps = channel.map_filter.adjoint(random_maps(channel.grid, width=2))
            return np.asarray(channel.map_filter.apply(covariance_times(channel.noise, maps)))

        wanted = filtered_noise()
        with backends.using(JaxBackend(starting.device(0, 1), 8, 1)):
            assert_close(filtered_noise(), wanted)
