"""Lensed skies in a campaign: their mean, their covariance, and how they meet other features."""

import healpy as hp
import numpy as np
import pytest
import two_channels
from campaigns import C2, assert_within_chance, ideal_campaign, run
from real_skies import Predicted, assert_matches, sigma
from refusals import refused
from with_errors import experiment_of

from mcsim import backends
from mcsim.backends.ducc import DuccBackend
from mcsim.grids.healpix import Healpix
from mcsim.observation.effects import lensing
from mcsim.observation.sky import theory
from mcsim.observation.sky.components import CMB
from mcsim.observation.stages import Measured, Skies
from mcsim.observation.streams import Stream
from mcsim.sphere import modes
from mcsim.sphere.labels import BB, TEB, TT
from mcsim.sphere.matrix import BlockMatrix

pytestmark = pytest.mark.usefixtures("rough_aliasing")

# Lensing that ends at so low an l makes little B, and a_lens lifts it above the leakage of E.
SMALL = {"lensing": {"lmax": 64, "remainder": False}, "a_lens": 100, "r": 0}
METHODS = pytest.mark.parametrize("method", ["first_order", "remap"])


def lensed(nside, estimator=None, **sky):
    """A campaign on the full sky, with no beam and no noise."""
    sky = {"beam_fwhm_arcmin": 0} | sky
    table = ideal_campaign(nside, None, sky, flat=estimator or {"kind": "input"})
    return {key: value for key, value in table.items() if key != "mask"}


def modes_of(experiment, indices, channel=""):
    skies = Skies(Stream(1, indices), range(len(indices)))
    return np.array(experiment.simulator(1)._layers(skies, channel)[CMB].modes)


def test_the_default_keys_give_the_theorys_bb_and_raise_its_amplitudes_variance_1_4_times():
    estimator = {"kind": "input", "spectra": ["BB"], "bands": [30, 300]}
    table = lensed(128, estimator, lmax=299, lensing={}, r=0) | {"run": {}}
    experiment = experiment_of(table)
    (stage,), wanted = experiment.stages, theory.scalar_spectra("planck2018", 299)[TEB.row(*BB)]
    weights = modes.multiplicity(299)[30:] / (300**2 - 30**2) / wanted[30:]
    b = modes_of(experiment, range(16))[2:]
    amplitudes = weights @ modes.power(b, b, [(0, 0)])[0, 30:]
    assert abs(amplitudes.mean() - 1) < 0.01
    assert 0.75 < weights @ stage.lensed[TEB.row(*BB), 30:] < 0.85  # the rest is the remainder

    windows = BlockMatrix((BB,), TEB.spectra, (1, 300), {(BB, BB): np.pad(weights, (30, 0))[None]})
    measured = Measured(windows, windows, (np.ones(12), np.ones(12)), Healpix(1))
    gaussian = 2 / (300**2 - 30**2)
    term = stage.term(experiment.effects.ideal, [], measured).item()
    assert 1 + term / gaussian == pytest.approx(1.4, abs=0.02)
    assert experiment.effects.skies[-1] is experiment.effects.ideal


def test_full_holds_for_pure_b_on_a_patch_where_a_gaussian_sky_does_not():
    estimator = {"kind": "pcl", "spectra": ["BB"], "bands": 16, "purify_b": True, "apodise": C2}
    estimator["exact_accuracy"] = 0.01
    patch = hp.pix2vec(32, np.arange(12 * 32**2))[0] > 0.6
    table = lensed(32, estimator, **SMALL) | {"mask": {"source": patch * 1.0}, "run": {}}
    predicted = Predicted(table)
    samples = predicted.samples(4000)
    scatter, mean = samples.std(axis=0), predicted.expected + predicted.shift
    assert np.abs(scatter / sigma(predicted.full) - 1).max() < 0.05
    assert np.abs((samples.mean(axis=0) - mean) / scatter).max() < 0.1

    effects, built = predicted.experiment.effects, predicted.estimator
    full = predicted.full[0, :, 0]
    gaussian = full - effects._added(built, built, predicted.experiment.cache)[0].flat()
    weights = np.linalg.solve(gaussian, mean[0])  # those of the best estimate of BB's amplitude
    variance = np.var(samples[:, 0] @ weights)
    assert variance / (weights @ full @ weights) == pytest.approx(1, abs=0.1)
    assert variance / (weights @ gaussian @ weights) > 3


@pytest.mark.parametrize(("method", "count"), [("first_order", 2400), ("remap", 800)])
def test_full_holds_between_all_spectra_of_the_whole_sky(method, count):
    keys = {"lmax": 32, "remainder": False, "method": method}
    estimator = {"kind": "input", "bands": [2, 16, 33]}
    predicted = Predicted(lensed(16, estimator, lensing=keys, a_lens=2, r=1e-6))
    experiment, spectra = predicted.experiment, []
    for start in range(0, count, 16):
        sky = modes_of(experiment, range(start, start + 16))
        spectra.append(predicted.estimator.windows.apply(modes.power(sky, sky)))
    samples = np.moveaxis(np.concatenate(spectra, axis=2), 2, 0)
    assert_matches(samples, predicted.expected + predicted.shift, predicted.full)
    offsets = (samples - samples.mean(axis=0)).reshape(count, -1)
    products = offsets[:, :, None] * offsets[:, None]
    errors, full = products.std(axis=0) / np.sqrt(count), predicted.full.reshape(12, 12)
    assert_within_chance(products.mean(axis=0), errors, full)
    assert predicted.full[1, 1, 2, 1] > 10 * errors[3, 5]  # BB moves with the EE that it comes from


