"""Whether a map's band powers are far from the stated observation, and the likely cause.

Where a key that was left out explains the difference, the map is refused until that key is stated.
Any other cause cannot be told for sure, and gets a warning.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim.assembly.experiment import Experiment
from mcsim.assembly.maps.map_checks import Fault
from mcsim.assembly.maps.yardstick import Yardstick
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.keys import key_in
from mcsim.estimators.base import BuiltEstimator
from mcsim.observation.simulator import Simulator

_SUSPICIOUS = 3  # sigma, from which the causes are fitted
_FAR = 25  # in chi-squared
MOST_SKIES = 8  # in a stack's mean; more would only show the errors of the yardstick
_SEED = 1992
# The gain in chi-squared that shows each of these clearly.
_CLEAR = {"no window": 10, "a beam": 16, "noise": 25}
_CLEAR_NOISE = 16  # where foregrounds are not fitted
_RIVAL_MARGIN = 9
_LEFT_UNEXPLAINED = 0.3

_LIKELY = {
    "no window": "that it has no pixel window. If so, set sky.pixel_window = false",
    "a window": "that it has a pixel window. If so, set sky.pixel_window = true",
    "sign of U": 'the sign of U. If the map follows the IAU, state convention = "IAU"',
    "calibration": "its calibration or its unit",
    "another sky": "a sky that is fainter or brighter than the theory",
    "another beam": "a beam other than the stated one",
    "other noise": "a noise level other than the stated one",
    "foregrounds": "foregrounds. Mask them, or add them to the observation",
}
# What a cause must gain in chi-squared to be worth its parameters.
_COST = {"calibration": 3, "another sky": 7, "another beam": 3, "other noise": 6, "foregrounds": 9}


def unstated_noise(channel: str) -> str:
    """Return the words for a map that has noise where the observation states none."""
    key = key_in(channel, "noise")
    return (
        f"it has noise, and no level is stated. State {key}.depth_p_uk_arcmin or another level of "
        f"{key}, if only as 0"
    )


@dataclass(frozen=True)
class MismatchTest:
    """Sets one channel's auto-spectra, as an estimator measures them, against the observation."""

    experiment: Experiment
    estimator: BuiltEstimator
    channel: str
    left_out: frozenset[str]

    def faults(
        self,
        powers: Array,
        stokes: str,
        is_real: bool,
        subject: Callable[[int | None], str],
        smooth_fields: Callable[[int], str],
    ) -> Iterator[Fault]:
        """Judge the mean of band powers (sky, spectrum, band), and the sky that is furthest off.

        `subject` names a sky or, for None, all. `smooth_fields` gives those of a sky's T, Q and U
        that no bright spots rule, as only they can show a missing key.
        """
        rough = self._prepared(self._knox, stokes, is_real)
        if not len(rough.fields):
            return
        for sky in [None, int(rough.suspicion(rough.averaged(powers)).argmax())][: len(powers)]:
            chosen = powers if sky is None else powers[sky : sky + 1]
            trials = 0 if sky is None else 2 * np.log(len(powers))  # the worst of many is worse
            if not _is_suspicious(rough, chosen, trials) or self._measured is None:
                continue
            yardstick = self._prepared(self._measured, stokes, is_real)
            if not _is_suspicious(yardstick, chosen, trials):
                continue
            smooth = yardstick.only(_fields_of(smooth_fields(sky or 0)))
            if len(smooth.fields) and (keys := self._missing_keys(*_mean(smooth, chosen), trials)):
                yield Fault(f"{subject(sky)}: {'. Also, '.join(map(self._demand, keys))}")
                return
            if words := self._difference(*_mean(yardstick, chosen), trials, smooth.fields):
                yield Fault(f"{subject(sky)}: {words}", is_certain=False)
                return

    def _missing_keys(self, yardstick: Yardstick, data: Array, trials: float) -> tuple[str, ...]:
        """Return the fewest of the keys that were left out that the data clearly need."""
        keys = {
            "no window": "sky.pixel_window" if self.experiment.settings.sky.pixel_window else "",
            "a beam": key_in(self.channel, "sky.beam"),
            "noise": key_in(self.channel, "noise"),
        }
        open_causes = [cause for cause, key in keys.items() if key in self.left_out]
        if not open_causes:
            return ()
        counts = range(len(open_causes) + 1)
        choices = [some for n in counts for some in itertools.combinations(open_causes, n)]
        misfits = {some: yardstick.misfit(data, [*some, "foregrounds"]) for some in choices}
        best = min(choices, key=lambda some: misfits[some] + sum(_CLEAR[k] + trials for k in some))
        if not best and "noise" in open_causes:
            # Foregrounds can mimic faint noise, but every real map has noise.
            as_noise = yardstick.misfit(data, ["noise"])
            if yardstick.misfit(data) - as_noise > _CLEAR_NOISE + trials and as_noise < misfits[()]:
                return ("noise",)
        freedom = len(data)
        if not best or misfits[best] > 1.5 * freedom + _LEFT_UNEXPLAINED * (misfits[()] - freedom):
            return ()
        # A free beam or noise can mimic a missing key, and so may fit a little better. A mere
        # change of amplitude must fit worse.
        rivals = (
            yardstick.misfit(data, [cause]) - 2
            if cause in ("calibration", "another sky")
            else yardstick.misfit(data, [cause, "foregrounds"]) + _RIVAL_MARGIN
            for cause in self._causes
        )
        least = min(misfits[some] for some in choices if set(best) <= set(some))
        return best if least < min(rivals) else ()

    def _demand(self, cause: str) -> str:
        if cause == "noise":
            return unstated_noise(self.channel)
        if cause == "a beam":
            key = key_in(self.channel, "sky.beam")
            return (
                f"its power falls as through a beam, and none is stated. State {key}_fwhm_arcmin "
                f"or {key}, if only as {key}_fwhm_arcmin = 0"
            )
        return (
            "it has more power at high l than a pixel window leaves, as a map from healpy's "
            "synfast does. State sky.pixel_window = false for such a map, or if the beam already "
            "holds the window. Otherwise state sky.pixel_window = true"
        )

    def _difference(self, yardstick: Yardstick, data: Array, trials: float, smooth: Array) -> str:
        """Return the words for data that are far from the observation, or else nothing."""
        freedom, misfit = len(data), yardstick.misfit(data)
        if misfit < _FAR + trials:
            return ""
        misfits = {cause: yardstick.misfit(data, [cause]) for cause in self._causes}
        cause = min(misfits, key=lambda cause: misfits[cause] + _COST.get(cause, 0))
        gain = misfit - misfits[cause] - _COST.get(cause, 0)
        if max(gain, (misfit - 2 * freedom) / 1.5) < _FAR + 2 * trials:
            return ""
        distances = yardstick.residuals(
            data, (data - yardstick.expected).clip(0, np.abs(yardstick.excess))
        )
        by_field = [np.sum(distances[yardstick.fields == field] ** 2) for field in range(3)]
        far = f"its {('TT', 'EE', 'BB')[np.argmax(by_field)]} is far from the stated observation. "
        if np.argmax(by_field) not in smooth and cause in ("other noise", "foregrounds"):
            return f"{far}The likely cause is its bright spots: foregrounds, or very noisy pixels"
        if misfits[cause] > 1.5 * freedom + _LEFT_UNEXPLAINED * (misfit - freedom):
            return far + (
                "No one cause explains it. Check the theory, the beam, the noise level, the pixel "
                "window, the unit and the foregrounds"
            )
        return f"{far}The likely cause is {_LIKELY[cause]}"

    @property
    def _causes(self) -> list[str]:
        impossible = "a window" if self.experiment.settings.sky.pixel_window else "no window"
        return [cause for cause in _LIKELY if cause != impossible]

    def _prepared(self, yardstick: Yardstick, stokes: str, is_real: bool) -> Yardstick:
        yardstick = yardstick.only(_fields_of(stokes))
        if not (is_real and len(yardstick.fields)):
            return yardstick
        return replace(yardstick, excess=yardstick.averaged(self.excess))

    @cached_property
    def excess(self) -> Array:
        """What a real sky's power beyond the band limit adds to the band powers."""
        return self.experiment.aliasing(self.estimator).excess

    @cached_property
    def _knox(self) -> Yardstick:
        return Yardstick.of(self.estimator, self.channel)

    @cached_property
    def _measured(self) -> Yardstick | None:
        """The yardstick with the scatter of a few skies, which only a suspicious map costs."""
        model = self.experiment.model
        skies = Simulator(model, _SEED, list(self.experiment.components.values()))
        count = int(np.clip(2**18 // model.nside**2, 4, 32))
        with suppress(InputError):  # a pickle may have lost the users' filter
            powers = [
                self.estimator.measure(replace(batch, indices=None))[..., batch.wanted]
                for batch in skies.batches(range(count))
            ]
            return self._knox.with_scatter_of(np.moveaxis(np.concatenate(powers, axis=2), 2, 0))
        return None


def _fields_of(stokes: str) -> list[int]:
    return [field for field, name in enumerate("TQU") if name in stokes]


def _mean(yardstick: Yardstick, powers: Array) -> tuple[Yardstick, Array]:
    """Return the mean of some skies, with a yardstick for it. They may all be one sky."""
    data = yardstick.averaged(powers)
    ratios = data.std(axis=0) / yardstick.knox
    vary = all(
        np.median(ratios[yardstick.fields == field]) > 0.6 for field in set(yardstick.fields)
    )
    skies = min(len(np.unique(data[:, 0].astype(np.float32))), MOST_SKIES) if vary else 1
    return replace(yardstick, skies=skies), data.mean(axis=0)


def _is_suspicious(yardstick: Yardstick, powers: Array, trials: float) -> bool:
    yardstick, data = _mean(yardstick, powers)
    return bool(yardstick.suspicion(data) > np.sqrt(_SUSPICIOUS**2 + trials))
