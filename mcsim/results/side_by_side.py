"""One estimator in each of several campaigns, set against that of the first."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.covariance import MEASURED
from mcsim.inference import jackknife
from mcsim.inference.jackknife import Replicas
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import answers, assessment
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.main_fit import MainFit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.ranking import have_like_bands
from mcsim.results.reader import Results
from mcsim.results.tables import by_kind

_RISK = 0.01  # of naming a winner among equals
_NO_DIFFERENCE = 0.002
_FEWEST_NOISE_MAPS = 10
_NO_WINNER = "No difference is shown"


@dataclass(frozen=True)
class Side:
    label: str  # of the campaign
    results: Results
    estimator: EstimatorResult

    @cached_property
    def main(self) -> MainFit | None:
        main = MainFit.of(self.estimator, self.results.settings)
        return main if main and main.mostly_converged else None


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
        return sorted(set.intersection(*(set(side.estimator.spans) for side in self.sides)))

    @cached_property
    def obstacle(self) -> str:
        """Why their band powers cannot be compared, with the cure; empty if they can."""
        if not self.spectra:
            return "they have no spectrum in common. Give them the same `spectra` and channels"
        if any(side.estimator.is_coupled for side in self.sides):
            return "the size of coupled spectra depends on the weights. Remove `deconvolve = false`"
        if not all(side.estimator.has_windows for side in self.sides):
            return "a custom estimator states no windows. Give its function the attribute `windows`"
        if len({side.estimator.flat_in for side in self.sides}) > 1:
            return "they hold Cl and Dl. Give them the same `flat_in`"
        first = self.sides[0].estimator
        if not (self.bands and all(have_like_bands(first, one.estimator) for one in self.sides)):
            return "they have few bands in common, or none. Give them the same `bands` and `lmin`"
        if lacking := [side.label for side in self.sides if side.estimator.advice.model is None]:
            return f"{lacking[0]} has neither a model nor enough skies. Run more, or add `models`"
        measured = [side.label for side in self.sides if side.estimator.advice.model == MEASURED]
        if measured and not self.is_simulated:
            return f"{measured[0]} has no model that holds, and not all have enough skies. Run more"
        return ""

    @cached_property
    def parameter(self) -> str | None:
        """That which all have fitted."""
        names = {side.main.fit.amplitude if side.main else None for side in self.sides}
        return names.pop() if len(names) == 1 else None

    @property
    def is_simulated(self) -> bool:
        """Whether all have enough skies, and enough noise maps, to measure a difference."""
        fewest = min(side.estimator.realisations for side in self.sides)
        return fewest >= FEWEST_REALISATIONS and (self._noise_maps or fewest) >= _FEWEST_NOISE_MAPS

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
        return _as_ratio(self._log_ratios[number])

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
        return _as_ratio(
            self._log_parameter[number] - self._log_parameter[0], self._noise(0, number)
        )

    @cached_property
    def conclusion(self) -> tuple[str, str]:
        """A headline and its reason. It goes by the parameter, or else by all the band powers."""
        by_bands, every = None, range(len(self.spectra))
        if not self.obstacle:
            typical = [
                self._typical(number, every) + self._effect_of_windows(side)
                for number, side in enumerate(self.sides)
            ]
            by_bands = self._winner("σ in a typical band", typical)
        if not self.parameter or any(main.model == PIXEL for main in self._mains):
            reason = f"Their band powers cannot be compared: {self.obstacle}."
            headline, text = by_bands or ("They cannot be ranked", reason)
        else:
            headline, text = self._winner(f"σ({self.parameter})", self._log_parameter, self._noise)
            if by_bands and by_bands[0] not in (headline, _NO_WINNER):
                text += f" By σ in a typical band, {by_bands[0]} is better."
            if len({tuple(main.others) for main in self._mains}) > 1:
                text += " But they do not marginalise over the same parameters."
        for side in self.sides:
            advice = side.estimator.advice
            text += f" {side.label} is {advice.bias}." * bool(advice.bias)
            text += f" No model holds in all bands of {side.label}." * advice.is_refuted
        return headline, text

    def _effect_of_windows(self, side: Side) -> float:
        """The logarithm of the factor that makes a side's typical sigma comparable."""
        estimator, model = side.estimator, side.estimator.advice.model
        model = model if model in estimator.predicted else None
        bare, comparable = (
            self._common(side, sigma(model))
            for sigma in (estimator.sigma, estimator.comparable_sigma)
        )
        real = (bare > 0) & (comparable > 0)
        return float(
            np.log(np.divide(comparable, bare, out=np.ones(bare.shape), where=real)).mean()
        )

    def _winner(
        self,
        what: str,
        logarithms: Sequence[Array],
        noise: Callable[[int, int], float] = lambda a, b: 0.0,
    ) -> tuple[str, str]:
        """The side with the least of something, unless that is biased and another is not."""
        is_biased = [bool(side.estimator.advice.bias) for side in self.sides]
        a, b, *_ = sorted(range(len(self.sides)), key=lambda n: (is_biased[n], logarithms[n][0]))
        best, second = self.sides[a].label, self.sides[b].label
        gap, error = map(float, jackknife.estimate(logarithms[b] - logarithms[a]))
        error = math.hypot(error, noise(a, b))
        size = f"{abs(np.expm1(-gap)):.1%}" + f" ± {np.exp(-gap) * error:.1%}" * bool(error)
        pairs = len(self.sides) * (len(self.sides) - 1)  # of which any might have come first
        by_chance = max(-special.stdtrit(self._groups - 1, _RISK / pairs) * error, _NO_DIFFERENCE)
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
        rows.append(
            ["cost on a typical core", *(answers.cost(side.estimator) for side in self.sides)]
        )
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
        notes = [
            "A ratio of σ is for a typical band. In brackets is the band that is furthest from 1. "
            "These are bare ratios; the choice of the better one also allows for the windows."
        ]
        return notes + [f"Only the spectra and the {span} that all have are compared."] * (
            not whole
        )

    def _rows_of_sigma(self) -> Iterator[list[str]]:
        others, ell = range(1, len(self.sides)), np.mean(self.bands, axis=1)

        def extreme(number: int, rows: list[int]) -> str:
            ratios = self.sigma_ratios(number)[0][rows]
            row, band = divmod(int(np.abs(np.log(ratios)).argmax()), len(ell))
            return f"{ratios[row, band]:.3g} at ℓ={ell[band]:g}"

        for kind, rows in by_kind(self.spectra).items():
            cells = (f"{_shown(*self.typical_ratio(n, rows))} ({extreme(n, rows)})" for n in others)
            yield [f"σ({kind}) over the first's", "1", *cells]

    def _rows_of_bias(self) -> Iterator[list[str]]:
        if not self.is_simulated:
            return
        ell = np.mean(self.bands, axis=1)

        def worst(values: Array, errors: Array) -> str:
            each = [assessment.Worst.of(*pair, ell, 0) for pair in zip(values, errors, strict=True)]
            one, name = max(zip(each, self.spectra, strict=True), key=lambda p: p[0].significance)
            return f"{one.value:+.3f} ± {one.error:.3f} at {name} ℓ={one.ell:g}"

        own = ([self._common(side, one) for one in side.estimator.bias()] for side in self.sides)
        yield ["bias over σ, in the worst band", *(worst(*pair) for pair in own)]
        changes = (worst(*self.bias_changes(n)) for n in range(1, len(self.sides)))
        yield ["change of bias, in the worst band", "0", *changes]

    def _rows_of_parameter(self) -> Iterator[list[str]]:
        if not (name := self.parameter):
            return
        fits = [main.fit for main in self._mains]
        yield [f"σ({name}) that the covariance claims", *(f"{fit.sigma:.3g}" for fit in fits)]
        if self._fits_are_tested:
            yield [f"σ({name}) measured", *(f"{fit.measured_sigma:.3g}" for fit in fits)]
        ratios = (_shown(*self.parameter_ratio(n)) for n in range(1, len(fits)))
        yield [f"σ({name}) over the first's", "1", *ratios]
        if self._fits_are_tested:
            shifts = (jackknife.estimate(own.mean) for own in self._fits)
            yield [f"mean {name} less the truth", *(f"{v:+.2g} ± {e:.2g}" for v, e in shifts)]

    @cached_property
    def _log_ratios(self) -> list[Array]:
        """Each side's sigma over the first's."""
        first = self._band_powers[0].sigma

        def of(own: Array) -> Array:
            real = (first > 0) & (own > 0)
            return np.log(np.divide(own, first, out=np.ones(own.shape), where=real))

        return [of(one.sigma) for one in self._band_powers]

    def _typical(self, number: int, rows: Sequence[int]) -> Array:
        return self._log_ratios[number][:, rows].mean(axis=(1, 2))

    @cached_property
    def _band_powers(self) -> list[Replicas]:
        """Those of the residuals; or, without simulations, the sigma of each one's model."""

        def of(side: Side) -> Replicas:
            one, model = side.estimator, side.estimator.advice.model
            if not self.is_simulated:
                sigma = self._common(side, one.sigma(model))
                return Replicas(0 * sigma[None], sigma[None])
            expected = one.expected
            chunks = (self._common(side, rows - expected) for rows in one.chunks())
            return self._replicas(side.results.index, chunks)

        return [of(side) for side in self.sides]

    @property
    def _mains(self) -> list[MainFit]:
        return [side.main for side in self.sides if side.main]

    @property
    def _fits_are_tested(self) -> bool:
        return self.is_simulated and all(main.is_tested for main in self._mains)

    @cached_property
    def _fits(self) -> list[Replicas]:
        pairs = zip(self.sides, self._mains, strict=True)
        indices = [side.results.index[main.rows] for side, main in pairs]
        shared = None if self.shared_skies is None else reduce(np.intersect1d, indices)
        return [
            self._replicas(index, iter([main.fit.values - main.fit.truth]), shared)
            for index, main in zip(indices, self._mains, strict=True)
        ]

    @cached_property
    def _log_parameter(self) -> list[Array]:
        if self._fits_are_tested:
            return [np.log(own.sigma) for own in self._fits]
        return [np.log([main.sigma]) for main in self._mains]

    def _noise(self, one: int, other: int) -> float:
        """The uncertainty of a difference of `_log_parameter` that has no replicas."""
        noises = self._mains[one].noise, self._mains[other].noise
        return 0.0 if self._fits_are_tested else math.hypot(*noises)

    @cached_property
    def _noise_maps(self) -> int | None:
        """The fewest noise maps that the skies of any campaign share."""
        reused = [side.estimator.noise_map_numbers for side in self.sides]
        return min((int(one.max()) + 1 for one in reused if one is not None), default=None)

    @property
    def _groups(self) -> int:
        """It is odd, so that the odd rows alone fill every group."""
        counts = [side.estimator.realisations for side in self.sides] if self.is_simulated else []
        most = min([jackknife.MOST_GROUPS, self._noise_maps or jackknife.MOST_GROUPS, *counts])
        return max(most - 1 + most % 2, 3)

    def _replicas(
        self, index: Array, chunks: Iterator[Array], wanted: Array | None = None
    ) -> Replicas:
        """Skies that share a noise map fall into one group."""
        wanted = self.shared_skies if wanted is None else wanted
        used = np.ones(len(index), bool) if wanted is None else np.isin(index, wanted)
        labels = index % self._noise_maps if self._noise_maps else index

        def pieces() -> Iterator[tuple[Array, Array]]:
            start = 0
            for rows in chunks:
                own = slice(start, start + len(rows))
                yield labels[own][used[own]], rows[used[own]]
                start = own.stop

        return Replicas.of(pieces(), self._groups)

    def _common(self, side: Side, values: Array) -> Array:
        """The spectra and bands that all have, from the last two axes."""
        rows, own = [side.estimator.position(name) for name in self.spectra], side.estimator.spans
        return values[..., rows, :][..., [own.index(band) for band in self.bands]]


def _as_ratio(logarithms: Array, noise: float = 0.0) -> tuple[Array, Array]:
    value, error = jackknife.estimate(logarithms)
    return np.exp(value), np.exp(value) * np.hypot(error, noise)


def _shown(value: Array, error: Array) -> str:
    digits = 4 if 0 < error < 0.002 else 3
    return f"{value:.{digits}f}" + f" ± {error:.{digits}f}" * bool(error)
