"""The visits that a plan takes from a pilot."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, quietly, random_study


@pytest.mark.parametrize("p", [3, 5])
def test_an_irregular_pilot_plans_as_many_visits_as_its_subjects_had(p):
    data = random_study(np.random.default_rng(0), n=40, p=p, groups=2, jitter=0.2)
    with quietly():
        res = agcm.AGCM.from_formula("y ~ group", data).fit(cov_struct="random_slope")
    with pytest.warns(agcm.AGCMWarning, match=f"the {p} visits of a typical one") as caught:
        plan = agcm.Scenario.from_results(res)
    times = data.groupby("visit").time.mean()
    assert_allclose(plan.times, times)
    named = re.findall(r"\d+\.\d+", str(caught[0].message))
    assert_allclose(np.array(named, float), times, rtol=1e-3)
    assert plan.dropout == 0
    assert len(plan.sample(10, rng=0)) == 2 * 10 * p


def test_a_pilot_that_saw_each_subject_at_three_of_nine_times_plans_three():
    rng = np.random.default_rng(0)
    data = random_study(rng, n=60, p=9, groups=2).groupby("subject").sample(3, random_state=0)
    with quietly():
        res = agcm.AGCM.from_formula("y ~ group", data).fit(cov_struct="random_slope")
    with pytest.warns(agcm.AGCMWarning, match="the 3 visits of a typical one"):
        assert len(agcm.Scenario.from_results(res).times) == 3


def test_a_regular_pilot_keeps_its_visits_without_a_warning():
    assert agcm.Scenario.from_results(dental_model().fit()).times == [8, 10, 12, 14]
