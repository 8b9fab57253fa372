"""Prints how far each NaMaster call lies from its counterpart in mcsim, for docs/namaster.md.

Run as ``python analysis/namaster_counterparts.py``, where pymaster is installed. Each figure is the
largest difference over all spectra and bands.
"""

import healpy as hp
import numpy as np
import pymaster as nmt

import mcsim

NSIDE, LMAX, WIDTH, RADIUS_DEG, SIGMA_T_UK, FWHM_ARCMIN = 32, 64, 8, 15, 0.5, 120
SKY = {"nside": NSIDE, "lmax": LMAX, "r": 0.1, "beam_fwhm_arcmin": FWHM_ARCMIN, "mask": "galactic"}
SKY |= {"pixel_window": False}
NOISE = {"hits": "planck", "sigma_t_uk": SIGMA_T_UK}
SHARP = {"bands": WIDTH, "remove_dipole": False, "exact_accuracy": 0}  # as NaMaster's
KEYS = SHARP | {"apodise": {"method": "C2", "radius_deg": RADIUS_DEG}}

observation = mcsim.Observation(**SKY, noise=mcsim.Noise(**NOISE), precision="double")
flat = mcsim.pcl(observation, **KEYS)
maps, sigma = observation.simulate(0, seed=1), flat.sigma("exact").values
weight, beam = np.array(flat.weight), np.array(observation.transfer[0])
bins = nmt.NmtBin.from_edges(flat.ell_min, flat.ell_max + 1)

# NaMaster's seven spectra are TT, TE, TB, EE, EB, BE and BB. These convert between the orders.
TO_SIX, TO_SEVEN = [0, 3, 6, 1, 2, 4], [0, 3, 4, 1, 5, 5, 2]
MATCHING = {"n_iter": 0, "n_iter_mask": 0, "lmax": LMAX, "lmax_mask": 2 * LMAX, "beam": beam}


def report(label, ours, theirs, unit=None):
    """Print the largest difference in units of sigma, or else of the largest value."""
    difference = np.abs(np.asarray(ours) - theirs) / (
        np.abs(theirs).max() if unit is None else unit
    )
    print(f"  {label:<52}{difference.max():9.2g} {'of the peak' if unit is None else 'sigma'}")


def fields(maps, purify_b=False, weight=weight, **changes):
    """The spin-0 and the spin-2 field of some maps."""
    options = MATCHING | changes
    return (
        nmt.NmtField(weight, maps[:1], **options),
        nmt.NmtField(weight, maps[1:], purify_b=purify_b, **options),
    )


def coupled(first, second=None):
    """The seven pseudo-spectra between two pairs of fields."""
    (t1, p1), (t2, p2) = first, second or first
    return np.vstack([nmt.compute_coupled_cell(*pair) for pair in [(t1, t2), (t1, p2), (p1, p2)]])


def workspace_of(pair, bins=bins):
    return nmt.NmtWorkspace.from_fields(*pair, bins, is_teb=True)


def white_noise():
    """The seven pseudo-spectra of the noise: the pixel area times the mean of (weight sigma)²."""
    level = hp.nside2pixarea(NSIDE) * np.mean(weight**2 * SIGMA_T_UK**2 / observation.hits)
    polarised = 2 * level * (np.arange(LMAX + 1) >= 2)
    return np.array([np.full(LMAX + 1, level), polarised, polarised, *[0 * polarised] * 3])[
        TO_SEVEN
    ]


def master(pair, bins=bins):
    """NaMaster's band powers with no noise bias taken off, in mcsim's order."""
    return workspace_of(pair, bins).decouple_cell(coupled(pair))[TO_SIX]


def with_noise(estimator, maps):
    return estimator(maps) + estimator.noise_bias


def binned(spectra):
    edges = zip(flat.ell_min, flat.ell_max + 1, strict=True)
    return np.transpose([spectra[:, low:high].mean(axis=1) for low, high in edges])


def masks_and_bands():
    for method in ("C1", "C2"):
        ours = mcsim.pcl(observation, bands=WIDTH, apodise=KEYS["apodise"] | {"method": method})
        theirs = nmt.mask_apodization(np.array(observation.mask), RADIUS_DEG, method)
        report(f"mask_apodization, {method}", ours.weight, theirs)
    report("get_effective_ells", flat.ell, bins.get_effective_ells())
    report("gauss_beam", beam, hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX))
    in_dl = mcsim.pcl(observation, **KEYS, flat_in="Dl")
    theirs = master(fields(maps), nmt.NmtBin.from_edges(flat.ell_min, flat.ell_max + 1, True))
    report("is_Dell", with_noise(in_dl, maps), theirs, in_dl.sigma("exact"))
    ready = mcsim.Observation(**SKY | {"mask": weight}, noise=mcsim.Noise(**NOISE))
    report("a mask that is already apodised", mcsim.pcl(ready, **SHARP)(maps), flat(maps), sigma)


