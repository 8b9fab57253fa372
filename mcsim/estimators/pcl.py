"""The pseudo-C_l estimator."""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.bands import decoupling
from mcsim.estimators.base import Context, Layout, Quadratic, QuadraticRecipe, Recipe
from mcsim.estimators.cost import Cost, Size
from mcsim.filters import pure
from mcsim.filters.apodisation import Apodisation
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.weighted import Weighted
from mcsim.observation.model import Sky
from mcsim.sphere.filters import Filter, LocalFilter
from mcsim.sphere.matrix import BlockMatrix
from mcsim.workshop import Arrays


class Pcl(QuadraticRecipe, frozen=True, tag="pcl"):
    apodise: Apodisation | None = None
    epsilon: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    purify_b: bool = False

    def allowed_models(self, others: Mapping[str, Recipe]) -> Literal["all", "exact"]:
        return "exact" if self.purify_b else "all"

    def default_models(self) -> tuple[str, ...]:
        return ("exact",) if self.purify_b else ("scalar", "narrow_kernel")

    def cost(self, layout: Layout, size: Size) -> Cost:
        (spectra, bands), ells = layout.shape, layout.bands.lmax + 1
        return Cost(
            stored_bytes=8 * (8 * bands * (ells + size.lmax) + 12 * size.nside**2),
            setup_bytes=8 * (16 * ells * size.lmax + 24 * bands * size.lmax),
            setup_flops=40 * ells * size.lmax**2 + 50 * bands**2 * size.lmax,
            setup_transforms=1500 * self.remove_dipole,
            flops=3 * spectra * bands * ells,
            transforms=1 + self.purify_b,
        )

    def build(self, layout: Layout, context: Context) -> Quadratic:
        sky, workshop, bands = self._assumed(context.sky), context.workshop, layout.bands
        key = self._key("apodise", "epsilon", "purify_b")
        maps = workshop.once("weights", key, lambda: self._weights(sky))
        plain = Weighted(
            self._key("apodise", "epsilon") + str(bands.lmax), bands.lmax, maps["weight"]
        )
        local: LocalFilter = pure.PureB(plain, maps["derivatives"]) if self.purify_b else plain
        fitted = WithoutDipole(local, sky.mask > 0) if self.remove_dipole else None
        change = fitted.coupling_change(sky, workshop) if fitted else None
        filter: Filter = fitted or local

        def solve() -> Arrays:
            coupling = local.coupling(sky.lmax)
            coupled = coupling.apply(sky.signal)
            coupling = coupling + change if change else coupling
            bias = np.zeros((6, bands.lmax + 1))
            if sky.noise.splits == 1:
                bias = sky.noise.bias(local) + (fitted.bias_change(sky) if fitted else 0)
            if self.deconvolve:
                mixing = decoupling(coupling, sky.spectrum_transfer, bands)
            else:
                mixing = BlockMatrix.diagonal(bands.binning(bands.lmax))
            mixing = mixing.rows(layout.spectra)
            windows = (mixing @ coupling).scale_columns(sky.spectrum_transfer)
            spectra = {"bias": mixing.apply(bias, layout.spectra), "coupled": coupled}
            return mixing.pack("mixing ") | windows.pack("windows ") | spectra

        key = filter.key + self._key("deconvolve", "assume_noise") + repr(layout)
        solved = workshop.once("coupling", key, solve)
        return Quadratic(
            layout=layout,
            windows=BlockMatrix.unpack(solved, "windows "),
            mixing=BlockMatrix.unpack(solved, "mixing "),
            noise_bias=solved["bias"],
            coupled_signal=solved["coupled"],
            filter=filter,
            sky=sky,
            weight=maps["weight"],
        )

    def _weights(self, sky: Sky) -> Arrays:
        weight: Array = self.apodise.apply(sky.mask) if self.apodise else sky.mask
        if self.epsilon is not None:
            weight = weight * sky.hits / (1 + self.epsilon * sky.hits)
        if not weight.any():
            raise InputError("the apodisation leaves no weight anywhere. Make it narrower.")
        if self.purify_b:
            return {"weight": weight, "derivatives": pure.derivatives(weight)}
        return {"weight": weight}
