"""The types shared by all file readers: the input, the result and the errors.

The user may give options together with a file, such as `units` or `ordering`. The code calls these
options "facts".

Files are recognised by their contents, may be compressed with gzip, and have size limits.
"""

import gzip
import hashlib
import io
import json
import math
import os
import stat
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.base.wording import joined
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.io import objects

_FACTS_WITH_FLAGS = ("units", "convention", "frame", "ordering", "field", "key")
_MAX_LISTED_COLUMNS = 50

_facts_are_keywords: ContextVar[bool] = ContextVar("facts_are_keywords", default=False)
_facts_have_flags: ContextVar[bool] = ContextVar("facts_have_flags", default=False)


class Source(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """An input file or array, with the user's options for reading it, such as `units`.

    The options override the file's header. An option is None if the user did not set it.
    """

    file: str  # a path, or a `PythonObject` that carries an array
    columns: tuple[str, ...] | None = None  # a name for each column of a table
    form: Literal["Cl", "Dl"] | None = None  # whether a table holds C_l or l(l+1)C_l/2pi
    units: str | None = None
    field: int | str | tuple[int | str, ...] | None = None  # columns, by name or position from 0
    hdu: int | str | None = None  # the FITS extension, by number or name
    frame: Frame | None = None
    ordering: Literal["ring", "nested", "RING", "NESTED"] | None = None
    convention: Literal["COSMO", "IAU"] | None = None  # for the sign of U
    key: str | None = None  # the array to take from an .npz file
    inverse: bool | None = None  # whether a noise matrix is the inverse of the covariance
    deconvolved: bool | None = None  # whether N_l has been divided by the square of the beam
    premasked: bool | None = None  # whether a map has been multiplied by its mask
    filtered: bool | None = None  # whether [filter] has already been applied to a map
    # Whether a map was synthesised up to sky.lmax, or whether spectra are meant to end in zeros.
    band_limited: bool | None = None
    # The l of the first row, for a table with no column of l.
    first_ell: Annotated[int, msgspec.Meta(ge=0)] | None = None
    normalise: bool | None = None  # whether a beam is to be divided by its value at l = 0
    squared: bool | None = None  # whether a beam's table holds the square of B_l
    range_ghz: tuple[float, float] | None = None  # the frequencies of a bandpass that are kept
    response: Literal["intensity", "rayleigh_jeans"] | None = None  # what a bandpass responds to

    def stating(self, facts: Mapping[str, object]) -> "Source":
        """Return a copy of this source with the options `facts` set, such as {"units": "mK"}."""
        hashable = {
            key: tuple(value) if isinstance(value, list) else value for key, value in facts.items()
        }
        return msgspec.structs.replace(self, **hashable)

    @property
    def is_array(self) -> bool:
        """Whether the user passed an array in Python, in place of a path."""
        return objects.stands_for_array(self.file)

    def array(self) -> tuple[Array, str | None]:
        """Return the array that the user passed in place of a path, and its unit if it has one."""
        if self.hdu is not None:
            raise inapplicable_fact("hdu", "an array")
        return objects.as_numbers(objects.held_array(self.file))


@dataclass(frozen=True)
class Reading:
    """The numbers read from a file, with a sentence for the user on how they were interpreted."""

    values: Array
    description: str
    warnings: tuple[Notice, ...] = ()
    frame: Frame | None = None
    antenna: bool = False  # whether the values are Rayleigh-Jeans µK, and not thermodynamic µK
    grid: Grid | None = field(default=None, kw_only=True)  # of a map that keeps its own pixels

    @property
    def digest(self) -> str:
        """The SHA-256 of the values and the frame. It changes if a file is read differently."""
        if self.grid is None or len(self.grid.shape) == 1:
            return objects.digest(self.values, self.frame)
        # The number of pixels does not say where an image lies on the sky.
        return objects.digest(self.values, f"{self.frame} {self.grid!r}")


class Doubt(InputError):
    """The error for an ambiguous file, which asks the user to set options such as `units`.

    Parameters
    ----------
    cause, kind : str
        What is unclear about the file, and a short fixed label such as "unknown unit".
    advice : str, optional
        Sentences on what to do, which come before the suggested options.
    override : mapping, optional
        The options that make mcsim accept the file as it is, as older releases did.
    override_if : str, optional
        The condition under which `override` is right, such as "the rows start at l = 0". The
        message mentions `override` only if this condition is given.
    offer : mapping, optional
        The suggested options, which are probably the right ones. The message ends with "for
        example" and these options, exactly as the user would type them.
    offer_if : str, optional
        The condition under which `offer` is right, such as "the rows start at l = 2".
    """

    def __init__(
        self,
        cause: str,
        advice: str = "",
        kind: str = "bad value",
        *,
        override: Mapping[str, object] | None = None,
        override_if: str = "",
        offer: Mapping[str, object] | None = None,
        offer_if: str = "",
    ) -> None:
        self.cause, self.offer_if = cause, offer_if
        self.override, self.offer = dict(override or {}), dict(offer or {})
        keeping = f"If {override_if}, set {as_keys(self.override)}" if override_if else ""
        self.advice = _sentences(advice, keeping)
        if self.offer:
            # The text is not passed as a cure, because a cure gets a final full stop. The user
            # must be able to copy the suggested options from the end of the message.
            super().__init__(_sentences(cause, self.advice, self._offer_sentence()), kind=kind)
        else:
            super().__init__(cause, self.advice, kind)

    def _offer_sentence(self) -> str:
        opening = f"If {self.offer_if}, set" if self.offer_if else "Set"
        keys = joined([f"`{key}`" for key in self.offer])
        sentence = f"{opening} {keys} {where_to_state()}, for example {as_keys(self.offer)}"
        flags = " ".join(
            f"--{key} {','.join(map(str, value)) if isinstance(value, list) else value}"
            for key, value in self.offer.items()
            if key in _FACTS_WITH_FLAGS
        )
        if flags and _facts_have_flags.get() and not _facts_are_keywords.get():
            return f"{sentence} (for mcsim estimate: {flags})"
        return sentence

    def without_offer(self, reason: str = "") -> "Doubt":
        """Return a copy of this error with the suggested options removed.

        This is used if those options were tried and did not help. The sentence `reason` is added to
        the message.
        """
        advice = _sentences(self.advice, reason)
        return Doubt(self.cause, advice, self.notice.kind, override=self.override)

    def followed_by(self, fault: InputError) -> "Doubt":
        """Return one error that reports both this ambiguity in a file and a second problem.

        The second problem, `fault`, is the error that the user would get next, after setting the
        options that this error suggests.
        """
        if isinstance(fault, Doubt) and fault.offer:
            return Doubt(
                f"{self.cause}. Also, {fault.cause}",
                _sentences(self.advice, fault.advice),
                self.notice.kind,
                override=self.override,
                offer=self.offer | fault.offer,
                offer_if=" and ".join(filter(None, [self.offer_if, fault.offer_if])),
            )
        return self.without_offer(
            f"With {as_keys(self.offer)}, another fault would remain: {fault.notice}"
        )


def ask_or_warn(
    cause: str,
    kind: str,
    *,
    must_ask: bool,
    override: Mapping[str, object],
    override_if: str,
    offer: Mapping[str, object],
    offer_if: str,
) -> Notice:
    """Report an ambiguity in a file: raise an error if `must_ask`, or else return a warning.

    The other arguments are those of the error class `Doubt`. The error tells the user which options
    (`override`) accept the file as it is. The warning omits them, because the file is accepted
    anyway.
    """
    doubt = partial(Doubt, cause, kind=kind, offer=offer, offer_if=offer_if)
    if must_ask:
        raise doubt(override=override, override_if=override_if)
    return doubt().notice


def _sentences(*sentences: str) -> str:
    """Join the sentences that are not empty with full stops."""
    return ". ".join(filter(None, sentences))


def as_keys(facts: Mapping[str, object]) -> str:
    """Format a file's options as in a campaign file, such as 'form = "Dl", first_ell = 2'."""
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in facts.items())


