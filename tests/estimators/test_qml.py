import brute_force
import healpy as hp
import numpy as np
import pytest
from campaigns import (
    NOISES,
    WHITE,
    assert_matches_simulations,
    dense_noise,
    ideal_campaign,
    model_of,
    predict,
    run,
)
from scipy.linalg import block_diag

import mcsim

pytestmark = pytest.mark.usefixtures("rough_aliasing")


def literal_qml(sky, compression, reshape):
    """Forms every P, and takes every trace as the paper writes it."""
    y = compression @ brute_force.synthesis_matrix(sky.grid.nside, sky.lmax)
    noise = compression @ dense_noise(sky) @ compression.T
    total = y @ brute_force.mode_covariance(sky.signal) @ y.T + noise
    weights, third = total.copy(), len(total) // 3
    if reshape:
        weights[:third, third:] = weights[third:, :third] = 0
    inverse = np.linalg.inv(weights)
    units = (
        np.eye(sky.signal.size).reshape(6, -1, 6, sky.lmax + 1)[:, 2:].reshape(-1, 6, sky.lmax + 1)
    )
    derivatives = [brute_force.mode_covariance(u * sky.spectrum_transfer) for u in units]

    def between(left, right):
        """Return left . D . right' for each derivative D, which is zero but for a few modes."""
        used = [np.flatnonzero(d.any(axis=0)) for d in derivatives]
        pairs = zip(derivatives, used, strict=True)
        return np.array([left[:, k] @ d[np.ix_(k, k)] @ right[:, k].T for d, k in pairs])

    # With C the weights, E = inverse(C) P inverse(C) / 2, and `weighted` is total . E.
    z = inverse @ y
    p, e, weighted = between(y, y), between(z / 2, z), between(total @ z / 2, z)
    fisher, bias = np.einsum("aij,bij->ab", e, p, optimize=True), np.einsum("aij,ij->a", e, noise)
    covariance = 2 * np.einsum("aij,bji->ab", weighted, weighted, optimize=True)
    return e, fisher, bias, covariance


# At lmax 8 there are fewer modes than pixels and at 11 more, which takes the other route.
@pytest.mark.parametrize(
    ("noise", "reshape", "lmax", "cut"),
    [
        ("white", True, 8, 0),
        ("white", False, 8, 0),
        ("white", True, 11, 45),
        ("white", False, 11, 45),
        ("matrix", True, 8, 0),
        ("matrix", False, 8, 0),
        ("knee", True, 8, 0),
        ("stripes", False, 8, 0),
    ],
)
def test_estimates_and_covariance_equal_brute_force(noise, reshape, lmax, cut, tmp_path):
    mask = model_of(ideal_campaign(4)).mask.copy()
    mask[np.random.default_rng(0).permutation(np.flatnonzero(mask))[:cut]] = 0
    hp.write_map(tmp_path / "mask.fits", mask)
    table = ideal_campaign(
        4, NOISES[noise], sky={"lmax": lmax}, low={"kind": "qml", "reshape": reshape}
    )
    table["mask"] = {"source": tmp_path / "mask.fits"}
    sky = model_of(table)
    kept = np.eye(576)[np.tile(mask > 0, 3)]
    e, fisher, bias, covariance = literal_qml(sky, kept, reshape)
    x = kept @ mcsim.simulate(table, 3, quiet=True).ravel()
    scale = fisher.diagonal() ** -0.5
    inverse = np.linalg.inv(fisher * np.outer(scale, scale)) * np.outer(scale, scale)
    wanted = (inverse @ covariance @ inverse).reshape(6, lmax - 1, 6, lmax - 1)

    found = run(table, tmp_path / "out")["low"]
    sigma = brute_force.sigma_of(wanted)
    assert (
        np.abs((found.samples[3].ravel() - inverse @ (e @ x @ x - bias)) / sigma.ravel()).max()
        < 1e-8
    )
    assert np.abs((found.expected - sky.theory[:, 2:]) / sigma).max() < 1e-8
    assert brute_force.covariance_error(found.predicted["exact"], wanted) < 1e-8


def test_the_rescaled_form_equals_brute_force(tmp_path):
    table = ideal_campaign(4, sky={"beam_fwhm_arcmin": 0}, low={"kind": "qml", "deconvolve": False})
    sky = model_of(table)
    _, fisher, _, _ = literal_qml(sky, np.eye(576)[np.tile(sky.mask > 0, 3)], True)
    fisher = fisher.reshape(6, 7, 6, 7)
    wanted = np.tensordot(fisher, sky.theory[:, 2:]) / np.einsum("slsk->sl", fisher)
    np.testing.assert_allclose(predict(table, tmp_path)["low"].expected[:4], wanted[:4], rtol=1e-8)


