import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from refusals import refused

from mcsim.base.errors import InputError
from mcsim.grids.frames import rotate_weight_map
from mcsim.grids.healpix import Healpix
from mcsim.io import binary
from mcsim.io.maps import read_sky_map, write_sky_map
from mcsim.io.pixel_noise import read_noise_matrix
from mcsim.io.source import Source, facts_as_keywords
from mcsim.io.weights import read_weight_map

NSIDE, NPIX = 16, 3072
SKY = np.random.default_rng(1).integers(-100, 100, (3, NPIX)).astype(float)
MASK = (SKY[0] > -30).astype(float)
IQU = ("I_STOKES", "Q_STOKES", "U_STOKES")
MATRIX = np.outer([9, 1, 2, 4, -1, 5], 1 + np.arange(NPIX) % 7).astype(float)
ENTRIES = ("II", "IQ", "IU", "QQ", "QU", "UU")


@pytest.fixture
def save(tmp_path):
    """Write columns as a HEALPix table. A card given as None is left out."""

    def save(rows, names=IQU, form="D", unit="uK", name="map.fits", **cards):
        repeat = int(form[:-1] or 1)
        columns = [
            fits.Column(f"C{i}", form, unit, array=np.reshape(row, (-1, repeat)).squeeze())
            for i, row in enumerate(np.atleast_2d(rows))
        ]
        cards = {"NSIDE": NSIDE, "ORDERING": "RING"} | cards
        header = fits.Header({key: value for key, value in cards.items() if value is not None})
        path = tmp_path / name
        fits.BinTableHDU.from_columns(columns, header).writeto(path, overwrite=True)
        data = path.read_bytes()
        for i, label in enumerate(names):  # astropy would refuse repeated names
            data = data.replace(f"'C{i}      '".ljust(30).encode(), f"'{label}'".ljust(30).encode())
        path.write_bytes(data)
        return str(path)

    return save


@pytest.mark.parametrize("form", ["D", "E", "1024E", "I", "J", "1024K"])
def test_any_column_type_gives_the_same_numbers(save, form, monkeypatch):
    monkeypatch.setattr(binary, "_PIECE_BYTES", 5000)
    reading = read_sky_map(Source(save(SKY, form=form)))
    assert_array_equal(reading.values, SKY)
    assert (reading.values.dtype, reading.warnings, reading.frame) == (np.float64, (), None)


def test_nested_iau_kelvin_is_converted_and_said_so(save):
    stored = hp.reorder(SKY, r2n=True) * [[1e-6], [1e-6], [-1e-6]]
    path = save(stored, unit="K_CMB", ORDERING="Nested", POLCCONV="IAU", COORDSYS="C")
    reading = read_sky_map(Source(path))
    assert_allclose(reading.values, SKY)
    assert reading.frame == "equatorial"
    assert all(word in reading.description for word in ("NESTED", "IAU", "K_CMB"))


def test_stated_facts_override_the_header(save):
    path = save(SKY / 1e3, unit="Jy/sr", ORDERING="NESTED", POLCCONV="IAU", COORDSYS="G")
    source = Source(path, units="mK", ordering="RING", convention="COSMO", frame="ecliptic")
    reading = read_sky_map(source)
    assert_allclose(reading.values, SKY)
    assert reading.frame == "ecliptic"


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("K", 1e6), ("Kcmb", 1e6), ("mK, thermodynamic", 1e3), ("muK", 1), ("µK_CMB", 1)],
)
def test_units(save, unit, factor):
    assert_allclose(read_sky_map(Source(save(SKY / factor), units=unit)).values, SKY)


@pytest.mark.parametrize(("unit", "factor"), [("K", 1), ("mK", 1), ("uK", 1e-3), ("uK", 1e-6)])
def test_an_absurd_unit_gets_a_warning(save, unit, factor):
    (warning,) = read_sky_map(Source(save(SKY * factor, unit=unit))).warnings
    assert warning.kind == "implausible size"
    assert "--units" in warning


