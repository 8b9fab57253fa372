"""What the iterative QML loses against the dense one, at nside 32 with its default keys.

Run as ``python analysis/iterative_accuracy.py MASK HITS``, with a mask of Planck's and the Simons
Observatory's map of hits. Both sigmas are those of the exact model, by every mode.
"""

import sys

import numpy as np

import mcsim

KEYS = {"spectra": ["EE", "BB"], "bands": [2, 10, 20, 30, 40, 50, 60]}
KEYS |= {"allow_for_aliasing": False, "exact_accuracy": 0}


def main(mask: str, hits: str) -> None:
    print("| sky | steps | stated loss | worst sigma over the dense one's, from l = 10: EE | BB |")
    skies = {
        "a Planck mask": {"mask": mask, "noise": {"hits": "planck", "depth_p_uk_arcmin": 60}},
        "Simons Observatory hits": {"noise": {"hits": hits, "depth_p_uk_arcmin": 3}},
    }
    for name, keys in skies.items():
        sky = mcsim.Observation(nside=32, beam_fwhm_arcmin=120, pixel_window=False, **keys)
        iterative, dense = (mcsim.qml(sky, solver=one, **KEYS) for one in ("iterative", "dense"))
        ee, bb = np.max((iterative.sigma("exact") / dense.sigma("exact"))[:, 1:], axis=1)
        steps, loss = (iterative.chosen[key] for key in ("steps_p", "variance_loss_p"))
        print(f"| {name} | {steps} | {loss:.1%} | {ee:.3f} | {bb:.3f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
