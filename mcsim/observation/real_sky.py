"""A realistic sky, which has power above lmax and is averaged over the area of each pixel.

The estimators assume a sky with no power above lmax. Test skies from this module measure the bias
that this assumption causes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.grids.grid import pieces
from mcsim.grids.healpix import Healpix
from mcsim.grids.pixel_window import window_of_parts
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.observation.sky.components import Component, draw_modes, roots_by_stream
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import BB, EE, TEB, TT

SEED = 2006  # the seed of the skies that measure aliasing, in every campaign
LAST_NSIDE_OF_MANY_SKIES = 64  # on a finer grid, a batch holds only one such sky
WIDTH = 16  # the number of such skies in a batch

# QML treats aliased power as white noise, but that power lies mostly just above lmax. So the rms of
# this noise is multiplied by a safety factor. The factor raises QML's sigma by about 5%, and makes
# QML's bias 20 times smaller.
_MARGIN = 4
_NEGLIGIBLE = 1e-4  # power below this fraction of the faintest power up to lmax is ignored
_LAST_NSIDE_OF_FOUR_BY_FOUR = 32  # a pixel averages 4 x 4 sub-pixels up to here, and then 2 x 2


def reach(nside: int, has_pixel_window: bool) -> int:
    """Return the highest multipole that can affect a real map of this nside.

    With a pixel window this is 8 nside, because the pixel grid aliases multipoles near 6 nside onto
    the lowest ones. Without a pixel window it is 4 nside. Such a map was synthesised from harmonic
    modes, and HEALPix programs stop at that multipole.
    """
    return (8 if has_pixel_window else 4) * nside


class SkyMaps(NamedTuple):
    """One channel's maps of the same sky, made in two ways in order to measure aliasing.

    `ideal` stops at lmax, as the estimators assume. The realistic map is the sum of `within`, which
    holds the multipoles up to lmax, and `beyond`, which holds the higher ones.
    """

    ideal: Array  # the model's sky: the modes up to the band limit, times the mean pixel window
    within: Array  # the modes up to the band limit, averaged over the true shape of each pixel
    beyond: Array  # the modes above the band limit, averaged over the true shape of each pixel


@dataclass(frozen=True)
class RealSky:
    """A realistic sky, whose spectra and beams continue above lmax, for measuring aliasing."""

    nside: int
    components: Sequence[Component]
    beams: Mapping[str, Array]  # (2, l), by channel: for T and for polarisation
    has_pixel_window: bool

    @property
    def batch_width(self) -> int:
        """The number of skies drawn together to measure aliasing. It is 1 above nside 64."""
        return WIDTH if self.nside <= LAST_NSIDE_OF_MANY_SKIES else 1

    def maps(self, name: str, channel: ChannelModel, stream: Stream) -> SkyMaps:
        """Draw a batch of skies for the channel `name`, as both idealised and realistic maps.

        The idealised maps stop at lmax and use the mean pixel window. The realistic maps include
        higher multipoles and, if there is a pixel window, are averaged over each pixel's true
        shape.
        """
        last, roots = self._last_ell(name, channel), roots_by_stream(self.components, name)
        roots = {key: root[: last + 1] for key, root in roots.items()}
        sky = draw_modes(roots, stream, last, channel.precision)
        count, beams = modes.mode_count(channel.lmax), self.beams[name][:, : last + 1]
        low = sky[:, :count].copy()
        ideal = transforms.synthesis(_times(channel.transfer, low.copy()), channel.grid)
        sky[:, :count] = 0
        if not self.has_pixel_window:
            return SkyMaps(ideal, ideal, transforms.synthesis(_times(beams, sky), channel.grid))

        finer = self._finer_nside(last, len(stream.indices))
        beams = beams * window_of_parts(self.nside, finer // self.nside, last)
        within, beyond = (self._averaged(_times(beams, part), finer) for part in (low, sky))
        # The variance of the positions of k x k sub-pixels is proportional to 1 - 1 / k². Rescale
        # the effect of the pixels' shapes to what k = 4 would give.
        within -= ideal
        within *= (1 - 1 / 16) / (1 - (self.nside / finer) ** 2)
        within += ideal
        return SkyMaps(ideal, within, beyond)

    def as_noise(self, name: str, channel: ChannelModel, cache: SetupCache) -> ChannelModel:
        """Return a copy of a channel with extra white noise that stands for aliased power."""
        aliasing_noise = WhiteNoise(cache.once(_aliasing_rms, self, name, channel))
        if not aliasing_noise.root.any():
            return channel
        noise = channel.noise.of_the_mean
        white = aliasing_noise + noise.white if noise.white else aliasing_noise
        return replace(channel, noise=replace(noise, white=white))

    def _power(self, name: str) -> Array:
        """Return a channel's TT, EE and BB spectra times the squared beam, with shape (3, l)."""
        roots = roots_by_stream(self.components, name).values()
        power = np.sum([np.sum(root**2, axis=2).T for root in roots], axis=0)
        return power * pixels.by_stokes(self.beams[name]) ** 2

    def _last_ell(self, name: str, channel: ChannelModel) -> int:
        """Return the highest multipole whose power, after the beam, is not negligible."""
        observed = channel.signal[TEB.rows([TT, EE, BB]), 2:] + channel.least_noise[:, None]
        t, e, b = observed.min(axis=1)
        matters = self._power(name) > _NEGLIGIBLE * np.array([[t], [min(e, b)], [min(e, b)]])
        return int(np.flatnonzero(matters.any(axis=0)).max(initial=channel.lmax))

    def _finer_nside(self, last: int, width: int) -> int:
        """Return the nside of the finer grid on which the sky is made before it is averaged down.

        This is 4 times the map's nside up to nside 32, and usually 2 times above that. The
        exception is a batch of several skies (`width` > 1) whose highest multipole `last` is at
        least 6 nside. The fast transforms of such a batch need the factor 4.
        """
        needs_four = last >= 6 * self.nside and width > 1
        return self.nside * (4 if self.nside <= _LAST_NSIDE_OF_FOUR_BY_FOUR or needs_four else 2)

    def _averaged(self, values: Array, finer: int) -> Array:
        """Transform the modes `values` to maps at nside `finer`, and average down to this nside.

        T and polarisation are done one after the other, to save memory.
        """
        count = Healpix(self.nside).pixels
        maps = np.empty((len(TEB), count, values.shape[2]), values.dtype)
        for spin, rows in {0: slice(0, 1), 2: slice(1, 3)}.items():
            fields = transforms.synthesis(values[rows], Healpix(finer), spins=[spin])
            for piece in pieces(count):
                parts = Healpix(self.nside).parts_of(piece, Healpix(finer))
                maps[rows, piece] = sum(fields[:, part] for part in parts.T) / parts.shape[1]
        return maps


