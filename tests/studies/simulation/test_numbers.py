"""Each count or number that a plan or an imputation takes is checked before any work."""

import numpy as np
import pytest

import agcm
from tests.helpers import ar1, dental_model, load

CURVES, TIMES, TEST = {"a": [1, 1], "b": [1, 1.5]}, [0, 1, 2], "parallel curves"
PLAN = agcm.Scenario(CURVES, TIMES, ar1(3))


def impute(**options):
    return dental_model(load("dental_missing")).fit().impute(reference="boys", **options)


COUNTS = {
    "power reps": lambda value: PLAN.power(TEST, 10, reps=value),
    "aic_study reps": lambda value: PLAN.aic_study({"line": 1}, 10, reps=value),
    "impute reps": lambda value: impute(inference="rubin", reps=value),
    "power n_jobs": lambda value: PLAN.power(TEST, 10, n_jobs=value),
    "impute n_jobs": lambda value: impute(n_jobs=value),
    "power n": lambda value: PLAN.power(TEST, [10, value]),
    "sample n": lambda value: PLAN.sample({"a": 5, "b": value}),
    "one ratio": lambda value: PLAN.sample_size(TEST, ratio=value),
    "listed ratio": lambda value: PLAN.sample_size(TEST, ratio=[1, value]),
}
NUMBERS = {
    "sample_size power": lambda value: PLAN.sample_size(TEST, power=value),
    "sample_size alpha": lambda value: PLAN.sample_size(TEST, alpha=value),
    "impute delta": lambda value: impute(delta={"girls": value}),
    "Scenario dropout": lambda value: agcm.Scenario(CURVES, TIMES, ar1(3), value),
}
ARRAYS = {
    "Scenario times": lambda value: agcm.Scenario(CURVES, [-2, -1, value], ar1(3)),
    "Scenario curve": lambda value: agcm.Scenario({"a": [1, value]}, TIMES, ar1(3)),
    "Scenario sigma": lambda value: agcm.Scenario(CURVES, [0], [[value]]),
    "sample_size margin": lambda value: PLAN.sample_size({"at": 2, "margin": value}),
}
CALLS = COUNTS | NUMBERS | ARRAYS


@pytest.mark.parametrize("name", CALLS)
def test_what_is_no_real_number_is_refused_by_name(name):
    wrong = [1j, np.complex128(0.5 + 1j), np.nan, np.inf, 10**400, "many"]
    for value in wrong if name in ARRAYS else [*wrong, True, np.True_, np.timedelta64(3, "D")]:
        with pytest.raises(agcm.ModelError, match=name.split()[1]):
            CALLS[name](value)


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_past_its_limit_is_refused_at_once(name):
    with pytest.raises(agcm.ModelError, match=r"the limit|up to 1,000"):
        COUNTS[name](10**12)


def test_dates_are_not_taken_for_their_nanoseconds():
    with pytest.raises(agcm.ModelError, match="times must be a list of numbers"):
        agcm.Scenario(CURVES, np.array(["2024-01", "2024-02", "2024-03"], "datetime64[ns]"), ar1(3))


def test_curves_and_covariances_that_cannot_be_computed_with_are_refused():
    with pytest.raises(agcm.ModelError, match=r"The curve of 'a' passes 1e\+140"):
        agcm.Scenario({"a": [0, 0, 0, 0, 1]}, [0, 1, 1e100], ar1(3))
    with pytest.raises(agcm.ModelError, match="variances too unequal"):
        agcm.Scenario(CURVES, [0, 1], np.diag([1e12, 1])).sample_size(TEST)
