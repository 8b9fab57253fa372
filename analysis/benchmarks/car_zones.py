"""The processor time and peak memory of a sky on a fine CAR band, alone and in batches.

Run as ``python car_zones.py ARCMIN [filter]``. docs/speed.md quotes it.
"""

import resource
import sys
import time

import numpy as np

import mcsim
from mcsim.filters.weighted import Weighted
from mcsim.sphere import modes

ACT_FILTER = {"fourier": {"lx": 90, "ly": 50, "undo_pixel_window": True}}

if __name__ == "__main__":
    arcmin = float(sys.argv[1])
    car, lmax = {"resolution_arcmin": arcmin, "dec_deg": [-63, 23]}, round(8000 / arcmin)
    table = {
        "sky": {"car": car, "lmax": lmax, "beam_fwhm_arcmin": arcmin},
        "noise": {"depth_t_uk_arcmin": 15},
        "filter": ACT_FILTER if "filter" in sys.argv else {},
        "estimators": {"none": {"kind": "input"}},
    }
    experiment = mcsim.build(table)["none"].observation._experiment
    grid, simulator = experiment.model.grid, experiment.simulator(0)
    weighted = Weighted(grid, np.random.default_rng(0).uniform(0.5, 1, grid.pixels), lmax)
    for width in (1, 16, 16):
        start = time.process_time()
        (batch,) = simulator.batches([0], width)
        filtered = weighted.apply(batch.make("")[0], lmax)
        modes.power(filtered, filtered)
        del filtered
        seconds = (time.process_time() - start) / width
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{width} at a time: {seconds:.2f} s for each sky, {gigabytes:.1f} GB", flush=True)
