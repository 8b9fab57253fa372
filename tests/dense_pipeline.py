"""Filters, templates and noise as dense matrices, made from their definitions."""

import brute_force
import healpy as hp
import numpy as np
from scipy import linalg, sparse

import mcsim

NSIDE, LMAX = 8, 16
PIXELS = 12 * NSIDE**2
X, Y, Z = hp.pix2vec(NSIDE, np.arange(PIXELS))
HITS = (1.5 + X) * (Y + Z < 1.1)
MASK = (Z > -0.6) * (1.2 + Y)
SEEN = np.tile(HITS > 0, 3)
PER_HIT = np.divide(HITS[HITS > 0].mean(), HITS, out=0 * HITS, where=HITS > 0)
WHITE = {"hits": HITS, "sigma_t_uk": 20.0, "sigma_p_uk": 0.2}
WHITE_MATRIX = np.diag(np.outer([400, 0.04, 0.04], PER_HIT).ravel())
PURE = {"purify_b": True, "mask": (1.1 - Y - Z).clip(0) ** 2}  # it falls smoothly to zero


def observation(**keys):
    usual = {"nside": NSIDE, "r": 0.5, "beam_fwhm_arcmin": 300, "mask": MASK, "noise": WHITE}
    return mcsim.Observation(**usual | {"precision": "double"} | keys)


def order_cut(orders):
    """Within each ring, the identity less the projector on exp(i m phi) for |m| < orders."""
    theta, phi = hp.pix2ang(NSIDE, np.arange(PIXELS))
    blocks = []
    for ring in np.unique(theta):
        waves = np.exp(1j * np.outer(phi[theta == ring], np.arange(1 - orders, orders)))
        low = waves @ np.linalg.pinv(waves, 1e-10)
        blocks.append(np.eye(len(waves)) - low.real)
    return linalg.block_diag(*blocks * 3) * np.outer(SEEN, SEEN)


def multipole_cut(first):
    """A fit by three of Jacobi's steps after the first, as healpy makes it."""
    y = brute_force.synthesis_matrix(NSIDE, first - 1)
    left = np.eye(3 * PIXELS)
    for _ in range(4):
        left -= y @ (y.T @ left * (4 * np.pi / PIXELS))
    return left * np.outer(SEEN, SEEN)


def observation_matrix():
    """It is not symmetric, and it mixes T with Q and U."""
    random = sparse.random_array((3 * PIXELS,) * 2, density=0.002, rng=1)
    sizes = sparse.diags_array(np.repeat([1, 0.01, 0.01], PIXELS))
    return sparse.csr_array(sparse.eye_array(3 * PIXELS) - 0.4 * sizes @ random)


def templates(count=2, seed=3):
    rng = np.random.default_rng(seed)
    y = brute_force.synthesis_matrix(NSIDE, 6)
    smooth = y @ rng.normal(size=(y.shape[1], count)) + 0.3 * rng.normal(size=(3 * PIXELS, count))
    return list(smooth.T.reshape(count, 3, PIXELS))


def projector(maps, metric):
    """1 - t inverse(t' W t) t' W, with T apart from Q and U."""
    spins = np.array([[1, 0, 0], [0, 1, 1]])[..., None]
    t = np.array([(one * spin).ravel() for one in maps for spin in spins]).T
    t = t[:, t.any(axis=0)]
    weighted = t.T * np.tile(metric, 3)
    return np.eye(len(t)) - t @ np.linalg.solve(weighted @ t, weighted)


def pcl_filter(estimator, map_filter=None):
    """The weighted analysis, after T's filtered monopole and dipole are fitted out."""
    dipole = [np.array([row, 0 * row, 0 * row]) for row in (np.ones(PIXELS), X, Y, Z)]
    if map_filter is not None:
        left = ((map_filter @ maps.ravel()).reshape(3, -1) * [[1], [0], [0]] for maps in dipole)
        dipole = [maps for maps in left if np.abs(maps).max() > 1e-6]
    return brute_force.pseudo_filter(estimator.weight, LMAX) @ projector(dipole, estimator.weight)


def filter_of(estimator):
    """An estimator's own filter, by applying it to every pixel."""
    (filter,) = estimator._built.form.filters.values()
    unit = np.eye(3 * PIXELS).reshape(3, PIXELS, -1)
    parts = [
        filter.apply(np.ascontiguousarray(unit[..., i : i + 16]), filter.lmax)
        for i in range(0, 3 * PIXELS, 16)
    ]
    return np.concatenate(parts, axis=2).reshape(-1, 3 * PIXELS)


def spectra_of(sky):
    rows = [0, 1, 1, 0, 0, 1], [0, 1, 1, 1, 1, 1]
    return sky.theory * np.prod(sky.transfer[rows,], axis=0)


def signal_of(sky):
    return brute_force.signal_covariance(spectra_of(sky), NSIDE)


def assert_equals_dense(estimator, filter, noise, map_filter=None):
    """Its band powers, mean and covariance, where `filter` acts on the maps as they are given."""
    sky, matrix = estimator.observation, estimator._built.form.decoupling.dense()
    whole = filter if map_filter is None else brute_force.product(filter, map_filter)
    signal = brute_force.filtered_signal(whole, spectra_of(sky), NSIDE)
    noise = brute_force.sandwich(whole, noise)
    if sky.splits == 1:
        spectra = brute_force.spectra_covariance(signal + noise)
    else:
        spectra, noise = brute_force.split_covariance(signal, noise, sky.splits), 0 * noise
    covariance = brute_force.carry(matrix, spectra, matrix)
    sigma = brute_force.sigma_of(covariance)

    def band_powers(modes):
        return np.tensordot(matrix, brute_force.mean_spectra(modes))

    assert np.abs((estimator.expected - band_powers(signal)) / sigma).max() < 1e-8
    assert np.abs((estimator.noise_bias - band_powers(noise)) / sigma).max() < 1e-8
    assert (
        brute_force.covariance_error(np.asarray(estimator.covariance("exact")), covariance) < 1e-8
    )
    if sky.splits == 1:
        maps = np.nan_to_num(sky.simulate(3))
        wanted = band_powers(np.outer(*[filter @ maps.ravel()] * 2) - noise)
        assert np.abs((estimator(maps, band_limited=True) - wanted) / sigma).max() < 1e-8


def assert_simulations_agree(estimator, count=2000):
    from campaigns import assert_within_chance

    batches = estimator.observation._experiment.simulator(1).batches(range(count))
    powers = [estimator._built.measure(batch)[..., batch.wanted] for batch in batches]
    samples = np.moveaxis(np.concatenate(powers, axis=2), 2, 0)
    sigma = np.asarray(estimator.sigma("exact"))
    scaled = (samples - np.asarray(estimator.expected)) / sigma
    assert_within_chance(scaled.mean(axis=0), count**-0.5)
    assert_within_chance(np.mean(scaled**2, axis=0), np.std(scaled**2, axis=0) / count**0.5, 1)
