"""QML's filter v = Y' inverse(C) x with no matrix, by an iteration whose coefficients are fixed.

With A = Y' W Y, the Wiener filter a solves (inverse(S) + A) a = Y' W x, and v = inverse(S) a. The
preconditioner is M = 1 / (1 / S + level), for a level above every eigenvalue of A, and so those of
M (inverse(S) + A) lie between 0 and 1. Chebyshev's iteration of n steps then gives a polynomial of
that matrix, which is linear in the maps, has an exact adjoint and cannot grow. It inverts all but
the least eigenvalues, and those that it misses cost variance alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.filters.base import Group
from mcsim.filters.weighting import Weighting
from mcsim.sphere import modes
from mcsim.sphere.labels import TEB

# Over the steps, the error in the eigenvalues that it inverts. That share of E leaks into B.
_RIPPLE = 0.25
_SIGNAL_FLOOR = 1e-4  # of the noise: it makes S invertible, and changes nothing else
_CONVERGED = 1e-3  # the bound on e' S e over v' S v
_MOST_GRADIENT_STEPS = 3000


class Iteration(NamedTuple):
    steps: int  # each takes one synthesis and one adjoint
    level: float

    def coefficients(self) -> Iterator[tuple[float, float]]:
        """Omega and tau of a_next = omega (a + tau M r) + (1 - omega) a_last, for a residual r."""
        spread = 1 / np.cosh(np.arccosh(self.steps / _RIPPLE) / (self.steps + 1))
        omega = 2.0
        yield 1.0, 1 + spread
        for _ in range(self.steps):
            omega = 1 / (1 - omega * spread**2 / 4)
            yield omega, 1 + spread


@dataclass(frozen=True)
class Iterated:
    """T and polarisation are weighted apart, each by its own schedule."""

    weighting: Weighting
    signal: Array  # S, as (field, l)
    schedules: Mapping[Group, Iteration]
    lmax: int

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(self.schedules)

    def apply(self, maps: Array, lmax: int) -> Array:
        return self.over_signal(self.solve(self.weighting.modes_of(maps)), lmax)

    def adjoint(self, values: Array) -> Array:
        lmax = self.weighting.lmax
        whole = np.zeros((len(TEB), modes.mode_count(lmax), values.shape[2]), values.dtype)
        whole[:, : values.shape[1]] = values
        return self.weighting.maps_of(self.solve(self.over_signal(whole, lmax)))

    def over_signal(self, values: Array, lmax: int) -> Array:
        """inverse(S) times the modes up to `lmax`."""
        first = backends.current().stack(values[:, : modes.mode_count(lmax)], values.dtype)
        return modes.mix(self._inverse_signal.T[: lmax + 1, :, None] * np.eye(len(TEB)), first)

    def solve(self, source: Array) -> Array:
        """The modes a, for a source such as Y' W x. The matrix that gives them is symmetric."""
        backend = backends.current()
        rows: list[Array | None] = [None] * len(TEB)
        for group, schedule in self.schedules.items():
            own = slice(TEB.index(group[0]), TEB.index(group[-1]) + 1)
            if np.any(backend.inner(source[own], source[own])):  # a probe has one field alone
                rows[own] = list(self._solve(source, range(own.start, own.stop), schedule)[own])
        return backend.stack(
            rows if any(row is not None for row in rows) else 0 * source, source.dtype
        )

    def converged(self, source: Array, rows: Sequence[int]) -> Array:
        """Return the v that endless steps would give in some fields, by conjugate gradients.

        That is not linear in the maps, and serves only to judge the schedule. With the residual r,
        the error e of v has e' S e <= r' S r, while v' S v is about 1 for a well measured mode.
        """
        inverse_signal, preconditioner = (
            modes.per_mode(one)[rows, :, None]
            for one in (self._inverse_signal, self._preconditioner)
        )

        def inner(first: Array, second: Array) -> Array:
            return np.einsum("fms,fms->s", first, second)

        def over(first: Array, second: Array) -> Array:
            return np.divide(first, second, out=np.zeros(first.shape), where=second > 0)

        residual, whole = np.asarray(source)[rows].astype(float), np.zeros(source.shape)
        solved, direction = np.zeros(residual.shape), preconditioner * residual
        size = inner(residual, direction)
        for _ in range(_MOST_GRADIENT_STEPS):
            whole[rows] = direction
            change = (
                inverse_signal * direction + np.asarray(self.weighting.information(whole))[rows]
            )
            length = over(size, inner(direction, change))
            solved += length * direction
            residual -= length * change
            error = inner(residual, residual / inverse_signal)
            if (error <= _CONVERGED * inner(solved, inverse_signal * solved)).all():
                break
            last, size = size, inner(residual, scaled := preconditioner * residual)
            direction = scaled + over(size, last) * direction
        return (inverse_signal * solved)[:, : modes.mode_count(self.lmax)]

    def residual(self, source: Array, solved: Array) -> Array:
        """sqrt(M) (source - (inverse(S) + A) a), on the host."""
        own = modes.per_mode(self._inverse_signal)[..., None] * np.asarray(solved)
        left = np.asarray(source) - own - np.asarray(self.weighting.information(solved))
        return left * modes.per_mode(np.sqrt(self._preconditioner))[..., None]

    def _solve(self, source: Array, rows: range, schedule: Iteration) -> Array:
        backend = backends.current()
        scale = {row: modes.per_mode(self._preconditioner[row]) for row in rows}
        prior = {row: scale[row] * modes.per_mode(self._inverse_signal[row]) for row in rows}
        (_, tau), *later = schedule.coefficients()
        last, now = None, backend.pointwise({(row, row): tau * scale[row] for row in rows}, source)
        for omega, tau in later:
            if last is not None:
                last = modes.mix(
                    np.tile((1 - omega) * np.eye(len(TEB)), (len(self.signal.T), 1, 1)), last
                )
            kept = {(row, row): omega * (1 - tau * prior[row]) for row in rows}
            gained = {(row, row): omega * tau * scale[row] for row in rows}
            lost = {place: -factors for place, factors in gained.items()}
            following = backend.pointwise(gained, source, backend.pointwise(kept, now, last))
            last, now = now, backend.pointwise(lost, self.weighting.information(now), following)
        return now

    @cached_property
    def _levels(self) -> Array:
        levels = {field: one.level for group, one in self.schedules.items() for field in group}
        return np.array([[levels.get(field, 1.0)] for field in TEB])

    @cached_property
    def _inverse_signal(self) -> Array:
        return 1 / (self.signal + _SIGNAL_FLOOR / self._levels)

    @cached_property
    def _preconditioner(self) -> Array:
        return 1 / (self._inverse_signal + self._levels)
