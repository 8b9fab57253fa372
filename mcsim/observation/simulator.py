"""The simulator, which makes the maps of any realisation from a seed and an index."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.observation.batch import Batch
from mcsim.observation.model import ObservationModel
from mcsim.observation.sky.components import Component, draw_modes, random_modes, roots_by_stream
from mcsim.observation.stages import Layer, Layers, Skies, Stage
from mcsim.observation.streams import Stream
from mcsim.observation.whole_sky import modes_of_signal
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import STOKES, TEB

Effect = Callable[[Array, np.random.Generator, str], Array]  # changes a channel's signal map


class MapSource(NamedTuple):
    """A source of maps that another program simulated, which mcsim reads instead of drawing."""

    read: Callable[[int, int, str], Array]  # (realisation, split, channel) -> map
    filtered: bool = False  # whether the channel's filter has already been applied to the maps
    is_signal_and_noise: bool = False  # whether each map holds both the sky and its noise


@dataclass(frozen=True)
class Simulator:
    """Draws the skies of an observation. One map has the axes (Stokes, pixel), and is in µK.

    Attributes
    ----------
    components
        The Gaussian components of the sky that are drawn.
    signal_maps
        Maps from another program that are added to the signal.
    noise_maps
        Maps from another program that replace a channel's noise, by the channel's name. There is a
        map for each split. Maps that hold both signal and noise belong here too.
    effects
        Users' functions that change the signal map, before the noise is added.
    keep_input
        Whether each batch also carries the spectra of its full-sky signal.
    finer
        A simulator of the same components on a finer grid. If it is given, the signal is drawn on
        that grid and averaged down.
    stages
        The effects, such as lensing, that change the components before the beam is applied.
    coarse
        In a `finer` simulator, the observation's own grid, on which the modulations are given.
    """

    observation: ObservationModel
    seed: int
    components: Sequence[Component]
    signal_maps: Sequence[MapSource] = ()
    noise_maps: Mapping[str, MapSource] = field(default_factory=dict)
    effects: Sequence[Effect] = ()
    keep_input: bool = False
    finer: "Simulator | None" = None
    stages: Sequence[Stage] = ()
    coarse: Grid | None = None

    def batches(
        self, indices: Iterable[int], width: int | None = None, progress: Progress | None = None
    ) -> Iterator[Batch]:
        """Yield the maps of the realisations `indices`, in batches of `width` realisations.

        Realisation i always takes position i % `width` in its batch. So its maps are the same, bit
        for bit, whichever other realisations are asked for. The default `width` suits the CPU or
        GPU in use. `progress` is told of the work within a batch, which may take minutes.
        """
        size = width or self.observation.batch_width
        # A noise bias that is a mean over noise maps leaves out the map with the sky's index. But
        # skies that came with their noise hold none of those maps.
        came_with_noise = any(source.is_signal_and_noise for source in self.noise_maps.values())
        for number, group in itertools.groupby(indices, lambda index: index // size):
            stream = Stream(self.seed, range(number * size, (number + 1) * size))
            wanted = [index % size for index in group]
            skies = Skies(stream, wanted)
            spectra = self._input_spectra(skies) if self.keep_input else None
            if self.keep_input and size > self.observation.batch_width:
                backends.current().release()  # a fine grid needs the memory of those modes
            make = partial(self._maps, skies)
            numbers = None if came_with_noise else stream.indices
            yield Batch(make, size, wanted, spectra, numbers, progress)

    def alone(self, index: int, channel: str) -> Array:
        """Simulate a single realisation, and return one channel's maps.

        The shape is (split, Stokes, pixel). Apart from rounding errors, the maps equal those from
        `batches`, which simulates several realisations at once.
        """
        splits = self._maps(Skies(Stream(self.seed, range(index, index + 1)), [0]), channel)
        return np.array([np.asarray(maps[..., 0]) for maps in splits], np.float64)

    def coarsened(self, index: int, channel: str, coarse: Grid) -> Array:
        """Return one realisation's map, averaged over the data splits and over a coarser grid."""
        splits = self._maps(Skies(Stream(self.seed, range(index, index + 1)), [0]), channel)
        return np.mean(
            [self.observation.grid.coarsen(np.asarray(maps[..., 0]), coarse) for maps in splits],
            axis=0,
        )

    def _maps(self, skies: Skies, channel: str) -> list[Array]:
        """Return a channel's maps for each split: signal plus noise, passed through the map filter.

        The user's maps that are already filtered are added after the filter. The results may be
        programs (see `Backend`).
        """
        backend, model = backends.current(), self.observation.channels[channel]
        stream, wanted = skies.stream, skies.wanted
        noise, noise_source = model.noise, self.noise_maps.get(channel)

        def skips_filter(source: MapSource) -> bool:
            return source.filtered and model.map_filter is not None

        before_filter = [source for source in self.signal_maps if not skips_filter(source)]
        after_filter = [source for source in self.signal_maps if skips_filter(source)]
        if self.components:
            signal = self._drawn(skies, channel)
            if self.effects or self.signal_maps or noise_source or not model.acts_within_rings:
                (signal,) = backend.whole([signal])
            if before_filter:
                signal = backend.add(signal, self._read(before_filter, stream, wanted, 0, channel))
        else:
            signal = self._read(before_filter, stream, wanted, 0, channel)
        if self.effects:
            signal = self._with_effects(signal, stream.branch("effect"), wanted, channel)
        filtered_signal = (
            self._read(after_filter, stream, wanted, 0, channel) if after_filter else None
        )
        splits = []
        for split in range(noise.splits):
            maps = signal if split == noise.splits - 1 else backend.stack(signal, signal.dtype)
            if noise_source is None:
                maps = noise.add_draw(maps, _noise_stream(stream, channel, split), split)
            elif not skips_filter(noise_source):
                maps = backend.add(maps, self._read([noise_source], stream, wanted, split, channel))
            maps = model.map_filter.apply(maps) if model.map_filter else maps
            if noise_source is not None and skips_filter(noise_source):
                maps = backend.add(maps, self._read([noise_source], stream, wanted, split, channel))
            splits.append(maps if filtered_signal is None else backend.add(maps, filtered_signal))
        return splits

    def _drawn(self, skies: Skies, channel: str) -> Array:
        """Draw the components of the sky, and return one channel's beam-smoothed maps of them."""
        model, backend, stream = self.observation, backends.current(), skies.stream
        finer = self._finer
        if finer is None and self._acting_stages:
            return self._smoothed_maps(self._layers(skies, channel), channel)
        if finer is None:  # with no stages, the beam is part of the draw
            sky = random_modes(self._observed_roots[channel], stream, model.lmax, model.precision)
            return transforms.sky_program(sky, model.grid)
        width, parts = finer.observation.batch_width, []
        for start in range(0, len(stream.indices), width):
            some = replace(stream, indices=stream.indices[start:][:width])
            wanted = [place - start for place in skies.wanted if 0 <= place - start < width]
            fine = finer._drawn(skies.once(f"from {start}", partial(Skies, some, wanted)), channel)
            parts.append(
                [
                    np.asarray(backend.multiply_sparse(self._averaging, fine_field))
                    for fine_field in backend.whole([fine])[0]
                ]
            )
        return backend.stack(np.concatenate(parts, axis=2), model.precision)

    def _layers(self, skies: Skies, channel: str) -> Layers:
        """Draw each component of the sky as one channel sees it, and apply the stages in turn."""
        model, layers = self.observation, {}
        for component in self.components:
            roots = roots_by_stream([component], channel)
            drawn = draw_modes(roots, skies.stream, model.lmax, model.precision)
            layers[component.name] = Layer(drawn)
        for stage in self._acting_stages:
            layers = stage.apply(layers, channel, skies)
        return layers

    def _smoothed_maps(self, layers: Layers, channel: str) -> Array:
        """Multiply a channel's components by its beam, and return the sum of their maps."""
        model, add = self.observation, backends.current().add
        beam = model.channels[channel].field_transfer.T[..., None] * np.eye(len(TEB))
        isotropic = [layer.modes for layer in layers.values() if layer.modulation is None]
        parts = [Layer(reduce(add, isotropic))] if isotropic else []
        if len(isotropic) == len(layers):
            return transforms.sky_program(modes.mix(beam, parts[0].modes), model.grid)
        parts += [layer for layer in layers.values() if layer.modulation is not None]

        def maps_of(layer: Layer) -> Array:
            maps = transforms.synthesis(modes.mix(beam, layer.modes), model.grid)
            if layer.modulation is None:
                return maps
            factor = layer.modulation.astype(maps.dtype, copy=False)
            if self.coarse is not None:
                factor = factor[_parents(model.grid, self.coarse)]
            return maps * factor

        return transforms.through_pixels(reduce(add, map(maps_of, parts)), model.grid)

    @cached_property
    def _acting_stages(self) -> list[Stage]:
        """The stages that change what is drawn. With none, the skies are exactly the ideal ones."""
        return [stage for stage in self.stages if stage.changes_draws]

    @cached_property
    def _finer(self) -> "Simulator | None":
        """The simulator on the finer grid, with this grid's modulations added to its stages.

        A modulation is then constant within each of this grid's pixels, as the predictions assume.
        """
        if self.finer is None:
            return None
        modulating = [stage for stage in self.stages if stage.modulates]
        return replace(
            self.finer, stages=[*self.finer.stages, *modulating], coarse=self.observation.grid
        )

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        assert self.finer is not None
        grid, fine = self.observation.grid, self.finer.observation.grid
        assert isinstance(grid, Healpix) and isinstance(fine, Healpix)
        return grid.averaging(fine)

    @cached_property
    def _observed_roots(self) -> dict[str, dict[str, Array]]:
        """The matrices that turn unit normal deviates into beam-smoothed T, E, B modes.

        They are indexed by the channel's name, and then by the name of the random stream.
        """
        return {
            name: {
                stream: channel.field_transfer.T[..., None] * roots
                for stream, roots in roots_by_stream(self.components, name).items()
            }
            for name, channel in self.observation.channels.items()
        }

    def _input_spectra(self, skies: Skies) -> Array:
        """Return the full-sky spectra of each simulated signal, without the beam or the noise.

        They cover all pairs of the channels' T, E and B, and have shape (spectrum, l, realisation).
        """
        fields = self.observation.fields
        by_channel = [self._raw_modes(skies, channel) for channel in fields.channels]
        all_fields = by_channel[0]
        if len(by_channel) > 1:
            all_fields = backends.current().stack(
                [row for channel_modes in by_channel for row in channel_modes], all_fields.dtype
            )
        return modes.power(all_fields, all_fields, fields.pairs)

    def _raw_modes(self, skies: Skies, channel: str) -> Array:
        """Return the harmonic modes of a channel's sky signal, without the beam or pixel window.

        Signal maps from another program are included: they are transformed, and the beam and pixel
        window are divided out.
        """
        model, parts = self.observation, []
        if self._acting_stages and self.components:
            parts += [layer.modes for layer in self._layers(skies, channel).values()]
        elif self.components:
            roots = roots_by_stream(self.components, channel)
            parts.append(draw_modes(roots, skies.stream, model.lmax, model.precision))
        if self.signal_maps:
            maps = self._read(self.signal_maps, skies.stream, skies.wanted, 0, channel)
            beams = model.channels[channel].field_transfer.T[..., None]
            observed = modes_of_signal(maps, model.grid, model.lmax)
            parts.append(modes.mix(np.eye(len(TEB)) / beams, observed))
        return sum(parts[1:], parts[0])

    def _with_effects(
        self, signal: Array, stream: Stream, wanted: Sequence[int], channel: str
    ) -> Array:
        """Return a copy of the signal maps, changed by the user's functions in `self.effects`.

        Only the realisations at the positions `wanted` in the batch are changed.
        """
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
        """Read the maps from all `sources`, and return their sum as a batch of realisations.

        Only the positions `wanted` in the batch are read. The other positions hold zeros.
        """
        shape = len(STOKES), self.observation.grid.pixels, len(stream.indices)
        maps = np.zeros(shape, self.observation.precision)
        for place in set(wanted):
            maps[..., place] = sum(
                source.read(stream.indices[place], split, channel) for source in sources
            )
        return maps


@lru_cache(maxsize=1)
def _parents(fine: Healpix, coarse: Healpix) -> Array:
    """Return, for each pixel of a `fine` grid, the pixel of a `coarse` grid that holds it."""
    parts = coarse.parts_of(slice(0, coarse.pixels), fine)
    return np.argsort(parts, axis=None) // parts.shape[1]


def _noise_stream(stream: Stream, channel: str, split: int) -> Stream:
    """Return the source of random numbers for the noise of one split of one channel.

    It depends on the channel's name, so reordering the channels does not change their noise.
    """
    return stream.branch(f"noise of {channel}" if channel else "noise").branch(split)
