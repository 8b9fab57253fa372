"""The class `EstimatorResponse`, which says how an estimator's band powers respond to the sky."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance import CORRECTED, FULL, MEASURED
from mcsim.estimators.cleaning import Cleaning
from mcsim.grids.grid import Grid
from mcsim.inference.scatter import band_modes
from mcsim.inference.sky_model import Theory
from mcsim.sphere.labels import NINE, TEB, Spectrum
from mcsim.verdicts.covariances import Readable
from mcsim.verdicts.layout import EstimatorLabels


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorResponse(EstimatorLabels):
    """An estimator's windows, weights and mean band powers, none of which needs simulated skies.

    Its subclass `Record` adds the simulated band powers and the covariances.
    """

    is_null_test: bool = False
    is_coupled: bool = False  # whether it has deconvolve = false
    has_windows: bool = True  # if not, `expected` is only a stand-in, and no bias is judged
    theory: Theory | None = None
    windows: Readable | None = None  # (spectrum, band, theory's spectrum, l)
    windows_error: Readable | None = None
    cleaning: Cleaning | None = None  # if the spectra are of the CMB, cleaned with several channels
    expected_error: Array | None = None  # the error that random probe vectors left in `expected`
    transfer: Array | None = None
    transfer_error: Array | None = None
    noise_bias: Array | None = None
    weight: Readable | None = None  # the map of weights of a PCL estimator
    mask: Readable | None = None  # the mask of the observation
    preview_grid: Grid | None = None  # the grid of those two maps, which have the user's shape

    # For an observation with built-in effects, such as lensing. The last two go with "full".
    effects: Sequence[str] = ()  # their names
    shift: Array | None = None  # what they add to the mean band powers
    terms: Mapping[str, Readable] = field(default_factory=dict)  # each one's part of full - exact

    @property
    def is_of_the_sky(self) -> bool:
        """Whether the estimator measures the sky's spectra from maps.

        This is False for a null test. It is also False for kind = "input", which returns each
        simulated sky's own full-sky spectra and uses no maps.
        """
        return self.kind != "input" and not self.is_null_test

    @cached_property
    def modes(self) -> Array:
        """The approximate number of modes in each band.

        It uses f_sky = <w²>² / <w⁴>, where w is the weight of the pixels, and the means are over
        the whole sphere.
        """
        grid, fraction = self.preview_grid, 1.0
        if grid and self.mask is not None:
            weights = self.mask[()] > 0 if self.weight is None else self.weight[()]
            squares = grid.flattened(np.asarray(weights, float)).reshape(-1, grid.pixels) ** 2
            squares /= squares.max(axis=1, keepdims=True)
            fraction = np.mean(grid.sky_mean(squares) ** 2 / grid.sky_mean(squares**2))
        return band_modes(self.ell_min, self.ell_max, fraction)

    def own_windows(self, spectrum: str) -> Array:
        """Return how the bands of a spectrum respond to the same spectrum of the theory.

        The result has the shape (band, multipole).
        """
        windows = self.cleaning.cmb_windows if self.cleaning else self.windows
        assert windows is not None
        row = self.position(spectrum)
        return windows[row, :, NINE.index(Spectrum.named(self.spectra[row]).plain)]

    def theory_of(self, spectrum: Spectrum) -> Array:
        """Return the theory C_l of a spectrum. For a cleaned spectrum, it is the CMB's alone."""
        if self.cleaning:
            return self.cleaning.cmb[TEB.row(*spectrum)]
        assert self.theory is not None
        return self.theory.spectra[self.theory.fields.row(*spectrum)]

    def shift_under(self, model: str | None) -> Array | None:
        """Return the shift that a covariance model adds to the expected band powers, or None.

        "full" includes the effects, such as lensing. So do the covariances that come from the
        simulations: "corrected", and the sample covariance, which is "simulations" or None. All
        other covariance models are those of the ideal sky.
        """
        return self.shift if model in (FULL, CORRECTED, MEASURED, None) else None

    def expected_under(self, model: str | None) -> Array:
        """Return the mean band powers that go with a covariance model: see `shift_under`."""
        shift = self.shift_under(model)
        return self.expected if shift is None else self.expected + shift

    @property
    def error_of_expected(self) -> Array:
        """The numerical error of the expected band powers, with shape (spectrum, band).

        It is zero unless the band windows were estimated with random probe vectors.
        """
        return np.zeros(self.expected.shape) if self.expected_error is None else self.expected_error
