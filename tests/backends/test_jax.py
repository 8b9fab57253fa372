"""The back end for GPUs, on JAX's CPU."""

import os
import subprocess
import sys

import numpy as np
import pytest
import two_channels
from campaigns import NOISES, WHITE, campaign, command, run, write
from operations import CASES, rotate
from refusals import refused, warned

import mcsim
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.jax import starting
from mcsim.base.progress import Progress
from mcsim.cli.main import main
from mcsim.config import definition
from mcsim.grids.healpix import Healpix

jax = pytest.importorskip("jax")
pytestmark = [
    pytest.mark.filterwarnings("ignore:JAX has no GPU"),
    pytest.mark.usefixtures("rough_aliasing"),
]

from mcsim.backends.jax import backend as jax_backend  # noqa: E402
from mcsim.backends.jax import constants  # noqa: E402

ON_JAX = {"run.backend": "jax"}
NO_MODEL = {"kind": "pcl", "bands": 3, "models": []}


@pytest.fixture
def backend():
    return jax_backend.JaxBackend(starting.device(0, 1), 4, 1)


def relative_error(found, wanted):
    return np.abs(np.asarray(found) - wanted).max() / np.abs(wanted).max()


@pytest.mark.parametrize(("width", "dtype"), [(1, np.float64), (32, np.float32), (32, np.float64)])
@pytest.mark.parametrize("name", CASES)
def test_each_operation_equals_the_reference(name, width, dtype, backend):
    found, wanted = (
        getattr(one, name)(*CASES[name](np.random.default_rng(0), width, dtype))
        for one in (backend, DuccBackend())
    )
    single = dtype is np.float32 or "normals" in name or name == "draw"
    assert found.dtype == wanted.dtype
    assert relative_error(found, wanted) < (3e-6 if single else 1e-12)


@pytest.mark.parametrize(("nside", "lmax", "spins", "room"), [(32, 95, (0, 2), 0), (1, 5, (1,), 1)])
def test_transforms_equal_ducc0_with_or_without_stored_tables(
    nside, lmax, spins, room, backend, monkeypatch
):
    monkeypatch.setattr(jax_backend, "_TABLE_SHARE", room)
    modes = np.random.default_rng(0).normal(size=(len(spins) + 1, (lmax + 1) ** 2, 2))
    maps = DuccBackend().synthesis(modes, Healpix(nside), spins, None)
    assert relative_error(backend.synthesis(modes, Healpix(nside), spins, None), maps) < 1e-12
    wanted = DuccBackend().adjoint(maps, Healpix(nside), lmax, spins, None)
    assert relative_error(backend.adjoint(maps, Healpix(nside), lmax, spins, None), wanted) < 1e-12


def test_it_inverts_from_the_lower_triangle(backend):
    root = np.random.default_rng(0).normal(size=(40, 90))
    found = backend.invert(np.tril(root @ root.T), Progress())
    assert found.flags.writeable and relative_error(found, np.linalg.inv(root @ root.T)) < 1e-12
    with pytest.raises(np.linalg.LinAlgError):
        backend.invert(-np.eye(40), Progress())


def test_only_what_cannot_change_is_kept_on_the_device(backend):
    values = np.ones((2, 3))
    first = constants.on_device(values[0])
    values[0] = 2
    assert (first[0], constants.on_device(values[0])[0]) == (1, 2)
    values.flags.writeable = False
    assert constants.on_device(values[0]) is constants.on_device(values[0])
    assert constants.on_device(values[1])[0] == 1
    number = id(values)
    del values
    assert number not in constants._copies


