"""Combines the theory, masks, hits, beams and noise into a model of the observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from msgspec import structs

from mcsim.assembly import footprint, instrument, theory
from mcsim.assembly.effects import foregrounds, lensing
from mcsim.assembly.effects import instrument as errors_of_instrument
from mcsim.assembly.effects import sources as point_sources
from mcsim.assembly.effects.ideal import Ideal
from mcsim.assembly.footprint import GridInFrame
from mcsim.assembly.inputs import Inputs
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.base.errors import about
from mcsim.base.notices import Notice, spelled
from mcsim.config.inputs import sources
from mcsim.config.keys import MODULATING_KEYS, NoiseSettings, ObservationSettings, section_of
from mcsim.grids.frames import Frame
from mcsim.io.car_geometry import notes_on_grid
from mcsim.io.source import Source
from mcsim.observation.mapmaking import beams
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.observation.noise import ivar
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky.components import CMB, Component
from mcsim.observation.sky.foregrounds import Passband
from mcsim.observation.sky.theory import HIGHEST_ELL
from mcsim.observation.stages import Stage
from mcsim.sphere.labels import Fields, between

# The effects are applied in this order.
_BUILDERS_OF_EFFECTS = lensing, foregrounds, point_sources, errors_of_instrument


@dataclass(frozen=True)
class Assembly:
    """An observation's sky, beams, masks and noise, with notes and warnings about them."""

    model: ObservationModel
    components: Mapping[str, Component]  # the CMB, and then the foregrounds
    passbands: Mapping[str, Passband]  # by name, for the channels that have a frequency
    frame: Frame
    r: float  # the tensor-to-scalar ratio A_t/A_s of the theory
    tensors: Array  # the tensor C_l for r = 1, with shape (6, lmax + 1)
    notes: list[str]
    warnings: list[str]
    stages: Sequence[Stage]  # the effects, in the order in which they are applied

    def gaussian_simulator(self, seed: int) -> Simulator:
        """Return a simulator of Gaussian skies and noise, with no user maps or [[effects]]."""
        return Simulator(self.model, seed, list(self.components.values()))


def assemble(inputs: Inputs, cache: SetupCache, *, is_deconvolved: bool = True) -> Assembly:
    """Build the sky, beams, masks and noise that `inputs.settings` describes.

    `is_deconvolved` says whether the beam will be divided out. If so, a beam that is too close to
    zero raises InputError.
    """
    settings = inputs.by_contents(inputs.settings)
    fields, frame = Fields(tuple(settings.every_channel)), _frame(settings, inputs)
    passbands = {
        name: passband
        for name, keys in settings.every_channel.items()
        if (passband := theory.passband_of(keys, inputs, cache))
    }
    cmb = theory.cmb_of(settings.sky, inputs, cache)
    components = theory.components_of(settings, cmb.total, passbands, inputs, cache)
    spectra = cache.once(theory.total_spectra, list(components.values()), fields)

    maker = _ChannelMaker(settings, frame, inputs, cache, is_deconvolved)

    def make(name: str) -> _Channel:
        channel_spectra = read_only(spectra[fields.rows(between(name, name))])
        conversions = _conversions(name, passbands[name], components) if name in passbands else ""
        with about(section_of(name)):
            return maker.make(name, channel_spectra, conversions)

    made = cache.together(partial(make, name) for name in fields.channels)
    channels = {name: channel.model for name, channel in zip(fields.channels, made, strict=True)}
    model = ObservationModel(channels, fields, spectra)
    if settings.run.precision is None and any(
        channel.is_buried_by_single_precision for channel in channels.values()
    ):
        model = model.changed(lambda channel: replace(channel, precision=np.dtype(np.float64)))
    ideal = Ideal(settings, model, components, passbands, frame, inputs, cache)
    stages = [stage for builder in _BUILDERS_OF_EFFECTS for stage in builder.stages(ideal)]
    inputs.forget_numbers()
    faint_beams = beams.warnings_about([channel.transfer for channel in channels.values()])
    on_channels = dict.fromkeys(note for channel in made for note in channel.notes)
    notes = [*inputs.summary.notes, *on_channels, *_notes_on_foregrounds(settings)]
    mask_notes, mask_warnings = footprint.remarks_on_own_masks(inputs, inputs, frame)
    return Assembly(
        model=model,
        components=components,
        passbands=passbands,
        frame=frame,
        r=cmb.r,
        tensors=cmb.tensors,
        notes=notes_on_grid(model.grid, frame) + notes + mask_notes + ideal.notes,
        warnings=[
            *inputs.summary.warnings,
            *faint_beams,
            *(warning for channel in made for warning in channel.warnings),
            *mask_warnings,
            *ideal.warnings,
        ],
        stages=stages,
    )


