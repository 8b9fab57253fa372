"""A results file while it is being made. It replaces the old one only once it is whole."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from mcsim.base.names import RESULTS
from mcsim.base.version import FORMAT_VERSION, VERSION
from mcsim.campaign import costs, samples
from mcsim.config.definition import Campaign
from mcsim.io import disk
from mcsim.parallel.session import Session
from mcsim.results.reader import Results
from mcsim.store import folder, hdf


@dataclass(frozen=True)
class Draft:
    """The file under its temporary name. The first rank alone writes it, while the others wait."""

    path: Path
    session: Session

    def edit(self, change: Callable[[h5py.File], Any]) -> None:
        def apply() -> None:
            with hdf.writing(self.path, "r+") as file:
                change(file)

        self.session.team.on_root(apply)


@contextmanager
def new_results(
    out: Path,
    prediction: Path,
    campaign: Campaign,
    command: str,
    counts: Mapping[str, int],
    session: Session,
) -> Iterator[Draft]:
    """The prediction, with room for so many samples of each estimator."""
    team, path, count = session.team, out / RESULTS, max(counts.values(), default=0)
    draft = Draft(team.on_root(lambda: disk.temporary_for(path)), session)

    def copy_prediction() -> None:
        disk.sweep(out)
        shutil.copyfile(prediction, draft.path)

    def label(file: h5py.File) -> None:
        file.attrs.update(
            format_version=FORMAT_VERSION,  # that of the settings, even on an older prediction
            mcsim_version=VERSION,
            realisations=count,
            campaign=campaign.toml,
            command=command,
            sealed=True,
        )
        if campaign.settings.fit and campaign.settings.fit.parameters:
            file.attrs["likelihoods"] = list(campaign.settings.fit.likelihoods)
        costs.write(file, campaign)
        samples.reserve(file, campaign, counts)

    def finish() -> None:
        for name in campaign.specs:
            kept, found = folder.simulated_rows(out, name), counts.get(name, 0)
            if found < min(kept, campaign.settings.run.realisations):
                # A run has ended while this looked at its first blocks, or blocks have been lost.
                session.warn(
                    f"{path} has {kept} realisations of {name!r} and the blocks now give only "
                    f"{found}, so it is kept. `mcsim run` makes those that are missing"
                )
                return
        verdicts = Results(draft.path).verdicts
        disk.seal(draft.path)
        disk.commit(draft.path, path)
        disk.write_text(out / "verdicts.json", json.dumps(verdicts, indent=1) + "\n")

    try:
        with disk.naming(path):
            team.on_root(copy_prediction)
            draft.edit(label)
            yield draft
            team.on_root(finish)
            disk.refresh(path)  # every rank goes on to read it
    finally:
        if team.rank == 0:
            draft.path.unlink(missing_ok=True)
