"""From a seed and an index to the maps of a batch of realisations."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.arrays import Array
from mcsim.observation.model import ObservationModel
from mcsim.observation.streams import Stream
from mcsim.observation.theory import cholesky
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import STOKES

Effect = Callable[[Array, np.random.Generator], Array]  # changes one signal map (Stokes, pixel)
MapSource = Callable[[int, int], Array]  # the map (Stokes, pixel) of a realisation and a split


@dataclass
class Batch:
    """The maps (Stokes, pixel, realisation) of each split. Some realisations may be padding."""

    splits: Sequence[Array]
    wanted: Sequence[int]  # the places of the others on the last axis
    input_spectra: Array | None = None  # (spectrum, l, realisation) of the signal, with no beam
    filtered_spectra: dict[str, Array] = field(default_factory=dict)  # for estimators to share

    @property
    def width(self) -> int:
        return self.splits[0].shape[2]

    def rows(self, values: Array) -> Array:
        """Numbers (..., realisation) as one flat row for each realisation that is wanted."""
        return values.reshape(-1, self.width).T[self.wanted]

    def maps(self, place: int) -> Array:
        """One realisation, as doubles (split, Stokes, pixel)."""
        return np.array([maps[..., place] for maps in self.splits], np.float64)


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
        width = self.observation.batch_width
        for number, group in itertools.groupby(indices, lambda index: index // width):
            stream = Stream(self.seed, range(number * width, (number + 1) * width))
            yield self._simulate(stream, [index % width for index in group])

    def alone(self, index: int) -> Array:
        """One realisation (split, Stokes, pixel) without its batch, which it equals to rounding."""
        return self._simulate(Stream(self.seed, range(index, index + 1)), [0]).maps(0)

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

    def _draw_signal(self, stream: Stream) -> tuple[Array, Array | None]:
        """The maps Y b L g, where g are unit deviates and L L' = C_l over the fields."""
        observation, fields = self.observation, self.observation.fields
        unit = stream.unit_modes(observation.lmax, observation.precision)
        input_spectra = None
        if self.keep_input:
            rows, columns = zip(*fields.pairs, strict=True)
            unit_power = modes.power(unit, unit)[fields.spectrum_rows].transpose(2, 3, 0, 1)
            roots = self._roots[:, None]
            input_spectra = (roots @ unit_power @ roots.mT)[..., rows, columns].transpose(2, 0, 1)
        observed = modes.mix(observation.field_transfer.T[..., None] * self._roots, unit)
        return transforms.synthesis(observed, observation.nside), input_spectra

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