def on_finer_grid(settings: ObservationSettings, cache: SetupCache) -> Assembly:
    """Return a model of the sky and the beams at `simulate_nside`, with no noise, mask or filter.

    Its lmax is twice `simulate_nside`, or the last multipole of the built-in spectra if that is
    lower. It is never below sky.lmax. The model lacks the stages that multiply a foreground by a
    map, because the simulator takes those from the observation's own grid.
    """
    sky, nside = settings.sky, settings.sky.simulate_nside
    assert nside is not None and sky.lmax is not None
    lmax = max(min(2 * nside, HIGHEST_ELL), sky.lmax)
    unmodulated = {
        name: keys.without(*MODULATING_KEYS) for name, keys in settings.every_foreground.items()
    }
    finer = ObservationSettings(
        run=settings.run,
        sky=structs.replace(sky, nside=nside, lmax=lmax),
        channels={
            name: structs.replace(keys, noise=None, mask=None, filter=None)
            for name, keys in settings.channels.items()
        },
        foregrounds=settings.foregrounds and structs.replace(settings.foregrounds, **unmodulated),
        systematics=settings.systematics,
    )
    with about(f"{spelled('sky.simulate_nside')} = {nside} draws skies up to l = {lmax}"):
        return assemble(Inputs(finer), cache, is_deconvolved=False)


class _Channel(NamedTuple):
    """A channel's beam, mask and noise, with notes and warnings about them."""

    model: ChannelModel
    notes: list[str]
    warnings: list[str]


