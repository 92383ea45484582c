import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Set before NumPy or JAX loads, and inherited by every worker and subprocess.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def pytest_configure(config):
    """Compiling is most of a test's time, so the workers share their code and optimise little."""
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """A worker compiles far more than any user's program."""
    if "jax" in sys.modules:
        from bayesrv.compiling import make_room, short_of_memory_maps

        make_room()
        if short_of_memory_maps():
            sys.modules["jax"].clear_caches()


@pytest.fixture(scope="session")
def data():
    """The folder of measured data."""
    folder = os.environ.get("BAYESRV_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("measured data not found: set BAYESRV_DATA to its folder")
    return Path(folder)
