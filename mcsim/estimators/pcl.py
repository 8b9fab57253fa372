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
from mcsim.estimators.bands import Layout, SingularCoupling, decoupling
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.quadratic import Quadratic, QuadraticConfig
from mcsim.filters import dipole, pure
from mcsim.filters.apodisation import C2, Apodisation
from mcsim.filters.base import LocalFilter
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.response import noise_power
from mcsim.filters.weighted import Weighted
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.sphere import grid, kernels
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import SPECTRA
from mcsim.sphere.matrix import BlockMatrix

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
        blocks, pairs = 16 if self.purify_b else 8, ells * size.lmax
        setup = Work(windows=1, flops=150 * bands**2 * size.lmax, passes=10 * pixels, calls=3e4)
        setup += Work(passes=100 * pairs + 150 * bands * size.lmax, flops=16 * bands * pairs)
        if not kernels.are_wide(layout.bands.means):
            setup += Work(symbols=ells * pairs)
        if self.purify_b:
            setup += Work(windows=32, passes=1200 * pairs + 200 * pixels, flops=100 * bands * pairs)
        if self.apodise:
            setup += self.apodise.work(size)
        fit = Work(precise_transforms=12 * min(size.lmax, 128), passes=1e4 * pixels)
        each = Work(transforms=1 + self.purify_b, flops=2 * blocks * bands * ells, passes=pairs)
        return Cost(
            stored_bytes=8
            * (blocks * bands * (ells + size.lmax) + pixels * (1 + 4 * self.purify_b)),
            setup_bytes=8 * (4 * blocks * bands * size.lmax + (8 + 30 * self.purify_b) * pixels),
            serial=setup,
            shared=fit * self.remove_dipole,
            each=each + Work(passes=4 * pixels) * (self.purify_b + self.remove_dipole),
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
        observation, cache = self._assumed(parts.observation), parts.cache
        inputs = observation.mask, observation.hits, self.apodise, self.epsilon
        made = cache.once(_weight, *inputs)
        weight, scale = made["weight"], made["scale"].item()
        local = self._local_filter(weight, spec.layout.bands.lmax, cache)
        fit, change = None, None
        if self.remove_dipole:
            fit = WithoutDipole(local, observation.kept)
            change = BlockMatrix.unpack(cache.gather(dipole.coupling_change, fit, observation.lmax))
        map_pairs = MapPairs.of_splits(observation.noise.splits)
        factor = None if self.deconvolve else scale**2
        solved = cache.once(_solve, local, fit, change, map_pairs, observation, spec.layout, factor)
        return Quadratic(
            spec=spec,
            observation=parts.observation,
            windows=BlockMatrix.unpack(solved, "windows "),
            noise_bias=solved["bias"],
            weight=weight if scale == 1 else read_only(scale * weight),
            chosen={"weight_lost_to_taper": made["lost"].item()} if self.apodise else {},
            form=QuadraticForm(
                filter=fit or local,
                map_pairs=map_pairs,
                decoupling=BlockMatrix.unpack(solved, "decoupling "),
                binning=spec.layout.bands.means,
                observation=observation,
                weight=weight,
                coupled_signal=solved["coupled"],
            ),
        )

    def _local_filter(self, weight: Array, lmax: int, cache: SetupCache) -> LocalFilter:
        plain = Weighted(weight, lmax)
        if self.purify_b:
            return pure.PureB(plain, cache.once(pure.derivatives, weight)["maps"])
        return plain


@step("weights", version=1)
def _weight(mask: Array, hits: Array, apodise: Apodisation | None, epsilon: float | None) -> Arrays:
    """w = the tapered mask, times h / (1 + epsilon h) for the hits h if epsilon is given.

    A mask of an extreme size is divided by a "scale", as its square could overflow.
    """
    exponent = round(np.log2(mask.max()))
    scale = 2.0**exponent if abs(exponent) > _LARGEST_EXPONENT else 1.0
    weight = (apodise.apply(mask) if apodise else mask) / scale
    lost = 1 - scale * weight.sum() / mask.sum()
    if epsilon is not None:
        weight = weight * hits / (1 + epsilon * hits)
    if not weight.any():
        raise InputError("the apodisation leaves no weight anywhere. Make it narrower.")
    return {"weight": weight, "scale": np.array(scale), "lost": np.array(lost)}


@step("PCL decoupling", version=1)
def _solve(
    local: LocalFilter,
    fit: WithoutDipole | None,
    change: BlockMatrix | None,
    map_pairs: MapPairs,
    observation: ObservationModel,
    layout: Layout,
    coupled_factor: float | None,
) -> Arrays:
    """D, the windows and the noise bias. `change` is what the fit of a dipole adds to M.

    With a `coupled_factor` nothing is deconvolved, and D is that factor times P.
    """
    coupling, transfer = local.coupling(observation.lmax), observation.spectrum_transfer
    coupled, bands = coupling.apply(observation.signal), layout.bands

    def binned(rows: Binning) -> BlockMatrix:
        matrix = coupling.binned(rows)
        if change is None:
            return matrix
        missing = [(0, 0), (0, matrix.shape[1] - change.shape[1])]
        return matrix + rows.of_rows(change).map(lambda block: np.pad(block, missing))

    noise = 0 * coupled
    if map_pairs.noise_share:
        noise = noise_power(local, observation) + (
            fit.noise_change(observation.noise) if fit else 0
        )
    if coupled_factor is None:
        inverse, rows = decoupling(binned, transfer, bands)
    else:
        inverse = BlockMatrix.diagonal(coupled_factor * np.eye(len(bands)), SPECTRA)
        rows = binned(bands.means)
    inverse = inverse.over(layout.spectra)
    matrix = bands.spread(inverse)
    windows = (inverse @ rows).scale_columns(map_pairs.signal_share * transfer)
    spectra = {"bias": matrix.apply(map_pairs.noise_share * noise), "coupled": coupled}
    return matrix.pack("decoupling ") | windows.pack("windows ") | spectra
