"""Errors by the jackknife, which serve any comparison of two campaigns, paired or not.

The rows are dealt into G groups by their labels, and a statistic is worked out G more times, each
without one group. Its variance is (G - 1) / G times the sum of their squared deviations. In two
campaigns the same sky has the same label, so the scatter that they share drops out.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array

MOST_GROUPS = 100


class Replicas(NamedTuple):
    """Along the first axis: the value for all the rows, and then for all but each group."""

    mean: Array
    sigma: Array

    @classmethod
    def of(cls, chunks: Iterable[tuple[Array, Array]], groups: int) -> "Replicas":
        """From pieces of labels and of rows, which should lie about zero."""
        sums: Array | float = 0.0
        for labels, rows in chunks:
            member = np.equal.outer(np.arange(groups), labels % groups).astype(float)
            sums += np.array([np.tensordot(member, rows**power, 1) for power in range(3)])
        whole = np.sum(sums, axis=1, keepdims=True)
        count, first, second = np.concatenate([whole, whole - sums], axis=1)
        return cls(first / count, np.sqrt(((second - first**2 / count) / (count - 1)).clip(0)))


def estimate(replicas: Array) -> tuple[Array, Array]:
    """A statistic and its standard error. One that has no replicas has no error."""
    if len(replicas) == 1:
        return replicas[0], np.zeros(replicas.shape[1:])
    return replicas[0], np.sqrt((len(replicas) - 2) * replicas[1:].var(axis=0))
