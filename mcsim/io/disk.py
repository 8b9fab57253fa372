"""Writing files safely, even if the process is killed or several hosts share the folder.

A file is written under a temporary name and then renamed, so it appears whole or not at all.

An output file must never overwrite an input file, which `protect_inputs` checks.
"""

import fcntl
import io
import os
import re
import socket
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mcsim.base.errors import InputError

_ABANDONED_S = 86_400  # A temporary file that is older than this is deleted.
CRC_OF_SEALED = 0x2144DF1C  # what CRC-32 gives for any bytes followed by their own CRC


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block raises no error."""
    temporary = temporary_for(path)
    try:
        with naming(path):
            yield temporary
            commit(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Write atomically to a path that the user chose, and turn any failure into an InputError."""
    path = Path(path)
    try:
        if path.exists() and not path.is_file():
            raise InputError(
                "this path is not a regular file",
                "Give the name of a file to write",
                kind="unwritable file",
                key=str(path),
            )
        with atomically(path) as temporary:
            yield temporary
    except OSError as error:
        raise InputError(
            f"the file cannot be written ({error.strerror or error})",
            "Choose a folder that exists, is writable and has free space",
            kind="unwritable file",
            key=str(path),
        ) from None


def temporary_for(path: Path) -> Path:
    """Return a unique temporary path in the same folder as `path`.

    The name holds the process id and the host. `sweep` uses these to find and delete the files of
    processes that have died.
    """
    # The suffix is kept, because libraries choose their compression by the suffix.
    return path.with_name(f".partial.{os.getpid()}.{_host()}.{os.urandom(4).hex()}{path.suffix}")


def commit(temporary: Path, path: Path) -> None:
    """Flush a temporary file to the disk, and then rename it to `path`."""
    with temporary.open("rb") as file:
        os.fsync(file.fileno())
    temporary.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 text file atomically, unless it holds that text already.

    Many shards write the same text, and over NFS a read fails if another host replaces the file.
    """
    with suppress(OSError):
        if path.is_file() and path.read_bytes() == text.encode():
            return
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_fully(file: io.RawIOBase, data: Any) -> None:
    """Write all of a buffer to an unbuffered file, repeating any write that is partial."""
    remaining = memoryview(data).cast("B")
    while remaining:
        remaining = remaining[io.FileIO.write(file, remaining) or 0 :]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put `path` in any OSError from the `with` block that names a temporary file or no file."""
    try:
        yield
    except OSError as error:
        if error.filename is None or Path(error.filename).name.startswith(".partial."):
            error.filename = str(path)
        raise


def sweep(folder: Path) -> None:
    """Delete the temporary files in `folder` that are a day old or whose process has died.

    Only a process on this host can be seen to have died.
    """
    for path in folder.glob(".partial.*"):
        with suppress(OSError, ValueError):
            pid, host = path.name.split(".")[2:4]
            writer_is_dead = host == _host() and not _is_alive(int(pid))
            if writer_is_dead or time.time() - path.stat().st_mtime > _ABANDONED_S:
                path.unlink()


def _host() -> str:
    """Return this host's name without dots, for use in a temporary file's name."""
    return socket.gethostname().replace(".", "-")[:64]


