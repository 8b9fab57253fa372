"""Runs every example in the README and the manual, page by page, and checks every job."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import msgspec
import pytest
from campaigns import MPIEXEC

import mcsim
from mcsim.cli.main import main
from mcsim.config import file, keys

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BASE = {"sky": {"nside": 64}, "estimators": {"flat": {"kind": "pcl"}}}


def run_line(line, data):
    line = line.replace("$DATA", str(data()) if "$DATA" in line else "")
    program, *arguments = shlex.split(line, comments=True)
    if program == "mcsim" and ">" in arguments:
        with Path(arguments[-1]).open("w") as target, contextlib.redirect_stdout(target):
            assert main(arguments[:-2]) == 0
    elif program == "mcsim":
        assert main(arguments) == 0, line
    elif program == "make":  # the targets take minutes, and this very test is one of them
        subprocess.run(["make", "--dry-run", "-C", ROOT, *arguments], check=True)
    else:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        program = MPIEXEC if program == "mpiexec" else program
        subprocess.run([program, *arguments], check=True, env=os.environ | {"PATH": search})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_and_links_work(page, tmp_path, monkeypatch, request):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

    monkeypatch.chdir(tmp_path)
    for folder in ("jobs", "analysis"):
        Path(folder).symlink_to(ROOT / folder)
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if named := re.match(r"# (\w+\.(toml|py))\n", block):
            Path(named[1]).write_text(block)
        elif language == "toml":
            fragment = tomllib.loads(block)
            file.read(fragment | {key: BASE[key] | fragment.get(key, {}) for key in BASE})
        elif language == "python":
            exec(block, namespace)
        elif language == "sh":
            for line in block.replace("\\\n", "").splitlines():
                run_line(line, lambda: request.getfixturevalue("public_data"))
        else:
            assert language == "text"


def key_names(info):
    for field in getattr(info, "fields", ()):
        yield field.name
        yield from key_names(field.type)
    parts = [getattr(info, name, None) for name in ("item_type", "value_type")]
    for part in filter(None, [*getattr(info, "types", ()), *parts]):
        yield from key_names(part)


def test_every_key_and_public_name_is_in_the_manual():
    quoted = re.findall(
        r"`[^`]+`", "".join(page.read_text(encoding="utf-8") for page in PAGES).replace("```", "`")
    )
    words = set(re.findall(r"\w+", " ".join(quoted)))
    names = {
        *key_names(msgspec.inspect.type_info(keys.Settings)),
        *mcsim.__all__,
        *mcsim.plots.__all__,
    }
    assert names - words == {"__version__"}


@pytest.mark.parametrize("job", sorted(ROOT.glob("jobs/**/*.toml")), ids=lambda job: job.stem)
def test_every_job_is_a_valid_campaign(job):
    assert file.read(job).layouts
