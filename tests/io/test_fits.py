"""The FITS reader, on files that are put together byte by byte."""

import gzip
import struct
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from refusals import refused

from mcsim.io import binary
from mcsim.io.binary import list_hdus

pytestmark = pytest.mark.filterwarnings("error")


def header(cards):
    text = "".join(f"{key:8}= {value!r:>20}".ljust(80) for key, value in cards.items()) + "END"
    return text.ljust(len(text) + -len(text) % 2880).encode()


@pytest.fixture
def save(tmp_path):
    """Write one extension after an empty primary HDU, and return it as the reader finds it."""

    def save(cards, data, pack=bytes):
        primary = header({"SIMPLE": 1, "BITPIX": 8, "NAXIS": 0}).replace(b"1", b"T")
        (path := tmp_path / "any.fits").write_bytes(pack(primary + header(cards) + data))
        return list_hdus(str(path))[1]

    return save


def table(forms, rows, **cards):
    shape = {"NAXIS": 2, "NAXIS1": len(rows[0]), "NAXIS2": len(rows), "TFIELDS": len(forms)}
    formats = {f"TFORM{n}": form for n, form in enumerate(forms, start=1)}
    return {"XTENSION": "BINTABLE", "BITPIX": 8} | shape | formats | cards, b"".join(rows)


def read(hdu):
    return [np.concatenate(parts) for parts in zip(*hdu.pieces(hdu.columns()), strict=True)]


@pytest.mark.parametrize(
    ("form", "width"),
    [("5A", 5), ("13X", 2), ("C", 8), ("2M", 32), ("1PE(9)", 8), ("QD", 16), ("0D", 0), ("0PE", 0)],
)
def test_columns_that_are_not_numbers_are_passed_over(save, form, width):
    rows = [struct.pack(f">h{width}xd", i, i / 3) for i in range(3)]
    assert_array_equal(read(save(*table(["I", form, "D"], rows))), [[0, 1, 2], [0, 1 / 3, 2 / 3]])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("tail", [b"", b"note", bytes(2880), b"x" * 5760], ids=len)
def test_bytes_after_a_primary_image_are_ignored(tmp_path, tail, pack):
    cards = header({"SIMPLE": 1, "BITPIX": 8, "NAXIS": 1, "NAXIS1": 3}).replace(b"1", b"T", 1)
    (path := tmp_path / "any.fits").write_bytes(pack(cards + b"\1\2\3".ljust(2880, b"\0") + tail))
    (hdu,) = list_hdus(str(path))
    assert_array_equal(hdu.image(), [1, 2, 3])


def test_rows_may_be_wider_than_their_columns(save):
    rows = [struct.pack(">2f3x", i, -i) for i in (1, 2)]
    assert_array_equal(read(save(*table(["2E"], rows))), [[1, -1, 2, -2]])


def test_repeated_names_and_needless_cards_do_no_harm(save):
    cards = {"TTYPE1": "x", "TTYPE2": "x", "TDIM1": "(7,7)", "TDISP2": "?", "THEAP": "no"}
    hdu = save(*table(["B", "B"], [b"\x01\xff"], **cards))
    assert [column.name for column in hdu.columns()] == ["x", "x"]
    assert_array_equal(read(hdu), [[1], [255]])


def test_an_undefined_logical_value_is_false(save):
    assert_array_equal(read(save(*table(["3L"], [b"TF\0"]))), [[1, 0, 0]])


@pytest.mark.parametrize(("form", "dtype"), [("B", "u1"), ("I", ">i2"), ("J", ">i4"), ("K", ">i8")])
def test_integers_are_scaled_in_double_precision_and_nulls_are_nan(save, form, dtype):
    data = np.array([3, 7, 101], dtype).tobytes()
    expected = [[3 * 0.1 + 4, np.nan, 101 * 0.1 + 4]]
    hdu = save(*table([f"3{form}"], [data], TSCAL1=0.1, TZERO1=4, TNULL1=7))
    assert_array_equal(read(hdu), expected)
    shape = {"BITPIX": 8 * len(data) // 3, "NAXIS": 2, "NAXIS1": 3, "NAXIS2": 1}
    hdu = save({"XTENSION": "IMAGE", **shape, "BSCALE": 0.1, "BZERO": 4, "BLANK": 7}, data)
    assert_array_equal(hdu.image(), expected)


def test_text_tables_as_fortran_writes_them(save):
    rows = [b"1.5D+02 a  2 ", b"1.0-100 b    ", b"******* c  4 "]
    cards = {"XTENSION": "TABLE", "TBCOL1": 11, "TBCOL2": 9, "TBCOL3": 1}
    values = read(save(*table(["I2", "A1", "E7.1"], rows, **cards)))
    assert_array_equal(values, [[2, np.nan, 4], [150, 1e-100, np.nan]])


@pytest.mark.parametrize(
    "cards",
    [
        *({"TFORM1": form} for form in ("", "Z", "2D", "9" * 12 + "D", 8)),
        *({"TFIELDS": count} for count in (2, -1, 10**15, "1")),
        {"TSCAL1": "two"},
        {"XTENSION": "TABLE", "TFORM1": "I8"},
        {"XTENSION": "TABLE", "TFORM1": "I8", "TBCOL1": 0},
        {"XTENSION": "TABLE", "TFORM1": "I8", "TBCOL1": 2},
        {"XTENSION": "TABLE", "TFORM1": "A", "TBCOL1": 1},
    ],
    ids=str,
)
def test_a_damaged_layout_is_refused(save, cards):
    with refused("damaged file"):
        read(save(*table(["D"], [b"12345678"], **cards)))


def test_a_compressed_table_is_never_in_memory_whole(save, monkeypatch):
    monkeypatch.setattr(binary, "_PIECE_BYTES", 2**16)
    hdu = save(*table(["1024D"], [bytes(8192)] * 2048), pack=gzip.compress)
    columns = hdu.columns()
    tracemalloc.start()
    try:
        count = sum(len(values) for (values,) in hdu.pieces(columns))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 2**21
    assert peak < 2**21  # The table holds 2**24 bytes.
