"""Makes a channel's beam, noise model and map-making filter from the channel's settings.

The results are cached, and are looked up by their settings. In these settings, `Inputs.by_contents`
has replaced each path by a hash of the file's data. Each cached function gets only the settings
that it uses, so a change to any other setting does not make it run again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.assembly.footprint import GridInFrame, Hits, taper_of
from mcsim.assembly.inputs import Inputs, input_table
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.config.inputs import sources
from mcsim.config.keys import ChannelSettings, FilterSettings, NoiseSettings, SkySettings
from mcsim.config.user_code import code_checksum, load_code, options_for_channel, require_arguments
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.pixel_window import pixel_window
from mcsim.io.matrices import noise_root
from mcsim.io.source import Source
from mcsim.observation.mapmaking import beams
from mcsim.observation.mapmaking.map_filters import CodeFilter, MapFilter, SeenSky, SparseFilter
from mcsim.observation.noise import ivar, scans
from mcsim.observation.noise import white as white_noise
from mcsim.observation.noise.measured import DenseNoise, split_spectrum
from mcsim.observation.noise.per_area import relative_areas
from mcsim.observation.noise.scans import Scan
from mcsim.observation.noise.terms import NoiseModel, NoiseTerm, Survey, WhiteNoise
from mcsim.sphere import pixels


@dataclass(frozen=True)
class Beam:
    """A beam's B_l, alone and multiplied by any pixel window.

    Both arrays have the shape (2, lmax + 1), with a row for T and a row for polarisation.
    """

    alone: Array  # B_l
    transfer: Array  # B_l times the pixel window, if the maps have that window


def beam_of(keys: ChannelSettings, sky: SkySettings, inputs: Inputs, cache: SetupCache) -> Beam:
    """Return a channel's beam."""
    assert sky.lmax is not None
    shape = keys.beam if isinstance(keys.beam, Source) else keys.beam_fwhm_arcmin or 0.0
    # The window of CAR pixels is no function of l, so it is not a part of the beam.
    return cache.once(_beam, shape, sky.lmax, sky.nside if sky.pixel_window else None, inputs)


@step("beam", version=1)
def _beam(
    file_or_fwhm: Source | float, lmax: int, window_nside: int | None, inputs: Inputs
) -> Beam:
    if isinstance(file_or_fwhm, Source):
        beam = inputs[file_or_fwhm].values
    else:
        beam = np.array([beams.gaussian_beam(file_or_fwhm, lmax)] * 2)
    return Beam(beam, beam * pixel_window(window_nside, lmax) if window_nside else beam)


@dataclass(frozen=True)
class WhiteRoots:
    """The Cholesky factors, in µK, of the covariance of white noise in each pixel."""

    of_mean: Array  # for the noise in the mean of the data splits
    parts: tuple[Array, ...] = ()  # for each split's term in that mean, if the splits' hits differ

    @classmethod
    def of_parts(cls, parts: tuple[Array, ...]) -> "WhiteRoots":
        """Return the roots of splits whose T, Q and U are independent, given each split's term."""
        return cls(np.sqrt(sum(root**2 for root in parts)), parts)

    def levels(self, mask: Array, grid: Grid, cache: SetupCache) -> Array:
        """Return the N_l of T, Q and U in the splits' mean, as measured with a mask, in µK² sr."""
        return cache.once(ivar.white_levels, WhiteNoise(self.of_mean), mask, grid)


def white_noise_of(
    keys: NoiseSettings, grid: Grid, hits: Hits, frame: Frame, inputs: Inputs, cache: SetupCache
) -> WhiteRoots | None:
    """Return the Cholesky factor of a channel's white-noise covariance in each pixel.

    The noise is given by noise.matrix, by noise.ivar, or by the noise levels and the hits. The
    result is None if none of them gives any noise.
    """
    if hits.root_of_matrix is not None:
        return WhiteRoots(hits.root_of_matrix)
    if keys.ivar:
        return cache.once(_white_of_ivar, list(sources(keys.ivar).values()), hits.total, inputs)
    sigmas = keys.sigmas(grid)
    if not any(sigmas):
        return None
    return cache.once(_white_noise, sigmas, grid, hits, keys.scan, keys.detector_angles_deg, frame)


