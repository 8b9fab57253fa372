"""What the JAX back end does only on a GPU, as far as that can be tested without one."""

import functools
import os
import re
import sys
from types import ModuleType, SimpleNamespace

import ducc0
import numpy as np
import pytest
from campaigns import NOISES, ideal_campaign
from refusals import warned

from mcsim import backends
from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.jax import starting
from mcsim.base.cache import SetupCache
from mcsim.config import file
from mcsim.estimators.base import measure_all
from mcsim.grids.car import Car
from mcsim.grids.healpix import Healpix
from mcsim.parallel import launcher, team

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.filterwarnings("ignore:.*Triton:DeprecationWarning")

from mcsim.backends.jax import backend as jax_backend  # noqa: E402
from mcsim.backends.jax import constants, harmonics, recursion, rings  # noqa: E402

SINGLE, DOUBLE = np.dtype("f4"), np.dtype("f8")
INTERPRETED = functools.partial(recursion.by_kernel, interpret=True)
H100 = SimpleNamespace(
    platform="gpu", device_kind="H100", memory_stats=lambda: {"bytes_limit": 60e9}
)


@pytest.fixture(autouse=True)
def device():
    return starting.device(0, 1)


def relative_error(found, wanted):
    return np.abs(np.asarray(found) - wanted).max() / np.abs(wanted).max()


def ducc0_harmonics(theta, ell, m, spin):
    """T_lm at the colatitudes, from the phases of one unit mode of T or of E."""
    alm, order = np.zeros((1 + (spin > 0), ell + 1), complex), np.array([m], np.uint64)
    alm[0, ell] = 1
    options = {"lmax": ell, "spin": spin, "theta": theta, "mval": order, "mstart": 0 * order}
    phases = ducc0.sht.alm2leg(alm=alm, **options)[..., 0]
    return -(phases[0] + 1j * phases[1]).real if spin else phases[0].real


@pytest.mark.parametrize(
    ("compute", "spin", "dtype"),
    [(INTERPRETED, 0, DOUBLE), (INTERPRETED, 2, SINGLE), (recursion.by_scan, 2, DOUBLE)],
)
def test_harmonics_that_begin_too_small_for_a_double_equal_ducc0s(compute, spin, dtype):
    theta, orders, lmax = np.linspace(1e-3, 0.6, 256), np.array([1, 400, 1300]), 4000
    tier = harmonics._tier(orders, theta, lmax, spin, dtype)
    table = np.asarray(jax.jit(compute, static_argnums=3)(theta, tier.factors, tier.first, dtype))
    assert table.dtype == dtype and np.isfinite(table).all()
    assert not table[2, 0].any()  # on every ring, the recursion for m = 1300 starts below 1e-300
    # Near a pole, a recursion in cos(theta) magnifies the rounding of a double by l².
    tolerance = np.finfo(dtype).eps + np.finfo(float).eps * lmax**2
    for of_order, m in zip(table, orders, strict=True):
        found, wanted = of_order[lmax - max(m, spin)], ducc0_harmonics(theta, lmax, m, spin)
        assert relative_error(found, wanted) < tolerance


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize(("lmax", "m"), [(64, 64), (512, 160), (4096, 544), (4096, 3616)])
def test_the_rings_that_are_left_out_hold_only_rounding(lmax, m, spin):
    theta = np.linspace(0, np.pi, 2001)
    needed = harmonics._rings_needed(m, theta, lmax, spin)
    assert needed.start > 0
    # ducc0 leaves rings out too, so the reference is the recursion itself.
    tier = harmonics._tier(np.array([m]), theta, lmax, spin, DOUBLE)
    x, values = np.cos(theta[[needed.start - 1, -needed.start]]), np.outer([0, 1.0], [1, 1])
    _, logarithm, p, q = tier.first[0]
    logarithm += (p * np.log((1 - x) / 2) + q * np.log((1 + x) / 2)) / 2
    for a, b, c in tier.factors[0, :-1]:
        values = np.array([values[1], (a * x + b) * values[1] + c * values[0]])
        size = np.abs(values).max(axis=0)
        values, logarithm = values / size, logarithm + np.log(size)
    assert logarithm.max() < np.log(1e-16)


