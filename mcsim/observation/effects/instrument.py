"""Errors of the instrument, each of which is a matrix M(l, theta) on a channel's T, E and B.

The variables theta are unit normal random numbers, which are drawn once for each sky. An error
turns the spectra C between the channels c and d into M_c C M_d'. It does not change the noise.

To average over theta, M and M C M' are written as series of the Hermite polynomials He_n(theta).
These are orthogonal, with <He_n He_n> = n!. So the mean of M C M' is the constant term of its
series, and each other term adds a matrix of rank one to the covariance.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.observation.effects.varying_spectra import Variations, added_covariance
from mcsim.observation.stages import Layers, Measured, Skies, Stage, TwoPoint
from mcsim.observation.streams import Stream
from mcsim.sphere import modes
from mcsim.sphere.labels import TEB, between

# A product of Hermite polynomials, as a sorted tuple that names each deviate once for each degree.
# So () is 1, ("x",) is x, ("x", "x") is He_2(x) = x² - 1, and ("x", "y") is x y.
Polynomial = tuple[str, ...]
Series = dict[Polynomial, Array]  # the coefficient of each polynomial, with shape (l or 1, 3, 3)

_NODES = 24  # the number of nodes of the Gauss-Hermite quadrature
_NEGLIGIBLE = 1e-9  # a term of M with a smaller rms is dropped; the mean holds only its square
_DEGREE = 2  # the covariance keeps the terms of M C M' up to this degree in theta


def calibration_matrix(gain: Array | float = 0.0, angle_deg: Array | float = 0.0) -> Array:
    """Return the matrix M that a wrong gain and a wrong polarisation angle apply to T, E and B.

    The signal is multiplied by 1 + g. Then Q + iU, in HEALPix's convention, is multiplied by
    exp(2i alpha), and so is E + iB. A positive angle gives a positive EB where EE exceeds BB.

    Parameters
    ----------
    gain, angle_deg : float or ndarray
        The fractional error g of the gain, and the angle alpha in degrees.

    Returns
    -------
    ndarray, shape (..., 3, 3)
        A matrix for each entry of the two arguments, which are broadcast together.
    """
    turn = 2 * np.radians(angle_deg)
    rotation = _entry(0, 0, 1.0) + _entry(2, 1, np.sin(turn)) - _entry(1, 2, np.sin(turn))
    rotation += _entry(1, 1, np.cos(turn)) + _entry(2, 2, np.cos(turn))
    return np.asarray(1 + gain)[..., None, None] * rotation


def _entry(row: int, column: int, values: Array | float) -> Array:
    """Return matrices over T, E and B that hold `values` in one entry, and zeros elsewhere."""
    matrices = np.zeros((*np.shape(values), len(TEB), len(TEB)))
    matrices[..., row, column] = values
    return matrices


def _diagonal(values: Array) -> Array:
    """Return diagonal matrices, given their diagonals along the last axis of `values`."""
    return values[..., None] * np.eye(len(TEB))


def width_matrix(slopes: Array, fraction: Array) -> Array:
    """Return the matrices M = exp((x + x²/2) s) of a beam that is too wide by the fraction x.

    `slopes` holds s = d ln B / d ln(width), with shape (l, field). For a Gaussian beam, s is
    -l (l + 1) sigma², and M is exactly the ratio of the wider beam to the assumed beam.
    """
    return _diagonal(np.exp((fraction + fraction**2 / 2)[..., None] * slopes))


# For each error that is the same at every l, the function that gives M from the error's size.
MATRIX_OF: Mapping[str, Callable[[Array], Array]] = {
    "gain": calibration_matrix,
    "efficiency": lambda size: np.eye(len(TEB)) + _entry(1, 1, size) + _entry(2, 2, size),
    "angle_deg": lambda size: calibration_matrix(angle_deg=size),
    "leakage_e": lambda size: np.eye(len(TEB)) + _entry(1, 0, size),
    "leakage_b": lambda size: np.eye(len(TEB)) + _entry(2, 0, size),
}


def _deviates(stream: Stream, count: int) -> Array:
    """Draw a few unit normal deviates for each sky on the CPU, which need not wait for a GPU."""
    with backends.using(backends.default()):
        return stream.normals(count, np.float64)


class ErrorMatrix(ABC):
    """The matrix M by which one kind of error multiplies a channel's T, E and B.

    M may depend on l, and on unit normal random numbers theta that are drawn for each sky.
    """

    @abstractmethod
    def draw(self, stream: Stream) -> Array:
        """Draw the error's matrix on T, E and B for each sky, with shape (sky, l or 1, 3, 3)."""

    @abstractmethod
    def series(self, key: str) -> Series:
        """Return the error's matrix as a series of Hermite polynomials of its random numbers.

        The series gives each random number a name that starts with `key`.
        """


