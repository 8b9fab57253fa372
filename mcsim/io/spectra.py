"""Theory spectra, as CAMB, CLASS, Planck and HEALPix write them."""

import json
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io import cmb_likeness
from mcsim.io.source import Reading, Source, Unsettled, cure, reading
from mcsim.io.tables import Table, read_table
from mcsim.io.units import is_stated, plain_spelling, to_microkelvin, without_antenna
from mcsim.sphere.labels import BB, EB, EE, SPECTRA, TB, TE, TEB, TT, Spectrum, T, names

_HEALPIX_NAMES = {
    "TT": ("temperature", "temperaturecl"),
    "EE": ("gradient", "emodecl"),
    "BB": ("curl", "bmodecl"),
    "TE": ("gt", "tg", "tecrosscorr"),
    "TB": ("ct", "tc"),
    "EB": ("cg", "gc"),
}
_COLUMN_NAME = re.compile(r"(?:([cd])(?:ell|l)?s?)?([teb]{2})(?:([cd])(?:ell|l))?(?:[mun]*k2)?")
_UNIT_IN_PROSE = re.compile(
    r"(?<![a-z])(?:dimensionless|(?:micro|milli|mu|[mun])?[ -]?k(?:elvin)?"
    r"(?:_?\{?(?:cmb|rj)\}?)?[\])]?(?:\^\{?|\*\*|[ -](?=s))?(?:2(?!\d)|squared))"
)
_FORM_IN_PROSE = {
    "Dl": re.compile(r"(?<![a-z])d_?(?:ell|l)s?(?![a-z])"),
    "Cl": re.compile(r"(?<![a-z])c_?(?:ell|l)s?(?![a-z])"),
}
_DL_FORMULA = re.compile(r"l ?\*? ?\((?:el)?l ?\+ ?1\).{0,12}2 ?\*? ?(?:pi|π)")
# Median D_l in µK². The wide ranges still tell µK² from mK²; the narrow one is the CMB's own.
_PLAUSIBLE_TT = (10.0, 1e5)
_PLAUSIBLE_POLARISATION = (1e-5, 1e3)
_HEALPY_ORDER = (
    "The rows end in TB, EB, where healpy's end in EB, TB; for those, give "
    '{"file": array, "columns": ["TT", "EE", "BB", "TE", "EB", "TB"]}'
)
_ROUNDING = 1e-4  # of a table printed to five digits
_SACHS_WOLFE_PLATEAU = (300.0, 5000.0)


