"""The harmonic ILC with the weights of the model, which is a quadratic estimator.

Every channel is multiplied by the same pixel weight, and transformed by the filter Phi of PCL. The
cleaned modes of T, of E or of B are

    sum over the channels c of w_c f_c Phi x_c.

Here x_c is the channel's map, f_c(l) brings it to a common beam, and w_c is its weight in the band
that holds l. The spectra of the cleaned modes are binned, and multiplied by the inverse K of their
binned response to the CMB. So the band powers of a CMB that is flat within each band are unbiased.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import step
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.bands import decoupling, require_enough_left
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.cleaning import (
    Cleaning,
    cmb_spectra,
    for_the_cmb,
    in_every_pair,
    sharpest_beam,
)
from mcsim.estimators.ilc.common_beam import CommonBeam
from mcsim.estimators.ilc.weights import Channels, Weigher
from mcsim.estimators.quadratic import Quadratic
from mcsim.filters.scaled import Scaled
from mcsim.observation.batch import Batch
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import TEB, Field, Spectrum
from mcsim.sphere.matrix import BlockMatrix, Spectra

# If the weighted channels hold this many times more power than their sum, the rounding errors of
# single precision would show in the exact covariance.
_DEEP_CANCELLATION = 1e3


@dataclass(frozen=True, kw_only=True)
class ModelIlc(Quadratic):
    """The ILC whose weights come from the model of the sky and the noise.

    Its band powers are K w' C w. Here C holds the binned pseudo-spectra of all pairs of channels at
    the common beam, without their noise bias. The weights are w, and K undoes the mode coupling and
    the common beam. `form` describes the same estimator as a sum of the channels' weighted modes,
    because the exact covariance of that sum is much cheaper than the covariance of all of C.
    """

    pairs: Quadratic  # measures C
    weigher: Weigher
    weights: Mapping[Field, Array]  # with shape (band, 1, channel)
    inverse: BlockMatrix  # K

    def measure(self, batch: Batch) -> Array:
        cleaned = self.weigher.channels.summed(self.pairs.measure(batch), self.weights)
        return self.decoupled(cleaned)

    def decoupled(self, cleaned: Mapping[Spectrum, Array]) -> Array:
        """Apply K to the cleaned pseudo-spectra, each of which has the shape (band, sky)."""
        return self.inverse.apply(np.array([cleaned[column] for column in self.inverse.columns]))

    def take_in(self, batch: Batch, channel: str) -> None:
        self.pairs.take_in(batch, channel)

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        read = (column for row, column in self.inverse.blocks if row == spectrum)
        return {field.of(name) for pair in read for field in pair for name in self.layout.channels}

    def cleaned_power(self, power: Array) -> Array:
        """Return the six C_l that the ILC would find on the full sky, with no beam.

        `power` holds the beamed C_l of all pairs of channels, with shape (spectrum, l). The result
        is zero outside the estimator's bands.
        """
        fields, count = self.observation.fields, self.form.lmax + 1
        beam = sharpest_beam(self.observation, self.layout.channels)[:, :count]
        summing = np.zeros((count, len(TEB), len(fields)))
        for name, filter in self.form.filters.items():
            assert isinstance(filter, Scaled)
            columns = [fields.index(field.of(name)) for field in TEB]
            gains = np.divide(filter.gains, beam, out=np.zeros(beam.shape), where=beam > 0)
            summing[:, range(len(TEB)), columns] = gains.T
        cleaned = summing @ fields.matrices(power[:, :count]) @ summing.mT
        spectra = [cleaned[:, a, b] for a, b in TEB.pairs]
        return np.pad(spectra, [(0, 0), (0, power.shape[1] - count)])

    @property
    def of_single_channels(self) -> Quadratic:
        return self.pairs


def model_ilc(
    spec: Spec, parts: Parts, pairs: Quadratic, noise: Array, deconvolve: bool
) -> ModelIlc:
    """Build the ILC whose weights come from the assumed spectra of the sky and the noise.

    `pairs` measures the binned pseudo-spectra of all pairs of channels at the common beam. `noise`
    is the noise in those spectra for the mean of the splits, with shape (spectrum, band).
    """
    layout, observation = spec.layout, parts.observation
    channels, beam = Channels(layout.measured), CommonBeam.of(observation, layout)
    cmb = cmb_spectra(parts.real_sky, observation.lmax)
    of_cmb = pairs.windows.apply(in_every_pair(cmb, observation.fields.spectra))
    weigher, powers = Weigher.of(channels, beam, of_cmb), (pairs.expected + noise)[..., None]
    weights = {field: solution.weights for field, solution in weigher.solve(powers).items()}

    summing, first = channels.summing(weights), layout.channels[0]
    weight, unscaled = pairs.form.weights[first], pairs.pixel_weights[first]
    mean_square = float(np.mean(observation.grid.sky_mean(weight**2)))
    undoing = _Undoing(
        beam.beam,
        mean_square=mean_square if observation.is_filtered else None,
        factor=None if deconvolve else float(unscaled.max() / weight.max()) ** 2,
    )
    solved = parts.cache.once(_solve, summing, pairs.windows, layout.spectra, layout.bands, undoing)
    from_pairs, errors = solved.inverse @ summing, pairs.calibration
    cleaning = Cleaning._of_windows(solved.windows, layout.channels, observation.theory, cmb)
    by_kind = {field.kind: read_only(weights[field][:, 0].T.copy()) for field in weights}
    needs_double = any(
        _cancels_deeply(channels.matrices(powers, Spectrum(field, field)), weights[field])
        for field in weights
    )
    return ModelIlc(
        spec=spec,
        observation=observation,
        windows=solved.windows,
        noise_bias=from_pairs.apply(pairs.noise_bias),
        pixel_weights=pairs.pixel_weights,
        chosen=pairs.chosen,
        calibration=errors and Calibration(from_pairs.apply(errors.mean_errors)),
        warnings=pairs.warnings,
        cleaning=replace(cleaning, weights=by_kind),
        form=_as_sum_of_modes(pairs, beam, weights, solved.inverse, needs_double),
        pairs=pairs,
        weigher=weigher,
        weights=weights,
        inverse=solved.inverse,
    )


@dataclass(frozen=True)
class _Undoing:
    """What is needed to undo the mode coupling of the cleaned pseudo-spectra."""

    beam: Array  # the common beam, with shape (field, l)
    mean_square: float | None  # of the pixel weight; given only if a map-maker filters the maps
    factor: float | None  # with deconvolve = false, the factor on the binned pseudo-spectra


@dataclass(frozen=True)
class _Deconvolution:
    inverse: BlockMatrix  # K, from the binned pseudo-spectra of the cleaned modes to band powers
    windows: BlockMatrix  # from the theory spectra of all pairs of channels to band powers


@step("ILC decoupling", version=1)
def _solve(
    summing: BlockMatrix, of_pairs: BlockMatrix, wanted: Spectra, bands: Bands, undoing: _Undoing
) -> _Deconvolution:
    """Return the ILC's decoupling matrix and band windows for the `wanted` spectra.

    `of_pairs` holds the windows of the spectra of all pairs of channels, and `summing` turns those
    spectra into the cleaned ones.
    """
    coupled = summing @ of_pairs
    if undoing.factor is not None:
        inverse = BlockMatrix.diagonal(undoing.factor * np.eye(len(bands)), coupled.rows)
    else:
        beams = np.array([undoing.beam[a] * undoing.beam[b] for a, b in TEB.pairs])
        without_beams = np.divide(1, beams, out=np.zeros(beams.shape), where=beams > 0)
        response = (
            for_the_cmb(coupled).scale_columns(without_beams).over(coupled.rows, coupled.rows)
        )
        if undoing.mean_square is not None:
            require_enough_left(response, undoing.mean_square * bands.matrix.sum(axis=1), bands)
        inverse = decoupling(
            lambda wider: bands.merge_rows(response, wider), beams[TEB.rows(coupled.rows)], bands
        )
    inverse = inverse.over(wanted)
    return _Deconvolution(inverse, inverse @ coupled)


def _cancels_deeply(covariance: Array, weights: Array) -> bool:
    """Return whether the ILC's sum over channels cancels almost all their power, in any band.

    Such a sum needs double precision. `covariance` holds the channels' spectra, with shape
    (band, 1, channel, channel). `weights` has the shape (band, 1, channel).
    """
    terms = weights[..., None] * covariance * weights[..., None, :]
    return bool(
        (np.einsum("bscc->b", terms) > _DEEP_CANCELLATION * terms.sum(axis=(1, 2, 3))).any()
    )


def _as_sum_of_modes(
    pairs: Quadratic,
    beam: CommonBeam,
    weights: Mapping[Field, Array],
    inverse: BlockMatrix,
    needs_double: bool,
) -> QuadraticForm:
    """Describe the ILC as an estimator of the sum of the channels' weighted modes.

    The exact covariance is computed from this description. With `needs_double`, it is computed in
    double precision, whatever the precision of the observation.
    """
    precision = np.dtype(float) if needs_double else pairs.observation.precision
    form, bands = pairs.form, pairs.layout.bands
    in_band, gains = bands.unbinning(bands.lmax) > 0, np.zeros(beam.factors.shape)
    for field, by_band in weights.items():
        gains[:, TEB.index(field)] = (in_band @ by_band[:, 0]).T
    by_channel = zip(pairs.layout.channels, gains * beam.factors, strict=True)
    return QuadraticForm(
        filters={name: Scaled(form.filters[name], gain) for name, gain in by_channel},
        map_pairs=form.map_pairs,
        decoupling=bands.spread(inverse),
        binning=bands,
        observation=form.observation.changed(lambda channel: replace(channel, precision=precision)),
        noise_maps=form.noise_maps,
    )
