import gc
import os

# Tests run side by side, and threads inside each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from lifelines.datasets import load_rossi

import nhsurv

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The modules and tests live to the end, so the garbage collector need not go through them again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def rossi():
    table = load_rossi()
    return table.assign(site=np.array(["north", "south", "west"])[np.arange(len(table)) % 3])


@pytest.fixture
def floods():
    return nhsurv.datasets.load_wheaton()["time"]
