"""Plots the TT that jobs/wmap9.toml gives against WMAP's published spectrum.

Run as ``python analysis/wmap9.py OUT wmap_tt_spectrum_9yr_v5.txt FIGURE.png``.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import mcsim

if __name__ == "__main__":
    out, published_file, figure_file = sys.argv[1:]
    cross, published = mcsim.load(out)["cross"], np.loadtxt(published_file)[:, 1]
    shown = cross.ell_max <= 281
    binned = published[: 20 * shown.sum()].reshape(-1, 20).mean(axis=1)
    ell, values, sigma = (
        cross.ell[shown],
        cross.mean[0, shown],
        cross.sigma("exact")[0, shown],
    )

    figure = Figure(figsize=(6, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    edges = np.r_[cross.ell_min[shown], 282] - 0.5
    top.stairs(binned, edges, baseline=None, color="black", label="WMAP9, published")
    top.errorbar(ell, values, sigma, fmt="o", ms=4, color="#0072B2", label="mcsim, V × W")
    top.set_ylabel("$D_ℓ^{TT}$ [µK²]")
    top.legend(frameon=False)
    bottom.axhspan(0.95, 1.05, color="0.88")
    bottom.plot(ell, values / binned, "o", ms=4, color="#0072B2")
    bottom.set(xlabel="ℓ", ylabel="ratio")
    figure.savefig(figure_file, dpi=90)
