"""Noise that a user has measured: a spectrum N_l, or a dense pixel-pixel covariance matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import step
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.terms import ModulatedNoise, WhiteNoise
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT


@dataclass(frozen=True)
class SplitSpectrum:
    """Noise of a given spectrum N_l, as the sum of a white term and a correlated term."""

    white: WhiteNoise
    correlated: ModulatedNoise


@step("noise of a spectrum", version=1)
def split_spectrum(
    spectra: Array, grid: Grid, hits: Array, share: float, white: WhiteNoise | None
) -> SplitSpectrum:
    """Split noise with given spectra N_l into white noise and correlated noise.

    `spectra` holds TT, EE and BB, with shape (3, l). In each pixel, the noise variance is scaled by
    `share` / `hits`, where the hits are per area.

    The white level is the minimum of N_l, found separately for T and for polarisation. Unlike the
    correlated noise, the white noise continues above the last multipole. If `white` is given, it is
    added to the white noise.
    """
    floor, excess = floor_and_excess(spectra)
    per_hit = np.divide(share, hits, out=np.zeros(len(hits)), where=hits > 0)
    floor_noise = WhiteNoise(np.sqrt(floor[:, None] * per_hit / grid.areas()))
    gain = np.tile(np.sqrt(per_hit), (len(STOKES), 1))
    correlated = ModulatedNoise(grid, excess, gain)
    return SplitSpectrum(floor_noise + white if white else floor_noise, correlated)


def floor_and_excess(spectra: Array) -> tuple[Array, Array]:
    """Return the least N_l of T, Q and U, with shape (3,), and all six spectra less that floor."""
    floor = np.array([spectra[0, 2:].min(), *[spectra[1:, 2:].min()] * 2])
    tt, ee, bb = (spectra - floor[:, None]).clip(0)
    ee[:2] = bb[:2] = 0
    return floor, TEB.table({TT: tt, EE: ee, BB: bb})


@dataclass(frozen=True)
class DenseNoise:
    """Noise with a dense covariance matrix N = L L', where L is `root`.

    The rows of L run over (Stokes, pixel), either for T, Q and U or for Q and U only.
    """

    root: Array
    pixels: int

    @cached_property
    def within_pixels(self) -> WhiteNoise:
        """White noise that keeps only the diagonal of this noise's covariance matrix."""
        sigma = np.sqrt(np.vecdot(self.root, self.root)).reshape(-1, self.pixels)
        return WhiteNoise(read_only(np.pad(sigma, [(self._skipped, 0), (0, 0)])))

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        return self._add(maps, scale * stream.normals(self.root.shape[1], np.float64))

    def add_covariance(self, total: Array, maps: Array) -> Array:
        flat = maps[self._skipped :].reshape(-1, maps.shape[2])
        return self._add(total, backends.current().multiply_transposed(self.root, flat))

    @property
    def _skipped(self) -> int:
        """The number of Stokes maps without noise: 1 if the matrix covers only Q and U, else 0."""
        return len(STOKES) - len(self.root) // self.pixels

    def _add(self, total: Array, amplitudes: Array) -> Array:
        """Return `total` plus the covariance's square root times `amplitudes`."""
        backend = backends.current()
        maps = backend.multiply(self.root, amplitudes).reshape(-1, *total.shape[1:])
        return backend.add(total, [*[None] * self._skipped, *maps])


def dense_cost(size: Size) -> Cost:
    """Estimate the memory and work for a dense pixel-pixel noise covariance matrix.

    This is a lower limit, because it assumes that the matrix covers only Q and U.
    """
    entries = (2 * size.pixels) ** 2
    return Cost(
        stored_bytes=8 * entries,
        setup_bytes=3 * 8 * entries,
        serial=Work(flops=entries**1.5 + 36 * entries * size.lmax**2),
        each=Work(flops=4 * entries),
        cure="give the matrix on a coarser grid",
    )
