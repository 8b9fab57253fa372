import compileall
import contextlib
import functools
import gc
import os
from importlib import metadata
from pathlib import Path

import forked
import hypothesis
import pytest

os.environ["OMP_NUM_THREADS"] = "1"  # the tests themselves run side by side
os.environ["JAX_PLATFORMS"] = "cpu"
# Compiling is most of JAX's time, and these flags shorten it.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
# The garbage collector runs less often, here and in the processes that the tests start.
gc.set_threshold(50_000)
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")])
)
# Under PYTHONDONTWRITEBYTECODE each of those processes would otherwise compile mcsim again.
compileall.compile_dir(Path(__file__).parents[1] / "mcsim", quiet=2)
# Every campaign looks up the versions of several libraries, which searches the disk.
metadata.version = functools.cache(metadata.version)
pytest.register_assert_rewrite("campaigns")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

DATA = Path(os.environ.get("MCSIM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # xdist's workers share the servers of their parent
        servers = contextlib.ExitStack()
        config.add_cleanup(servers.close)
        servers.enter_context(forked.servers())


@pytest.fixture(scope="session")
def public_data():
    """The folder of public maps, masks and spectra, which the repository does not hold."""
    if not DATA.is_dir():
        pytest.skip(f"no public data in {DATA}; set MCSIM_TEST_DATA to its folder")
    return DATA


@pytest.fixture(scope="module")
def rough_aliasing():
    """Predict aliasing from fewer skies than usual, in a file that does not test aliasing.

    Every campaign predicts which bands of a real map aliasing would bias. That can take longer
    than the rest of a small campaign. Other processes still use all the skies, so their hybrids
    may get other weights.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcsim.estimators.aliasing._batch_count", lambda config, nside: 1)
        patch.setattr("mcsim.estimators.aliasing._MODEL_SKIES_PER_REAL_ONE", 1)
        for module in ("mcsim.estimators.aliasing", "mcsim.observation.real_sky"):
            patch.setattr(f"{module}.LAST_NSIDE_OF_MANY_SKIES", 16)
        yield


@pytest.fixture
def no_ranking(monkeypatch):
    """Stop `estimate` from drawing 999 skies to rank a map among, in a test that reads no rank."""
    monkeypatch.setattr("mcsim.campaign.estimation._affordable", lambda *arguments: 0)


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    longest = "test_parallel.py", "test_slurm.py", "test_manual.py", "test_iterative.py"
    items.sort(key=lambda item: item.path.name not in longest)
