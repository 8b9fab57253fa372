"""The settings of a QML estimator, and the helpers that its two solvers share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, Self

import msgspec
import numpy as np
from msgspec import Meta

from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import Ell, Parts, Spec, sky_lmax_name
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters.base import BY_SPIN, Group
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.observation.cost import Size
from mcsim.observation.model import ChannelModel
from mcsim.sphere.bands import Bands

# Extra bands above the last band absorb leakage. They end at least this many multipoles above it.
_BUFFER_EDGES = (1, 2, 4, 8)


class QmlSettings(QuadraticConfig, frozen=True):
    """The keys of `kind = "qml"`. The subclass `QmlConfig` passes them to a solver."""

    nside: Annotated[int, Meta(ge=1, le=8192)] | None = None
    smooth_fwhm_deg: Annotated[float, Meta(gt=0, le=90)] | None = None
    compress_lmax: Ell | None = None
    reshape: bool = True
    allow_for_aliasing: bool = True
    solver: Literal["dense", "iterative"] | None = None  # by default dense, if memory allows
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

    def with_defaults(self, size: Size) -> Self:
        has_iterative_keys = self.solver is None and (self.steps or self.variance_loss)
        return msgspec.structs.replace(self, solver="iterative") if has_iterative_keys else self

    def layout(self, size: Size, inputs: Mapping[str, Spec]) -> Layout:
        if not size.has_adjoint:
            raise InputError(
                "a qml estimator needs the transpose of the map-maker's filter, but filter.code "
                "gives only the filter itself",
                "Give the transpose as filter.adjoint, or use a pcl estimator",
                kind="no adjoint",
            )
        if self.iterates and not self.may_iterate:
            key = "nside" if self.nside else "compress_lmax" if self.compress_lmax else "reshape"
            raise InputError(
                "QML's iterative solver cannot compress the map, and cannot weight T and "
                "polarisation jointly (reshape = false)",
                f'Remove `{key}`, or set solver = "dense"',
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
                "QML can compress the map to harmonic modes (`compress_lmax`) or to a coarse grid "
                "(`nside`, `smooth_fwhm_deg`), but not both",
                "Remove the keys of one of these methods",
                kind="conflicting keys",
            )
        if self.nside or self.smooth_fwhm_deg:
            self._require_coarser_grid(size.grid)
        if self.compress_lmax and self.compress_lmax > size.grid.highest_ell:
            raise InputError(
                f"compress_lmax must be at most {size.grid.highest_ell}, which is the highest "
                f"multipole of a map with {size.grid}",
                "Lower compress_lmax",
            )
        limit = self._band_limit(size.lmax)
        name = sky_lmax_name() if limit == size.lmax else "the band limit of the compressed map"
        config = self
        if self.nside and not self.lmax and not isinstance(self.bands, tuple):
            config = msgspec.structs.replace(self, lmax=min(2 * self.nside, limit))
        return self._layout(size, config._bands(limit, name))

    def _require_coarser_grid(self, grid: Grid) -> None:
        """Raise InputError unless `nside` names a grid to which maps on `grid` can be resampled."""
        if not isinstance(grid, Healpix):
            raise InputError(
                "QML's `nside` and `smooth_fwhm_deg` resample HEALPix maps, but the grid is CAR",
                "Remove those keys. To make the matrices smaller, set `compress_lmax`",
                kind="conflicting keys",
            )
        if not self.nside:
            raise InputError(
                "`smooth_fwhm_deg` applies only when QML resamples the map on a coarse grid",
                "Add that grid, for example nside = 16",
                kind="conflicting keys",
            )
        if self.nside > grid.nside or self.nside & (self.nside - 1):
            sky_nside = spelled("sky.nside", "the observation's nside")
            raise InputError(
                f"QML's nside must be a power of two, and at most {sky_nside}, {grid.nside}",
                "Change the estimator's `nside`, which sets its coarse grid",
            )

    def assumed_channel(self, name: str, parts: Parts) -> ChannelModel:
        """Return the signal and noise that QML's weights assume in the channel `name`.

        A real sky has power beyond the band limit, which is aliased to lower multipoles. With
        `allow_for_aliasing`, that power is counted as extra noise.
        """
        channel = parts.observation.channels[name]
        if not self.allow_for_aliasing:
            return channel
        return parts.real_sky.as_noise(name, channel, parts.cache)

    def _band_limit(self, sky_lmax: int) -> int:
        """Return the highest multipole in the data, after any compression."""
        return min(sky_lmax, self.compress_lmax or (3 * self.nside - 1 if self.nside else sky_lmax))

    def with_buffer(self, bands: Bands, sky_lmax: int) -> Bands:
        """Return `bands` with a few extra bands added at higher l.

        The extra bands absorb power that would otherwise leak into the last of `bands`. They are
        estimated but not reported.
        """
        top = self._band_limit(sky_lmax) + 1
        width = int(np.median(np.diff(bands.edges)))
        steps = [max(step, width) for step in _BUFFER_EDGES]
        extra = {min(bands.edges[-1] + step, top) for step in steps}
        return replace(bands, edges=tuple(sorted({*bands.edges, *extra})))

    def groups(self, layout: Layout) -> list[Group]:
        """Return the fields that QML needs, in the groups that it weights jointly.

        The groups are (T,) and (E, B) if `reshape` is set. Otherwise all the needed fields form one
        group.
        """
        wanted = {field.plain for spectrum in layout.spectra for field in spectrum}
        groups = [group for group in BY_SPIN if wanted & set(group)]
        return groups if self.reshape else [sum(groups, ())]
