"""What a covariance model is asked about, and what it answers."""

from dataclasses import dataclass

from mcsim.arrays import Array
from mcsim.cache import Arrays
from mcsim.filters.base import Filter, Group
from mcsim.fingerprint import fingerprint
from mcsim.observation.map_pairs import MapPairs, Shares
from mcsim.observation.model import ObservationModel
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True, kw_only=True)
class QuadraticForm:
    """The band powers D sum_ij lambda_ij cl(Phi x_i, Phi x_j) of an observation's maps x."""

    filter: Filter  # Phi
    map_pairs: MapPairs  # lambda
    decoupling: BlockMatrix  # D
    observation: ObservationModel  # as the estimator takes it to be
    weight: Array | None = None  # the filter's map of weights, if it has one

    # What the set-up yields anyway, and spares the models from finding again.
    coupled_signal: Array | None = None  # the mean of cl(Phi s, Phi s) for the signal s
    known_covariance: BlockMatrix | None = None  # the exact one, of the spectra before D
    optimal_within: tuple[Group, ...] = ()  # where Phi is Y' inverse(C), with the true C


@dataclass(frozen=True)
class Pair:
    """Two quadratic estimators of one observation, or one estimator twice."""

    first: QuadraticForm
    second: QuadraticForm
    probes: int | None = None  # random vectors for each multipole, in place of its modes

    @property
    def is_same(self) -> bool:
        return fingerprint(self.first) == fingerprint(self.second)

    @property
    def observation(self) -> ObservationModel:
        """The observation with every noise term that either estimator allows for."""
        assumed = self.first.observation, self.second.observation
        return max(assumed, key=lambda observation: len(observation.noise.terms))

    @property
    def shares(self) -> Shares:
        return self.first.map_pairs.shares(self.second.map_pairs)

    @property
    def weights(self) -> tuple[Array, Array]:
        assert self.first.weight is not None and self.second.weight is not None
        return self.first.weight, self.second.weight

    def propagate(self, filtered: BlockMatrix) -> BlockMatrix:
        """The covariance of the band powers, D1 V D2', from the covariance V of the spectra."""
        left, right = self.first.decoupling @ filtered, self.second.decoupling.T
        return left.symmetric_product(right) if self.is_same else left @ right


@dataclass(frozen=True)
class ModelCovariance:
    """The covariance of band powers under a model, and what the model says of its own quality."""

    matrix: BlockMatrix
    warning: str = ""
    band_error: Array | None = (
        None  # the relative error (spectrum, band) that probes leave in sigma
    )

    @property
    def sigma_error(self) -> Array | None:
        """The largest of those errors in each spectrum."""
        return None if self.band_error is None else self.band_error.max(axis=1)

    @classmethod
    def unpack(cls, arrays: Arrays) -> "ModelCovariance":
        """From a step's result: a packed matrix, and perhaps a "warning"."""
        return cls(BlockMatrix.unpack(arrays), str(arrays.get("warning", "")))
