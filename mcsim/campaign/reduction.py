"""Turn the stored blocks of a campaign into results.h5 and verdicts.json."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs

from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.campaign import pixel_fits
from mcsim.campaign.divided_samples import DividedSamples
from mcsim.campaign.prediction import with_inputs
from mcsim.campaign.statistics import Statistics
from mcsim.config.definition import Campaign
from mcsim.costs import effort, memory
from mcsim.estimators.base import Spec
from mcsim.io import disk
from mcsim.parallel.session import Session
from mcsim.store import writing
from mcsim.store.finished import Finished, finished_blocks
from mcsim.store.hdf import simulated_rows
from mcsim.store.manifest import NAME, Manifest
from mcsim.store.reading import ResultsFile
from mcsim.store.samples import StoredSamples
from mcsim.store.sharing import SharedMatrices
from mcsim.store.writing import Draft, ResultsWriter
from mcsim.verdicts.fitting import fits_without_simulations
from mcsim.verdicts.record import Record


def reduce_blocks(out: Path, campaign: Campaign, manifest: Manifest, session: Session) -> None:
    """Write a campaign's results file from the band powers stored in the folder `out`.

    Each MPI rank reads its own share of the blocks, and computes their statistics.
    """
    team, path = session.team, out / "setup" / manifest.prediction
    finished = finished_blocks(out, manifest, session)

    def add_pixel_fits(writer: ResultsWriter) -> None:
        with ResultsFile(path, campaign.settings) as prediction:
            writer.pixel_fits(pixel_fits.stored(out, campaign, manifest, prediction, stored.index))

    with SharedMatrices(out, team) as shared:
        stored = shared.once(lambda: _usable_samples(out, campaign, manifest, finished))
        counts = dict.fromkeys(stored.shapes, len(stored))
        reducers = memory.reducers(campaign, len(stored))
        samples = DividedSamples.of(stored, team, reducers, campaign.reused_noise_maps)
        with new_results(out, path, campaign, "run", counts, session, stored) as draft:
            if pixel_fits.is_wanted(campaign):
                draft.edit(add_pixel_fits)
            for name in campaign.specs:
                if name in stored.shapes:
                    session.stop_if_asked()
                    Statistics(name, campaign, path, samples, shared, draft).store()


@contextmanager
def new_results(
    out: Path,
    prediction: Path,
    campaign: Campaign,
    command: str,
    counts: Mapping[str, int],
    session: Session,
    samples: StoredSamples | None = None,
) -> Iterator[Draft]:
    """Yield a new results file, for a campaign's simulated `samples` if it has any.

    The file starts as a copy of the file `prediction`, which holds the band windows and analytic
    covariances. `counts` gives the number of realisations of each estimator.
    """

    def label(writer: ResultsWriter) -> None:
        writer.label(campaign, command, counts)
        with ResultsFile(prediction) as predicted:
            writer.seconds(_seconds_alone(campaign, predicted))

    with writing.new_results(out, prediction, session, samples) as draft:
        draft.edit(label)
        yield draft


def write_fits_without_simulations(
    writer: ResultsWriter, campaign: Campaign, prediction: ResultsFile, records: Iterable[Record]
) -> None:
    """Store the forecast errors of the parameters in [fit], and their fits to any observed map.

    This is done for each estimator in `records`, and for each of that estimator's covariances.
    """
    keys, splits = campaign.settings.fit, campaign.settings.splits
    if not (keys and keys.parameters):
        return
    writer.order_of_likelihoods(keys.likelihoods)
    sky = prediction.sky_model(keys.parameters)
    for record in records:
        if not record.is_null_test:
            for kind, fits in fits_without_simulations(record, sky, keys, splits).items():
                writer.fits(record.name, kind, fits)


def _seconds_alone(campaign: Campaign, prediction: ResultsFile) -> dict[str, tuple[float, float]]:
    """Return each estimator's typical run time, in seconds, if it were the only estimator.

    There are two times: one to measure a sky, and one to build the estimator beforehand.
    """

    def with_chosen_steps(spec: Spec) -> Spec:
        chosen = prediction.chosen(spec.name)
        steps = [int(count) for key, count in chosen.items() if key.startswith("steps_")]
        return (
            replace(spec, config=structs.replace(spec.config, steps=max(steps))) if steps else spec
        )

    specs = {name: with_chosen_steps(spec) for name, spec in campaign.specs.items()}
    typical, seconds = effort.typical_seconds(campaign), {}
    for name, spec in specs.items():
        if all(leaf.config.kind != "custom" for leaf in spec.leaves):
            needed = with_inputs(spec)
            alone = replace(campaign, specs={key: specs[key] for key in specs if key in needed})
            work = effort.effort(alone, prediction.sky_fraction)
            seconds[name] = work.realisation.seconds(typical), work.setup.seconds(typical)
    return seconds


def _require_prediction(out: Path, path: Path, campaign: Campaign) -> None:
    """Raise InputError if the file of band windows and analytic covariances is not usable.

    The file is at `path`. It must be undamaged, and must cover every estimator of the campaign.
    """
    if not disk.is_sound(path):
        cure = f"Run `mcsim run` into {out} to make it again"
        raise InputError(f"{path} is gone or damaged", cure, kind="damaged file")
    with ResultsFile(path) as prediction:
        layouts = campaign.layouts.items()
        has_shapes = all(prediction.shape_of(name) == layout.shape for name, layout in layouts)
        has_models = all(prediction.has_covariance(*entry) for entry in campaign.covariances())
    if not (has_shapes and has_models):
        raise InputError(
            f"is damaged: the estimators that it lists do not match those in {path.name}",
            f"Restore the file, or run `mcsim run` into {out}",
            kind="damaged file",
            key=str(out / NAME),
        )


def _usable_samples(
    out: Path, campaign: Campaign, manifest: Manifest, finished: Finished
) -> StoredSamples:
    """Return the samples that go into the results, or raise InputError if there are none.

    The skies are those of the estimator that has the most. An estimator that was added to the
    campaign later may still lack some of them, and is then left out.
    """
    path, (firsts, sizes) = out / "setup" / manifest.prediction, manifest.blocks()
    _require_prediction(out, path, campaign)
    held = {name: np.minimum(sizes, finished.counts([name], firsts)) for name in manifest.wanted}
    of_inputs = held.pop(INPUT_SPECTRA, sizes)
    counts = max((np.minimum(own, of_inputs) for own in held.values()), key=np.sum)
    if not counts.any():
        if in_results := simulated_rows(out):
            raise InputError(
                f"the files in blocks/ are gone, so the {in_results} realisations of {RESULTS} "
                "cannot be reduced again. That file is unchanged",
                "Put the folder blocks/ back, or use `mcsim run` to simulate the skies again",
                kind="lost blocks",
                key=str(out),
            )
        cure = "Start `mcsim run`, or wait until it has stored some realisations"
        cause = "the folder holds no finished realisations yet"
        raise InputError(cause, cure, kind="no results", key=str(out))
    behind = {name for name, own in held.items() if (own < counts).any()}
    left_out = [name for name, spec in campaign.specs.items() if behind & with_inputs(spec)]
    shapes = {name: shape for name, shape in campaign.sample_shapes.items() if name not in left_out}
    with ResultsFile(path) as prediction:
        hybrids = prediction.hybrids(campaign.specs.keys() - left_out)
    is_used, size = counts > 0, manifest.block_size
    return StoredSamples(finished, firsts[is_used], counts[is_used], size, shapes, hybrids)
