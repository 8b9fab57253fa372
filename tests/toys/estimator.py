"""A pseudo-C_l estimator that weights by a power of the hits, with windows from unit modes."""

from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.bands import decoupling
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.filters.base import after
from mcsim.filters.response import by_unit_modes
from mcsim.filters.weighted import Weighted


class ByHitsConfig(QuadraticConfig, frozen=True, tag="by_hits"):
    power: float = 1.0

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        observation, bands = parts.observation, spec.layout.bands
        channels = {name: observation.channels[name] for name in spec.layout.channels}
        filters = {
            name: Weighted(channel.grid, channel.mask * channel.hits**self.power, bands.lmax)
            for name, channel in channels.items()
        }
        from_sky = {name: after(channels[name], filter) for name, filter in filters.items()}
        map_pairs, beams = self._map_pairs(observation), observation.spectrum_transfer
        response = parts.cache.gather(by_unit_modes, from_sky, observation, map_pairs)
        coupling = response.coupling
        inverse = decoupling(lambda binning: binning.bin_rows(coupling), beams, bands)
        matrix = bands.spread(inverse).over(spec.layout.spectra)
        return Quadratic(
            spec=spec,
            observation=observation,
            windows=(matrix @ coupling).scale_columns(map_pairs.signal_share * beams),
            noise_bias=matrix.apply(response.noise),
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=matrix,
                binning=bands,
                observation=observation,
            ),
        )
