"""From the keys of an observation, and the inputs that they name, to the arrays of its model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.api.footprint import Footprints
from mcsim.api.inputs import Inputs
from mcsim.api.noise_and_filter import filter_of, noise_of
from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.config.inputs import sources
from mcsim.config.keys import (
    ChannelSettings,
    FilterSettings,
    ForegroundSettings,
    ForegroundsSettings,
    ObservationSettings,
    SkySettings,
)
from mcsim.errors import about
from mcsim.io.source import Source
from mcsim.observation import beams, foregrounds, theory
from mcsim.observation.components import CMB, Component, joint_spectra
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.observation.passband import Passband
from mcsim.sphere import pixels
from mcsim.sphere.frames import Frame
from mcsim.sphere.labels import BB, TEB, Fields, between
from mcsim.sphere.pixel_window import pixel_window

_PRECISIONS = {"single": "float32", "double": "float64"}

Channels = Sequence[tuple[str, ChannelSettings]]


@dataclass(frozen=True)
class Assembly:
    model: ObservationModel
    components: Mapping[str, Component]  # the CMB, and then the foregrounds
    passbands: Mapping[str, Passband]  # of the channels that have a frequency
    frame: Frame
    r: float  # A_t/A_s in the theory
    tensors: Array  # the spectra of r = 1
    notes: list[str]
    warnings: list[str]


def assemble(inputs: Inputs, cache: SetupCache) -> Assembly:
    """The model of the observation whose settings `inputs` holds."""
    settings, names = inputs.settings, tuple(inputs.settings.every_channel)
    keys = inputs.by_contents(settings)
    # A change of filter must not redo this step. Only a matrix matters to it, by its frame.
    each = [
        (name, structs.replace(one, filter=one.filter and FilterSettings(matrix=one.filter.matrix)))
        for name, one in keys.every_channel.items()
    ]
    made = cache.once(_assemble, keys.sky, each, keys.foregrounds, inputs)
    frame, precision = (
        made["frame"].item(),
        np.dtype(_PRECISIONS[settings.run.precision or "single"]),
    )
    channels, passbands = {}, {}
    for number, (name, channel) in enumerate(keys.every_channel.items()):
        own = {role: made[place] for role, place in made[f"channel {number}"].tolist()}
        with about(name and f"channels.{name}"):
            noise, cut = noise_of(channel.noise_keys, own, frame, inputs, cache), channel.filter
            map_filter = filter_of(cut, name, own["hits"], frame, inputs, cache) if cut else None
        arrays = {role: own[role] for role in ("theory", "transfer", "mask", "hits")}
        channels[name] = ChannelModel(
            **arrays, noise=noise, precision=precision, map_filter=map_filter
        )
        if "passband" in own:
            passbands[name] = Passband(*own["passband"])
    inputs.forget_numbers()
    model = ObservationModel(channels, Fields(names), made["theory"])
    is_buried = (channel.is_buried_by_single_precision for channel in channels.values())
    if settings.run.precision is None and any(is_buried):
        model = model.changed(lambda channel: replace(channel, precision=np.dtype(np.float64)))
    return Assembly(
        model=model,
        components=_components(made, settings.foregrounds, names),
        passbands=passbands,
        frame=frame,
        r=made["r"].item(),
        tensors=made["tensors"],
        notes=made["notes"].tolist(),
        warnings=made["warnings"].tolist(),
    )


def on_finer_grid(settings: ObservationSettings, cache: SetupCache) -> Assembly:
    """The same sky and beams at `simulate_nside`, up to twice that multipole, and nothing else."""
    sky, nside = settings.sky, settings.sky.simulate_nside
    assert nside is not None and sky.lmax is not None
    lmax = max(min(2 * nside, theory.HIGHEST_ELL), sky.lmax)
    bare: dict[str, Any] = {"noise": None, "mask": None, "filter": None}
    finer = ObservationSettings(
        run=settings.run,
        sky=structs.replace(sky, nside=nside, lmax=lmax),
        channels={name: structs.replace(one, **bare) for name, one in settings.channels.items()},
        foregrounds=settings.foregrounds,
    )
    with about(f"sky.simulate_nside = {nside} draws skies up to l = {lmax}"):
        return assemble(Inputs(finer), cache)


@step("observation", version=1)
def _assemble(
    sky: SkySettings, channels: Channels, galaxy: ForegroundsSettings | None, inputs: Inputs
) -> Arrays:
    """The arrays of the sky, and for each channel a list of its arrays' roles and names.

    Channels that have the same mask or hits are given one array, and so share all later set-up.
    """
    frame, fields = _frame(sky, channels, inputs), Fields(tuple(name for name, _ in channels))
    footprints, warnings = Footprints(inputs, frame), list[str]()
    passbands = {name: band for name, keys in channels if (band := _passband(keys, inputs))}
    made = _cmb(sky, inputs)
    for name, emitter in galaxy.present.items() if galaxy else ():
        made |= _foreground(name, emitter, passbands, made["cmb"].shape[1] - 1, inputs)
    components = _components(made, galaxy, fields.channels)
    made["theory"] = joint_spectra(list(components.values()), fields)
    names: dict[int, str] = {}
    for number, (name, keys) in enumerate(channels):
        with about(name and f"channels.{name}"):
            own, note, doubts = _channel(sky, keys, footprints, inputs)
        own["theory"] = made["theory"][fields.rows(between(name, name))]
        if band := passbands.get(name):
            own["passband"] = np.array([band.ghz, band.transmission])
            note = "; ".join(filter(None, [_conversions(name, band, components), note]))
        subject = f"channels.{name}: " * bool(name)
        footprints.notes += [subject + note] * bool(note)
        warnings += [subject + doubt for doubt in doubts]
        places = {role: names.setdefault(id(one), f"{role} {number}") for role, one in own.items()}
        made |= {places[role]: one for role, one in own.items()}
        made[f"channel {number}"] = np.array(list(places.items()))
    transfers = [one for name, one in made.items() if name.startswith("transfer ")]
    warnings = beams.warnings_about(transfers) + warnings
    texts = {"frame": frame, "notes": footprints.notes + _not_drawn(galaxy), "warnings": warnings}
    return made | {key: np.array(text, str) for key, text in texts.items()}


def _frame(sky: SkySettings, channels: Channels, inputs: Inputs) -> Frame:
    """sky.frame, or else the first that a file states. Matrices lead, as they cannot be rotated."""
    noises = [one.noise_keys for _, one in channels]
    sections = [
        (noise.matrix, noise.covariance, one.filter, one.mask, noise.hits)
        for noise, (_, one) in zip(noises, channels, strict=True)
    ]
    maps = sources(tuple(zip(*sections, strict=True))).values()
    return next(filter(None, [sky.frame, *(inputs[one].frame for one in maps)]), "galactic")


def _cmb(sky: SkySettings, inputs: Inputs) -> Arrays:
    """The CMB's spectra, those of tensors with r = 1, and the r that it holds."""
    assert sky.lmax is not None
    if isinstance(sky.spectra, Source):
        shown = min(sky.lmax, theory.HIGHEST_ELL)
        tensors = np.pad(
            theory.tensor_spectra("planck2018", shown), [(0, 0), (0, sky.lmax - shown)]
        )
        return {"cmb": inputs[sky.spectra].values, "tensors": tensors, "r": np.array(0.0)}
    return built_in_cmb(sky)


