"""Campaigns of every format open, resume and extend.

If one of these fails, stored campaigns would change: raise FORMAT_VERSION and migrate them.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w
from campaigns import campaign, run
from msgspec import structs
from refusals import refused

import mcsim
from mcsim.assembly import inputs
from mcsim.base import cache
from mcsim.base.version import FORMAT_VERSION
from mcsim.campaign.running import check_before_queueing
from mcsim.config import file, identity
from mcsim.store.manifest import Manifest
from mcsim.store.reading import ResultsFile
from mcsim.store.status import status

DATA = Path(__file__).parents[1] / "data"
STORED = sorted(path.name for path in DATA.glob("format-*"))
# Format 1 dropped the TB and EB of this one's theory, so its skies can no longer be made.
EXTENSIBLE = [name for name in STORED if name != "format-1-files"]


def copy(name, tmp_path):
    out = Path(shutil.copytree(DATA / name / "out", tmp_path / "out"))
    return DATA / name / "campaign.toml", out, mcsim.load(DATA / name / "out")


def in_sigma(found, old):
    return np.abs((found - old.samples) / old.sigma()).max()


def test_the_present_format_has_a_stored_example():
    assert f"format-{FORMAT_VERSION}" in STORED


def rounding_of(results):
    """By how many sigma a sky that is made again may differ, since its sums go in another order."""
    return 1e-10 if results.settings["run"]["precision"] == "double" else 10 * np.finfo("f").eps


@pytest.mark.parametrize("name", STORED)
def test_it_opens_and_reduces_unchanged(name, tmp_path):
    _, out, stored = copy(name, tmp_path)
    manifest = (out / "campaign.json").read_bytes()
    assert status(out).done == stored.realisations == 8
    results = mcsim.reduce(out, quiet=True)
    for old in stored.values():
        assert in_sigma(results[old.name].samples, old) <= (1e-12 if old.kind == "hybrid" else 0)
    assert (out / "campaign.json").read_bytes() == manifest


@pytest.mark.parametrize("name", EXTENSIBLE)
def test_it_extends_with_the_same_skies_and_its_stored_covariances(name, tmp_path):
    path, out, stored = copy(name, tmp_path)
    exact = sorted(out.glob("setup/exact*"))
    results = run(path, out, 300)  # which makes the first block anew, as it was not full
    assert results.realisations == status(out).done == 300
    for name, old in stored.items():
        assert in_sigma(results[name].samples[:8], old) < rounding_of(stored)
        assert all(
            np.array_equal(results[name].predicted[m], old.predicted[m]) for m in old.predicted
        )
    assert sorted(out.glob("setup/exact*")) == exact
    assert json.loads((out / "campaign.json").read_text())["format_version"] == FORMAT_VERSION


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-2-channels"])
def test_a_new_run_has_the_same_streams_expectations_and_covariances(name, tmp_path):
    path, out, stored = copy(name, tmp_path)
    with_old_defaults = identity.as_json(check_before_queueing(path, out, None).settings)
    results = run(with_old_defaults, tmp_path / "new")
    for name, old in stored.items():
        found, sigma = results[name], old.sigma("exact")
        assert in_sigma(found.samples, old) < 1e-10
        assert np.abs((found.expected - old.expected) / sigma).max() < 1e-10
        difference = found.predicted["exact"] - old.predicted["exact"]
        assert np.abs(difference / np.multiply.outer(sigma, sigma)).max() < 1e-10


@pytest.mark.parametrize("name", EXTENSIBLE)
def test_it_takes_a_new_estimator_and_keeps_its_own_samples(name, tmp_path):
    path, out, stored = copy(name, tmp_path)
    twin = Manifest.read(out).settings["estimators"]["flat"]
    results = run(path, out, **{"estimators.twin": twin})
    assert np.array_equal(results["flat"].samples, stored["flat"].samples)
    assert in_sigma(results["twin"].samples, stored["flat"]) < rounding_of(stored)
    assert in_sigma(results["best"].samples, stored["best"]) < 1e-12


def test_old_defaults_outlive_the_rewriting_of_the_folder_and_an_absence(tmp_path):
    path, out, stored = copy("format-2-defaults", tmp_path)
    run(path, out, **{"estimators.best": None, "estimators.low": None})
    results = run(path, out, 20)
    assert results.settings["sky"]["pixel_window"] is False
    assert results.settings["foregrounds"]["synchrotron"]["amplitude_ee_uk2"] == 3.2
    assert results.settings["estimators"]["flat"]["remove_dipole"] == "unweighted"
    for name, old in stored.items():
        assert in_sigma(results[name].samples[:8], old) < 1e-3  # single precision
        assert list(results[name].predicted) == list(old.predicted)


def test_an_estimator_that_is_new_to_an_old_folder_gets_the_defaults_of_today(tmp_path):
    path, out, _ = copy("format-2-defaults", tmp_path)
    new = {
        "estimators.new": {"kind": "pcl", "remove_dipole": True},
        "estimators.best.inputs.1": "new",
    }
    new["estimators.new"] |= {"bands": 3, "spectra": ["TT", "BB"]}
    pinned = file.RawCampaign.of(path).resolved(new, migrate=Manifest.read(out).migrate)
    today = file.read(path, new)
    assert pinned.specs["flat"].config.remove_dipole == "unweighted"
    for name in ("new", "best"):
        assert pinned.specs[name].config == today.specs[name].config


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("sky.pixel_window", True),
        ("foregrounds.synchrotron.amplitude_ee_uk2", 9),
        ("estimators.low.allow_for_aliasing", True),
        ("estimators.flat.remove_dipole", False),
    ],
)
def test_a_new_default_that_is_stated_is_a_change_to_an_old_folder(key, value, tmp_path):
    path, out, _ = copy("format-2-defaults", tmp_path)
    with refused("another campaign", f"{key} was "):
        check_before_queueing(path, out, {key: value})


def test_format_1_takes_no_skies_if_its_inputs_are_now_read_differently(tmp_path):
    path, out, stored = copy("format-1-files", tmp_path)
    twin = {"estimators.twin": Manifest.read(out).settings["estimators"]["flat"]}
    for _ in range(2):  # the second pass finds the folder in the present format
        for count, overrides in (20, {}), (8, twin):
            with refused("read differently", "sky.spectra"):
                run(path, out, count, **overrides)
        assert np.array_equal(run(path, out).sky.theory, stored.sky.theory)
    assert not stored.sky.theory[4:].any()
    assert run(path, tmp_path / "new", **{"estimators.best": None}).sky.theory[4:, 2:].all()


def test_format_1_takes_more_skies_if_its_samples_come_out_again(tmp_path):
    path, out, stored = copy("format-2", tmp_path)
    structs.replace(Manifest.read(out), reading_version=1).write(out)
    assert in_sigma(run(path, out, 20)["flat"].samples[:8], stored["flat"]) < 1e-10


def test_a_lost_prediction_takes_the_weights_of_a_hybrid_from_the_results(tmp_path):
    path, out, stored = copy("format-1-files", tmp_path)
    shutil.rmtree(out / "setup")
    assert in_sigma(run(path, out)["best"].samples, stored["best"]) < 1e-10


@pytest.mark.parametrize("name", ["format-1", "format-3"])
def test_stored_covariances_between_estimators_are_kept_and_can_be_made_again(name, tmp_path):
    path, out, stored = copy(name, tmp_path)
    wanted = stored.cross_covariance("best", "flat", "exact")
    assert np.array_equal(run(path, out).cross_covariance("best", "flat", "exact"), wanted)
    with h5py.File(out / "results.h5", "r+") as results:
        del results["cross"]
    remade = mcsim.Results(ResultsFile(out / "results.h5")).cross_covariance(
        "best", "flat", "exact"
    )
    scale = np.multiply.outer(stored["best"].sigma("exact"), stored["flat"].sigma("exact"))
    assert np.abs((remade - wanted) / scale).max() < 1e-10


@pytest.mark.parametrize("name", ["format-2-defaults", "format-3"])
def test_a_folder_with_the_key_amplitude_opens_and_resumes(name, tmp_path):
    """The folder is edited to look as it did when `amplitude` had a fitter of its own."""
    path, out, _ = copy(name, tmp_path)
    fit = run(path, out, fit={"parameters": ["r"]})["flat"].fit("r")
    model = mcsim.load(out)["flat"].default_model
    manifest, old = Manifest.read(out), {"fit": {"amplitude": "r"}}
    structs.replace(manifest, settings=manifest.settings | old).write(out)
    with h5py.File(out / "results.h5", "r+") as results:
        del results["estimators/flat/fits"], results.attrs["sealed"]
        results.attrs["campaign"] = tomli_w.dumps(manifest.settings | old)
        dataset = results.create_dataset(f"estimators/flat/fit/{model}", data=fit.values)
        dataset.attrs.update(amplitude="r", truth=fit.truth, sigma=fit.sigma)
    opened = mcsim.load(out)
    assert opened.settings["fit"]["parameters"] == ["r"] and "sigma" in opened.summary()
    np.testing.assert_allclose(opened["flat"].fit("r").pulls, fit.pulls)
    for count in (12, 16):  # the second run finds the key gone from the folder
        resumed = run(path, out, count, **old)
        assert resumed["low"].fit("r").likelihood == "gaussian"
        np.testing.assert_allclose(
            resumed["flat"].fit("r").values[:8], fit.values, atol=10 * rounding_of(resumed)
        )


def test_an_input_that_is_now_read_differently_gets_no_more_skies(tmp_path, monkeypatch):
    table = campaign() | {"mask": {"source": np.linspace(1e-10, 1, 768)}}
    samples, read = run(table, tmp_path, 20)["flat"].samples, inputs.read_weight_map

    def rounding(*arguments, **keys):
        found = read(*arguments, **keys)
        found.values[found.values < 1e-9] = 0
        return found

    monkeypatch.setattr(inputs, "read_weight_map", rounding)
    with refused("read differently", "mask.source"):
        run(table, tmp_path, 40)
    assert np.array_equal(mcsim.reduce(tmp_path, quiet=True)["flat"].samples, samples)


@pytest.mark.parametrize("name", STORED)
def test_a_changed_algorithm_adds_no_samples_of_another_kind(name, tmp_path, monkeypatch):
    path, out, stored = copy(name, tmp_path)
    monkeypatch.setitem(cache.SAMPLE_VERSIONS, "weights", 2)
    with refused("changed algorithm", "weights"):
        run(path, out, 20)
    assert np.array_equal(mcsim.reduce(out, quiet=True)["flat"].samples, stored["flat"].samples)


@pytest.mark.parametrize("spoil", [lambda m: m | {"stored": 3}, lambda m: [m], lambda m: {}])
def test_a_damaged_manifest_is_named(spoil, tmp_path):
    _, out, _ = copy("format-2", tmp_path)
    path = out / "campaign.json"
    path.write_text(json.dumps(spoil(json.loads(path.read_text()))))
    with refused("damaged file", "campaign.json"):
        status(out)


def test_a_flipped_bit_of_the_manifest_is_named_or_harmless(tmp_path):
    _, out, _ = copy("format-2-defaults", tmp_path)
    sound, path = Manifest.read(out), out / "campaign.json"
    sound.write(out)
    text = path.read_bytes()
    bits = np.random.default_rng(0).choice(8 * len(text), 300).tolist()
    bits += [*range(8 * 25), *range(8 * (len(text) - 85), 8 * (len(text) - 65))]  # version, hash
    for bit in bits:
        spoilt = bytearray(text)
        spoilt[bit // 8] ^= 1 << bit % 8
        path.write_bytes(spoilt)
        try:
            assert Manifest.read(out) == sound
        except mcsim.InputError as error:
            assert (error.notice.kind, error.notice.key) == ("damaged file", str(path))


def test_an_old_folder_does_not_lend_its_defaults_to_a_real_map(tmp_path):
    path, out, _ = copy("format-2-defaults", tmp_path)
    sky = mcsim.simulate(path, 0, overrides={"sky.pixel_window": False}, quiet=True)
    with refused("old defaults", "sky.pixel_window", "estimators.low.remove_dipole"):
        mcsim.estimate(path, np.array(sky), None, simulations=out, quiet=True)
    assert mcsim.estimate(path, sky, None, simulations=out, quiet=True)["low"].consistency


def test_a_real_map_may_use_an_old_folder_whose_file_has_a_removed_key(tmp_path):
    path, out, _ = copy("format-2-defaults", tmp_path)
    sky = np.array(mcsim.simulate(path, 0, overrides={"sky.pixel_window": False}, quiet=True))
    keys = {"sky.pixel_window": False, "estimators.low.remove_dipole": False}
    keys |= {"fit": {"amplitude": "r"}}
    results = mcsim.estimate(path, sky, None, simulations=out, overrides=keys, quiet=True)
    assert results["flat"].fit_kinds