@pytest.mark.parametrize(
    ("written", "stated", "kind", "named"),
    [
        ({"unit": None}, {}, "unknown unit", ['units = "mK"', "--units"]),
        ({"unit": "K_RJ"}, {}, "wrong unit", ["K_RJ"]),
        ({"unit": "MJy/sr"}, {}, "wrong unit", ["MJy/sr"]),
        ({"unit": "K^2"}, {}, "unknown unit", ["K^2"]),
        ({"ORDERING": None}, {}, "unknown ordering", ['ordering = "ring"', "--ordering"]),
        ({"POLCCONV": "other"}, {}, "unknown convention", ["--convention"]),
        ({"COORDSYS": "Z"}, {}, "unknown frame", ["--frame"]),
        ({"NSIDE": 32}, {}, "not a map", ["3072", "NSIDE 32", "12288"]),
        ({"NSIDE": 2**29}, {}, "too large", ["NSIDE"]),
        ({"names": ("T", "E", "B")}, {}, "unknown columns", ["--field"]),
        ({"names": ("x", "x", "x")}, {"field": "x"}, "unknown columns", ["'x'", "3 columns"]),
        ({}, {"field": 3}, "unknown columns", ["column 3", "0 columns"]),
        ({}, {"field": (1, 1)}, "unknown columns", ["twice"]),
        ({}, {"field": ()}, "unknown columns", ["0 columns"]),
        ({}, {"hdu": 4}, "unknown hdu", ["hdu = 1"]),
        ({}, {"form": "Cl"}, "inapplicable fact", ["`form`"]),
    ],
)
def test_sky_map_refusals(save, written, stated, kind, named):
    with refused(kind, "map.fits: ", *named):
        read_sky_map(Source(save(SKY, **written), **stated))


def test_the_library_asks_for_keywords_and_names_no_flag(save):
    source = Source(save(SKY, unit=None))
    with refused("unknown unit", "by keyword") as refusal, facts_as_keywords():
        read_sky_map(source)
    assert str(refusal.value).endswith('for example units = "mK"')
    with refused("unknown unit", "beside `file`", "--units mK"):
        read_sky_map(source)


def test_unseen_pixels_are_nan(save):
    sky = SKY.copy()
    sky[0, :5] = [np.nan, np.inf, -np.inf, hp.UNSEEN, -999]
    expected = SKY.copy()
    expected[0, :5] = np.nan
    assert_array_equal(read_sky_map(Source(save(sky, form="E", BAD_DATA=-999))).values, expected)


def test_partial_sky(save):
    pixels = np.array([700, 3, 3071])
    cards = {"names": ("PIXEL", *IQU), "INDXSCHM": "EXPLICIT", "ORDERING": "NESTED"}
    ring = hp.nest2ring(NSIDE, pixels)
    values = read_sky_map(Source(save([pixels, *SKY[:, ring]], **cards))).values
    assert_array_equal(values[:, ring], SKY[:, ring])
    assert np.isfinite(values).sum() == 9
    for index, message in [([1, 2, 1], "more than once"), ([1, 2, NPIX], "do not exist")]:
        with refused("bad pixel index", message):
            read_sky_map(Source(save([index, *SKY[:, ring]], **cards)))


@pytest.mark.parametrize(
    ("names", "field", "expected"),
    [
        (("U_STOKES", "TEMPERATURE", "Q_POLARISATION"), None, (1, 2, 0)),
        (("simulation",) * 3, None, (0, 1, 2)),
        (("HITS", "I_STOKES", "II_COV"), None, (1, None, None)),
        (("Q", "U", "N_OBS"), None, (None, 0, 1)),
        (("a", "b", "c"), (2, "A", 1), (2, 0, 1)),
        (IQU, 0, (0, None, None)),
    ],
)
def test_columns_by_name_position_or_field(save, names, field, expected):
    reading = read_sky_map(Source(save(SKY, names), field=field))
    for row, column in zip(reading.values, expected, strict=True):
        assert_array_equal(row, np.nan if column is None else SKY[column])
    assert ("alone" in reading.description) == (None in expected)


@pytest.mark.parametrize("array", [SKY, SKY.T, SKY.astype(">f4"), SKY.astype(np.int16)])
def test_arrays(tmp_path, array):
    np.save(path := tmp_path / "map.npy", array)
    fits.writeto(image := tmp_path / "image.fits", array)
    for file in (path, image):
        assert_array_equal(read_sky_map(Source(str(file), units="uK", ordering="ring")).values, SKY)
        with refused("unknown ordering", "ordering"):
            read_sky_map(Source(str(file), units="uK"))


