"""The covariance of sky components that are multiplied by fixed maps, such as real dust.

Channel c sees the component x as G_xc Y a_xc. Here a_xc are its modes with the beam, Y is the
harmonic synthesis, and G_xc is a map. Such components add

    sum over x and y of G_xc Y S_xc,yd Y' G_yd

to the covariance between the pixels of the channels c and d, where S holds their spectra.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.grids.grid import Grid
from mcsim.observation.model import ObservationModel
from mcsim.observation.stages import TwoPoint
from mcsim.sphere import transforms
from mcsim.sphere.labels import TEB, Fields, T
from mcsim.sphere.modes import mix

ByComponent = Mapping[str, Array]  # a batch of harmonic modes for each component of the sky


@dataclass(frozen=True)
class Modulated:
    """The signal covariance of modulated sky components, as a linear operator on maps.

    A modulated component is an isotropic field times a fixed map, so it is not isotropic.

    Attributes
    ----------
    spectra
        The beamed C_l, with shape (l, field, field), for each ordered pair of components of which
        at least one is modulated.
    factors
        The fixed map that multiplies each modulated component, by channel.
    """

    fields: Fields
    grid: Grid
    spectra: Mapping[tuple[str, str], Array]
    factors: Mapping[str, Mapping[str, Array]]

    @classmethod
    def of(cls, sky: TwoPoint, observation: ObservationModel) -> "Modulated":
        """Return the covariance of the components that are multiplied by fixed maps, with beams."""
        beams = sky.fields.matrices(observation.spectrum_transfer)
        spectra = {
            pair: beams * matrices
            for pair, matrices in sky.spectra.items()
            if sky.modulations.keys() & set(pair)
        }
        factors = {
            name: {channel: read_only(factor) for channel, factor in by_channel.items()}
            for name, by_channel in sky.modulations.items()
        }
        return cls(sky.fields, observation.grid, spectra, factors)

    @cached_property
    def names(self) -> list[str]:
        """The names of the sky components that are modulated, or correlated with one that is."""
        return sorted({first for first, _ in self.spectra})

    @property
    def lmax(self) -> int:
        return len(next(iter(self.spectra.values()))) - 1

    @property
    def has_temperature(self) -> bool:
        """Whether any of the components has power in T."""
        rows = [row for row, field in enumerate(self.fields) if field.plain == T]
        return any(matrices[:, rows].any() for matrices in self.spectra.values())

    def factor(self, name: str, channel: str) -> Array | None:
        """Return the map that multiplies the sky component `name` in a channel, or None."""
        return self.factors[name][channel] if name in self.factors else None

    def block(self, pair: tuple[str, str], first: str, second: str) -> Array:
        """Return the spectra of two components between two channels, with shape (l, 3, 3)."""
        row, column = (self.fields.index(T.of(channel)) for channel in (first, second))
        block = self.spectra[pair][:, row : row + len(TEB), column : column + len(TEB)]
        return np.ascontiguousarray(block)

    def seen(self, maps: Array, channel: str) -> ByComponent:
        """Return the harmonic modes of a channel's `maps`, weighted for each sky component.

        For each component, the maps are multiplied by its modulating map, and then by the transpose
        of the harmonic synthesis. This is the first step of applying the covariance.
        """
        return {
            name: transforms.sky_adjoint(maps, self.grid, self.lmax, self.factor(name, channel))
            for name in self.names
        }

    def times_spectra(self, channel: str, seen: Mapping[str, ByComponent]) -> ByComponent:
        """Multiply harmonic modes by the components' spectra, to get their modes in `channel`.

        This is the second step of applying the covariance. The argument `seen` holds the results of
        the first step (the method `seen`) by the name of the channel.
        """
        backend, totals = backends.current(), dict[str, Array]()
        for source, by_component in seen.items():
            for name, other in sorted(self.spectra):
                copy = backend.stack(by_component[other], by_component[other].dtype)
                term = mix(self.block((name, other), channel, source), copy)
                totals[name] = backend.add(totals[name], term) if name in totals else term
        return totals

    def add_to(self, maps: Array, channel: str, seen: Mapping[str, ByComponent]) -> Array:
        """Finish applying the covariance, and return the result plus a channel's `maps`.

        The modes `seen` are multiplied by the components' spectra, synthesised into maps, and
        multiplied by the modulating maps. `maps` may be overwritten.
        """
        for name, modes in self.times_spectra(channel, seen).items():
            spread = transforms.sky_synthesis(modes, self.grid, self.factor(name, channel))
            maps = backends.current().add(maps, spread)
        return maps
