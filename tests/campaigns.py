"""Small campaigns, and the dense matrices of their skies."""

import os
import shutil
import subprocess
import sys

import brute_force
import numpy as np
import tomli_w
from forked import warm_mcsim

import mcsim
from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.base.cache import SetupCache
from mcsim.config import file

C2 = {"method": "C2", "radius_deg": 25}
WHITE = {"hits": "planck", "sigma_t_uk": 20.0, "sigma_p_uk": 0.2}
NOISES = {
    "white": WHITE,
    "matrix": WHITE | {"detector_angles_deg": [0, 60]},
    "knee": WHITE | {"knee": {"ell_t": 10, "ell_p": 6, "slope_t": -2.0}},
    "stripes": WHITE | {"stripes": {"knee_ell": 8}},
}
MCSIM = [sys.executable, "-m", "mcsim"]


def campaign(nside=8, noise=WHITE, sky=None, run=None, checks=(), **estimators):
    return {
        "run": {"precision": "double", "realisations": 100, **(run or {})},
        "sky": {"nside": nside, "r": 0.5, "beam_fwhm_arcmin": 2400 / nside, **(sky or {})},
        **({"noise": dict(noise)} if noise else {}),
        "mask": {},
        "estimators": estimators or {"flat": {"kind": "pcl", "bands": 3}},
        "checks": list(checks),
    }


def ideal(table):
    """The campaign of a band-limited sky with no pixel window or dipole, as the references have."""
    keys = {
        "pcl": {"remove_dipole": False},
        "qml": {"remove_dipole": False, "allow_for_aliasing": False},
        "hybrid": {"allow_for_aliasing": False},
    }
    estimators = {
        name: keys.get(own["kind"], {}) | {"exact_accuracy": 0} | own
        for name, own in table["estimators"].items()
    }
    window = {"pixel_window": "simulate_nside" in table["sky"]}
    return table | {"sky": window | table["sky"], "estimators": estimators}


def ideal_campaign(*arguments, **keys):
    return ideal(campaign(*arguments, **keys))


def write(table, path):
    path.write_text(tomli_w.dumps(table))
    return path


def run(table, out, realisations=None, **overrides):
    return mcsim.run(table, out, realisations=realisations, overrides=overrides, quiet=True)


def predict(table, out):
    return mcsim.predict(table, out, quiet=True)


def with_set_up_of(results, out):
    """Give the folder `out` the cached matrices of an earlier campaign, and return it."""
    (out / "setup").mkdir(parents=True, exist_ok=True)
    for path in results.path.parent.glob("setup/*.arrays"):
        shutil.copy(path, out / "setup")
    return out


def command_line(ranks=1, afresh=False):
    """The start of a line that runs `mcsim`: in warm processes, or `afresh` as a user's does."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    # A warm process can take over a rank's connection only to MPICH's mpiexec.
    return launcher + (MCSIM if afresh or "MCSIM_TEST_MPIEXEC" in os.environ else warm_mcsim())


def command(*arguments, ranks=1, timeout=120, variables=None, **options):
    """Run `mcsim`. It starts afresh with `variables` or `options`, which may act on imports."""
    return subprocess.run(
        [*command_line(ranks, afresh=bool(variables or options)), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (variables or {}),
        **options,
    )


MPIEXEC = os.environ.get("MCSIM_TEST_MPIEXEC", f"{sys.prefix}/bin/mpiexec")


def observation_of(table):
    """The arrays that a campaign's observation comes to."""
    return Experiment.of(Inputs(file.read(table).settings), SetupCache()).model


def model_of(table):
    """Those of its only channel."""
    return observation_of(table).first


def built(table, name):
    """One of a campaign's estimators, with its filter and matrices."""
    definition = file.read(table)
    experiment = Experiment.of(Inputs(definition.settings), SetupCache())
    return Estimators(experiment, definition.specs)[name]


def dense_noise(sky):
    """N from the definition of each term, with no use of the term's own methods."""
    size = 3 * len(sky.mask)
    if sky.noise.white is None:
        return np.zeros((size, size))
    root = brute_force.pixel_matrix(sky.noise.white.root)
    total = brute_force.product(root, root.T)
    if knee := sky.noise.correlated.get("knee"):
        gain = knee.gain.ravel()
        total += brute_force.signal_covariance(knee.spectra, sky.grid.nside) * np.outer(gain, gain)
    if stripes := sky.noise.correlated.get("stripes"):
        total += (stripes.spread @ stripes.spread.T).toarray()
    return total


def assert_within_chance(values, errors, centre=0.0):
    """No entry lies further off than the largest of so many does once in a thousand times."""
    from scipy.stats import norm

    assert np.abs((values - centre) / errors).max() < norm.isf(1e-3 / (2 * np.size(values)))


def assert_matches_simulations(estimator, model="exact"):
    assert_within_chance(*estimator.bias())
    assert_within_chance(*estimator.sigma_ratio(model), centre=1)
