"""Runs every example in the README, the manual and the docstrings, and checks every job."""

import contextlib
import doctest
import inspect
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import healpy as hp
import msgspec
import numpy as np
import pytest
from campaigns import MPIEXEC

import mcsim
from mcsim.cli.main import main
from mcsim.config import file, keys
from mcsim.estimators.hybrid.joining import HybridConfig
from mcsim.estimators.ilc.settings import IlcConfig
from mcsim.estimators.pcl.pseudo_spectra import PclConfig
from mcsim.estimators.qml.solvers import QmlConfig

pytestmark = pytest.mark.usefixtures("rough_aliasing")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PACKAGES = [path.parent.name for path in ROOT.glob("mcsim/*/__init__.py")]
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


def write_a_users_map_and_mask():
    """Write a map and a mask like Planck's: NESTED, in single precision, and the map in K."""
    noise = mcsim.Noise(depth_p_uk_arcmin=5)
    observation = mcsim.Observation(
        nside=32, lmax=95, beam_fwhm_arcmin=120, pixel_window=True, mask="galactic", noise=noise
    )
    maps = np.where(observation.mask > 0, 1e-6 * observation.simulate(0), hp.UNSEEN)
    form = {"nest": True, "dtype": np.float32, "coord": "G"}
    hp.write_map("map.fits", hp.reorder(maps, r2n=True), column_units="K_CMB", **form)
    hp.write_map("mask.fits", hp.reorder(observation.mask, r2n=True), **form)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_and_links_work(page, tmp_path, monkeypatch, request):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

    # `estimate` ranks a map among the fewest skies that it ever takes, instead of 999.
    monkeypatch.setattr("mcsim.campaign.estimation._MOST_SKIES", 199)
    monkeypatch.chdir(tmp_path)
    for folder in ("jobs", "analysis"):
        Path(folder).symlink_to(ROOT / folder)
    if '"map.fits"' in text or '"mask.fits"' in text:
        write_a_users_map_and_mask()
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


def test_the_README_opens_with_ten_lines_that_give_the_right_band_powers(tmp_path, monkeypatch):
    text, namespace = PAGES[0].read_text(encoding="utf-8"), {}
    block = re.search(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]
    assert len(block.splitlines()) <= 10
    monkeypatch.chdir(tmp_path)
    write_a_users_map_and_mask()
    exec(block, namespace)
    deviations = (namespace["powers"] - namespace["estimator"].expected) / namespace["errors"]
    assert np.isfinite(deviations[:, :4]).all()
    assert 0.5 < np.nanstd(deviations) < 1.5


def public_objects():
    """Yield every public name, and every public method and property of the public classes."""
    for module in (mcsim, mcsim.plots):
        for name in module.__all__:
            yield name, (owner := getattr(module, name))
            for member, value in inspect.getmembers(owner) if inspect.isclass(owner) else ():
                is_public = not member.startswith("_") or member == "__call__"
                if is_public and (inspect.isroutine(value) or isinstance(value, property)):
                    yield f"{name}.{member}", value


def test_the_examples_in_docstrings_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False)
    for name, value in public_objects():
        names = {"mcsim": mcsim, "np": np, "hp": hp}
        runner.run(parser.get_doctest(inspect.getdoc(value) or "", names, name, None, 0))
    assert runner.failures == 0  # the runner has printed each of them
    assert runner.tries >= 25


@pytest.mark.parametrize(
    ("name", "settings", "others"),
    [
        (
            "Observation",
            keys.SkySettings,
            {
                "mask",
                "noise",
                "filter",
                "channels",
                "foregrounds",
                "systematics",
                "effects",
                "precision",
                "backend",
            },
        ),
        ("Channel", keys.ChannelSettings, set()),
        ("Noise", keys.NoiseSettings, set()),
        ("pcl", PclConfig, {"observation"}),
        ("qml", QmlConfig, {"observation"}),
        ("ilc", IlcConfig, {"observation"}),
        ("hybrid", HybridConfig, set()),
    ],
)
def test_a_docstring_names_every_key_and_no_other(name, settings, others):
    text = inspect.getdoc(getattr(mcsim, name))
    section = re.search(r"^Parameters\n-+\n(.*?)\n\w+\n-+\n", text, re.MULTILINE | re.DOTALL)[1]
    heads = [line.split(" : ")[0] for line in section.splitlines() if line[:1].strip()]
    assert set(re.findall(r"\w+", " ".join(heads))) == {*settings.__struct_fields__, *others}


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_source_files_that_a_page_names_exist(page):
    folders = "|".join(["mcsim", "tests", "jobs", "analysis", *PACKAGES])
    paths = re.findall(rf"`(?:python )?((?:{folders})/[\w/.]*)`", page.read_text(encoding="utf-8"))
    missing = [path for path in paths if not (ROOT / path).exists()]
    assert [path for path in missing if not (ROOT / "mcsim" / path).exists()] == []


@pytest.mark.parametrize("job", sorted(ROOT.glob("jobs/**/*.toml")), ids=lambda job: job.stem)
def test_every_job_is_a_valid_campaign(job):
    assert file.read(job).layouts
