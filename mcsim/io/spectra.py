"""Reading theory spectra, as CAMB, CLASS, Planck and HEALPix write them.

A table's "form" is "Cl" for C_l, or "Dl" for D_l = l (l + 1) C_l / 2 pi. Headers often leave out
the form, the unit or the order of the columns. So the CMB's spectra are compared with Planck's best
fit at low l, which shows when one of those has been taken wrongly.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.io.source import Doubt, Reading, Source, as_keys, reading, where_to_state
from mcsim.io.tables import NumberTable, interpret_table
from mcsim.io.units import is_stated, plain_spelling, to_microkelvin, without_antenna
from mcsim.observation.sky import theory
from mcsim.sphere.labels import BB, EE, SPECTRA, TE, TEB, TT, Spectrum, names

_FACTS = "columns", "form", "units", "hdu", "first_ell", "band_limited"
_HEALPIX_NAMES = {
    "TT": ("temperature", "temperaturecl"),
    "EE": ("gradient", "emodecl"),
    "BB": ("curl", "bmodecl"),
    "TE": ("gt", "tg", "tecrosscorr"),
    "TB": ("ct", "tc"),
    "EB": ("cg", "gc"),
}
_COLUMN_NAME = re.compile(r"(?:([cd])(?:ell|l)?s?)?([teb]{2})(?:([cd])(?:ell|l))?(?:[mun]*k2)?")
_UNIT_IN_PREAMBLE = re.compile(
    r"(?<![a-z])(?:dimensionless|(?:micro|milli|mu|[mun])?[ -]?k(?:elvin)?"
    r"(?:_?\{?(?:cmb|rj)\}?)?[\])]?(?:\^\{?|\*\*|[ -](?=s))?(?:2(?!\d)|squared))"
)
_FORM_IN_PREAMBLE = {
    "Dl": re.compile(r"(?<![a-z])d_?(?:ell|l)s?(?![a-z])"),
    "Cl": re.compile(r"(?<![a-z])c_?(?:ell|l)s?(?![a-z])"),
}
_DL_FORMULA = re.compile(r"l ?\*? ?\((?:el)?l ?\+ ?1\).{0,12}2 ?\*? ?(?:pi|π)")
_USUAL_UNITS = ("uK^2", "mK^2", "K^2", "dimensionless")

# Ranges of the median D_l in µK². The first two are wide, but still tell µK² from mK².
_PLAUSIBLE_TT = (10.0, 1e5)
_PLAUSIBLE_POLARISATION = (1e-5, 1e3)
_SACHS_WOLFE_PLATEAU = (300.0, 5000.0)
_ROUNDING = 1e-4  # the fractional error of a table that was printed to five digits
# Spectra are compared with Planck's up to this l, where TT, TE and EE differ about 100-fold.
_LAST_COMPARED_ELL = 20
# A spectrum is near Planck's within the first factor, and far from it beyond the second factor.
# Mistaking D_l for C_l changes EE by a factor of 21.
_NEAR, _FAR = 6, 15
# The ranges of C_2 / C_3 for a measured sky and for a model. Between the two ranges, a spectrum is
# so flat that a shift in l does little harm. Above them, it falls faster than any sky's does.
_QUADRUPOLE_RATIOS = (0.1, 0.9), (1.25, 3.7)


@dataclass(frozen=True)
class _TabulatedSpectra:
    """The spectra in a table, before conversion from D_l to C_l or to µK²."""

    table: NumberTable
    columns: dict[str, int]  # the column of each spectrum that the table has
    values: Array  # (6, l) up to the table's last l, and zero below l = 2
    form: str
    unit: str  # empty if neither the user nor the header gives a unit
    lmax: int  # the last multipole that is wanted
    has_default_names: bool  # whether the columns had no names, and were given the usual order

    def cl(self, factor: float, form: str | None = None) -> Array:
        """Return the spectra as C_l, multiplied by `factor`, with shape (6, l).

        `form` ("Cl" or "Dl") says what the table holds. By default it is `self.form`.
        """
        dl_per_cl = _dl_per_cl(self.values.shape[1] - 1)
        return factor * self.values / (dl_per_cl if (form or self.form) == "Dl" else 1)


class _CmbMatch(NamedTuple):
    """The column names, form (C_l or D_l) and unit with which a table looks like CMB spectra."""

    columns: list[str]
    form: str
    units: str


def read_spectra(source: Source, lmax: int | None = None) -> Reading:
    """Read the theory spectra of the CMB.

    Parameters
    ----------
    source : Source
        The file or array.
    lmax : int, optional
        The last multipole. By default it is the table's last, not counting final rows of zeros.

    Returns
    -------
    Reading
        Its values are C_l in µK², of shape (6, lmax + 1), in the order TT, EE, BB, TE, TB, EB.
        Missing spectra are zero, and so are l = 0 and 1.
    """
    with reading(source, "spectra", *_FACTS), np.errstate(all="ignore"):
        return interpret_table(source, partial(_interpret_cmb, lmax=lmax))


def read_foreground_spectra(source: Source, lmax: int | None, cmb_per_antenna: float) -> Reading:
    """Read a foreground's spectra at its pivot frequency, in the layout of `read_spectra`.

    The values cannot be compared with known spectra, so the header or the user must give the form
    and the unit. Values in Rayleigh-Jeans units are multiplied by the square of `cmb_per_antenna`,
    which is the µK_CMB in one µK_RJ at the pivot.
    """
    with reading(source, "spectra", *_FACTS), np.errstate(all="ignore"):
        interpret = partial(_interpret_foreground, lmax=lmax, cmb_per_antenna=cmb_per_antenna)
        return interpret_table(source, interpret)


def _interpret_cmb(source: Source, table: NumberTable, lmax: int | None) -> Reading:
    spectra = _tabulated_spectra(source, table, lmax, is_cmb=True)
    factor = to_microkelvin(spectra.unit, 2) if spectra.unit else 1.0
    notices = _compare_with_cmb(source, table, spectra, factor)
    cl = spectra.cl(factor)[:, : spectra.lmax + 1]
    _require_known_order_of_tb_and_eb(spectra, cl)
    warnings = tuple(notice.about(source.file) for notice in notices)
    return Reading(_made_physical(cl), _describe(spectra), warnings)


def _interpret_foreground(
    source: Source, table: NumberTable, lmax: int | None, cmb_per_antenna: float
) -> Reading:
    if not source.is_array and not any(table.names):
        raise _ask_for_every_fact("the table has no header that names its columns", table)
    spectra = _tabulated_spectra(source, table, lmax, is_cmb=False)
    antenna_unit = without_antenna(spectra.unit)
    factor = to_microkelvin(antenna_unit or spectra.unit, 2)
    description = _describe(spectra)
    if antenna_unit:
        factor *= cmb_per_antenna**2
        description += f"; converted to uK_CMB^2 at the pivot, by a factor of {factor:.5g}"
    # `spectra.cl` would round differently, and folders store the hash of these values.
    to_cl = 1 / _dl_per_cl(spectra.values.shape[1] - 1) if spectra.form == "Dl" else 1
    cl = (factor * spectra.values * to_cl)[:, : spectra.lmax + 1]
    _require_known_order_of_tb_and_eb(spectra, cl)
    return Reading(_made_physical(cl), description)


def _tabulated_spectra(
    source: Source, original: NumberTable, lmax: int | None, *, is_cmb: bool
) -> _TabulatedSpectra:
    """Find a table's spectra, their unit, their last multipole, and whether they are C_l or D_l."""
    table = _with_default_names(original)
    columns, form_in_names = _spectrum_columns(table)
    last = table.last_multipole if lmax is None else lmax
    aligned = table.by_multipole(list(columns.values()), last, finite_from=2)
    autos = {name: row for name, row in zip(columns, aligned, strict=True) if name[0] == name[1]}
    values = TEB.table(dict(zip(map(Spectrum.named, columns), aligned, strict=True)))
    values[:, :2] = 0

    form = source.form or form_in_names or _inferred_form(source, table, values, is_cmb)
    require_known_start(table, autos, form)
    if lmax is not None:
        require_no_padding(source, autos, lmax)
    elif not source.band_limited:
        last = _last_nonzero(values)
    unit = source.units or unit_in_header(table, columns) or ("uK^2" if source.is_array else "")
    return _TabulatedSpectra(table, columns, values, form, unit, last, table is not original)


