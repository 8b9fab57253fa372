"""The users' code that a campaign names."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from typing import Any

from mcsim.errors import InputError
from mcsim.io.objects import PythonObject, stands_for_function
from mcsim.io.source import checksum
from mcsim.wording import nearest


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
