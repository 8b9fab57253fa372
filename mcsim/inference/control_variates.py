"""Control variates, which take cosmic variance out of what the simulations must measure.

Let c be the full-sky spectra of one realisation, and W the band windows. Given c, the mean of the
band powers x is W c. So x - W c is uncorrelated with c, and

    Cov(x) = Cov(x - W c) + W Cov(c) W'.

The simulations measure only the first term. The second is cosmic variance, which is known exactly.
"""

from dataclasses import dataclass
from functools import cached_property

from mcsim.base.arrays import Array
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.sphere.labels import Fields
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class ControlVariates:
    """The band windows W and the theory spectra <c>, which fix the cosmic variance."""

    windows: BlockMatrix
    theory: Array
    fields: Fields

    @cached_property
    def known_covariance(self) -> BlockMatrix:
        """The cosmic variance of the full-sky spectra, passed through the band windows."""
        return cosmic_variance(self.windows, self.windows, self.theory, self.fields)

    def controlled(self, samples: Array, input_spectra: Array) -> Array:
        """Return each realisation's band powers with its own cosmic variance subtracted.

        A row of `samples` holds the band powers x of one sky. The same row of `input_spectra` holds
        the full-sky spectra c of that sky.

        The result is x - W (c - <c>), where W is the band windows and <c> is the theory.
        """
        followed = self.windows.apply(input_spectra.T.reshape(*self.theory.shape, -1))
        expected = self.windows.apply(self.theory)
        return samples + (expected.ravel() - followed.reshape(-1, len(samples)).T)

    def whole_covariance(self, covariance: Array) -> Array:
        """Add cosmic variance, in place, to the covariance of the controlled samples.

        `covariance` has the shape (spectrum, band, spectrum, band), and is also returned.
        """
        known = self.known_covariance
        for row, column, block in known.numbered():
            covariance[row, :, column] += block
        return covariance
