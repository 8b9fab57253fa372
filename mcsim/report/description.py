"""What a campaign simulated, in words."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.wording import counted, joined
from mcsim.config.keys import ChannelSettings, FilterSettings, FourierSettings, Settings
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.io.car_geometry import extent_in_words, kind_of_image
from mcsim.io.source import Source
from mcsim.report.display import Table
from mcsim.report.summary import by_kind
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import span_in_words
from mcsim.verdicts.record import Record

_SUBJECTS = {"run": "Error bars of", "predict": "Predicted errors of", "estimate": "Your map's"}
_OTHER_NOISE = {
    "knee": "1/f",
    "stripes": "stripes",
    "spectrum": "a table of Nℓ",
    "matrix": "a matrix in each pixel",
    "covariance": "a dense matrix",
    "maps": "from maps",
}
_RINGS = {"fejer1": ", on Fejér rings", "cc": ", on Clenshaw-Curtis rings", None: ""}
_WINDOWS = {
    "top hat": "the pixel window of a mean over each pixel",
    "bilinear": "the pixel window of a bilinear map-maker",
    None: "no pixel window",
}


def title(results: ResultsFile) -> str:
    """Return the campaign's own title, or else a title that says what the campaign is about."""
    records = results.records
    if results.command == "judge":
        return f"Error bars of “{records[0].name}”, for {span_in_words(records[0])}"
    settings = results.settings
    if settings.title:
        return settings.title
    kinds = list(by_kind([name for record in records for name in record.spectra]))
    what = "six CMB spectra" if len(kinds) == 6 else joined(kinds)
    first = min(record.ell_min[0] for record in records)
    last = max(record.ell_max[-1] for record in records)
    channels = f" in {len(settings.channels)} channels" if len(settings.channels) > 1 else ""
    return f"{_SUBJECTS[results.command]} {what}{channels}, for ℓ {first}-{last}"


def extent(results: ResultsFile) -> str:
    """Return a phrase with the number of realisations, the grid and the sky fraction used."""
    count = results.realisations
    if results.command == "judge":
        record = results.records[0]
        spectra = f" in {len(record.spectra):,} spectra" if len(record.spectra) > 1 else ""
        powers = counted(record.size, "band power")
        return f"{counted(count, 'realisation')} from another pipeline, with {powers}{spectra}"
    settings = results.settings
    without_skies = {"estimate": "An observed map", "predict": "Predictions with no simulation"}
    what = without_skies.get(results.command, counted(count, "realisation"))
    if results.command == "run" and count < settings.run.realisations:
        what += f" of {settings.run.realisations:,} (the campaign is unfinished)"
    if settings.channels:
        what += f" in {counted(len(settings.channels), 'channel')}"
    shares = [share for record in results.records for share in record.sky_fractions.values()]
    used = _percentages(shares or [results.sky_fraction])
    grid = results.grid
    at = f"{_resolution(grid)} (CAR {kind_of_image(grid)})" if isinstance(grid, Car) else grid
    return f"{what} at {at}, on {used} of the sky"


def geometry(results: ResultsFile) -> str:
    """Return sentences on the pixels, the extent and the pixel window of a CAR grid, or else ""."""
    grid = results.grid
    if not isinstance(grid, Car):
        return ""
    cover = extent_in_words(grid, results.sky.frame)
    return (
        f"The maps have {grid}{_RINGS[grid.kind_of_rings]}. They cover {cover}. The signal has "
        f"{_WINDOWS[grid.window]}."
    )


def _resolution(grid: Car) -> str:
    sides = (f"{60 * math.degrees(side):.4g}" for side in (grid.width, grid.height))
    return f"{' by '.join(dict.fromkeys(sides))} arcmin"


def sky_used(estimator: Record) -> str:
    """Return the fraction of the sky that an estimator uses, for T and for Q, U if they differ."""
    shares = estimator.sky_fractions
    t, p = (
        _percentages(share for field, share in shares.items() if field.polarised == polarised)
        for polarised in (False, True)
    )
    return _by_stokes(t, p) or "–"


