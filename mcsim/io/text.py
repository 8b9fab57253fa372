"""Tables of numbers in text, as programs, editors and spreadsheets save them."""

import codecs
import csv
import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.files import read_contents

# UTF-32 comes first, since its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xA0: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
_TYPOGRAPHY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
# A spreadsheet's errors, such as #REF!, are cells and not comments.
_COMMENT = re.compile(r"(?:^|\s)#(?!N/A|DIV/0!|[A-Z]{3,6}[!?](?:[\s,;|]|$))")
# Fortran writes D for E, and drops the letter before a three-digit exponent.
_FORTRAN_NUMBER = re.compile(r"([+-]?\d*\.?\d*)(?:[dD]([+-]?\d+)|(?<=\d)([+-]\d{3}))")
_GROUPED_NUMBER = re.compile(r"[+-]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_BYTES_PER_NUMBER = 32

MOST_LINES = 250_000


@dataclass(frozen=True)
class TextTable:
    """The numbers in a text file, with NaN where a cell holds none.

    `line_numbers` gives each row's line in the file, and `preamble` holds the lines above the
    first.
    """

    rows: Array
    line_numbers: Array
    preamble: list[str]

    @cached_property
    def filled(self) -> Array:
        """Whether each column holds any number. A column may be empty, or hold a user's notes."""
        return np.count_nonzero(~np.isnan(self.rows), axis=0) > 0


def read_text_table(path: str, most_numbers: int) -> TextTable:
    """Read a table of numbers from a text file.

    Raises InputError if the table is ragged, is interrupted by words, mixes decimal marks, or has
    more than about `most_numbers` cells.
    """
    preamble: list[str] = []
    rows: dict[int, list[float]] = {}
    decimal_marks: dict[str, int] = {}
    for number, line in enumerate(_lines(path, most_numbers), start=1):
        cells = [_ungrouped(cell) for cell in split_cells(_COMMENT.split(line, maxsplit=1)[0])]
        filled = [cell for cell in cells if cell]
        row = [parse_number(cell.replace(",", ".")) for cell in cells]
        if _is_data(filled, row, first=not rows):
            rows[number] = row
            for cell, value in zip(cells, row, strict=True):
                for mark in ".,":
                    if mark in cell and not math.isnan(value):
                        decimal_marks.setdefault(mark, number)
        elif not rows:
            preamble.append(line)
        elif filled:
            raise InputError(
                f"line {number} is not a row of numbers ({line.strip()[:40]!r}); "
                "remove it, or start it with #"
            )
    if all(math.isnan(value) for row in rows.values() for value in row):
        raise InputError("holds no rows of numbers; give a text table, a FITS or a .npy file")
    if len(decimal_marks) > 1:
        raise InputError(
            f"has a point in a number on line {decimal_marks['.']} and a comma in one on line "
            f"{decimal_marks[',']}; save it with one decimal mark and no thousands separators"
        )
    return TextTable(_rectangle(rows), np.array(list(rows)), preamble)


def _lines(path: str, most_numbers: int) -> list[str]:
    """The lines of a file, once it has proved small enough to be parsed in seconds."""
    data = read_contents(path)
    cells = max(len(data.split(maxsplit=most_numbers)), sum(map(data.count, b",;|")))
    if cells > most_numbers or len(data) > _BYTES_PER_NUMBER * most_numbers:
        raise InputError(
            f"holds more than the limit of {most_numbers:,} numbers for this table; keep only the "
            "rows and columns that you need"
        )
    if max(map(data.count, b"\n\r")) > MOST_LINES:
        raise InputError(
            f"has more than the limit of {MOST_LINES:,} lines; keep only those you need"
        )
    return decode(data).translate(_TYPOGRAPHY).splitlines()


def _ungrouped(cell: str) -> str:
    """A number without its thousands separators, where its decimal mark shows which those are."""
    grouped = _GROUPED_NUMBER.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def split_cells(line: str) -> list[str]:
    """Split a line into cells at semicolons, bars, commas or spaces, whichever it uses."""
    line = line.strip()
    words = line.split()
    # In "2 0,5 0,25" the commas are decimal; in "2, 5, 25" and "2,5,25" they part the cells.
    commas_part = len(words) == 1 or any("," in (word[0], word[-1]) for word in words)
    commas_part = commas_part or any(word.count(",") > 1 for word in words)
    for delimiter in ";|," if commas_part else ";|":
        if delimiter in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = line.split(delimiter)
            return [cell.strip().strip("'") for cell in cells]
    return [word.strip("\"'") for word in words]


def is_comment(line: str) -> bool:
    """Return whether a line starts with the comment mark of Python, MATLAB or Fortran."""
    return bool(_COMMENT.match(line)) or line.startswith(("%", "!"))


def parse_number(cell: str) -> float:
    """Return the number in a cell, or NaN if there is none. Fortran's exponents are understood."""
    try:
        return float(cell)
    except ValueError:
        match = _FORTRAN_NUMBER.fullmatch(cell.strip()[:64])
        if match and match[1].strip("+-."):
            return float(f"{match[1]}e{match[2] or match[3]}")
        return math.nan


def ascii_escaped(text: str) -> str:
    """Return text as one line of printable ASCII, which the codec "unicode_escape" restores."""
    return text.encode("unicode_escape").decode("ascii")


def decode(data: bytes) -> str:
    """Decode text as UTF-16 or UTF-32 if it is so marked, else as UTF-8, else as Windows-1252."""
    encoding = next((e for marks, e in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), None)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("is not text, FITS or .npy; save it as one of these (text as UTF-8)")
    return text.removeprefix("\ufeff")


def _is_data(filled: list[str], row: list[float], *, first: bool) -> bool:
    """Return whether a line is a row of the table.

    A title may hold numbers too, so most cells of the first row must be numbers.
    """
    numbers = sum(not math.isnan(value) for value in row)
    if first and filled:
        numbers += sum(cell.lower() == "nan" for cell in filled)
        labelled = filled[0].rstrip(":=").isalpha() and filled[0].lower() not in ("nan", "inf")
        return 2 * numbers > len(filled) and not labelled
    return numbers > 0


def _rectangle(rows: dict[int, list[float]]) -> Array:
    first, width = next((number, len(row)) for number, row in rows.items())
    for number, row in rows.items():
        if len(row) != width:
            raise InputError(
                f"line {number} has {len(row)} columns but line {first} has {width}; mend the "
                "row, or start the line with # if it is not data"
            )
    return np.array(list(rows.values()))
