"""The pseudo-C_l estimator, or MASTER (Efstathiou 2006, sections 2 and 4.1).

A map x is turned into harmonic modes by the filter Phi = Y' q w. Here w is the pixel weight, Y' is
the transpose of the harmonic synthesis, and q is a pixel's area. The pseudo-spectra
cl(Phi x, Phi x) have the mean M b² C + N. Here M is the mode-coupling matrix, b is the beam, C
holds the sky's spectra, and N is the noise bias. The band powers are

    D (cl(Phi x, Phi x) - N),  with  D = inverse(P M b² Q) P,

where P bins multipoles into bands, and Q spreads each band over its multipoles. The band windows
are D M b².
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from msgspec import Meta, structs

from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import Notice
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.bands import SINGULAR, Layout
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.calibration import Calibration, WindowAccuracy
from mcsim.estimators.pcl import band_probes, image_coupling
from mcsim.estimators.pcl.decoupling import (
    Decoupler,
    error_samples,
    mean_window_power,
    needs_probes,
)
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.estimators.selection import channels_in_words
from mcsim.filters import pure
from mcsim.filters.apodisation import C1, C2, Apodisation
from mcsim.filters.base import LocalFilter
from mcsim.filters.deprojected import Deprojected, FilterWithFit, fit_before
from mcsim.filters.dipole import WithoutDipole, work_of_dipole
from mcsim.filters.response import local_noise
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Cost, Size, Work, share_of_transform
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel
from mcsim.sphere import kernels
from mcsim.sphere.labels import between, fields_in
from mcsim.sphere.modes import mode_count

_LARGEST_EXPONENT = 10  # a mask whose peak is outside 2^-10 to 2^10 is rescaled


@dataclass(frozen=True)
class _PixelWeight:
    """The weight w by which PCL multiplies a channel's maps."""

    weight: Array  # w divided by `scale`
    scale: float  # 1, unless the mask's values are so extreme that their squares could overflow
    lost: float  # the fraction of the mask's sum that the apodisation removes


