"""Hamimeche and Lewis's likelihood, which allows for the skewness of bands with few modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.inference.band_likelihoods.base import Fiducial
from mcsim.sphere.labels import Field, Spectrum


def deviations(fiducial: Fiducial) -> "HamimecheLewis":
    return HamimecheLewis.of(
        fiducial.spectra, fiducial.expected, fiducial.variance, fiducial.modes, fiducial.noise
    )


def mean_score(fiducial: Fiducial, slopes: Array, weights: Array) -> Array:
    """Return the mean of d ln L / d parameter at the truth, which is zero for an unbiased fit.

    `slopes` t and `weights` inverse(M) t have the axes (parameter, band power). To second order,
    X = d - d² / 3C for a residual d and a fiducial power C. So each auto-spectrum's band adds
    (t - inverse(M) t sigma²) / 3C, which vanishes unless the bands are correlated. A matrix of k
    fields has about (k + 1) / 2 times as much.
    """
    likelihood = deviations(fiducial)
    gains = np.zeros(likelihood.fiducial.shape)
    for rows in likelihood.groups:
        gains[rows.diagonal()] = (len(rows) + 1) / 6 / likelihood.fiducial[rows.diagonal()]
    return (slopes - weights * fiducial.variance.ravel()) @ gains.ravel()


@dataclass(frozen=True)
class HamimecheLewis:
    """X = sqrt(Cf) g(Chat over C) sqrt(Cf) in each band, where g acts on the eigenvalues.

    The matrices are over fields: Chat is measured, C is the model's and Cf the fiducial one, and
    each has an offset for the noise. With g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)) it is exact on
    the full sky (Hamimeche and Lewis 2008). A measured cross-spectrum may be negative, and then
    g(x) is -g(-x) (Mangilli et al. 2015).
    """

    groups: Sequence[Array]  # for each set of fields that belong together, the rows between them
    offset: Array  # (spectrum, band)
    fiducial: Array  # the same, with that offset

    @classmethod
    def of(
        cls,
        spectra: Sequence[Spectrum],
        expected: Array,
        variance: Array,
        modes: Array,
        noise: Array | None,
    ) -> "HamimecheLewis":
        """The offset is the noise, or more if an auto-spectrum varies more than that explains.

        A band of so many `modes` has the variance 2 (C + offset)² / modes.
        """
        by_variance = np.sqrt(variance.clip(0) * modes / 2) - expected
        offset = np.zeros(expected.shape) if noise is None else noise.copy()
        autos = [row for row, one in enumerate(spectra) if one.is_auto]
        offset[autos] = np.maximum(offset, by_variance).clip(0)[autos]
        return cls(_groups(spectra), offset, expected + offset)

    def __call__(self, measured: Array, mean: Array) -> Array:
        """It is NaN where the model's matrix is not positive definite.

        A band whose measured matrix has withheld entries keeps the Gaussian deviations.
        """
        found, model = (
            one.reshape(len(one), *self.offset.shape) + self.offset for one in (measured, mean)
        )
        result = np.empty(found.shape)
        for rows in self.groups:
            fiducial = np.moveaxis(self.fiducial[rows], -1, 0)
            sizes = np.sqrt(np.einsum("bii->bi", fiducial))
            scale = sizes[:, :, None] * sizes[:, None]  # it keeps T from drowning B in rounding
            ratio = _between(
                _of_eigenvalues(_inverse_root, np.moveaxis(model[:, rows], -1, 1) / scale),
                np.moveaxis(found[:, rows], -1, 1) / scale,
            )
            changed = _between(
                _of_eigenvalues(np.sqrt, fiducial / scale), _of_eigenvalues(_g, ratio)
            )
            is_whole = np.isfinite(found[:, rows]).all(axis=(1, 2), keepdims=True)
            plain = found[:, rows] - model[:, rows]
            result[:, rows] = np.where(is_whole, np.moveaxis(changed * scale, 1, -1), plain)
        return result.reshape(measured.shape)


def _groups(spectra: Sequence[Spectrum]) -> list[Array]:
    """Raises InputError unless fields that have a cross-spectrum have all their spectra."""
    rows = {frozenset(one): row for row, one in enumerate(spectra)}
    linked: list[set[Field]] = []
    for one in map(set, spectra):
        linked = [own for own in linked if not own & one] + [
            one.union(*(own for own in linked if own & one))
        ]
    try:
        return [
            np.array([[rows[frozenset((a, b))] for b in sorted(own)] for a in sorted(own)])
            for own in linked
        ]
    except KeyError as missing:
        first, *others = sorted(missing.args[0])
        lacking = Spectrum(first, *others or [first]).name
        raise InputError(
            f"Hamimeche and Lewis's likelihood also needs {lacking}",
            "Add that to the `spectra` of the estimator and of the fit",
            kind="missing spectra",
        ) from None


def _between(outer: Array, inner: Array) -> Array:
    return outer @ inner @ outer


def _of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A function of symmetric matrices. One that is not finite stays so."""
    if matrices.shape[-1] == 1:
        return function(matrices)
    finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0))
    return np.where(finite, vectors * function(values)[..., None, :] @ vectors.mT, np.nan)


def _inverse_root(values: Array) -> Array:
    return np.where(values > 0, values, np.nan) ** -0.5


def _g(values: Array) -> Array:
    excess = np.abs(values).clip(1e-15) - 1
    size = np.sqrt(2 * (excess - np.log1p(excess)).clip(0))
    near_one = np.abs(excess) < 1e-5  # where that difference is lost in rounding
    return np.where(values < 0, -1, 1) * np.where(
        near_one, excess - excess**2 / 3, np.sign(excess) * size
    )
