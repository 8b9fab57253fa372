"""QML with dense matrices, which gives exact band windows and an exact noise bias."""

from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import read_only
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.bands import Layout, inverse_fisher
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.qml.settings import QmlSettings
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.selection import channels_in_words
from mcsim.filters import inverse_covariance
from mcsim.filters.base import Group, after, fields_of
from mcsim.filters.compression import (
    Compression,
    CutFirst,
    Harmonic,
    KeptPixels,
    NoiseWeighted,
    Resampled,
    hits_per_pixel,
    without_templates,
)
from mcsim.filters.inverse_covariance import InverseCovariance
from mcsim.filters.response import by_unit_modes, fisher_factors
from mcsim.grids.healpix import Healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import TEB
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count, multiplicity


def cost(settings: QmlSettings, layout: Layout, size: Size) -> Cost:
    """Estimate the work and the memory of dense QML, for one channel."""
    modes = mode_count(settings.with_buffer(layout.bands, size.lmax).lmax)
    by_modes = _in_mode_space(settings, size)
    if settings.compress_lmax or by_modes:
        data: float = mode_count(settings.compress_lmax or size.lmax)
    elif settings.nside:
        data = Healpix(settings.nside).pixels * size.sky_fraction
    else:
        data = size.kept_pixels
    groups = np.array([len(group) for group in settings.groups(layout)])
    largest, stored = groups.max() ** 2, 8 * np.sum(groups**2) * modes * data
    return Cost(
        stored_bytes=stored,
        setup_bytes=8 * largest * data * (data if by_modes else 2 * data + 4 * modes),
        serial=Work(flops=np.sum(groups**3) * data**2 * (data if by_modes else data + 2 * modes)),
        shared=Work(
            precise_transforms=np.sum(groups**2) / 3 * (modes + (1 if by_modes else 2) * data),
            flops=stored / 4 * modes * 2,
            passes=np.sum(groups) * (modes + data) * 3 * size.pixels,
        ),
        each=Work(precise_transforms=0.7, flops=stored / 2, passes=3 * size.pixels),
        precise=True,
        cure=f"set compress_lmax = {min(48, size.lmax)} and a lower lmax, or lower sky.lmax",
    )


def build(settings: QmlSettings, spec: Spec, parts: Parts, map_pairs: MapPairs) -> Quadratic:
    """Build the QML estimator that uses a dense pixel covariance matrix."""
    observation, cache, layout = parts.observation, parts.cache, spec.layout
    bands, channels = settings.with_buffer(layout.bands, observation.lmax), observation.channels
    assumed = {name: settings.assumed_channel(name, parts) for name in layout.channels}
    filters, warnings = {}, []
    for name, channel in assumed.items():
        filters[name], notices = _filter(
            settings, channel, settings.groups(layout), bands.lmax, parts
        )
        warnings += [notice.about(channels_in_words(name)) for notice in notices]
    from_sky = {name: after(channels[name], filter) for name, filter in filters.items()}
    response = cache.gather(by_unit_modes, from_sky, observation, map_pairs)
    solved = cache.once(
        _solve, response.coupling, map_pairs, observation, layout, bands, settings.deconvolve
    )

    floors = [inverse_covariance.noise_floor(channel) for channel in assumed.values()]
    floor = dict(zip(TEB, np.max(floors, axis=0) ** 0.5, strict=True))
    filter, *others = filters.values()
    floored = [field for field in fields_of(filter) if floor[field]]
    # In the simplest case, QML's weights are the true inverse covariance of the data.
    plain = not (floored or others or parts.noise_maps or observation.splits > 1)
    is_true = all(channel is channels[name] for name, channel in assumed.items())
    optimal = filter.groups if plain and is_true else ()
    return Quadratic(
        spec=spec,
        observation=observation,
        windows=solved.windows,
        noise_bias=solved.decoupling.apply(response.noise),
        warnings=warnings,
        chosen={
            f"noise_floor_{'p' if field.polarised else 't'}_uk": floor[field] for field in floored
        },
        form=QuadraticForm(
            filters=filters,
            map_pairs=map_pairs,
            decoupling=solved.decoupling,
            binning=bands.times(multiplicity(bands.lmax)),
            observation=observation,
            known_covariance=solved.covariance if len(optimal) == 1 else None,
            optimal_within=optimal,
        ),
    )


def _in_mode_space(settings: QmlSettings, size: Size) -> bool:
    """Return whether to invert the covariance in harmonic space, by Woodbury's identity.

    Otherwise it is inverted as a matrix over the pixels or the compressed data.
    """
    compressed = settings.nside or settings.compress_lmax
    correlated = size.correlated_noise and settings.assume_noise == "full"
    # For a matrix of the same size, the method in pixel space takes about twice the work.
    fewer_modes = mode_count(size.lmax) < 1.3 * size.kept_pixels
    fits_templates = settings.deproject or (settings.remove_dipole and size.grid.image_window)
    tied = fits_templates and not settings.reshape  # templates need T separate from Q and U
    return fewer_modes and not (compressed or correlated or size.filtered or tied)


