"""From a channel's keys, and the inputs that they name, to its noise and its map-maker's filter.

The keys are those of `Inputs.by_contents`.

From the keys of an observation, and the inputs that they name, to the arrays of its model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.assembly.footprint import Footprints
from mcsim.assembly.inputs import Inputs
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.config.inputs import sources
from mcsim.config.keys import (
    ChannelSettings,
    FilterSettings,
    ForegroundSettings,
    ForegroundsSettings,
    NoiseSettings,
    ObservationSettings,
    SkySettings,
)
from mcsim.config.paths import code_checksum, has_parameter, load_code, require_arguments
from mcsim.grids.frames import Frame
from mcsim.grids.pixel_window import pixel_window
from mcsim.io.pixel_matrices import noise_root
from mcsim.io.source import Source
from mcsim.observation.mapmaking import beams
from mcsim.observation.mapmaking.map_filters import CodeFilter, MapFilter, SeenSky, SparseFilter
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.observation.noise.measured import DenseNoise, split_spectrum
from mcsim.observation.noise.terms import NoiseModel, NoiseTerm, Survey, WhiteNoise
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.components import CMB, Component, joint_spectra
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere import pixels
from mcsim.sphere.labels import BB, TEB, Fields, between


def noise_of(
    keys: NoiseSettings, own: Arrays, frame: Frame, inputs: Inputs, cache: SetupCache
) -> NoiseModel:
    """The sum of all the terms that are stated. `own` holds the channel's arrays by their roles."""

    def model(root: Array | None, hits: Array, splits: int, share: float) -> NoiseModel:
        white, terms = None if root is None else WhiteNoise(root), dict[str, NoiseTerm]()
        for name, config in keys.correlated().items():
            assert white is not None
            with about(f"noise.{name}"):
                survey = Survey(white, hits, own["transfer"].shape[1] - 1, keys.scan, frame)
                terms[name] = config.build(survey, cache)
        if "spectrum" in own:
            made = cache.once(split_spectrum, own["spectrum"], hits, share, white)
            white = WhiteNoise(made["root"])
            if made["spectra"].any():
                terms["spectrum"] = ModulatedNoise(made["spectra"], made["gain"])
        if isinstance(keys.covariance, Source):
            terms["covariance"] = DenseNoise(
                cache.once(_root, keys.covariance, inputs)["root"], len(hits)
            )
        return NoiseModel(white, terms, splits)

    if "split hits" not in own:
        return model(own.get("noise"), own["hits"], keys.splits, 1.0)
    roots = own.get("parts", [None] * keys.splits)
    # The mean of n splits has 1 / n² of the noise of each.
    parts = [model(*one, 1, keys.splits**-2) for one in zip(roots, own["split hits"], strict=True)]
    root = own.get("noise")
    if "spectrum" in own:
        root = cache.once(_sum, [part.white for part in parts if part.white])["root"]
    return NoiseModel.of_parts(None if root is None else WhiteNoise(root), parts)


@step("sum of the splits' noise", version=1)
def _sum(parts: list[WhiteNoise]) -> Arrays:
    return {"root": sum(parts[1:], parts[0]).root}


@step("root of a noise matrix", version=1)
def _root(source: Source, inputs: Inputs) -> Arrays:
    matrix = inputs[source].values
    with about(inputs.naming(source)):
        return {"root": noise_root(matrix, bool(source.inverse))}


def filter_of(
    keys: FilterSettings, channel: str, hits: Array, frame: Frame, inputs: Inputs, cache: SetupCache
) -> MapFilter:
    """The filter that the keys ask for. The users' code is first tried on random maps."""
    seen = cache.once(_seen, hits)["seen"]
    if config := keys.built_in:
        return config.build(SeenSky(seen, hits, frame), cache)
    if isinstance(keys.matrix, Source):
        inputs.require_frame(keys.matrix, frame)
        return SparseFilter(**cache.once(_sparse, keys.matrix, seen, inputs))
    assert keys.code is not None
    function = _UserFunction.of(keys.code, keys.options, channel)
    transpose = _UserFunction.of(keys.adjoint, keys.options, channel) if keys.adjoint else None
    stated = [(code_checksum(one.code), repr(one.options)) for one in (function, transpose) if one]
    return CodeFilter(seen, function, transpose, fingerprint(stated)).checked()


@step("pixels that are seen", version=1)
def _seen(hits: Array) -> Arrays:
    return {"seen": (hits > 0).astype(float)}


@step("sparse filter", version=1)
def _sparse(source: Source, seen: Array, inputs: Inputs) -> Arrays:
    return SparseFilter.arrays_of(inputs[source].values, seen)


@dataclass(frozen=True)
class _UserFunction:
    """The users' function of one map. A pickle holds only its name, and loads it again."""

    code: str
    options: dict[str, Any]

    @classmethod
    def of(cls, code: str, options: dict[str, Any], channel: str) -> "_UserFunction":
        function = load_code(code)
        if channel and "channel" not in options and has_parameter(function, "channel"):
            options = options | {"channel": channel}
        require_arguments(code, function, 1, options)
        return cls(code, options)

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "options": self.options}

    def __call__(self, maps: Array) -> Array:
        filtered = self._function(maps, **self.options)
        if (shape := np.shape(filtered)) != maps.shape:
            found = "None" if filtered is None else f"the shape {shape}"
            raise InputError(f"{self.code} gives {found}. Make it return T, Q, U as {maps.shape}.")
        if not np.isfinite(filtered).all():
            raise InputError(f"{self.code} gives NaN or infinity. Make it give zero there.")
        return np.asarray(filtered)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return load_code(self.code)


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
