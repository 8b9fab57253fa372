"""An estimator that is a linear map of other estimators' band powers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.base import BuiltEstimator, measure_all
from mcsim.observation.batch import Batch
from mcsim.sphere.labels import Field, Spectrum
from mcsim.sphere.matrix import BlockMatrix


def combine(weights: Mapping[str, BlockMatrix], powers: Mapping[str, Array]) -> Array:
    """The sum over inputs k of H_k x_k, for band powers x_k (spectrum, band, realisation).

    The band powers may have been measured just now, or stored long ago.
    """
    first, *others = (matrix.apply(powers[name]) for name, matrix in weights.items())
    return sum(others, first)


@dataclass(frozen=True, kw_only=True)
class Combination(BuiltEstimator):
    inputs: Mapping[str, BuiltEstimator]
    weights: Mapping[str, BlockMatrix]  # H_k, by the name of the input

    def measure(self, batch: Batch) -> Array:
        powers = measure_all(list(self.inputs.values()), batch)
        return combine(self.weights, dict(zip(self.inputs, powers, strict=True)))

    def take_in(self, batch: Batch, channel: str) -> None:
        for one in self.inputs.values():
            one.take_in(batch, channel)

    def kept(self, channel: str) -> Array:
        reading = [one for one in self.inputs.values() if channel in one.spec.channels_read]
        return np.logical_or.reduce([one.kept(channel) for one in reading])

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        return {
            field
            for name, matrix in self.weights.items()
            for row, column in matrix.blocks
            if row == spectrum
            for field in self.inputs[name].fields_read(column)
        }


def leaves(estimator: BuiltEstimator) -> list[BuiltEstimator]:
    """The estimators that read maps for it in the end; itself, if it has no inputs."""
    if not isinstance(estimator, Combination):
        return [estimator]
    return [leaf for one in estimator.inputs.values() for leaf in leaves(one)]
