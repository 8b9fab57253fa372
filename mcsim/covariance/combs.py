"""Combs: sets of distant bands that share their probe vectors.

A smooth weight couples only nearby multipoles. So one vector can hold the modes of several distant
bands, and each row of its result then belongs almost wholly to the nearest of those bands. Let g(z)
be a band's share of that result, and f(z) the result of the band's modes alone. Then

    mean of f = mean of (f - g) + mean of g.

A comb thus acts as one more level (`mcsim.covariance.levels`), on which a vector costs each band
only a fraction of a transform. The difference restores the distant rows, and removes what the other
bands have added. So a poor comb costs time, but gives no bias.

Below, overlaps[j, k] is what band k adds to the row of band j, relative to what j adds itself. A
comb is labelled by its lowest band, and a band that is in no comb has its own label.
"""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.bands import Bands


def chosen(overlaps: Array, tolerated: Array, grids: Array) -> Array:
    """Put each band into the first comb on its grid that has room, and return the combs' labels.

    A comb has room if no band's sum of `overlaps` with the others would reach `tolerated`.
    """
    labels, sums = np.arange(len(grids)), np.zeros(len(grids))
    for band in np.flatnonzero(tolerated):
        lower = slice(band)
        are_full = sums[lower] + overlaps[lower, band] >= tolerated[lower]
        blocked = np.bincount(labels[lower], are_full | (grids[lower] != grids[band]), band)
        added = np.bincount(labels[lower], overlaps[band, lower], band)
        is_comb = labels[lower] == np.arange(band)
        if len(fitting := np.flatnonzero(is_comb & (blocked == 0) & (added < tolerated[band]))):
            members = labels == fitting[0]
            sums[members] += overlaps[members, band]
            labels[band], sums[band] = fitting[0], added[fitting[0]]
    return labels


def kept(labels: Array, overlaps: Array, tolerated: Array) -> Array:
    """Return the `labels`, after breaking up each comb in which a band overlaps too much."""
    bands = np.arange(len(labels))
    partners = np.equal.outer(labels, labels) & np.not_equal.outer(bands, bands)
    are_spoilt = np.sum(overlaps, axis=1, where=partners) >= tolerated
    return np.where(np.isin(labels, labels[are_spoilt]), bands, labels)


def owners(comb: Sequence[int], binning: Bands, rows: Bands) -> Array:
    """Return the band of the `comb` that is nearest to each of the bands `rows`."""
    distances = np.abs(rows.centres[:, None] - binning.centres[list(comb)])
    return np.take(comb, distances.argmin(axis=1))
