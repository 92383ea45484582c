import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of measured data."""
    folder = os.environ.get("BAYESRV_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("measured data not found: set BAYESRV_DATA to its folder")
    return Path(folder)
