import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from mcsim.base.errors import InputError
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
    ("text", "facts", "warning"),
    [
        (CAMB + rows(), {"form": "Cl"}, 'form = "Dl"'),
        (CAMB + rows(), {"units": "K^2"}, "implausible"),
    ],
    ids=["form", "unit"],
)
def test_a_stated_fact_that_the_values_belie_gets_a_warning(read, text, facts, warning):
    reading = read(text, **facts)
    assert [warning in line for line in reading.warnings] == [True]
    assert not reading.values[4:].any()


def without(ell, instead=""):
    lines = rows().splitlines(keepends=True)
    return CAMB + "".join([*lines[: ell - 2], instead, *lines[ell - 1 :]])


REFUSALS = {
    "no header.*columns = .*form = ": (rows(), {}),
    "whether it holds C_l.*Dl": (rows(), {"columns": COLUMNS}),
    'whether it holds C_l.*form = "Cl"': (CAMB + rows(scale=1 / TO_DL), {}),
    "no unit.*units = ": (CAMB + rows(scale=1e-12), {"form": "Dl"}),
    'read as Dl.*example form = "Cl"': ("l Dl_TT\n" + rows("TT", 1 / TO_DL), {}),
    "several units": ("# uK^2 or K^2\n" + CAMB + rows(), {}),
    "has 5 columns but `columns` names 2": (rows(), {"columns": ("ell", "TT")}),
    "needs a column of l": (rows(), {"columns": ("-", *COLUMNS[1:])}),
    "two columns of TT": ("l TT TT\n" + rows("TT TT"), {}),
    "mixes": ("l Cl_TT Dl_EE\n" + rows("TT EE"), {}),
    "ends at l = 25": (CAMB + rows(), {"lmax": 26}),
    "gap after l = 8": (without(9), {}),
    "starts at l = 3": (without(2), {}),
    "l = 8 more than once": (without(9, "8 1 1 1 1\n"), {}),
    "l = 9.5 .line 9.": (without(9, "9.5 1 1 1 1\n"), {}),
    "EE has no finite number at l = 9 .line 9.": (without(9, "9 1 **** 1 1\n"), {}),
    "EE has no finite number at l = 2": (
        "l,TT,EE\n" + rows("TT", delimiter=",").replace("\n", ",\n"),
        {},
    ),
    "line 9 has 4 columns": (without(9, "9 1 1 1\n"), {}),
    "line 9 is not a row": (without(9, "next part\n"), {}),
    "one decimal mark": (without(9, "9 1,009 1 1 1\n"), {}),
    "BB is negative at l = 9": (without(9, "9 1000 1 -1 1\n"), {}),
    r"exceeds TT\*EE at l = 9": (without(9, "9 1000 1 1 32\n"), {}),
    "`frame` does not apply": (CAMB + rows(), {"frame": "galactic"}),
    "`hdu` applies to FITS": (CAMB + rows(), {"hdu": 1}),
    "limit of 256 MiB": (gzip.compress(b"1" * 2**20) * 300, {}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(read, message):
    content, facts = REFUSALS[message]
    with pytest.raises(InputError, match=f"cl.txt: .*{message}"):
        read(content, **facts)
