"""Estimates the run time of a campaign, as counts of operations times the seconds for each.

Each estimator and each noise term counts its own operations, in its `cost` method. This module adds
the operations of simulating the skies and of the analytic covariances. The seconds are typical
values, unless the user asks for timings.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from msgspec import structs

from mcsim.backends import sizes, threads
from mcsim.base.notices import Notice
from mcsim.base.wording import duration, joined
from mcsim.config.definition import Campaign
from mcsim.config.keys import ObservationSettings, Settings
from mcsim.costs import foregrounds, sources_and_errors
from mcsim.costs.lensing import lensing_cost
from mcsim.covariance import EXACT, FULL, WITHOUT_APPROXIMATION
from mcsim.covariance.levels import Level, levels_for
from mcsim.covariance.operator import modes_of_a_probe
from mcsim.estimators.aliasing import tasks_of_trials, work_of_trials
from mcsim.estimators.base import Spec
from mcsim.estimators.covariances import accuracy_between, model_between
from mcsim.estimators.hybrid.joining import HybridConfig
from mcsim.estimators.pcl.pseudo_spectra import PclConfig
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters.band_response import WORKING_FIELDS
from mcsim.grids.healpix import Healpix
from mcsim.observation.cost import Cost, Size, Work, share_of_transform
from mcsim.sphere import kernels
from mcsim.sphere.labels import NINE, fields_in
from mcsim.sphere.wick import Schedule

_PATIENCE_S = 600  # the user is warned if an exact covariance will take more seconds than this
_SLOWNESS_OF_A_SINGLE_MAP = 5  # compared with a map in a batch
_UNUSED_PROBES = 16  # the last batch of probe vectors in each round is only partly filled
_USUAL_ROUNDS = 2  # of probe vectors


class Part(NamedTuple):
    """A part of a campaign's work, which is split into tasks for the MPI ranks."""

    name: str
    work: Work
    tasks: int = 1  # no more ranks than this can share the work


# Phases follow one another. The parts of one phase run side by side.
Phases = list[list[Part]]


class Effort(NamedTuple):
    """The computing work of a campaign's estimators and covariances, and of each simulated sky."""

    phases: Phases
    realisation: Work

    @property
    def setup(self) -> Work:
        """All the work of the `phases`."""
        return sum((part.work for phase in self.phases for part in phase), Work())


class LeafPair(NamedTuple):
    """Two PCL or QML estimators whose covariance is needed, and the covariance model to use.

    The second estimator's lmax is no higher than the first's.
    """

    model: str
    first: Spec
    second: Spec
    accuracy: float  # the allowed fractional error of sigma, or 0 if no random vectors are used


class _LevelOfSingleMaps(Level):
    """A grid on which probe vectors are transformed one at a time."""

    @property
    def cost(self) -> float:
        return _SLOWNESS_OF_A_SINGLE_MAP * super().cost


def costs(campaign: Campaign, sky_fraction: float) -> dict[str, Cost]:
    """Return each estimator's estimate of its own work and memory, by the estimator's name."""
    size = campaign.settings.size(sky_fraction)
    return {name: spec.config.cost(spec.layout, size) for name, spec in campaign.specs.items()}


def noise_terms(settings: ObservationSettings) -> list[Cost]:
    """Return the cost of each term of correlated noise, in all the channels."""
    return [cost for noise in settings.noises for cost in noise.costs(settings.size()).values()]


def filtering(settings: ObservationSettings) -> Work:
    """Return the work of applying the map-maker's filters to one split of every channel.

    If a filter is a matrix or the user's code, its work is only a guess.
    """
    size = settings.size()
    guess = Work(transforms=4, passes=12 * size.pixels)
    configs = (keys.built_in for keys in settings.filters.values())
    return sum((config.work(size) if config else guess for config in configs), Work())


