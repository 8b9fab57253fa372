"""The factor 1/f by which uneven pixel weights raise a full-sky covariance of band powers.

Let u = w² / <w²> for an estimator's pixel weights w. If u is smooth, the factor between two
estimators is 1/f = <u1 u2>. But a signal has a finite width, from its beam, its spectrum and its
band limit. So a band power is not sensitive to peaks of u that are narrower than that width.

Write the signal as white noise that is smoothed by r_l = B_l sqrt(C_l), where B is the beam. To
first order in the changes of u, a band power with the window W_l responds to the noise at each
place as u does, after u is smoothed by the kernel

    T(theta) = [sum over l of (2l + 1) r_l P_l(theta)] [sum over l of (W_l C_l / r_l) P_l(theta)].

Scale the kernel's Legendre coefficients T_L so that T_0 = 1. The factor between two band powers is

    1/f = sum over L of (2L + 1) U_L T1_L T2_L / 4 pi,

where U_L is the cross-spectrum of u1 and u2.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.observation.stages import Measured
from mcsim.observation.whole_sky import covers_the_sphere
from mcsim.sphere import quadrature
from mcsim.sphere.labels import Fields
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import multiplicity


def overlap(measured: Measured, spectra: Array, beams: Array, fields: Fields) -> Array:
    """Return 1/f, the inverse effective sky fraction, for each pair of two estimators' bands.

    Parameters
    ----------
    measured : Measured
        The band windows and the pixel weights of the two estimators.
    spectra : ndarray, shape (spectrum, l)
        The typical size C_l of the signal in each of the sky's spectra. It must not be negative.
    beams : ndarray, shape (l, field)
        The beam times any pixel window of HEALPix.
    fields : Fields
        The T, E and B of each channel.

    Returns
    -------
    ndarray, shape (spectrum, band, spectrum, band)
        The first estimator's band powers come first.
    """
    top = 2 * (len(beams) - 1)
    grid = measured.grid
    # The mean of u is taken apart, because a sum over the sphere would alias it to high L.
    spectrum = measured.spectrum_of_weights(top, less=1 if covers_the_sphere(grid) else 0)
    shares = spectrum * multiplicity(top) / (4 * np.pi)
    shares[0] = 1
    if grid.image_window:
        beams = beams * grid.mean_window(len(beams) - 1)[0][:, None]
    of_spectra = np.sqrt(np.abs(beams[:, fields.pairs].prod(axis=2))).T
    left, right = (
        _smoothing(side, np.sqrt(spectra), of_spectra) for side in (measured.first, measured.second)
    )
    return np.tensordot(left * shares, right, (2, 2))


def _smoothing(band_windows: BlockMatrix, roots: Array, beams: Array) -> Array:
    """Return the kernel that smooths the squared pixel weights, as each band power sees them.

    The result holds the kernel's Legendre coefficients, with shape (spectrum, band, L). `roots`
    holds the signal's sqrt(C_l), and `beams` holds B_l. Both have the shape (sky's spectrum, l).
    """
    (bands, ells), rows = band_windows.shape, len(band_windows.rows)
    lmax, result = ells - 1, np.zeros((rows, bands, 2 * ells - 1))
    gains = np.divide(roots, beams, out=np.zeros(roots.shape), where=beams > 0)
    blocks = sorted(band_windows.numbered(), key=lambda entry: entry[:2])
    for nodes in quadrature.nodes(2 * lmax):
        legendre = nodes.wigner((0, 0), 2 * lmax)
        profiles = (multiplicity(lmax) * roots * beams) @ legendre[:ells] * nodes.weights
        kernels = np.zeros((rows, bands, len(nodes.weights)))
        for row, column, block in blocks:
            # Without their signs, the windows of a null test or of the ILC cannot cancel.
            kernels[row] += (np.abs(block) * gains[column]) @ legendre[:ells] * profiles[column]
        result += kernels @ legendre.T
    at_zero = result[..., :1]
    result = np.divide(result, at_zero, out=np.zeros(result.shape), where=at_zero > 0)
    result[..., 0] = 1
    # Where the beam is faint, T_L can exceed 1. That is power which leaks in from lower multipoles.
    # QML removes such power, so it is left out.
    return result.clip(-1, 1)
