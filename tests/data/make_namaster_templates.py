"""Stores NaMaster's deprojected pseudo-spectra, and their mean, in namaster_templates.npz.

Run from tests/ as ``python -m data.make_namaster_templates PYTHON``, naming one with pymaster.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_name("namaster_templates.npz")
NSIDE, LMAX = 16, 32


def case():
    """An estimator of the coupled spectra, and a map for it."""
    import healpy as hp

    import mcsim

    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    mask = np.exp(-2 * (z - 0.6) ** 2) * (1 + 0.4 * x) * (y < 0.8)
    sky = mcsim.Observation(nside=NSIDE, r=0.5, mask=mask, pixel_window=False, precision="double")
    templates = list(sky.simulate(range(3), seed=9) * np.exp(-4 * z**2))
    return (
        mcsim.pcl(sky, deproject=templates, deconvolve=False, remove_dipole=False),
        templates,
        sky.simulate(0),
    )


def replace_by_spectra():
    import pymaster as nmt

    given = dict(np.load(STORED))
    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": LMAX, "lmax_mask": 2 * LMAX}
    t, p = (
        nmt.NmtField(
            given["mask"], given["maps"][rows], templates=given["templates"][:, rows], **options
        )
        for rows in (slice(1), slice(1, 3))
    )
    tt, ee, bb, te, tb, eb = given["theory"]
    blocks = [
        (t, t, [tt], ["TT"]),
        (t, p, [te, tb], ["TE", "TB"]),
        (p, p, [ee, eb, eb, bb], ["EE", "EB", "BE", "BB"]),
    ]
    found = {}
    for first, second, theory, names in blocks:
        coupling = nmt.NmtWorkspace.from_fields(first, second, nmt.NmtBin.from_lmax_linear(LMAX, 4))
        measured, coupled = nmt.compute_coupled_cell(first, second), coupling.couple_cell(theory)
        bias = nmt.deprojection_bias(first, second, np.array(theory), n_iter=0)
        found |= zip(names, np.stack([measured, coupled, bias], axis=1), strict=True)
    np.savez(STORED, **found)


if __name__ == "__main__":
    if sys.argv[1:]:
        estimator, templates, maps = case()
        sky = estimator.observation
        np.savez(STORED, maps=maps, templates=templates, mask=sky.mask, theory=sky.theory)
        subprocess.run([sys.argv[1], __file__], check=True)
    else:
        replace_by_spectra()
