"""The model `full` in campaigns, results, verdicts, exports and the report."""

import h5py
import healpy
import numpy as np
import pytest
import sacc
from campaigns import assert_matches_simulations, assert_within_chance, campaign, run
from real_skies import sigma
from refusals import refused, warned

import mcsim
from mcsim.config import file
from mcsim.costs import effort, storage
from mcsim.report import screen, summary
from mcsim.report.page import write_report

pytestmark = pytest.mark.usefixtures("rough_aliasing")

GAIN = 0.2
EFFECTS = {"gain": {"offset": GAIN}, "efficiency": {"scatter": 0.08}}
NAMES = ["systematics.gain", "systematics.efficiency"]
SOME = {"bands": 4, "spectra": ["TT", "EE", "BB"], "exact_accuracy": 0}
FLAT = {"kind": "pcl", **SOME}
HEIGHT = healpy.pix2vec(4, np.arange(192))[2]
KEY = "estimators.flat.exact_accuracy"


def table_of(effects=EFFECTS, checks=(), **estimators):
    table = campaign(4, sky={"lmax": 9}, checks=checks, **(estimators or {"flat": FLAT}))
    return table | ({"systematics": effects} if effects else {})


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    table = table_of(
        checks=[
            {"estimator": "flat", "quantity": "bias", "tolerance": 0.1},
            {"estimator": "flat", "model": "full", "quantity": "chi_squared"},
            {"estimator": "flat", "model": "exact", "expect": "disagrees"},
            {"estimator": "flat", "model": "full", "quantity": "bias", "tolerance": 0.1},
            {"estimator": "flat", "model": "exact", "quantity": "bias", "expect": "disagrees"},
        ],
        flat=FLAT | {"models": ["exact", "full", "corrected"]},
        pure=FLAT | {"purify_b": True, "mask": {"source": (1.01 + HEIGHT) ** 2}},
        qml={"kind": "qml", **SOME},
        both={"kind": "hybrid", "inputs": ["flat", "qml"], "join": "covariance"},
        known={"kind": "input", **SOME},
    )
    return run(table, tmp_path_factory.mktemp("full"), 10_000)


@pytest.mark.parametrize("name", ["flat", "pure", "qml", "both", "known"])
def test_full_holds_where_exact_fails(results, name):
    estimator = results[name]
    assert_matches_simulations(estimator, "full")
    assert np.abs(estimator.bias("exact")[0]).max() > 0.5
    advice = estimator.advice
    assert (estimator.default_model, advice.model, advice.state) == ("full", "full", "holds")
    assert "exact" in advice.faults and not advice.bias and advice.shift
    per_band = estimator.chi_squared["full"] / estimator.expected.size
    assert_within_chance(per_band.mean(), per_band.std() / len(per_band) ** 0.5, 1)
    assert list(estimator.terms) == NAMES
    added = estimator.predicted["full"] - estimator.predicted["exact"]
    assert sum(estimator.terms.values()) == pytest.approx(added, rel=1e-9, abs=1e-12)


def test_the_shift_of_a_gain_has_its_closed_form(results):
    with h5py.File(results.path) as stored:
        group = stored["estimators/flat"]
        shift, expected = group["shift"][()], group["expected"][()]
        assert list(group["terms"]) == NAMES and "full" in group["predicted"]
    factors = (1 + GAIN) ** 2 * np.array([1, 1 + 0.08**2, 1 + 0.08**2])
    assert shift == pytest.approx((factors[:, None] - 1) * expected)
    assert np.array_equal(results["flat"].shift, shift)


def test_checks_and_the_corrected_model_use_the_shifted_mean(results):
    assert all(entry["verdict"] == entry["expect"] for entry in results.verdicts)
    assert not results["flat"].refutation("corrected")


@pytest.mark.parametrize("other", ["qml", "both", "known"])
def test_full_between_two_estimators(results, other):
    first, second = (results[name].samples - results[name].mean for name in ("pure", other))
    products = first[..., None, None] * second[:, None, None]
    errors = products.std(axis=0) / len(products) ** 0.5
    predicted = results.cross_covariance("pure", other, "full")
    assert_within_chance(products.mean(axis=0), errors, predicted)