def test_every_estimator_and_noise_gives_the_cpus_results(tmp_path, capsys):
    noise = NOISES["matrix"] | NOISES["knee"] | {"stripes": {"knee_ell": 3, "circles": 6}}
    pcl = {"kind": "pcl", "bands": 3, "lmax": 7, "models": ["exact"]}
    table = campaign(
        4,
        noise,
        flat=pcl | {"remove_dipole": True, "exact_accuracy": 0.05},
        pure=pcl | {"deconvolve": False, "purify_b": True, "exact_accuracy": 0.1},
        low={"kind": "qml", "bands": 3, "lmax": 4, "assume_noise": "white", "models": []},
        pixels={"kind": "qml", "bands": 3, "lmax": 4, "spectra": ["EE"], "models": []},
        best={"kind": "hybrid", "inputs": ["flat", "low"], "models": []},
        truth={"kind": "input"},
    )
    table |= {"mask": {"source": np.linspace(0, 1, 192).clip(0.03) - 0.03}}
    table["effects"] = [{"code": rotate}]
    wanted = run(table, tmp_path / "cpu", 70)
    found = mcsim.run(table, tmp_path / "jax", realisations=70, overrides=ON_JAX)
    said = capsys.readouterr().err
    assert "JAX has no GPU here" in said and "your own code runs on the host" in said
    for name, one in wanted.items():
        assert np.abs((found[name].samples - one.samples) / one.sigma()).max() < 1e-3
        assert np.abs((found[name].expected - one.expected) / one.sigma()).max() < 1e-8
        for model in one.predicted:
            assert np.abs(found[name].sigma(model) / one.sigma(model) - 1).max() < 1e-8


def test_a_campaign_changes_back_end_and_its_bits_survive_any_history(tmp_path, monkeypatch):
    monkeypatch.setattr(definition, "_LARGEST_BLOCK", 8)
    monkeypatch.setattr(definition, "_SMALLEST_BLOCK", 8)  # so that a batch spans four blocks
    keys = {"precision": "single", "control_variates": True}
    table = campaign(4, WHITE | {"splits": 2}, run=keys, flat=NO_MODEL)
    on_cpu, whole = run(table, tmp_path / "cpu", 90), run(table, tmp_path / "jax", 90, **ON_JAX)
    sigma = on_cpu["flat"].sigma()
    assert 0 < np.abs((whole["flat"].samples - on_cpu["flat"].samples) / sigma).max() < 1e-3
    run(table, tmp_path / "parts", 13, **ON_JAX)
    mcsim.run_shard(table, tmp_path / "parts", 1, 3, realisations=90, overrides=ON_JAX, quiet=True)
    parts = run(table, tmp_path / "parts", 90, **ON_JAX)
    assert np.array_equal(parts["flat"].samples, whole["flat"].samples)
    run(table, tmp_path / "both", 40)
    both = run(table, tmp_path / "both", 90, **ON_JAX)["flat"].samples
    assert np.array_equal(both[:40], on_cpu["flat"].samples[:40])
    assert np.array_equal(both[40:], whole["flat"].samples[40:])


