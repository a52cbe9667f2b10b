"""Covariates that are functions of time, and those that only drift with it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, fev_model, load, quietly, words

DIFFERENCES = [4.465, 4.199, 3.641, 4.968]


def is_drawn(ax, values, atol=1e-6):
    drawn = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    drawn += [np.asarray(points.get_offsets())[:, 1] for points in ax.collections]
    return any(len(y) == len(values) and np.allclose(y, values, 0, atol) for y in drawn)


@pytest.mark.parametrize("visit", ["AVISIT", "C(AVISIT, Sum)"])
def test_a_visit_label_as_a_covariate_gives_the_saturated_curves(visit):
    res = fev_model(f"FEV1 ~ ARMCD * {visit}", degree=0).fit()
    saturated = fev_model("FEV1 ~ ARMCD", degree="saturated").fit()
    assert_allclose(res.contrast(reference="PBO").estimate, DIFFERENCES, atol=1e-3)
    columns = ["estimate", "se", "df"]
    for what in ("mean", "change", "auc"):
        assert_allclose(res.estimate(what)[columns], saturated.estimate(what)[columns], rtol=1e-5)


def test_plots_follow_a_visit_label():
    res = fev_model("FEV1 ~ ARMCD * AVISIT", degree=0).fit()
    differences, curves = Figure().subplots(2)
    res.plot_contrast(reference="PBO", ax=differences)
    assert is_drawn(differences, DIFFERENCES, 1e-3)
    res.plot(curves)
    for _, own in fev_model("FEV1 ~ ARMCD", degree="saturated").fit().estimate().groupby("group"):
        assert is_drawn(curves, own.estimate, 1e-4)


def test_a_dummy_for_late_visits_follows_time():
    data = load("dental").assign(late=lambda d: (d.age > 10).astype(int))
    res = dental_model(data, "distance ~ group + late").fit()
    expected = res.fittedvalues.groupby([data.group, data.age]).mean()
    assert_allclose(res.estimate().set_index(["group", "time"]).estimate[expected.index], expected)
    assert "late = a value for each age" in words(res.summary())


@pytest.fixture(scope="module")
def growing():
    rng, data = np.random.default_rng(0), load("dental")
    data["height"] = 80 + 6 * data.age + rng.normal(0, 4, len(data))
    data["distance"] += 0.3 * data.height
    return data, dental_model(data, "distance ~ group + height").fit()


def test_the_summary_says_that_a_drifting_covariate_is_held_fixed(growing):
    assert "fixed at their averages over all times: height" in words(growing[1].summary())


def test_plotted_means_are_adjusted_as_the_curves_are(growing):
    data, res = growing
    ax = Figure().subplots()
    res.plot(ax)
    assert "adjusted to average covariates: height" in words(ax.get_title() + ax.get_title("left"))
    adjusted = data.distance - res.params["height"] * (data.height - data.height.mean())
    for _, means in adjusted.groupby([data.group, data.age]).mean().groupby("group"):
        assert is_drawn(ax, means)


@pytest.mark.parametrize(
    ("by_column", "by_time"),
    [
        ("label", "C(age)"),
        ("C(label, Sum)", "C(age)"),
        ("C(label, Treatment('Year 12'))", "C(age)"),
        ("centred", "age"),
        ("(age + square)", "(age + I(age**2))"),
    ],
)
def test_a_common_baseline_ties_the_groups_at_the_first_time_only(by_column, by_time):
    data = load("dental_missing").assign(
        label=lambda d: "Year " + d.age.astype(str),
        centred=lambda d: d.age - 11,
        square=lambda d: d.age**2,
    )

    def fit(term):
        formula = f"distance ~ group * {term} + (1 | subject)"
        return agcm.AGCM.from_formula(formula, data, time="age", common_baseline=True).fit()

    with quietly():
        one, other = (fit(term).contrast()[["estimate", "se"]] for term in (by_column, by_time))
    assert_allclose(one, other, rtol=1e-6, atol=1e-9)
    assert (one.se[1:] > 0.1).all()
