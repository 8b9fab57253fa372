"""Reading a noise spectrum: a table of N_l, as forecasts and map-makers publish it."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.cmb_checks import dl_per_cl
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    column_labels,
    stated_fields,
    where_to_state,
    with_columns,
)
from mcsim.io.spectra import (
    forms_in_preamble,
    require_known_start,
    require_no_padding,
    unit_in_header,
)
from mcsim.io.tables import NumberTable, interpret_table
from mcsim.io.units import plain_spelling, to_microkelvin
from mcsim.sphere import labels
from mcsim.sphere.modes import dl_factor

_FACTS = "columns", "field", "form", "units", "hdu", "deconvolved", "first_ell", "band_limited"
_AUTO_SPECTRA = ("TT", "EE", "BB")
_FORM_IN_NAME = r"(?:([ncd])?(?:ell|l)?)"
_COLUMN_NAME = re.compile(
    rf"(?:delta|noise)?{_FORM_IN_NAME}(tt|ee|bb|pp|te|tb|eb|t|p|pol){_FORM_IN_NAME}(?:[mun]*k2)?"
)
_SHORT_NAMES = {"t": "TT", "p": "EE", "pol": "EE"}
_SPECTRUM_IN_PREAMBLE = {
    "TT": re.compile(r"\btt\b|temperature"),
    "EE": re.compile(r"\bee\b|\be[ -]modes?\b|polari[sz]ation"),
    "BB": re.compile(r"\bbb\b|\bb[ -]modes?\b"),
}
# The range of a table's smallest N_l in µK²: from 0.6 µK arcmin to more noise than COBE had.
_PLAUSIBLE_N_ELL = (3e-8, 1e2)
# A Python array is in µK², unless it falls below this value, as noise in K² does.
_SMALLEST_IN_AN_ARRAY = 1e-10
# The factors by which N_l may rise from its minimum to its end before a beam is suspected. White
# noise does not rise, but a measured N_l scatters, so a slight rise counts only if it is smooth.
_RISE_ALLOWED, _SMOOTH_RISE_ALLOWED = 2, 1.02
_LATEST_START = 100_000  # A table of noise may start at any l.


def read_noise_spectrum(source: Source, lmax: int) -> Reading:
    """Read a noise spectrum.

    Parameters
    ----------
    source : Source
        The file or array.
    lmax : int
        The last multipole, which the table must reach.

    Returns
    -------
    Reading
        Its values are N_l of TT, EE and BB in µK², of shape (3, lmax + 1). If only one of EE and BB
        is given, the two are equal. Other missing spectra are zero. Below the table's first
        multipole, N_l keeps its first value.
    """
    return interpret_table(source, "a noise spectrum", _FACTS, partial(_interpret_noise, lmax=lmax))


def _interpret_noise(source: Source, table: NumberTable, lmax: int) -> Reading:
    table = _with_default_names(table)
    columns, form_in_names = _noise_columns(source, table)
    noise = table.by_multipole(
        list(columns.values()), lmax, finite_from=2, latest_start=_LATEST_START
    )
    first_ell, form = max(table.first_multipole, 2), source.form or form_in_names
    if form == "Dl":
        require_known_start(table, dict(zip(columns, noise, strict=True)), form)
        noise /= dl_per_cl(noise)
    noise[:, :first_ell] = noise[:, first_ell, None]
    negative = np.argwhere(noise[:, : lmax + 1] < 0)
    if negative.size:
        row, ell = negative[0]
        raise InputError(
            f"the noise in {list(columns)[row]} is negative at l = {max(ell, first_ell)}",
            "Give a smooth model of the noise, and check `columns`",
            kind="unphysical spectra",
        )
    require_no_padding(source, dict(zip(columns, noise, strict=True)), lmax)
    if source.form is None and form == "Cl":
        _require_no_sign_of_dl(table, noise, first_ell)
    unit = source.units or unit_in_header(table, columns) or _unit_by_size(source, noise)
    noise *= to_microkelvin(unit or "uK^2", 2)
    if not np.isfinite(noise[:, : lmax + 1]).all():
        raise InputError(
            "the noise spectra overflow when converted to uK^2", "Check `units`", kind="not finite"
        )
    if source.deconvolved is None:
        _require_no_rise(noise[:, first_ell:])

    by_name = dict(zip(columns, noise[:, : lmax + 1], strict=True))
    zero = np.zeros(lmax + 1)
    ee = by_name.get("EE", by_name.get("BB", zero))
    values = np.array([by_name.get("TT", zero), ee, by_name.get("BB", ee)])
    return Reading(values, _describe_noise(source, table, columns, form, unit))


def _unit_by_size(source: Source, noise: Array) -> str:
    """Decide whether noise spectra with no stated unit can be taken as µK², from their size.

    If they cannot, raise an error that asks for `units`. If they can, return "uK^2" for a Python
    array. For a file return "", which means that µK² is only assumed.
    """
    low, high = _PLAUSIBLE_N_ELL
    smallest = noise[noise > 0].min(initial=np.inf)
    if low < smallest < high or (source.is_array and smallest > _SMALLEST_IN_AN_ARRAY):
        return "uK^2" if source.is_array else ""
    if smallest * to_microkelvin("mK^2", 2) < low < smallest * to_microkelvin("K^2", 2):
        raise Doubt(
            "the table gives no unit, and its values are too small for noise in uK^2",
            kind="unknown unit",
            override={"units": "uK^2"},
            override_if="the values really are in uK^2",
            offer={"units": "K^2"},
            offer_if="the values are in K^2",
        )
    raise Doubt(
        "the table gives no unit, and the unit cannot be guessed from the size of its values",
        f'Set units = "uK^2", "mK^2" or "K^2" {where_to_state()}',
        kind="unknown unit",
        override={"units": "uK^2"},
    )


def _require_no_sign_of_dl(table: NumberTable, noise: Array, first_ell: int) -> None:
    """Raise an error that asks for `form` if a table read as N_l may hold l (l + 1) N_l / 2 pi.

    The evidence is a header that mentions only D_l, or first rows that rise as l (l + 1).
    """
    ell = np.arange(first_ell, min(4 * first_ell, noise.shape[1]))
    as_cl = noise[:, ell] / dl_factor(ell)
    is_white_as_cl = (as_cl.max(axis=1) < 1.3 * as_cl.min(axis=1)).any()
    is_named_as_nl = any(re.match(r"(?:delta|noise)?[nc]", name) for name in table.bare_names)
    if is_white_as_cl and ell[-1] >= 2 * first_ell:
        cause = "the noise rises as l(l+1) from the first row"
    elif forms_in_preamble(table) == ["Dl"] and not is_named_as_nl:
        cause = "the header of the noise spectrum mentions D_l"
    else:
        return
    raise Doubt(
        cause,
        kind="unknown form",
        override={"form": "Cl"},
        override_if="the table holds N_l itself",
        offer={"form": "Dl"},
        offer_if="the table holds l(l+1)N_l/2pi",
    )


def _require_no_rise(noise: Array) -> None:
    """Raise an error if a noise spectrum rises at high l, as if it had been divided by B_l².

    The error asks the user to set the option `deconvolved`.
    """
    for spectrum in noise:
        values = spectrum[np.isfinite(spectrum) & (spectrum > 0)]
        if not values.size:
            continue
        levels = [np.median(stretch) for stretch in np.array_split(values, min(20, len(values)))]
        rise = levels[-1] / min(levels)
        tail = np.log(values[-max(len(values) // 8, 3) * 2 - 1 :])  # about the last quarter
        steepens = tail[0] + tail[-1] > 2 * tail[len(tail) // 2] and (np.diff(tail) >= 0).all()
        if rise > (_SMOOTH_RISE_ALLOWED if steepens else _RISE_ALLOWED):
            raise Doubt(
                f"the noise rises {rise:.3g}-fold by the last row, as if it had been divided by "
                "the square of a beam",
                kind="may be deconvolved",
                override={"deconvolved": False},
                override_if="the table holds the noise of the map itself",
                offer={"deconvolved": True},
                offer_if="the noise was divided by the square of the beam",
            )


def _with_default_names(table: NumberTable) -> NumberTable:
    """Give names to the columns of a table that has none, where they can be guessed.

    A first column of multipoles is named "ell". If there is no such column, the columns of a Python
    array are named TT, EE, BB and so on.
    """
    if any(table.names):
        return table
    count = len(table.names)
    if table.first_column_looks_like_ell and count > 1:
        return replace(table, names=["ell", *table.names[1:]])
    if table.format == "array" and count <= len(labels.SPECTRA):
        return replace(table, names=list(labels.names(labels.SPECTRA[:count])))
    return table


def _parse_name(bare: str) -> tuple[str, str]:
    """Return the spectrum and the form ("Cl" or "Dl") that a simplified column name indicates.

    For example, "dltt" gives ("TT", "Dl"). The spectrum is "" if the name is not recognised.
    """
    match = _COLUMN_NAME.fullmatch(bare)
    if not match:
        return "", "Cl"
    form = "Dl" if "d" in (match[1], match[3]) else "Cl"
    return _SHORT_NAMES.get(match[2], match[2].upper()), form


def _noise_columns(source: Source, table: NumberTable) -> tuple[dict[str, int], str]:
    """Find which columns of a table hold the noise spectra TT, EE and BB.

    Return a dict from each spectrum to its column's position, and the form: "Cl" for N_l, or "Dl"
    for l (l + 1) N_l / 2 pi.
    """
    if table.multipole_column is None and table.format == "text" and table.first_ell is None:
        raise InputError(
            "the table needs a column of l, because a text table may start at any l",
            'Add a column of l, or name that column "ell" in `columns`, or set `first_ell`',
            kind="unknown first multipole",
        )
    chosen = stated_fields(source, table.names, (1, 2, 3))
    if chosen:
        table.require_no_multipole_column(chosen)
        return _picked_columns(table, chosen)
    autos, crosses, forms = dict[str, int](), dict[str, int](), set[str]()
    for column, (spectrum, form) in enumerate(map(_parse_name, table.bare_names)):
        if spectrum in autos:
            raise _ask_for_columns(f"the table has two columns of {spectrum}", table)
        if spectrum in _AUTO_SPECTRA:
            autos[spectrum] = column
            forms.add(form)
        elif spectrum not in ("", "PP") and table.columns[column].any():
            crosses[spectrum] = column
    if not autos or len(forms) > 1:
        count = len(table.names)
        cause = f"the table does not say which of its {count} columns hold N_l of TT, EE or BB"
        candidates = [column for column in range(count) if column != table.multipole_column]
        mentioned = _spectrum_in_preamble(table)
        if candidates and mentioned and not any(table.names[column] for column in candidates):
            offer = _naming_one_column(table, candidates[0], mentioned)
            raise Doubt(cause, kind="unknown columns", offer=offer)
        raise _ask_for_columns(cause, table)
    if crosses:
        kept = ["-" if i in crosses.values() else name for i, name in enumerate(table.names)]
        raise Doubt(
            f"the table has noise in {', '.join(crosses)}, which mcsim can simulate only from a "
            "noise `matrix` or `covariance`",
            kind="noise in cross-spectra",
            override={"columns": kept},
            offer={"columns": kept},
            offer_if="that noise should be left out",
        )
    return autos, forms.pop()


def _ask_for_columns(cause: str, table: NumberTable) -> InputError:
    return InputError(
        with_columns(cause, table.names),
        f'Set `columns` {where_to_state()}. Name each column as "ell", "TT", "EE", "BB", or "-" '
        "to skip the column",
        kind="unknown columns",
    )


def _spectrum_in_preamble(table: NumberTable) -> str | None:
    """Return "TT", "EE" or "BB": the spectrum that the text above a table mentions.

    If the text mentions both EE and BB, the result is "BB". It is None if the text mentions no
    spectrum, or both temperature and polarisation.
    """
    preamble = plain_spelling(table.preamble).replace("_", " ")
    mentioned = [name for name, words in _SPECTRUM_IN_PREAMBLE.items() if words.search(preamble)]
    return None if not mentioned or ("TT" in mentioned and len(mentioned) > 1) else mentioned[-1]


def _naming_one_column(table: NumberTable, column: int, spectrum: str) -> dict[str, object]:
    """Return a `columns` option that names one column as `spectrum`, and skips the other data.

    `column` is that column's position. An example is {"columns": ["ell", "-", "BB"]}, where "-"
    skips a column.
    """
    names = {table.multipole_column: "ell", column: spectrum}
    return {"columns": [names.get(i, "-") for i in range(len(table.names))]}


def _picked_columns(table: NumberTable, chosen: list[int]) -> tuple[dict[str, int], str]:
    """Identify the spectra in the columns `chosen`, which the user picked with `field`.

    Return the position of each spectrum by name, and the form, "Cl" or "Dl". Unless the column
    names identify the spectra, the columns are taken as TT, EE and BB, in that order.
    """
    spectra, forms = zip(*(_parse_name(table.bare_names[column]) for column in chosen), strict=True)
    are_named = len(set(spectra) & set(_AUTO_SPECTRA)) == len(chosen)
    mentioned = _spectrum_in_preamble(table)
    if not are_named and len(chosen) == 1 and mentioned in ("EE", "BB"):
        raise Doubt(
            "the header mentions polarisation, but the unnamed column that `field` picks would be "
            "read as TT",
            kind="unknown columns",
            override=_naming_one_column(table, chosen[0], "TT"),
            override_if="the column is TT",
            offer=_naming_one_column(table, chosen[0], mentioned),
            offer_if=f"the column is {mentioned}",
        )
    columns = dict(zip(spectra if are_named else _AUTO_SPECTRA, chosen, strict=False))
    return columns, "Dl" if "Dl" in forms else "Cl"


def _describe_noise(
    source: Source, table: NumberTable, columns: dict[str, int], form: str, unit: str
) -> str:
    """Return the line that tells the user how a noise spectrum was read."""
    phrases = [
        f"{' '.join(columns)} from columns {column_labels(table.names, list(columns.values()))}, "
        f"as {form} in {unit or 'uK^2 (judged by their size)'}",
        *table.describe_rows(),
    ]
    first_ell = table.first_multipole
    if first_ell > 2:
        phrases.append(f"the table starts late, so below l = {first_ell} its first value is held")
    polarised = {"EE", "BB"} & columns.keys()
    if len(polarised) == 1:
        phrases.append("EE and BB are taken to be equal")
    if not polarised:
        phrases.append("this table adds no noise to Q and U")
    if "TT" not in columns:
        phrases.append("this table adds no noise to T")
    if source.deconvolved:
        phrases.append("multiplied by the square of the beam")
    return "; ".join(phrases)
