"""What a covariance model is asked about, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.probe_error import ProbeError
from mcsim.filters.base import Filter, Group, after
from mcsim.observation.map_pairs import MapPairs, Shares
from mcsim.observation.model import ObservationModel
from mcsim.sphere.binning import Binning
from mcsim.sphere.matrix import BlockMatrix, Spectra


@dataclass(frozen=True, kw_only=True)
class QuadraticForm:
    """The band powers D sum_ij lambda_ij cl(Phi x_i, Phi x_j) of an observation's maps x.

    Between two channels, whose noise is independent, every pair of splits has the same lambda.
    """

    filters: Mapping[str, Filter]  # Phi, by channel; all have one lmax
    map_pairs: MapPairs  # lambda, within a channel
    decoupling: BlockMatrix  # D = K W, where K acts on bands
    binning: Binning  # W
    observation: ObservationModel  # as the estimator takes it to be
    weights: Mapping[str, Array] = field(default_factory=dict)  # those of the filters, if any
    transfer: Array | None = None  # (spectrum, band): the share that the maps' filter leaves
    noise_maps: int = 0  # how many the noise bias is the mean of; none, if it is the model's

    # What the set-up yields anyway, and spares the models from finding again.
    coupled_signal: Array | None = None  # the mean of cl(Phi s, Phi s) for the signal s
    known_covariance: BlockMatrix | None = None  # the exact one, of the spectra before D
    optimal_within: tuple[Group, ...] = ()  # where Phi is Y' inverse(C), with the true C

    @property
    def lmax(self) -> int:
        return next(iter(self.filters.values())).lmax

    @cached_property
    def from_sky(self) -> dict[str, Filter]:
        """Phi F, which takes the signal and the noise from before the maps' own filter F."""
        channels = self.observation.channels
        return {name: after(channels[name], one) for name, one in self.filters.items()}

    @cached_property
    def spectra_read(self) -> Spectra:
        """The spectra of the filtered modes that D acts on."""
        read = {column for _, column in self.decoupling.blocks}
        return tuple(one for one in self.decoupling.columns if one in read)

    @cached_property
    def band_decoupling(self) -> BlockMatrix:
        """K, over just those spectra."""
        firsts = np.array(self.binning.edges[:-1])
        matrix = self.decoupling.over(self.decoupling.rows, self.spectra_read)
        return matrix.map(lambda block: block[:, firsts] / self.binning.weights[firsts])

    @cached_property
    def decoupling_of_unfiltered(self) -> BlockMatrix:
        """K times the root of `transfer`, as if F removed that share of each band's modes."""
        if self.transfer is None:
            return self.band_decoupling
        shares = self.transfer[self.observation.fields.rows(self.spectra_read)]
        return self.band_decoupling.scale_columns(np.sqrt(shares.clip(0)))


@dataclass(frozen=True)
class Probing:
    """How far `exact` may use random vectors in place of the modes. By default it may not."""

    per_multipole: int | None = None  # the key `probes`
    accuracy: float | None = None  # the key `exact_accuracy`

    def __bool__(self) -> bool:
        return bool(self.per_multipole or self.accuracy)

    @classmethod
    def finest(cls, *several: "Probing") -> "Probing":
        """The least error that any of these allows, or else the most probes."""
        if accuracies := [one.accuracy for one in several if one.accuracy]:
            return cls(accuracy=min(accuracies))
        return cls(max((one.per_multipole or 0 for one in several), default=0) or None)


@dataclass(frozen=True)
class Pair:
    """Two quadratic estimators of one observation, or one estimator twice."""

    first: QuadraticForm
    second: QuadraticForm
    probing: Probing = Probing()

    @property
    def is_same(self) -> bool:
        return fingerprint(self.first) == fingerprint(self.second)

    @property
    def observation(self) -> ObservationModel:
        """The observation with every noise term that either allows for, in the finer precision."""
        assumed = self.first.observation, self.second.observation
        terms = [sum(len(c.noise.correlated) for c in one.channels.values()) for one in assumed]
        ranks = [(count, one.precision.itemsize) for count, one in zip(terms, assumed, strict=True)]
        return assumed[ranks.index(max(ranks))]

    @property
    def shares(self) -> Shares:
        """A noise bias from n - 1 other noise maps adds its own scatter to that of the noise."""
        shares = self.first.map_pairs.shares(self.second.map_pairs)
        count = min(self.first.noise_maps, self.second.noise_maps)
        return shares.with_more_noise(Fraction(count, count - 1)) if count else shares

    def propagate(self, filtered: BlockMatrix) -> BlockMatrix:
        """The covariance of the band powers, D1 V D2', from the covariance V of the spectra."""
        return self._between(self.first.decoupling @ filtered, self.second.decoupling.T)

    def decouple(self, binned: BlockMatrix) -> BlockMatrix:
        """The band powers' covariance K1 G K2', where G is that of binned spectra with no F."""
        left, right = (form.decoupling_of_unfiltered for form in (self.first, self.second))
        return self._between(left @ binned, right.T)

    def _between(self, left: BlockMatrix, right: BlockMatrix) -> BlockMatrix:
        return left.symmetric_product(right) if self.is_same else left @ right


@dataclass(frozen=True)
class ModelCovariance:
    """The covariance of band powers under a model, and what the model says of its own quality."""

    matrix: BlockMatrix
    warning: str = ""
    probe_error: ProbeError | None = None
    last_warned_ell: int | None = None  # if the warning is only of the bands up to there

    @property
    def T(self) -> "ModelCovariance":
        error = self.probe_error and self.probe_error.map(lambda sample: sample.T)
        return ModelCovariance(self.matrix.T, self.warning, error, self.last_warned_ell)

    @classmethod
    def unpack(cls, arrays: Arrays) -> "ModelCovariance":
        """From a step's result: a packed matrix, and perhaps a "warning"."""
        return cls(BlockMatrix.unpack(arrays), str(arrays.get("warning", "")))
