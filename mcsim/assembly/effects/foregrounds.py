"""Builds a foreground's effects: decorrelation, a template, a varying index and fixed maps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from msgspec import structs

from mcsim.assembly.effects.ideal import Ideal
from mcsim.assembly.footprint import GridInFrame
from mcsim.assembly.inputs import Inputs
from mcsim.assembly.maps.given import GivenMaps
from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import Notice
from mcsim.base.wording import counted
from mcsim.config.keys import ForegroundSettings
from mcsim.config.map_sets import MapSet, map_sets
from mcsim.io.source import Source, checksum
from mcsim.observation.effects.drawn_index import REACH, DrawnIndex, index_spectrum
from mcsim.observation.effects.foregrounds import Decorrelation, FixedForeground, Modulation
from mcsim.observation.sky import templates
from mcsim.observation.sky.foregrounds import IndexLaw, Passband
from mcsim.observation.stages import Stage
from mcsim.sphere import pixels
from mcsim.sphere.labels import STOKES

_USUAL_FWHM_DEG = 10.0  # the default smoothing of a template that is made from Q and U
_FAR_FROM_BETA = 0.5  # a map of the index gets a warning if its mean is this far from `beta`
# Limits on the rms by which a drawn index changes the logarithm of a channel's foreground. Above
# the first, the term of the covariance is not accurate. Above the second, the mean is not either.
_ROUGH_SPREAD, _LARGEST_SPREAD = 0.2, 1.5
_FLATTEST_SLOPE = -2  # the first limit is halved if `beta_slope` is above this


def stages(ideal: Ideal) -> list[Stage]:
    """Return the effects of all the foregrounds, such as templates, in the order of simulation."""
    foregrounds = ideal.settings.every_foreground.items()
    return [stage for name, keys in foregrounds for stage in _stages_of(name, keys, ideal)]


def _stages_of(name: str, keys: ForegroundSettings, ideal: Ideal) -> Iterator[Stage]:
    assert keys.beta is not None and keys.pivot_ghz is not None
    law = IndexLaw(keys.beta, keys.temperature_k, keys.pivot_ghz)
    if keys.decorrelation is not None:
        yield _decorrelation(name, keys, ideal)
    if keys.template is not None:
        yield _template(name, keys.template, keys.template_fwhm_deg, ideal)
    if isinstance(keys.beta_map, Source):
        yield _index_map(name, keys.beta_map, law, ideal)
    if keys.beta_rms is not None:
        assert keys.beta_slope is not None
        yield _drawn_index(name, keys.beta_rms, keys.beta_slope, law, ideal)
    # In `ideal.settings` the paths are replaced by hashes, so the original settings are used.
    settings, key = ideal.inputs.settings, f"foregrounds.{name}.maps"
    if held := settings.fixed_foregrounds.get(name):
        (map_set,) = (map_set for map_set in map_sets(settings) if map_set.key == key)
        yield FixedForeground(key, held, _FixedFiles(map_set, ideal.passbands, _grid(ideal)))


def _grid(ideal: Ideal) -> GridInFrame:
    return GridInFrame(ideal.model.grid, ideal.frame)


def _decorrelation(name: str, keys: ForegroundSettings, ideal: Ideal) -> Decorrelation:
    assert keys.decorrelation and keys.decorrelation_ghz and keys.pivot_ghz
    first, second = keys.decorrelation_ghz
    return Decorrelation(
        f"foregrounds.{name}.decorrelation",
        ideal.components[name],
        rate=-np.log(keys.decorrelation) / np.log(first / second) ** 2,
        log_frequencies={
            channel: np.log(passband.centre_ghz / keys.pivot_ghz)
            for channel, passband in ideal.passbands.items()
        },
    )


def _weight(ideal: Ideal) -> Array:
    """Return the pixel weight w that normalises a foreground's template in all the channels.

    It is the polarisation mask times the hits, averaged over the channels.
    """
    channels = [ideal.model.channels[name] for name in sorted(ideal.model.channels)]
    return ideal.cache.once(_mean_weight, [(channel.mask, channel.hits) for channel in channels])


@step("weight of the campaign", version=1)
def _mean_weight(footprints: Sequence[tuple[Array, Array]]) -> Array:
    """Return the mean over the channels of the polarisation mask times the hits.

    `footprints` holds each channel's mask and hits. Each product is first scaled to a peak of 1.
    """
    weights = (pixels.of_spin(mask, polarised=True) * hits for mask, hits in footprints)
    return reduce(np.add, (weight / weight.max() for weight in weights)) / len(footprints)


def _on_grid(
    values: Array, source: Source, kept: Array, grid: GridInFrame, inputs: Inputs
) -> Array:
    """Convert a scalar map, read from `source`, to the observation's grid and coordinate frame.

    `kept` is true in the pixels that the mask keeps. If one of them has no value, InputError is
    raised. Any other pixel with no value is filled with the mean of the kept pixels.
    """
    stored, frame = inputs[source].grid, inputs.frame_of(source) or grid.frame
    assert stored is not None
    values = templates.regridded(values, stored, frame, grid.grid, grid.frame)
    if unseen := np.count_nonzero(np.isnan(values[kept])):
        raise InputError(
            f"the map has no value in {counted(int(unseen), 'pixel')} that the mask keeps",
            "Fill those pixels of the map, or mask them in [mask]",
            kind="unseen pixels",
        )
    return np.where(np.isnan(values), values[kept].mean(), values)


def _note_frame(key: str, source: Source, ideal: Ideal) -> None:
    """Tell the user if an input map is rotated, or if its frame is not known."""
    stated = ideal.inputs.frame_of(source)
    if stated is None:
        ideal.notes.append(f"{key}: states no frame, and is taken to be {ideal.frame}")
    elif stated != ideal.frame:
        ideal.notes.append(f"{key}: rotated from the {stated} to the {ideal.frame} frame")


@dataclass(frozen=True)
class _Amplitude:
    values: Array  # the template t, for which <w² t²> = <w²>
    fwhm_deg: float  # the smoothing that was applied
    rise: float  # sqrt(<w⁴ t⁴> / <w⁴>), the factor on sigma where the foreground dominates


def _template(name: str, source: str | Source, fwhm_deg: float | None, ideal: Ideal) -> Modulation:
    key = f"foregrounds.{name}.template"
    with about(key):
        weight = _weight(ideal)
        made = ideal.cache.once(_amplitude, source, fwhm_deg, weight, _grid(ideal), ideal.inputs)
    if isinstance(source, Source):
        _note_frame(key, source, ideal)
    smoothing = f"smoothed to {made.fwhm_deg:g} degrees" if made.fwhm_deg else "not smoothed"
    ideal.notes.append(
        f"{key}: {smoothing}; where this foreground dominates, sigma is multiplied by about "
        f"{made.rise:.3g}"
    )
    return Modulation(key, name, dict.fromkeys(ideal.model.channels, made.values))


@step("template of a foreground", version=1)
def _amplitude(
    source: str | Source, fwhm_deg: float | None, weight: Array, grid: GridInFrame, inputs: Inputs
) -> _Amplitude:
    """Return the template t, a map of the amplitude by which a foreground is multiplied.

    It is scaled so that <w² t²> = <w²>, where w is the pixel `weight` and <> is a mean by area.
    """
    kept = weight > 0
    if not isinstance(source, Source):
        values = templates.galactic_template()
        values = templates.regridded(
            values, templates.BUILT_IN_GRID, "galactic", grid.grid, grid.frame
        )
    elif len(maps := inputs[source].values) == 1:
        values = _on_grid(maps[0], source, kept, grid, inputs)
    else:
        values = _on_grid(np.hypot(*maps), source, kept, grid, inputs)
        fwhm_deg = _USUAL_FWHM_DEG if fwhm_deg is None else fwhm_deg
    values = templates.smoothed_apart(values, kept, grid.grid, fwhm_deg or 0)
    if values[kept].min() < 0 or not values[kept].any():
        raise InputError(
            "a template is an amplitude, so it must be positive, but inside the mask its values "
            f"run from {values[kept].min():.3g} to {values[kept].max():.3g}",
            "Give a map of intensity with its zero level, or give a file that holds both Q and U",
            kind="negative template",
        )
    values = values / values[kept].max()
    areas = grid.grid.areas() / grid.grid.mean_area
    values *= np.sqrt(np.sum(areas * weight**2) / np.sum(areas * (weight * values) ** 2))
    rise = np.sqrt(np.sum(areas * (weight * values) ** 4) / np.sum(areas * weight**4))
    return _Amplitude(values, fwhm_deg or 0.0, float(rise))


@dataclass(frozen=True)
class _IndexFactors:
    by_channel: dict[str, Array]  # s_c(beta(p)) / s_c(beta)
    mean: float  # of the index, with the weight w²
    rms: float


def _index_map(name: str, source: Source, law: IndexLaw, ideal: Ideal) -> Modulation:
    key, inputs = f"foregrounds.{name}.beta_map", ideal.inputs
    with about(key):
        made = ideal.cache.once(
            _index_factors, source, law, ideal.passbands, _weight(ideal), _grid(ideal), inputs
        )
    _note_frame(key, source, ideal)
    ideal.notes.append(
        f"{key}: in the observed sky the index has the mean {made.mean:.4g} and the rms "
        f"{made.rms:.2g}; the theory has beta = {law.beta:g}"
    )
    if abs(made.mean - law.beta) > _FAR_FROM_BETA:
        warning = Notice(
            f"the map's mean is {made.mean:.3g}, which is far from beta = {law.beta:g}",
            "Give a map of the whole index, in the convention of the key `beta`, and not of its "
            "change. If the map is right, set `beta` near its mean",
            kind="index far from beta",
            key=key,
        )
        ideal.warnings.append(warning)
    return Modulation(key, name, made.by_channel)


@step("index of a foreground", version=1)
def _index_factors(
    source: Source,
    law: IndexLaw,
    passbands: Mapping[str, Passband],
    weight: Array,
    grid: GridInFrame,
    inputs: Inputs,
) -> _IndexFactors:
    """Return, for each channel, the factor by which a varying index changes the foreground.

    `source` is a map of the spectral index, so each factor is a map too. The result also holds the
    mean and the rms of the index.
    """
    change = _on_grid(inputs[source].values, source, weight > 0, grid, inputs) - law.beta
    reach = np.abs(change).max() or 1.0
    factors = {
        channel: np.exp(np.polynomial.chebyshev.chebval(change / reach, law.series(band, reach)))
        for channel, band in passbands.items()
    }
    shares = weight**2 * (grid.grid.areas() / grid.grid.mean_area)
    mean = np.average(change, weights=shares)
    rms = np.sqrt(np.average((change - mean) ** 2, weights=shares))
    return _IndexFactors(factors, float(law.beta + mean), float(rms))


def _drawn_index(name: str, rms: float, slope: float, law: IndexLaw, ideal: Ideal) -> DrawnIndex:
    key, model = f"foregrounds.{name}.beta_rms", ideal.model
    levers = {
        channel: abs(np.log(passband.centre_ghz / law.pivot_ghz))
        for channel, passband in ideal.passbands.items()
    }
    channel = max(levers, key=levers.__getitem__)
    spread = rms * levers[channel]
    cause = f"the index changes the logarithm of the foreground in {channel} by {spread:.2g} rms"
    if spread > _LARGEST_SPREAD:
        raise InputError(
            f"{cause}, but the limit is {_LARGEST_SPREAD}",
            f"Lower beta_rms to {np.floor(100 * _LARGEST_SPREAD / levers[channel]) / 100:g}",
            kind="too large",
            key=key,
        )
    limit = _ROUGH_SPREAD / 2 if slope > _FLATTEST_SLOPE else _ROUGH_SPREAD
    if spread > limit:
        warning = Notice(
            f"{cause}. Above {limit}, with beta_slope = {slope:g}, the model `full` may miss sigma "
            "by more than 5% in the bands that this foreground dominates",
            "Use the covariance of the simulations there",
            kind="large drawn index",
            key=key,
        )
        ideal.warnings.append(warning)
    series = {channel: law.series(band, REACH * rms) for channel, band in ideal.passbands.items()}
    spectrum = index_spectrum(slope, model.lmax)
    return DrawnIndex(key, name, spectrum, series, ideal.beams, model.grid)


@dataclass(frozen=True)
class _FixedFiles:
    """The user's maps of a foreground, one for each channel, which every sky shares."""

    map_set: MapSet
    passbands: Mapping[str, Passband]
    grid: GridInFrame

    @property
    def filtered(self) -> bool:
        return bool(self.map_set.numbered.filtered)

    @cached_property
    def fingerprint(self) -> str:
        checksums = [checksum(path) for _, path in self.map_set.files(1)]
        options = structs.replace(self.map_set.numbered, file="")
        return fingerprint([checksums, self.map_set.channels, options, self.passbands, self.grid])

    def read(self, channel: str) -> Array:
        """Return a channel's map in µK, with shape (Stokes, pixel), and zeros where it is unseen.

        The simulator, which reads the same map, checks that no estimator needs an unseen pixel.
        """
        none_needed = np.zeros((len(STOKES), self.grid.grid.pixels), bool)
        with about(self.map_set.key):
            maps = GivenMaps.of_source(
                self.map_set.one_map(0, 0, channel), self.grid.grid, antenna=True
            )
            maps = maps.thermodynamic(self.passbands[channel])
            return maps.complete(none_needed, self.grid.frame, "")
