"""Imports point one way, and the light commands stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import mcsim

PACKAGE = Path(mcsim.__file__).parent
SCIENCE = ["backends", "sphere", "observation", "filters", "covariance", "estimators", "inference"]
ORDER = [*SCIENCE, "io", "results", "config", "api", "runtime", "campaign", "report", "cli"]


def imports():
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in node.names:
                    yield path.relative_to(PACKAGE), (prefix + name.name).split(".")


def test_a_layer_imports_only_those_before_it():
    upward = {
        (path.parts[0], rest[0])
        for path, (top, *rest) in imports()
        if top == "mcsim" and rest and rest[0] in ORDER[ORDER.index(path.parts[0]) + 1 :]
    }
    assert not upward


def test_one_module_knows_of_mpi_and_the_science_of_no_files():
    users = {str(path) for path, names in imports() if names[0] == "mpi4py"}
    assert users == {"runtime/team.py"}
    assert not [p for p, n in imports() if n[0] in ("h5py", "astropy") and p.parts[0] in SCIENCE]


def test_help_and_status_import_nothing_heavy():
    script = (
        "import sys, mcsim.cli.main, mcsim.runtime.status\n"
        "print({'scipy', 'numba', 'healpy', 'mpi4py', 'matplotlib', 'h5py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_public_name_exists():
    assert all(getattr(mcsim, name) is not None for name in mcsim.__all__)
