"""Two channels that differ in everything, and their dense matrices, made from the definitions."""

import itertools

import brute_force
import healpy as hp
import numpy as np
from campaigns import ideal
from scipy.constants import h, k

from mcsim.observation.sky import theory

GHZ = {"lo": 40.0, "hi": 280.0}
WIDTHS = {"lo": 2400, "hi": 1200}  # in arcmin, times nside
SIGMAS = {"lo": (15.0, 0.3), "hi": (25.0, 0.5)}
R, CORRELATION = 0.5, 0.3
AMPLITUDES = {"dust": (300, 4, 2), "synchrotron": (200, 3, 1)}
SLOPES = {"dust": (-0.3, -0.4, -0.2), "synchrotron": (-0.5, -0.7, -0.9)}


def pure(nside):
    """An estimator whose smooth weights differ between the channels, and between T and P."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    mask = {"source": 1.2 + x, "source_p": (1.01 + z) ** 2}
    return {"kind": "pcl", "purify_b": True, "mask": mask, "epsilon": 0.2}


def masks(nside):
    """For T and for polarisation, by channel."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    cuts = {"lo": (abs(z) > 0.21, z > -0.45), "hi": (x < 0.7, y + z < 0.9)}
    return {name: np.array(both, float) for name, both in cuts.items()}


def hits(nside, splits, uneven=True):
    """For each split, by channel."""
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    base = {"lo": 1.5 + x, "hi": 2 + y * z - z}
    return {
        name: [own * (1 + i + 0.6 * np.sin(3 * y + i) if uneven else 1) for i in range(splits)]
        for name, own in base.items()
    }


def campaign(nside=8, splits=1, uneven=True, noisy=True, lmax=None, **estimators):
    channels = {}
    for name, (of_t, of_p) in masks(nside).items():
        own, (t, p) = hits(nside, splits, uneven)[name], SIGMAS[name]
        channels[name] = {
            "frequency_ghz": GHZ[name],
            "beam_fwhm_arcmin": WIDTHS[name] / nside,
            "mask": {"source": of_t, "source_p": of_p},
            "noise": {"hits": own if uneven else own[0], "sigma_t_uk": t * noisy},
        }
        channels[name]["noise"]["sigma_p_uk"] = p * noisy
    galaxy = {
        name: {f"amplitude_{s}_uk2": a for s, a in zip(["tt", "ee", "bb"], own, strict=True)}
        | {f"alpha_{s}": a for s, a in zip(["tt", "ee", "bb"], SLOPES[name], strict=True)}
        for name, own in AMPLITUDES.items()
    }
    table = {
        "run": {"precision": "double", "realisations": 100},
        "sky": {"nside": nside, "r": R, "lmax": lmax},
        "noise": {"splits": splits},
        "channels": channels,
        "foregrounds": galaxy | {"correlation": CORRELATION},
        "estimators": estimators or {"flat": {"kind": "pcl", "bands": 3, "models": ["exact"]}},
    }
    return ideal(table)


def scaling(name, ghz):
    def in_cmb_units(nu):
        x, y = (1e9 * nu * h / (k * kelvin) for kelvin in (2.7255, 20))
        antenna = nu**2.54 / np.expm1(y) if name == "dust" else nu**-3.0
        return antenna * np.expm1(x) ** 2 / (x**2 * np.exp(x))

    return in_cmb_units(ghz) / in_cmb_units(353.0 if name == "dust" else 23.0)


def sky_spectra(a, b, lmax):
    """The six raw C_l between two channels. They are the same with the fields exchanged."""
    ell = np.arange(lmax + 1).clip(1)
    laws = {
        name: np.array(
            [size * (ell / 80) ** slope for size, slope in zip(own, SLOPES[name], strict=True)]
        )
        * (2 * np.pi * (ell > 1) / (ell * (ell + 1)))
        for name, own in AMPLITUDES.items()
    }
    total = theory.scalar_spectra("planck2018", lmax) + R * theory.tensor_spectra(
        "planck2018", lmax
    )
    for one, other in itertools.product(laws, repeat=2):
        factor = (
            scaling(one, GHZ[a]) * scaling(other, GHZ[b]) * (1 if one == other else CORRELATION)
        )
        total[:3] += factor * np.sqrt(laws[one] * laws[other])
    return total


def signal(a, b, nside, lmax):
    beams = [hp.gauss_beam(np.radians(WIDTHS[name] / nside / 60), lmax) for name in (a, b)]
    return brute_force.signal_covariance(sky_spectra(a, b, lmax) * beams[0] * beams[1], nside)


def split_variances(name, nside, splits, uneven):
    """The variance (split, Stokes pixel), where the hits of all splits add up to a mean of 1."""
    own, (t, p) = np.array(hits(nside, splits, uneven)[name]), SIGMAS[name]
    return np.hstack([sigma**2 * own.sum(axis=0).mean() / own for sigma in (t, p, p)])


def moments(filters, spectra, nside, lmax, splits, uneven):
    """The mean (S, l) of the signal's pseudo-spectra, and the covariance (S, l, S', l') of all.

    `filters` are two dicts of dense matrices by channel, and `spectra` two lists of names.
    """
    linked, noise = {}, {}
    for (a, left), (c, right) in itertools.product(filters[0].items(), filters[1].items()):
        linked[a, c] = brute_force.by_field(left @ signal(a, c, nside, lmax) @ right.T)
        if a == c:
            variances = split_variances(a, nside, splits, uneven)
            noise[a] = [brute_force.by_field(left * variance @ right.T) for variance in variances]

    def link(one, other):
        (x, a, i), (y, c, j) = one, other
        return linked[a, c][x, y] + (noise[a][i][x, y] if (a, i) == (c, j) else 0)

    def terms(name):
        """The pairs of (field, channel, split) whose mean product is this spectrum."""
        kinds, a, b = name.split(":")
        x, y = map("TEB".index, kinds)
        pairs = itertools.product(range(splits), repeat=2)
        return [((x, a, i), (y, b, j)) for i, j in pairs if a != b or i != j or splits == 1]

    def wick(first, second):
        return np.mean(
            [
                link(p, r) * link(q, s) + link(p, s) * link(q, r)
                for (p, q), (r, s) in itertools.product(terms(first), terms(second))
            ],
            axis=0,
        )

    left, right = (brute_force.averaging(len(next(iter(f.values()))) // 3) for f in filters)
    covariance = [[left @ wick(one, other) @ right.T for other in spectra[1]] for one in spectra[0]]
    means = []
    for (x, a, _), (y, b, _) in (terms(name)[0] for name in spectra[0] if filters[0] is filters[1]):
        means.append(left @ linked[a, b][x, y].diagonal())
    return np.array(means), np.array(covariance).transpose(0, 2, 1, 3)
