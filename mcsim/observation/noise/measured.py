"""Noise as a map-maker gives it: a spectrum N_l, or a dense matrix of pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import step
from mcsim.grids import healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.observation.streams import Stream
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT


@step("noise of a spectrum", version=1)
def split_spectrum(spectra: Array, hits: Array, share: float, white: WhiteNoise | None) -> Arrays:
    """A share of N_l (TT EE BB, l) over the hits, as white noise and a `ModulatedNoise`.

    The least value of T's, and of polarisation's, is white, and so goes on beyond the last
    multipole as a real map's noise does. The "root" is that of this and any other `white` noise.
    """
    floor = np.array([spectra[0, 2:].min(), *[spectra[1:, 2:].min()] * 2])[:, None]
    tt, ee, bb = (spectra - floor).clip(0)
    ee[:2] = bb[:2] = 0
    per_hit = np.divide(share, hits, out=np.zeros(len(hits)), where=hits > 0)
    own = WhiteNoise(np.sqrt(floor * per_hit / healpix.pixel_area(healpix.nside_of(len(hits)))))
    return {
        "root": (own + white if white else own).root,
        "spectra": TEB.table({TT: tt, EE: ee, BB: bb}),
        "gain": np.tile(np.sqrt(per_hit), (len(STOKES), 1)),
    }


@dataclass(frozen=True)
class DenseNoise:
    """N = L L', where the rows of L are (Stokes, pixel), for T, Q and U or for Q and U."""

    root: Array
    pixels: int

    @cached_property
    def within_pixels(self) -> WhiteNoise:
        """The white noise that has the same variances."""
        sigma = np.sqrt(np.vecdot(self.root, self.root)).reshape(-1, self.pixels)
        return WhiteNoise(read_only(np.pad(sigma, [(self._skipped, 0), (0, 0)])))

    def add_draw(self, spent: Array, stream: Stream, scale: float) -> Array:
        return self._add(spent, scale * stream.normals(self.root.shape[1], np.float64))

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        flat = maps[self._skipped :].reshape(-1, maps.shape[2])
        return self._add(spent, backends.current().multiply_transposed(self.root, flat))

    @property
    def _skipped(self) -> int:
        return len(STOKES) - len(self.root) // self.pixels

    def _add(self, spent: Array, amplitudes: Array) -> Array:
        backend = backends.current()
        maps = backend.multiply(self.root, amplitudes).reshape(-1, *spent.shape[1:])
        return backend.add(spent, [*[None] * self._skipped, *maps])


def dense_cost(size: Size) -> Cost:
    """The least that a dense matrix needs, which is that of Q and U alone."""
    entries = (2 * size.pixels) ** 2
    return Cost(
        stored_bytes=8 * entries,
        setup_bytes=3 * 8 * entries,
        serial=Work(flops=entries**1.5 + 36 * entries * size.lmax**2),
        each=Work(flops=4 * entries),
        cure="give the matrix on a coarser grid",
    )
