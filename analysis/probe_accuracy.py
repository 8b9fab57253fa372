"""The true rms error of sigma under `exact_accuracy`, over the error that it claims.

Run as ``python analysis/probe_accuracy.py [SO_HITS [SHARP_MASK]]``, with the Simons Observatory's
map of hits and Planck's mask with its holes, if you have them. The truth is `exact` by every mode.
docs/covariance.md quotes the result.
"""

import sys
import tempfile

import numpy as np

import mcsim
from mcsim.sphere import probes

ACCURACY = 0.005
DRAWS = {32: 20, 64: 12}  # by nside; the few lowest bands need many for a stable ratio
RANGES = [(2, 31), (32, 64), (65, 128)]
TAPERED = {"kind": "pcl", "bands": 10, "apodise": {"method": "C2", "radius_deg": 12}}
TAPERED |= {"remove_dipole": False}
PLANCK = {"noise": {"hits": "planck", "depth_p_uk_arcmin": 5}, "mask": {}}


def predicted(table: dict, **keys: object) -> mcsim.EstimatorResult:
    with tempfile.TemporaryDirectory() as out:
        changes = {f"estimators.p.{key}": value for key, value in keys.items()}
        return mcsim.predict(table, out, overrides=changes, quiet=True)["p"]


def compare(name: str, nside: int, sections: dict, **keys: object) -> None:
    sky = {"nside": nside, "r": 0.01, "beam_fwhm_arcmin": 1920 / nside, "pixel_window": False}
    keys = {key: value for key, value in (TAPERED | keys).items() if value is not None}
    table = {"sky": sky, "estimators": {"p": keys | {"models": ["exact"]}}} | sections
    whole, signs, true, claimed = predicted(table, exact_accuracy=0), probes.signs, [], []
    for draw in range(DRAWS[nside]):  # mcsim always takes the same signs, which are but one trial
        probes.signs = lambda seed, count, draw=draw: signs([*seed, draw], count)
        probed = predicted(table, exact_accuracy=ACCURACY)
        true.append(probed.sigma("exact") / whole.sigma("exact") - 1)
        claimed.append(probed.model_error_by_band("exact"))
    probes.signs = signs
    cells = []
    for low, high in RANGES:
        if (inside := (low <= whole.ell) & (whole.ell <= high)).any():
            rms = [np.sqrt(np.mean(np.array(one)[..., inside] ** 2)) for one in (true, claimed)]
            cells.append(f"{rms[0] / rms[1]:.2f} of {rms[1]:.2%}")
        else:
            cells.append("")
    means = np.mean(true, axis=(1, 2))  # of each draw, over the spectra and the bands
    cells.append(f"{means.mean():.3%} ± {means.std(ddof=1) / np.sqrt(len(means)):.3%}")
    print(f"| {name}, nside {nside} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print(f"| | {' | '.join(f'l {low}-{high}' for low, high in RANGES)} | mean error |")
    for nside in DRAWS:
        compare("plain", nside, PLANCK)
        compare("pure B", nside, PLANCK, purify_b=True)
        for hits in sys.argv[1:2]:
            compare(
                "Simons hits", nside, {"noise": {"hits": hits, "depth_p_uk_arcmin": 3.7}}, epsilon=0
            )
        for mask in sys.argv[2:]:
            compare("sharp mask", nside, PLANCK | {"mask": {"source": mask}}, apodise=None)
