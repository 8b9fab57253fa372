"""The quadratic maximum-likelihood estimator."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.bands import Bands, decoupling
from mcsim.estimators.base import Context, Ell, Layout, Quadratic, QuadraticRecipe, Recipe
from mcsim.estimators.cost import Cost, Size
from mcsim.filters import inverse_covariance
from mcsim.filters.compression import Compression, Harmonic, KeptPixels, Resampled
from mcsim.filters.inverse_covariance import Group, InverseCovariance
from mcsim.observation.model import Sky
from mcsim.sphere import pixels, transforms, wick
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count, multiplicity
from mcsim.sphere.spectra import FIELD_PAIRS
from mcsim.workshop import Arrays, Workshop

_BUFFER_EDGES = (1, 2, 4, 8)  # bands past the last, estimated so that they do not leak in
_AUTO = np.array([a == b for a, b in FIELD_PAIRS])


class Qml(QuadraticRecipe, frozen=True, tag="qml"):
    nside: Annotated[int, Meta(ge=1, le=8192)] | None = None
    smooth_fwhm_deg: Annotated[float, Meta(gt=0, le=90)] | None = None
    compress_lmax: Ell | None = None
    reshape: bool = True

    def layout(self, size: Size, inputs: Mapping[str, tuple[Recipe, Layout]]) -> Layout:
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
        recipe = self
        if self.nside and not self.lmax and not isinstance(self.bands, tuple):
            recipe = msgspec.structs.replace(self, lmax=min(2 * self.nside, limit))
        return Layout(self._spectra(), recipe._bands(limit, name))

    def cost(self, layout: Layout, size: Size) -> Cost:
        modes = mode_count(self._with_buffer(layout.bands, size.lmax).lmax)
        by_modes = self._in_mode_space(size)
        if self.compress_lmax or by_modes:
            data: float = mode_count(self.compress_lmax or size.lmax)
        else:
            data = 12 * (self.nside or size.nside) ** 2 * size.sky_fraction
        groups = np.array([len(group) for group in self._groups(layout)])
        largest, stored = groups.max() ** 2, 8 * np.sum(groups**2) * modes * data
        return Cost(
            stored_bytes=stored,
            setup_bytes=8 * largest * data * (data if by_modes else 2 * data + 4 * modes),
            setup_flops=np.sum(groups**3) * data**2 * (data if by_modes else data / 3 + 2 * modes),
            setup_transforms=np.sum(groups**2) / 3 * (2 * modes + (2 if by_modes else 4) * data),
            flops=stored / 4,
            transforms=1,
            precise=True,
            cure=f"set compress_lmax = {min(48, size.lmax)} and a lower lmax, or lower sky.lmax",
        )

    def build(self, layout: Layout, context: Context) -> Quadratic:
        sky, workshop = self._assumed(context.sky), context.workshop
        bands, groups = self._with_buffer(layout.bands, sky.lmax), self._groups(layout)
        filter = self._filter(sky, groups, bands.lmax, workshop)
        measured = _response(filter, sky, workshop)
        coupling = BlockMatrix.unpack(measured)

        def solve() -> Arrays:
            mixing = self._mixing(coupling, sky, bands).rows(layout.spectra)
            mixing = mixing.map(lambda block: block[: len(layout.bands)])
            windows = (mixing @ coupling).scale_columns(sky.spectrum_transfer)
            return {**mixing.pack("mixing "), **windows.pack("windows ")}

        solved = workshop.once("coupling", filter.key + repr((self.deconvolve, layout)), solve)
        mixing = BlockMatrix.unpack(solved, "mixing ")
        floor = inverse_covariance.noise_floor(sky) * np.isin(range(3), filter.fields)
        optimal = groups if not floor.any() and sky.noise.splits == 1 else []
        return Quadratic(
            layout=layout,
            windows=BlockMatrix.unpack(solved, "windows "),
            mixing=mixing,
            noise_bias=mixing.apply(measured["bias"], layout.spectra),
            filter=filter,
            sky=sky,
            known_covariance=_fisher_covariance(coupling) if len(optimal) == 1 else None,
            optimal_within=tuple(optimal),
            facts=tuple(
                (f"noise_floor_{name}_uk", float(np.sqrt(variance)))
                for name, variance in zip("tp", floor[:2], strict=True)
                if variance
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
        letters = set("".join(layout.spectra))
        groups: list[Group] = [(0,)] * ("T" in letters) + [(1, 2)] * bool(letters - {"T"})
        return groups if self.reshape else [sum(groups, ())]

    def _in_mode_space(self, size: Size) -> bool:
        compressed = self.nside or self.compress_lmax
        correlated = size.correlated_noise and self.assume_noise == "full"
        # The pixel route takes about twice the work for a matrix of the same size.
        fewer_modes = mode_count(size.lmax) < 1.3 * 12 * size.nside**2 * size.sky_fraction
        return not compressed and not correlated and fewer_modes

    def _filter(
        self, sky: Sky, groups: list[Group], lmax: int, workshop: Workshop
    ) -> InverseCovariance:
        key = self._key(
            "nside", "smooth_fwhm_deg", "compress_lmax", "remove_dipole", "assume_noise"
        )
        rest = groups, lmax, self.remove_dipole, f"{key}{groups}{lmax}", workshop
        kept = sky.mask > 0
        if self._in_mode_space(Size(sky.nside, sky.lmax, kept.mean(), bool(sky.noise.correlated))):
            return inverse_covariance.in_mode_space(sky, *rest)
        compression: Compression = KeptPixels(kept)
        if self.compress_lmax:
            compression = Harmonic(kept * sky.hits, self.compress_lmax)
        elif self.nside:
            compression = Resampled.of(kept, self.nside, self.smooth_fwhm_deg or 80 / self.nside)
            if not compression.size:
                raise InputError("the mask covers most of every coarse pixel. Raise nside.")
        return inverse_covariance.in_data_space(sky, compression, *rest)

    def _mixing(self, coupling: BlockMatrix, sky: Sky, bands: Bands) -> BlockMatrix:
        """From the spectra of v to band powers, by way of the paper's y = g (2l + 1) cl(v, v)."""
        to_y = _pair_counts(bands.lmax)
        fisher = coupling.T.scale_columns(to_y).T
        if self.deconvolve:
            return decoupling(fisher, sky.spectrum_transfer, bands).scale_columns(to_y)
        binned, binning = bands.unbin(bands.bin(fisher)), bands.binning(bands.lmax)
        rescaling = {
            (row, row): binning / block.sum(axis=1, keepdims=True)
            for (row, column), block in binned.blocks.items()
            if row == column
        }
        return BlockMatrix(binning.shape, rescaling).scale_columns(to_y)


