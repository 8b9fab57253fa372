"""Tells from a CAR map's values whether the Fourier filter has been applied to it.

The filter is a product of one factor along the rows and one along the columns. So every row of a
filtered map lacks the waves below the cut in l_x, and likewise every column. A stretch f of such a
line then has u · f = 0, for any window u that holds only those waves. Without the filter, the size
|u · f| / (|u| std f) is about 1 for white noise, and is larger for the CMB.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.assembly.maps.facts import Facts, how_to_state
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice, spelled
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.model import ChannelModel
from mcsim.sphere.labels import STOKES

_EMPTY, _FULL = 1e-3, 0.3  # limits on the median size, for cut waves that are absent or present
_KAISER_BETA = 16  # the side lobes of this window are below 1e-6
_FEWEST_STRETCHES, _MOST_STRETCHES, _MOST_LINES = 8, 64, 256


@dataclass(frozen=True)
class Stretches:
    """Stretches of rows or of columns, with a window that holds only waves that are cut."""

    pixels: Array  # shape (stretch, length)
    window: Array  # shape (length,), of unit norm
    dipoles: Array  # the sums of 1, x, y and z under the window, with shape (stretch, 4)

    @classmethod
    def along(cls, axis: int, factors: Array, usable: Array, grid: Grid) -> "Stretches | None":
        """Return stretches of `usable` pixels along an axis of the image, or None if too few fit.

        `factors` are the filter's on that axis. A Kaiser window whose main lobe ends at the cut
        fits between the holes of a mask. A cut of only a few waves needs whole lines.
        """
        length, line_count = grid.shape[axis], grid.shape[1 - axis]
        cut_waves = int(np.argmax(factors > 0))
        if not cut_waves:
            return None
        step, between_lines = (1, length) if axis else (line_count, 1)
        lines = np.arange(0, line_count, -(-line_count // _MOST_LINES)) * between_lines
        unusable = ~usable[lines[:, None] + step * np.arange(length)]
        unusable_before = np.pad(unusable.cumsum(axis=1), [(0, 0), (1, 0)])
        width = math.ceil(math.hypot(_KAISER_BETA / math.pi, 1) * length / cut_waves) + 1
        for window in np.kaiser(width, _KAISER_BETA), np.ones(length):
            starts = np.arange(0, length - len(window) + 1, -(-len(window) // 4))
            fits = unusable_before[:, starts + len(window)] == unusable_before[:, starts]
            firsts = (lines[:, None] + step * starts)[fits]
            if len(firsts) >= _FEWEST_STRETCHES:
                firsts = firsts[:: -(-len(firsts) // _MOST_STRETCHES)]
                pixels = firsts[:, None] + step * np.arange(len(window))
                window = window / np.linalg.norm(window)
                sums = [[window.sum(), *window @ grid.directions(part)] for part in pixels]
                return cls(pixels, window, np.array(sums))
        return None

    def sizes(self, values: Array) -> tuple[float, float] | None:
        """Return the median size of the cut waves in a map, as it is and less a fitted dipole.

        A monopole and a dipole may have been removed after the filter. Stretches that hold a zero
        have lost data, and are left out. The result is None if too few remain.
        """
        parts = values[self.pixels]
        spread = parts.std(axis=1)
        is_whole = parts.all(axis=1) & (spread > 0)
        if is_whole.sum() < _FEWEST_STRETCHES:
            return None
        spread = spread[is_whole]
        sums, dipoles = parts[is_whole] @ self.window / spread, self.dipoles[is_whole]
        dipoles = dipoles / spread[:, None]
        residuals = sums - dipoles @ np.linalg.lstsq(dipoles, sums, rcond=None)[0]
        return float(np.median(np.abs(sums))), float(np.median(np.abs(residuals)))


@dataclass(frozen=True)
class FilterCheck:
    """Compares the fact `filtered` of a channel's maps with their values."""

    channel: ChannelModel
    kept: Array  # which pixels are used, with shape (Stokes, pixel)

    def check(
        self, maps: Array, facts: Sequence[Facts], stokes: str, *, said_filtered: bool
    ) -> list[Notice]:
        """Refuse maps of shape (map, 3, pixel) that contradict `said_filtered`.

        The user may have changed masked pixels after the filter. So if only lines with such pixels
        hold the cut waves, a warning is returned in place of the refusal.
        """
        warnings = []
        for sky, map_facts in zip(maps, facts, strict=True):
            where_kept = _sizes(sky, stokes, self._where_kept)
            sizes = where_kept or _sizes(sky, stokes, self._anywhere)
            if not sizes:
                continue
            as_given, less_dipole = np.max(sizes, axis=0)
            if not said_filtered and as_given < _EMPTY:
                raise InputError(
                    "the map is stated not to be filtered, but the Fourier modes that the filter "
                    "removes are empty already, so it would be filtered twice",
                    f"Give the map before its filter, or {how_to_state(filtered=True)}",
                    kind="filtered twice",
                    key=map_facts.subject,
                )
            if said_filtered and less_dipole > _FULL:
                notice = _not_filtered(map_facts, is_certain=bool(where_kept))
                if where_kept:
                    raise InputError(notice)
                warnings.append(notice)
        return warnings[:1]

    @cached_property
    def _where_kept(self) -> list[list[Stretches]]:
        t, polarised = map(self._stretches, self.kept[:2])
        return [t, polarised, polarised]

    @cached_property
    def _anywhere(self) -> list[list[Stretches]]:
        return [self._stretches(np.broadcast_to(True, self.channel.grid.pixels))] * len(STOKES)

    def _stretches(self, usable: Array) -> list[Stretches]:
        """Return the stretches along each axis that the channel's Fourier filter cuts, if any."""
        if not isinstance(self.channel.map_filter, FourierFilter):
            return []
        axes = enumerate(self.channel.map_filter.factors)
        found = (Stretches.along(*axis, usable, self.channel.grid) for axis in axes)
        return [stretches for stretches in found if stretches]


def _sizes(sky: Array, stokes: str, by_stokes: list[list[Stretches]]) -> list[tuple[float, float]]:
    """Return `Stretches.sizes` for each Stokes parameter and each axis that can be tested."""
    rows = map(STOKES.index, stokes)
    found = (stretches.sizes(sky[row]) for row in rows for stretches in by_stokes[row])
    return [sizes for sizes in found if sizes]


def _not_filtered(facts: Facts, *, is_certain: bool) -> Notice:
    doubt = "" if is_certain else " (unless its masked pixels were changed after the filter)"
    return Notice(
        "the map is stated to be filtered, but still holds the Fourier modes that the filter "
        f"removes{doubt}",
        f"If it is not filtered yet, {how_to_state(filtered=False)}. Otherwise give "
        f"{spelled('filter.fourier')} and {spelled('sky.car')} the cuts and the box of your filter",
        kind="not filtered",
        key=facts.subject,
    )
