"""Imports point one way, and the light commands stay light."""

import ast
import graphlib
import importlib
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import mcsim

PACKAGE = Path(mcsim.__file__).parent
SCIENCE = ["base", "grids", "backends", "sphere", "observation", "filters", "covariance"]
SCIENCE += ["estimators", "inference", "verdicts"]
ORDER = [*SCIENCE, "io", "config", "assembly", "costs", "parallel", "store", "campaign"]
ORDER += ["report", "api", "cli"]
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.glob("*/**/*.py")
}


@cache
def imported(module):
    """The dotted names that a module imports, also within functions."""
    return [
        (f"{node.module}." if isinstance(node, ast.ImportFrom) else "") + alias.name
        for node in ast.walk(TREES[module])
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]


def own_modules(module):
    names = [name.removeprefix("mcsim.") for name in imported(module) if name.startswith("mcsim.")]
    return {name if name in TREES else name.rpartition(".")[0] for name in names} - {""}


def package_of(module):
    return module.split(".")[0]


def test_a_package_imports_only_those_before_it():
    upward = [
        f"{module} imports {other}"
        for module in TREES
        for other in own_modules(module)
        if {package_of(module), package_of(other)} <= set(ORDER)
        and ORDER.index(package_of(other)) > ORDER.index(package_of(module))
    ]
    assert not upward


def test_no_files_import_each_other():
    graph = {module: own_modules(module) - {module} for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_have_one_name():
    classes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def users_of(library):
    return {m for m in TREES if any(package_of(name) == library for name in imported(m))}


def test_one_module_knows_of_mpi_and_the_science_of_no_files():
    assert users_of("mpi4py") == {"parallel.team"}
    assert not {package_of(module) for module in users_of("h5py") | users_of("astropy")} & {
        *SCIENCE
    }


def test_only_the_store_uses_hdf5():
    assert {package_of(module) for module in users_of("h5py")} == {"store"}


def test_every_package_has_its_place_in_the_order():
    assert {package_of(module) for module in TREES} - {"data"} == set(ORDER)


def test_help_and_status_import_nothing_heavy():
    script = (
        "import sys, mcsim.cli.main, mcsim.store.status\n"
        "print({'scipy', 'numba', 'healpy', 'mpi4py', 'matplotlib', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(mcsim, name) is not None for name in mcsim.__all__)
    assert importlib.import_module("mcsim.plots") is mcsim.plots
