"""Theory spectra, as CAMB, CLASS, Planck and HEALPix write them."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io import cmb_likeness, table_ends
from mcsim.io.source import Reading, Source, Unsettled, as_keys, cure, reading
from mcsim.io.tables import NumberTable, interpret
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
_FACTS = "columns", "form", "units", "hdu", "first_ell", "band_limited"
_ROUNDING = 1e-4  # of a table printed to five digits
_SACHS_WOLFE_PLATEAU = (300.0, 5000.0)


@dataclass(frozen=True)
class _TabulatedSpectra:
    """A table's spectra in its own form and unit."""

    table: NumberTable
    columns: dict[str, int]  # of each spectrum that it has
    values: Array  # (spectrum, l) as far as the table goes, and zero below l = 2
    form: str
    unit: str  # empty if nothing gives one
    lmax: int
    has_default_names: bool

    def cl(self, factor: float, form: str | None = None) -> Array:
        """Return C_l up to the table's last l, times the factor that converts its unit."""
        to_dl = cmb_likeness.to_dl(self.values.shape[1] - 1)
        return factor * self.values / (to_dl if (form or self.form) == "Dl" else 1)


def read_spectra(source: Source, lmax: int | None = None, *, parity_odd: bool = True) -> Reading:
    """C_l as (spectrum, lmax + 1) in µK², in the order TT EE BB TE TB EB; zero below l = 2.

    With no `lmax` it is the whole table. Without `parity_odd`, TB and EB are dropped.
    """
    with reading(source, "spectra", *_FACTS), np.errstate(all="ignore"):
        return interpret(source, partial(_cmb, lmax=lmax, parity_odd=parity_odd))


def read_foreground_spectra(source: Source, lmax: int | None, cmb_per_antenna: float) -> Reading:
    """A foreground's C_l at its pivot. Unlike the CMB's, its values cannot show its form or unit.

    Rayleigh-Jeans units are converted by the square of `cmb_per_antenna`.
    """
    with reading(source, "spectra", *_FACTS), np.errstate(all="ignore"):
        return interpret(source, partial(_foreground, lmax=lmax, cmb_per_antenna=cmb_per_antenna))


def _cmb(source: Source, table: NumberTable, lmax: int | None, parity_odd: bool) -> Reading:
    stored = _stored(source, table, lmax, is_cmb=True)
    factor = to_microkelvin(stored.unit, 2) if stored.unit else 1.0
    doubts = _compare_with_cmb(source, table, stored, factor)
    cl = stored.cl(factor)[:, : stored.lmax + 1]
    _require_order_of_tb_and_eb(stored, cl)
    if not parity_odd and TEB.only([TB, EB], cl).any():
        cl = TEB.only([TT, EE, BB, TE], cl)
        doubts.append(
            "its TB and EB are dropped, as they were when this folder was begun. To simulate "
            "them, run into a new folder"
        )
    warnings = tuple(f"{source.file}: {doubt}" for doubt in doubts)
    return Reading(_physical(cl), _describe(stored), warnings)


def _foreground(
    source: Source, table: NumberTable, lmax: int | None, cmb_per_antenna: float
) -> Reading:
    if not source.is_array and not any(table.names):
        raise _name_the_columns("has no header that names its columns", table)
    stored = _stored(source, table, lmax, is_cmb=False)
    plain = without_antenna(stored.unit)
    factor = to_microkelvin(plain or stored.unit, 2) * (cmb_per_antenna**2 if plain else 1)
    to_cl = 1 / cmb_likeness.to_dl(stored.values.shape[1] - 1) if stored.form == "Dl" else 1
    cl = (factor * stored.values * to_cl)[:, : stored.lmax + 1]
    _require_order_of_tb_and_eb(stored, cl)
    converted = f"; converted to uK_CMB^2 at the pivot, by a factor of {factor:.5g}"
    return Reading(_physical(cl), _describe(stored) + (converted if plain else ""))


