import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.power import TTestIndPower

import agcm
from tests.helpers import ar1, dental_model, quietly

CURVES, TIMES = {"placebo": [0, 0], "drug": [0, 0.25]}, [0, 1, 2, 3]


@pytest.mark.parametrize("ratio", [1, 2])
def test_one_visit_is_the_t_tests_sample_size(ratio):
    plan = agcm.Scenario({"a": [0], "b": [0.8]}, [0], [[1]])
    n = np.ceil(TTestIndPower().solve_power(0.8, alpha=0.05, power=0.9, ratio=ratio))
    assert list(plan.sample_size({"at": 0}, 0.9, ratio=ratio)) == [n, ratio * n]


@pytest.mark.parametrize(
    ("hypothesis", "sigma", "dropout", "ratio"),
    [
        ("parallel curves", 0.3 * ar1(4), 0, None),
        ("equal curves", ar1(4), 0, {"placebo": 1, "drug": 2}),
        ({"at": 3}, {"placebo": 2 * ar1(4), "drug": ar1(4)}, 0, 2),
        ({"at": 3, "alternative": "equivalence", "margin": 1.5}, ar1(4), 0, None),
        (
            {"at": 3, "alternative": "greater", "margin": -0.3},
            ar1(4),
            {"placebo": 0.4, "drug": [0, 0, 0.1, 0.3]},
            None,
        ),
    ],
)
@pytest.mark.slow
def test_simulated_studies_of_that_size_have_that_power(hypothesis, sigma, dropout, ratio):
    plan = agcm.Scenario(CURVES, TIMES, sigma, dropout)
    with quietly():
        n = plan.sample_size(hypothesis, ratio=ratio)
        power = plan.power(hypothesis, n, 1500 if dropout else 10_000, rng=1).power.item()
    assert power == pytest.approx(0.81, abs=0.03)


def test_sizes_and_dropout_by_group():
    plan = agcm.Scenario(CURVES, TIMES, ar1(4), {"placebo": 0, "drug": [0, 0.5, 0.5, 0.8]})
    counts = (
        plan.sample({"placebo": 10, "drug": 4000}, 1)
        .groupby(["group", "time"], observed=True)
        .size()
    )
    assert list(counts["placebo"]) == [10] * 4
    assert_allclose(counts["drug"] / 4000, [1, 0.5, 0.5, 0.2], atol=0.02)


def test_a_plan_at_other_times_needs_a_covariance_in_time():
    res = dental_model(random=1).fit()
    plan = agcm.Scenario.from_results(res, times=[8, 11, 14])
    assert_allclose(plan.sigma[np.ix_([0, 2], [0, 2])], res.sigma.loc[[8, 14], [8, 14]])
    with pytest.raises(agcm.ModelError, match="only at the pilot's visits"):
        agcm.Scenario.from_results(dental_model().fit(), times=[8, 11, 14])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.sample_size({"at": 0}), "hypothesis is true"),
        (lambda plan: plan.sample_size({"at": 3, "alternative": "less"}), "hypothesis is true"),
        (lambda plan: plan.power({"what": "mean"}, 10), "one contrast"),
        (lambda plan: plan.power("equal curves", 10**7), "the limit is"),
    ],
)
def test_what_has_no_answer_is_refused(call, message):
    with pytest.raises(agcm.ModelError, match=message):
        call(agcm.Scenario(CURVES, TIMES, ar1(4)))


def test_a_plan_keeps_the_pilots_reference():
    res = dental_model(formula="distance ~ C(group, Treatment('girls'))").fit(cov_by_group=True)
    plan = agcm.Scenario.from_results(res)
    assert plan.sample_size({"at": 14, "alternative": "greater"})["boys"] < 15


WIDENING = ar1(5) * np.outer(*[np.linspace(1, 3, 5)] * 2)


@pytest.mark.parametrize(
    ("curves", "sigma", "ratio", "degree"),
    [
        ({"a": [0, 0], "b": [0, 0.5]}, {"a": 6 * ar1(4), "b": ar1(4)}, 3, None),
        ({"a": [0, 0, 0.5], "b": [0, 0.4, 0.5]}, WIDENING, None, 1),
        ({"a": [0, 0], "b": [0, 0.25]}, ar1(8), None, None),
    ],
    ids=["a small, noisy group", "lines for bends", "few subjects"],
)
def test_a_size_is_for_the_remedy_that_the_study_will_take(curves, sigma, ratio, degree):
    p = len(sigma["a"] if isinstance(sigma, dict) else sigma)
    plan = agcm.Scenario(curves, range(p), sigma)
    n = plan.sample_size("parallel curves", ratio=ratio, degree=degree)
    power = plan.power("parallel curves", n, 3000, degree=degree, rng=1).power.item()
    assert power == pytest.approx(0.81, abs=0.03)
