"""What one window for each spectrum leaves out: the part of its mean that other spectra give."""

from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.io.sacc_files import Measurement
from mcsim.sphere.labels import NINE, Fields

_WORTH_SAYING = 0.01  # in sigma


@dataclass(frozen=True)
class Leakage:
    values: Array  # (S, B)
    largest: float  # in sigma
    words: str  # its size, and what and where it is

    @classmethod
    def of(cls, found: Measurement, theory: Array, fields: Fields) -> "Leakage":
        parts = np.zeros(found.windows.shape[:3])  # by the spectrum of the theory that gives them
        for row, spectrum in enumerate(found.spectra):
            own_pair = fields.nine(theory, *spectrum.channels)[: found.windows.shape[2]]
            parts[row] = np.einsum("bxl,xl->bx", found.windows[row], own_pair)
            parts[row, :, NINE.index(spectrum.plain)] = 0
        sizes = np.abs(parts.sum(axis=2)) / np.sqrt(np.einsum("ijij->ij", found.covariance))
        sizes[~found.kept] = 0
        row, band = divmod(int(sizes.argmax()), len(found.ell))
        source = NINE[np.abs(parts[row, band]).argmax()].name
        where = f"{source} in {found.spectra[row].name} at l = {found.ell[band]:g}"
        return cls(parts.sum(axis=2), sizes.max(), f"up to {sizes.max():.2g} sigma ({where})")

    @property
    def warning(self) -> str:
        if self.largest <= _WORTH_SAYING:
            return ""
        return (
            f"a likelihood that gives each spectrum one window misses leakage of {self.words}; "
            "by default, that of this theory is subtracted"
        )

    def taken_from(self, found: Measurement) -> Measurement:
        return replace(found, values=found.values - self.values, leakage_subtracted=True)
