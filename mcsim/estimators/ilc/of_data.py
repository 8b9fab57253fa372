"""The harmonic ILC with weights that are found from each sky's own spectra, in each band.

Let w be the weights of n channels, C their measured spectra of signal plus noise, and N their
noise. In a band of nu modes, the cleaned power s = w' C w is too low by the fraction (n - 1) / nu
(Delabrouille et al. 2009).

The weights also scatter about their best values, with the covariance s Q / (nu - n + 1), where Q is
defined in `mcsim.estimators.ilc.weights`. This scatter raises the cleaned noise w' N w by
s trace(N Q) / (nu - n + 1). It does not raise s, which the weights were chosen to minimise. So
mcsim subtracts the cleaned noise without this increase. Otherwise the bias could be twice as large.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.covariance import isotropic
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.ilc.of_model import ModelIlc
from mcsim.estimators.quadratic import Quadratic
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.batch import Batch
from mcsim.sphere import pixels
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA, TEB, Field, Spectrum, fields_in
from mcsim.sphere.modes import multiplicity

# Weights from the data need more modes in a band than the number of channels plus this. With fewer
# modes, the noise of the cleaned map has no finite variance.
_SPARE_MODES = 2


@dataclass(frozen=True, kw_only=True)
class DataIlc(BuiltEstimator):
    """The ILC whose weights are found anew for each sky.

    It is not quadratic in the maps. Its band windows and expected band powers are copied from
    `of_model`, the ILC whose weights are fixed by the assumed sky and noise.
    """

    of_model: ModelIlc
    spare_modes: Mapping[Field, Array]  # nu - n + 1, for each band

    def measure(self, batch: Batch) -> Array:
        pairs, weigher = self.of_model.pairs, self.of_model.weigher
        signal, noise, channels = pairs.measure(batch), pairs.noise_in(batch), weigher.channels
        solutions = weigher.solve(signal + noise)
        weights = {field: solution.weights for field, solution in solutions.items()}
        cleaned, totals = (channels.summed(powers, weights) for powers in (signal, signal + noise))
        for field, solution in solutions.items():
            auto = Spectrum(field, field)
            by_channel = np.einsum("bscc->bsc", channels.matrices(noise, auto)) * solution.freedom
            trace = np.ascontiguousarray(by_channel).sum(axis=2)
            cleaned[auto] += totals[auto] * trace / self.spare_modes[field][:, None]
        return self.of_model.decoupled(cleaned)

    def weights_of(self, batches: Iterable[Batch]) -> dict[Field, Array]:
        """Return each field's weights for some skies, with shape (sky, channel, band)."""
        pairs, parts = self.of_model.pairs, dict[Field, list[Array]]()
        for batch in batches:
            solutions = self.of_model.weigher.solve(pairs.measure(batch) + pairs.noise_in(batch))
            for field, (weights, _) in solutions.items():
                parts.setdefault(field, []).append(np.moveaxis(weights, 0, -1)[batch.wanted])
        return {field: np.concatenate(weights) for field, weights in parts.items()}

    def take_in(self, batch: Batch, channel: str) -> None:
        self.of_model.take_in(batch, channel)

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        return self.of_model.fields_read(spectrum)

    @property
    def of_single_channels(self) -> Quadratic:
        return self.of_model.pairs


def data_ilc(ilc: ModelIlc, noise: Array, cache: SetupCache) -> DataIlc:
    """Return the ILC that is like `ilc`, but finds its weights from each sky.

    `noise` is the modelled noise in the spectra of all pairs of channels, for the mean of the
    splits. Raises InputError if a band has too few modes.
    """
    assert ilc.cleaning is not None
    totals, noises = (
        ilc.weigher.channels.summed(powers[..., None], ilc.weights)
        for powers in (ilc.pairs.expected + noise, noise)
    )
    modes = _modes(ilc, totals, noises, cache)
    counts = {field: usable.sum(axis=1) for field, usable in ilc.weigher.usable.items()}
    needed = fields_in(column for _, column in ilc.inverse.blocks)
    for field in needed:
        _require_enough_modes(modes[field], counts[field], ilc.layout.bands)
    lost = {field: (counts[field] - 1) / modes[field] for field in modes}
    # To first order, a cross-spectrum loses the fraction (n - 1) / nu for each of its two fields.
    bias = [
        -totals[spectrum][:, 0] * sum(lost[field] for field in dict.fromkeys(spectrum))
        for spectrum in ilc.inverse.columns
    ]
    largest = max(lost[field].max() for field in needed)
    shared = {name: getattr(ilc, name) for name in BuiltEstimator.__dataclass_fields__}
    own: dict[str, Any] = {
        "cleaning": replace(ilc.cleaning, ilc_bias=ilc.inverse.apply(np.array(bias))),
        "caveat": Notice(
            "the ILC finds its weights from the map itself, which biases its band powers and any "
            f"parameter that is fitted to them. The band powers lose up to about {largest:.1%} of "
            "the cleaned signal plus noise. Where the spectrum is steep, the bias can be larger, "
            "and of either sign. It is not subtracted, and there is no analytic covariance",
            'Measure the bias and the errors on simulated skies, or set weights = "model"',
            kind="ilc bias",
        ),
    }
    # The limit of 1 matters only for a field that no wanted spectrum depends on.
    spare_modes = {field: (modes[field] - counts[field] + 1).clip(1) for field in modes}
    return DataIlc(**shared | own, of_model=ilc, spare_modes=spare_modes)