def _percentages(shares: Iterable[float]) -> str:
    """Return the range of some fractions, such as "40%" or "40% to 79%"; or "" for none."""
    ordered = sorted(shares)
    return " to ".join(dict.fromkeys(map(_percentage, ordered[:1] + ordered[-1:])))


def _percentage(share: float) -> str:
    if share < 0.00095:
        return f"{100 * share:.1g}%"
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}"


def _by_stokes(t: str, p: str) -> str:
    return f"T: {t}; Q, U: {p}" if t and p and t != p else t or p


def basis(settings: Settings, command: str) -> str:
    """Return text that says what the simulations or the covariance models assume about the sky."""
    if settings.built_in_effects:
        return _basis_with_effects(settings, command)
    if command != "run":
        return (
            "The covariance models assume a sky that is Gaussian, band-limited at "
            f"ℓ = {settings.sky.lmax}, and drawn from the stated theory and noise."
        )
    keys, from_files = settings.sky, _from_files(settings)
    effects = counted(len(settings.effects), "effect") if settings.effects else ""
    if from_files:
        changed = f", changed by {effects} of yours" if effects else ""
        return (
            f"The test used your own maps of {joined(from_files)}{changed}. The answer applies to "
            "the real sky only if those maps are realistic."
        )
    if finer := keys.simulate_nside:
        skies = f"drawn at nside {finer}, so that they have power beyond ℓ = {keys.lmax}"
    else:
        skies = f"band-limited at ℓ = {keys.lmax}"
    if effects:
        return (
            f"The test used skies that were {skies}, and then changed by {effects} of yours. The "
            "covariance models do not include that change."
        )
    if finer:
        return f"The test used Gaussian skies of the stated theory. They were {skies}."
    return (
        f"The simulated skies are Gaussian, {skies}, and drawn from the very model that is tested."
    )


def _basis_with_effects(settings: Settings, command: str) -> str:
    """Return the text of `basis` for an observation with built-in effects, such as lensing."""
    keys, names = settings.sky, list(settings.built_in_effects)
    effects = f"the effect{'s' if names[1:] else ''} {joined(names)}"
    others = "The other analytic models assume a Gaussian sky with no effects."
    if command != "run":
        return (
            f"Only the full model includes {effects}. {others} All assume the stated theory and "
            f"noise, and no power beyond ℓ = {keys.lmax}."
        )
    drawn = f"at nside {keys.simulate_nside}" if keys.simulate_nside else f"up to ℓ = {keys.lmax}"
    text = (
        f"The simulated skies are drawn {drawn}, and have {effects}, which only the full model "
        f"includes. {others}"
    )
    if settings.effects:
        text += f" No model includes {counted(len(settings.effects), 'effect')} of your own."
    if from_files := _from_files(settings):
        text += (
            f" The test used your own maps of {joined(from_files)}, so the answer applies to the "
            "real sky only if those maps are realistic."
        )
    return text


def _from_files(settings: Settings) -> list[str]:
    """Return the parts of the simulated maps that come from the user's files, such as "dust"."""
    tables = {"signal": settings.sky.maps}
    tables |= {name: foreground.maps for name, foreground in settings.every_foreground.items()}
    parts = [name for name, maps in tables.items() if maps]
    if settings.skies_hold_noise:
        parts[0] = "signal plus noise"
    elif any(noise.maps for noise in settings.noises):
        parts.append("noise")
    return parts


def sky(settings: Settings, r: float) -> str:
    """Return a sentence that describes the simulated sky: its spectra, r and any foregrounds."""
    keys = settings.sky
    parts = [f"the spectra {_name(keys.spectra)} to ℓ = {keys.lmax}"]
    if isinstance(keys.spectra, str):
        parts.append(f"r = {r:.3g}")
    stated = {"a_lens": keys.a_lens, "tau": keys.tau}
    parts += [f"{key} = {value:g}" for key, value in stated.items() if value is not None]
    parts += settings.every_foreground
    if keys.maps:
        parts.append("signal maps from files")
    if settings.effects:
        parts.append(f"{counted(len(settings.effects), 'effect')} of yours")
    noise = " The noise came from the same files, and none was added."
    text = f"The sky has {joined(parts)}.{noise if settings.skies_hold_noise else ''}"
    names = list(settings.built_in_effects)
    return f"{text} The built-in effects are: {', '.join(names)}." if names else text


