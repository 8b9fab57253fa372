"""Maps that already carry an estimator's weight, which is divided out of them.

The one way in for a user's maps: from the library and from `estimate`, as files or as arrays.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mcsim.assembly.experiment import Estimators
from mcsim.assembly.maps.channel_checks import ChannelChecks
from mcsim.assembly.maps.given import GivenMaps, batches
from mcsim.assembly.maps.map_checks import Fault, MapChecks, refuse_or_warn
from mcsim.assembly.maps.map_statistics import Slope, has_bright_spots
from mcsim.assembly.maps.mismatch import MOST_SKIES, MismatchTest, unstated_noise
from mcsim.assembly.maps.skies import Skies
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.config.keys import key_in
from mcsim.estimators import withheld
from mcsim.estimators.base import BuiltEstimator, measure_all
from mcsim.estimators.combination import leaves
from mcsim.estimators.quadratic import Quadratic
from mcsim.observation.simulator import Simulator
from mcsim.sphere import pixels
from mcsim.sphere.labels import STOKES


def unweighted(
    maps: Array, premasked: Array | bool, readers: Sequence[BuiltEstimator], channel: str
) -> Array:
    """The maps (..., Stokes, pixel), of which some or all are `premasked`, without their weight.

    Raises InputError unless all the estimators that read the channel have one weight.
    """
    if not np.any(premasked):
        return maps
    if not readers:
        return maps
    weight, *others = (weight_of(reader, channel) for reader in readers)
    for other, theirs in zip(readers[1:], others, strict=True):
        if not np.array_equal(weight, theirs):
            raise InputError(
                f"a premasked map carries one weight, but {readers[0].spec.name!r} and "
                f"{other.spec.name!r} weight the pixels differently. Give the map without its "
                "weight, or keep only the estimators that have that one."
            )
    for one in readers:
        if (
            getattr(one.spec.config, "remove_dipole", None) == "unweighted"
            and not weight[one.kept(channel)].all()
        ):
            raise InputError(
                'remove_dipole = "unweighted" reads kept pixels in which a premasked map has no '
                "weight. Give the map without its weight, or leave out `remove_dipole`."
            )
    flagged = np.asarray(premasked)[..., None, None]
    if count := np.count_nonzero(
        np.any((maps != 0) & flagged & (weight == 0), axis=tuple(range(maps.ndim - 1)))
    ):
        raise InputError(
            f"a premasked map is zero wherever the weight is, but this one is not in {count} "
            "pixels. Leave out `premasked`, or give the weight that the map carries."
        )
    factors = np.divide(1, weight, out=np.zeros(weight.shape), where=weight > 0)
    return np.where(flagged, maps * factors, maps)


def weight_of(estimator: BuiltEstimator, channel: str) -> Array:
    """The weight (Stokes, pixel) of a pcl estimator. For any other kind it is the mask."""
    mask = estimator.observation.channels[channel].mask
    return pixels.by_stokes(estimator.pixel_weights.get(channel, mask))


_MOST_CHANNELS_NAMED = 3


@dataclass(frozen=True)
class Admitted:
    """Maps that have passed the checks."""

    skies: Skies  # as they were given
    stokes: str  # the fields that were checked
    stacks: Mapping[str, Array]  # (sky, split, T Q U, pixel) by channel: µK, with no weight
    is_real: Array  # (sky,): whether it may have power beyond the band limit
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Intake:
    """Checks maps for some estimators, which are built only when a check needs them."""

    estimators: Estimators
    kept: Mapping[str, Array]  # the pixels (Stokes, pixel) that they read, by channel
    left_out: frozenset[str]  # the keys of the instrument that the user did not state
    has_effects: bool  # whether the observation's own skies are meant to differ from `expected`
    _slopes: dict[tuple[str, int], list[Slope]] = field(default_factory=dict)

    def admit(self, skies: Skies, stokes: str) -> Admitted:
        """Fit the maps to the grid and check the fields `stokes`. Raises InputError at a fault."""
        experiment = self.estimators.experiment
        stacks, notes, warnings = {}, [], []
        for name, given in skies.channels.items():
            given = given.thermodynamic(experiment.passbands.get(name))
            maps = given.on_grid(self.kept[name], experiment.frame, stokes)
            stacks[name], doubts = self._checked(name, given, maps, stokes)
            warnings += doubts
            label = f" ({name})" if name else ""
            notes += [f"{facts.name}{label}: {facts.description}" for facts in given.facts[0]]
            if given.premasked.any():
                notes.append(f"{given.name}{label}: premasked, so the weight is not applied again")
        self._between.require_distinct(stacks, stokes)
        if not skies.by_name:
            self._between.require_in_order(stacks, stokes)
        limits = np.hstack([given.band_limit for given in skies.channels.values()])
        return Admitted(
            skies, stokes, stacks, limits.max(axis=1) > experiment.model.lmax, notes, warnings
        )

    def measure(
        self, maps: Admitted, named: Mapping[str, BuiltEstimator]
    ) -> tuple[dict[str, Array], list[str]]:
        """Return these estimators' band powers (sky, spectrum, band), and warnings about them.

        Raises InputError if the band powers contradict a key that was left out.
        """
        comparisons = [] if self.has_effects and not maps.is_real.any() else self.comparisons
        every = [*named.values(), *(comparison.estimator for comparison in comparisons)]
        distinct = {id(estimator): estimator for estimator in every}
        parts = [
            [powers[..., batch.wanted] for powers in measure_all(list(distinct.values()), batch)]
            for batch in batches(maps.stacks)
        ]
        powers = {
            key: np.moveaxis(np.concatenate(pieces, axis=2), 2, 0)
            for key, pieces in zip(distinct, zip(*parts, strict=True), strict=True)
        }
        faults = [
            fault
            for comparison in comparisons
            for fault in comparison.faults(
                powers[id(comparison.estimator)],
                maps.stokes,
                bool(maps.is_real.any()),
                partial(_subject, maps.skies, comparison.channel),
                partial(_smooth_fields, maps, comparison),
            )
        ]
        warnings = refuse_or_warn(faults)[:_MOST_CHANNELS_NAMED]
        return {name: powers[id(estimator)] for name, estimator in named.items()}, warnings

    def require_noise_levels(self) -> None:
        """Raise InputError if noise maps are given, and the models know nothing of their level."""
        for name in self.kept:
            key, channel = (
                key_in(name, "noise"),
                self.estimators.experiment.settings.every_channel[name],
            )
            if key in self.left_out and channel.noise_keys.maps:
                raise InputError(
                    f"{key}.maps is given with no level, so the error bars would hold no noise. "
                    f"State the level of those maps, as with {key}.depth_p_uk_arcmin."
                )

    def require_stated_keys(self, simulator: Simulator, count: int) -> None:
        """Raise InputError if the first `sky.maps` contradict a key that was left out."""
        noises = self.estimators.experiment.settings.noises
        if self.has_effects or not self.left_out or any(noise.maps for noise in noises):
            return
        for comparison in self.comparisons:
            estimator, skies = comparison.estimator, range(min(count, MOST_SKIES))
            parts = [
                estimator.measure(batch)[..., batch.wanted] for batch in simulator.batches(skies)
            ]
            powers = np.moveaxis(np.concatenate(parts, axis=2), 2, 0)
            refuse_or_warn(
                comparison.faults(powers, STOKES, True, lambda _: "sky.maps", lambda _: STOKES)
            )

    def _checked(
        self, name: str, given: GivenMaps, maps: Array, stokes: str
    ) -> tuple[Array, list[str]]:
        """Return one channel's maps without any weight, and the warnings about them."""
        checks, facts, premasked = self._checks[name], list(given.facts.flat), given.premasked
        if premasked.any() and (readers := self._readers(name)):  # which is 0 in some kept pixels
            checks = replace(checks, kept=checks.kept & (weight_of(readers[0], name) > 0))

        def as_given(each: Array) -> Iterator[Fault]:
            yield from checks.ordering(each, facts, stokes)
            yield from checks.forgotten_weight(each, facts, stokes, partial(self._slopes_of, name))
            yield from checks.fill_values(each, facts, stokes)

        warnings = refuse_or_warn(as_given(maps.reshape(-1, *maps.shape[2:])))
        if premasked.any():
            maps = unweighted(maps, premasked, self._readers(name), name)
        warnings += refuse_or_warn(checks.unit(maps.reshape(-1, *maps.shape[2:]), facts, stokes))
        with about(name and f"in {name}"):
            warnings += checks.require_distinct(maps, stokes)
        if key_in(name, "noise") in self.left_out and checks.have_noise(maps, stokes):
            raise InputError(f"{given.name}: its splits differ, so {unstated_noise(name)}.")
        return maps, warnings + checks.doubts_about_noise(given.name, maps, stokes)

    def _readers(self, channel: str) -> list[BuiltEstimator]:
        """Return the estimators that read a channel's maps themselves."""
        every = (leaf for name in self.estimators.specs for leaf in leaves(self.estimators[name]))
        return list({id(leaf): leaf for leaf in every if channel in leaf.layout.channels}.values())

    def _slopes_of(self, channel: str, row: int) -> list[Slope]:
        if (channel, row) not in self._slopes:
            weights = (weight_of(reader, channel)[row] for reader in self._readers(channel))
            self._slopes[channel, row] = list(map(Slope.of, weights))
        return self._slopes[channel, row]

    @cached_property
    def _checks(self) -> dict[str, MapChecks]:
        specs = [leaf for spec in self.estimators.specs.values() for leaf in spec.leaves]
        has_templates = any(spec.config.templates for spec in specs)
        channels = self.estimators.experiment.model.channels
        return {k: MapChecks(channels[k], kept, has_templates) for k, kept in self.kept.items()}

    @cached_property
    def comparisons(self) -> list[MismatchTest]:
        """For each channel, that of the estimator which has most of its TT, EE and BB."""
        comparisons = []
        for channel in self.kept:
            readers = [
                reader
                for reader in self._readers(channel)
                if isinstance(reader, Quadratic) and not reader.spec.config.is_null_test
            ]
            if readers:
                widest = max(readers, key=partial(_reach, channel))
                experiment = self.estimators.experiment
                comparisons.append(MismatchTest(experiment, widest, channel, self.left_out))
        return comparisons

    @cached_property
    def _between(self) -> ChannelChecks:
        samples = {name: checks.samples for name, checks in self._checks.items()}
        return ChannelChecks(self.estimators.experiment, samples)


