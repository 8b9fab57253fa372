"""The settings of the harmonic ILC, and how it is built on a pseudo-C_l estimator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Literal, Self, cast

import numpy as np

from mcsim.base.arrays import Array, read_only
from mcsim.base.errors import InputError
from mcsim.covariance import EXACT
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import BuiltEstimator, Parts, Spec
from mcsim.estimators.cleaning import require_several
from mcsim.estimators.ilc.common_beam import ToCommonBeam
from mcsim.estimators.ilc.of_data import data_ilc
from mcsim.estimators.ilc.of_model import model_ilc
from mcsim.estimators.pcl.decoupling import Decoupler
from mcsim.estimators.pcl.pseudo_spectra import PclConfig
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.selection import selected
from mcsim.filters.base import LocalFilter
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA, TEB, between, fields_in


class IlcConfig(PclConfig, frozen=True, tag="ilc"):
    """The settings of the harmonic ILC (`kind = "ilc"`), and the code that builds it."""

    weights: Literal["model", "data"] = "model"

    decoupler: ClassVar[type[Decoupler]] = ToCommonBeam
    sums_channels: ClassVar[bool] = True

    @property
    def is_quadratic(self) -> bool:
        """Whether the weights are fixed, so that the band powers are quadratic in the maps."""
        return self.weights == "model"

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,) if self.is_quadratic else ()

    def with_defaults(self, size: Size) -> Self:
        return super().with_defaults(size) if self.is_quadratic else self

    def combinable(self) -> bool:
        return False

    def _layout(self, size: Size, bands: Bands) -> Layout:
        if self.difference is not None:
            raise InputError(
                "an ilc estimator cannot be a null test, so it takes no `difference`",
                'Test the channels themselves, with an estimator of kind = "pcl"',
                kind="conflicting keys",
            )
        channels, spectra = self._channels(size), selected(SPECTRA, self.spectra)
        require_several(channels, size.fields, "an ilc estimator")
        # A mask mixes E with B, and a map-maker's filter may also mix them with T.
        spins = {field.polarised for field in (TEB if size.filtered else fields_in(spectra))}
        between_channels = tuple(
            spectrum
            for spectrum in size.fields.spectra_among(channels)
            if {field.polarised for field in spectrum} <= spins
        )
        return Layout(spectra, bands, size.fields, between_channels)

    def cost(self, layout: Layout, size: Size) -> Cost:
        size, bands, first = replace(size, footprints=1), layout.bands, layout.channels[0]
        every_ell = Bands.of_width(1, bands.lmax, lmin=bands.edges[0])
        coupling = super().cost(Layout(between(first, first), every_ell, layout.fields), size)
        pairs, channels = super().cost(layout, size), len(layout.channels)
        sums = Work(passes=30 * len(bands) * channels**2, calls=20)
        if not self.is_quadratic:
            sums = sums * 3 + Work(passes=3 * len(bands) * (2000 + channels**3))
        return Cost(
            stored_bytes=coupling.stored_bytes + 2 * pairs.stored_bytes,
            setup_bytes=coupling.setup_bytes + pairs.setup_bytes,
            serial=coupling.serial + pairs.serial,
            shared=coupling.shared,
            each=pairs.each + sums * (1 / size.splits),
            cure="lower its lmax, or keep fewer `channels`",
        )

    def build(self, spec: Spec, parts: Parts) -> BuiltEstimator:
        common = _on_common_sky(parts.observation, spec.layout.channels)
        of_pairs = replace(spec, layout=spec.layout.measured)
        pairs = self.quadratic(of_pairs, replace(parts, observation=common))
        pairs = replace(pairs, has_precise_spectra=True)
        noise = self._noise_of_mean(pairs, parts)
        ilc = model_ilc(spec, parts, pairs, noise, self.deconvolve)
        return ilc if self.is_quadratic else data_ilc(ilc, noise, parts.cache)

    def _noise_of_mean(self, pairs: Quadratic, parts: Parts) -> Array:
        """Return the noise in the binned pseudo-spectra of `pairs`, for the mean of the splits."""
        form, splits = pairs.form, pairs.observation.splits
        if splits == 1:
            return pairs.noise_bias
        of_model = replace(parts, observation=form.observation, noise_maps=None)
        every_pair = MapPairs(np.ones((splits, splits), int), splits**2)
        filters = cast(Mapping[str, LocalFilter], form.filters)
        decoupler = self._decoupler(filters, form.weights, None, pairs.spec, of_model)
        return form.decoupling.apply(self._noise(decoupler, every_pair, of_model)[0])


def _on_common_sky(observation: ObservationModel, names: tuple[str, ...]) -> ObservationModel:
    """Give the channels `names` one mask and one map of hits, so that they get one pixel weight.

    Foregrounds would not cancel between channels that had different pixel weights. The mask is the
    least of the channels' masks in each pixel, and the hits are the mean of their relative hits.
    The noise of each channel is unchanged.
    """
    channels = [observation.channels[name] for name in names]
    mask = read_only(np.min(np.broadcast_arrays(*(channel.mask for channel in channels)), axis=0))
    if not mask.any(axis=-1).all():
        raise InputError(
            "an ilc estimator uses only the sky that all its channels see, and they share no pixel",
            "In `channels`, name only channels whose masks and hits overlap",
            kind="empty mask",
        )
    hits = read_only(np.mean([channel.hits for channel in channels], axis=0))
    changed = {name: replace(observation.channels[name], mask=mask, hits=hits) for name in names}
    return replace(observation, channels={**observation.channels, **changed})