def _describe(spectra: _TabulatedSpectra) -> str:
    """Return the line that tells the user how a table of spectra was read."""
    table, unit = spectra.table, spectra.unit or "uK^2 (judged by their size)"
    if unit == "dimensionless":
        unit += " units, with T_CMB = 2.7255 K"
    phrases = [f"{' '.join(spectra.columns)} as {spectra.form} in {unit}", *table.describe_rows()]
    missing = [name for name in names([TT, EE, BB, TE]) if name not in spectra.columns]
    if missing:
        phrases.append(f"{' '.join(missing)} missing, so zero")
    used = {*spectra.columns.values(), table.multipole_column}
    ignored = [name for column, name in enumerate(table.names) if column not in used]
    if ignored:
        phrases.append(f"ignored: {' '.join(ignored)}")
    return "; ".join(phrases)


# Which column holds which spectrum


def _with_default_names(table: NumberTable) -> NumberTable:
    """Name the 1, 4 or 6 columns of a table that has no names and no l: TT, EE, BB, TE, TB, EB.

    A Python array always gets these names. A file gets them only if its values fit that order.
    """
    count = len(table.names)
    if any(table.names) or table.first_column_looks_like_ell or count not in (1, 4, len(SPECTRA)):
        return table
    usual_names = list(names(SPECTRA[:count]))
    if table.format != "array":
        match = _match_to_cmb(replace(table, columns=table.columns[:4], names=table.names[:4]))
        if not match or match.columns != usual_names[:4]:
            return table
    return replace(table, names=usual_names)