def _modes(
    ilc: ModelIlc,
    totals: Mapping[Spectrum, Array],
    noises: Mapping[Spectrum, Array],
    cache: SetupCache,
) -> dict[Field, Array]:
    """Return the effective number of modes that determine the ILC's weights, by field and band.

    The weights have errors because the cleaned map is correlated by chance with the differences
    between channels. Those differences are treated as noise with a variance proportional to
    1 / hits. The cleaned map is treated as uniform signal plus such noise. `totals` holds the mean
    power of the cleaned map, and `noises` the power of its noise, each with shape (band, 1).
    """
    layout, form = ilc.layout, ilc.pairs.form
    first, weight = form.observation.channels[layout.channels[0]], form.weights[layout.channels[0]]
    of_signal = of_noise = (weight / weight.max(axis=-1, keepdims=True)) ** 2
    if any(power.any() for power in noises.values()):
        of_noise = np.divide(of_signal, first.hits, out=0 * of_signal, where=first.hits > 0)
    by_signal, by_noise = (
        cache.once(_inverse_modes, variance, of_noise, form.observation.grid, layout.bands)
        for variance in (of_signal, of_noise)
    )
    modes = {}
    for field in ilc.weights:
        auto, row = Spectrum(field, field), TEB.index(field)
        share = (noises[auto] / totals[auto].clip(1e-300))[:, 0].clip(0, 1)
        modes[field] = 1 / ((1 - share) * by_signal[row] + share * by_noise[row])
        if form.transfer is not None:  # a map-maker's filter leaves fewer modes
            rows = layout.fields.rows(auto.of(name, name) for name in layout.channels)
            modes[field] *= isotropic.share_of_modes(form)[rows].min(axis=0).clip(1e-6, 1)
    return modes


@step("modes in a band", version=1)
def _inverse_modes(first: Array, second: Array, grid: Grid, bands: Bands) -> Array:
    """Return 1 / nu, where nu is the effective number of modes in a band of a cross-spectrum.

    The spectrum is between two independent maps of white noise. `first` and `second` hold their
    variances u and v in each pixel, after the pixel weight. The result has the shape (field, band).

    Let p_l be the weight of l in the band, and M the mode-coupling matrix between u and v. Then
    1 / nu is the sum of p_l p_l' M_ll' / (2l' + 1), divided by <u> <v> (sum p_l)². For a wide band
    and u = v = w², nu is nearly (<w²>² / <w⁴>) sum (2l + 1).
    """
    left, right = (Weighted(grid, variance, bands.lmax) for variance in (first, second))
    coupling, binning = left.cross_coupling(right, bands.lmax).binned(bands), bands.matrix.toarray()
    blocks = np.array([coupling.blocks[auto, auto] for auto in SPECTRA if auto.is_auto])
    means = grid.sky_mean(pixels.by_stokes(first)) * grid.sky_mean(pixels.by_stokes(second))
    variances = np.sum(blocks * binning / multiplicity(bands.lmax), axis=2)
    return variances / np.outer(means, binning.sum(axis=1) ** 2)


def _require_enough_modes(modes: Array, channels: Array, bands: Bands) -> None:
    """Raise InputError if a band has too few modes to find the weights from the data.

    `modes` and `channels` hold the number of modes and of usable channels in each band.
    """
    (few,) = np.nonzero((modes <= channels + _SPARE_MODES + 1e-2) & (channels > 1))
    if not len(few):
        return
    band, cure = few[0], "Widen the bands"
    if few[-1] == len(few) - 1 < len(bands) - 1:
        cure = f"Set lmin = {bands.edges[len(few)]}, or widen the bands"
    raise InputError(
        f'weights = "data" needs more than {channels[band] + _SPARE_MODES} modes in each band for '
        f"{channels[band]} channels, but the band of l = {bands.ell_min[band]} to "
        f"{bands.ell_max[band]} has about {modes[band]:.3g}",
        f'{cure}, or keep fewer `channels`, or set weights = "model"',
        kind="too few modes",
    )
