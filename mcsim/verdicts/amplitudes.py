"""Compare the scatter of each spectrum's overall amplitude with what a covariance predicts.

Lensing, or an error of the gain, moves all the bands of a spectrum together. That can raise the
error of a fitted parameter a great deal, while no single band shows it. The amplitude of a spectrum
with the band powers C_b is

    A = sum over b of w_b C_b,  with  w_b proportional to t_b / sigma_b².

The template t holds the expected band powers. With no noise on the full sky, sigma_b² is
2 t_b² / n_b for n_b modes, and A is the mean of C_b / t_b weighted by the modes. A covariance V of
the band powers predicts that A has the variance w' V w.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance import CORRECTED, EXACT
from mcsim.inference import judging
from mcsim.inference.corrected import rows_that_test
from mcsim.inference.moments import GroupSums, Moments
from mcsim.inference.scatter import Scatter, SigmaDeviation, band_modes
from mcsim.verdicts.labels import CentredBands
from mcsim.verdicts.record import Record


class AmplitudeSample(NamedTuple):
    """The bands and the skies from which amplitudes are measured."""

    first_band: int
    last_band: int
    is_held_out: bool  # whether only the skies that can test the "corrected" covariance are used

    @classmethod
    def of(cls, record: Record, model: str, bands: Array | None = None) -> "AmplitudeSample":
        """Return the sample that tests a covariance `model` in consecutive `bands`, or in all."""
        first, last = (0, len(record.ell) - 1) if bands is None else bands[[0, -1]].tolist()
        return cls(first, last, record.is_built_in(model, CORRECTED))

    @property
    def key(self) -> str:
        bands = f"bands {self.first_band}-{self.last_band}"
        return f"{bands}, odd rows" if self.is_held_out else bands

    @property
    def rows(self) -> slice:
        return rows_that_test(CORRECTED) if self.is_held_out else slice(None)

    def weights(self, record: Record) -> Array:
        bands = np.arange(self.first_band, self.last_band + 1)
        return amplitude_weights(record, record.entries(record.spectra, bands))


def amplitudes_of(weights: Array, samples: Array) -> Array:
    """Return the amplitudes (sky, spectrum) of some skies' band powers."""
    samples = samples.reshape(-1, *weights.shape)
    return np.vecdot(np.where(weights != 0, samples, 0), weights)  # a band that is lacking is NaN


def scatter_of_amplitudes(
    weights: Array, of_bands: Scatter, sums: Moments, groups: GroupSums | None
) -> Scatter:
    """Turn sums over the skies' amplitudes into their sample moments, with shape (spectrum,).

    `of_bands` holds the moments of the band powers. An effect that moves all the bands together
    does not average down with their modes, and a sample may happen to lack its outliers. So the
    excess kurtosis is kept above 3 s^(4/3), which is that of a Gaussian plus the square of one
    normal deviate, as from a drawn angle. Here s is the measured skewness, raised by three
    standard errors.
    """
    # Independent bands add their variances and their fourth cumulants.
    parts = weights**2 * of_bands.variance
    cumulants, ones = np.vecdot(parts**2, of_bands.excess_kurtosis), np.ones(len(weights))
    modes = np.divide(12 * parts.sum(axis=1) ** 2, cumulants, out=ones, where=cumulants > 0)
    scatter = Scatter.of(sums, modes)
    skewness = np.abs(scatter.skewness) + 3 * np.sqrt(6 / sums.count)
    kurtosis = np.maximum(scatter.excess_kurtosis, 3 * skewness ** (4 / 3))
    scatter = replace(scatter, excess_kurtosis=kurtosis)
    return scatter.in_groups(groups) if groups else scatter


_measured: WeakKeyDictionary[Record, dict[object, Scatter]] = WeakKeyDictionary()


class Amplitudes(NamedTuple):
    """The overall amplitude of each spectrum, and how it scatters in some simulated skies."""

    weights: Array  # (spectrum, band)
    scatter: Scatter  # (spectrum,)

    @classmethod
    def of(cls, record: Record, sample: AmplitudeSample) -> "Amplitudes":
        """Return the amplitudes that `record` stores, or else measure them in all its skies."""
        weights = sample.weights(record)
        if sample.key in record.amplitudes:
            return cls(weights, record.amplitudes[sample.key])
        return cls.measured(record, weights, sample, record.realisations)

    @classmethod
    def measured(
        cls, record: Record, weights: Array, sample: AmplitudeSample, count: int
    ) -> "Amplitudes":
        """Measure the amplitudes with these `weights` in the first `count` skies of `record`."""
        known, key = _measured.setdefault(record, {}), (weights.tobytes(), sample, count)
        if key not in known:
            parts = [amplitudes_of(weights, rows) for rows in record.chunks(0, count)]
            values, groups = np.concatenate(parts)[sample.rows], None
            sums = Moments.empty(len(weights), covariance=False)
            sums.add(values)
            if (labels := record.noise_map_numbers) is not None:
                groups = GroupSums.empty(labels.max() + 1, len(weights))
                groups.add(labels[:count][sample.rows], values - sums.mean)
            known[key] = scatter_of_amplitudes(weights, record.scatter, sums, groups)
        return cls(weights, known[key])