def built_in_cmb(sky: SkySettings) -> Arrays:
    """The same, where sky.spectra is a name."""
    assert isinstance(sky.spectra, str) and sky.lmax is not None
    with about("sky.spectra"):
        r = theory.r_from_tt10(sky.spectra, sky.r_tt10) if sky.r_tt10 else sky.r or 0.0
        scalars, tensors = theory.built_in(sky.spectra, sky.lmax, sky.tau)
    scalars[TEB.row(*BB)] *= 1 if sky.a_lens is None else sky.a_lens
    return {"cmb": scalars + r * tensors, "tensors": tensors, "r": np.array(r)}


def _passband(keys: ChannelSettings, inputs: Inputs) -> Passband | None:
    if isinstance(keys.bandpass, Source):
        return Passband(*inputs[keys.bandpass].values)
    return Passband.at(keys.frequency_ghz) if keys.frequency_ghz else None


def _foreground(
    name: str, keys: ForegroundSettings, bands: Mapping[str, Passband], lmax: int, inputs: Inputs
) -> Arrays:
    """A foreground's spectra at the pivot, and its scaling in each channel."""
    assert keys.beta is not None and keys.pivot_ghz is not None
    if isinstance(keys.spectra, Source):
        spectra = inputs[keys.spectra].values
    else:
        spectra = built_in_foreground(keys, lmax)
    emission = foregrounds.emission(keys.beta, keys.temperature_k)
    scalings = [band.scaling(emission, keys.pivot_ghz) for band in bands.values()]
    return {name: spectra, f"{name} scalings": np.array(scalings)}


