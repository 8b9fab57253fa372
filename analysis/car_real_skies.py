"""Test the predicted bias of real CAR maps against pixell, or time the prediction.

The figures of docs/real-maps.md. With no argument, the test takes about 15 s on one core.
`car_real_skies.py 2 4000` times the prediction on ACT's band, on pixels of 2' and with lmax 4000.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import healpy as hp
import numpy as np

import mcsim
from mcsim.base.cache import SetupCache
from mcsim.estimators import aliasing
from mcsim.observation.batch import Batch
from mcsim.observation.sky.theory import scalar_spectra

PATCH = {"resolution_arcmin": 30, "dec_deg": [-60, -10], "ra_deg": [310, 50]}
NOISE = {"depth_t_uk_arcmin": 10}
BEAM_ARCMIN, LAST_ELL, PARTS, SKIES = 20, 1000, 4, 16


def accuracy():
    """Print the shifts of skies that pixell averages over each pixel, and the predicted shifts."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from car_truth import real_and_ideal

    sky = mcsim.Observation(car=PATCH, beam_fwhm_arcmin=BEAM_ARCMIN, noise=NOISE)
    grid, beam = sky._experiment.model.grid, hp.gauss_beam(np.radians(BEAM_ARCMIN / 60), LAST_ELL)
    spectra = scalar_spectra("planck2018", LAST_ELL)[:4] * beam**2
    maps = [real_and_ideal(spectra, grid, sky.lmax, PARTS, seed) for seed in range(SKIES)]
    ideal, within, beyond = np.moveaxis(grid.flattened(np.float32(maps)), 0, -1)
    for apodise in None, {"method": "C2", "radius_deg": 4}:
        estimator = mcsim.pcl(sky, bands=15, spectra=["TT", "EE", "BB"], apodise=apodise)
        bias = (powers(estimator, within + beyond) + powers(estimator, within - beyond)) / 2
        batches = sky._experiment.simulator(1).batches(range(10 * SKIES))
        sigma = np.concatenate(list(map(estimator._built.measure, batches)), axis=2).std(axis=2)
        shift = np.mean(bias - powers(estimator, ideal), axis=2) / sigma
        predicted, kept = sky._experiment.aliasing(estimator._built).shift, ~estimator.withheld
        print(f"apodise = {apodise}; bands kept in TT, EE and BB: {kept.sum(axis=1)} of 12")
        print(f"  largest true shift of a kept band: {np.abs(shift[kept]).max():.2f} sigma")
        print(f"  least true shift of a withheld band: {np.abs(shift[~kept]).min():.2f} sigma")
        print(f"  largest error in a kept band: {np.abs(predicted - shift)[kept].max():.2f} sigma")


def powers(estimator, maps):
    batch = Batch(lambda _: [np.array(maps, order="C")], SKIES, range(SKIES))
    return estimator._built.measure(batch)


def cost(resolution_arcmin, lmax):
    """Print the CPU time of one realisation and of the prediction, and the peak memory."""
    car = {"resolution_arcmin": float(resolution_arcmin), "dec_deg": [-63, 23]}
    keys = {"car": car, "lmax": int(lmax), "beam_fwhm_arcmin": 1.4, "noise": NOISE}
    real = mcsim.Observation(**keys)._experiment
    # The estimator's windows do not affect either time, and are quicker with no pixel window.
    estimator = mcsim.pcl(mcsim.Observation(**keys, pixel_window=False), bands=50)._built
    start = time.process_time()
    aliasing.predicted(estimator, real.real_sky, SetupCache())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"the prediction: {time.process_time() - start:.1f} s, {peak:.1f} GB", flush=True)
    start, width = time.process_time(), real.model.batch_width
    for batch in real.simulator(1).batches(range(width)):
        estimator.measure(batch)
    print(f"one realisation, in a batch of {width}: {(time.process_time() - start) / width:.2f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cost(*sys.argv[1:]) if sys.argv[1:] else accuracy()