@step("noise that stands for aliasing", version=1)
def _aliasing_rms(sky: RealSky, name: str, channel: ChannelModel) -> Array:
    """Return the rms, in µK, of white noise that stands in for aliased sky power.

    It is a safety factor times the rms, over each HEALPix ring, of the difference between a
    realistic sky and the same sky cut off at lmax. The shape is (Stokes, pixel).
    """
    with backends.using(backends.default()):
        stream = Stream(SEED, range(sky.batch_width)).branch("weights")
        ideal, within, beyond = sky.maps(name, channel, stream)
    t, q, u = np.mean(np.square(within - ideal + beyond, dtype=float), axis=2)
    lengths = channel.grid.rings.count
    by_ring = np.add.reduceat([t, (q + u) / 2], np.cumsum(lengths) - lengths, axis=1) / lengths
    sigma = _MARGIN * np.sqrt(np.repeat(pixels.by_stokes(by_ring), lengths, axis=1))
    return sigma * (channel.hits > 0)


def _times(transfer: Array, sky_modes: Array) -> Array:
    """Multiply T, E, B modes by `transfer`, which has one row for T and one for polarisation.

    `sky_modes` may be overwritten.
    """
    return modes.mix(pixels.by_stokes(transfer).T[..., None] * np.eye(len(TEB)), sky_modes)
