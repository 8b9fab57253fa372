"""The oldest releases that setup.cfg allows, installed and put to work."""

import configparser
import re
import subprocess
import sys
from pathlib import Path

import pytest
from campaigns import campaign, command, write

OLDEST = ["h5py", "astropy"]  # whose older releases install beside a new numpy, and then fail


@pytest.fixture
def oldest(tmp_path):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    floors = dict(re.findall(r"(\S+)>=([\d.]+)", setup["options"]["install_requires"]))
    pins = [f"{name}=={floors[name]}" for name in OLDEST]
    options = ["--no-deps", "--no-compile", "--only-binary=:all:", "--retries=0", "--timeout=20"]
    pip = [sys.executable, "-m", "pip", "install", "--target", tmp_path / "oldest", *options]
    done = subprocess.run([*pip, *pins], capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"pip cannot install {' '.join(pins)} here")
    return {"PYTHONPATH": str(tmp_path / "oldest")}, floors


def test_maps_and_results_are_written_and_read_with_them(oldest, tmp_path):
    variables, floors = oldest
    write(campaign(4, run={"precision": "single"}), tmp_path / "c.toml")
    for line in ("simulate c.toml -o sky.fits", "run c.toml", "estimate c.toml sky.fits -o map"):
        done = command(*line.split(), cwd=tmp_path, variables=variables)
        assert done.returncode == 0, done.stderr
    script = "import mcsim; print(mcsim.load('map').provenance['versions']['h5py'])"
    used = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert used.startswith(floors["h5py"])
