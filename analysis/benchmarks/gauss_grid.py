"""The transforms alone, there and back on a Gauss-Legendre grid, in mcsim and in SHTns.

SHTns has no HEALPix grid. Both codes transform a scalar field and a field of spin 1, on lmax + 1
rings of 2 (lmax + 1) pixels. SHTNS_PYTHON names a Python that has the package shtns.
"""

import os
import sys
from functools import partial
from pathlib import Path

import ducc0
import numpy as np
from measuring import in_turn, of_size, ratio, report, shown
from peers import typical_seconds

from mcsim.backends.simd import buffers, coefficients, fourier, legendre
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.grids.grid import Rings

SHTNS = os.environ.get("SHTNS_PYTHON")


def in_mcsim(lmax: int, dtype: np.dtype) -> float:
    """The seconds for one realisation of a batch."""
    count = lmax + 1
    length = np.full(count, 2 * count)
    rings = Rings(ducc0.misc.GL_thetas(count), length, length, np.zeros(count), np.ones(count))
    # A Gauss grid has as few rings as are possible, so there is nothing to interpolate.
    tables = legendre.tabulate(rings.pairs.theta, lmax, dtype, None)
    pairs, weight = fourier.tabulate(rings, dtype), constant(np.ones(length.sum()))
    modes, back = buffers.fresh((2, 2, count**2, LANES), dtype)
    modes[:] = np.random.default_rng(0).standard_normal(modes.shape, dtype)
    maps = buffers.fresh((2, len(weight), LANES), dtype)
    plans = [
        (coefficients.tabulate(s, lmax, dtype), legendre.reach(tables, lmax, s)) for s in (0, 1)
    ]

    def there_and_back() -> None:
        for fields, (spin, reach) in enumerate(plans, 1):
            phases = legendre.empty_phases(tables.rings, lmax, fields, dtype, 2 * tables.rings)
            legendre.synthesise(tables, spin, modes[:fields], phases, 0)
            fourier.synthesise(pairs, phases, reach, weight, maps[:fields], False)
            fourier.adjoint(pairs, maps[:fields], weight, reach, phases)
            legendre.adjoint(tables, spin, phases, 0, back[:fields], False)
            del phases  # so that the next spin can have its memory

    there_and_back()
    return typical_seconds(there_and_back, 1) / LANES


def gauss_grid(scratch: Path) -> None:
    if not SHTNS:
        return print("skipped for want of SHTNS_PYTHON", file=sys.stderr)
    for lmax in (127, 511):
        timers = [partial(in_mcsim, lmax, np.dtype(dtype)) for dtype in (np.float32, np.float64)]
        *ours, peer = in_turn(
            3, *timers, lambda n=lmax: of_size("shtns_transforms", n, SHTNS).seconds
        )
        for precision, seconds in zip(("single", "double"), ours, strict=True):
            report(
                f"the transforms alone on a Gauss grid, at lmax {lmax}, in {precision} precision",
                shown(seconds),
                f"SHTns {shown(peer)}",
                f"{ratio(peer, seconds)} times faster",
            )
