"""Writes the files that some of these jobs name, in place of a map-maker's, into inputs/."""

from pathlib import Path

import healpy as hp
import numpy as np

import mcsim

folder = Path(__file__).with_name("inputs")
folder.mkdir(exist_ok=True)

# A dense matrix of Q and U at nside 8: white noise, and an offset for each ring of latitude.
theta, _ = hp.pix2ang(8, np.arange(768))
ring = np.equal.outer(theta, theta)
np.save(folder / "covariance.npy", np.kron(np.eye(2), 0.02**2 * (np.eye(768) + 0.5 * ring)))

# Two templates that are bright towards the Galactic plane.
plane = np.exp(-8 * hp.pix2vec(32, np.arange(12 * 32**2))[2] ** 2)
for name, sky in zip(
    ("dust", "synchrotron"), mcsim.Observation(nside=32).simulate([0, 1], seed=5), strict=True
):
    hp.write_map(folder / f"{name}.fits", plane * sky, dtype=float, overwrite=True)

# Thirty noise maps, with stripes that the campaign's own model does not have.
noise = {"hits": "planck", "depth_p_uk_arcmin": 30, "stripes": {"knee_ell": 20}}
skies = [
    mcsim.Observation(nside=16, noise=one, precision="double").simulate(range(30))
    for one in (noise, None)
]
for index, maps in enumerate(np.subtract(*skies)):
    path = folder / f"noise_{index:02d}.fits"
    hp.write_map(path, maps, column_units="uK", dtype=np.float32, overwrite=True)
