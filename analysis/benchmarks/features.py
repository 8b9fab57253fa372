"""What a feature adds to a realisation, as a ratio to a plain one.

Run as ``python features.py NSIDE ROUNDS NAME ...``. It prints a line for each round, with the
processor seconds of a realisation for each name in `FEATURES`. They take turns in one process.
"""

import sys
import time
import warnings

import numpy as np
from measuring import measure, ratio, report, shown

FEATURES = {
    "plain": {},
    "the default keys": {"sky.pixel_window": None, "estimators.timed.remove_dipole": None},
    "two splits and a knee": {"noise.splits": 2, "noise.knee": {"ell_t": 100, "ell_p": 50}},
    "only EE and BB": {"estimators.timed.spectra": ["EE", "BB"]},
    "pure B": {
        "estimators.timed.purify_b": True,
        "estimators.timed.apodise": {"method": "C2", "radius_deg": 10},
    },
}


def features(scratch: object) -> None:
    for nside, rounds, count in (256, 3, len(FEATURES)), (1024, 1, 3):
        names = list(FEATURES)[:count]
        lines = measure([sys.executable, __file__, nside, rounds, *names]).output.splitlines()
        plain, *others = np.loadtxt(lines, ndmin=2).T
        for name, seconds in zip(names[1:], others, strict=True):
            work, peer = f"a realisation with {name}, at nside {nside}", f"plain {shown(plain)}"
            report(work, shown(seconds), peer, f"{ratio(seconds, plain)} times as long")


def timer(nside: int, name: str):
    """Return a function that makes and measures a batch, and returns the seconds for each sky."""
    import mcsim

    estimator = {"kind": "pcl", "bands": max(nside // 32, 1), "remove_dipole": False, "models": []}
    table = {
        "sky": {"nside": nside, "beam_fwhm_arcmin": 3840 / nside, "pixel_window": False},
        "noise": {"hits": "planck", "depth_t_uk_arcmin": 30},
        "mask": {"source": "galactic"},
        "estimators": {"timed": estimator},
    }
    built = mcsim.build(table, overrides=FEATURES[name])["timed"]
    simulator = built.observation._experiment.simulator(0)

    def seconds(width: int = 16) -> float:
        start = time.process_time()
        for batch in simulator.batches(range(width), width):
            built._built.measure(batch)
        return (time.process_time() - start) / width

    return seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timers = [timer(int(sys.argv[1]), name) for name in sys.argv[3:]]
    timers[0]()  # a first batch makes the tables
    for _ in range(int(sys.argv[2])):
        print(*(seconds() for seconds in timers), flush=True)
