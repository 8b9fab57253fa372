"""What is known about each of a user's maps, such as its unit, and how the user can state it."""

import json
import math
from dataclasses import dataclass, replace

from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid
from mcsim.io.units import to_microkelvin, without_antenna

_BELOW_ANY_LMAX = 1  # the band limit that is recorded when a user states band_limited = true


@dataclass(frozen=True)
class Facts:
    """The metadata of one of the user's maps, such as its name, its unit and its band limit."""

    name: str  # the map's path, or a description of its array
    own_grid: Grid  # the map's own pixels, before it was cropped or padded to the observation's
    description: str = ""  # how the map was interpreted, such as its ordering and unit
    place: str = ""  # where the map is in a stack, such as "map 2, split 1"
    unit: str = "uK"  # the unit in which the map was stored
    antenna: bool = False  # whether its values are in Rayleigh-Jeans µK
    is_converted: bool = False  # whether it was converted from Rayleigh-Jeans to thermodynamic µK
    premasked: bool | None = None  # whether it is already multiplied by the pixel weights
    filtered: bool | None = None  # whether the observation's filter has been applied to it
    band_limit: float = math.inf  # the map has no power above this multipole
    is_plain: bool = False  # whether it is an array with no geometry of its own
    states_units: bool = False  # whether the user stated the unit; a file's header does not count
    states_ordering: bool = False  # likewise for RING or NESTED

    @property
    def subject(self) -> str:
        """The name of the map in messages, with its position if it is in a stack of maps."""
        return f"{self.name} ({self.place})" if self.place else self.name

    @property
    def microkelvin(self) -> float:
        """The factor that converts the map's original unit to µK, such as 1000 for mK."""
        return to_microkelvin(without_antenna(self.unit) or self.unit, 1)

    def stating(
        self, premasked: bool | None, band_limited: bool | None, filtered: bool | None
    ) -> "Facts":
        """Return a copy of this map's metadata, updated with three options that the user can set.

        `premasked` says whether the map is already multiplied by the estimator's pixel weights.
        `band_limited` says whether it has no power above lmax, and `filtered` whether it has been
        through the observation's filter. None keeps the old value.
        """
        facts = self if premasked is None else replace(self, premasked=premasked)
        facts = facts if filtered is None else replace(facts, filtered=filtered)
        if band_limited is None:
            return facts
        return replace(facts, band_limit=_BELOW_ANY_LMAX if band_limited else math.inf)


def how_to_state(**fact: str | bool) -> str:
    """Return advice, for an error message, on how the user can set one option of a map.

    For example, `how_to_state(units="mK")` explains how to give that unit, both in Python and on
    the command line.
    """
    ((key, value),) = fact.items()
    if isinstance(value, str):
        in_python, flag = f'"{value}"', f"--{key} {value}"
    else:
        in_python, flag = str(value), f"--{key}" if value else f"--no-{key}"
    return (
        f'state {key} = {json.dumps(value)}, as in {{"file": maps, "{key}": {in_python}}} or {flag}'
    )


def wrong_ordering(facts: Facts) -> InputError:
    """Return the error to raise for a map that was read in RING order but looks NESTED."""
    return InputError(
        "the map was read in RING order, but it is far smoother when read in NESTED order",
        f'If it is NESTED, {how_to_state(ordering="nested")}. If not, state ordering = "ring"',
        kind="looks nested",
        key=facts.subject,
    )
