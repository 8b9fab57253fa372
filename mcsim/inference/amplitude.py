"""The least-squares fit of one amplitude to band powers.

With t the band powers of a unit amplitude and V their covariance, the amplitude of a residual d is
t' inverse(V) d / (t' inverse(V) t), and its variance is 1 / (t' inverse(V) t).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Array
from mcsim.estimators.bands import Layout
from mcsim.inference.likelihood import Whitener
from mcsim.sphere.labels import BB, Fields, Spectrum
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Amplitude:
    """A parameter that the theory depends on linearly, and the spectrum that it is fitted to."""

    truth: float
    spectrum: Spectrum
    shape: Array  # (spectrum, l): what a unit of it adds to the theory

    @classmethod
    def named(
        cls, name: str, theory: Array, tensors: Array, r: float, fields: Fields
    ) -> "Amplitude":
        """The tensor-to-scalar ratio "r", or the factor on the spectrum of this name."""
        if name == "r":
            return cls(r, BB, tensors)
        spectrum = Spectrum.named(name)
        return cls(1.0, spectrum, fields.only([spectrum], theory))

    def weights(
        self, windows: BlockMatrix, layout: Layout, ell: Sequence[int] | None, covariance: Array
    ) -> tuple[Array, float] | None:
        """The u for which u . d is the amplitude of a residual d, and that amplitude's sigma.

        It is None if the bands in the range `ell` do not respond, or if their covariance has no
        inverse.
        """
        template = windows.apply(self.shape).ravel()
        rows = [spectrum == self.spectrum for spectrum in layout.spectra]
        used = np.outer(rows, layout.bands.within(ell)).ravel()
        if not template[used].any():
            return None
        whitener = Whitener.of(covariance.reshape(layout.size, -1)[np.ix_(used, used)])
        if whitener is None:
            return None
        weights = np.zeros(layout.size)
        weights[used], sigma = whitener.amplitude_weights(template[used])
        return weights, sigma
