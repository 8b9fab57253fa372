"""An estimator's mean and exact covariance on a Gaussian sky other than the ideal one.

The band windows give the mean of the sky's isotropic components. A component that is multiplied by
a map G_c in channel c reaches the estimator through the filter Phi_c G_c, where Phi_c is the
estimator's linear map from pixels to modes. For PCL, that is again a weight of the pixels, so its
mode coupling has a closed form. For any other filter, and if the pixel window of a CAR grid acts
between G_c and Phi_c, the mean is a trace over the modes.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import EXACT, fixed_maps
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.covariance.modulated import Modulated
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.combination import Combination, combine
from mcsim.estimators.covariances import require_adjoint
from mcsim.estimators.ilc.of_data import DataIlc
from mcsim.estimators.quadratic import Quadratic
from mcsim.filters.base import Filter
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.pure import PureB
from mcsim.filters.scaled import Scaled
from mcsim.filters.weighted import Weighted
from mcsim.observation.model import ObservationModel
from mcsim.observation.stages import FixedMaps, TwoPoint
from mcsim.observation.whole_sky import covers_the_sphere, modes_of_signal, without_window
from mcsim.sphere import transforms
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, NINE_PAIRS, TEB, Field, fields_in
from mcsim.sphere.matrix import BlockMatrix, Spectra
from mcsim.sphere.modes import alone, per_mode, power
from mcsim.sphere.probes import Probes, rounded_groups

# A band's modes are divided into this many groups, over `exact_accuracy`, and each group has two
# random vectors. At an accuracy of 0.01, the rms error of a mean is then at most about 0.05 sigma.
_GROUPS_TIMES_ACCURACY = 2


def on_sky(form: QuadraticForm, sky: TwoPoint) -> QuadraticForm:
    """Return a copy of an estimator's quadratic form that takes `sky` as the true signal.

    The estimator itself is unchanged. The copy is used to compute its exact covariance on `sky`.
    """
    return replace(
        form,
        observation=replace(form.observation, theory=sky.isotropic),
        modulated=Modulated.of(sky, form.observation) if sky.modulations else None,
        fixed=tuple(sky.fixed),
        coupled_signal=None,
        known_covariance=None,
        optimal_within=(),
    )


def mean_on(estimator: BuiltEstimator, sky: TwoPoint, cache: SetupCache) -> Array:
    """Return an estimator's mean band powers on `sky`, without noise, with shape (spectrum, band).

    The mean is exact for PCL, QML, their hybrids, and an ILC whose weights come from the theory. An
    ILC that fits its weights to the data is treated as if they came from the theory. For any other
    estimator, the band windows are applied to the full sky's spectra, and maps that multiply a
    foreground are ignored. That is exact for an `input` estimator.
    """
    if not (sky.modulations or sky.fixed):
        return estimator.windows.apply(sky.isotropic)
    if isinstance(estimator, Combination):
        means = {name: mean_on(part, sky, cache) for name, part in estimator.inputs.items()}
        return combine(estimator.weights, means)
    if isinstance(estimator, DataIlc):
        return mean_on(estimator.of_model, sky, cache)
    if not isinstance(estimator, Quadratic):
        of_maps = cache.once(_full_sky, sky.fixed, estimator.observation) if sky.fixed else 0
        return estimator.windows.apply(sky.unmodulated + of_maps)
    if not estimator.form.map_pairs.signal_share:  # the sky cancels in a difference of splits
        return np.zeros(estimator.layout.shape)
    with cache.progress.working_on(estimator.spec.name):
        form = on_sky(estimator.form, sky)
        mean = _of_gaussian_part(estimator, form.modulated, sky, cache)
        return mean + _band_powers(form, fixed_maps.spectra(form, cache)) if sky.fixed else mean


def with_the_full_sky(
    first: BuiltEstimator, second: BuiltEstimator, sky: TwoPoint, cache: SetupCache
) -> BlockMatrix:
    """Return the covariance of two estimators, of which one or both are of the kind `input`.

    An `input` estimator measures the simulated full sky directly. So the result is the full sky's
    cosmic variance, with both estimators' band windows applied. A map that is the same in every sky
    adds only its cross term with the Gaussian sky. That term is exact only if both are `input`.
    """
    of = partial(cosmic_variance, first.windows, second.windows, fields=sky.fields)
    if not sky.fixed:
        return of(sky.unmodulated)
    of_maps = cache.once(_full_sky, sky.fixed, first.observation)
    return of(sky.unmodulated + of_maps) + of(of_maps) * -1.0


def _band_powers(form: QuadraticForm, spectra: Array) -> Array:
    """Return band powers from pseudo-spectra, by binning them and undoing the mode coupling.

    `spectra` has a row for each spectrum in `form.spectra_read`.
    """
    return form.decoupling.over(form.decoupling.rows, form.spectra_read).apply(spectra)


def _of_gaussian_part(
    estimator: Quadratic, modulated: Modulated | None, sky: TwoPoint, cache: SetupCache
) -> Array:
    """Return the mean band powers of all the sky's components apart from fixed maps."""
    form, accuracy = estimator.form, estimator.spec.accuracy
    if modulated is None:
        return estimator.windows.apply(sky.isotropic)
    filters = _as_weights(form.from_sky, modulated.has_temperature)
    if filters and not modulated.grid.image_window:
        coupled = cache.gather(_by_coupling, filters, form.spectra_read, modulated)
        return estimator.windows.apply(sky.isotropic) + _band_powers(form, coupled)
    require_adjoint(EXACT, estimator.spec)
    groups = modes = form.binning.modes
    if accuracy:
        wanted = np.full(len(modes), _GROUPS_TIMES_ACCURACY / accuracy)
        groups = rounded_groups(wanted, modes, by_modes_from=1 / 2)
    change = cache.gather(
        _by_traces, form.from_sky, form.spectra_read, modulated, form.binning, groups
    )
    return estimator.windows.apply(sky.unmodulated) + form.band_decoupling.apply(change)


