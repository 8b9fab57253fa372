"""What a campaign simulated, in words, from its resolved settings."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcsim.results.display import Table
from mcsim.results.stored import StoredResult
from mcsim.results.tables import by_kind
from mcsim.sphere import grid
from mcsim.wording import counted, joined

Settings = Mapping[str, Any]

_SUBJECTS = {"run": "Error bars of", "predict": "Predicted errors of", "estimate": "Your map's"}
_OTHER_NOISE = {
    "knee": "1/f",
    "stripes": "stripes",
    "spectrum": "a table of Nℓ",
    "matrix": "a matrix in each pixel",
    "covariance": "a dense matrix",
    "maps": "from maps",
}


def title(settings: Settings, command: str, estimators: Sequence[StoredResult]) -> str:
    """The campaign's own, or else one that says what it is about."""
    if "title" in settings:
        return str(settings["title"])
    kinds = list(by_kind([name for one in estimators for name in one.spectra]))
    what = "six CMB spectra" if len(kinds) == 6 else joined(kinds)
    span = min(one.ell_min[0] for one in estimators), max(one.ell_max[-1] for one in estimators)
    channels = f" in {len(own)} channels" if len(own := settings.get("channels", ())) > 1 else ""
    return f"{_SUBJECTS[command]} {what}{channels}, for ℓ {span[0]}-{span[1]}"


def extent(settings: Settings, command: str, realisations: int, sky_fraction: float) -> str:
    """How many skies there are, and of what size."""
    what = {"estimate": "An observed map", "predict": "Predictions with no simulation"}.get(
        command, counted(realisations, "realisation")
    )
    planned = settings["run"]["realisations"]
    if command == "run" and realisations < planned:
        what += f" of {planned:,} (the campaign is unfinished)"
    if channels := settings.get("channels"):
        what += f" in {counted(len(channels), 'channel')}"
    return f"{what} at nside {settings['sky']['nside']}, on {sky_fraction:.0%} of the sky"


def sky(settings: Settings, r: float) -> str:
    """The signal, in a sentence."""
    keys = settings["sky"]
    parts = [f"the spectra {_name(keys['spectra'])} to ℓ = {keys['lmax']}"]
    parts += [f"r = {r:.3g}"] * isinstance(keys["spectra"], str)
    parts += [f"{key} = {keys[key]:g}" for key in ("a_lens", "tau") if key in keys]
    parts += [k for k, one in settings.get("foregrounds", {}).items() if isinstance(one, dict)]
    parts += ["signal maps from files"] * ("maps" in keys)
    parts += [f"{counted(len(settings['effects']), 'effect')} of yours"] * bool(settings["effects"])
    return f"The sky has {joined(parts)}."


def instrument(settings: Settings) -> Table:
    """A column for each channel. Rows that none has anything for are left out."""
    channels = settings.get("channels") or {"": {**settings, **settings["sky"]}}
    columns = [_channel(keys, settings["sky"]["nside"]) for keys in channels.values()]
    rows = [
        [name, *(one[name] or "none" for one in columns)]
        for name in columns[0]
        if any(one[name] for one in columns)
    ]
    return Table(["channel" * ("" not in channels), *channels], rows)


def _channel(keys: Settings, nside: int) -> dict[str, str]:
    noise, filter = keys.get("noise", {}), keys.get("filter", {})
    side_arcmin = 60 * math.degrees(grid.pixel_area(nside) ** 0.5)
    depths = [side_arcmin * noise.get(key, 0) for key in ("sigma_t_uk", "sigma_p_uk")]
    cuts = [f"{key} = {filter[key]}" for key in ("m_cut", "ell_cut") if filter.get(key)]
    ghz, width = keys.get("frequency_ghz"), keys.get("beam_fwhm_arcmin")
    other = [words for key, words in _OTHER_NOISE.items() if key in noise]
    is_alone = "matrix" in noise or ("covariance" in noise and not (any(depths) or other[1:]))
    by_matrix = is_alone and noise["hits"] == "uniform"
    return {
        "frequency": f"{ghz:g} GHz" if ghz else _name(keys.get("bandpass")),
        "beam": f"{width:g} arcmin" if width else _name(keys.get("beam")) or "none",
        "depth in µK arcmin": (
            "{:.3g} in T, {:.3g} in Q, U".format(*depths)
            if any(depths)
            else ""
            if other
            else "no noise"
        ),
        "other noise": ", ".join(other),
        "hits": "those of the matrix" if by_matrix else _name(noise.get("hits")),
        "splits": str(noise["splits"]) if noise.get("splits", 1) > 1 else "",
        "mask": _name(keys.get("mask", {}).get("source")),
        "filter": cuts[0] if cuts else "your own" * bool(filter),
    }


def _name(source: Any) -> str:
    """That of something built in, of a file, or of several."""
    if isinstance(source, list):
        return ", ".join(map(_name, source))
    name = Path(source["file"]).name if isinstance(source, dict) else source or ""
    return name if len(name) < 40 else f"{name[:36]}…"
