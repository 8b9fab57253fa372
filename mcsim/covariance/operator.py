"""The covariance R between the harmonic modes that two estimators compute from the maps.

Each estimator has a filter Phi, which is its linear map from pixels to modes. Then

    R = Phi1 (Y S Y' + N) Phi2',

where Y is the harmonic synthesis, S holds the signal's spectra, N is the noise covariance, and a
prime is a transpose. R is never stored as a matrix, but is only applied to vectors. Components of
the sky that are not isotropic add to Y S Y' (`mcsim.covariance.modulated`).

Wick's theorem turns R into a covariance G[R] of power spectra. An estimator may use only some of
the cross-spectra between data splits. This multiplies the signal x signal, signal x noise and noise
x noise terms by factors s, m and n. The covariance of the spectra is then

    m G[signal + noise] + (s - m) G[signal] + (n - m) G[noise].

The last term is computed for each channel separately. It is not needed for a spectrum between two
channels, which uses every pair of splits.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np

from mcsim import backends
from mcsim.backends import sizes
from mcsim.backends.interface import acts_within_rings
from mcsim.base.arrays import Array, read_only
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.modulated import ByComponent, Modulated
from mcsim.covariance.pair import Pair
from mcsim.filters.base import Composed, Filter, Group, fields_of
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.weighted import Weighted
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.mapmaking.map_filters import OrderCut
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import covariance_times
from mcsim.sphere import transforms
from mcsim.sphere.labels import TEB, B, E, Field, Fields, T, fields_in
from mcsim.sphere.matrix import Spectra
from mcsim.sphere.modes import alone, mix, mode_count
from mcsim.sphere.wick import Response

Responses = dict[Field, Response]  # the operator's output, by the field of the input vectors

_ROUNDING = 1e-12
_FIELDS_OF_THE_SKY = 5  # its modes that are held before and after they are multiplied by S


@dataclass(frozen=True)
class ModeCovariance:
    """The covariance between two estimators' filtered harmonic modes, as a linear operator.

    The covariance of the modes' spectra has signal x signal, signal x noise and noise x noise
    terms. This class also holds a factor for each term, which depends on how the estimators combine
    the data splits.
    """

    first: Mapping[str, Filter]  # the first estimator's filter, Phi1, for each channel
    second: Mapping[str, Filter]  # the second estimator's filter, Phi2, for each channel
    rows: Spectra  # the spectra of the filtered modes that the first estimator needs
    columns: Spectra  # the same for the second estimator
    observation: ObservationModel
    shares: tuple[float, float]  # the factors on signal x signal and on signal x noise
    noise_shares: Mapping[str, Array]  # the factors on noise x noise, for each channel
    optimal: tuple[Group, ...]  # fields where both filters are Y' inverse(C) with the true C
    modulated: Modulated | None  # the signal that is not isotropic, and so not in `observation`

    @classmethod
    def of(cls, pair: Pair) -> "ModeCovariance":
        """Return the covariance between the filtered modes of a pair's two estimators."""
        first, second, shares = pair.first, pair.second, pair.shares
        has_one_filter = fingerprint(first.filters) == fingerprint(second.filters)
        return cls(
            first.from_sky,
            second.from_sky,
            first.spectra_read,
            second.spectra_read,
            pair.observation,
            (float(shares.signal), float(shares.mixed)),
            {
                name: shares.of_noise(channel.noise)
                for name, channel in pair.observation.channels.items()
            },
            first.optimal_within if has_one_filter else (),
            first.modulated,
        )

    @cached_property
    def has_one_filter(self) -> bool:
        return fingerprint(self.first) == fingerprint(self.second)

    @property
    def stays_batched(self) -> bool:
        """Whether a batch of vectors can be propagated with no whole maps, and its modes held."""
        observation, filters = self.observation, [*self.first.values(), *self.second.values()]
        is_local = all(channel.acts_within_rings for channel in observation.channels.values())
        signal, mixed = self.shares
        of_noise = max(  # uneven splits have a product for each split too
            len(self._noise_terms(name)) * (2 if observation.channels[name].noise.parts else 1)
            for name in self.second
        )
        held = observation.precision.itemsize * modes_of_a_probe(
            self.rows,
            self.columns,
            (bool(mixed) + (signal != mixed), of_noise),
            (max(self.limits), observation.lmax),
            max(len(self.first), len(self.second)) if isinstance(self, _OfSums) else 0,
        )
        return (
            is_local
            and not self.modulated
            and all(map(acts_within_rings, filters))
            and held <= sizes.MOST_BYTES_OF_A_PROBE
        )

    @property
    def limits(self) -> tuple[int, int]:
        """The lmax of the first estimator's filters, and the lmax of the second's."""
        return next(iter(self.first.values())).lmax, next(iter(self.second.values())).lmax

    def responses(self, modes: Array, lmax: int) -> Iterator[tuple[float, Responses]]:
        """Multiply vectors by the covariance of the filtered modes, and yield (factor, products).

        This is done for the covariances of signal plus noise, of signal alone and of noise alone.
        Each gives a term in the covariance of the spectra, and the factor is that term's weight.
        Terms with a factor of 0 are skipped. The products are harmonic modes up to `lmax`.

        `modes` holds the vectors, with shape (mode, vector). They are used as the modes of each
        field (T, E or B of a channel) in turn, and the products are keyed by that field.
        """
        signal, mixed = self.shares
        parts = {"both": mixed, "signal": signal - mixed}
        terms: dict[object, tuple[float, Responses]] = {}
        for fields, propagation in self._propagations(modes, lmax):
            for field in fields:
                # The noise goes first, so that signal plus noise can be a sum of modes.
                for number, (weight, response) in enumerate(
                    self._of_noise(propagation, field.channel)
                ):
                    terms.setdefault((field.channel, number), (weight, {}))[1][field] = response
                for part, weight in parts.items():
                    if weight:
                        response = propagation.of_sky(field.channel, with_noise=part == "both")
                        terms.setdefault(part, (weight, {}))[1][field] = response
        yield from terms.values()

    def spectra(self, name: str, source: str) -> Array:
        """Return the signal's spectra between two channels, with shape (l, field, field).

        A field that no spectrum depends on has zeros. That saves its transforms, and lets the two
        orders of a pair of channels share theirs.
        """
        rows, columns = self._fields_used
        block = self.observation.fields.block(self.observation.signal, name, source)
        return np.where(np.outer(rows[name], columns[source]), block, 0)

    @cached_property
    def _fields_used(self) -> list[dict[str, list[bool]]]:
        """For each estimator and channel, whether its spectra depend on the sky's T, E and B."""

        def used(name: str, filter: Filter, spectra: Spectra) -> list[bool]:
            if self.observation.channels[name].filter_mixes_spins:
                return [True] * len(TEB)
            read = {field.plain for field in fields_in(spectra) if field.channel in (name, "")}
            groups = [group for group in filter.groups if read & set(group)]
            return [any(field in group for group in groups) for field in TEB]

        return [
            {name: used(name, filter, spectra) for name, filter in filters.items()}
            for filters, spectra in [(self.first, self.rows), (self.second, self.columns)]
        ]

    @cached_property
    def outputs(self) -> dict[str, list[Field]]:
        """For each channel, the fields that appear in the first estimator's spectra."""
        by_channel: dict[str, list[Field]] = {}
        for field in fields_in(self.rows):
            by_channel.setdefault(field.channel, []).append(field)
        return by_channel

    def _propagations(
        self, modes: Array, lmax: int
    ) -> Iterator[tuple[list[Field], "_Propagation"]]:
        """Apply the adjoint of the second estimator's filters to `modes`, placed in each field.

        Each result is yielded with the fields that share it, which have one kind and one filter.
        """
        alike: dict[str, dict[Field, list[Field]]] = {}
        for field in fields_in(self.columns):
            by_kind = alike.setdefault(fingerprint(self.second[field.channel]), {})
            by_kind.setdefault(field.plain, []).append(field)
        for by_kind in alike.values():
            propagation = None  # that of the previous kind, which is E when B needs it
            # T goes last, when most is held already, because it needs the least memory.
            for kind in (kind for kind in (E, B, T) if kind in by_kind):
                filter = self.second[by_kind[kind][0].channel]
                if propagation and kind == B and E in by_kind and _treats_e_and_b_alike(filter):
                    propagation = propagation.turned()
                else:
                    maps = filter.adjoint(alone(kind, modes, self.observation.precision))
                    propagation = _Propagation(self, maps, kind, lmax)
                yield by_kind[kind], propagation

    def _of_noise(
        self, propagation: "_Propagation", channel: str
    ) -> Iterator[tuple[float, Response]]:
        """Yield the noise x noise terms of one channel in the covariance of the spectra.

        Each term is (factor, product). The product is a noise covariance of the filtered modes,
        applied to the vectors of `propagation`.
        """
        for weight, vector in self._noise_terms(channel):
            parts = propagation.of_noise(channel)
            if parts[1:]:
                parts = [x * part for x, part in zip(vector, parts, strict=True)]
            yield weight, Response(tuple(Fields((channel,))), sum(parts[1:], parts[0]))

    def _noise_terms(self, channel: str) -> list[tuple[float, list[float]]]:
        """Return the factor of each noise x noise term, and the share of each split's noise in it.

        If the data splits differ in their noise, there is a matrix of factors, with an entry for
        each pair of splits. That matrix is diagonalised, and each eigenvector gives one term.
        """
        if channel not in self.outputs or not self.observation.channels[channel].noise.terms:
            return []
        weights, vectors = np.linalg.eigh(self.noise_shares[channel] - self.shares[1])
        kept = np.abs(weights) > _ROUNDING * np.abs(weights).max()
        return list(zip(weights[kept].tolist(), vectors.T[kept].tolist(), strict=True))


