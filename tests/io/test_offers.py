"""Tables as other programs save them are read, and an offered cure gives the right values."""

import gzip
import tomllib

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from refusals import refused, warned

import mcsim
from mcsim.io.beams import read_beam
from mcsim.io.source import Source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CL = mcsim.Observation(nside=16, lmax=40, r=0.1).theory
ELL = np.arange(41)
DL = dict(zip(["TT", "EE", "BB", "TE"], CL * ELL * (ELL + 1) / (2 * np.pi), strict=False))


def table(path, order, header="", scale=1.0):
    columns = [ELL, *(scale * DL[name] for name in order.split())]
    np.savetxt(path, np.transpose(columns)[2:], header=header)
    return path


def offer(path, **facts):
    with pytest.raises(mcsim.InputError, match="for example") as refusal:
        mcsim.read_spectra(path, **facts)
    return tomllib.loads(f"a = {{{str(refusal.value).split('for example ')[1]}}}")["a"]


@pytest.mark.parametrize("order", ["TT EE BB TE", "TT TE EE BB", "TT EE TE BB"])
@pytest.mark.parametrize("scale", [1, 1e-12, 2.7255e6**-2])
def test_the_columns_that_are_offered_are_the_right_ones(order, scale, tmp_path):
    path = table(tmp_path / "t.txt", order, scale=scale)
    assert_allclose(mcsim.read_spectra(path, **offer(path)), CL)


def test_error_bars_are_not_offered_as_spectra(tmp_path):
    errors = DL["TT"] * np.sqrt(2 / (2 * ELL + 1))
    np.savetxt(tmp_path / "tt.txt", np.transpose([ELL, DL["TT"], errors, errors])[2:])
    assert offer(tmp_path / "tt.txt")["columns"] == ["ell", "TT", "-", "-"]
    with refused("unknown columns", "`columns`, `form` and `units`"):
        mcsim.read_spectra(table(tmp_path / "ee.txt", "EE BB"))


def test_names_are_found_in_a_sentence(tmp_path):
    path = table(
        tmp_path / "t.txt", "TT TE EE BB", "Lensed. The columns are: ell, TT, TE, EE and BB."
    )
    assert_allclose(mcsim.read_spectra(path), CL)
    with warned("unlike the cmb", "EE"):
        mcsim.read_spectra(path, columns=["ell", *DL], form="Dl", units="uK^2")


def test_the_unit_that_is_offered_fits(tmp_path):
    hp.write_cl(tmp_path / "k.fits", CL[:4] * 1e-12, dtype=float)
    assert offer(tmp_path / "k.fits") == {"units": "K^2"}


@pytest.mark.parametrize("save", [np.save, np.savetxt])
@pytest.mark.parametrize("rows", [np.transpose([*DL.values()]), CL[:4]], ids=["camb", "healpy"])
def test_arrays_saved_as_they_come(save, rows, tmp_path):
    save(tmp_path / "a.npy", rows if save is np.save or len(rows) > 4 else rows.T)
    assert_allclose(mcsim.read_spectra(tmp_path / "a.npy"), CL)


def test_a_cube_and_healpixs_nine_columns(tmp_path):
    np.save(tmp_path / "cube.npy", CL[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    names = ["TEMPERATURE", "GRADIENT", "CURL", "TG", "TC", "GC", "GT", "CT", "CG"]
    columns = [fits.Column(n, "D", array=a) for n, a in zip(names, [*CL, *CL[3:]], strict=True)]
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "nine.fits")
    for name in ("cube.npy", "nine.fits"):
        assert_allclose(mcsim.read_spectra(tmp_path / name), CL)


@pytest.mark.parametrize("polarised", [False, True])
def test_healpys_beam_saved_as_text(polarised, tmp_path):
    beam = hp.gauss_beam(0.05, 40, pol=polarised)
    np.savetxt(tmp_path / "b.txt", beam)
    wanted = beam.T[:2] if polarised else [beam, beam]
    assert_allclose(read_beam(Source(str(tmp_path / "b.txt")), 40).values, wanted)


@pytest.mark.parametrize("row", ['{},"1,040.5"', "{};1.040,5", "{} 1,040.5"])
def test_thousands_separators(row, tmp_path):
    (tmp_path / "t.csv").write_text("\n".join(["ell,Dl_TT", *map(row.format, range(2, 9))]))
    assert mcsim.read_spectra(tmp_path / "t.csv")[0, 2] == pytest.approx(1040.5 * np.pi / 3)


@pytest.mark.parametrize("piece", [b"1 2 3 4 5\n", b"\n", b","])
def test_a_small_file_that_swells_is_refused_before_it_is_parsed(piece, tmp_path, monkeypatch):
    monkeypatch.delattr("mcsim.io.text.split_cells")
    (tmp_path / "t.gz").write_bytes(gzip.compress(piece * 2_100_000, 1))
    with refused("too large"):
        mcsim.read_spectra(tmp_path / "t.gz")
