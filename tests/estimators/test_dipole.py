import healpy as hp
import numpy as np
import pytest
from campaigns import C2, campaign

import mcsim
from mcsim.filters import dipole
from mcsim.grids.healpix import Healpix

KINDS = {
    "pcl": {"kind": "pcl"},
    "unweighted": {"kind": "pcl", "remove_dipole": "unweighted", "apodise": C2},
    "pure": {"kind": "pcl", "purify_b": True, "apodise": C2 | {"radius_deg": 45}},
    "qml": {"kind": "qml"},
    "compressed": {"kind": "qml", "compress_lmax": 12},
    "resampled": {"kind": "qml", "nside": 4},
    "iterative": {"kind": "qml", "solver": "iterative", "spectra": ["TT"]},
}


@pytest.mark.parametrize("name", KINDS)
def test_the_whole_monopole_and_dipole_of_the_cmb_change_no_band_power(name):
    (estimator,) = mcsim.build(campaign(any=KINDS[name] | {"bands": 5})).values()
    maps = np.array(estimator.observation.simulate(0))
    raw = maps.copy()
    raw[0] += 2.7255e6 + 3362 * np.dot([0.6, 0, 0.8], hp.pix2vec(8, np.arange(768)))
    plain, shifted = (np.asarray(estimator(each, band_limited=True)) for each in (maps, raw))
    np.testing.assert_allclose(shifted[0], plain[0], rtol=1e-5)


@pytest.mark.parametrize("mask", ["holes", "patch"])
def test_coarse_grids_give_the_coupling_of_the_full_one(mask, monkeypatch):
    patch = np.dot([0.6, 0.48, 0.64], hp.pix2vec(32, np.arange(12288))) > 0.85

    def estimator():
        masks = {"holes": "galactic_sources", "patch": patch}
        sky = mcsim.Observation(nside=32, mask=masks[mask], beam_fwhm_arcmin=120)
        return mcsim.pcl(sky, bands=12)

    exact = estimator()
    monkeypatch.setattr(dipole, "_EXACT_UP_TO_ELL", 32)
    coarse = estimator()
    # Where the fit is left out of the windows, this is what the mean would be taken to be.
    form, sigma = exact._built.form, np.asarray(exact.sigma("narrow_kernel"))
    effect = (form.decoupling.apply(form.coupled_signal) - np.asarray(exact.expected)) / sigma
    maps = exact.observation.simulate(0)
    first, second = (np.asarray(each(maps) - each.expected) for each in (exact, coarse))
    assert 0 < np.abs((first - second) / sigma).max() < min(0.05, np.abs(effect).max() / 3)


def test_pcl_removes_what_a_filter_leaves_of_a_dipole():
    grid = Healpix(4)
    directions = grid.directions(np.arange(grid.pixels))
    hits = (directions[:, 0] < 0.5).astype(float)  # so that the filter sees parts of rings
    noise = {"hits": hits, "sigma_t_uk": 5}
    sky = mcsim.Observation(nside=4, noise=noise, filter={"m_cut": 2}, precision="double")
    estimator, maps = mcsim.pcl(sky, bands=3, spectra=["TT"]), np.array(sky.simulate(0))
    dipole = np.zeros((3, grid.pixels, 1))
    dipole[0, :, 0] = 500 + directions @ [300, 800, 500]
    left = sky._experiment.model.first.map_filter.apply(dipole)[..., 0]
    assert np.abs(left).max() > 100
    change = estimator(maps + left, band_limited=True) - estimator(maps, band_limited=True)
    assert np.abs(change / estimator.sigma()).max() < 1e-6
