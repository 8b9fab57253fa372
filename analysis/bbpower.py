"""BBPower's component separation, on the BB that mcsim exports for it.

Run as ``python analysis/bbpower.py OUT CLONE PYTHON``. OUT holds a run of `mcsim init so_sat`,
CLONE is the repository simonsobs/BBPower, and PYTHON has what its compsep_nopipe.py imports,
with sympy 1.10. The mean of n realisations is fitted, so each value should be right to its sigma
over the root of n.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mcsim


def write_templates(sky, folder: Path) -> list[str]:
    """BBPower takes D_l of TT, EE, BB and TE from l = 1, for r = 0 and for r = 1."""
    cmb = mcsim.Observation(nside=sky.nside, lmax=sky.tensors.shape[1] - 1).theory
    ell, paths = np.arange(cmb.shape[1]), [str(folder / f"r{r}.txt") for r in (0, 1)]
    for r, path in enumerate(paths):
        dl = (cmb + r * sky.tensors)[:4] * ell * (ell + 1) / (2 * np.pi)
        np.savetxt(path, np.c_[ell, dl.T][1:])
    return paths


def free(role: str, low: float, start: float, high: float) -> list:
    return [role, "tophat", [low, start, high]]


def component(name: str, keys: dict, beta: list, amplitude: list) -> dict:
    """No parameter starts at its true value."""
    emission = {f"{name} beta": beta, f"{name} pivot": ["nu0", "fixed", [keys["pivot_ghz"]]]}
    if "temperature_k" in keys:
        emission[f"{name} temperature"] = ["temp", "fixed", [keys["temperature_k"]]]
    power_law = {
        f"{name} amplitude_bb_uk2": amplitude,
        f"{name} alpha_bb": free("alpha", -2, -0.5, 1),
        f"{name} ell": ["ell0", "fixed", [80.0]],
    }
    return {
        "name": name,
        "sed": name.capitalize(),
        "cl": {"BB": "ClPowerLaw"},
        "sed_parameters": emission,
        "cl_parameters": {"BB": power_law},
    }


def configuration(results, folder: Path) -> dict:
    galaxy, data = results.settings["foregrounds"], str(folder / "bands.fits")
    dust = component("dust", galaxy["dust"], free("beta_d", 1, 1.6, 2), free("amp", 0, 20, 100))
    synchrotron = component(
        "synchrotron", galaxy["synchrotron"], free("beta_pl", -4, -3.1, -2), free("amp", 0, 2, 10)
    )
    cmb = {"r_tensor": free("r_tensor", -1, 0.001, 1), "A_lens": free("A_lens", 0, 0.9, 2)}
    return {
        "global": {
            "sim_ids": None,
            "config_copy": str(folder / "copy.yml"),
            "compute_dell": True,
            "data": {"cells_coadded": data, "cells_coadded_cov": data},
            "map_sets": {name: {} for name in sorted(results.sky.channels)},
        },
        "BBCompSep": {
            "output_dir": str(folder),
            "sampler": "fisher",
            "likelihood_type": "chi2",
            "pol_channels": ["B"],
            "l_min": 30,
            "l_max": 300,
            "cmb_model": {"cmb_templates": write_templates(results.sky, folder), "params": cmb},
            "fg_model": {"component_1": dust, "component_2": synchrotron},
        },
    }


def main(out: str, clone: str, python: str) -> None:
    results = mcsim.load(out)
    (estimator,) = results.values()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        estimator.write_sacc(folder / "bands.fits", "exact", layout="bbpower")
        # JSON is YAML too.
        (folder / "config.yml").write_text(json.dumps(configuration(results, folder)))
        # With -P, the script's own folder, which has a types.py, is not searched for modules.
        script = Path(clone) / "bbpower" / "compsep_nopipe.py"
        subprocess.run([python, "-P", script, "--config", folder / "config.yml"], check=True)
        fit = dict(np.load(folder / "fisher.npz"))
    truths = {"r_tensor": results.sky.r, "A_lens": 1.0}
    for name in ("dust", "synchrotron"):
        truths |= {f"{name} {k}": v for k, v in results.settings["foregrounds"][name].items()}
    print(f"| | went in | came out, of {results.realisations} skies | sigma of one sky |")
    sigmas = np.sqrt(np.linalg.inv(fit["fisher"]).diagonal())
    for name, value, sigma in zip(fit["names"], fit["params"], sigmas, strict=True):
        error = sigma / np.sqrt(max(results.realisations, 1))
        print(f"| {name} | {truths[name]:g} | {value:.5g} ± {error:.1g} | {sigma:.2g} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
