"""Tests draw without a screen, and leave no figure open."""

import gc

# Its first import of a day writes a file, over which workers that start together would trip.
import arviz  # noqa: F401
import matplotlib
import matplotlib.pyplot as plt
import pytensor
import pytest

matplotlib.use("Agg")
# Much of the suite's time goes on building graphs, whose many small objects these make cheaper.
gc.set_threshold(200_000, 50, 100)
pytensor.config.traceback__limit = 0
# A first run compiles hundreds of C modules, each for a moment's use.
pytensor.config.gcc__cxxflags += " -O1 -g0"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
