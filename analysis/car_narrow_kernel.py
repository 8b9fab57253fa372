"""Compare the narrow-kernel covariance with the exact one on a CAR band, and on HEALPix.

The table of docs/covariance.md. It takes about a minute on one core.
"""

import warnings

import healpy as hp
import numpy as np

import mcsim

NSIDE, SOUTH, NORTH = 64, -63, 23
SKY = {
    "lmax": 90,
    "beam_fwhm_arcmin": 100,
    "frame": "equatorial",
    "noise": {"hits": "planck", "depth_t_uk_arcmin": 100},
}
PCL = {
    "bands": 10,
    "lmin": 10,
    "lmax": 79,
    "apodise": {"method": "C2", "radius_deg": 10},
    "exact_accuracy": 0.004,
}
FOURIER = {"lx": 8, "ly": 5}


def observations():
    """Yield each case's name and keys."""
    dec = hp.pix2ang(NSIDE, np.arange(hp.nside2npix(NSIDE)), lonlat=True)[1]
    healpix = {"nside": NSIDE, "mask": 1.0 * ((dec > SOUTH) & (dec < NORTH))}
    car = {"car": {"resolution_arcmin": 60, "dec_deg": [SOUTH, NORTH]}}
    yield "HEALPix", healpix
    yield "CAR", car
    yield "HEALPix, m_cut = 7", healpix | {"filter": {"m_cut": 7}}
    yield "CAR, sharp", car | {"filter": {"fourier": FOURIER}}
    undone = FOURIER | {"undo_pixel_window": True}
    yield "CAR, sharp, window undone", car | {"filter": {"fourier": undone}}
    yield "CAR, cosine", car | {"filter": {"fourier": FOURIER | {"edge": "cosine"}}}


def main():
    warnings.simplefilter("ignore")
    print("sigma of narrow_kernel over that of exact, less 1, in %, for l = 20-29 to 70-79")
    for name, keys in observations():
        estimator = mcsim.pcl(mcsim.Observation(**SKY, **keys), **PCL)
        excess = 100 * (estimator.sigma("narrow_kernel") / estimator.sigma("exact") - 1)
        rows = (" ".join(f"{x:+5.1f}" for x in row[1:]) for row in np.asarray(excess))
        print(name, *map("  {}: {}".format, estimator.spectra[:4], rows), sep="\n", flush=True)


if __name__ == "__main__":
    main()
