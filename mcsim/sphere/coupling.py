"""How a window on the sphere couples multipoles (Efstathiou 2006, section 2).

With W_L the spectrum of the window, J0 = 3j(l l' L; 0 0 0) and J2 = 3j(l l' L; -2 2 0), a kernel is

    Xi(l, l') = sum over L of (2L + 1) W_L / (4 pi) x J0^2     for "00",
                                                      J0 J2    for "02", with l + l' + L even,
                                                      J2^2     for "++", with l + l' + L even,
                                                      J2^2     for "--", with l + l' + L odd.
"""

from collections.abc import Sequence

import ducc0
import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.sphere.labels import BB, EB, EE, SPECTRA, TB, TE, TT
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import multiplicity, power
from mcsim.sphere.transforms import analyse_map

KERNEL_KINDS = ("00", "02", "++", "--")


def window_modes(window: Array, lmax: int) -> Array:
    """The modes of a window. To be exact on the grid, `lmax` is the sum of the two to couple."""
    return analyse_map(window[None], lmax)[0]


def window_spectrum(first: Array, second: Array) -> Array:
    """The cross-spectrum W_L of the modes of two windows."""
    return power(first[None, :, None], second[None, :, None], [(0, 0)])[0, :, 0]


def kernels(
    wanted: Sequence[tuple[Array, Sequence[str]]], lmax: int, lmax_in: int
) -> list[dict[str, Array]]:
    """The symmetric kernels Xi (l, l') of some kinds, for each of some window spectra.

    The 3j symbols are most of the cost, and one call shares them.
    """
    spectra = np.array([spectrum for spectrum, kinds in wanted for _ in kinds])
    operations = [KERNEL_KINDS.index(kind) for _, kinds in wanted for kind in kinds]
    result = np.zeros((len(operations), lmax + 1, lmax_in + 1))
    ducc0.misc.experimental.coupling_matrix_rect(
        spectra, operations, result, nthreads=threads.count()
    )
    made = iter(result)
    return [{kind: next(made) for kind in kinds} for _, kinds in wanted]


def coupling_matrix(first: Array, second: Array, lmax: int, lmax_in: int) -> BlockMatrix:
    """The mode-coupling matrix M of MASTER, between two weightings of one sky.

    The mean pseudo-spectra are M C, where M = Xi (2l' + 1) and

        TT <- M00 TT            TE <- M02 TE            TB <- M02 TB
        EE <- M++ EE + M-- BB   BB <- M-- EE + M++ BB   EB <- (M++ - M--) EB.
    """
    modes = window_modes(first, lmax + lmax_in)
    others = modes if second is first else window_modes(second, lmax + lmax_in)
    (m,) = kernels([(window_spectrum(modes, others), KERNEL_KINDS)], lmax, lmax_in)
    for kernel in m.values():
        kernel *= multiplicity(lmax_in)
    blocks = {
        (TT, TT): m["00"],
        (EE, EE): m["++"],
        (EE, BB): m["--"],
        (BB, EE): m["--"],
        (BB, BB): m["++"],
        (TE, TE): m["02"],
        (TB, TB): m["02"],
        (EB, EB): m["++"] - m["--"],
    }
    return BlockMatrix(SPECTRA, SPECTRA, (lmax + 1, lmax_in + 1), blocks)
