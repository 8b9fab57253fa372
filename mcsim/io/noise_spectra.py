"""Tables of N_l, as forecasts and map-makers publish them."""

import re
from dataclasses import replace

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, cure, reading
from mcsim.io.spectra import unit_in_header
from mcsim.io.tables import Table, read_table
from mcsim.io.units import to_microkelvin
from mcsim.sphere.labels import SPECTRA, names
from mcsim.sphere.modes import dl_factor

_AUTOS = ("TT", "EE", "BB")
_FORM = r"(?:([ncd])?(?:ell|l)?)"
_COLUMN_NAME = re.compile(
    rf"(?:delta|noise)?{_FORM}(tt|ee|bb|pp|te|tb|eb|t|p|pol){_FORM}(?:[mun]*k2)?"
)
_KINDS = {"t": "TT", "p": "EE", "pol": "EE"}
_PLAUSIBLE = (3e-8, 1e2)  # the least N_l in µK²: from 0.6 µK arcmin to worse than COBE's
_RISE = 2  # from its lowest to its end. Noise that is white at high l does not rise at all
_LATEST_START = 100_000


def read_noise_spectrum(source: Source, lmax: int) -> Reading:
    """N_l as (TT EE BB, lmax + 1) in µK². BB is EE unless it is given, and the rest is zero.

    Below the table's first multipole, its first values are held.
    """
    facts = "columns", "field", "form", "units", "hdu", "deconvolved"
    with reading(source, "a noise spectrum", *facts), np.errstate(all="ignore"):
        table = _with_multipoles(read_table(source))
        found, crossed, form = _columns(source, table)
        whole = table.by_multipole(
            list(found.values()), lmax, finite_from=2, latest_start=_LATEST_START
        )
        first, form = max(table.first_multipole, 2), source.form or form
        whole /= dl_factor(np.arange(whole.shape[1]).clip(1)) if form == "Dl" else 1
        whole[:, :first] = whole[:, first, None]
        if (negative := np.argwhere(whole[:, : lmax + 1] < 0)).size:
            row, ell = negative[0]
            raise InputError(
                f"{list(found)[row]} is negative at l = {max(ell, first)}; give a smooth model of "
                "the noise, and check `columns`"
            )
        unit = source.units or unit_in_header(table, found) or "uK^2" * source.is_array
        whole *= to_microkelvin(unit, 2) if unit else 1
        if not np.isfinite(whole[:, : lmax + 1]).all():
            raise Unsettled("has values that overflow in uK^2", units="uK^2")
        least = whole[whole > 0].min(initial=np.inf)
        if not unit and not _PLAUSIBLE[0] < least < _PLAUSIBLE[1]:
            example = "K^2" if least < 1e-12 else "uK^2"
            raise Unsettled("gives no unit, and its size does not tell", units=example)
    given = dict(zip(found, whole[:, : lmax + 1], strict=True))
    zero = np.zeros(lmax + 1)
    polarised = given.get("EE", given.get("BB", zero))
    values = np.array([given.get("TT", zero), polarised, given.get("BB", polarised)])
    doubts = _doubts(source, whole[:, first:], crossed)
    return Reading(values, _describe(source, table, found, form, unit), doubts)


def _with_multipoles(table: Table) -> Table:
    """Name the column of l in a table without a header, and the rows of an array."""
    if any(table.names):
        return table
    count = len(table.names)
    if table.counts_in_first_column and count > 1:
        return replace(table, names=["ell", *[""] * (count - 1)])
    if table.format == "array" and count <= len(SPECTRA):
        return replace(table, names=list(names(SPECTRA[:count])))
    return table


def _columns(source: Source, table: Table) -> tuple[dict[str, int], list[str], str]:
    """The column of each auto-spectrum, the cross-spectra that are not zero, and their form."""
    count, ell = len(table.names), table.multipole_column
    example = ["ell", "TT", *["-"] * count][:count] if ell is not None else [*_AUTOS][:count]
    if ell is None and table.format == "text":
        raise InputError(
            "needs a column of l, as a text table may start at any l. Add one, or name it "
            '"ell" in `columns`'
        )
    if chosen := stated_fields(source, table.names, (1, 2, 3)):
        if ell in chosen:
            raise Unsettled("`field` picks the column of l, which counts as a column", field=1)
        return _picked(table, chosen)
    found, crossed, forms = dict[str, int](), list[str](), set[str]()
    for column, key in enumerate(table.keys):
        match = _COLUMN_NAME.fullmatch(key)
        kind = match and _KINDS.get(match[2], match[2].upper())
        if kind in found:
            raise Unsettled(f"has two columns of {kind}", columns=example)
        if match and kind in _AUTOS:
            found[kind] = column
            forms.add("Dl" if "d" in (match[1], match[3]) else "Cl")
        elif kind and kind != "PP" and table.columns[column].any():
            crossed.append(kind)
    if not found or len(forms) > 1:
        raise Unsettled(
            f"does not say which of its {count} columns hold N_l of TT, EE or BB", columns=example
        )
    return found, crossed, forms.pop()


def _picked(table: Table, chosen: list[int]) -> tuple[dict[str, int], list[str], str]:
    """Columns that `field` picks are what their names say, or else TT, EE and BB in turn."""
    matches = [match for i in chosen if (match := _COLUMN_NAME.fullmatch(table.keys[i]))]
    kinds = [_KINDS.get(match[2], match[2].upper()) for match in matches]
    is_named = len({*kinds} & {*_AUTOS}) == len(chosen)
    form = "Dl" if any("d" in (match[1], match[3]) for match in matches) else "Cl"
    return dict(zip(kinds if is_named else _AUTOS, chosen, strict=False)), [], form


def _doubts(source: Source, spectra: Array, crossed: list[str]) -> tuple[str, ...]:
    doubts = []
    if crossed:
        doubts.append(
            f"its {', '.join(crossed)} is left out, as noise is taken to have none. If that "
            "matters, give the noise as a `matrix` or a `covariance`"
        )
    stretches = np.array_split(spectra, min(20, spectra.shape[1]), axis=1)
    levels = np.array([np.median(one, axis=1) for one in stretches])
    rise = max((row[-1] / row[row > 0].min() for row in levels.T if row[-1] > 0), default=0)
    if source.deconvolved is None and rise > _RISE:
        doubts.append(
            f"rises {rise:.3g}-fold by its last row, as if a beam had been divided out, "
            f"and is taken to be the map's own. If one has been, {cure({'deconvolved': True})}; "
            "false silences this"
        )
    return tuple(f"{source.file}: {doubt}" for doubt in doubts)


def _describe(source: Source, table: Table, found: dict[str, int], form: str, unit: str) -> str:
    columns = labels(table.names, list(found.values()))
    parts = [f"{' '.join(found)} from columns {columns}, as {form} in {unit or 'uK^2 (by size)'}"]
    if table.multipole_column is None:
        parts.append("rows taken as l = 0, 1, ...")
    if (first := table.first_multipole) > 2:
        parts.append(f"below l = {first} its first value is held")
    if len(polarised := {"EE", "BB"} & found.keys()) == 1:
        parts.append("EE and BB are taken to be equal")
    parts += ["it adds no noise to Q and U"] * (not polarised)
    parts += ["it adds no noise to T"] * ("TT" not in found)
    return "; ".join(parts + ["multiplied by the square of the beam"] * bool(source.deconvolved))
