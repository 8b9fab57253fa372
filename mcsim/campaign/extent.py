"""How many realisations a command is to have, where a folder already holds more than it asks."""

from dataclasses import replace
from pathlib import Path

from msgspec import structs

from mcsim.base.errors import InputError
from mcsim.base.names import RESULTS
from mcsim.config.definition import Campaign
from mcsim.parallel.session import Session
from mcsim.store import finished, folder, resuming


def with_realisations(campaign: Campaign, count: int) -> Campaign:
    run = structs.replace(campaign.settings.run, realisations=count)
    return replace(campaign, settings=structs.replace(campaign.settings, run=run))


def keeping_what_is_stored(
    campaign: Campaign, explicit: bool, out: Path, session: Session
) -> Campaign:
    """The campaign with the folder's own count, unless a smaller one was `explicit`ly asked for.

    Raises InputError if the results would lose realisations that the blocks could not give back.
    """
    wanted = campaign.settings.run.realisations

    def choose() -> int:
        manifest, in_results = resuming.manifest_if_any(out), folder.simulated_rows(out)
        if manifest is None:
            return wanted
        if wanted >= max(manifest.realisations, in_results):
            return wanted
        in_blocks = {name: finished.stored_rows(out, manifest, name) for name in manifest.wanted}
        if wanted >= max(in_results, *in_blocks.values()):
            return wanted
        if not explicit:
            count = max(manifest.realisations, in_results)
            session.warn(f"going on with the {count} realisations of {out}; -n would set fewer")
            return count
        if any(count < folder.simulated_rows(out, name) for name, count in in_blocks.items()):
            raise InputError(
                f"{out / RESULTS} holds {in_results} realisations, some of whose blocks are gone, "
                f"so those beyond {wanted} would be lost. Leave out -n, or use a new folder."
            )
        session.warn(
            f"the results will hold only {wanted} realisations. The blocks keep the rest, and "
            f"-n {max(in_results, *in_blocks.values())} brings them back"
        )
        return wanted

    return with_realisations(campaign, session.team.on_root(choose))
