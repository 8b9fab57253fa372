"""A set of estimators on one sky, with the covariance of any two under any model."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mcsim.backends.simd import buffers
from mcsim.covariance import MODELS
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.covariance.pair import Pair
from mcsim.errors import about
from mcsim.estimators.base import Estimator, Layout, Quadratic, Recipe, leaves
from mcsim.estimators.hybrid import Combination
from mcsim.observation.model import Sky
from mcsim.sphere.matrix import BlockMatrix
from mcsim.workshop import Arrays, Workshop


@dataclass(frozen=True)
class Estimators:
    """Builds each estimator when it is first asked for. This is the recipes' Context."""

    sky: Sky
    recipes: Mapping[str, Recipe]
    layouts: Mapping[str, Layout]
    workshop: Workshop
    code: Callable[[str], Callable[..., Any]]
    _built: dict[str, Estimator] = field(default_factory=dict)

    def kind(self, name: str) -> str:
        return self.recipes[name].kind

    def estimator(self, name: str) -> Estimator:
        if name not in self._built:
            for needed in self.recipes[name].needs():
                self.estimator(needed)
            with about(f"estimators.{name}"), self.workshop.working_on(name):
                self._built[name] = self.recipes[name].build(self.layouts[name], self)
            buffers.release()
        return self._built[name]

    def key(self, name: str) -> str:
        return self.recipes[name].key() + "".join(map(self.key, self.recipes[name].needs()))

    def remarks(self, model: str, name: str) -> Arrays:
        """What the model says of itself for this estimator: a "warning", a "sigma_error"."""
        if not isinstance(self.estimator(name), Quadratic):
            return {}
        arrays = self._predict(model, name, name, self.probes(name))
        return {key: arrays[key] for key in ("warning", "sigma_error") if key in arrays}

    def probes(self, *names: str) -> int | None:
        """The most that any of these estimators, or of their inputs, asks for."""
        recipes = [self.recipes[name] for name in names]
        return max((r.probes or self.probes(*r.needs()) or 0 for r in recipes), default=0) or None

    def prepare(self, model: str, first: str, second: str) -> None:
        """Have the workshop make all that `covariance` needs, so that one rank can then call it."""
        probes = self.probes(first, second)
        pairs = itertools.product(leaves(first, self.recipes), leaves(second, self.recipes))
        for one, other in pairs:
            self.covariance(model, one, other, probes)

    def covariance(self, model: str, first: str, second: str, probes: int | None) -> BlockMatrix:
        """Where an approximate model does not apply to one of the two, as to QML, it is exact."""
        one, other = self.estimator(first), self.estimator(second)
        if isinstance(one, Combination):
            parts = [
                w @ self.covariance(model, name, second, probes) for name, w in one.weights.items()
            ]
            return sum(parts[1:], parts[0])
        if isinstance(other, Combination):
            return self.covariance(model, second, first, probes).T
        if not (isinstance(one, Quadratic) and isinstance(other, Quadratic)):
            return cosmic_variance(one.windows, self.sky.theory, other.windows)
        # The exact model runs over the modes of the second, so that should have the fewer.
        if (one.filter.lmax, one.filter.key, first) < (other.filter.lmax, other.filter.key, second):
            return BlockMatrix.unpack(self._predict(model, second, first, probes)).T
        return BlockMatrix.unpack(self._predict(model, first, second, probes))

    def _predict(self, model: str, first: str, second: str, probes: int | None) -> Arrays:
        one, other = self.estimator(first), self.estimator(second)
        assert isinstance(one, Quadratic) and isinstance(other, Quadratic)
        if any(
            self.recipes[name].allowed_models(self.recipes) != "all" for name in (first, second)
        ):
            model = "exact"
        if self.kind(second) == "qml":
            probes = self.recipes[second].probes  # its few modes are worth taking one by one
        subject = first if first == second else f"{first} x {second}"
        with self.workshop.working_on(subject):
            return MODELS[model](
                Pair(one, other, self.key(first) + self.key(second), self.workshop, probes)
            )