def phases_of_maps(settings: ObservationSettings, timed: Work | None) -> Phases:
    """Return the work of making the masks, hits and noise levels, or the `timed` work if known."""
    size = settings.size()
    channels = len(size.fields.channels)
    counts = {"masks and hits": (250, size.footprints), "noise levels": (100, channels)}
    total = sum(passes * tasks for passes, tasks in counts.values())
    each = timed * (1 / total) if timed else Work(passes=size.pixels)
    return [
        [Part(name, each * (passes * tasks), tasks)] for name, (passes, tasks) in counts.items()
    ]


def spectra_read(spec: Spec) -> int:
    """Estimate how many spectra of the filtered maps an estimator needs as input.

    A mask mixes E and B, so an estimate of EE alone also needs BB and EB. For the ILC, the filtered
    map is the sum of the channels.
    """
    layout = spec.layout if spec.config.sums_channels else spec.layout.measured
    by_spins = {
        frozenset((field.channel, field.polarised) for field in spectrum): spectrum
        for spectrum in layout.spectra
    }
    count = 0
    for spins, spectrum in by_spins.items():
        first, second = (2 if field.polarised else 1 for field in spectrum)
        count += first * second if len(spins) == 2 else first * (first + 1) // 2
    return count


def pairs(campaign: Campaign) -> list[LeafPair]:
    """List the covariances between PCL or QML estimators that a campaign must compute.

    Some are compared with the simulations, and some give the weights of hybrid estimators.
    """
    specs = campaign.specs
    requests = [
        (model, specs[a], specs[b], accuracy_between(specs[a], specs[b]))
        for asked, a, b in campaign.covariances()
        for model in ([EXACT, FULL] if asked == FULL else [asked])  # the terms need both
    ] + [
        (str(spec.config.weights_model), spec, spec, spec.config.weights_accuracy)
        for spec in specs.values()
        if isinstance(spec.config, HybridConfig)
    ]
    distinct = {}
    for asked_model, first, second, asked_accuracy in requests:
        for leaves in itertools.product(first.leaves, second.leaves):
            if all(isinstance(leaf.config, QuadraticConfig) for leaf in leaves):
                small, large = sorted(leaves, key=lambda spec: (spec.layout.bands.lmax, spec.name))
                model = model_between(asked_model, large, small)
                accuracy = asked_accuracy if model in WITHOUT_APPROXIMATION else 0.0
                distinct[model, large.name, small.name, accuracy] = LeafPair(
                    model, large, small, accuracy
                )
    return list(distinct.values())


