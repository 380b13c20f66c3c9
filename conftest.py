"""Settings for the tests and the docstring examples alike."""

import gc

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
if int(pd.__version__.split(".")[0]) < 3:
    # Behave as pandas 3 will.
    pd.options.mode.copy_on_write = True
    pd.options.future.infer_string = True


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects stay, so the garbage collector need not keep going over them


@pytest.fixture(autouse=True, scope="session")
def one_thread_per_worker():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
