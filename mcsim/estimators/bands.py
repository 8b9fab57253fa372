"""The spectra and bands of an estimator, and the inverse of its binned mode-coupling matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.observation.model import ObservationModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import TEB, Fields, Spectrum, names
from mcsim.sphere.matrix import BlockMatrix, Place

# A function that returns a mode-coupling matrix with its rows summed over each of the given bands.
Binned = Callable[[Bands], BlockMatrix]

SINGULAR = "singular coupling"  # labels the InputError for a singular mode-coupling matrix

# The condition number of the band powers' covariance is the square of the mode-coupling matrix's.
# This limit keeps that square small enough for double precision.
_WORST_CONDITION = 1e6
_GOOD_CONDITION = 1e2
_LEAST_LEFT = 1e-6  # the least fraction of a band's power that a map-maker's filter must leave
_RANGE_OF_FISHER = 1e-16  # the least ratio of a band's Fisher information to the largest


@dataclass(frozen=True)
class Layout:
    """The spectra and the bands of an estimator's band powers."""

    spectra: tuple[Spectrum, ...]
    bands: Bands
    fields: Fields = TEB  # all the fields of the observation
    # The spectra between the channels that are read, if they are not `spectra` themselves.
    made_from: tuple[Spectrum, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return names(self.spectra)

    @property
    def measured(self) -> "Layout":
        """The spectra and bands that must be estimated from the maps.

        For a null test between channels and for the ILC, these are the auto- and cross-spectra that
        it adds up. For PCL and QML otherwise, the result is this layout itself.
        """
        return Layout(self.made_from, self.bands, self.fields) if self.made_from else self

    @property
    def mixes_channels(self) -> bool:
        """Whether each spectrum is made from several pairs of channels, and is named for none."""
        return bool(self.made_from) and not self.spectra[0].first.channel

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that the spectra are made from."""
        used = {field.channel for spectrum in self.measured.spectra for field in spectrum}
        return tuple(filter(used.__contains__, self.fields.channels))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.spectra), len(self.bands)

    @property
    def size(self) -> int:
        return len(self.spectra) * len(self.bands)

    def binning(self, lmax: int) -> BlockMatrix:
        """Return the matrix that bins all the observation's spectra into this layout's bands."""
        return BlockMatrix.diagonal(self.bands.binning(lmax), self.fields.spectra).over(
            self.spectra
        )


def decoupling(binned: Binned, transfer: Array, bands: Bands) -> BlockMatrix:
    """Return the inverse of the binned mode-coupling matrix, including the beams.

    `binned` is a function that takes bands, and returns the matrix with its rows summed over each
    band. `transfer` holds the beams, with shape (spectrum, l). A spectrum that has no diagonal
    block in the matrix is left out. If the matrix is singular, this raises an InputError that
    suggests wider bands.
    """
    rows = binned(bands)
    if _condition(bands.bin_columns(rows)) > _WORST_CONDITION:
        raise InputError(
            "the mask leaves too little sky to tell these bands apart, so their mode-coupling "
            "matrix is singular",
            _wider_bands(binned, bands),
            kind=SINGULAR,
        )
    square = bands.bin_columns(rows.scale_columns(transfer))
    blocks: dict[Place, Array] = {}
    for part in _invertible_parts(square):
        matrix = part.flat()
        sizes = np.abs(matrix).max(axis=1)
        inverse = np.linalg.inv(matrix / sizes[:, None]) / sizes
        shape = (len(part.rows), len(bands)) * 2
        blocks.update(BlockMatrix.from_dense(inverse.reshape(shape), part.rows, part.rows).blocks)
    return replace(square, blocks=blocks)


def require_enough_left(binned: BlockMatrix, flat: Array, bands: Bands) -> None:
    """Raise InputError if a map-maker's filter leaves too little power to measure the bands.

    `binned` is the mode-coupling matrix that includes the filter, with its rows summed over each
    band. The power that is left is compared with `flat`, which has the shape (spectrum, band). For
    PCL, `flat` holds the binned pseudo-spectra of an unfiltered sky with C_l = 1.
    """
    square = bands.bin_columns(binned)
    left = square.main_diagonal() * np.diff(bands.edges) / bands.unbinning(bands.lmax).sum(axis=0)

    def is_invertible_from(first: int) -> bool:
        part = square.map(lambda block: block[first:, first:])
        return bool((left >= _LEAST_LEFT * flat)[:, first:].all()) and (
            _condition(part) <= _WORST_CONDITION
        )

    if is_invertible_from(0):
        return
    first = next(filter(is_invertible_from, range(1, len(bands))), None)

    if first is None:
        raise InputError(
            "the map-maker's filter leaves too little power to tell these bands apart",
            "Widen the bands, or lower lmax",
            kind="emptied bands",
        )
    raise InputError(
        "the map-maker's filter leaves too little power in the bands below l = "
        f"{bands.edges[first]} to measure them",
        f"Set lmin = {bands.edges[first]}",
        kind="emptied bands",
    )


def inverse_fisher(binned: Binned, observation: ObservationModel, bands: Bands) -> BlockMatrix:
    """Return the inverse of QML's binned Fisher matrix, with the beams of the observation.

    `binned` is a function that returns the Fisher matrix with its rows summed over given bands.
    Raises InputError if a map-maker's filter leaves almost no Fisher information in a band.
    """
    if observation.is_filtered:
        fisher = binned(bands)
        spectra = [spectrum for spectrum in fisher.rows if (spectrum, spectrum) in fisher.blocks]
        largest = np.array([[fisher.blocks[spectrum, spectrum].max()] for spectrum in spectra])
        flat = _RANGE_OF_FISHER * largest * np.ones(len(bands))
        require_enough_left(fisher.over(spectra, spectra), flat, bands)
    return decoupling(binned, observation.spectrum_transfer, bands)


def _invertible_parts(matrix: BlockMatrix) -> list[BlockMatrix]:
    responding = [spectrum for spectrum in matrix.rows if (spectrum, spectrum) in matrix.blocks]
    return matrix.over(responding, responding).linked()


def _condition(square: BlockMatrix) -> float:
    """Return the condition number of a binned mode-coupling matrix, scaled to a unit diagonal."""
    worst = 0.0
    for part in _invertible_parts(square):
        matrix = part.flat()
        scale = np.sqrt(np.abs(matrix.diagonal()))
        if not scale.all():
            return np.inf
        matrix /= np.outer(scale, scale)
        factors = linalg.lapack.dgetrf(matrix)[0]
        reciprocal = linalg.lapack.dgecon(factors, np.linalg.norm(matrix, 1))[0]
        worst = max(worst, 1 / reciprocal if reciprocal > 0 else np.inf)
    return worst


def _wider_bands(binned: Binned, bands: Bands) -> str:
    """Return advice that names a band width at which the mode-coupling matrix can be inverted."""
    width = int(np.median(np.diff(bands.edges)))
    while width < bands.lmax:
        width += max(1, width // 4)
        wider = Bands.of_width(width, bands.lmax, bands.flat_in, bands.edges[0])
        if _condition(wider.bin_columns(binned(wider))) < _GOOD_CONDITION:
            return f"Set bands = {width}"
    return "No band width helps. Keep more of the sky, or use smaller pixels and a higher lmax"
