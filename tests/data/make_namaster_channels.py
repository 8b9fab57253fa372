"""Stores NaMaster's band powers of two channels in namaster_channels.npz.

Run from tests/ as ``python -m data.make_namaster_channels PYTHON``, naming one that has pymaster.
"""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_name("namaster_channels.npz")
NSIDE, LMAX, WIDTH, INDEX = 32, 64, 7, 5


def case():
    import two_channels

    flat = {"kind": "pcl", "bands": WIDTH, "epsilon": 0.2, "models": ["narrow_kernel"]}
    return two_channels.campaign(NSIDE, 2, flat=flat)


def write_inputs():
    import two_channels

    import mcsim

    observation = mcsim.build(case())["flat"].observation
    hits = [np.sum(own, axis=0) for own in two_channels.hits(NSIDE, 2).values()]
    masks = zip(two_channels.masks(NSIDE).values(), hits, strict=True)
    weights = [mask * h / (h.mean() + 0.2 * h) for mask, h in masks]
    np.savez(STORED, maps=observation.simulate(INDEX), weights=weights, beams=observation.transfer)


def replace_by_band_powers():
    import pymaster as nmt

    given, edges = dict(np.load(STORED)), np.r_[2 : LMAX + 1 : WIDTH, LMAX + 1]
    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": LMAX, "lmax_mask": 2 * LMAX}
    fields = {
        (name, split, kinds): nmt.NmtField(
            given["weights"][c, spin],
            given["maps"][c, split, rows],
            beam=given["beams"][c, spin],
            **options,
        )
        for c, name in enumerate(["lo", "hi"])
        for split in range(2)
        for spin, (kinds, rows) in enumerate({"T": slice(1), "EB": slice(1, 3)}.items())
    }
    bands, found = nmt.NmtBin.from_edges(edges[:-1], edges[1:]), {}
    for (a, i, left), (b, j, right) in itertools.product(fields, repeat=2):
        if (a, i) != (b, j):
            powers = nmt.compute_full_master(fields[a, i, left], fields[b, j, right], bands)
            for (x, y), row in zip(itertools.product(left, right), powers, strict=True):
                found.setdefault(f"{x}{y}:{a}:{b}", []).append(row)
    np.savez(STORED, **{name: np.mean(rows, axis=0) for name, rows in found.items()})


if __name__ == "__main__":
    if sys.argv[1:]:
        write_inputs()
        subprocess.run([sys.argv[1], __file__], check=True)
    else:
        replace_by_band_powers()
