"""The spherical harmonics T_l(theta) at longitude 0, by recursion in l, on a JAX device.

For each order m, the harmonics are counted from the lowest multipole by n, and

    T_0 = f exp(g) sin(theta / 2)^p cos(theta / 2)^q,
    T_(n+1) = (a cos(theta) + b) T_n + c T_(n-1).

The argument `first` holds f, g, p and q with shape (m, 4), and `factors` holds a, b and c with
shape (m, n, 3). A table of the harmonics has the axes (m, n, ring). The recursion runs in double
precision, whatever the type of the table.

Near a pole, T_0 can be too small for a double, and yet later harmonics are large. So a tiny value
is held multiplied by a power of 2^500, and counts as zero until it has outgrown that factor.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcsim.base.notices import Notice

RINGS_AT_ONCE = 128  # the kernel gives this many rings of one m to a block of the GPU's threads
_THREADS_IN_WARP = 32
_BOOST = 2.0**500

Recursion = Callable[[Any, Any, Any, np.dtype], jax.Array]
_State = tuple[jax.Array, jax.Array, jax.Array]  # T_(n-1), T_n, and their power of _BOOST


def by_scan(theta: Any, factors: Any, first: Any, dtype: np.dtype) -> jax.Array:
    """Return the table of harmonics. A GPU starts a new piece of work for each multipole."""
    x, (lowest, boosts) = jnp.cos(theta), _lowest(theta, first)

    def step(state: _State, of_step: jax.Array) -> tuple[_State, jax.Array]:
        return _advance(state, list(of_step[..., None]), x, dtype)

    table = jax.lax.scan(step, (0 * lowest, lowest, boosts), factors.transpose(1, 2, 0))[1]
    return table.swapaxes(0, 1)


def by_kernel(
    theta: Any, factors: Any, first: Any, dtype: np.dtype, interpret: bool = False
) -> jax.Array:
    """Return the table of harmonics from one Pallas kernel, which keeps its state in registers.

    The number of rings must be a multiple of `RINGS_AT_ONCE`. With `interpret`, JAX imitates the
    kernel, as it must on a CPU.
    """
    from jax.experimental import pallas  # not every release of JAX has the Triton compiler
    from jax.experimental.pallas import triton

    orders, steps, _ = factors.shape
    assert len(theta) % RINGS_AT_ONCE == 0

    def legendre(x: Any, lowest: Any, boosts: Any, factors: Any, table: Any) -> None:
        m = pallas.program_id(0)
        rings = pallas.ds(pallas.program_id(1) * RINGS_AT_ONCE, RINGS_AT_ONCE)
        x, lowest = x[rings], lowest[m, rings]

        def step(n: jax.Array, state: _State) -> _State:
            state, values = _advance(state, [factors[m, n, k] for k in range(3)], x, dtype)
            table[m, n, rings] = values
            return state

        start = 0 * lowest, lowest, boosts[m, rings]
        jax.lax.fori_loop(jnp.int32(0), jnp.int32(steps), step, start)

    return pallas.pallas_call(
        legendre,
        jax.ShapeDtypeStruct((orders, steps, len(theta)), dtype),
        grid=(orders, len(theta) // RINGS_AT_ONCE),
        interpret=interpret,
        compiler_params=triton.CompilerParams(num_warps=RINGS_AT_ONCE // _THREADS_IN_WARP),
    )(jnp.cos(theta), *_lowest(theta, first), factors)


def _lowest(theta: jax.Array, first: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return T_0 times a power of `_BOOST`, and that power, each with the axes (m, ring)."""
    sign, logarithm, p, q = first.T[..., None]
    logarithm = logarithm + p * jnp.log(jnp.sin(theta / 2)) + q * jnp.log(jnp.cos(theta / 2))
    boosts = jnp.round(-logarithm / np.log(_BOOST))
    return sign * jnp.exp(logarithm + boosts * np.log(_BOOST)), boosts.astype(jnp.int32)


def _advance(
    state: _State, factors: list[jax.Array], x: jax.Array, dtype: np.dtype
) -> tuple[_State, jax.Array]:
    """Return the state at the next multipole, and the harmonic at this one. x is cos(theta)."""
    (before, now, boosts), (a, b, c) = state, factors
    after = (a * x + b) * now + c * before
    has_grown = abs(after) > np.sqrt(_BOOST)
    scale = jnp.where(has_grown, np.float64(1 / _BOOST), 1.0)
    values = jnp.where(boosts == 0, now, 0).astype(dtype)
    return (now * scale, after * scale, boosts - has_grown.astype(jnp.int32)), values


@functools.cache
def fastest(platform: str, dtype: np.dtype) -> Recursion:
    """Return the kernel if the device is a GPU that runs it correctly, and otherwise the scan."""
    if platform == "cpu":
        return by_scan
    # The trial is T_(n+1) = 2^40 cos(theta) T_n - T_(n-1), from values too small for a double.
    theta = np.linspace(0.1, 1.5, 2 * RINGS_AT_ONCE)
    first = np.array([[1, -1000.0, 3, 2], [-1, -990.0, 2, 3]])
    trial = theta, np.tile([2.0**40, 0, -1], (len(first), 38, 1)), first, dtype
    wanted = jax.jit(by_scan, static_argnums=3)(*trial)
    try:
        found = np.asarray(jax.jit(by_kernel, static_argnums=3)(*trial))
    except Exception as error:  # JAX's compilers raise errors of many kinds
        cause = str(error).partition("\n")[0] or type(error).__name__
    else:
        if np.allclose(found, wanted, rtol=1e-6, atol=1e-30):
            return by_kernel
        cause = "its results are wrong"
    notice = Notice(
        f"this GPU cannot run the kernel for the Legendre functions ({cause}), so mcsim computes "
        "them by a slower method, which gives the same results",
        kind="no kernel",
    )
    warnings.warn(notice, stacklevel=1)
    return by_scan
