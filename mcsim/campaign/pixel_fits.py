"""Fit parameters with the pixel likelihood. Maps are not stored, so the skies are drawn again."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mcsim.assembly.experiment import Experiment
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, TaskStage, step
from mcsim.base.errors import InputError, about
from mcsim.base.notices import Notice
from mcsim.campaign.preparing import Prepared
from mcsim.config import fits, identity
from mcsim.config.definition import Campaign
from mcsim.inference.fitter import WIDENINGS, Fitted, is_whole
from mcsim.inference.pixel_likelihood import SKIES_AT_ONCE, SKIES_IN_A_GROUP, Data, PixelLikelihood
from mcsim.io import disk
from mcsim.observation.simulator import Simulator
from mcsim.parallel.session import Session
from mcsim.sphere.labels import stokes_of
from mcsim.sphere.wick import vectors_worth_a_file
from mcsim.store import array_file
from mcsim.store.manifest import Manifest
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.parameters import PIXEL, Fit
from mcsim.verdicts.requests import FitSettings

_RANKS_FOR_A_GROUP = 64  # with more ranks, several groups of skies are fitted side by side
_FLOPS_OF_A_TASK = 3e10  # about a second


def is_wanted(campaign: Campaign) -> bool:
    return campaign.settings.fit is not None and PIXEL in campaign.settings.fit.likelihoods


def make(prepared: Prepared, out: Path, session: Session) -> None:
    """Fit the pixel likelihood to every realisation, unless the folder already has the fits.

    All MPI ranks share the work.
    """
    campaign, estimators, cache, manifest = prepared
    path, count = _path(out, campaign, manifest), manifest.realisations
    if not is_wanted(campaign) or session.team.on_root(lambda: _stored_count(path)) >= count:
        return
    if campaign.settings.reads_signal or any(noise.maps for noise in campaign.settings.noises):
        _require_checked_pixels(campaign, estimators.experiment)
    simulator = estimators.experiment.simulator(campaign.settings.run.seed, campaign.specs.values())
    with (
        cache.locked(),
        about(campaign.name),
        ResultsFile(out / "setup" / manifest.prediction, campaign.settings) as file,
    ):
        likelihood = likelihood_of(campaign, estimators.experiment, file)
        skies, parts = _Skies(simulator, manifest.id), list[Arrays]()
        groups = [
            partial(cache.gather, _fits, likelihood, skies, i, min(i + SKIES_IN_A_GROUP, count))
            for i in range(0, count, SKIES_IN_A_GROUP)
        ]
        # Only the groups in hand have their data on disk.
        at_once = math.ceil(session.team.size / _RANKS_FOR_A_GROUP)
        for first in range(0, len(groups), at_once):
            parts += cache.together(groups[first : first + at_once])

    def store() -> None:
        path.parent.mkdir(exist_ok=True)
        array_file.write(path, {**_joined(parts), "sigma": likelihood.sigma})

    session.team.on_root(store)


def stored(
    out: Path, campaign: Campaign, manifest: Manifest, prediction: ResultsFile, index: Array
) -> dict[str, Fit] | Notice:
    """Return the stored pixel-likelihood fits of the realisations in `index`.

    If there are no fits, return the reason instead.
    """
    path, keys = _path(out, campaign, manifest), campaign.settings.fit
    assert keys and keys.parameters
    if _stored_count(path) <= index.max():
        cause = "the pixel fits are made only after all the skies are simulated"
        return Notice(cause, "Let `mcsim run` finish", kind="no fit")
    arrays, sky = array_file.read(path), prediction.sky_model(keys.parameters)
    fitted = Fitted(*(arrays[key][index] for key in Fitted._fields))
    return Fit.each_of(sky.names, sky.truth, arrays["sigma"], fitted, PIXEL)


def likelihood_of(
    campaign: Campaign,
    experiment: Experiment,
    prediction: ResultsFile,
    widening: int = 1,
    *,
    band_limited: bool = True,
) -> PixelLikelihood:
    """Build the pixel-space likelihood of the parameters in the campaign's [fit] table."""
    keys, cache = campaign.settings.fit, experiment.cache
    assert keys and keys.parameters
    data = Data.of(experiment.model, fits.fields_of_pixels(keys), fits.range_of_pixels(keys), cache)
    real_sky = None if band_limited else experiment.real_sky
    with about("fit"):
        sky = prediction.sky_model(keys.parameters)
        return PixelLikelihood.of(sky, data, cache, widening, real_sky)


