"""The public functions that read maps, masks and theory spectra into arrays."""

import math
from typing import Any

import numpy as np

from mcsim.api.working import warn
from mcsim.assembly.maps.given import GivenMaps, as_source
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.config.decoding import decode
from mcsim.config.file import PathLike
from mcsim.config.keys import Nside
from mcsim.config.plain import plain
from mcsim.estimators.base import Ell
from mcsim.grids.healpix import Healpix
from mcsim.io import spectra, weights
from mcsim.io.maps import maps_in, read_sky_map
from mcsim.io.objects import Marks, marks_of, with_marks
from mcsim.io.source import Source, facts_as_keywords


def read_map(path: PathLike, **facts: Any) -> Array:
    """Read a sky map as an estimator takes it: in µK, with the COSMO sign of U.

    Parameters
    ----------
    path : str or path
        A HEALPix or CAR FITS file, which may be gzipped or partial, or a HEALPix ``.npy`` array.
    units, ordering, convention, field, hdu, frame : optional
        Options that add to or override the file's header, such as ``units="mK"``.

    Returns
    -------
    ndarray, shape (Stokes, pixel) or (..., Stokes, ny, nx)
        T, Q and U; or Q and U; or T, as the file has them. HEALPix is in RING order, and CAR is in
        the file's order, with any leading axes that it has. Unseen pixels are NaN. The map is not
        rotated to another frame.

    Raises
    ------
    InputError
        If the file cannot be read, or if a property such as its unit is unclear. The message names
        the keyword to give.

    Examples
    --------
    >>> hp.write_map("t.fits", np.linspace(-0.1, 0.1, 768), nest=True, column_units="mK")
    >>> t = mcsim.read_map("t.fits")
    >>> t.shape, float(t.max())
    ((1, 768), 100.0)
    """
    with facts_as_keywords():
        sources = maps_in(_source(path, facts))
        maps = [_one_map(source) for source in sources.flat]
    if not sources.ndim:
        return maps[0]
    return with_marks(np.reshape(maps, sources.shape + maps[0].shape), marks_of(maps))


def _one_map(source: Source) -> Array:
    """Return one sky map in the user's shape, marked with its band limit and its filtering."""
    sky = read_sky_map(source)
    maps = GivenMaps.of_reading(sky, source)
    if maps.premasked:
        raise InputError(
            "read_map returns a plain array, which cannot record that the map is `premasked`",
            "Give premasked=True to the estimator instead",
            kind="premasked",
        )
    warn(sky.warnings)
    known = maps.facts.item()
    band_limit = int(known.band_limit) if math.isfinite(known.band_limit) else None
    marks = Marks(band_limit, known.filtered, len(sky.grid.shape))
    return with_marks(sky.grid.shaped(maps.values), marks)


def read_mask(path: PathLike, nside: int | None = None, **facts: Any) -> Array:
    """Read a mask or a hit count: HEALPix in RING order, or CAR in the file's order.

    Parameters
    ----------
    path : str or path
        As for `read_map`.
    nside : int, optional
        The resolution of the result. The map is regridded in floating point, so pixels at the edge
        of a mask may get fractional values. With it, a CAR file gives a HEALPix map.
    ordering, field, hdu, frame : optional
        Options that add to or override the file's header, such as ``ordering="nested"``.

    Returns
    -------
    ndarray, shape (pixel,) or (ny, nx)
        Unseen pixels are 0. The map is not rotated to another coordinate frame.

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
        mask = weights.read_weight_map(_source(path, facts), Healpix(nside) if nside else None)
    warn(mask.warnings)
    assert mask.grid
    return mask.grid.shaped(mask.values)


def read_spectra(path: PathLike, lmax: int | None = None, **facts: Any) -> Array:
    """Read theory spectra as CAMB, CLASS, Planck or HEALPix write them.

    Parameters
    ----------
    path : str or path
        A text, FITS or ``.npy`` table.
    lmax : int, optional
        The last multipole, by default the last row of the table that is not all zeros.
    columns, form, units, hdu, first_ell, band_limited : optional
        Options that add to or override the file's header, such as ``columns=["ell", "TT"],
        form="Dl", units="uK^2"``.

    Returns
    -------
    ndarray, shape (6, lmax + 1)
        C_l (not D_l) in µK² from l = 0, in the order TT, EE, BB, TE, TB, EB. Missing spectra are
        zero.

    Raises
    ------
    InputError
        If the table ends below `lmax`, if its spectra are unphysical, or if a property such as the
        order of its columns is unclear.

    Examples
    --------
    >>> np.savetxt("dl.txt", [[ell, 1000] for ell in range(2, 31)], header="l Dl_TT")
    >>> mcsim.read_spectra("dl.txt").shape
    (6, 31)
    """
    with facts_as_keywords():
        theory = spectra.read_spectra(_source(path, facts), decode(plain(lmax), Ell | None, "lmax"))
    warn(theory.warnings)
    return theory.values


def _source(path: PathLike, facts: dict[str, Any]) -> Source:
    return as_source((dict(path) if isinstance(path, dict) else {"file": path}) | facts, "")