def read_spectra(source: Source, lmax: int | None = None, *, parity_odd: bool = True) -> Reading:
    """C_l as (spectrum, lmax + 1) in µK², in the order TT EE BB TE TB EB; zero below l = 2.

    With no `lmax` it is the whole table. Without `parity_odd`, TB and EB are dropped.
    """
    with (
        reading(source, "spectra", "columns", "form", "units", "hdu"),
        np.errstate(all="ignore"),
    ):
        table = _with_default_names(read_table(source))
        lmax = table.last_multipole if lmax is None else lmax
        found, named_form = _spectrum_columns(table)
        aligned = table.by_multipole(list(found.values()), lmax, finite_from=2)
        shifted = table.multipole_column is None and cmb_likeness.starts_at_quadrupole(aligned[0])
        aligned[:, :2] = 0
        stored = TEB.table(dict(zip(map(Spectrum.named, found), aligned, strict=True)))

        tt = stored[TEB.row(T, T)]
        shape = cmb_likeness.apparent_form(tt)
        form = source.form or named_form or _unstated_form(source, table, tt, shape)
        to_dl = cmb_likeness.to_dl(stored.shape[1] - 1)

        unit = source.units or unit_in_header(table, found) or "uK^2" * source.is_array
        factor = to_microkelvin(unit, 2) if unit else 1.0
        plausible = _is_plausible(factor * stored * (to_dl if (shape or form) == "Cl" else 1))
        better = (
            None if plausible else _better_unit(stored / (to_dl if (shape or form) == "Dl" else 1))
        )
        if not unit and not plausible:
            cause = "gives no unit, and does not look like the CMB in uK^2"
            if better:
                raise Unsettled(cause, units=better)
            raise InputError(f"{cause} or in another. Check `columns`, and state its `units`")
        cl = (factor * stored / (to_dl if form == "Dl" else 1))[:, : lmax + 1]
        odd = TEB.only([TB, EB], cl).any()
        cl = _physical(cl if parity_odd else TEB.only([TT, EE, BB, TE], cl), source.is_array)

    doubts = []
    if shifted:
        doubts.append(
            "is read from l = 0, but its first rows look like l = 2, 3 and 4. If they are, put two "
            "rows of zeros before them"
        )
    if shape not in (None, form):
        doubts.append(
            f"is read as {form}, but its TT has the shape of {shape}. "
            f"If it is {shape}, {cure({'form': shape})}"
        )
    if not plausible:
        advice = "If that is not meant, check its `columns`, `form` and `units`"
        if better:
            advice = f"If the unit is wrong, {cure({'units': better})}"
        doubts.append(f"in {unit} its values are implausible for the CMB. {advice}")
    elif not doubts and (phrases := cmb_likeness.far_off(cl)):
        doubts.append(
            f"at low l its {' and its '.join(phrases)}. If that is not meant, check the order of "
            "the columns, and state it in `columns`"
        )
    if source.is_array and not source.columns and _has_healpy_order(cl):
        doubts.append(f"its EB is large and its TB tiny, as if they were swapped. {_HEALPY_ORDER}")
    if odd and not parity_odd:
        doubts.append(
            "its TB and EB are dropped, as they were when this folder was begun. To simulate "
            "them, run into a new folder"
        )
    return Reading(
        cl,
        _describe(table, found, form, unit),
        tuple(f"{source.file}: {doubt}" for doubt in doubts),
    )


def read_foreground_spectra(source: Source, lmax: int | None, cmb_per_antenna: float) -> Reading:
    """A foreground's C_l at its pivot. Unlike the CMB's, its values cannot show its form or unit.

    Rayleigh-Jeans units are converted by the square of `cmb_per_antenna`.
    """
    with reading(source, "spectra", "columns", "form", "units", "hdu"), np.errstate(all="ignore"):
        table = read_table(source)
        if source.is_array:
            table = _with_default_names(table)
        if not any(table.names):
            example = ["ell", "EE", "BB", *["-"] * len(table.names)][: len(table.names)]
            raise Unsettled("has no header that names its columns", columns=example)
        lmax = table.last_multipole if lmax is None else lmax
        found, named_form = _spectrum_columns(table)
        aligned = table.by_multipole(list(found.values()), lmax, finite_from=2)
        aligned[:, :2] = 0
        stored = TEB.table(dict(zip(map(Spectrum.named, found), aligned, strict=True)))
        form = source.form or named_form or _unstated_form(source, table, stored[0], None)
        unit = source.units or unit_in_header(table, found) or "uK^2" * source.is_array
        plain = without_antenna(unit)
        factor = to_microkelvin(plain or unit, 2) * (cmb_per_antenna**2 if plain else 1)
        to_cl = 1 / cmb_likeness.to_dl(stored.shape[1] - 1) if form == "Dl" else 1
        cl = _physical((factor * stored * to_cl)[:, : lmax + 1], source.is_array)
    converted = f"; converted to uK_CMB^2 at the pivot, by a factor of {factor:.5g}" * bool(plain)
    return Reading(cl, _describe(table, found, form, unit) + converted)


def _with_default_names(table: Table) -> Table:
    """Name the spectra of an array that has no column of l, as CAMB and healpy give them.

    In Python they are the first in mcsim's own order. In a file, the values must bear that out.
    """
    count = len(table.names)
    if any(table.names) or table.counts_in_first_column or count not in (1, 4, len(SPECTRA)):
        return table
    usual, found = list(names(SPECTRA[:count])), _recognised(table)
    if table.format == "array" or (found and found[0] == usual):
        return replace(table, names=usual)
    return table


