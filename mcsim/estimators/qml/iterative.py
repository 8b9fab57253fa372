"""Iterative QML: chooses the number of iterations, and measures the windows and noise bias."""

from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.base.notices import Notice
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators import calibration
from mcsim.estimators.bands import Layout, inverse_fisher
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.calibration import Calibration, WindowAccuracy
from mcsim.estimators.qml.settings import QmlSettings
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.selection import channels_in_words
from mcsim.filters import tuning
from mcsim.filters.base import after
from mcsim.filters.iterated import Iterated, Iteration
from mcsim.filters.response import FilteredChannels
from mcsim.filters.weighting import weighting_of
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.sphere.labels import TEB
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count, multiplicity

USUAL_LOSS = 0.02  # the default of `variance_loss`
_LARGE_LOSS = 0.2  # a larger excess of variance gives a warning even if the user set `steps`
_USUAL_STEPS = 64  # a guess at the number of iterations, to predict the run time
_SKIES_OF_TUNING = 600.0  # choosing the steps costs as much as filtering this many skies


def cost(settings: QmlSettings, layout: Layout, size: Size) -> Cost:
    """Estimate iterative QML's work and memory for one channel, guessing the number of steps."""
    bands, groups = settings.with_buffer(layout.bands, size.lmax), settings.groups(layout)
    fields = sum(map(len, groups))
    accuracy = WindowAccuracy.of_iterative_qml(settings.window_accuracy)
    share = fields / len(TEB) * (settings.steps or _USUAL_STEPS) * (1 + size.correlated_noise)
    per_sky = Work(transforms=2, passes=3 * size.lmax**2 + 9 * size.pixels * size.filtered) * share
    vectors = float(mode_count(bands.lmax))
    skies = _SKIES_OF_TUNING
    if not accuracy.is_exact(bands.lmax):
        vectors = 2.0 * calibration.shape_groups(bands, size.sky_fraction or 1).sum()
        draws = 0.5 * accuracy.noise_draws() if size.splits == 1 else 0
        skies += 4 * accuracy.first_lattices + draws
    windows = 8 * 30 * len(layout.channels) * len(bands) * size.lmax
    return Cost(
        stored_bytes=8 * 2 * size.pixels + 3 * windows,
        setup_bytes=8 * 400 * size.lmax**2 + 6 * windows * len(layout.channels),
        serial=per_sky * _SKIES_OF_TUNING,
        shared=per_sky * (vectors * max(map(len, groups)) + skies - _SKIES_OF_TUNING),
        transforms_of_a_vector=per_sky.transforms * max(map(len, groups)),
        each=per_sky,
        cure="lower sky.lmax",
    )


def build(settings: QmlSettings, spec: Spec, parts: Parts, map_pairs: MapPairs) -> Quadratic:
    """Build the QML estimator that applies the inverse covariance by iteration."""
    observation, cache, layout = parts.observation, parts.cache, spec.layout
    bands, channels = settings.with_buffer(layout.bands, observation.lmax), observation.channels
    filters, chosen, warnings = _tuned_filters(settings, layout, bands.lmax, parts)
    binning = bands.times(multiplicity(bands.lmax))
    from_sky = {name: after(channels[name], filter) for name, filter in filters.items()}
    response = calibration.qml_response(
        FilteredChannels(from_sky, observation),
        binning,
        map_pairs,
        WindowAccuracy.of_iterative_qml(settings.window_accuracy),
        int(parts.earlier.get("lattices", 0)),
        cache,
    )
    if settings.deconvolve:
        inverse = inverse_fisher(partial(bands.merge_rows, response.coupling), observation, bands)
    else:
        inverse = _rescaling(bands.bin_columns(response.coupling))
    inverse = inverse.over(layout.spectra).map(lambda block: block[: len(layout.bands)])
    beams, errors = map_pairs.signal_share * observation.spectrum_transfer, None
    if response.mean_errors is not None:
        windows_error = calibration.windows_error(inverse, response.coupling_samples, beams)
        errors = Calibration(inverse.apply(response.mean_errors), windows_error)
    to_spectra = np.tile(multiplicity(bands.lmax), (len(inverse.columns), 1))
    return Quadratic(
        spec=spec,
        observation=observation,
        windows=(inverse @ response.coupling).scale_columns(beams),
        noise_bias=inverse.apply(response.offset),
        missed_signal=0.0 if response.missed is None else inverse.apply(response.missed),
        chosen=chosen | ({"lattices": response.lattices} if response.lattices else {}),
        calibration=errors,
        warnings=warnings,
        form=QuadraticForm(
            filters=filters,
            map_pairs=map_pairs,
            decoupling=bands.spread(inverse).scale_columns(to_spectra),
            binning=binning,
            observation=observation,
        ),
    )


