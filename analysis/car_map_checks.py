"""Counts how often the checks of a given map refuse or doubt CAR maps that pixell drew.

Usage: python analysis/car_map_checks.py [RIGHT [WRONG]], with the number of right maps, and of maps
with each fault, in each set-up. The skies have power to twice sky.lmax, as a real sky would.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from pixell import curvedsky, enmap

import mcsim

DEPTH = 10  # of Q and U, in µK arcmin
# The pixel's side in degrees, the rings, the ranges of dec and RA, and the filter's cuts.
SET_UPS = {
    "sphere": (3, "cc", (-90, 90), None, None),
    "band": (2, "fejer1", (-63, 23), None, None),
    "fine band": (0.5, "fejer1", (-63, 23), None, None),
    "filtered band": (2, "fejer1", (-63, 23), None, (9, 5)),
    "patch": (0.75, "cc", (-55, -25), (335, 25), None),
    "filtered patch": (0.75, "cc", (-55, -25), (335, 25), (25, 15)),
}


class SetUp:
    """An observation with uneven noise, its estimator, and pixell's maps of it."""

    def __init__(self, side: float, rings: str, dec: Any, ra: Any, cuts: Any) -> None:
        car = {"resolution_arcmin": 60 * side, "rings": rings, "dec_deg": dec, "ra_deg": ra}
        self.lmax, self.fwhm, self.cuts = int(90 / side), 90 * side, cuts
        wide = mcsim.Observation(car=car, lmax=2 * self.lmax - 1)
        self.theory, self.blank = wide.theory, enmap.zeros(wide.shape, wide.wcs)
        y, x = (np.linspace(0, 1, count) for count in wide.shape)
        depth = DEPTH * np.outer(0.5 + y, 1 + 0.3 * np.sin(2 * np.pi * x))
        self.ivar = wide.hits * wide.sky_fraction * 41253 * 3600 / wide.hits.size * 2 / depth**2
        mask = np.hypot(y[:, None] - 0.6, x - 0.3) > 0.08
        fourier = cuts and {"fourier": {"lx": cuts[0], "ly": cuts[1], "undo_pixel_window": True}}
        self.keys = {"car": car, "mask": mask, "filter": fourier}
        self.stated = {"beam_fwhm_arcmin": self.fwhm, "noise": {"ivar": self.ivar}}
        self.taper = {"method": "C2", "radius_deg": 5 * side}

    def estimator(self, without: str = "") -> mcsim.Estimator:
        stated = {key: value for key, value in self.stated.items() if key != without}
        observation = mcsim.Observation(**self.keys, **stated)
        return mcsim.pcl(observation, bands=self.lmax // 6, apodise=self.taper)

    def draw(self, seed: int, *, window: bool = True, beam: float = 1, noise: float = 1) -> Any:
        tt, ee, bb, te, _, _ = self.theory
        ell, sigma = np.arange(len(tt)), beam * np.radians(self.fwhm / 60) / np.sqrt(8 * np.log(2))
        spectra = np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]])
        spectra *= np.exp(-ell * (ell + 1) * sigma**2)
        sky = curvedsky.rand_map((3, *self.blank.shape), self.blank.wcs, spectra, seed=seed)
        sky = enmap.apply_window(sky) if window else sky
        deviates = np.random.default_rng(seed).normal(size=sky.shape)
        return sky + noise * deviates / np.sqrt(self.ivar * [[[1]], [[0.5]], [[0.5]]])

    def faults(self) -> Iterator[tuple[str, mcsim.Estimator, Callable[[int], Any]]]:
        right, draw = self.estimator(), self.draw
        yield "none", right, draw
        yield "in K", right, lambda seed: draw(seed) / 1e6
        yield "sign of U", right, lambda seed: draw(seed) * [[[1]], [[1]], [[-1]]]
        yield "no pixel window", right, lambda seed: draw(seed, window=False)
        yield "beam 1.5 times wider", right, lambda seed: draw(seed, beam=1.5)
        yield "twice the noise", right, lambda seed: draw(seed, noise=2)
        yield "premasked", right, lambda seed: draw(seed) * right.weight
        yield "rows reversed", right, lambda seed: np.array(draw(seed))[:, ::-1]
        yield "beam not stated", self.estimator("beam_fwhm_arcmin"), draw
        yield "noise not stated", self.estimator("noise"), draw


def outcome(estimator: mcsim.Estimator, maps: Any) -> str:
    """Return the kind of the refusal or of the warnings that a map gets, or "accepted"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimator(maps, filtered=False)
        except mcsim.InputError as error:
            return f"refused: {error.notice.kind}"
    kinds = {getattr(warning.message.args[0], "kind", "") for warning in caught}
    kinds.discard("withheld bands")
    return f"warned: {', '.join(kinds)}" if kinds else "accepted"


def main(right: int = 40, wrong: int = 4) -> None:
    for name, numbers in SET_UPS.items():
        for fault, estimator, draw in SetUp(*numbers).faults():
            seeds = range(right if fault == "none" else wrong)
            counts = Counter(outcome(estimator, draw(seed)) for seed in seeds)
            print(f"{name:15} {fault:21} {dict(counts)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
