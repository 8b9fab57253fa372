"""Windows and noise biases through a filter, probed band by band and on coarser grids."""

import campaigns
import numpy as np
import pytest
import two_channels
from car_grids import BAND
from msgspec import structs

import mcsim
from mcsim.backends import sizes
from mcsim.backends.simd import passes
from mcsim.base import cache
from mcsim.covariance import levels
from mcsim.estimators.pcl import band_probes, image_coupling
from mcsim.filters import band_response, coarse, image_response
from mcsim.sphere import probes
from mcsim.sphere.probes import signs
from mcsim.store.manifest import Manifest

PLAIN = {"bands": 8, "lmin": 5, "deconvolve": False, "remove_dipole": False}
SKIES = {
    "m_cut": {"nside": 16, "lmax": 28, "filter": {"m_cut": 3}, "mask": {}},
    "fourier": {
        "car": BAND | {"resolution_arcmin": 300},
        "lmax": 28,
        "filter": {"fourier": {"lx": 1.5, "ly": 1.0}},
    },
}


@pytest.fixture(autouse=True)
def small_grids_count(monkeypatch):
    monkeypatch.setattr(levels, "LEAST_PIXELS", 150)


def observation(name):
    noise = {"depth_t_uk_arcmin": 3000, "depth_p_uk_arcmin": 20, "knee": {"ell_t": 8, "ell_p": 8}}
    return mcsim.Observation(**SKIES[name], r=0.3, beam_fwhm_arcmin=200, noise=noise)


