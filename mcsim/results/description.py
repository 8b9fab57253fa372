"""What a campaign simulated, in words, from its resolved settings."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mcsim.base.wording import counted, joined
from mcsim.grids import healpix
from mcsim.results.display import Table
from mcsim.results.stored import StoredResult
from mcsim.results.tables import by_kind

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


def extent(settings: Settings, command: str, realisations: int, shares: Iterable[float]) -> str:
    """How many skies there are, of what size, and what `shares` of them the estimators use."""
    what = {"estimate": "An observed map", "predict": "Predictions with no simulation"}.get(
        command, counted(realisations, "realisation")
    )
    planned = settings["run"]["realisations"]
    if command == "run" and realisations < planned:
        what += f" of {planned:,} (the campaign is unfinished)"
    if channels := settings.get("channels"):
        what += f" in {counted(len(channels), 'channel')}"
    return f"{what} at nside {settings['sky']['nside']}, on {_percentages(shares)} of the sky"


def sky_used(estimator: StoredResult) -> str:
    """The share of the sky that an estimator uses, in T and in polarisation if they differ."""
    shares = estimator.sky_fractions
    t, p = (
        _percentages(share for field, share in shares.items() if field.polarised == polarised)
        for polarised in (False, True)
    )
    return _by_stokes(t, p) or "–"


def _percentages(shares: Iterable[float]) -> str:
    """Such as "40%" or "40% to 79%"; empty if there are none."""
    ordered = sorted(shares)
    ends = (
        f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" for share in ordered[:1] + ordered[-1:]
    )
    return " to ".join(dict.fromkeys(ends))


def _by_stokes(t: str, p: str) -> str:
    return f"T: {t}; Q, U: {p}" if t and p and t != p else t or p


def basis(settings: Settings, command: str) -> str:
    """The skies that a verdict rests on, in a sentence."""
    if command != "run":
        return (
            "The models assume a sky that is Gaussian, band-limited at "
            f"ℓ = {settings['sky']['lmax']}, and drawn from the stated theory and noise."
        )
    keys, channels = settings["sky"], settings.get("channels") or {"": settings}
    tables = {"signal": keys, **settings.get("foregrounds", {})}
    from_files = [
        name for name, table in tables.items() if isinstance(table, dict) and "maps" in table
    ]
    if any("maps" in channel.get("noise", {}) for channel in channels.values()):
        from_files.append("noise")
    effects = counted(len(settings["effects"]), "effect") if settings["effects"] else ""
    if from_files:
        changed = f", changed by {effects} of yours" if effects else ""
        return (
            f"This rests on your own maps of {joined(from_files)}{changed}. It holds for a real "
            "sky only as far as they are like one."
        )
    if finer := keys.get("simulate_nside"):
        skies = f"drawn at nside {finer}, so that they have power beyond ℓ = {keys['lmax']}"
    else:
        skies = f"band-limited at ℓ = {keys['lmax']}"
    if effects:
        return (
            f"This rests on skies that were {skies}, and then changed by {effects} of yours. The "
            "models that are judged leave that change out."
        )
    if finer:
        return f"This rests on Gaussian skies of the stated theory. They were {skies}."
    return (
        f"This rests on skies that are Gaussian, {skies}, and drawn from the very model that is "
        "judged."
    )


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
    side_arcmin = 60 * math.degrees(healpix.pixel_area(nside) ** 0.5)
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
        "mask": _by_stokes(
            *(_name(keys.get("mask", {}).get(key)) for key in ("source", "source_p"))
        ),
        "filter": cuts[0] if cuts else "your own" * bool(filter),
    }


def _name(source: Any) -> str:
    """That of something built in, of a file, or of several."""
    if isinstance(source, list):
        return ", ".join(map(_name, source))
    name = Path(source["file"]).name if isinstance(source, dict) else source or ""
    return name if len(name) < 40 else f"{name[:36]}…"