def amplitude_weights(record: Record, entries: Array) -> Array:
    """Return the weight w of each band power in its spectrum's amplitude, as (spectrum, band).

    Only the band powers with the flattened indices `entries` get a weight. The weights do not
    depend on the simulated skies, and are the same for every covariance that is tested.

    The template t is the expected band powers, if one sky measures their amplitude to better than
    100%. Otherwise, as for EB or a null test, t is the power of signal and noise that would give
    each band its sigma by Knox's formula, t_b = sigma_b sqrt(n_b / 2).
    """
    variance = np.zeros(record.expected.shape)
    variance.flat[entries] = _reference_variance(record).flat[entries]
    inverse = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
    expected = np.nan_to_num(record.expected) if record.has_windows else np.zeros_like(variance)
    modes = np.ones(1)
    if not isinstance(record.bands, CentredBands):
        modes = band_modes(record.ell_min, record.ell_max, 1.0)
    is_detected = np.vecdot(expected**2, inverse) >= 1
    template = np.where(is_detected[:, None], expected, np.sqrt(variance * modes / 2))
    # If no covariance gives a spectrum any variance, its amplitude is the plain sum of its bands.
    weights = np.zeros_like(variance)
    weights.flat[entries] = 1
    norm = np.vecdot(template**2, inverse)[:, None]
    return np.divide(template * inverse, norm, out=weights, where=norm > 0)


def _reference_variance(record: Record) -> Array:
    """Return the variances sigma_b² that set the weights, with shape (spectrum, band).

    They are those of the exact covariance, or else of the most trusted covariance that does not
    come from the simulations. Where its variance is not positive, the next covariance is used.
    """
    models = sorted(record.models_by_trust, key=lambda model: not record.is_built_in(model, EXACT))
    variance = np.zeros(record.expected.shape)
    for model in reversed(models):
        if not record.is_built_in(model, CORRECTED) and not record.measured_on(model):
            variance = np.where(record.variance(model) > 0, record.variance(model), variance)
    return variance


def amplitude_deviation(
    record: Record, model: str, amplitudes: Amplitudes, spectra: Sequence[str]
) -> SigmaDeviation:
    """Compare the scatter of the amplitude of each of some `spectra` with a covariance model."""
    rows = [record.position(name) for name in spectra]
    predicted = [_predicted(record, model, row, amplitudes.weights[row]) for row in rows]
    return SigmaDeviation(amplitudes.scatter[rows], *np.transpose(predicted))


def _predicted(record: Record, model: str, row: int, weights: Array) -> tuple[float, float]:
    """Return the variance w' V w of one spectrum's amplitude, and the relative error of its root.

    The error comes from any random probe vectors that estimated V. It is the mean error of the
    bands' sigmas, weighted by w_b² V_bb. That is cautious, as those errors partly cancel in a sum.
    """
    bands = np.flatnonzero(weights)
    block = record.matrix(model)[row, :, row][np.ix_(bands, bands)]
    weights, errors = weights[bands], record.probe_error(model)[row, bands]
    shares = weights**2 * np.abs(block.diagonal())
    return weights @ block @ weights, np.average(errors, weights=shares) if shares.any() else 0.0


def amplitude_fault(
    record: Record, model: str, simulated: Record | None = None, risk: float = judging.RISK
) -> str:
    """Say how the spectra's overall amplitudes refute a covariance model, or return "".

    They refute it if the sigma of one of them is shown to be more than 5% off. The result is a
    clause, such as "the overall amplitude of BB scatters by 1.18 times its predicted sigma".

    The skies come from `simulated` if it is given, and otherwise from `record`. A spectrum that
    holds only rounding error in some band is not tested, and neither is a spectrum of one band.
    `risk` is the allowed probability of refuting a right covariance.
    """
    simulated = simulated or record
    if simulated.realisations < judging.FEWEST_REALISATIONS:
        return ""
    rows = [simulated.position(name) for name in record.spectra]
    is_tested = ~simulated.buried[rows].any(axis=1) & (np.sum(~record.absent, axis=1) > 1)
    spectra = [name for name, tested in zip(record.spectra, is_tested, strict=True) if tested]
    if not spectra:
        return ""
    sample = AmplitudeSample.of(record, model)
    if simulated is record and sample.key in record.amplitudes:
        amplitudes = Amplitudes.of(record, sample)
    elif count := simulated.rows_to_glance_at:
        weights = np.zeros(simulated.expected.shape)
        weights[rows] = sample.weights(record)
        _, scatter = Amplitudes.measured(simulated, weights, sample, count)
        amplitudes = Amplitudes(weights[rows], scatter[rows])
    else:
        return ""
    deviation = amplitude_deviation(record, model, amplitudes, spectra)
    judgement = judging.judge(deviation, judging.HOLDS_WITHIN, risk)
    if judgement.outcome != "disagrees":
        return ""
    start = f"the overall amplitude of {spectra[judgement.worst]}"
    if deviation.model_variance[judgement.worst] <= 0:
        return f"{start} scatters, but has no positive predicted variance"
    return f"{start} scatters by {1 + judgement.deviation:.3g} times its predicted sigma"