def _spectrum_columns(table: NumberTable) -> tuple[dict[str, int], str | None]:
    """Return each spectrum's column, and "Cl" or "Dl" if names such as "Dl_TT" say, or None."""
    columns: dict[str, int] = {}
    forms, bare_names = set(), table.bare_names
    for column, bare in enumerate(bare_names):
        spectrum = next((name for name, known in _HEALPIX_NAMES.items() if bare in known), None)
        if spectrum in columns and bare[::-1] in bare_names[:column] and bare != bare[::-1]:
            continue  # HEALPix writes GT as well as TG.
        match = _COLUMN_NAME.fullmatch(bare)
        if match:
            pair, form_letter = match[2], match[1] or match[3]
            spectrum = "".join(sorted(pair.upper(), key="TEB".index))
            if spectrum.lower() != pair and bare.replace(pair, spectrum.lower()) in bare_names:
                continue  # The table has ET as well as TE.
            if form_letter:
                forms.add(f"{form_letter.upper()}l")
        if spectrum in columns:
            raise _ask_for_columns(f"the table has two columns of {spectrum}", table)
        if spectrum:
            columns[spectrum] = column
    if not columns and table.format == "array":
        cause = "the array does not say which spectra it holds"
    elif not columns:
        cause = "the table has no header that names its columns as l, TT, EE, BB, TE"
    elif table.multipole_column is None and not _has_known_start(table):
        cause = "the table needs a column of l, because a text table may start at any l"
    elif len(forms) > 1:
        cause = "the table mixes columns of C_l and of D_l"
    else:
        return columns, forms.pop() if forms else None
    raise _ask_for_columns(cause, table)


def _ask_for_columns(cause: str, table: NumberTable) -> InputError:
    """Return an error that asks the user to name a table's columns with the option `columns`.

    The error suggests names only if the values can be recognised as CMB spectra.
    """
    match = _match_to_cmb(table)
    if match:
        return Doubt(cause, kind="unknown columns", offer=match._asdict())
    return _ask_for_every_fact(f"{cause}, and its values do not identify the spectra", table)


