import re

import brute_force
import healpy as hp
import numpy as np
import pytest
from campaigns import C2, NOISES, WHITE, built, campaign, dense_noise, model_of, predict, run
from refusals import refused

import mcsim
from mcsim.sphere.bands import Bands

pytestmark = pytest.mark.usefixtures("rough_aliasing")


def dense_pcl(sky, weight, lmax, remove_dipole=False):
    """The filter, its coupling to the theory and its noise bias."""
    matrix = brute_force.pseudo_filter(weight, lmax)
    if remove_dipole:
        pixels = len(weight)
        templates = np.c_[np.ones(pixels), np.transpose(hp.pix2vec(sky.grid.nside, range(pixels)))]
        duals = templates.T * (sky.mask > 0 if remove_dipole == "unweighted" else weight)
        matrix[:, :pixels] -= (
            matrix[:, :pixels] @ templates @ np.linalg.solve(duals @ templates, duals)
        )
    coupling = brute_force.coupling(matrix, sky.grid.nside, sky.lmax) * sky.spectrum_transfer
    return (
        matrix,
        coupling,
        brute_force.mean_spectra(brute_force.sandwich(matrix, dense_noise(sky))),
    )


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("remove_dipole", "width"), [(False, 3), (True, 3), ("unweighted", 5)])
def test_windows_bias_and_estimates_equal_brute_force(noise, remove_dipole, width, tmp_path):
    """Bands of width 3 take the coupling from 3j symbols, and those of width 5 by quadrature."""
    lmax = 11 if width == 5 else 10
    settings = {"kind": "pcl", "epsilon": 0.2, "bands": width, "flat_in": "Dl", "lmax": lmax}
    settings |= {"remove_dipole": remove_dipole, "models": []}
    table = campaign(4, NOISES[noise], sky={"lmax": 11, "pixel_window": True}, flat=settings)
    sky = model_of(table)
    weight = sky.mask * sky.hits / (1 + 0.2 * sky.hits)
    matrix, coupling, bias = dense_pcl(sky, weight, lmax, remove_dipole)

    ell = np.arange(lmax + 1)
    member = np.array([(low <= ell) & (ell < low + width) for low in range(2, lmax + 1, width)])
    form = ell.clip(1) * (ell + 1) / (2 * np.pi)
    binning, unbinning = (np.kron(np.eye(6), m) for m in (member * form / width, (member / form).T))
    square = coupling[..., : lmax + 1].reshape(6 * len(ell), -1)
    decoupling = np.linalg.solve(binning @ square @ unbinning, binning)
    windows = np.tensordot(decoupling.reshape(6, -1, 6, len(ell)), coupling)
    modes = matrix @ mcsim.simulate(table, 19, quiet=True).ravel()
    estimate = decoupling @ (brute_force.mean_spectra(np.outer(modes, modes)) - bias).ravel()

    found = run(table, tmp_path)["flat"]
    sigma = found.sigma()
    assert np.abs((found.expected - np.tensordot(windows, sky.theory)) / sigma).max() < 1e-8
    assert np.abs((found.samples[19] - estimate.reshape(6, -1)) / sigma).max() < 1e-8
    assert np.abs(found.windows - windows)[..., 2:].max() < 1e-8 * np.abs(windows).max()


def test_coupled_spectra_keep_the_beam_and_lose_the_noise(tmp_path):
    table = campaign(flat={"kind": "pcl", "deconvolve": False, "apodise": C2, "models": []})
    sky = model_of(table)
    _, coupling, bias = dense_pcl(
        sky, built(table, "flat").pixel_weights[""], 16, remove_dipole=True
    )
    found = predict(table, tmp_path)["flat"]
    wanted = np.tensordot(coupling, sky.theory)
    np.testing.assert_allclose(found.expected[:4], wanted[:4, 2:], rtol=1e-8)
    np.testing.assert_allclose(found.noise_bias[:3], bias[:3, 2:], rtol=1e-8)


def test_the_exact_covariance_allows_for_the_fit_of_the_dipole(tmp_path):
    table = campaign(4, flat={"kind": "pcl", "deconvolve": False, "epsilon": 0.2})
    sky = model_of(table)
    matrix, _, _ = dense_pcl(sky, sky.mask * sky.hits / (1 + 0.2 * sky.hits), 8, True)
    total = brute_force.signal_covariance(sky.signal, 4) + dense_noise(sky)
    wanted = brute_force.spectra_covariance(matrix @ total @ matrix.T)[:, 2:, :, 2:]
    found = predict(table, tmp_path)["flat"].predicted["exact"]
    assert brute_force.covariance_error(found, wanted) < 1e-8


def test_a_depth_in_uk_arcmin_gives_the_white_level(tmp_path):
    coupled = {"kind": "pcl", "deconvolve": False, "remove_dipole": False, "models": []}
    table = campaign(64, noise={"depth_t_uk_arcmin": 10}, flat=coupled)
    del table["mask"]
    results = predict(table, tmp_path)
    assert results.settings["noise"]["sigma_t_uk"] == pytest.approx(0.18192, rel=1e-4)
    np.testing.assert_allclose(results["flat"].noise_bias[0], 8.4616e-6, rtol=1e-4)


def test_a_small_mask_is_refused_with_a_band_width_that_works(tmp_path):
    cap = hp.pix2vec(16, np.arange(3072))[2] > 0.85
    hp.write_map(tmp_path / "cap.fits", cap.astype(float))
    flat = {"kind": "pcl", "models": ["narrow_kernel"]}
    table = campaign(16, flat=flat) | {"mask": {"source": tmp_path / "cap.fits"}}
    with refused("singular coupling", "estimators.flat") as refusal:
        predict(table, tmp_path / "out")
    table["estimators"]["flat"]["bands"] = int(re.search(r"bands = (\d+)", str(refusal.value))[1])
    assert predict(table, tmp_path / "out")["flat"].is_positive_definite("narrow_kernel")


def test_single_precision_suffices_where_b_is_tiny_beside_e(tmp_path):
    table = campaign(32, noise=None, sky={"r": 0.0}, flat={"kind": "pcl", "models": []})
    del table["mask"]
    double = run(table, tmp_path / "double")["flat"]
    single = run(table, tmp_path / "single", **{"run.precision": "single"})["flat"]
    assert np.abs((single.samples - double.samples) / double.sigma()).max() < 1e-3


def test_the_input_estimator_gives_the_spectra_of_the_sky_itself(tmp_path):
    table = campaign(
        16, noise=None, sky={"lmax": 20, "pixel_window": False}, truth={"kind": "input"}
    )
    maps = mcsim.simulate(table, 7, quiet=True)[0]
    results = run(table, tmp_path)
    wanted = hp.anafast(maps, lmax=20, iter=8)[[0, 1, 2, 3, 5, 4]] / results.sky.transfer[0] ** 2
    np.testing.assert_allclose(results["truth"].samples[7], wanted[:, 2:], rtol=1e-6)
    cosmic_variance = 2 * results.sky.theory[1, 2:] ** 2 / (2 * np.arange(2, 21) + 1)
    np.testing.assert_allclose(results["truth"].variance("exact")[1], cosmic_variance)


def test_bands_start_at_two_and_the_last_may_be_narrower():
    assert Bands.of_width(4, 12).edges == (2, 6, 10, 13)


def test_the_built_in_noise_is_uneven():
    variance = model_of(campaign(16)).noise.white.covariance
    assert np.mean(1 / variance[0]) == pytest.approx(WHITE["sigma_t_uk"] ** -2)
    assert variance[0].max() > 10 * variance[0].min()