def test_a_pickle_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(path := tmp_path / "map.npy", np.array([Trap()]), allow_pickle=True)
    (packed := tmp_path / "map.npy.gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, packed):
        with refused("damaged file", "numpy.save"):
            read_weight_map(Source(str(file), ordering="ring"), Healpix(1))
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(("form", "dtype"), [("B", np.uint8), ("L", bool), ("1024J", int)])
@pytest.mark.parametrize("nside", [4, 16, 32])
def test_a_mask_is_regridded_in_floating_point(save, form, dtype, nside):
    reading = read_weight_map(Source(save(MASK.astype(dtype), ["MASK"], form)), Healpix(nside))
    assert_allclose(reading.values, hp.ud_grade(MASK, nside))
    assert ("regridded" in reading.description) == (nside != NSIDE)


def test_unseen_weights_count_as_zero_in_a_nested_file(save):
    stored = hp.reorder(np.where(MASK, 1, hp.UNSEEN), r2n=True)
    reading = read_weight_map(
        Source(save(stored, form="E", ORDERING="NEST", COORDSYS="E")), Healpix(8)
    )
    assert_allclose(reading.values, hp.ud_grade(MASK, 8))
    assert reading.frame == "ecliptic"


def test_scaled_integers(save):
    path = save(MASK * 10 - 5, form="I")
    fits.setval(path, "TSCAL1", value=0.1, ext=1)
    fits.setval(path, "TZERO1", value=0.5, ext=1)
    assert_allclose(read_weight_map(Source(path), Healpix(NSIDE)).values, MASK)


@pytest.mark.parametrize(
    ("rows", "nside", "refusal"),
    [
        (0 * MASK, 16, ["empty map"]),
        (MASK - 0.5, 16, ["negative weights"]),
        ([MASK, 1 - MASK], 16, ["unknown columns", "field = 0"]),
        (MASK, 12, ["wrong nside", "nside 12"]),
    ],
)
def test_weight_map_refusals(save, rows, nside, refusal):
    with refused(*refusal):
        read_weight_map(Source(save(rows)), Healpix(nside))


def test_rotation_moves_a_cap_and_keeps_it_binary():
    cap = (hp.pix2vec(32, np.arange(12288))[2] > 0.8).astype(float)
    rotated = rotate_weight_map(cap, "ecliptic", "galactic")
    assert set(rotated) == {0, 1}
    assert rotated.mean() == pytest.approx(cap.mean(), rel=0.02)
    centre = np.array(hp.pix2vec(32, np.arange(12288))) @ rotated
    assert_allclose(np.ravel(hp.vec2ang(centre, lonlat=True)), [96.38, 29.81], atol=0.2)


def test_rotation_interpolates_smooth_weights():
    vectors = np.array(hp.pix2vec(32, np.arange(12288)))
    rotated = rotate_weight_map(2 + vectors[2], "ecliptic", "galactic")
    assert_allclose(rotated, 2 + hp.ang2vec(96.38, 29.81, lonlat=True) @ vectors, atol=2e-3)


def test_noise_matrix_among_other_columns_in_iau_kelvin(save):
    stored = MATRIX * 1e-12 * np.array([[1], [1], [-1], [1], [-1], [1]])
    names = (*IQU, "HITS", *(f"{entry}_COV" for entry in ENTRIES[::-1]))
    path = save([*SKY, MASK, *stored[::-1]], names, unit="(K_CMB)^2", POLCCONV="IAU")
    assert_allclose(read_noise_matrix(Source(path), Healpix(NSIDE)).values, MATRIX)


@pytest.mark.parametrize("nside", [4, 32])
def test_regridded_noise_keeps_its_white_power(save, nside):
    values = read_noise_matrix(Source(save(MATRIX, ENTRIES, unit="uK^2")), Healpix(nside)).values
    assert_allclose(values / nside**2, hp.ud_grade(MATRIX, nside) / NSIDE**2)


def test_unseen_noise(save):
    stored = np.ones((3, NPIX))
    stored[:, :4], stored[1, 4] = 0, hp.UNSEEN
    path = save(stored, ("II", "QQ", "UU"), unit="uK2", ORDERING="NESTED")
    values = hp.reorder(read_noise_matrix(Source(path), Healpix(8)).values, r2n=True)
    assert_allclose(values[:, :3].T, np.outer([np.nan, 1 / 3, 1 / 4], [1, 0, 0, 1, 0, 1]))


@pytest.mark.parametrize("entries", [[9, 4, 5, 1, 2, -1], [1, 0.9, 0.9, 1, -0.9, 1]])
def test_noise_must_be_a_covariance(save, entries):
    with refused("not a covariance"):
        read_noise_matrix(
            Source(save(np.outer(entries, MASK), "abcdef", unit="uK^2")), Healpix(NSIDE)
        )


@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz"])
def test_a_written_map_reads_back(tmp_path, name):
    text = "données 'x' <b>\n" * 9
    sky = np.where(MASK, SKY / 3, np.nan)
    cards = {"CAMPAIGN": text, "realisation": 7, "ORDERING": "NESTED"}
    write_sky_map(path := tmp_path / name, sky, grid=Healpix(NSIDE), frame="ecliptic", cards=cards)
    reading = read_sky_map(Source(str(path)))
    assert_array_equal(reading.values, sky)
    assert reading.frame == "ecliptic"
    assert_array_equal(hp.read_map(path, field=None), np.nan_to_num(sky, nan=hp.UNSEEN))
    header = fits.getheader(path, 1)
    assert header["CAMPAIGN"].encode().decode("unicode_escape") == text
    assert (header["realisation"], header["POLCCONV"]) == (7, "COSMO")
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "small.fits"
    write_sky_map(path, SKY[:, :12], grid=Healpix(1), frame="galactic", cards={})
    return path, path.read_bytes()


def _claim_rows(data, rows):
    return data.replace(b"NAXIS2  = %20d" % 12, b"NAXIS2  = %20d" % rows)


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda data: data[:5800], "damaged file"),
        (lambda data: data[:3000], "damaged file"),
        (lambda data: data[:2880], "damaged file"),
        (lambda data: b"", "damaged file"),
        (lambda data: b"1 2 3", "not a map"),
        (lambda data: gzip.compress(data)[:-20], "damaged file"),
        (lambda data: gzip.compress(data)[:-8] + bytes(8), "damaged file"),
        (lambda data: _claim_rows(data, 10**19), "damaged file"),
        (lambda data: gzip.compress(_claim_rows(data, 10**9)), "too large"),
        (lambda data: gzip.compress(data) + gzip.compress(bytes(2**20)) * 300, "too large"),
    ],
)
def test_spoilt_files(small_file, spoil, kind):
    path, data = small_file
    path.write_bytes(spoil(data))
    with refused(kind, "small.fits: "):
        read_sky_map(Source(str(path)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data[: 2 * 2880 + 12 * 24],
        lambda data: data + b"a note at the end",
        lambda data: data + bytes(2880),
        lambda data: data.replace(b"/ extension name", b"/ extension n\xe4me"),
        lambda data: data.replace(b"'RING    '", b"RING      "),
    ],
    ids=["no padding", "trailing text", "trailing zeros", "not ASCII", "no quotes"],
)
def test_a_file_that_bends_the_standard_is_read(small_file, change, pack):
    path, data = small_file
    assert change(data) != data
    path.write_bytes(pack(change(data)))
    assert_array_equal(read_sky_map(Source(str(path))).values, SKY[:, :12])


