"""From a channel's keys, and the inputs that they name, to its noise and its map-maker's filter.

The keys are those of `Inputs.by_contents`.
"""

from functools import partial
from typing import Any

import numpy as np

from mcsim.api.inputs import Inputs
from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.config.code import code_checksum, has_parameter, load_code
from mcsim.config.keys import FilterSettings, NoiseSettings
from mcsim.errors import InputError, about
from mcsim.fingerprint import fingerprint
from mcsim.io.pixel_matrices import noise_root
from mcsim.io.source import Source
from mcsim.observation import map_filters
from mcsim.observation.knee import ModulatedNoise
from mcsim.observation.map_filters import MapFilter, MapFunction
from mcsim.observation.measured_noise import DenseNoise, split_spectrum
from mcsim.observation.noise import NoiseModel, NoiseTerm, Survey, WhiteNoise
from mcsim.sphere.frames import Frame


def noise_of(
    keys: NoiseSettings, own: Arrays, frame: Frame, inputs: Inputs, cache: SetupCache
) -> NoiseModel:
    """The sum of all the terms that are stated. `own` holds the channel's arrays by their roles."""

    def model(root: Array | None, hits: Array, splits: int) -> NoiseModel:
        white, terms = None if root is None else WhiteNoise(root), dict[str, NoiseTerm]()
        for name, config in keys.correlated().items():
            assert white is not None
            with about(f"noise.{name}"):
                survey = Survey(white, hits, own["transfer"].shape[1] - 1, keys.scan, frame)
                terms[name] = config.build(survey, cache)
        if "spectrum" in own:
            # The mean of n splits has 1 / n² of the noise of each.
            made = cache.once(
                split_spectrum, own["spectrum"], hits, (keys.splits // splits) ** -2, white
            )
            white = WhiteNoise(made["root"])
            if made["spectra"].any():
                terms["spectrum"] = ModulatedNoise(made["spectra"], made["gain"])
        if isinstance(keys.covariance, Source):
            terms["covariance"] = DenseNoise(
                cache.once(_root, keys.covariance, inputs)["root"], len(hits)
            )
        return NoiseModel(white, terms, splits)

    if "split hits" not in own:
        return model(own.get("noise"), own["hits"], keys.splits)
    roots = own.get("parts", [None] * keys.splits)
    parts = [model(*one, 1) for one in zip(roots, own["split hits"], strict=True)]
    root = own.get("noise")
    if "spectrum" in own:
        root = cache.once(_sum, [part.white for part in parts if part.white])["root"]
    return NoiseModel.of_parts(None if root is None else WhiteNoise(root), parts)


@step("sum of the splits' noise", version=1)
def _sum(parts: list[WhiteNoise]) -> Arrays:
    return {"root": sum(parts[1:], parts[0]).root}


@step("root of a noise matrix", version=1)
def _root(source: Source, inputs: Inputs) -> Arrays:
    matrix = inputs[source].values
    with about(inputs.naming(source)):
        return {"root": noise_root(matrix, bool(source.inverse))}


def filter_of(
    keys: FilterSettings, channel: str, hits: Array, frame: Frame, inputs: Inputs, cache: SetupCache
) -> MapFilter:
    """The filter that the keys ask for. The users' code is first tried on random maps."""
    seen = cache.once(_seen, hits)["seen"]
    if keys.m_cut:
        return map_filters.OrderCut(seen, keys.m_cut)
    if keys.ell_cut:
        return map_filters.MultipoleCut(seen, keys.ell_cut)
    if isinstance(keys.matrix, Source):
        inputs.require_frame(keys.matrix, frame)
        return map_filters.SparseFilter(**cache.once(_sparse, keys.matrix, seen, inputs))
    assert keys.code is not None
    function = _function(keys.code, keys.options, channel)
    transpose = _function(keys.adjoint, keys.options, channel) if keys.adjoint else None
    sources = [code_checksum(code) for code in (keys.code, keys.adjoint) if code]
    stated = fingerprint([sources, repr(keys.options)])
    return map_filters.CodeFilter(seen, function, transpose, stated).checked()


@step("pixels that are seen", version=1)
def _seen(hits: Array) -> Arrays:
    return {"seen": (hits > 0).astype(float)}


@step("sparse filter", version=1)
def _sparse(source: Source, seen: Array, inputs: Inputs) -> Arrays:
    return map_filters.SparseFilter.arrays_of(inputs[source].values, seen)


def _function(code: str, options: dict[str, Any], channel: str) -> MapFunction:
    function = load_code(code)
    if channel and "channel" not in options and has_parameter(function, "channel"):
        options = options | {"channel": channel}
    return partial(_call, code, partial(function, **options))


def _call(code: str, function: MapFunction, maps: Array) -> Array:
    filtered = function(maps)
    if np.shape(filtered) != maps.shape or not np.isfinite(filtered).all():
        raise InputError(
            f"{code} must return finite T, Q, U maps of shape {maps.shape}. Make it give zero "
            "where nothing is seen."
        )
    return np.asarray(filtered)
