"""Reads the input files and arrays of an observation, and records how each was interpreted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

from msgspec.structs import replace

from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import spelled
from mcsim.base.version import FORMAT_VERSION
from mcsim.config.inputs import Keys, role, source_id, with_sources
from mcsim.config.inputs import sources as sources_of
from mcsim.config.keys import ObservationSettings, as_typed
from mcsim.config.map_sets import map_sets
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.io.bandpasses import read_bandpass
from mcsim.io.beam_modes import read_beam_modes
from mcsim.io.beams import holds_pixel_window, read_beam
from mcsim.io.foregrounds import read_amplitude_template, read_index_map
from mcsim.io.maps import read_template
from mcsim.io.matrices import read_dense_covariance, read_filter_matrix
from mcsim.io.noise import read_noise_spectrum
from mcsim.io.pixel_noise import read_ivar, read_noise_matrix
from mcsim.io.potential import read_potential
from mcsim.io.source import Doubt, Reading, Source, checksum
from mcsim.io.source_counts import read_counts
from mcsim.io.spectra import read_foreground_spectra, read_spectra
from mcsim.io.weights import read_weight_map
from mcsim.observation.sky.foregrounds import Passband

_FIRST_STRICT_FORMAT = 3  # folders of earlier formats read an ambiguous file literally


@dataclass(frozen=True)
class InputSummary:
    """The hashes, coordinate frames, notes and warnings of the input files, without their data."""

    digests: Mapping[str, str]  # the hash of each input's numbers as they were read, by key
    frames: Mapping[str, Frame | None]  # the frame that each input states, by key
    notes: list[str]
    warnings: list[str]


class Inputs:
    """The input files and arrays of an observation. Each is read when it is first needed.

    The first MPI rank reads the files, and sends the others their `summary`. Another rank reads a
    file only for a step of the set-up that it computes.

    Parameters
    ----------
    settings : ObservationSettings
        The settings, with every default filled in.
    reading_version : int, optional
        The format number of the campaign's output folder. For formats 1 and 2, an ambiguous file is
        accepted as older releases accepted it, so that new skies match the stored skies.
    sources : dict, optional
        The files and arrays to read, by dotted key. The default is all those in `settings`.
    """

    # A cached function that takes an `Inputs` also takes settings from `by_contents`, which hold a
    # hash of every file that the function reads. So the cache's key can ignore this object.
    fingerprint = "in the keys"

    def __init__(
        self,
        settings: ObservationSettings,
        reading_version: int = FORMAT_VERSION,
        sources: Mapping[str, Source] | None = None,
    ) -> None:
        self.settings = settings
        self.is_strict = reading_version >= _FIRST_STRICT_FORMAT
        self._sources = sources_of(settings) if sources is None else sources
        self._readings: dict[str, Reading] = {}

    @cached_property
    def summary(self) -> InputSummary:
        """The hash, coordinate frame and description of each input file. This reads every file."""
        digests, frames = dict[str, str](), dict[str, Frame | None]()
        notes, warnings = list[str](), list[str]()
        for first, *others in self._keys_by_input():
            reading = self._reading(first)
            digests |= dict.fromkeys([first, *others], reading.digest)
            frames |= dict.fromkeys([first, *others], reading.frame)
            keys = f"{first} (and {len(others)} more)" if others else first
            notes.append(f"{keys}: {self._sources[first].file}: {reading.description}")
            warnings += reading.warnings
        return InputSummary(digests, frames, notes, warnings)

    def by_contents(self, keys: Keys, section: str = "") -> Keys:
        """Return a copy of the settings `keys`, with each path replaced by a hash of the data.

        The cache looks up results by this copy. So a result is reused if a file is moved, and is
        recomputed if the file's data change. `section` is the dotted name of `keys` in the
        campaign, such as "estimators.flat.mask".

        Every `source` passed to the other methods of this class must come from such a copy.
        """

        def with_digest(key: str, source: Source) -> Source:
            digest = self.summary.digests.get(key, "")
            return Source(digest, inverse=source.inverse, deconvolved=source.deconvolved)

        return with_sources(keys, with_digest, section)

    def __getitem__(self, source: Source) -> Reading:
        """Return the data of an input file or array, reading it if necessary."""
        return self._reading(self.key_of(source))

    def key_of(self, source: Source) -> str:
        """Return the first setting, such as "noise.hits", that refers to this input file."""
        return next(key for key, digest in self.summary.digests.items() if digest == source.file)

    def key_and_path(self, source: Source) -> str:
        """Return an input file's setting and path, as "key: path", to put before a message."""
        key = self.key_of(source)
        return f"{as_typed(key)}: {self._sources[key].file}"

    def frame_of(self, source: Source) -> Frame | None:
        """Return the coordinate frame of an input file, or None if its frame is not given."""
        return self.summary.frames[self.key_of(source)]

    def require_frame(self, source: Source, frame: Frame) -> None:
        """Raise InputError if an input is known to be in a coordinate frame other than `frame`.

        This check is for inputs that cannot be rotated, such as matrices.
        """
        stated = self.frame_of(source)
        if stated not in (None, frame):
            raise InputError(
                f"{as_typed(self.key_of(source))} is in the {stated} frame, and cannot be rotated",
                f'Set {spelled("sky.frame")} = "{stated}". If the file is mislabelled, set '
                f'frame = "{frame}" beside `file`',
                kind="wrong frame",
            )

    @cached_property
    def digest_of_noise_maps(self) -> str:
        """A hash of all the user's noise maps, and of their options such as `units`."""
        sets = [map_set for map_set in map_sets(self.settings) if map_set.is_noise]
        facts = [replace(map_set.numbered, file="") for map_set in sets]
        paths = [path for map_set in sets for _, path in map_set.files(map_set.count())]
        return fingerprint([facts, [checksum(path) for path in paths]])

    def forget_numbers(self) -> None:
        """Free the memory of the inputs that were read. They are read again if they are needed."""
        self._readings.clear()

    def _keys_by_input(self) -> list[list[str]]:
        """Return groups of the settings that read the same file for the same purpose.

        For example, the masks of several channels may be one file, which is then read only once.
        """
        groups: dict[object, list[str]] = {}
        for key, source in self._sources.items():
            # How a foreground's spectra are read depends on that foreground's pivot frequency.
            purpose = key if role(key) == "foreground" else role(key)
            groups.setdefault((purpose, source_id(source)), []).append(key)
        return list(groups.values())

    def _reading(self, key: str) -> Reading:
        if key not in self._readings:
            read, source = partial(self._read, key), self._sources[key]
            with about(as_typed(key)):
                self._readings[key] = (
                    read(source) if self.is_strict else at_face_value(read, source)
                )
        return self._readings[key]

    def _read(self, key: str, source: Source) -> Reading:
        size = self.settings.size()
        match role(key):
            case "spectra":
                return read_spectra(source, size.lmax)
            case "foreground":
                pivot_ghz = self.settings.every_foreground[key.split(".")[1]].pivot_ghz
                assert pivot_ghz is not None
                cmb_per_antenna = Passband.at(pivot_ghz).cmb_per_antenna
                return read_foreground_spectra(source, size.lmax, cmb_per_antenna)
            case "template":
                return read_amplitude_template(source, size.grid)
            case "beta_map":
                return read_index_map(source, size.grid)
            case "potential":
                assert self.settings.sky.lensing and self.settings.sky.lensing.lmax
                return read_potential(source, self.settings.sky.lensing.lmax)
            case "beam":
                return self._read_beam(source, size.grid, size.lmax)
            case "beam_modes":
                return read_beam_modes(source, size.lmax)
            case "counts":
                return read_counts(source)
            case "bandpass":
                return read_bandpass(source, literal=not self.is_strict)
            case "matrix":
                return read_noise_matrix(source, size.grid)
            case "ivar":
                return read_ivar(source, size.grid)
            case "spectrum":
                return read_noise_spectrum(source, size.lmax)
            case "covariance":
                return read_dense_covariance(source, size.grid)
            case "filter":
                return read_filter_matrix(source, size.grid)
            case "deproject":
                return read_template(source, size.grid)
        frame = self.settings.sky.frame
        return read_weight_map(source, size.grid, frame, hits=role(key) == "hits")

    def _read_beam(self, source: Source, grid: Grid, lmax: int) -> Reading:
        beam = read_beam(source, lmax)
        must_lack_window = self.settings.sky.pixel_window and self.is_strict
        if must_lack_window and holds_pixel_window(beam.values, grid.mean_window(lmax)):
            raise InputError(
                f"the beam already includes the pixel window of {grid}, so that window "
                "would be applied twice",
                f"Set {spelled('sky.pixel_window')} = false, or give the beam without the window",
                kind="pixel window twice",
                key=source.file,
            )
        return beam


@step("table of an input", version=1)
def input_table(source: Source, inputs: Inputs) -> Array:
    """Return the values in a small input file. One MPI rank reads it, and the others get a copy."""
    return inputs[source].values


def at_face_value(read: Callable[[Source], Reading], source: Source) -> Reading:
    """Return `read(source)`, but take an ambiguous file literally instead of refusing it.

    If the reader raises a `Doubt` (the error for an ambiguous file), it is called again with the
    options in `Doubt.override`. Older releases of mcsim, whose output folders have format 1 or 2,
    read files in this way.
    """
    try:
        return read(source)
    except Doubt as doubt:
        overridden = source.stating(doubt.override)
        if overridden == source:
            raise
    return at_face_value(read, overridden)
