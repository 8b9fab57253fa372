"""Let the first MPI rank read Python's modules for all ranks.

A rank imports over a thousand modules. If every rank of a large job searched for their files and
opened them, a shared file system would be busy for minutes. So rank 0 imports them and broadcasts
their compiled code. Shared libraries are still loaded from the disk by each rank.
"""

import importlib
import marshal
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib.machinery import ExtensionFileLoader, ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType

from mcsim.parallel.team import Team

# By a module's name: its path, and its compiled code, or None if it is a shared library.
_Modules = dict[str, tuple[str, bytes | None]]


def share(team: Team, names: Iterable[str]) -> None:
    """Import the modules `names` on rank 0, and let the other ranks import them from memory.

    The modules that they import are included. All ranks must call this together.
    """
    installation, modules = team.on_root(lambda: (_installation(), _read(names)))
    if team.rank > 0 and installation == _installation():
        sys.meta_path.insert(0, _Finder(modules))


def _installation() -> list[str]:
    """Return what must be the same on two hosts for their modules to be in the same places."""
    return [sys.version, sys.prefix, __file__, *sys.path]


def _read(names: Iterable[str]) -> _Modules:
    known = set(sys.modules)
    with suppress(Exception):  # every rank meets the error again, when it needs the module
        for name in names:
            importlib.import_module(name)
    modules: _Modules = {}
    for name in sys.modules.keys() - known:
        loader = getattr(getattr(sys.modules[name], "__spec__", None), "loader", None)
        if type(loader) is SourceFileLoader and loader.name == name:
            modules[name] = loader.path, marshal.dumps(loader.get_code(name))
        elif type(loader) is ExtensionFileLoader and loader.name == name:
            modules[name] = loader.path, None
    return modules


class _Finder:
    def __init__(self, modules: _Modules) -> None:
        self._modules = modules

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        file, code = self._modules.pop(name)
        loader = ExtensionFileLoader(name, file) if code is None else _Loader(name, file, code)
        return spec_from_file_location(name, file, loader=loader)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code = code

    def get_code(self, fullname: str) -> CodeType | None:
        code, self._code = self._code, b""  # the module keeps its loader for ever
        return marshal.loads(code) if code else super().get_code(fullname)
