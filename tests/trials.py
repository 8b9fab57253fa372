"""Works out the confidence bounds of many trials at once, for tests that count wrong verdicts."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from mcsim.inference.scatter import Scatter


def stacked(scatters):
    """One Scatter whose first axis is the trial. Every trial must have the same counts."""
    each = [scatter.arrays() for scatter in scatters]
    return Scatter(**{name: np.array([one[name] for one in each]) for name in each[0]})


def each_trial(deviation):
    """Split the deviation of a stacked Scatter into one for each trial, as `judge` takes them."""
    count, value, error = deviation.count, deviation.value, deviation.error
    bounds = cache(lambda tail: np.stack(deviation.bounds(tail), axis=1))
    return [
        SimpleNamespace(
            count=count, value=value[i], error=error[i], bounds=lambda tail, i=i: bounds(tail)[i]
        )
        for i in range(len(value))
    ]
