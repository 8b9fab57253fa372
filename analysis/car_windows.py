"""Compares PCL's probed windows on CAR with exact ones, and times the set-up in realisations.

Run as ``python analysis/car_windows.py [CASE...]`` for the errors, at a size where every mode can
be sent. Put ``--cost`` before the cases to get the cost at a larger size.

A case is "band" or "patch", joined by "+" to any of "sharp" (no apodisation), "pure", "filter",
"channels", "few" (start with as few probes as a very large grid does), "act" (ACT's filter, noise
and sky to l = 4000, with all the multipoles scaled down) and "fine" (probe on no coarser grid).
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mcsim
from mcsim.base.cache import SetupCache
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.levels import levels_for
from mcsim.estimators.pcl import image_coupling
from mcsim.filters import image_response

BAND = {"dec_deg": [-63, 23]}
PATCH = {"dec_deg": [-60, -10], "ra_deg": [320, 50]}
SCRATCH = tempfile.TemporaryDirectory()
OF_A_SKY = image_response.probe_sky, image_response.probe_sky_beyond
CASES = [
    "band",
    "band+few",
    "band+pure+few",
    "band+channels+few",
    "patch+sharp+few",
    "band+filter",
    "patch+filter+few",
]


def case(name, lmax):
    """Return the estimator's keys and observation. The words in `name` choose them."""
    words, resolution = name.split("+"), 8100 / lmax  # lmax is 3/4 of the grid's limit
    keys = {"bands": max(lmax // 16, 8 * ("patch" in words)), "purify_b": "pure" in words}
    if "sharp" not in words:
        keys["apodise"] = {"method": "C2", "radius_deg": 15}
    fourier = {"lx": lmax * 0.045, "ly": lmax * 0.025, "undo_pixel_window": True}
    if "filter" in words:
        keys["lmin"] = round(lmax * 0.1)
    sky = {
        "car": (PATCH if "patch" in words else BAND) | {"resolution_arcmin": resolution},
        "lmax": lmax,
        "beam_fwhm_arcmin": resolution,
        "noise": {"depth_t_uk_arcmin": 2.0, "splits": 2},
        "filter": {"fourier": fourier} if "filter" in words else None,
    }
    if "act" in words:
        scale, ell = 4000 / lmax, np.arange(2, lmax + 1)
        table = np.loadtxt(Path(mcsim.__file__).parent / "data" / "planck2018.txt")[:, :5].T
        dl = np.array([np.interp(scale * ell, table[0], row) for row in table[1:]]) / scale**2
        np.savetxt(file := Path(SCRATCH.name) / "act.txt", np.c_[ell, dl.T], header="L TT EE BB TE")
        keys |= {"bands": lmax // 24, "lmin": round(160 / scale)}
        sky["spectra"] = {"file": str(file), "form": "Dl", "units": "uK^2"}
        sky["beam_fwhm_arcmin"], sky["noise"]["depth_t_uk_arcmin"] = 1.4 * scale, 20
        sky["filter"] = {"fourier": fourier | {"lx": 90 / scale, "ly": 50 / scale}}
    levels = 1 if "fine" in words else None
    image_coupling.levels_for = lambda *inputs: levels_for(*inputs)[:levels]
    if "channels" in words:
        sky["foregrounds"] = {"dust": {}}
        sky["channels"] = {
            "low": {"frequency_ghz": 93, "beam_fwhm_arcmin": 2 * resolution},
            "high": {"frequency_ghz": 280},
        }
    return keys, sky


def counted(build):
    """Return an estimator, its numbers of probes on any grid, and the CPU seconds of its set-up."""
    probes, gather = {}, SetupCache.gather

    def spy(cache, step, *inputs):
        if step in (image_response.probe_ranges, *OF_A_SKY):
            ranges = len(inputs[2]) - 1 if step is image_response.probe_ranges else 1
            probes[fingerprint(inputs)] = 2 * ranges * inputs[-1]
        return gather(cache, step, *inputs)

    SetupCache.gather, start = spy, time.process_time()
    estimator = build()
    SetupCache.gather = gather
    return estimator, list(probes.values()), time.process_time() - start


def errors(name, lmax=60):
    keys, sky = case(name, lmax)
    image_response._LARGE = 0 if "few" in name else 2**23
    observation = mcsim.Observation(**sky)
    exact = mcsim.pcl(observation, exact_accuracy=0.05, **keys)
    probed, probes, _ = counted(lambda: mcsim.pcl(observation, window_accuracy=0.02, **keys))
    # The mean of the probed estimator is its own decoupling times the exact pseudo-spectra.
    first, second = (one._built.form.band_decoupling.flat() for one in (probed, exact))
    sigma, theory = np.asarray(exact.sigma()).ravel(), exact._built.observation.theory
    tilt = (np.arange(lmax + 1).clip(1) / 30) ** 0.1

    def bias(spectra):
        true, stated = (one._built.windows.apply(spectra).ravel() for one in (exact, probed))
        return (first @ np.linalg.solve(second, true) - stated) / sigma

    found = {
        "stated": np.asarray(probed.expected_error).ravel() / sigma,
        "true": bias(theory),
        "tilted by 0.1": bias(theory * tilt),
    }
    sizes = (f"{k} {np.sqrt(np.mean(v**2)):.4f} / {np.abs(v).max():.3f}" for k, v in found.items())
    print(f"{name}: probes {probes}; rms / largest error in sigma: {', '.join(sizes)}")


def cost(name, lmax=270):
    keys, sky = case(name, lmax)
    observation = mcsim.Observation(**sky)
    estimator, probes, seconds = counted(lambda: mcsim.pcl(observation, **keys))
    start = time.process_time()
    for batch in observation._experiment.simulator(1).batches(range(32)):
        estimator._built.measure(batch)
    each = (time.process_time() - start) / 32
    print(f"{name}: probes {probes}; {seconds:.1f} s, or {seconds / each:.0f} realisations")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1 + ("--cost" in sys.argv) :] or CASES:
        (cost if "--cost" in sys.argv else errors)(name)
