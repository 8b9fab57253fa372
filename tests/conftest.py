import os
from pathlib import Path

import hypothesis
import pytest

os.environ["OMP_NUM_THREADS"] = "1"  # the tests themselves run side by side
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # compiling is most of JAX's time
pytest.register_assert_rewrite("campaigns")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

DATA = Path(os.environ.get("MCSIM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def public_data():
    """The folder of public maps, masks and spectra, which the repository does not hold."""
    if not DATA.is_dir():
        pytest.skip(f"no public data in {DATA}; set MCSIM_TEST_DATA to its folder")
    return DATA


def pytest_collection_modifyitems(items):
    """Start the longest files first, so that no worker is left alone with one at the end."""
    longest = "test_parallel.py", "test_slurm.py", "test_manual.py", "test_iterative.py"
    items.sort(key=lambda item: item.path.name not in longest)
