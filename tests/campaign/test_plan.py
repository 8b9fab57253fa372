"""What `plan` counts. Its times are for `analysis/benchmarks/plan_accuracy.py` to measure."""

import re
from dataclasses import replace

import pytest
from campaigns import WHITE, campaign, run, write

import mcsim
from mcsim.assembly.experiment import Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.backends import sizes
from mcsim.backends.simd.backend import SimdBackend
from mcsim.base.cache import SetupCache
from mcsim.campaign import planning
from mcsim.cli.main import main
from mcsim.config import file
from mcsim.costs import effort, memory
from mcsim.costs.effort import Part
from mcsim.costs.scaling import Job, Timeline
from mcsim.covariance import operator
from mcsim.covariance.pair import Pair
from mcsim.observation.cost import Work

PCL = {"kind": "pcl", "bands": 10}
STRIPES = WHITE | {"stripes": {"knee_ell": 30, "harmonics": 4}}


def counted(table):
    definition = file.read(table)
    return effort.effort(definition, 0.8)


@pytest.mark.parametrize(
    "table",
    [
        campaign(8, **{f"e{n}": {"kind": "pcl", "epsilon": n / 4} for n in range(4)}),
        campaign(32, STRIPES, flat={"kind": "pcl", "assume_noise": "white", "models": []}),
        campaign(16, run={"realisations": 6000, "control_variates": True}),
        campaign(8, run={"realisations": 16}, flat=PCL | {"bands": 4, "models": []})
        | {"fit": {"likelihood": "pixel", "ell": [2, 10]}},
    ],
    ids=["many estimators", "stripes", "many skies", "pixel likelihood"],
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
    (matrices,) = counted(table).phases[0]
    assert matrices.work.precise_transforms == pytest.approx(0.6 * sum(calls), rel=0.05)


def with_channels(count, table):
    return table | {"channels": {f"c{n}": {"frequency_ghz": 30 + 9 * n} for n in range(count)}}


def test_the_set_up_of_twelve_channels_on_a_tiny_grid_is_seconds():
    table = with_channels(12, campaign(8, flat={"kind": "pcl", "spectra": ["BB"], "bands": 5}))
    # A run takes 8 s of processor time.
    assert 4 < counted(table).setup.seconds(effort.typical_seconds(file.read(table))) < 16


@pytest.mark.parametrize(("spectra", "share"), [(["TT"], 0.3), (["BB"], 0.7), (["TE"], 1)])
def test_a_field_that_no_estimator_reads_is_not_counted(spectra, share):
    work = counted(campaign(64, flat=PCL | {"spectra": spectra})).realisation
    assert work.transforms == pytest.approx(2 * share)


@pytest.mark.parametrize(
    "table",
    [
        campaign(8, flat=PCL),
        campaign(8, flat=PCL | {"spectra": ["TT"]}) | {"filter": {"m_cut": 1}},
        campaign(8, flat=PCL) | {"filter": {"ell_cut": 2}},
        with_channels(2, campaign(8, WHITE | {"splits": 2}, flat=PCL | {"spectra": ["BB"]})),
        with_channels(2, campaign(8, flat={"kind": "ilc", "bands": 10})),
    ],
    ids=["plain", "m_cut", "ell_cut", "channels and splits", "ilc"],
)
def test_the_keys_foretell_whether_probes_stay_batched_and_their_memory(table, monkeypatch):
    definition = file.read(table)
    (pair,) = (pair for pair in effort.pairs(definition) if pair.model == "exact")
    foretold = effort.probe_bytes_in_zones(definition, pair)
    form = mcsim.build(table)["flat"]._built.form
    covariance = operator.mode_covariance(Pair(form, form))
    assert covariance.stays_batched == bool(foretold)
    monkeypatch.setattr(sizes, "MOST_BYTES_OF_A_PROBE", foretold - 1)
    assert not covariance.stays_batched
    monkeypatch.setattr(sizes, "MOST_BYTES_OF_A_PROBE", foretold)
    assert covariance.stays_batched == bool(foretold)


@pytest.mark.parametrize(
    ("splits", "keys", "is_batched"),
    [
        (1, {}, True),
        (2, {"spectra": ["EE", "BB"]}, True),
        (2, {"lmax": 3300}, True),
        (2, {}, False),
    ],
)
def test_which_probes_of_one_channel_stay_batched_at_nside_2048(splits, keys, is_batched):
    flat = PCL | {"bands": 50} | keys
    table = campaign(2048, WHITE | {"splits": splits}, run={"precision": "single"}, flat=flat)
    assert bool(effort.note_on_single_maps(file.read(table))) != is_batched


@pytest.mark.parametrize(
    ("changes", "key", "ties_rings"),
    [
        ({"filter": {"ell_cut": 4}}, "filter.ell_cut", True),
        ({"run": {"low_memory": True}}, "run.low_memory", True),
        ({"sky": {"nside": 1024, "simulate_nside": 2048}}, "sky.simulate_nside", False),
    ],
)
def test_a_key_that_forces_single_maps_is_named_and_counted(changes, key, ties_rings):
    plain = campaign(1024, flat=PCL)
    assert not effort.note_on_single_maps(file.read(plain))
    assert not counted(plain).realisation.single_transforms
    note = effort.note_on_single_maps(file.read(plain | changes))
    assert f"whole maps are needed for {key}." in note and ("probe vectors" in note) == ties_rings
    work = counted(plain | changes).realisation
    assert work.single_transforms >= 2 and not work.transforms


def test_built_in_masks_give_their_sky_fraction_on_a_coarser_grid(monkeypatch):
    monkeypatch.setattr(planning, "_PIXELS_FOR_THE_SKY_FRACTION", 12 * 16**2)
    definition = file.read(campaign(32, flat=PCL) | {"mask": {"source": "galactic"}})
    whole = Experiment.of(Inputs(definition.settings), SetupCache()).model.sky_fraction
    assert planning._built_in_sky_fraction(definition) == pytest.approx(whole, abs=0.02)


ONE_SECOND = Work(transforms=1, calls=2e-6)


def timeline(skies, setup=(), **changes):
    """Skies of one second in blocks of ten, and 5 s to start."""
    plain = Timeline(ONE_SECOND, Work(), 0, list(setup), Work(transforms=1), skies, 10, [])
    return replace(plain, **changes)


@pytest.mark.parametrize(
    ("skies", "ranks", "seconds"), [(100, 1, 100), (100, 4, 30), (95, 1, 95), (100, 50, 10)]
)
def test_the_rank_with_the_most_blocks_decides_the_time(skies, ranks, seconds):
    job = Job(ranks, ranks_per_node=ranks)
    assert timeline(skies).stages(job)["simulation"] == pytest.approx(seconds)
    assert timeline(skies).efficiency(job) == pytest.approx((5 + skies) / (ranks * (5 + seconds)))


def test_parts_run_side_by_side_in_whole_tasks_and_phases_follow_one_another():
    trials, other = Part("trials", Work(transforms=90), 3), Part("other", Work(transforms=20))
    work = timeline(10, [[trials, other], [other]])
    walls = [work.stages(Job(ranks, 1, ranks))["set-up"] for ranks in (1, 2, 4, 1000)]
    assert walls == pytest.approx([130, 60 + 20, 30 + 20, 30 + 20])


def test_threads_shorten_transforms_but_not_python():
    job = Job(1, threads=8)
    assert 7 < 10 / timeline(10).stages(job)["simulation"] < 8
    in_python = timeline(10, realisation=Work(calls=1e6))
    assert in_python.efficiency(job) == pytest.approx(1 / 8)


def test_the_losses_add_up_to_what_the_efficiency_lacks_and_the_largest_comes_first():
    work = timeline(1000, [[Part("trials", Work(transforms=90), 3)]], shared_bytes=2e9)
    job = Job(30, 2, 10)
    losses = work.losses(job)
    assert sum(losses.values()) == pytest.approx(1 - work.efficiency(job))
    assert next(iter(losses)) == "trials"


def test_the_node_that_makes_the_set_up_beforehand_is_counted():
    work = timeline(1000, [[Part("inversion", Work(transforms=100))]], shared_bytes=2e9)
    # Ten ranks start and wait for the inversion. Then all start, read for 2 s, and do one block.
    used = 10 * (5 + 100) + 100 * (5 + 2 + 10)
    assert work.efficiency_after_setup(Job(100, 1, 10)) == pytest.approx(1105 / used)


@pytest.mark.parametrize(("shared_bytes", "serial"), [(0, 0), (0, 300), (1e9, 300), (1e12, 0)])
def test_the_most_useful_ranks_are_the_fewest_that_come_near_the_shortest_time(
    shared_bytes, serial
):
    work = timeline(500, [[Part("serial", Work(transforms=serial))]], shared_bytes=shared_bytes)
    walls = {ranks: work.wall(Job(ranks, 1, 4)) for ranks in range(1, 80)}
    fewest = min(ranks for ranks, wall in walls.items() if 0.9 * wall <= min(walls.values()))
    assert work.most_useful_ranks(Job(8, 1, 4)) == fewest


def test_fits_add_to_the_reduction():
    def reduction(**fit):
        table = campaign(16, run={"realisations": 10_000}, flat=PCL) | ({"fit": fit} if fit else {})
        definition = file.read(table)
        work = Timeline.of(definition, 0.8, effort.typical_seconds(definition))
        return work.stages(Job())["reduction"]

    plain = reduction()
    assert plain < reduction(parameters=["r"]) < 1.2 * plain  # this fit needs no iteration
    assert reduction(parameters=["r", "tau"]) > 2 * plain
    assert reduction(likelihood="pixel", ell=[2, 20]) > 10 * plain


def test_plan_gives_the_efficiency_of_many_nodes_with_threads(monkeypatch, tmp_path, capsys):
    def typical(definition, precision):
        return effort.typical_seconds(definition)

    monkeypatch.setattr(planning.timing, "measured_seconds", typical)
    monkeypatch.setattr(planning, "_PIXELS_FOR_THE_SKY_FRACTION", 12 * 16**2)
    monkeypatch.setenv("MCSIM_MEMORY_GB", "256")
    path = write(campaign(1024, flat=PCL | {"models": ["narrow_kernel"]}), tmp_path / "c.toml")
    options = ["-n", "16000", "--ranks", "1000", "--ranks-per-node", "10", "--threads", "4"]
    assert main(["plan", str(path), *options]) == 0
    text = capsys.readouterr().out
    assert "1,000 ranks of 4 threads" in text
    cold, warm = map(int, re.findall(r"^efficiency.*?: (\d+)%", text, re.M))
    useful, used = map(float, re.search(r"hours: (\S+)\n.*take (\S+) core", text, re.S).groups())
    assert cold == pytest.approx(100 * useful / used, abs=1) and cold < warm < 100
    assert int(re.search(r"more than ([\d,]+) ranks", text)[1].replace(",", "")) <= 16000 / 16
