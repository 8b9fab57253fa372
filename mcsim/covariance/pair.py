"""The input of a covariance model, which is a pair of quadratic estimators, and its output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.probe_error import ProbeError
from mcsim.filters.base import Filter, Group, after
from mcsim.observation.map_pairs import MapPairs, Shares
from mcsim.observation.model import ObservationModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.matrix import BlockMatrix, Spectra


@dataclass(frozen=True, kw_only=True)
class QuadraticForm:
    """The parts of a quadratic estimator that its covariance depends on.

    The band powers are D sum_ij lambda_ij cl(Phi x_i, Phi x_j). Here x_i is the map of split i, Phi
    is a filter from maps to modes, cl is a cross-spectrum, lambda weights each pair of splits, and
    D bins and decouples the spectra. Two channels have independent noise, so between them every
    pair of splits has equal weight.
    """

    filters: Mapping[str, Filter]  # Phi for each channel; all the filters have the same lmax
    map_pairs: MapPairs  # lambda, the weights on pairs of splits within a channel
    decoupling: BlockMatrix  # D = K P, where P bins the spectra and K acts on the bands
    binning: Bands  # P
    observation: ObservationModel  # the observation that the estimator assumes
    weights: Mapping[str, Array] = field(default_factory=dict)  # PCL's pixel weights, by channel
    transfer: Array | None = None  # (spectrum, band): the power left by a map-maker's filter
    noise_maps: int = 0  # the number of maps averaged for the noise bias, or 0 if it is modelled

    # By-products of the estimator's set-up, which save work in the covariance models.
    coupled_signal: Array | None = None  # the mean of cl(Phi s, Phi s) for the signal s
    known_covariance: BlockMatrix | None = None  # the exact covariance of the spectra before D
    optimal_within: tuple[Group, ...] = ()  # fields where Phi = Y' inverse(C) with the true C

    @property
    def lmax(self) -> int:
        return next(iter(self.filters.values())).lmax

    @cached_property
    def from_sky(self) -> dict[str, Filter]:
        """Each channel's whole filter: any map-maker's filter, followed by the estimator's."""
        channels = self.observation.channels
        return {name: after(channels[name], filter) for name, filter in self.filters.items()}

    @cached_property
    def spectra_read(self) -> Spectra:
        """The spectra of the filtered maps that the band powers are computed from."""
        read = {column for _, column in self.decoupling.blocks}
        return tuple(spectrum for spectrum in self.decoupling.columns if spectrum in read)

    @cached_property
    def band_decoupling(self) -> BlockMatrix:
        """The matrix that turns the binned spectra in `spectra_read` into band powers."""
        firsts = np.array(self.binning.edges[:-1])
        matrix = self.decoupling.over(self.decoupling.rows, self.spectra_read)
        return matrix.map(lambda block: block[:, firsts] / self.binning.weights[firsts])

    @cached_property
    def decoupling_of_unfiltered(self) -> BlockMatrix:
        """The matrix from binned spectra to band powers, for a covariance of unfiltered maps.

        The approximate covariance models leave out any map-maker's filter. To allow for it, each
        column is multiplied by the square root of the filter's transfer function. This assumes that
        the filter removes some modes of each band entirely, and leaves the other modes unchanged.
        """
        if self.transfer is None:
            return self.band_decoupling
        shares = self.transfer[self.observation.fields.rows(self.spectra_read)]
        return self.band_decoupling.scale_columns(np.sqrt(shares.clip(0)))


@dataclass(frozen=True)
class Pair:
    """Two quadratic estimators of one observation, or one estimator twice."""

    first: QuadraticForm
    second: QuadraticForm
    # The allowed fractional error of each sigma in the exact covariance. With 0, every mode is
    # summed, and no random probe vectors are used.
    accuracy: float = 0.0

    @property
    def is_same(self) -> bool:
        """Whether the pair is one estimator twice, so that its covariance is symmetric."""
        return fingerprint(self.first) == fingerprint(self.second)

    @property
    def observation(self) -> ObservationModel:
        """The description of the sky and noise to use for the covariance between two estimators.

        Each estimator has its own description. This is the one with more terms of correlated noise,
        or else with the higher floating-point precision.
        """

        def detail(observation: ObservationModel) -> tuple[int, int]:
            terms = sum(len(channel.noise.correlated) for channel in observation.channels.values())
            return terms, observation.precision.itemsize

        return max(self.first.observation, self.second.observation, key=detail)

    @property
    def shares(self) -> Shares:
        """The factors that multiply the signal, signal-noise and noise terms of the covariance.

        If the noise bias is estimated from n noise maps, the bias subtracted from each sky is the
        mean of the other n - 1 maps. The error of that mean multiplies the noise term by n / (n -
        1).
        """
        shares = self.first.map_pairs.shares(self.second.map_pairs)
        count = min(self.first.noise_maps, self.second.noise_maps)
        return shares.with_more_noise(Fraction(count, count - 1)) if count else shares

    def propagate(self, filtered: BlockMatrix) -> BlockMatrix:
        """Turn the covariance of the filtered maps' spectra into that of the band powers."""
        return self._between(self.first.decoupling @ filtered, self.second.decoupling.T)

    def decouple(self, binned: BlockMatrix) -> BlockMatrix:
        """Turn the covariance of the binned pseudo-spectra into that of the band powers.

        `binned` must leave out any map-maker's filter. The result is rescaled by the transfer
        function of that filter.
        """
        left, right = (form.decoupling_of_unfiltered for form in (self.first, self.second))
        return self._between(left @ binned, right.T)

    def _between(self, left: BlockMatrix, right: BlockMatrix) -> BlockMatrix:
        return left.symmetric_product(right) if self.is_same else left @ right


@dataclass(frozen=True)
class ModelCovariance:
    """The covariance of band powers under an analytic model, with any warning about the model.

    If random probe vectors were used to estimate the matrix, `probe_error` holds its random error.
    """

    matrix: BlockMatrix
    warning: str = ""
    probe_error: ProbeError | None = None
    last_warned_ell: int | None = None  # the last l that the warning concerns; None for all

    @property
    def T(self) -> "ModelCovariance":
        error = self.probe_error and self.probe_error.map(lambda sample: sample.T)
        return ModelCovariance(self.matrix.T, self.warning, error, self.last_warned_ell)
