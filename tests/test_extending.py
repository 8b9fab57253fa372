"""An estimator, a filter, a noise term and a likelihood each take one file and one line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import campaigns
import numpy as np
import pytest

import mcsim

PACKAGE = Path(mcsim.__file__).parent
# By toy: its package, the file that names it, some text there, and what is put after that text.
TOYS = {
    "estimator": ("estimators", "estimators/__init__.py", "| CustomConfig", " | {}.ByHitsConfig"),
    "map_filter": (
        "observation",
        "config/keys.py",
        "whose type is a FilterConfig.",
        "\n    gain: {}.GainConfig | None = None",
    ),
    "noise": (
        "observation",
        "config/keys.py",
        "stripes: Stripes | None = None",
        "\n    floor: {}.FloorConfig | None = None",
    ),
    "likelihood": (
        "inference.band_likelihoods",
        "inference/band_likelihoods/__init__.py",
        "gaussian.deviations,",
        '\n    "wary": {}.deviations,',
    ),
}


def copy_with_toys(copy):
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("backends"))
    (copy / "backends").symlink_to(PACKAGE / "backends")  # with its compiled kernels
    for name, (package, registry, place, line) in TOYS.items():
        toy, module = Path(__file__).parent / "toys" / f"{name}.py", f"toy_{name}"
        shutil.copy(toy, copy.joinpath(*package.split("."), f"{module}.py"))
        text = (copy / registry).read_text(encoding="utf-8")
        assert text.count(place) == 1
        text = text.replace(place, place + line.format(module))
        (copy / registry).write_text(f"from mcsim.{package} import {module}\n{text}", "utf-8")


def test_a_campaign_runs_with_a_toy_of_each_kind(tmp_path):
    copy_with_toys(tmp_path / "mcsim")
    table = campaigns.campaign(
        noise=campaigns.WHITE | {"floor": {"sigma_uk": 0.4}},
        run={"realisations": 400},
        toy={"kind": "by_hits", "power": 0.5, "bands": 5},
        flat={"kind": "pcl", "bands": 5},
    )
    table["filter"] = {"gain": {"factor": 0.5}}
    table["fit"] = {"parameters": ["r"], "likelihood": ["gaussian", "wary"]}
    path = campaigns.write(table, tmp_path / "toys.toml")

    def run(*options):  # `python -m` takes the package from the working folder
        return campaigns.command("run", path, "-o", "out", *options, cwd=tmp_path, timeout=600)

    assert "filter.gain leaves nothing" in run("--set", "filter.gain.factor=0").stderr
    assert (done := run()).returncode == 0, done.stderr
    # The stored settings hold the toys' keys, so only the extended package can read them.
    script = shutil.copy(__file__, tmp_path)
    checked = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)},
        capture_output=True,
        text=True,
    )
    assert checked.returncode == 0, checked.stderr


def check(results):
    assert np.allclose(results["flat"].transfer, 0.5**2)
    for one in results.values():
        sigma = np.asarray(one.sigma("exact"))
        assert np.abs((one.mean - one.expected) / sigma).max() < 4 / 400**0.5
        assert np.allclose(one.sigma(), sigma, rtol=0.2, atol=0)
        usual, wary = (one.fit("r", "exact", name).sigma for name in ("gaussian", "wary"))
        assert wary == pytest.approx(2 * usual)


if __name__ == "__main__":
    check(mcsim.load("out"))
