import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from refusals import refused

from mcsim.io.source import Source
from mcsim.io.spectra import read_spectra

LMAX = 20
ELL = np.arange(26)
TO_DL = np.maximum(ELL * (ELL + 1), 1) / (2 * np.pi)
DL = {"TT": 1000.0 + ELL, "EE": (4 + ELL) / 2048, "BB": ELL / 16384, "TE": (12 - ELL) / 16}
CL = np.array([*DL.values(), 0 * ELL, 0 * ELL]) / TO_DL * (ELL >= 2)
CAMB = "#  L  TT  EE  BB  TE\n"
COLUMNS = ("ell", "TT", "EE", "BB", "TE")


def rows(order="TT EE BB TE", scale=1.0, first=2, delimiter=" ", ell="{}"):
    table = np.array([DL[name] * scale for name in order.split()]).T
    return "".join(
        delimiter.join([ell.format(i), *(f"{value:.9E}" for value in table[i])]) + "\n"
        for i in ELL[first:]
    )


@pytest.fixture
def read(tmp_path):
    def read(content, lmax=LMAX, **facts):
        path = tmp_path / "cl.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_spectra(Source(str(path), **facts), lmax)

    return read


FORMS = {
    "camb": CAMB + rows(),
    "planck": "L TT TE EE BB\n" + rows("TT TE EE BB"),
    "class": "# dimensionless total [l(l+1)/2pi] C_l's\n#\n# 1:l 2:TT 3:EE 4:TE 5:BB\n"
    + rows("TT EE TE BB", 2.7255e6**-2),
    "class as camb": "# total [l(l+1)/2pi] C_l's (units: [microK]^2)\n# 1:l 2:TT 3:EE 4:BB 5:TE\n"
    + rows(),
    "legend": "# Column 1 = multipole moment l\n"
    + "".join(f"# Column {i} = {name} power spectrum\n" for i, name in enumerate(DL, 2))
    + rows(),
    "title": "2018 best fit\n\nell tt ee bb te\n" + rows(),
    "Dl names": "l Dl_TT Dl_EE Dl_BB Dl_ET\n" + rows(),
    "Cl names": "l C_l^TT C_l^EE C_l^BB C_l^TE\n" + rows(scale=1 / TO_DL),
    "Cl in prose": "# C_l in K^2\n" + CAMB + rows(scale=1e-12 / TO_DL),
    "units in names": "ell DlTT [mK²] DlEE [mK²] DlBB [mK²] DlTE [mK²]\n" + rows(scale=1e-6),
    "from 0": CAMB + rows(first=0),
    "from 1, float l": CAMB + rows(first=1, ell="{:.3e}"),
    "descending": CAMB + "\n".join(rows().splitlines()[::-1]),
    "commas": "l,TT,EE,BB,TE\n" + rows(delimiter=","),
    "commas and spaces": CAMB + rows(delimiter=", "),
    "notes": ",l,TT,EE,BB,TE,note\n" + rows(delimiter=",", ell=",{}").replace("\n", ",ok\n"),
    "tabs": CAMB + rows(delimiter="\t"),
    "decimal commas": "l;TT;EE;BB;TE\n;;;;\n" + rows(delimiter=";").replace(".", ","),
    "tabs, decimal commas": CAMB + rows(delimiter="\t").replace(".", ","),
    "windows": "\ufeff" + (CAMB + rows()).replace("\n", "\r\n\r\n"),
    "utf-16": (CAMB + rows()).encode("utf-16"),
    "cp1252": ("# D_l in µK²\n" + CAMB + rows()).encode("cp1252"),
    "utf-32": (CAMB + rows()).encode("utf-32"),
    "cp1252, not in uK": ("# D_l in mK²\n" + CAMB + rows(scale=1e-6)).encode("cp1252"),
    "typographic minus": CAMB + rows().replace("-", "\N{MINUS SIGN}"),
    "fortran": CAMB + rows().replace("E", "D"),
    "fortran, no letter": CAMB + rows().replace("E+", "+0").replace("E-", "-0"),
    "gzip": gzip.compress((CAMB + rows()).encode()),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_spectra(read, name):
    reading = read(FORMS[name])
    assert_allclose(reading.values, CL[:, : LMAX + 1], rtol=1e-8)
    assert reading.warnings == ()


def test_stated_facts_override_the_header(read):
    text = "# K^2\nl Dl_TT Dl_TE Dl_EE Dl_BB\n" + rows(scale=1e-6 / TO_DL)
    reading = read(text, columns=COLUMNS, form="Cl", units="mK^2")
    assert_allclose(reading.values, CL[:, : LMAX + 1], rtol=1e-8)


def test_healpix_fits(tmp_path):
    hp.write_cl(path := tmp_path / "cl.fits", CL)
    assert_allclose(read_spectra(Source(str(path)), LMAX).values, CL[:, : LMAX + 1])


def test_ascii_fits_in_kelvin(tmp_path):
    columns = [fits.Column(n, "D23.15", "K^2", array=CL[i] / 1e12) for i, n in enumerate(DL)]
    fits.TableHDU.from_columns(columns).writeto(path := tmp_path / "cl.fits")
    assert_allclose(read_spectra(Source(str(path)), LMAX).values, CL[:, : LMAX + 1])


def test_missing_columns_are_zero_and_said_so(read):
    reading = read("l TT EE\n" + rows("TT EE"))
    assert_allclose(reading.values, CL[:, : LMAX + 1] * [[1], [1], [0], [0], [0], [0]])
    assert "BB TE missing" in reading.description


@pytest.mark.parametrize(
    ("text", "facts", "kind", "offer"),
    [
        (CAMB + rows(), {"form": "Cl"}, "unknown form", 'form = "Dl"'),
        (CAMB + rows(), {"units": "K^2"}, "implausible size", 'units = "uK^2"'),
    ],
    ids=["form", "unit"],
)
def test_a_stated_fact_that_the_values_belie_gets_a_warning(read, text, facts, kind, offer):
    reading = read(text, **facts)
    assert [(notice.kind, offer in notice) for notice in reading.warnings] == [(kind, True)]
    assert not reading.values[4:].any()


def without(ell, instead=""):
    lines = rows().splitlines(keepends=True)
    return CAMB + "".join([*lines[: ell - 2], instead, *lines[ell - 1 :]])


REFUSALS = [
    (rows(), {}, ["unknown columns", "columns = ", "form = "]),
    (rows(), {"columns": COLUMNS}, ["unknown form", 'form = "Dl"']),
    (CAMB + rows(scale=1 / TO_DL), {}, ["unknown form", 'form = "Cl"']),
    (CAMB + rows(scale=1e-12), {"form": "Dl"}, ["unknown unit", "units = "]),
    ("l Dl_TT\n" + rows("TT", 1 / TO_DL), {}, ["unknown form", 'example form = "Cl"']),
    ("# uK^2 or K^2\n" + CAMB + rows(), {}, ["unknown unit", "uk^2, k^2"]),
    (rows(), {"columns": ("ell", "TT")}, ["unknown columns", "5 columns", "`columns` names 2"]),
    (rows(), {"columns": ("-", *COLUMNS[1:])}, ["unknown columns", "column of l"]),
    ("l TT TT\n" + rows("TT TT"), {}, ["unknown columns", "two columns of TT"]),
    ("l Cl_TT Dl_EE\n" + rows("TT EE"), {}, ["unknown columns", "C_l", "D_l"]),
    (CAMB + rows(), {"lmax": 26}, ["missing multipoles", "l = 25"]),
    (without(9), {}, ["missing multipoles", "gap", "l = 8"]),
    (without(2), {}, ["missing multipoles", "l = 3"]),
    (without(9, "8 1 1 1 1\n"), {}, ["bad row", "l = 8"]),
    (without(9, "9.5 1 1 1 1\n"), {}, ["bad row", "l = 9.5 (line 9)"]),
    (without(9, "9 1 **** 1 1\n"), {}, ["not finite", "EE", "l = 9 (line 9)"]),
    (
        "l,TT,EE\n" + rows("TT", delimiter=",").replace("\n", ",\n"),
        {},
        ["not finite", "EE", "l = 2"],
    ),
    (without(9, "9 1 1 1\n"), {}, ["bad row", "line 9", "4 columns"]),
    (without(9, "next part\n"), {}, ["bad row", "line 9", "next part"]),
    (without(9, "9 1,009 1 1 1\n"), {}, ["mixed decimal marks", "line 9"]),
    (without(9, "9 1000 1 -1 1\n"), {}, ["unphysical spectra", "BB", "l = 9"]),
    (without(9, "9 1000 1 1 32\n"), {}, ["unphysical spectra", "TT*EE", "l = 9"]),
    (CAMB + rows(), {"frame": "galactic"}, ["inapplicable fact", "`frame`"]),
    (CAMB + rows(), {"hdu": 1}, ["inapplicable fact", "`hdu`"]),
    (gzip.compress(b"1" * 2**20) * 300, {}, ["too large", "256 MiB"]),
]


@pytest.mark.parametrize(
    ("content", "facts", "notice"), REFUSALS, ids=[" ".join(case[2]) for case in REFUSALS]
)
def test_refusals(read, content, facts, notice):
    with refused(*notice, "cl.txt: "):
        read(content, **facts)
