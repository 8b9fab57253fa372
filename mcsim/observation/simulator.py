"""From a seed and an index to the maps of a batch of realisations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.observation.model import Sky
from mcsim.observation.streams import Stream
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.filters import Filter
from mcsim.sphere.spectra import FIELD_PAIRS, PAIR_INDEX

Effect = Callable[[Array, np.random.Generator], Array]  # changes one signal map (3, pixel)
MapSource = Callable[[int, int], Array]  # the map (3, pixel) of a realisation and a split

_JACOBI_ITERATIONS = 3


@dataclass
class Batch:
    """Realisations side by side, of which the first `count` are wanted."""

    splits: Sequence[Array]
    count: int
    input_spectra: Array | None = None  # (6, l, realisation) of the full-sky signal, with no beam
    _spectra: dict[str, Array] = field(default_factory=dict)

    def spectra(self, filter: Filter) -> Array:
        """The spectra (6, l, realisation) of the filtered maps; of splits, cross-spectra only."""
        if filter.key not in self._spectra:
            self._spectra[filter.key] = self._measure(filter)
        return self._spectra[filter.key]

    def _measure(self, filter: Filter) -> Array:
        total = filter.apply(self.splits[0], filter.lmax)
        if len(self.splits) == 1:
            return modes.power(total, total)
        crossed = np.zeros((6, filter.lmax + 1, total.shape[2]))
        for maps in self.splits[1:]:
            filtered = filter.apply(maps, filter.lmax)
            crossed += modes.power(total, filtered) + modes.power(filtered, total)
            total += filtered
        return crossed / (len(self.splits) * (len(self.splits) - 1))


@dataclass(frozen=True)
class Simulator:
    sky: Sky
    seed: int
    effects: Sequence[Effect] = ()
    signal_maps: MapSource | None = None  # simulations made elsewhere, in place of the sky's own
    noise_maps: MapSource | None = None
    keep_input: bool = False

    def batch(self, first: int, count: int) -> Batch:
        """Realisations from `first`, a multiple of the batch width, so each always has one lane."""
        return self._simulate(Stream(self.seed, first, self.sky.batch_width), count)

    def maps(self, index: int) -> Array:
        """One realisation alone (split, 3, pixel), which is that of its batch to rounding."""
        splits = self._simulate(Stream(self.seed, index, 1), 1).splits
        return np.array(splits, np.float64)[..., 0]

    def _simulate(self, stream: Stream, count: int) -> Batch:
        if self.signal_maps:
            signal = self._read(self.signal_maps, stream, count, 0)
            input_spectra = self._analyse(signal) if self.keep_input else None
        else:
            signal, input_spectra = self._draw_signal(stream.branch("signal"))
        for number, effect in enumerate(self.effects):
            for lane, rng in enumerate(stream.branch("effect").branch(number).generators()[:count]):
                signal[..., lane] = effect(signal[..., lane].astype(np.float64), rng)

        splits = [*(buffers.copy(signal) for _ in range(1, self.sky.noise.splits)), signal]
        for split, maps in enumerate(splits):
            if self.noise_maps:
                maps += self._read(self.noise_maps, stream, count, split)
            else:
                self.sky.noise.draw(maps, stream.branch("noise").branch(split))
        return Batch(splits, count, input_spectra)

    @cached_property
    def _roots(self) -> Array:
        """Cholesky factors (l, 3, 3) of the theory, which may be singular."""
        tt, ee, bb, te = self.sky.theory[:4]
        roots = np.zeros((len(tt), 3, 3))
        roots[:, 0, 0] = np.sqrt(tt)
        np.divide(te, roots[:, 0, 0], out=roots[:, 1, 0], where=tt > 0)
        roots[:, 1, 1] = np.sqrt(np.maximum(ee - roots[:, 1, 0] ** 2, 0))
        roots[:, 2, 2] = np.sqrt(bb)
        return roots

    def _draw_signal(self, stream: Stream) -> tuple[Array, Array | None]:
        unit = stream.unit_modes(self.sky.lmax, self.sky.precision)
        input_spectra = None
        if self.keep_input:
            rows, columns = zip(*FIELD_PAIRS, strict=True)
            unit_power = modes.power(unit, unit)[PAIR_INDEX].transpose(2, 3, 0, 1)
            roots = self._roots[:, None]
            input_spectra = (roots @ unit_power @ roots.mT)[..., rows, columns].transpose(2, 0, 1)
        observed = modes.mix(self.sky.field_transfer.T[..., None] * self._roots, unit)
        return transforms.synthesis(observed, self.sky.nside), input_spectra

    def _read(self, source: MapSource, stream: Stream, count: int, split: int) -> Array:
        maps = buffers.zeros((3, len(self.sky.mask), stream.width), self.sky.precision)
        for lane in range(count):
            maps[..., lane] = source(stream.first + lane, split)
        return maps

    def _analyse(self, maps: Array) -> Array:
        """The spectra of full-sky maps whose modes were not drawn here."""
        sky, area = self.sky, grid.pixel_area(self.sky.nside)
        found = area * transforms.adjoint(maps, sky.lmax)
        for _ in range(_JACOBI_ITERATIONS):
            found += area * transforms.adjoint(
                maps - transforms.synthesis(found, sky.nside), sky.lmax
            )
        return modes.power(found, found) / sky.spectrum_transfer[..., None]
