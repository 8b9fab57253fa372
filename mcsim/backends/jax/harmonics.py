"""The Legendre step of spherical harmonic transforms in JAX: one matrix product for each m.

This step converts between harmonic modes and "phases", which are the Fourier coefficients F_m of a
map along each ring. Let T_lm(theta) be the harmonics of spin s at longitude 0. The phases of the
complex map Q + iU are

    F_m(theta) = sum over l of z_lm T_lm(theta),   where z_lm = -(E_lm + i B_lm),
    F_-m(theta) = sum over l of (-1)^(l + m + s) (-conj E_lm - i conj B_lm) T_lm(pi - theta).

A map of spin 0 is real, so only its phases with m >= 0 are kept. Phases are stored as real arrays
with the axes (m, ring, part, realisation). The parts are Re F_m, Im F_m, Re F_-m and Im F_-m.
"""

import functools
import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from mcsim.backends.jax import recursion
from mcsim.base.arrays import Array

_TIERS = 8  # the m are split into this many ranges, since higher m need smaller tables
_ORDERS_AT_ONCE = 32  # a table that is not stored is computed for this many m at a time
_NEAR_A_POLE = 1e-17  # a ring at the pole is moved here, as the recursion starts from a logarithm
_STATIC = {"static": True}  # marks a field that is no array, and on which compiled code depends


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tier:
    """The tables for the Legendre transform of one range of orders m, at one spin s.

    Unless a comment says otherwise, each array has the axes (m, n), where n = l - max(m, s).
    """

    real_rows: Array  # the row of each mode's real part; one past the last mode where there is none
    imaginary_rows: Array
    mirror: Array  # (-1)^(l + m + s), but 0 for m = 0 if the spin is not 0
    size: Array  # for each m, the factor that turns a real mode into a complex coefficient
    factors: Array  # this and `first` are described in `mcsim.backends.jax.recursion`
    first: Array
    theta: Array  # the colatitudes of `rings`, and then any padding that the kernel needs
    rings: range = field(metadata=_STATIC)  # those on which the harmonics are needed
    table: jax.Array | None = None  # the harmonics, with shape (m, n, ring), if they fit in memory
    compute: recursion.Recursion = field(default=recursion.by_scan, metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Harmonics:
    """The tables for the Legendre transforms of one spin."""

    tiers: tuple[Tier, ...]
    places: Array  # each mode's index in the concatenated real and imaginary parts of the tiers
    ring_count: int = field(metadata=_STATIC)


def tabulate(
    theta: Array, lmax: int, spin: int, dtype: np.dtype, room: float, platform: str
) -> Harmonics:
    """Build the tables for Legendre transforms of one spin, on rings at the colatitudes `theta`.

    The rings run from north to south, and are symmetric about the equator. The values of the
    harmonics are stored if they fit in `room` bytes. Otherwise every transform computes them again,
    in the fastest way for JAX's `platform`.
    """
    orders = np.arange(_rounded_up(lmax + 1, _ORDERS_AT_ONCE)).reshape(-1, _ORDERS_AT_ONCE)
    tiers = [
        _tier(piece.ravel(), theta.clip(_NEAR_A_POLE), lmax, spin, dtype)
        for piece in np.array_split(orders, min(_TIERS, len(orders)))
    ]
    rows = np.concatenate([np.r_[t.real_rows.ravel(), t.imaginary_rows.ravel()] for t in tiers])
    places = np.full((lmax + 1) ** 2 + 1, len(rows), np.int32)
    places[rows] = np.arange(len(rows))
    if sum(t.mirror.nbytes * len(t.rings) for t in tiers) <= room:
        table = jax.jit(recursion.by_scan, static_argnums=3)
        tiers = [replace(t, table=table(t.theta, t.factors, t.first, dtype)) for t in tiers]
    else:
        compute = recursion.fastest(platform, dtype)
        tiers = [replace(t, theta=_padded(t.theta), compute=compute) for t in tiers]
    return jax.device_put(Harmonics(tuple(tiers), places[:-1], len(theta)))


def _rounded_up(count: int, step: int) -> int:
    return count + -count % step


def _padded(theta: Array) -> Array:
    """Repeat some colatitudes at the end, so that the kernel has whole groups of rings."""
    return np.resize(theta, _rounded_up(len(theta), recursion.RINGS_AT_ONCE))


def _tier(orders: Array, theta: Array, lmax: int, spin: int, dtype: np.dtype) -> Tier:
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
    p, q = orders + spin, np.abs(orders - spin)
    logarithm = gammaln(p + q + 2) - gammaln(p + 1) - gammaln(q + 1) - np.log(4 * np.pi)
    rings = _rings_needed(orders[0], theta, lmax, spin)
    return Tier(
        real.astype(np.int32),
        imaginary.astype(np.int32),
        ((-1) ** (ell + m + spin) * ((m > 0) | (spin == 0))).astype(dtype),
        np.where(orders == 0, 1, np.sqrt(0.5 if spin else 2)).astype(dtype) * (-1 if spin else 1),
        np.stack([1 / up, -centre / up, -ladder(ell) / up], axis=-1),
        np.c_[(-1.0) ** orders, logarithm / 2, p, q],
        theta[rings],
        rings,
    )


def _rings_needed(order: int, theta: Array, lmax: int, spin: int) -> range:
    """Return the rings on which the harmonics of this order m, or of a higher one, are needed.

    Beyond m = l sin(theta), a harmonic falls as an Airy function whose scale in m is below l^(1/3).
    After 12 such scales it is less than the rounding error of a double, so the rings nearer to the
    poles are left out. For spin 0, the south is left out too, because it mirrors the north.
    """
    northern = theta[: (len(theta) + 1) // 2]
    reach = lmax * np.sin(northern) + 12 * (lmax ** (1 / 3) + 1) + spin
    start = min(int(np.searchsorted(reach, order)), len(northern) - 1)
    return range(start, len(theta) - start if spin else len(northern))


def _product(form: str, tier: Tier, values: jax.Array) -> jax.Array:
    """Multiply the table of spherical harmonics by `values`, separately for each m.

    `form` is the einsum string of the product.
    """
    multiply = functools.partial(jnp.einsum, form, precision="highest")
    if tier.table is not None:
        return multiply(tier.table, values)

    def of_some_orders(arrays: list[jax.Array]) -> jax.Array:
        factors, first, some_values = arrays
        return multiply(tier.compute(tier.theta, factors, first, values.dtype), some_values)

    by_order = tier.factors, tier.first, values
    grouped = [array.reshape(-1, _ORDERS_AT_ONCE, *array.shape[1:]) for array in by_order]
    products = jax.lax.map(of_some_orders, grouped)
    return products.reshape(-1, *products.shape[2:])


def synthesise(harmonics: Harmonics, modes: jax.Array) -> jax.Array:
    """Turn harmonic modes into the Fourier coefficients of their maps along each ring.

    `modes` has the shape (field, mode, realisation).
    """
    orders, count = math.isqrt(modes.shape[1]), harmonics.ring_count
    modes, phases = jnp.pad(modes, [(0, 0), (0, 1), (0, 0)]), []
    for tier in harmonics.tiers:
        real, imaginary = modes[:, tier.real_rows], modes[:, tier.imaginary_rows]
        mirror, rings = tier.mirror[..., None], tier.rings
        if len(modes) == 1:  # the last two parts give the southern rings
            parts = [real[0], imaginary[0], mirror * real[0], mirror * imaginary[0]]
        else:
            (er, br), (ei, bi) = real, imaginary
            parts = [er - bi, ei + br, mirror * (er + bi), mirror * (br - ei)]
        values = jnp.stack(parts, axis=2) * tier.size[:, None, None, None]
        on_rings = _product("mnr,mnpx->mrpx", tier, values)[:, : len(rings)]
        phases.append(_pad_rings(on_rings, rings.start, count - rings.stop))
    joined = jnp.concatenate(phases)[:orders]
    if len(modes) == 2:
        return _mirrored(joined)
    north, south = joined[:, : (count + 1) // 2, :2], joined[:, : count // 2, 2:]
    return jnp.concatenate([north, south[:, ::-1]], axis=1)


def adjoint(harmonics: Harmonics, phases: jax.Array) -> jax.Array:
    """Turn the rings' Fourier coefficients into harmonic modes, as the transpose of `synthesise`.

    The code only reads from indexed positions, and never adds into them. A GPU would do such
    additions in no fixed order, so the rounding errors would change from run to run.
    """
    count, fields, width = harmonics.ring_count, phases.shape[2] // 2, phases.shape[3]
    if fields == 2:
        phases = _mirrored(phases)
    else:
        north, south = phases[:, : (count + 1) // 2], phases[:, ::-1][:, : count // 2]
        phases = jnp.concatenate([north, _pad_rings(south, 0, count % 2)], axis=2)
    start, tier_modes = 0, []
    for tier in harmonics.tiers:
        orders, rings, mirror = len(tier.size), tier.rings, tier.mirror[..., None]
        on_rings = phases[start : start + orders, rings.start : rings.stop]
        start += orders
        padding = (0, orders - len(on_rings)), (0, len(tier.theta) - len(rings)), (0, 0), (0, 0)
        values = _product("mnr,mrpx->mnpx", tier, jnp.pad(on_rings, padding))
        pr, pi, mr, mi = jnp.moveaxis(values * tier.size[:, None, None, None], 2, 0)
        mr, mi = mirror * mr, mirror * mi
        parts = [[pr + mr, pi + mi]] if fields == 1 else [[pr + mr, pi - mi], [pi + mi, mr - pr]]
        tier_modes.append(jnp.array(parts).reshape(fields, -1, width))
    tier_modes.append(jnp.zeros((fields, 1, width), phases.dtype))
    return jnp.concatenate(tier_modes, axis=1)[:, harmonics.places]


def _pad_rings(phases: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.pad(phases, [(0, 0), (before, after), (0, 0), (0, 0)])


def _mirrored(phases: jax.Array) -> jax.Array:
    """Swap the northern and southern rings in the Fourier coefficients that have negative m."""
    return jnp.concatenate([phases[:, :, :2], phases[:, ::-1, 2:]], axis=2)
