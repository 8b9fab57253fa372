"""From a seed and an index to the maps of a batch of realisations."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcsim import backends
from mcsim.backends.interface import Recipe
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids import healpix
from mcsim.observation.batch import Batch
from mcsim.observation.model import ObservationModel
from mcsim.observation.sky.components import Component, roots_by_stream
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import STOKES, TEB

Effect = Callable[[Array, np.random.Generator, str], Array]  # changes a channel's signal map


class MapSource(NamedTuple):
    """Maps that were made elsewhere."""

    read: Callable[[int, int, str], Array]  # that of a realisation, a split and a channel
    filtered: bool = False  # whether they have been through the channel's filter


@dataclass(frozen=True)
class Simulator:
    """Draws the skies of an observation. One map has the axes (Stokes, pixel)."""

    observation: ObservationModel
    seed: int
    components: Sequence[Component]  # those that are drawn
    signal_maps: Sequence[MapSource] = ()  # those that were made elsewhere
    noise_maps: Mapping[str, MapSource] = field(default_factory=dict)  # in place of a channel's
    effects: Sequence[Effect] = ()
    keep_input: bool = False  # whether a batch carries the spectra of its own full-sky signal
    finer: "Simulator | None" = None  # it draws the same components, on a grid to average down from

    def batches(self, indices: Iterable[int]) -> Iterator[Batch]:
        """These realisations, in order. Each always has the same place in a batch.

        That is why its bits do not depend on which others are asked for.
        """
        for stream, wanted in self._streams(indices, self.observation.batch_width):
            yield self._batch(stream, wanted)

    def recipes(self, indices: Iterable[int], width: int, progress: Progress) -> Iterator[Batch]:
        """The same realisations, with no map made. The sky must be the built-in one alone."""
        assert not (self.effects or self.signal_maps or self.noise_maps)
        for stream, wanted in self._streams(indices, width):
            batch, splits = self._batch(stream, wanted), range(self.observation.splits)
            batch.recipes = {
                channel: [self._recipe(stream, channel, split, progress) for split in splits]
                for channel in self.observation.channels
            }
            backends.current().release()
            yield batch

    def alone(self, index: int, channel: str) -> Array:
        """One realisation (split, Stokes, pixel) without its batch, which it equals to rounding."""
        splits = self._maps(Stream(self.seed, range(index, index + 1)), [0], channel)
        return np.array([np.asarray(maps[..., 0]) for maps in splits], np.float64)

    def coarsened(self, index: int, channel: str, nside: int) -> Array:
        """The mean of one realisation's splits, on a grid that is no finer."""
        splits = self._maps(Stream(self.seed, range(index, index + 1)), [0], channel)
        return np.mean(
            [healpix.coarsen(np.asarray(maps[..., 0]), nside) for maps in splits], axis=0
        )

    def _streams(self, indices: Iterable[int], width: int) -> Iterator[tuple[Stream, list[int]]]:
        for number, group in itertools.groupby(indices, lambda index: index // width):
            stream = Stream(self.seed, range(number * width, (number + 1) * width))
            yield stream, [index % width for index in group]

    def _batch(self, stream: Stream, wanted: Sequence[int]) -> Batch:
        spectra = self._input_spectra(stream, wanted) if self.keep_input else None
        make = partial(self._maps, stream, wanted)
        return Batch(make, len(stream.indices), wanted, spectra, indices=stream.indices)

    def _recipe(self, stream: Stream, channel: str, split: int, progress: Progress) -> Recipe:
        noise, scale = self.observation.channels[channel].noise.of_split(split)
        assert not noise.correlated and (noise.white is None or noise.white.root.ndim == 2)
        roots = self._observed_roots[channel]
        return Recipe(
            nside=self.observation.nside,
            indices=stream.indices,
            dtype=self.observation.precision,
            signal=[(stream.branch(name).mode_keys, one) for name, one in roots.items()],
            sigma=noise.white.scaled_root(scale) if noise.white else None,
            noise_key=_noise_stream(stream, channel, split).branch("white").key,
            progress=progress,
        )

    def _maps(self, stream: Stream, wanted: Sequence[int], channel: str) -> list[Array]:
        """F (signal + noise) for each split, plus whatever is read and has been through F."""
        backend, model = backends.current(), self.observation.channels[channel]
        noise, source = model.noise, self.noise_maps.get(channel)

        def is_late(one: MapSource) -> bool:
            return one.filtered and model.map_filter is not None

        early = [one for one in self.signal_maps if not is_late(one)]
        late = list(filter(is_late, self.signal_maps))
        signal = self._signal(stream, wanted, channel, early)
        if self.effects:
            signal = self._with_effects(signal, stream.branch("effect"), wanted, channel)
        added = self._read(late, stream, wanted, 0, channel) if late else None
        splits = []
        for split in range(noise.splits):
            maps = signal if split == noise.splits - 1 else backend.stack(signal, signal.dtype)
            if source is None:
                maps = noise.add_draw(maps, _noise_stream(stream, channel, split), split)
            elif not is_late(source):
                maps = backend.add(maps, self._read([source], stream, wanted, split, channel))
            maps = model.map_filter.apply(maps) if model.map_filter else maps
            if source is not None and is_late(source):
                maps = backend.add(maps, self._read([source], stream, wanted, split, channel))
            splits.append(maps if added is None else backend.add(maps, added))
        return splits

    def _signal(
        self, stream: Stream, wanted: Sequence[int], channel: str, sources: Sequence[MapSource]
    ) -> Array:
        """The maps Y b a of the modes that are drawn, plus those that are read."""
        if not self.components:
            return self._read(sources, stream, wanted, 0, channel)
        maps = self._drawn(stream, channel)
        if not sources:
            return maps
        return backends.current().add(maps, self._read(sources, stream, wanted, 0, channel))

    def _drawn(self, stream: Stream, channel: str) -> Array:
        nside, backend = self.observation.nside, backends.current()
        if self.finer is None:
            return transforms.synthesis(self._modes(stream, self._observed_roots[channel]), nside)
        width, parts = self.finer.observation.batch_width, []
        for start in range(0, len(stream.indices), width):
            fine = self.finer._drawn(
                replace(stream, indices=stream.indices[start:][:width]), channel
            )
            parts.append(
                [np.asarray(backend.multiply_sparse(self._averaging, one)) for one in fine]
            )
        return backend.stack(np.concatenate(parts, axis=2), self.observation.precision)

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        assert self.finer is not None
        return healpix.averaging(self.finer.observation.nside, self.observation.nside)

    @cached_property
    def _observed_roots(self) -> dict[str, dict[str, Array]]:
        """b L, by channel and then by stream."""
        return {
            name: {
                stream: channel.field_transfer.T[..., None] * roots
                for stream, roots in roots_by_stream(self.components, name).items()
            }
            for name, channel in self.observation.channels.items()
        }

    def _modes(self, stream: Stream, roots: Mapping[str, Array]) -> Array:
        """The sum of L g over the streams. Each channel draws g anew, so that none is held."""
        lmax, precision = self.observation.lmax, self.observation.precision
        terms = (
            modes.mix(one, stream.branch(name).unit_modes(lmax, precision))
            for name, one in roots.items()
        )
        total = next(terms)
        for term in terms:
            total = backends.current().add(total, term)
        return total

    def _input_spectra(self, stream: Stream, wanted: Sequence[int]) -> Array:
        """The spectra between all the fields of the full sky, with no beam."""
        fields = self.observation.fields
        every = [self._raw_modes(stream, wanted, channel) for channel in fields.channels]
        whole = every[0]
        if len(every) > 1:
            whole = backends.current().stack([row for one in every for row in one], whole.dtype)
        return modes.power(whole, whole, fields.pairs)

    def _raw_modes(self, stream: Stream, wanted: Sequence[int], channel: str) -> Array:
        """The sky's modes with no beam. Maps made elsewhere are transformed to find theirs."""
        parts = (
            [self._modes(stream, roots_by_stream(self.components, channel))]
            if self.components
            else []
        )
        if self.signal_maps:
            maps = self._read(self.signal_maps, stream, wanted, 0, channel)
            beams = self.observation.channels[channel].field_transfer.T[..., None]
            found = transforms.analyse_iteratively(maps, self.observation.lmax)
            parts.append(modes.mix(np.eye(len(TEB)) / beams, found))
        return sum(parts[1:], parts[0])

    def _with_effects(
        self, signal: Array, stream: Stream, wanted: Sequence[int], channel: str
    ) -> Array:
        changed = np.array(signal)
        for place in set(wanted):
            for number, effect in enumerate(self.effects):
                rng = stream.branch(number).generator(stream.indices[place])
                changed[..., place] = effect(changed[..., place].astype(np.float64), rng, channel)
        return changed

    def _read(
        self,
        sources: Sequence[MapSource],
        stream: Stream,
        wanted: Sequence[int],
        split: int,
        channel: str,
    ) -> Array:
        shape = len(STOKES), healpix.pixel_count(self.observation.nside), len(stream.indices)
        maps = np.zeros(shape, self.observation.precision)
        for place in set(wanted):
            maps[..., place] = sum(
                source.read(stream.indices[place], split, channel) for source in sources
            )
        return maps


def _noise_stream(stream: Stream, channel: str, split: int) -> Stream:
    """A channel's noise follows from its name, and so not from which others there are."""
    return stream.branch(f"noise of {channel}" if channel else "noise").branch(split)
