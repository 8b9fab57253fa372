"""One estimator in each of several campaigns, set against that of the first."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from mcsim.arrays import Array
from mcsim.covariance import CORRECTED
from mcsim.inference import jackknife
from mcsim.inference.jackknife import Replicas
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import answers, assessment
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.ranking import Entry, have_like_bands, main_fit
from mcsim.results.reader import Results
from mcsim.results.tables import by_kind

_RISK = 0.01  # of naming a winner among equals
_NO_DIFFERENCE = 0.002
_NO_WINNER = "No difference is shown"


@dataclass(frozen=True)
class Side:
    label: str  # of the campaign
    results: Results
    estimator: EstimatorResult

    @cached_property
    def entry(self) -> Entry:
        if self.estimator.is_null_test:
            return Entry(self.estimator, {}, None, None)
        return Entry(self.estimator, {}, *main_fit(self.estimator, self.results.settings))

    @property
    def bands(self) -> list[tuple[int, int]]:
        ends = self.estimator.ell_min.tolist(), self.estimator.ell_max.tolist()
        return list(zip(*ends, strict=True))

    @property
    def form(self) -> str:
        keys = self.results.settings["estimators"][self.estimator.name]
        return f"{'' if keys.get('deconvolve', True) else 'coupled '}{self.estimator.flat_in}"


@dataclass(frozen=True)
class SideBySide:
    name: str
    sides: Sequence[Side]

    @cached_property
    def spectra(self) -> list[str]:
        first, *others = (side.estimator.spectra for side in self.sides)
        return [name for name in first if all(name in own for own in others)]

    @cached_property
    def bands(self) -> list[tuple[int, int]]:
        return sorted(set.intersection(*(set(side.bands) for side in self.sides)))

    @cached_property
    def obstacle(self) -> str:
        """Why their band powers cannot be compared, with the cure; empty if they can."""
        if not self.spectra:
            return "they have no spectrum in common. Give them the same `spectra` and channels"
        if len(forms := dict.fromkeys(side.form for side in self.sides)) > 1:
            return f"they hold {' and '.join(forms)}. Give them the same `flat_in` and `deconvolve`"
        first = self.sides[0].estimator
        if not (self.bands and all(have_like_bands(first, one.estimator) for one in self.sides)):
            return "they have few bands in common, or none. Give them the same `bands` and `lmin`"
        if lacking := [side.label for side in self.sides if side.estimator.advice.model is None]:
            return f"{lacking[0]} has neither a model nor enough skies. Run more, or add `models`"
        return ""

    @cached_property
    def parameter(self) -> str | None:
        """That which all have fitted."""
        names = {side.entry.fit.amplitude if side.entry.fit else None for side in self.sides}
        return names.pop() if len(names) == 1 else None

    @property
    def is_simulated(self) -> bool:
        return all(side.estimator.realisations >= FEWEST_REALISATIONS for side in self.sides)

    @cached_property
    def shared_skies(self) -> Array | None:
        """The realisations that all have, if they have one seed and enough of those."""
        seeds = {side.results.settings["run"]["seed"] for side in self.sides}
        if len(seeds) > 1 or not self.is_simulated:
            return None
        shared = reduce(np.intersect1d, (side.results.index for side in self.sides))
        return shared if len(shared) >= FEWEST_REALISATIONS else None

    def sigma_ratios(self, number: int) -> tuple[Array, Array]:
        """A side's sigma over the first's (spectrum, band), and its error."""
        return _as_ratio(self._log_ratios(number))

    def typical_ratio(self, number: int, rows: Sequence[int]) -> tuple[Array, Array]:
        """The geometric mean of those in some spectra, and its error."""
        return _as_ratio(self._typical(number, rows))

    def bias_changes(self, number: int) -> tuple[Array, Array]:
        """A side's bias less the first's (spectrum, band), in the first's sigma, and its error."""
        first, own = self._band_powers[0], self._band_powers[number]
        change = (own.mean - first.mean) / np.where(first.sigma > 0, first.sigma, np.inf)
        value, error = jackknife.estimate(change)
        for side in (self.sides[0], self.sides[number]):
            probes = self._common(side, side.estimator.expected_error)
            error = np.hypot(error, probes / np.where(first.sigma[0] > 0, first.sigma[0], np.inf))
        return value, error

    def parameter_ratio(self, number: int) -> tuple[Array, Array]:
        return _as_ratio(self._log_parameter[number] - self._log_parameter[0])

    @cached_property
    def conclusion(self) -> tuple[str, str]:
        """A headline and its reason. It goes by the parameter, or else by all the band powers."""
        by_bands, every = None, range(len(self.spectra))
        if not self.obstacle:
            typical = [self._typical(number, every) for number in range(len(self.sides))]
            by_bands = self._winner("σ in a typical band", typical)
        if not self.parameter or any(one.entry.fit_model == PIXEL for one in self.sides):
            reason = f"Their band powers cannot be compared: {self.obstacle}."
            headline, text = by_bands or ("They cannot be ranked", reason)
        else:
            headline, text = self._winner(f"σ({self.parameter})", self._log_parameter)
            if by_bands and by_bands[0] not in (headline, _NO_WINNER):
                text += f" By σ in a typical band, {by_bands[0]} is better."
        biased = [side.label for side in self.sides if side.estimator.advice.bias]
        return headline, text + f" Shown to be biased: {', '.join(biased)}." * bool(biased)

    def _winner(self, what: str, logarithms: Sequence[Array]) -> tuple[str, str]:
        """The side with the least of something, unless that is biased and another is not."""
        is_biased = [bool(side.estimator.advice.bias) for side in self.sides]
        a, b, *_ = sorted(range(len(self.sides)), key=lambda n: (is_biased[n], logarithms[n][0]))
        best, second = self.sides[a].label, self.sides[b].label
        gap, error = map(float, jackknife.estimate(logarithms[b] - logarithms[a]))
        size = f"{abs(np.expm1(-gap)):.1%}" + f" ± {np.exp(-gap) * error:.1%}" * bool(error)
        by_chance = max(-special.ndtri(_RISK / len(self.sides)) * error, _NO_DIFFERENCE)
        if gap > by_chance or is_biased[a] != is_biased[b]:
            return best, f"Its {what} is {size} {'below' if gap > 0 else 'above'} that of {second}."
        return _NO_WINNER, f"{what} differs by {size} between {best} and {second}."

    @cached_property
    def table(self) -> Table:
        rows = [*self._rows_of_sigma(), *self._rows_of_bias()] if not self.obstacle else []
        advice = [side.estimator.advice for side in self.sides]
        rows += self._rows_of_parameter()
        rows.append(["covariance to use", *(one.model or "none" for one in advice)])
        rows.append(["its error bars", *(one.words for one in advice)])
        rows.append(["cost on one core", *(answers.cost(side.estimator) for side in self.sides)])
        return Table(["", *(side.label for side in self.sides)], rows)

    @property
    def notes(self) -> list[str]:
        if self.obstacle:
            return [f"The band powers are not compared, as {self.obstacle}."]
        whole = all(
            side.estimator.expected.shape == (len(self.spectra), len(self.bands))
            for side in self.sides
        )
        span = f"{len(self.bands)} bands over ℓ {self.bands[0][0]}-{self.bands[-1][1]}"
        notes = ["A ratio of σ is for a typical band. The extreme is the band furthest from 1."]
        return notes + [f"Only the spectra and the {span} that all have are compared."] * (
            not whole
        )

    def _rows_of_sigma(self) -> Iterator[list[str]]:
        others, ell = range(1, len(self.sides)), np.mean(self.bands, axis=1)

        def extreme(number: int, rows: list[int]) -> str:
            ratios = self.sigma_ratios(number)[0][rows]
            row, band = divmod(int(np.abs(np.log(ratios)).argmax()), len(ell))
            return f"{ratios[row, band]:.3g} at ℓ = {ell[band]:g}"

        for kind, rows in by_kind(self.spectra).items():
            cells = (f"{_shown(*self.typical_ratio(n, rows))} ({extreme(n, rows)})" for n in others)
            yield [f"σ({kind}) over the first's (extreme)", "1", *cells]

    def _rows_of_bias(self) -> Iterator[list[str]]:
        if not self.is_simulated:
            return
        ell = np.mean(self.bands, axis=1)

        def worst(values: Array, errors: Array) -> str:
            each = [assessment.Worst.of(*pair, ell, 0) for pair in zip(values, errors, strict=True)]
            one, name = max(zip(each, self.spectra, strict=True), key=lambda p: p[0].significance)
            return f"{one.value:+.3f} ± {one.error:.3f} at {name} ℓ = {one.ell:g}"

        own = ([self._common(side, one) for one in side.estimator.bias()] for side in self.sides)
        yield ["bias over σ, in the worst band", *(worst(*pair) for pair in own)]
        changes = (worst(*self.bias_changes(n)) for n in range(1, len(self.sides)))
        yield ["the same less the first's", "0", *changes]

    def _rows_of_parameter(self) -> Iterator[list[str]]:
        if not (name := self.parameter):
            return
        fits = [side.entry.fit for side in self.sides if side.entry.fit]
        yield [f"σ({name}) that the covariance claims", *(f"{fit.sigma:.3g}" for fit in fits)]
        if self._fits_are_tested:
            yield [f"σ({name}) measured", *(f"{fit.measured_sigma:.3g}" for fit in fits)]
        ratios = (_shown(*self.parameter_ratio(n)) for n in range(1, len(fits)))
        yield [f"σ({name}) over the first's", "1", *ratios]
        if self._fits_are_tested:
            shifts = (jackknife.estimate(own.mean) for own in self._fits)
            yield [f"mean {name} less the truth", *(f"{v:+.2g} ± {e:.2g}" for v, e in shifts)]

    def _log_ratios(self, number: int) -> Array:
        first, own = self._band_powers[0].sigma, self._band_powers[number].sigma
        real = (first > 0) & (own > 0)
        return np.log(np.divide(own, first, out=np.ones(own.shape), where=real))

    def _typical(self, number: int, rows: Sequence[int]) -> Array:
        return self._log_ratios(number)[:, rows].mean(axis=(1, 2))

    @cached_property
    def _band_powers(self) -> list[Replicas]:
        """Those of the residuals; or, without simulations, the sigma of each one's model."""

        def of(side: Side) -> Replicas:
            one, model = side.estimator, side.estimator.advice.model
            if not self.is_simulated:
                sigma = self._common(side, one.sigma(model if model in one.predicted else None))
                return Replicas(0 * sigma[None], sigma[None])
            expected = one.expected
            chunks = (self._common(side, rows - expected) for rows in one.chunks())
            return self._replicas(side.results.index, chunks)

        return [of(side) for side in self.sides]

    @property
    def _fits_are_tested(self) -> bool:
        return all(side.entry.is_fit_tested for side in self.sides)

    @cached_property
    def _fits(self) -> list[Replicas]:
        """The corrected model has fits of the odd rows alone."""
        indices = [
            side.results.index[1::2] if side.entry.fit_model == CORRECTED else side.results.index
            for side in self.sides
        ]
        fits = [side.entry.fit for side in self.sides if side.entry.fit]
        indices = [index[: len(fit.values)] for index, fit in zip(indices, fits, strict=True)]
        shared = None if self.shared_skies is None else reduce(np.intersect1d, indices)
        return [
            self._replicas(index, iter([fit.values - fit.truth]), shared)
            for index, fit in zip(indices, fits, strict=True)
        ]

    @cached_property
    def _log_parameter(self) -> list[Array]:
        if self._fits_are_tested:
            return [np.log(own.sigma) for own in self._fits]
        return [np.log([side.entry.parameter_sigma or np.nan]) for side in self.sides]

    def _replicas(
        self, index: Array, chunks: Iterator[Array], wanted: Array | None = None
    ) -> Replicas:
        """Skies that share a noise map fall into one group."""
        wanted = self.shared_skies if wanted is None else wanted
        used = np.ones(len(index), bool) if wanted is None else np.isin(index, wanted)
        reused = [side.estimator.noise_map_numbers for side in self.sides]
        counts = [int(numbers.max()) + 1 for numbers in reused if numbers is not None]
        labels = index % min(counts) if counts else index
        fewest = min(side.estimator.realisations for side in self.sides)

        def pieces() -> Iterator[tuple[Array, Array]]:
            start = 0
            for rows in chunks:
                own = slice(start, start := start + len(rows))
                yield labels[own][used[own]], rows[used[own]]

        # An odd number, so that the odd rows fill every group.
        return Replicas.of(pieces(), min(jackknife.MOST_GROUPS, fewest, *counts) - 1 | 1)

    def _common(self, side: Side, values: Array) -> Array:
        """The spectra and bands that all have, from the last two axes."""
        rows, own = [side.estimator.position(name) for name in self.spectra], side.bands
        return values[..., rows, :][..., [own.index(band) for band in self.bands]]


def _as_ratio(logarithms: Array) -> tuple[Array, Array]:
    value, error = jackknife.estimate(logarithms)
    return np.exp(value), np.exp(value) * error


def _shown(value: Array, error: Array) -> str:
    digits = 4 if 0 < error < 0.002 else 3
    return f"{value:.{digits}f}" + f" ± {error:.{digits}f}" * bool(error)