@pytest.mark.parametrize(
    ("grid", "dtype"),
    [(Healpix(4), SINGLE), (Car(66, 9, 175, 400, 333.5, 160.25), DOUBLE)],
    ids=["HEALPix", "CAR up to the south pole"],
)
def test_transforms_through_the_kernel_equal_ducc0s(grid, dtype, monkeypatch):
    monkeypatch.setattr(recursion, "fastest", lambda platform, dtype: INTERPRETED)
    monkeypatch.setattr(harmonics, "_TIERS", 2)
    monkeypatch.setattr(harmonics, "_ORDERS_AT_ONCE", 48)
    lmax, tolerance = (11, 3e-6) if dtype == SINGLE else (120, 1e-12)
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1})
    backend, reference = jax_backend.JaxBackend(card, dtype.itemsize, 1), DuccBackend()
    modes = np.random.default_rng(0).normal(size=(3, (lmax + 1) ** 2, 2)).astype(dtype)
    maps = reference.synthesis(modes, grid, (0, 2), None)
    assert relative_error(backend.synthesis(modes, grid, (0, 2), None), maps) < tolerance
    wanted = reference.adjoint(maps, grid, lmax, (0, 2), None)
    assert relative_error(backend.adjoint(maps, grid, lmax, (0, 2), None), wanted) < tolerance


@pytest.mark.parametrize("dtype", [SINGLE, DOUBLE])
def test_the_legendre_step_is_lowered_for_cuda_with_the_kernel(dtype, monkeypatch):
    monkeypatch.setattr(recursion, "fastest", lambda platform, dtype: recursion.by_kernel)
    theta = rings.with_mirror_images(Healpix(64).rings)[0]
    tables = harmonics.tabulate(theta, 31, 2, dtype, 0, "gpu")
    there_and_back = jax.jit(lambda t, modes: harmonics.adjoint(t, harmonics.synthesise(t, modes)))
    traced = there_and_back.trace(tables, jax.ShapeDtypeStruct((2, 32**2, 8), dtype))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert len(re.findall(r"custom_call @\S*triton", text)) == 2


def test_a_gpu_gets_the_kernel_only_if_it_runs_it_correctly(monkeypatch):
    fastest = recursion.fastest.__wrapped__
    assert fastest("cpu", SINGLE) is recursion.by_scan
    with warned("no kernel", "interpret mode"):  # a CPU cannot compile the kernel
        assert fastest("gpu", SINGLE) is recursion.by_scan
    monkeypatch.setattr(recursion, "by_kernel", lambda *given: 1.00001 * INTERPRETED(*given))
    with warned("no kernel", "wrong"):
        assert fastest("gpu", SINGLE) is recursion.by_scan
    monkeypatch.setattr(recursion, "by_kernel", INTERPRETED)
    assert fastest("gpu", SINGLE) is INTERPRETED


@pytest.mark.parametrize(
    ("keys", "widths"),
    [
        ((4, 1), [1024, 256, 64, 32, 8]),
        ((8, 1), [1024, 128, 64, 16, 4]),
        ((4, 2, 22), [1024, 128, 32, 16, 4]),
    ],
    ids=["single", "double", "two splits and 22 channels"],
)
def test_the_batch_follows_the_card_and_the_campaign(keys, widths):
    backend = jax_backend.JaxBackend(H100, *keys)
    nsides = 64, 256, 512, 1024, 2048
    assert [backend.batch_width(Healpix(nside), 2 * nside) for nside in nsides] == widths
    assert backend.batch_width(Healpix(64), 128, waiting=48) == 64
    assert backend.batch_width(Healpix(2048), 4096, waiting=48) <= 4  # it may be in double


