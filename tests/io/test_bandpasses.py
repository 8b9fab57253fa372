import numpy as np
import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from refusals import refused
from scipy.integrate import quad

from mcsim.base.errors import InputError
from mcsim.io.bandpasses import read_bandpass
from mcsim.io.objects import PythonObject
from mcsim.io.source import Source
from mcsim.observation.sky.foregrounds import Passband

GHZ, SHAPE = np.array([80.0, 81, 82, 83]), np.array([0.2, 1, 0.8, 0.1])


def read(tmp_path, columns, header="", **facts):
    np.savetxt(tmp_path / "band.txt", np.transpose(columns), header=header)
    return read_bandpass(Source(str(tmp_path / "band.txt"), **facts))


@pytest.mark.parametrize(
    ("columns", "header", "facts"),
    [
        ([GHZ, 3 * SHAPE], "", {}),
        ([GHZ[::-1], SHAPE[::-1], SHAPE], "freq [GHz], response, error", {}),
        ([1e9 * GHZ, SHAPE], "frequency_Hz transmission", {}),
        ([1e9 * GHZ, SHAPE], "", {"units": "Hz"}),
        ([GHZ / 29.9792458, SHAPE], "wavenumber (cm^-1)", {}),
        ([SHAPE, 1e3 * GHZ], "", {"field": (1, 0), "units": "MHz"}),
        ([SHAPE, GHZ], "response frequency", {}),
        ([[0, *GHZ], [0, *SHAPE]], "", {}),
    ],
)
def test_the_forms_in_which_it_comes(columns, header, facts, tmp_path):
    np.testing.assert_allclose(read(tmp_path, columns, header, **facts).values, [GHZ, SHAPE])


def test_a_spoilt_first_row_is_not_taken_for_a_header(tmp_path):
    (tmp_path / "band.csv").write_text("gain,GHz\n1,90\n0.8,90.1\n")
    assert read_bandpass(Source(str(tmp_path / "band.csv"))).values.tolist() == [
        [90, 90.1],
        [1, 0.8],
    ]
    for row in ("n/a,0.25", "#REF!,1", "#N/A,#N/A", "about 80,1", "80 GHz,1", "80,#VALUE!"):
        (tmp_path / "band.csv").write_text(f"GHz,gain\n{row}\n90,1\n100,0.8\n")
        with refused("bad row", "line 2"):
            read_bandpass(Source(str(tmp_path / "band.csv")))


@pytest.mark.parametrize(
    ("ghz", "shape"),
    [
        ([195, 255], [1, 1]),
        ([195, 195, 255, 255], [0, 1, 1, 0]),
        ([300, 255, 255, 195, 195, 0], [0, 0, 1, 1, 0, 0]),
        ([20, 27, 35], [0, 1, 0]),
    ],
)
@pytest.mark.parametrize(("response", "power"), [("intensity", 2), ("rayleigh_jeans", 0)])
def test_a_few_corners_give_the_integral_over_the_band(ghz, shape, response, power, tmp_path):
    band = Passband(*read(tmp_path, [ghz, shape], response=response).values)
    corners = np.array([ghz, shape])[:, :: 1 if ghz[0] < ghz[-1] else -1]

    def integral(index):
        def weighted(nu):
            return np.interp(nu, *corners) * nu ** (power + index)

        return quad(weighted, min(ghz), max(ghz), points=ghz)[0]

    for index in (-3, 1.6):
        wanted = integral(index) / integral(0)
        assert band.mean(lambda nu, n=index: nu**n) == pytest.approx(wanted, rel=1e-4)


def test_two_edges_in_an_array_may_lie_along_either_axis():
    edges = np.array([[195, 1], [255, 1]])
    first, second = (read_bandpass(Source(PythonObject.of_array(a))) for a in (edges, edges.T))
    assert first.digest == second.digest
    assert first.values[0, [0, -1]].tolist() == [195, 255]


@pytest.mark.parametrize("centre", [27, 150, 545])
def test_a_smooth_band_with_its_errors_and_faint_wings_is_left_as_it_is(centre, tmp_path):
    ghz = centre * np.arange(0.3, 2, 0.04)
    shape = np.exp(-(((ghz / centre - 1.02) / 0.15) ** 2)) + 1e-5 * np.cos(ghz)
    reading = read(tmp_path, [ghz, shape, 0.01 + 0.02 * shape])
    assert np.array_equal(reading.values, [ghz, shape / shape.max()])


def test_a_fits_table_states_its_own_unit(tmp_path):
    columns = [fits.Column("WAVENUMBER", "D", "1/cm", array=GHZ / 29.9792458)]
    columns.append(fits.Column("TRANSMISSION", "D", array=SHAPE))
    fits.BinTableHDU.from_columns(columns).writeto(tmp_path / "band.fits")
    found = read_bandpass(Source(str(tmp_path / "band.fits")))
    np.testing.assert_allclose(found.values, [GHZ, SHAPE])
    assert "in 1/cm converted to GHz" in found.description


def test_plancks_own_file_has_its_published_centre(public_data):
    source = Source(str(public_data / "beams/LFI_RIMO_R3.31.fits"), hdu="BANDPASS_030")
    band = Passband(*read_bandpass(source).values)
    assert band.mean(lambda ghz: ghz) == pytest.approx(28.4, abs=0.5)


@pytest.mark.parametrize(
    ("columns", "header", "notice"),
    [
        ([1e9 * GHZ, SHAPE], "", ["unknown unit", 'units = "Hz"']),
        ([1e9 * GHZ, SHAPE], "nu (GHz)", ["unknown unit", 'units = "Hz"']),
        ([GHZ - 85, SHAPE], "", ["bad bandpass", "frequency -5"]),
        ([SHAPE, GHZ], "", ["unknown columns", "field = [1, 0]"]),
        ([GHZ, 10 * np.log10(SHAPE)], "", ["bad bandpass", "dB"]),
        ([GHZ, [1, 2, np.nan, 1]], "", ["not finite", "(line 3)"]),
        ([300 / GHZ, SHAPE], "wavelength (mm)", ["unknown unit", "units = "]),
        ([GHZ / 30, SHAPE], "wavenumber", ["unknown unit", 'units = "1/cm"']),
        ([GHZ], "", ["bad bandpass", "one column"]),
    ],
)
def test_what_cannot_be_a_bandpass_is_refused(columns, header, notice, tmp_path):
    with refused(*notice):
        read(tmp_path, columns, header)


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(st.floats(-1, 3000), st.floats()), min_size=1, max_size=5))
def test_any_numbers_are_refused_or_give_a_sound_conversion(tmp_path, rows):
    try:
        band = Passband(*read(tmp_path, np.transpose(sorted(rows))).values)
    except InputError:
        return
    assert 0.99 < band.cmb_per_antenna < np.inf
