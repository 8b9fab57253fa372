"""A doubtful input is refused. What the refusal offers reads it rightly."""

import tomllib
from functools import partial

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from refusals import refused
from scipy import sparse

import mcsim
from mcsim.assembly.inputs import at_face_value
from mcsim.grids.healpix import Healpix
from mcsim.io.bandpasses import read_bandpass
from mcsim.io.beams import read_beam
from mcsim.io.matrices import read_dense_covariance, read_filter_matrix
from mcsim.io.noise import read_noise_spectrum
from mcsim.io.objects import PythonObject
from mcsim.io.pixel_noise import read_noise_matrix
from mcsim.io.source import Source
from mcsim.io.spectra import read_foreground_spectra, read_spectra
from mcsim.io.weights import read_weight_map
from mcsim.observation.sky import theory

LMAX = 30
ELL = np.arange(41)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
CL = theory.scalar_spectra("planck2018", 40)
TT, EE, BB, TE, ZERO = CL[:5]
DUST = np.r_[0, 0, ELL[2:] ** -2.4]
HELD = DUST[ELL.clip(2)]
BEAM, WHITE = hp.gauss_beam(0.1, 40), np.full(41, 1e-4)
GHZ = np.arange(1.0, 300)
BAND, LOW_BAND = (np.exp(-(((GHZ - centre) / 19) ** 8)) for centre in (148, 93))
HITS = 2 + hp.pix2vec(8, np.arange(768))[0]

SPECTRA, BEAMS = partial(read_spectra, lmax=LMAX), partial(read_beam, lmax=LMAX)
FOREGROUND = partial(read_foreground_spectra, lmax=LMAX, cmb_per_antenna=1)
NOISE = partial(read_noise_spectrum, lmax=LMAX)
MASK, MATRIX = (
    partial(read_weight_map, grid=Healpix(4)),
    partial(read_noise_matrix, grid=Healpix(8)),
)


@pytest.fixture
def source(tmp_path):
    """The source of an array or, with a header, of a text table with those columns."""

    def source(columns, header=None, /, **facts):
        if header is None:
            return Source(PythonObject.of_array(np.array(columns)), **facts)
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header)
        return Source(str(tmp_path / "table.txt"), **facts)

    return source


def as_offered(read, source):
    with pytest.raises(mcsim.InputError, match="for example") as refusal:
        read(source)
    offer = tomllib.loads(f"a = {{{str(refusal.value).partition('for example ')[2]}}}")["a"]
    assert offer == refusal.value.offer
    reading = read(source.stating(offer))
    assert not reading.warnings
    return reading.values


def only(ee=ZERO, bb=ZERO):
    return [ZERO, ee, bb, ZERO, ZERO, ZERO]


ODD = [*CL[:4], 1e-3 * TE, 1e-5 * EE]
PADDED = CL * (ELL <= 33)
OFFERS = {
    "C_l from l = 2": (SPECTRA, CL[:4, 2:], None, {}, CL),
    "C_l from l = 1": (SPECTRA, CL[:4, 1:], None, {}, CL),
    "D_l from l = 2": (SPECTRA, (CL * TO_DL)[:4, 2:], None, {"form": "Dl"}, CL),
    "D_l from l = 2, with no form": (SPECTRA, (CL * TO_DL)[:4, 2:], None, {}, CL),
    "EE from l = 2": (SPECTRA, [EE[2:]], None, {"columns": ("EE",)}, only(EE)),
    "EE as D_l": (SPECTRA, [EE * TO_DL], None, {"columns": ("EE",)}, only(EE)),
    "dimensionless D_l": (SPECTRA, CL * TO_DL / 2.7255e6**2, None, {}, CL),
    "padded, in K^2": (SPECTRA, 1e-12 * PADDED, None, {}, CL),
    "Planck's order": (SPECTRA, [TT, TE, EE, BB], None, {}, CL),
    "healpy's six": (SPECTRA, [*ODD[:4], ODD[5], ODD[4]], None, {}, ODD),
    "mcsim's six": (SPECTRA, ODD, None, {}, ODD),
    "EE below 0 far out": (SPECTRA, [ELL, TT, TE, EE - (ELL == 40), BB], "", {}, CL),
    "dust from l = 2": (FOREGROUND, [DUST[2:]], None, {"columns": ("BB",)}, only(bb=DUST)),
    "beam in steradians": (BEAMS, [ELL, 4e-8 * BEAM], "", {}, [BEAM] * 2),
    "beam 5% high": (BEAMS, [1.05 * BEAM], None, {}, [BEAM] * 2),
    "beam with errors": (BEAMS, [ELL, BEAM, 1e-3 * BEAM], "", {}, [BEAM] * 2),
    "errors, then beam": (BEAMS, [ELL, 1e-4 * ELL, 9 * BEAM], "", {}, [BEAM] * 2),
    "errors headed E": (BEAMS, [ELL, BEAM, 1e-3 + 0 * ELL], "l T E", {}, [BEAM] * 2),
    "B_l^2": (BEAMS, [ELL, BEAM**2], "ell B_l^2", {}, [BEAM] * 2),
    "B_l², picked": (BEAMS, [ELL, BEAM**2], "ell B_l²", {"field": 1}, [BEAM] * 2),
    "square in a title": (BEAMS, [ELL, 7 * BEAM**2], "the beam squared", {}, [BEAM] * 2),
    "noise of B": (NOISE, [ELL, WHITE, WHITE], "B modes", {}, [ZERO, WHITE, WHITE]),
    "noise of B, picked": (NOISE, [ELL, ELL, WHITE], "(BB)", {"field": 2}, [ZERO, WHITE, WHITE]),
    "noise as D_l": (NOISE, [WHITE * TO_DL], None, {}, [WHITE, ZERO, ZERO]),
    "noise headed D_l": (NOISE, [ELL, DUST * TO_DL], "D_l in uK^2\nl TT", {}, [HELD, ZERO, ZERO]),
    "noise in K^2": (NOISE, [1e-12 * WHITE], None, {}, [WHITE, ZERO, ZERO]),
    "noise with TE": (NOISE, [ELL, WHITE, WHITE], "l TT TE", {}, [WHITE, ZERO, ZERO]),
}


