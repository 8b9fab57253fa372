"""The level and the number of steps of `mcsim.filters.iterated`, found on skies of their own."""

import functools
import math

import numpy as np
from scipy.sparse import linalg

from mcsim import backends
from mcsim.arrays import Array
from mcsim.cache import Arrays, step
from mcsim.errors import InputError
from mcsim.filters.base import Group
from mcsim.filters.iterated import Iterated, Schedule
from mcsim.filters.weighting import Weighting
from mcsim.observation.model import ChannelModel
from mcsim.observation.streams import Stream
from mcsim.observation.theory import cholesky
from mcsim.progress import Progress
from mcsim.sphere import modes, transforms
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import TEB

MOST_STEPS = 362
FIRST_JUDGED_ELL = 10  # the lowest bands converge slowly, and a compressed QML serves them cheaply
_LADDER = (4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 181, 256, MOST_STEPS)
_FINER = 3  # a filter of so many times more steps stands for the converged one
_MARGIN = 1.04  # above Lanczos's estimate, which can only be too low
_SKIES = 16
_LOSS_PER_MISMATCH = 4  # as found against dense QML


def auto_spectra(channel: ChannelModel) -> Array:
    """The signal (field, l) that the weights are made for."""
    return channel.signal[[TEB.row(field, field) for field in TEB]]


@step("level of the iteration", version=1)
def level(weighting: Weighting, group: Group) -> Arrays:
    """A bound on the eigenvalues of A in a group of fields, to three digits."""
    rows, count = [TEB.index(field) for field in group], modes.mode_count(weighting.lmax)

    def times(vector: Array) -> Array:
        values = np.zeros((len(TEB), count, 1))
        values[rows, :, 0] = vector.reshape(len(rows), count)
        return np.asarray(weighting.information(values))[rows].ravel()

    size = len(rows) * count
    start = np.asarray(Stream(0, range(1)).branch("level").normals(size, np.float64))[:, 0]
    operator = linalg.LinearOperator((size, size), times, dtype=float)
    (largest,) = linalg.eigsh(
        operator, 1, which="LA", v0=start, ncv=min(30, size), tol=5e-3, return_eigenvectors=False
    )
    return {"level": np.array(float(f"{_MARGIN * largest:.3g}"))}


@step("steps of the iteration", version=1)
def steps(
    channel: ChannelModel,
    weighting: Weighting,
    group: Group,
    level: float,
    bands: Binning,
    allowed: float,
    stated: int | None,
    progress: Progress,
) -> Arrays:
    """The fewest "steps" whose "loss" of variance in the worst band is allowed, or those stated.

    The loss follows from the correlation rho of its modes with those of the converged filter. It is
    about 4 (1 - rho²).
    """
    maps, rows = _skies(channel), [TEB.index(field) for field in group]
    judged = np.array(bands.edges[:-1]) >= min(FIRST_JUDGED_ELL, bands.edges[-2])

    def filter_of(count: int) -> Iterated:
        return Iterated(
            weighting, auto_spectra(channel), {group: Schedule(count, level)}, bands.lmax
        )

    @functools.cache
    def filtered(count: int) -> Array:
        filter, source = filter_of(count), weighting.modes_of(maps)
        with np.errstate(all="ignore"):
            _require_convergence(filter, source, solved := filter.solve(source), rows)
        return filter.over_signal(solved, bands.lmax)

    def loss(count: int) -> float:
        finer = next((one for one in _LADDER if one >= 0.9 * _FINER * count), _FINER * count)
        pairs = [(row, row) for row in rows]
        own, cross, best = (
            bands.matrix @ np.asarray(modes.power(filtered(a), filtered(b), pairs)).sum(axis=2).T
            for a, b in [(count, count), (count, finer), (finer, finer)]
        )
        matched = np.divide(cross**2, own * best, out=np.ones(own.shape), where=own * best > 0)
        return float(_LOSS_PER_MISMATCH * (1 - matched[judged]).max())

    for count in progress.steps("steps of the iteration", [stated] if stated else _LADDER):
        if (found := loss(count)) <= allowed:
            break
    return {"steps": np.array(count), "loss": np.array(max(found, 0.0))}


def _skies(channel: ChannelModel) -> Array:
    """Some maps of the channel's own model, as the mean of the splits has them."""
    width = backends.current().batch_width(channel.nside, _SKIES)
    stream = Stream(0, range(width)).branch("steps")
    unit = stream.branch("signal").unit_modes(channel.lmax, channel.precision)
    maps = transforms.synthesis(
        modes.mix(cholesky(TEB.matrices(channel.signal)), unit), channel.nside
    )
    maps = channel.noise.of_the_mean.add_draw(maps, stream.branch("noise"))
    return channel.map_filter.apply(maps) if channel.map_filter else maps


def _require_convergence(filter: Iterated, source: Array, solved: Array, rows: list[int]) -> None:
    before, after = (np.linalg.norm(filter.residual(source, a)[rows]) for a in (0 * source, solved))
    if not (math.isfinite(after) and after <= before):
        raise InputError(
            "the iteration diverges, so the weights are not symmetric and positive. Check any "
            'filter.adjoint, set run.precision = "double", or use solver = "dense".'
        )
