"""What users run today: plain loops on ducc0, healpy and NaMaster, for the work that mcsim does.

Run as ``python peers.py WORK INPUT SECONDS``; it prints the seconds that the work takes once.
INPUT is a file of arrays, or a size.
Only `mcsim_couplings` imports mcsim, so NaMaster may live in an environment of its own.
"""

import sys
import time

import numpy as np

PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
COLUMNS = 512  # enough for a matrix product to run at full speed


class Problem:
    def __init__(self, path: str) -> None:
        inputs = np.load(path)
        self.spectra, self.weight, self.sigma = inputs["spectra"], inputs["weight"], inputs["sigma"]
        self.sigma, self.width = (
            np.broadcast_to(self.sigma, (3, len(self.sigma))),
            int(inputs["width"]),
        )
        self.nside, self.lmax = int(np.sqrt(len(self.weight) / 12)), self.spectra.shape[1] - 1
        self.area_weight = self.weight * 4 * np.pi / len(self.weight)
        self.ell = np.concatenate([np.arange(m, self.lmax + 1) for m in range(self.lmax + 1)])
        self.rng = np.random.default_rng(1)
        # The time of a product does not depend on its numbers, so these stand for the decoupling.
        self.scalar, self.spin = (np.ones((n * self.lmax + n,) * 2) for n in (1, 2))

    def noise(self) -> np.ndarray:
        noise = self.rng.standard_normal(self.sigma.shape)
        noise *= self.sigma
        return noise

    def decouple(self, spectra: np.ndarray) -> list[np.ndarray]:
        return [self.spin @ spectra[1:3].ravel(), *(self.scalar @ spectra[i] for i in (0, 3, 4, 5))]


class Ducc:
    """Transforms of T, Q and U on one thread, in the precision of their input."""

    def __init__(self, p: Problem, **options: bool) -> None:
        import ducc0

        self.sht, self.p = ducc0.sht, p
        self.rings = ducc0.healpix.Healpix_Base(p.nside, "RING").sht_info() | options

    def synthesis(self, alm: np.ndarray) -> np.ndarray:
        return self._each_spin(
            self.sht.synthesis, "alm", alm, "map", (len(self.p.weight), alm.real.dtype)
        )

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        layout = len(self.p.ell), np.result_type(maps, np.complex64)
        return self._each_spin(self.sht.adjoint_synthesis, "map", maps, "alm", layout)

    def _each_spin(self, transform, source, values, target, layout) -> np.ndarray:
        result = np.zeros((3, layout[0]), layout[1])
        for spin, fields in ((0, slice(1)), (2, slice(1, 3))):
            if values[fields].any():
                arrays = {source: values[fields], target: result[fields]}
                transform(spin=spin, lmax=self.p.lmax, nthreads=1, **arrays, **self.rings)
        return result


def ducc0_loop(p: Problem, real=np.float64, **options: bool):
    import healpy as hp

    ducc, pair = Ducc(p, **options), np.result_type(real, np.complex64)
    tt, ee, bb, te = p.spectra[:4, p.ell]
    shared = np.divide(te, np.sqrt(tt), out=np.zeros(len(tt)), where=tt > 0)
    roots = np.sqrt([tt, ee - shared**2, bb]).astype(real)
    shared, sigma, weight = (values.astype(real) for values in (shared, p.sigma[0], p.area_weight))

    def realisation():
        unit = p.rng.standard_normal((3, 2 * len(p.ell)), real).view(pair)
        unit[:, p.lmax + 1 :] *= np.sqrt(0.5)
        unit[:, : p.lmax + 1].imag = 0
        alm = roots * unit
        alm[1] += shared * unit[0]
        maps = ducc.synthesis(alm)
        noise = p.rng.standard_normal(maps.shape, real)
        noise *= sigma
        maps += noise
        maps *= weight
        return p.decouple(np.array(hp.alm2cl(ducc.adjoint(maps).astype(complex, copy=False))))

    return realisation


def ducc0_at_its_best(p: Problem):
    return ducc0_loop(p, np.float32, theta_interpol=True)


def healpy_loop(p: Problem):
    import healpy as hp

    def realisation():
        maps = hp.alm2map(hp.synalm(p.spectra[:4], new=True), p.nside)
        maps += p.noise()
        maps *= p.weight
        return p.decouple(np.array(hp.alm2cl(hp.map2alm(maps, p.lmax, iter=0))))

    return realisation


def _namaster_fields(p: Problem, maps):
    import pymaster as nmt

    options = {"n_iter": 0, "n_iter_mask": 0, "lmax": p.lmax, "lmax_mask": p.lmax, "lite": True}
    return nmt.NmtField(p.weight, maps[:1], **options), nmt.NmtField(p.weight, maps[1:], **options)


def _namaster_workspaces(p: Problem, t, pol):
    import pymaster as nmt

    bands = nmt.NmtBin.from_lmax_linear(p.lmax, p.width)
    return [nmt.NmtWorkspace.from_fields(a, b, bands) for a, b in ((t, t), (t, pol), (pol, pol))]


def _namaster_estimator(p: Problem):
    """A function from maps to band powers, which keeps its workspaces."""
    import pymaster as nmt

    workspaces = _namaster_workspaces(p, *_namaster_fields(p, p.noise()))

    def estimate(maps):
        t, pol = _namaster_fields(p, maps)
        return [
            workspace.decouple_cell(nmt.compute_coupled_cell(*pair))
            for workspace, pair in zip(workspaces, ((t, t), (t, pol), (pol, pol)), strict=True)
        ]

    return estimate


