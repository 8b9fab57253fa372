"""The group "sky" of a results file: the theory and the instrument."""

from collections.abc import Iterable, Mapping

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.names import PREVIEW_NSIDE
from mcsim.grids import healpix
from mcsim.observation.model import ObservationModel, by_channel
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import NINE, SPECTRA, TEB, Field, Fields, between, names
from mcsim.sphere.pairs import by_pair


def previews(maps: Iterable[Array]) -> Array:
    """Some maps of each channel, coarse enough to plot and to keep."""
    return by_channel(
        healpix.coarsen(one, min(healpix.nside_of(one.shape[-1]), PREVIEW_NSIDE)).astype(np.float32)
        for one in maps
    )


def write_model(
    file: h5py.File, model: ObservationModel, cmb: Array, passbands: Mapping[str, Passband]
) -> h5py.Group:
    group, fields, channels = file.create_group("sky"), model.fields, model.channels.values()
    spectra = list(names(NINE if fields.are_named else SPECTRA))
    group.attrs.update(nside=model.nside, sky_fraction=model.sky_fraction, spectra=spectra)
    group.attrs["precision"] = "double" if model.precision == np.float64 else "single"
    group["theory"] = np.asarray(by_pair(model.theory, fields))
    group["transfer"] = by_channel(one.transfer for one in channels)
    group["mask"] = previews(one.mask for one in channels)
    group["hits"] = previews(one.hits for one in channels)
    if fields.are_named:
        group.attrs["channels"], group["cmb"] = list(fields.channels), cmb
    for name, band in passbands.items():
        group[f"bandpasses/{name}"] = [band.ghz, band.transmission]
    return group


def read_fields(file: h5py.File) -> Fields:
    channels = file["sky"].attrs.get("channels")
    return TEB if channels is None else Fields(tuple(map(str, channels)))


def read_kept_shares(file: h5py.File, fields: Iterable[Field]) -> list[float]:
    """The share of the sky that the observation's mask keeps in each field."""
    channels, masks = read_fields(file).channels, file["sky/mask"][()]
    by_spin = (masks > 0).mean(axis=-1).reshape(len(channels), -1)
    return [float(by_spin[channels.index(f.channel), -1 if f.polarised else 0]) for f in fields]


def read_theory(file: h5py.File) -> Array:
    """The raw C_l (spectrum, l) between all the fields."""
    stored, fields = file["sky/theory"][()], read_fields(file)
    if not fields.are_named:
        return stored
    pairs = zip(fields.channel_pairs, stored, strict=True)
    return np.concatenate([nine[: len(between(*pair))] for pair, nine in pairs])


def read_cmb(file: h5py.File) -> Array:
    """The six spectra of the CMB alone."""
    return file["sky/cmb" if "cmb" in file["sky"] else "sky/theory"][()]


def read_passbands(file: h5py.File) -> dict[str, Passband]:
    return {name: Passband(*rows[()]) for name, rows in file["sky"].get("bandpasses", {}).items()}
