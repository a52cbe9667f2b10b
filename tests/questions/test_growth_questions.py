"""Times to a value, peaks and doubling times, against R and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.iolib.summary2 import summary_col

import agcm
from agcm import AGCMWarning, ModelError
from agcm.errors import held_warnings
from tests.helpers import ROOT, load, quietly

REFERENCE = json.loads((ROOT / "tests/reference/curves.json").read_text())
CASES = {
    name: case
    for name, case in (REFERENCE["curves"] | REFERENCE["questions"]).items()
    if case["calls"]
}


def fit(formula, data, fit=None, **options):
    with held_warnings():
        return agcm.AGCM.from_formula(formula, data, **options).fit(**fit or {})


def dental(formula="distance ~ group", **options):
    return fit(formula, load("dental").assign(x=lambda d: d.index // 4 % 5), time="age", **options)


def pigs(formula="Weight ~ Evit", **options):
    return fit(formula, load("dietox"), subject="Pig", time="Time", **options)


def delta(res, function):
    """The value and standard error of a function of the coefficients, by finite differences."""
    b, steps = res.params.to_numpy(), 1e-4 * np.linalg.cholesky(res.cov_params()).T
    gradient = [(function(b + step) - function(b - step)) / 2e-4 for step in steps]
    return function(b), np.linalg.norm(gradient)


@pytest.mark.parametrize("name", CASES)
def test_answers_are_rs(name):
    case = CASES[name]
    options = case["fit"] | ({"method": "nlme"} if "curve" in case["model"] else {})
    res = fit(data=load(case["data"][:-4]), fit=options, **case["model"])
    for call in case["calls"]:
        with held_warnings():
            table, expected = res.estimate(**call["arguments"]), pd.DataFrame(call["rows"])
        assert_allclose((table.estimate - expected.estimate) / expected.se, 0, atol=2e-3)
        assert_allclose(table.se, expected.se, rtol=2e-3)


def test_a_logistic_curve_peaks_at_its_inflection():
    res = fit("weight ~ Variety", load("soybean"), subject="Plot", time="Time", curve="logistic")
    peak, inflection = res.contrast("peak-time"), res.contrast("inflection")
    assert list(peak) == list(inflection)
    assert_allclose(peak.iloc[:, 2:], inflection.iloc[:, 2:], rtol=1e-3)


@pytest.mark.parametrize(
    ("left", "shift"), [("np.log(distance)", 0), ("np.log(distance + 2.5)", 2.5)]
)
def test_a_logarithm_is_undone_in_the_curve(left, shift):
    res = dental(f"{left} ~ 1")

    def curve(b, t):
        return np.exp(b[0] + b[1] * t) - shift

    expected = {
        ("mean", 9): lambda b: curve(b, 9),
        ("slope", 9): lambda b: b[1] * (curve(b, 9) + shift),
        ("auc", (8, 13)): lambda b: integrate.quad(lambda t: curve(b, t), 8, 13)[0],
        ("time-to", 24): lambda b: (np.log(24 + shift) - b[0]) / b[1],
        ("doubling-time", 9): lambda b: np.log(2) * curve(b, 9) / b[1] / (curve(b, 9) + shift),
    }
    for (what, at), function in expected.items():
        row = res.estimate(what, at, scale="response").iloc[0]
        assert_allclose([row.estimate, row.se], delta(res, function), rtol=1e-6, err_msg=what)
    doubling = res.estimate("doubling-time", 9)
    assert doubling.equals(res.estimate("doubling-time", 9, scale="response"))


def test_a_difference_of_logarithms_is_that_of_a_ratio():
    data = load("dental").assign(base=20.0)
    one, other = (
        fit(f"{left} ~ group", data, time="age").contrast(scale="response")
        for left in ("I(np.log(distance) - np.log(base))", "np.log(distance / base)")
    )
    assert_allclose(one.iloc[:, 2:], other.iloc[:, 2:])


def test_doubling_times_are_compared_as_ratios_on_the_responses_scale():
    res = dental("np.log(distance) ~ group")
    row = res.contrast("doubling-time", 11, scale="response").iloc[0]
    slopes = [res.params.index.get_loc(f"group[{g}]:age") for g in (row.reference, row.group)]
    assert_allclose([row.estimate, row.se], delta(res, lambda b: b[slopes[0]] / b[slopes[1]]), 1e-6)
    assert row.lower * row.upper == pytest.approx(row.estimate**2)
    with held_warnings():
        assert "Ratio to" in res.table(11, what="doubling-time", scale="response").as_text()


def test_the_area_under_geometric_visit_means_is_by_trapezoids():
    res = dental("np.log(distance) ~ 1", degree="saturated")
    row = res.estimate("auc", scale="response").iloc[0]
    expected = delta(res, lambda b: integrate.trapezoid(np.exp(b), dx=2))
    assert_allclose([row.estimate, row.se], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "degree", "what", "at", "reason"),
    [
        ("distance ~ 1", 1, "time-to", 40, "never reaches"),
        ("distance ~ 1", 1, "peak-time", None, "at an end"),
        ("distance ~ 1", 2, "peak-time", None, "at an end"),
        ("I(50 - distance) ~ 1", 1, "doubling-time", 10, "not above zero and rising"),
        ("distance ~ 1", "saturated", "time-to", 24, "visit means"),
    ],
)
def test_a_question_with_no_answer_is_nan_with_the_reason(formula, degree, what, at, reason):
    with held_warnings() as given:
        table = dental(formula, degree=degree).estimate(what, at)
    assert table[["estimate", "se", "lower", "upper", "pvalue"]].isna().all(axis=None)
    assert reason in str(given[-1])


def test_a_flat_curve_is_warned_of():
    res = fit(
        "distance ~ 1",
        load("dental").query("subject in ['B09', 'B01', 'B02']"),
        time="age",
        random=0,
    )
    with pytest.warns(AGCMWarning, match="so flat"):
        res.estimate("time-to", 25.5)


@pytest.mark.parametrize("options", [{"random": 1, "cluster": "Litter"}, {"curve": "gompertz"}])
def test_a_subjects_estimates_are_its_predictions(options):
    res, rows = pigs(**options), load("dietox").query("Time == 5")
    predicted = res.get_prediction(rows, level="subject").summary_frame().set_axis(rows.Pig)
    table = res.estimate(at=5, level="subject").set_index("subject").loc[rows.Pig]
    assert_allclose(table[["estimate", "se"]], predicted[["mean", "mean_se"]], rtol=1e-4)
    reached = res.estimate("time-to", 50, level="subject").set_index("subject").loc[rows.Pig]
    at_that_time = res.predict(rows.assign(Time=reached.estimate.to_numpy()), level="subject")
    assert_allclose(at_that_time, 50, rtol=1e-5)


def test_a_subjects_rate_is_its_groups_plus_its_effect():
    res = dental(random=1)
    table = res.estimate("slope", 9, level="subject")
    expected = res.params["group[" + table.group + "]:age"].to_numpy() + res.random_effects()["age"]
    assert_allclose(table.estimate, expected, rtol=1e-7)
    with pytest.raises(ModelError, match="no random effects"):
        dental().estimate(level="subject")


def test_a_list_of_covariates_gives_rows_for_each():
    res = dental("distance ~ group + x")
    table = res.estimate(at=10, covariates={"x": [2, 3]})
    assert table["x"].tolist() == [2, 2, 3, 3]
    assert_allclose(table.estimate[2:], res.estimate(at=10, covariates={"x": 3}).estimate)


def test_times_are_compared_within_each_group():
    res = dental(degree="saturated")
    table, change = res.contrast(of="age", reference=8), res.estimate("change", [8, 10, 12, 14])
    assert_allclose(table[["time", "estimate", "se"]], change[["time", "estimate", "se"]])
    plain, tukey = res.contrast(of="age"), res.contrast(of="age", adjust="tukey")
    assert len(plain) == 12
    expected = stats.studentized_range.sf(np.sqrt(2) * plain.tvalue.abs()[0], 4, plain.df[0])
    assert tukey.pvalue[0] == pytest.approx(expected, rel=1e-3)


def test_many_outcomes_answer_as_their_single_fits():
    data = load("dental").assign(more=lambda d: d.distance + d.age / 9)
    many = agcm.fit_many("y ~ group", data, ["distance", "more"], time="age")
    for arguments in ({"what": "time-to", "at": 24}, {"of": "age", "adjust": "holm"}):
        table = many.contrast(**arguments).query("outcome == 'more'")
        assert_allclose(
            table[["estimate", "pvalue"]],
            many["more"].contrast(**arguments)[["estimate", "pvalue"]],
        )


def test_the_velocity_plot_draws_the_slopes():
    res = pigs("np.log(Weight) ~ Evit", degree=2, random=2)
    time, drawn = res.plot(what="slope", scale="response").axes[0].lines[0].get_data()
    assert_allclose(drawn, res.estimate("slope", time, scale="response").estimate[: len(time)])


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_scheffes():
    res = dental()
    pointwise, whole = (
        np.ptp(
            res.plot_contrast(simultaneous=flag)
            .axes[0]
            .collections[0]
            .get_paths()[0]
            .vertices[:, 1]
        )
        for flag in (False, True)
    )
    ends = res.contrast(at=[8, 14])
    scheffe = np.abs(np.diff(ends.estimate)) + np.sqrt(2 * stats.f.ppf(0.95, 2, 23)) * ends.se.sum()
    assert pointwise < whole < scheffe


@pytest.mark.parametrize(
    ("name", "options"),
    [("dental_bars", {"random": 1}), ("dental_no_time", {"random": 0, "degree": 0})],
)
def test_shares_of_variance_are_rs(name, options):
    res, expected = dental(**options), REFERENCE["designs"][name]["expected"]
    assert res.rsquared.to_dict() == pytest.approx(expected["rsquared"], abs=1e-4)
    assert res.icc == pytest.approx(expected["icc"], abs=1e-4)
    assert not hasattr(dental(), "rsquared")
    assert f"{res.rsquared['marginal']:.4f}" in summary_col([res, dental()]).as_text()


@pytest.mark.parametrize(
    "profile", ["bs(Time, knots=[4.3, 8.3], degree=1)", "bs(Time, df=5, degree=2)"]
)
def test_a_slope_with_a_plateau_or_a_corner_has_no_time_of_its_peak(profile):
    res = pigs(profile=profile, random=1)
    with held_warnings() as given:
        assert res.estimate("peak-time")["estimate"].isna().all()
    assert any("no smooth peak" in str(caution) for caution in given)


def test_a_constant_doubling_time_does_not_differ_between_times():
    res = dental(curve="exponential", random="initial")
    table = res.contrast("doubling-time", of="age")
    assert not table[["estimate", "se"]].any(axis=None)
    assert table["pvalue"].isna().all()


def test_slopes_in_the_responses_units_are_subtracted_between_times():
    res = dental("np.log(distance) ~ 1")
    slopes = res.estimate("slope", [8, 14], scale="response").estimate
    change = res.contrast("slope", [8, 14], of="age", scale="response").estimate
    assert_allclose(change, np.diff(slopes))
    labels = agcm.plot_forest(res.contrast(of="age", at=[8, 14])).axes[0].get_yticklabels()
    assert "14 − 8" in labels[0].get_text()


@pytest.mark.parametrize("cov_type", ["kenward-roger", "robust", "asymptotic"])
def test_a_subjects_mean_has_the_interval_of_its_prediction(cov_type):
    data = load("litters")
    options = {"subject": "id", "time": "week", "random": 0, "cluster": "litter"}
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", data, **options).fit(cov_type=cov_type)
        table = res.estimate(at=data.week.max(), level="subject").set_index("subject")
        rows = data[data.week == data.week.max()]
        predicted = res.get_prediction(rows, level="subject").summary_frame()
    assert_allclose(table.loc[rows.id, ["estimate", "se", "lower", "upper"]], predicted.iloc[:, :4])


def oxboys_by(profile):
    data = load("oxboys").assign(age=lambda d: d.age + 1)
    options = {"subject": "Subject", "time": "age", "profile": profile, "random": 0}
    with quietly():
        return agcm.AGCM.from_formula("height ~ 1", data, **options).fit(), data.age.max()


def test_a_subjects_spline_has_a_slope_at_the_last_time():
    res, last = oxboys_by("bs(age, df=4)")
    slopes = res.estimate("slope", at=last, level="subject").estimate
    assert_allclose(slopes, res.estimate("slope", at=last).estimate[0], rtol=1e-6)


def test_a_subject_has_no_doubling_time_where_the_slope_is_infinite():
    with pytest.raises(agcm.ModelError, match="has no slope at 0"):
        oxboys_by("np.sqrt(age)")[0].estimate("doubling-time", at=0, level="subject")


def test_a_subjects_interval_has_few_df_where_few_were_measured_twice():
    rng, subject = np.random.default_rng(0), np.r_[np.arange(100), np.arange(6)]
    data = pd.DataFrame({"subject": subject, "time": 1.0 * (np.arange(106) >= 100)})
    data["y"] = 30 * rng.normal(size=100)[subject] + rng.normal(size=106)
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", data, degree=0, random=0).fit()
        assert_allclose(res.estimate(at=0, level="subject").df, 6, rtol=0.05)