class _OfSums(ModeCovariance):
    """The covariance of two estimators' modes, if one or both add up the modes of their channels.

    For two such sums, R is the sum over the channels c and d of Phi1_c (Y S_cd Y' + N_cd) Phi2_d'.
    The sum over d is taken before the synthesis. So the number of transforms grows only as the
    number of channels, and Wick's theorem is applied to the few spectra of the sums.
    """

    def responses(self, modes: Array, lmax: int) -> Iterator[tuple[float, Responses]]:
        observation, (signal, mixed) = self.observation, self.shares
        terms: dict[object, tuple[float, Responses]] = {}
        for field in fields_in(self.columns):
            seen, of_modulated, of_noise = {}, {}, {}
            for name in [field.channel] if field.channel else self.second:
                maps = self.second[name].adjoint(alone(field.plain, modes, observation.precision))
                propagation = _Propagation(self, maps, field.plain, lmax)
                seen[name] = propagation.seen
                if self.modulated:
                    of_modulated[name] = self.modulated.seen(maps, name)
                noise = observation.channels[name].noise
                if name not in self.outputs or not noise.terms:
                    continue
                parts = propagation.of_noise(name)
                of_noise[name] = sum(parts[1:], parts[0])
                for number, (weight, term) in enumerate(self._of_noise(propagation, name)):
                    response = self._response({name: term.modes})
                    terms.setdefault((name, number), (weight, {}))[1][field] = response
            of_sky = {name: self._of_sky(name, seen, of_modulated, lmax) for name in self.outputs}
            both = of_sky | {name: of_sky[name] + of_noise[name] for name in of_noise}
            for part, weight, by_channel in ("both", mixed, both), ("sky", signal - mixed, of_sky):
                if weight:
                    terms.setdefault(part, (weight, {}))[1][field] = self._response(by_channel)
        yield from terms.values()

    @cached_property
    def outputs(self) -> dict[str, list[Field]]:
        read = {field.channel for field in fields_in(self.rows)}
        return {name: list(Fields((name,))) for name in self.first if read & {name, ""}}

    def _of_sky(
        self,
        name: str,
        seen: Mapping[str, Array],
        of_modulated: Mapping[str, ByComponent],
        lmax: int,
    ) -> Array:
        """Multiply the sky's modes by the signal's covariance, and filter them as channel `name`.

        `seen` holds the modes that the adjoint of each channel's filter has given, and
        `of_modulated` holds the same for the components that are not isotropic.
        """
        observation, backend = self.observation, backends.current()
        terms = (
            mix(self.spectra(name, source), backend.stack(modes, modes.dtype))
            for source, modes in seen.items()
        )
        maps = transforms.sky_synthesis(reduce(backend.add, terms), observation.grid)
        if self.modulated:
            maps = self.modulated.add_to(maps, name, of_modulated)
        return self.first[name].apply(maps, lmax)

    def _response(self, by_channel: Mapping[str, Array]) -> Response:
        """Add up the channels' filtered modes if the first estimator does, or else stack them."""
        first, *others = by_channel.values()
        if not self.rows[0].first.channel:
            return Response(tuple(TEB), sum(others, first))
        rows = [row for modes in by_channel.values() for row in modes]
        stacked = backends.current().stack(rows, first.dtype)
        return Response(tuple(Fields(tuple(by_channel))), stacked)


