"""The decoupling and the windows of pseudo-spectra, for each pair of channels.

Pairs that have the same two filters differ only by their beams, and share one coupling matrix.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.base.fingerprint import fingerprint
from mcsim.estimators import calibration
from mcsim.estimators.bands import (
    Bands,
    Binned,
    Layout,
    SingularCoupling,
    decoupling,
    require_enough_left,
)
from mcsim.estimators.calibration import Judged
from mcsim.filters import forward
from mcsim.filters.base import LocalFilter, after
from mcsim.filters.deprojected import FilterWithFit, coupling_change
from mcsim.filters.forward import NOISE_SAMPLES, Probed
from mcsim.filters.response import local_noise
from mcsim.observation.model import ObservationModel
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import NINE, SPECTRA, TEB, between
from mcsim.sphere.matrix import BlockMatrix, Spectra, joined, total

Channels = tuple[str, str]


class Solved(NamedTuple):
    decoupling: BlockMatrix  # D
    windows: BlockMatrix
    coupled: Array  # (spectrum, l): the mean pseudo-spectra of the signal, were it not filtered
    # For filtered maps. The arrays have a row for each spectrum of the observation.
    windows_error: BlockMatrix
    mean_errors: Array  # (spectrum, band, sample)
    transfer: Array  # (value and error, spectrum, band)


class _Pair(NamedTuple):
    """What differs between the pairs of channels that share a coupling."""

    label: str  # for messages
    wanted: Spectra  # without their channels
    transfer: Array
    signal: Array
    factor: float | None  # with one, nothing is deconvolved, and D is that factor times P


@dataclass(frozen=True)
class Decoupler:
    filters: Mapping[str, LocalFilter | FilterWithFit]
    weights: Mapping[str, Array]
    observation: ObservationModel
    layout: Layout
    scales: Mapping[str, float] | None  # if given, nothing is deconvolved; the weights lack them
    accuracy: float | None  # the key `window_accuracy`
    cache: SetupCache

    def solve(self) -> Solved:
        fields, bands = self.observation.fields, self.layout.bands
        count = len(fields.spectra)
        tables = {
            "coupled": np.zeros((count, bands.lmax + 1)),
            "mean_errors": np.zeros(
                (count, len(bands), NOISE_SAMPLES * self.observation.is_filtered)
            ),
            "transfer": np.tile([1.0, 0.0], (count, len(bands), 1)),
        }
        nothing = BlockMatrix((), (), (len(bands), self.observation.lmax + 1), {})
        parts = {"decoupling": [], "windows": [], "windows_error": [nothing]}
        for pairs in self._alike():
            for some, solved in self._solve_alike(pairs):
                for number, pair in enumerate(some):
                    for name in (name for name in tables if name in solved):
                        tables[name][fields.rows(between(*pair))] = solved[name][number]
                    for name in (name for name in parts if f"{number} {name} shape" in solved):
                        matrix = BlockMatrix.unpack(solved, f"{number} {name} ")
                        parts[name].append(matrix.of_channels(*pair))
        whole = {
            k: joined(found, self.layout.spectra, fields.spectra) for k, found in parts.items()
        }
        tables["transfer"] = np.moveaxis(tables["transfer"], 2, 0)
        return Solved(**whole, **tables)  # type: ignore[arg-type]

    def _alike(self) -> list[list[Channels]]:
        """The pairs of channels, in sets that have the same two filters."""
        channels, alike = self.observation.channels, dict[str, list[Channels]]()
        for pair in self.observation.fields.channel_pairs:
            if self.filters.keys() >= set(pair):
                key = fingerprint([(self.filters[one], channels[one].map_filter) for one in pair])
                alike.setdefault(key, []).append(pair)
        return list(alike.values())

    def _solve_alike(self, pairs: list[Channels]) -> list[tuple[list[Channels], Arrays]]:
        """The results for those that are a channel with itself, and for the others."""
        observation, bands, cache = self.observation, self.layout.bands, self.cache
        first, second = (self.filters[name] for name in pairs[0])
        channels = [observation.channels[name] for name in pairs[0]]
        change: list[Arrays | None] = [None, None]
        if isinstance(first, FilterWithFit) and isinstance(second, FilterWithFit):
            change = [
                own.side_of_change(other, bands.means, observation.lmax, cache)
                for own, other in [(first, second), (second, first)]
            ]
        results = []
        for auto in (True, False):
            if some := [(a, b) for a, b in pairs if (a == b) == auto]:
                local = _local(first), None if auto else _local(second)
                each = list(map(self._particulars, some))
                results.append((some, cache.once(_solve, *local, change, bands, each)))
        if not any(channel.map_filter for channel in channels):
            return results
        # What the mask alone makes impossible has been refused by now, before the costly part.
        by_modes = calibration.is_by_modes(observation.lmax, self.accuracy)
        wanted = Probed(
            after(channels[0], first),
            after(channels[1], second),
            bands.means,
            observation.nside,
            observation.lmax,
            np.dtype(np.float64) if by_modes else observation.precision,
        )
        judged = [] if by_modes else list(map(self._judged, pairs))
        rounds = calibration.probed_rounds(wanted, judged, self.accuracy, cache)
        for number, (some, plain) in enumerate(results):
            each = list(map(self._particulars, some))
            solved = cache.once(_solve_filtered, wanted, rounds, plain["flat"], bands, each)
            results[number] = some, {"coupled": plain["coupled"], **solved}
        return results

    def _particulars(self, pair: Channels) -> _Pair:
        (a, b), spectra, wanted = pair, between(*pair), set(self.layout.spectra)
        rows = self.observation.fields.rows(spectra)
        return _Pair(
            f"for {a} with {b}, " if a else "",
            tuple(one.plain for one in spectra if one in wanted),
            self.observation.spectrum_transfer[rows],
            self.observation.signal[rows],
            self.scales[a] * self.scales[b] if self.scales else None,
        )

    def _judged(self, pair: Channels) -> Judged:
        observation = self.observation

        def power(name: str) -> Array:
            """The signal, plus the isotropic noise that would give the same pseudo-spectra."""
            channel, filter = observation.channels[name], _local(self.filters[name])
            noise = self.cache.once(local_noise, filter, channel.noise, channel.nside)["power"]
            by_spin = np.mean(np.atleast_2d(self.weights[name]) ** 2, axis=1)
            noise = noise / [[by_spin[-one.first.polarised]] for one in SPECTRA]
            noise = np.pad(noise, [(0, 0), (0, observation.lmax - filter.lmax)], "edge")
            return TEB.nine(channel.signal + noise, "", "")

        both = np.atleast_2d(self.weights[pair[0]] * self.weights[pair[1]])
        fraction = np.min(both.mean(axis=1) ** 2 / np.mean(both**2, axis=1).clip(1e-300))
        signal = observation.fields.nine(observation.signal, *pair)
        return Judged(signal, (power(pair[0]), power(pair[1])), float(f"{fraction:.3g}"))


def _local(filter: LocalFilter | FilterWithFit) -> LocalFilter:
    return filter.inner if isinstance(filter, FilterWithFit) else filter


def _among(spectra: Spectra, coupling: BlockMatrix) -> BlockMatrix:
    """A coupling of the nine spectra, as that of a channel's own six if those are asked for."""
    return coupling if spectra == NINE else coupling.over(SPECTRA).by_all_pairs(TEB)