def band_powers():
    t, p = pair = fields(maps)
    workspace, pseudo, noise = workspace_of(pair), coupled(pair), white_noise()
    raw = mcsim.pcl(observation, **KEYS | {"bands": 1}, deconvolve=False)
    unit, theory = raw.sigma("exact"), observation.theory[TO_SEVEN]
    report("bin_cell", binned(observation.theory), bins.bin_cell(np.array(observation.theory)))
    report("compute_coupled_cell", with_noise(raw, maps), pseudo[TO_SIX, 2:], unit)
    report("couple_cell", raw.expected, workspace.couple_cell(theory)[TO_SIX, 2:], unit)
    matrix = workspace.get_coupling_matrix().reshape(LMAX + 1, 7, LMAX + 1, 7)
    report("get_coupling_matrix", raw.windows["BB", "EE"] / beam**2, matrix[2:, 6, :, 3])
    report("decouple_cell", with_noise(flat, maps), master(pair), sigma)
    report("decouple_cell of noise", flat.noise_bias, workspace.decouple_cell(noise)[TO_SIX], sigma)
    theirs = workspace.decouple_cell(workspace.couple_cell(theory))[TO_SIX]
    report("decouple_cell of couple_cell", flat.expected, theirs, sigma)
    parts = [(t, t, noise[:1]), (t, p, noise[1:3]), (p, p, noise[3:])]
    theirs = np.vstack([nmt.compute_full_master(a, b, bins, cl_noise=n) for a, b, n in parts])
    report("compute_full_master with cl_noise", flat(maps), theirs[TO_SIX], sigma)
    # A theory's EB and BE are one spectrum, so their two columns add.
    windows = np.einsum("sbtl,tu->sbul", workspace.get_bandpower_windows(), np.eye(6)[TO_SEVEN])
    report("get_bandpower_windows", flat.windows, windows[TO_SIX])


def splits():
    halved = mcsim.Observation(**SKY, noise=mcsim.Noise(**NOISE, splits=2), precision="double")
    cross, halves = mcsim.pcl(halved, **KEYS), halved.simulate(0, seed=1)
    first, second = map(fields, halves)
    workspace, unit = workspace_of(first), cross.sigma("exact")
    one, other = coupled(first, second), coupled(second, first)
    both = workspace.decouple_cell((one + other) / 2)[TO_SIX]
    report("two splits, the mean of both orders", cross(halves), both, unit)
    report("two splits, one order", cross(halves), workspace.decouple_cell(one)[TO_SIX], unit)


def simulations():
    # NaMaster takes the upper triangle by rows: TT, TE, TB, EE, EB, BB.
    theory = observation.theory[[0, 3, 4, 1, 5, 2]]
    silent = mcsim.pcl(mcsim.Observation(**SKY), **KEYS)
    options = {"spin_arr": [0, 2], "beam": [beam, beam], "lmax": LMAX}
    theirs = [nmt.synfast_spherical(NSIDE, theory, **options) for _ in range(1000)]
    unit = silent.sigma("exact")
    for label, skies in {
        "synfast_spherical": np.array(theirs),
        "simulate": silent.observation.simulate(range(1000), seed=1),
    }.items():
        powers = silent(skies)
        report(f"{label}, the mean of 1000", silent.expected, powers.mean(axis=0), unit)
        report(f"{label}, their scatter", unit, powers.std(axis=0, ddof=1), unit)


def covariances():
    """NaMaster is given the coupled spectra of signal and noise, over the mean square weight."""
    pair = fields(maps)
    signal = workspace_of(pair).couple_cell(observation.theory[TO_SEVEN])
    theirs = gaussian_sigma(pair, (signal + white_noise()) / np.mean(weight**2))
    ours = flat.sigma("narrow_kernel").values
    print(f"  {'largest |ratio of sigma - 1|':<46}", *(f"{name:>8}" for name in flat.spectra))
    for first in (2, 26):
        for label, ratio in {
            "gaussian_covariance / narrow_kernel": theirs / ours,
            "gaussian_covariance / exact": theirs / sigma,
            "narrow_kernel / exact": ours / sigma,
        }.items():
            worst = np.abs(ratio - 1)[:, flat.ell_min >= first].max(axis=1)
            print(f"  {f'{label}, l >= {first}':<46}", *(f"{one:8.2g}" for one in worst))