@dataclass(frozen=True)
class SizedMatrix(ErrorMatrix):
    """An instrumental error that is described by one number, such as a gain or an angle.

    In each sky that number is `offset` + `scatter` * theta, where theta is a unit normal deviate.
    """

    matrix: Callable[[Array], Array]  # sizes of shape (n, 1) -> M of shape (n, l or 1, 3, 3)
    offset: float
    scatter: float
    deviate: str  # the name of theta; channels with the same name share their random number

    def draw(self, stream: Stream) -> Array:
        return self._at(_deviates(stream.branch(self.deviate), 1)[0])

    def series(self, key: str) -> Series:
        nodes, weights = hermite_e.hermegauss(_NODES if self.scatter else 1)
        matrices, series = self._at(nodes), {}
        for degree, values in enumerate(hermite_e.hermevander(nodes, len(nodes) - 1).T):
            norm = math.factorial(degree)
            coefficient = np.tensordot(weights * values, matrices, 1) / (weights.sum() * norm)
            coefficient[np.abs(coefficient) * norm**0.5 < 1e-15] = 0  # the sum's rounding errors
            if np.abs(coefficient).max() * norm**0.5 > _NEGLIGIBLE:
                series[(f"{key} {self.deviate}",) * degree] = coefficient
        return series

    def _at(self, theta: Array) -> Array:
        return self.matrix(self.offset + self.scatter * theta[:, None])


@dataclass(frozen=True)
class BeamModes(ErrorMatrix):
    """A random error of the beam, which multiplies T, E and B by 1 + sum over k of theta_k m_k(l).

    The m_k are the beam's error modes. The theta_k are unit normal deviates, drawn for each sky.
    """

    shapes: Array  # m_k(l), with shape (k, l)
    deviate: str  # the name of the set of deviates theta_k

    def draw(self, stream: Stream) -> Array:
        theta = _deviates(stream.branch(self.deviate), len(self.shapes))
        # A plain sum gives each sky the same bits in any batch, which a matrix product may not.
        change = sum(map(np.outer, theta, self.shapes), np.zeros(1))
        return _diagonal(1 + change[..., None])

    def series(self, key: str) -> Series:
        series: Series = {(): np.eye(len(TEB))[None]}
        for number, shape in enumerate(self.shapes):
            series[(f"{key} {self.deviate} {number}",)] = _diagonal(shape[:, None])
        return series