@pytest.mark.parametrize("name", OFFERS)
def test_an_offer_gives_the_right_values(source, name):
    read, columns, header, facts, wanted = OFFERS[name]
    values = as_offered(read, source(columns, header, **facts))
    assert_allclose(values, np.array(wanted)[:, : LMAX + 1])


@pytest.mark.parametrize("scale", [1, 4e-8])
def test_a_beam_from_l_2(source, scale):
    given = source([BEAM[2:]]) if scale == 1 else source([ELL[2:], scale * BEAM[2:]], "")
    assert_allclose(as_offered(BEAMS, given)[0, 2:], BEAM[2 : LMAX + 1])


@pytest.mark.parametrize("fwhm", [0.02, 0.1])
def test_noise_that_rises_like_a_beam(source, fwhm):
    rising = WHITE / hp.gauss_beam(fwhm, 40) ** 2
    with refused("may be deconvolved", "for example deconvolved = true"):
        NOISE(source([rising]))
    for deconvolved in (True, False):
        assert_allclose(
            NOISE(source([rising], deconvolved=deconvolved)).values[0, 2:], rising[2:31]
        )


@pytest.mark.parametrize(
    "noise",
    [0.3 * (GHZ == 3), 600.0 * (GHZ == 1), 500 * np.cos(GHZ) * (GHZ < 9), 0.1 * (GHZ > 270)],
    ids=["bump", "spike", "either sign", "far above"],
)
def test_the_noise_in_the_wings_of_a_bandpass_is_cut(source, noise):
    ghz, transmission = as_offered(read_bandpass, source([GHZ, BAND + noise], ""))
    assert_allclose(np.interp(GHZ, ghz, transmission), BAND, atol=1e-9)


@pytest.mark.parametrize("header", ["freq_GHz RJ_response", "to a Rayleigh-Jeans source"])
def test_the_response_to_a_rayleigh_jeans_source(source, header):
    ghz, transmission = as_offered(read_bandpass, source([GHZ, BAND], header))
    assert_allclose(transmission * ghz**2 / (transmission * ghz**2).max(), BAND)


def test_nested_arrays(source):
    nested = hp.reorder(HITS, r2n=True)
    assert_allclose(as_offered(MASK, source(nested)), hp.ud_grade(HITS, 4))
    assert_allclose(as_offered(MATRIX, source([nested] * 3))[0], HITS)
    matrix = Source(PythonObject.of_array(sparse.diags_array(np.tile(nested, 2))))
    assert_allclose(
        as_offered(partial(read_filter_matrix, grid=Healpix(8)), matrix).diagonal()[:768], HITS
    )


@pytest.mark.parametrize("read", [read_filter_matrix, read_dense_covariance])
def test_a_matrix_in_a_file_needs_its_ordering(read, tmp_path):
    rings = np.tile(hp.pix2ang(2, np.arange(48))[0], 2)
    ring = np.eye(96) + np.equal.outer(rings, rings)
    order = (hp.nest2ring(2, np.arange(48)) + np.array([[0], [48]])).ravel()
    nested, path = ring[np.ix_(order, order)], str(tmp_path / "m.npz")
    if read is read_filter_matrix:
        sparse.save_npz(path, sparse.csr_array(nested))
    else:
        np.savez(path, nested)
    with refused("unknown ordering", 'ordering = "ring"', 'ordering = "nested"'):
        read(Source(path), Healpix(2))
    assert not (read(Source(path, ordering="nested"), Healpix(2)).values - ring).any()
    assert not (at_face_value(partial(read, grid=Healpix(2)), Source(path)).values - nested).any()


def test_a_matrix_that_is_named_as_an_inverse(tmp_path):
    np.save(path := str(tmp_path / "Ninv.npy"), np.eye(24))
    with refused("may be inverse", "for example inverse = true"):
        read_dense_covariance(Source(path, ordering="ring"), Healpix(1))