def _spectrum_columns(table: Table) -> tuple[dict[str, int], str | None]:
    """The column of each spectrum in the table, and the form that their names give."""
    found: dict[str, int] = {}
    forms = set()
    for column, key in enumerate(table.keys):
        name = next((name for name, keys in _HEALPIX_NAMES.items() if key in keys), None)
        if name in found and key[::-1] in table.keys[:column] and key != key[::-1]:
            continue  # HEALPix's GT after its TG
        if match := _COLUMN_NAME.fullmatch(key):
            name = "".join(sorted(match[2].upper(), key="TEB".index))
            if name.lower() != match[2] and key.replace(match[2], name.lower()) in table.keys:
                continue  # ET beside TE
            if letter := match[1] or match[3]:
                forms.add(f"{letter.upper()}l")
        if name in found:
            raise _which_columns(f"has two columns of {name}", table)
        if name:
            found[name] = column
    if not found:
        raise _which_columns("has no header that names its columns as l, TT, EE, BB, TE", table)
    if table.multipole_column is None and not _starts_at_zero(table):
        raise _which_columns("needs a column of l, as a text table may start at any l", table)
    if len(forms) > 1:
        raise _which_columns("mixes columns of C_l and of D_l", table)
    return found, forms.pop() if forms else None


def _which_columns(cause: str, table: Table) -> InputError:
    """A request for `columns`, with an example only if there is one that fits the values."""
    if table.format == "array" and not table.counts_in_first_column:
        example = names(SPECTRA)[: len(table.names)]
        return Unsettled("does not say which spectra it holds", columns=example)
    if found := _recognised(table):
        return Unsettled(cause, columns=found[0], form=found[1], units=found[2])
    return InputError(
        f"{cause}, and its values do not tell. Beside `file`, state `form`, `units`, and in "
        f'`columns` a name for each of its {len(table.names)} columns: "ell", '
        f'{", ".join(map(json.dumps, names(SPECTRA)))}, or "-" to skip one'
    )


def _recognised(table: Table) -> tuple[list[str], str, str] | None:
    """The columns, form and unit in which a table is like the CMB, if there are any."""
    has_ell = table.counts_in_first_column
    if len(table.names) == has_ell or not (has_ell or _starts_at_zero(table)):
        return None
    trial = replace(table, names=["ell"] * has_ell + ["-"] * (len(table.names) - has_ell))
    with suppress(InputError):
        columns = trial.by_multipole(list(range(has_ell, len(table.names))), 2, finite_from=2)
        if found := cmb_likeness.recognise(columns):
            return ["ell"] * has_ell + found[0], found[1], found[2]
    return None


def _starts_at_zero(table: Table) -> bool:
    """Whether rows with no l are l = 0, 1, ... In text, only two rows of zeros show that."""
    return table.format != "text" or not table.columns[:, :2].any()


def _unstated_form(source: Source, table: Table, tt: Array, shape: str | None) -> str:
    """The form by the header's words or its writer's custom, if the values bear that out."""
    if table.format == "array" or (table.format == "FITS table" and table.multipole_column is None):
        return "Cl"
    if table.multipole_column is None and shape and not table.preamble:
        return shape
    prose = plain_spelling(table.preamble)
    mentioned = [form for form, pattern in _FORM_IN_PROSE.items() if pattern.search(prose)]
    if _DL_FORMULA.search(prose):
        mentioned = ["Dl"]
    if len(mentioned) == 1 and shape == mentioned[0]:
        return mentioned[0]
    if mentioned == ["Dl"] and shape is None:
        return "Dl"
    # CAMB and Planck head their columns with bare names, and write D_l in µK².
    low, high = _SACHS_WOLFE_PLATEAU
    if source.columns is None and shape == "Dl" and low < np.median(tt[2:41]) < high:
        return "Dl"
    raise Unsettled(
        'does not say whether it holds C_l ("Cl") or l(l+1)C_l/2pi ("Dl")',
        form=shape if shape and not mentioned else "Cl",
    )


