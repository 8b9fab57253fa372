"""The inputs that one estimator names for itself: its templates and its mask."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcsim.api.footprint import Footprints, where_seen
from mcsim.api.inputs import Inputs
from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.config.inputs import role
from mcsim.config.keys import (
    MaskSettings,
)
from mcsim.errors import InputError
from mcsim.filters.templates import Templates
from mcsim.io.source import Source
from mcsim.observation.model import ObservationModel
from mcsim.sphere.frames import Frame


def templates_of(
    files: Sequence[Source], frame: Frame, inputs: Inputs, cache: SetupCache
) -> Templates:
    """The maps of an estimator's `deproject`, whose keys are those of `Inputs.by_contents`."""
    for source in files:
        if (own := inputs.summary.frames[inputs.key_of(source)]) not in (None, frame):
            raise InputError(
                f"{inputs.naming(source)}: is in the {own} frame, and the maps in the {frame}. "
                "Rotate the template, as with healpy's Rotator."
            )
    maps = cache.once(_templates, files, inputs)["maps"]
    inputs.forget_numbers()
    return Templates(tuple(f"deproject.{number}" for number in range(len(files))), maps)


@step("templates", version=1)
def _templates(files: Sequence[Source], inputs: Inputs) -> Arrays:
    return {"maps": np.array([inputs[source].values for source in files])}


def with_mask(
    model: ObservationModel, keys: MaskSettings, inputs: Inputs, frame: Frame, cache: SetupCache
) -> ObservationModel:
    """The observation with another mask, whose keys are those of `Inputs.by_contents`."""
    mask = cache.once(_mask, keys, model.nside, frame, inputs)["mask"]
    inputs.forget_numbers()
    return model.changed(lambda one: replace(one, mask=cache.once(_seen, mask, one.hits)["mask"]))


def remarks_on_own_masks(
    observed: Inputs, own: Inputs, frame: Frame
) -> tuple[list[str], list[str]]:
    """Notes and warnings on estimators' masks that are rotated.

    They have no say in the frame, as adding an estimator must not change the skies.
    """
    stated = [
        one for key, one in observed.summary.frames.items() if not key.startswith("estimators.")
    ]
    rotated = [
        f"{key}: rotated from the {theirs} to the {frame} frame"
        for key, theirs in own.summary.frames.items()
        if key.startswith("estimators.")
        and role(key) != "deproject"
        and theirs not in (None, frame)
    ]
    if observed.settings.sky.frame or any(stated):
        return rotated, []
    return [], [f"{text}, which is the maps' only by default; state sky.frame" for text in rotated]


@step("mask of an estimator", version=1)
def _mask(keys: MaskSettings, nside: int, frame: Frame, inputs: Inputs) -> Arrays:
    return {"mask": Footprints(inputs, frame).mask(keys)}


@step("mask where seen", version=1)
def _seen(mask: Array, hits: Array) -> Arrays:
    return {"mask": where_seen(mask, hits)}