def gaussian_sigma(pair, spectra):
    """NaMaster's error bars in mcsim's order, from seven spectra."""
    between = {(0, 0): spectra[:1], (0, 1): spectra[1:3], (1, 0): spectra[1:3], (1, 1): spectra[3:]}
    variances = []
    for a, b in [(0, 0), (0, 1), (1, 1)]:
        matrix = nmt.gaussian_covariance(
            nmt.NmtCovarianceWorkspace.from_fields(pair[a], pair[b]),
            *(2 * a, 2 * b) * 2,
            *(between[ends] for ends in [(a, a), (a, b), (b, a), (b, b)]),
            nmt.NmtWorkspace.from_fields(pair[a], pair[b], bins),
        )
        variances.append(matrix.diagonal().reshape(len(flat.ell), -1).T)
    return np.sqrt(np.vstack(variances)[TO_SIX])


def pure_b():
    top = 3 * NSIDE - 1  # NaMaster purifies only if lmax_mask is lmax
    sky = mcsim.Observation(**SKY | {"lmax": top}, noise=mcsim.Noise(**NOISE), precision="double")
    one, keys = sky.simulate(0, seed=1), KEYS | {"purify_b": True}
    options = {"lmax": top, "lmax_mask": top, "n_iter_mask": 3, "beam": np.array(sky.transfer[0])}
    pair = fields(one * (weight > 0), purify_b=True, **options)
    raw = mcsim.pcl(sky, **keys | {"bands": 1}, deconvolve=False)
    report("pure pseudo-spectra", with_noise(raw, one), coupled(pair)[TO_SIX, 2:], raw.sigma())
    pure = mcsim.pcl(sky, **keys)
    theirs = master(pair, nmt.NmtBin.from_edges(pure.ell_min, pure.ell_max + 1))
    for last in (65, top):
        part = np.s_[:, pure.ell_max <= last]
        ours, unit = with_noise(pure, one)[part], pure.sigma()[part]
        report(f"pure band powers, up to l = {last}", ours, theirs[part], unit)


def conventions():
    ours = with_noise(flat, maps)
    sharp = mcsim.pcl(observation, **SHARP)
    top = 3 * NSIDE - 1
    for changes in [{}, {"n_iter": 3}, {"lmax_mask": top}, {"lmax_mask": top, "n_iter_mask": 3}]:
        report(f"{changes}", ours, master(fields(maps, **changes)), sigma)
        theirs = master(fields(maps, weight=np.array(observation.mask), **changes))
        report("  on the sharp mask", with_noise(sharp, maps), theirs, sharp.sigma("exact"))
    whole = nmt.NmtBin.from_lmax_linear(LMAX, WIDTH)
    print(f"  from_lmax_linear has {whole.get_n_bands()} bands, and mcsim {len(flat.ell)}")
    theirs = master(fields(maps), whole)
    report("from_lmax_linear", ours[:, :-1], theirs, sigma[:, :-1])
    report("  without its last band", ours[:, :-2], theirs[:, :-1], sigma[:, :-2])
    edges = mcsim.pcl(observation, **KEYS | {"bands": flat.ell_min})
    report("from_lmax_linear, against its edges", with_noise(edges, maps), theirs, sigma[:, :-1])
    long_beam = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), top)
    pair = [nmt.NmtField(weight, part, beam=long_beam) for part in (maps[:1], maps[1:])]
    theirs = master(pair, nmt.NmtBin.from_nside_linear(NSIDE, WIDTH))[:, : len(flat.ell) - 1]
    report("all of NaMaster's defaults", ours[:, :-1], theirs, sigma[:, :-1])
    spin_beam = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX, pol=True)[:, 1]
    print(f"  gauss_beam(pol=True) is {spin_beam[2] / beam[2]:.5f} times mcsim's beam")


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002 (NaMaster draws from numpy's global generator)
    for part in (
        masks_and_bands,
        band_powers,
        splits,
        simulations,
        covariances,
        pure_b,
        conventions,
    ):
        print(part.__name__.replace("_", " "))
        part()
