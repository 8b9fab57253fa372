"""Skies that pixell drew, windowed, filtered and wrote are unbiased, and scatter as predicted."""

import numpy as np
import pytest
from campaigns import assert_matches_simulations, assert_within_chance, run

import mcsim

enmap, curvedsky = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "curvedsky"))

pytestmark = pytest.mark.usefixtures("rough_aliasing")

DEPTHS = np.array([3000.0, 30.0, 30.0])  # in µK arcmin, where the hits per area are 1


def pixell_campaign(folder, geometry, lmax, count, cuts, estimators):
    """Write `count` skies as ACT's pipeline would have them, and return their campaign."""
    shape, wcs = geometry
    dec, ra = enmap.posmap(shape, wcs)
    fwhm, ell = 2 * 60 * abs(wcs.wcs.cdelt[0]), np.arange(lmax + 1)
    beam = np.exp(-ell * (ell + 1) * np.radians(fwhm / 60) ** 2 / (16 * np.log(2)))
    tt, ee, bb, te = np.asarray(mcsim.Observation(nside=64, lmax=lmax, r=0.5).theory)[:4] * beam**2
    spectra = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]])
    hits_by_area = (1.3 + np.sin(ra) * np.cos(dec)) * enmap.pixsizemap(shape, wcs)
    ivar = enmap.enmap(hits_by_area / np.radians(DEPTHS[:, None, None] / 60) ** 2, wcs)
    rows = np.sin(np.pi * (np.arange(shape[0]) + 0.5) / shape[0])
    taper = enmap.ones(shape, wcs) * (3 * rows[:, None] ** 2).clip(max=1)
    ly, lx = np.abs(enmap.lmap(shape, wcs))
    rng = np.random.default_rng(0)
    for index in range(count):
        alm = curvedsky.rand_alm(spectra, lmax=lmax, seed=index)
        sky = enmap.apply_window(curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs)))
        sky += rng.normal(size=sky.shape) / np.sqrt(ivar)
        if cuts:
            kept = (lx >= cuts["lx"]) & (ly >= cuts["ly"])
            sky = enmap.unapply_window(enmap.ifft(enmap.fft(taper * sky) * kept).real)
        enmap.write_map(str(folder / f"sky{index}.fits"), sky)
    for name, image in {"ivar": ivar, "taper": taper}.items():
        enmap.write_map(str(folder / f"{name}.fits"), image)
    maps = {"file": str(folder / "sky{index}.fits"), "with_noise": True, "units": "uK"}
    table = {
        "run": {"realisations": count},
        "sky": {"car": str(folder / "ivar.fits"), "lmax": lmax, "r": 0.5, "maps": maps},
        "noise": {"ivar": str(folder / "ivar.fits")},
        "estimators": estimators,
    }
    table["sky"] |= {"beam_fwhm_arcmin": fwhm, "pixel_window": True}
    if cuts:
        maps["filtered"] = True
        fourier = cuts | {"taper": str(folder / "taper.fits"), "undo_pixel_window": True}
        table["filter"] = {"fourier": fourier}
    return table


def test_pcl_on_a_filtered_patch_across_ra_0(tmp_path):
    sphere = enmap.fullsky_geometry(res=np.radians(7.5), variant="fejer1")
    geometry = enmap.slice_geometry(*sphere, (slice(3, 15), slice(12, 36)))
    estimators = {"flat": {"kind": "pcl", "bands": 3, "lmin": 4}}
    table = pixell_campaign(tmp_path, geometry, 12, 100, {"lx": 1, "ly": 1}, estimators)
    del table["sky"]["maps"]
    estimator, paths = mcsim.build(table)["flat"], sorted(tmp_path.glob("sky*.fits"))
    powers = estimator(
        [{"file": path, "units": "uK"} for path in paths], filtered=True, band_limited=True
    )
    pulls = np.asarray((powers - estimator.expected) / estimator.sigma("exact"))
    assert_within_chance(pulls.mean(axis=0), len(paths) ** -0.5)
    by_sky = np.mean(pulls**2, axis=2)
    assert_within_chance(by_sky.mean(axis=0), by_sky.std(axis=0) / len(paths) ** 0.5, centre=1)


def test_a_campaign_of_pcl_and_qml_on_a_band(tmp_path):
    geometry = enmap.band_geometry(np.radians([-63, 23]), res=np.radians(10), variant="fejer1")
    estimators = {kind: {"kind": kind, "bands": 4, "models": ["exact"]} for kind in ("pcl", "qml")}
    estimators["pcl"]["models"].append("corrected")
    results = run(pixell_campaign(tmp_path, geometry, 9, 100, None, estimators), tmp_path / "out")
    for kind in estimators:
        assert_matches_simulations(results[kind])
    of_even_skies = np.std(np.asarray(results["pcl"].samples)[::2], axis=0, ddof=1)
    np.testing.assert_allclose(results["pcl"].sigma("corrected"), of_even_skies, rtol=0.05)