def effort(campaign: Campaign, sky_fraction: float) -> Effort:
    """Estimate the computing work of a campaign. `sky_fraction` is the unmasked fraction."""
    settings, by_name = campaign.settings, costs(campaign, sky_fraction)
    size, terms, channels = settings.size(), noise_terms(settings), len(settings.every_channel)
    modes = Work(deviates=3 * size.lmax**2, passes=size.lmax**2)
    signal = (Work(transforms=1) + modes * (1 + len(settings.every_foreground))) * channels
    signal += sources_and_errors.work(settings)
    signal += foregrounds.work(settings)
    if finer := settings.sky.simulate_nside:
        signal *= (Healpix(finer).pixels / size.pixels) ** 1.3
    if size.grid.image_window:  # whole rings need no FFTs along the rows for it
        signal += Work(image_filters=0.6 if size.grid.rings.are_whole else 1) * channels
    white = filtering(settings)
    for channel in settings.every_channel.values():
        if channel.noise:
            mixes_stokes = bool(channel.noise.matrix or channel.noise.detector_angles_deg)
            white += Work(deviates=3 * size.pixels, passes=8 * size.pixels * mixes_stokes)
    drawing = signal + sum((term.each for term in terms), white) * size.splits
    if not campaign.keys_of_whole_maps:  # a field that no estimator reads is not made
        layouts = campaign.layouts.values()
        drawing *= share_of_transform(s for layout in layouts for s in layout.measured.spectra)
    measuring = sum((cost.each for cost in by_name.values()), Work()) * size.splits
    per_sky = drawing + lensing_cost(settings).each + measuring
    per_sky += Work(calls=40 * size.splits * channels * (1 + len(by_name)))

    serial = Work(calls=3e5)
    building, probing, predicting = (
        [],
        [],
        [Part("example sky", Work(windows=2) * channels, channels)],
    )
    is_singly = _takes_whole_maps_singly(settings)
    per_sky = per_sky.singly() if is_singly and campaign.keys_of_whole_maps else per_sky
    for name, spec in campaign.specs.items():
        cost, models, entries = by_name[name], len(spec.config.models or ()), spec.layout.size
        closed_forms, distinct = cost.serial, 1
        if isinstance(spec.config, PclConfig):
            distinct = min(size.footprints, len(spec.layout.channels))
            if size.splits == 1:
                closed_forms = sum((term.serial for term in terms), closed_forms)
        building.append(Part(f"matrices of {name}", closed_forms, distinct))
        goes_singly = is_singly and not window_probe_bytes_in_zones(campaign, spec)
        shared = cost.shared.singly() if goes_singly else cost.shared
        vectors = math.ceil(shared.singly().single_transforms / cost.transforms_of_a_vector)
        probing.append(Part(f"windows of {name}", shared, _tasks(size, vectors, not goes_singly)))
        if not (spec.inputs or spec.config.reads_input_spectra):
            work = work_of_trials(
                spec.config, size.grid, size.lmax, signal, (white + cost.each) * size.splits
            )
            tasks = tasks_of_trials(spec.config, size.grid, size.lmax, spec.layout.channels)
            predicting.append(Part(f"withheld bands of {name}", work, tasks))
        serial += Work(flops=entries**3 / 2, passes=10 * entries**2, calls=1e5) * (0.5 + models)
    phases = [building, probing, predicting]
    for pair in pairs(campaign):
        name = f"{pair.model} covariance of {pair.first.name}"
        if pair.model == FULL:  # each added term costs about as much as an approximation
            effects = len(settings.built_in_effects)
            phases.append(
                [Part(name, _approximation(pair, size.pixels) * effects, max(effects, 1))]
            )
        elif pair.model != EXACT:
            predicting.append(Part(name, _approximation(pair, size.pixels)))
        if pair.accuracy:
            serial += _review_of_probes(pair.second)
    phases += [
        [part] for parts in parts_of_exact(campaign, sky_fraction).values() for part in parts
    ]
    return Effort([*phases, [Part("checking the covariances", serial)]], per_sky)


def _tasks(size: Size, vectors: int, within_rings: bool = False) -> int:
    return Schedule(max(vectors, 1), size.grid, size.lmax, within_rings=within_rings).tasks


def parts_of_exact(campaign: Campaign, sky_fraction: float) -> dict[str, list[Part]]:
    """Return the work of the "exact" and "full" covariances, by the name of the estimator.

    The covariance between two estimators is counted under the one with the larger lmax.
    """
    by_name, terms = costs(campaign, sky_fraction), noise_terms(campaign.settings)
    parts: dict[str, list[Part]] = {}
    for pair in pairs(campaign):
        if pair.model in WITHOUT_APPROXIMATION:
            config, bands = pair.second.config, pair.second.layout.bands
            assert isinstance(config, QuadraticConfig)
            of_pair, levels = _probe(campaign, pair, by_name, terms), _levels(campaign, pair)
            if goes_singly := _probes_go_singly(campaign, pair):
                of_pair = of_pair.singly()
            count = config.probe_count(bands, pair.accuracy, campaign.lmax, sky_fraction, levels)
            of_pair *= count + _UNUSED_PROBES
            if pair.model == FULL:
                of_pair *= changed_skies(campaign.settings)
                of_pair *= foregrounds.factor_on_covariance(campaign.settings)
            # Each round of probe vectors waits for the round before.
            at_once = math.ceil(count / (_USUAL_ROUNDS if pair.accuracy else 1))
            tasks = _tasks(campaign.settings.size(), at_once, not goes_singly)
            name = f"{pair.model} covariance of {pair.first.name}"
            parts.setdefault(pair.first.name, []).append(Part(name, of_pair, tasks))
    return parts