def _ask_for_every_fact(cause: str, table: NumberTable) -> InputError:
    """Return an error that asks for `columns`, `form` and `units`, without suggesting values."""
    return InputError(
        cause,
        f"State `columns`, `form` and `units` {where_to_state()}. In `columns`, name each of the "
        f'{len(table.names)} columns as "ell", {", ".join(map(json.dumps, names(SPECTRA)))}, or '
        '"-" to skip the column. If there is no column of l, state `first_ell` too',
        kind="unknown columns",
    )


def _require_known_order_of_tb_and_eb(spectra: _TabulatedSpectra, cl: Array) -> None:
    """Raise an error if the last two of six unnamed spectra could be TB, EB or EB, TB.

    mcsim and healpy use opposite orders. There is no error if the two spectra are equal.
    """
    if not spectra.has_default_names or np.array_equal(*cl[-2:]):
        return
    cause = (
        "the six spectra have no names. In healpy the last two are EB, TB, but in mcsim they are "
        "TB, EB"
    )
    orders = [0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 5, 4]
    as_mcsim, as_healpy = ({"columns": [SPECTRA[row].name for row in rows]} for rows in orders)
    fits_mcsim, fits_healpy = (_is_physical(cl[rows]) for rows in orders)
    if fits_mcsim != fits_healpy:
        raise Doubt(
            f"{cause}. Only one of the two orders gives spectra that a sky can have",
            kind="unknown columns",
            override=as_mcsim,
            offer=as_mcsim if fits_mcsim else as_healpy,
        )
    if fits_mcsim:
        raise Doubt(
            cause,
            f"If the spectra are in mcsim's order, give {as_keys(as_mcsim)} {where_to_state()}. "
            f"If they are in healpy's order, give {as_keys(as_healpy)}",
            kind="unknown columns",
            override=as_mcsim,
        )


# Where the table starts and ends


def _has_known_start(table: NumberTable) -> bool:
    """Return whether the l of the first row is known, for a table that has no column of l.

    Arrays and binary files start at l = 0. So does a text table whose first two rows are zeros.
    """
    return table.format != "text" or table.first_ell is not None or not table.columns[:, :2].any()


def require_known_start(table: NumberTable, autos: Mapping[str, Array], form: str) -> None:
    """Raise an error if a table with no column of l seems to start at l = 1 or 2, not at 0.

    The error asks the user to set the option `first_ell`.

    `autos` holds the auto-spectra by name, read as if the first row were l = 0.
    """
    if table.multipole_column is not None or table.first_ell is not None:
        return
    starts = {name: values[:3] for name, values in autos.items() if values[2:].any()}
    if not starts or any(not np.nan_to_num(row[:2], posinf=0).any() for row in starts.values()):
        return
    if any(_is_quadrupole(row[0], row[1], form) for row in starts.values()):
        first_ell = 2
    elif any(not row[0] and _is_quadrupole(row[1], row[2], form) for row in starts.values()):
        if set(starts) == {"TT"}:  # TT may have a dipole.
            return
        first_ell = 1
    else:
        return
    raise ask_for_first_ell(
        f"its {'first' if first_ell == 2 else 'second'} row looks like l = 2", first_ell
    )


def ask_for_first_ell(evidence: str, first_ell: int) -> Doubt:
    """Return the error for a table that has no column of l and seems to start at `first_ell`."""
    return Doubt(
        f"the table has no column of l, and {evidence}",
        kind="unknown first multipole",
        override={"first_ell": 0},
        override_if="the rows start at l = 0",
        offer={"first_ell": first_ell},
        offer_if=f"the rows start at l = {first_ell}",
    )


def _is_quadrupole(value: float, next_value: float, form: str) -> bool:
    """Return whether two successive values of a spectrum look like l = 2 and 3, not l = 0 and 1."""
    if form == "Dl":  # D_l is 0 at l = 0 by definition.
        return 0 < value < np.inf and value != next_value
    return any(low < value / next_value < high for low, high in _QUADRUPOLE_RATIOS)


