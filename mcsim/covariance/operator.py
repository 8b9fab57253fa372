"""The covariance R = Phi1 (Y S Y' + N) Phi2' between the modes of two filters, as an operator.

Wick's theorem turns it into a covariance G[R] of spectra. Where the weights on pairs of maps give
the signal, mixed and noise parts the shares s, m and n, the whole is

    m G[signal and noise] + (s - m) G[signal] + (n - m) G[noise].
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from mcsim import backends
from mcsim.arrays import Array
from mcsim.covariance.pair import Pair
from mcsim.filters.base import Filter, Group, fields_of
from mcsim.fingerprint import fingerprint
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import covariance_times
from mcsim.sphere import transforms
from mcsim.sphere.labels import TEB, Field
from mcsim.sphere.modes import alone

Responses = dict[Field, Array]  # the operator's output, by the field that its input was put in


@dataclass(frozen=True)
class ModeCovariance:
    first: Filter
    second: Filter
    observation: ObservationModel
    weights: tuple[float, float, float]  # m, s - m and n - m
    optimal: tuple[Group, ...]  # where both filters are Y' inverse(C), with the true C

    @classmethod
    def of(cls, pair: Pair) -> "ModeCovariance":
        first, second, (signal, mixed, noise) = pair.first.filter, pair.second.filter, pair.shares
        weights = float(mixed), float(signal - mixed), float(noise - mixed)
        optimal = pair.first.optimal_within if fingerprint(first) == fingerprint(second) else ()
        return cls(first, second, pair.observation, weights, optimal)

    @property
    def is_symmetric(self) -> bool:
        return fingerprint(self.first) == fingerprint(self.second)

    def responses(
        self, modes: Array, fields: Iterable[Field], lmax: int
    ) -> list[tuple[float, Responses]]:
        """For each part, its weight and its output up to `lmax` for modes put in each field."""
        every: tuple[Callable[[Array, int, Field], Array], ...]
        every = self._of_signal_and_noise, self._of_signal, self._of_noise
        parts = [(weight, part) for weight, part in zip(self.weights, every, strict=True) if weight]
        found: list[tuple[float, Responses]] = [(weight, {}) for weight, _ in parts]
        for field in fields:
            maps = self.second.adjoint(alone(field, modes, self.observation.precision))
            for (_, part), (_, responses) in zip(parts, found, strict=True):
                responses[field] = part(maps, lmax, field)
        return found

    def _of_signal_and_noise(self, maps: Array, lmax: int, field: Field) -> Array:
        spread = self.observation.covariance_times(maps)
        optimal = next((group for group in self.optimal if field in group), ())
        if not optimal:
            return self.first.apply(spread, lmax)
        # Where Phi is Y' inverse(C), Phi C Phi' is just Y' Phi', which needs no dense product.
        direct, stack = transforms.adjoint(maps, lmax), backends.current().stack
        if rest := [other for other in fields_of(self.first) if other not in optimal]:
            spread = stack([spread[i] if f in rest else None for i, f in enumerate(TEB)], float)
            spread = self.first.apply(spread, lmax)
        rows = [
            direct[i] if f in optimal else spread[i] if f in rest else None
            for i, f in enumerate(TEB)
        ]
        return stack(rows, float)

    def _of_signal(self, maps: Array, lmax: int, field: Field) -> Array:
        return self.first.apply(self.observation.signal_times(maps), lmax)

    def _of_noise(self, maps: Array, lmax: int, field: Field) -> Array:
        return self.first.apply(covariance_times(self.observation.noise, maps), lmax)
