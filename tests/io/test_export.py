import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from refusals import refused

from mcsim.io import exports
from mcsim.io.exports import write_table
from mcsim.sphere.labels import named

THEORY = ("TT", "EE", "BB", "TE", "TB", "EB")
TYPES = dict(zip(THEORY, ("cl_00", "cl_ee", "cl_bb", "cl_0e", "cl_0b", "cl_eb"), strict=True))
TEXT = "données 'x'\n1 2 3"


def write_sacc(path, spectra, metadata, **rest):
    found = exports.Measurement(spectra=named(spectra), **rest)
    exports.write_sacc(path, found, None, metadata)


def band_powers(spectra=("BB", "TE"), bands=3):
    rng, shape = np.random.default_rng(3), (len(spectra), bands)
    return {
        "spectra": spectra,
        "ell": 3.5 + 4 * np.arange(bands),
        "values": rng.normal(size=shape),
        "windows": rng.normal(size=(*shape, 6, 14)),
        "covariance": np.cov(rng.normal(size=(shape[0] * bands, 30))).reshape(shape * 2),
        "flat_in": "Dl",
        "metadata": {"campaign": TEXT},
    }


def table():
    low = np.array([2, 6, 10])
    values = np.random.default_rng(4).normal(size=(2, 3))
    edges = {"ell_min": low, "ell_max": low + 3}
    labels = {"spectra": ("BB", "TE"), "flat_in": "Dl", "comments": [TEXT]}
    return {"values": values, "sigma": values**2} | edges | labels


@pytest.mark.parametrize(("spectra", "bands"), [(THEORY, 3), (("TE", "BB"), 2), (("TT",), 1)])
def test_sacc_reads_back(tmp_path, spectra, bands):
    sacc = pytest.importorskip("sacc")
    given = band_powers(spectra, bands)
    write_sacc(path := tmp_path / "out.fits", **given)
    data = sacc.Sacc.load_fits(str(path))
    assert list(data.tracers) == ["cmb"]
    assert_array_equal(data.mean, given["values"].ravel())
    assert_array_equal(data.covariance.dense.ravel(), given["covariance"].ravel())
    assert data.metadata["flat_in"] == "Dl"
    assert data.metadata["campaign"].encode().decode("unicode_escape") == TEXT
    for name, windows in zip(spectra, given["windows"], strict=True):
        ell, _, indices = data.get_ell_cl(TYPES[name], "cmb", "cmb", return_ind=True)
        assert_array_equal(ell, given["ell"])
        own = data.get_bandpower_windows(indices).weight
        assert_array_equal(own.T, windows[:, THEORY.index(name)])
        blocks = [data.tracers["cmb"].beam_extra[f"{name}_from_{theory}"] for theory in THEORY]
        assert_array_equal(np.transpose(blocks, (2, 0, 1)), windows)


def test_without_sacc_the_cure_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sacc", None)
    with refused("missing package", "pip install sacc"):
        write_sacc(tmp_path / "out.fits", **band_powers())


def test_table_reads_back(tmp_path):
    given = table()
    write_table(path := tmp_path / "out.txt", **given)
    columns = np.loadtxt(path).T
    assert_array_equal(columns[:3], [given["ell_min"] + 1.5, given["ell_min"], given["ell_max"]])
    assert_array_equal(columns[3::2], given["values"])
    assert_array_equal(columns[4::2], given["sigma"])
    assert "# ell ell_min ell_max Dl_BB sigma_BB Dl_TE sigma_TE\n" in path.read_text()


@pytest.mark.parametrize(("write", "given"), [(write_table, table), (write_sacc, band_powers)])
def test_unwritable_paths(tmp_path, write, given):
    pytest.importorskip("sacc")
    with refused("unwritable file", "out: "):
        write(tmp_path / "missing" / "out", **given())
    with refused("unwritable file", "regular file"):
        write(tmp_path, **given())
