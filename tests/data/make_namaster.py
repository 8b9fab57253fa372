"""Stores NaMaster's band powers of mcsim's maps in namaster.npz, for test_namaster.py.

Run as ``python tests/data/make_namaster.py PUBLIC_DATA``, where pymaster is installed.
"""

import sys
from pathlib import Path

import numpy as np

import mcsim

STORED = Path(__file__).with_name("namaster.npz")
INDEX = 5


def cases(public_data):
    def case(nside, estimator, **sections):
        sky = {"nside": nside, "beam_fwhm_arcmin": 60, "pixel_window": False}
        sky |= sections.pop("sky", {"r": 0.1})
        pcl = {"kind": "pcl", "models": ["narrow_kernel"], "remove_dipole": False} | estimator
        return {
            "run": {"precision": "double"},
            "sky": sky,
            "mask": {},
            "estimators": {"pcl": pcl},
        } | sections

    c2 = {"method": "C2", "radius_deg": 15}
    return {
        "sharp": case(32, {"bands": 3}),
        "apodised": case(32, {"bands": 7, "flat_in": "Dl", "apodise": c2 | {"radius_deg": 4}}),
        "pure": case(
            64,
            {
                "bands": 10,
                "apodise": c2,
                "purify_b": True,
                "models": ["exact"],
                "exact_accuracy": 0.1,
            },
            sky={"r": 0.1, "lmax": 191, "beam_fwhm_arcmin": 120},
        ),
        "planck": case(
            64,
            {"bands": 1},
            sky={"spectra": public_data / "spectra/FFP10_wdipole_lensedCls.dat"},
            mask={"source": public_data / "masks/derived/planck_PR3_lensing_n64.fits.gz"},
        ),
    }


def namaster(table):
    import pymaster as nmt

    sky, pcl = mcsim.build(table)["pcl"].observation, table["estimators"]["pcl"]
    maps, weight = mcsim.simulate(table, INDEX)[0], np.array(sky.mask)
    if "apodise" in pcl:
        weight = nmt.mask_apodization(weight, pcl["apodise"]["radius_deg"], "C2")
    maps *= weight > 0  # NaMaster's purification would read the pixels under the mask
    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": sky.lmax, "lmax_mask": 2 * sky.lmax}
    options["beam"] = sky.transfer[0]
    t = nmt.NmtField(weight, maps[:1], **options)
    if pcl.get("purify_b"):
        # NaMaster purifies only with this band limit, and the derivatives need iterations.
        options |= {"purify_b": True, "n_iter_mask": 3, "lmax_mask": sky.lmax}
        t = nmt.NmtField(weight, maps[:1], **options | {"purify_b": False})
    p = nmt.NmtField(weight, maps[1:], **options)
    edges = np.r_[2 : sky.lmax + 1 : pcl["bands"], sky.lmax + 1]
    bands = nmt.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=pcl.get("flat_in") == "Dl")
    (tt,), (te, tb), (ee, eb, _, bb) = (
        nmt.compute_full_master(*pair, bands) for pair in [(t, t), (t, p), (p, p)]
    )
    return np.array([tt, ee, bb, te, tb, eb])


if __name__ == "__main__":
    np.savez(STORED, **{name: namaster(t) for name, t in cases(Path(sys.argv[1])).items()})
