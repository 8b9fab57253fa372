"""Chooses the preconditioner and the number of steps of iterative QML, using test skies."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import linalg

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.base.progress import Progress
from mcsim.filters.base import Group
from mcsim.filters.iterated import Iterated, Iteration
from mcsim.filters.weighting import Weighting
from mcsim.observation.model import ChannelModel
from mcsim.observation.sky.theory import cholesky
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import TEB

MOST_STEPS = 362
_LARGEST_LOSS = 50  # a larger fractional excess of variance cannot be measured reliably
_LADDER = (4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 181, 256, MOST_STEPS)
_MARGIN = 1.04  # multiplies Lanczos's estimate of the largest eigenvalue, which is too low
_SKIES = 48
_SKIES_TOGETHER = 16
_MARGIN_OF_LOSS = 1.25  # a safety factor, since there are few test skies and bands are coupled


def auto_spectra(channel: ChannelModel) -> Array:
    """Return a channel's signal spectra TT, EE and BB, with shape (field, l)."""
    return channel.signal[[TEB.row(field, field) for field in TEB]]


@step("level of the iteration", version=1)
def level(weighting: Weighting, group: Group) -> float:
    """Return an upper bound on the eigenvalues of the inverse noise covariance in harmonic space.

    The bound is for one group of fields, and is rounded to three digits.
    """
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
    return float(f"{_MARGIN * largest:.3g}")


@dataclass(frozen=True)
class ChosenSteps:
    """The number of iterations chosen for QML, and the extra variance from stopping there.

    `loss` is the fraction by which the worst band's variance exceeds that of fully converged QML.
    """

    steps: int
    loss: float


@step("loss of the iteration", version=1, shapes_samples=False)  # a campaign stores its steps
def steps(
    skies: Sequence[ChannelModel],
    weighting: Weighting,
    group: Group,
    level: float,
    bands: Bands,
    allowed: float,
    stated: int | None,
    progress: Progress,
) -> ChosenSteps:
    """Find the fewest iterations that bring QML's variance close enough to the optimum.

    Returns the number of steps and its loss. The loss is the largest fraction by which a band's
    variance exceeds that of converged QML, for any model of signal and noise in `skies`. The search
    stops when the loss is at most `allowed`. If `stated` is given, only that number of steps is
    tried.

    A band's variance is V / R². V is the variance of the band's power in the filtered modes, and R
    is the response of that power to the sky. R is measured as the covariance of that power with
    converged QML's power. R uses only `skies[0]`, the model that the weights assume. V and R come
    from cross-spectra between different test skies, since there are far more pairs than skies.

    Raises InputError if the loss is too large to measure.
    """
    rows = [TEB.index(field) for field in group]
    sources = [[weighting.modes_of(maps) for maps in _maps(channel)] for channel in skies]

    def filter_of(count: int) -> Iterated:
        schedules = {group: Iteration(count, level)}
        return Iterated(weighting, auto_spectra(skies[0]), schedules, bands.lmax)

    def iterated(count: int, source: Array) -> Array:
        filter = filter_of(count)
        with np.errstate(all="ignore"):
            solved = filter.solve(source)
            _require_convergence(filter, source, solved, rows)
        return np.asarray(filter.over_signal(solved, bands.lmax))[rows]

    def spectra_of(filter: Callable[[Array], Array]) -> Array:
        """Apply `filter` to the test skies, and return the cross-spectra between different skies.

        The result has the shape (model of signal and noise, field, band, pair of skies).
        """
        return np.array([_cross_spectra(list(map(filter, batches)), bands) for batches in sources])

    def variances(spectra: Array) -> Array:
        response = (spectra[0] * best[0]).sum(axis=-1)
        return np.square(spectra).sum(axis=-1) / np.where(response == 0, np.inf, response) ** 2

    def loss_of(count: int) -> float:
        reached, least = variances(spectra_of(partial(iterated, count))), variances(best)
        ratios = np.divide(reached, least, out=np.ones(least.shape), where=least > 0)
        return _MARGIN_OF_LOSS * max(ratios.max() - 1, 0.0)

    best = spectra_of(partial(filter_of(1).converged, rows=rows))
    for count in progress.steps("steps of the iteration", [stated] if stated else _LADDER):
        loss = loss_of(count)
        if loss <= allowed:
            break
    if loss > _LARGEST_LOSS:
        enough = next((n for n in _LADDER if n > count and loss_of(n) <= allowed), None)
        cure = f"Set steps = {enough}, or leave `steps` out" if enough else "Set more `steps`"
        raise InputError(
            f"with {count} steps, iterative QML gives some band many times the optimal variance",
            f'{cure}, or use solver = "dense"',
            kind="too few steps",
        )
    return ChosenSteps(count, float(loss))


def _cross_spectra(batches: list[Array], bands: Bands) -> Array:
    """Return the cross-spectrum of every pair of different skies, as a sum over each band's modes.

    `batches` holds the skies' modes. The result has the shape (field, band, pair of skies).
    """
    pairs = np.triu_indices(sum(batch.shape[2] for batch in batches), 1)
    sums = []
    for low, high in itertools.pairwise(bands.edges):
        band = np.concatenate(
            [batch[:, low**2 : high**2] for batch in batches], axis=2, dtype=float
        )
        sums.append((band.swapaxes(1, 2) @ band)[:, *pairs])
    return np.stack(sums, axis=1)


def _maps(channel: ChannelModel) -> Iterator[Array]:
    """Yield batches of simulated maps of a channel, each with signal and noise.

    If the data are divided into splits, the noise is that of the average of the splits.
    """
    width = backends.current().batch_width(channel.grid, channel.lmax, _SKIES_TOGETHER)
    roots = cholesky(TEB.matrices(channel.signal))
    for first in range(0, _SKIES, width):
        stream = Stream(0, range(first, first + width)).branch("steps")
        unit = stream.branch("signal").unit_modes(channel.lmax, channel.precision)
        maps = transforms.sky_synthesis(modes.mix(roots, unit), channel.grid)
        maps = channel.noise.of_the_mean.add_draw(maps, stream.branch("noise"))
        yield channel.map_filter.apply(maps) if channel.map_filter else maps


def _require_convergence(filter: Iterated, source: Array, solved: Array, rows: list[int]) -> None:
    before, after = (np.linalg.norm(filter.residual(source, a)[rows]) for a in (0 * source, solved))
    if not (math.isfinite(after) and after <= before):
        precision = spelled("run.precision")
        raise InputError(
            "iterative QML diverges, which means that its weight matrix is not symmetric and "
            "positive definite",
            f'Check filter.adjoint if you gave one, or set {precision} = "double", or use solver = '
            '"dense"',
            kind="divergence",
        )
