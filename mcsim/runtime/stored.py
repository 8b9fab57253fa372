"""The folder of a campaign: whether a run may add to it, and which blocks it holds."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from mcsim.config import identity
from mcsim.config.definition import Campaign
from mcsim.config.map_sets import numbered_paths
from mcsim.errors import InputError, about
from mcsim.io.source import checksum
from mcsim.results import hdf
from mcsim.runtime import blocks
from mcsim.runtime.manifest import NAME, RESULTS, Manifest
from mcsim.runtime.session import Session

_MOST_NAMED = 10


def manifest_to_resume(
    out: Path, campaign: Campaign, checksums: Mapping[str, str]
) -> Manifest | None:
    """None for a folder with no campaign. Raises InputError if it holds a different one."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file. Give a folder for the output.")
    if not (out / NAME).exists():
        if blocks.list_logs(out):
            raise InputError(
                f"{out}: holds blocks, but its {NAME} is gone. Restore it, or use a new folder."
            )
        protect_results(out)
        return None
    manifest = Manifest.read(out)
    now = identity.identity(campaign.settings, checksums)
    changes = identity.differences(identity.stored_identity(manifest), now)
    changes += [
        f"the file of {key} has changed"
        for key, value in checksums.items()
        if ".maps." in key and manifest.checksums.get(key, value) != value
    ]
    if changes:
        more = f"; and {len(changes) - _MOST_NAMED} more" if len(changes) > _MOST_NAMED else ""
        raise InputError(
            f"{out} holds a campaign with other settings or inputs than {campaign.name}: "
            f"{'; '.join(changes[:_MOST_NAMED])}{more}. Put them back to resume, or give a new "
            "output folder."
        )
    return manifest


def protect_results(out: Path) -> None:
    """For a folder without blocks: its results, if they are a run's, could not be made again."""
    if simulated_rows(out / RESULTS):
        raise InputError(
            f"{out / RESULTS} holds simulations whose blocks are gone, and would be replaced. "
            "Give a new output folder."
        )


def simulated_rows(results: Path, campaign: str | None = None) -> int:
    """How many realisations a results file has, if it can be read and is of this campaign."""
    with suppress(OSError, KeyError), hdf.reading(results) as file:
        if file.attrs["command"] == "run" and campaign in (None, file.attrs["campaign"]):
            return int(file.attrs["realisations"])
    return 0


def numbered_files(
    campaign: Campaign, known: Manifest | None, session: Session
) -> tuple[dict[str, str], dict[str, str]]:
    """The checksums and stamps of the simulations made elsewhere. The ranks share the hashing."""
    team = session.team

    def list_files() -> dict[str, tuple[str, str]]:
        with about(campaign.name):
            files = numbered_paths(campaign)
        stats = {key: Path(path).stat() for key, path in files.items()}
        return {key: (files[key], f"{s.st_size} {s.st_mtime_ns}") for key, s in stats.items()}

    files = team.lead(list_files)
    sums, stamps = (dict(known.checksums), dict(known.stamps)) if known else ({}, {})
    sums = {key: value for key, value in sums.items() if key in stamps}
    new = [key for key, (_, stamp) in files.items() if stamps.get(key) != stamp]
    mine = {key: checksum(files[key][0]) for key in new[team.rank :: team.size]}
    sums |= team.broadcast(team.merge(mine, lambda one, other: one | other))
    return sums, stamps | {key: stamp for key, (_, stamp) in files.items()}


def finished_blocks(out: Path, manifest: Manifest, session: Session) -> dict[int, blocks.Record]:
    """The sound blocks by their first realisation, on the first rank. All ranks share the check."""
    team = session.team
    logs = team.lead(lambda: blocks.list_logs(out))[team.rank :: team.size]
    mine = [entry for log in logs for entry in blocks.scan(log, manifest.id, verify=True)]
    entries = [entry for part in team.gather(mine) for entry in part]
    records = blocks.fullest(entry for entry in entries if isinstance(entry, blocks.Record))
    if any(record_count(records, first) < count for first, count in block_counts(manifest)):
        damaged = [e for e in entries if isinstance(e, blocks.Damage) and e.first not in records]
        for damage in damaged[:_MOST_NAMED]:
            session.warn(f"{damage.describe(manifest.block_size)}; `mcsim run` redoes it")
        if len(damaged) > _MOST_NAMED:
            session.warn(f"and so are {len(damaged) - _MOST_NAMED} more blocks")
    return records


def block_counts(manifest: Manifest) -> Iterator[tuple[int, int]]:
    """The first realisation and the length of each block that the campaign calls for."""
    wanted, size = manifest.realisations, manifest.block_size
    return ((first, min(size, wanted - first)) for first in range(0, wanted, size))


def record_count(records: Mapping[int, blocks.Record], first: int) -> int:
    return records[first].count if first in records else 0