def _response(filter: InverseCovariance, sky: Sky, workshop: Workshop) -> Arrays:
    """The coupling of the filtered spectra to the sky's, and their noise bias."""
    probes = wick.Probes(filter.lmax, sky.batch_width)
    biased = sky.noise.terms and sky.noise.splits == 1

    def work(task: int) -> Arrays:
        sums, bias = wick.Sums(probes, task, sky.lmax), np.zeros((6, filter.lmax + 1))
        for batch in probes.batches(task):
            maps = {c: filter.adjoint(probes.modes(batch, c, np.float64)) for c in filter.fields}
            sums.add(batch, {c: transforms.adjoint(u, sky.lmax) for c, u in maps.items()})
            for d in maps if biased else ():
                noise = sky.noise.covariance_times(maps[d])
                for c in (c for c in maps if c <= d):
                    power = pixels.inner(maps[c], noise)[: len(batch)]
                    np.add.at(bias[FIELD_PAIRS.index((c, d))], probes.ell[batch], power)
        return {**sums.piece(), "bias": bias / multiplicity(filter.lmax)}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        bias = np.zeros((6, filter.lmax + 1))

        def add_bias(piece: Arrays) -> Arrays:
            bias[...] += piece["bias"]
            return piece

        products = wick.assemble(map(add_bias, pieces), sky.lmax, filter.lmax)
        return {**products.T.scale_columns(_pair_counts(sky.lmax)).pack(), "bias": bias}

    return workshop.gather("QML windows", filter.key, probes.tasks, work, combine)


def _pair_counts(lmax: int) -> Array:
    """g (2l + 1) for each spectrum, where g is a half for an auto-spectrum."""
    return np.where(_AUTO, 0.5, 1)[:, None] * multiplicity(lmax)


def _fisher_covariance(coupling: BlockMatrix) -> BlockMatrix:
    """Where Cw is the true covariance, <v v'> is the response Y' inverse(Cw) Y itself."""
    count = coupling.shape[0]
    return coupling.map(lambda block: block[:, :count]).scale_columns(1 / _pair_counts(count - 1))
