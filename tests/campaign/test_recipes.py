"""Fine grids go without whole maps. Here the limits are lowered, so that coarse ones do."""

import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
import two_channels
from campaigns import C2, NOISES, WHITE, built, campaign, run, with_set_up_of

import mcsim
from mcsim import backends
from mcsim.backends import sizes
from mcsim.backends.simd import buffers, passes, transforms
from mcsim.config import definition, file
from mcsim.costs import memory
from mcsim.observation.batch import Batch
from mcsim.observation.simulator import Simulator
from mcsim.sphere.pending import Pending

pytestmark = pytest.mark.usefixtures("rough_aliasing")

ESTIMATORS = {
    "flat": {"kind": "pcl", "bands": 8, "apodise": C2, "models": []},
    "short": {"kind": "pcl", "bands": 8, "epsilon": 0.1, "lmax": 41, "models": []},
    "truth": {"kind": "input", "bands": 8},
}
PURE = {"kind": "pcl", "bands": 8, "apodise": C2, "purify_b": True, "models": []}
QML = {"kind": "qml", "nside": 2, "models": []}


def as_if_fine(monkeypatch):
    """Divide nside 32 into two zones. Returns a list that grows with each zone's synthesis."""
    monkeypatch.setattr(sizes, "MOST_IN_WHOLE_MAPS", 12 * 16**2)
    monkeypatch.setattr(sizes, "MOST_IN_A_ZONE", 1)
    monkeypatch.setattr(definition, "_LARGEST_BLOCK", 16)
    monkeypatch.setattr(passes, "whole_maps", None)
    made, real = [], transforms.synthesis
    monkeypatch.setattr(transforms, "synthesis", lambda *given: made.append(real(*given)))
    return made


def assert_same_skies(found, wanted):
    for name, one in wanted.items():
        assert np.abs((found[name].samples - one.samples) / one.sigma()).max() < 1e-3


EVERYTHING = NOISES["matrix"] | NOISES["knee"] | {"splits": 2}
TEMPLATE = np.random.default_rng(0).normal(size=(3, 12 * 32**2))
FEATURES = {"pure": PURE, "fitted": ESTIMATORS["flat"] | {"deproject": [TEMPLATE]}}


@pytest.mark.parametrize(
    ("noise", "more", "sources"), [(None, {}, 1), (WHITE, {}, 1), (EVERYTHING, FEATURES, 3)]
)
def test_they_give_the_samples_of_whole_maps(noise, more, sources, monkeypatch, tmp_path):
    keys = {"precision": "single", "control_variates": True}
    table = campaign(32, noise, run=keys, **ESTIMATORS, **more)
    wanted = run(table, tmp_path / "whole", 20)
    made = as_if_fine(monkeypatch)
    found = run(table, with_set_up_of(wanted, tmp_path / "streamed"), 20)
    assert len(made) == 2 * 2 * 2 * sources  # once for each batch, zone and spin
    assert_same_skies(found, wanted)
    np.testing.assert_allclose(found["flat"].controlled_mean, wanted["flat"].controlled_mean, 1e-2)


def test_the_probes_of_exact_need_no_whole_maps(monkeypatch):
    table = campaign(32, EVERYTHING, sky={"lmax": 12}) | {"filter": {"m_cut": 2}}
    table["estimators"] = {
        name: keys
        | {"bands": 11, "spectra": ["TT", "BB"], "exact_accuracy": 0.1, "window_accuracy": 0.3}
        for name, keys in FEATURES.items()
    }
    wanted = [estimator.covariance("exact") for estimator in mcsim.build(table).values()]
    estimators = mcsim.build(table).values()
    assert all(np.isfinite(estimator.expected).all() for estimator in estimators)
    made = as_if_fine(monkeypatch)
    for estimator, matrix in zip(estimators, wanted, strict=True):
        np.testing.assert_allclose(estimator.covariance("exact"), matrix, 1e-8, 1e-30)
    assert made


def test_threads_and_a_stop_within_a_batch_change_no_bit(monkeypatch, tmp_path):
    made, table = as_if_fine(monkeypatch), campaign(32, flat=ESTIMATORS["flat"])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    wanted = run(table, tmp_path / "one", 32)["flat"].samples
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    counting = transforms.synthesis

    def signalled(*given):
        counting(*given)
        if len(made) == 8 + 1:
            os.kill(os.getpid(), signal.SIGUSR1)

    monkeypatch.setattr(transforms, "synthesis", signalled)
    with pytest.raises(mcsim.Stopped):
        run(table, tmp_path / "three", 32)
    assert len(made) == 8 + 1
    assert np.array_equal(run(table, tmp_path / "three", 32)["flat"].samples, wanted)


