"""The folder of a campaign: what it holds, and what must not be overwritten in it."""

from pathlib import Path

from mcsim.base.errors import InputError, about
from mcsim.base.names import RESULTS
from mcsim.config.definition import Campaign
from mcsim.config.map_sets import numbered_paths
from mcsim.io.objects import stands_for_array
from mcsim.io.source import checksum
from mcsim.parallel.session import Session
from mcsim.store.manifest import Manifest
from mcsim.store.reading import simulated_rows


def protect_results(out: Path) -> None:
    """Raises InputError if a folder that has no blocks holds simulations in its results."""
    if simulated_rows(out):
        raise InputError(
            f"{out / RESULTS} holds simulations whose blocks are gone, and would be replaced",
            "Give a new output folder",
            kind="lost blocks",
        )


def numbered_files(
    campaign: Campaign, known: Manifest | None, session: Session
) -> tuple[dict[str, str], dict[str, str]]:
    """The checksums and stamps of the simulations made elsewhere. The ranks share the hashing."""
    team = session.team

    def stamp(path: str) -> str:
        if stands_for_array(path):
            return checksum(path)
        found = Path(path).stat()
        # A copy may keep the size and the time of the file that it replaces, but not the rest.
        return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns} {found.st_ino}"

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
