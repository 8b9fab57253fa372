"""Writes results.h5 and verdicts.json: the forecast, then the samples, then their statistics."""

import itertools
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.campaign.samples import SampleFile, Unpacker
from mcsim.campaign.statistics import Statistics
from mcsim.config import needs
from mcsim.config.definition import Campaign
from mcsim.errors import InputError
from mcsim.io import disk
from mcsim.results import hdf
from mcsim.results.reader import Results
from mcsim.runtime import array_file, blocks, stored
from mcsim.runtime.manifest import RESULTS, Manifest
from mcsim.runtime.session import Session
from mcsim.version import VERSION

Share = list[tuple[blocks.Record, int]]  # records, and how many of their rows are wanted


def reduce_blocks(out: Path, campaign: Campaign, manifest: Manifest, session: Session) -> None:
    team, forecast_path = session.team, out / "setup" / manifest.forecast
    records = stored.finished_blocks(out, manifest, session)

    def divide() -> list[tuple[range, Share]]:
        if not array_file.is_sound(forecast_path):
            raise InputError(
                f"{forecast_path} is gone or damaged. Run `mcsim run` into {out} to make it again."
            )
        usable = [
            (records[f], min(n, records[f].count))
            for f, n in stored.block_counts(manifest)
            if f in records
        ]
        if not usable:
            raise InputError(f"{out}: no block is finished yet. Wait for the run, or start it.")
        ends = np.cumsum([0, *(count for _, count in usable)])
        sharing = min(team.size, len(usable), needs.reducers(campaign, int(ends[-1])))
        cuts = [len(usable) * min(rank, sharing) // sharing for rank in range(team.size + 1)]
        index.extend(np.arange(record.first, record.first + count) for record, count in usable)
        return [(range(ends[a], ends[b]), usable[a:b]) for a, b in itertools.pairwise(cuts)]

    index: list[Array] = []
    rows, share = team.scatter(divide)
    count = team.lead(lambda: sum(map(len, index)))
    with new_results(out, forecast_path, campaign, "run", count, session) as results:
        results.edit(lambda file: file.create_dataset("index", data=np.concatenate(index)))
        with hdf.reading(forecast_path) if share else nullcontext() as forecast:
            if share:
                unpacker = Unpacker.of(campaign, forecast)
                pieces = (
                    unpacker.unpack(record.rows()[:n], manifest.block_size) for record, n in share
                )
                results.samples.write(rows.start, pieces)
                del unpacker
            session.stop_if_asked()
            for name in campaign.layouts:
                write = partial(results.edit_estimator, name)
                Statistics(
                    name, campaign, forecast, results.samples, rows, count, team, write
                ).reduce()
                session.stop_if_asked()


@dataclass(frozen=True)
class Draft:
    """A results file under its temporary name."""

    samples: SampleFile
    session: Session

    def edit(self, change: Callable[[h5py.File], Any]) -> None:
        def apply() -> None:
            with hdf.writing(self.samples.path, "r+") as file:
                change(file)

        self.session.team.lead(apply)

    def edit_estimator(self, name: str, change: Callable[[h5py.Group], Any]) -> None:
        self.edit(lambda file: change(hdf.subgroup(file, "estimators", name)))


@contextmanager
def new_results(
    out: Path, forecast: Path, campaign: Campaign, command: str, count: int, session: Session
) -> Iterator[Draft]:
    """The forecast with room for `count` samples. It replaces the old results once it is whole."""
    team, path = session.team, out / RESULTS
    temporary = team.lead(lambda: disk.temporary_for(path))

    def begin() -> SampleFile:
        disk.sweep(out)
        shutil.copyfile(forecast, temporary)
        with hdf.writing(temporary, "r+") as file:
            file.attrs.update(
                mcsim_version=VERSION, realisations=count, campaign=campaign.toml, command=command
            )
            return SampleFile.reserve(file, temporary, campaign, count)

    def finish() -> None:
        if stored.simulated_rows(path, campaign.toml) > count:
            return  # a run has ended while this looked at its first blocks
        verdicts = Results(temporary).verdicts
        disk.commit(temporary, path)
        disk.write_text(out / "verdicts.json", json.dumps(verdicts, indent=1) + "\n")

    try:
        with disk.naming(path):
            yield Draft(team.lead(begin), session)
            team.lead(finish)
    finally:
        if team.rank == 0:
            temporary.unlink(missing_ok=True)
