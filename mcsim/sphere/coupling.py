"""How a window on the sphere couples multipoles (Efstathiou 2006, section 2)."""

from collections.abc import Sequence

import ducc0
import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import multiplicity, power
from mcsim.sphere.transforms import analyse_map

KINDS = ("00", "02", "++", "--")


def window_modes(window: Array, lmax: int) -> Array:
    """For results exact on the grid, `lmax` is the sum of the two that are to be coupled."""
    return analyse_map(window[None], lmax)[0]


def window_spectrum(first: Array, second: Array) -> Array:
    return power(first[None, :, None], second[None, :, None], [(0, 0)])[0, :, 0]


def kernels(
    wanted: Sequence[tuple[Array, Sequence[str]]], lmax: int, lmax_in: int
) -> list[dict[str, Array]]:
    """The symmetric kernels Xi (l, l') of some kinds, for each of some window spectra.

    The 3j symbols are most of the cost, and one call shares them.
    """
    spectra = np.array([spectrum for spectrum, kinds in wanted for _ in kinds])
    operations = [KINDS.index(kind) for _, kinds in wanted for kind in kinds]
    result = np.zeros((len(operations), lmax + 1, lmax_in + 1))
    ducc0.misc.experimental.coupling_matrix_rect(
        spectra, operations, result, nthreads=threads.count()
    )
    made = iter(result)
    return [{kind: next(made) for kind in kinds} for _, kinds in wanted]


def coupling_matrix(first: Array, second: Array, lmax: int, lmax_in: int) -> BlockMatrix:
    """The mean spectra between two weightings of one sky, per unit of its own spectra."""
    modes = window_modes(first, lmax + lmax_in)
    others = modes if second is first else window_modes(second, lmax + lmax_in)
    (m,) = kernels([(window_spectrum(modes, others), KINDS)], lmax, lmax_in)
    for kernel in m.values():
        kernel *= multiplicity(lmax_in)
    blocks = {
        ("TT", "TT"): m["00"],
        ("EE", "EE"): m["++"],
        ("EE", "BB"): m["--"],
        ("BB", "EE"): m["--"],
        ("BB", "BB"): m["++"],
        ("TE", "TE"): m["02"],
        ("TB", "TB"): m["02"],
        ("EB", "EB"): m["++"] - m["--"],
    }
    return BlockMatrix((lmax + 1, lmax_in + 1), blocks)
