"""How like the CMB's the numbers in a table are, which tells a wrong column, form or unit."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.io.units import to_microkelvin
from mcsim.observation.sky import theory
from mcsim.sphere.labels import BB, EE, TE, TEB, TT, Spectrum

UNITS = ("uK^2", "mK^2", "K^2", "dimensionless")

_LAST_ELL = 20  # up to here TT, TE and EE lie about a hundred times apart
_FITS, _FAR_OFF = 6, 15  # as factors; EE as D_l in the place of C_l is 21 times off


def to_dl(lmax: int) -> Array:
    """The factors l (l + 1) / 2 pi, with that of l = 0 raised so that one may divide by it."""
    ell = np.arange(lmax + 1)
    return np.maximum(ell * (ell + 1), 1) / (2 * np.pi)


def apparent_form(tt: Array) -> str | None:
    """The form by the slope of TT at low l, where D_l is flat and C_l falls as 1/l²."""
    plateau = tt[2:41]
    if plateau.size < 3 or not np.all((plateau > 0) & np.isfinite(plateau)):
        return None
    slope = np.polyfit(np.log(2 + np.arange(plateau.size)), np.log(plateau), 1)[0]
    return "Dl" if abs(slope) < 0.7 else "Cl" if slope < -1.2 else None


def apparent_form_of_ee(ee: Array) -> str | None:
    """The form in which EE in µK² is near Planck's, if it is far from it in the other."""
    sizes = {"Cl": ee, "Dl": ee / to_dl(len(ee) - 1)}
    near = [form for form, cl in sizes.items() if 1 / _FITS < _size(cl, EE, 200) < _FITS]
    return near[0] if len(near) == 1 else None


def fitting_unit(cl: Array, spectrum: Spectrum) -> str | None:
    """The unit in which this C_l is nearest to Planck's, if it is near in any."""
    ratios = {unit: _size(cl, spectrum) * to_microkelvin(unit, 2) for unit in UNITS}
    near = {unit: ratio for unit, ratio in ratios.items() if 1 / _FAR_OFF < ratio < _FAR_OFF}
    return min(near, key=lambda unit: abs(np.log(near[unit])), default=None)


def far_off(cl: Array) -> list[str]:
    """A phrase for each of EE and BB, of spectra in µK², that no model of the CMB comes near."""
    ee, bb = (_size(cl[TEB.row(*one)], EE) for one in (EE, BB))
    phrases = [f"EE is {ee:.2g} times Planck's"] * bool(ee and not 1 / _FAR_OFF < ee < _FAR_OFF)
    return phrases + [f"BB is {bb:.2g} times Planck's EE"] * (bb > _FAR_OFF)


def recognise(columns: Array) -> tuple[list[str], str, str] | None:
    """The names, form and unit that fit columns (column, l), of which the first must be TT.

    A column that fits no spectrum is called "-".
    """
    form = apparent_form(columns[0])
    cl = columns / (to_dl(columns.shape[1] - 1) if form == "Dl" else 1)
    unit = fitting_unit(cl[0], TT)
    if not (form and unit and has_shape_of(cl[0], TT)):
        return None
    names = [TT.name]
    for column in cl[1:] * to_microkelvin(unit, 2):
        fits = [one for one in (EE, TE) if 1 / _FITS < _size(column, one) < _FITS]
        fits += [BB] * bool(EE.name in names and 0 <= _size(column, EE) < _FITS)
        is_negative = (column[2 : _LAST_ELL + 1] < 0).any()
        allowed = [one.name for one in fits if not (one.is_auto and is_negative)]
        names.append(next((name for name in allowed if name not in names), "-"))
    return names, form, unit


def has_shape_of(cl: Array, spectrum: Spectrum) -> bool:
    """Whether C_l follows that spectrum of Planck's within cosmic variance, in any unit."""
    low, high = np.quantile(_ratios(cl, spectrum), [0.2, 0.8])
    return bool(high < 3 * low)


def _size(cl: Array, spectrum: Spectrum, last: int = _LAST_ELL) -> float:
    """The median at low l of C_l over that spectrum of Planck's; NaN if there is none."""
    return float(np.median(_ratios(cl, spectrum, last))) if len(cl) > 2 else np.nan


def _ratios(cl: Array, spectrum: Spectrum, last: int = _LAST_ELL) -> Array:
    lmax = min(len(cl) - 1, last)
    return cl[2 : lmax + 1] / theory.scalar_spectra("planck2018", lmax)[TEB.row(*spectrum), 2:]