def _reach(channel: str, estimator: BuiltEstimator) -> int:
    """Return the multipoles of a channel's auto-spectra that an estimator gives."""
    autos = sum(a == b and a.channel == channel for a, b in estimator.layout.spectra)
    return autos * estimator.layout.bands.lmax


def _subject(skies: Skies, channel: str, sky: int | None) -> str:
    name, count = (
        skies.channels[channel].facts[sky or 0, 0].name,
        len(skies.channels[channel].facts),
    )
    place = f"map {sky}" if sky is not None else f"the mean of {count} maps" if count > 1 else ""
    places = ", ".join(filter(None, [place, channel]))
    return f"{name} ({places})" if places else name


def _smooth_fields(maps: Admitted, comparison: MismatchTest, sky: int) -> str:
    """Return those of a sky's T, Q and U that no bright spots rule."""
    values = maps.stacks[comparison.channel][sky].mean(axis=0)
    weight = weight_of(comparison.estimator, comparison.channel)
    rows = [STOKES.index(name) for name in maps.stokes]
    spotted = {row > 0 for row in rows if has_bright_spots(values[row], weight[row])}
    return "".join(STOKES[row] for row in rows if (row > 0) not in spotted)


def require_a_band(lost: list[Array]) -> None:
    """Raises InputError if these masks withhold every band."""
    if all(flags.all() for flags in lost):
        raise InputError(
            f"every band is withheld, as {withheld.CAUSE}. To keep some, {withheld.CURES}."
        )
