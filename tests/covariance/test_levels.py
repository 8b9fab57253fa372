"""`exact` with its probe vectors on coarser grids, against `exact` by every mode."""

import numpy as np
import pytest
from campaigns import C2, NOISES, campaign, predict

import mcsim
from mcsim.base.cache import SetupCache
from mcsim.covariance import allocation, columns, combs, exact, levels
from mcsim.covariance.operator import mode_covariance
from mcsim.covariance.pair import Pair
from mcsim.estimators.other_sky import on_sky
from mcsim.filters.coarse import Coarsening
from mcsim.grids.healpix import Healpix
from mcsim.sphere import lattices, probes, transforms
from mcsim.sphere.bands import Bands

pytestmark = pytest.mark.usefixtures("rough_aliasing")

BANDS = [2, 6, 11, 16, 22]


@pytest.fixture(autouse=True)
def small_levels(monkeypatch):
    monkeypatch.setattr(levels, "LEAST_PIXELS", 150)


def form_of(noise="white", sky=None, build=mcsim.pcl, **keys):
    sky = {"nside": 16, "mask": "galactic", "beam_fwhm_arcmin": 300, "r": 0.5} | (sky or {})
    noise = NOISES[noise] if isinstance(noise, str) else noise
    return build(mcsim.Observation(noise=noise, **sky), **{"bands": BANDS} | keys)._built.form


def chain_of(first, second=None):
    second = second or first
    return levels.Chain(mode_covariance(Pair(first, second)), second.binning)


TEMPLATE = np.random.default_rng(0).normal(size=(3, 3072))
CASES = {
    "dipole": lambda: form_of(),
    "noise matrix": lambda: form_of("matrix", epsilon=0.0),
    "knee and splits": lambda: form_of(NOISES["knee"] | {"splits": 2}),
    "pure B": lambda: form_of(purify_b=True, apodise=C2),
    "template": lambda: form_of(deproject=[TEMPLATE]),
    "m_cut": lambda: form_of(sky={"filter": {"m_cut": 3}}),
    "ell_cut": lambda: form_of(sky={"filter": {"ell_cut": 3}}),
}


def assert_coarse_grid_follows(form, band):
    """The same vectors on both grids must differ far less than the vectors do among themselves."""
    chain, within = chain_of(form), form.binning.modes_of(band)
    modes = np.zeros((within.stop, 16))
    modes[within] = probes.signs([0], modes[within].size).reshape(-1, 16)
    fine, coarse = (
        columns._binned(chain[level], modes, form.binning)[:, band].diagonal() for level in (0, 1)
    )
    assert (np.std(fine - coarse, axis=0) < 0.4 * np.std(fine, axis=0)).all()
    np.testing.assert_allclose(coarse.mean(axis=0), fine.mean(axis=0), rtol=0.15)


@pytest.mark.parametrize("case", CASES)
def test_a_coarse_grid_follows_the_fine_one(case):
    assert_coarse_grid_follows(CASES[case](), 1)


@pytest.mark.parametrize("ra_deg", [None, [300, 90]])
def test_a_coarse_grid_follows_the_fine_one_on_car(ra_deg):
    car = {"resolution_arcmin": 180, "dec_deg": [-66, 24]} | ({"ra_deg": ra_deg} if ra_deg else {})
    noise, fourier = {"depth_t_uk_arcmin": 30}, {"fourier": {"lx": 2, "ly": 1}}
    sky = mcsim.Observation(car=car, lmax=20, r=0.5, noise=noise, filter=fourier)
    estimator = mcsim.pcl(sky, bands=[4, 9, 15], apodise=C2, spectra=["TT"])
    assert_coarse_grid_follows(estimator._built.form, 1)


