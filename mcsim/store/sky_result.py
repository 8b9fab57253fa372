"""The class `SkyResult`, in which a user gets the sky and the instrument of a stored campaign."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mcsim.base.arrays import Array

if TYPE_CHECKING:
    from astropy.wcs import WCS


@dataclass(frozen=True)
class SkyResult:
    """The sky and the instrument of a campaign.

    HEALPix maps are in RING order, averaged down to nside 128 if the campaign's nside is higher.
    CAR maps are images, with the two axes (ny, nx) in place of npix and in the order of the
    campaign's geometry. They are averaged down to about 200,000 pixels if they have more. With
    several channels, the maps and `transfer` have one more axis in front.

    Attributes
    ----------
    nside : int or None
        The resolution of a HEALPix campaign, or None on a CAR grid.
    frame : {"galactic", "ecliptic", "equatorial"}
        The coordinate frame of the maps.
    r : float
        The tensor-to-scalar ratio.
    sky_fraction : float
        The fraction of the whole sphere in which the mask is positive.
    theory : ndarray, shape (6, lmax + 1)
        Raw C_l in µK² with no beam, in the order TT, EE, BB, TE, TB, EB. With channels, the
        shape is (pair of channels, 9, lmax + 1). For example, ``theory["f093", "f145"]`` holds
        those six spectra and ET, BT and BE.
    tensors : ndarray, shape (6, lmax + 1)
        The tensor spectra for r = 1.
    transfer : ndarray, shape (2, lmax + 1)
        The beam times the pixel window of HEALPix, for temperature and for polarisation. It leaves
        out the pixel window of a CAR grid, which is not a function of l.
    mask, hits : ndarray, shape (npix,)
        The mask, and the relative number of hits in a pixel. If T and polarisation have different
        masks, `mask` has shape (2, npix).
    example : ndarray, shape (3, npix)
        T, Q and U in µK of realisation 0, or of the map given to `estimate`.
    channels : tuple of str
        The names of the channels; empty if there are none.
    wcs : astropy.wcs.WCS or None
        The geometry of these CAR images, as in ``enmap.ndmap(sky.mask, sky.wcs)``. It is None on a
        HEALPix grid.
    """

    nside: int | None
    frame: str
    r: float
    sky_fraction: float
    theory: Array
    tensors: Array
    transfer: Array
    mask: Array
    hits: Array
    example: Array
    channels: tuple[str, ...] = ()
    wcs: "WCS | None" = None
