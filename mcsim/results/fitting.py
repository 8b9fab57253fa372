"""The fit of [fit] under one covariance, as a results file stores it."""

from dataclasses import dataclass

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.bands import Layout
from mcsim.inference.amplitude import Amplitude
from mcsim.results import layout, sky
from mcsim.store import hdf


def usable(group: h5py.Group) -> Array:
    """Return which of an estimator's band powers (S, B) are not withheld from an observed map."""
    return np.isfinite(group["mean" if "mean" in group else "expected"][()])


def aliasing_of(group: h5py.Group) -> Array:
    """Return what a real map's aliasing adds to the band powers (S, B); zero for any other sky.

    It is small in each band that is kept, but a fit adds it up over many bands.
    """
    return group["aliasing"][()] if "aliasing" in group else np.zeros(group["expected"].shape)


@dataclass(frozen=True)
class LinearFit:
    """The amplitude is `truth` plus `weights` times the flattened residuals."""

    amplitude: str
    truth: float
    weights: Array
    sigma: float

    @classmethod
    def of(
        cls,
        file: h5py.File,
        name: str,
        bands: Layout,
        amplitude: str,
        ell: tuple[int, int] | None,
        covariance: Array,
        measured_on: int | None = None,
    ) -> "LinearFit | None":
        """None if the estimator cannot fit it, or if the covariance has no inverse.

        A covariance that was `measured_on` n realisations of p bands claims too low a variance,
        and its noisy weights add to the true one. For a sky that is not among the n, the two
        together are a factor of (n - 1)(n - 2) / ((n - p)(n - p - 1)), which `sigma` includes.
        """
        tensors, r = file["sky/tensors"][()], file["sky"].attrs["r"]
        model = Amplitude.named(amplitude, sky.read_cmb(file), tensors, r, sky.read_fields(file))
        used = model.used(bands, ell) & usable(file[layout.estimator_path(name)]).ravel()
        found = model.weights(layout.read_windows(file, name), used, covariance)
        n, p = measured_on, int(used.sum())
        if found is None or (n is not None and n <= p + 1):
            return None
        factor = (n - 1) * (n - 2) / ((n - p) * (n - p - 1)) if n else 1
        return cls(amplitude, model.truth, found[0], found[1] * factor**0.5)

    def offsets(self, residuals: Array) -> Array:
        """Return how far each row's fit lies from the truth. A withheld value has no weight."""
        return np.where(self.weights == 0, 0, residuals) @ self.weights

    def write(self, group: h5py.Group, model: str, offsets: Array) -> None:
        """Store the fitted values, which lie these `offsets` from the truth."""
        fits = hdf.subgroup(group, "fit")
        dataset = fits.create_dataset(hdf.escape(model), data=self.truth + offsets)
        dataset.attrs.update(amplitude=self.amplitude, truth=self.truth, sigma=self.sigma)