@settings(max_examples=200)
@given(
    st.integers(0, 40),
    st.sampled_from(["", "T", "-1", "0", "3", "1.5", "1E999", "9" * 19, "'", "'3A'", "'0D'", "é"]),
)
def test_any_header_value_gives_a_map_or_a_refusal(small_file, card, value):
    path, data = small_file
    start = 80 * card + (2880 - 400) * (card > 4) + 10
    path.write_bytes(data[:start] + value.encode("latin-1").ljust(70) + data[start + 70 :])
    try:
        assert read_sky_map(Source(str(path))).values.shape == (3, 12)
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("rows", [SKY, MASK], ids=["sky", "mask"])
def test_a_whole_map_that_is_labelled_explicit_is_read(save, rows):
    read = read_sky_map if rows is SKY else read_weight_map
    reading = read(Source(save(rows, IQU[: np.ndim(rows) ** 2], INDXSCHM="EXPLICIT")))
    assert_array_equal(reading.values, rows)
    assert "labelled EXPLICIT, but read as a whole map" in reading.description


@pytest.mark.parametrize(
    ("extensions", "columns"),
    [
        (["", "", ""], ["SIGNAL"] * 3),
        (["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"], ["SIGNAL"] * 3),
        (["", "", ""], IQU),
        (["Q_POLARISATION", "U_POLARISATION"], ["SIGNAL"] * 2),
    ],
)
def test_a_cut_sky_file_with_an_extension_for_each_of_i_q_and_u(extensions, columns, tmp_path):
    wanted, tables = np.full_like(SKY, np.nan), [fits.PrimaryHDU()]
    for row, name, column in zip(range(3 - len(columns), 3), extensions, columns, strict=True):
        pixels = np.arange(row, NPIX, 2)
        wanted[row, pixels] = SKY[row, pixels]
        held = {"PIXEL": pixels, column: SKY[row, pixels], "N_OBS": pixels, "SERROR": pixels}
        header = fits.Header({"NSIDE": NSIDE, "ORDERING": "RING", "INDXSCHM": "EXPLICIT"})
        made = [fits.Column(key, "D", "uK", array=values) for key, values in held.items()]
        tables.append(fits.BinTableHDU.from_columns(made, header, name=name or None))
    fits.HDUList(tables).writeto(path := str(tmp_path / "cut.fits"))
    assert_array_equal(read_sky_map(Source(path)).values, wanted)
    with refused("inapplicable fact", "`hdu`", "`field`"):
        read_sky_map(Source(path, hdu=2))