def mode_covariance(pair: Pair) -> ModeCovariance:
    """Return the covariance between the filtered modes of a pair's two estimators."""
    has_a_sum = pair.first.sums_channels or pair.second.sums_channels
    return (_OfSums if has_a_sum else ModeCovariance).of(pair)


def modes_of_a_probe(
    rows: Spectra, columns: Spectra, terms: tuple[int, int], limits: tuple[int, int], summed: int
) -> int:
    """Return how many numbers are held for each vector of a batch, at the most.

    `terms` counts the covariance's terms with signal, and those of noise alone. `limits` holds the
    lmax of the estimators and that of the sky. Wick's theorem needs all the products at once, and
    each term has one for each field of the `columns`. A product of the signal has all the fields of
    the `rows`. A product of the noise has only those of one spin in one channel. An estimator that
    adds up `summed` channels also holds the sky, the signal, the noise and their sum in each.
    """

    def per_spin(spectra: Spectra) -> list[int]:
        spins = {(field.channel, field.polarised) for field in fields_in(spectra)}
        return [1 + is_polarised for _, is_polarised in spins]

    inputs, outputs = per_spin(columns), per_spin(rows)
    products = terms[0] * sum(inputs) * sum(outputs) + terms[1] * sum(n * n for n in inputs)
    products += summed * len(TEB) * (3 + terms[1] * sum(inputs))
    of_sky = _FIELDS_OF_THE_SKY + summed * len(TEB)
    return (1 + products) * mode_count(limits[0]) + of_sky * mode_count(limits[1])