@pytest.mark.parametrize("noise", NOISES)
def test_harmonic_compression_equals_brute_force(noise, tmp_path):
    low = {"kind": "qml", "compress_lmax": 6}
    table = ideal_campaign(8, NOISES[noise], sky={"lmax": 6}, low=low)
    sky = model_of(table)
    compression = brute_force.pseudo_filter(sky.mask * sky.hits, 6)
    y = compression @ brute_force.synthesis_matrix(8, 6)
    total = brute_force.filtered_signal(compression, sky.signal, 8)
    total += brute_force.sandwich(compression, dense_noise(sky))
    weights = block_diag(np.linalg.inv(total[:49, :49]), np.linalg.pinv(total[49:, 49:], 1e-13))
    filtered = y.T @ weights
    coupling = brute_force.coupling(filtered @ compression, 8, 6) * sky.spectrum_transfer
    square = coupling[:, 2:, :, 2:].reshape(30, 30)
    rows = square.diagonal()[:, None]
    inverse = (np.linalg.inv(square / rows) / rows.T).reshape(6, 5, 6, 5)
    spread = brute_force.spectra_covariance(filtered @ total @ filtered.T)[:, 2:, :, 2:]
    wanted = brute_force.carry(inverse, spread, inverse)
    found = predict(table, tmp_path)["low"].predicted["exact"]
    assert brute_force.covariance_error(found, wanted) < 1e-8


COMPRESSIONS = {
    "harmonic": {"kind": "qml", "compress_lmax": 24, "lmax": 12},
    "resampled": {"kind": "qml", "nside": 8, "smooth_fwhm_deg": 10, "lmax": 12},
}


def test_compression_costs_little_in_sigma_and_matches_simulations(tmp_path):
    noise = {"hits": "planck", "depth_t_uk_arcmin": 14, "depth_p_uk_arcmin": 20}
    table = ideal_campaign(16, noise, whole={"kind": "qml", "lmax": 12}, **COMPRESSIONS)
    results = run(table, tmp_path, 4000)
    for name in results:
        assert_matches_simulations(results[name])
        loss = results[name].sigma("exact") / results["whole"].sigma("exact")
        assert loss[[1, 2, 5]].max() < 1.1
        # With T this far above the noise, the whole map also tells what lies under the mask.
        assert loss.max() < 1 / results.sky.sky_fraction


@pytest.mark.parametrize("settings", [{"kind": "qml"}, *COMPRESSIONS.values(), {"kind": "pcl"}])
@pytest.mark.usefixtures("no_ranking")
def test_no_masked_pixel_is_read(settings, tmp_path):
    table = ideal_campaign(
        8,
        low=settings
        | {"models": []}
        | ({"compress_lmax": 16} if "compress_lmax" in settings else {}),
    )
    maps = mcsim.simulate(table, 0, quiet=True)[0]
    clean = mcsim.estimate(table, maps, tmp_path, quiet=True)["low"].samples
    masked = model_of(table).mask == 0
    for junk in (np.nan, 1e12):
        maps[:, masked] = junk
        assert np.array_equal(
            mcsim.estimate(table, maps, tmp_path, quiet=True)["low"].samples, clean
        )


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("reshape", [True, False])
def test_it_copes_with_no_noise_and_no_b_modes(precision, reshape, tmp_path):
    sky = {"spectra": "efstathiou2006", "r": 0.0, "lmax": 20}
    low = {"kind": "qml", "reshape": reshape}
    flat = {"kind": "pcl", "models": []}
    table = ideal_campaign(8, None, sky, {"precision": precision}, low=low, flat=flat)
    results = run(table, tmp_path, 4000)
    assert_matches_simulations(results["low"])
    assert results["low"].chosen["noise_floor_p_uk"] > 0
    assert (results["low"].sigma()[2, :9] < 1e-2 * results["flat"].sigma()[2, :9]).all()


def test_the_full_sky_without_noise_has_cosmic_variance(tmp_path):
    table = ideal_campaign(8, None, {"lmax": 12}, low={"kind": "qml"}, truth={"kind": "input"})
    del table["mask"]
    results = run(table, tmp_path)
    np.testing.assert_allclose(results["low"].sigma("exact"), results["truth"].sigma("exact"), 1e-6)
    difference = results["low"].samples - results["truth"].samples
    assert np.abs(difference / results["truth"].sigma("exact")).max() < 1e-4


@pytest.mark.parametrize(
    "settings", [{"kind": "qml"}, {"kind": "qml", "compress_lmax": 12}, {"kind": "pcl"}]
)
@pytest.mark.usefixtures("no_ranking")
def test_a_monopole_and_dipole_are_fitted_out(settings, tmp_path):
    keys = {"remove_dipole": True, "bands": 2, "models": ["exact"]}
    table = ideal_campaign(8, flat=settings | keys)
    results = run(table, tmp_path / "run", 3000)
    assert_matches_simulations(results["flat"])
    maps = mcsim.simulate(table, 0, quiet=True)[0]
    maps[0] += 500 + 3000 * hp.pix2vec(8, np.arange(768))[0]
    given = {"file": maps, "band_limited": True}
    found = mcsim.estimate(table, given, tmp_path / "map", quiet=True)["flat"].samples[0]
    assert np.abs((found - results["flat"].samples[0]) / results["flat"].sigma()).max() < 1e-6


def test_splits_and_bands_match_simulations(tmp_path):
    low = {"kind": "qml", "bands": [2, 4, 8, 13], "flat_in": "Dl", "reshape": False}
    found = run(ideal_campaign(8, WHITE | {"splits": 2}, low=low), tmp_path, 6000)["low"]
    assert not found.noise_bias.any()
    assert_matches_simulations(found)
