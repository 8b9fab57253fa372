"""Functions of the multipole, tabulated in text, FITS or .npy files."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.files import file_format
from mcsim.io.fits import candidate_hdus, stated_nside, which_hdu
from mcsim.io.numpy_files import read_columns, read_npy
from mcsim.io.source import Reading, Source, Unsettled, as_keys
from mcsim.io.text import TextTable, is_comment, parse_number, read_text_table, split_cells
from mcsim.io.units import plain_spelling
from mcsim.sphere.labels import TEB

MOST_NUMBERS = 2_000_000  # twenty columns up to l = 100 000

_MULTIPOLE_NAMES = ("l", "ell", "ells", "ls", "el", "multipole", "multipoles", "multipolel")
# WMAP's tables have a legend in place of names: "Column 2 = TT power spectrum".
_LEGEND_ENTRY = re.compile(r"column (\d{1,3}) ?[=:](.*)", re.I)
_LEGEND_SUBJECT = re.compile(r"multipole|\b[TEB]{2}(?= power spectrum)|beam(?= transfer)")
_SPECTRUM_NAME = re.compile(r"(?:[cd](?:ell|l)?)?(?:[tebpkd]{2}|phiphi|[te]phi)")
_FIRST_NAME = re.compile(r"(?:l|ells?|multipole|f|nu|freq[a-z]*)(?:[a-z]?hz)?|ghz")
_NO_VALUE = re.compile(r"#.*|n/?a", re.I)
_BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")
_NAME_AND_UNIT = re.compile(rf"[^\s(\[]+(?:\s*(?:{_BRACKETED.pattern}))?")


@dataclass(frozen=True)
class NumberTable:
    """Columns (k, rows) with their names, which are empty if the file gives none."""

    format: str
    columns: Array
    names: list[str]
    preamble: str = ""
    line_numbers: Array | None = None
    units: tuple[str, ...] = ()
    first_ell: int | None = None  # as the user states it

    @property
    def keys(self) -> list[str]:
        return [bare_name(name) for name in self.names]

    @property
    def multipole_column(self) -> int | None:
        return next((i for i, key in enumerate(self.keys) if key in _MULTIPOLE_NAMES), None)

    @property
    def counts_in_first_column(self) -> bool:
        """Whether the first column is whole numbers that pass 1, as no spectrum or beam is."""
        first = self.columns[0]
        return bool(np.all(first == np.floor(first)) and first.max() > 1 and np.ptp(first))

    @property
    def last_multipole(self) -> int:
        """The highest l up to which the table has no gap."""
        ell = np.unique(self._multipoles())
        return int(ell[0]) + int(np.count_nonzero(ell == ell[0] + np.arange(ell.size))) - 1

    @property
    def first_multipole(self) -> int:
        return int(self._multipoles().min())

    def by_multipole(
        self, chosen: list[int], lmax: int, *, finite_from: int, latest_start: int = 2
    ) -> Array:
        """Columns indexed by l, as far as the table goes without a gap, which must reach `lmax`.

        They are finite from l = `finite_from` to `lmax`, and zero before the table starts.
        """
        ell = self._multipoles()
        rows = np.argsort(ell, kind="stable")
        ell = ell[rows]
        if (repeats := ell[1:][np.diff(ell) == 0]).size:
            raise InputError(f"has l = {repeats[0]:.0f} more than once; keep one row for each l")
        if ell[0] > 2:
            _require_sound_first_row(self)
        if ell[0] > latest_start:
            raise InputError(f"starts at l = {ell[0]:.0f}; give every l from 2 to lmax = {lmax}")
        first = int(ell[0])
        count = np.count_nonzero(ell == first + np.arange(ell.size))
        if (last := first + count - 1) < lmax:
            fault = "ends at" if count == ell.size else "has a gap after"
            raise InputError(
                f"{fault} l = {last}; give every l up to lmax = {lmax}, "
                + (f"or lower lmax to {last}" if count == ell.size else "as by interpolation")
            )
        values = np.zeros((len(chosen), last + 1))
        values[:, first:] = self.columns[chosen][:, rows[:count]]
        if (bad := np.argwhere(~np.isfinite(values[:, finite_from : lmax + 1].T))).size:
            multipole, column = bad[0, 0] + finite_from, chosen[bad[0, 1]]
            raise InputError(
                f"column {self.names[column] or column} has no finite number at l = {multipole}"
                f"{self.where(rows[multipole - first])}; mend that value"
            )
        return values

    def _multipoles(self) -> Array:
        if self.multipole_column is None:
            return np.arange(self.columns.shape[1], dtype=float) + (self.first_ell or 0)
        if self.first_ell is not None:
            raise InputError("has a column of l, so `first_ell` does not apply; remove it")
        ell = self.columns[self.multipole_column]
        with np.errstate(all="ignore"):
            whole = (ell >= 0) & (np.abs(ell - ell.round()) < 1e-6)
        if not whole.all():
            row = int(np.argmin(whole))
            raise InputError(
                f"l = {ell[row]:g}{self.where(row)} is not a multipole; give one row for each "
                "whole l, not bands, and check `columns`"
            )
        return ell.round()

    @property
    def remarks(self) -> list[str]:
        """Words on how its rows were numbered, if it has no column of l."""
        if self.multipole_column is not None:
            return []
        return [f"rows taken as l = {self.first_multipole}, {self.first_multipole + 1}, ..."]

    def where(self, row: int) -> str:
        """Return " (line 7)" for a row of a text file, and nothing for other tables."""
        return "" if self.line_numbers is None else f" (line {self.line_numbers[row]})"

    def require_finite(self, chosen: list[int]) -> None:
        """Refuse the first row that lacks a finite number in one of these columns."""
        if (bad := np.argwhere(~np.isfinite(self.columns[chosen].T))).size:
            row, column = bad[0, 0], chosen[bad[0, 1]]
            raise InputError(
                f"column {self.names[column] or column} has no finite number"
                f"{self.where(row) or f' in row {row}'}; mend or remove that row"
            )


def read_table(source: Source) -> NumberTable:
    """A table, its columns named by `source.columns` or else by its header."""
    kind = "array" if source.is_array else file_format(source.file)
    if kind != "fits" and source.hdu is not None:
        raise InputError("`hdu` applies to FITS files only; remove it")
    if kind == "fits":
        table = _from_fits(source)
    elif kind == "array":
        values, unit = source.array()
        table = _from_array(kind, values)
        table = replace(table, units=(unit or "",) * len(table.names))
    elif kind == "npy" and (named := read_columns(source, MOST_NUMBERS)):
        table = NumberTable("npy", np.array(list(named.values()), float), list(named))
    elif kind == "npy":
        table = _from_array("npy", read_npy(source))
    else:
        table = _from_text(source.file)
    return _as_stated(table, source)


def interpret(source: Source, read: Callable[[Source, NumberTable], Reading]) -> Reading:
    """Read a table with `read`. Any facts that a refusal offers have been tried, and work."""
    table = read_table(source)

    def attempt(source: Source, offered: set[str]) -> Reading:
        try:
            return read(source, _as_stated(table, source))
        except Unsettled as doubt:
            if not doubt.examples:
                raise
            if doubt.examples.keys() <= offered:
                raise Unsettled(doubt.cause, doubt.override) from None
            try:
                attempt(source.stating(doubt.examples), offered | doubt.examples.keys())
            except InputError as fault:
                raise _joined(doubt, fault) from None
            raise

    return attempt(source, set())


def _joined(doubt: Unsettled, fault: InputError) -> Unsettled:
    """Return one refusal for a doubt and for the fault that remains once its offer is taken."""
    if isinstance(fault, Unsettled) and fault.examples:
        examples = doubt.examples | fault.examples
        return Unsettled(f"{doubt.cause}. A further doubt: {fault}", doubt.override, **examples)
    return Unsettled(
        f"{doubt.cause}. With {as_keys(doubt.examples)} beside `file`, this would remain: {fault}",
        doubt.override,
    )


def _as_stated(table: NumberTable, source: Source) -> NumberTable:
    if source.columns is not None and len(source.columns) != len(table.names):
        raise InputError(
            f"has {len(table.names)} columns but `columns` names {len(source.columns)}. "
            'Give every column a name, or "-" to skip it'
        )
    return replace(table, names=list(source.columns or table.names), first_ell=source.first_ell)


def with_header(table: NumberTable) -> NumberTable:
    """Name the columns of a text table by the last line above its rows, if that fits them."""
    _require_sound_first_row(table)
    if any(table.names):
        return table
    line = _last_line_above(table)[1].lstrip("#%! ")
    for cells in (split_cells(line), re.split(r"[,\t]|\s{2,}", line), _NAME_AND_UNIT.findall(line)):
        if len(names := [cell.strip() for cell in cells if cell.strip()]) == len(table.names):
            return replace(table, names=names)
    return table


def _require_sound_first_row(table: NumberTable) -> None:
    """Refuse a spoilt first row. It passes for a title, and a table may start anywhere."""
    number, line = _last_line_above(table)
    if line and not is_comment(line) and _is_spoilt_row(line, len(table.names)):
        raise InputError(
            f"line {number} is not a row of numbers ({line[:40]!r}); mend it, or put # and a "
            "space before it"
        )


def _last_line_above(table: NumberTable) -> tuple[int, str]:
    """Return the number and the text of the last line above a table's rows that is not empty."""
    lines = enumerate(table.preamble.split("\n"), start=1)
    return max(((n, line.strip()) for n, line in lines if line.strip(",;| \t")), default=(0, ""))