@dataclass(frozen=True)
class _Weighting:
    """PCL's linear map from pixels to modes (plain or pure-B), times a factor for each l."""

    filter: Weighted | PureB
    gains: Array  # with shape (field, l); they are 1 except in the ILC

    def after(self, modulation: Array | None) -> Weighted | PureB:
        """Return the PCL filter with its pixel weights times the map `modulation`, if any."""
        filter = self.filter
        if modulation is None:
            return filter
        if isinstance(filter, Weighted):
            return replace(filter, weight=filter.weight * modulation)
        plain = replace(filter.plain, weight=filter.plain.weight * modulation)
        return PureB(plain, filter.derivatives * modulation)


def _as_weights(filters: Mapping[str, Filter], with_t: bool) -> dict[str, _Weighting] | None:
    """Return each channel's filter (its linear map from pixels to modes) as PCL's pixel weights.

    Return None if any filter is not of that form. `with_t` says whether the signal has any T. If it
    has none, a filter's removal of T's monopole and dipole does nothing, and is ignored.
    """
    weightings = {}
    for name, filter in filters.items():
        gains = np.ones((len(TEB), filter.lmax + 1))
        if isinstance(filter, Scaled):
            gains, filter = filter.gains, filter.inner
        if isinstance(filter, WithoutDipole) and not with_t:
            filter = filter.inner
        if not isinstance(filter, Weighted | PureB):
            return None
        weightings[name] = _Weighting(filter, gains)
    return weightings


@step("mean of modulated components", version=1, shapes_samples=False)
def _by_coupling(
    weightings: Mapping[str, _Weighting], spectra: Spectra, modulated: Modulated
) -> Tasks[Array]:
    """Compute the mean pseudo-spectra of the sky's components that are multiplied by a map.

    The result has the shape (spectrum, l). Each task computes one mode-coupling matrix, and applies
    it to all the pairs of channels that share it.
    """
    sides = {
        (channel, name): (weighting, modulated.factor(name, channel))
        for channel, weighting in weightings.items()
        for name in modulated.names
    }
    labels = {side: fingerprint((own.filter, factor)) for side, (own, factor) in sides.items()}
    rows_of: dict[tuple[str, str], list[int]] = {}
    for row, spectrum in enumerate(spectra):
        for channels in itertools.product(*(_summed(field, weightings) for field in spectrum)):
            rows_of.setdefault((channels[0], channels[1]), []).append(row)
    alike: dict[tuple[str, str], list[tuple[tuple[str, str], tuple[str, str]]]] = {}
    for (c, d), (x, y) in itertools.product(rows_of, sorted(modulated.spectra)):
        alike.setdefault((labels[c, x], labels[d, y]), []).append(((c, x), (d, y)))
    tasks, (kinds, other_kinds) = list(alike.values()), np.array(NINE_PAIRS).T

    def work(task: int) -> Arrays:
        first, second = (sides[side][0].after(sides[side][1]) for side in tasks[task][0])
        coupling = first.cross_coupling(second, modulated.lmax)  # type: ignore[arg-type]
        skies = [
            modulated.block((x, y), c, d)[:, kinds, other_kinds].T for (c, x), (d, y) in tasks[task]
        ]
        total = np.zeros((len(spectra), first.lmax + 1))
        for ((c, _), (d, _)), nine in zip(
            tasks[task], coupling.apply(np.array(skies)), strict=True
        ):
            nine *= weightings[c].gains[kinds] * weightings[d].gains[other_kinds]
            total[rows_of[c, d]] += nine[[NINE.index(spectra[row].plain) for row in rows_of[c, d]]]
        return {"mean": total}

    return Tasks(len(tasks), work, _sum_of_means)


