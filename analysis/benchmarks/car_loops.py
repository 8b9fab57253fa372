"""One realisation on CAR pixels, by mcsim, by a pixell loop and by ducc0 at its best.

Run as ``python car_loops.py SKY WORK ROUNDS``. It prints a line for each round, with the processor
seconds of a realisation by each of the three. They take turns in one process, on one thread.
"""

import sys
import time
import warnings

import ducc0
import numpy as np
from pixell import curvedsky, enmap, utils

import mcsim
from mcsim.filters.weighted import Weighted
from mcsim.sphere import modes
from mcsim.sphere.labels import TEB

RESOLUTION_ARCMIN, LMAX = 5, 1024
SKIES = {"band": {"dec_deg": [-63, 23]}, "patch": {"dec_deg": [-50, -30], "ra_deg": [340, 20]}}
ACT_FILTER = {"lx": 90, "ly": 50, "undo_pixel_window": True}
WORKS = {
    "plain": {"sky.pixel_window": False},
    "window": {},
    "filter": {"filter.fourier": ACT_FILTER},
}


class Problem:
    """The observation, with the arrays that the peers need as images from north to south."""

    def __init__(self, sky: str, work: str) -> None:
        car = {"resolution_arcmin": RESOLUTION_ARCMIN, **SKIES[sky]}
        table = {
            "sky": {"car": car, "lmax": LMAX, "beam_fwhm_arcmin": 2 * RESOLUTION_ARCMIN},
            "noise": {"depth_t_uk_arcmin": 30},  # which differs from row to row in a pixel
            "estimators": {"none": {"kind": "input"}},
        }
        estimators = mcsim.build(table, overrides=WORKS[work])
        self.experiment = estimators["none"].observation._experiment
        (channel,) = self.experiment.model.channels.values()
        self.grid, self.spectra = channel.grid, channel.theory * channel.spectrum_transfer
        self.has_window, self.has_filter = work != "plain", work == "filter"
        # The times do not depend on the values of these maps.
        self.rng = np.random.default_rng(1)
        self.weight, self.sigma = self.rng.uniform(0.5, 1, (2, *self.grid.shape))


def mcsim_batch(p: Problem):
    simulator, weighted = p.experiment.simulator(0), Weighted(p.grid, p.weight.ravel(), LMAX)

    def batch():
        for skies in simulator.batches(range(p.experiment.model.batch_width)):
            filtered = weighted.apply(skies.splits("")[0], LMAX)
            modes.power(filtered, filtered, TEB.pairs)

    return batch


def pixell_loop(p: Problem):
    """The loop that pixell's users write, in its default double precision."""
    whole = enmap.fullsky_geometry(res=RESOLUTION_ARCMIN * utils.arcmin, variant="fejer1")
    south = whole[0][0] - int(p.grid.top) - p.grid.rows
    rows, columns = slice(south, south + p.grid.rows), slice(p.grid.columns)
    shape, wcs = enmap.slice_geometry(*whole, (rows, columns))
    (tt, ee, bb, te), zero = p.spectra[:4], np.zeros(LMAX + 1)
    spectra = np.array([[tt, te, zero], [te, ee, zero], [zero, zero, bb]])
    window = np.outer(*enmap.calc_window(shape))[:, : shape[1] // 2 + 1]
    ly, lx = enmap.laxes(shape, wcs)
    kept = np.outer(np.abs(ly) >= ACT_FILTER["ly"], np.abs(lx) >= ACT_FILTER["lx"])
    filtering = kept[:, : shape[1] // 2 + 1] / window

    def filtered(maps, factors):
        series = ducc0.fft.r2c(maps, axes=(1, 2))  # as pixell does, but without its complex copy
        series *= factors
        return enmap.ndmap(ducc0.fft.c2r(series, (1, 2), shape[1], False, 2), wcs)

    def realisation():
        alm = curvedsky.rand_alm(spectra, lmax=LMAX)
        maps = curvedsky.alm2map(alm, enmap.empty((3, *shape), wcs), method="cyl", nthread=1)
        maps = filtered(maps, window) if p.has_window else maps
        maps += p.sigma * p.rng.standard_normal(maps.shape)
        maps = filtered(maps, filtering) if p.has_filter else maps
        maps *= p.weight
        alm = curvedsky.map2alm(maps, lmax=LMAX, method="cyl", niter=0, nthread=1)
        return [curvedsky.alm2cl(alm[a], alm[b]) for a, b in TEB.pairs]

    return realisation


def ducc0_at_its_best(p: Problem):
    """Single precision, arrays that are reused, and no order m that the rings cannot hold.

    `theta_interpol` does not apply to these rings. On a band, the window along a ring is a factor
    on each m, which costs nothing.
    """
    grid, rings = p.grid, p.grid.rings
    mmax = min(LMAX, round(LMAX * np.sin(rings.theta).max()) + 50)
    ell = np.concatenate([np.arange(m, LMAX + 1) for m in range(mmax + 1)])
    info = curvedsky.alm_info(LMAX, mmax)
    tt, ee, bb, te = p.spectra[:4, ell]
    shared = np.divide(te, np.sqrt(tt), out=np.zeros(len(tt)), where=tt > 0)
    roots = np.sqrt([tt, ee - shared**2, bb]).astype(np.float32)
    shared, sigma, weight = (values.astype(np.float32) for values in (shared, p.sigma, p.weight))
    # Any kernel of the right length takes the same time.
    kernels = [p.rng.standard_normal(count, np.float32) / count for count in grid.shape]
    whole, padded = np.zeros((2, 3, grid.rows, grid.around), np.float32)
    maps, noise = whole[..., : grid.columns], np.empty((3, *grid.shape), np.float32)
    weighted = maps if rings.are_whole else padded[..., : grid.columns]
    options = {"lmax": LMAX, "mmax": mmax, "theta": rings.theta, **rings.for_ducc()}

    def each_spin(transform, alm, images):
        for spin, fields in ((0, slice(1)), (2, slice(1, 3))):
            transform(alm=alm[fields], map=images.reshape(3, -1)[fields], spin=spin, **options)

    def convolve(*axes):
        for axis in axes:
            ducc0.fft.convolve_axis(maps, maps, axis + 1, kernels[axis])

    def realisation():
        unit = p.rng.standard_normal((3, 2 * len(ell)), np.float32).view(np.complex64)
        unit[:, : LMAX + 1] = np.sqrt(2) * unit[:, : LMAX + 1].real
        alm = roots * unit
        alm[1] += shared * unit[0]
        each_spin(ducc0.sht.synthesis, alm, whole)
        if p.has_window:
            convolve(*([0] if rings.are_whole else [0, 1]))
        p.rng.standard_normal(dtype=np.float32, out=noise)
        np.add(maps, np.multiply(noise, sigma, out=noise), out=maps)
        if p.has_filter:
            convolve(0, 1)
        np.multiply(maps, weight, out=weighted)
        each_spin(ducc0.sht.adjoint_synthesis, alm, whole if rings.are_whole else padded)
        return [info.alm2cl(alm[a], alm[b]) for a, b in TEB.pairs]

    return realisation


def seconds_of(work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problem = Problem(*sys.argv[1:3])
    loops = [make(problem) for make in (mcsim_batch, pixell_loop, ducc0_at_its_best)]
    skies = [problem.experiment.model.batch_width, 1, 1]
    for loop in loops:  # a first call makes the tables
        loop()
    for _ in range(int(sys.argv[3])):
        print(*(seconds_of(loop) / count for loop, count in zip(loops, skies, strict=True)))
