"""A realistic sky, which has power above lmax and is averaged over the area of each pixel.

The estimators assume a sky with no power above lmax. Test skies from this module measure the bias
that this assumption causes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.backends import threads
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid, pieces
from mcsim.grids.healpix import Healpix
from mcsim.grids.pixel_window import window_of_parts
from mcsim.observation import car_pixels
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.observation.sky.components import Component, draw_modes, roots_by_stream
from mcsim.observation.sky.theory import HIGHEST_ELL, cholesky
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
# On a small CAR grid, multipoles up to this many times the pixels' limit are synthesised exactly.
_ROWS_IN_A_PIXEL = 3
_MOST_FOLDS = 24  # no multipole above this many times the limit of CAR pixels is used
_RINGS_OF_A_DRAW = 16  # drawing a sky's modes takes as long as a transform on this many rings


def reach(grid: Grid, has_pixel_window: bool) -> int:
    """Return the highest multipole that can affect a real map on this grid.

    On HEALPix with a pixel window this is 8 nside, because the pixels alias multipoles near 6 nside
    onto the lowest ones. Coarse CAR pixels are followed further, which costs little there. Without
    a pixel window it is 4/3 of the pixels' limit, or 4 nside. Such a map was synthesised from
    harmonic modes, and HEALPix programs stop at that multipole.
    """
    limit = grid.highest_ell + 1
    if not has_pixel_window:
        return 4 * limit // 3
    if isinstance(grid, Healpix):
        return 8 * grid.nside
    return max(_ROWS_IN_A_PIXEL * limit, min(_MOST_FOLDS * limit, HIGHEST_ELL))


def equivalent_nside(grid: Grid) -> int:
    """Return the nside of a HEALPix grid, or the lowest nside whose skies cost as much as a grid's.

    A sky with l up to the pixels' limit L costs L² for each pair of rings, which is 18 nside³ on
    HEALPix. Drawing its modes costs as much as a few more rings, however small a patch is.
    """
    if isinstance(grid, Healpix):
        return grid.nside
    cost = (len(grid.rings.pairs.theta) + _RINGS_OF_A_DRAW) * (grid.highest_ell + 1) ** 2
    return 2 ** math.ceil(math.log2(cost / 18) / 3)


class SkyMaps(NamedTuple):
    """One channel's maps of the same sky, made in two ways in order to measure aliasing.

    `ideal` stops at lmax, as the estimators assume. The realistic map is the sum of `within`, which
    holds the multipoles up to lmax, and `beyond`, which holds the higher ones.
    """

    ideal: Array  # the model's sky: the modes up to the band limit, with the model's pixel window
    within: Array  # the modes up to the band limit, averaged over the true shape of each pixel
    beyond: Array  # the modes above the band limit, averaged over the true shape of each pixel


@dataclass(frozen=True)
class RealSky:
    """A realistic sky, whose spectra and beams continue above lmax, for measuring aliasing."""

    grid: Grid
    components: Sequence[Component]
    beams: Mapping[str, Array]  # (2, l), by channel: for T and for polarisation
    has_pixel_window: bool

    @property
    def batch_width(self) -> int:
        """The number of skies drawn together to measure aliasing. It is 1 on a fine grid."""
        return WIDTH if equivalent_nside(self.grid) <= LAST_NSIDE_OF_MANY_SKIES else 1

    @property
    def last_exact_ell(self) -> int:
        """The highest multipole that is synthesised on CAR. Higher ones are approximated."""
        return (_ROWS_IN_A_PIXEL if self.batch_width > 1 else 1) * (self.grid.highest_ell + 1) - 1

    def maps(self, name: str, channel: ChannelModel, stream: Stream) -> SkyMaps:
        """Draw a batch of skies for the channel `name`, as both idealised and realistic maps.

        The idealised maps stop at lmax and use the model's pixel window. The realistic maps
        include higher multipoles and, if there is a pixel window, are averaged over each pixel's
        true shape.
        """
        last, roots = self._last_ell(name, channel), roots_by_stream(self.components, name)
        roots = {key: root[: last + 1] for key, root in roots.items()}
        beams = self.beams[name][:, : last + 1]
        if isinstance(self.grid, Car):
            return self._on_car(self.grid, roots, beams, channel, stream)
        nside, count = equivalent_nside(self.grid), modes.mode_count(channel.lmax)
        sky = draw_modes(roots, stream, last, channel.precision)
        low = sky[:, :count].copy()
        ideal = transforms.synthesis(_times(channel.transfer, low.copy()), channel.grid)
        sky[:, :count] = 0
        if not self.has_pixel_window:
            return SkyMaps(ideal, ideal, transforms.synthesis(_times(beams, sky), channel.grid))

        finer = _finer_nside(nside, last, len(stream.indices))
        beams = beams * window_of_parts(nside, finer // nside, last)
        within, beyond = (_averaged(_times(beams, part), nside, finer) for part in (low, sky))
        # The variance of the positions of k x k sub-pixels is proportional to 1 - 1 / k². Rescale
        # the effect of the pixels' shapes to what k = 4 would give.
        within -= ideal
        within *= (1 - 1 / 16) / (1 - (nside / finer) ** 2)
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

    def _on_car(
        self,
        grid: Car,
        roots: Mapping[str, Array],
        beams: Array,
        channel: ChannelModel,
        stream: Stream,
    ) -> SkyMaps:
        """Draw the maps of `maps` on a CAR grid, from the `roots` of the spectra of each stream.

        The multipoles above `last_exact_ell` are replaced by lower ones that have the power of
        their aliases.
        """
        last, dtype = min(beams.shape[1] - 1, self.last_exact_ell), channel.precision
        roots = {key: pixels.by_stokes(beams).T[..., None] * root for key, root in roots.items()}
        exact = {key: root[: last + 1] for key, root in roots.items()}
        sky, count = draw_modes(exact, stream, last, dtype), modes.mode_count(channel.lmax)
        at_centres, within = car_pixels.syntheses(
            sky[:, :count], [replace(grid, window=None), grid]
        )
        sky[:, :count] = 0
        if last < beams.shape[1] - 1:
            of_aliases = {
                key: cholesky(car_pixels.folded(root @ root.mT, last + 1, grid, channel.kept))
                for key, root in roots.items()
            }
            sky[:, : modes.mode_count(grid.highest_ell)] += draw_modes(
                of_aliases, stream.branch("aliases"), grid.highest_ell, dtype
            )
        ideal = transforms.through_pixels(at_centres, grid)
        return SkyMaps(ideal, within, car_pixels.synthesis(sky, grid))


def _finer_nside(nside: int, last: int, width: int) -> int:
    """Return the nside of the finer grid on which the sky is made before it is averaged down.

    This is 4 times the map's nside up to nside 32, and usually 2 times above that. The
    exception is a batch of several skies (`width` > 1) whose highest multipole `last` is at
    least 6 nside. The fast transforms of such a batch need the factor 4.
    """
    needs_four = last >= 6 * nside and width > 1
    return nside * (4 if nside <= _LAST_NSIDE_OF_FOUR_BY_FOUR or needs_four else 2)


def _averaged(values: Array, nside: int, finer: int) -> Array:
    """Transform the modes `values` to maps at nside `finer`, and average down to `nside`.

    T and polarisation are done one after the other, to save memory.
    """
    count = Healpix(nside).pixels
    maps = np.empty((len(TEB), count, values.shape[2]), values.dtype)

    def average(fields: Array, means: Array, thread: int, thread_count: int) -> None:
        for piece in list(pieces(count))[thread::thread_count]:
            parts = Healpix(nside).parts_of(piece, Healpix(finer))
            means[:, piece] = sum(fields.take(part, axis=1) for part in parts.T) / parts.shape[1]

    for spin, rows in {0: slice(0, 1), 2: slice(1, 3)}.items():
        fields = transforms.synthesis(values[rows], Healpix(finer), spins=[spin])
        threads.share(average, fields, maps[rows])
    return maps


@step("noise that stands for aliasing", version=1)
def _aliasing_rms(sky: RealSky, name: str, channel: ChannelModel) -> Array:
    """Return the rms, in µK, of white noise that stands in for aliased sky power.

    It is a safety factor times the rms, over each ring, of the difference between a
    realistic sky and the same sky cut off at lmax. On CAR, the error of the pixel window at the
    image's edges is counted only near those edges. The shape is (Stokes, pixel).
    """
    with backends.using(backends.default()):
        stream = Stream(SEED, range(sky.batch_width)).branch("weights")
        ideal, within, beyond = sky.maps(name, channel, stream)
    grid, lengths = channel.grid, channel.grid.rings.count
    is_image = isinstance(grid, Car)
    squares = _mean_squares(beyond if is_image else within - ideal + beyond)
    by_ring = np.add.reduceat(squares, grid.rings.start, axis=1) / lengths
    variance = np.repeat(by_ring, lengths, axis=1)
    if is_image:
        variance += _along_edges(_mean_squares(within - ideal).reshape(-1, *grid.shape))
    return _MARGIN * np.sqrt(pixels.by_stokes(variance)) * (channel.hits > 0)


def _mean_squares(maps: Array) -> Array:
    """Return the mean square over skies of T, and of Q and U together, with shape (2, pixel)."""
    t, q, u = np.mean(np.square(maps, dtype=float), axis=2)
    return np.array([t, (q + u) / 2])


def _along_edges(images: Array) -> Array:
    """Return the mean of each pixel's row plus that of its column, with shape (image, pixel).

    The means are over the middle half, so that they leave out the two edges that a line crosses.
    """
    _, rows, columns = images.shape
    by_row = images[:, :, columns // 4 : columns - columns // 4].mean(axis=2, keepdims=True)
    by_column = images[:, rows // 4 : rows - rows // 4].mean(axis=1, keepdims=True)
    return (by_row + by_column).reshape(len(images), -1)


def _times(transfer: Array, sky_modes: Array) -> Array:
    """Multiply T, E, B modes by `transfer`, which has one row for T and one for polarisation.

    `sky_modes` may be overwritten.
    """
    return modes.mix(pixels.by_stokes(transfer).T[..., None] * np.eye(len(TEB)), sky_modes)
