"""QML on CAR grids, against the optimum from dense matrices."""

import brute_force
import dense_covariance as dense
import numpy as np
import pytest
from car_grids import BAND, PATCH
from dense_covariance import FOURIER, GRIDS, LMAX
from refusals import refused
from scipy import linalg

import mcsim
from mcsim.filters.inverse_covariance import noise_floor

IDEAL = {"bands": 3, "exact_accuracy": 0, "allow_for_aliasing": False}


def optimal_filter(channel, *, reshape=True, remove_dipole=True):
    """R' inverse(C), for the response R of the kept pixels to the sky."""
    kept = channel.kept_by_stokes.ravel()
    z = np.eye(len(kept))[kept]
    response, root = z @ dense.response(channel), z @ dense.noise_root(channel)
    total = response @ brute_force.mode_covariance(channel.signal) @ response.T + root @ root.T
    total += z * np.repeat(noise_floor(channel), channel.grid.pixels) @ z.T
    if reshape:
        third = len(z) // 3
        total[:third, third:] = total[third:, :third] = 0
    if remove_dipole:  # only the combinations of the data that no dipole changes are used
        dipoles = dense.filtered(channel, dense.synthesis_matrix(channel.grid, LMAX)[:, :4])
        basis, sizes, _ = linalg.svd((z @ dipoles)[: len(z) // 3])
        free = linalg.block_diag(basis[:, np.sum(sizes > 1e-9) :], np.eye(2 * len(z) // 3))
        z, response, total = free.T @ z, free.T @ response, free.T @ total @ free
    return linalg.solve(total, response, assume_a="pos").T @ z


def assert_same_modes(estimator, wanted, tolerance):
    """At each l >= 2, the filtered modes differ from those wanted by this share of their rms."""
    built = estimator._built
    channel, found = built.observation.first, dense.matrix_of(built.form.filters[""])
    sigma = np.sqrt(brute_force.mode_covariance(channel.signal).diagonal())
    root = np.hstack([dense.response(channel) * sigma, dense.noise_root(channel)])
    error, size = (
        brute_force.mean_spectra(modes @ modes.T)[:3, 2:]
        for modes in ((found - wanted) @ root, wanted @ root)
    )
    assert np.sqrt(error / size).max() < tolerance


@pytest.mark.parametrize(
    ("grid", "sky", "keys"),
    [
        ("band", {}, {}),
        ("patch", {"pixel_window": False}, {"reshape": False}),
        ("band", {"filter": FOURIER}, {"reshape": False}),
        ("patch", {}, {"remove_dipole": False}),
        ("patch", {"filter": FOURIER}, {}),
        ("patch", {"noise": {"knee": {"ell_t": 6, "ell_p": 4}}}, {}),
    ],
)
def test_dense_qml_has_the_optimal_weights_and_an_exact_covariance(grid, sky, keys):
    estimator = mcsim.qml(dense.observation(GRIDS[grid], **sky), **IDEAL, **keys)
    assert_same_modes(estimator, optimal_filter(estimator._built.observation.first, **keys), 1e-6)
    wanted = dense.covariance(estimator, estimator)
    assert brute_force.covariance_error(np.asarray(estimator.covariance("exact")), wanted) < 1e-8


def test_the_compression_weights_each_pixel_by_its_inverse_variance():
    """The modes of inverse(N) x, up to the sky's lmax, lose nothing of a sky with no window."""
    sky = dense.observation(BAND, pixel_window=False, mask=None)
    estimator = mcsim.qml(sky, compress_lmax=LMAX, **IDEAL)
    assert_same_modes(estimator, optimal_filter(estimator._built.observation.first), 1e-4)


def test_iterative_qml_converges_to_the_optimal_weights():
    sky, keys = dense.observation(BAND), {"spectra": ["BB"]} | IDEAL
    best, iterated = mcsim.qml(sky, **keys), mcsim.qml(sky, variance_loss=0.02, **keys)
    wanted = dense.covariance(iterated, iterated)
    assert brute_force.covariance_error(np.asarray(iterated.covariance("exact")), wanted) < 1e-8
    assert np.abs(iterated.sigma("exact") / best.sigma("exact") - 1).max() < 0.02


def test_the_pixel_likelihood_equals_brute_force_where_the_filter_removes_whole_modes():
    sky = dense.observation(BAND, {"hits": "uniform"}, filter=FOURIER, mask=None)
    channel = sky._experiment.model.first
    modes = dense.synthesis_matrix(channel.grid, 6).T.reshape(3, 49, -1)[1:, 4:].reshape(90, -1)
    data = modes * np.tile(channel.grid.areas(), 3)
    basis, sizes, _ = linalg.svd(data @ dense.noise_root(channel), full_matrices=False)
    assert sizes[-1] < 1e-12 * sizes[0]
    data = basis[:, sizes > 1e-4 * sizes[0]].T @ data
    response, root = data @ dense.response(channel), data @ dense.noise_root(channel)
    total, slope = (
        response @ brute_force.mode_covariance(spectra * channel.spectrum_transfer) @ response.T
        for spectra in (channel.theory, np.asarray(sky.tensors))
    )
    change = linalg.solve(total + root @ root.T, slope)
    estimator = mcsim.pcl(sky, bands=7)
    found = estimator.forecast("r", likelihood="pixel", ell=[2, 6], spectra=["EE", "BB"])["r"]
    assert found == pytest.approx((np.trace(change @ change) / 2) ** -0.5, rel=1e-5)


@pytest.mark.parametrize("keys", [{"nside": 2}, {"smooth_fwhm_deg": 20}])
def test_resampling_to_a_healpix_grid_is_refused(keys):
    with refused("conflicting keys"):
        mcsim.qml(dense.observation(PATCH), **keys)