@pytest.mark.parametrize("build", [mcsim.pcl, mcsim.ilc])
def test_a_coarse_grid_follows_the_fine_one_with_channels_and_uneven_dust(build):
    channels = {name: {"frequency_ghz": ghz} for name, ghz in {"a": 90, "b": 150, "c": 280}.items()}
    template = 1.5 + Healpix(16).directions(np.arange(3072))[:, 0]
    keys = {"channels": channels, "foregrounds": {"dust": {"template": template}}}
    sky = mcsim.Observation(nside=16, mask="galactic", noise=NOISES["white"], **keys)
    estimator = build(sky, bands=BANDS, spectra=["BB"], channels=["a", "c"], apodise=C2)
    form = on_sky(estimator._built.form, sky._experiment.effects.skies[-1])
    assert form.modulated
    assert_coarse_grid_follows(form, 1)


def test_what_has_no_coarse_form_is_probed_on_one_grid():
    plain, qml = form_of(), form_of(build=mcsim.qml, bands=[2, 6], compress_lmax=8)
    assert [level.grid.nside for level in chain_of(plain).levels] == [16, 8, 4]
    for chain in chain_of(form_of("stripes")), chain_of(qml), chain_of(qml, plain):
        assert len(chain.levels) == 1


def assert_no_bias_and_a_true_error(form, monkeypatch):
    signs, true, stated = probes.signs, [], []
    whole = exact.covariance(Pair(form, form), SetupCache()).matrix.main_diagonal()
    for seed in range(10):
        monkeypatch.setattr(probes, "signs", lambda key, n, seed=seed: signs([seed, *key], n))
        found = exact.covariance(Pair(form, form, 0.03), SetupCache())
        true.append((found.matrix.main_diagonal() / whole - 1) / 2)
        stated.append(found.probe_error.of_sigma(found.matrix))
    scale, count = np.sqrt(np.mean(np.square(stated))), np.size(true)
    assert scale > 1e-3 and np.max(stated) <= 0.03
    assert abs(np.mean(true)) < 3 * scale / np.sqrt(count)
    assert 0.4 < np.sqrt(np.mean(np.square(true))) / scale < 1 + 3 / np.sqrt(2 * count)


def test_even_a_wrong_coarse_grid_gives_no_bias_and_a_true_error(monkeypatch):
    """With weights 30% too high, the coarse grid alone would nearly treble the variances."""
    mean = Coarsening.mean
    monkeypatch.setattr(Coarsening, "mean", lambda self, maps: 1.3 * mean(self, maps))
    assert_no_bias_and_a_true_error(form_of(spectra=["TT"], apodise=C2), monkeypatch)


def test_even_a_wrong_comb_gives_no_bias_and_a_true_error(monkeypatch):
    """Neighbouring bands overlap so much that this comb alone would be far off."""
    monkeypatch.setattr(levels, "LEAST_PIXELS", 3000)
    monkeypatch.setattr(combs, "chosen", lambda *_: np.zeros(3, int))
    monkeypatch.setattr(allocation, "first_groups", lambda bands: 3)
    form = form_of(spectra=["TT"], apodise=C2, bands=[14, 18, 22, 26], deconvolve=False)
    first = allocation.Rounds.next_groups
    monkeypatch.setattr(
        allocation.Rounds,
        "next_groups",
        lambda rounds, *errors: (
            first(rounds, *errors) if rounds.groups[1:].any() else rounds.totals
        ),
    )
    assert_no_bias_and_a_true_error(form, monkeypatch)


def test_a_comb_takes_the_bands_on_one_grid_whose_overlaps_sum_to_little():
    overlaps = 10.0 ** -np.abs(np.subtract.outer(range(8), range(8)))
    grids, tolerated = np.array([1, 0, 0, 0, 0, 0, 0, 0]), np.array([1, 15, 15, 15, 15, 15, 0, 15])
    labels = combs.chosen(overlaps, tolerated / 1000, grids)
    assert labels.tolist() == [0, 1, 2, 1, 2, 5, 6, 1]
    overlaps[4, 2] = 0.1
    assert combs.kept(labels, overlaps, tolerated / 1000).tolist() == [0, 1, 2, 1, 4, 5, 6, 1]