@lru_cache(maxsize=16)
def _signs(count: int) -> Array:
    """Return a row of `count` times -1, and a row of +1."""
    return read_only(np.repeat([[-1.0], [1.0]], count, axis=1))


def _treats_e_and_b_alike(filter: Filter) -> bool:
    """Return whether a filter is known to commute with a turn of the polarisation by 45°."""
    match filter:
        case WithoutDipole(inner=inner):
            return _treats_e_and_b_alike(inner)
        case Composed(outer=outer, map_filter=OrderCut() | FourierFilter()):
            return _treats_e_and_b_alike(outer)
    return isinstance(filter, Weighted)


class _Propagation:
    """Multiplies a batch of maps by the pixel covariance, and turns the products into modes.

    This is part of applying the covariance between two estimators' modes. The maps come from the
    adjoint of the second estimator's filter (its linear map from pixels to modes). The products go
    through the first estimator's filter.
    """

    def __init__(self, operator: ModeCovariance, maps: Array, field: Field, lmax: int) -> None:
        self._operator, self._maps, self._field, self._lmax = operator, maps, field, lmax
        self._observation = operator.observation
        self._known: dict[object, list[Array]] = {}
        self._of_modulated: dict[str, ByComponent] = {}  # for the latest channel of the maps
        self._of_noise: dict[str, list[Array]] = {}

    def turned(self) -> "_Propagation":
        """Return the propagation of the same vectors placed in B, given this one for E.

        A turn by 45° takes (Q, U) to (-U, Q), and (E, B) to (-B, E). It replaces two transforms.
        """

        def turn(batch: Array, positions: int) -> Array:
            entries = dict(zip([(1, 2), (2, 1)], _signs(positions), strict=True))
            return backends.current().pointwise(entries, batch)

        maps = turn(self._maps, self._observation.grid.pixels)
        propagation = _Propagation(self._operator, maps, B, self._lmax)
        propagation.seen = turn(self.seen, self.seen.shape[1])
        return propagation

    def of_sky(self, source: str, with_noise: bool) -> Response:
        """Multiply the stored maps by the signal's covariance, and return filtered modes.

        The maps belong to the channel `source`, and the result has modes for every channel that the
        first estimator uses. With `with_noise`, the covariance includes the noise of `source`.
        """
        outputs, rows, places = self._operator.outputs, list[Array](), {}
        if len(outputs) == 1:
            (name,) = outputs
            return Response(tuple(Fields((name,))), self._output(name, source, with_noise))
        for name, fields in outputs.items():
            # Channels that share a filter often have identical outputs, which are computed once.
            filter, kinds = (
                self._operator.first[name],
                tuple(TEB.index(field.plain) for field in fields),
            )
            noisy = name if with_noise and name == source else None
            channels = (name, source) if self._operator.modulated else None
            spectra = self._operator.spectra(name, source)
            key = fingerprint(filter), spectra.tobytes(), kinds, noisy, channels
            if key not in self._known:
                modes = self._output(name, source, with_noise)
                self._known[key] = [modes[kind] for kind in kinds]
            places[key] = range(len(rows), len(rows) + len(fields))
            rows += self._known[key]
        stacked = backends.current().stack(rows, rows[0].dtype)
        # The separate arrays are replaced by views of the stacked array, which frees their memory.
        self._known |= {
            key: [stacked[row] for row in positions] for key, positions in places.items()
        }
        return Response(tuple(field for fields in outputs.values() for field in fields), stacked)

    def of_noise(self, name: str) -> list[Array]:
        """Return Phi N x: this batch of maps x, times the noise covariance N, turned into modes.

        Phi is the first estimator's filter for the channel `name`. There is one array for each
        distinct part of that channel's noise.
        """
        if name not in self._of_noise:
            filter, noise = self._operator.first[name], self._observation.channels[name].noise
            products = (covariance_times(part, self._maps) for part in noise.distinct_parts)
            self._of_noise = {name: [filter.apply(maps, self._lmax) for maps in products]}
        return self._of_noise[name]

    @cached_property
    def seen(self) -> Array:
        """The adjoint of the synthesis, applied to the stored maps."""
        return transforms.sky_adjoint(self._maps, self._observation.grid, self._observation.lmax)

    def _output(self, name: str, source: str, with_noise: bool) -> Array:
        """Multiply the maps by the covariance between two channels, and return filtered modes.

        The maps belong to the channel `source`, and the filter is that of the channel `name`. Noise
        is included only if `with_noise` is set and the two channels are the same.
        """
        filter, stack = self._operator.first[name], backends.current().stack
        spectra, grid = self._operator.spectra(name, source), self._observation.grid
        spread = transforms.sky_synthesis(mix(spectra, stack(self.seen, self.seen.dtype)), grid)
        if modulated := self._operator.modulated:
            if source not in self._of_modulated:
                self._of_modulated = {source: modulated.seen(self._maps, source)}
            spread = modulated.add_to(spread, name, self._of_modulated)
        if not (with_noise and name == source):
            return filter.apply(spread, self._lmax)
        optimal = next((group for group in self._operator.optimal if self._field in group), ())
        if name in self._of_noise and not optimal:
            of_signal = filter.apply(spread, self._lmax)
            return reduce(backends.current().add, self._of_noise[name], of_signal)
        spread = self._observation.channels[name].noise.add_covariance(spread, self._maps)
        if not optimal:
            return filter.apply(spread, self._lmax)
        # Where Phi is Y' inverse(C), Phi C Phi' is just Y' Phi', which needs no dense product.
        direct = transforms.sky_adjoint(self._maps, self._observation.grid, self._lmax)
        rest = [other for other in fields_of(filter) if other not in optimal]
        if rest:
            spread = stack(
                [spread[row] if field in rest else None for row, field in enumerate(TEB)], float
            )
            spread = filter.apply(spread, self._lmax)
        rows = [
            direct[row] if field in optimal else spread[row] if field in rest else None
            for row, field in enumerate(TEB)
        ]
        return stack(rows, float)
