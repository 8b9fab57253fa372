"""What one window for each spectrum leaves out: the part of its mean that other spectra give."""

from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.labels import NINE, Fields, Spectrum

WORTH_SAYING = 0.01  # in sigma


def by_source(spectra: Sequence[Spectrum], windows: Array, theory: Array, fields: Fields) -> Array:
    """What each other spectrum of the theory adds to the band powers, as (S, B, 6 or 9)."""
    parts = np.zeros(windows.shape[:3])
    for row, spectrum in enumerate(spectra):
        own_pair = fields.nine(theory, *spectrum.channels)[: windows.shape[2]]
        parts[row] = np.einsum("bxl,xl->bx", windows[row], own_pair)
        parts[row, :, NINE.index(spectrum.plain)] = 0
    return parts


def largest(
    spectra: Sequence[Spectrum], ell: Array, parts: Array, sigma: Array
) -> tuple[float, str]:
    """The largest leakage in sigma, and words that say what and where it is."""
    sizes = parts.sum(axis=2) / sigma
    row, band = divmod(int(np.argmax(np.abs(sizes))), len(ell))
    size, source = abs(float(sizes[row, band])), NINE[np.argmax(np.abs(parts[row, band]))]
    return (
        size,
        f"up to {size:.2g} sigma ({source.name} in {spectra[row].name} at l = {ell[band]:g})",
    )