def test_the_screen_and_the_report_name_the_effects_and_their_size(results):
    flat, text = results["flat"], " ".join(screen.brief(results._stored).split())
    assert f"up to +{(flat.shift / flat.sigma('full')).max():.2f}σ" in flat.advice.shift
    assert flat.advice.shift in text and all(name in text for name in NAMES)
    assert "skies are Gaussian" not in text and "powers are biased" not in text
    share = (sigma(flat.terms[NAMES[0]]) / flat.sigma("full")).max() ** 2
    note = f"{NAMES[0]} changes a band's variance by up to {share:+.1%}"
    assert note in summary.summarise(results._stored)


def test_exports_subtract_the_shift_and_say_so(results, tmp_path):
    flat = results["flat"]
    for model in (None, "simulations", "corrected"):
        assert flat.table(model).value == pytest.approx((flat.mean - flat.shift).ravel())
    assert flat.table().sigma == pytest.approx(flat.sigma("full").ravel())
    assert flat.table("exact").value == pytest.approx(flat.mean.ravel())
    flat.write_table(tmp_path / "full.txt")
    assert "shift of the mean is subtracted" in (tmp_path / "full.txt").read_text()
    with warned("shift left in"):
        flat.write_table(tmp_path / "exact.txt", "exact")
    results["known"].write_sacc(tmp_path / "full.fits")
    exported = sacc.Sacc.load_fits(str(tmp_path / "full.fits"))
    assert "is subtracted" in exported.metadata["shift"]
    wanted = results["known"].mean - results["known"].shift
    assert exported.get_mean("cl_00") == pytest.approx(wanted[0])


def test_a_comparison_does_not_count_the_shift_as_a_bias(results, tmp_path):
    ideal = run(table_of(None), tmp_path, 1000)
    comparison = mcsim.compare([ideal, results])
    (side,) = comparison.sides
    _, shifted = side.numbers._band_powers
    flat = results["flat"]
    wanted = flat.samples[:1000].mean(axis=0) - flat.expected - flat.shift
    assert shifted.mean[0] == pytest.approx(wanted)
    assert any("mcsim budget" in note for note in comparison.notes)


def test_a_maps_chi_squared_and_fit_subtract_the_shift_once_and_say_so(tmp_path):
    table = table_of(flat=FLAT | {"spectra": ["BB"]}) | {"fit": {"parameters": ["r"]}}
    observation = mcsim.Observation(**table["sky"], noise=table["noise"], systematics=EFFECTS)
    observed = mcsim.estimate(table, observation.simulate(0), tmp_path, quiet=True)
    flat = observed["flat"]
    slope = np.tensordot(flat.windows, observed.sky.tensors)[0]
    for model, mean in ("exact", flat.expected), ("full", flat.expected + flat.shift):
        inverse, residual = flat.precision(model)[0, :, 0], (flat.mean - mean)[0]
        change = residual @ inverse @ slope / (slope @ inverse @ slope)
        assert flat.fit("r", model).values[0] == pytest.approx(table["sky"]["r"] + change)
    assert flat.consistency[-1]["chi_squared"] == pytest.approx(residual @ inverse @ residual)
    assert flat.table().value == pytest.approx((flat.mean - flat.shift)[0])
    text = " ".join(answer.text for answer in observed.answers)
    assert "includes the shift" in text and "subtracts the predicted shift" in text


def unchanged(maps, rng):
    return maps


def test_an_effect_with_no_term_is_named_in_every_verdict_on_full(tmp_path):
    table = table_of(checks=[{"model": "full"}, {"model": "exact"}])
    results = run(table | {"effects": [{"code": unchanged}]}, tmp_path, 120)
    assert [entry.get("without_term") for entry in results.verdicts] == [["effects.0"], None]
    advice = results["flat"].advice
    assert advice.model == "full" and "no term for effects.0" in advice.words
    results["flat"].write_table(tmp_path / "bands.txt")
    assert "without_term: effects.0" in (tmp_path / "bands.txt").read_text()
    page = write_report(results._stored).read_text()
    assert "no term for effects.0" in page and f"{NAMES[1]}: share of the variance" in page


