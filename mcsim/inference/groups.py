"""Samples that share noise maps. Those that share one are a group, and groups are independent.

A variance is then the sum of two parts: that between the groups' means, which is known only as
well as there are groups, and that within the groups.
"""

from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array


@dataclass
class GroupSums:
    """Each group's count, and its sums (group, entry) of x and x², with x taken from its mean."""

    counts: Array
    sums: Array
    squares: Array

    @classmethod
    def empty(cls, groups: int, size: int) -> "GroupSums":
        return cls(np.zeros(groups), np.zeros((groups, size)), np.zeros((groups, size)))

    def add(self, labels: Array, deviations: Array) -> None:
        """Add samples (realisation, entry), each with the number of its group."""
        np.add.at(self.counts, labels, 1)
        np.add.at(self.sums, labels, deviations)
        np.add.at(self.squares, labels, deviations**2)

    def merge(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(
            self.counts + other.counts, self.sums + other.sums, self.squares + other.squares
        )

    @property
    def groups(self) -> float:
        """How many groups of one size would be worth as much."""
        return float(self.counts.sum() ** 2 / np.sum(self.counts**2))

    def of_means(self, order: int) -> Array:
        """The central moment (entry,) of the groups' means, with each counted for its samples."""
        means = self.sums / self.counts.clip(1)[:, None]
        return self.counts @ means**order / self.counts.sum()

    @property
    def within_freedom(self) -> Array:
        """The degrees of freedom of the part within, from how much that differs between groups."""
        within, freedom = (
            self.squares - self.sums**2 / self.counts.clip(1)[:, None],
            (self.counts - 1).clip(0),
        )
        used, total = max(int(np.count_nonzero(freedom)), 2), within.sum(axis=0)
        misses = within - np.outer(freedom / max(freedom.sum(), 1), total)
        # A scatter that few groups measure may be low by chance.
        variance = np.sum(misses**2, axis=0) * used / (used - 1) * (1 + 2 * np.sqrt(2 / used))
        found = np.divide(
            2 * total**2, variance, out=np.full(len(total), np.inf), where=variance > 0
        )
        return np.minimum(found, freedom.sum()).clip(1)
