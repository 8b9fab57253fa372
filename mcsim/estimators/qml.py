"""The quadratic maximum-likelihood estimator (Efstathiou 2006, sections 3.1 and 4.2).

With C the covariance of the pixels x and P_l its derivative by one spectrum at multipole l,

    y_l = x' E_l x - tr(N E_l),   E_l = inverse(C) P_l inverse(C) / 2,

has the mean F C_l, where F_ll' = tr(E_l P_l') is the Fisher matrix. No P is ever formed: with the
filter v = Y' inverse(C) x, the first term is g (2l + 1) cl(v, v), where g is a half for an
auto-spectrum and otherwise 1. The band powers are y, binned and multiplied by the inverse of the
binned F; or, in the paper's rescaled form, y divided by the sum of F along each row.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from msgspec import Meta

from mcsim.arrays import read_only
from mcsim.cache import Arrays, step
from mcsim.covariance.pair import QuadraticForm
from mcsim.errors import InputError
from mcsim.estimators import iterative
from mcsim.estimators.bands import Bands, Layout, decoupling, require_enough_left
from mcsim.estimators.base import Ell, Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters import inverse_covariance
from mcsim.filters.backward import Filtered
from mcsim.filters.base import BY_SPIN, Group, fields_of
from mcsim.filters.composed import after
from mcsim.filters.compression import (
    Compression,
    CutFirst,
    Harmonic,
    KeptPixels,
    Resampled,
    without_templates,
)
from mcsim.filters.inverse_covariance import InverseCovariance
from mcsim.filters.response import by_unit_modes, fisher_factors
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.sphere.labels import TEB
from mcsim.sphere.matrix import BlockMatrix, total
from mcsim.sphere.modes import mode_count, multiplicity

_BUFFER_EDGES = (1, 2, 4, 8)  # bands past the last, estimated so that they do not leak in
_USUAL_STEPS = 64
_RANGE_OF_FISHER = 1e-16  # between its least and its largest band, at the very most


class QmlConfig(QuadraticConfig, frozen=True, tag="qml"):
    nside: Annotated[int, Meta(ge=1, le=8192)] | None = None
    smooth_fwhm_deg: Annotated[float, Meta(gt=0, le=90)] | None = None
    compress_lmax: Ell | None = None
    reshape: bool = True
    solver: Literal["dense", "iterative"] | None = None  # dense, unless that does not fit
    variance_loss: Annotated[float, Meta(ge=0.01, le=1)] | None = None
    steps: Annotated[int, Meta(ge=1, le=5000)] | None = None

    has_few_modes: ClassVar[bool] = True

    @property
    def may_iterate(self) -> bool:
        """Whether its other keys allow the iterative solver."""
        return self.reshape and not (self.nside or self.compress_lmax)

    def with_defaults(self, size: Size) -> "QmlConfig":
        asks = self.solver is None and (self.steps or self.variance_loss)
        return msgspec.structs.replace(self, solver="iterative") if asks else self

    def precedence(self) -> str:
        compression = "nside", "smooth_fwhm_deg", "compress_lmax"
        return self._as_text(*compression, "remove_dipole", "assume_noise")

    def layout(self, size: Size, inputs: Mapping[str, Spec]) -> Layout:
        if not size.has_adjoint:
            raise InputError(
                "qml needs the transpose of filter.code for its weights. Give that as "
                "filter.adjoint, or use a pcl estimator."
            )
        if self.iterates and not self.may_iterate:
            raise InputError(
                "the iterative solver works on the whole map, with T and polarisation apart. "
                "Remove `nside`, `compress_lmax` and `reshape`, or use the dense one."
            )
        if (self.steps or self.variance_loss) and not self.iterates:
            raise InputError(
                '`steps` and `variance_loss` go with solver = "iterative". Remove them.'
            )
        if self.steps and self.variance_loss:
            raise InputError("steps and variance_loss both set how long it iterates. Keep one.")
        if self.compress_lmax and (self.nside or self.smooth_fwhm_deg):
            raise InputError(
                "compress_lmax stands in place of nside and smooth_fwhm_deg. Keep one way."
            )
        if self.smooth_fwhm_deg and not self.nside:
            raise InputError("smooth_fwhm_deg needs the coarse grid as well. Add nside = 16, say.")
        if self.nside and (self.nside > size.nside or self.nside & (self.nside - 1)):
            raise InputError(f"nside must be a power of two, and at most sky.nside, {size.nside}.")
        if self.compress_lmax and self.compress_lmax >= 3 * size.nside:
            raise InputError(
                f"compress_lmax must be at most 3 sky.nside - 1, {3 * size.nside - 1}."
            )
        limit = self._band_limit(size.lmax)
        name = "sky.lmax" if limit == size.lmax else "what the compressed data hold"
        config = self
        if self.nside and not self.lmax and not isinstance(self.bands, tuple):
            config = msgspec.structs.replace(self, lmax=min(2 * self.nside, limit))
        return self._layout(size, config._bands(limit, name))

    def cost(self, layout: Layout, size: Size) -> Cost:
        if self.iterates:
            return self._cost_of_iterating(layout, size).repeated(len(layout.channels))
        modes = mode_count(self._with_buffer(layout.bands, size.lmax).lmax)
        by_modes = self._in_mode_space(size)
        if self.compress_lmax or by_modes:
            data: float = mode_count(self.compress_lmax or size.lmax)
        else:
            data = 12 * (self.nside or size.nside) ** 2 * size.sky_fraction
        groups = np.array([len(group) for group in self._groups(layout)])
        largest, stored = groups.max() ** 2, 8 * np.sum(groups**2) * modes * data
        one = Cost(
            stored_bytes=stored,
            setup_bytes=8 * largest * data * (data if by_modes else 2 * data + 4 * modes),
            serial=Work(
                flops=np.sum(groups**3) * data**2 * (data if by_modes else data + 2 * modes)
            ),
            shared=Work(
                precise_transforms=np.sum(groups**2) / 3 * (modes + (1 if by_modes else 2) * data),
                flops=stored / 4 * modes * 2,
                passes=np.sum(groups) * (modes + data) * 3 * size.pixels,
            ),
            each=Work(precise_transforms=0.7, flops=stored / 2, passes=3 * size.pixels),
            precise=True,
            cure=f"set compress_lmax = {min(48, size.lmax)} and a lower lmax, or lower sky.lmax"
            + ', or set solver = "iterative"' * self.may_iterate,
        )
        return one.repeated(len(layout.channels))

    def _cost_of_iterating(self, layout: Layout, size: Size) -> Cost:
        """How many steps it will choose is a guess."""
        bands, groups = self._with_buffer(layout.bands, size.lmax), self._groups(layout)
        fields, accuracy = sum(map(len, groups)), self.window_accuracy
        share = fields / len(TEB) * (self.steps or _USUAL_STEPS) * (1 + size.correlated_noise)
        each = Work(transforms=2, passes=3 * size.lmax**2 + 9 * size.pixels * size.filtered) * share
        vectors = float(mode_count(bands.lmax))
        skies = 200.0  # to choose the steps
        if not iterative.is_by_modes(bands.lmax, accuracy):
            vectors = 2.0 * iterative.shape_groups(bands.means, size.sky_fraction or 1).sum()
            draws = 0.5 * (accuracy or iterative.USUAL_ACCURACY) ** -2 * (size.splits == 1)
            skies += 4 * iterative.first_lattices(accuracy) + draws
        windows = 8 * 30 * len(layout.channels) * len(bands) * size.lmax
        return Cost(
            stored_bytes=8 * 2 * size.pixels + 3 * windows,
            setup_bytes=8 * 80 * size.lmax**2 + 6 * windows * len(layout.channels),
            serial=each * 200,
            shared=each * (vectors * max(map(len, groups)) + skies - 200),
            each=each,
            cure="lower sky.lmax",
        )

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        return self._iterative(spec, parts) if self.iterates else self._dense(spec, parts)

    def _iterative(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, cache, layout = parts.observation, parts.cache, spec.layout
        bands, map_pairs = (
            self._with_buffer(layout.bands, observation.lmax),
            self._map_pairs(observation),
        )
        channels = {name: observation.channels[name] for name in layout.channels}
        filters, chosen, warnings = iterative.Tuner(
            self._groups(layout),
            layout.bands.means,
            bands.lmax,
            replace(parts.templates, dipole=self.remove_dipole),
            self.variance_loss or iterative.USUAL_LOSS,
            self.steps,
            parts.earlier,
            cache,
        ).tuned(channels)
        binning = bands.means.times(multiplicity(bands.lmax))
        wanted = Filtered(
            {name: after(channels[name], one) for name, one in filters.items()}, observation
        )
        lattices = int(parts.earlier.get("lattices", 0)) or None
        found = iterative.response(
            wanted, binning, map_pairs, self.window_accuracy, lattices, cache
        )
        inverse = _band_inverse(found.coupling, observation, bands, self.deconvolve)
        inverse = inverse.over(layout.spectra).map(lambda block: block[: len(layout.bands)])
        beams, known = map_pairs.signal_share * observation.spectrum_transfer, None
        if found.mean_errors is not None:
            squares = total((inverse @ one).map(np.square) for one in found.coupling_samples)
            known = Calibration(
                inverse.apply(found.mean_errors), squares.map(np.sqrt).scale_columns(np.abs(beams))
            )
        to_spectra = np.tile(multiplicity(bands.lmax), (len(inverse.columns), 1))
        return Quadratic(
            spec=spec,
            observation=observation,
            windows=(inverse @ found.coupling).scale_columns(beams),
            noise_bias=inverse.apply(found.offset),
            missed_signal=0.0 if found.missed is None else inverse.apply(found.missed),
            chosen=chosen | ({"lattices": found.lattices} if found.lattices else {}),
            calibration=known,
            warnings=warnings,
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=bands.spread(inverse).scale_columns(to_spectra),
                binning=binning,
                observation=observation,
            ),
        )

    def _dense(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, cache, layout = parts.observation, parts.cache, spec.layout
        bands = self._with_buffer(layout.bands, observation.lmax)
        channels = {name: observation.channels[name] for name in layout.channels}
        filters, warnings = {}, []
        for name, channel in channels.items():
            filters[name], own = self._filter(channel, self._groups(layout), bands.lmax, parts)
            warnings += [f"in {name}, " * bool(name) + text for text in own]
        map_pairs = self._map_pairs(observation)
        from_sky = {name: after(channels[name], filter) for name, filter in filters.items()}
        response = cache.gather(by_unit_modes, from_sky, observation, map_pairs)
        coupling = BlockMatrix.unpack(response)
        solved = cache.once(
            _solve, coupling, map_pairs, observation, layout, bands, self.deconvolve
        )
        matrix = BlockMatrix.unpack(solved, "decoupling ")

        floors = [inverse_covariance.noise_floor(observation.channels[name]) for name in filters]
        floor, (filter, *others) = (
            dict(zip(TEB, np.max(floors, axis=0) ** 0.5, strict=True)),
            filters.values(),
        )
        floored = [field for field in fields_of(filter) if floor[field]]
        plain = not (floored or others or parts.noise_maps or observation.splits > 1)
        optimal = filter.groups if plain else ()
        return Quadratic(
            spec=spec,
            observation=observation,
            windows=BlockMatrix.unpack(solved, "windows "),
            noise_bias=matrix.apply(response["noise"]),
            warnings=warnings,
            chosen={f"noise_floor_{'p' if f.polarised else 't'}_uk": floor[f] for f in floored},
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=matrix,
                binning=bands.means.times(multiplicity(bands.lmax)),
                observation=observation,
                known_covariance=(
                    BlockMatrix.unpack(solved, "covariance ") if len(optimal) == 1 else None
                ),
                optimal_within=optimal,
            ),
        )

    def _band_limit(self, sky_lmax: int) -> int:
        return min(sky_lmax, self.compress_lmax or (3 * self.nside - 1 if self.nside else sky_lmax))

    def _with_buffer(self, bands: Bands, sky_lmax: int) -> Bands:
        top = self._band_limit(sky_lmax) + 1
        width = int(np.median(np.diff(bands.edges)))
        steps = [max(step, width) for step in _BUFFER_EDGES]
        extra = {min(bands.edges[-1] + step, top) for step in steps}
        return replace(bands, edges=tuple(sorted({*bands.edges, *extra})))

    def _groups(self, layout: Layout) -> list[Group]:
        """The fields that it filters, in the sets that its weights tie together."""
        wanted = {field.plain for spectrum in layout.spectra for field in spectrum}
        groups = [group for group in BY_SPIN if wanted & set(group)]
        return groups if self.reshape else [sum(groups, ())]

    def _in_mode_space(self, size: Size) -> bool:
        compressed = self.nside or self.compress_lmax
        correlated = size.correlated_noise and self.assume_noise == "full"
        # The pixel route takes about twice the work for a matrix of the same size.
        fewer_modes = mode_count(size.lmax) < 1.3 * 12 * size.nside**2 * size.sky_fraction
        tied = bool(self.deproject) and not self.reshape  # T is fitted apart from Q and U
        return fewer_modes and not (compressed or correlated or size.filtered or tied)

    def _filter(
        self, channel: ChannelModel, groups: list[Group], lmax: int, parts: Parts
    ) -> tuple[InverseCovariance, list[str]]:
        """A channel's filter, and the warnings about its templates."""
        cache, templates = parts.cache, parts.templates
        correlated, filtered = bool(channel.noise.correlated), bool(channel.map_filter)
        size = Size(
            channel.nside, channel.lmax, channel.sky_fraction, correlated, filtered=filtered
        )
        compression: Compression
        if self._in_mode_space(size):
            weight = inverse_covariance.inverse_noise(channel, groups, cache)
            route, compression = inverse_covariance.in_mode_space, Harmonic(weight, channel.lmax)
        else:
            weight = channel.kept_by_stokes * channel.hits
            route, compression = inverse_covariance.in_data_space, self._compression(channel)
        # A dipole alone is given an infinite variance, which needs no fit.
        templates = replace(templates, dipole=self.remove_dipole) if templates else templates
        cleaned, warnings = without_templates(compression, templates, weight, cache)
        no_dipole = self.remove_dipole and not templates
        return route(channel, cleaned, groups, lmax, no_dipole, cache), warnings

    def _compression(self, channel: ChannelModel) -> Compression:
        kept = channel.kept
        compression: Compression = KeptPixels(kept)
        if self.compress_lmax:
            compression = Harmonic(read_only(kept * channel.hits), self.compress_lmax)
        elif self.nside:
            compression = Resampled(kept, self.nside, self.smooth_fwhm_deg or 80 / self.nside)
            if not compression.size:
                raise InputError("the mask covers most of every coarse pixel. Raise nside.")
        if channel.mask.ndim > 1:
            compression = CutFirst(read_only(channel.kept_by_stokes.astype(float)), compression)
        return compression


