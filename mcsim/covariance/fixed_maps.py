"""The mean and the covariance that a fixed map, such as one of real dust, adds to band powers.

Let the data be x = m + g, where the map m is the same in every sky, and g is Gaussian with the
covariance C. A band power x' E x then gains m' E m in its mean, and two band powers gain

    4 m' E1 C E2 m

in their covariance. The map has no cosmic variance of its own. Each band and each field needs only
one vector E2 m, so this term is always exact, and needs no random probe vectors.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.covariance.operator import ModeCovariance, mode_covariance
from mcsim.covariance.pair import Pair, QuadraticForm
from mcsim.filters.base import Filter
from mcsim.observation.stages import FixedMaps
from mcsim.sphere import wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import TEB, Field, Spectrum, fields_in
from mcsim.sphere.matrix import BlockMatrix, Spectra
from mcsim.sphere.modes import multiplicity, per_mode, power

_OF_THE_MAP = Field("map")  # labels the fixed map's modes among the responses in Wick's theorem


def spectra(form: QuadraticForm, cache: SetupCache) -> Array:
    """Return the spectra of the fixed maps (the same in every sky) after an estimator's filter.

    The filter is its linear map from pixels to modes. Each of `form.spectra_read` has a row.
    """
    modes, fields = _modes(form, cache)[..., None], fields_in(form.spectra_read)
    pairs = [(fields.index(a), fields.index(b)) for a, b in form.spectra_read]
    return np.asarray(power(modes, modes, pairs))[..., 0]


def covariance(pair: Pair, cache: SetupCache) -> BlockMatrix:
    """Return the term that fixed maps add to the covariance of two estimators' band powers.

    A fixed map, such as one of real dust, is the same in every sky. The term comes from its chance
    correlation with the Gaussian signal and noise.
    """
    first, second, operator = pair.first, pair.second, mode_covariance(pair)
    # A fixed map is signal, so it has no part in the terms of noise x noise. These factors, which
    # equal that of signal x noise, make the operator leave those terms out.
    shares = dict.fromkeys(operator.noise_shares, np.array([[operator.shares[1]]]))
    binned = cache.gather(
        _cross_terms,
        replace(operator, noise_shares=shares),
        (_modes(first, cache), _modes(second, cache)),
        (first.binning, second.binning),
    )
    matrix = first.band_decoupling @ binned @ second.band_decoupling.T
    return (matrix + matrix.T) * 0.5 if pair.is_same else matrix


def _modes(form: QuadraticForm, cache: SetupCache) -> Array:
    """Return the harmonic modes that an estimator gets from the maps that are fixed in all skies.

    The shape is (field, mode), and the fields are those of `form.spectra_read`.
    """
    routes = [(maps, form.filters if maps.filtered else form.from_sky) for maps in form.fixed]
    return cache.once(_filtered, routes, form.spectra_read, form.lmax)


@step("modes of fixed maps", version=1, shapes_samples=False)
def _filtered(
    routes: Sequence[tuple[FixedMaps, Mapping[str, Filter]]], spectra: Spectra, lmax: int
) -> Array:
    """Return the sum of the filtered harmonic modes of the fixed maps, with shape (field, mode).

    `routes` pairs each set of maps with a filter (a linear map from pixels to modes) for each
    channel. The fields are those that occur in `spectra`.
    """
    fields = fields_in(spectra)
    total = np.zeros((len(fields), (lmax + 1) ** 2))
    for maps, filters in routes:
        for channel, filter in filters.items():
            # A field with no channel is the ILC's sum of all the channels.
            if rows := [row for row, field in enumerate(fields) if field.channel in (channel, "")]:
                batch = backends.current().stack(maps.read(channel)[..., None], np.float64)
                modes = np.asarray(filter.apply(batch, lmax))[..., 0]
                total[rows] += modes[[TEB.index(fields[row].plain) for row in rows]]
    return total


@step("covariance with fixed maps", version=1, shapes_samples=False)
def _cross_terms(
    operator: ModeCovariance, modes: tuple[Array, Array], binnings: tuple[Bands, Bands]
) -> Tasks[BlockMatrix]:
    """Compute the covariance that fixed maps add to two estimators' binned spectra.

    Let mu and nu be the two estimators' `modes` of the maps. Take the part of nu_c in one band,
    with that band's weights, and place it in the field d. Let v be the covariance of the filtered
    modes times this vector. The covariance of the spectrum ab with that band of the spectrum cd is
    cl(mu_a, v_b) + cl(mu_b, v_a), plus the same with c and d exchanged.
    """
    (first, second), (row_bands, column_bands) = modes, binnings
    rows, columns = operator.rows, operator.columns
    outputs, inputs = fields_in(rows), fields_in(columns)
    with_the_map = tuple(Spectrum(_OF_THE_MAP, field) for field in inputs)
    count = len(inputs) * len(column_bands)
    schedule = wick.Schedule(count, operator.observation.grid, column_bands.lmax)
    weights = per_mode(column_bands.weights / multiplicity(column_bands.lmax))

    def of_batch(batch: range) -> Array:
        """Return the covariance terms for some vectors, each one band of one field of the map.

        The shape is (vector, field in which it is placed, row spectrum, row band).
        """
        vectors = schedule.empty(column_bands.lmax, operator.observation.precision)
        for column, number in enumerate(batch):
            field, band = divmod(number, len(column_bands))
            within = column_bands.modes_of(band)
            vectors[within, column] = weights[within] * second[field, within]
        results = np.zeros((len(batch), len(inputs), len(rows), len(row_bands)))
        for weight, responses in operator.responses(vectors, row_bands.lmax):
            like = next(iter(responses.values())).modes
            repeated = np.broadcast_to(
                first[:, : like.shape[1], None], (len(outputs), *like.shape[1:])
            )
            mu = wick.Response(outputs, backends.current().stack(repeated, like.dtype))
            for field, kept, terms in wick.products(
                responses | {_OF_THE_MAP: mu}, rows, with_the_map
            ):
                terms = terms[:, : row_bands.lmax + 1, : len(batch)]
                results[:, field, kept] += weight * (row_bands.matrix.toarray() @ terms).transpose(
                    2, 0, 1
                )
        return results

    def work(task: int) -> Arrays:
        return {"terms": np.concatenate([of_batch(batch) for batch in schedule.batches(task)])}

    def combine(pieces: Iterator[Arrays]) -> BlockMatrix:
        terms = np.concatenate([piece["terms"] for piece in pieces])
        terms = terms.reshape(len(inputs), len(column_bands), *terms.shape[1:])
        c, d = np.array([[inputs.index(field) for field in column] for column in columns]).T
        dense = terms[c, :, d] + terms[d, :, c]  # (column spectrum, band, row spectrum, band)
        return BlockMatrix.from_dense(dense.transpose(2, 3, 0, 1), rows, columns)

    return Tasks(schedule.tasks, work, combine)
