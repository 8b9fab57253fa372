"""Extends the theory spectra and the beams above sky.lmax, where a real sky still has power."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.assembly.model import Assembly
from mcsim.assembly.theory import built_in_cmb, built_in_foreground, padded
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.keys import ChannelSettings, ForegroundSettings, ObservationSettings, SkySettings
from mcsim.io.beams import read_beam
from mcsim.io.source import Reading, Source
from mcsim.io.spectra import read_foreground_spectra, read_spectra
from mcsim.observation.mapmaking import beams
from mcsim.observation.real_sky import RealSky, reach
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.components import CMB
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, EE, TEB, TT

_MATCHED_FRACTION = 0.1  # an extrapolation is scaled to match this last fraction of a table


def real_sky_of(settings: ObservationSettings, assembly: Assembly, window: Array) -> RealSky:
    """Return the theory spectra and the beams, extended to multipoles above sky.lmax.

    They are used to predict aliasing, and end at the last multipole that can affect a map. A table
    from a file is used up to its last row, and is extrapolated from there. `window` is the
    pixel window that the channels' `transfer` includes.
    """
    sky, model, components = settings.sky, assembly.model, assembly.components
    last_ell = reach(model.grid, bool(sky.pixel_window))
    spectra = {CMB: _cmb(sky, components[CMB].spectra, last_ell)}
    for name, keys in settings.every_foreground.items():
        spectra[name] = _foreground(keys, components[name].spectra, last_ell)
    return RealSky(
        grid=model.grid,
        components=[replace(components[name], spectra=spectra[name]) for name in components],
        beams={
            name: _beam(keys, model.channels[name].transfer / window, last_ell)
            for name, keys in settings.every_channel.items()
        },
        has_pixel_window=bool(sky.pixel_window),
    )


def _cmb(sky: SkySettings, up_to_lmax: Array, last_ell: int) -> Array:
    """Return the CMB's C_l up to `last_ell`, given its C_l up to sky.lmax.

    A user's table that ends earlier is extrapolated with the shape of Planck's best fit.
    """
    last_built_in = min(last_ell, theory.HIGHEST_ELL)
    extended = _with_tail if sky.car else padded
    if not isinstance(sky.spectra, Source):
        return extended(built_in_cmb(sky, last_built_in).total, last_ell)
    shape = extended(theory.scalar_spectra("planck2018", last_built_in), last_ell)
    return _continued(_whole_table(partial(read_spectra, sky.spectra, None), up_to_lmax), shape)


def _with_tail(spectra: Array, last_ell: int) -> Array:
    """Continue the CMB's C_l beyond the built-in table, which sky.lmax may pass on fine CAR grids.

    Only lensing leaves any power there, and it falls about as l^-4.
    """
    end = spectra.shape[1] - 1
    return np.hstack([spectra, spectra[:, -1:] * (end / np.arange(end + 1, last_ell + 1)) ** 4])


def _foreground(keys: ForegroundSettings, up_to_lmax: Array, last_ell: int) -> Array:
    """Return a foreground's C_l up to `last_ell`, given its C_l up to sky.lmax.

    A user's table that ends earlier is extrapolated with a constant D_l.
    """
    if not isinstance(keys.spectra, Source):
        return built_in_foreground(keys, last_ell)
    assert keys.pivot_ghz is not None
    unit = Passband.at(keys.pivot_ghz).cmb_per_antenna
    table = _whole_table(partial(read_foreground_spectra, keys.spectra, None, unit), up_to_lmax)
    return _continued(table, foregrounds.power_laws([1, 1, 1], [0, 0, 0], last_ell))


def _beam(keys: ChannelSettings, up_to_lmax: Array, last_ell: int) -> Array:
    """Return a channel's beam B_l up to `last_ell`, given B_l up to sky.lmax.

    If the user's table of B_l ends below `last_ell`, it is extended with the Gaussian beam that
    matches the table's last value.
    """
    if not isinstance(keys.beam, Source):
        gaussian = beams.gaussian_beam(keys.beam_fwhm_arcmin or 0, last_ell)
        return beams.without_the_lost(np.array([gaussian] * 2))
    table = _whole_table(partial(read_beam, keys.beam, None), up_to_lmax)[:, : last_ell + 1]
    end, ell = table.shape[1] - 1, np.arange(table.shape[1], last_ell + 1)
    tail = np.abs(table[:, -1:]).clip(max=1) ** (ell * (ell + 1) / (end * (end + 1)))
    return beams.without_the_lost(np.hstack([table, tail]))


def _whole_table(read: Callable[[], Reading], up_to_lmax: Array) -> Array:
    """Return a user's table of C_l or B_l in full, including any rows above sky.lmax.

    `read` reads the full table. If `read` raises InputError, the result is `up_to_lmax`, which is
    the same table cut at sky.lmax.
    """
    with suppress(InputError):
        return read().values
    return up_to_lmax


def _continued(table: Array, shape: Array) -> Array:
    """Extend the spectra `table` to higher multipoles with the model spectra `shape`.

    The model is rescaled to have the same TT, EE and BB power as the last tenth of the table.
    """
    end = table.shape[1]
    if end >= shape.shape[1]:
        return table[:, : shape.shape[1]]
    first_matched = min(round((1 - _MATCHED_FRACTION) * end), end - 1)
    matched = TEB.rows([TT, EE, BB]), slice(first_matched, end)
    table_power, shape_power = table[matched].sum(axis=1), shape[matched].sum(axis=1)
    ratios = np.divide(table_power, shape_power, out=np.zeros(len(TEB)), where=shape_power > 0)
    gains = np.sqrt(ratios)
    factors = np.array([[gains[first] * gains[second]] for first, second in TEB.pairs])
    return np.hstack([table, factors * shape[:, end:]])