@step("PCL decoupling", version=1)
def _solve(
    first: LocalFilter,
    second: LocalFilter | None,
    change: Sequence[Arrays | None],
    bands: Bands,
    pairs: Sequence[_Pair],
) -> Arrays:
    """Each pair's D and windows, and the response to a "flat" spectrum.

    With no `second` filter, each pair is a channel with itself. `change` is what the fit of
    templates adds to the binned coupling.
    """
    lmax = pairs[0].signal.shape[1] - 1
    coupling = first.cross_coupling(second, lmax) if second else first.coupling(lmax)
    own = coupling.binned(bands.means)
    own = total([own, *(_among(own.rows, term) for term in coupling_change(change))])

    def binned(rows: Binning) -> BlockMatrix:
        return own if rows.edges == bands.edges else coupling.binned(rows)

    arrays = {"coupled": coupling.apply(np.array([pair.signal for pair in pairs]))}
    for number, pair in enumerate(pairs):
        if pair.wanted:
            arrays |= _packed(number, pair, _inverse(pair, binned, bands), own, bands)
    return arrays | {"flat": _response_to_flat(own)}


@step("PCL decoupling through a filter", version=1)
def _solve_filtered(
    wanted: Probed, rounds: Sequence[Arrays], flat: Array, bands: Bands, pairs: Sequence[_Pair]
) -> Arrays:
    """Each pair's D and windows from a probed coupling, and the share of `flat` that is left."""
    spectra = NINE[: len(flat)]
    own, *samples = map(functools.partial(_among, spectra), forward.merged(wanted, rounds))
    squares = _response_to_flat(total(sample.map(np.square) for sample in samples))
    transfer = np.stack([_response_to_flat(own), np.sqrt(squares)], axis=2)
    transfer = np.divide(transfer, flat[..., None], out=0 * transfer, where=flat[..., None] != 0)
    errors = np.zeros((len(pairs), len(spectra), len(bands), NOISE_SAMPLES))
    arrays = {"transfer": np.array([transfer] * len(pairs)), "mean_errors": errors}
    for number, pair in enumerate(pairs):
        if not pair.wanted:
            continue
        if pair.factor is None:
            require_enough_left(own, flat, bands, pair.label)
        inverse = _inverse(pair, lambda rows: own, bands)
        arrays |= _packed(number, pair, inverse, own, bands)
        wrong = [inverse @ sample for sample in samples]
        errors[number, [*map(spectra.index, pair.wanted)]] = calibration.mean_errors(
            wrong, pair.signal
        )
        rms = total(one.map(np.square) for one in wrong).map(np.sqrt)
        arrays |= rms.scale_columns(np.abs(pair.transfer)).pack(f"{number} windows_error ")
    return arrays


def _response_to_flat(coupling: BlockMatrix) -> Array:
    """Each spectrum's bands (spectrum, band), for C_l = 1 from l = 2 in that spectrum alone."""
    zero = np.zeros(coupling.shape)
    return np.array([coupling.blocks.get((s, s), zero)[:, 2:].sum(axis=1) for s in coupling.rows])


def _inverse(pair: _Pair, binned: Binned, bands: Bands) -> BlockMatrix:
    """K, for the spectra that are wanted."""
    if pair.factor is not None:
        spectra = NINE[: len(pair.signal)]
        return BlockMatrix.diagonal(pair.factor * np.eye(len(bands)), spectra).over(pair.wanted)
    try:
        return decoupling(binned, pair.transfer, bands)[0].over(pair.wanted)
    except SingularCoupling as error:
        raise SingularCoupling(f"{pair.label}{error}") from None


def _packed(
    number: int, pair: _Pair, inverse: BlockMatrix, coupling: BlockMatrix, bands: Bands
) -> Arrays:
    windows = (inverse @ coupling).scale_columns(pair.transfer)
    return bands.spread(inverse).pack(f"{number} decoupling ") | windows.pack(f"{number} windows ")