@pytest.mark.parametrize("kind", ["pcl", "ilc"])
def test_probes_of_single_modes_give_the_exact_windows_and_noise_bias(kind, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_COMBINED", 2)  # so that the pieces are added in a tree
    table = two_channels.campaign(4, flat={"kind": kind, "bands": 4})
    table["channels"]["lo"]["filter"] = {"ell_cut": 3}
    table["channels"]["hi"]["filter"] = {"m_cut": 1}
    exact, probed = (
        mcsim.build(table, overrides=keys)["flat"]._built
        for keys in ({}, {"estimators.flat.window_accuracy": 0.001})
    )
    np.testing.assert_allclose(probed.windows.flat(), exact.windows.flat(), atol=1e-7)
    np.testing.assert_allclose(probed.noise_bias, exact.noise_bias, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", SKIES)
def test_a_wrong_coarse_grid_leaves_no_bias_and_the_stated_error_is_true(name, monkeypatch):
    exact, accuracy, errors = mcsim.pcl(observation(name), **PLAIN), 0.1, []
    autos = np.asarray(exact.expected + exact.noise_bias)[:3]
    sigma = autos * np.sqrt(2 / exact._built.layout.bands.modes)  # less than the true one

    # Every coarse map is 2% too high. Alone, that would shift the first band by 0.3 sigma.
    grids, mean = set(), coarse.Coarsening.mean

    def wrong_mean(coarsening, maps):
        grids.add(coarsening.grid)
        return 1.02 * mean(coarsening, maps)

    monkeypatch.setattr(coarse.Coarsening, "mean", wrong_mean)
    monkeypatch.setattr(band_probes, "_PROBE_IN_DRAWS", 0.01)  # so that the noise is probed too
    for draw in range(4):
        for module in (probes, image_response):
            monkeypatch.setattr(module, "signs", lambda seed, n, k=draw: signs([k, *seed], n))
        probed = mcsim.pcl(observation(name), window_accuracy=accuracy, **PLAIN)
        miss = probed.expected + probed.noise_bias - exact.expected - exact.noise_bias
        errors.append([np.asarray(miss)[:3], np.asarray(probed.expected_error)[:3]])
    true, stated = np.moveaxis(errors / sigma, 1, 0)
    assert grids and stated.max() < 2 * accuracy
    # There are 36 values, of unequal size, which leaves about 20 degrees of freedom.
    assert np.linalg.norm(true) / np.linalg.norm(stated) == pytest.approx(1, abs=3 / np.sqrt(40))


@pytest.mark.parametrize(("filter", "width"), [({"m_cut": 2}, 16), ({"ell_cut": 2}, 1)])
def test_the_probes_stay_batched_on_a_fine_grid_if_they_need_no_whole_maps(
    filter, width, monkeypatch
):
    def mean_band_powers():
        noise = {"depth_t_uk_arcmin": 3000, "knee": {"ell_t": 8, "ell_p": 8}}
        sky = mcsim.Observation(nside=4, mask={}, noise=noise, filter=filter, precision="double")
        probed = mcsim.pcl(sky, bands=[4, 9], deconvolve=False, window_accuracy=0.3)
        return np.asarray(probed.expected + probed.noise_bias)

    def watched(blocks):
        def watching(response, vectors):
            widths.add((type(response), vectors.shape[1]))
            with monkeypatch.context() as within:
                within.delattr(passes, "whole_maps")
                return blocks(response, vectors)

        return watching

    monkeypatch.setattr(band_probes, "_PROBE_IN_DRAWS", 0.01)
    whole, widths = mean_band_powers(), set()
    kinds = band_response.SkyResponse, band_response.NoiseResponse
    for kind in kinds:
        monkeypatch.setattr(kind, "blocks", watched(kind.blocks))
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 1)
    np.testing.assert_allclose(mean_band_powers(), whole, rtol=1e-8, atol=1e-12)
    assert widths == {(kind, width) for kind in kinds}


def campaign(name, accuracy=0.3):
    sky = dict(SKIES[name])
    flat = {"kind": "pcl", "bands": [5, 13, 29], "window_accuracy": accuracy, "models": []}
    sections = {key: sky.pop(key) for key in ("filter", "mask") if key in sky}
    return sections | {
        "run": {"precision": "double"},
        "sky": sky,
        "noise": {"depth_t_uk_arcmin": 3000},
        "estimators": {"flat": flat | {"spectra": ["TT"], "remove_dipole": False}},
    }


@pytest.mark.parametrize(
    ("name", "accuracy", "is_older", "stored"),
    [
        ("m_cut", 0.3, True, [65.0342043, 13.0236692]),
        # At these accuracies, the windows and the noise bias each take several rounds of probes.
        ("m_cut", 0.025, False, [65.2736198, 12.9937842]),
        ("fourier", 0.03, False, [86.6109501, 13.3853738]),
    ],
)
def test_a_resumed_folder_goes_on_with_the_probes_that_it_began_with(
    name, accuracy, is_older, stored, tmp_path
):
    """If this fails, mcsim draws other probes, and the steps that use them need new versions."""
    campaigns.run(campaign(name, accuracy), tmp_path, 2)
    if is_older:  # as in a folder of format 2, whose release gave these band powers
        known = Manifest.read(tmp_path)
        flat = structs.replace(known.stored["flat"], chosen={})
        structs.replace(known, stored={"flat": flat}).write(tmp_path)
    results = campaigns.run(campaign(name, accuracy), tmp_path, 3)
    assert ("coarse_probes" in Manifest.read(tmp_path).stored["flat"].chosen) != is_older
    np.testing.assert_allclose(np.asarray(results["flat"].samples)[2, 0], stored, rtol=1e-7)


def test_a_resumed_folder_keeps_the_probes_of_a_pixel_window_with_no_filter(tmp_path, monkeypatch):
    monkeypatch.setattr(image_coupling, "measure", lambda *_: None)  # as if it saved no work
    table = campaign("fourier")
    del table["filter"]
    campaigns.run(table, tmp_path / "resumed", 2)
    resumed, whole = (campaigns.run(table, tmp_path / name, 3) for name in ("resumed", "whole"))
    assert np.array_equal(resumed["flat"].samples, whole["flat"].samples)