class PclConfig(QuadraticConfig, frozen=True, tag="pcl"):
    """The settings of a pseudo-C_l estimator (`kind = "pcl"`), and the code that builds it."""

    apodise: Apodisation | None = None
    epsilon: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    purify_b: bool = False

    decoupler: ClassVar[type[Decoupler]] = Decoupler  # computes the windows and the matrix D

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b or self.subtracts_channels else tuple(MODELS)

    def with_defaults(self, size: Size) -> Self:
        """Return these settings, with a default for `models` if a map-maker has filtered the maps.

        The approximate covariances do not hold for such maps, so the default is only the exact
        covariance. If the map-maker's filter has no adjoint, the default is no covariance model.
        """
        if self.models is None and size.filtered:
            return structs.replace(self, models=(EXACT,) if size.has_adjoint else ())
        return self

    def needs_whole_maps(self) -> bool:
        return False

    @property
    def leakage(self) -> float:
        return 50 if self.purify_b else 15  # what leaks into pure B comes from higher l

    def cost(self, layout: Layout, size: Size) -> Cost:
        (_, bands), ells, pixels = layout.shape, layout.bands.lmax + 1, size.pixels
        channels, pairs = len(layout.channels), ells * size.lmax
        weights = min(channels, 1 if self.mask and self.epsilon is None else size.footprints)
        blocks = (16 if self.purify_b else 8) * (channels + 0.8 * channels * (channels - 1))
        # Pairs of channels with the same weights share one binned coupling.
        cross_couplings = min(weights**2, channels * (channels - 1) / 2)
        binned_blocks = (16 if self.purify_b else 8) * (weights + 1.6 * cross_couplings)
        coupling = Work(windows=1, passes=100 * pairs + 10 * pixels, flops=16 * bands * pairs)
        if not kernels.are_wide(layout.bands):
            coupling += Work(symbols=ells * pairs)
        if self.purify_b:
            coupling += Work(
                windows=32, passes=1200 * pairs + 200 * pixels, flops=100 * bands * pairs
            )
        setup = coupling * (weights + cross_couplings)
        setup += (
            Work(flops=19 * bands**2 * size.lmax, passes=19 * bands * size.lmax, calls=4e3) * blocks
        )
        if self.apodise:
            setup += self.apodise.work(size) * weights
        fits_modes = self._fits_dipole(layout) and not (self._fits_maps or size.filtered)
        templates = 3 * len(self.deproject or ())  # T, Q and U count separately
        templates += 4 * (self._fits_dipole(layout) and not fits_modes)
        templates *= not (size.filtered and size.only_fourier)  # the probes then include the fit
        shared = Work(precise_transforms=3, passes=20 * pixels) * (templates * bands * weights**2)
        if fits_modes:
            shared += work_of_dipole(size, bands) * weights**2
        is_probed = size.filtered or bool(size.grid.image_window)
        if is_probed:
            shared += self._work_of_probes(layout, size) * (weights * (weights + 1) / 2)
        transforms = share_of_transform(layout.measured.spectra) + self.purify_b
        per_sky = Work(transforms=transforms, passes=pairs) * channels
        per_sky += Work(
            flops=2 * blocks * bands * ells, passes=blocks * ells**2 / 16 * (channels > 1)
        ) * (1 / size.splits)
        return Cost(
            stored_bytes=8
            * (
                blocks * bands * (ells + size.lmax)
                + binned_blocks * bands * size.lmax
                + weights * pixels * (1 + 4 * self.purify_b + 2 * templates)
                + weights * 4 * ells**2 * fits_modes
                + 20 * blocks * bands * size.lmax * is_probed
            ),
            setup_bytes=8
            * (
                4 * blocks * bands * size.lmax
                + (8 + 30 * self.purify_b + 3 * templates) * pixels
                + 300 * bands * size.lmax * is_probed
            ),
            serial=setup,
            shared=shared,
            each=per_sky + Work(passes=4 * pixels * channels) * (self.purify_b + (templates > 0)),
        )

    def _work_of_probes(self, layout: Layout, size: Size) -> Work:
        """Estimate the work on the windows and the noise bias, where they have no closed form."""
        accuracy = WindowAccuracy.of_pcl(self.window_accuracy)
        filtering = Work(transforms=1 + self.purify_b, passes=12 * size.pixels)
        vectors, noise = float(mode_count(size.lmax)), Work()
        if size.filtered and size.splits == 1:
            noise = filtering + Work(deviates=3 * size.pixels, image_filters=size.only_fourier)
            draws = (
                band_probes.expected_draws(accuracy) if size.has_adjoint else accuracy.noise_draws()
            )
            # The sum over the modes takes each as T, E and B, in double precision.
            noise *= 4 * vectors if accuracy.is_exact(layout.bands.lmax) else draws
        if not accuracy.is_exact(size.lmax):
            if size.only_fourier:
                return noise + image_coupling.work(size, accuracy.target, 1 + self.purify_b)
            if size.has_adjoint:
                vectors = band_probes.expected_vectors(size, layout.bands, accuracy.target)
            else:
                vectors = min(vectors, 6 * size.lmax + layout.bands.lmax / accuracy.target)
        per_vector = (filtering + Work(transforms=1)) * 2 + Work(passes=40 * size.modes)
        return noise + per_vector * vectors

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        try:
            return self._build(spec, parts)
        except InputError as error:
            if not self.purify_b or error.notice.kind not in (pure.SHARP_EDGE, SINGULAR):
                raise
            unfiltered = parts.observation.changed(
                lambda channel: replace(channel, map_filter=None)
            )
            raise self._explain_for_pure_b(
                error, spec, Parts(unfiltered, parts.real_sky, SetupCache())
            ) from None

    def _explain_for_pure_b(self, error: InputError, spec: Spec, parts: Parts) -> InputError:
        """Return an error that explains why B-mode purification failed, and how to cure it.

        A few changes of `apodise` and `epsilon` are tried, and the first that works is suggested.
        """

        def works(**changes: Any) -> bool:
            with suppress(InputError):
                return bool(
                    structs.replace(self, remove_dipole=False, **changes)._build(spec, parts)
                )
            return False

        cause = error.notice.cause
        if error.notice.kind == SINGULAR:
            if not works(purify_b=False):
                return error
            cause = (
                "purify_b takes two derivatives of the pixel weight, and this weight is so rough "
                "that the mode-coupling matrix is singular"
            )

        def refusal(cure: str) -> InputError:
            return InputError(cause, cure, kind=pure.SHARP_EDGE)

        if self.epsilon is not None and works(epsilon=None):
            return refusal("Leave out `epsilon`, which makes the weight follow the hits")
        least = 6 * parts.observation.grid.side_deg  # six pixels
        if isinstance(self.apodise, C1 | C2):
            least = max(least, 1.3 * self.apodise.radius_deg)
        for factor in (1, 1.4, 2):
            radius = math.ceil(least * factor)
            if radius > 90:
                break
            cure = f'Set apodise = {{ method = "C2", radius_deg = {radius} }}'
            if works(apodise=C2(radius)):
                return refusal(cure)
            if self.epsilon is not None and works(apodise=C2(radius), epsilon=None):
                return refusal(f"{cure}, and leave out `epsilon`")
        return refusal("A wider apodisation does not help here, so leave out `purify_b`")

    def _build(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, cache, layout = parts.observation, parts.cache, spec.layout
        channels = {name: observation.channels[name] for name in layout.channels}
        made = cache.together(
            partial(self._weight, channel, cache) for channel in channels.values()
        )
        by_channel = dict(zip(channels, made, strict=True))
        weights = {name: tapered.weight for name, tapered in by_channel.items()}
        scales = {name: tapered.scale for name, tapered in by_channel.items()}
        filters, warnings = self._filters(weights, layout, parts)
        map_pairs = self._map_pairs(observation)
        decoupler = self._decoupler(
            filters, weights, None if self.deconvolve else scales, spec, parts
        )
        solved = decoupler.solve()
        noise, noise_errors = self._noise(decoupler, map_pairs, parts)
        window_errors, rows = None, observation.fields.rows(layout.spectra)
        is_filtered = any(channel.map_filter for channel in channels.values())
        if needs_probes(observation, channels):
            share = map_pairs.signal_share
            errors = share * solved.mean_errors[rows] + solved.decoupling.apply(noise_errors)
            window_errors = Calibration(
                errors,
                solved.windows_error * share,
                solved.transfer[:, rows] if is_filtered else None,
            )
        # The approximate covariances need the transfer function of the map-maker's filter alone.
        of_window = mean_window_power(observation)[layout.bands.centres.astype(int)]
        lost = max(tapered.lost for tapered in by_channel.values())
        return Quadratic(
            spec=spec,
            observation=observation,
            windows=solved.windows if map_pairs.signal_share else solved.windows * 0,
            noise_bias=solved.decoupling.apply(noise),
            pixel_weights={
                name: weight if scales[name] == 1 else read_only(scales[name] * weight)
                for name, weight in weights.items()
            },
            chosen={"weight_lost_to_taper": lost} if self.apodise else {},
            calibration=window_errors,
            warnings=warnings,
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=solved.decoupling,
                binning=layout.bands,
                observation=observation,
                weights=weights,
                transfer=solved.transfer[0] / of_window if is_filtered else None,
                coupled_signal=solved.coupled,
            ),
        )

    def _decoupler(
        self,
        filters: Mapping[str, LocalFilter | FilterWithFit],
        weights: Mapping[str, Array],
        scales: Mapping[str, float] | None,
        spec: Spec,
        parts: Parts,
    ) -> Decoupler:
        return self.decoupler(
            filters,
            weights,
            parts.observation,
            spec.layout,
            scales,
            WindowAccuracy.of_pcl(self.window_accuracy),
            spec.has_exact,
            parts.has_coarse_probes,
            parts.cache,
        )

    def _noise(
        self, decoupler: Decoupler, map_pairs: MapPairs, parts: Parts
    ) -> tuple[Array, Array]:
        """Return the noise bias of the pseudo-spectra, with shape (spectrum, l), and its error.

        The error is an array of random samples. It is zero unless the bias has no closed form.
        """
        observation, cache = parts.observation, parts.cache
        noise = np.zeros((len(observation.fields.spectra), decoupler.layout.bands.lmax + 1))
        errors = np.zeros((*noise.shape, error_samples(observation)))
        if parts.noise_maps:  # the mean of the noise maps replaces the model's noise bias
            return noise, errors
        for name, filter in decoupler.filters.items():
            channel, rows = observation.channels[name], observation.fields.rows(between(name, name))
            for factor, part in map_pairs.noise_in_mean(channel.noise):
                if channel.map_filter:
                    power, error = decoupler.filtered_noise(name, part)
                    errors[rows] += factor * error
                else:
                    power = cache.once(local_noise, filter, part, channel.grid)
                noise[rows] += factor * power
        return noise, errors

    @property
    def _fits_maps(self) -> bool:
        """Whether the keys ask for a fit of templates that needs their maps in memory.

        On unfiltered maps, a weighted fit of only the monopole and dipole works on harmonic modes.
        """
        return bool(self.deproject) or self.remove_dipole == "unweighted"

    def _fits_dipole(self, layout: Layout) -> bool:
        """Return whether `remove_dipole` is set and one of the estimated spectra involves T."""
        has_t = any(not field.polarised for field in fields_in(layout.measured.spectra))
        return bool(self.remove_dipole) and has_t

    def _weight(self, channel: ChannelModel, cache: SetupCache) -> _PixelWeight:
        hits = None if self.epsilon is None else (channel.hits, self.epsilon)
        return cache.once(_weight, channel.mask, channel.grid, self.apodise, hits)

    def _filters(
        self, weights: Mapping[str, Array], layout: Layout, parts: Parts
    ) -> tuple[dict[str, LocalFilter | FilterWithFit], list[Notice]]:
        """Return each channel's PCL filter, and any warnings about the templates to be fitted.

        The filter weights the maps, subtracts any fitted templates, and returns harmonic modes.
        Channels with the same pixel weights share one filter.
        """
        cache, lmax = parts.cache, layout.bands.lmax
        distinct: dict[str, LocalFilter | FilterWithFit] = {}
        keys, warnings = {}, []
        # What a map-maker's filter leaves of a dipole is no longer four harmonics.
        fits_maps = self._fits_maps or parts.observation.is_filtered
        for name, weight in weights.items():
            channel = parts.observation.channels[name]
            templates = parts.templates.with_dipole(
                self._fits_dipole(layout), channel, on_any_grid=not self._fits_maps
            )
            key = keys[name] = fingerprint((weight, fits_maps and templates))
            if key in distinct:
                continue
            plain = Weighted(parts.observation.grid, weight, lmax)
            local: Weighted | pure.PureB = plain
            if self.purify_b:
                local = pure.PureB(plain, cache.once(pure.derivatives, weight, plain.grid))
            distinct[key] = local
            if templates and not fits_maps:
                distinct[key] = WithoutDipole.of(local, cache)
            elif templates:
                # The fit weights each pixel by w² if the user gave templates, and otherwise by w.
                is_even = self.remove_dipole == "unweighted" and not templates.names
                metric = channel.kept_by_stokes[0] if is_even else weight
                fit = cache.once(fit_before, local, templates, metric, bool(templates.names))
                distinct[key] = Deprojected(local, fit)
                warnings += [notice.about(channels_in_words(name)) for notice in fit.warnings]
        return {name: distinct[key] for name, key in keys.items()}, warnings


@step("weights", version=1)
def _weight(
    mask: Array, grid: Grid, apodise: Apodisation | None, by_hits: tuple[Array, float] | None
) -> _PixelWeight:
    """Return PCL's pixel weight, which is the apodised mask times an optional weight by hits.

    If `by_hits` is (h, epsilon), for a map of hits h, that second weight is h / (1 + epsilon h).
    """
    exponent = round(np.log2(mask.max()))
    scale = 2.0**exponent if abs(exponent) > _LARGEST_EXPONENT else 1.0
    weight = (np.apply_along_axis(apodise.apply, -1, mask, grid) if apodise else mask) / scale
    areas = grid.areas() / grid.mean_area
    lost = 1 - scale * np.sum(areas * weight) / np.sum(areas * mask)
    if by_hits:
        hits, epsilon = by_hits
        weight = weight * hits / (1 + epsilon * hits)
    if not weight.any(axis=-1).all():
        raise InputError(
            "the apodisation leaves no weight in any pixel",
            "Make the taper in `apodise` narrower",
            kind="empty mask",
        )
    return _PixelWeight(weight, scale, lost)
