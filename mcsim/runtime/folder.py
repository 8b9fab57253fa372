"""The folder of a campaign: what it holds, and what must not be overwritten in it."""

from contextlib import suppress
from pathlib import Path

from mcsim.config.definition import Campaign
from mcsim.config.map_sets import numbered_paths
from mcsim.errors import InputError, about
from mcsim.io.objects import stands_for_array
from mcsim.io.source import checksum
from mcsim.results import hdf
from mcsim.results.layout import samples_path
from mcsim.results.names import RESULTS
from mcsim.runtime import blocks
from mcsim.runtime.finished import Finished
from mcsim.runtime.manifest import Manifest
from mcsim.runtime.session import Session

_MOST_NAMED = 10


def protect_results(out: Path) -> None:
    """For a folder without blocks: its results, if they are a run's, could not be made again."""
    if simulated_rows(out):
        raise InputError(
            f"{out / RESULTS} holds simulations whose blocks are gone, and would be replaced. "
            "Give a new output folder."
        )


def simulated_rows(out: Path, name: str | None = None) -> int:
    """How many realisations a folder's results have, or one estimator in them; 0 if unreadable."""
    with suppress(OSError, KeyError), hdf.reading(out / RESULTS) as file:
        if file.attrs["command"] == "run":
            return (
                int(file.attrs["realisations"]) if name is None else len(file[samples_path(name)])
            )
    return 0


def has_records(out: Path, manifest: Manifest, name: str) -> bool:
    """Whether any block of this estimator is stored."""
    ids = {series.id for series in manifest.stored[name].series}
    entries = (one for log in blocks.list_logs(out) for one in blocks.scan(log, ids, verify=False))
    return any(isinstance(entry, blocks.Record) for entry in entries)


def numbered_files(
    campaign: Campaign, known: Manifest | None, session: Session
) -> tuple[dict[str, str], dict[str, str]]:
    """The checksums and stamps of the simulations made elsewhere. The ranks share the hashing."""
    team = session.team

    def stamp(path: str) -> str:
        if stands_for_array(path):
            return checksum(path)
        found = Path(path).stat()
        return f"{found.st_size} {found.st_mtime_ns}"

    def list_files() -> dict[str, tuple[str, str]]:
        with about(campaign.name):
            return {k: (path, stamp(path)) for k, path in numbered_paths(campaign.settings).items()}

    def digest(path: str, stamp: str) -> str:
        return stamp if stands_for_array(path) else checksum(path)

    files = team.on_root(list_files)
    sums, stamps = (dict(known.checksums), dict(known.stamps)) if known else ({}, {})
    sums = {key: value for key, value in sums.items() if key in stamps}
    new = [key for key, (_, stamp) in files.items() if stamps.get(key) != stamp]
    mine = {key: digest(*files[key]) for key in new[team.rank :: team.size]}
    sums |= team.broadcast(team.merge(mine, lambda one, other: one | other))
    return sums, stamps | {key: stamp for key, (_, stamp) in files.items()}


def finished_blocks(out: Path, manifest: Manifest, session: Session) -> Finished:
    """The sound blocks, on the first rank. All ranks share the check."""
    team, ids = session.team, manifest.series_ids
    logs = team.on_root(lambda: blocks.list_logs(out))[team.rank :: team.size]
    mine = [entry for log in logs for entry in blocks.scan(log, ids, verify=True)]
    entries = [entry for part in team.gather(mine) for entry in part]
    finished = Finished.of(manifest, (e for e in entries if isinstance(e, blocks.Record)))
    damaged = [entry for entry in entries if isinstance(entry, blocks.Damage)]
    missing = {first for first, n in manifest.blocks() if damaged and finished.lacking(first, n)}
    damaged = [one for one in damaged if missing and (one.first is None or one.first in missing)]
    for damage in damaged[:_MOST_NAMED]:
        session.warn(f"{damage.describe(manifest.block_size)}; `mcsim run` redoes it")
    if len(damaged) > _MOST_NAMED:
        session.warn(f"and so are {len(damaged) - _MOST_NAMED} more blocks")
    return finished
