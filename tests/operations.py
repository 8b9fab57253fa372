"""Arguments for each operation of a back end, from a generator, a width and a type."""

import numpy as np
from scipy import sparse

from mcsim.backends.interface import Blocks, RandomModes
from mcsim.grids.car import Car
from mcsim.grids.healpix import Healpix


def batch(rng, positions, width, dtype):
    values = rng.normal(size=(3, positions, width)).astype(dtype)
    values[1:, :4] = 0
    return values


def uneven_rows(rng):
    return sparse.csc_array(np.tril(rng.normal(size=(30, 40)), -2))


def uneven_blocks(rng):
    columns = [(4, 0, 2), (), (3,)]
    return Blocks([[(c, rng.normal(size=(21, 9))) for c in row] for row in columns], (21, 9))


def random_modes(rng, width, dtype):
    roots = np.tril(rng.normal(size=(9, 3, 3)))
    parts = [([(1, 2), (3, 4), (5, 6)], roots), ([(9, 2), (9, 4), (2**32 - 1, 6)], roots[::-1])]
    return RandomModes(parts, range(32, 32 + width), np.dtype(dtype))


CASES = {
    "draw": lambda r, w, t: (random_modes(r, w, t),),
    "add_synthesis": lambda r, w, t: (
        batch(r, 192, w, t),
        batch(r, 81, w, t),
        Healpix(4),
        r.uniform(size=(2, 192)),
    ),
    "add_templates": lambda r, w, t: (
        batch(r, 9, w, t),
        slice(1, 3),
        r.normal(size=(4, 2, 9)),
        r.normal(size=(4, w)),
    ),
    "stack": lambda r, w, t: ([None, *batch(r, 9, w, float)[1:]], t),
    "synthesis": lambda r, w, t: (batch(r, 81, w, t), Healpix(4), (0, 2), r.uniform(size=192)),
    "adjoint": lambda r, w, t: (batch(r, 192, w, t), Healpix(4), 8, (0, 2), r.uniform(size=192)),
    "gradient_product": lambda r, w, t: (batch(r, 81, w, t)[:2], 6),
    "normals": lambda r, w, t: ([(1, 2), (2**32 - 1, 5)], range(2**33, 2**33 + w), 71, t),
    "add_normals": lambda r, w, t: (batch(r, 9, w, t), r.uniform(size=(3, 9)), (3, 4), range(w)),
    "mix": lambda r, w, t: (r.normal(size=(12, 3, 3)), batch(r, 81, w, t)),
    "power": lambda r, w, t: (batch(r, 81, w, t), batch(r, 81, w, t), [(0, 0), (2, 1)]),
    "inner": lambda r, w, t: (batch(r, 50, w, t), batch(r, 50, w, t)),
    "add": lambda r, w, t: (batch(r, 9, w, t), [None, *batch(r, 9, w, float)[1:]]),
    "pointwise": lambda r, w, t: ({(2, 0): r.normal(size=9)}, *(batch(r, 9, w, t) for _ in "ab")),
    "cut_rings": lambda r, w, t: (
        batch(r, 192, w, t),
        Healpix(4),
        3,
        r.uniform(size=192) * (np.arange(192) < 168),
    ),
    "filter_image": lambda r, w, t: (
        batch(r, 30, w, t),
        Car(5, 6, 8, 6, 1, 0, window="bilinear").image_window,
    ),
    "multiply": lambda r, w, t: (r.normal(size=(21, 9)), batch(r, 9, w, float)[1], 17),
    "multiply_blocks": lambda r, w, t: (uneven_blocks(r), [batch(r, 9, w, float) for _ in "ab"]),
    "multiply_sparse": lambda r, w, t: (uneven_rows(r), batch(r, 40, w, float)[0]),
    "multiply_transposed": lambda r, w, t: (r.normal(size=(12, 21)), batch(r, 9, w, float)[1]),
}


def rotate(maps, rng):
    return maps[[0, 2, 1]] * rng.uniform(0.9, 1.1)
