"""Plain tables, as text for a terminal and as HTML for a notebook. All text is escaped."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from mcsim.base.arrays import Array
from mcsim.estimators import withheld

LONGEST_UNBROKEN = 20  # on a page, a cell with more characters than this is wrapped
_WRAPPED = 16  # the least width of such a cell
_MOST_ROWS, _MOST_COLUMNS = 12, 6
_NARROWEST = 32  # the least width of a wrapped cell in a terminal, in characters


class Table(NamedTuple):
    """A table of text: a header, and rows with one cell for each column of the header."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self, width: float = math.inf) -> list[str]:
        """Return the table as indented lines, wrapping cells to fit about `width` characters."""
        rows, widest = [self.header, *self.rows], None
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if sum(sizes) + 2 * len(sizes) > width:
            room = max(int(width - sizes[0] - 2) // (len(sizes) - 1) - 2, _NARROWEST)
            widest = [None, *[room] * (len(sizes) - 1)]
        text = tabulate(rows, tablefmt="plain", disable_numparse=True, maxcolwidths=widest)
        return [f"  {line}".rstrip() for line in text.splitlines()]

    def pieces(self, width: int) -> list["Table"]:
        """Divide the columns among tables that are each at most `width` characters wide.

        Every piece begins with the first column, which holds the labels of the rows.
        """
        columns = zip(self.header, *self.rows, strict=True)
        widths = [
            3 + max(len(cell) if len(cell) <= LONGEST_UNBROKEN else _WRAPPED for cell in column)
            for column in columns
        ]
        groups = [[0]]
        for column in range(1, len(widths)):
            if sum(widths[index] for index in [*groups[-1], column]) > width:
                groups.append([0])
            groups[-1].append(column)
        return [
            Table([self.header[i] for i in group], [[row[i] for i in group] for row in self.rows])
            for group in groups
        ]

    def html(self) -> str:
        header = self.header if any(self.header) else ()
        text = str(tabulate(self.rows, header, "html", disable_numparse=True, stralign=None))
        for tag in ("th", "td"):  # a notebook would align the cells to the right
            text = text.replace(f"<{tag}>", f'<{tag} style="text-align: left">')
        return _without_mathematics(text)


def with_error(value: float, error: float) -> str:
    """Return "VALUE ± ERROR", with two digits of the error and the value rounded to match."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g} ± {error:.2g}"
    exponent = int(f"{error:.1e}".partition("e")[2])
    decimals = max(1 - exponent, 0)
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def band_label(first: float, last: float) -> str:
    """Return the multipoles of a band, such as "2-11", or "2" for a band of one multipole."""
    return f"{first:g}" if first == last else f"{first:g}-{last:g}"


def printable(text: str) -> str:
    """Return text as one line, without the control characters that XML and LaTeX forbid."""
    line = " ".join(text.split())
    return "".join(character if character.isprintable() else "?" for character in line)


def paragraph(text: str, lead: str = "") -> str:
    """Return a paragraph of HTML, which begins with any `lead` in bold."""
    bold = f"<b>{escape(lead)}</b> " if lead else ""
    return _without_mathematics(f"<p>{bold}{escape(text)}</p>")


def facts(title: str, rows: Sequence[tuple[str, object]]) -> str:
    """Return HTML for a title and a table of names and values. Empty values are left out."""
    table = Table(["", ""], [[name, str(value)] for name, value in rows if str(value)])
    return paragraph("", title) + table.html()


def band_powers(title: str, labels: Any, values: Array, errors: Array | None = None) -> str:
    """Return an HTML table of the band powers `values`, shortened to a few spectra and bands.

    `labels` is any object with `spectra`, `ell_min`, `ell_max` and `flat_in`. A value is NaN if it
    is withheld because of aliasing. The table omits such values, and a line below the table names
    their bands.
    """
    spectra, missing = labels.spectra[:_MOST_COLUMNS], np.isnan(values)
    bands = np.flatnonzero(~missing.all(axis=0)).tolist()

    def cell(row: int, band: int) -> str:
        error = "" if errors is None else f" ± {errors[row, band]:.2g}"
        return "–" if missing[row, band] else f"{values[row, band]:.4g}{error}"

    rows = [
        [band_label(labels.ell_min[band], labels.ell_max[band])]
        + [cell(row, band) for row in range(len(spectra))]
        for band in bands
    ]
    half = _MOST_ROWS // 2
    if len(rows) > _MOST_ROWS:
        rows[half:-half] = [["…"] * (len(spectra) + 1)]
    note = f"{labels.flat_in[0]}ℓ in µK²"
    if errors is not None:
        note += ", with the error bars of one sky"
    if len(labels.spectra) > len(spectra):
        note += f". These are the first {len(spectra)} of {len(labels.spectra):,} spectra"
    lost = withheld.line(labels.spectra, labels.ell_min, labels.ell_max, missing)
    table = Table(["ℓ", *spectra], rows).html()
    return paragraph(title) + table + paragraph(f"{note}. {lost}".strip())


def _without_mathematics(html: str) -> str:
    """Stop a notebook from typesetting the text between two dollar signs as mathematics."""
    return html.replace("$", "<span>$</span>")