def require_no_padding(source: Source, autos: Mapping[str, Array], lmax: int) -> None:
    """Refuse auto-spectra that turn into zeros below `lmax`, unless `band_limited` is stated.

    BB may end before the other spectra, as the BB of tensor modes does.
    """
    ends = {name: _last_nonzero(values) for name, values in autos.items() if values.any()}
    if len(ends) > 1:
        ends.pop("BB", None)
    name = min(ends, key=ends.__getitem__, default=None)
    if name and ends[name] < lmax and not source.band_limited:
        raise Doubt(
            f"{name} ends at l = {ends[name]}, and is zero from l = {ends[name] + 1} on",
            f"Give every l up to lmax = {lmax}, or lower lmax to {ends[name]}. If the zeros are "
            f"intended, state band_limited = true {where_to_state()}",
            kind="missing multipoles",
            override={"band_limited": True},
        )


def _last_nonzero(spectra: Array) -> int:
    """Return the last l at which any of the spectra (..., l) has power, or else the last l."""
    nonzero = np.flatnonzero(np.atleast_2d(spectra).any(axis=0))
    return int(nonzero[-1]) if nonzero.size else spectra.shape[-1] - 1


def _without_padding(spectra: Array) -> Array:
    """Return spectra (spectrum, l) without the final multipoles at which all are zero."""
    return spectra[:, : _last_nonzero(spectra) + 1]


# The form and the unit


def _dl_per_cl(lmax: int) -> Array:
    """Return l (l + 1) / 2 pi for l = 0 to `lmax`, but 1 / 2 pi at l = 0 to allow division."""
    ell = np.arange(lmax + 1)
    return np.maximum(ell * (ell + 1), 1) / (2 * np.pi)


def _inferred_form(source: Source, table: NumberTable, values: Array, is_cmb: bool) -> str:
    """Infer whether a table holds C_l or D_l, if neither the user nor the column names say.

    The evidence is the file's format, the text of its header, and the slope of TT at low l. Raise
    InputError if that does not settle the question.
    """
    if table.format == "array" or (table.format == "FITS table" and table.multipole_column is None):
        return "Cl"
    tt = _without_padding(values)[TEB.row(*TT)]
    apparent_form = _form_by_slope(tt) if is_cmb else None
    if table.multipole_column is None and apparent_form and not table.preamble:
        return apparent_form
    mentioned = forms_in_preamble(table)
    if mentioned == [apparent_form] or (mentioned == ["Dl"] and apparent_form is None):
        return mentioned[0]
    # CAMB and Planck head their columns with bare names, and write D_l in µK².
    low, high = _SACHS_WOLFE_PLATEAU
    if source.columns is None and apparent_form == "Dl" and low < np.median(tt[2:41]) < high:
        return "Dl"
    cause = "the table does not say whether it holds C_l or D_l = l(l+1)C_l/2pi"
    if apparent_form and np.ptp(tt[2:]):
        raise Doubt(cause, kind="unknown form", offer={"form": apparent_form})
    raise InputError(cause, f'State form = "Cl" or form = "Dl" {where_to_state()}', "unknown form")


def forms_in_preamble(table: NumberTable) -> list[str]:
    """Return which of "Dl" and "Cl" are mentioned in the text above a table of spectra."""
    preamble = plain_spelling(table.preamble)
    if _DL_FORMULA.search(preamble):
        return ["Dl"]
    return [form for form, pattern in _FORM_IN_PREAMBLE.items() if pattern.search(preamble)]


def unit_in_header(table: NumberTable, columns: dict[str, int]) -> str | None:
    """Return the unit that a table's header gives for these columns, or None if it gives none."""
    if table.format == "text":
        units = _UNIT_IN_PREAMBLE.findall(plain_spelling(table.preamble).replace("\\", ""))
    else:
        units = [unit for column, unit in enumerate(table.units) if column in columns.values()]
        units = list(filter(is_stated, units))
    if len({without_antenna(unit) or to_microkelvin(unit, 2) for unit in units}) > 1:
        listing = ", ".join(dict.fromkeys(unit.strip() for unit in units))
        raise InputError(
            f"the header mentions several units ({listing})",
            f"State `units` {where_to_state()}",
            kind="unknown unit",
        )
    return re.sub(r"k(?!e)", "K", units[0].strip().replace("]", "")) if units else None


