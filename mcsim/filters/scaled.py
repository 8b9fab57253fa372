"""A filter (a linear map from pixels to modes) whose modes are multiplied by a function of l."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.backends.interface import acts_within_rings
from mcsim.base.arrays import Array, read_only
from mcsim.filters.base import Filter, Group
from mcsim.sphere.modes import mix


@dataclass(frozen=True)
class Scaled:
    """A filter (a linear map from pixels to modes) that applies `inner`, and then `gains`.

    There is a gain for each of T, E and B at each l. The ILC applies one such filter to each
    channel, and adds the results to get its cleaned modes.
    """

    inner: Filter
    gains: Array  # with shape (field, l)

    @property
    def lmax(self) -> int:
        return self.inner.lmax

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.inner.groups

    @property
    def acts_within_rings(self) -> bool:
        return acts_within_rings(self.inner)

    def apply(self, maps: Array, lmax: int) -> Array:
        return mix(self._matrices, self.inner.apply(maps, lmax))

    def adjoint(self, modes: Array) -> Array:
        copy = backends.current().stack(modes, modes.dtype)
        return self.inner.adjoint(mix(self._matrices, copy))

    @cached_property
    def _matrices(self) -> Array:
        return read_only(np.ascontiguousarray(self.gains.T[:, :, None] * np.eye(len(self.gains))))