def _rescaling(fisher: BlockMatrix) -> BlockMatrix:
    """Return the matrix that rescales QML's binned spectra, without deconvolving them.

    Each band is divided by the sum of its row of the binned Fisher matrix `fisher`, within the same
    spectrum.
    """
    blocks = {
        (row, row): np.diag(1 / block.sum(axis=1))
        for (row, column), block in fisher.blocks.items()
        if row == column
    }
    return replace(fisher, blocks=blocks)


def _tuned_filters(
    settings: QmlSettings, layout: Layout, lmax: int, parts: Parts
) -> tuple[dict[str, Iterated], dict[str, float], list[Notice]]:
    """Choose the number of iterations with which QML applies the inverse covariance.

    Returns each channel's QML filter up to `lmax`, the chosen values by name, and any warnings.

    Unless `steps` is set, the choice is the fewest iterations that keep every band's variance
    within the fraction `variance_loss` of the optimum. This must hold both for the sky that the
    weights assume and for the sky that is simulated. If an earlier run made a choice, that choice
    is kept, so that new and stored realisations are measured in the same way.
    """
    cache, bands, allowed = parts.cache, layout.bands, settings.variance_loss or USUAL_LOSS
    filters, chosen, warnings = {}, dict[str, float](), list[Notice]()
    for name in layout.channels:
        channel, simulated = settings.assumed_channel(name, parts), parts.observation.channels[name]
        skies = [channel] if channel is simulated else [channel, simulated]
        templates = parts.templates.with_dipole(bool(settings.remove_dipole), channel)
        weighting, floors, notices = weighting_of(channel, bands.lmax, templates, cache)
        schedules = {}
        for group in settings.groups(layout):
            polarised = group[0].polarised
            spin = "p" if polarised else "t"
            suffix = f"{spin} of {name}" if name else spin
            keys = [f"{key}_{suffix}" for key in ("steps", "level", "variance_loss")]
            if parts.earlier.keys() >= set(keys):
                steps, level, loss = (parts.earlier[key] for key in keys)
            else:
                level = cache.once(tuning.level, weighting, group)
                problem = skies, weighting, group, level, bands
                choice = cache.once(tuning.steps, *problem, allowed, settings.steps, cache.progress)
                steps, loss = choice.steps, float(f"{choice.loss:.2g}")
            schedules[group] = Iteration(int(steps), float(level))
            chosen |= zip(keys, (steps, level, loss), strict=True)
            if floor := floors[int(polarised)].item():
                key = f"noise_floor_{spin}_uk"
                chosen[key] = max(floor, chosen.get(key, 0))
            if loss > (_LARGE_LOSS if settings.steps else allowed):
                notices.append(
                    Notice(
                        f"with {steps} steps in {'polarisation' if polarised else 'T'}, QML's "
                        "iterative solver has not converged. A band's variance may be up to "
                        f"{loss:.0%} above the optimum",
                        "To reduce it, set more `steps`",
                        kind="too few steps",
                    )
                )
        filters[name] = Iterated(weighting, tuning.auto_spectra(channel), schedules, lmax)
        warnings += [notice.about(channels_in_words(name)) for notice in notices]
    return filters, chosen, warnings