def _stored(
    source: Source, given: NumberTable, lmax: int | None, *, is_cmb: bool
) -> _TabulatedSpectra:
    table = _with_default_names(given)
    columns, named_form = _spectrum_columns(table)
    last = table.last_multipole if lmax is None else lmax
    aligned = table.by_multipole(list(columns.values()), last, finite_from=2)
    autos = {name: row for name, row in zip(columns, aligned, strict=True) if name[0] == name[1]}
    values = TEB.table(dict(zip(map(Spectrum.named, columns), aligned, strict=True)))
    values[:, :2] = 0

    form = source.form or named_form or _unstated_form(source, table, values, is_cmb)
    table_ends.require_known_start(table, autos, form)
    if lmax is not None:
        table_ends.require_no_padding(source, autos, lmax)
    elif not source.band_limited:
        last = table_ends.last_nonzero(values)
    unit = source.units or unit_in_header(table, columns) or ("uK^2" if source.is_array else "")
    return _TabulatedSpectra(table, columns, values, form, unit, last, table is not given)


def _compare_with_cmb(
    source: Source, given: NumberTable, stored: _TabulatedSpectra, factor: float
) -> list[str]:
    """Ask for a fact that would make the spectra the CMB's. Return the doubts that none settles."""
    cl, form = stored.cl(factor), stored.form
    far_off = cmb_likeness.far_off(cl[:, : stored.lmax + 1])
    recognised = _recognised(given) if stored.has_default_names and far_off else None
    if recognised and recognised[0][:4] != stored.table.names[:4]:
        override = {"columns": stored.table.names}
        raise Unsettled(
            f"does not name its spectra, and in the usual order its {' and its '.join(far_off)}. "
            f"For that order, state {as_keys(override)}. If they are what they look like",
            override,
            **_as_facts(recognised),
        )

    doubts = []
    shape = _apparent_form(factor * stored.values)
    if shape not in (None, form):
        doubt = f"is read as {form}, but its spectra have the shape of {shape}"
        if source.form is None and np.ptp(stored.values[:2, 2:], axis=1).any():
            raise Unsettled(
                f'{doubt}. To keep that reading, state form = "{form}". If they are {shape}',
                {"form": form},
                form=shape,
            )
        doubts.append(f"{doubt}. If they are {shape}, {cure({'form': shape})}")
    if not _is_plausible(stored.cl(factor, shape)):
        doubts.append(_doubt_about_unit(source, stored.unit, stored.cl(1, shape)))
    elif far_off and not doubts:
        doubts.append(
            f"at low l its {' and its '.join(far_off)}. If that is not meant, check the order of "
            "the columns, and state it in `columns`"
        )
    return doubts


def _doubt_about_unit(source: Source, unit: str, cl: Array) -> str:
    """Ask for the unit of spectra of an implausible size, or return a warning if none is better."""
    spectrum = TT if cl[TEB.row(*TT)].any() else EE
    values = _without_padding(cl)[TEB.row(*spectrum)]
    better = cmb_likeness.fitting_unit(values, spectrum)
    if not unit:
        cause = "gives no unit, and does not look like the CMB in uK^2"
        if better:
            raise Unsettled(cause, units=better)
        raise InputError(f"{cause} or in another. Check `columns`, and state its `units`")
    doubt = f"in {unit} its values are implausible for the CMB"
    if not better:
        return f"{doubt}. If that is not meant, check its `columns`, `form` and `units`"
    if source.units is None and cmb_likeness.has_shape_of(values, spectrum):
        raise Unsettled(
            f'{doubt}. To keep that unit, state units = "{unit}". If it is wrong',
            {"units": unit},
            units=better,
        )
    return f"{doubt}. If the unit is wrong, {cure({'units': better})}"


def _require_order_of_tb_and_eb(stored: _TabulatedSpectra, cl: Array) -> None:
    """Ask which of six unnamed spectra is TB, unless the last two are equal."""
    if not stored.has_default_names or np.array_equal(*cl[-2:]):
        return
    cause = "has six spectra with no names, and healpy's end in EB, TB where mcsim's end in TB, EB"
    orders = [0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 5, 4]
    ours, healpys = ({"columns": [SPECTRA[row].name for row in rows]} for rows in orders)
    possible = [_is_physical(cl[rows]) for rows in orders]
    if sum(possible) == 1:
        cause += ". Only one of those orders gives spectra that a sky can have"
        raise Unsettled(cause, ours, **(ours if possible[0] else healpys))
    if any(possible):
        raise Unsettled(
            f"{cause}. Beside `file`, state {as_keys(ours)}, or for healpy's order "
            f"{as_keys(healpys)}",
            ours,
        )