def _takes_whole_maps_singly(settings: ObservationSettings) -> bool:
    return settings.run.backend == "cpu" and settings.size().is_fine


def _probes_go_singly(campaign: Campaign, pair: LeafPair) -> bool:
    return _takes_whole_maps_singly(campaign.settings) and not probe_bytes_in_zones(campaign, pair)


def bytes_of_a_number(campaign: Campaign) -> int:
    return 8 if campaign.settings.run.precision == "double" else 4


def probe_bytes_in_zones(campaign: Campaign, pair: LeafPair) -> int:
    """Return the bytes of modes for each probe vector, if a batch of them needs no whole maps.

    The result is otherwise 0. This foretells `ModeCovariance.stays_batched` from the keys.
    """
    settings, (model, first, second, _) = campaign.settings, pair
    is_modulated = model == FULL and foregrounds.modulated_count(settings)
    needs_maps = first.config.needs_whole_maps() or second.config.needs_whole_maps()
    if campaign.keys_that_tie_rings or is_modulated or needs_maps:
        return 0
    are_unequal = any(isinstance(noise.ivar or noise.hits, tuple) for noise in settings.noises)
    terms = 1, (settings.splits > 1) * (2 * settings.splits if are_unequal else 1)
    specs = first, second
    rows, columns = (s.layout if s.config.sums_channels else s.layout.measured for s in specs)
    limits = max(spec.layout.bands.lmax for spec in specs), campaign.lmax
    summed = max(len(spec.layout.channels) * spec.config.sums_channels for spec in specs)
    number_bytes = bytes_of_a_number(campaign)
    held = number_bytes * modes_of_a_probe(rows.spectra, columns.spectra, terms, limits, summed)
    return held if held <= sizes.MOST_BYTES_OF_A_PROBE else 0


def window_probe_bytes_in_zones(campaign: Campaign, spec: Spec) -> int:
    """Return what `probe_bytes_in_zones` does, for the probes of a filtered estimator's windows.

    This foretells `SkyResponse.stays_batched` from the keys.
    """
    size = campaign.settings.size()
    is_probed_by_band = size.filtered and size.has_adjoint and not size.only_fourier
    if not is_probed_by_band or campaign.keys_that_tie_rings or spec.config.needs_whole_maps():
        return 0
    fields = WORKING_FIELDS + len(NINE) * min(size.footprints, len(spec.layout.channels), 2)
    held = fields * size.modes * bytes_of_a_number(campaign)
    return held if held <= sizes.MOST_BYTES_OF_A_PROBE else 0


def note_on_single_maps(campaign: Campaign) -> str:
    """Return a sentence on what a fine grid transforms one map at a time and why, or else ""."""
    if not _takes_whole_maps_singly(campaign.settings):
        return ""
    exact = (pair for pair in pairs(campaign) if pair.model in WITHOUT_APPROXIMATION)
    singly = ["the skies"] if campaign.keys_of_whole_maps else []
    if any(_probes_go_singly(campaign, pair) for pair in exact):
        singly.append("the probe vectors of the exact covariance")
    if not singly:
        return ""
    cause = "a batch of their modes would be too large"
    if keys := campaign.keys_of_whole_maps:
        cause = f"whole maps are needed for {joined(keys)}"
    return (
        f"on this fine grid, {joined(singly)} are transformed one at a time, because {cause}. "
        f"That is about {_SLOWNESS_OF_A_SINGLE_MAP} times slower than in batches, which the "
        "times allow for"
    )


