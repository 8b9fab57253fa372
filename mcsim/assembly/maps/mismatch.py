"""Tests whether a map's band powers disagree with the theory, beam and noise, and finds why.

The user may have left the beam, the noise level or the pixel window at its default. If a wrong
default explains the disagreement, the map is refused until the user gives that setting. Any other
disagreement gets only a warning, because its cause cannot be known for sure.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim.assembly.experiment import Experiment
from mcsim.assembly.maps.yardstick import Yardstick
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice, spelled
from mcsim.config.keys import as_typed, key_in
from mcsim.estimators.base import BuiltEstimator, measure_all
from mcsim.observation.batch import Batch
from mcsim.sphere.labels import STOKES

MOST_SKIES = 8  # with more skies, errors in the expected powers would dominate the test

_SEED = 1992
_SIMULATED_PIXELS = 12 * 2**18  # in all the skies that show the scatter of the band powers
_SUSPICIOUS_SIGMAS = 3  # explanations are fitted only to band powers that are further off than this

# The numbers below are all in units of chi-squared.
_FAR = 25  # band powers with a lower chi-squared get no warning
# A default counts as wrong if changing it lowers the chi-squared by this much.
_CLEAR_GAIN = {"no window": 10, "a beam": 16, "noise": 25}
_CLEAR_GAIN_OF_NOISE_ALONE = 16  # when no foregrounds are fitted beside the noise
# A default still counts as wrong if another cause fits better by less than this.
_MARGIN_OVER_DEFAULTS = 9
# The penalty that is added to each cause's chi-squared for its free parameters.
_COST_OF_PARAMETERS = {
    "calibration": 3,
    "another sky": 7,
    "another beam": 3,
    "other noise": 6,
    "foregrounds": 9,
}

# The causes that a warning may name: the words for each, and the advice to give.
_CAUSES = {
    "no window": ("that it has no pixel window", "If so, set {pixel_window} = false"),
    "a window": ("that it has a pixel window", "If so, set {pixel_window} = true"),
    "sign of U": ("the sign of U", 'If the map follows the IAU, state convention = "IAU"'),
    "calibration": ("its calibration or its unit", ""),
    "another sky": ("a sky that is fainter or brighter than the theory", ""),
    "another beam": ("a beam other than the stated beam", ""),
    "other noise": ("a noise level other than the stated level", ""),
    "foregrounds": ("foregrounds", "Mask them, or add them to the observation"),
}


def band_powers(estimators: Sequence[BuiltEstimator], batches: Iterable[Batch]) -> list[Array]:
    """Measure the skies in `batches` with each estimator, and return the band powers.

    A batch is a group of skies that are processed together. The list has an array for each
    estimator, with shape (sky, spectrum, band).
    """
    by_batch = [
        [powers[..., batch.wanted] for powers in measure_all(estimators, batch)]
        for batch in batches
    ]
    by_estimator = zip(*by_batch, strict=True)
    return [np.moveaxis(np.concatenate(pieces, axis=2), 2, 0) for pieces in by_estimator]


def cure_of_noise(channel: str) -> str:
    """Return the advice to give when a map has noise, but its channel has no noise level set."""
    return f"Set {key_in(channel, 'noise')}.depth_p_uk_arcmin or another noise level, even to 0"


@dataclass(frozen=True)
class MismatchTest:
    """Tests whether one channel's measured TT, EE and BB agree with the theory, beam and noise."""

    experiment: Experiment
    estimator: BuiltEstimator
    channel: str
    left_out: frozenset[str]  # which of the beam, noise level and pixel window the user left unset

    def check(
        self,
        powers: Array,
        stokes: str,
        is_real: bool,
        subject: Callable[[int | None], str],
        smooth_stokes: Callable[[int], str],
    ) -> list[Notice]:
        """Return a warning, in a list, if the band powers do not fit the theory, beam and noise.

        If the list is empty, no disagreement was found. If a wrong default for the beam, noise
        level or pixel window explains the disagreement, InputError is raised. The mean of the skies
        is tested first, and then the single sky that disagrees most.

        Parameters
        ----------
        powers : ndarray, shape (sky, spectrum, band)
        stokes : str
            The Stokes parameters that the maps hold.
        is_real : bool
            Whether the skies may have power above lmax, as a real sky does.
        subject : callable
            Takes a sky's index, or None for the mean of the skies, and returns a name for messages.
        smooth_stokes : callable
            Takes a sky's index, and returns its Stokes parameters that have no bright outlying
            pixels. Only these are used to decide whether a default setting is wrong.
        """
        rough = self._for_maps(self._knox_yardstick, stokes, is_real)
        if not len(rough.fields):
            return []
        cases: list[tuple[int | None, Array, float]] = [(None, powers, 0.0)]
        if len(powers) > 1:
            # The worst of n skies has a chi-squared that is higher by about 2 ln n, by chance.
            worst = int(rough.suspicion(rough.averaged(powers)).argmax())
            cases.append((worst, powers[worst : worst + 1], 2 * np.log(len(powers))))
        for sky, tested, chance in cases:
            if not _is_suspicious(rough, tested, chance) or self._simulated_yardstick is None:
                continue
            yardstick = self._for_maps(self._simulated_yardstick, stokes, is_real)
            if not _is_suspicious(yardstick, tested, chance):
                continue
            smooth = yardstick.only(_fields_of(smooth_stokes(sky or 0)))
            if causes := self._contradicted_defaults(smooth, tested, chance):
                raise InputError(self._refusal(causes).about(subject(sky)))
            if warning := _warning(yardstick, tested, self._causes, chance, smooth):
                return [warning.about(subject(sky))]
        return []

    @cached_property
    def excess(self) -> Array:
        """The predicted bias of the band powers from aliasing of a real sky's power above lmax."""
        return self.experiment.aliasing(self.estimator).excess

    def _contradicted_defaults(
        self, yardstick: Yardstick, powers: Array, chance: float
    ) -> tuple[str, ...]:
        """Return the default settings that a map's band powers clearly contradict.

        The result may hold "no window" (the map has no pixel window), "a beam" (it has a beam) and
        "noise" (it has noise). Only settings that the user left unset are tested. A default counts
        as wrong if changing it lowers the chi-squared by more than a threshold. `chance` is added
        to that threshold when the worst of many skies is tested.
        """
        keys = {
            "no window": "sky.pixel_window",
            "a beam": key_in(self.channel, "sky.beam"),
            "noise": key_in(self.channel, "noise"),
        }
        if not self.experiment.settings.sky.pixel_window:
            del keys["no window"]
        candidates = [cause for cause, key in keys.items() if key in self.left_out]
        if not (candidates and len(yardstick.fields)):
            return ()
        yardstick, data = _mean_of_skies(yardstick, powers)
        misfits = {
            causes: yardstick.misfit(data, [*causes, "foregrounds"])
            for count in range(len(candidates) + 1)
            for causes in itertools.combinations(candidates, count)
        }

        def penalised_misfit(causes: tuple[str, ...]) -> float:
            return misfits[causes] + sum(_CLEAR_GAIN[cause] + chance for cause in causes)

        best = min(misfits, key=penalised_misfit)
        if not best and "noise" in candidates:
            # Foregrounds can mimic faint noise. But every real map has noise, so noise is blamed
            # if it fits better than foregrounds do.
            with_noise = yardstick.misfit(data, ["noise"])
            gain = yardstick.misfit(data) - with_noise
            if gain > _CLEAR_GAIN_OF_NOISE_ALONE + chance and with_noise < misfits[()]:
                return ("noise",)
        if not best or not _explains(misfits[best], misfits[()], len(data)):
            return ()
        least = min(misfit for causes, misfit in misfits.items() if set(best) <= set(causes))
        return best if least < self._misfit_to_beat(yardstick, data) else ()

    def _misfit_to_beat(self, yardstick: Yardstick, data: Array) -> float:
        """Return the lowest chi-squared that a map reaches without blaming a default setting.

        Other causes of unexpected band powers, such as a calibration error, are fitted one at a
        time. A small margin is applied to each fit's chi-squared. A default (pixel window, beam or
        noise level) is declared wrong only if changing it gives a chi-squared below the result.
        """
        # A fit with a free beam or noise level can mimic a wrong default, so it is allowed to be
        # slightly better. A fit of only the calibration or the sky's amplitude has no such margin.
        return min(
            yardstick.misfit(data, [cause]) - 2
            if cause in ("calibration", "another sky")
            else yardstick.misfit(data, [cause, "foregrounds"]) + _MARGIN_OVER_DEFAULTS
            for cause in self._causes
        )

    def _refusal(self, causes: Sequence[str]) -> Notice:
        """Return the error message for a map that does not fit some default settings.

        `causes` says which defaults are wrong: the pixel window, the beam or the noise level.
        """
        beam, window = as_typed(key_in(self.channel, "sky.beam")), spelled("sky.pixel_window")
        synthesis, included = "healpy's synfast", "if the beam already includes the window"
        if self.experiment.model.grid.image_window:
            synthesis, included = "pixell's rand_map", "if its window has been divided out"
        words = {
            "no window": (
                "the map has too much power at high l, so it seems to have no pixel window, like a "
                f"map from {synthesis}",
                f"Set {window} = false for such a map, or {included}. Otherwise set "
                f"{window} = true",
            ),
            "a beam": (
                "the map's power falls with l as if it had a beam, but no beam is stated",
                f"Set {beam}_fwhm_arcmin, even to 0, or give a table of B_l as {beam}",
            ),
            "noise": (
                "the map has noise, but no noise level is stated",
                cure_of_noise(self.channel),
            ),
        }
        findings, cures = zip(*(words[cause] for cause in causes), strict=True)
        return Notice(". Also, ".join(findings), ". ".join(cures), kind="key left out")

    @property
    def _causes(self) -> list[str]:
        """The possible reasons, such as a wrong beam, for unexpected band powers in a map."""
        as_stated = "a window" if self.experiment.settings.sky.pixel_window else "no window"
        return [cause for cause in _CAUSES if cause != as_stated]

    def _for_maps(self, yardstick: Yardstick, stokes: str, is_real: bool) -> Yardstick:
        """Return the expected band powers and errors in `yardstick` that apply to the user's maps.

        TT is kept if `stokes` has T, and EE and BB are kept if it has Q and U. If `is_real` is
        true, the result also allows for aliasing of a real sky's power above lmax.
        """
        yardstick = yardstick.only(_fields_of(stokes))
        if not (is_real and len(yardstick.fields)):
            return yardstick
        return replace(yardstick, excess=yardstick.averaged(self.excess))

    @cached_property
    def _knox_yardstick(self) -> Yardstick:
        yardstick = Yardstick.of(self.estimator, self.channel)
        if not self.experiment.stages:
            return yardstick
        # Whatever this rough shift misses adds to the scatter of `_simulated_yardstick`.
        change = self.experiment.effects.rough_spectra - self.experiment.model.theory
        shift = yardstick.averaged(self.estimator.windows.apply(change))
        return replace(yardstick, expected=yardstick.expected + shift)

    @cached_property
    def _simulated_yardstick(self) -> Yardstick | None:
        """The expected band powers, with errors enlarged to match the scatter of a few simulations.

        Simulating is slow. So it is done only if a map has already failed the test with the errors
        from Knox's formula.
        """
        simulator = self.experiment.simulator_of_model(_SEED)
        count = int(np.clip(_SIMULATED_PIXELS // self.experiment.model.grid.pixels, 4, 32))
        batches = (replace(batch, indices=None) for batch in simulator.batches(range(count)))
        with suppress(InputError):  # after unpickling, the user's filter code may be missing
            return self._knox_yardstick.with_scatter_of(band_powers([self.estimator], batches)[0])
        return None


def _warning(
    yardstick: Yardstick, powers: Array, causes: list[str], chance: float, smooth: Yardstick
) -> Notice | None:
    """Return a warning if the skies' mean band powers differ from those expected, or else None.

    The warning names the explanation in `causes`, such as a wrong beam, that fits best. `yardstick`
    holds the expected band powers and their errors. `smooth` holds the same, but only for fields
    without bright outlying pixels. `chance` raises the threshold in chi-squared when the worst of
    many skies is tested.
    """
    yardstick, data = _mean_of_skies(yardstick, powers)
    freedom, misfit = len(data), yardstick.misfit(data)
    if misfit < _FAR + chance:
        return None
    misfits = {cause: yardstick.misfit(data, [cause]) for cause in causes}
    penalised = {cause: misfits[cause] + _COST_OF_PARAMETERS.get(cause, 0) for cause in causes}
    cause = min(causes, key=lambda cause: penalised[cause])
    # Warn only if one cause lowers the chi-squared greatly, or if the chi-squared is very high.
    if max(misfit - penalised[cause], (misfit - 2 * freedom) / 1.5) < _FAR + 2 * chance:
        return None
    field = yardstick.worst_field(data)
    finding = f"the map's {('TT', 'EE', 'BB')[field]} is far from the stated observation"
    if field not in smooth.fields and cause in ("other noise", "foregrounds"):
        words, cure = "The likely cause is its bright spots: foregrounds, or very noisy pixels", ""
    elif not _explains(misfits[cause], misfit, freedom):
        words = "No single cause explains the difference"
        cure = (
            "Check the theory, the beam, the noise level, the pixel window, the unit and the "
            "foregrounds"
        )
    else:
        words, cure = f"The likely cause is {_CAUSES[cause][0]}", _CAUSES[cause][1]
    cure = cure.format(pixel_window=spelled("sky.pixel_window"))
    return Notice(f"{finding}. {words}", cure, kind="far from observation")


def _explains(misfit_with_cause: float, misfit_without: float, freedom: int) -> bool:
    """Return whether one explanation, such as a wrong beam, accounts for a map's poor fit.

    The first two arguments are the chi-squared with and without the explanation. The explanation
    must remove about 70% or more of the excess of chi-squared over `freedom`, the number of degrees
    of freedom.
    """
    return misfit_with_cause <= 1.5 * freedom + 0.3 * (misfit_without - freedom)


def _fields_of(stokes: str) -> list[int]:
    """Return the fields (0 for T, 1 for E, 2 for B) that these Stokes parameters can measure."""
    return [field for field, name in enumerate(STOKES) if name in stokes]


def _mean_of_skies(yardstick: Yardstick, powers: Array) -> tuple[Yardstick, Array]:
    """Average band powers over the skies, and into a few wide bins of l.

    `powers` has shape (sky, spectrum, band). `yardstick` holds the expected values and the errors
    of one sky. Two things are returned: a copy of `yardstick` with the errors of the mean, and the
    mean band powers. If the skies scatter much less than Knox's formula predicts, they count as
    copies of one sky, and the errors are not reduced.
    """
    data = yardstick.averaged(powers)
    scatter = data.std(axis=0) / yardstick.knox
    are_independent = all(
        np.median(scatter[yardstick.fields == field]) > 0.6 for field in set(yardstick.fields)
    )
    distinct_skies = len(np.unique(data[:, 0].astype(np.float32)))
    skies = min(distinct_skies, MOST_SKIES) if are_independent else 1
    return replace(yardstick, skies=skies), data.mean(axis=0)


def _is_suspicious(yardstick: Yardstick, powers: Array, chance: float) -> bool:
    """Return whether the skies' mean band powers are too far from the expected values.

    The limit is sqrt(9 + `chance`) sigma. `chance` is usually 0, but is larger when the worst of
    many skies is tested.
    """
    yardstick, data = _mean_of_skies(yardstick, powers)
    return bool(yardstick.suspicion(data) > np.sqrt(_SUSPICIOUS_SIGMAS**2 + chance))
