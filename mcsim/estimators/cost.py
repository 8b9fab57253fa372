"""What an estimator will need, reckoned from sizes alone so that it is known before any work."""

from dataclasses import dataclass

from mcsim.sphere.labels import TEB, Fields


@dataclass(frozen=True)
class Size:
    """What is known of an observation before any map is made."""

    nside: int
    lmax: int
    sky_fraction: float = 1.0  # of the pixels, kept by the mask
    correlated_noise: bool = False
    fields: Fields = TEB


@dataclass(frozen=True)
class Cost:
    """A transform is one synthesis or adjoint of T, Q and U at the sky's own band limit."""

    stored_bytes: float = 0  # on disk, and in memory once per node
    setup_bytes: float = 0  # on the first rank, for a while
    setup_flops: float = 0  # on the first rank
    setup_transforms: float = 0  # in double precision, shared among the ranks
    flops: float = 0  # this and the next are for each realisation and split
    transforms: float = 0
    precise: bool = False  # whether its transforms are in double precision whatever the run's
    cure: str = "lower its lmax or widen its bands"