def _levels(campaign: Campaign, pair: LeafPair) -> list[Level]:
    """Return the grids on which a covariance is probed, or none if it has no coarse form."""
    settings = campaign.settings
    if (
        any(spec.config.kind == "qml" for spec in (pair.first, pair.second))
        or any(noise.stripes or noise.covariance for noise in settings.noises)
        or not all(keys.built_in for keys in settings.filters.values())
    ):
        return []
    goes_singly = _probes_go_singly(campaign, pair)
    return [
        _LevelOfSingleMaps(level.grid, level.lmax, level.last_ell)
        if goes_singly and Size(level.grid, level.lmax).is_fine
        else level
        for level in levels_for(settings.sky.grid, campaign.lmax, pair.second.layout.bands)
    ]


def changed_skies(settings: ObservationSettings) -> int:
    """Return how many more exact covariances the model "full" needs than "exact" does.

    It needs one for each effect that changes the sky's two-point function. Lensing with its
    default keys does not, because its mean spectra are the theory's.
    """
    lensing = settings.sky.lensing
    keeps_theory = bool(lensing and lensing.method == "first_order" and lensing.remainder)
    return len(settings.built_in_effects) - keeps_theory


def typical_seconds(campaign: Campaign) -> Work:
    """Return typical seconds for each operation on one AVX-512 core. Nothing is timed."""
    size = campaign.settings.size()
    single = typical_transform(size)
    return Work(
        transforms=single * (2 if campaign.settings.run.precision == "double" else 1),
        precise_transforms=2 * single,
        single_transforms=_SLOWNESS_OF_A_SINGLE_MAP * single,
        windows=8 * single,
        symbols=8e-10,
        deviates=1e-9,
        flops=2.2e-11,
        passes=5e-10,
        calls=4e-7,
        image_filters=1e-8 * size.pixels,
        searches=4e-7,
    )


def typical_transform(size: Size) -> float:
    """Return the typical seconds of one transform of T, Q and U: its FFTs and its Legendre step."""
    return 5.7e-9 * fourier_points(size) + 3.35e-11 * size.ring_pairs * size.lmax**2


def fourier_points(size: Size) -> int:
    """Return how many numbers of one field go through the FFTs of a transform.

    A ring counts in full on a patch, and twice if its mirror image is not in the grid.
    """
    rings = size.grid.rings
    lengths = rings.length[np.maximum(rings.pairs.north, rings.pairs.south)]
    return max(2 * int(lengths.sum()), size.modes)


def notices_of_exact(
    campaign: Campaign, sky_fraction: float, ranks: int, thread_count: int = 1
) -> dict[str, Notice]:
    """Return a notice for each estimator whose exact covariance would take over ten minutes."""
    notices, typical = {}, typical_seconds(campaign)
    for name, parts in parts_of_exact(campaign, sky_fraction).items():
        seconds = sum(p.work.seconds(typical) / min(ranks, p.tasks) for p in parts) / thread_count
        if seconds > _PATIENCE_S:
            cure = "To shorten that, use fewer bands or spectra, or a larger exact_accuracy"
            if "narrow_kernel" in campaign.specs[name].allowed_models:
                cure = (
                    'For a far quicker approximation, name "narrow_kernel" in `models` and in '
                    "any hybrid's `weights_model`"
                )
            has_full = FULL in campaign.analytic_models(name)
            if has_full and changed_skies(campaign.settings):
                cure += '. Each effect adds to the time, unless `models` leaves out "full"'
            cause = (
                f"the {FULL if has_full else EXACT} covariance will take about {duration(seconds)}"
            )
            notices[name] = Notice(cause, cure, kind="slow covariance")
    return notices


def notice_of_exact(
    settings: ObservationSettings, spec: Spec, sky_fraction: float, model: str = EXACT
) -> str:
    """Return a notice if an estimator's covariance would take over ten minutes, or else "".

    `model` is "exact" or "full". This is for an estimator that is used outside a campaign.
    """
    keys = {"models": (model,), "exact_accuracy": spec.accuracy or None}
    specs = {
        str(number): replace(leaf, name=str(number), config=structs.replace(leaf.config, **keys))
        for number, leaf in enumerate(spec.leaves)
    }
    alone = Campaign(spec.name, cast(Settings, settings), specs, frozenset())
    return next(iter(notices_of_exact(alone, sky_fraction, 1, threads.available()).values()), "")