def of_maps(
    campaign: Campaign,
    experiment: Experiment,
    prediction: ResultsFile,
    maps: Mapping[str, Array],
    stokes: str,
    *,
    band_limited: bool = False,
) -> dict[str, Fit] | Notice:
    """Fit the pixel likelihood to observed maps, or return the reason why that fails.

    Each channel's maps have the shape (split, Stokes, pixel). The grid of parameter values is
    widened until it contains the posteriors.
    """
    _require_checked_pixels(campaign, experiment)
    splits = {name: list(of_channel[..., None]) for name, of_channel in maps.items()}
    for widening in WIDENINGS:
        likelihood = likelihood_of(
            campaign, experiment, prediction, widening, band_limited=band_limited
        )
        if missing := set(stokes_of(likelihood.data.fields)) - set(stokes):
            raise InputError(
                f"the pixel likelihood needs {', '.join(sorted(missing))} too",
                "Give maps of the missing Stokes parameters",
                kind="missing stokes",
            )
        on_grid, sky = likelihood.on_grid(likelihood.data.of_splits(splits)), likelihood.sky
        posteriors = likelihood.posteriors(on_grid[0])
        if all(map(is_whole, posteriors, sky.bounds.T)):
            fitted = likelihood.fit(on_grid)
            return Fit.each_of(sky.names, sky.truth, likelihood.sigma, fitted, PIXEL, posteriors)
    cure = "Bring the values in [sky] nearer to the values of the map"
    return Notice(
        "the posterior reaches beyond the widest grid of parameter values", cure, kind="no fit"
    )


def _require_checked_pixels(campaign: Campaign, experiment: Experiment) -> None:
    """Raise InputError if the pixel likelihood needs pixels that all the estimators mask.

    When mcsim reads a map from a file, it checks and keeps only the pixels that the estimators use.
    """
    for name, channel in experiment.model.channels.items():
        if (channel.kept_by_stokes & ~experiment.kept(campaign.specs.values(), name)).any():
            raise InputError(
                "the pixel likelihood needs every pixel that [mask] keeps, but the estimators' own "
                "masks remove some of those pixels",
                "Put the estimators' mask in [mask]",
                kind="conflicting keys",
            )


@dataclass(frozen=True)
class _Skies:
    simulator: Simulator
    fingerprint: str  # the campaign's id, which identifies these skies in cache keys


@step("pixel fits", version=1, shapes_samples=False)
def _fits(likelihood: PixelLikelihood, skies: _Skies, start: int, stop: int) -> Tasks[Arrays]:
    """Fit the realisations from `start` up to `stop`.

    The ranks first share the skies, which they draw. They then share the points of the grid, so
    that each point's covariance is factorised only once for all these skies.
    """
    simulator, size = skies.simulator, len(likelihood.whitening)
    grid, lmax = simulator.observation.grid, simulator.observation.lmax
    drawn = max(
        min(vectors_worth_a_file(grid, lmax), SKIES_AT_ONCE), simulator.observation.batch_width
    )
    starts = range(start, stop, drawn)
    points = math.ceil(_FLOPS_OF_A_TASK / (size**2 * (size + stop - start)))

    def draw(task: int) -> Arrays:
        parts = []
        for batch in simulator.batches(range(starts[task], stop)[:drawn]):
            data = likelihood.data.of_splits(
                {name: batch.splits(name) for name in likelihood.data.compressions}
            )
            parts.append(data[:, batch.wanted])
        return {"white": likelihood.whitening @ np.hstack(parts)}

    def join(_: int, pieces: Sequence[Arrays]) -> Arrays:
        return {"white": np.hstack([piece["white"] for piece in pieces])}

    def evaluate(task: int, pieces: Sequence[Arrays]) -> Arrays:
        some = slice(task * points, (task + 1) * points)
        return {"values": likelihood.at_points(pieces[0]["white"], some)}

    def fit(pieces: Iterator[Arrays]) -> Arrays:
        values = np.vstack([piece["values"] for piece in pieces])
        parts = np.split(values, range(SKIES_AT_ONCE, stop - start, SKIES_AT_ONCE), axis=1)
        return _joined(likelihood.fit(likelihood.shaped(part))._asdict() for part in parts)

    evaluating = TaskStage(1, evaluate, makes=math.ceil(len(likelihood.amounts) / points))
    return Tasks(len(starts), draw, fit, [TaskStage(len(starts), join), evaluating])


def _joined(pieces: Iterable[Arrays]) -> Arrays:
    """Join the stored fits of consecutive groups of realisations."""
    parts = list(pieces)
    return {key: np.concatenate([part[key] for part in parts]) for key in Fitted._fields}


def _path(out: Path, campaign: Campaign, manifest: Manifest) -> Path:
    keys = identity.as_json(campaign.settings.fit or FitSettings()) | {"likelihood": PIXEL}
    return out / "fits" / f"pixel-{identity.digest([manifest.id, keys])}.arrays"


def _stored_count(path: Path) -> int:
    return len(array_file.read(path)["converged"]) if disk.is_sound(path) else 0