def test_full_can_be_left_out_added_and_reused(tmp_path, monkeypatch):
    without = table_of(flat=FLAT | {"models": ["exact"]})
    with monkeypatch.context() as patch:
        patch.delattr("mcsim.estimators.full.Effects.skies")
        results = run(without, tmp_path, 1000)
    assert (
        results["flat"].shift is None and not results["flat"].terms and results["flat"].advice.bias
    )
    assert 'add "full"' in screen.brief(results._stored)
    first = run(table_of(), tmp_path, 1000)["flat"]
    shift, terms = first.shift, dict(first.terms)
    monkeypatch.delattr("mcsim.estimators.full.Effects.skies")
    again = run(table_of(flat=FLAT, other=FLAT | {"models": []}), tmp_path, 1000)["flat"]
    assert np.array_equal(again.shift, shift) and list(again.terms) == NAMES
    assert all(np.array_equal(again.terms[name], terms[name]) for name in NAMES)
    assert run(without, tmp_path, 1000)["flat"].shift is None


def test_what_cannot_work_is_refused():
    with refused("no effects", "full"):
        file.read(table_of(None, flat=FLAT | {"models": ["full"]}))
    with refused("no effects", "full"):
        file.read(table_of(None, checks=[{"model": "full"}]))
    with refused("model does not apply", "full"):
        file.read(table_of(own={"kind": "custom", "code": unchanged, "models": ["full"]}))
    with refused("conflicting keys", "control_variates", NAMES[0]):
        file.read(table_of(), {"run.control_variates": True})
    with refused("conflicting keys", "with_noise", NAMES[0]):
        file.read(table_of(), {"sky.maps": {"file": "sky_{index}.fits", "with_noise": True}})
    assert "full" not in file.read(table_of(None)).analytic_models("flat")


def test_plan_counts_an_exact_covariance_for_each_effect():
    plain, full = (file.read(table_of(effects)) for effects in (None, EFFECTS))
    parts = [effort.parts_of_exact(planned, 1.0)["flat"] for planned in (plain, full)]
    work = [sum(part.work.transforms for part in of_campaign) for of_campaign in parts]
    assert work[1] == pytest.approx(3 * work[0])
    assert storage.storage(full, 1.0).total > storage.storage(plain, 1.0).total


def test_full_has_the_probe_error_of_its_gaussian_part(tmp_path):
    table = campaign(8, flat=FLAT | {"bands": 7}) | {"systematics": {"gain": {"offset": GAIN}}}
    probed, summed = (
        mcsim.predict(table, tmp_path / f"{accuracy}", overrides={KEY: accuracy}, quiet=True)
        for accuracy in (0.1, 0)
    )
    error = probed["flat"].model_error_by_band("full")
    off = probed["flat"].sigma("full") / summed["flat"].sigma("full") - 1
    assert np.abs(off).max() > 1e-4 and summed["flat"].model_error("full") is None
    assert_within_chance(off, error)


def test_the_library_agrees_with_a_campaign(results):
    table = table_of()
    keys = table["sky"] | {
        "noise": mcsim.Noise(**table["noise"]),
        "mask": {},
        "precision": "double",
    }
    estimator = mcsim.pcl(mcsim.Observation(**keys, systematics=EFFECTS), **SOME)
    stored = results["flat"]
    assert estimator.models[0] == "full"
    assert np.asarray(estimator.shift) == pytest.approx(stored.shift)
    assert np.asarray(estimator.covariance()) == pytest.approx(stored.predicted["full"])
    assert np.asarray(estimator.terms[NAMES[1]]) == pytest.approx(stored.terms[NAMES[1]])
    ideal = mcsim.pcl(mcsim.Observation(**keys), **SOME)
    assert ideal.shift is None and ideal.terms == {}
    assert np.array_equal(ideal.covariance(), estimator.covariance("exact"))
    with refused("no effects"):
        ideal.covariance("full")
