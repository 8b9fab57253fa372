"""The operations that every back end provides."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import sparray

from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid, ImageFilter

Key = tuple[int, int]  # the two 32-bit words that select a random stream
SPINS = (0, 2)  # the spin of T, and the spin of the pair (Q, U)
Entries = Mapping[tuple[int, int], Array]  # (row, column) of a matrix -> its value at each position


def lmax_of(modes: "Array | RandomModes") -> int:
    """Return the highest multipole of `modes`, which have the shape (field, mode, realisation)."""
    return math.isqrt(modes.shape[1]) - 1


def is_program(maps: object) -> bool:
    """Return whether a batch of maps is a program (see `Backend`), and not an array."""
    return not hasattr(maps, "__array__")


def acts_within_rings(part: object) -> bool:
    """Return whether a noise term or a map filter, or its settings, says that it takes programs."""
    return getattr(part, "acts_within_rings", False)


class RandomModes(NamedTuple):
    """A batch of Gaussian modes that are not yet drawn: the sum of L g over some components.

    For each component, g holds unit normal deviates, and L L' is the covariance of the fields.
    """

    # For each component, the keys of the streams of g, and L with shape (l, field, stream).
    components: Sequence[tuple[Sequence[Key], Array]]
    indices: range  # the numbers of the realisations
    dtype: np.dtype
    factors: Array | None = None  # one for each mode, by which the sum is multiplied

    @property
    def shape(self) -> tuple[int, int, int]:
        ells, fields, _ = self.components[0][1].shape
        return fields, ells**2, len(self.indices)

    @property
    def is_zero(self) -> bool:
        return not any(roots.any() for _, roots in self.components)

    def of_fields(self, rows: slice) -> "RandomModes":
        """Return the same modes, for only a slice of the fields."""
        return self._replace(components=[(keys, roots[:, rows]) for keys, roots in self.components])


class Analysis(NamedTuple):
    """A sink whose result is `Backend.adjoint` of the maps.

    The modes of a spin in `unread` are not needed, and a back end may leave them zero.
    """

    maps: Array
    grid: Grid
    lmax: int
    spins: Sequence[int]
    weight: Array | None
    unread: Sequence[int] = ()


class Products(NamedTuple):
    """A sink whose result is the dot product of each template with the fields `rows` of the maps.

    The result is in double precision, with the shape (template, realisation).
    """

    maps: Array
    grid: Grid
    rows: slice  # the fields of one spin
    templates: Array  # with shape (template, field, pixel)


Sink = Analysis | Products  # what is computed from a batch of maps in a pass over the rings


@dataclass(frozen=True, eq=False)
class Blocks:
    """A matrix that is made of dense blocks of one shape, most of which are zero.

    `rows` lists the nonzero blocks of each row of blocks, as pairs (number of the column, block).
    """

    rows: Sequence[Sequence[tuple[int, Array]]]
    shape: tuple[int, int]  # of one block


class Backend(Protocol):
    """Operations on batches of realisations: arrays with the axes (field, position, realisation).

    A position is a pixel of a `Grid` or a real harmonic mode (see `mcsim.sphere.modes`). A plain
    numpy array with those axes is accepted as a batch. A result has the precision of the input.

    Callers may read, slice and do arithmetic on the batches that they get, but must never write
    into them. Where a docstring says that an argument "may be overwritten", the back end may reuse
    that argument's memory, so the caller must not use the argument again. An array that is used for
    every batch should be read-only, so that a GPU can keep a copy.

    In place of a batch of maps, a back end may return a program: the steps that make the maps,
    which run only when a sink reads them, and then on a few rings at a time. A program has only a
    `shape` and a `dtype`. It may be passed to `whole`, `results`, `adjoint` and `stack`, and to the
    operations that act within a ring: `add`, `add_synthesis`, `add_normals`, `add_templates`,
    `pointwise` and `cut_rings`. It may also be passed to `filter_image`, whose maps are then held
    whole, one spin at a time. All these return programs again. The arrays that they are given are
    read later, so the caller must not change them.
    """

    def accelerator(self) -> str | None:
        """Return the name of the GPU that holds the batches, or None if there is no GPU."""

    def batch_width(
        self, grid: Grid, lmax: int, waiting: int | None = None, within_rings: bool = False
    ) -> int:
        """Return how many realisations to process together. `waiting` is how many are left.

        Set `within_rings` if all the work on the maps can be done on programs. On a fine grid, that
        allows a wider batch.
        """

    def band_limit(self, grid: Grid, lmax: int) -> int:
        """Round `lmax` up to a band limit that this back end transforms efficiently.

        A GPU compiles its code again for each band limit, so use this if `lmax` changes often.
        """

    def stack(self, fields: Array | Sequence[Array | None], dtype: DTypeLike) -> Array:
        """Stack arrays of shape (pixel or mode, realisation) along a new first axis.

        An entry of `fields` that is None gives zeros.
        """

    def synthesis(
        self, modes: Array, grid: Grid, spins: Sequence[int], weight: Array | None
    ) -> Array:
        """Transform harmonic modes to maps on `grid`, and multiply the maps by `weight`.

        `spins` lists the spins of the fields in order. Spin 0 uses one field, such as T, and any
        other spin uses two, such as E and B. `weight` is one map, one map for each spin, or None
        for no weighting. If the maps would be too large to hold, the result may be a program.
        """

    def add_synthesis(
        self, total: Array | None, modes: Array | RandomModes, grid: Grid, weight: Array | None
    ) -> Array:
        """Return the T, Q, U maps `total` plus the synthesis of T, E, B modes, times `weight`.

        `total` may be overwritten. If it is None, it is zero, and the result may be a program.
        """

    def whole(self, batches: Sequence[Array]) -> list[Array]:
        """Return batches of maps as arrays, by running any that are programs."""

    def adjoint(
        self, maps: Array, grid: Grid, lmax: int, spins: Sequence[int], weight: Array | None
    ) -> Array:
        """Multiply maps by `weight`, and transform them to harmonic modes up to `lmax`.

        This is the exact transpose of `synthesis`, so there is no factor of the pixel area.
        """

    def results(self, sinks: Sequence[Sink], progress: Progress) -> Iterable[Array]:
        """Return the result of each sink in turn. Their maps must have one grid and precision.

        Sinks whose programs have steps in common share the work of those steps.
        """

    def gradient_product(self, modes: Array, lmax: int) -> Array:
        """Return the E and B modes of grad(phi) . grad(Q + iU), which is lensing at first order.

        The two fields of `modes` are the E of a polarisation that has no B, and a potential phi.
        The result reaches `lmax`, and is free of aliasing. It is always computed on the CPU.
        """

    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Array:
        """Return unit normal deviates with shape (key, `count`, realisation).

        Each key selects an independent random stream, and `indices` numbers the realisations.
        """

    def draw(self, modes: RandomModes) -> Array:
        """Draw a batch of Gaussian modes."""

    def add_normals(self, batch: Array, sigma: Array, key: Key, indices: range) -> Array:
        """Return `batch` plus Gaussian noise of rms `sigma`.

        `sigma` has the shape (field, pixel or mode). The fields take consecutive numbers from the
        random stream `key`. `batch` may be overwritten.
        """

    def mix(self, matrices: Array, modes: Array) -> Array:
        """Multiply the vector of fields in each mode (l, m) by the matrix `matrices[l]`.

        `modes` may be overwritten.
        """

    def power(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        """Return cross-spectra between two batches of modes, for each pair of fields (a, b).

        Each is the mean over m of first[a] times second[b].

        The result is in double precision, with the axes (pair, l, realisation). Like any batch, it
        may be on a GPU.
        """

    def inner(self, first: Array, second: Array) -> Array:
        """Return the dot product of two batches for each realisation, in double precision."""

    def add(self, batch: Array, fields: Array | Sequence[Array | None]) -> Array:
        """Return `batch` plus `fields`, which holds an array or None (for zeros) for each field.

        `batch` may be overwritten.
        """

    def add_templates(self, maps: Array, rows: slice, templates: Array, amplitudes: Array) -> Array:
        """Add templates times their amplitudes to the fields `rows` of `maps`, which are one spin.

        The shapes are (template, field, pixel) and (template, realisation). `maps` may be
        overwritten.
        """

    def pointwise(self, entries: Entries, batch: Array, total: Array | None = None) -> Array:
        """Multiply the fields in each pixel or mode by a matrix, and add the result to `total`.

        `entries` maps (row, column) to that matrix entry's value in each pixel or mode. Each
        product entries[row, column] * batch[column] is added to total[row], in the order of
        `entries`. `total` is zero by default, and may be overwritten.
        """

    def cut_rings(self, maps: Array, grid: Grid, orders: int, weight: Array) -> Array:
        """Remove the Fourier modes with |m| < `orders` from each ring of the maps.

        The maps are multiplied by `weight` both before and after. On a patch, the rest of each ring
        counts as zero. `maps` may be overwritten.
        """

    def filter_image(self, maps: Array, factors: ImageFilter) -> Array:
        """Multiply the 2-D Fourier transform of each rectangular map by `factors`.

        `maps` may be overwritten.
        """

    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Array:
        """Return matrix[:rows] @ columns in double precision, for a large dense matrix."""

    def multiply_transposed(self, matrix: Array, columns: Array) -> Array:
        """Return matrix[:len(columns)].T @ columns in double precision, for a dense matrix."""

    def multiply_sparse(self, matrix: sparray, columns: Array) -> Array:
        """Return matrix @ columns in double precision.

        The back end may keep a copy of the sparse matrix, so do not change the matrix afterwards.
        """

    def multiply_blocks(self, matrix: Blocks, parts: Sequence[Array]) -> Array:
        """Return the product of a matrix of blocks and a batch, in double precision.

        The batch is `parts`, joined along their first axis. Its axes are (column of blocks, column
        within a block, realisation), and the result has the same axes for the rows. The back end
        may keep a copy of the matrix, so do not change the matrix afterwards.
        """

    def invert(self, matrix: Array, progress: Progress) -> Array:
        """Return the inverse of a positive definite matrix, reading only its lower triangle.

        `matrix` may be overwritten. The result is a numpy array that the caller may write into.
        """

    def release(self) -> None:
        """Free the memory that is kept for reuse. Call this when the sizes of arrays change."""
