"""The visits that a plan takes from a pilot."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, load, quietly, random_study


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


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ group", {"degree": "saturated", "common_baseline": True}),
        ("y ~ time + group:time", {}),
    ],
)
def test_a_plan_keeps_the_pilots_common_baseline(formula, options):
    data = random_study(np.random.default_rng(0), 60, 3, 2).assign(time=lambda d: d.visit)
    data = data.assign(y=data.y + -0.2 * data.time * (data.group == "g01"))
    plan = agcm.Scenario.from_results(agcm.AGCM.from_formula(formula, data, **options).fit())
    n = plan.sample_size({"at": 2})
    studies = (plan.sample(n, rng=seed) for seed in range(200))
    fits = (agcm.AGCM.from_formula(formula, study, **options).fit() for study in studies)
    assert np.mean([res.contrast(at=2).pvalue[0] < 0.05 for res in fits]) == pytest.approx(
        0.8, abs=0.07
    )
    untied = agcm.Scenario(plan.curves, plan.times, plan.sigma)
    assert plan.common_baseline and untied.sample_size({"at": 2}).iloc[0] > n.iloc[0]


def test_curves_with_a_common_baseline_must_start_together():
    with pytest.raises(agcm.ModelError, match="must start at one mean"):
        agcm.Scenario({"a": [0, 1], "b": [1, 1]}, [0, 1], np.eye(2), common_baseline=True)


def test_a_line_in_the_formula_is_planned_as_a_line():
    plans = [
        agcm.Scenario.from_results(dental_model(formula=formula).fit("reml"))
        for formula in ("distance ~ group", "distance ~ group * age")
    ]
    assert_allclose(*(list(plan.curves.values()) for plan in plans), rtol=1e-6)


def test_a_plan_reads_times_as_the_pilot_does():
    plan = agcm.Scenario.from_results(dental_model(time_origin=14).fit())
    assert plan.sample_size("group[boys] = group[girls]").equals(plan.sample_size({"at": 14}))
    labels = ["Baseline", "Week 2", "Week 4", "Week 8"]
    data = load("dental").assign(
        age=lambda d: pd.Categorical.from_codes(d.age // 2 - 4, labels, True)
    )
    plan = agcm.Scenario.from_results(dental_model(data, degree="saturated").fit())
    assert plan.sample_size({"at": "Week 4"}).equals(plan.sample_size({"at": 3}))
    with pytest.raises(agcm.ModelError, match="only an order"):
        plan.sample_size("parallel curves", degree=1)


def test_one_late_row_does_not_set_the_size_quietly():
    data = load("dental")
    res = dental_model(
        pd.concat([data, data.iloc[[3]].assign(age=15)], ignore_index=True), random=1
    ).fit()
    with pytest.warns(agcm.AGCMWarning, match="96% of the pilot's subjects missed"):
        plan = agcm.Scenario.from_results(res)
    with pytest.warns(agcm.AGCMWarning, match="not by the effect"):
        plan.sample_size({"at": 14})


def early_losses(jitter=0.0, leaves=lambda subject: subject % 20 < 6):
    """A pilot of 60, of whom 30% in each group have only the first of four visits."""
    data = random_study(np.random.default_rng(0), n=60, p=4, groups=2, jitter=jitter)
    data = data[(data.visit == 0) | ~leaves(data.subject)]
    with quietly():
        return agcm.AGCM.from_formula("y ~ group", data, random=0).fit()


def test_a_plan_loses_subjects_when_the_pilot_did():
    plan = agcm.Scenario.from_results(early_losses())
    assert_allclose(plan.dropout, [0, 0.3, 0.3, 0.3])
    attended = plan.sample(5000, rng=0).groupby("time").size() / 10_000
    assert_allclose(attended, [1, 0.7, 0.7, 0.7], atol=0.015)
    # Enough at the second visit for the test to keep its power, which even losses would not give.
    test = {"at": plan.times[1], "alternative": "greater"}
    test["margin"] = early_losses().contrast(at=plan.times[1]).estimate[0] - 0.3
    early, even = (
        agcm.Scenario(plan.curves, plan.times, plan.sigma, lost).sample_size(
            test, degree="saturated"
        )
        for lost in ([0, 0.3, 0.3, 0.3], 0.3)
    )
    assert plan.sample_size(test, degree="saturated").equals(early) and (early > 1.1 * even).all()


def test_a_pilot_at_irregular_times_keeps_its_losses_too():
    with pytest.warns(agcm.AGCMWarning, match="the 4 visits of a typical one"):
        plan = agcm.Scenario.from_results(early_losses(jitter=0.2))
    assert_allclose(plan.dropout, [0, 0.3, 0.3, 0.3])


def test_chosen_times_take_the_losses_up_to_them():
    res = early_losses()
    first, second, _, last = res.model.times
    plan = agcm.Scenario.from_results(res, times=[first, (first + second) / 2, last])
    assert_allclose(plan.dropout, [0, 0.15, 0.3])
    late = agcm.Scenario.from_results(res, times=[second, last])
    assert_allclose(late.dropout, [0.3, 0.3])
    complete = agcm.Scenario(late.curves, late.times, late.sigma)
    test = {"at": last, "margin": res.contrast(at=last).estimate[0] - 0.3, "alternative": "greater"}
    n = late.sample_size(test)
    assert_allclose(n, complete.sample_size(test) / 0.7, atol=2)
    assert late.power(test, n, reps=100, rng=0).power[0] == pytest.approx(0.8, abs=0.12)


def test_groups_whose_losses_differ_keep_their_own():
    res = early_losses(leaves=lambda subject: (subject % 2 == 1) & (subject % 20 < 12))
    losses = agcm.Scenario.from_results(res).dropout
    assert {group: lost[-1] for group, lost in losses.items()} == {"g00": 0, "g01": 0.6}
    assert agcm.Scenario.from_results(res, {"g00": 0, "g01": 0.6}).dropout == {"g00": 0, "g01": 0.6}