FAINT = [*CL[:4], 1e-6 * EE, 2e-6 * EE]
COLUMNS, GAPS = "unknown columns", "missing multipoles"
NO_OFFERS = [
    (SPECTRA, FAINT, None, [COLUMNS, '"TB", "EB"]', '"EB", "TB"]']),
    (SPECTRA, [ELL, *ODD], "", [COLUMNS, "`columns`, `form` and `units`"]),
    (SPECTRA, np.array([ELL, *CL[:4]])[:, :21], "", [COLUMNS, "columns = [", "l = 20"]),
    (SPECTRA, CL * (ELL < 12), None, [GAPS, "TT", "l = 11", "l = 12", "band_limited = true"]),
    (NOISE, [WHITE, WHITE * (ELL < 12)], None, [GAPS, "EE", "l = 11"]),
    (FOREGROUND, [ELL, DUST, DUST], "", [COLUMNS, "`columns`"]),
    (NOISE, [ELL, WHITE, WHITE], "", [COLUMNS, "3 columns"]),
    (BEAMS, [ELL, BEAM, BEAM**3], "ell f090 f150", [COLUMNS, "`field`"]),
    (BEAMS, [ELL, BEAM, BEAM**2], "", [COLUMNS, "`field`"]),
    (BEAMS, [ELL, 1e-3 + 1e-4 * ELL], "", ["beam not normalised", "`field`"]),
    (BEAMS, [ELL, BEAM], "l W_l", ["may be squared", "squared = false", "squared = true"]),
    (read_bandpass, [GHZ, LOW_BAND, BAND], "nu w1_f090 w1_f150", [COLUMNS, "1 w1_f090, 2 w1_f150"]),
    (read_bandpass, [GHZ, LOW_BAND, BAND], "nu band_90 f150", [COLUMNS, "2 f150"]),
    (read_bandpass, [GHZ, BAND, 1e-3 * LOW_BAND], "", [COLUMNS, "`field`"]),
    (MATRIX, np.full((3, 768), 1e-12), None, ["implausible size", "1e-06 uK"]),
]


@pytest.mark.parametrize(("read", "columns", "header", "notice"), NO_OFFERS)
def test_nothing_is_offered_where_the_file_does_not_tell(source, read, columns, header, notice):
    with refused(*notice) as refusal:
        read(source(columns, header))
    assert "for example" not in str(refusal.value)


def test_one_of_several_bands_is_picked_by_its_name(source):
    given = source([GHZ, LOW_BAND, BAND], "nu f090 f150", field="f150")
    assert_allclose(read_bandpass(given).values, [GHZ, BAND])


SCATTER = np.random.default_rng(0).chisquare(50 * (2 * ELL + 1)) / (50 * (2 * ELL + 1))
SOUND = {
    "six spectra that end in zeros": (SPECTRA, CL, {}),
    "six that end alike": (SPECTRA, [*CL[:4], 1e-5 * EE, 1e-5 * EE], {}),
    "a monopole and a dipole": (SPECTRA, [np.r_[2e3, 1e3, TT[2:]], EE, BB, TE], {}),
    "a dipole in TT alone": (SPECTRA, [np.r_[0, 2e3, TT[2:]]], {}),
    "a monopole that is no number": (SPECTRA, np.where(ELL < 2, np.nan, CL), {}),
    "tensors that end early": (SPECTRA, [TT, EE, BB * (ELL < 9), TE], {}),
    "zeros that are meant": (SPECTRA, CL * (ELL < 12), {"band_limited": True}),
    "a power law from l = 0": (FOREGROUND, [(ELL + 1.0) ** -2], {}),
    "measured noise": (NOISE, [WHITE * SCATTER], {}),
    "noise with a knee": (NOISE, [WHITE * (1 + 20 / (ELL + 1))], {}),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_arrays_get_no_question(source, name):
    read, columns, facts = SOUND[name]
    reading = read(source(columns, **facts))
    assert not reading.warnings
    assert np.array_equal(reading.values[: len(columns), 2:], np.array(columns)[:, 2 : LMAX + 1])


@pytest.mark.parametrize(
    ("read", "columns"),
    [
        (SPECTRA, (CL * TO_DL)[:4, 2:]),
        (SPECTRA, 1e-12 * np.array(FAINT) * (ELL < 25)),
        (BEAMS, [50 * BEAM[2:], BEAM[2:]]),
        (NOISE, [1e-12 * WHITE / BEAM**2]),
        (partial(read_bandpass, literal=True), [GHZ, BAND + 0.3 * (GHZ == 3), LOW_BAND]),
    ],
)
def test_an_older_folder_reads_its_inputs_at_face_value(source, read, columns):
    with pytest.raises(mcsim.InputError):
        read(source(columns))
    values = at_face_value(read, source(columns)).values
    assert np.array_equal(values[0, 2:31], np.array(columns)[0, 2:31])
    assert read.func is not read_bandpass or np.array_equal(values, columns[:2])
