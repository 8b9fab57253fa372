"""Tables of N_l, as forecasts and map-makers publish them."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io import table_ends
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, as_keys, reading
from mcsim.io.spectra import forms_in_prose, unit_in_header
from mcsim.io.tables import NumberTable, interpret
from mcsim.io.units import plain_spelling, to_microkelvin
from mcsim.sphere.labels import SPECTRA, names
from mcsim.sphere.modes import dl_factor

_AUTOS = ("TT", "EE", "BB")
_FORM = r"(?:([ncd])?(?:ell|l)?)"
_COLUMN_NAME = re.compile(
    rf"(?:delta|noise)?{_FORM}(tt|ee|bb|pp|te|tb|eb|t|p|pol){_FORM}(?:[mun]*k2)?"
)
_KINDS = {"t": "TT", "p": "EE", "pol": "EE"}
_PLAUSIBLE = (3e-8, 1e2)  # the least N_l in µK²: from 0.6 µK arcmin to worse than COBE's
_LEAST_IN_AN_ARRAY = 1e-10  # An array is in µK², unless it is as small as noise is in K².
_SUBJECTS = {
    "TT": re.compile(r"\btt\b|temperature"),
    "EE": re.compile(r"\bee\b|\be[ -]modes?\b|polari[sz]ation"),
    "BB": re.compile(r"\bbb\b|\bb[ -]modes?\b"),
}
# From its lowest to its end. Noise that is white at high l does not rise at all, but a measured
# N_l scatters, so a slight rise counts only if it is smooth.
_RISE, _SMOOTH_RISE = 2, 1.02
_FACTS = "columns", "field", "form", "units", "hdu", "deconvolved", "first_ell", "band_limited"
_LATEST_START = 100_000


def read_noise_spectrum(source: Source, lmax: int) -> Reading:
    """N_l as (TT EE BB, lmax + 1) in µK². BB is EE unless it is given, and the rest is zero.

    Below the table's first multipole, its first values are held.
    """
    with reading(source, "a noise spectrum", *_FACTS), np.errstate(all="ignore"):
        return interpret(source, partial(_noise, lmax=lmax))


def _noise(source: Source, table: NumberTable, lmax: int) -> Reading:
    table = _with_multipoles(table)
    found, form = _columns(source, table)
    whole = table.by_multipole(
        list(found.values()), lmax, finite_from=2, latest_start=_LATEST_START
    )
    first, form = max(table.first_multipole, 2), source.form or form
    if form == "Dl":
        table_ends.require_known_start(table, dict(zip(found, whole, strict=True)), form)
        whole /= dl_factor(np.arange(whole.shape[1]).clip(1))
    whole[:, :first] = whole[:, first, None]
    if (negative := np.argwhere(whole[:, : lmax + 1] < 0)).size:
        row, ell = negative[0]
        raise InputError(
            f"{list(found)[row]} is negative at l = {max(ell, first)}; give a smooth model of "
            "the noise, and check `columns`"
        )
    table_ends.require_no_padding(source, dict(zip(found, whole, strict=True)), lmax)
    if source.form is None and form == "Cl":
        _require_no_sign_of_dl(table, whole, first)
    unit = _unit(source, unit_in_header(table, found) if source.units is None else None, whole)
    whole *= to_microkelvin(unit, 2) if unit else 1
    if not np.isfinite(whole[:, : lmax + 1]).all():
        raise InputError("has values that overflow in uK^2; check its `units`")
    if source.deconvolved is None:
        _require_no_rise(whole[:, first:])

    given = dict(zip(found, whole[:, : lmax + 1], strict=True))
    zero = np.zeros(lmax + 1)
    polarised = given.get("EE", given.get("BB", zero))
    values = np.array([given.get("TT", zero), polarised, given.get("BB", polarised)])
    return Reading(values, _describe(source, table, found, form, unit))


def _unit(source: Source, in_header: str | None, spectra: Array) -> str:
    """Return the unit that is stated or in the header, or "" if the size shows it to be µK²."""
    if stated := source.units or in_header:
        return stated
    low, high = _PLAUSIBLE
    least = spectra[spectra > 0].min(initial=np.inf)
    if low < least < high or (source.is_array and least > _LEAST_IN_AN_ARRAY):
        return "uK^2" if source.is_array else ""
    as_it_is = {"units": "uK^2"}
    if low < least * to_microkelvin("K^2", 2) and least * to_microkelvin("mK^2", 2) < low:
        raise Unsettled(
            "gives no unit, and is too small for noise in uK^2. To keep that unit, state "
            f"{as_keys(as_it_is)}. If it is in K^2",
            as_it_is,
            units="K^2",
        )
    raise Unsettled(
        "gives no unit, and its size does not tell. Beside `file`, state "
        f'{as_keys(as_it_is)}, "mK^2" or "K^2"',
        as_it_is,
    )


def _require_no_sign_of_dl(table: NumberTable, spectra: Array, first: int) -> None:
    """Ask for `form` if the header speaks only of D_l, or the first rows rise as l (l + 1)."""
    ell = np.arange(first, min(4 * first, spectra.shape[1]))
    flattened = spectra[:, ell] / dl_factor(ell)
    is_flat = (flattened.max(axis=1) < 1.3 * flattened.min(axis=1)).any() and ell[-1] >= 2 * first
    is_named_nl = any(re.match(r"(?:delta|noise)?[nc]", key) for key in table.keys)
    if is_flat or (forms_in_prose(table) == ["Dl"] and not is_named_nl):
        cause = "rises as l(l+1) from its first row" if is_flat else "has a header that names D_l"
        raise Unsettled(
            f'{cause}. For N_l itself, state form = "Cl". If it is l(l+1)N_l/2pi',
            {"form": "Cl"},
            form="Dl",
        )


def _require_no_rise(spectra: Array) -> None:
    """Ask for `deconvolved` if a spectrum rises towards its end, as 1 / B_l² does."""
    for row in spectra:
        row = row[np.isfinite(row) & (row > 0)]
        if not row.size:
            continue
        levels = [np.median(stretch) for stretch in np.array_split(row, min(20, len(row)))]
        rise, tail = levels[-1] / min(levels), np.log(row[-max(len(row) // 8, 3) * 2 - 1 :])
        steepens = tail[0] + tail[-1] > 2 * tail[len(tail) // 2] and (np.diff(tail) >= 0).all()
        if rise > (_SMOOTH_RISE if steepens else _RISE):
            raise Unsettled(
                f"rises {rise:.3g}-fold by its last row, as if a beam had been divided out. For "
                "the noise of the map itself, state deconvolved = false. If one has been",
                {"deconvolved": False},
                deconvolved=True,
            )


def _with_multipoles(table: NumberTable) -> NumberTable:
    """Name the column of l in a table without a header, and the rows of an array."""
    if any(table.names):
        return table
    count = len(table.names)
    if table.counts_in_first_column and count > 1:
        return replace(table, names=["ell", *[""] * (count - 1)])
    if table.format == "array" and count <= len(SPECTRA):
        return replace(table, names=list(names(SPECTRA[:count])))
    return table


def _columns(source: Source, table: NumberTable) -> tuple[dict[str, int], str]:
    """The column of each auto-spectrum, and their form."""
    ell = table.multipole_column
    if ell is None and table.format == "text" and table.first_ell is None:
        raise InputError(
            "needs a column of l, as a text table may start at any l. Add one, name it "
            '"ell" in `columns`, or state `first_ell`'
        )
    if chosen := stated_fields(source, table.names, (1, 2, 3)):
        if ell in chosen:
            raise Unsettled("`field` picks the column of l, which counts as a column", field=1)
        return _picked(table, chosen)
    found, crossed, forms = dict[str, int](), dict[str, int](), set[str]()
    for column, key in enumerate(table.keys):
        match = _COLUMN_NAME.fullmatch(key)
        kind = match and _KINDS.get(match[2], match[2].upper())
        if kind in found:
            raise _which_columns(f"has two columns of {kind}", table)
        if match and kind in _AUTOS:
            found[kind] = column
            forms.add("Dl" if "d" in (match[1], match[3]) else "Cl")
        elif kind and kind != "PP" and table.columns[column].any():
            crossed[kind] = column
    if not found or len(forms) > 1:
        cause = f"does not say which of its {len(table.names)} columns hold N_l of TT, EE or BB"
        data = [column for column in range(len(table.names)) if column != ell]
        subject = _subject(table)
        if data and subject and not any(table.names[column] for column in data):
            raise Unsettled(cause, columns=_naming(table, {data[0]: subject}))
        raise _which_columns(cause, table)
    if crossed:
        without = [("-" if i in crossed.values() else name) for i, name in enumerate(table.names)]
        raise Unsettled(
            f"has noise in {', '.join(crossed)}, which only `matrix` or `covariance` can hold. If "
            "it is to be left out",
            {"columns": without},
            columns=without,
        )
    return found, forms.pop()


def _which_columns(cause: str, table: NumberTable) -> InputError:
    return InputError(
        f"{cause} (its columns: {labels(table.names, range(len(table.names)))}). Beside `file`, "
        'give each a name in `columns`: "ell", "TT", "EE", "BB", or "-" to skip one'
    )


def _subject(table: NumberTable) -> str | None:
    """Return the one spectrum of which the header speaks, if it does not speak of both T and P."""
    prose = plain_spelling(table.preamble).replace("_", " ")
    subjects = [name for name, pattern in _SUBJECTS.items() if pattern.search(prose)]
    return None if not subjects or ("TT" in subjects and subjects[1:]) else subjects[-1]


def _naming(table: NumberTable, spectra: dict[int, str]) -> list[str]:
    """Return the `columns` that name these spectra and skip the rest."""
    ell = table.multipole_column
    return [spectra.get(i, "ell" if i == ell else "-") for i in range(len(table.names))]


def _picked(table: NumberTable, chosen: list[int]) -> tuple[dict[str, int], str]:
    """Columns that `field` picks are what their names say, or else TT, EE and BB in turn."""
    matches = [match for i in chosen if (match := _COLUMN_NAME.fullmatch(table.keys[i]))]
    kinds = [_KINDS.get(match[2], match[2].upper()) for match in matches]
    is_named = len({*kinds} & {*_AUTOS}) == len(chosen)
    form = "Dl" if any("d" in (match[1], match[3]) for match in matches) else "Cl"
    subject = _subject(table)
    if not is_named and len(chosen) == 1 and subject in ("EE", "BB"):
        as_tt = {"columns": _naming(table, {chosen[0]: "TT"})}
        raise Unsettled(
            "has a header that speaks of polarisation, but a column that `field` picks is TT "
            f"unless it is named. For TT, state {as_keys(as_tt)}. If it is {subject}",
            as_tt,
            columns=_naming(table, {chosen[0]: subject}),
        )
    return dict(zip(kinds if is_named else _AUTOS, chosen, strict=False)), form


def _describe(
    source: Source, table: NumberTable, found: dict[str, int], form: str, unit: str
) -> str:
    columns = labels(table.names, list(found.values()))
    parts = [f"{' '.join(found)} from columns {columns}, as {form} in {unit or 'uK^2 (by size)'}"]
    parts += table.remarks
    if (first := table.first_multipole) > 2:
        parts.append(f"below l = {first} its first value is held")
    if len(polarised := {"EE", "BB"} & found.keys()) == 1:
        parts.append("EE and BB are taken to be equal")
    parts += ["it adds no noise to Q and U"] * (not polarised)
    parts += ["it adds no noise to T"] * ("TT" not in found)
    return "; ".join(parts + ["multiplied by the square of the beam"] * bool(source.deconvolved))