def _with_default_names(table: NumberTable) -> NumberTable:
    """Name the spectra of an array that has no column of l, as CAMB and healpy give them.

    In Python they are the first in mcsim's own order. In a file, the values must bear that out.
    """
    count = len(table.names)
    if any(table.names) or table.counts_in_first_column or count not in (1, 4, len(SPECTRA)):
        return table
    usual = list(names(SPECTRA[:count]))
    if table.format == "array":
        return replace(table, names=usual)
    recognised = _recognised(replace(table, columns=table.columns[:4], names=table.names[:4]))
    return replace(table, names=usual) if recognised and recognised[0] == usual[:4] else table


def _spectrum_columns(table: NumberTable) -> tuple[dict[str, int], str | None]:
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
    if not found and table.format == "array":
        raise _which_columns("does not say which spectra it holds", table)
    if not found:
        raise _which_columns("has no header that names its columns as l, TT, EE, BB, TE", table)
    if table.multipole_column is None and not _has_known_start(table):
        raise _which_columns("needs a column of l, as a text table may start at any l", table)
    if len(forms) > 1:
        raise _which_columns("mixes columns of C_l and of D_l", table)
    return found, forms.pop() if forms else None


def _which_columns(cause: str, table: NumberTable) -> InputError:
    """A request for `columns`, with an example only if there is one that fits the values."""
    if recognised := _recognised(table):
        return Unsettled(cause, **_as_facts(recognised))
    return _name_the_columns(f"{cause}, and its values do not tell", table)


def _name_the_columns(cause: str, table: NumberTable) -> InputError:
    return InputError(
        f"{cause}. Beside `file`, state `form`, `units`, and in `columns` a name for each of its "
        f'{len(table.names)} columns: "ell", {", ".join(map(json.dumps, names(SPECTRA)))}, or "-" '
        "to skip one. With no column of l, state `first_ell` too"
    )


def _as_facts(recognised: tuple[list[str], str, str]) -> dict[str, object]:
    return dict(zip(("columns", "form", "units"), recognised, strict=True))


def _recognised(table: NumberTable) -> tuple[list[str], str, str] | None:
    """The columns, form and unit in which a table is like the CMB, if there are any."""
    has_ell = table.counts_in_first_column
    if len(table.names) == has_ell or not (has_ell or _has_known_start(table)):
        return None
    trial = replace(table, names=["ell"] * has_ell + ["-"] * (len(table.names) - has_ell))
    with suppress(InputError):
        columns = trial.by_multipole(list(range(has_ell, len(table.names))), 2, finite_from=2)
        if recognised := cmb_likeness.recognise(_without_padding(columns)):
            spectra, form, unit = recognised
            skipped = columns[[name == "-" for name in spectra]]
            if len(columns) == len(SPECTRA) and len(skipped) == 2 and skipped.any():
                return None  # They may be TB and EB, whose values cannot be recognised.
            return ["ell"] * has_ell + spectra, form, unit
    return None


def _has_known_start(table: NumberTable) -> bool:
    """Whether rows with no l can be numbered. In text, two rows of zeros show l = 0 and 1."""
    return table.format != "text" or table.first_ell is not None or not table.columns[:, :2].any()


def _without_padding(spectra: Array) -> Array:
    return spectra[:, : table_ends.last_nonzero(spectra) + 1]


def _apparent_form(values: Array) -> str | None:
    """The form that the shape of TT shows or, with no TT, the size of EE in µK²."""
    tt, ee = _without_padding(values)[TEB.rows([TT, EE])]
    return cmb_likeness.apparent_form(tt) if tt.any() else cmb_likeness.apparent_form_of_ee(ee)


