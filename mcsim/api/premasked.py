"""Maps that already carry an estimator's weight, which is divided out of them."""

from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.base import Estimator
from mcsim.sphere import pixels


def unweighted(
    maps: Array, premasked: Array | bool, readers: Sequence[Estimator], channel: str
) -> Array:
    """The maps (..., Stokes, pixel), of which some or all are `premasked`, without their weight.

    Raises InputError unless all the estimators that read the channel have one weight.
    """
    if not np.any(premasked):
        return maps
    if not readers:
        return maps
    weight, *others = (weight_of(reader, channel) for reader in readers)
    for other, theirs in zip(readers[1:], others, strict=True):
        if not np.array_equal(weight, theirs):
            raise InputError(
                f"a premasked map carries one weight, but {readers[0].spec.name!r} and "
                f"{other.spec.name!r} weight the pixels differently. Give the map without its "
                "weight, or keep only the estimators that have that one."
            )
    for one in readers:
        if (
            getattr(one.spec.config, "remove_dipole", None) == "unweighted"
            and not weight[one.kept(channel)].all()
        ):
            raise InputError(
                'remove_dipole = "unweighted" reads kept pixels in which a premasked map has no '
                "weight. Give the map without its weight, or leave out `remove_dipole`."
            )
    flagged = np.asarray(premasked)[..., None, None]
    if count := np.count_nonzero(
        np.any((maps != 0) & flagged & (weight == 0), axis=tuple(range(maps.ndim - 1)))
    ):
        raise InputError(
            f"a premasked map is zero wherever the weight is, but this one is not in {count} "
            "pixels. Leave out `premasked`, or give the weight that the map carries."
        )
    factors = np.divide(1, weight, out=np.zeros(weight.shape), where=weight > 0)
    return np.where(flagged, maps * factors, maps)


def weight_of(estimator: Estimator, channel: str) -> Array:
    """The weight (Stokes, pixel) of a pcl estimator. For any other kind it is the mask."""
    mask = estimator.observation.channels[channel].mask
    return pixels.by_stokes(estimator.pixel_weights.get(channel, mask))