def _band_inverse(
    coupling: BlockMatrix, observation: ObservationModel, bands: Bands, deconvolve: bool
) -> BlockMatrix:
    """K, which acts on the binned spectra of v, from their coupling to the sky."""
    if not deconvolve:
        square = bands.unbin(coupling)
        own = {
            (r, c): np.diag(1 / one.sum(axis=1)) for (r, c), one in square.blocks.items() if r == c
        }
        return replace(square, blocks=own)
    if observation.is_filtered:
        _require_enough_left(coupling, bands)
    return decoupling(partial(bands.merged, coupling), observation.spectrum_transfer, bands)[0]


@step("QML decoupling", version=1)
def _solve(
    coupling: BlockMatrix,
    map_pairs: MapPairs,
    observation: ObservationModel,
    layout: Layout,
    bands: Bands,
    deconvolve: bool,
) -> Arrays:
    """The matrix D from the spectra of v to band powers, and its windows. `bands` has a buffer.

    It also gives the covariance that those spectra have if the weights are the true covariance:
    <v v'> is then the response Y' inverse(C) Y itself, and Cov(y) is the Fisher matrix.
    """
    to_y, transfer = fisher_factors(observation.fields, bands.lmax), observation.spectrum_transfer
    fisher = coupling.T.scale_columns(to_y).T
    if deconvolve and observation.is_filtered:
        _require_enough_left(bands.means.of_rows(fisher), bands)
    if deconvolve:
        matrix = bands.spread(decoupling(lambda rows: rows.of_rows(fisher), transfer, bands)[0])
    else:
        matrix = _rescaling(fisher, bands)
    matrix = matrix.scale_columns(to_y).over(layout.spectra)
    matrix = matrix.map(lambda block: block[: len(layout.bands)])
    windows = (matrix @ coupling).scale_columns(map_pairs.signal_share * transfer)
    covariance = coupling.map(lambda block: block[:, : bands.lmax + 1]).scale_columns(1 / to_y)
    return matrix.pack("decoupling ") | windows.pack("windows ") | covariance.pack("covariance ")


def _require_enough_left(fisher: BlockMatrix, bands: Bands) -> None:
    """A band that a filter has emptied has only rounding for its Fisher information."""
    parts = [one for one in fisher.rows if (one, one) in fisher.blocks]
    own = fisher.over(parts, parts)
    largest = np.array([[own.blocks[one, one].max()] for one in parts])
    require_enough_left(own, _RANGE_OF_FISHER * largest * np.ones(len(bands)), bands, "")


def _rescaling(fisher: BlockMatrix, bands: Bands) -> BlockMatrix:
    """Bin y, and divide it by the sum of the Fisher matrix over the bands of its own spectrum."""
    binned, binning = bands.unbin(bands.means.of_rows(fisher)), bands.binning(bands.lmax)
    blocks = {
        (row, row): binning / block.sum(axis=1, keepdims=True)
        for (row, column), block in binned.blocks.items()
        if row == column
    }
    return replace(binned, shape=binning.shape, blocks=blocks)