class _ChannelMaker:
    """Builds each channel's beam, mask and noise."""

    def __init__(
        self,
        settings: ObservationSettings,
        frame: Frame,
        inputs: Inputs,
        cache: SetupCache,
        is_deconvolved: bool,
    ) -> None:
        self._settings, self._frame, self._inputs, self._cache = settings, frame, inputs, cache
        self._is_deconvolved = is_deconvolved
        # Channels with equal settings share the same mask and hits.
        place = GridInFrame(settings.sky.grid, frame)
        self._footprint = lru_cache(None)(partial(footprint.footprint_of, place, inputs, cache))

    def make(self, name: str, spectra: Array, conversions: str) -> _Channel:
        """Build the beam, mask and noise of the channel `name`, whose theory C_l are `spectra`.

        `conversions` is a note for the user about the channel's unit conversions. It may be empty.
        """
        keys = self._settings.every_channel[name]
        grid, frame, inputs, cache = self._settings.sky.grid, self._frame, self._inputs, self._cache
        beam = instrument.beam_of(keys, self._settings.sky, inputs, cache)
        # Among several channels, a beam may fall to nothing: the ILC then leaves that channel out.
        if self._is_deconvolved and len(self._settings.every_channel) == 1:
            transfer = beam.transfer
            beams.require_something_left(transfer)
        else:
            transfer = read_only(beams.without_the_lost(beam.transfer))
        mask, hits = self._footprint(keys.mask, footprint.keys_of_hits(keys.noise_keys))
        notes, warnings = footprint.notes_on_frames(keys, frame, inputs), list[str]()
        if lost := mask.pixels_lost:
            where = "" if hits.by_split is None else " in some split"
            notes.append(f"pixels that have no hits{where}, and are masked: {lost:,}")
        white = instrument.white_noise_of(keys.noise_keys, grid, hits, frame, inputs, cache)
        noise = instrument.noise_of(
            keys.noise_keys, grid, white, mask.values, hits, beam, frame, inputs, cache
        )
        map_filter = None
        if keys.filter:
            map_filter = instrument.filter_of(
                keys.filter, name, grid, hits.total, frame, inputs, cache
            )

        level = self._note_on_level(keys.noise_keys, white, mask.values) if white else ""
        if note := "; ".join(filter(None, [conversions, level])):
            notes.append(f"{section_of(name)}: {note}" if name else note)
        if isinstance(keys.noise_keys.ivar, Source) and (splits := keys.noise_keys.splits) > 1:
            notes.append(
                f"noise.ivar: one map is taken to be that of all {splits} splits together, so each "
                f"split has 1/{splits} of it"
            )
        if white is None and _lacks_a_level(keys.noise_keys):
            warning = Notice(
                "[noise] sets no level, so the covariance models assume that there is no noise",
                "Add a level, such as depth_t_uk_arcmin",
                kind="no noise level",
            )
            warnings.append(warning.about(section_of(name)))
        model = ChannelModel(
            grid=grid,
            theory=spectra,
            transfer=transfer,
            mask=mask.values,
            hits=hits.total,
            noise=noise,
            precision=np.dtype(
                "float64" if self._settings.run.precision == "double" else "float32"
            ),
            map_filter=map_filter,
        )
        return _Channel(model, notes, warnings)

    def _note_on_level(self, keys: NoiseSettings, white: instrument.WhiteRoots, mask: Array) -> str:
        sky, cache = self._settings.sky, self._cache
        if keys.ivar and keys.spectrum:
            t, p, _ = ivar.depths(white.levels(mask, sky.grid, cache))
            return (
                "noise: the spectrum is the whole noise as measured with the mask, and replaces "
                f"ivar's white noise, which would measure {t:.5g} uK arcmin in T, and {p:.5g} in Q "
                "and U"
            )
        sigmas = np.array(cache.once(instrument.median_sigmas, white.of_mean, mask, sky.grid))
        t, p = sigmas * 60 * sky.grid.side_deg if sky.car else sigmas
        level = f"a depth of {t:.5g} uK arcmin" if sky.car else f"sigma {t:.5g} uK"
        note = f"noise: the median kept pixel has {level} in T, {p:.5g} in Q and U"
        return f"{note}, before the other terms" if keys.spectrum or keys.covariance else note


def _lacks_a_level(noise: NoiseSettings) -> bool:
    """Return whether the user seems to have forgotten the noise level.

    Call this only for settings with no white noise. The result is true if they give hits, splits or
    noise maps, and have no correlated noise either.
    """
    is_described = noise.hits != "uniform" or noise.splits > 1 or bool(noise.maps)
    return is_described and not noise.links_pixels


def _frame(settings: ObservationSettings, inputs: Inputs) -> Frame:
    """Return the observation's coordinate frame.

    It is sky.frame, or else the frame of the first input file that has one, or else "galactic".
    Matrices and ivar maps take priority over masks and hits, because they cannot be rotated.
    """
    channels, noises = settings.every_channel.values(), settings.noises
    in_order = (
        *(noise.matrix for noise in noises),
        *(noise.covariance for noise in noises),
        *(noise.ivar for noise in noises),
        *(channel.filter for channel in channels),
        *(channel.mask for channel in channels),
        *(noise.hits for noise in noises),
    )
    stated = [settings.sky.frame, *map(inputs.frame_of, sources(in_order).values())]
    return next(filter(None, stated), "galactic")


def _conversions(channel: str, passband: Passband, components: Mapping[str, Component]) -> str:
    """Return a note on a channel's Rayleigh-Jeans unit, and on the scaling of each foreground."""
    scalings = [
        f"{name} x {component.scaling(channel):.4g}"
        for name, component in components.items()
        if name != CMB
    ]
    return ", ".join([f"1 uK_RJ = {passband.cmb_per_antenna:.5g} uK_CMB", *scalings])


def _notes_on_foregrounds(settings: ObservationSettings) -> list[str]:
    """Return a note on each foreground that is in the theory but is not simulated."""
    return [
        f"foregrounds.{name} is in the theory, but is not simulated: "
        + ("its maps stand in for it" if keys.maps else "the other maps must already contain it")
        for name, keys in settings.every_foreground.items()
        if not keys.simulate
    ]