def _unstated_form(source: Source, table: NumberTable, values: Array, is_cmb: bool) -> str:
    """The form by the header's words or its writer's custom, if the values bear that out."""
    if table.format == "array" or (table.format == "FITS table" and table.multipole_column is None):
        return "Cl"
    tt = _without_padding(values)[TEB.row(T, T)]
    shape = cmb_likeness.apparent_form(tt) if is_cmb else None
    if table.multipole_column is None and shape and not table.preamble:
        return shape
    mentioned = forms_in_prose(table)
    if len(mentioned) == 1 and shape == mentioned[0]:
        return mentioned[0]
    if mentioned == ["Dl"] and shape is None:
        return "Dl"
    # CAMB and Planck head their columns with bare names, and write D_l in µK².
    low, high = _SACHS_WOLFE_PLATEAU
    if source.columns is None and shape == "Dl" and low < np.median(tt[2:41]) < high:
        return "Dl"
    cause = "does not say whether it holds C_l or D_l = l(l+1)C_l/2pi"
    if shape and np.ptp(tt[2:]):
        raise Unsettled(cause, form=shape)
    raise InputError(f'{cause}. Beside `file`, state form = "Cl" or form = "Dl"')


def forms_in_prose(table: NumberTable) -> list[str]:
    """The forms of which the text above a table speaks."""
    prose = plain_spelling(table.preamble)
    if _DL_FORMULA.search(prose):
        return ["Dl"]
    return [form for form, pattern in _FORM_IN_PROSE.items() if pattern.search(prose)]


def unit_in_header(table: NumberTable, found: dict[str, int]) -> str | None:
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
        raise InputError(f"mentions several units ({listing}); state `units` beside `file`")
    return re.sub(r"k(?!e)", "K", units[0].strip().replace("]", "")) if units else None


def _is_plausible(cl: Array) -> bool:
    """Whether C_l has a size that the CMB could have in µK²."""
    dl = _without_padding(cl * cmb_likeness.to_dl(cl.shape[1] - 1))
    tt, ee, bb = (np.median(dl[TEB.row(f, f), 2:201]) if dl.shape[1] > 2 else 0 for f in TEB)
    low, high = _PLAUSIBLE_TT if tt else _PLAUSIBLE_POLARISATION
    return bool(low < abs(tt or ee or bb) < high)


def _is_physical(cl: Array) -> bool:
    try:
        _physical(cl)
    except InputError:
        return False
    return True


def _physical(cl: Array) -> Array:
    """Refuse spectra that no sky can have, and mend cross-spectra that rounding took too far."""
    if not np.isfinite(cl).all():
        raise InputError("has values that overflow in uK^2; check its `units`")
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
            product = "*".join(Spectrum(field, field).name for field in spectrum)
            raise InputError(f"{spectrum.name}^2 exceeds {product} at l = {excess[0]}, {cure}")
    cl = np.where([[one.is_auto] for one in SPECTRA], cl, np.clip(cl, -bounds, bounds))
    correlations = TEB.matrices(np.divide(cl, bounds, out=np.zeros_like(cl), where=bounds > 0))
    if (excess := np.flatnonzero(np.linalg.eigvalsh(correlations)[:, 0] < -3 * _ROUNDING)).size:
        raise InputError(f"TE, TB and EB are too large together at l = {excess[0]}, {cure}")
    return cl


def _describe(stored: _TabulatedSpectra) -> str:
    table, found, form, unit = stored.table, stored.columns, stored.form, stored.unit
    parts = [f"{' '.join(found)} as {form} in {unit or 'uK^2 (by their size)'}"]
    if unit == "dimensionless":
        parts[0] += " units, with T_CMB = 2.7255 K"
    parts += table.remarks
    if missing := [name for name in names([TT, EE, BB, TE]) if name not in found]:
        parts.append(f"{' '.join(missing)} missing, so zero")
    used = {*found.values(), table.multipole_column}
    if ignored := [name for i, name in enumerate(table.names) if i not in used]:
        parts.append(f"ignored: {' '.join(ignored)}")
    return "; ".join(parts)
