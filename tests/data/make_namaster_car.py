"""Stores NaMaster's band powers of mcsim's CAR maps in namaster_car.npz, for car/test_peers.py.

Run as ``python tests/data/make_namaster_car.py``, where pymaster is installed. The stored
numbers are those of NaMaster 3.0.
"""

from pathlib import Path

import numpy as np
from astropy.wcs import WCS

import mcsim

STORED = Path(__file__).with_name("namaster_car.npz")
INDEX, STEP, BANDS = 5, 4, 6
CASES = "band", "patch", "template", "pure"
# These are stored as binned pseudo-spectra. NaMaster corrects for a template in another way, and
# its mode-coupling matrix for pure B lacks the weight's multipoles above lmax.
COUPLED = "template", "pure"


def case(name):
    """Return the observation, the estimator's keys, and the WCS of Clenshaw-Curtis rings."""
    car = {"resolution_arcmin": 60 * STEP, "rings": "cc", "dec_deg": [-66, 26]}
    dec, ra = np.mgrid[-66:27:STEP, 180:-180:-STEP]
    if name == "patch":
        car["ra_deg"], dec, ra = [300, 60], dec[:, 30:61], ra[:, 30:61]
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-STEP, STEP]
    middle = ra.shape[1] // 2
    wcs.wcs.crval, wcs.wcs.crpix = [ra[0, middle], 0], [1 + middle, 1 + 66 / STEP]
    mask = np.cos(np.pi * (dec + 20) / 92) ** 2 * (1.5 + np.sin(np.radians(2 * ra + dec))) / 2.5
    keys = {"bands": BANDS, "remove_dipole": False, "purify_b": name == "pure"}
    if name == "template":
        keys["deproject"] = [np.cos(np.radians([3 * dec + ra, 2 * ra, 5 * dec - ra]))]
    sky = {"car": car, "lmax": 44 if name == "pure" else 25, "r": 0.1, "beam_fwhm_arcmin": 300}
    return mcsim.Observation(**sky, mask=mask, pixel_window=False, precision="double"), keys, wcs


def namaster(name):
    import pymaster as nmt

    sky, keys, wcs = case(name)
    maps, weight = np.array(sky.simulate(INDEX)), np.array(sky.mask)
    maps *= weight > 0  # NaMaster's purification would read the pixels under the mask
    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": sky.lmax, "lmax_mask": 2 * sky.lmax}
    options |= {"beam": sky.transfer[0], "wcs": wcs}
    if name == "pure":  # NaMaster purifies only with this band limit
        options |= {"n_iter_mask": 3, "lmax_mask": sky.lmax}
    t, p = (
        nmt.NmtField(
            weight,
            maps[rows],
            templates=[template[rows] for template in keys.get("deproject", ())] or None,
            purify_b=keys["purify_b"] and rows.start == 1,
            **options,
        )
        for rows in (slice(0, 1), slice(1, 3))
    )
    pairs, edges = [(t, t), (t, p), (p, p)], np.r_[2 : sky.lmax + 1 : BANDS, sky.lmax + 1]
    bands = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
    if name in COUPLED:
        spectra = [bands.bin_cell(nmt.compute_coupled_cell(*pair)) for pair in pairs]
    else:
        spectra = [nmt.compute_full_master(*pair, bands) for pair in pairs]
    (tt,), (te, tb), (ee, eb, _, bb) = spectra
    return np.array([tt, ee, bb, te, tb, eb])


if __name__ == "__main__":
    np.savez(STORED, **{name: namaster(name) for name in CASES})
