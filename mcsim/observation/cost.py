"""What a part of a campaign will need, reckoned from sizes alone and so known before any work."""

from dataclasses import astuple, dataclass, replace

from mcsim.sphere.labels import TEB, Fields


@dataclass(frozen=True)
class Size:
    """What is known of an observation before any map is made."""

    nside: int
    lmax: int
    sky_fraction: float = 1.0  # of the pixels, kept by the mask
    correlated_noise: bool = False
    fields: Fields = TEB
    splits: int = 1
    footprints: int = 1  # how many different masks or hits the channels have
    filtered: bool = False  # whether any channel's maps go through a filter
    has_adjoint: bool = True  # whether the transpose of every such filter is known

    @property
    def pixels(self) -> int:
        return 12 * self.nside**2


@dataclass(frozen=True)
class Work:
    """Counts of the kinds of operation whose speed `mcsim plan` measures."""

    transforms: float = 0  # of T, Q and U in a batch, at the sky's band limit and precision
    precise_transforms: float = 0  # the same in double precision
    windows: float = 0  # transforms of one map alone, to twice that limit
    symbols: float = 0  # the product of the three multipoles that a table of 3j symbols spans
    deviates: float = 0
    flops: float = 0  # in products of matrices
    passes: float = 0  # numbers that a plain operation on large arrays goes over
    calls: float = 0  # operations on arrays too small to matter

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, factor: float) -> "Work":
        return Work(*(count * factor for count in astuple(self)))

    def seconds(self, each: "Work") -> float:
        """Its time, given the seconds that one operation of each kind takes."""
        return sum(a * b for a, b in zip(astuple(self), astuple(each), strict=True))


@dataclass(frozen=True)
class Cost:
    stored_bytes: float = 0  # on disk, and in memory once per node
    setup_bytes: float = 0  # on the first rank, for a while
    serial: Work = Work()  # set-up on the first rank
    shared: Work = Work()  # set-up that the ranks divide
    each: Work = Work()  # for each realisation and split
    precise: bool = False  # whether its transforms are in double precision whatever the run's
    cure: str = "lower its lmax or widen its bands"

    def repeated(self, count: int) -> "Cost":
        """The cost of doing the same for so many channels, one after another."""
        works = {name: getattr(self, name) * count for name in ("serial", "shared", "each")}
        return replace(self, stored_bytes=count * self.stored_bytes, **works)