def _probe(
    campaign: Campaign, pair: LeafPair, by_name: Mapping[str, Cost], terms: list[Cost]
) -> Work:
    """Estimate the work that each probe vector adds to the exact covariance of `pair`.

    A probe vector is a vector of harmonic modes, which is multiplied by the covariance of the
    filtered modes. The estimate covers its use as T, as E and as B.
    """
    settings, size = campaign.settings, campaign.settings.size()
    first, second = by_name[pair.first.name], by_name[pair.second.name]
    rows, columns = len(pair.first.layout.channels), len(pair.second.layout.channels)
    kinds, share = _kinds(pair.second), share_of_transform(pair.first.layout.measured.spectra)
    # One channel's way between the modes of the sky and the input of an estimator.
    sky = Work(precise_transforms=1) if second.precise else Work(transforms=1)
    sky += Work(image_filters=0.6 * bool(size.grid.image_window), passes=2 * size.pixels)
    sky = (sky + filtering(settings) * (1 / len(settings.every_channel))) * share
    last = first.each * ((2 if second.precise and not first.precise else 1) / rows)
    if pair.first.config.sums_channels:  # each field of the sum goes once through every channel
        work = (last * 3 + sky * 2 + Work(passes=rows * size.modes)) * rows
    else:
        inputs = min(columns, size.footprints if pair.second.config.kind == "pcl" else columns)
        # Channels that share a filter share the outputs of the two orders of a pair.
        outputs = rows * columns if inputs > 1 else rows * (columns + 1) / 2
        work = (second.each * (1 / columns) + sky) * (0.55 * inputs) + (sky + last) * outputs
        work += last * (columns * (size.splits > 1)) + Work(calls=25 * rows * columns)
    # Wick's theorem takes a cross-spectrum for each pair of spectra.
    products = spectra_read(pair.first) * spectra_read(pair.second)
    ells = pair.first.layout.bands.lmax + 1
    wick = Work(flops=9 * ells**2, passes=3 * ells) * products
    return sum((term.each for term in terms), work) * kinds + wick


def _kinds(spec: Spec) -> int:
    """Return how many of T, E and B an estimator reads. A mask mixes E and B."""
    spins = {field.polarised for field in fields_in(spec.layout.measured.spectra)}
    return sum(2 if polarised else 1 for polarised in spins)


def _review_of_probes(spec: Spec) -> Work:
    """Return the work of measuring the probes' error, on the spectra within each channel."""
    within = sum(len(set(spectrum.channels)) == 1 for spectrum in spec.layout.spectra)
    entries, channels = within * len(spec.layout.bands), len(spec.layout.channels)
    return Work(passes=5000 * entries**2, flops=40 * entries**3 / channels**2)


def _approximation(pair: LeafPair, pixels: int) -> Work:
    """Return the work of a scalar or narrow-kernel covariance."""
    left, right = pair.first.layout.bands, pair.second.layout.bands
    both, bands = left.lmax * right.lmax, len(left) * len(right)
    # The number of pairs of spectra, relative to the 36 pairs of one channel.
    blocks = max(spectra_read(pair.first) * spectra_read(pair.second) / 36, 1)
    work = Work(
        windows=2 / blocks,
        passes=20 * pixels / blocks + 100 * bands,
        flops=120 * bands**1.5,
        calls=3e4 / blocks + 700,
    )
    if pair.model == "narrow_kernel" and pair.first is not pair.second:
        work += Work(windows=2, passes=60 * both)
    if kernels.are_wide(left) and kernels.are_wide(right):
        # The kernels are applied once to each spectrum, and not to each pair of spectra.
        of_kernels = Work(passes=300 * both * math.sqrt(blocks))
        return (work + Work(flops=500 * bands * left.lmax)) * blocks + of_kernels
    return (work + Work(passes=600 * both)) * blocks + Work(symbols=3 * both * left.lmax)
