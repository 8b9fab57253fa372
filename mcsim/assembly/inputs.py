"""The files and arrays that some settings name, as they are read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.base.version import FORMAT_VERSION
from mcsim.config import inputs
from mcsim.config.inputs import Keys
from mcsim.config.keys import ObservationSettings
from mcsim.config.map_sets import map_sets
from mcsim.grids.frames import Frame
from mcsim.grids.pixel_window import pixel_window
from mcsim.io.bandpasses import read_bandpass
from mcsim.io.beams import holds_pixel_window, read_beam
from mcsim.io.maps import read_template
from mcsim.io.noise_matrix import read_noise_matrix
from mcsim.io.noise_spectra import read_noise_spectrum
from mcsim.io.pixel_matrices import read_dense_covariance, read_filter_matrix
from mcsim.io.source import Question, Reading, Source, checksum
from mcsim.io.spectra import read_foreground_spectra, read_spectra
from mcsim.io.weights import read_weight_map
from mcsim.observation.sky.foregrounds import Passband


@dataclass(frozen=True)
class Summary:
    """What the inputs were found to be, without their numbers."""

    digests: Mapping[str, str]  # of each as it was read, by key
    frames: Mapping[str, Frame | None]
    notes: list[str]
    warnings: list[str]


def at_face_value(read: Callable[[Source], Reading], source: Source) -> Reading:
    """Read an input as formats 1 and 2 did, with the facts that override any doubt about it."""
    try:
        return read(source)
    except Question as question:
        if (stated := source.stating(question.override)) == source:
            raise
    return at_face_value(read, stated)


class Inputs:
    """Reads when it is first asked to. A rank that is given the `summary` need never read.

    A stored campaign goes on reading its inputs as the format that began it did, so that two kinds
    of sky are never mixed. That is `reading_version`.
    """

    fingerprint = "in the keys"  # which `by_contents` has made to say what each input holds

    def __init__(
        self,
        settings: ObservationSettings,
        reading_version: int = FORMAT_VERSION,
        sources: Mapping[str, Source] | None = None,
    ) -> None:
        self.settings, self.reading_version = settings, reading_version
        self._sources = inputs.sources(settings) if sources is None else sources
        self._readings: dict[str, Reading] = {}

    @cached_property
    def summary(self) -> Summary:
        digests, notes, warnings = dict[str, str](), list[str](), list[str]()
        for first, *others in self._alike:
            reading = self._reading(first)
            digests |= dict.fromkeys([first, *others], reading.digest)
            more = f" (and {len(others)} more)" * bool(others)
            notes.append(f"{first}{more}: {self._sources[first].file}: {reading.description}")
            warnings += reading.warnings
        frames = {key: self._reading(keys[0]).frame for keys in self._alike for key in keys}
        return Summary(digests, frames, notes, warnings)

    def by_contents(self, keys: Keys, section: str = "") -> Keys:
        """The keys with a digest in place of each path, which changes nothing itself."""

        def by_digest(key: str, source: Source) -> Source:
            digest = self.summary.digests.get(key, "")
            return Source(digest, inverse=source.inverse, deconvolved=source.deconvolved)

        return inputs.with_sources(keys, by_digest, section)

    @cached_property
    def digest_of_noise_maps(self) -> str:
        """A hash of all the noise maps that were made elsewhere, and of what is stated of them."""
        sets = [one for one in map_sets(self.settings) if one.noise_of is not None]
        paths = [path for one in sets for _, path in one.files(one.count())]
        return fingerprint(
            [[replace(one.numbered, file="") for one in sets], [*map(checksum, paths)]]
        )

    def key_of(self, source: Source) -> str:
        """The first key that has an input of `by_contents`."""
        return next(key for key, digest in self.summary.digests.items() if digest == source.file)

    def naming(self, source: Source) -> str:
        """Its key and its file, for a message."""
        return f"{(key := self.key_of(source))}: {self._sources[key].file}"

    def require_frame(self, source: Source, frame: Frame) -> None:
        """Raises InputError if an input that cannot be rotated states another frame."""
        if (own := self.summary.frames[key := self.key_of(source)]) not in (None, frame):
            raise InputError(f'{key} is in the {own} frame. Set sky.frame = "{own}".')

    def __getitem__(self, source: Source) -> Reading:
        """The numbers behind an input of `by_contents`."""
        return self._reading(self.key_of(source))

    def forget_numbers(self) -> None:
        """Let go of the maps that were read, once the observation has been made from them."""
        self._readings.clear()

    @cached_property
    def _alike(self) -> list[list[str]]:
        """The keys, in sets that name one input for one purpose, as many channels may."""
        sets: dict[object, list[str]] = {}
        for key, source in self._sources.items():
            purpose = key if inputs.role(key) == "foreground" else inputs.role(key)
            sets.setdefault((purpose, inputs.sameness(source)), []).append(key)
        return list(sets.values())

    def _reading(self, key: str) -> Reading:
        if key not in self._readings:
            with about(key):
                read, source = partial(self._read, key), self._sources[key]
                is_old = self.reading_version < 3
                self._readings[key] = at_face_value(read, source) if is_old else read(source)
        return self._readings[key]

    def _beam(self, source: Source) -> Reading:
        size = self.settings.size()
        beam = read_beam(source, size.lmax)
        is_tested = self.settings.sky.pixel_window and self.reading_version >= 3
        if is_tested and holds_pixel_window(beam.values, pixel_window(size.nside, size.lmax)):
            raise InputError(
                f"{source.file}: holds the pixel window of nside {size.nside}, which would be "
                "applied twice. Set sky.pixel_window = false, or give the beam alone."
            )
        return beam

    def _read(self, key: str, source: Source) -> Reading:
        size = self.settings.size()
        match inputs.role(key):
            case "spectra":
                return read_spectra(source, size.lmax)
            case "foreground":
                pivot = self.settings.every_foreground[key.split(".")[1]].pivot_ghz
                assert pivot is not None
                return read_foreground_spectra(
                    source, size.lmax, Passband.at(pivot).cmb_per_antenna
                )
            case "beam":
                return self._beam(source)
            case "bandpass":
                return read_bandpass(source, literal=self.reading_version < 3)
            case "matrix":
                return read_noise_matrix(source, size.nside)
            case "spectrum":
                return read_noise_spectrum(source, size.lmax)
            case "covariance":
                return read_dense_covariance(source, size.nside)
            case "filter":
                return read_filter_matrix(source, size.nside)
            case "deproject":
                return read_template(source, size.nside)
        return read_weight_map(source, size.nside)
