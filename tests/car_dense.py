"""Dense matrices on a CAR grid, made from the definitions with ducc0 and numpy alone.

A map is the user's image of T, Q and U, flattened: declination rises, and RA falls along a row.
Modes are in the order of tests/brute_force.py, whose functions of modes serve here too.
"""

import functools
import itertools

import ducc0
import numpy as np


class Image:
    """The pixels of a table for `sky.car`. `dec`, `ra`, `areas` and `q` have the image's shape."""

    def __init__(self, table):
        step, is_cc = table["resolution_arcmin"] / 60, table.get("rings") == "cc"
        count = round(180 / step)
        dec = -90 + step * (np.arange(count + 1) if is_cc else np.arange(count) + 0.5)
        weights = ducc0.sht.get_gridweights("CC" if is_cc else "F1", len(dec)) / (2 * count)
        south, north = table.get("dec_deg", (-90, 90))
        rows = (south - 1e-6 < dec) & (dec < north + 1e-6)
        ra = 180 - step * np.arange(2 * count)
        if "ra_deg" in table:
            west, east = table["ra_deg"]
            ra = ra[(ra - west + 1e-6) % 360 < (east - west) % 360 + 2e-6]
            ra = ra[np.argsort(-((ra - west + 1e-6) % 360))]
        self.table, self.step = table, np.radians(step)
        self.ra, self.dec = np.radians(np.meshgrid(ra, dec[rows]))
        self.shape, self.pixels = self.ra.shape, self.ra.size
        self.q = weights[rows, None] * np.ones(self.shape)
        edges = (np.clip(self.dec + s * self.step / 2, -np.pi / 2, np.pi / 2) for s in (1, -1))
        self.areas = self.step * np.subtract(*map(np.sin, edges))
        cosine = np.cos(self.dec)
        self.xyz = np.array([cosine * np.cos(self.ra), cosine * np.sin(self.ra), np.sin(self.dec)])
        self.synthesis = functools.cache(self._synthesis)

    def _synthesis(self, lmax):
        """Y, with rows (T Q U, pixel) and columns (T E B, real mode)."""
        theta, phi = np.pi / 2 - self.dec[:, 0], self.ra[0]
        rings = {"theta": theta, "nphi": np.ones(len(theta), np.uint64), "lmax": lmax}
        rings |= {"phi0": 0 * theta, "ringstart": np.arange(len(theta), dtype=np.uint64)}
        y = np.zeros((3, *self.shape, 3, (lmax + 1) ** 2))
        for field, ell in itertools.product(range(3), range(lmax + 1)):
            spin, rows = (2, slice(1, 3)) if field else (0, slice(0, 1))
            for m in range(ell + 1 if ell >= spin else 0):
                # A harmonic is its value at RA 0, times exp(i m RA).
                alm = np.zeros((2, 3, (lmax + 1) * (lmax + 2) // 2), complex)
                alm[:, field, m * (2 * lmax + 1 - m) // 2 + ell] = (1, 1j) if m else (1, 0)
                real, imaginary = (
                    ducc0.sht.synthesis(alm=one[rows], spin=spin, **rings)[..., None] for one in alm
                )
                wave = (real - 1j * imaginary) * np.exp(1j * m * phi) / np.sqrt(1 + (m > 0))
                y[rows, ..., field, ell**2 + max(2 * m - 1, 0)] = wave.real
                if m:
                    y[rows, ..., field, ell**2 + 2 * m] = -wave.imag
        return y.reshape(3 * self.pixels, -1)

    def _frequencies(self):
        return np.meshgrid(*map(np.fft.fftfreq, self.shape), indexing="ij")

    def _by_fft(self, factors):
        unit = np.eye(self.pixels).reshape(-1, *self.shape)
        return np.kron(
            np.eye(3), np.fft.ifft2(np.fft.fft2(unit) * factors).real.reshape(len(unit), -1).T
        )

    def _window_factors(self, kind):
        f = np.array(self._frequencies())
        bilinear = 3 * np.sinc(f) ** 2 / (2 + np.cos(2 * np.pi * f))
        return (bilinear if kind == "bilinear" else np.sinc(f) if kind else f**0).prod(axis=0)

    def window(self, kind=True):
        """W, for a value of `sky.pixel_window`."""
        return self._by_fft(self._window_factors(kind))

    def fourier_filter(self, taper, lx=0, ly=0, edge="sharp", undo_pixel_window=False, window=True):
        """G v, for the keys of [filter.fourier]. `taper` is the image v."""
        fy, fx = np.abs(self._frequencies())
        mean_cosine = self.areas.mean() / self.step**2
        factors = 1 / self._window_factors(undo_pixel_window and window)
        for ell, cut in (fx / mean_cosine, lx), (fy, ly):
            x = 2 * np.pi * ell / self.step / cut if cut else np.ones(self.shape)
            factors = factors * (
                x >= 1 if edge == "sharp" else np.sin(np.pi / 2 * x.clip(0, 1)) ** 2
            )
        return self._by_fft(factors) * by_stokes(taper)

    def order_cut(self, orders):
        """The filter of `m_cut`. The part of a ring that is outside the image counts as zero."""
        apart = np.subtract.outer(self.ra[0], self.ra[0])
        low = sum(np.cos(m * apart) for m in range(1 - orders, orders)) * self.step / (2 * np.pi)
        return np.kron(np.eye(3 * self.shape[0]), np.eye(len(low)) - low)

    def pseudo_filter(self, weight, lmax):
        """Y' q w."""
        return self.synthesis(lmax).T * by_stokes(self.q * weight)

    def dipole(self):
        """The four maps of T's monopole and dipole, as templates."""
        return [np.array([row, 0 * row, 0 * row]) for row in (np.ones(self.shape), *self.xyz)]

    def projector(self, templates, metric):
        """1 - t inverse(t' W t) t' W, where W is q times `metric`, with T apart from Q and U."""
        spins = np.array([[1, 0, 0], [0, 1, 1]])[..., None, None]
        t = np.array([(one * spin).ravel() for one in templates for spin in spins]).T
        root = np.sqrt(by_stokes(self.q * metric))
        t = t[:, t.any(axis=0)]
        return np.eye(len(t)) - t @ np.linalg.pinv(root[:, None] * t) * root

    def white_noise(self, depth_t, depth_p, hits=1.0):
        """N, for depths in µK arcmin where `hits`, the relative hits per area, are 1."""
        with np.errstate(divide="ignore"):
            per_pixel = np.where(hits > 0, 1 / (hits * self.areas), 0)
        depths = np.radians([depth_t, depth_p, depth_p]) / 60
        return np.diag(np.multiply.outer(depths**2, per_pixel).ravel())


def by_stokes(image):
    """One image, or one for T and one for polarisation, as a vector over T, Q and U."""
    return np.reshape(image, (-1, *image.shape[-2:]))[[0, -1, -1]].ravel()
