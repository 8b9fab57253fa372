"""The sky as a sum of Gaussian components: the CMB, and any foregrounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.observation.sky.theory import cholesky
from mcsim.sphere.labels import TEB, Fields

CMB = "signal"  # the name of its random stream, which the stored format fixes


@dataclass(frozen=True)
class Component:
    """Channel a sees the modes s_a L g, where L L' = `spectra` and g are unit deviates."""

    spectra: Array  # (spectrum, l)
    shares: Mapping[str, float]  # g is the sum of these random streams times these factors
    scalings: Mapping[str, float] = field(default_factory=dict)  # s, by channel; otherwise 1

    def scaling(self, channel: str) -> float:
        return self.scalings.get(channel, 1.0)

    @cached_property
    def roots(self) -> Array:
        """L, as (l, field, field)."""
        return cholesky(TEB.matrices(self.spectra))


def roots_by_stream(components: Sequence[Component], channel: str) -> dict[str, Array]:
    """The matrices (l, field, field) that take each stream's deviates to a channel's modes."""
    found: dict[str, Array] = {}
    for one in components:
        for stream, share in one.shares.items():
            found[stream] = found.get(stream, 0) + one.scaling(channel) * share * one.roots
    return found


def joint_spectra(components: Sequence[Component], fields: Fields) -> Array:
    """The raw C_l (spectrum, l) between all the fields."""
    rows, columns = np.array(fields.pairs).T
    total = np.zeros((len(rows), components[0].spectra.shape[1]))
    for one in components:
        for other in components:
            alike = sum(share * other.shares.get(key, 0) for key, share in one.shares.items())
            if one is other:
                matrices = TEB.matrices(one.spectra)
            else:
                matrices = alike * one.roots @ other.roots.mT
            mine, theirs = ([c.scaling(name) for name in fields.channels] for c in (one, other))
            scalings = np.outer(mine, theirs)
            (a, i), (b, j) = divmod(rows, len(TEB)), divmod(columns, len(TEB))
            total += (scalings[a, b] * matrices[:, i, j]).T
    return total