# Comparison with Planck's best fit


def _compare_with_cmb(
    source: Source, original: NumberTable, spectra: _TabulatedSpectra, factor: float
) -> list[Notice]:
    """Compare a table's spectra with Planck's, to detect a table that has been misread.

    Raise an error if another column order, another unit, or swapping C_l and D_l fits better, and
    the user has not set that option. Otherwise return warnings about spectra that are unlike the
    CMB's. `factor` converts the table's values to µK².
    """
    oddities = " and ".join(_oddities(spectra.cl(factor)[:, : spectra.lmax + 1]))
    match = _match_to_cmb(original) if spectra.has_default_names and oddities else None
    if match and match.columns[:4] != spectra.table.names[:4]:
        raise Doubt(
            f"the spectra have no names, and in the usual order {oddities}",
            kind="unknown columns",
            override={"columns": spectra.table.names},
            override_if="the usual order is right",
            offer=match._asdict(),
            offer_if="the spectra are the CMB's in another order",
        )

    warnings = []
    apparent_form = _apparent_form(factor * spectra.values)
    if apparent_form not in (None, spectra.form):
        must_ask = source.form is None and np.ptp(spectra.values[:2, 2:], axis=1).any()
        doubt = Doubt(
            f"the table is read as {spectra.form}, but its spectra have the shape of "
            f"{apparent_form}",
            kind="unknown form",
            override={"form": spectra.form},
            override_if=f"the table really holds {spectra.form}" if must_ask else "",
            offer={"form": apparent_form},
            offer_if=f"the table holds {apparent_form}",
        )
        if must_ask:
            raise doubt
        warnings.append(doubt.notice)
    if not _has_plausible_size(spectra.cl(factor, apparent_form)):
        warnings.append(_check_unit(source, spectra.unit, spectra.cl(1, apparent_form)))
    elif oddities and not warnings:
        cure = "If that is not intended, check the order of the columns, and state it in `columns`"
        warnings.append(Notice(f"at low l, {oddities}", cure, kind="unlike the cmb"))
    return warnings


def _check_unit(source: Source, unit: str, cl: Array) -> Notice:
    """Raise an error that asks for the unit of implausibly sized spectra, or return a warning.

    `cl` is in the table's own `unit`, which is empty if nothing gives one. The result is a warning
    if the user has stated the unit, or if no other unit makes the spectra look like the CMB's.
    """
    spectrum = TT if cl[TEB.row(*TT)].any() else EE
    values = _without_padding(cl)[TEB.row(*spectrum)]
    better_unit = _fitting_unit(values, spectrum)
    if not unit:
        cause = "the table gives no unit, and does not look like the CMB in uK^2"
        if better_unit:
            raise Doubt(cause, kind="unknown unit", offer={"units": better_unit})
        raise InputError(
            f"{cause} or in any other unit", "Check `columns`, and state `units`", "unknown unit"
        )
    cause = f"in {unit}, the size of the spectra is implausible for the CMB"
    if not better_unit:
        cure = "If that is not intended, check `columns`, `form` and `units`"
        return Notice(cause, cure, kind="implausible size")
    must_ask = source.units is None and _has_shape_of(values, spectrum)
    doubt = Doubt(
        cause,
        kind="implausible size",
        override={"units": unit},
        override_if="that unit is right" if must_ask else "",
        offer={"units": better_unit},
        offer_if="that unit is wrong",
    )
    if must_ask:
        raise doubt
    return doubt.notice


