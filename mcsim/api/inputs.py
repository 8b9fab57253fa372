"""The files and arrays of an observation, as they are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from mcsim.config.inputs import sources
from mcsim.config.keys import ObservationSettings
from mcsim.errors import about
from mcsim.io.beams import read_beam
from mcsim.io.maps import read_noise_matrix
from mcsim.io.source import Reading, Source
from mcsim.io.spectra import read_spectra
from mcsim.io.weights import read_weight_map
from mcsim.version import FORMAT_VERSION


@dataclass(frozen=True)
class Summary:
    """What the inputs were found to be, without their numbers."""

    digests: Mapping[str, str]  # of each as it was read, by key
    notes: list[str]
    warnings: list[str]


class Inputs:
    """Reads when it is first asked to. A rank that is given the `summary` need never read.

    A stored campaign goes on reading its inputs as the format that began it did, so that two kinds
    of sky are never mixed. That is `reading_version`.
    """

    def __init__(
        self, settings: ObservationSettings, reading_version: int = FORMAT_VERSION
    ) -> None:
        self.settings, self.reading_version = settings, reading_version

    @cached_property
    def readings(self) -> dict[str, Reading]:
        size, format_1 = self.settings.size(), self.reading_version == 1
        readers: dict[str, Callable[[Source], Reading]] = {
            "sky.spectra": partial(read_spectra, lmax=size.lmax, parity_odd=not format_1),
            "sky.beam": partial(read_beam, lmax=size.lmax),
            "mask.source": partial(read_weight_map, nside=size.nside, literal=format_1),
            "noise.hits": partial(read_weight_map, nside=size.nside, literal=format_1),
            "noise.matrix": partial(read_noise_matrix, nside=size.nside, literal=format_1),
        }
        given, readings = sources(self.settings), {}
        for key in filter(given.__contains__, readers):
            with about(key):
                readings[key] = readers[key](given[key])
        return readings

    @cached_property
    def summary(self) -> Summary:
        given, readings = sources(self.settings), self.readings.items()
        return Summary(
            {key: reading.digest for key, reading in readings},
            [f"{key}: {given[key].file}: {reading.description}" for key, reading in readings],
            [warning for _, reading in readings for warning in reading.warnings],
        )

    def forget_numbers(self) -> None:
        """Let go of the maps that were read, once the observation has been made from them."""
        self.__dict__.pop("readings", None)

    @property
    def fingerprint(self) -> Mapping[str, str]:
        return self.summary.digests
