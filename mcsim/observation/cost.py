"""Estimates of the computing work and memory that a campaign needs, made before it runs."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mcsim.backends import sizes
from mcsim.grids.grid import Grid
from mcsim.sphere.labels import TEB, Fields, Spectrum


def share_of_transform(spectra: Iterable[Spectrum]) -> float:
    """Return the part of a transform of T, Q and U that these spectra need. The rest is skipped."""
    spins = {field.polarised for spectrum in spectra for field in spectrum}
    return sum(0.7 if polarised else 0.3 for polarised in spins)


@dataclass(frozen=True)
class Size:
    """The properties of an observation that set its run time and memory, such as its grid."""

    grid: Grid
    lmax: int
    sky_fraction: float = 1.0  # the fraction of the whole sphere that the mask keeps
    correlated_noise: bool = False
    fields: Fields = TEB
    splits: int = 1
    footprints: int = 1  # how many different masks or hits the channels have
    filtered: bool = False  # whether any channel's maps go through a filter
    has_adjoint: bool = True  # whether the transpose of every such filter is known
    only_fourier: bool = False  # whether every such filter is the Fourier filter of a CAR grid

    @property
    def pixels(self) -> int:
        return self.grid.pixels

    @property
    def modes(self) -> int:
        """The number of harmonic modes of one field. On a patch, they may outnumber the pixels."""
        return (self.lmax + 1) ** 2

    @property
    def is_fine(self) -> bool:
        """Whether a batch of whole maps is too large, so that the CPU takes them one at a time."""
        return sizes.is_fine(self.pixels, self.lmax)

    @property
    def ring_pairs(self) -> int:
        """The number of rings, where a ring and its mirror image count as one."""
        return len(self.grid.rings.pairs.theta)

    @property
    def grid_fraction(self) -> float:
        """The fraction of the whole sphere that the grid covers."""
        return self.pixels * self.grid.mean_area / (4 * math.pi)

    @property
    def kept_pixels(self) -> float:
        """About how many pixels the mask keeps, if those pixels have the grid's mean area."""
        return self.pixels * min(self.sky_fraction / self.grid_fraction, 1)


@dataclass(frozen=True)
class Work:
    """An amount of work, as counts of the kinds of operation that `mcsim plan` times."""

    transforms: float = 0  # transforms of T, Q, U in a batch, at the sky's lmax and precision
    precise_transforms: float = 0  # such transforms in double precision
    single_transforms: float = 0  # such transforms of one map alone on the CPU, in any precision
    windows: float = 0  # transforms of a single map, up to twice the sky's lmax
    symbols: float = 0  # 3j symbols, counted as the product of the ranges of the three multipoles
    deviates: float = 0  # random numbers
    flops: float = 0  # floating-point operations in matrix products
    passes: float = 0  # array elements that simple operations on large arrays go over
    calls: float = 0  # operations on arrays so small that only the call takes time
    image_filters: float = 0  # filters of the 2-D Fourier transforms of T, Q and U on a CAR grid
    searches: float = 0  # pixels whose distance to the edge of a mask is sought

    def _counts(self) -> Iterable[float]:
        return vars(self).values()  # dataclasses.astuple would take ten times as long

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(self._counts(), other._counts(), strict=True)))

    def __mul__(self, factor: float) -> "Work":
        return Work(*(count * factor for count in self._counts()))

    def singly(self) -> "Work":
        """Return the same work, done on one map at a time instead of in batches."""
        count = self.transforms + self.precise_transforms + self.single_transforms
        return replace(self, transforms=0, precise_transforms=0, single_transforms=count)

    def seconds(self, seconds_per_operation: "Work") -> float:
        """Return the time that this work takes, given the seconds for each kind of operation."""
        return sum(
            a * b for a, b in zip(self._counts(), seconds_per_operation._counts(), strict=True)
        )


@dataclass(frozen=True)
class Cost:
    """The memory and the work that one estimator, noise term or other part of a campaign needs."""

    stored_bytes: float = 0  # kept on disk, and in memory once on each node
    setup_bytes: float = 0  # memory that one MPI rank needs only before the first sky is drawn
    serial: Work = Work()  # work before the first sky that one MPI rank does alone
    shared: Work = Work()  # work before the first sky that all MPI ranks share
    transforms_of_a_vector: float = 4  # `shared` is divided among the ranks by whole vectors
    each: Work = Work()  # the work for each realisation and split
    precise: bool = False  # whether the transforms are in double precision even if the run is not
    cure: str = "lower its lmax or widen its bands"  # the advice if the memory is too small

    def repeated(self, count: int) -> "Cost":
        """Return the cost of doing this work for `count` channels, one after another."""
        works = {name: getattr(self, name) * count for name in ("serial", "shared", "each")}
        return replace(self, stored_bytes=count * self.stored_bytes, **works)
