"""What a covariance model is asked about."""

from dataclasses import dataclass

from mcsim.arrays import Array
from mcsim.estimators.base import Quadratic
from mcsim.observation.model import Sky
from mcsim.sphere.matrix import BlockMatrix
from mcsim.workshop import Workshop


@dataclass(frozen=True)
class Pair:
    """Two estimators on one sky, or one estimator twice."""

    first: Quadratic
    second: Quadratic
    key: str  # for the workshop: it tells this pair from any other
    workshop: Workshop
    probes: int | None = None

    @property
    def sky(self) -> Sky:
        """That of whichever estimator assumes more of the noise."""
        return max(self.first.sky, self.second.sky, key=lambda sky: len(sky.noise.terms))

    @property
    def weights(self) -> tuple[Array, Array]:
        assert self.first.weight is not None and self.second.weight is not None
        return self.first.weight, self.second.weight

    def carry(self, filtered: BlockMatrix) -> BlockMatrix:
        """From the covariance of the filtered spectra to that of the band powers."""
        left = self.first.mixing @ filtered
        if self.first is not self.second:
            return left @ self.second.mixing.T
        return left.symmetric_product(self.second.mixing.T)
