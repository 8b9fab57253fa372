"""The public functions that give users' files as arrays."""

from typing import Any

from mcsim.api.working import warn
from mcsim.assembly.maps.given import GivenMaps, as_source
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.decoding import decode
from mcsim.config.file import PathLike
from mcsim.config.keys import Nside
from mcsim.config.plain import plain
from mcsim.estimators.base import Ell
from mcsim.io import spectra, weights
from mcsim.io.source import Source, facts_as_keywords


def read_map(path: PathLike, **facts: Any) -> Array:
    """Read a sky map as an estimator takes it: in µK, in RING order, with the COSMO sign of U.

    Parameters
    ----------
    path : str or path
        A HEALPix FITS file, which may be gzipped or partial, or a ``.npy`` array.
    units, ordering, convention, field, hdu, frame : optional
        Facts that the header lacks or has wrong, such as ``units="mK"``.

    Returns
    -------
    ndarray, shape (Stokes, pixel)
        T, Q and U; or Q and U; or T, as the file has them. Unseen pixels are NaN. The map stays
        in its own frame.

    Raises
    ------
    InputError
        If the file cannot be read, or leaves a doubt that one of the keywords would settle.

    Examples
    --------
    >>> hp.write_map("t.fits", np.linspace(-0.1, 0.1, 768), nest=True, column_units="mK")
    >>> t = mcsim.read_map("t.fits")
    >>> t.shape, float(t.max())
    ((1, 768), 100.0)
    """
    with facts_as_keywords():
        found = GivenMaps.of_source(_source(path, facts))
    if found.premasked:
        raise InputError("an array cannot say that it is `premasked`. Tell the estimator that.")
    warn(found.warnings)
    return found.values


def read_mask(path: PathLike, nside: int | None = None, **facts: Any) -> Array:
    """Read a mask or a hit count, in RING order.

    Parameters
    ----------
    path : str or path
        As for `read_map`.
    nside : int, optional
        A resolution to regrid it to, in floating point.
    ordering, field, hdu, frame : optional
        Facts that the header lacks or has wrong.

    Returns
    -------
    ndarray, shape (pixel,)
        Unseen pixels are 0. The map stays in its own frame.

    Raises
    ------
    InputError
        If the file cannot be read, is empty or has negative values.

    Examples
    --------
    >>> hp.write_map("cut.fits", np.arange(768) > 100, dtype=np.uint8)
    >>> mcsim.read_mask("cut.fits", nside=4).shape
    (192,)
    """
    nside = decode(plain(nside), Nside | None, "nside")
    with facts_as_keywords():
        found = weights.read_weight_map(_source(path, facts), nside)
    warn(found.warnings)
    return found.values


def read_spectra(path: PathLike, lmax: int | None = None, **facts: Any) -> Array:
    """Read theory spectra as CAMB, CLASS, Planck or HEALPix write them.

    Parameters
    ----------
    path : str or path
        A text, FITS or ``.npy`` table.
    lmax : int, optional
        The last multipole, by default the table's own, not counting rows of zeros at its end.
    columns, form, units, hdu, first_ell, band_limited : optional
        Facts that the header lacks, such as ``columns=["ell", "TT"], form="Dl", units="uK^2"``.

    Returns
    -------
    ndarray, shape (6, lmax + 1)
        Raw C_l in µK² from l = 0, in the order TT, EE, BB, TE, TB, EB. Missing spectra are zero.

    Raises
    ------
    InputError
        If the table ends below `lmax`, holds spectra that no sky can have, or leaves a doubt.

    Examples
    --------
    >>> np.savetxt("dl.txt", [[ell, 1000] for ell in range(2, 31)], header="l Dl_TT")
    >>> mcsim.read_spectra("dl.txt").shape
    (6, 31)
    """
    with facts_as_keywords():
        found = spectra.read_spectra(_source(path, facts), decode(plain(lmax), Ell | None, "lmax"))
    warn(found.warnings)
    return found.values


def _source(path: PathLike, facts: dict[str, Any]) -> Source:
    return as_source((dict(path) if isinstance(path, dict) else {"file": path}) | facts, "")