def _match_to_cmb(table: NumberTable) -> _CmbMatch | None:
    """Guess a table's column names, unit and form (C_l or D_l) by comparison with the CMB.

    Return None if nothing fits. The table's own names are ignored, and the first column after l
    must be TT.
    """
    ell_names = ["ell"] if table.first_column_looks_like_ell else []
    positions = list(range(len(ell_names), len(table.names)))
    if not positions or not (ell_names or _has_known_start(table)):
        return None
    unnamed = replace(table, names=ell_names + ["-"] * len(positions))
    with suppress(InputError):
        columns = unnamed.by_multipole(positions, 2, finite_from=2)
        match = _match_columns(_without_padding(columns))
        if match:
            skipped = columns[[name == "-" for name in match.columns]]
            if len(columns) == len(SPECTRA) and len(skipped) == 2 and skipped.any():
                return None  # The two may be TB and EB, which cannot be recognised by their values.
            return match._replace(columns=ell_names + match.columns)
    return None


def _match_columns(columns: Array) -> _CmbMatch | None:
    """Guess the names, unit and form (C_l or D_l) of spectra by comparison with Planck's.

    `columns` has shape (column, l), and its first entry must be TT, or the result is None. A column
    that resembles no CMB spectrum is named "-".
    """
    form = _form_by_slope(columns[0])
    cl = columns / (_dl_per_cl(columns.shape[1] - 1) if form == "Dl" else 1)
    unit = _fitting_unit(cl[0], TT)
    if not (form and unit and _has_shape_of(cl[0], TT)):
        return None
    column_names = [TT.name]
    for values in cl[1:] * to_microkelvin(unit, 2):
        candidates = [
            spectrum for spectrum in (EE, TE) if 1 / _NEAR < _size_ratio(values, spectrum) < _NEAR
        ]
        if EE.name in column_names and 0 <= _size_ratio(values, EE) < _NEAR:
            candidates.append(BB)
        if (values[2 : _LAST_COMPARED_ELL + 1] < 0).any():
            candidates = [spectrum for spectrum in candidates if not spectrum.is_auto]
        unused = [spectrum.name for spectrum in candidates if spectrum.name not in column_names]
        column_names.append(unused[0] if unused else "-")
    return _CmbMatch(column_names, form, unit)


def _apparent_form(values: Array) -> str | None:
    """Return whether spectra in µK², with shape (6, l), look like "Cl" or "Dl", or else None.

    The slope of TT decides. Without TT, the answer is the one that brings EE close to Planck's EE.
    """
    tt, ee = _without_padding(values)[TEB.rows([TT, EE])]
    if tt.any():
        return _form_by_slope(tt)
    cl_by_form = {"Cl": ee, "Dl": ee / _dl_per_cl(len(ee) - 1)}
    near = [form for form, cl in cl_by_form.items() if 1 / _NEAR < _size_ratio(cl, EE, 200) < _NEAR]
    return near[0] if len(near) == 1 else None


def _form_by_slope(tt: Array) -> str | None:
    """Return "Dl" if TT is nearly flat at l <= 40, "Cl" if it falls about as 1/l², or else None."""
    plateau = tt[2:41]
    if plateau.size < 3 or not np.all((plateau > 0) & np.isfinite(plateau)):
        return None
    slope = np.polyfit(np.log(2 + np.arange(plateau.size)), np.log(plateau), 1)[0]
    if abs(slope) < 0.7:
        return "Dl"
    return "Cl" if slope < -1.2 else None


def _fitting_unit(cl: Array, spectrum: Spectrum) -> str | None:
    """Return the unit in which C_l is nearest to Planck's `spectrum`, or None if all are far."""
    ratios = {unit: _size_ratio(cl, spectrum) * to_microkelvin(unit, 2) for unit in _USUAL_UNITS}
    possible = [unit for unit, ratio in ratios.items() if 1 / _FAR < ratio < _FAR]
    return min(possible, key=lambda unit: abs(np.log(ratios[unit])), default=None)


def _oddities(cl: Array) -> list[str]:
    """Return phrases such as "EE is 21 times Planck's EE" if EE or BB is implausible at low l.

    `cl` holds C_l in µK², with shape (6, l).
    """
    ee_ratio, bb_ratio = (_size_ratio(cl[TEB.row(*spectrum)], EE) for spectrum in (EE, BB))
    clauses = []
    if ee_ratio and not 1 / _FAR < ee_ratio < _FAR:
        clauses.append(f"EE is {ee_ratio:.2g} times Planck's EE")
    if bb_ratio > _FAR:
        clauses.append(f"BB is {bb_ratio:.2g} times Planck's EE")
    return clauses


