"""The files and the code that keys name, with their paths made absolute.

The users' code that a campaign names.
"""

import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.io.objects import PythonObject, stands_for_array, stands_for_function
from mcsim.io.source import Source, checksum

AnySource = TypeVar("AnySource", bound=Source)


def path(text: str, folder: Path) -> str:
    if stands_for_array(text):
        return text
    return os.path.normpath(folder / os.path.expanduser(text))  # noqa: PTH111 (Path's may raise)


def file(given: str | AnySource | None, folder: Path, kind: type[AnySource]) -> AnySource | None:
    if given is None:
        return None
    source = kind(given) if isinstance(given, str) else given
    return replace(source, file=path(source.file, folder))


def named_or_file(given: str | Source, names: Collection[str], folder: Path) -> str | Source:
    """The name of something that is built in, or else a file."""
    return given if given in names else file(given, folder, Source) or given


def code(reference: str, folder: Path) -> str:
    place, colon, function = reference.rpartition(":")
    return f"{path(place, folder)}:{function}" if colon and place.endswith(".py") else reference


def load_code(reference: str) -> Callable[..., Any]:
    """The function behind "file.py:name", "package.module:name" or an object passed in Python."""
    if isinstance(reference, PythonObject):
        return reference.value
    if stands_for_function(reference):
        raise InputError(f"the {reference} was passed in Python and is not stored. Pass it again.")
    place, _, name = reference.rpartition(":")
    if not place:
        raise InputError(f'{reference!r} names no function. Write it as "file.py:function".')
    try:
        module = _import_file(place) if place.endswith(".py") else importlib.import_module(place)
    except (ImportError, SyntaxError, TypeError) as error:
        raise InputError(
            f"{place} cannot be imported: {error}. Mend it or install what it needs."
        ) from None
    if not callable(function := getattr(module, name, None)):
        public = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
        raise InputError(f"{place} has no function {name!r}. {nearest(name, public)}")
    return function


def require_arguments(reference: str, function: Any, count: int, options: dict[str, Any]) -> None:
    """Raises InputError unless a function takes so many arguments, and then these options."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count), **options)
    except TypeError as error:
        raise InputError(
            f"{reference} cannot be called so: {error}. It takes {signature}; mend `options`."
        ) from None


def has_parameter(function: Any, name: str) -> bool:
    try:
        return name in inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return False


def _import_file(path: str) -> Any:
    name = f"mcsim_user_{checksum(path)[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def code_checksum(reference: str) -> str:
    """The SHA-256 of the source of a function, or of the whole file that it was named in."""
    function = load_code(reference)
    try:
        text = inspect.getsource(
            function if isinstance(reference, PythonObject) else sys.modules[function.__module__]
        )
    except (AttributeError, KeyError, OSError, TypeError):
        text = reference  # typed at a prompt, or compiled: there is no source to compare
    return hashlib.sha256(text.encode()).hexdigest()
