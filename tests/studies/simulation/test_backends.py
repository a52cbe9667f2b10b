"""Simulations on each of joblib's backends."""

import sys
import warnings

import joblib
import numpy as np
import pytest

import agcm
from tests.helpers import dental_model

# Dropout has the studies fitted one by one, which is when workers are used.
PLAN = agcm.Scenario({"a": [4, 2], "b": [4, 2.5]}, [0, 1, 2], 0.5 + 0.5 * np.eye(3), dropout=0.1)


def power(n_jobs):
    return PLAN.power("parallel curves", n=15, reps=50, rng=1, n_jobs=n_jobs)


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.slow
def test_a_backend_gives_the_serial_answer(backend):
    with joblib.parallel_config(backend):
        table = power(2)
    assert table.equals(power(1))


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    power(1)  # a first import may add filters
    entered, enter = [], warnings.catch_warnings.__enter__

    def spy(self):
        entered.append(sys._getframe(1).f_globals["__name__"].split(".")[0])
        return enter(self)

    filters = list(warnings.filters)
    with monkeypatch.context() as patch, joblib.parallel_config("threading"):
        patch.setattr(warnings.catch_warnings, "__enter__", spy)
        power(2)
    assert "agcm" not in entered
    assert warnings.filters == filters
    with pytest.raises(agcm.AGCMWarning, match="changes nothing"):
        dental_model(formula="distance ~ 1").fit(cov_by_group=True)
