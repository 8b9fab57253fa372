"""The processor time of each phase of `mcsim run`, and the peak memory up to its end.

Run as ``python phases.py FILE OUT``. It prints a JSON table of the phases' seconds and gigabytes.
"""

import json
import resource
import sys
import time

import mcsim
from mcsim.assembly.experiment import Experiment
from mcsim.campaign import prediction, preparing, running

PHASES = [
    ("the mask, hits and noise", preparing, "observe"),
    ("the estimator and its windows", Experiment, "build"),
    ("the withheld bands", Experiment, "aliasing"),
    ("the covariance", Experiment, "prepare"),
    ("the covariance", Experiment, "covariance"),
    ("an example sky, and storing", prediction._Prediction, "compute"),
    ("an example sky, and storing", prediction._Prediction, "write"),
    ("the realisations", running, "simulate_missing"),
    ("their statistics", running, "reduce_blocks"),
]
usage: dict[str, tuple[float, float]] = {}


def timed(phase: str, function):
    """Wrap a function so that it adds to a phase. The time of the phases within it is left out."""

    def elsewhere() -> float:
        return sum(seconds for seconds, _ in usage.values())

    def wrapper(*arguments, **options):
        start = time.process_time() - elsewhere()
        result = function(*arguments, **options)
        seconds = time.process_time() - elsewhere() - start + usage.get(phase, (0, 0))[0]
        usage[phase] = seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        return result

    return wrapper


if __name__ == "__main__":
    for phase, owner, name in PHASES:
        setattr(owner, name, timed(phase, getattr(owner, name)))
    timed("the rest", mcsim.run)(*sys.argv[1:], quiet=True)
    print(json.dumps(usage))
