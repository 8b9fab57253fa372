"""From a channel's keys, and the inputs that they name, to its noise and its map-maker's filter.

The keys are those of `Inputs.by_contents`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.api.inputs import Inputs
from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.config.code import code_checksum, has_parameter, load_code, require_arguments
from mcsim.config.keys import FilterSettings, NoiseSettings
from mcsim.errors import InputError, about
from mcsim.fingerprint import fingerprint
from mcsim.io.pixel_matrices import noise_root
from mcsim.io.source import Source
from mcsim.observation.knee import ModulatedNoise
from mcsim.observation.map_filters import CodeFilter, MapFilter, SeenSky, SparseFilter
from mcsim.observation.measured_noise import DenseNoise, split_spectrum
from mcsim.observation.noise import NoiseModel, NoiseTerm, Survey, WhiteNoise
from mcsim.sphere.frames import Frame


def noise_of(
    keys: NoiseSettings, own: Arrays, frame: Frame, inputs: Inputs, cache: SetupCache
) -> NoiseModel:
    """The sum of all the terms that are stated. `own` holds the channel's arrays by their roles."""

    def model(root: Array | None, hits: Array, splits: int, share: float) -> NoiseModel:
        white, terms = None if root is None else WhiteNoise(root), dict[str, NoiseTerm]()
        for name, config in keys.correlated().items():
            assert white is not None
            with about(f"noise.{name}"):
                survey = Survey(white, hits, own["transfer"].shape[1] - 1, keys.scan, frame)
                terms[name] = config.build(survey, cache)
        if "spectrum" in own:
            made = cache.once(split_spectrum, own["spectrum"], hits, share, white)
            white = WhiteNoise(made["root"])
            if made["spectra"].any():
                terms["spectrum"] = ModulatedNoise(made["spectra"], made["gain"])
        if isinstance(keys.covariance, Source):
            terms["covariance"] = DenseNoise(
                cache.once(_root, keys.covariance, inputs)["root"], len(hits)
            )
        return NoiseModel(white, terms, splits)

    if "split hits" not in own:
        return model(own.get("noise"), own["hits"], keys.splits, 1.0)
    roots = own.get("parts", [None] * keys.splits)
    # The mean of n splits has 1 / n² of the noise of each.
    parts = [model(*one, 1, keys.splits**-2) for one in zip(roots, own["split hits"], strict=True)]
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
    if config := keys.built_in:
        return config.build(SeenSky(seen, hits, frame), cache)
    if isinstance(keys.matrix, Source):
        inputs.require_frame(keys.matrix, frame)
        return SparseFilter(**cache.once(_sparse, keys.matrix, seen, inputs))
    assert keys.code is not None
    function = _UserFunction.of(keys.code, keys.options, channel)
    transpose = _UserFunction.of(keys.adjoint, keys.options, channel) if keys.adjoint else None
    stated = [(code_checksum(one.code), repr(one.options)) for one in (function, transpose) if one]
    return CodeFilter(seen, function, transpose, fingerprint(stated)).checked()


@step("pixels that are seen", version=1)
def _seen(hits: Array) -> Arrays:
    return {"seen": (hits > 0).astype(float)}


@step("sparse filter", version=1)
def _sparse(source: Source, seen: Array, inputs: Inputs) -> Arrays:
    return SparseFilter.arrays_of(inputs[source].values, seen)


@dataclass(frozen=True)
class _UserFunction:
    """The users' function of one map. A pickle holds only its name, and loads it again."""

    code: str
    options: dict[str, Any]

    @classmethod
    def of(cls, code: str, options: dict[str, Any], channel: str) -> "_UserFunction":
        function = load_code(code)
        if channel and "channel" not in options and has_parameter(function, "channel"):
            options = options | {"channel": channel}
        require_arguments(code, function, 1, options)
        return cls(code, options)

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "options": self.options}

    def __call__(self, maps: Array) -> Array:
        filtered = self._function(maps, **self.options)
        if (shape := np.shape(filtered)) != maps.shape:
            found = "None" if filtered is None else f"the shape {shape}"
            raise InputError(f"{self.code} gives {found}. Make it return T, Q, U as {maps.shape}.")
        if not np.isfinite(filtered).all():
            raise InputError(f"{self.code} gives NaN or infinity. Make it give zero there.")
        return np.asarray(filtered)

    @cached_property
    def _function(self) -> Callable[..., Any]:
        return load_code(self.code)