@step("traces of modulated components", version=1, shapes_samples=False)
def _by_traces(
    filters: Mapping[str, Filter],
    spectra: Spectra,
    modulated: Modulated,
    binning: Bands,
    groups: Array,
) -> Tasks[Array]:
    """Compute the change in the mean binned spectra when a map G multiplies part of the sky.

    The result has the shape (spectrum, band). The mean spectrum of the fields a and b is a trace,
    which is computed as a sum of u_a' S u_b over probe vectors z. Here S holds the sky's spectra,
    and u_a = Y' G W Phi' z_a. Y is the harmonic synthesis, W is any pixel window of CAR, Phi is the
    estimator's linear map from pixels to modes, and z_a holds z in the field a.

    Each probe vector covers one group of modes, and `groups` gives the number of groups in each
    band. If each group is a single mode, the trace is exact. Otherwise z has random signs. Only the
    change from G = 1 is estimated, so the random error is small if G is near 1.
    """
    precision, unmodulated = np.dtype(float), replace(modulated, factors={})
    probes = Probes(binning, groups, 1, modulated.grid, precision)

    def products(sky: Modulated, maps: Mapping[Field, Mapping[str, Array]]) -> Array:
        """Return each probe vector's part of the mean spectra, with shape (spectrum, vector).

        `maps` holds the probe vectors after the adjoint of the estimator's filter, by field and by
        channel.
        """
        seen = {
            field: {channel: sky.seen(own, channel) for channel, own in by_channel.items()}
            for field, by_channel in maps.items()
        }
        inner = backends.current().inner
        return np.array(
            [
                sum(
                    np.asarray(inner(seen[a][channel][name], modes))
                    for channel in seen[a]
                    for name, modes in sky.times_spectra(channel, seen[b]).items()
                )
                for a, b in spectra
            ]
        )

    def work(task: int) -> Arrays:
        total = np.zeros((len(spectra), len(binning)))
        for modes, factors in probes.batches(task):
            maps = {
                field: {
                    channel: filters[channel].adjoint(alone(field.plain, modes, precision))
                    for channel in _summed(field, filters)
                }
                for field in fields_in(spectra)
            }
            change = products(modulated, maps) - products(unmodulated, maps)
            total[:, probes.bands_of(task)] += change[:, : len(factors)] @ factors[:, 0]
        return {"mean": total}

    return Tasks(probes.schedule.tasks, work, _sum_of_means).in_a_tree()


def _summed(field: Field, channels: Mapping[str, object]) -> list[str]:
    """Return the channels that contribute to `field`: its own channel, or all for an ILC field."""
    return [field.channel] if field.channel in channels else list(channels)


def _sum_of_means(pieces: Iterator[Arrays]) -> Array:
    return sum((piece["mean"] for piece in pieces), np.zeros(()))


@step("full-sky spectra of fixed maps", version=1, shapes_samples=False)
def _full_sky(fixed: Sequence[FixedMaps], observation: ObservationModel) -> Array:
    """Return the spectra of the sum of some fixed maps, without the beam, for all the fields.

    On a band or a patch, they are the pseudo-spectra of the image over its share of the sky.
    """
    by_channel, grid, lmax = [], observation.grid, observation.lmax
    for name in observation.fields.channels:
        maps = np.sum([part.read(name) for part in fixed], axis=0)[..., None]
        if covers_the_sphere(grid):
            modes = np.asarray(modes_of_signal(maps, grid, lmax))
        else:
            modes = np.asarray(transforms.analysis(without_window(maps, grid), grid, lmax))
            modes = modes / np.sqrt(grid.sky_mean(np.ones(grid.pixels)))
        beams = per_mode(observation.channels[name].field_transfer)[..., None]
        by_channel.append(np.divide(modes, beams, out=np.zeros(modes.shape), where=beams != 0))
    modes = np.concatenate(by_channel)
    return np.asarray(power(modes, modes, observation.fields.pairs))[..., 0]
