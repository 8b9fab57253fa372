"""The spectra of each realisation's own full-sky signal."""

from dataclasses import dataclass
from typing import ClassVar

from mcsim.arrays import Array
from mcsim.estimators.base import Context, Layout, MapEstimator, Recipe
from mcsim.observation.simulator import Batch
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True, kw_only=True)
class InputSpectra(MapEstimator):
    def measure(self, batch: Batch) -> Array:
        assert batch.input_spectra is not None
        return self.windows.apply(batch.input_spectra, self.layout.spectra)


class Input(Recipe, frozen=True, tag="input"):
    reads_input_spectra: ClassVar[bool] = True

    def build(self, layout: Layout, context: Context) -> InputSpectra:
        binning = layout.bands.binning(context.sky.lmax)
        return InputSpectra(layout=layout, windows=BlockMatrix.diagonal(binning, layout.spectra))
