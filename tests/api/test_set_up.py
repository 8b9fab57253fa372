"""A change of one key redoes only the steps of set-up that depend on that key."""

import numpy as np
import pytest
from campaigns import C2, WHITE, campaign, run

from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.base.cache import SetupCache
from mcsim.config import file

TABLE = campaign(
    flat={"kind": "pcl", "bands": 3, "apodise": C2},
    weighted={"kind": "pcl", "bands": 3, "epsilon": 0.0},
)
THEORY = {"theory of the CMB", "theory of all channels"}
NOISE = {"white noise", "median noise"}


class RecordingCache(SetupCache):
    """Records the label of each step that is carried out, and not taken from memory."""

    def __init__(self):
        super().__init__()
        self.labels = []

    def _carry_out(self, label, key, tasks):
        self.labels.append(label)
        return super()._carry_out(label, key, tasks)


def steps_redone(change, build=False, table=TABLE):
    """The steps that a changed campaign carries out, after the campaign itself was set up."""
    cache = RecordingCache()
    for overrides in ({}, change):
        cache.labels.clear()
        definition = file.read(table, overrides)
        estimators = Estimators(Experiment.of(Inputs(definition.settings), cache), definition.specs)
        for name in definition.specs if build else ():
            estimators[name]
    return set(cache.labels)


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"run.seed": 2}, set()),
        ({"sky.r": 0.1}, THEORY),
        ({"sky.beam_fwhm_arcmin": 200}, {"beam"}),
        ({"noise.sigma_p_uk": 0.3}, NOISE),
        ({"noise.hits": "uniform"}, {"hits"} | NOISE),
        ({"mask.source": np.arange(768) > 99}, {"mask", "median noise"}),
        ({"estimators.new": {"kind": "qml"}}, set()),
    ],
)
def test_the_observation_redoes_only_what_reads_the_changed_key(change, redone):
    assert steps_redone(change) == redone


def test_a_change_in_one_channel_or_foreground_leaves_the_rest():
    channels = {"a": {"frequency_ghz": 90}, "b": {"frequency_ghz": 150}}
    table = TABLE | {"channels": channels, "foregrounds": {"dust": {}}}
    assert steps_redone({"channels.b.noise.sigma_p_uk": 1}, table=table) == NOISE
    assert steps_redone({"foregrounds.dust.beta": 1.6}, table=table) == {
        "theory of a foreground",
        "theory of all channels",
    }


@pytest.mark.parametrize(
    ("change", "redone"),
    [
        ({"sky.r": 0.1}, THEORY | {"PCL coupled signal"}),
        ({"sky.beam_fwhm_arcmin": 200}, {"beam", "PCL coupled signal", "PCL decoupling"}),
        ({"noise.sigma_p_uk": 0.3}, NOISE | {"PCL noise"}),
        ({"estimators.new": TABLE["estimators"]["flat"]}, set()),
        (
            {"estimators.new": TABLE["estimators"]["flat"] | {"bands": 5}},
            {"PCL binned coupling", "PCL decoupling", "coupling of templates"},
        ),
    ],
)
def test_pcl_redoes_only_what_reads_the_changed_key(change, redone):
    assert steps_redone(change, build=True) == redone


def test_qml_follows_the_theory_and_redoes_neither_the_footprint_nor_the_instrument():
    table = campaign(low={"kind": "qml", "bands": 3, "compress_lmax": 10})
    redone = steps_redone({"sky.r": 0.1}, build=True, table=table)
    assert "QML matrix" in redone
    assert not redone & ({"mask", "hits", "beam"} | NOISE)


def test_an_added_estimator_leaves_the_stored_set_up_as_it_is(tmp_path):
    def stored():
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("setup/*.arrays")}

    table = campaign(noise=WHITE | {"splits": 2})
    run(table, tmp_path, 20)
    before = stored()
    run(table, tmp_path, 20, **{"estimators.new": {"kind": "pcl", "bands": 3, "apodise": C2}})
    assert before.items() <= stored().items()
    added = stored().keys() - before.keys()
    assert not any(name.startswith(("mask", "hits", "beam", "theory", "white")) for name in added)
