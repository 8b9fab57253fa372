"""The files that a campaign names, and the checksums by which a change of its inputs shows."""

import os
from pathlib import Path

from mcsim.config.code import code_checksum
from mcsim.config.definition import Campaign
from mcsim.errors import InputError, about
from mcsim.io.source import Source, checksum
from mcsim.observation.masks import BUILT_IN_MASKS
from mcsim.observation.theory import BUILT_IN
from mcsim.wording import nearest

_BUILT_IN_NAMES = {
    "sky.spectra": BUILT_IN,
    "noise.hits": ("uniform", "planck"),
    "mask.source": BUILT_IN_MASKS,
}


def sources(campaign: Campaign) -> dict[str, Source]:
    """The single files that the sky is made from, by key."""
    s, noise = campaign.settings, campaign.noise
    given = {
        "sky.spectra": s.sky.spectra,
        "sky.beam": s.sky.beam,
        "noise.hits": noise.hits,
        "noise.matrix": noise.matrix,
        "mask.source": s.mask and s.mask.source,
    }
    return {key: source for key, source in given.items() if isinstance(source, Source)}


def checksums(campaign: Campaign) -> dict[str, str]:
    """Of the single files and of the users' code, by key."""
    sums = {}
    for key, source in sources(campaign).items():
        path = Path(source.file)
        if key in _BUILT_IN_NAMES and not path.suffix and not os.path.exists(path):  # noqa: PTH110
            hint = nearest(path.name, _BUILT_IN_NAMES[key])
            raise InputError(f"{key}: {path.name!r} is neither built in nor a file. {hint}")
        with about(key):
            sums[key] = checksum(path)
    references = {f"effects.{i}.code": e.code for i, e in enumerate(campaign.settings.effects)}
    for name, recipe in campaign.settings.estimators.items():
        if hasattr(recipe, "code"):
            references[f"estimators.{name}.code"] = recipe.code
    for key, reference in references.items():
        with about(key):
            sums[key] = code_checksum(campaign, reference)
    return sums