def waits_in_a_batch(table, device, monkeypatch):
    """Count the times that the host reads an array of the device, in one batch.

    JAX only traces the batch. Its arrays then have no values, so no reading can go unnoticed.
    """
    definition, waits = file.read(table), []
    experiment = Experiment.of(Inputs(definition.settings), SetupCache())
    estimators = Estimators(experiment, definition.specs)
    built = [estimators[name] for name in definition.specs]
    simulator = experiment.simulator(0, definition.specs.values())

    def read(array, dtype=None, copy=None):
        waits.append(array.shape)
        return np.zeros(array.shape, dtype or array.dtype)

    def one_batch():
        measure_all(built, next(simulator.batches(range(4), 4)))

    monkeypatch.setattr(jax.core.Tracer, "__array__", read)
    # What is kept on the device must not outlive the trace.
    monkeypatch.setattr(constants, "_copies", {})
    for name in ("_harmonics", "_rings"):
        monkeypatch.setattr(
            jax_backend, name, functools.cache(getattr(jax_backend, name).__wrapped__)
        )
    with backends.using(jax_backend.JaxBackend(device, 4, 2)):
        jax.eval_shape(one_batch)
    return len(waits)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_batch_waits_for_the_device_once_for_each_estimator(channels, device, monkeypatch):
    ramp = np.linspace(0, 1, 192)
    pcl = {"kind": "pcl", "bands": 4, "models": []}
    table = ideal_campaign(
        4,
        NOISES["knee"] | {"splits": 2},
        run={"precision": "single"},
        dipole=pcl | {"remove_dipole": True},
        pure=pcl | {"purify_b": True, "mask": {"source": 0.1 + ramp}},
        templates=pcl | {"deproject": [np.cos(np.outer([5, 7, 9], ramp))]},
        null=pcl | {"difference": [[0, 1]]},
        hybrid={"kind": "hybrid", "inputs": ["dipole", "pure"], "models": []},
        truth={"kind": "input"},
    )
    table["systematics"] = {"gain": {"scatter": 0.01}}
    if channels > 1:
        table["channels"] = {f"c{n}": {"frequency_ghz": 90 + n} for n in range(channels)}
    assert waits_in_a_batch(table, device, monkeypatch) == 5  # the hybrid adds none


SRUN = {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "6", "SLURM_LOCALID": "2"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}
HYDRA = {"PMI_SIZE": "8", "MPI_LOCALNRANKS": "4", "MPI_LOCALRANKID": "3"}


@pytest.mark.parametrize(
    ("variables", "card"),
    [
        (SRUN, "2"),
        (OPEN_MPI, "1"),
        (HYDRA, "3"),
        (SRUN | OPEN_MPI, "1"),  # SLURM's numbers are then those of mpiexec's helper
        (SRUN | HYDRA | {"MPI_LOCALRANKID": "0"}, "0"),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "7,5,GPU-4c1d,6"}, "GPU-4c1d"),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "5"}, "5"),
        (SRUN | {"CUDA_VISIBLE_DEVICES": ""}, ""),
        ({"PMI_SIZE": "8", "SLURM_LOCALID": "0"}, None),  # the number is that of the job's script
    ],
)
def test_mpi_starts_with_the_card_that_jax_will_get(variables, card, monkeypatch):
    seen, mpi4py = [], ModuleType("mpi4py")

    def load(name):
        if name != "MPI":
            raise AttributeError(name)
        seen.append(os.environ.get("CUDA_VISIBLE_DEVICES"))
        return SimpleNamespace(COMM_WORLD=SimpleNamespace(Get_size=lambda: 8))

    mpi4py.__getattr__ = load
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
    monkeypatch.setattr(team, "MpiTeam", lambda mpi: team.Team())
    monkeypatch.setattr(starting, "Path", lambda folder: SimpleNamespace(glob=lambda _: "four"))
    monkeypatch.setattr(os, "environ", dict(variables))
    team.current.__wrapped__()
    assert set(seen) == {card}
    assert os.environ == variables  # a campaign on the CPU, and its user's code, see every card
    if card:
        starting._take_one(starting.cards(), launcher.place_on_node(), 4)
        assert starting.cards() == [card]


def test_a_rank_takes_its_own_card_even_if_cuda_started_too_early(monkeypatch):
    cards, settings = [SimpleNamespace(platform="gpu", number=n) for n in range(4)], {}
    config = SimpleNamespace(update=settings.__setitem__, jax_compilation_cache_dir="given")
    fake = SimpleNamespace(local_devices=lambda: cards, config=config)
    monkeypatch.setitem(sys.modules, "jax", fake)
    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": "0,1,2,3"})
    assert starting._start(2, 4) is settings["jax_default_device"] is cards[2]
