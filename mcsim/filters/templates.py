"""Deprojection: templates are fitted to a map by least squares, and the best fit is subtracted.

Let W be the fit's pixel weight, and let the columns of t be the templates, made orthonormal under
W. Let Z be the estimator's linear operator that follows the subtraction. With u = W t, the whole
operation is

    Z (1 - t u').

T is fitted separately from Q and U. So a template that has T, Q and U gets two amplitudes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim import backends
from mcsim.backends.interface import SPINS
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.model import ChannelModel
from mcsim.sphere.labels import STOKES

_SPINS = {"T": slice(0, 1), "Q and U": slice(1, 3)}  # each spin's rows, in maps and in modes
# A template is left out if less than this fraction of its norm is independent of the earlier
# templates. Such a small part could be only rounding error in the template's file.
_LEAST_NEW = 1e-6
_LEAST_LEFT = 1e-6  # a filter that leaves less than this of a dipole has removed it


@dataclass(frozen=True)
class Templates:
    """The templates to fit: the user's maps, and T's monopole and dipole if `dipole` is set."""

    names: tuple[str, ...] = ()
    maps: Array | None = None  # shape (template, Stokes, pixel), with NaN where unseen
    dipole: bool = False

    def __bool__(self) -> bool:
        return bool(self.names or self.dipole)

    def with_dipole(
        self, dipole: bool, channel: ChannelModel, on_any_grid: bool = False
    ) -> "Templates":
        """Return these templates for a channel, with or without its monopole and dipole.

        Those are what the map-maker's filter makes of them, on CAR or with `on_any_grid`. Otherwise
        they are the plain harmonics, which the estimators of stored HEALPix campaigns fit.
        """
        if dipole and channel.map_filter and (on_any_grid or isinstance(channel.grid, Car)):
            return _AfterFilter(self.names, self.maps, dipole, map_filter=channel.map_filter)
        return replace(self, dipole=dipole)

    def of_spin(self, rows: slice, grid: Grid) -> Iterator[tuple[str, Array]]:
        """Yield (name, maps) for each template that is nonzero in the Stokes parameters `rows`.

        `rows` selects T, or Q and U. If the monopole and dipole are fitted, their four maps come
        first, with empty names.
        """
        if self.dipole and rows.start == 0:
            for harmonic in self._harmonics(grid):
                yield "", harmonic[None]
        for number, name in enumerate(self.names):
            assert self.maps is not None
            maps = self.maps[number, rows]
            if np.nan_to_num(maps).any():
                yield name, maps

    def _harmonics(self, grid: Grid) -> Iterator[Array]:
        yield np.ones(grid.pixels)
        yield from grid.directions(np.arange(grid.pixels)).T


@dataclass(frozen=True)
class _AfterFilter(Templates):
    """Templates whose monopole and dipole have passed through a map-maker's filter."""

    map_filter: MapFilter = field(kw_only=True)

    def _harmonics(self, grid: Grid) -> Iterator[Array]:
        for harmonic in super()._harmonics(grid):
            maps = backends.current().stack([harmonic[:, None], None, None], np.float64)
            left = np.asarray(self.map_filter.apply(maps))[0, :, 0]
            if np.abs(left).max() > _LEAST_LEFT:
                yield left


def fitted(
    templates: Templates, grid: Grid, weight: Array, inner: Callable[[Array], Array]
) -> "TemplateFit":
    """Prepare a least-squares fit of templates to maps.

    A template is left out if it is zero, or a linear combination of the earlier templates. `weight`
    is the fit's weight in each pixel, as a matrix over T, Q and U or as the diagonal of that
    matrix. `inner` is the linear operator that is applied to the maps after the fit is subtracted.
    """
    pixels, duals, passed, left_out = weight.shape[-1], [], [], []
    nonzero = set()
    for spin, rows in _SPINS.items():
        spin_weight = weight[rows] if weight.ndim == 2 else weight[rows, rows]
        basis = _Basis(spin_weight)
        for name, maps in templates.of_spin(rows, grid):
            nonzero.add(name)
            fault = basis.add(name, maps) if spin_weight.any() else ""
            if fault and name:
                left_out.append(_LeftOut(name, f"{fault} in {spin}"))
        duals.append(np.reshape(basis.duals, (len(basis.duals), len(spin_weight) * pixels)))
        passed.append(_passed(inner, basis.templates, rows, pixels))
    left_out += [_LeftOut(name, "is zero") for name in templates.names if name not in nonzero]
    return TemplateFit(tuple(duals), tuple(passed), tuple(left_out))


@dataclass(frozen=True)
class _LeftOut:
    """The name of a template that is left out of the fit, and the reason.

    A template may be left out only in T, or only in Q and U.
    """

    name: str
    reason: str