def built_in_foreground(keys: ForegroundSettings, lmax: int) -> Array:
    """The spectra of a foreground's power laws, at its pivot."""
    kinds = "tt", "ee", "bb"
    amplitudes = [getattr(keys, f"amplitude_{kind}_uk2") for kind in kinds]
    return foregrounds.power_laws(amplitudes, [getattr(keys, f"alpha_{k}") for k in kinds], lmax)


def _components(
    made: Arrays, galaxy: ForegroundsSettings | None, channels: Sequence[str]
) -> dict[str, Component]:
    components = {CMB: Component(made["cmb"], {CMB: 1.0})}
    for name in galaxy.present if galaxy else ():
        assert galaxy is not None
        scalings = dict(zip(channels, made[f"{name} scalings"].tolist(), strict=True))
        components[name] = Component(
            made[name], foregrounds.shares(name, galaxy.correlation), scalings
        )
    return components


def _conversions(channel: str, band: Passband, components: Mapping[str, Component]) -> str:
    scalings = [f"{k} x {one.scaling(channel):.4g}" for k, one in components.items() if k != CMB]
    return ", ".join([f"1 uK_RJ = {band.cmb_per_antenna:.5g} uK_CMB", *scalings])


def _not_drawn(galaxy: ForegroundsSettings | None) -> list[str]:
    return [
        f"foregrounds.{name} is in the model, and is not drawn: "
        + ("its maps stand in for it" if keys.maps else "other maps must hold it")
        for name, keys in (galaxy.present.items() if galaxy else ())
        if not keys.simulate
    ]


def _channel(
    sky: SkySettings, keys: ChannelSettings, footprints: Footprints, inputs: Inputs
) -> tuple[Arrays, str, list[str]]:
    """A channel's arrays by their roles, a note on its noise, and any warnings."""
    assert sky.lmax is not None
    gaussian = beams.gaussian_beam(keys.beam_fwhm_arcmin or 0, sky.lmax)
    transfer = beam = (
        inputs[keys.beam].values if isinstance(keys.beam, Source) else np.array([gaussian] * 2)
    )
    if sky.pixel_window:
        transfer = transfer * pixel_window(sky.nside, sky.lmax)
    is_finer_grid = sky.simulate_nside == sky.nside  # as only `on_finer_grid` makes it
    if is_finer_grid:  # nothing is deconvolved there
        transfer = beams.without_the_lost(transfer)
    else:
        beams.require_something_left(transfer)
    noise, footprint = keys.noise_keys, footprints.of(keys.mask, keys.noise_keys)
    own = {"transfer": transfer, "mask": footprint.mask, "hits": footprint.hits}
    if isinstance(noise.spectrum, Source):
        divided = pixels.by_stokes(beam) ** 2 if noise.spectrum.deconvolved else 1
        own["spectrum"] = inputs[noise.spectrum].values * divided
    whites = footprints.white_noise(noise, footprint)
    if footprint.split_hits is not None and (whites or noise.spectrum):
        own["split hits"] = footprint.split_hits
    if not whites:
        is_described = noise.hits != "uniform" or noise.splits > 1 or bool(noise.maps)
        silent = is_described and not noise.links_pixels
        warning = "[noise] sets no level, so the models assume no noise; add sigma_t_uk"
        return own, "", [warning] * silent
    own["noise"] = whites[0].root
    if whites[1:]:
        own["parts"] = np.array([part.root for part in whites[1:]])
    t, p = whites[0].median_sigmas(pixels.in_any(footprint.mask))
    note = f"noise: the median kept pixel has sigma {t:.5g} uK in T, {p:.5g} in Q and U"
    return own, note + ", before the other terms" * bool(noise.spectrum or noise.covariance), []
