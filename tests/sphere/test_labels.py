"""Nothing that works on labels takes one channel for granted."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.estimators.bands import Layout, decoupling
from mcsim.grids.healpix import Healpix
from mcsim.observation.sky.theory import cholesky
from mcsim.sphere import modes, wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA, Field, Fields, Spectrum, named, names
from mcsim.sphere.matrix import BlockMatrix, from_columns

TWO = Fields(("f093", "f145"))
LMAX = 3


def theory_of(fields):
    roots = np.random.default_rng(0).normal(size=(LMAX + 1, len(fields), len(fields)))
    return np.array([(roots @ roots.mT)[:, a, b] for a, b in fields.pairs])


def test_one_channel_gives_the_six_spectra_in_their_order():
    assert names(SPECTRA) == ("TT", "EE", "BB", "TE", "TB", "EB")


def test_between_channels_eb_is_not_be():
    eb, be = named(["EB:f093:f145", "BE:f093:f145"])
    assert eb == Spectrum(Field("E", "f093"), Field("B", "f145"))
    assert TWO.row(*eb) == TWO.row(*eb[::-1]) != TWO.row(*be)


@given(st.lists(st.text("abc1_", min_size=1, max_size=3), min_size=1, max_size=4, unique=True))
def test_every_pair_of_fields_is_one_spectrum_whose_name_gives_it_back(channels):
    fields = Fields(tuple(channels))
    assert len({frozenset(one) for one in fields.spectra}) == len(fields.spectra)
    assert len(fields.spectra) == len(fields) * (len(fields) + 1) // 2
    assert named(names(fields.spectra)) == fields.spectra


def test_wicks_sums_and_knoxs_formula_agree_for_two_channels():
    theory, ell = theory_of(TWO), np.arange(LMAX + 1)
    units, count = wick.UnitModes(LMAX, Healpix(4)), modes.mode_count(LMAX)
    sums, responses = wick.Sums(TWO.spectra, TWO.spectra, units, 0, LMAX), {}
    for field in TWO:
        unit = np.zeros((len(TWO), count, 16))
        unit[TWO.index(field)] = np.eye(count)
        responses[field] = wick.Response(tuple(TWO), modes.mix(TWO.matrices(theory), unit))
    sums.add(range(count), responses)
    found = from_columns([sums.piece()], LMAX + 1).dense()

    c = TWO.matrices(theory)
    wanted = np.zeros_like(found)
    for i, (a, b) in enumerate(TWO.pairs):
        for j, (p, q) in enumerate(TWO.pairs):
            wanted[i, ell, j, ell] = (c[:, a, p] * c[:, b, q] + c[:, a, q] * c[:, b, p]) / (
                2 * ell + 1
            )
    identity = BlockMatrix.diagonal(np.eye(LMAX + 1), TWO.spectra)
    np.testing.assert_allclose(found, wanted, atol=1e-12)
    np.testing.assert_allclose(cosmic_variance(identity, identity, theory, TWO).dense(), wanted)


def test_matrices_of_two_channels_are_decoupled_and_stored_by_block():
    rng, spectra, bands = np.random.default_rng(0), TWO.spectra, Bands.of_width(1, LMAX)
    eb, be = named(["EB:f093:f145", "BE:f093:f145"])
    leak = BlockMatrix(spectra, spectra, (4, 4), {(eb, be): 0.2 * rng.normal(size=(4, 4))})
    coupling = BlockMatrix.diagonal(np.eye(4) + 0.1 * rng.normal(size=(4, 4)), spectra) + leak
    inverse = decoupling(lambda rows: rows.bin_rows(coupling), np.ones((21, 4)), bands)
    matrix = BlockMatrix.unpack(bands.spread(inverse).pack())
    assert len(matrix.blocks) == 22
    theory = theory_of(TWO) * (np.arange(4) >= 2)
    binned = Layout(spectra, bands, TWO).binning(LMAX).apply(theory)
    np.testing.assert_allclose((matrix @ coupling).apply(theory), binned)


@given(st.integers(0, 6), st.integers(0, 100))
def test_any_sky_has_a_cholesky_factor_however_singular(rank, seed):
    roots = np.random.default_rng(seed).normal(size=(5, 6, rank))
    roots[0, 0] = 0
    factor = cholesky(roots @ roots.mT)
    np.testing.assert_allclose(factor @ factor.mT, roots @ roots.mT, atol=1e-6)
    assert not np.triu(factor, 1).any()