def test_the_super_sample_term_is_the_scatter_of_the_patchs_magnification():
    estimator = {"kind": "pcl", "spectra": ["TT"], "bands": 4, "deconvolve": False}
    weight = (hp.pix2vec(8, np.arange(768))[0] - 0.2).clip(0)
    table = lensed(8, estimator, lensing={"lmax": 16, "method": "remap"}, r=0)
    predicted = Predicted(table | {"mask": {"source": weight}})
    (stage,), windows = predicted.experiment.stages, predicted.estimator.windows
    on_cmb = lensing._windows_on_cmb(
        windows, lensing._responses(predicted.experiment.effects.ideal, [])
    )
    found = stage._super_sample(
        on_cmb, on_cmb, Measured(windows, windows, (weight, weight), Healpix.of_length(len(weight)))
    )

    ell = np.arange(17)
    convergence = (ell * (ell + 1) / 2) ** 2 * stage.potential
    directions = np.array(hp.pix2vec(8, np.arange(768)))
    correlation = np.polynomial.legendre.legval(
        directions.T @ directions, (2 * ell + 1) * convergence / (4 * np.pi)
    )
    variance = weight**2 @ correlation @ weight**2 / np.sum(weight**2) ** 2
    # A magnification by 1 + kappa stretches the spectrum l² C_l along l.
    power, kappa = ell[2:] ** 2 * stage.lensed[TEB.row(*TT), 2:], 1e-6
    ahead, behind = (np.interp(ell[2:] * (1 + k), ell[2:], power) for k in (kappa, -kappa))
    slope = (ahead - behind) / (2 * kappa) / ell[2:] ** 2
    slope[[0, -1]] *= 2  # beyond its ends the interpolated spectrum is flat
    response = windows.blocks[TT, TT][:, 2:] @ slope
    np.testing.assert_allclose(found, variance * np.outer(response, response), rtol=1e-5)


def test_a_later_error_of_the_gain_scales_the_term():
    table = lensed(4, {"kind": "input", "bands": 3}, lensing={"lmax": 12})
    plain = experiment_of(table)
    scaled = experiment_of(table | {"systematics": {"gain": {"offset": 0.1}}})
    windows = Predicted(table).estimator.windows
    measured = Measured(windows, windows, (np.ones(192), np.ones(192)), Healpix(4))
    first, second = (
        one.stages[0].term(one.effects.ideal, one.stages[1:], measured) for one in (plain, scaled)
    )
    np.testing.assert_allclose(second, 1.1**4 * first, rtol=1e-9)


def test_the_first_order_keeps_t_and_e_and_a_lens_scales_only_lensings_b():
    def sky(**keys):
        return modes_of(experiment_of(lensed(4, **keys)), range(16))

    keys = {"lmax": 20, "remainder": False}
    ideal, tensors = sky(r=0.1), sky(r=0.1, a_lens=0)
    once, four_times = (sky(r=0.1, a_lens=a_lens, lensing=keys) for a_lens in (1, 4))
    np.testing.assert_array_equal(once[:2], ideal[:2])
    np.testing.assert_allclose(four_times[2] - tensors[2], 2 * (once[2] - tensors[2]), atol=1e-14)
    assert np.abs(once[2] - tensors[2]).max() > 1e-6


@METHODS
def test_tensors_are_not_lensed_and_their_b_is_that_of_the_ideal_sky(method):
    def b(**keys):
        return modes_of(experiment_of(lensed(4, **keys)), range(2))[2]

    keys = {"lmax": 20, "remainder": False, "method": method}
    without, with_tensors = b(r=0, lensing=keys), b(r=1, lensing=keys)
    np.testing.assert_allclose(with_tensors - b(r=1, a_lens=0), without, atol=1e-6 * without.std())


@pytest.mark.parametrize("sky", [{"r": 30}, {"a_lens": 0, "r": 0.1}, {"a_lens": 0.3, "tau": 0.15}])
def test_the_mean_is_the_theory_for_any_parameters(sky):
    experiment = experiment_of(lensed(4, lensing={}, **sky))
    assert experiment.effects.skies[-1] is experiment.effects.ideal
    assert not experiment.warnings


def test_a_remapped_sky_is_close_to_its_ideal_twin_and_has_the_first_orders_b():
    def sky(**keys):
        return modes_of(experiment_of(lensed(4, r=0, **keys)), range(2))

    keys = {"lmax": 20, "remainder": False}
    ideal, first, remapped = sky(), sky(lensing=keys), sky(lensing=keys | {"method": "remap"})
    for found, wanted in zip(remapped, [*ideal[:2], first[2]], strict=True):
        assert 1e-5 < np.std(found - wanted) / np.std(wanted) < 0.02