def namaster_loop(p: Problem):
    import healpy as hp

    estimate = _namaster_estimator(p)

    def realisation():
        maps = hp.alm2map(hp.synalm(p.spectra[:4], new=True), p.nside)
        maps += p.noise()
        return estimate(maps)

    return realisation


def namaster_one_map(p: Problem):
    estimate, maps = _namaster_estimator(p), p.noise()
    return lambda: estimate(maps)


def namaster_setup(p: Problem):
    """The workspaces, and the Gaussian covariance of all blocks in the narrow-kernel form."""
    import pymaster as nmt

    tt, ee, bb, te, zero, _ = p.spectra
    every_spin = {} if nmt.__version__.startswith("2.") else {"all_spins": True}

    def setup():
        t, pol = _namaster_fields(p, p.noise())
        workspaces = _namaster_workspaces(p, t, pol)
        theory = [[tt], [te, zero], [ee, zero, zero, bb]]
        coupled = [
            w.couple_cell(np.array(c)) / np.mean(p.weight**2)
            for w, c in zip(workspaces, theory, strict=True)
        ]
        # T and P share their weight, so one covariance workspace serves every block.
        shared = nmt.NmtCovarianceWorkspace.from_fields(pol, pol, **every_spin)
        spins = [(0, 0), (0, 2), (2, 2)]
        for i, (a, b) in enumerate(spins):
            for j, (c, d) in enumerate(spins[i:], i):
                spectra = (coupled[(x + y) // 2] for x in (a, b) for y in (c, d))
                nmt.gaussian_covariance(shared, a, b, c, d, *spectra, workspaces[i], workspaces[j])

    return setup


def _couplings_problem(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of a mask, and the edges of bands of 40."""
    return 1 / (1 + np.arange(2 * lmax + 1)) ** 3, np.r_[np.arange(2, lmax, 40), lmax + 1]


def pywiggle_couplings(lmax: int):
    """The binned coupling matrices of all six spectra."""
    import pywiggle

    window, edges = _couplings_problem(lmax)

    def couplings():
        wiggle = pywiggle.Wiggle(lmax, bin_edges=np.minimum(edges, lmax), verbose=False)
        kinds = ("TT", "TE", "+", "-")
        return [wiggle.get_coupling_matrix_from_mask_cls(window, kind) for kind in kinds]

    return couplings


def mcsim_couplings(lmax: int):
    """The same with their columns left unbinned, as the windows need them."""
    from mcsim.sphere.bands import Bands
    from mcsim.sphere.coupling import Coupling

    window, edges = _couplings_problem(lmax)
    return lambda: Coupling.of_window_spectra(window[None, None], lmax, lmax).binned(
        Bands(tuple(edges))
    )


def ducc0_exact_mode(p: Problem):
    """One mode's share of the exact covariance: the operator on T, E and B, and their spectra."""
    import healpy as hp

    ducc = Ducc(p)
    tt, ee, bb, te = p.spectra[:4, p.ell]
    variance = p.sigma**2

    def mode():
        responses, index = [], p.rng.choice(np.flatnonzero(p.ell >= 2))
        for field in range(3):
            unit = np.zeros((3, len(p.ell)), complex)
            unit[field, index] = 1
            maps = ducc.synthesis(unit) * p.area_weight
            t, e, b = ducc.adjoint(maps)
            spread = ducc.synthesis(np.array([tt * t + te * e, te * t + ee * e, bb * b]))
            responses.append(ducc.adjoint((spread + variance * maps) * p.area_weight))
        return [hp.alm2cl(responses[c], responses[d]) for c, d in PAIRS]

    return mode


def shtns_transforms(lmax: int):
    """A scalar and a vector field, there and back on a Gauss grid, with SHTns's own tuning."""
    import shtns

    sht = shtns.sht(lmax, nthreads=1)
    layout = shtns.SHT_THETA_CONTIGUOUS | shtns.SHT_ALLOW_PADDING  # its quickest
    sht.set_grid(lmax + 1, 2 * lmax + 2, shtns.sht_gauss | layout)
    rng = np.random.default_rng(0)
    alm = [rng.standard_normal(2 * sht.nlm).view(complex) for _ in range(3)]
    maps, back = [np.zeros(sht.nspat) for _ in alm], [sht.spec_array() for _ in alm]

    def there_and_back():
        sht.SHqst_to_spat(*alm, *maps)
        sht.spat_to_SHqst(*maps, *back)

    return there_and_back


def inversion(size: int):
    from scipy.linalg import lapack

    def invert():
        matrix = np.full((size, size), 0.5, order="F")
        np.fill_diagonal(matrix, 1)
        lapack.dpotri(lapack.dpotrf(matrix, clean=0, overwrite_a=1)[0], overwrite_c=1)

    return invert


def product(size: int, dtype=np.float64):
    matrix, columns = np.ones((size, size), dtype), np.ones((size, COLUMNS), dtype)
    return lambda: matrix @ columns


def single_product(size: int):
    return product(size, np.float32)


def typical_seconds(work, budget: float) -> float:
    """The median over at least one call. A first call that is quick enough is only a warm-up."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


if __name__ == "__main__":
    name, given, budget = sys.argv[1:]
    work = globals()[name](int(given) if given.isdigit() else Problem(given))
    print(typical_seconds(work, float(budget)) / (COLUMNS if "product" in name else 1))
