"""The pseudo-C_l estimator, or MASTER (Efstathiou 2006, sections 2 and 4.1).

The filter is Phi = Omega Y' w. The mean of its spectra is M b² C + N, where M is the mode-coupling
matrix, b the beam and N the noise bias. With P the binning and Q the unbinning, the band powers are

    D (cl(Phi x, Phi x) - N),  with  D = inverse(P M b² Q) P,  and their windows are D M b².
"""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta

from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.covariance import EXACT, MODELS
from mcsim.covariance.pair import QuadraticForm
from mcsim.errors import InputError
from mcsim.estimators.bands import Layout, decoupling
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.cost import Cost, Size
from mcsim.estimators.quadratic import Quadratic, QuadraticConfig
from mcsim.filters import dipole, pure
from mcsim.filters.apodisation import Apodisation
from mcsim.filters.base import LocalFilter
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.response import noise_power
from mcsim.filters.weighted import Weighted
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.sphere.matrix import BlockMatrix


class PclConfig(QuadraticConfig, frozen=True, tag="pcl"):
    apodise: Apodisation | None = None
    epsilon: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    purify_b: bool = False

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b else tuple(MODELS)

    def default_models(self) -> tuple[str, ...]:
        return (EXACT,) if self.purify_b else ("scalar", "narrow_kernel")

    def precedence(self) -> str:
        stages = "no dipole " * self.remove_dipole + "pure " * self.purify_b
        return stages + self._as_text("apodise", "epsilon")

    def cost(self, layout: Layout, size: Size) -> Cost:
        (spectra, bands), ells = layout.shape, layout.bands.lmax + 1
        return Cost(
            stored_bytes=8 * (8 * bands * (ells + size.lmax) + 12 * size.nside**2),
            setup_bytes=8 * (16 * ells * size.lmax + 24 * bands * size.lmax),
            setup_flops=40 * ells * size.lmax**2 + 50 * bands**2 * size.lmax,
            setup_transforms=1500 * self.remove_dipole,
            flops=3 * spectra * bands * ells,
            transforms=1 + self.purify_b,
        )

    def build(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, cache = self._assumed(parts.observation), parts.cache
        inputs = observation.mask, observation.hits, self.apodise, self.epsilon
        weight = cache.once(_weight, *inputs)["weight"]
        local = self._local_filter(weight, spec.layout.bands.lmax, cache)
        fit, change = None, None
        if self.remove_dipole:
            fit = WithoutDipole(local, observation.kept)
            change = BlockMatrix.unpack(cache.gather(dipole.coupling_change, fit, observation.lmax))
        map_pairs = MapPairs.of_splits(observation.noise.splits)
        solved = cache.once(
            _solve, local, fit, change, map_pairs, observation, spec.layout, self.deconvolve
        )
        return Quadratic(
            spec=spec,
            observation=parts.observation,
            windows=BlockMatrix.unpack(solved, "windows "),
            noise_bias=solved["bias"],
            weight=weight,
            form=QuadraticForm(
                filter=fit or local,
                map_pairs=map_pairs,
                decoupling=BlockMatrix.unpack(solved, "decoupling "),
                observation=observation,
                weight=weight,
                coupled_signal=solved["coupled"],
            ),
        )

    def _local_filter(self, weight: Array, lmax: int, cache: SetupCache) -> LocalFilter:
        plain = Weighted(weight, lmax)
        if self.purify_b:
            return pure.PureB(plain, cache.once(pure.derivatives, weight)["maps"])
        return plain


@step("weights", version=1)
def _weight(mask: Array, hits: Array, apodise: Apodisation | None, epsilon: float | None) -> Arrays:
    """w = the tapered mask, times h / (1 + epsilon h) for the hits h if epsilon is given."""
    weight = apodise.apply(mask) if apodise else mask
    if epsilon is not None:
        weight = weight * hits / (1 + epsilon * hits)
    if not weight.any():
        raise InputError("the apodisation leaves no weight anywhere. Make it narrower.")
    return {"weight": weight}


@step("PCL decoupling", version=1)
def _solve(
    local: LocalFilter,
    fit: WithoutDipole | None,
    change: BlockMatrix | None,
    map_pairs: MapPairs,
    observation: ObservationModel,
    layout: Layout,
    deconvolve: bool,
) -> Arrays:
    """D, the windows and the noise bias. `change` is what the fit of a dipole adds to M."""
    coupling, transfer = local.coupling(observation.lmax), observation.spectrum_transfer
    coupled = coupling.apply(observation.signal)
    coupling = coupling + change if change else coupling
    noise = 0 * coupled
    if map_pairs.noise_share:
        noise = noise_power(local, observation) + (
            fit.noise_change(observation.noise) if fit else 0
        )
    if deconvolve:
        matrix = decoupling(coupling, transfer, layout.bands).over(layout.spectra)
    else:
        matrix = layout.binning(observation.fields, layout.bands.lmax)
    windows = (matrix @ coupling).scale_columns(map_pairs.signal_share * transfer)
    spectra = {"bias": matrix.apply(map_pairs.noise_share * noise), "coupled": coupled}
    return matrix.pack("decoupling ") | windows.pack("windows ") | spectra
