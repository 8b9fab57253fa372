"""What `plan` counts. Its times are for `analysis/benchmarks/plan_accuracy.py` to measure."""

import pytest
from campaigns import WHITE, campaign, run

import mcsim
from mcsim.backends.simd.backend import SimdBackend
from mcsim.config import file
from mcsim.costs import effort, memory

PCL = {"kind": "pcl", "bands": 10}
STRIPES = WHITE | {"stripes": {"knee_ell": 30, "harmonics": 4}}


def counted(table):
    definition = file.read(table)
    return effort.effort(definition, 0.8, 0)


@pytest.mark.parametrize(
    "table",
    [
        campaign(8, **{f"e{n}": {"kind": "pcl", "epsilon": n / 4} for n in range(4)}),
        campaign(32, STRIPES, flat={"kind": "pcl", "assume_noise": "white", "models": []}),
        campaign(16, run={"realisations": 6000, "control_variates": True}),
    ],
    ids=["many estimators", "stripes", "many skies"],
)
def test_the_disk_is_foretold_within_half(table, tmp_path):
    run(table, tmp_path)
    used = sum(path.stat().st_size for path in tmp_path.rglob("*"))
    assert 1 / 1.5 < memory.needs(file.read(table), 0.8).disk / used < 1.5


def test_every_model_of_each_estimator_and_every_column_of_stripes_is_counted(monkeypatch):
    table = campaign(8, **{f"e{n}": {"kind": "pcl", "epsilon": n} for n in range(10)})
    assert len(effort.pairs(file.read(table))) == 3 * 10
    table = campaign(8, STRIPES, flat={"kind": "pcl", "remove_dipole": False, "models": []})
    calls, results = [], SimdBackend.results

    def counting(self, sinks, progress):
        calls.extend(sink.maps.shape[2] for sink in sinks)
        return results(self, sinks, progress)

    monkeypatch.setattr(SimdBackend, "results", counting)
    mcsim.build(table)
    # Each column is T alone or Q and U, and so a part of a transform.
    assert counted(table).serial.precise_transforms == pytest.approx(0.6 * sum(calls), rel=0.05)