def test_two_ranks_give_the_bits_of_one(tmp_path):
    keys = {"precision": "single", "backend": "jax", "realisations": 600}
    table = campaign(4, run=keys, flat=NO_MODEL)
    done = command("run", write(table, tmp_path / "c.toml"), "-o", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    one = run(table, tmp_path / "one")["flat"].samples
    assert np.array_equal(mcsim.load(tmp_path / "two")["flat"].samples, one)


def test_the_library_takes_it_as_a_keyword():
    keys = {"nside": 4, "mask": "galactic", "precision": "double"}
    with warned("no gpu"):
        on_jax = mcsim.Observation(backend="jax", **keys)
    on_cpu = mcsim.Observation(**keys)
    maps = on_cpu.simulate(range(32))
    assert 0 < relative_error(on_jax.simulate(range(32)), maps) < 3e-6
    found, wanted = (np.asarray(mcsim.pcl(one, bands=3)(maps)) for one in (on_jax, on_cpu))
    assert 0 < relative_error(found, wanted) < 1e-10


def test_a_full_card_is_explained(tmp_path, monkeypatch):
    def full(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while allocating")

    monkeypatch.setattr(jax_backend.JaxBackend, "power", full)
    with refused("out of memory", "nvidia-smi"):
        run(campaign(4, run={"precision": "single"}), tmp_path, **ON_JAX)


@pytest.mark.parametrize(
    ("before", "variables", "message"),
    [
        ("sys.modules['jax'] = None", {}, "needs JAX. Install"),
        ("", {"JAX_PLATFORMS": "cuda"}, "JAX cannot start its device"),
    ],
)
def test_what_is_missing_gets_one_message(before, variables, message, tmp_path):
    if starting.cards():
        pytest.skip("this machine has a GPU")
    write(campaign(4, run={"backend": "jax"}), tmp_path / "c.toml")
    script = f"import sys\n{before}\nfrom mcsim.cli.main import main\nsys.exit(main())"
    plain = {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    options = {"env": plain | variables, "cwd": tmp_path, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", script, "run", "c.toml"], **options)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_a_gpu_that_jax_does_not_find_is_refused(tmp_path, monkeypatch):
    if starting.cards():
        pytest.skip("this machine has a GPU")
    starting.device(0, 1)  # JAX now has only the CPU, as it would without its plug-in for GPUs
    monkeypatch.setattr(starting, "_started", [])
    monkeypatch.delenv("JAX_PLATFORMS")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    monkeypatch.setenv("XLA_FLAGS", "")  # so that the flag which mcsim adds is undone
    with refused("no gpu", "JAX_PLATFORMS=cpu"):
        run(campaign(4), tmp_path, **ON_JAX)


def test_each_rank_is_shown_a_card_of_its_own(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6,7")
    with refused("too few gpus", "3", "4 ranks"):
        starting._take_one(starting.cards(), 0, 4)
    starting._take_one(starting.cards(), 1, 3)
    assert starting.cards() == ["6"]
    starting._take_one(starting.cards(), 2, 3)
    assert starting.cards() == ["6"]


def test_submit_and_plan_know_of_it(tmp_path, capsys):
    path = str(write(campaign(4, run={"precision": "single"}), tmp_path / "c.toml"))
    options = ["-o", str(tmp_path / "out"), "--gpus", "4", "--mpi", "pmix", "--dry-run"]
    assert main(["submit", path, *options, "--shards", "2"]) == 0
    shards, reduce = capsys.readouterr().out.split("#!/bin/bash")[1:]
    assert "--ntasks=4" in shards and "--gpus-per-task=1" in shards and "run.backend" in shards
    assert "gpus" not in reduce
    assert main(["submit", path, *options, "--ranks", "8"]) == 2
    assert "one rank for each GPU" in capsys.readouterr().err
    assert main(["submit", path, *options, "--set", "run.backend=cpu"]) == 2
    assert main(["submit", path, *options[:2], "--dry-run", "--set", "run.backend=jax"]) == 0
    assert "asks for no GPU" in capsys.readouterr().err
    assert main(["plan", path, "--set", "run.backend=jax"]) == 0
    assert "JAX's compiling" in capsys.readouterr().out


def test_channels_give_the_samples_and_the_covariance_of_the_cpu(tmp_path):
    pure = two_channels.pure(4) | {"bands": 4, "spectra": ["BB", "TE"], "exact_accuracy": 0.05}
    table = two_channels.campaign(4, 2, pure=pure)
    wanted = run(table, tmp_path / "cpu", 8)["pure"]
    found, sigma = run(table, tmp_path / "jax", 8, **ON_JAX)["pure"], wanted.sigma("exact")
    assert np.abs((found.samples - wanted.samples) / sigma).max() < 1e-3
    np.testing.assert_allclose(found.sigma("exact"), sigma, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*set more `steps`")
def test_iterative_qml_gives_the_band_powers_of_the_cpu(tmp_path):
    low = {"kind": "qml", "solver": "iterative", "steps": 3, "bands": 3, "spectra": ["EE"]}
    table = campaign(4, low=low | {"models": []})
    wanted = run(table, tmp_path / "cpu", 16)["low"]
    found = run(table, tmp_path / "jax", 16, **ON_JAX)["low"]
    assert np.abs((found.expected - wanted.expected) / wanted.sigma()).max() < 1e-8
    # Each back end rounds the random deviates in its own way.
    assert np.abs((found.samples - wanted.samples) / wanted.sigma()).max() < 1e-3
