"""The files that a campaign names, and the checksums by which a change of its inputs shows."""

import os
from pathlib import Path

from mcsim.config.code import code_checksum
from mcsim.config.keys import ObservationSettings, Settings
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


def sources(settings: ObservationSettings) -> dict[str, Source]:
    """The single files and arrays that an observation is made from, by key."""
    sky, noise, mask = settings.sky, settings.noise_keys, settings.mask
    given = {
        "sky.spectra": sky.spectra,
        "sky.beam": sky.beam,
        "noise.hits": noise.hits,
        "noise.matrix": noise.matrix,
        "mask.source": mask and mask.source,
    }
    return {key: source for key, source in given.items() if isinstance(source, Source)}


def require_named(settings: ObservationSettings) -> None:
    """Raises InputError for what looks like a misspelt name of something built in."""
    for key, source in sources(settings).items():
        path = Path(source.file)
        bare = not (source.is_array or path.suffix or os.path.exists(path))  # noqa: PTH110
        if key in _BUILT_IN_NAMES and bare:
            hint = nearest(path.name, _BUILT_IN_NAMES[key])
            raise InputError(f"{key}: {path.name!r} is neither built in nor a file. {hint}")


def checksums(settings: Settings) -> dict[str, str]:
    """The checksums of a campaign's single files and of the users' code, by key."""
    require_named(settings)
    sums = {}
    for key, source in sources(settings).items():
        with about(key):
            sums[key] = checksum(source.file)
    references = {f"effects.{i}.code": effect.code for i, effect in enumerate(settings.effects)}
    for name, config in settings.estimators.items():
        if hasattr(config, "code"):
            references[f"estimators.{name}.code"] = config.code
    for key, reference in references.items():
        with about(key):
            sums[key] = code_checksum(reference)
            # What the name stands for may be defined elsewhere, as a partial is.
            if (path := reference.rpartition(":")[0]).endswith(".py") and key.startswith(
                "effects."
            ):
                sums[f"{key}.named_file"] = checksum(path)
    return sums
