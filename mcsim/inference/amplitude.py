"""The least-squares fit of one amplitude to band powers.

With t the band powers of a unit amplitude and V their covariance, the amplitude of a residual d is
t' inverse(V) d / (t' inverse(V) t), and its variance is 1 / (t' inverse(V) t).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.bands import Layout
from mcsim.inference.likelihood import Whitener
from mcsim.sphere.labels import BB, TEB, Fields, Spectrum
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Amplitude:
    """A parameter that enters the theory linearly, and the kind of spectrum to fit it to."""

    truth: float
    spectrum: Spectrum
    shape: Array  # (spectrum, l): what a unit of it adds to the theory

    @classmethod
    def named(cls, name: str, cmb: Array, tensors: Array, r: float, fields: Fields) -> "Amplitude":
        """The tensor-to-scalar ratio "r", or the factor on the CMB's spectrum of this name."""
        spectrum = BB if name == "r" else Spectrum.named(name)
        own = tensors if name == "r" else TEB.only([spectrum], cmb)
        shape = own[TEB.rows(one.plain for one in fields.spectra)]
        return cls(r if name == "r" else 1.0, spectrum, shape)

    def used(self, layout: Layout, ell: Sequence[int] | None) -> Array:
        """Which of the flattened band powers it is fitted to."""
        rows = [self.spectrum.name in spectrum.every_name for spectrum in layout.spectra]
        return np.outer(rows, layout.bands.within(ell)).ravel()

    def weights(
        self, windows: BlockMatrix, used: Array, covariance: Array
    ) -> tuple[Array, float] | None:
        """The u for which u . d is the amplitude of a residual d, and that amplitude's sigma.

        It is None if the band powers that are `used` do not respond, or if their covariance has no
        inverse.
        """
        template = windows.apply(self.shape).ravel()
        if not template[used].any():
            return None
        whitener = Whitener.of(covariance.reshape(len(used), -1)[np.ix_(used, used)])
        if whitener is None:
            return None
        weights = np.zeros(len(used))
        weights[used], sigma = whitener.amplitude_weights(template[used])
        return weights, sigma
