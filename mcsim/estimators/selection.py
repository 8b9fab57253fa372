"""The channels and spectra that a user names."""

from collections.abc import Sequence

from mcsim.errors import InputError
from mcsim.sphere.labels import NINE, SPECTRA, Fields, Spectrum, fields_in, names
from mcsim.wording import nearest


def require_channel(name: str, fields: Fields) -> None:
    """Raises InputError, with those that there are, unless there is such a channel."""
    if not fields.are_named:
        raise InputError(f"there is no channel {name!r}, as there is no table of [channels].")
    if name not in fields.channels:
        raise InputError(f"there is no channel {name!r}. {nearest(name, fields.channels)}")


def selected(spectra: Sequence[Spectrum], wanted: Sequence[str] | None) -> tuple[Spectrum, ...]:
    """The spectra that any of these names or kinds stands for, or all. Each must match some."""
    called = {one: one.every_name for one in spectra}
    known = set().union(*called.values())
    for name in wanted or ():
        if name not in known:
            raise InputError(_unknown(name, spectra))
    chosen = set(wanted or known)
    return tuple(one for one in spectra if called[one] & chosen)


def _unknown(name: str, spectra: Sequence[Spectrum]) -> str:
    kinds = tuple(dict.fromkeys(one.plain.name for one in spectra if one.plain in SPECTRA))
    fields, (kind, *channels) = (
        Fields(tuple({f.channel: 0 for f in fields_in(spectra)})),
        name.split(":"),
    )
    if len(channels) == 2 and kind in names(NINE):
        for channel in channels:
            require_channel(channel, fields)
    whole = f', or give a whole name such as "{spectra[-1].name}"' * fields.are_named
    return f"there is no spectrum {name!r} here. Choose from {', '.join(kinds)}{whole}."