def facts_as_keywords() -> AbstractContextManager[None]:
    """Return a context in which error messages ask for a file's options as Python keywords.

    Functions such as `mcsim.read_map` take options such as `units` as keywords. Everywhere else,
    the options are keys in the same table as `file`.
    """
    return _set_within(_facts_are_keywords, True)


def where_to_state() -> str:
    """Return the words that tell the user where to set a file's options, such as `units`.

    They are "by keyword" in functions such as `mcsim.read_map`, and "beside `file`" elsewhere.
    """
    return "by keyword" if _facts_are_keywords.get() else "beside `file`"


@contextmanager
def _set_within(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def inapplicable_fact(fact: str, subject: str) -> InputError:
    """Return the error for an option `fact` that does not apply to `subject`, such as "a beam"."""
    return InputError(
        f"`{fact}` does not apply to {subject}", f"Remove `{fact}`", kind="inapplicable fact"
    )


@contextmanager
def reading(source: Source, subject: str, *facts: str, flags: bool = False) -> Iterator[None]:
    """Check a file's options, and add the file's name to any InputError in the `with` block.

    Parameters
    ----------
    source : Source
        The file that the block reads.
    subject : str
        What the file should hold, such as "a beam".
    *facts : str
        The options that apply to such a file, such as "units". Setting any other is an error.
    flags : bool
        Whether an error that suggests options also gives them as flags of ``mcsim estimate``.
    """
    with _naming_file(source.file), _set_within(_facts_have_flags, flags):
        for fact in source.__struct_fields__:
            if fact not in ("file", "key", *facts) and getattr(source, fact) is not None:
                raise inapplicable_fact(fact, subject)
        if source.key is not None and (source.is_array or not is_npz(source.file)):
            raise inapplicable_fact("key", "an input that is not an .npz file")
        yield


@contextmanager
def _naming_file(path: str) -> Iterator[None]:
    """Turn any failure to read a file into an InputError that starts with the file's name."""
    try:
        yield
    except InputError as error:  # It is changed in place, so that a Doubt stays a Doubt.
        error.notice = error.notice.about(path)
        error.args = (error.notice,)
        raise
    except MemoryError:
        raise InputError(
            "the file does not fit in memory", "Use a smaller file", "too large", str(path)
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None)
        if reason:
            raise InputError(
                f"the file cannot be read ({reason})",
                "Check the path",
                "unreadable file",
                str(path),
            ) from None
        damage = damaged_file(f"the file is truncated or damaged ({error})")
        raise InputError(damage.notice.about(path)) from None


def checksum(path: str) -> str:
    """Return the SHA-256 of a file's bytes, or of an array that was passed in place of a path."""
    with _naming_file(path):
        if not objects.stands_for_array(path):
            with open_stored(path) as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
        array = objects.held_array(path)
        if objects.is_sparse(array):
            return objects.digest(array)
        values, label = objects.as_numbers(array)
        if hasattr(getattr(array, "wcs", None), "to_header_string"):  # a pixell map
            label = f"{label} {sorted(array.wcs.to_header().items())}"
        return objects.digest(values, label)


def stated_fields(source: Source, names: Sequence[str], counts: Sequence[int]) -> list[int] | None:
    """Return the positions of the columns that `source.field` picks, or None if it is not set.

    `names` are those of the file's columns, and `counts` lists how many columns may be picked.
    Raises InputError for any other count, and for a column that is missing, ambiguous or picked
    twice.
    """
    if source.field is None:
        return None
    fields = source.field if isinstance(source.field, tuple) else (source.field,)
    if len(fields) not in counts:
        allowed = " or ".join(map(str, counts))
        cause = f"`field` picks {len(fields)} columns, but must pick {allowed}"
        raise ask_for_field(cause, names, counts[-1])
    positions = []
    for chosen in fields:
        wanted = str(chosen).strip().upper()
        matches = [i for i, name in enumerate(names) if wanted in (str(i), name.upper())]
        if len(matches) != 1:
            cause = f"`field` names the column {chosen!r}, which matches {len(matches)} columns"
            raise ask_for_field(cause, names, len(fields))
        positions += matches
    if len(set(positions)) < len(positions):
        raise ask_for_field("`field` picks a column twice", names, len(fields))
    return positions


def ask_for_field(cause: str, names: Sequence[str], count: int) -> Doubt:
    """Return an error that lists a file's columns, and asks the user to pick `count` of them."""
    example = list(range(count)) if count > 1 else 0
    return Doubt(with_columns(cause, names), kind="unknown columns", offer={"field": example})


def with_columns(cause: str, names: Sequence[str]) -> str:
    """Return the error message `cause`, followed by a list of the file's columns."""
    return f"{cause} (the columns are {column_labels(names, range(len(names)))})"


def column_labels(names: Sequence[str], positions: Sequence[int]) -> str:
    """Return the columns at these positions for a message, as in "0 I_STOKES, 1 Q_STOKES"."""
    return ", ".join(f"{i} {names[i]}".strip() for i in positions[:_MAX_LISTED_COLUMNS])


MAX_DECOMPRESSED_BYTES = 2**28
"""The size limit for a text file, and for a compressed file that is not a map."""

_ZIP_SIGNATURE = b"PK\x03\x04"
_CURE_FOR_HDF_MAPS = '. For a map that pixell wrote: enmap.read_map(path).write("map.fits")'
_UNREADABLE_FORMATS = {
    _ZIP_SIGNATURE: "a zip archive or an Excel workbook",
    b"\x89HDF": "in the HDF5 format",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def open_stored(path: str | Path) -> io.BufferedReader:
    """Open a file without decompressing it. Refuse a pipe or a device, which could be endless."""
    if "\0" in str(path) or not stat.S_ISREG(Path(path).stat().st_mode):
        raise InputError(
            "this path is not a regular file", "Give the path of a file", kind="unreadable file"
        )
    return Path(path).open("rb")


def is_compressed(path: str) -> bool:
    """Return whether a file is compressed with gzip."""
    with open_stored(path) as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_contents(path: str) -> io.BufferedIOBase:
    """Open a file, and decompress it while reading if it is compressed with gzip."""
    return gzip.GzipFile(path) if is_compressed(path) else open_stored(path)


def is_npz(path: str) -> bool:
    """Return whether a file is a zip archive whose first member is a numpy array."""
    with open_stored(path) as stream:
        header = stream.read(30)
        first_member = stream.read(int.from_bytes(header[26:28], "little"))
    return header.startswith(_ZIP_SIGNATURE) and first_member.endswith(b".npy")


def file_format(source: Source) -> Literal["array", "fits", "npy", "text"]:
    """Return a file's format from its first bytes, or "array" for an array passed in Python.

    An .npz file counts as "npy".
    """
    if source.is_array:
        return "array"
    if is_npz(source.file):
        return "npy"
    with open_contents(source.file) as stream:
        start = stream.read(32)
    if not start:
        raise damaged_file("the file is empty")
    for signature, description in _UNREADABLE_FORMATS.items():
        if start.startswith(signature):
            raise InputError(
                f"the file is {description}",
                "Save the data as FITS, .npy or text"
                + (_CURE_FOR_HDF_MAPS if start.startswith(b"\x89HDF") else ""),
                kind="wrong format",
            )
    if start.startswith(b"SIMPLE  ="):
        return "fits"
    return "npy" if start.startswith(b"\x93NUMPY") else "text"


def damaged_file(cause: str) -> InputError:
    """Return the error to raise for a file that is truncated or corrupted."""
    return InputError(cause, "Copy or write the file again", kind="damaged file")


def read_contents(path: str) -> bytes:
    """Return all the bytes of a file, decompressed. More than 256 MiB are refused."""
    pieces = []
    with open_contents(path) as stream:
        while piece := stream.read(2**20):
            pieces.append(piece)
            if stream.tell() > MAX_DECOMPRESSED_BYTES:
                raise InputError(
                    f"the file holds more than the limit of {MAX_DECOMPRESSED_BYTES >> 20} MiB "
                    "for text and compressed arrays",
                    "Save the data as an uncompressed .npy file",
                    kind="too large",
                )
    return b"".join(pieces)


def physical_memory() -> int:
    """Return the size of this machine's memory in bytes."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_memory(shape: tuple[int, ...]) -> None:
    """Refuse a float64 array of this shape if it is larger than the machine's memory.

    Without this check, the system would kill the process and give no message.
    """
    needed, available = 8 * math.prod(shape), physical_memory()
    if needed > available:
        raise InputError(
            f"reading the file needs {needed / 1e9:.1f} GB of memory, but this machine has "
            f"{available / 1e9:.1f} GB",
            "Use a map with fewer pixels",
            kind="too large",
        )