def _is_spoilt_row(line: str, width: int) -> bool:
    """Return whether a line above a table is more like one of its rows than like a title."""
    cells, words = split_cells(line), re.split(r"[\s,;|]+", line)
    if _FIRST_NAME.fullmatch(bare_name(cells[0])):  # a header may name its columns by numbers
        return False
    numbers = sum(np.isfinite(parse_number(word)) for word in words)
    is_as_wide = len(cells) == width and (numbers > 0 or _NO_VALUE.fullmatch(cells[0]))
    has_a_word_too_many = numbers == width == len(words) - 1
    return bool(is_as_wide or has_a_word_too_many or 2 * numbers > len(words))


def bare_name(name: str) -> str:
    """A column's name without its number, unit, case or punctuation: "2:D_l^TT [uK2]" is "dltt"."""
    name = re.sub(r"^\d+:", "", _BRACKETED.sub("", plain_spelling(name)).strip())
    return re.sub(r"[^a-z0-9]", "", name)


def _from_text(path: str) -> NumberTable:
    text = read_text_table(path, MOST_NUMBERS)
    names = _legend_names(text) or _header_names(text) or _names_in_prose(text)
    kept = [i for i, name in enumerate(names) if name or text.filled[i]]
    preamble = "\n".join(text.preamble)
    return NumberTable(
        "text", text.rows.T[kept], [names[i] for i in kept], preamble, text.line_numbers
    )


