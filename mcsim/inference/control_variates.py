"""Control variates: the part of the scatter that the sky's own spectra cause is known exactly.

Given a realisation's own full-sky spectra c, the mean of its band powers x is W c, where W is the
windows. So x - W c is uncorrelated with c, and

    Cov(x) = Cov(x - W c) + W Cov(c) W'.

Only the first term is left for the simulations to measure. The second is cosmic variance.
"""

from dataclasses import dataclass
from functools import cached_property

from mcsim.base.arrays import Array
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.sphere.labels import Fields
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class ControlVariates:
    windows: BlockMatrix
    theory: Array
    fields: Fields

    @cached_property
    def known_covariance(self) -> BlockMatrix:
        """W Cov(c) W'."""
        return cosmic_variance(self.windows, self.windows, self.theory, self.fields)

    def controlled(self, samples: Array, input_spectra: Array) -> Array:
        """The rows x - W (c - <c>), from rows of band powers x and of the skies' own spectra c."""
        followed = self.windows.apply(input_spectra.T.reshape(*self.theory.shape, -1))
        expected = self.windows.apply(self.theory)
        return samples + (expected.ravel() - followed.reshape(-1, len(samples)).T)

    def whole_covariance(self, spent: Array) -> Array:
        """Add the known part to the covariance (S, B, S, B) of the controlled rows, in place."""
        known = self.known_covariance
        for row, column, block in known.numbered():
            spent[row, :, column] += block
        return spent