@METHODS
def test_one_lensing_serves_all_channels_in_any_batch_and_back_end(method, monkeypatch):
    table = two_channels.campaign(4)
    table["sky"] |= {"lensing": {"lmax": 10, "method": method, "remainder": False}, "r": 0}
    experiment = experiment_of(table)
    batches = [modes_of(experiment, range(first, first + 16), "lo") for first in (0, 16)]
    wanted = np.concatenate(batches, axis=2)
    np.testing.assert_array_equal(modes_of(experiment, range(16, 32), "hi"), wanted[..., 16:])
    for backend, indices in [(DuccBackend(), range(12, 18)), (backends.default(), range(17, 18))]:
        with backends.using(backend):
            found = modes_of(experiment, indices, "hi")
        for field, reference in zip(found, wanted[..., indices], strict=True):
            np.testing.assert_allclose(field, reference, atol=1e-5 * reference.std())

    calls, real = [], lensing.Lensing._draw
    monkeypatch.setattr(lensing.Lensing, "_draw", lambda *given: calls.append(1) or real(*given))
    simulator, skies = experiment.simulator(1), Skies(Stream(1, range(16)), [3])
    first, _, again = backends.current().whole(
        [simulator._maps(skies, name)[0] for name in ("lo", "hi", "lo")]
    )
    np.testing.assert_array_equal(first, again)
    assert len(calls) == 1


def test_a_lensing_too_fine_for_a_batch_gives_the_same_skies_one_by_one(monkeypatch):
    experiment = experiment_of(lensed(4, **SMALL | {"lensing": {"lmax": 10, "remainder": False}}))
    wanted = modes_of(experiment, range(16))[2]
    monkeypatch.setattr(lensing, "_MOST_MODES_IN_A_BATCH", 10)
    np.testing.assert_allclose(modes_of(experiment, range(16))[2], wanted, atol=1e-5 * wanted.std())


@METHODS
def test_a_finer_grid_has_the_same_lensing_and_all_of_its_power(method):
    keys = {"lmax": 10, "method": method}
    experiment = experiment_of(lensed(4, lensing=keys, simulate_nside=8))
    (coarse,), (fine,) = experiment.stages, experiment.finer.stages
    np.testing.assert_allclose(fine.mean[:9], coarse.mean, rtol=1e-6)
    wanted = TEB.matrices(experiment.finer.components[CMB].spectra)
    np.testing.assert_allclose(fine.mean, wanted, rtol=0.01)
    assert np.isfinite(experiment.simulator(1).alone(0, "")).all()
    above_the_lensing = fine.gaussian[CMB][11:, :2], experiment.finer.components[CMB].roots[11:, :2]
    np.testing.assert_array_equal(*above_the_lensing)


def test_a_campaign_resumes_with_the_same_skies(tmp_path):
    table = ideal_campaign(4, sky={"lensing": {"lmax": 12}})
    whole = run(table, tmp_path / "whole", 40)["flat"]
    run(table, tmp_path / "parts", 19)
    np.testing.assert_array_equal(run(table, tmp_path / "parts", 40)["flat"].samples, whole.samples)


@METHODS
def test_spectra_from_a_file_are_lensed_like_the_built_in_ones(method):
    spectra = theory.scalar_spectra("planck2018", 40)
    keys = {"lmax": 40, "method": method}
    own = lensed(8, spectra=spectra[:4], lensing=keys | {"potential": theory.lensing_potential(40)})
    del own["sky"]["r"]
    found, wanted = (
        modes_of(experiment_of(table), range(2)) for table in (own, lensed(8, r=0, lensing=keys))
    )
    for field, reference in zip(found, wanted, strict=True):
        assert np.std(field - reference) < 0.01 * np.std(reference)

    own["sky"]["spectra"] = spectra[:4].copy()
    own["sky"]["spectra"][TEB.row(*BB), 12:] = 0  # the sum of BB is still far above the lensing's
    assert [notice.kind for notice in experiment_of(own).warnings] == ["lensing exceeds the theory"]
    own["sky"]["spectra"] = spectra[:4, :30]
    with refused("missing multipoles", "sky.lensing", "40"):
        experiment_of(own)


def test_what_cannot_be_lensed_is_refused():
    for kind, named, sky in [
        ("missing key", "potential", {"spectra": "efstathiou2006", "lensing": {}}),
        ("conflicting keys", "sky.lmax", {"lensing": {"method": "remap", "lmax": 7}}),
        ("conflicting keys", "sky.maps", {"maps": np.zeros((2, 3, 192)), "lensing": {}}),
        ("lmax too high", "7000", {"lensing": {"lmax": 7000}}),
    ]:
        with refused(kind, "sky.lensing", named):
            experiment_of(lensed(4, **sky))


def test_the_output_says_where_jax_lenses():
    table = lensed(4, lensing={"lmax": 8})
    on_cpu, on_jax = (experiment_of(table | {"run": {"backend": one}}) for one in ("cpu", "jax"))
    assert ["host" in " ".join(one.notes) for one in (on_cpu, on_jax)] == [False, True]
