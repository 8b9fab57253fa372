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

from mcsim.arrays import Array, read_only
from mcsim.cache import Arrays, SetupCache, step
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import QuadraticForm
from mcsim.errors import InputError
from mcsim.estimators import master
from mcsim.estimators.bands import Layout, SingularCoupling
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.quadratic import Quadratic, QuadraticConfig
from mcsim.filters import pure
from mcsim.filters.apodisation import C2, Apodisation
from mcsim.filters.base import LocalFilter
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.response import noise_power
from mcsim.filters.weighted import Weighted
from mcsim.fingerprint import fingerprint
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel
from mcsim.sphere import grid, kernels
from mcsim.sphere.labels import between

_LARGEST_EXPONENT = 10


class PclConfig(QuadraticConfig, frozen=True, tag="pcl"):
    apodise: Apodisation | None = None
    epsilon: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    purify_b: bool = False

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b else tuple(MODELS)

    def default_models(self) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b else ("scalar", "narrow_kernel")

    def needs_whole_maps(self) -> bool:
        return self.purify_b or self.remove_dipole

    def precedence(self) -> str:
        stages = "no dipole " * self.remove_dipole + "pure " * self.purify_b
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
        fit = Work(precise_transforms=12 * min(size.lmax, 128), passes=1e4 * pixels) * weights**2
        each = Work(transforms=1 + self.purify_b, passes=pairs) * channels
        each += Work(
            flops=2 * blocks * bands * ells, passes=blocks * ells**2 / 16 * (channels > 1)
        ) * (1 / size.splits)
        return Cost(
            stored_bytes=8
            * (blocks * bands * (ells + size.lmax) + weights * pixels * (1 + 4 * self.purify_b)),
            setup_bytes=8 * (4 * blocks * bands * size.lmax + (8 + 30 * self.purify_b) * pixels),
            serial=setup,
            shared=fit * self.remove_dipole,
            each=each + Work(passes=4 * pixels * channels) * (self.purify_b + self.remove_dipole),
        )

    def build(self, spec: Spec, parts: Parts) -> Quadratic:
        try:
            return self._build(spec, parts)
        except (pure.SharpEdge, SingularCoupling) as error:
            if not self.purify_b:
                raise
            raise self._explain_for_pure_b(
                error, spec, replace(parts, cache=SetupCache())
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
        six_pixels = 6 * np.degrees(np.sqrt(grid.pixel_area(parts.observation.nside)))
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
        observation, cache, layout = self._assumed(parts.observation), parts.cache, spec.layout
        channels = {name: observation.channels[name] for name in layout.channels}
        made = {name: self._weight(channel, cache) for name, channel in channels.items()}
        weights = {name: one["weight"] for name, one in made.items()}
        scales = {name: one["scale"].item() for name, one in made.items()}
        filters = self._filters(channels, weights, layout.bands.lmax, cache)
        map_pairs = MapPairs.of_splits(observation.splits)
        solved = master.solve(
            filters, observation, layout, None if self.deconvolve else scales, cache
        )
        noise = np.zeros_like(solved.coupled)
        for name, channel in channels.items() if map_pairs.noise_share else ():
            rows = observation.fields.rows(between(name, name))
            noise[rows] = cache.once(_noise, filters[name], channel)["power"]
        lost = max(one["lost"].item() for one in made.values())
        return Quadratic(
            spec=spec,
            observation=parts.observation,
            windows=solved.windows,
            noise_bias=solved.decoupling.apply(map_pairs.noise_share * noise),
            pixel_weights={
                name: weight if scales[name] == 1 else read_only(scales[name] * weight)
                for name, weight in weights.items()
            },
            chosen={"weight_lost_to_taper": lost} if self.apodise else {},
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=solved.decoupling,
                binning=layout.bands.means,
                observation=observation,
                weights=weights,
                coupled_signal=solved.coupled,
            ),
        )

    def _weight(self, channel: ChannelModel, cache: SetupCache) -> Arrays:
        hits = None if self.epsilon is None else (channel.hits, self.epsilon)
        return cache.once(_weight, channel.mask, self.apodise, hits)

    def _filters(
        self,
        channels: Mapping[str, ChannelModel],
        weights: Mapping[str, Array],
        lmax: int,
        cache: SetupCache,
    ) -> dict[str, LocalFilter | WithoutDipole]:
        """Channels with the same weight get the same object, and so share what it holds."""
        distinct: dict[str, LocalFilter | WithoutDipole] = {}
        for name, weight in weights.items():
            local: LocalFilter = (plain := Weighted(weight, lmax))
            if self.purify_b:
                local = pure.PureB(plain, cache.once(pure.derivatives, weight)["maps"])
            kept = channels[name].kept_by_stokes[0]
            distinct.setdefault(
                fingerprint(weight), WithoutDipole(local, kept) if self.remove_dipole else local
            )
        return {name: distinct[fingerprint(weight)] for name, weight in weights.items()}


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


@step("PCL noise", version=1)
def _noise(filter: LocalFilter | WithoutDipole, channel: ChannelModel) -> Arrays:
    """The mean spectra of a channel's filtered noise."""
    if isinstance(filter, WithoutDipole):
        return {"power": noise_power(filter.inner, channel) + filter.noise_change(channel.noise)}
    return {"power": noise_power(filter, channel)}
