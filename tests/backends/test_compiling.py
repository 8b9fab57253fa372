"""The store of machine code, as a series of new processes meets it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from forked import warm_mcsim

import mcsim
from mcsim.backends.simd import compiling

KERNELS = """
from mcsim.backends.simd.compiling import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def square(x):
    return x * x
"""
CALL = """
from tiny import double, square
assert (double(21), square(7)) == (42, 49)
print(sum(len(f.stats.cache_misses) for f in (double, square)))
"""
# This gives numba a working store of its own under another private name.
RENAME = """
import inspect
from numba.core import caching, dispatcher
exec(inspect.getsource(caching).replace({!r}, {!r}), vars(caching))
dispatcher.FunctionCache = caching.FunctionCache
"""
HIDE_DUMPS = """
import sys, types
from numba.core import serialize
sys.modules[serialize.__name__] = without = types.ModuleType(serialize.__name__)
vars(without).update({name: value for name, value in vars(serialize).items() if name != "dumps"})
"""
# A warm process has already imported numba, and has read its variables.
AS_IF_FRESH = """
import sys, warnings, numba
numba.config.reload_config()
sys.path.insert(0, "")
sys.dont_write_bytecode = True
warnings.simplefilter("always", RuntimeWarning)
"""


def run(folder, before="", afresh=False):
    """Call two kernels in a new process. Returns how many were compiled, and the warnings."""
    if not (folder / "tiny.py").exists():
        (folder / "tiny.py").write_text(KERNELS)
    environment = os.environ | {
        "PYTHONPATH": str(Path(mcsim.__file__).parents[1]),
        "PYTHONDONTWRITEBYTECODE": "1",
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "XDG_CACHE_HOME": str(folder / "home"),
        "HOME": str(folder / "home"),
    }
    script = f"{AS_IF_FRESH}{before}{CALL}sys.exit()"
    command = [sys.executable, "-c", script] if afresh else warm_mcsim(script)
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A folder in which one process has compiled both kernels. Each test leaves the code sound."""
    folder = tmp_path_factory.mktemp("filled")
    assert run(folder) == (2, "")
    return folder


def written(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name != "tiny.py")


def test_a_second_process_loads_the_code(filled):
    assert [p.name.split("-")[0] for p in written(filled)] == ["tiny.double", "tiny.square"]
    assert run(filled, afresh=True) == (0, "")


def test_a_process_makes_one_file_to_test_the_folder_for_all_its_kernels(filled):
    count = """
import sys, tempfile
make = tempfile.TemporaryFile
tempfile.TemporaryFile = lambda **options: print("made", file=sys.stderr) or make(**options)
"""
    assert run(filled, count) == (0, "made\n")


def test_damaged_files_are_made_again(filled):
    cut, changed = written(filled)
    cut.write_bytes(cut.read_bytes()[:100])
    data = bytearray(changed.read_bytes())
    data[len(data) // 2] ^= 1
    changed.write_bytes(data)
    assert run(filled) == (2, "")
    assert run(filled) == (0, "")
    assert written(filled) == [cut, changed]


@pytest.mark.parametrize(
    "move",
    [
        RENAME.format("._cache_file", "._store"),
        RENAME.format("def cache_path(", "def folder("),
        RENAME.format("save(", "write("),
        HIDE_DUMPS,
    ],
    ids=["_cache_file", "cache_path", "save", "dumps"],
)
def test_nothing_is_kept_if_a_private_name_moves(tmp_path, move):
    compiled, warnings = run(tmp_path, move)
    assert (compiled, written(tmp_path)) == (2, [])
    assert warnings.count("RuntimeWarning: mcsim cannot keep its compiled code") == 1


def test_no_folder_is_writable(tmp_path):
    # A file stands in the way of each folder, since permissions would not stop root.
    obstacles = [tmp_path / name for name in ("__pycache__", "cache", "home")]
    for path in obstacles:
        path.touch()
    assert run(tmp_path) == (2, "")
    assert written(tmp_path) == obstacles


@pytest.mark.parametrize("read_only", ["cache", "/"])
def test_code_in_a_read_only_folder_is_used(filled, read_only):
    # Permissions would not stop root, so numba's own test of a folder is made to fail.
    refuse = f"""
from numba.core.caching import _CacheLocator as Locator
ensure = Locator.ensure_cache_path
def refusing(self):
    if self.get_cache_path().startswith({str(filled / read_only.strip("/"))!r}):
        raise PermissionError
    ensure(self)
Locator.ensure_cache_path = refusing
"""
    assert run(filled, refuse) == (0, "")


def test_the_digest_covers_the_sources_of_the_kernels_alone(tmp_path, monkeypatch):
    (package := tmp_path / "backends" / "simd").mkdir(parents=True)
    (package.parent / "philox.py").touch()
    monkeypatch.setattr(compiling, "__file__", str(package / "compiling.py"))
    digest = compiling._sources_digest.__wrapped__
    before = digest()
    for path in (package / "notes.txt", package.parent / "ducc.py"):
        path.write_text("x = 1")
    assert digest() == before
    for path in (package / "lanes.py", package.parent / "philox.py"):
        path.write_text("x = 1")
        assert digest() != before
        before = digest()
