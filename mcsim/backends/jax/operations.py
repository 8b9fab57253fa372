"""The operations on batches of realisations that JAX compiles.

Precomputed tables are passed as arguments, so that JAX does not embed them in the compiled code.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from mcsim.backends.ducc import fields_by_spin
from mcsim.backends.jax import harmonics, normals, rings

Plan = tuple[harmonics.Harmonics, rings.DeviceRings]


@functools.partial(jax.jit, static_argnames="spins")
def synthesis(plans: list[Plan], spins: tuple[int, ...], modes: Any, weight: Any) -> jax.Array:
    """Transform harmonic modes to maps, and multiply the maps by `weight` unless it is None."""
    maps = jnp.concatenate(
        [
            rings.synthesise(grid, harmonics.synthesise(functions, modes[fields]))
            for (functions, grid), (_, fields) in zip(plans, fields_by_spin(spins), strict=True)
        ]
    )
    return _weighted(maps, weight, spins)


@functools.partial(jax.jit, static_argnames="spins")
def adjoint(plans: list[Plan], spins: tuple[int, ...], maps: Any, weight: Any) -> jax.Array:
    """Multiply maps by `weight`, and turn them into modes with the transpose of `synthesis`."""
    maps = _weighted(maps, weight, spins)
    return jnp.concatenate(
        [
            harmonics.adjoint(functions, rings.adjoint(grid, maps[fields]))
            for (functions, grid), (_, fields) in zip(plans, fields_by_spin(spins), strict=True)
        ]
    )


def _weighted(maps: jax.Array, weight: Any, spins: tuple[int, ...]) -> jax.Array:
    if weight is not None and weight.ndim == 2:
        weight = weight[
            jnp.array([n for n, spin in enumerate(spins) for _ in range(1 + (spin > 0))])
        ]
    return maps if weight is None else maps * weight[..., None]


@jax.jit
def add_normals(batch: jax.Array, sigma: jax.Array, key: jax.Array, indices: jax.Array) -> Any:
    """Return the batch plus sigma times unit normal deviates."""
    return batch + sigma[..., None] * normals.deviates(key, indices, sigma.size).reshape(
        batch.shape
    )


@jax.jit
def mix(matrices: jax.Array, modes: jax.Array) -> jax.Array:
    """Multiply the vector of fields in each mode (l, m) by the matrix `matrices[l]`."""
    ell = jnp.sqrt(jnp.arange(modes.shape[1]) + 0.5).astype(int)
    return (matrices[ell].transpose(1, 2, 0)[..., None] * modes).sum(axis=1)


@jax.jit
def power(first: jax.Array, second: jax.Array, pairs: jax.Array) -> jax.Array:
    """Return the cross-spectra of first[a] and second[b] for each pair of fields (a, b).

    The result has the shape (pair, l, realisation).

    JAX needs a rectangular array to sum over m. So multipoles l and lmax - l share one row, since
    together they always have 2 lmax + 2 modes.
    """
    lmax = math.isqrt(first.shape[1]) - 1
    low, place = jnp.arange(lmax // 2 + 1)[:, None], jnp.arange(2 * lmax + 2)
    is_low = place <= 2 * low
    rows = jnp.where(is_low, low**2 + place, (lmax - low) ** 2 + place - 2 * low - 1)

    def sum_over_m(pair: jax.Array) -> jax.Array:
        products = first[pair[0], rows].astype(float) * second[pair[1], rows]
        lower, upper = (
            jnp.where(side[..., None], products, 0).sum(1) for side in (is_low, ~is_low)
        )
        return jnp.concatenate([lower, upper[: (lmax + 1) // 2][::-1]])

    return jax.lax.map(sum_over_m, pairs) / (2 * jnp.arange(lmax + 1) + 1)[:, None]


@functools.partial(jax.jit, static_argnames="places")
def pointwise(
    places: tuple[tuple[int, int], ...], factors: list[Any], batch: Any, total: Any
) -> Any:
    """Multiply the fields of `batch` by a matrix in each pixel, and add the result to `total`.

    `places` lists the (row, column) of each matrix entry, and `factors` holds a map of each entry.
    """
    rows = list(total)
    for (row, column), values in zip(places, factors, strict=True):
        rows[row] = rows[row] + values[:, None] * batch[column]
    return jnp.stack(rows)


@functools.partial(jax.jit, static_argnames="orders")
def cut_rings(
    maps: jax.Array,
    orders: int,
    weight: jax.Array,
    pixels: Any,
    counts: Any,
    lengths: Any,
    places: Any,
) -> jax.Array:
    """Remove the Fourier modes with |m| < `orders` from each ring of the maps.

    The maps are multiplied by `weight` both before and after. The last four arguments are index
    arrays that arrange the rings as rows of equal length.
    """
    along, m = jnp.arange(pixels.shape[1]), jnp.arange(orders)[:, None, None]
    angles = 2 * jnp.pi * (m * along % lengths) / lengths
    scale = jnp.sqrt(jnp.where(m > 0, 2, 1) / lengths) * (along < counts)
    basis = jnp.concatenate([scale * jnp.cos(angles), scale * jnp.sin(angles)]).astype(maps.dtype)
    by_ring = (maps * weight[:, None])[:, pixels]
    amplitudes = jnp.einsum("kip,fipr->fikr", basis, by_ring, precision="highest")
    rest = by_ring - jnp.einsum("kip,fikr->fipr", basis, amplitudes, precision="highest")
    rest = jnp.where((lengths >= 2 * orders)[..., None], rest, 0)
    return rest.reshape(len(maps), -1, maps.shape[2])[:, places] * weight[:, None]


@jax.jit
def filter_image(maps: jax.Array, down: jax.Array, across: jax.Array) -> jax.Array:
    """Multiply the 2-D Fourier transform of rectangular maps by the product of two factors."""
    shape = len(down), len(across)
    images = jnp.moveaxis(maps, 2, 0).reshape(-1, *shape)
    series = jnp.fft.rfft2(images) * down[:, None] * across[: len(across) // 2 + 1]
    return jnp.moveaxis(jnp.fft.irfft2(series, shape).reshape(-1, *maps.shape[:2]), 0, 2)


@jax.jit
def invert(lower: jax.Array) -> jax.Array:
    """Return the inverse of a positive definite matrix, reading only its lower triangle."""
    factor = jax.lax.linalg.cholesky(lower, symmetrize_input=False)
    root = solve_triangular(factor, jnp.eye(len(lower)), lower=True)
    return root.T @ root
