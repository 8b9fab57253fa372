"""The theory and the beams of an observation, continued beyond its band limit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from mcsim.assembly.instrument import Assembly, built_in_cmb, built_in_foreground
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.keys import ChannelSettings, ForegroundSettings, ObservationSettings, SkySettings
from mcsim.grids.pixel_window import pixel_window
from mcsim.io.beams import read_beam
from mcsim.io.source import Reading, Source
from mcsim.io.spectra import read_foreground_spectra, read_spectra
from mcsim.observation.mapmaking import beams
from mcsim.observation.real_sky import RealSky, reach
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.components import CMB, Component
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, EE, TEB, TT

_MATCHED = 0.1  # the share of a table, at its end, to which a continuation is matched


def real_sky_of(settings: ObservationSettings, assembly: Assembly) -> RealSky:
    """Tables are used as far as they go, and are then continued."""
    sky, model = settings.sky, assembly.model
    last = reach(sky.nside, bool(sky.pixel_window))
    components: Mapping[str, Component] = assembly.components
    spectra = {CMB: _cmb(sky, components[CMB].spectra, last)}
    for name, keys in settings.every_foreground.items():
        spectra[name] = _foreground(keys, components[name].spectra, last)
    window = pixel_window(sky.nside, model.lmax) if sky.pixel_window else 1
    return RealSky(
        nside=sky.nside,
        components=[replace(components[name], spectra=spectra[name]) for name in components],
        beams={
            name: _beam(keys, model.channels[name].transfer / window, last)
            for name, keys in settings.every_channel.items()
        },
        has_pixel_window=bool(sky.pixel_window),
    )


def _cmb(sky: SkySettings, known: Array, last: int) -> Array:
    """A table is continued with the shape of Planck's best fit."""
    tabulated = structs.replace(sky, lmax=min(last, theory.HIGHEST_ELL))
    if not isinstance(sky.spectra, Source):
        return _padded(built_in_cmb(tabulated)["cmb"], last)
    shape = _padded(theory.scalar_spectra("planck2018", min(last, theory.HIGHEST_ELL)), last)
    return _continued(_whole(partial(read_spectra, sky.spectra, None), known), shape)


def _foreground(keys: ForegroundSettings, known: Array, last: int) -> Array:
    """A table is continued with a flat D_l."""
    if not isinstance(keys.spectra, Source):
        return built_in_foreground(keys, last)
    assert keys.pivot_ghz is not None
    unit = Passband.at(keys.pivot_ghz).cmb_per_antenna
    table = _whole(partial(read_foreground_spectra, keys.spectra, None, unit), known)
    return _continued(table, foregrounds.power_laws([1, 1, 1], [0, 0, 0], last))


def _beam(keys: ChannelSettings, known: Array, last: int) -> Array:
    """A table is continued by the Gaussian that passes through its last value."""
    if not isinstance(keys.beam, Source):
        return beams.without_the_lost(
            np.array([beams.gaussian_beam(keys.beam_fwhm_arcmin or 0, last)] * 2)
        )
    table = _whole(partial(read_beam, keys.beam, None), known)[:, : last + 1]
    end, ell = table.shape[1] - 1, np.arange(table.shape[1], last + 1)
    tail = np.abs(table[:, -1:]).clip(max=1) ** (ell * (ell + 1) / (end * (end + 1)))
    return beams.without_the_lost(np.hstack([table, tail]))


def _whole(read: Callable[[], Reading], known: Array) -> Array:
    """All of a table; or the `known` part, up to sky.lmax, if the rest of it is not sound."""
    with suppress(InputError):
        return read().values
    return known


def _continued(table: Array, shape: Array) -> Array:
    """The spectra of a table, and then a shape that is scaled to meet its TT, EE and BB."""
    end = table.shape[1]
    if end >= shape.shape[1]:
        return table[:, : shape.shape[1]]
    matched = TEB.rows([TT, EE, BB]), slice(min(round((1 - _MATCHED) * end), end - 1), end)
    own, theirs = table[matched].sum(axis=1), shape[matched].sum(axis=1)
    gains = np.sqrt(np.divide(own, theirs, out=np.zeros(len(TEB)), where=theirs > 0))
    factors = np.array([[gains[a] * gains[b]] for a, b in TEB.pairs])
    return np.hstack([table, factors * shape[:, end:]])


def _padded(spectra: Array, last: int) -> Array:
    return np.pad(spectra, [(0, 0), (0, last + 1 - spectra.shape[1])])