@dataclass(frozen=True)
class InstrumentError(Stage):
    """One kind of error of the instrument, such as the gain, in all the channels that have it."""

    key: str
    matrices: Mapping[str, ErrorMatrix]  # by the channel's name
    beams: Array  # each channel's beam times the pixel window, with shape (l, field)

    def apply(self, layers: Layers, channel: str, skies: Skies) -> Layers:
        if channel not in self.matrices:
            return layers
        matrices = self.matrices[channel].draw(skies.stream.branch(self.key))
        return {
            name: layer._replace(modes=_mixed(matrices, layer.modes))
            for name, layer in layers.items()
        }

    def change(self, sky: TwoPoint) -> TwoPoint:
        """Return the sky's two-point function with this error, averaged over the error's values.

        The error's matrix M turns the spectra C into M C M'. The mean is the sum of n! M_n C M_n',
        where the M_n are the Hermite coefficients of M.
        """
        by_polynomial = defaultdict[Polynomial, dict[int, Array]](dict)
        for number, channel in enumerate(sky.fields.channels):
            for polynomial, coefficient in self._series_of(channel).items():
                by_polynomial[polynomial][number] = coefficient
        changed = {pair: np.zeros_like(spectra) for pair, spectra in sky.spectra.items()}
        for polynomial, blocks in by_polynomial.items():
            rows = (len(TEB) * np.c_[list(blocks)] + np.arange(len(TEB))).ravel()
            among, matrix = (slice(None), rows[:, None], rows), _block_diagonal([*blocks.values()])
            for pair, spectra in sky.spectra.items():
                changed[pair][among] += _norm(polynomial) * matrix @ spectra[among] @ matrix.mT
        return sky.with_spectra(changed)

    def term(self, before: TwoPoint, later: Sequence[Stage], measured: Measured) -> Array | None:
        """Return the covariance that is added because this error changes from sky to sky.

        It includes the cross terms with the errors in `later`. A component that is multiplied by a
        map is treated as isotropic, with its mean power over the observed sky.
        """
        if not any(any(series) for series in self._series.values()):
            return None
        errors = [stage for stage in later if isinstance(stage, InstrumentError)]
        first, second = measured.shares
        both = first * measured.weights[1] ** 2
        weights = [first, second, both] if before.modulations else [first]
        seen = [list(self._variations(before.averaged(own), errors, measured)) for own in weights]
        of_first, of_second, of_both = seen if before.modulations else 3 * seen
        return added_covariance((of_first, of_second), of_both, self.beams, before.fields, measured)

    def _variations(
        self, before: TwoPoint, later: Sequence["InstrumentError"], measured: Measured
    ) -> Iterator[Variations]:
        """Yield how each spectrum varies from sky to sky with this error's random numbers.

        The `later` errors are applied too, so the variations include the cross terms with them.
        """
        fields, total = before.fields, np.sum(list(before.spectra.values()), axis=0)
        by_channel = total.reshape(len(total), len(fields.channels), len(TEB), -1, len(TEB))
        windows = measured.first, measured.second
        read = {field for matrix in windows for _, column in matrix.blocks for field in column}
        for first, second in fields.channel_pairs:
            spectra = [spectrum for spectrum in between(first, second) if read >= set(spectrum)]
            if not spectra:
                continue
            block = by_channel[:, fields.channels.index(first), :, fields.channels.index(second)]
            series = self._applied_to({(): block}, first, second)
            del series[()]
            for error in later:
                series = error._applied_to(series, first, second)
            values = np.array([_norm(name) ** 0.5 * value for name, value in series.items()])
            for spectrum in spectra if series else ():
                row, column = map(TEB.index, spectrum.plain)
                yield Variations(spectrum, list(series), values[:, :, row, column])

    def _applied_to(self, spectra: Series, first: str, second: str) -> Series:
        """Apply this error to the `spectra` between the channels `first` and `second`.

        The spectra and the result are series of Hermite polynomials of the errors' random numbers.
        """
        result: Series = {}
        sides = self._series_of(first).items(), self._series_of(second).items()
        for (left_name, left), (right_name, right) in itertools.product(*sides):
            for polynomial, factor in _product(left_name, right_name):
                for earlier, values in spectra.items():
                    if len(earlier) + len(polynomial) <= _DEGREE:
                        name = tuple(sorted(earlier + polynomial))
                        result[name] = result.get(name, 0) + factor * left @ values @ right.mT
        return result

    def _series_of(self, channel: str) -> Series:
        return self._series.get(channel) or {(): np.eye(len(TEB))[None]}

    @cached_property
    def _series(self) -> dict[str, Series]:
        return {name: matrix.series(self.key) for name, matrix in self.matrices.items()}


def _norm(polynomial: Polynomial) -> int:
    """Return the mean square of a product of Hermite polynomials."""
    return math.prod(math.factorial(polynomial.count(name)) for name in set(polynomial))


def _product(first: Polynomial, second: Polynomial) -> Iterator[tuple[Polynomial, int]]:
    """Yield (polynomial, coefficient) for each term in the product of two Hermite polynomials.

    Each is a polynomial of one random variable. If both have the same variable, He_m He_n is the
    sum over k of k! (m choose k) (n choose k) He_(m+n-2k).
    """
    m, n = len(first), len(second)
    for k in range(min(m, n) + 1 if first[:1] == second[:1] else 1):
        yield first[k:] + second[k:], math.perm(m, k) * math.comb(n, k)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """Join matrices of shape (l or 1, 3, 3) into a block-diagonal matrix for each l."""
    stacked = np.array(np.broadcast_arrays(*blocks))
    matrix = np.einsum("clab,cd->lcadb", stacked, np.eye(len(blocks)))
    return matrix.reshape(len(matrix), len(TEB) * len(blocks), -1)


def _mixed(matrices: Array, sky: Array) -> Array:
    """Return the T, E and B modes of each sky, multiplied by that sky's own 3 x 3 matrices.

    `matrices` has the shape (sky, l or 1, 3, 3), and `sky` has the shape (field, mode, sky).
    """
    rows = []
    for entries in matrices.astype(sky.dtype).transpose(2, 3, 1, 0):
        terms = [
            sky[column] * (entry if len(entry) == 1 else modes.per_mode(entry.T).T)
            for column, entry in enumerate(entries)
            if entry.any()
        ]
        rows.append(sum(terms[1:], terms[0]) if terms else None)
    return backends.current().stack(rows, sky.dtype)