def _legend_names(text: TextTable) -> list[str] | None:
    legend = {int(n): words for n, words in _LEGEND_ENTRY.findall("\n".join(text.preamble))}
    subjects = [_LEGEND_SUBJECT.search(legend.get(n + 1, "")) for n in range(len(text.filled))]
    names = [subject[0] if subject else "-" for subject in subjects]
    return names if names[0] == "multipole" else None


def _header_names(text: TextTable) -> list[str] | None:
    """The names in the last line that has one for each column, the multipole among them."""
    for line in reversed(text.preamble):
        line = re.sub(r"^[\s#%!]*(columns?\s*[:=])?", "", _BRACKETED.sub("", line), flags=re.I)
        for cells in (split_cells(line), re.split(r"[,\t]", line), re.split(r"\s{2,}", line)):
            if "=" in cells or not any(bare_name(cell) in _MULTIPOLE_NAMES for cell in cells):
                continue
            names = [cell.strip() for cell in cells if bare_name(cell)]
            if len(names) == text.filled.sum():
                return [names.pop(0) if filled else "" for filled in text.filled]
            if len(cells) == len(text.filled):
                return [cell.strip() for cell in cells]
    return None


def _names_in_prose(text: TextTable) -> list[str]:
    """The names in a sentence such as "The columns are: l, TT, TE, EE and BB", or blanks."""
    for line in reversed(text.preamble):
        words = [bare_name(word) for word in re.split(r"[\s,;]+", _BRACKETED.sub("", line))]
        words = [word for word in words if word not in ("", "and")]
        for start in (i for i, word in enumerate(words) if word in _MULTIPOLE_NAMES):
            listed = [
                words[start],
                *itertools.takewhile(_SPECTRUM_NAME.fullmatch, words[start + 1 :]),
            ]
            if len(listed) == len(text.filled) > 1:
                return listed
    return [""] * len(text.filled)


def _from_array(kind: str, array: Array) -> NumberTable:
    _require_modest(array.size)
    if array.ndim == 3 and (len(TEB),) * 2 in (array.shape[:2], array.shape[1:]):
        return _from_matrices(kind, array if len(array) == len(TEB) else np.moveaxis(array, 0, 2))
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"holds an array of shape {array.shape}; give a table with a row per l")
    columns = np.array(array, dtype=float, ndmin=2)
    columns = columns.T if len(columns) > columns.shape[1] else columns
    return NumberTable(kind, columns, [""] * len(columns))


def _from_matrices(kind: str, matrices: Array) -> NumberTable:
    """Spectra that are held as the matrix (T E B, T E B, l)."""
    if not np.allclose(matrices, matrices.swapaxes(0, 1), atol=0, equal_nan=True):
        raise InputError(
            "is not symmetric in its two axes of T, E, B; give a table with a row per l"
        )
    columns = np.array([matrices[pair] for pair in TEB.pairs], dtype=float)
    return NumberTable(kind, columns, [spectrum.name for spectrum in TEB.spectra])


def _require_modest(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"holds more than the limit of {MOST_NUMBERS:,} numbers for a table; keep only the "
            "rows and columns that you need"
        )


def _from_fits(source: Source) -> NumberTable:
    hdu, *others = candidate_hdus(source)
    if others:
        raise which_hdu("holds several tables", [hdu, *others])
    if not hdu.is_table:
        return _from_array("FITS image", hdu.image())
    columns = hdu.columns()
    columns = [column for column in columns if column.repeat == columns[0].repeat]
    npix = 12 * (stated_nside(hdu.header) or 0) ** 2
    if hdu.shape[0] * columns[0].repeat == npix or hdu.header.get("INDXSCHM") == "EXPLICIT":
        raise InputError("is a map; give a table with a row per l")
    _require_modest(hdu.shape[0] * columns[0].repeat * len(columns))
    values = np.concatenate([np.array(piece) for piece in hdu.pieces(columns)], axis=1)
    units = tuple(column.unit for column in columns)
    return NumberTable("FITS table", values, [column.name for column in columns], units=units)