def _is_alive(pid: int) -> bool:
    """Return whether a process exists on this host."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def lock(path: Path, waiting: Callable[[], None]) -> io.BufferedWriter:
    """Wait for a lock on `path`, calling `waiting` between attempts, and return the open file.

    The lock lasts until the file is closed or the process dies. On a file system without locks, the
    file is returned unlocked. That is safe, because the lock only stops two runs from doing the
    same work.
    """
    file = path.open("ab")
    try:
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                waiting()
                time.sleep(0.2)
                continue
            except OSError:
                pass
            return file
    except BaseException:
        file.close()
        raise


def seal(path: Path) -> None:
    """Append a file's CRC-32 checksum to the file, so that `is_sound` can detect damage later.

    The file's format must allow extra bytes at the end.
    """
    crc = crc_of(path)
    with path.open("ab") as file:
        file.write(crc.to_bytes(4, "little"))


def is_sound(path: Path) -> bool:
    """Return whether a file exists and matches the CRC-32 that `seal` appended to the file."""
    try:
        return crc_of(path) == CRC_OF_SEALED
    except FileNotFoundError:
        return False


def open_shared(path: Path) -> io.BufferedReader:
    """Open a file for reading, even if another host has just made it."""
    try:
        return path.open("rb")
    except FileNotFoundError:
        refresh(path)
        return path.open("rb")


def read_part(path: str, offset: int, size: int) -> bytes:
    """Return `size` bytes of a file from `offset` on, or fewer if the file is too short or gone.

    This is called for every block of samples, so it avoids the cost of pathlib and of a buffer.
    """
    try:
        file = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        if not is_there(Path(path)):
            return b""
        file = os.open(path, os.O_RDONLY)
    try:
        return os.pread(file, size, offset)
    finally:
        os.close(file)


def is_there(path: Path) -> bool:
    """Return whether a file or a folder exists, even if another host has just made it."""
    if not path.exists():
        refresh(path)
    return path.exists()


def make_folder(path: Path) -> None:
    """Make a folder with its parents, unless another host has done so or is doing so."""
    if not is_there(path):
        make_folder(path.parent)
        with suppress(FileExistsError):
            path.mkdir()


def refresh(path: Path) -> None:
    """Clear this host's NFS cache for a path, so that a change by another host becomes visible.

    An NFS client remembers for up to a minute that a file was missing, or which file had the name.
    Listing the parent folder clears that memory. The parent folder may need refreshing first.
    """
    with suppress(OSError):
        if is_there(path.parent):
            list(path.parent.iterdir())


def crc_of(path: Path, start: int = 0, stop: int = sys.maxsize) -> int:
    """Return the CRC-32 of a file, or of its bytes from `start` up to `stop`."""
    crc = 0
    with open_shared(path) as file:
        file.seek(start)
        while piece := file.read(min(1 << 20, stop - file.tell())):
            crc = zlib.crc32(piece, crc)
    return crc


def protect_inputs(target: str | Path, settings: Mapping[str, Any], others: Iterable[Any]) -> None:
    """Refuse to write to `target` if that would overwrite an input.

    The inputs are any existing .toml file, the files that `settings` name, and the paths `others`.
    """
    is_campaign_file = Path(target).suffix == ".toml" and Path(target).exists()
    inputs = (*_files_named_in(settings), *others)
    if is_campaign_file or any(_is_same_file(target, str(name)) for name in inputs):
        raise InputError(
            "this file is an input, and would be overwritten",
            "Give another name for the output",
            kind="overwrites input",
            key=str(target),
        )


def _files_named_in(settings: Any, key: str = "") -> Iterator[str]:
    """Yield the path of every data file and Python file in nested dicts and lists of settings.

    `key` is the name under which `settings` is stored in its parent dict.
    """
    if isinstance(settings, Mapping):
        for name, value in settings.items():
            yield from _files_named_in(value, "file" if key == "covariances" else name)
    elif isinstance(settings, list):
        for value in settings:
            yield from _files_named_in(value)
    elif key == "file":
        yield str(settings)
    elif key in ("code", "adjoint"):  # These have the form "file.py:function".
        yield str(settings).rpartition(":")[0]


def _is_same_file(target: str | Path, name: str) -> bool:
    """Return whether `target` is an existing file that the path `name` refers to.

    `name` may be a pattern with {index}, {split} or {channel} in it.
    """
    pattern = r"\s*\d+".join(map(re.escape, re.split(r"\{(?:index|split)[^{}]*\}", name)))
    pattern = pattern.replace(re.escape("{channel}"), r"[\w-]+")
    with suppress(OSError, ValueError):
        fits = Path(target).exists() and re.fullmatch(pattern, os.path.abspath(target))  # noqa: PTH100
        return bool(fits) or Path(target).samefile(name)
    return False