def _has_plausible_size(cl: Array) -> bool:
    """Return whether spectra C_l (6, l) have a size that the CMB could have in µK²."""
    dl = _without_padding(cl * _dl_per_cl(cl.shape[1] - 1))
    if dl.shape[1] <= 2:
        return False
    tt, ee, bb = np.median(dl[TEB.rows([TT, EE, BB]), 2:201], axis=1)
    low, high = _PLAUSIBLE_TT if tt else _PLAUSIBLE_POLARISATION
    return bool(low < abs(tt or ee or bb) < high)


def _has_shape_of(cl: Array, spectrum: Spectrum) -> bool:
    """Return whether C_l is proportional to Planck's `spectrum`, within cosmic variance."""
    low, high = np.quantile(_ratios_to_planck(cl, spectrum), [0.2, 0.8])
    return bool(high < 3 * low)


def _size_ratio(cl: Array, spectrum: Spectrum, last: int = _LAST_COMPARED_ELL) -> float:
    """Return the median ratio of `cl` to Planck's best-fit `spectrum`, from l = 2 to `last`.

    The result is NaN if `cl` ends below l = 2.
    """
    return float(np.median(_ratios_to_planck(cl, spectrum, last))) if len(cl) > 2 else np.nan


def _ratios_to_planck(cl: Array, spectrum: Spectrum, last: int = _LAST_COMPARED_ELL) -> Array:
    """Return C_l divided by Planck's best-fit `spectrum` in µK², from l = 2 to `last`."""
    lmax = min(len(cl) - 1, last)
    return cl[2 : lmax + 1] / theory.scalar_spectra("planck2018", lmax)[TEB.row(*spectrum), 2:]


# Whether any sky can have the spectra


def _is_physical(cl: Array) -> bool:
    """Return whether the six spectra form a positive semi-definite T, E, B matrix at every l."""
    try:
        _made_physical(cl)
    except InputError:
        return False
    return True


def _made_physical(cl: Array) -> Array:
    """Return C_l (6, l) with cross-spectra clipped to |C_XY| <= sqrt(C_XX C_YY).

    Only rounding errors are clipped. Spectra whose matrix between T, E and B is further from
    positive semi-definite are refused.
    """
    if not np.isfinite(cl).all():
        raise InputError("the spectra overflow in uK^2", "Check `units`", kind="not finite")
    variances = TEB.matrices(cl).diagonal(0, 1, 2)
    negative = np.argwhere(variances < 0)
    if negative.size:
        ell, row = negative[0]
        raise _unphysical(f"{SPECTRA[TEB.spectrum_rows[row, row]].name} is negative at l = {ell}")
    sigma = np.sqrt(variances.T)
    bounds = np.array([sigma[a] * sigma[b] for a, b in TEB.pairs])
    for spectrum, values, bound in zip(SPECTRA, cl, bounds, strict=True):
        bad_ells = np.flatnonzero(np.abs(values) > (1 + _ROUNDING) * bound)
        if bad_ells.size:
            product = "*".join(Spectrum(field, field).name for field in spectrum)
            raise _unphysical(f"{spectrum.name}^2 exceeds {product} at l = {bad_ells[0]}")
    cl = np.where([[spectrum.is_auto] for spectrum in SPECTRA], cl, np.clip(cl, -bounds, bounds))
    correlations = TEB.matrices(np.divide(cl, bounds, out=np.zeros_like(cl), where=bounds > 0))
    bad_ells = np.flatnonzero(np.linalg.eigvalsh(correlations)[:, 0] < -3 * _ROUNDING)
    if bad_ells.size:
        raise _unphysical(f"TE, TB and EB are too large together at l = {bad_ells[0]}")
    return cl


def _unphysical(fault: str) -> InputError:
    return InputError(
        f"{fault}, which is impossible for any sky",
        "Give theory spectra. Check the order of the columns, and state it in `columns`",
        kind="unphysical spectra",
    )
