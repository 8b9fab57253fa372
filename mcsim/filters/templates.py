"""The least-squares fit of templates t to a map, which is taken out before any linear map Z.

With the templates orthonormal under the weight W, and u = W t, that is Z (1 - t u'). T is fitted
apart from Q and U, so a template that has all three counts as two.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.errors import InputError
from mcsim.grids import healpix
from mcsim.sphere.labels import STOKES

_SPINS = {"T": slice(0, 1), "Q and U": slice(1, 3)}  # the rows of each, as maps and as modes
_LEAST_NEW = 1e-6  # of a template's norm: less may be the rounding of its file


@dataclass(frozen=True)
class Templates:
    """What is to be fitted: the users' maps, and perhaps T's monopole and dipole."""

    names: tuple[str, ...] = ()
    maps: Array | None = None  # (template, Stokes, pixel), with NaN where unseen
    dipole: bool = False

    def __bool__(self) -> bool:
        return bool(self.names or self.dipole)

    def of_spin(self, rows: slice, pixels: int) -> Iterator[tuple[str, Array]]:
        """The name and the maps of each that has these rows. The dipole's parts have no name."""
        if self.dipole and rows.start == 0:
            for one in (np.ones(pixels), *healpix.directions(healpix.nside_of(pixels)).T):
                yield "", one[None]
        for number, name in enumerate(self.names):
            assert self.maps is not None
            if np.nan_to_num(maps := self.maps[number, rows]).any():
                yield name, maps


def fitted(templates: Templates, weight: Array, inner: Callable[[Array], Array]) -> Arrays:
    """The arrays of a `TemplateFit`, and "warnings" that name the templates that add nothing.

    `weight` is a matrix in each pixel, and `inner` is Z.
    """
    pixels, made, warnings = weight.shape[-1], {}, []
    empty = set(templates.names)
    for spin, rows in _SPINS.items():
        own = weight[rows] if weight.ndim == 2 else weight[rows, rows]
        basis = _Basis(own)
        for name, maps in templates.of_spin(rows, pixels):
            empty.discard(name)
            if own.any() and (fault := basis.take(name, maps)) and name:
                warnings.append(
                    f"{name}: {fault} in {spin}, and is left out there; if that is not meant, give "
                    "another map for it"
                )
        made[f"duals of {spin}"] = np.reshape(basis.duals, (len(basis.duals), len(own) * pixels))
        made[f"passed of {spin}"] = _passed(inner, basis.templates, rows, pixels)
    zero = [name for name in templates.names if name in empty]
    warnings += [f"{name}: is zero, and is left out; remove it from `deproject`" for name in zero]
    return made | {"warnings": np.array(warnings, str)}


class _Basis:
    """Orthonormal templates of one spin, by Gram and Schmidt's method."""

    def __init__(self, weight: Array) -> None:
        self.templates: list[Array] = []
        self.duals: list[Array] = []
        self._weight = weight
        self._kept = weight > 0 if weight.ndim == 2 else weight.any(axis=1)

    def take(self, name: str, maps: Array) -> str:
        """Add what is new in a template, or say why nothing is."""
        maps = np.where(self._kept, maps, 0)
        if count := np.count_nonzero(np.isnan(maps).any(axis=0)):
            raise InputError(
                f"{name}: has NaN or unseen values in {count} pixels that the mask keeps. Set them "
                "to zero, or mask them."
            )
        if not maps.any():
            return "is zero on the kept sky"
        maps /= np.abs(maps).max()
        whole = np.vdot(maps, self._weighted(maps))
        for template, dual in 2 * list(zip(self.templates, self.duals, strict=True)):
            maps -= np.vdot(dual, maps) * template  # the second pass takes out the first's rounding
        if (left := np.vdot(maps, self._weighted(maps))) <= _LEAST_NEW**2 * whole:
            return "is a combination of the templates before it"
        self.templates.append(maps / np.sqrt(left))
        self.duals.append(self._weighted(self.templates[-1]))
        return ""

    def _weighted(self, maps: Array) -> Array:
        weight = self._weight
        return weight * maps if weight.ndim == 2 else np.einsum("ijp,jp->ip", weight, maps)


def _passed(inner: Callable[[Array], Array], each: list[Array], rows: slice, pixels: int) -> Array:
    """Z t, as (field, position, template)."""
    columns = []
    for template in each:
        maps = np.zeros((len(STOKES), pixels, 1))
        maps[rows, :, 0] = template
        columns.append(np.array(inner(maps)[rows]))
    return np.concatenate(columns, axis=2) if columns else np.zeros((0, 0, 0))


@dataclass(frozen=True)
class TemplateFit:
    duals: tuple[Array, ...]  # u for each spin, as (template, its maps end to end)
    passed: tuple[Array, ...]  # Z t for each spin, as (field, position, template)
    strength: float = 1.0  # the share of the fit that is taken out

    @classmethod
    def of(cls, made: Arrays) -> "TemplateFit":
        """From the result of `fitted`."""
        duals, passed = (tuple(made[f"{k} of {s}"] for s in _SPINS) for k in ("duals", "passed"))
        return cls(duals, passed)

    @property
    def spins(self) -> list[tuple[slice, Array, Array]]:
        """The rows, u and Z t of each spin that has templates."""
        every = zip(_SPINS.values(), self.duals, self.passed, strict=True)
        return [(rows, duals, passed) for rows, duals, passed in every if len(duals)]

    def subtracted(self, spent: Array, maps: Array) -> Array:
        """Z x - Z t u' x, from Z x, which is used up, and the maps x."""
        backend = backends.current()
        fields: list[Array | None] = [None] * len(STOKES)
        for rows, duals, passed in self.spins:
            amplitudes = backend.multiply(duals, maps[rows].reshape(-1, maps.shape[2]))
            amplitudes = -self.strength * amplitudes
            fields[rows] = [backend.multiply(one, amplitudes, spent.shape[1]) for one in passed]
        return backend.add(spent, fields)

    def subtracted_adjoint(self, spent: Array, values: Array) -> Array:
        """Z' y - u (Z t)' y, from Z' y, which is used up, and the values y."""
        backend = backends.current()
        fields: list[Array | None] = [None] * len(STOKES)
        for rows, duals, passed in self.spins:
            first, *others = map(backend.multiply_transposed, passed, values[rows])
            maps = backend.multiply_transposed(duals, -self.strength * sum(others, first))
            fields[rows] = list(maps.reshape(-1, *spent.shape[1:]))
        return backend.add(spent, fields)
