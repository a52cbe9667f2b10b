"""Settings shared by the tests and by the examples in the README, the docs and the docstrings."""

import sys

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
pd.options.display.width, pd.options.display.max_columns = 100, 20  # whatever the terminal
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a whole model takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=3000)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread_for_each_worker():
    """The matrices are small, so further threads only compete with pytest's other workers."""
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which must be limited too)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _in_the_project_with_no_open_figures(request, monkeypatch):
    monkeypatch.chdir(request.config.rootpath)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
