"""The lensing of single skies and of spectra, against lenspyx, CAMB and each other."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcsim.backends import threads
from mcsim.backends.ducc import DuccBackend, from_alm
from mcsim.backends.simd import gradients
from mcsim.backends.simd.backend import SimdBackend
from mcsim.grids.healpix import Healpix
from mcsim.observation.effects import lensed_spectra
from mcsim.observation.sky import theory
from mcsim.sphere import remapping
from mcsim.sphere.labels import BB, EE, TE, TEB, TT
from mcsim.sphere.modes import per_mode


def random_modes(fields, lmax, width, seed=0):
    modes = np.random.default_rng(seed).normal(size=(fields, (lmax + 1) ** 2, width))
    modes[:, :4] = 0
    return modes


def test_remapped_maps_equal_those_of_lenspyx():
    stored = np.load(Path(__file__).parents[1] / "data" / "lenspyx.npz")
    modes = from_alm(stored["alm"], 12)
    found, wanted = remapping.deflected_maps(modes, Healpix(4).rings), stored["maps"]
    assert np.abs(found - wanted).max() < 1e-6 * wanted.std()
    unlensed = remapping.deflected_maps(modes * [[1], [1], [0]], Healpix(4).rings)
    assert np.std(unlensed - wanted) > 0.1 * wanted.std()


def test_the_first_order_is_the_derivative_of_remapping():
    modes, step = random_modes(3, 9, 1), 1e-5
    ahead, behind = (
        remapping.remapped(modes[..., 0] * [[1], [1], [size]], 14) for size in (step, -step)
    )
    wanted = (ahead - behind)[1:] / (2 * step)
    found = DuccBackend().gradient_product(modes[1:], 14)[..., 0]
    assert np.abs(found - wanted).max() < 1e-4 * wanted.std()


@settings(max_examples=12)
@given(band_limit=st.integers(2, 40), lmax=st.integers(2, 40))
def test_the_batched_first_order_equals_the_reference(band_limit, lmax):
    modes = random_modes(2, band_limit, 16)
    found, wanted = (one.gradient_product(modes, lmax) for one in (SimdBackend(), DuccBackend()))
    assert np.abs(found - wanted).max() < 1e-12 * np.abs(wanted).max()


def test_short_polar_rings_and_groups_of_rings_change_nothing(monkeypatch):
    # A higher lmax takes another grid, so any aliasing would differ between the two results.
    modes = random_modes(2, 110, 16)
    wanted = DuccBackend().gradient_product(modes[..., 5:6], 220)[:, : 61**2]
    monkeypatch.setattr(gradients, "_PHASE_BYTES", 1)
    found = SimdBackend().gradient_product(modes, 60)
    assert np.abs(found[..., 5:6] - wanted).max() < 1e-12 * np.abs(wanted).max()
    with threads.using(3):
        np.testing.assert_array_equal(SimdBackend().gradient_product(modes, 60), found)


@pytest.mark.parametrize("tau", [None, 0.09])
def test_the_unlensed_table_lensed_by_the_potential_is_cambs_lensed_table(tau):
    lmax, unlensed = 300, theory.unlensed_spectra(1024, tau)
    potential, wanted = theory.lensing_potential(1024, tau), theory.built_in("planck2018", 300, tau)
    change = lensed_spectra.mean_change(unlensed, potential, lmax, to_all_orders=True)
    found, rows, bb = unlensed[:, : lmax + 1] + change, TEB.rows([TT, EE]), TEB.row(*BB)
    # Multipoles above 1024 make the last tenth of BB, and add as much power to EE.
    np.testing.assert_allclose(found[bb, 30:] / wanted[0, bb, 30:], 0.9, atol=0.015)
    found[TEB.row(*EE)] += wanted[0, bb] - found[bb]
    np.testing.assert_allclose(found[rows], wanted[0, rows], rtol=1e-3)
    assert np.abs(change[rows, 2:] / found[rows, 2:]).max() > 5e-3


def test_the_derivatives_add_up_to_the_change_of_the_spectra():
    # The derivative by EE uses 3j symbols, and the others use correlation functions.
    spectra, potential = theory.unlensed_spectra(50), theory.lensing_potential(50)
    change = lensed_spectra.mean_change(spectra, potential, 30, to_all_orders=False)
    for spectrum, derivative in lensed_spectra.by_potential(spectra, potential, 30):
        found, wanted = (derivative @ potential)[2:], change[TEB.row(*spectrum), 2:]
        np.testing.assert_allclose(found, wanted, rtol=1e-7)
    found = lensed_spectra.e_to_b(potential, 30).derivative @ spectra[TEB.row(*EE)]
    np.testing.assert_allclose(found[2:], change[TEB.row(*BB), 2:], rtol=1e-7)


def test_the_first_order_bb_is_the_sum_over_every_pair_of_modes():
    lmax, count = 3, 16
    spectra = TEB.table({EE: np.array([0, 0, 1.0, 0.3])})
    potential = np.array([0, 0, 0.2, 0.7])
    roots = np.sqrt(per_mode(np.array([spectra[TEB.row(*EE)], potential])))
    e, phi = (np.diag(root) for root in roots)
    pairs = np.array([np.repeat(e, count, axis=1), np.tile(phi, count)])
    b = DuccBackend().gradient_product(pairs, 2 * lmax)[1]
    wanted = lensed_spectra.mean_change(spectra, potential, 2 * lmax, to_all_orders=False)
    np.testing.assert_allclose((b**2).sum(axis=1), per_mode(wanted[TEB.row(*BB)]), atol=1e-12)


def test_spectra_before_lensing_are_recovered_from_the_lensed_ones():
    unlensed, potential = theory.unlensed_spectra(250), 10 * theory.lensing_potential(250)
    lensed = unlensed + lensed_spectra.mean_change(unlensed, potential, 250, to_all_orders=True)
    found, rows = lensed_spectra.before_lensing(lensed, potential), TEB.rows([TT, EE, TE])
    errors, changes = (np.abs(one - unlensed)[rows].max(axis=1) for one in (found, lensed))
    assert (errors < 0.01 * changes).all()