def test_an_estimator_that_needs_whole_maps_can_join(monkeypatch, tmp_path):
    table = campaign(32, flat=ESTIMATORS["flat"], low=QML)
    wanted = run(table, tmp_path / "whole", 20)
    made = as_if_fine(monkeypatch)
    run(campaign(32, flat=ESTIMATORS["flat"]), with_set_up_of(wanted, tmp_path / "added"), 16)
    assert_same_skies(run(table, tmp_path / "added", 20), wanted)
    assert len(made) == 2 * 4


def test_a_folder_of_single_realisations_goes_on_as_it_began(monkeypatch, tmp_path):
    made = as_if_fine(monkeypatch)
    run(campaign(32, flat=ESTIMATORS["flat"], low=QML), tmp_path, 2)
    assert run(campaign(32, flat=ESTIMATORS["flat"]), tmp_path, 3).realisations == 3
    assert json.loads((tmp_path / "campaign.json").read_text())["block_size"] == 1
    assert not made


@pytest.mark.parametrize("noise", NOISES)
def test_only_noise_that_ties_rings_together_needs_whole_maps(noise):
    assert file.read(campaign(1024, NOISES[noise])).block_size == (1 if noise == "stripes" else 16)


def test_a_node_too_small_for_streaming_is_offered_single_maps(monkeypatch):
    monkeypatch.setenv("MCSIM_MEMORY_GB", "22")
    table = campaign(1024, run={"precision": "single"}, flat=ESTIMATORS["flat"])
    assert "run.low_memory = true" in memory.shortage(file.read(table), 0.8, 16)
    assert not memory.shortage(file.read(table, {"run.low_memory": True}), 0.8, 16)
    assert not memory.shortage(replace(file.read(table), stored_block_size=1), 0.8, 16)


def test_low_memory_may_change_between_runs(monkeypatch, tmp_path):
    made, table = as_if_fine(monkeypatch), campaign(32, flat=ESTIMATORS["flat"])
    run(table, tmp_path, 16)
    assert run(table, tmp_path, 18, **{"run.low_memory": True}).realisations == 18
    assert len(made) == 4


def test_channels_with_their_foregrounds_and_uneven_splits_need_no_whole_maps(
    monkeypatch, tmp_path
):
    table = two_channels.campaign(32, 2, flat=ESTIMATORS["flat"] | {"apodise": None})
    table["run"]["precision"] = "single"
    wanted = run(table, tmp_path / "whole", 16)
    made = as_if_fine(monkeypatch)
    assert_same_skies(run(table, tmp_path / "fine", 16), wanted)
    assert made


def test_templates_of_a_field_that_is_not_read_do_not_have_it_made(monkeypatch):
    keys = FEATURES["fitted"] | {"bands": 11, "spectra": ["EE"]}
    estimator = built(campaign(32, None, sky={"lmax": 12}, fitted=keys), "fitted")
    modes = np.random.default_rng(0).normal(size=(3, 13**2, 16))
    maps = backends.default().add_synthesis(None, modes, estimator.observation.grid, None)
    wanted = estimator.measure(Batch(lambda _: backends.default().whole([maps]), 16, range(16)))
    made = as_if_fine(monkeypatch)
    found = estimator.measure(Batch(lambda _: [maps], 16, range(16)))
    np.testing.assert_allclose(found, wanted, 1e-10)
    assert len(made) == 2  # polarisation, in each zone


def test_the_modes_of_the_input_sky_are_freed_before_the_pass(monkeypatch, tmp_path):
    idle, real = [], Simulator._maps

    def noted(*given):
        idle.append(sum(map(len, buffers._idle.values())))
        return real(*given)

    table = campaign(32, None, sky={"lmax": 12}, run={"control_variates": True})
    table["estimators"]["flat"] |= {"bands": 11, "models": []}
    as_if_fine(monkeypatch)
    monkeypatch.setattr(Simulator, "_maps", noted)
    run(table, tmp_path, 16)
    assert idle[-1] == 0


def test_whole_maps_are_filtered_one_split_at_a_time():
    events, batch = [], Batch(lambda _: np.zeros((3, 3, 12, 1)), 1, [0])

    def start(maps):
        events.append("started")  # here pure B makes three more maps
        return Pending([], lambda: events.append("finished"))

    batch.request("", "filter", start, "key", list)
    batch.complete("")
    assert events == 3 * ["started", "finished"]
