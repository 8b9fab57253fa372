"""Messages about the bands that mcsim withholds from a real map's results because of aliasing."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.notices import Notice, spelled
from mcsim.base.wording import MOST_LISTED, counted

_MOST_RANGES = 6

CAUSE = "a real sky's power beyond the band limit would bias them"


def cure() -> str:
    """Return advice, with no final full stop, on how to avoid losing bands to aliasing."""
    lmax = spelled("sky.lmax")
    return (
        f"To keep these bands, use smaller pixels, a higher {lmax} or, on CAR, `apodise`; "
        f"if a map was synthesised up to {lmax}, give that map with band_limited"
    )


def nothing_left(bands: str = "all the bands") -> Notice:
    """Return the error message for a real map whose bands are all withheld because of aliasing.

    `bands` is the subject of the message, such as "all the bands".
    """
    return Notice(f"{bands} are withheld, because {CAUSE}", cure(), kind="withheld bands")


def bands_in_words(
    spectra: Sequence[str], ell_min: Array, ell_max: Array, flags: Array, symbol: str = "l"
) -> str:
    """Name the band powers where `flags` is True, as in "TT, TE at l 52-64; BB at l 42-64".

    `flags` has the shape (spectrum, band).
    """
    by_range: dict[str, list[str]] = {}
    for name, row in zip(spectra, flags, strict=True):
        if row.any():
            by_range.setdefault(ranges_in_words(ell_min, ell_max, row, symbol), []).append(name)
    if sum(map(len, by_range.values())) > MOST_LISTED:
        first = ell_min[flags.any(axis=0)][0]
        return (
            f"{counted(int(flags.sum()), 'band power')} of {flags.size:,}, from {symbol} = {first}"
        )
    return "; ".join(f"{', '.join(names)} {where}" for where, names in by_range.items())


def ranges_in_words(ell_min: Array, ell_max: Array, flags: Array, symbol: str = "l") -> str:
    """Name the multipoles of the bands where `flags` is True, as in "at l 2-9, 22-32"."""
    starts, stops = np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2).T
    runs = [(ell_min[a], ell_max[b - 1]) for a, b in zip(starts, stops, strict=True)]
    if len(runs) > _MOST_RANGES:
        return f"in some bands of {symbol} {runs[0][0]}-{runs[-1][1]}"
    spans = (f"{first}" if first == last else f"{first}-{last}" for first, last in runs)
    return f"at {symbol} {', '.join(spans)}"


def line(spectra: Sequence[str], ell_min: Array, ell_max: Array, flags: Array) -> str:
    """Return a notice that names the band powers that are withheld because of aliasing.

    `flags` is True for those band powers, with shape (spectrum, band). Returns "" if none is True.
    """
    if not flags.any():
        return ""
    bands = bands_in_words(spectra, ell_min, ell_max, flags)
    return Notice(f"Withheld: {bands}, because {CAUSE}", cure(), kind="withheld bands")
