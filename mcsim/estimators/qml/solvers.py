"""The quadratic maximum-likelihood estimator (Efstathiou 2006, sections 3.1 and 4.2).

With C the covariance of the pixels x and P_l its derivative by one spectrum at multipole l,

    y_l = x' E_l x - tr(N E_l),   E_l = inverse(C) P_l inverse(C) / 2,

has the mean F C_l, where F_ll' = tr(E_l P_l') is the Fisher matrix. No P is ever formed: with the
filter v = Y' inverse(C) x, the first term is g (2l + 1) cl(v, v), where g is a half for an
auto-spectrum and otherwise 1. The band powers are y, binned and multiplied by the inverse of the
binned F; or, in the paper's rescaled form, y divided by the sum of F along each row.

This module holds the keys, and picks one of two solvers for the set-up. `dense` inverts C as a
matrix, and `iterative` applies the inverse of C to each map by iteration.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from msgspec import Meta

from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import Ell, Parts, Spec, sky_lmax_name
from mcsim.estimators.qml.dense import DenseSolver
from mcsim.estimators.qml.iterative import IterativeSolver
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters.base import BY_SPIN, Group
from mcsim.observation.cost import Cost, Size
from mcsim.sphere.bands import Bands

_BUFFER_EDGES = (1, 2, 4, 8)  # the ends of extra bands above the last, which absorb leakage


class QmlConfig(QuadraticConfig, frozen=True, tag="qml"):
    """The keys of `kind = "qml"`."""

    nside: Annotated[int, Meta(ge=1, le=8192)] | None = None
    smooth_fwhm_deg: Annotated[float, Meta(gt=0, le=90)] | None = None
    compress_lmax: Ell | None = None
    reshape: bool = True
    allow_for_aliasing: bool = True
    solver: Literal["dense", "iterative"] | None = None  # by default dense, if that fits
    variance_loss: Annotated[float, Meta(ge=0.01, le=1)] | None = None
    steps: Annotated[int, Meta(ge=1, le=5000)] | None = None

    buffer_multipoles: ClassVar[int] = _BUFFER_EDGES[-1]

    @property
    def iterates(self) -> bool:
        return self.solver == "iterative"

    @property
    def may_iterate(self) -> bool:
        """Whether the estimator's other settings allow QML to use the iterative solver."""
        return self.reshape and not (self.nside or self.compress_lmax)

    def with_defaults(self, size: Size) -> "QmlConfig":
        has_iterative_keys = self.solver is None and (self.steps or self.variance_loss)
        return msgspec.structs.replace(self, solver="iterative") if has_iterative_keys else self

    def layout(self, size: Size, inputs: Mapping[str, Spec]) -> Layout:
        if not size.has_adjoint:
            raise InputError(
                "the weights of qml need the transpose of the map-maker's filter in filter.code",
                "Give the transpose as filter.adjoint, or use a pcl estimator",
                kind="no adjoint",
            )
        if self.iterates and not self.may_iterate:
            raise InputError(
                "the iterative solver cannot compress the map, and cannot weight T and "
                "polarisation jointly",
                'Remove `nside`, `compress_lmax` and `reshape`, or set solver = "dense"',
                kind="conflicting keys",
            )
        if (self.steps or self.variance_loss) and not self.iterates:
            raise InputError(
                '`steps` and `variance_loss` apply only to solver = "iterative"',
                "Remove those keys, or change the solver",
                kind="conflicting keys",
            )
        if self.steps and self.variance_loss:
            raise InputError(
                "`steps` and `variance_loss` both set the number of iterations",
                "Keep only one of them",
                kind="conflicting keys",
            )
        if self.compress_lmax and (self.nside or self.smooth_fwhm_deg):
            raise InputError(
                "`compress_lmax` and `nside` with `smooth_fwhm_deg` are two different ways to "
                "compress the map",
                "Keep only one of them",
                kind="conflicting keys",
            )
        if self.smooth_fwhm_deg and not self.nside:
            raise InputError(
                "`smooth_fwhm_deg` applies only when QML resamples the map on a coarse grid",
                "Add that grid, for example nside = 16",
                kind="conflicting keys",
            )
        if self.nside and (self.nside > size.nside or self.nside & (self.nside - 1)):
            sky_nside = spelled("sky.nside", "the observation's nside")
            raise InputError(
                f"nside must be a power of two, and at most {sky_nside}, {size.nside}",
                "Choose such an nside for QML's coarse grid",
            )
        if self.compress_lmax and self.compress_lmax >= 3 * size.nside:
            raise InputError(
                f"compress_lmax must be at most {3 * size.nside - 1}, which is 3 nside - 1 for the "
                "map",
                "Lower compress_lmax",
            )
        limit = self._band_limit(size.lmax)
        name = sky_lmax_name() if limit == size.lmax else "the band limit of the compressed map"
        config = self
        if self.nside and not self.lmax and not isinstance(self.bands, tuple):
            config = msgspec.structs.replace(self, lmax=min(2 * self.nside, limit))
        return self._layout(size, config._bands(limit, name))

    def cost(self, layout: Layout, size: Size) -> Cost:
        per_channel = self._solver(layout, size.lmax).cost(layout, size)
        if self.may_iterate and not self.iterates:
            per_channel = replace(
                per_channel, cure=f'{per_channel.cure}, or set solver = "iterative"'
            )
        return per_channel.repeated(len(layout.channels))

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        solver = self._solver(spec.layout, parts.observation.lmax)
        parts = replace(parts, allows_for_aliasing=self.allow_for_aliasing)
        return solver.build(spec, parts, self._map_pairs(parts.observation))

    def _solver(self, layout: Layout, sky_lmax: int) -> DenseSolver | IterativeSolver:
        bands, groups = self._with_buffer(layout.bands, sky_lmax), self._groups(layout)
        if self.iterates:
            return IterativeSolver(
                bands=bands,
                groups=groups,
                deconvolve=self.deconvolve,
                remove_dipole=bool(self.remove_dipole),
                steps=self.steps,
                variance_loss=self.variance_loss,
                window_accuracy=self.window_accuracy,
            )
        return DenseSolver(
            bands=bands,
            groups=groups,
            deconvolve=self.deconvolve,
            remove_dipole=bool(self.remove_dipole),
            nside=self.nside,
            smooth_fwhm_deg=self.smooth_fwhm_deg,
            compress_lmax=self.compress_lmax,
            reshape=self.reshape,
            assumes_white_noise=self.assume_noise == "white",
            has_templates=bool(self.deproject),
        )

    def _band_limit(self, sky_lmax: int) -> int:
        """Return the highest multipole in the data, after any compression."""
        return min(sky_lmax, self.compress_lmax or (3 * self.nside - 1 if self.nside else sky_lmax))

    def _with_buffer(self, bands: Bands, sky_lmax: int) -> Bands:
        """Return `bands` with a few extra bands at higher l, which absorb leakage from there.

        The extra bands are estimated but not reported.
        """
        top = self._band_limit(sky_lmax) + 1
        width = int(np.median(np.diff(bands.edges)))
        steps = [max(step, width) for step in _BUFFER_EDGES]
        extra = {min(bands.edges[-1] + step, top) for step in steps}
        return replace(bands, edges=tuple(sorted({*bands.edges, *extra})))

    def _groups(self, layout: Layout) -> list[Group]:
        """Return the fields that QML needs, in the groups that it weights jointly.

        The groups are (T,) and (E, B) if `reshape` is set. Otherwise all the needed fields form one
        group.
        """
        wanted = {field.plain for spectrum in layout.spectra for field in spectrum}
        groups = [group for group in BY_SPIN if wanted & set(group)]
        return groups if self.reshape else [sum(groups, ())]
