"""From a seed and an index to the maps of a batch of realisations."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.arrays import Array
from mcsim.backends.interface import Recipe
from mcsim.observation.model import ObservationModel
from mcsim.observation.streams import Stream
from mcsim.observation.theory import cholesky
from mcsim.progress import Progress
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.labels import STOKES

Effect = Callable[[Array, np.random.Generator], Array]  # changes one signal map (Stokes, pixel)
MapSource = Callable[[int, int], Array]  # the map (Stokes, pixel) of a realisation and a split


@dataclass
class Batch:
    """The maps (Stokes, pixel, realisation) of each split. Some realisations may be padding.

    For estimators that need no whole maps, it may hold the recipes of the splits in their place.
    """

    splits: Sequence[Array]
    wanted: Sequence[int]  # the places of the others on the last axis
    input_spectra: Array | None = None  # (spectrum, l, realisation) of the signal, with no beam
    recipes: Sequence[Recipe] = ()
    filtered_spectra: dict[str, Array] = field(default_factory=dict)  # for estimators to share

    @property
    def width(self) -> int:
        return len(self.recipes[0].indices) if self.recipes else self.splits[0].shape[2]

    def rows(self, values: Array) -> Array:
        """Numbers (..., realisation) as one flat row for each realisation that is wanted."""
        return values.reshape(-1, self.width).T[self.wanted]

    def maps(self, place: int) -> Array:
        """One realisation, as doubles (split, Stokes, pixel)."""
        return np.array([np.asarray(maps[..., place]) for maps in self.splits], np.float64)


@dataclass(frozen=True)
class Simulator:
    observation: ObservationModel
    seed: int
    effects: Sequence[Effect] = ()
    signal_maps: MapSource | None = None  # simulations made elsewhere, in place of the built-in
    noise_maps: MapSource | None = None
    keep_input: bool = False  # whether a batch carries the spectra of its own full-sky signal

    def batches(self, indices: Iterable[int]) -> Iterator[Batch]:
        """These realisations, in order. Each always has the same place in a batch.

        That is why its bits do not depend on which others are asked for.
        """
        for stream, wanted in self._streams(indices, self.observation.batch_width):
            yield self._simulate(stream, wanted)

    def recipes(self, indices: Iterable[int], width: int, progress: Progress) -> Iterator[Batch]:
        """The same realisations, with no map made. The sky must be the built-in one alone."""
        observation, white = self.observation, self.observation.noise.white
        assert not (self.effects or self.signal_maps or self.noise_maps)
        assert not observation.noise.correlated and (white is None or white.root.ndim == 2)
        splits = observation.noise.splits
        sigma = None if white is None else white.scaled_root(splits**0.5)
        for stream, wanted in self._streams(indices, width):
            signal, noise = stream.branch("signal"), stream.branch("noise")
            recipes = [
                Recipe(
                    nside=observation.nside,
                    indices=stream.indices,
                    dtype=observation.precision,
                    roots=self._observed_roots,
                    signal_keys=signal.mode_keys,
                    sigma=sigma,
                    noise_key=noise.branch(split).branch("white").key,
                    progress=progress,
                )
                for split in range(splits)
            ]
            input_spectra = None
            if self.keep_input:
                input_spectra = self._spectra_of(self._unit_modes(signal))
                backends.current().release()
            yield Batch((), wanted, input_spectra, recipes)

    def _streams(self, indices: Iterable[int], width: int) -> Iterator[tuple[Stream, list[int]]]:
        for number, group in itertools.groupby(indices, lambda index: index // width):
            stream = Stream(self.seed, range(number * width, (number + 1) * width))
            yield stream, [index % width for index in group]

    def alone(self, index: int) -> Array:
        """One realisation (split, Stokes, pixel) without its batch, which it equals to rounding."""
        return self._simulate(Stream(self.seed, range(index, index + 1)), [0]).maps(0)

    def coarsened(self, index: int, nside: int) -> Array:
        """The mean of one realisation's splits (Stokes, pixel), on a grid that is no finer."""
        splits = self._simulate(Stream(self.seed, range(index, index + 1)), [0]).splits
        return np.mean([grid.coarsen(np.asarray(maps[..., 0]), nside) for maps in splits], axis=0)

    def _simulate(self, stream: Stream, wanted: Sequence[int]) -> Batch:
        backend, noise = backends.current(), self.observation.noise
        if self.signal_maps:
            signal = self._read(self.signal_maps, stream, wanted, 0)
            input_spectra = self._analyse(signal) if self.keep_input else None
        else:
            signal, input_spectra = self._draw_signal(stream.branch("signal"))
        if self.effects:
            signal = self._with_effects(signal, stream.branch("effect"), wanted)
        splits = []
        for split in range(noise.splits):
            maps = signal if split == noise.splits - 1 else backend.stack(signal, signal.dtype)
            if self.noise_maps:
                splits.append(backend.add(maps, self._read(self.noise_maps, stream, wanted, split)))
            else:
                splits.append(noise.add_draw(maps, stream.branch("noise").branch(split)))
        return Batch(splits, wanted, input_spectra)

    @cached_property
    def _roots(self) -> Array:
        return cholesky(self.observation.fields.matrices(self.observation.theory))

    @cached_property
    def _observed_roots(self) -> Array:
        return self.observation.field_transfer.T[..., None] * self._roots

    def _unit_modes(self, stream: Stream) -> Array:
        return stream.unit_modes(self.observation.lmax, self.observation.precision)

    def _draw_signal(self, stream: Stream) -> tuple[Array, Array | None]:
        """The maps Y b L g, where g are unit deviates and L L' = C_l over the fields."""
        unit = self._unit_modes(stream)
        input_spectra = self._spectra_of(unit) if self.keep_input else None
        observed = modes.mix(self._observed_roots, unit)
        return transforms.synthesis(observed, self.observation.nside), input_spectra

    def _spectra_of(self, unit: Array) -> Array:
        """The spectra of the modes L g."""
        fields, roots = self.observation.fields, self._roots[:, None]
        rows, columns = zip(*fields.pairs, strict=True)
        unit_power = modes.power(unit, unit)[fields.spectrum_rows].transpose(2, 3, 0, 1)
        return (roots @ unit_power @ roots.mT)[..., rows, columns].transpose(2, 0, 1)

    def _with_effects(self, signal: Array, stream: Stream, wanted: Sequence[int]) -> Array:
        changed = np.array(signal)
        for place in set(wanted):
            for number, effect in enumerate(self.effects):
                rng = stream.branch(number).generator(stream.indices[place])
                changed[..., place] = effect(changed[..., place].astype(np.float64), rng)
        return changed

    def _read(self, source: MapSource, stream: Stream, wanted: Sequence[int], split: int) -> Array:
        shape = len(STOKES), len(self.observation.mask), len(stream.indices)
        maps = np.zeros(shape, self.observation.precision)
        for place in wanted:
            maps[..., place] = source(stream.indices[place], split)
        return maps

    def _analyse(self, maps: Array) -> Array:
        """The spectra of full-sky maps whose modes were not drawn here, with the beam taken out."""
        found = transforms.analyse_iteratively(maps, self.observation.lmax)
        return modes.power(found, found) / self.observation.spectrum_transfer[..., None]
