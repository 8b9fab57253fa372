"""The folder of a campaign: what it holds, and what must not be overwritten in it."""

from contextlib import suppress
from pathlib import Path

from mcsim.base.errors import InputError, about
from mcsim.base.names import RESULTS
from mcsim.config.definition import Campaign
from mcsim.config.map_sets import numbered_paths
from mcsim.io import disk
from mcsim.io.objects import stands_for_array
from mcsim.io.source import checksum
from mcsim.parallel.session import Session
from mcsim.results.layout import samples_path
from mcsim.store import hdf
from mcsim.store.manifest import Manifest


def protect_results(out: Path) -> None:
    """Raises InputError if a folder that has no blocks holds simulations in its results."""
    if simulated_rows(out):
        raise InputError(
            f"{out / RESULTS} holds simulations whose blocks are gone, and would be replaced. "
            "Give a new output folder."
        )


def simulated_rows(out: Path, name: str | None = None) -> int:
    """How many realisations a folder's results have, or one estimator in them; 0 if unreadable."""
    disk.refresh(out / RESULTS)
    with suppress(OSError, KeyError), hdf.reading(out / RESULTS) as file:
        if file.attrs["command"] == "run":
            return (
                int(file.attrs["realisations"]) if name is None else len(file[samples_path(name)])
            )
    return 0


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
