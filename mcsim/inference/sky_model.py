"""The sky's spectra as a function of its parameters, evaluated at many points at once."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.inference import nuisance
from mcsim.inference.nuisance import ANGLE, DECORRELATION, GAIN, DrawnError
from mcsim.observation.effects.instrument import calibration_matrix
from mcsim.observation.sky import foregrounds, theory
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import BB, EE, NINE, NINE_PAIRS, SPECTRA, TEB, TT, Fields, Spectrum
from mcsim.sphere.modes import dl_factor

SCALED = ("TT", "EE", "BB", "TE")  # a parameter with one of these names scales that CMB spectrum
KINDS = ("tt", "ee", "bb")
_AS_NINE = TEB.rows(NINE)
_BOUNDS = {"tau": theory.DEPTHS, "correlation": (-1, 1), "temperature_k": (2, 1000)}
_BOUNDS |= dict.fromkeys(["beta", *(f"alpha_{kind}" for kind in KINDS)], (-10, 10))
# A decorrelation may exceed 1 in a fit, so that a boundary at the ideal value biases nothing.
_BOUNDS |= {GAIN: (-1, np.inf), ANGLE: (-90, 90), DECORRELATION: (0, 2)}

Term = tuple[Array, Array]  # factors (point, channel, channel), and spectra (point, nine, l)


def are_linear(parameters: Sequence[str]) -> bool:
    """Return whether the spectra are linear in all these parameters together."""
    return set(parameters) <= {"r", "a_lens"} or set(parameters) <= set(SCALED)


def prior_of(name: str) -> tuple[float, float]:
    """Return the limits of a parameter's flat prior.

    An amplitude may be negative, so that its fit is not biased.
    """
    return _BOUNDS.get(name.split(".")[-1], (-np.inf, np.inf))


@dataclass(frozen=True, eq=False)
class Theory:
    """The raw spectra C_l of the simulated sky, in µK² and with no beam."""

    fields: Fields
    spectra: Array  # (spectrum, l), between all the fields
    cmb: Array  # (6, l)
    tensors: Array  # (6, l), for r = 1
    r: float
    has_foregrounds: bool = False


@dataclass(frozen=True)
class SkyModel:
    """The spectra of the CMB and the foregrounds, as a function of the parameters in `names`.

    A "point" holds one value for each of these parameters. `truth` is the point at which the
    campaign simulates its skies. A gain, an angle or a decorrelation acts only if it is in `names`;
    otherwise the sky and the instrument are the ideal ones.
    """

    names: tuple[str, ...]
    stated: Mapping[str, float]  # the true value of every parameter, free or fixed
    fields: Fields
    cmb: Array  # (spectrum, l)
    tensors: Array  # for r = 1
    lensing: Array  # (l,): the BB of a_lens = 1
    tables: Mapping[str, Array]  # the spectra of the foregrounds that are not power laws
    passbands: Sequence[Passband]  # of each channel, if there are foregrounds
    # For each foreground, the two frequencies whose correlation is its parameter `decorrelation`.
    decorrelation_ghz: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # The gains and angles that differ from sky to sky, free or fixed, by the parameter's name.
    drawn: Mapping[str, DrawnError] = field(default_factory=dict)
    seed: int = 0  # of the campaign

    @classmethod
    def with_r_alone(cls, sky: Theory) -> "SkyModel":
        """Return the model of a sky with no foregrounds, in which only r is free."""
        stated = {"r": sky.r, "a_lens": 1.0, "tau": theory.PLANCK_DEPTH}
        no_lensing = np.zeros(sky.cmb.shape[1])
        return cls(("r",), stated, sky.fields, sky.cmb, sky.tensors, no_lensing, {}, [])

    @property
    def is_linear(self) -> bool:
        """Whether the spectra are linear in all the free parameters together."""
        return are_linear(self.names)

    @cached_property
    def truth(self) -> Array:
        return np.array([self.stated[name] for name in self.names], float)

    @cached_property
    def bounds(self) -> Array:
        """The lower and upper limits of the priors, with shape (2, parameter)."""
        return np.transpose([prior_of(name) for name in self.names])

    @property
    def has_effects(self) -> bool:
        """Whether a gain, an angle or a decorrelation is among the free parameters."""
        return bool(nuisance.of_kinds(self.names, *nuisance.IDEAL))

    @property
    def ideal(self) -> Array:
        """The true point, with each gain, angle and decorrelation set to have no effect."""
        kinds = (nuisance.owner_and_kind(name)[1] for name in self.names)
        return np.array(list(map(nuisance.IDEAL.get, kinds, self.truth)))

    def truths(self, index: Array) -> Array | None:
        """Return the true point of each of the realisations `index`, or None if all have `truth`.

        The points differ if a free gain or angle is drawn for each sky.
        """
        if not self.drawn.keys() & set(self.names):
            return None
        points = np.tile(self.truth, (len(index), 1))
        for column, name in enumerate(self.names):
            if name in self.drawn:
                points[:, column] += self.drawn[name].values(self.seed, index)
        return points

    def averaged(self, function: Callable[[Array], Array]) -> Array:
        """Return the mean of a `function` of the points, over the true points of all the skies."""
        steps = self._nodes
        centre, *moved = function(self.truth + np.vstack([0 * self.truth, *steps, *-steps]))
        return centre + sum((values - centre) / 6 for values in moved)

    def scatter_of(self, function: Callable[[Array], Array]) -> Array:
        """Return the covariance of a `function` of the points, over the true points of the skies.

        The function is expanded in the unit normal deviates x, in the polynomials x_i, x_i x_j and
        (x_i² - 1) / sqrt(2). These are uncorrelated, and each has unit variance.
        """
        (centre,), steps, terms = function(self.truth[None]), self._nodes, []
        for number, step in enumerate(steps):
            above, below = function(self.truth + np.array([step, -step]))
            terms += [(above - below) / np.sqrt(12), (above + below - 2 * centre) / np.sqrt(18)]
            for other in steps[:number]:
                corners = np.array([step + other, -step - other, step - other, other - step])
                terms.append(np.array([1, 1, -1, -1]) @ function(self.truth + corners) / 12)
        return np.transpose(terms) @ np.array(terms)

    @cached_property
    def _nodes(self) -> Array:
        """How each random number of a drawn gain or angle moves the true point, if it is sqrt(3).

        The Gauss-Hermite rule with three nodes gives ±sqrt(3) the weight 1/6, and 0 the weight 2/3.
        The shape is (random number, parameter).
        """
        steps = defaultdict[tuple[str, str], Array](lambda: np.zeros(len(self.names)))
        for column, name in enumerate(self.names):
            if error := self.drawn.get(name):
                steps[error.effect, error.deviate][column] = np.sqrt(3) * error.scatter
        return np.reshape(list(steps.values()), (len(steps), len(self.names)))

    def calibration(self, points: Array) -> Array | None:
        """Return the matrix that each channel's gain and angle apply to its T, E and B.

        The shape is (point, channel, 3, 3). The result is None if no gain or angle is free.
        """
        if not nuisance.of_kinds(self.names, *nuisance.OF_INSTRUMENT):
            return None
        free, zeros = dict(zip(self.names, points.T, strict=True)), np.zeros(len(points))
        gains, angles = (
            [free.get(nuisance.parameter_of(name, kind), zeros) for name in self.fields.channels]
            for kind in (GAIN, ANGLE)
        )
        return calibration_matrix(np.transpose(gains), np.transpose(angles))

    def spectra(self, points: Array) -> Array:
        """Return the sky's C_l, without beams, at each of some `points` in parameter space.

        The shape is (point, spectrum, l), with a spectrum for every pair of fields. The gains and
        the angles are not applied.
        """
        first, second = np.array(self.fields.pairs).T // len(TEB)
        plain = [NINE.index(spectrum.plain) for spectrum in self.fields.spectra]
        terms = (
            factors[:, first, second, None] * nine[:, plain] for factors, nine in self.terms(points)
        )
        return sum(terms, np.zeros((len(points), len(plain), 1)))

    def terms(self, points: Array) -> Iterator[Term]:
        """Yield each sky component's contribution to the spectra, at `points` in parameter space.

        The components are the CMB, each foreground, and the correlation between the foregrounds.
        Each contribution is the product of two arrays: a frequency scaling with shape (point,
        channel, channel), and spectra with shape (point, spectrum, l). If no free parameter affects
        an array, its first axis has length 1.
        """
        values = {name: np.array([[value]]) for name, value in self.stated.items()}
        values |= dict(zip(self.names, points.T[..., None], strict=True))
        yield np.ones((1, *[len(self.fields.channels)] * 2)), self._cmb(values)[:, _AS_NINE]
        present = [name for name in foregrounds.NAMES if f"{name}.beta" in values]
        scalings = [self._scalings(name, values) for name in present]
        spectra = [self._foreground(name, values) for name in present]
        coherences = [self._coherence(name, values) for name in present]
        for scaling, six, (between, _) in zip(scalings, spectra, coherences, strict=True):
            yield scaling[:, :, None] * scaling[:, None] * between, six[:, _AS_NINE]
        if len(present) == 2 and values["correlation"].any():
            # The foregrounds are correlated with each other through their fields at the pivots.
            scalings = [own * kept for own, (_, kept) in zip(scalings, coherences, strict=True)]
            first, second = map(_roots, spectra)
            for order, matrices in (1, first @ second.mT), (-1, second @ first.mT):
                left, right = scalings[::order]
                nine = np.stack(
                    [matrices[..., TEB.index(a), TEB.index(b)] for a, b in NINE], axis=1
                )
                yield values["correlation"][..., None] * left[:, :, None] * right[:, None], nine

    def _cmb(self, values: Mapping[str, Array]) -> Array:
        r, a_lens, tau = (values[name][..., None] for name in ("r", "a_lens", "tau"))
        lensing = TEB.table({BB: self.lensing})
        total = (
            self.cmb
            + (r - self.stated["r"]) * self.tensors
            + (a_lens - self.stated["a_lens"]) * lensing
        )
        if "tau" in self.names:
            lmax = self.cmb.shape[1] - 1
            at_points, at_truth = (
                theory.change_with_depth(item, lmax) for item in (tau.ravel(), [self.stated["tau"]])
            )
            scalars, tensors = np.moveaxis(at_points - at_truth, 1, 0)
            total = total + np.where(lensing > 0, a_lens, 1) * scalars + r * tensors
        for name in set(SCALED) & set(self.names):
            is_scaled = np.array([[item == Spectrum.named(name)] for item in SPECTRA])
            total = total * np.where(is_scaled, values[name][..., None], 1)
        return total

    def _scalings(self, name: str, values: Mapping[str, Array]) -> Array:
        """Return a foreground's frequency scaling in each channel, for each set of parameters."""
        emission = foregrounds.emission(values[f"{name}.beta"], values.get(f"{name}.temperature_k"))
        pivot = self.stated[f"{name}.pivot_ghz"]
        return np.transpose([band.scalings(emission, pivot) for band in self.passbands])

    def _coherence(self, name: str, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return a foreground's correlation between the channels, and between each and the pivot.

        The correlation of the frequencies nu and nu' is Delta^k, where Delta is the parameter
        `decorrelation`, and k = ln²(nu / nu') / ln²(nu_1 / nu_2) for its two frequencies.
        """
        parameter = nuisance.parameter_of(name, DECORRELATION)
        if parameter not in self.names:
            return np.ones(1), np.ones(1)
        first, second = self.decorrelation_ghz[name]
        ratios = [band.centre_ghz / self.stated[f"{name}.pivot_ghz"] for band in self.passbands]
        places, delta = np.log(ratios) / np.log(first / second), values[parameter]
        return delta[..., None] ** np.subtract.outer(places, places) ** 2, delta**places**2

    def _foreground(self, name: str, values: Mapping[str, Array]) -> Array:
        if name in self.tables:
            return self.tables[name][None]
        ell = np.arange(self.cmb.shape[1]).clip(1)
        laws = [
            values[f"{name}.amplitude_{kind}_uk2"]
            * (ell / foregrounds.PIVOT_ELL) ** values[f"{name}.alpha_{kind}"]
            for kind in KINDS
        ]
        laws = [law * (ell > 1) / dl_factor(ell) for law in np.broadcast_arrays(*laws)]
        return np.moveaxis(TEB.table(dict(zip((TT, EE, BB), laws, strict=True))), 0, 1)


def _roots(spectra: Array) -> Array:
    """Return the Cholesky factor of a foreground's matrix of T, E and B spectra, at each l.

    The shape is (set of parameters, l, 3, 3). A fit may try a negative amplitude, which is treated
    as zero here.
    """
    matrices = np.moveaxis(spectra[:, TEB.spectrum_rows], -1, 1).copy()
    diagonal = np.einsum("plii->pli", matrices)
    diagonal[...] = diagonal.clip(0)
    return theory.cholesky(matrices.reshape(-1, *matrices.shape[2:])).reshape(matrices.shape)


def band_powers(
    nine: Array, row: int, windows: Array, calibration: Array | None, first: Array, second: Array
) -> Iterator[Array]:
    """Yield the parts of some band powers that come from one spectrum of M_c C M_d'.

    `nine` holds the spectra C, with shape (point, nine, l), and `row` says which of the nine the
    `windows` (l, band power) act on. `calibration` holds the matrices M of `SkyModel.calibration`.
    `first` and `second` are the numbers of the channels c and d, for each band power or for all.
    """
    if calibration is None:
        if nine[:, row].any():
            yield nine[:, row] @ windows
        return
    left, right = (calibration[:, :, field] for field in NINE_PAIRS[row])
    for source, (x, y) in enumerate(NINE_PAIRS):
        if left[..., x].any() and right[..., y].any() and nine[:, source].any():
            yield left[:, first, x] * right[:, second, y] * (nine[:, source] @ windows)


@dataclass(frozen=True)
class BandModel:
    """The mean band powers as a function of the sky's parameters."""

    sky: SkyModel
    spectra: Sequence[Spectrum]
    windows: Array  # (spectrum, band, input spectrum of the same pair of channels, l)

    def __call__(self, points: Array) -> Array:
        """Return the mean band powers at each of some `points` in parameter space.

        The shape is (point, band power). The band powers are ordered by spectrum, and then by band.
        """
        channels, bands = self.sky.fields.channels, self.windows.shape[1]
        first, second = np.repeat(
            [[*map(channels.index, spectrum.channels)] for spectrum in self.spectra], bands, 0
        ).T
        total, calibration = np.zeros((len(points), len(first))), self.sky.calibration(points)
        for factors, nine in self.sky.terms(points):
            parts = [
                part
                for row, matrix in self._columns.items()
                for part in band_powers(nine, row, matrix, calibration, first, second)
            ]
            total += factors[:, first, second] * sum(parts)
        return total

    @cached_property
    def _columns(self) -> dict[int, Array]:
        flat = self.windows.reshape(-1, *self.windows.shape[2:])
        return {row: flat[:, row].T.copy() for row in range(flat.shape[1]) if flat[:, row].any()}
