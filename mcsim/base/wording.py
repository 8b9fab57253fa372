"""Small pieces of messages."""

import difflib
from collections.abc import Iterable, Sequence

MOST_LISTED = 9  # spectra; more are summarised
_MOST_OFFERED = 30


def nearest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, or else all of them."""
    known = list(known)
    lower = {option.lower(): option for option in known}
    starting = [option for option in lower if option.startswith(f"{name}_".lower())]
    close = starting or difflib.get_close_matches(str(name).lower(), lower, 1, cutoff=0.55)
    if not known:
        return "There are none."
    if close:
        return f"Did you mean `{lower[close[0]]}`?"
    more = f", and {len(known) - _MOST_OFFERED:,} more" * (len(known) > _MOST_OFFERED)
    return f"Choose from {', '.join(known[:_MOST_OFFERED])}{more}."


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def joined(words: Sequence[str]) -> str:
    """Such as "TT, EE and BB"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def listing(spectra: Sequence[str]) -> str:
    """The names of some spectra, or the first and the last of many."""
    if len(spectra) <= MOST_LISTED:
        return " ".join(spectra)
    return f"{len(spectra):,} spectra ({spectra[0]} to {spectra[-1]})"
