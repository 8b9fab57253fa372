"""The exact covariance on CAR grids, against dense matrices."""

import brute_force
import dense_covariance as dense
import numpy as np
import pytest
from car_grids import BAND, PATCH
from dense_covariance import FOURIER, GRIDS, LMAX

import mcsim

EXACT = {"bands": 3, "exact_accuracy": 0}
QML = EXACT | {"allow_for_aliasing": False}
KNEE = {"knee": {"ell_t": 6, "ell_p": 4, "slope_t": -2.0}}
TAPER = {"method": "C2", "radius_deg": 50}
CHANNELS = {
    "a": {"frequency_ghz": 93},
    "b": {"frequency_ghz": 220, "beam_fwhm_arcmin": 300, "filter": FOURIER},
}


def assert_equals_dense(first, second=None):
    found = np.asarray(first.covariance("exact", second))
    sigmas = [np.asarray(one.sigma("exact")) for one in (first, second or first)]
    error = (found - dense.covariance(first, second or first)) / np.multiply.outer(*sigmas)
    assert np.abs(error).max() < 1e-8


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("window", [False, True])
@pytest.mark.parametrize("filter", [None, {"fourier": {"lx": 2, "ly": 1}}], ids=["whole", "cut"])
def test_pcl_with_and_without_the_window_and_the_filter(grid, window, filter):
    sky = dense.observation(GRIDS[grid], pixel_window=window, filter=filter)
    assert_equals_dense(mcsim.pcl(sky, **EXACT))


@pytest.mark.parametrize(("grid", "filter"), [("band", FOURIER), ("patch", None)])
def test_pure_b_and_qml_with_splits_and_correlated_noise(grid, filter):
    sky = dense.observation(GRIDS[grid], KNEE | {"splits": 2}, filter=filter, mask=None)
    pure = mcsim.pcl(sky, purify_b=True, apodise=TAPER, spectra=["BB", "TB"], **EXACT)
    qml = mcsim.qml(sky, spectra=["BB"], **QML)
    for pair in (pure, None), (qml, None), (pure, qml):
        assert_equals_dense(*pair)


def test_channels_of_which_one_is_filtered_and_their_ilc():
    sky = dense.observation(PATCH, {"splits": 2}, channels=CHANNELS, foregrounds={"dust": {}})
    pcl, ilc = (make(sky, spectra=["BB"], **EXACT) for make in (mcsim.pcl, mcsim.ilc))
    for pair in (pcl, None), (ilc, None), (pcl, ilc):
        assert_equals_dense(*pair)


def test_random_probes_have_the_accuracy_that_is_asked_for():
    sky = dense.observation(BAND, filter=FOURIER, lmax=19, precision="single")
    probed, whole = (mcsim.pcl(sky, bands=9, spectra=["TT"], exact_accuracy=x) for x in (0.02, 0))
    errors = np.asarray(probed.sigma("exact") / whole.sigma("exact") - 1)
    assert errors.any() and np.abs(errors).max() < 3 * 0.02


def test_modulated_dust_gets_the_pixel_window_and_a_fixed_map_does_not(tmp_path):
    shape = dense.observation(PATCH).shape
    template = 1 + np.random.default_rng(0).uniform(size=shape)
    fixed = np.random.default_rng(1).normal(0, 0.3, (2, 3, *shape))
    for name, maps in zip(CHANNELS, fixed, strict=True):
        np.save(tmp_path / f"{name}.npy", maps)
    foregrounds = {"dust": {"template": template}}
    foregrounds["synchrotron"] = {"maps": {"file": str(tmp_path / "{channel}.npy"), "units": "uK"}}
    sky = dense.observation(PATCH, channels=CHANNELS, foregrounds=foregrounds)
    estimator = mcsim.pcl(sky, spectra=["EB:a:b", "TT:b:b"], **EXACT)
    model, true = sky._experiment.model, sky._experiment.effects.skies[-1]
    y, ell = dense.synthesis_matrix(model.grid, LMAX), brute_force.ell_of_modes(LMAX)

    def response(component, name):
        """F W G Y b, for the map G that multiplies a component, with a matrix for each field."""
        channel, gain = model.channels[name], true.modulations.get(component, {}).get(name, 1)
        gain = np.tile(gain * np.ones(model.grid.pixels), 3)[:, None]
        maps = dense.windowed(model.grid, gain * y * channel.field_transfer[:, ell].ravel())
        return dense.filtered(channel, maps)

    def gaussian(a, c):
        rows, columns = (3 * list(CHANNELS).index(name) + np.arange(3) for name in (a, c))
        return sum(
            response(first, a)
            @ np.block([[np.diag(spectra[ell, row, column]) for column in columns] for row in rows])
            @ response(second, c).T
            for (first, second), spectra in true.spectra.items()
        )

    flat = dict(zip(CHANNELS, model.grid.flattened(fixed).reshape(2, -1, 1), strict=True))
    mean = {name: dense.filtered(model.channels[name], flat[name]) for name in CHANNELS}
    wanted = dense.covariance(
        estimator, estimator, lambda a, c: gaussian(a, c) + mean[a] @ mean[c].T
    )
    wanted -= dense.covariance(estimator, estimator, lambda a, c: mean[a] @ mean[c].T, noise=0)
    assert brute_force.covariance_error(np.asarray(estimator.covariance("full")), wanted) < 1e-8
    assert brute_force.covariance_error(np.asarray(estimator.covariance("exact")), wanted) > 0.01