def instrument(results: ResultsFile) -> Table:
    """Return a table of the instrument (beam, noise, mask and so on), with a column per channel.

    A row that is empty in every channel is left out.
    """
    settings, channels = results.settings, results.settings.every_channel
    columns = [
        _channel(keys, results.grid, white_noise)
        for keys, white_noise in zip(channels.values(), results.white_noise, strict=True)
    ]
    rows = [
        [name, *(column[name] or "none" for column in columns)]
        for name in columns[0]
        if any(column[name] for column in columns)
    ]
    return Table(["channel" if settings.channels else "", *channels], rows)


def _channel(keys: ChannelSettings, grid: Grid, white_noise: Array) -> dict[str, str]:
    """Return the entries that describe one channel in the report's table of the instrument.

    `white_noise` is the power in T, E and B. It gives the depth if the noise comes from ivar maps.
    """
    noise, mask, ghz, width = keys.noise_keys, keys.mask, keys.frequency_ghz, keys.beam_fwhm_arcmin
    side_arcmin = 60 * grid.side_deg
    depths = [side_arcmin * sigma for sigma in noise.sigmas(grid)]
    if noise.ivar:
        depths = list(60 * np.degrees(np.sqrt(white_noise[:2])))
    other_noise = [words for key, words in _OTHER_NOISE.items() if getattr(noise, key)]
    depth = "" if other_noise else "no noise"
    if any(depths):
        depth = "{:.3g} in T, {:.3g} in Q, U".format(*depths)
    has_only_a_matrix = noise.matrix or (noise.covariance and not (any(depths) or other_noise[1:]))
    hits = _name(noise.hits) if keys.noise and not noise.ivar else ""
    return {
        "frequency": f"{ghz:g} GHz" if ghz else _name(keys.bandpass),
        "beam": f"{width:g} arcmin" if width else _name(keys.beam) or "none",
        "depth in µK arcmin": depth,
        "other noise": ", ".join(other_noise),
        "hits": "from the noise matrix" if has_only_a_matrix and noise.hits == "uniform" else hits,
        "ivar": _name(noise.ivar),
        "splits": str(noise.splits) if noise.splits > 1 else "",
        "mask": _by_stokes(_name(mask.source), _name(mask.source_p)) if mask else "",
        "filter": _filter(keys.filter) if keys.filter else "",
    }


def _filter(keys: FilterSettings) -> str:
    if keys.m_cut:
        return f"m_cut = {keys.m_cut}"
    if keys.ell_cut:
        return f"ell_cut = {keys.ell_cut}"
    if keys.fourier:
        return _fourier_filter(keys.fourier)
    return "your own" if keys.kinds else ""


def _fourier_filter(keys: FourierSettings) -> str:
    cuts = [f"|ℓ{axis}| < {cut:g}" for axis, cut in (("x", keys.lx), ("y", keys.ly)) if cut]
    steps = [
        "tapers the map" if keys.taper else "",
        f"removes {joined(cuts)}" if cuts else "",
        "has a cosine edge" if cuts and keys.edge == "cosine" else "",
        "undoes the pixel window" if keys.undo_pixel_window else "",
    ]
    return f"Fourier: {', '.join(filter(None, steps)) or 'removes nothing'}"


def _name(source: str | Source | tuple[str | Source, ...] | None) -> str:
    """Return the short name of a built-in input or a file, or the names of several."""
    if isinstance(source, tuple):
        return ", ".join(map(_name, source))
    name = Path(source.file).name if isinstance(source, Source) else source or ""
    return name if len(name) < 40 else f"{name[:36]}…"
