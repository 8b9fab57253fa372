"""Plain tables, as text for a terminal and as HTML for a notebook. All text is escaped."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators import withheld

_MOST_ROWS, _MOST_COLUMNS = 12, 6
_NARROWEST = 32  # characters of a cell that is folded


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self, width: float = math.inf) -> Iterator[str]:
        """The table as indented lines of text. Long cells are folded to bring it near a `width`."""
        every = [self.header, *self.rows]
        sizes = [max(map(len, column)) for column in zip(*every, strict=True)]
        if sum(sizes) + 2 * len(sizes) > width:
            room = max(int(width - sizes[0] - 2) // (len(sizes) - 1) - 2, _NARROWEST)
            sizes[1:] = [min(size, room) for size in sizes[1:]]
        for row in every:
            folded = [
                textwrap.wrap(cell, size) if len(cell) > size else [cell]
                for cell, size in zip(row, sizes, strict=True)
            ]
            for parts in itertools.zip_longest(*folded, fillvalue=""):
                cells = (part.ljust(size) for part, size in zip(parts, sizes, strict=True))
                yield f"  {'  '.join(cells)}".rstrip()

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            each = (f'<{tag} style="text-align: left">{_text(one)}</{tag}>' for one in cells)
            return f"<tr>{''.join(each)}</tr>"

        head = row(self.header, "th") * any(self.header)
        return f"<table>{head}{''.join(row(one, 'td') for one in self.rows)}</table>"


def paragraph(text: str, lead: str = "") -> str:
    return f"<p>{f'<b>{_text(lead)}</b> ' * bool(lead)}{_text(text)}</p>"


def facts(title: str, rows: Sequence[tuple[str, object]]) -> str:
    table = Table(["", ""], [[name, str(value)] for name, value in rows if str(value)])
    return paragraph("", title) + table.html()


def band_powers(title: str, labels: Any, values: Array, errors: Array | None = None) -> str:
    """The first and last bands of the first spectra. `labels` has the spectra and the bands.

    Values that are NaN were withheld from a real map. They are left out, and a line names them.
    """
    spectra, missing = labels.spectra[:_MOST_COLUMNS], np.isnan(values)
    bands = np.flatnonzero(~missing.all(axis=0)).tolist()

    def cell(row: int, band: int) -> str:
        error = "" if errors is None else f" ± {errors[row, band]:.2g}"
        return "–" if missing[row, band] else f"{values[row, band]:.4g}{error}"

    def row(band: int) -> list[str]:
        low, high = labels.ell_min[band], labels.ell_max[band]
        cells = [cell(i, band) for i in range(len(spectra))]
        return [f"{low}" if low == high else f"{low}-{high}", *cells]

    half = _MOST_ROWS // 2
    rows = [row(band) for band in bands]
    if len(rows) > _MOST_ROWS:
        rows[half:-half] = [["…"] * (len(spectra) + 1)]
    note = f"{labels.flat_in[0]}ℓ in µK²" + ", with the error of one sky" * (errors is not None)
    if len(labels.spectra) > len(spectra):
        note += f". These are the first {len(spectra)} of {len(labels.spectra):,} spectra"
    lost = withheld.line(labels.spectra, labels.ell_min, labels.ell_max, missing)
    table = Table(["ℓ", *spectra], rows).html()
    return paragraph(title) + table + paragraph(f"{note}. {lost}".strip())


def _text(text: str) -> str:
    """A notebook would take what stands between dollars for mathematics."""
    return escape(text).replace("$", "<span>$</span>")