@step("white noise", version=1)
def _white_noise(
    sigmas: tuple[float, float],
    grid: Grid,
    hits: Hits,
    scan: Scan | None,
    detector_angles_deg: tuple[float, ...] | None,
    frame: Frame,
) -> WhiteRoots:
    """Return the Cholesky factors of white noise whose variance is sigma² / (hits A / mean A).

    `sigmas` holds the levels of T and of polarisation. If a scan and detector angles are given,
    each pixel gets the full 3 x 3 covariance of T, Q and U for those detectors.
    """
    area = relative_areas(grid)
    if hits.by_split is not None:
        # The mean of n splits has 1 / n² of the variance of each split.
        factor = len(hits.by_split) ** 2 * area
        parts = tuple(white_noise.from_levels(*sigmas, factor * row).root for row in hits.by_split)
        return WhiteRoots.of_parts(parts)
    if scan is None or detector_angles_deg is None:
        return WhiteRoots(white_noise.from_levels(*sigmas, area * hits.total).root)
    crossings = scans.scan_crossings(scan, grid, frame)
    with about("noise.detector_angles_deg"):
        noise = white_noise.from_detectors(
            *sigmas, area * hits.total, crossings, detector_angles_deg
        )
    return WhiteRoots(noise.root)


@step("white noise of ivar", version=1)
def _white_of_ivar(files: list[Source], hits: Array, inputs: Inputs) -> WhiteRoots:
    """Return the rms of the white noise, given the ivar of the splits' mean or of each split."""
    # The mean of n splits has 1 / n of the rms of each split.
    parts = tuple(ivar.root_of(inputs[file].values, hits > 0) / len(files) for file in files)
    return WhiteRoots.of_parts(parts) if len(parts) > 1 else WhiteRoots(parts[0])


@step("median noise", version=1, shapes_samples=False)
def median_sigmas(root: Array, mask: Array, grid: Grid) -> list[float]:
    """Return the median rms white noise of T and of Q or U, in µK in a pixel of the mean area."""
    return WhiteNoise(root).median_sigmas(pixels.in_any(mask), grid)


def noise_of(
    keys: NoiseSettings,
    grid: Grid,
    white_roots: WhiteRoots | None,
    mask: Array,
    hits: Hits,
    beam: Beam,
    frame: Frame,
    inputs: Inputs,
    cache: SetupCache,
) -> NoiseModel:
    """Return a channel's noise model: its white noise plus any other noise given in `keys`."""
    lmax, spectrum = beam.alone.shape[1] - 1, None
    if isinstance(keys.spectrum, Source):
        spectrum = cache.once(input_table, keys.spectrum, inputs)
        if keys.spectrum.deconvolved:
            spectrum = spectrum * pixels.by_stokes(beam.alone) ** 2

    def noise_model(root: Array | None, hit_map: Array, splits: int, share: float) -> NoiseModel:
        """Return the noise model of a whole channel, or of one of its data splits.

        The model is white noise plus any correlated noise. `root` is the Cholesky factor of the
        white noise's covariance. If the user gave a noise spectrum, `share` times that N_l is
        added. With noise.ivar, N_l holds the white noise, and so takes its place.
        """
        white, terms = None if root is None else WhiteNoise(root), dict[str, NoiseTerm]()
        for name, config in keys.correlated().items():
            assert white is not None
            with about(f"noise.{name}"):
                terms[name] = config.build(
                    Survey(grid, white, hit_map, lmax, keys.scan, frame), cache
                )
        if spectrum is not None:
            if keys.ivar:
                assert white and white_roots
                levels = white_roots.levels(mask, grid, cache)
                split = cache.once(ivar.with_spectrum, spectrum, grid, white, levels)
            else:
                split = cache.once(split_spectrum, spectrum, grid, hit_map, share, white)
            white = split.white
            if split.correlated.spectra.any():
                terms["spectrum"] = split.correlated
        if isinstance(keys.covariance, Source):
            dense_root = cache.once(_dense_root, keys.covariance, inputs)
            terms["covariance"] = DenseNoise(dense_root, len(hit_map))
        return NoiseModel(white, terms, splits)

    root = white_roots.of_mean if white_roots else None
    if hits.by_split is None or (root is None and spectrum is None):
        return noise_model(root, hits.total, keys.splits, 1.0)
    roots = white_roots.parts if white_roots else [None] * keys.splits
    # The mean of n splits has 1 / n² of the noise power of each split.
    parts = [
        noise_model(part_root, split_hits, 1, keys.splits**-2)
        for part_root, split_hits in zip(roots, hits.by_split, strict=True)
    ]
    if spectrum is not None:  # the white part of N_l has been added to each split
        root = cache.once(_root_of_sum, [part.white for part in parts if part.white])
    return NoiseModel.of_parts(None if root is None else WhiteNoise(root), parts)


