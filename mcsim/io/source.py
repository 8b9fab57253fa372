"""What a user says about a file, what a reader makes of it, and how a file is refused."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.frames import Frame
from mcsim.io import objects
from mcsim.io.files import is_npz, open_stored

_FLAGS = ("units", "convention", "frame", "ordering", "field", "key")


class Source(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A file, and facts about it that override its header. Positions count from 0."""

    file: str
    columns: tuple[str, ...] | None = None
    form: Literal["Cl", "Dl"] | None = None
    units: str | None = None
    field: int | str | tuple[int | str, ...] | None = None
    hdu: int | str | None = None
    frame: Frame | None = None
    ordering: Literal["ring", "nested", "RING", "NESTED"] | None = None
    convention: Literal["COSMO", "IAU"] | None = None
    key: str | None = None  # the array to take from an .npz file
    inverse: bool | None = None
    deconvolved: bool | None = None
    premasked: bool | None = None
    band_limited: bool | None = None  # a map synthesised up to sky.lmax; spectra that end in zeros
    first_ell: Annotated[int, msgspec.Meta(ge=0)] | None = None  # of a table with no column of l
    normalise: bool | None = None  # whether a beam is to be divided by its value at l = 0
    squared: bool | None = None  # whether a beam's table holds the square of B_l
    range_ghz: tuple[float, float] | None = None  # the rows of a bandpass that are kept
    response: Literal["intensity", "rayleigh_jeans"] | None = None  # what a bandpass responds to

    def stating(self, facts: Mapping[str, object]) -> "Source":
        """Return the same file with these facts stated too."""
        frozen = {key: tuple(v) if isinstance(v, list) else v for key, v in facts.items()}
        return msgspec.structs.replace(self, **frozen)

    @property
    def is_array(self) -> bool:
        """Whether an array stands in the place of `file`."""
        return objects.stands_for_array(self.file)

    def array(self) -> tuple[Array, str | None]:
        """The numbers of that array, and the unit that it carries."""
        if self.hdu is not None:
            raise InputError("`hdu` does not apply to an array; remove it")
        return objects.as_numbers(objects.held_array(self.file))


@dataclass(frozen=True)
class Reading:
    """The numbers in a file, and one line on what the file was taken to be."""

    values: Array
    description: str
    warnings: tuple[str, ...] = ()
    frame: Frame | None = None
    antenna: bool = False  # whether its µK are Rayleigh-Jeans ones

    @property
    def digest(self) -> str:
        """A hash of the input as it was read, which changes if the file or its reading does."""
        if objects.is_sparse(self.values):
            return objects.digest_of_sparse(self.values, self.frame)
        return objects.digest(self.values, self.frame)


class Unsettled(InputError):
    """A doubt that the user can settle. The keywords are the facts to state, if the file shows any.

    The `override` holds the facts under which the file is taken at face value.
    """

    def __init__(
        self, cause: str, override: Mapping[str, object] | None = None, /, **examples: object
    ) -> None:
        super().__init__(cause)
        self.override, self.examples = override or {}, examples

    @property
    def cause(self) -> str:
        """The doubt, without the condition that leads to its cure."""
        return str(self).partition(". If ")[0]


class Question(InputError):
    """A doubt as the user is told it, with its cure."""

    def __init__(self, message: str, override: Mapping[str, object] | None = None) -> None:
        super().__init__(message)
        self.override = override or {}


def checksum(path: str) -> str:
    """The SHA-256 of a file as it is stored, or of the array that stands in its place."""
    if objects.stands_for_array(path):
        with _naming(path):
            if objects.is_sparse(held := objects.held_array(path)):
                return objects.digest_of_sparse(held)
            return objects.digest(*objects.as_numbers(held))
    with _naming(path), open_stored(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@contextmanager
def reading(source: Source, kind: str, *facts: str, flags: bool = False) -> Iterator[None]:
    """Refuse all but the given facts, and put the file's name and the cure in every refusal.

    With `flags`, a cure also names the flag of ``mcsim estimate``.
    """
    with _naming(source.file):
        for fact in source.__struct_fields__:
            if fact not in ("file", "key", *facts) and getattr(source, fact) is not None:
                raise InputError(f"`{fact}` does not apply to {kind}; remove it")
        if source.key is not None and (source.is_array or not is_npz(source.file)):
            raise InputError("`key` applies to .npz files only; remove it")
        try:
            yield
        except Unsettled as doubt:
            joint = "," if ". If " in str(doubt) else ";"
            offer = f"{joint} {cure(doubt.examples, flags=flags)}" if doubt.examples else ""
            raise Question(f"{doubt}{offer}", doubt.override) from None


def as_keys(facts: Mapping[str, object]) -> str:
    """Return facts as they are typed in a campaign file."""
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in facts.items())


def cure(examples: dict[str, object], *, flags: bool = False) -> str:
    """How to state some facts about a file."""
    options = " ".join(
        f"--{key} {','.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in examples.items()
        if flags and key in _FLAGS
    )
    text = f"state it beside `file`, for example {as_keys(examples)}"
    return f"{text} (for mcsim estimate: {options})" if options else text


@contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise
    except MemoryError:
        raise InputError(f"{path}: does not fit in memory; use a smaller file") from None
    except (OSError, EOFError, zlib.error) as error:
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{path}: cannot be read ({reason}); check the path") from None
        raise InputError(f"{path}: is truncated or damaged ({error}); copy it again") from None
