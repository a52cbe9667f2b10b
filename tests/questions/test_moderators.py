"""Growth that depends on a number: simple slopes, slopes in the number, regions and plots."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import agcm
from tests.helpers import ROOT, load, quietly
from tests.questions.test_spellings import study

EMMEANS = json.loads((ROOT / "tests/reference/moderators.json").read_text(encoding="utf-8"))
DATA = study(0, False, False)


@pytest.fixture(scope="module", params=["I(Start**2)", "square"])
def pigs(request):
    data = load("dietox").assign(square=lambda d: d.Start**2)
    formula = f"Weight ~ Evit * Time * Start + {request.param} + (Time | Pig)"
    with quietly():
        return agcm.AGCM.from_formula(formula, data, time="Time").fit(cov_type="satterthwaite")


def assert_as_emmeans(table, name):
    assert_allclose(table[["estimate", "se", "df"]].T.squeeze(), EMMEANS[name], rtol=2e-4)


def ends(figure):
    dotted = (line for ax in figure.axes for line in ax.lines if line.get_linestyle() == ":")
    return [line.get_xdata()[0] for line in dotted]


def test_slopes_at_values_of_a_moderator(pigs):
    assert_as_emmeans(pigs.estimate("slope", at=6, covariates={"Start": [20, 30]}), "in_time")


def test_slopes_in_the_moderator(pigs):
    table = pigs.estimate("slope", at=[2, 10], wrt="Start", covariates={"Start": 25})
    assert_as_emmeans(table.sort_values("time", kind="stable"), "in_start")


def test_values_of_the_moderator_are_compared(pigs):
    table = pigs.contrast(at=6, of="Start", covariates={"Start": [20, 30]}, margins="equal")
    assert_as_emmeans(table, "compared")
    assert table[["group", "reference"]].to_numpy().tolist() == [[30, 20]]


def test_a_region_ends_where_that_of_emmeans_does(pigs):
    figure = pigs.plot(what="slope", along="Start", covariates={"Start": [-200, 25]})
    assert ends(figure)[0] == pytest.approx(EMMEANS["end"], rel=2e-4)


@pytest.mark.parametrize("simultaneous", [False, True])
def test_a_regions_ends_are_the_roots_of_its_quadratic(simultaneous):
    """In a balanced study every slope has the same degrees of freedom, so the roots are exact."""
    res = agcm.AGCM.from_formula("y ~ t * x + (t | id)", DATA, time="t").fit()
    names, df = ["t", "t:x"], res.df_denom["t"]
    b, V = res.params[names].to_numpy(), res.cov_params().loc[names, names].to_numpy()
    rank = 1 + simultaneous
    M = np.outer(b, b) - rank * stats.f.isf(0.05, rank, df) * V
    roots = np.sort(np.roots([M[1, 1], 2 * M[0, 1], M[0, 0]]))
    wide = {"x": [roots[0] - 5, roots[1] + 5]}
    figure = res.plot(what="slope", along="x", covariates=wide, simultaneous=simultaneous)
    assert_allclose(ends(figure), roots, rtol=1e-5)
    assert f"{roots[1]:.4g}" in figure.axes[0].get_title("left")


@pytest.fixture(scope="module")
def res():
    formula = "y ~ arm * t * x + sex * t + male + (t | id)"
    return agcm.AGCM.from_formula(formula, DATA, time="t", group="arm").fit()


def curves(ax):
    return [line.get_xydata() for line in ax.lines if len(line.get_xdata()) > 2]


def test_a_list_draws_a_curve_for_each_value_and_by_a_panel_for_each_level(res):
    figure = res.plot(covariates={"x": [2, 4]}, by="sex")
    table = res.estimate(at=6, covariates={"x": [2, 4]}, by="sex").sort_values(
        ["sex", "group", "x"]
    )
    assert [ax.get_title("left") for ax in figure.axes] == ["sex = f", "sex = m"]
    assert_allclose([xy[-1, 1] for ax in figure.axes for xy in curves(ax)], table.estimate)


def test_a_difference_is_drawn_along_a_covariate_at_one_time(res):
    (xy,) = curves(res.plot_contrast(along="x", at=5).axes[0])
    assert_allclose(xy[[0, -1], 0], [DATA.x.min(), DATA.x.max()])
    assert_allclose(xy[[0, -1], 1], res.contrast(at=5, covariates={"x": xy[[0, -1], 0]}).estimate)


def test_the_observed_means_beside_another_factors_curves_are_its_own():
    res = agcm.AGCM.from_formula("y ~ male * C(t) + (1 | id)", DATA, time="t").fit()
    points = [each.get_offsets()[:, 1] for each in res.plot(of="male").axes[0].collections[2:]]
    assert_allclose(np.ravel(points), DATA.groupby(["male", "t"]).y.mean())


def test_a_dummy_needs_no_list(res):
    assert_allclose(res.contrast(of="male", at=1).estimate, res.params["male"])


@pytest.mark.parametrize("term", ["ns(x, 3)", "bs(x, df=4)", "np.log(x)", "poly(x, 2)"])
def test_a_slope_in_a_covariate_is_the_average_of_the_subjects_own(term):
    res = agcm.AGCM.from_formula(f"y ~ t * {term} + (1 | id)", DATA, time="t").fit()
    rows = DATA.query("t == 4")
    rows = rows.assign(x=rows.x.clip(rows.x.min() + 1e-5, rows.x.max() - 1e-5))
    above, below = (res.predict(rows.assign(x=rows.x + step)).mean() for step in (1e-6, -1e-6))
    assert_allclose(res.estimate("slope", at=4, wrt="x").estimate, (above - below) / 2e-6, 1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "scale"),
    [
        ("np.log(weight) ~ Year", {"random": 0, "degree": 2}, "response"),
        ("weight ~ Year", {"curve": "logistic", "random": "asymptote"}, "model"),
    ],
)
def test_a_slope_in_a_covariate_goes_through_a_transform_or_a_curve(formula, options, scale):
    data = load("soybean").assign(Year=lambda d: d.Year - 1989)
    with quietly():
        res = agcm.AGCM.from_formula(formula, data, subject="Plot", time="Time", **options).fit()
    means = res.estimate(at=60, scale=scale, covariates={"Year": [0.499, 0.501]}).estimate
    slope = res.estimate("slope", at=60, wrt="Year", scale=scale, covariates={"Year": 0.5})
    assert_allclose(slope.estimate, np.diff(means) / 0.002, rtol=1e-5)


def test_many_outcomes_and_imputations_take_a_moderator():
    data = study(1, False, True).assign(y2=lambda d: 2 * d.y)
    with quietly():
        many = agcm.fit_many("y ~ arm + x", data, ["y", "y2"], subject="id", time="t")
        imputed = many["y"].impute()
    slopes = many.estimate("slope", at=6, wrt="x").estimate.to_numpy()
    assert_allclose(slopes[2:], 2 * slopes[:2], rtol=1e-5)
    step = imputed.contrast(at=6, of="x", covariates={"x": [0, 1]})
    assert_allclose(imputed.estimate("slope", at=6, wrt="x").estimate, step.estimate[0])