def test_combs_save_vectors_on_a_smooth_patch_unless_another_estimator_spoils_them(monkeypatch):
    monkeypatch.setattr(levels, "LEAST_PIXELS", 3000)
    weight, found = np.exp(2 * Healpix(16).directions(np.arange(3072))[:, 0] - 2), []
    keys = {"spectra": ["TT"], "bands": list(range(14, 36, 3)), "deconvolve": False}
    smooth, sharp = (form_of(sky={"mask": m, "lmax": 35}, **keys) for m in (weight, weight > 0.3))

    class Watching(SetupCache):
        def once(self, step, *inputs):
            found.append(inputs[0])
            return super().once(step, *inputs)

    def vectors(first):
        probed, whole = (
            exact.covariance(Pair(first, smooth, accuracy), cache).matrix.main_diagonal()
            for accuracy, cache in [(0.01, Watching()), (0, SetupCache())]
        )
        np.testing.assert_allclose(probed, whole, rtol=4 * 2 * 0.01)
        return sum(series.groups for series in found[-1].rounds.series)

    assert vectors(smooth) < 0.75 * vectors(sharp)


def test_two_estimators_share_the_levels():
    first, second = (form_of(spectra=["EE"], epsilon=epsilon) for epsilon in (0.0, None))
    found, wanted = (
        exact.covariance(Pair(first, second, accuracy), SetupCache()).matrix.flat()
        for accuracy in (0.01, 0)
    )
    scale = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    assert 1e-4 < np.abs((found - wanted) / scale).max() < 4 * 2 * 0.01


def test_every_round_counts_until_a_term_takes_every_mode():
    binning, grids = Bands((10, 20, 30)), levels.levels_for(Healpix(32), 64, Bands((10, 20)))[:2]
    first = allocation.Rounds.first(binning, grids, np.arange(8.0) ** 2)
    rounds = first.followed_by(np.array([[300, 5], [0, 0], [0, 0]]))
    assert first.groups[0, 0].tolist() == [3, 3] and rounds.last.tolist() == [0, 1]
    np.testing.assert_allclose(rounds.weights[..., 0], [[0, 0, 0], [1, 0, 0]])
    np.testing.assert_allclose(rounds.weights[..., 1], [[9 / 34, 1, 0], [25 / 34, 0, 0]])


def test_the_chosen_lattice_is_among_the_best_for_a_patch():
    grid, binning, groups = Healpix(16), Bands((22, 30)), 11
    weight = np.exp(4 * grid.directions(np.arange(grid.pixels)) @ [0.7, 0, -0.7])
    units = np.eye(30**2)[None, :, 22**2 :]
    coupled = [
        transforms.adjoint(transforms.synthesis(part, grid, spins=[0]), grid, 29, weight**2, [0])
        for part in np.split(units.copy(), 26, axis=2)
    ]
    squares = np.linalg.matrix_power(np.dstack(coupled)[0, 22**2 :], 2) ** 2
    np.fill_diagonal(squares, 0)
    ell, order = lattices.multipoles_and_orders(22, 30)
    labels = [(order + shear * ell) % groups for shear in range(groups)]
    errors = [squares[np.equal.outer(label, label)].sum() for label in labels]
    coupling = lattices.coupling_by_offset.function(grid, binning, weight, None)
    chosen = lattices.groups_of_modes(coupling, 22, 30, groups)
    found = squares[np.equal.outer(chosen, chosen)].sum()
    assert found < 1.1 * min(errors) < 0.8 * np.median(errors)


def test_the_set_up_of_many_channels_is_in_proportion_to_their_covariance(tmp_path):
    flat = {"kind": "pcl", "spectra": ["BB"], "bands": 5, "models": ["exact"], "exact_accuracy": 0}
    channels = {f"c{number}": {"frequency_ghz": 30 + 9 * number} for number in range(5)}
    needed = predict(campaign(flat=flat) | {"channels": channels}, tmp_path)["flat"].predicted
    stored = sum(path.stat().st_size for path in tmp_path.glob("setup/exact*"))
    assert stored < 8 * needed["exact"].nbytes