@step("sum of the splits' noise", version=1)
def _root_of_sum(parts: list[WhiteNoise]) -> Array:
    return sum(parts[1:], parts[0]).root


@step("root of a noise matrix", version=1)
def _dense_root(source: Source, inputs: Inputs) -> Array:
    matrix = inputs[source].values
    with about(inputs.key_and_path(source)):
        return noise_root(matrix, bool(source.inverse))


def filter_of(
    keys: FilterSettings,
    channel: str,
    grid: Grid,
    hits: Array,
    frame: Frame,
    inputs: Inputs,
    cache: SetupCache,
) -> MapFilter:
    """Return a channel's map-making filter. A filter in user code is tested on random maps."""
    seen = cache.once(_seen_pixels, hits)
    if keys.fourier and (taper := keys.fourier.taper):
        assert not isinstance(taper, str)
        seen = cache.once(taper_of, taper, seen, GridInFrame(grid, frame), inputs)
    if keys.built_in:
        return keys.built_in.build(SeenSky(grid, seen, hits, frame), cache)
    if isinstance(keys.matrix, Source):
        inputs.require_frame(keys.matrix, frame)
        return cache.once(_sparse_filter, keys.matrix, seen, inputs)
    assert keys.code is not None
    function = UserFunction(keys.code, keys.options, channel, 1, grid)
    transpose = UserFunction(keys.adjoint, keys.options, channel, 1, grid) if keys.adjoint else None
    functions = [function, transpose] if transpose else [function]
    identity = fingerprint([(code_checksum(user.code), repr(user.options)) for user in functions])
    return CodeFilter(seen, function, transpose, identity).checked()


@step("pixels that are seen", version=1)
def _seen_pixels(hits: Array) -> Array:
    return (hits > 0).astype(float)


@step("sparse filter", version=1)
def _sparse_filter(source: Source, seen: Array, inputs: Inputs) -> SparseFilter:
    return SparseFilter.of(inputs[source].values, seen)


class UserFunction:
    """Wraps a user's function that changes one map of T, Q and U, from [filter] or [[effects]].

    A call takes and returns maps of shape (Stokes, pixel), but the function sees them in the shape
    and order of the user's own maps. The call raises InputError unless the function returns finite
    maps of that shape. A pickle of this object holds the function's name, and not its code.
    """

    def __init__(
        self,
        code: str,
        options: dict[str, Any],
        channel: str,
        arguments: int,
        grid: Grid,
    ) -> None:
        """Load the function that `code` names, such as "file.py:function", for one channel.

        Raise InputError unless the function accepts the keywords `options` and the number of
        positional arguments given by `arguments`.
        """
        self.code, self.grid = code, grid
        self.options = options_for_channel(self._function, options, channel)
        require_arguments(code, self._function, arguments, self.options)

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "options": self.options, "grid": self.grid}

    def __call__(self, maps: Array, *arguments: Any) -> Array:
        maps = np.ascontiguousarray(self.grid.shaped(maps))
        changed = self._function(maps, *arguments, **self.options)
        if np.shape(changed) != maps.shape:
            returned = "None" if changed is None else f"an array of shape {np.shape(changed)}"
            raise InputError(
                f"the function {self.code} returns {returned}",
                f"Make it return T, Q and U as an array of shape {maps.shape}",
                kind="bad code",
            )
        if not np.isfinite(changed).all():
            raise InputError(
                f"the function {self.code} returns NaN or infinity in some pixels",
                "Make it return zero in those pixels",
                kind="bad code",
            )
        return self.grid.flattened(np.asarray(changed))

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return load_code(self.code)