def _filter(
    settings: QmlSettings, channel: ChannelModel, groups: list[Group], lmax: int, parts: Parts
) -> tuple[InverseCovariance, list[Notice]]:
    """Return a channel's inverse-covariance filter, and any warnings about its templates."""
    cache, templates, remove_dipole = parts.cache, parts.templates, bool(settings.remove_dipole)
    correlated, filtered = bool(channel.noise.correlated), bool(channel.map_filter)
    size = Size(channel.grid, channel.lmax, channel.sky_fraction, correlated, filtered=filtered)
    compression: Compression
    fits_dipole = bool(templates)
    if _in_mode_space(settings, size):
        weight = inverse_covariance.inverse_noise(channel, groups, cache)
        route, compression = (
            inverse_covariance.in_mode_space,
            NoiseWeighted(channel.grid, weight, channel.lmax),
        )
        # The sky's modes ring at a CAR image's edges, and so cannot stand for a real dipole.
        fits_dipole |= bool(channel.grid.image_window)
    else:
        weight = channel.kept_by_stokes * hits_per_pixel(channel)
        route, compression = inverse_covariance.in_data_space, _compression(settings, channel)
    # If the monopole and dipole are not fitted, they get infinite variance.
    templates = templates.with_dipole(remove_dipole, channel) if fits_dipole else templates
    cleaned, warnings = without_templates(compression, templates, channel.grid, weight, cache)
    no_dipole = remove_dipole and not templates
    return route(channel, cleaned, groups, lmax, no_dipole, cache), warnings


def _compression(settings: QmlSettings, channel: ChannelModel) -> Compression:
    """Return the linear operator that reduces a channel's maps to the data vector of QML.

    The data are the unmasked pixels, the pixels of a coarser grid, or harmonic modes.
    """
    kept = channel.kept
    compression: Compression = KeptPixels(kept)
    if settings.compress_lmax:
        weight = read_only(kept * hits_per_pixel(channel))
        compression = Harmonic(channel.grid, weight, settings.compress_lmax)
    elif settings.nside:
        compression = Resampled(
            channel.grid,
            kept,
            Healpix(settings.nside),
            settings.smooth_fwhm_deg or 80 / settings.nside,
        )
        if not compression.size:
            raise InputError(
                "the mask covers more than half of every pixel of QML's coarse grid",
                "Raise the estimator's `nside`",
                kind="empty mask",
            )
    if channel.mask.ndim > 1:
        compression = CutFirst(read_only(channel.kept_by_stokes.astype(float)), compression)
    return compression


@dataclass(frozen=True)
class _Solved:
    """QML's decoupling matrix, band windows and covariance, all derived from its Fisher matrix."""

    decoupling: BlockMatrix  # from the spectra of the filtered modes v to the band powers
    windows: BlockMatrix
    # The covariance of the spectra of v, if the weights are the true inverse covariance. Then
    # <v v'> equals the response Y' inverse(C) Y, and Cov(y) is the Fisher matrix.
    covariance: BlockMatrix


@step("QML decoupling", version=1)
def _solve(
    coupling: BlockMatrix,
    map_pairs: MapPairs,
    observation: ObservationModel,
    layout: Layout,
    bands: Bands,
    deconvolve: bool,
) -> _Solved:
    """Return QML's decoupling matrix and band windows, from its mode-coupling matrix.

    `bands` holds the bands of `layout`, and a few more at higher l that absorb leakage. The binned
    Fisher matrix covers all of them, but the extra bands are dropped from the result.
    """
    to_y, transfer = fisher_factors(observation.fields, bands.lmax), observation.spectrum_transfer
    fisher = coupling.T.scale_columns(to_y).T
    if deconvolve:
        matrix = bands.spread(
            inverse_fisher(lambda rows: rows.bin_rows(fisher), observation, bands)
        )
    else:
        matrix = _rescaling(fisher, bands)
    matrix = matrix.scale_columns(to_y).over(layout.spectra)
    matrix = matrix.map(lambda block: block[: len(layout.bands)])
    windows = (matrix @ coupling).scale_columns(map_pairs.signal_share * transfer)
    covariance = coupling.map(lambda block: block[:, : bands.lmax + 1]).scale_columns(1 / to_y)
    return _Solved(matrix, windows, covariance)


def _rescaling(fisher: BlockMatrix, bands: Bands) -> BlockMatrix:
    """Return the matrix that bins and rescales QML's quadratic estimates, without deconvolving.

    Each band is divided by the sum of its row of the binned Fisher matrix, within the same
    spectrum. This is the rescaled form of Efstathiou (2006).
    """
    binned, binning = bands.bin_columns(bands.bin_rows(fisher)), bands.binning(bands.lmax)
    blocks = {
        (row, row): binning / block.sum(axis=1, keepdims=True)
        for (row, column), block in binned.blocks.items()
        if row == column
    }
    return replace(binned, shape=binning.shape, blocks=blocks)
