"""A real sky: the observation's own, continued beyond its band limit and averaged over pixels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.backends.ducc import geometry
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.grids import healpix
from mcsim.grids.pixel_window import window_of_parts
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.observation.sky.components import Component, roots_by_stream
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import BB, EE, TEB, TT

SEED = 2006  # the trial skies are the same for every campaign
LAST_NSIDE_OF_MANY_SKIES = 64
WIDTH = 16  # of a batch of them

# What the model lacks lies mostly just above the band limit, and not evenly in l as white noise
# does. With this factor on its rms, QML's sigma is some 5% larger, and its bias 20 times smaller.
_MARGIN = 4
_NEGLIGIBLE = 1e-4  # of the faintest power within the band limit
_LAST_NSIDE_OF_FOUR_BY_FOUR = 32  # a pixel is the mean of 4 x 4 finer ones, and above this of 2 x 2


def reach(nside: int, has_pixel_window: bool) -> int:
    """The last multipole that matters to a map.

    The lattice of pixels folds l of about 6 nside onto the lowest multipoles. A map that has no
    pixel window was made from harmonics, and HEALPix's programs take those up to 4 nside at most.
    """
    return (8 if has_pixel_window else 4) * nside


class SkyMaps(NamedTuple):
    """Batches of one channel's signal. The real sky is `within` plus `beyond`."""

    ideal: Array  # the model's: the modes up to the band limit, times the mean pixel window
    within: Array  # the same modes, averaged over each pixel's own shape
    beyond: Array  # the modes above the band limit, averaged likewise


@dataclass(frozen=True)
class RealSky:
    """The spectra and the beams run to `reach`."""

    nside: int
    components: Sequence[Component]
    beams: Mapping[str, Array]  # (2, l), by channel: for T and for polarisation
    has_pixel_window: bool

    @property
    def batch_width(self) -> int:
        """How many skies are drawn together. A fine grid can afford only one."""
        return WIDTH if self.nside <= LAST_NSIDE_OF_MANY_SKIES else 1

    def maps(self, name: str, channel: ChannelModel, stream: Stream) -> SkyMaps:
        """Draw the signal of a channel."""
        backend, lmax, last = backends.current(), channel.lmax, self._last_ell(name, channel)
        roots = roots_by_stream(self.components, name)
        terms = (
            modes.mix(root[: last + 1], stream.branch(key).unit_modes(last, channel.precision))
            for key, root in roots.items()
        )
        sky = reduce(backend.add, terms)
        count, beams = modes.mode_count(lmax), self.beams[name][:, : last + 1]
        low = sky[:, :count].copy()
        ideal = transforms.synthesis(_times(channel.transfer, low.copy()), self.nside)
        sky[:, :count] = 0
        if not self.has_pixel_window:
            return SkyMaps(ideal, ideal, transforms.synthesis(_times(beams, sky), self.nside))

        finer = self._finer_nside(last, len(stream.indices))
        beams = beams * window_of_parts(self.nside, finer // self.nside, last)
        within, beyond = (self._averaged(_times(beams, part), finer) for part in (low, sky))
        # The spread of k x k parts about a pixel's centre grows as 1 - 1 / k². This makes k four.
        within -= ideal
        within *= (1 - 1 / 16) / (1 - (self.nside / finer) ** 2)
        within += ideal
        return SkyMaps(ideal, within, beyond)

    def as_noise(self, name: str, channel: ChannelModel, cache: SetupCache) -> ChannelModel:
        """The channel with more white noise, which stands for all that the model's sky lacks."""
        lacking = WhiteNoise(cache.once(_lacking, self, name, channel)["sigma"])
        if not lacking.root.any():
            return channel
        noise = channel.noise.of_the_mean
        white = lacking + noise.white if noise.white else lacking
        return replace(channel, noise=replace(noise, white=white))

    def _power(self, name: str) -> Array:
        """TT, EE and BB as the beam of a channel leaves them."""
        roots = roots_by_stream(self.components, name).values()
        power = np.sum([np.sum(root**2, axis=2).T for root in roots], axis=0)
        return power * pixels.by_stokes(self.beams[name]) ** 2

    def _last_ell(self, name: str, channel: ChannelModel) -> int:
        """The last multipole at which the beam leaves any power that could show."""
        own = channel.signal[TEB.rows([TT, EE, BB]), 2:] + channel.least_noise[:, None]
        t, e, b = own.min(axis=1)
        shows = self._power(name) > _NEGLIGIBLE * np.array([[t], [min(e, b)], [min(e, b)]])
        return int(np.flatnonzero(shows.any(axis=0)).max(initial=channel.lmax))

    def _finer_nside(self, last: int, width: int) -> int:
        """The grid to average down from. Batches are transformed only below 3 nside."""
        needs_four = last >= 6 * self.nside and width > 1
        return self.nside * (4 if self.nside <= _LAST_NSIDE_OF_FOUR_BY_FOUR or needs_four else 2)

    def _averaged(self, values: Array, finer: int) -> Array:
        """Synthesise on the finer grid and average down, a spin at a time to save memory."""
        count = healpix.pixel_count(self.nside)
        maps = np.empty((len(TEB), count, values.shape[2]), values.dtype)
        for spin, rows in {0: slice(0, 1), 2: slice(1, 3)}.items():
            fields = transforms.synthesis(values[rows], finer, spins=[spin])
            for piece in healpix.pieces(count):
                parts = healpix.parts_of(piece, self.nside, finer)
                maps[rows, piece] = sum(fields[:, part] for part in parts.T) / parts.shape[1]
        return maps


@step("noise that stands for aliasing", version=1)
def _lacking(sky: RealSky, name: str, channel: ChannelModel) -> Arrays:
    """The "sigma" (Stokes, pixel) of that noise, from the rms of real less ideal skies by ring."""
    with backends.using(backends.default()):
        stream = Stream(SEED, range(sky.batch_width)).branch("weights")
        ideal, within, beyond = sky.maps(name, channel, stream)
    t, q, u = np.mean(np.square(within - ideal + beyond, dtype=float), axis=2)
    lengths = geometry(sky.nside)["nphi"].astype(int)
    by_ring = np.add.reduceat([t, (q + u) / 2], np.cumsum(lengths) - lengths, axis=1) / lengths
    sigma = _MARGIN * np.sqrt(np.repeat(pixels.by_stokes(by_ring), lengths, axis=1))
    return {"sigma": sigma * (channel.hits > 0)}


def _times(transfer: Array, spent: Array) -> Array:
    """The modes times a transfer function (2, l) of T and of polarisation."""
    return modes.mix(pixels.by_stokes(transfer).T[..., None] * np.eye(len(TEB)), spent)
