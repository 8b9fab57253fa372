"""Bands of multipoles, and the linear map that undoes a coupling between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg, sparse

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import TEB, Fields, Spectrum, names
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import dl_factor

FlatIn = Literal["Cl", "Dl"]
Binned = Callable[[Binning], BlockMatrix]  # gives a coupling, with its rows summed over bands

# A covariance has the square of the coupling's condition number, and must survive rounding.
_WORST_CONDITION = 1e6
_GOOD_CONDITION = 1e2
_LEAST_LEFT = 1e-6  # of a band's power, after a filter
_RANGE_OF_FISHER = 1e-16  # between its least and its largest band, at the very most


@dataclass(frozen=True)
class Bands:
    """Band b holds the multipoles from edges[b] to edges[b + 1] - 1."""

    edges: tuple[int, ...]
    flat_in: FlatIn = "Cl"

    @classmethod
    def of_width(cls, width: int, lmax: int, flat_in: FlatIn = "Cl", lmin: int = 2) -> "Bands":
        return cls((*range(lmin, lmax + 1, width), lmax + 1), flat_in)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def ell_min(self) -> Array:
        return np.array(self.edges[:-1])

    @property
    def ell_max(self) -> Array:
        return np.array(self.edges[1:]) - 1

    @property
    def lmax(self) -> int:
        return self.edges[-1] - 1

    @property
    def centres(self) -> Array:
        return (self.ell_min + self.ell_max) / 2

    def within(self, ell: Sequence[float] | None) -> Array:
        """Which bands have their centre in this inclusive range."""
        low, high = ell or (0, np.inf)
        return (low <= self.centres) & (self.centres <= high)

    def first(self, count: int) -> "Bands":
        return replace(self, edges=self.edges[: count + 1])

    @property
    def means(self) -> Binning:
        """P, which takes the mean of C_l, or of D_l, over each band."""
        widths = np.diff(self.edges)
        shares = np.r_[np.zeros(self.edges[0]), np.repeat(1 / widths, widths)]
        return Binning(self.edges, shares * self._form(self.lmax))

    def binning(self, lmax: int) -> Array:
        """The matrix P (band, l), which takes the mean of C_l, or of D_l, over each band."""
        return self._membership(lmax) * self._form(lmax) / np.diff(self.edges)[:, None]

    def unbinning(self, lmax: int) -> Array:
        """The matrix Q (l, band), which gives the C_l that a unit band power stands for."""
        return (self._membership(lmax) / self._form(lmax)).T

    def spread(self, matrix: BlockMatrix) -> BlockMatrix:
        """A matrix that acts on bands, times P."""
        weights = self.means.weights
        band_of = (np.searchsorted(self.edges, range(len(weights)), side="right") - 1).clip(0)
        return matrix.map(lambda block: block[:, band_of] * weights)

    def merged(self, binned: BlockMatrix, rows: Binning) -> BlockMatrix:
        """A matrix whose rows are these bands, as it would roughly be for wider ones."""
        if rows.edges == self.edges:
            return binned
        shares = rows.matrix @ self.unbinning(rows.lmax)
        return binned.map(lambda block: shares @ block)

    def unbin(self, matrix: BlockMatrix) -> BlockMatrix:
        """Sum the columns of a matrix over each band, which is it times Q."""
        unbinning = sparse.csc_array(self.unbinning(matrix.shape[1] - 1))
        return matrix.map(lambda block: block @ unbinning)

    def _membership(self, lmax: int) -> Array:
        ell = np.arange(lmax + 1)
        return (self.ell_min[:, None] <= ell) & (ell <= self.ell_max[:, None])

    def _form(self, lmax: int) -> Array:
        return dl_factor(np.arange(lmax + 1).clip(1)) if self.flat_in == "Dl" else np.ones(lmax + 1)


@dataclass(frozen=True)
class Layout:
    """What an estimator's numbers stand for."""

    spectra: tuple[Spectrum, ...]
    bands: Bands
    fields: Fields = TEB  # all of the observation's
    made_from: tuple[Spectrum, ...] = ()  # for a difference of channels, the spectra between those

    @property
    def names(self) -> tuple[str, ...]:
        return names(self.spectra)

    @property
    def measured(self) -> "Layout":
        """The layout of the spectra that are measured to form these. Most often it is the same."""
        return Layout(self.made_from, self.bands, self.fields) if self.made_from else self

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that its spectra are made from."""
        used = {field.channel for spectrum in self.measured.spectra for field in spectrum}
        return tuple(filter(used.__contains__, self.fields.channels))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.spectra), len(self.bands)

    @property
    def size(self) -> int:
        return len(self.spectra) * len(self.bands)

    def binning(self, lmax: int) -> BlockMatrix:
        """P for each of its spectra, as a matrix that acts on all the spectra of the fields."""
        return BlockMatrix.diagonal(self.bands.binning(lmax), self.fields.spectra).over(
            self.spectra
        )


class SingularCoupling(InputError):
    """The bands cannot be told apart."""


def decoupling(binned: Binned, transfer: Array, bands: Bands) -> tuple[BlockMatrix, BlockMatrix]:
    """K = inverse(P M t Q), for a coupling M and a transfer function t; and P M itself.

    Spectra that M does not respond to are left out. Raises InputError, with a band width that
    works, if the binned coupling is singular.
    """
    rows = binned(bands.means)
    if _condition(bands.unbin(rows)) > _WORST_CONDITION:
        raise SingularCoupling(
            "the mask leaves too little sky to tell these bands apart (their coupling is "
            f"singular). {_wider_bands(binned, bands)}"
        )
    square = bands.unbin(rows.scale_columns(transfer))
    blocks: dict[Place, Array] = {}
    for part in _invertible_parts(square):
        matrix = part.flat()
        sizes = np.abs(matrix).max(axis=1)
        inverse = np.linalg.inv(matrix / sizes[:, None]) / sizes
        shape = (len(part.rows), len(bands)) * 2
        blocks.update(BlockMatrix.from_dense(inverse.reshape(shape), part.rows, part.rows).blocks)
    return replace(square, blocks=blocks), rows


def require_enough_left(binned: BlockMatrix, flat: Array, bands: Bands, label: str) -> None:
    """Raises InputError, with bands that will do, if a filter has made this coupling singular.

    `flat` (spectrum, band) is the response that a flat spectrum would have without the filter.
    """
    square = bands.unbin(binned)
    left = square.main_diagonal() * np.diff(bands.edges) / bands.unbinning(bands.lmax).sum(axis=0)

    def will_do(first: int) -> bool:
        part = square.map(lambda block: block[first:, first:])
        return bool((left >= _LEAST_LEFT * flat)[:, first:].all()) and (
            _condition(part) <= _WORST_CONDITION
        )

    if will_do(0):
        return
    first = next(filter(will_do, range(1, len(bands))), None)
    fault = f"{label}the filter leaves too little of"
    if first is None:
        raise InputError(f"{fault} the sky to tell these bands apart. Widen them, or lower lmax.")
    raise InputError(
        f"{fault} the bands below l = {bands.edges[first]} to measure them. Set lmin = "
        f"{bands.edges[first]}."
    )


def require_enough_information(fisher: BlockMatrix, bands: Bands) -> None:
    """Raises InputError if a filter has left a band only rounding for its Fisher information."""
    parts = [one for one in fisher.rows if (one, one) in fisher.blocks]
    own = fisher.over(parts, parts)
    largest = np.array([[own.blocks[one, one].max()] for one in parts])
    require_enough_left(own, _RANGE_OF_FISHER * largest * np.ones(len(bands)), bands, "")


def _invertible_parts(matrix: BlockMatrix) -> list[BlockMatrix]:
    responding = [spectrum for spectrum in matrix.rows if (spectrum, spectrum) in matrix.blocks]
    return matrix.over(responding, responding).linked()


def _condition(square: BlockMatrix) -> float:
    """The worst condition number of the binned coupling, once it is scaled to a unit diagonal."""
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
    width = int(np.median(np.diff(bands.edges)))
    while width < bands.lmax:
        width += max(1, width // 4)
        wider = Bands.of_width(width, bands.lmax, bands.flat_in, bands.edges[0])
        if _condition(wider.unbin(binned(wider.means))) < _GOOD_CONDITION:
            return f"Set bands = {width}."
    return "No band width mends that: keep more of the sky, or raise sky.nside and lmax."
