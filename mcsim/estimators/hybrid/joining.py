"""The hybrid (Efstathiou 2006, section 5): which estimators it may combine, and its keys."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

import msgspec
import numpy as np
from msgspec import Meta

from mcsim.base.errors import InputError
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import Probing
from mcsim.estimators import aliasing
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import Ell, EstimatorConfig, Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.combination import Combination, combine
from mcsim.estimators.covariances import covariance
from mcsim.estimators.hybrid import least_variance
from mcsim.estimators.hybrid.least_variance import Join, Stack, shared_bands
from mcsim.observation.cost import Cost, Size, Work
from mcsim.sphere.matrix import BlockMatrix


class HybridConfig(EstimatorConfig, frozen=True, kw_only=True, tag="hybrid"):
    inputs: Annotated[tuple[str, ...], Meta(min_length=2)]
    join: Join = "where_better"
    allow_for_aliasing: bool = True
    transition_ell: Ell | None = None
    combine: Literal["per_spectrum", "all_spectra"] = "per_spectrum"
    weights_model: Literal["exact", "narrow_kernel"] | None = None

    COMPARISON_KEYS: ClassVar[tuple[str, ...]] = ("models", "covariances")  # probes shape weights

    def input_names(self) -> tuple[str, ...]:
        return self.inputs

    def combinable(self) -> bool:
        return True

    @property
    def weights_probing(self) -> Probing:
        """Only its own keys serve the weights, so that its inputs' may change."""
        return self.probing if self.weights_model == EXACT else Probing()

    def weighs_by_modes(self) -> bool:
        return self.weights_model == EXACT and not self.probing

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return tuple(m for m in MODELS if any(m in one.allowed_models for one in inputs.values()))

    def default_models(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([self.weights_model or EXACT, EXACT]))

    def with_defaults(self, size: Size) -> "HybridConfig":
        default = EXACT if size.has_adjoint else "narrow_kernel"
        return msgspec.structs.replace(self, weights_model=self.weights_model or default)

    def layout(self, size: Size, inputs: Mapping[str, Spec]) -> Layout:
        if len(inputs) < len(self.inputs):
            raise InputError("`inputs` names an estimator twice. Name each once.")
        for name, one in inputs.items():
            if not one.config.combinable():
                raise InputError(
                    f"the input {name!r} is coupled, a null test, or of a kind with no model of "
                    "its own. Combine deconvolved pcl, qml or hybrid estimators."
                )
        main = [name for name, one in inputs.items() if one.config.kind != "qml"]
        if len(inputs) - len(main) > 1:
            raise InputError(f"of {', '.join(inputs)}, at most one may be a qml estimator.")
        if len(main) == len(inputs) and self.transition_ell:
            raise InputError("transition_ell needs a qml estimator among the inputs. Remove it.")
        longest = max(main, key=lambda name: inputs[name].layout.bands.lmax)
        bands = inputs[longest].layout.bands
        for name, one in inputs.items():
            other = one.layout
            shared = shared_bands(other, inputs[longest].layout)
            if not shared or shared < min(len(other.bands), len(bands)) - 1:
                raise InputError(
                    f"the inputs {name!r} and {longest!r} have different bands. Give them the same "
                    "`bands`, `lmin` and `flat_in`."
                )
            if name not in main and (self.transition_ell or 0) > other.bands.lmax:
                raise InputError(
                    f"transition_ell lies above the lmax of {name!r}, {other.bands.lmax}. Lower it."
                )
        config = self
        if size.fields.are_named and not self.channels:
            config = msgspec.structs.replace(self, channels=inputs[longest].layout.channels)
        wanted, held = config._spectra(size), [set(inputs[name].layout.spectra) for name in main]
        common = [one for one in wanted if all(one in spectra for spectra in held)]
        lacking = set(self.channels or ()) - {f.channel for one in common for f in one}
        if not common or lacking or (self.spectra and len(common) < len(wanted)):
            raise InputError(
                f"not all of {', '.join(main)} estimate these spectra. Align `spectra`."
            )
        for name in inputs.keys() - main:
            if not set(common) & set(inputs[name].layout.spectra):
                raise InputError(f"{name!r} has none of the hybrid's spectra. Align `spectra`.")
        count = int(np.sum(bands.ell_max <= (self.lmax or bands.lmax)))
        layout = Layout(tuple(common), bands.first(count), size.fields)
        stated = self._bands(bands.lmax, f"the lmax of {longest!r}") if self.bands else layout.bands
        if (
            not count
            or stated.edges != layout.bands.edges
            or self.lmin not in (None, bands.edges[0])
            or self.flat_in not in (None, bands.flat_in)
        ):
            raise InputError(
                f"a hybrid takes its bands from {longest!r}. Remove `bands`, `flat_in`, `lmin` "
                "and `lmax`."
            )
        return layout

    def cost(self, layout: Layout, size: Size) -> Cost:
        spectra, bands = layout.shape
        together = spectra if self.combine == "all_spectra" else 1
        joint = (len(self.inputs) - 0.5) * together * bands
        return Cost(
            stored_bytes=8 * spectra * bands * (joint + 3 * size.lmax),
            setup_bytes=8 * 6 * joint**2,
            serial=Work(flops=spectra / together * 10 * joint**3, calls=1e5),
        )

    def build(self, spec: Spec, parts: Parts) -> Combination:
        model, probing, inputs = self.weights_model, self.weights_probing, parts.inputs
        assert model is not None
        stack = Stack(
            layout=spec.layout,
            names=tuple(inputs),
            inputs={name: one.layout for name, one in inputs.items()},
            joint={
                (a, b): covariance(model, inputs[a], inputs[b], probing, parts.cache).matrix
                for a in inputs
                for b in inputs
            },
            model=model,
            accuracy=probing.accuracy or 0.0,
            low=next((name for name in inputs if inputs[name].spec.config.kind == "qml"), None),
            join=self.join,
            withheld={
                name: aliasing.predicted(estimator, parts.real_sky, parts.cache).withheld
                for name, estimator in inputs.items()
                if self.allow_for_aliasing
            },
        )
        windows = [one.windows for one in inputs.values()]
        together = self.combine == "all_spectra"
        solved = parts.cache.once(
            least_variance.solve, stack, windows, self.transition_ell, together
        )
        weights = {name: BlockMatrix.unpack(solved, f"{n} ") for n, name in enumerate(inputs)}
        errors = {
            name: one.calibration.mean_errors for name, one in inputs.items() if one.calibration
        }
        return Combination(
            spec=spec,
            observation=parts.observation,
            windows=BlockMatrix.unpack(solved, "windows "),
            chosen={"transition_ell": int(solved["transition"])} if stack.low else {},
            inputs=inputs,
            weights=weights,
            calibration=Calibration(combine({k: weights[k] for k in errors}, errors))
            if errors
            else None,
        )
