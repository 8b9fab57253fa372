"""What is wrong with maps (sky, split, Stokes, pixel) that shows only between channels."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.assembly.experiment import Experiment
from mcsim.assembly.maps.map_statistics import Sample
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.observation.simulator import Simulator
from mcsim.sphere.labels import STOKES

_ERROR = 1.7  # of the logarithm of a ratio of two spreads, times the root of the sample's size
_MODEL_ERROR = 0.05  # what a theory or a noise level that is slightly off adds to that
_LEAST_GAIN = 30  # in chi-squared
_MUCH_BETTER = 4


@dataclass(frozen=True)
class ChannelChecks:
    experiment: Experiment
    samples: Mapping[str, list[Sample]]  # by channel, for each of T, Q and U

    def require_distinct(self, stacks: Mapping[str, Array], stokes: str) -> None:
        """Raises InputError if two channels have the same map, and either should have noise."""
        row, channels = STOKES.index(stokes[-1]), self.experiment.model.channels
        for a, b in itertools.combinations(stacks, 2):
            pixels = self.samples[a][row].pixels[::10]
            first, second = stacks[a][:, :, None, row, pixels], stacks[b][:, None, :, row, pixels]
            same = (first == second).all(axis=-1) & first.any(axis=-1)
            if same.any() and (channels[a].noise.terms or channels[b].noise.terms):
                raise InputError(
                    f"the channels {a} and {b} are given the same map, whose noise would pass for "
                    "signal. Give each its own."
                )

    def require_in_order(self, stacks: Mapping[str, Array], stokes: str) -> None:
        """Raises InputError if the maps of a sky fit the channels far better in another order.

        Each map's roughness is set against that of a simulated one. What all the maps share is
        left out, as it does not depend on their order.
        """
        if len(stacks) < 2:
            return
        rows, splits = list(map(STOKES.index, stokes)), self.experiment.model.splits
        seen = np.hstack([self._roughness(name, maps, rows) for name, maps in stacks.items()])
        wanted = self._expected[:, rows]
        usable = np.isfinite(seen).all(axis=(0, 1)) & np.isfinite(wanted).all(axis=0)
        seen, wanted = seen[..., usable], wanted[:, usable]
        # Foregrounds only add to a map, so only one that is too smooth can be out of its place.
        is_too_smooth = (seen - wanted < -2 * self._error).any(axis=(1, 2))
        seen = seen - (seen - wanted).mean(axis=1, keepdims=True)
        misfits = np.sum((seen - wanted) ** 2, axis=(1, 2)) / self._error**2
        owners = np.repeat(list(stacks), splits)
        for sky in np.flatnonzero(is_too_smooth & (misfits > _LEAST_GAIN)):
            from scipy.optimize import linear_sum_assignment  # slow to import

            costs = np.sum((seen[sky, :, None] - wanted) ** 2, axis=2) / self._error**2
            # A map stays with its channel unless another suits it clearly better.
            _, best = linear_sum_assignment(costs + 4 * (owners[:, None] != owners))
            moved = np.flatnonzero(owners[best] != owners)
            before, after = costs[moved, moved].sum(), costs[moved, best[moved]].sum()
            if before > max(after + _LEAST_GAIN, _MUCH_BETTER * after):
                by_split = np.tile(list(stacks), splits)
                is_transposed = splits > 1 and np.array_equal(owners[best], by_split)
                *others, last = dict.fromkeys(owners[moved])
                what = (
                    "the axes of channel and split"
                    if is_transposed
                    else f"the maps of {', '.join(others)} and {last}"
                )
                raise InputError(
                    f"{what} look swapped{f' in map {sky}' if len(seen) > 1 else ''}: from pixel "
                    "to pixel, each map varies as another channel's should. Give the maps by "
                    f"channel, in the order {', '.join(stacks)}, and then by split. If their order "
                    "is right, check the channels' noise and beams; and give a dict of maps by "
                    "channel name, or files that are named for their channels."
                )

    def _roughness(self, name: str, maps: Array, rows: list[int]) -> Array:
        """Return the logarithm (..., row) of the typical step between neighbours."""
        steps = [self.samples[name][row].roughness(maps[..., row, :]) for row in rows]
        with np.errstate(divide="ignore"):
            return np.log(np.stack(steps, axis=-1))

    @cached_property
    def _error(self) -> float:
        sizes = [len(sample.pixels) for samples in self.samples.values() for sample in samples]
        return float(np.hypot(_ERROR / np.sqrt(max(min(sizes), 1)), _MODEL_ERROR))

    @cached_property
    def _expected(self) -> Array:
        """The roughness (channel and split, Stokes) of one sky of the model."""
        model, rows = self.experiment.model, list(range(len(STOKES)))
        skies = Simulator(model, 0, list(self.experiment.components.values()))
        with suppress(InputError):  # a pickle may have lost the users' filter
            return np.vstack([self._roughness(k, skies.alone(0, k), rows) for k in self.samples])
        return np.full((len(self.samples) * model.splits, len(STOKES)), np.nan)
