"""The covariance of the filtered modes on a chain of grids, each twice as coarse as the last.

Low bands have few modes, so they need many probe vectors, but they do not need a fine grid. Let
f_k(z) be the result of a probe vector z on level k, where level 0 is the observation's own grid. If
K is the coarsest level that holds a band, then

    mean of f_0 = mean of (f_0 - f_1) + ... + mean of (f_(K-1) - f_K) + mean of f_K.

Each term has its own vectors, and a difference has the same z on both of its grids. The differences
scatter little, so nearly all vectors go to the cheap last term. This is multilevel Monte Carlo
(Giles 2008). It has no bias, however poorly a coarse grid mimics the fine one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim.covariance.operator import ModeCovariance
from mcsim.filters.coarse import Coarsening, NoCoarseForm, coarser_grid
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.bands import Bands

LEAST_PIXELS = 3000  # on a smaller grid, the time goes into calls and not into transforms
# A coarse grid's lmax, and the end of the bands that it holds, as fractions of its highest l.
# Beyond these, the grid aliases so much that the differences scatter.
_LMAX, _LAST_BAND = 5 / 6, 3 / 4
_LEGENDRE_PER_PIXEL = 170  # so many of (ring pairs x lmax²) take as long as the FFTs of one pixel


@dataclass(frozen=True)
class Level:
    """A grid on which probe vectors are transformed."""

    grid: Grid
    lmax: int  # of the sky
    last_ell: float  # the bands up to this multipole can be probed here

    @property
    def cost(self) -> float:
        """The relative time of one transform."""
        legendre = len(self.grid.rings.pairs.theta) * self.lmax**2 / _LEGENDRE_PER_PIXEL
        return self.grid.pixels + legendre + LEAST_PIXELS


def levels_for(grid: Grid, lmax: int, binning: Bands) -> list[Level]:
    """Return the observation's own grid, and then each coarser grid that holds a band."""
    levels = [Level(grid, lmax, np.inf)]
    while (grid := coarser_grid(grid)).pixels >= LEAST_PIXELS:
        last_ell = _LAST_BAND * (grid.highest_ell + 1)
        if binning.ell_max[0] > last_ell:
            break
        levels.append(Level(grid, min(lmax, int(_LMAX * (grid.highest_ell + 1))), last_ell))
    return levels


@dataclass(frozen=True)
class Chain:
    """The covariance of two estimators' modes on each level, for probing the bands `binning`."""

    operator: ModeCovariance  # on the observation's own grid
    binning: Bands

    @cached_property
    def levels(self) -> list[Level]:
        """The levels. There is only one if a filter or a noise term has no coarse form."""
        return self._possible[: len(self._operators)]

    def __getitem__(self, level: int) -> ModeCovariance:
        return self._operators[level] if level else self.operator

    @cached_property
    def _possible(self) -> list[Level]:
        observation = self.operator.observation
        return levels_for(observation.grid, observation.lmax, self.binning)

    @cached_property
    def _operators(self) -> list[ModeCovariance]:
        operators = [self.operator]
        with suppress(NoCoarseForm):
            for level in self._possible[1:]:
                operators.append(_on_level(operators[-1], level))
        return operators


def _on_level(operator: ModeCovariance, level: Level) -> ModeCovariance:
    """Return the covariance of the filtered modes on the next coarser level."""
    observation, modulated, ells = operator.observation, operator.modulated, level.lmax + 1
    coarsening = Coarsening(observation.grid, level.grid, level.lmax)
    first, second = (
        {name: coarsening.filter(filter) for name, filter in filters.items()}
        for filters in (operator.first, operator.second)
    )
    channels = {}
    for name, channel in observation.channels.items():
        noise = NoiseModel()  # a channel's noise matters only if both estimators read it
        if name in first and name in second:
            noise = coarsening.noise(channel.noise, operator.first[name], operator.second[name])
        channels[name] = coarsening.channel(channel, noise)
    if modulated:
        modulated = replace(
            modulated,
            grid=level.grid,
            spectra={pair: spectra[:ells] for pair, spectra in modulated.spectra.items()},
            factors={
                component: {name: coarsening.mean(factor) for name, factor in by_channel.items()}
                for component, by_channel in modulated.factors.items()
            },
        )
    observation = replace(observation, channels=channels, theory=observation.theory[:, :ells])
    return replace(
        operator, first=first, second=second, observation=observation, modulated=modulated
    )
