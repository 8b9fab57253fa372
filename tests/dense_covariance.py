"""The pixel covariance on a CAR grid as dense matrices, and Wick's theorem for any estimator."""

import itertools
from functools import cache

import brute_force
import car_dense
import numpy as np
from car_grids import BAND, PATCH

import mcsim

LMAX = 8
GRIDS = {"band": BAND, "patch": PATCH}
FOURIER = {"fourier": {"lx": 2, "ly": 1, "undo_pixel_window": True}}
WHITE = {"hits": "planck", "depth_t_uk_arcmin": 6000, "depth_p_uk_arcmin": 60}


def observation(car, noise=None, **keys):
    """An observation with uneven hits and a mask, whose signal and noise are of like size."""
    usual = {"car": car, "lmax": LMAX, "r": 0.5, "beam_fwhm_arcmin": 600, "precision": "double"}
    usual |= {"mask": "galactic", "noise": WHITE | (noise or {})}
    return mcsim.Observation(**usual | keys)


@cache
def synthesis_matrix(grid, lmax):
    """Y, with the pixels in mcsim's order."""
    (image,) = (one for one in map(car_dense.Image, GRIDS.values()) if one.shape == grid.shape)
    y = image.synthesis(lmax)
    return y.reshape(3, *grid.shape, -1)[:, ::-1, ::-1].reshape(y.shape)


def on_images(factors, matrix):
    """Multiply the 2-D Fourier transform of each column's T, Q and U by factors of each axis."""
    images = matrix.reshape(3, *map(len, factors), -1)
    series = np.fft.fft2(images, axes=(1, 2)) * np.outer(*factors)[..., None]
    return np.fft.ifft2(series, axes=(1, 2)).real.reshape(matrix.shape)


def windowed(grid, matrix):
    window = [np.sinc(np.fft.fftfreq(count)) for count in grid.shape]
    return on_images(window, matrix) if grid.window else matrix


def filtered(channel, matrix):
    if (fourier := channel.map_filter) is None:
        return matrix
    return on_images(fourier.factors, np.tile(fourier.taper, 3)[:, None] * matrix)


def response(channel):
    """F W Y, from the beamed modes of the sky to the map."""
    return filtered(channel, windowed(channel.grid, synthesis_matrix(channel.grid, channel.lmax)))


def noise_root(channel):
    """A matrix L for which L L' is the noise covariance of the filtered mean of the splits."""
    roots = [brute_force.pixel_matrix(channel.noise.white.root)]
    for term in channel.noise.correlated.values():
        y = synthesis_matrix(channel.grid, term.lmax)
        sigma = np.sqrt(brute_force.mode_covariance(term.spectra).diagonal())
        roots.append(term.gain.reshape(-1, 1) * y * sigma)
    return filtered(channel, np.hstack(roots))


def sky_modes(model, first, second):
    """The covariance between the beamed modes of two channels."""
    blocks = model.fields.block(model.signal, first, second)[brute_force.ell_of_modes(model.lmax)]
    return np.block([[np.diag(blocks[:, x, y]) for y in range(3)] for x in range(3)])


def matrix_of(filter):
    """An estimator's linear map from pixels to modes."""
    count = (filter.lmax + 1) ** 2
    unit = np.eye(3 * count, 16 * -(-3 * count // 16)).reshape(3, count, -1)
    batches = np.split(unit, unit.shape[2] // 16, axis=2)
    maps = np.concatenate([filter.adjoint(batch.copy()) for batch in batches], axis=2)
    return maps[..., : 3 * count].reshape(-1, 3 * count).T


def covariance(first, second, signal=None, noise=1):
    """The covariance (S, B, S', B') of two estimators' band powers, from all pairs of splits.

    `signal(a, c)` is the covariance of the maps of two channels, by default that of the model.
    `noise` is a factor on the noise's covariance.
    """
    forms, model = [one._built.form for one in (first, second)], first._built.observation
    left, right = ({name: matrix_of(f) for name, f in form.filters.items()} for form in forms)
    skies = {name: response(channel) for name, channel in model.channels.items()}
    of_sky, of_noise = {}, {}
    for a, c in itertools.product(left, right):
        if signal is None:
            modes = left[a] @ skies[a] @ sky_modes(model, a, c) @ (right[c] @ skies[c]).T
        else:
            modes = left[a] @ signal(a, c) @ right[c].T
        of_sky[a, c] = brute_force.by_field(modes)
        if a == c:
            root = noise_root(model.channels[a]) * np.sqrt(noise * model.splits)
            of_noise[a] = brute_force.by_field(left[a] @ root @ (right[a] @ root).T)

    def link(one, other):
        (x, a, i), (y, c, j) = one, other
        return of_sky[a, c][x, y] + (of_noise[a][x, y] if (a, i) == (c, j) else 0)

    def terms(spectrum, form):
        """Each weight and pair of (field, channel, split). An ILC's fields sum all channels."""
        x, y = ("TEB".index(field.kind) for field in spectrum)
        names = ([field.channel] if field.channel else form.filters for field in spectrum)
        for a, b in itertools.product(*names):
            splits = itertools.product(range(model.splits), repeat=2)
            pairs = [(i, j) for i, j in splits if a != b or i != j or model.splits == 1]
            yield from ((1 / len(pairs), (x, a, i), (y, b, j)) for i, j in pairs)

    def wick(row, column):
        pairs = itertools.product(terms(row, forms[0]), terms(column, forms[1]))
        total = sum(
            u * v * (link(p, r) * link(q, s) + link(p, s) * link(q, r))
            for (u, p, q), (v, r, s) in pairs
        )
        return down @ total @ across.T

    down, across = (brute_force.averaging((form.lmax + 1) ** 2) for form in forms)
    blocks = [[wick(r, c) for c in forms[1].spectra_read] for r in forms[0].spectra_read]
    one, other = (f.decoupling.over(f.decoupling.rows, f.spectra_read).dense() for f in forms)
    return brute_force.carry(one, np.transpose(blocks, (0, 2, 1, 3)), other)
