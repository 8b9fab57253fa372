"""The covariance R = Phi1 (Y S Y' + N) Phi2' between the modes of two estimators, as an operator.

Wick's theorem turns it into a covariance G[R] of spectra. Where the weights on pairs of maps give
the signal, mixed and noise parts the shares s, m and n, the whole is

    m G[signal and noise] + (s - m) G[signal] + (n - m) G[noise].

The last term is there for each channel by itself, as only its own spectra leave out pairs of maps.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.pair import Pair
from mcsim.filters.base import Filter, Group, fields_of
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import NoiseModel, covariance_times
from mcsim.sphere import transforms
from mcsim.sphere.labels import TEB, Field, Fields, fields_in
from mcsim.sphere.matrix import Spectra
from mcsim.sphere.modes import alone, mix
from mcsim.sphere.wick import Response

Responses = dict[Field, Response]  # the operator's output, by the field that its input was put in

_ROUNDING = 1e-12


@dataclass(frozen=True)
class ModeCovariance:
    first: Mapping[str, Filter]  # by channel
    second: Mapping[str, Filter]
    rows: Spectra  # those of the first's modes that are wanted
    columns: Spectra
    observation: ObservationModel
    shares: tuple[float, float]  # s and m
    noise_shares: Mapping[str, Array]  # n, between the distinct parts of each channel's noise
    optimal: tuple[Group, ...]  # where both filters are Y' inverse(C), with the true C

    @classmethod
    def of(cls, pair: Pair) -> "ModeCovariance":
        first, second, shares = pair.first, pair.second, pair.shares
        same = fingerprint(first.filters) == fingerprint(second.filters)
        return cls(
            first.from_sky,
            second.from_sky,
            first.spectra_read,
            second.spectra_read,
            pair.observation,
            (float(shares.signal), float(shares.mixed)),
            {name: shares.of_noise(one.noise) for name, one in pair.observation.channels.items()},
            first.optimal_within if same else (),
        )

    @cached_property
    def has_one_filter(self) -> bool:
        return fingerprint(self.first) == fingerprint(self.second)

    @property
    def is_symmetric(self) -> bool:
        return self.has_one_filter and self.rows == self.columns

    @property
    def limits(self) -> tuple[int, int]:
        """The lmax of the first filters, and of the second."""
        return next(iter(self.first.values())).lmax, next(iter(self.second.values())).lmax

    def responses(self, modes: Array, lmax: int) -> Iterator[tuple[float, Responses]]:
        """For each part, its weight and its output up to `lmax` for modes put in each field."""
        signal, mixed = self.shares
        parts = {"both": mixed, "signal": signal - mixed}
        found: dict[object, tuple[float, Responses]] = {}
        for fields in self._alike_inputs:
            filter = self.second[fields[0].channel]
            maps = filter.adjoint(alone(fields[0].plain, modes, self.observation.precision))
            probe = _Probe(self, maps, fields[0].plain, lmax)
            for field in fields:
                for part, weight in parts.items():
                    if weight:
                        response = probe.of_sky(field.channel, with_noise=part == "both")
                        found.setdefault(part, (weight, {}))[1][field] = response
                for number, (weight, response) in enumerate(self._of_noise(probe, field.channel)):
                    found.setdefault((field.channel, number), (weight, {}))[1][field] = response
        yield from found.values()

    @cached_property
    def outputs(self) -> dict[str, list[Field]]:
        """The fields that the rows are made from, by channel."""
        fields = fields_in(self.rows)
        return {f.channel: [one for one in fields if one.channel == f.channel] for f in fields}

    @cached_property
    def _alike_inputs(self) -> list[list[Field]]:
        """The fields of the columns, in sets that share a kind and a filter, and so their maps."""
        sets: dict[tuple[str, str], list[Field]] = {}
        for field in fields_in(self.columns):
            sets.setdefault((field.kind, fingerprint(self.second[field.channel])), []).append(field)
        return list(sets.values())

    def _of_noise(self, probe: "_Probe", channel: str) -> Iterator[tuple[float, Response]]:
        """The sum of (n_ij - m) G[part i, part j], as a sum of squares by its eigenvectors."""
        noise = self.observation.channels[channel].noise
        weights, vectors = np.linalg.eigh(self.noise_shares[channel] - self.shares[1])
        if channel not in self.outputs or not noise.terms or not weights.any():
            return
        parts = [probe.of_noise(channel, part) for part in noise.distinct_parts]
        for weight, vector in zip(weights.tolist(), vectors.T.tolist(), strict=True):
            if abs(weight) > _ROUNDING * np.abs(weights).max():
                terms = (
                    [x * part for x, part in zip(vector, parts, strict=True)]
                    if parts[1:]
                    else parts
                )
                yield weight, Response(tuple(Fields((channel,))), sum(terms[1:], terms[0]))


class _Probe:
    """The rest of the operator, for the maps Phi2' z of one batch of vectors z."""

    def __init__(self, operator: ModeCovariance, maps: Array, field: Field, lmax: int) -> None:
        self._operator, self._maps, self._field, self._lmax = operator, maps, field, lmax
        self._observation = operator.observation
        self._known: dict[object, list[Array]] = {}

    def of_sky(self, source: str, with_noise: bool) -> Response:
        """The output in every channel, if the maps are those of the channel `source`."""
        outputs, rows, places = self._operator.outputs, list[Array](), {}
        if len(outputs) == 1:
            (name,) = outputs
            return Response(tuple(Fields((name,))), self._output(name, source, with_noise))
        for name, own in outputs.items():
            # Two channels with one filter most often give each other the same, which is done once.
            filter, kinds = self._operator.first[name], tuple(TEB.index(f.plain) for f in own)
            noisy = name if with_noise and name == source else None
            key = fingerprint(filter), self._spectra(name, source).tobytes(), kinds, noisy
            if key not in self._known:
                modes = self._output(name, source, with_noise)
                self._known[key] = [modes[kind] for kind in kinds]
            places[key] = range(len(rows), len(rows) + len(own))
            rows += self._known[key]
        whole = backends.current().stack(rows, rows[0].dtype)
        # Views of the whole let the modes that it was made from go.
        self._known |= {key: [whole[row] for row in own] for key, own in places.items()}
        return Response(tuple(field for own in outputs.values() for field in own), whole)

    def of_noise(self, name: str, noise: NoiseModel) -> Array:
        return self._operator.first[name].apply(covariance_times(noise, self._maps), self._lmax)

    @cached_property
    def _seen(self) -> Array:
        return transforms.adjoint(self._maps, self._observation.lmax)

    def _spread(self, spectra: Array) -> Array:
        """The maps Y S Y' Phi2' z."""
        seen = backends.current().stack(self._seen, self._seen.dtype)
        return transforms.synthesis(mix(spectra, seen), self._observation.nside)

    def _spectra(self, name: str, source: str) -> Array:
        return self._observation.fields.block(self._observation.signal, name, source)

    def _output(self, name: str, source: str, with_noise: bool) -> Array:
        if with_noise and name == source:
            return self._with_noise(name)
        spread = self._spread(self._spectra(name, source))
        return self._operator.first[name].apply(spread, self._lmax)

    def _with_noise(self, name: str) -> Array:
        filter, noise = self._operator.first[name], self._observation.channels[name].noise
        spread = noise.add_covariance(self._spread(self._spectra(name, name)), self._maps)
        optimal = next((group for group in self._operator.optimal if self._field in group), ())
        if not optimal:
            return filter.apply(spread, self._lmax)
        # Where Phi is Y' inverse(C), Phi C Phi' is just Y' Phi', which needs no dense product.
        direct, stack = transforms.adjoint(self._maps, self._lmax), backends.current().stack
        if rest := [other for other in fields_of(filter) if other not in optimal]:
            spread = stack([spread[i] if f in rest else None for i, f in enumerate(TEB)], float)
            spread = filter.apply(spread, self._lmax)
        rows = [
            direct[i] if f in optimal else spread[i] if f in rest else None
            for i, f in enumerate(TEB)
        ]
        return stack(rows, float)
