"""Writes results.h5 and verdicts.json: the prediction, then the samples, then their statistics."""

import itertools
from contextlib import nullcontext
from pathlib import Path

import h5py
import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA
from mcsim.campaign import pixel_fits, samples
from mcsim.campaign.draft import new_results
from mcsim.campaign.statistics import Statistics
from mcsim.config.definition import Campaign
from mcsim.costs import needs
from mcsim.io import disk
from mcsim.parallel.session import Session
from mcsim.results import layout
from mcsim.store import hdf
from mcsim.store.finished import Finished, finished_blocks
from mcsim.store.manifest import NAME, Manifest


def reduce_blocks(out: Path, campaign: Campaign, manifest: Manifest, session: Session) -> None:
    """The first rank copies the samples into the results, and all share their statistics."""
    team, prediction = session.team, out / "setup" / manifest.prediction
    finished = finished_blocks(out, manifest, session)
    blocks: list[tuple[int, int]] = []  # on the first rank

    def divide() -> list[tuple[list[str], int, range]]:
        if not disk.is_sound(prediction):
            raise InputError(
                f"{prediction} is gone or damaged. Run `mcsim run` into {out} to make it again."
            )
        if not _fits(prediction, campaign):
            raise InputError(
                f"{out / NAME}: is damaged, as its estimators are not those of {prediction.name}. "
                f"Restore it, or run `mcsim run` into {out}."
            )
        blocks.extend(_usable_blocks(manifest, finished))
        if not blocks:
            raise InputError(f"{out}: no block is finished yet. Wait for the run, or start it.")
        names = _caught_up(campaign, finished, blocks)
        ends = np.cumsum([0, *(count for _, count in blocks)]).tolist()
        sharing = min(team.size, len(blocks), needs.reducers(campaign, ends[-1]))
        cuts = [len(blocks) * min(rank, sharing) // sharing for rank in range(team.size + 1)]
        return [(names, ends[-1], range(ends[a], ends[b])) for a, b in itertools.pairwise(cuts)]

    def copy(file: h5py.File) -> None:
        file["index"] = np.concatenate([np.arange(first, first + n) for first, n in blocks])
        samples.copy_blocks(file, campaign, names, finished, blocks, manifest.block_size)
        if pixel_fits.is_wanted(campaign):
            pixel_fits.copy_into(file, out, campaign, manifest)

    names, count, rows = team.scatter(divide)
    counts = dict.fromkeys(names, count)
    if rows:
        disk.refresh(prediction)  # which another host may have just made
    with new_results(out, prediction, campaign, "run", counts, session) as draft:
        draft.edit(copy)
        with hdf.reading(prediction) if rows else nullcontext() as predicted:
            for name in filter(counts.__contains__, campaign.specs):
                Statistics(name, campaign, predicted, draft, rows, count).reduce()
                session.stop_if_asked()


def _fits(prediction: Path, campaign: Campaign) -> bool:
    """Whether a prediction has every estimator of a campaign, in its shape and with its models."""
    with hdf.reading(prediction) as file:
        means = [file.get(f"{layout.estimator_path(name)}/expected") for name in campaign.specs]
        shapes = [getattr(mean, "shape", None) for mean in means]
        has_models = all(layout.covariance_path(*one) in file for one in campaign.covariances())
        return has_models and shapes == [one.shape for one in campaign.layouts.values()]


def _usable_blocks(manifest: Manifest, finished: Finished) -> list[tuple[int, int]]:
    """The first realisation and the length of each block of the estimator that has the most."""
    shared = [INPUT_SPECTRA] * (INPUT_SPECTRA in manifest.wanted)

    def blocks_of(name: str) -> list[tuple[int, int]]:
        held = ((first, min(n, finished.count([name, *shared], first))) for first, n in planned)
        return [(first, count) for first, count in held if count]

    planned, names = manifest.blocks(), [name for name in manifest.wanted if name not in shared]
    return max(map(blocks_of, names), key=lambda blocks: sum(count for _, count in blocks))


def _caught_up(campaign: Campaign, finished: Finished, blocks: list[tuple[int, int]]) -> list[str]:
    """The estimators that have samples for all of these blocks, as one added later may not."""
    behind = {name for block in blocks for name in finished.lacking(*block)}
    names = [n for n, spec in campaign.specs.items() if not behind & {s.name for s in spec.leaves}]
    return names + [INPUT_SPECTRA] * (INPUT_SPECTRA in campaign.row_lengths)
