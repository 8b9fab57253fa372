"""A key holds every input of a step, and the version of its algorithm."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from campaigns import campaign, predict, run
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.base import cache
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Step, Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.config import file
from mcsim.estimators.pcl import decoupling, pseudo_spectra

calls = []


def double(values) -> Arrays:
    calls.append(values)
    return {"twice": 2 * values}


DOUBLE = Step("double", 1, double)


@dataclass(frozen=True)
class Holder:
    values: object


def test_the_data_and_the_version_are_in_the_key():
    kept, values = SetupCache(), np.arange(1000.0)
    calls.clear()
    first = kept.once(DOUBLE, values)
    assert kept.once(DOUBLE, values.copy()) is first
    values[500] = 0
    assert kept.once(DOUBLE, values)["twice"][500] == 0
    kept.once(replace(DOUBLE, version=2), values)
    assert len(calls) == 3
    assert not first["twice"].flags.writeable


def test_what_cannot_be_hashed_is_refused_and_never_left_out():
    with pytest.raises(TypeError, match="function has no fingerprint"):
        SetupCache().once(DOUBLE, Holder(double))
    with pytest.raises(TypeError, match="not in its key"):
        cache.step("closure", version=1)(lambda: {"hidden": calls})


def test_tasks_are_combined_in_order():
    def count(number) -> Tasks[Arrays]:
        return Tasks(number, lambda i: {"i": i}, lambda ps: {"all": np.array([p["i"] for p in ps])})

    assert list(SetupCache().gather(Step("count", 1, count), 3)["all"]) == [0, 1, 2]


def test_memory_holds_what_was_used_last():
    kept, (a, b, c) = SetupCache(most_bytes=1700), np.arange(300.0).reshape(3, 100)
    calls.clear()
    for values in (a, b, a, c, a, b):
        kept.once(DOUBLE, values)
    assert [values[0] for values in calls] == [0, 100, 200, 100]


VALUES = st.recursive(
    st.none() | st.integers(-2, 2) | st.text("a,()'", max_size=2),
    lambda inner: st.lists(inner, max_size=2) | st.builds(Holder, inner),
    max_leaves=4,
)


@given(VALUES, VALUES)
def test_only_equal_values_share_a_fingerprint(one, other):
    assert (fingerprint(one) == fingerprint(other)) == (one == other)


def test_an_array_counts_by_its_type_shape_and_numbers_and_not_by_its_strides():
    values = np.arange(6.0).reshape(2, 3)
    others = values.reshape(3, 2), values.view(np.int64), values[::-1]
    assert len({fingerprint(one) for one in (values, *others)}) == 4
    assert fingerprint(np.asfortranarray(values)) == fingerprint(values)


def test_one_folder_never_serves_the_set_up_of_other_data(tmp_path):
    masks = np.ones((2, 768))
    masks[1, :200] = 0
    shared = [
        predict(campaign() | {"mask": {"source": m}}, tmp_path)["flat"].windows for m in masks
    ]
    alone = predict(campaign() | {"mask": {"source": masks[1]}}, tmp_path / "alone")["flat"].windows
    assert np.array_equal(shared[1], alone)
    assert not np.allclose(shared[0], alone)


def test_a_new_version_of_an_algorithm_is_not_served_what_the_old_one_stored(tmp_path, monkeypatch):
    before = run(campaign(), tmp_path)["flat"].windows

    def mended(*inputs) -> tuple[decoupling._Decoupled, ...]:
        return tuple(replace(pair, windows=pair.windows * 2) for pair in old.function(*inputs))

    old = decoupling._solve
    monkeypatch.setattr(
        decoupling, "_solve", replace(old, version=old.version + 1, function=mended)
    )
    monkeypatch.setitem(cache.ALGORITHM_VERSIONS, old.label, old.version + 1)
    assert np.array_equal(run(campaign(), tmp_path)["flat"].windows[0], 2 * before[0])


def test_pcl_redoes_only_the_steps_that_read_what_has_changed():
    class Recording(SetupCache):
        def _carry_out(self, label, key, tasks):
            done.add(label)
            return super()._carry_out(label, key, tasks)

    def pcl_steps(**changes):
        templates = np.random.default_rng(0).normal(size=(1, 3, 192))
        table = campaign(4, flat={"kind": "pcl"}, fitted={"kind": "pcl", "deproject": [*templates]})
        definition = file.read(table, changes)
        experiment = Experiment.of(Inputs(definition.settings), kept)
        done.clear()
        estimators = Estimators(experiment, definition.specs)
        assert estimators["flat"] and estimators["fitted"]
        return done

    done, kept = set(), Recording()
    assert {"PCL coupling", "coupling of templates"} < pcl_steps()
    assert pcl_steps(**{"sky.r": 0.1}) == {"PCL coupled signal"}
    assert pcl_steps(**{"noise.sigma_p_uk": 1}) == {"PCL noise"}
    assert pcl_steps(**{"sky.beam_fwhm_arcmin": 99}) == {"PCL coupled signal", "PCL decoupling"}


def test_a_kept_matrix_and_its_transpose_have_different_keys():
    matrix = SetupCache().once(DOUBLE, np.triu(np.ones((3, 3))))["twice"]
    assert fingerprint(matrix.T) == fingerprint(matrix.T) != fingerprint(matrix)


def test_two_steps_cannot_share_a_label():
    with pytest.raises(TypeError, match="relabel it"):
        step(pseudo_spectra._weight.label, version=1)(double)


@dataclass(frozen=True)
class Nested:
    values: Array
    count: int
    missing: Array | None
    names: tuple[str, ...]
    by_name: dict[str, Array]


@step("a nested result", version=1)
def nested() -> Nested:
    return Nested(np.arange(3.0), 2, None, ("a", "b"), {"x/": np.ones(2)})


# The versions of all steps go into the name of a prediction, which other tests share with commands.
del cache.ALGORITHM_VERSIONS["a nested result"], cache.SAMPLE_VERSIONS["a nested result"]


def test_a_step_gives_its_dataclass_back_with_read_only_arrays():
    result = SetupCache().once(nested)
    assert (result.count, result.missing, result.names) == (2, None, ("a", "b"))
    assert result.values.tolist() == [0, 1, 2] and result.by_name["x/"].tolist() == [1, 1]
    assert not result.values.flags.writeable


def test_adding_pieces_in_a_tree_changes_only_the_rounding(monkeypatch):
    def windows_and_covariances():
        table = campaign(
            4,
            filtered={"kind": "pcl", "bands": 3, "deproject": [np.sin(np.arange(192.0))]},
            dense={"kind": "qml", "bands": 3},
        )
        built = mcsim.build(table | {"filter": {"m_cut": 1}})
        return [
            array
            for estimator in (built["filtered"], built["dense"])
            for array in (estimator.windows, estimator.noise_bias, estimator.covariance("exact"))
        ]

    plain = windows_and_covariances()
    monkeypatch.setattr(cache, "_LAYOUT", "other keys")
    monkeypatch.setattr(cache, "_MOST_COMBINED", 1)
    monkeypatch.setattr(cache, "_ADDED_TOGETHER", 3)
    kinds, after = set(), cache.TaskStage.after

    def noting(stage, pieces):
        return after(stage, (kinds.update(piece) or piece for piece in pieces))

    monkeypatch.setattr(cache.TaskStage, "after", noting)
    in_a_tree = windows_and_covariances()
    assert kinds >= {"power", "positions/", "noise", "slots"}  # every way of adding was used
    for found, wanted in zip(in_a_tree, plain, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-11 * np.abs(wanted).max())
