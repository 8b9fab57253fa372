"""The Fourier step of spherical harmonic transforms in JAX.

It converts between a ring's pixel values z_j and its Fourier coefficients or "phases" F_m, where
z_j = sum over m of F_m exp(i m phi_j).

The longest whole rings go through one FFT. The polar rings of HEALPix differ in length, and a patch
holds only a part of each ring. Those rings use Bluestein's convolution, which rests on
2 m j = m² + j² - (j - m)².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from mcsim.base.arrays import Array
from mcsim.grids.grid import Rings


class Group(NamedTuple):
    """Rings that are Fourier transformed together, padded to the longest ring's length."""

    rings: Array
    pixels: Array  # shape (ring, j); the padding holds the index one past the last pixel
    before: Array  # the factor on each F_m, with shape (ring, m from -lmax to lmax)
    kernel: Array | None = None  # the FFT of Bluestein's convolution kernel, with shape (ring, k)
    after: Array | None = None  # the factor on each pixel, with shape (ring, j)


class DeviceRings(NamedTuple):
    groups: tuple[Group, ...]
    pixel_places: Array  # each pixel's index in the concatenated groups
    ring_places: Array  # each colatitude's index among the groups' rings; past the end if none


def with_mirror_images(of_grid: Rings) -> tuple[Array, Array]:
    """Return the colatitudes of the rings and of their mirror images, from north to south.

    A transform of spin 2 needs the harmonics at both. Each ring's index among these colatitudes is
    returned too.
    """
    folded, north, south = of_grid.pairs
    mirrored = np.flatnonzero(~np.isclose(folded, np.pi / 2, rtol=1e-12, atol=0))[::-1]
    theta, ring = np.r_[folded, np.pi - folded[mirrored]], np.r_[north, south[mirrored]]
    return theta, np.flatnonzero(ring >= 0)


def tabulate(of_grid: Rings, lmax: int, dtype: np.dtype) -> DeviceRings:
    """Build the tables for Fourier transforms along the rings of a grid."""
    lengths, counts, (theta, rows) = of_grid.length, of_grid.count, with_mirror_images(of_grid)
    m, complex_type, groups = np.arange(-lmax, lmax + 1), np.result_type(dtype, np.complex64), []
    # The groups are the short rings (0), the long rings (1) and the longest whole rings (2).
    labels = 2 * counts // lengths.max()
    for label in np.unique(labels):
        rings = np.flatnonzero(labels == label)
        n, j = lengths[rings, None], np.arange(counts[rings].max())
        pixels = np.where(j < counts[rings, None], of_grid.start[rings, None] + j, counts.sum())
        before, convolution = np.exp(1j * m * of_grid.phi0[rings, None]), []
        if label < 2:
            size = next_fast_len(len(m) + len(j) - 1, real=True)
            lags = (np.arange(size) + 2 * lmax) % size - lmax  # j - m, where m begins at -lmax
            convolution = [np.fft.fft(_chirp(lags, n).conj()), _chirp(j, n)]
            before *= _chirp(m, n)
        factors = (values.astype(complex_type) for values in (before, *convolution))
        groups.append(Group(rows[rings], pixels.astype(np.int32), *factors))
    order = np.concatenate([group.pixels.ravel() for group in groups])
    pixel_places = np.argsort(order, kind="stable")[: counts.sum()].astype(np.int32)
    ring_places = np.full(len(theta), len(rows))
    ring_places[np.concatenate([group.rings for group in groups])] = np.arange(len(rows))
    return jax.device_put(DeviceRings(tuple(groups), pixel_places, ring_places))


def _chirp(k: Array, length: Array) -> Array:
    """Return exp(i pi k² / length). For precision, k² is first taken modulo 2 * length."""
    return np.exp(1j * np.pi * (k * k % (2 * length)) / length)


def synthesise(rings: DeviceRings, phases: jax.Array) -> jax.Array:
    """Turn each ring's Fourier coefficients into maps of shape (field, pixel, realisation)."""
    fields, lmax, width = phases.shape[2] // 2, len(phases) - 1, phases.shape[3]
    halves = jax.lax.complex(phases[:, :, 0::2], phases[:, :, 1::2]).transpose(2, 3, 1, 0)
    negative = halves[1, ..., :0:-1] if fields == 2 else jnp.zeros_like(halves[0, ..., 1:])
    all_orders, group_maps = jnp.concatenate([negative, halves[0]], axis=-1), []
    for group in rings.groups:
        weighted, length = all_orders[:, group.rings] * group.before, group.pixels.shape[1]
        if group.kernel is None:
            lead = -lmax % length
            weighted = jnp.pad(weighted, [(0, 0), (0, 0), (lead, -(lead + 2 * lmax + 1) % length)])
            values = jnp.fft.ifft(
                weighted.reshape(*weighted.shape[:2], -1, length).sum(2), norm="forward"
            )
        else:
            spread = jnp.fft.fft(weighted, group.kernel.shape[1]) * group.kernel
            values = jnp.fft.ifft(spread)[..., :length] * group.after
        group_maps.append(values.reshape(width, -1))
    z = jnp.concatenate(group_maps, axis=1).T[rings.pixel_places]
    return jnp.stack([z.real, z.imag][:fields])


def adjoint(rings: DeviceRings, maps: jax.Array) -> jax.Array:
    """Turn maps into each ring's Fourier coefficients, as the transpose of `synthesise`."""
    z = jax.lax.complex(maps[0], maps[1] if len(maps) == 2 else jnp.zeros_like(maps[0]))
    z, group_phases = jnp.pad(z, [(0, 1), (0, 0)]), []
    for group in rings.groups:
        group_maps = z[group.pixels].transpose(2, 0, 1)
        orders, length = group.before.shape[1], group.pixels.shape[1]
        if group.kernel is None or group.after is None:
            values = jnp.fft.fft(group_maps)[..., (np.arange(orders) - orders // 2) % length]
        else:
            spread = jnp.fft.fft(group_maps * group.after.conj(), group.kernel.shape[1])
            values = jnp.fft.ifft(spread * group.kernel.conj())[..., :orders]
        group_phases.append(values * group.before.conj())
    group_phases.append(jnp.zeros_like(group_phases[0][:, :1]))  # for the missing mirror images
    all_orders = jnp.concatenate(group_phases, axis=1)[:, rings.ring_places].T
    halves = [all_orders[orders // 2 :], all_orders[orders // 2 :: -1]][: len(maps)]
    return jnp.stack([part for half in halves for part in (half.real, half.imag)], axis=2)