def unit_in_header(table: Table, found: dict[str, int]) -> str | None:
    """The unit that a table gives for these of its columns, if it gives any."""
    if table.format == "text":
        units = _UNIT_IN_PROSE.findall(plain_spelling(table.preamble).replace("\\", ""))
    else:
        units = [unit for i, unit in enumerate(table.units) if i in found.values()]
        units = list(filter(is_stated, units))
    antenna = [without_antenna(unit) for unit in units]
    if (
        len({plain or to_microkelvin(unit, 2) for unit, plain in zip(units, antenna, strict=True)})
        > 1
    ):
        listing = ", ".join(dict.fromkeys(unit.strip() for unit in units))
        raise Unsettled(f"mentions several units ({listing})", units="uK^2")
    return re.sub(r"k(?!e)", "K", units[0].strip().replace("]", "")) if units else None


def _has_healpy_order(cl: Array) -> bool:
    """Whether EB exceeds TB, although E is far weaker than T."""
    tt, ee, tb, eb = (np.abs(cl[TEB.row(*one)]).sum() for one in (TT, EE, TB, EB))
    return bool(tb and tt > 100 * ee and eb > tb)


def _better_unit(cl: Array) -> str | None:
    """The unit in which TT, or else EE, has the size of the CMB's."""
    spectrum = TT if cl[TEB.row(*TT)].any() else EE
    return cmb_likeness.fitting_unit(cl[TEB.row(*spectrum)], spectrum)


def _is_plausible(dl: Array) -> bool:
    """Whether D_l has a size that the CMB could have in µK²."""
    tt, ee, bb = (np.median(dl[TEB.row(f, f), 2:201]) if dl.shape[1] > 2 else 0 for f in TEB)
    low, high = _PLAUSIBLE_TT if tt else _PLAUSIBLE_POLARISATION
    return bool(low < abs(tt or ee or bb) < high)


def _physical(cl: Array, is_array: bool) -> Array:
    """Refuse spectra that no sky can have, and mend cross-spectra that rounding took too far."""
    if not np.isfinite(cl).all():
        raise Unsettled("has values that overflow in uK^2", units="uK^2")
    variances = TEB.matrices(cl).diagonal(0, 1, 2)
    if (negative := np.argwhere(variances < 0)).size:
        ell, row = negative[0]
        name = SPECTRA[TEB.spectrum_rows[row, row]].name
        raise InputError(
            f"{name} is negative at l = {ell}; give theory spectra, and check `columns`"
        )
    cure = "which no sky allows; check the order of the columns, and state it with `columns`"
    sigma = np.sqrt(variances.T)
    bounds = np.array([sigma[a] * sigma[b] for a, b in TEB.pairs])
    for spectrum, values, bound in zip(SPECTRA, cl, bounds, strict=True):
        if (excess := np.flatnonzero(np.abs(values) > (1 + _ROUNDING) * bound)).size:
            cure += f". {_HEALPY_ORDER}" * (is_array and spectrum == EB)
            product = "*".join(Spectrum(field, field).name for field in spectrum)
            raise InputError(f"{spectrum.name}^2 exceeds {product} at l = {excess[0]}, {cure}")
    cl = np.where([[one.is_auto] for one in SPECTRA], cl, np.clip(cl, -bounds, bounds))
    correlations = TEB.matrices(np.divide(cl, bounds, out=np.zeros_like(cl), where=bounds > 0))
    if (excess := np.flatnonzero(np.linalg.eigvalsh(correlations)[:, 0] < -3 * _ROUNDING)).size:
        raise InputError(f"TE, TB and EB are too large together at l = {excess[0]}, {cure}")
    return cl


def _describe(table: Table, found: dict[str, int], form: str, unit: str | None) -> str:
    parts = [f"{' '.join(found)} as {form} in {unit or 'uK^2 (by their size)'}"]
    if unit == "dimensionless":
        parts[0] += " units, with T_CMB = 2.7255 K"
    if table.multipole_column is None:
        parts.append("rows taken as l = 0, 1, ...")
    if missing := [name for name in names([TT, EE, BB, TE]) if name not in found]:
        parts.append(f"{' '.join(missing)} missing, so zero")
    used = {*found.values(), table.multipole_column}
    if ignored := [name for i, name in enumerate(table.names) if i not in used]:
        parts.append(f"ignored: {' '.join(ignored)}")
    return "; ".join(parts)
