"""The Legendre step of spherical harmonic transforms in JAX: one matrix product for each m.

This step converts between harmonic modes and "phases", which are the Fourier coefficients F_m of a
map along each ring. Let T_lm(theta) be the harmonics of spin s at longitude 0. The phases of the
complex map Q + iU are

    F_m(theta) = sum over l of z_lm T_lm(theta),   where z_lm = -(E_lm + i B_lm),
    F_-m(theta) = sum over l of (-1)^(l + m + s) (-conj E_lm - i conj B_lm) T_lm(pi - theta).

A map of spin 0 is real, so only its phases with m >= 0 are kept. Phases are stored as real arrays
with the axes (m, ring, part, realisation). The parts are Re F_m, Im F_m, Re F_-m and Im F_-m.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from mcsim.base.arrays import Array

_TIERS = 4  # the m are split into this many ranges, since higher m need shorter tables
_ORDERS_AT_ONCE = 32
_NEAR_A_POLE = 1e-17  # a ring at the pole is moved here, as the recursion starts from a logarithm
_BINARY_STEP = 500  # a value too small for a double is held multiplied by a power of 2^500


class Tier(NamedTuple):
    """The tables for the Legendre transform of one range of orders m, at one spin s.

    Unless a comment says otherwise, each array has the axes (m, n), where n = l - max(m, s).
    """

    real_rows: Array  # the row of each mode's real part; one past the last mode where there is none
    imaginary_rows: Array
    mirror: Array  # (-1)^(l + m + s), and 0 for m = 0
    size: Array  # for each m, the factor that turns a real mode into a complex coefficient
    recursion: Array  # shape (m, n, 3): a, b, c in T_(n+1) = (a cos(theta) + b) T_n + c T_(n-1)
    first: Array  # shape (m, 4): f, g, a, b in T_0 = f exp(g) sin(theta / 2)^a cos(theta / 2)^b
    table: jax.Array | None = None  # the harmonics, with shape (m, n, ring), if they fit in memory


class Harmonics(NamedTuple):
    """The tables for the Legendre transforms of one spin."""

    theta: Array
    tiers: tuple[Tier, ...]
    places: Array  # each mode's index in the concatenated real and imaginary parts of the tiers


def tabulate(theta: Array, lmax: int, spin: int, dtype: np.dtype, room: float) -> Harmonics:
    """Build the tables for Legendre transforms of one spin, on rings at the colatitudes `theta`.

    The values of the harmonics are stored if they fit in `room` bytes. Otherwise every transform
    computes them again.
    """
    theta = theta.clip(_NEAR_A_POLE)
    count = min(_TIERS, -(-(lmax + 1) // _ORDERS_AT_ONCE))
    pieces = np.array_split(np.arange(0, lmax + 1, _ORDERS_AT_ONCE), count)
    stops = [*(piece[0] for piece in pieces[1:]), lmax + 1]
    tiers = [
        _tier(np.arange(p[0], stop), lmax, spin, dtype)
        for p, stop in zip(pieces, stops, strict=True)
    ]
    rows = np.concatenate([np.r_[t.real_rows.ravel(), t.imaginary_rows.ravel()] for t in tiers])
    places = np.full((lmax + 1) ** 2 + 1, len(rows), np.int32)
    places[rows] = np.arange(len(rows))
    if len(rows) // 2 * len(theta) * dtype.itemsize <= room:
        compute_table = jax.jit(_functions, static_argnums=3)
        tiers = [t._replace(table=compute_table(theta, t.recursion, t.first, dtype)) for t in tiers]
    return jax.device_put(Harmonics(theta, tuple(tiers), places[:-1]))


def _tier(orders: Array, lmax: int, spin: int, dtype: np.dtype) -> Tier:
    m = orders[:, None]
    ell = np.maximum(m, spin) + np.arange(max(lmax + 1 - max(orders[0], spin), 1))
    real = np.where(ell <= lmax, ell**2 + np.maximum(2 * m - 1, 0), (lmax + 1) ** 2)
    imaginary = np.where((ell <= lmax) & (m > 0), real + 1, (lmax + 1) ** 2)

    def ladder(ell: Array) -> Array:
        """Return the coefficient of T_l in the expansion of cos(theta) T_(l-1).

        T_l is the spin-weighted harmonic of multipole l at longitude 0.
        """
        squares = ell.astype(float) ** 2
        return np.sqrt(
            (squares - m**2) * (squares - spin**2) / (squares * (4 * squares - 1)).clip(1)
        )

    up, centre = ladder(ell + 1), -m * spin / (ell * (ell + 1.0)).clip(1)
    a, b = orders + spin, np.abs(orders - spin)
    logarithm = gammaln(a + b + 2) - gammaln(a + 1) - gammaln(b + 1) - np.log(4 * np.pi)
    return Tier(
        real.astype(np.int32),
        imaginary.astype(np.int32),
        ((-1) ** (ell + m + spin) * (m > 0)).astype(dtype),
        np.where(orders == 0, 1, np.sqrt(0.5 if spin else 2)).astype(dtype) * (-1 if spin else 1),
        np.stack([1 / up, -centre / up, -ladder(ell) / up], axis=-1),
        np.c_[(-1.0) ** orders, logarithm / 2, a, b],
    )


def _functions(
    theta: jax.Array, recursion: jax.Array, first: jax.Array, dtype: np.dtype
) -> jax.Array:
    """Return the spherical harmonics at longitude 0 on each ring, by recursion in l.

    The axes are (m, multipole counted from the lowest, ring). The recursion runs in double
    precision, and the result has the type `dtype`.
    """
    sign, logarithm, a, b = first.T[..., None]
    logarithm = logarithm + a * jnp.log(jnp.sin(theta / 2)) + b * jnp.log(jnp.cos(theta / 2))
    unit, x = _BINARY_STEP * np.log(2), jnp.cos(theta)
    powers = jnp.floor(-logarithm / unit).clip(0)
    lowest = sign * jnp.exp(logarithm + unit * powers)

    def step(
        state: tuple[jax.Array, ...], factors: jax.Array
    ) -> tuple[tuple[jax.Array, ...], jax.Array]:
        (before, now, powers), (slope, offset, back) = state, factors[..., None]
        after = (slope * x + offset) * now + back * before
        grown = (powers > 0) & (jnp.abs(after) > 1)
        factor = jnp.where(grown, 2.0**-_BINARY_STEP, 1.0)
        return (now * factor, after * factor, powers - grown), (now * (powers == 0)).astype(dtype)

    table = jax.lax.scan(step, (0 * lowest, lowest, powers), recursion.transpose(1, 2, 0))[1]
    return table.swapaxes(0, 1)


def _product(form: str, theta: Array, tier: Tier, values: jax.Array) -> jax.Array:
    """Multiply the table of spherical harmonics by `values`, separately for each m.

    `form` is the einsum string of the product.
    """
    if tier.table is not None:
        return jnp.einsum(form, tier.table, values, precision="highest")

    def of_one_order(arrays: tuple[jax.Array, ...]) -> jax.Array:
        recursion, first, order_values = (array[None] for array in arrays)
        table = _functions(jnp.asarray(theta), recursion, first, values.dtype)
        return jnp.einsum(form, table, order_values, precision="highest")[0]

    return jax.lax.map(
        of_one_order, (tier.recursion, tier.first, values), batch_size=_ORDERS_AT_ONCE
    )


def synthesise(harmonics: Harmonics, modes: jax.Array) -> jax.Array:
    """Turn harmonic modes into the Fourier coefficients of their maps along each ring.

    `modes` has the shape (field, mode, realisation).
    """
    modes, phases = jnp.pad(modes, [(0, 0), (0, 1), (0, 0)]), []
    for tier in harmonics.tiers:
        real, imaginary = modes[:, tier.real_rows], modes[:, tier.imaginary_rows]
        parts = [real[0], imaginary[0]]
        if len(modes) == 2:
            (er, br), (ei, bi), mirror = real, imaginary, tier.mirror[..., None]
            parts = [er - bi, ei + br, mirror * (er + bi), mirror * (br - ei)]
        values = jnp.stack(parts, axis=2) * tier.size[:, None, None, None]
        phases.append(_product("mnr,mnpx->mrpx", harmonics.theta, tier, values))
    return _mirrored(jnp.concatenate(phases))


def adjoint(harmonics: Harmonics, phases: jax.Array) -> jax.Array:
    """Turn the rings' Fourier coefficients into harmonic modes, as the transpose of `synthesise`.

    The code only reads from indexed positions, and never adds into them. A GPU would do such
    additions in no fixed order, so the rounding errors would change from run to run.
    """
    phases, start, tier_modes = _mirrored(phases), 0, []
    fields, width = phases.shape[2] // 2, phases.shape[3]
    for tier in harmonics.tiers:
        tier_phases = phases[start : start + len(tier.size)]
        start += len(tier.size)
        values = _product("mnr,mrpx->mnpx", harmonics.theta, tier, tier_phases)
        pr, pi, *negative = jnp.moveaxis(values * tier.size[:, None, None, None], 2, 0)
        parts = [[pr, pi]]
        if negative:
            mr, mi = (tier.mirror[..., None] * part for part in negative)
            parts = [[pr + mr, pi - mi], [pi + mi, mr - pr]]
        tier_modes.append(jnp.array(parts).reshape(fields, -1, width))
    tier_modes.append(jnp.zeros((fields, 1, width), phases.dtype))
    return jnp.concatenate(tier_modes, axis=1)[:, harmonics.places]


def _mirrored(phases: jax.Array) -> jax.Array:
    """Swap the northern and southern rings in the Fourier coefficients that have negative m."""
    return jnp.concatenate([phases[:, :, :2], phases[:, ::-1, 2:]], axis=2)