class _Basis:
    """The templates of T, or of Q and U, made orthonormal by the Gram-Schmidt method."""

    def __init__(self, weight: Array) -> None:
        self.templates: list[Array] = []
        self.duals: list[Array] = []
        self._weight = weight
        self._kept = weight > 0 if weight.ndim == 2 else weight.any(axis=1)

    def add(self, name: str, maps: Array) -> str:
        """Add to the basis the part of a template that is orthogonal to the earlier templates.

        Returns "" on success. If there is no such part, returns the reason in words.
        """
        maps = np.where(self._kept, maps, 0)
        count = np.count_nonzero(np.isnan(maps).any(axis=0))
        if count:
            raise InputError(
                f"the template has NaN or unseen values in {count} of the pixels that the mask "
                "keeps",
                "Set those pixels to zero in the template, or mask them",
                kind="unseen pixels",
                key=name,
            )
        if not maps.any():
            return "is zero on the kept sky"
        maps /= np.abs(maps).max()
        square_before = np.vdot(maps, self._weighted(maps))
        for template, dual in 2 * list(zip(self.templates, self.duals, strict=True)):
            maps -= np.vdot(dual, maps) * template  # a second pass removes the rounding errors
        square_after = np.vdot(maps, self._weighted(maps))
        if square_after <= _LEAST_NEW**2 * square_before:
            return "is a combination of the templates before it"
        self.templates.append(maps / np.sqrt(square_after))
        self.duals.append(self._weighted(self.templates[-1]))
        return ""

    def _weighted(self, maps: Array) -> Array:
        weight = self._weight
        return weight * maps if weight.ndim == 2 else np.einsum("ijp,jp->ip", weight, maps)


def _passed(
    inner: Callable[[Array], Array], templates: list[Array], rows: slice, pixels: int
) -> Array:
    """Apply the linear operator `inner` to each template, and return the results in one array.

    The shape is (field, output of `inner`, template). `rows` says whether the templates are maps of
    T, or of Q and U.
    """
    columns = []
    for template in templates:
        maps = np.zeros((len(STOKES), pixels, 1))
        maps[rows, :, 0] = template
        columns.append(np.array(inner(maps)[rows]))
    return np.concatenate(columns, axis=2) if columns else np.zeros((0, 0, 0))


@dataclass(frozen=True)
class TemplateFit:
    """The arrays that are needed to fit templates to maps, and to subtract the best fit.

    The subtraction is done after the estimator's linear operator Z has been applied to the maps. In
    the comments below, t is the orthonormal templates, and u is t times the fit's pixel weight.
    """

    duals: tuple[Array, ...]  # u for each spin, with shape (template, Stokes x pixel)
    passed: tuple[Array, ...]  # Z t for each spin, with shape (field, output of Z, template)
    left_out: tuple[_LeftOut, ...] = ()
    strength: float = 1.0  # the fraction of the fit that is subtracted

    @property
    def warnings(self) -> list[Notice]:
        """A warning for each template that was left out of the fit."""
        return [
            Notice(
                f"the template {template.reason}. That part of the template is not fitted",
                "Remove the template from `deproject`, or give another map for it",
                kind="useless template",
                key=template.name,
            )
            for template in self.left_out
        ]

    @property
    def spins(self) -> list[tuple[slice, Array, Array]]:
        """The arrays that are needed to fit the templates: one entry for T, and one for Q and U.

        Each entry is (slice of the Stokes parameters, templates times the fit's weight, templates
        after the estimator's linear operator). An entry is left out if it has no templates.
        """
        by_spin = zip(_SPINS.values(), self.duals, self.passed, strict=True)
        return [(rows, duals, passed) for rows, duals, passed in by_spin if len(duals)]

    def without(self, spins: Sequence[int]) -> "TemplateFit":
        """Return the same fit, with no templates for some of the spins 0 and 2."""
        by_spin = zip(SPINS, self.duals, strict=True)
        return replace(self, duals=tuple(own[:0] if s in spins else own for s, own in by_spin))

    def subtracted(self, filtered: Array, maps: Array) -> Array:
        """Subtract the best-fit templates from maps that have already been filtered.

        The templates are fitted to `maps`. `filtered` holds the same maps after the estimator's
        linear operator, and may be overwritten. The templates go through that operator before they
        are subtracted.
        """
        multiply, width = backends.current().multiply, maps.shape[2]
        fits = (multiply(duals, maps[rows].reshape(-1, width)) for rows, duals, _ in self.spins)
        return self.less_templates(filtered, *fits)

    def less_templates(self, filtered: Array, *fits: Array) -> Array:
        """Do what `subtracted` does, given the best-fit amplitudes for each entry of `spins`."""
        backend, count = backends.current(), filtered.shape[1]
        fields: list[Array | None] = [None] * len(STOKES)
        for (rows, _, passed), amplitudes in zip(self.spins, fits, strict=True):
            amplitudes = -self.strength * amplitudes
            fields[rows] = [backend.multiply(field, amplitudes, count) for field in passed]
        return backend.add(filtered, fields) if fits else filtered

    def subtracted_adjoint(self, unfitted: Array, values: Array) -> Array:
        """Return the maps that the adjoint of `subtracted` gives for the filtered data `values`.

        The forward operation subtracts the best-fit templates from maps, and then applies a filter.
        `unfitted` must hold the adjoint of that filter alone, applied to `values`. `unfitted` may
        be overwritten.
        """
        backend, maps = backends.current(), unfitted
        for rows, duals, passed in self.spins:
            first, *others = map(backend.multiply_transposed, passed, values[rows])
            templates = duals.reshape(len(duals), -1, maps.shape[1])
            maps = backend.add_templates(maps, rows, templates, -self.strength * sum(others, first))
        return maps
