"""The pseudo-C_l estimator, or MASTER (Efstathiou 2006, sections 2 and 4.1).

The filter is Phi = Omega Y' w. The mean of its spectra is M b² C + N, where M is the mode-coupling
matrix, b the beam and N the noise bias. With P the binning and Q the unbinning, the band powers are

    D (cl(Phi x, Phi x) - N),  with  D = inverse(P M b² Q) P,  and their windows are D M b².
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, structs

from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators import calibration
from mcsim.estimators.bands import Layout, SingularCoupling
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.pcl.decoupling import Decoupler
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters import pure
from mcsim.filters.apodisation import C2, Apodisation
from mcsim.filters.base import LocalFilter, after
from mcsim.filters.deprojected import Deprojected, FilterWithFit, fit_before
from mcsim.filters.dipole import WithoutDipole, work_of_dipole
from mcsim.filters.forward import NOISE_SAMPLES
from mcsim.filters.response import local_noise
from mcsim.filters.templates import TemplateFit
from mcsim.filters.weighted import Weighted
from mcsim.grids import healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel
from mcsim.sphere import kernels
from mcsim.sphere.labels import between, fields_in
from mcsim.sphere.modes import mode_count

_LARGEST_EXPONENT = 10


class PclConfig(QuadraticConfig, frozen=True, tag="pcl"):
    apodise: Apodisation | None = None
    epsilon: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    purify_b: bool = False

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b or self.subtracts_channels else tuple(MODELS)

    def default_models(self) -> tuple[str, ...]:
        return self.allowed_models({})

    def with_defaults(self, size: Size) -> "PclConfig":
        """The approximate models do not hold for filtered maps, and `exact` needs an adjoint."""
        if self.models is None and size.filtered:
            return structs.replace(self, models=(EXACT,) if size.has_adjoint else ())
        return self

    def needs_whole_maps(self) -> bool:
        return self.purify_b or self._fits_maps

    def precedence(self) -> str:
        stages = "no dipole " * bool(self.remove_dipole) + "pure " * self.purify_b
        return stages + self._as_text("apodise", "epsilon")

    def cost(self, layout: Layout, size: Size) -> Cost:
        (_, bands), ells, pixels = layout.shape, layout.bands.lmax + 1, size.pixels
        channels, pairs = len(layout.channels), ells * size.lmax
        weights = min(channels, 1 if self.mask and self.epsilon is None else size.footprints)
        blocks = (16 if self.purify_b else 8) * (channels + 0.8 * channels * (channels - 1))
        coupling = Work(windows=1, passes=100 * pairs + 10 * pixels, flops=16 * bands * pairs)
        if not kernels.are_wide(layout.bands.means):
            coupling += Work(symbols=ells * pairs)
        if self.purify_b:
            coupling += Work(
                windows=32, passes=1200 * pairs + 200 * pixels, flops=100 * bands * pairs
            )
        setup = coupling * (weights + min(weights**2, channels * (channels - 1) / 2))
        setup += (
            Work(flops=19 * bands**2 * size.lmax, passes=19 * bands * size.lmax, calls=4e3) * blocks
        )
        if self.apodise:
            setup += self.apodise.work(size) * weights
        fits_modes = self._fits_dipole(layout) and not self._fits_maps
        templates = 3 * len(self.deproject or ())  # counting each map
        templates += 4 * (self._fits_dipole(layout) and self._fits_maps)
        shared = Work(precise_transforms=3, passes=20 * pixels) * (templates * bands * weights**2)
        if fits_modes:
            shared += work_of_dipole(size, bands) * weights**2
        shared += self._work_of_a_filter(layout, size) * (weights * (weights + 1) / 2)
        each = Work(transforms=1 + self.purify_b, passes=pairs) * channels
        each += Work(
            flops=2 * blocks * bands * ells, passes=blocks * ells**2 / 16 * (channels > 1)
        ) * (1 / size.splits)
        return Cost(
            stored_bytes=8
            * (
                blocks * bands * (ells + size.lmax)
                + weights * pixels * (1 + 4 * self.purify_b + 2 * templates)
                + weights * 4 * ells**2 * fits_modes
                + 20 * blocks * bands * size.lmax * size.filtered
            ),
            setup_bytes=8
            * (
                4 * blocks * bands * size.lmax
                + (8 + 30 * self.purify_b + 3 * templates) * pixels
                + 300 * bands * size.lmax * size.filtered
            ),
            serial=setup,
            shared=shared,
            each=each + Work(passes=4 * pixels * channels) * (self.purify_b + (templates > 0)),
        )

    def _work_of_a_filter(self, layout: Layout, size: Size) -> Work:
        """The work of the windows and the noise bias of filtered maps. Its probes are a guess."""
        if not size.filtered:
            return Work()
        accuracy, vectors = self.window_accuracy, float(mode_count(size.lmax))
        if not calibration.is_by_modes(size.lmax, accuracy):
            groups = 0.5 / (accuracy or calibration.USUAL_ACCURACY)
            vectors = min(vectors, 6 * size.lmax + 2 * groups * layout.bands.lmax)
        one = Work(transforms=2 + self.purify_b, passes=6 * size.pixels)
        return one * (1.7 * vectors + calibration.noise_draws(accuracy) * (size.splits == 1))

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        try:
            return self._build(spec, parts)
        except (pure.SharpEdge, SingularCoupling) as error:
            if not self.purify_b:
                raise
            unfiltered = parts.observation.changed(lambda one: replace(one, map_filter=None))
            raise self._explain_for_pure_b(
                error, spec, Parts(unfiltered, parts.real_sky, SetupCache())
            ) from None

    def _explain_for_pure_b(self, error: InputError, spec: Spec, parts: Parts) -> InputError:
        """The true cause of a failure, with the least change to the weight that has been tried."""

        def works(**changes: Any) -> bool:
            with suppress(InputError):
                return bool(
                    structs.replace(self, remove_dipole=False, **changes)._build(spec, parts)
                )
            return False

        cause = str(error)
        if isinstance(error, SingularCoupling):
            if not works(purify_b=False):
                return error
            cause = (
                "purify_b takes two derivatives of the weight, and this one is too rough for that: "
                "the coupling of the bands is singular."
            )
        if self.epsilon is not None and works(epsilon=None):
            return InputError(f"{cause} Leave out `epsilon`, whose weights follow the hits.")
        six_pixels = 6 * np.degrees(np.sqrt(healpix.pixel_area(parts.observation.nside)))
        least = max(six_pixels, 1.3 * getattr(self.apodise, "radius_deg", 0))
        for radius in (math.ceil(least * factor) for factor in (1, 1.4, 2)):
            cure = f'Set apodise = {{ method = "C2", radius_deg = {radius} }}'
            if radius <= 90 and works(apodise=C2(radius)):
                return InputError(f"{cause} {cure}.")
            if (
                radius <= 90
                and self.epsilon is not None
                and works(apodise=C2(radius), epsilon=None)
            ):
                return InputError(f"{cause} {cure}, and leave out `epsilon`.")
        return InputError(f"{cause} No wider taper mends that here, so leave out `purify_b`.")

    def _build(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, cache, layout = parts.observation, parts.cache, spec.layout
        channels = {name: observation.channels[name] for name in layout.channels}
        made = {name: self._weight(channel, cache) for name, channel in channels.items()}
        weights = {name: one["weight"] for name, one in made.items()}
        scales = {name: one["scale"].item() for name, one in made.items()}
        filters, warnings = self._filters(weights, layout, parts)
        map_pairs, coupled = self._map_pairs(observation), None if self.deconvolve else scales
        solved = Decoupler(
            filters, weights, observation, layout, coupled, self.window_accuracy, cache
        ).solve()
        noise, noise_errors = self._noise(filters, map_pairs, spec, parts)
        known, rows = None, observation.fields.rows(layout.spectra)
        if is_filtered := any(channel.map_filter for channel in channels.values()):
            share = map_pairs.signal_share
            errors = share * solved.mean_errors[rows] + solved.decoupling.apply(noise_errors)
            known = Calibration(errors, solved.windows_error * share, solved.transfer[:, rows])
        lost = max(one["lost"].item() for one in made.values())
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
            calibration=known,
            warnings=warnings,
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=solved.decoupling,
                binning=layout.bands.means,
                observation=observation,
                weights=weights,
                transfer=solved.transfer[0] if is_filtered else None,
                coupled_signal=solved.coupled,
            ),
        )

    def _noise(
        self,
        filters: Mapping[str, LocalFilter | FilterWithFit],
        map_pairs: MapPairs,
        spec: Spec,
        parts: Parts,
    ) -> tuple[Array, Array]:
        """The noise in the pseudo-spectra (spectrum, l), and the samples of its error."""
        observation, cache = parts.observation, parts.cache
        noise = np.zeros((len(observation.fields.spectra), spec.layout.bands.lmax + 1))
        errors = np.zeros((*noise.shape, NOISE_SAMPLES * observation.is_filtered))
        if parts.noise_maps:  # their mean takes its place
            return noise, errors
        for name, filter in filters.items():
            channel, rows = observation.channels[name], observation.fields.rows(between(name, name))
            for factor, part in map_pairs.noise_in_mean(channel.noise):
                if channel.map_filter:
                    power, error = calibration.noise_power(
                        after(channel, filter),
                        part,
                        channel,
                        self.window_accuracy,
                        spec.has_exact,
                        cache,
                    )
                    errors[rows] += factor * error
                else:
                    power = cache.once(local_noise, filter, part, channel.nside)["power"]
                noise[rows] += factor * power
        return noise, errors

    @property
    def _fits_maps(self) -> bool:
        """Whether it holds templates as maps. The weighted fit of a dipole alone needs none."""
        return bool(self.deproject) or self.remove_dipole == "unweighted"

    def _fits_dipole(self, layout: Layout) -> bool:
        has_t = any(not field.polarised for field in fields_in(layout.measured.spectra))
        return bool(self.remove_dipole) and has_t

    def _weight(self, channel: ChannelModel, cache: SetupCache) -> Arrays:
        hits = None if self.epsilon is None else (channel.hits, self.epsilon)
        return cache.once(_weight, channel.mask, self.apodise, hits)

    def _filters(
        self, weights: Mapping[str, Array], layout: Layout, parts: Parts
    ) -> tuple[dict[str, LocalFilter | FilterWithFit], list[str]]:
        """Channels with the same weight get the same object, and so share what it holds."""
        templates = replace(parts.templates, dipole=self._fits_dipole(layout))
        cache, lmax = parts.cache, layout.bands.lmax
        distinct: dict[str, LocalFilter | FilterWithFit] = {}
        warnings = []
        for name, weight in weights.items():
            if (key := fingerprint(weight)) in distinct:
                continue
            local: Weighted | pure.PureB = (plain := Weighted(weight, lmax))
            if self.purify_b:
                local = pure.PureB(plain, cache.once(pure.derivatives, weight)["maps"])
            distinct[key] = local
            if templates and not self._fits_maps:
                distinct[key] = WithoutDipole.of(local, cache)
            elif templates:
                # Templates are fitted under the square of the weight.
                kept = parts.observation.channels[name].kept_by_stokes[0]
                metric = (weight, True) if templates.names else (kept, False)
                fit = cache.once(fit_before, local, templates, *metric)
                distinct[key] = Deprojected(local, TemplateFit.of(fit))
                warnings += [
                    f"in {name}, " * bool(name) + text for text in fit["warnings"].tolist()
                ]
        return {name: distinct[fingerprint(weight)] for name, weight in weights.items()}, warnings


@step("weights", version=1)
def _weight(
    mask: Array, apodise: Apodisation | None, by_hits: tuple[Array, float] | None
) -> Arrays:
    """w = the tapered mask, times h / (1 + epsilon h) if the hits h and epsilon are given.

    A mask of an extreme size is divided by a "scale", as its square could overflow.
    """
    exponent = round(np.log2(mask.max()))
    scale = 2.0**exponent if abs(exponent) > _LARGEST_EXPONENT else 1.0
    weight = (np.apply_along_axis(apodise.apply, -1, mask) if apodise else mask) / scale
    lost = 1 - scale * weight.sum() / mask.sum()
    if by_hits:
        hits, epsilon = by_hits
        weight = weight * hits / (1 + epsilon * hits)
    if not weight.any(axis=-1).all():
        raise InputError("the apodisation leaves no weight anywhere. Make it narrower.")
    return {"weight": weight, "scale": np.array(scale), "lost": np.array(lost)}
