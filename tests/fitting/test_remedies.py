"""A bare fit that fails one of its checks takes the remedy, by every way to a fit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import agcm
from agcm.cli import main
from agcm.errors import held_warnings
from tests.helpers import ROOT, ar1, chick_model, dental_model, load, quietly, words

SITKA, TREES = load("sitka"), {"subject": "tree", "time": "Time"}
TIMES = np.arange(5.0)
WIDENING = ar1(5) * np.outer(*[np.linspace(1, 3, 5)] * 2)


def trees(data=SITKA, formula="size ~ treat", **options):
    return agcm.AGCM.from_formula(formula, data, **TREES, **options)


def noisy_minority(seed=0, n=(15, 45), dropout=0.0):
    sigma = {"a": 2.5**2 * ar1(5), "b": ar1(5)}
    plan = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, TIMES, sigma, dropout)
    return plan.sample(dict(zip("ab", n, strict=True)), seed)


def simulated(data, **options):
    return agcm.AGCM.from_formula("y ~ group", data, **options)


def resampled(name, keys, n, rng, selection=None):
    """A study of a data set's complete subjects, and their means. Low values make some leave."""
    wide = load(name).pivot(index=keys[0], columns=keys[1], values=keys[2]).dropna()
    values, sd = wide.to_numpy(), wide.std().to_numpy()
    Y = values[rng.integers(len(values), size=n)] + 0.02 * sd * rng.normal(size=(n, len(sd)))
    z = (Y - values.mean(axis=0)) / sd
    for visit in range(len(sd) - 1) if selection else ():
        Y[rng.random(n) < special.expit(-2.7 - selection * z[:, visit]), visit + 1 :] = np.nan
    study = pd.DataFrame(Y, columns=wide.columns.rename("time")).rename_axis("subject")
    return study.stack().dropna().rename("y").reset_index(), wide.mean()


RANDOM_LINES = {"cov_struct": "random_slope", "cov_type": "robust"}
CASES = {
    "missed means": (trees, {"method": "ols"}, {"method": "two-stage"}, "missed the visit means"),
    "with dropout": (chick_model, RANDOM_LINES, {"cov_type": "conditional"}, "missed the visit"),
    "time in the formula": (
        lambda: trees(formula="size ~ treat * Time"),
        RANDOM_LINES,
        {"method": "reml"},
        "missed the visit means",
    ),
    "spread": (
        lambda: simulated(noisy_minority()),
        {"method": "ols", "cov_type": "robust"},
        {"method": "two-stage"},
        "subjects of group 'a' vary about 2.",
    ),
    "spread, with dropout": (
        lambda: simulated(noisy_minority(dropout=0.2), degree="saturated"),
        {"cov_type": "robust"},
        {"method": "reml"},
        "subjects of group 'a' vary about",
    ),
    "spread, with random effects": (
        lambda: simulated(noisy_minority(), random=1),
        {"cov_type": "robust"},
        {"method": "reml"},
        "subjects of group 'a' vary about",
    ),
    "spread, among few with dropout": (
        lambda: simulated(noisy_minority(seed=1, n=(10, 16), dropout=0.2)),
        RANDOM_LINES,
        {"cov_type": "conditional"},
        "too few for robust standard errors",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_bare_fit_is_the_named_remedy_with_a_note_and_no_warning(case):
    build, remedy, _, reason = CASES[case]
    with held_warnings() as cautions:
        bare, named = build().fit(), build().fit(**remedy)
    assert not cautions
    assert repr(bare) == repr(named)
    assert_allclose(bare.summary_frame(), named.summary_frame(), rtol=1e-6)
    assert_allclose(bare.anova(), named.anova(), rtol=1e-6)
    assert reason in words(bare.summary()) and "in doubt" not in words(bare.summary())


@pytest.mark.parametrize("case", CASES)
def test_a_named_fit_is_kept_and_its_warning_names_the_remedy(case):
    build, remedy, named, _ = CASES[case]
    with held_warnings() as cautions:
        res = build().fit(**named)
    assert all(getattr(res, name) == value for name, value in named.items())
    calls = [re.match(r"Use fit\((.*?)\)[a-z ]*, or (let|give)", each.advice) for each in cautions]
    advised = {} if case == "with dropout" else remedy  # a bare fit checks for drift too
    assert [eval(f"dict({call[1]})") for call in calls if call] == [advised]


def test_the_default_line_is_that_of_least_squares_through_the_means():
    means = SITKA.pivot_table("size", "Time", "treat")
    expected = np.polynomial.polynomial.polyfit(means.index, means, 1).T.ravel()
    assert_allclose(trees().fit().params, expected)


def test_every_dental_model_keeps_the_papers_estimator():
    for girls, boys in dental_model().aic_table().index:
        assert dental_model(degree={"girls": girls, "boys": boys}).fit().method == "two-stage"


def test_wide_data_matrices_searches_and_the_command_follow_the_rule(capsys):
    expected = trees().fit("ols").params.to_numpy()
    wide = SITKA.pivot(index=["tree", "treat"], columns="Time", values="size")
    times = {time: time for time in wide.columns}
    model = agcm.AGCM.from_wide("size ~ treat", wide.reset_index(), times, time="Time")
    assert_allclose(model.fit().params, expected)
    ozone, Z = wide.index.get_level_values("treat") == "ozone", np.vander(wide.columns, 2, True)
    assert_allclose(agcm.AGCM.from_matrices(wide, [~ozone, ozone], [Z, Z]).fit().params, expected)
    assert agcm.AGCM.from_matrices(wide, [np.c_[ozone | True, ozone]], [Z]).fit().method == "ols"
    with quietly():
        assert_allclose(trees().select_degree([0, 1]).params, expected)
    main([str(ROOT / "data/sitka.csv"), "size ~ treat", "--subject", "tree", "--time", "Time"])
    assert "Least squares was chosen" in capsys.readouterr().out


def test_each_outcome_takes_its_own_remedy_in_a_batch(monkeypatch):
    data = noisy_minority()
    quiet = np.where(data.group == "a", 0.4, 1)
    noise = np.array([(noisy_minority(seed).y - data.time) for seed in range(40)])
    scale, bend = np.where(np.arange(40)[:, None] % 2, quiet, 1), np.arange(40)[:, None] % 4 // 2
    outcomes = pd.DataFrame((noise * scale + bend * data.time.to_numpy() ** 2).T)
    singles = {name: simulated(data.assign(y=y)).fit() for name, y in outcomes.items()}
    assert len({repr(res) for res in singles.values()}) == 3
    monkeypatch.delattr("agcm.studies.screening.parts.fit_model")  # so none can be fitted by itself
    many = agcm.fit_many("y ~ group", data, outcomes)
    for name, options in [
        ("anova", {}),
        ("lack_of_fit", {}),
        ("contrast", {"what": "change"}),
        ("estimate", {"what": "time-to", "at": 2}),
    ]:
        with quietly():
            expected = pd.concat([getattr(res, name)(**options) for res in singles.values()])
            found = getattr(many, name)(**options)
        columns = expected.select_dtypes("number").columns
        assert_allclose(found[columns].astype(float), expected[columns], rtol=1e-7)


def test_a_screen_that_names_its_method_warns_of_the_outcomes_that_fail():
    data = SITKA.assign(noise=np.random.default_rng(0).normal(size=len(SITKA)))
    with pytest.warns(agcm.AGCMWarning, match=r"1 of 2 outcomes \('size'\): Estimates may be far"):
        many = agcm.fit_many("y ~ treat", data, ["size", "noise"], **TREES, method="two-stage")
    with quietly():
        assert_allclose(many.params.loc["size"], trees().fit("two-stage").params)


def test_power_is_that_of_the_fit_that_will_be_run():
    plan = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, TIMES, {"a": 2.5**2 * ar1(5), "b": ar1(5)})
    assert plan.power("equal curves", {"a": 15, "b": 45}, 4000, rng=0).power.item() < 0.075


def test_intervals_cover_where_the_curve_misses_by_too_little_to_be_found():
    """With the test at 5% alone, these cover about 80%."""
    rng, covered = np.random.default_rng(0), []
    studies = [resampled("fev", ("USUBJID", "VISITN", "FEV1"), 50, rng) for _ in range(600)]
    (data, means), outcomes = studies[0], pd.DataFrame([study.y for study, _ in studies]).T
    truth = np.polynomial.Polynomial.fit(means.index, means, 1)
    table = agcm.fit_many("y ~ 1", data, outcomes.set_axis(range(600), axis=1)).estimate()
    covered = (table.lower < truth(table.time)) & (truth(table.time) < table.upper)
    assert covered.groupby(table.time).mean().min() > 0.9


def test_a_right_curve_keeps_most_of_what_weighting_gains():
    plan, rng = (
        agcm.Scenario({"a": [0, 0], "b": [0, 0.35]}, TIMES, WIDENING),
        np.random.default_rng(0),
    )
    data = plan.sample(40, rng)
    outcomes = pd.DataFrame({j: plan.sample(40, rng).y for j in range(1500)})
    with quietly():
        tests = [
            agcm.fit_many("y ~ group", data, outcomes, method=m).anova()
            for m in ("auto", "two-stage", "ols")
        ]
    bare, papers, plain = ((t.xs("parallel curves", level=1).pvalue < 0.05).mean() for t in tests)
    assert papers - bare < (papers - plain) / 3


PINES = ("loblolly", ("Seed", "age", "height"))


def test_where_dropout_would_pull_random_lines_the_curve_goes_through_the_visit_means():
    data, means = resampled(*PINES, 200, np.random.default_rng(0), selection=0.75)
    model, slope = agcm.AGCM.from_formula("y ~ 1", data), np.polyfit(means.index, means, 1)[0]
    with quietly():
        res, lines = model.fit(), model.fit(**RANDOM_LINES)
        assert "least squares through a mean for each visit" in words(res.summary())
    assert abs(lines.params["time"] - slope) > 3 * lines.bse["time"]
    assert abs(res.params["time"] - slope) < 2 * res.bse["time"]
    saturated = agcm.AGCM.from_formula("y ~ 1", data, degree="saturated").fit(cov_type="robust")
    solver = np.linalg.pinv(np.vander(means.index, 2, True))
    expected = saturated.t_test(solver)
    assert_allclose(res.params, expected.effect, rtol=1e-6)
    assert_allclose(res.bse, expected.sd, rtol=1e-5)
    assert_allclose(res.df_denom, expected.df_denom, rtol=1e-5)
    assert res.rmss == pytest.approx((res.resid**2).sum())


@pytest.mark.parametrize("options", [{}, {"common_baseline": True}])
def test_that_curve_is_the_same_however_the_model_is_written(options):
    rng = np.random.default_rng(1)
    data = resampled(*PINES, 200, rng, selection=0.75)[0]
    data = data.assign(group=data.subject % 2 == 0, x=rng.normal(50, 1, 200)[data.subject])
    with quietly():
        keywords = agcm.AGCM.from_formula("y ~ group + x", data, **options).fit()
        written = agcm.AGCM.from_formula(
            "y ~ (group + x) * time", data, group="group", **options
        ).fit()
        assert "least squares through a mean" in words(written.summary())
    assert_frame_equal(keywords.estimate(), written.estimate(), rtol=1e-5)
    assert (keywords.contrast(at=3).estimate.item() == 0) == bool(options)


def test_forecasts_and_imputations_do_not_inherit_the_curves_misses():
    chicks = load("chickweight")
    future = chicks.query("Chick == 1").assign(weight=lambda d: d.weight.mask(d.Time > 16))
    bare, saturated = chick_model().fit(), chick_model(degree="saturated").fit()
    assert_allclose(bare.forecast(future), saturated.forecast(future), rtol=1e-5)
    imputed = [res.impute("mar", inference="rubin", reps=3, rng=0) for res in (bare, saturated)]
    assert_allclose(imputed[0].data.weight, imputed[1].data.weight, rtol=1e-3)
    assert "with a mean for each group and visit" in words(imputed[0].summary())
    future = SITKA.query("tree == 1").assign(size=lambda d: d["size"].mask(d.Time > 220))
    assert_allclose(
        trees().fit().forecast(future), trees(degree="saturated").fit().forecast(future)
    )


def test_intervals_for_new_values_allow_for_the_misses_of_least_squares():
    pines = load("loblolly")
    res = agcm.AGCM.from_formula("height ~ 1", pines, subject="Seed", time="age").fit()
    table = res.get_prediction().summary_frame()
    inside = pines.height.between(table.obs_ci_lower, table.obs_ci_upper)
    assert res.method == "ols" and inside.groupby(pines.age).mean().min() > 0.9


@pytest.mark.parametrize("common_baseline", [False, True])
def test_rubins_rules_allow_for_unequal_spreads(common_baseline):
    data = noisy_minority(dropout=0.1)
    res = simulated(data, degree="saturated", common_baseline=common_baseline).fit()
    rubin = res.impute(inference="rubin", reps=20, rng=0).contrast(at=4)
    assert rubin.se.item() == pytest.approx(res.impute().contrast(at=4).se.item(), rel=0.1)
    assert rubin.df.item() < 15


def test_selective_dropout_brings_conditional_errors():
    rng = np.random.default_rng(0)
    data = agcm.Scenario({"a": [0]}, range(4), ar1(4)).sample(300, rng)
    has_left = (data.y > 0.5).groupby(data.subject).cumsum().groupby(data.subject).shift() > 0
    for missed, kind in [(has_left, "conditional"), (rng.random(1200) < 0.3, "kenward-roger")]:
        model = agcm.AGCM.from_formula("y ~ 1", data[~missed], degree="saturated")
        assert model.fit().cov_type == kind
        assert_allclose(model.fit().bse, model.fit(cov_type=kind).bse)


def test_a_curve_too_flat_for_the_delta_method_gives_no_interval():
    data = load("dental").assign(
        distance=lambda d: d.distance - 0.4 * (d.age - 11) * (d.group == "girls")
    )
    res = dental_model(data).fit()
    with pytest.warns(agcm.AGCMWarning, match="'girls' the curve is so flat.* no interval"):
        table, contrast = res.estimate("time-to", 22.7), res.contrast("doubling-time", 11)
    assert table.estimate.notna().all() and contrast.estimate.notna().all()
    assert table.set_index("group").lower.isna().to_dict() == {"boys": False, "girls": True}
    assert contrast[["lower", "upper", "pvalue"]].isna().all(axis=None)


def test_a_robust_joint_test_has_welchs_degrees_of_freedom_where_spreads_differ():
    """Welch and Satterthwaite's ν, with each group's variance summed over the visits."""
    data = noisy_minority()
    Y = [
        part.pivot(index="subject", columns="time", values="y")
        for _, part in data.groupby("group", observed=True)
    ]
    shares = np.array([y.var().sum() / len(y) for y in Y])
    nu = shares.sum() ** 2 / (shares**2 / [14, 44]).sum()
    test = simulated(data, degree="saturated").fit().anova().loc["equal curves"]
    assert test.df_denom == pytest.approx(nu - 5 + 1)


def leaving(seed, n, mean, sd=(1, 1), selection=2):
    """Two groups, in which low values make subjects leave."""
    rng, group = np.random.default_rng(seed), np.arange(2).repeat(n)
    E = rng.multivariate_normal(np.zeros(5), ar1(5), len(group))
    Y = mean + np.array(sd)[group, None] * E
    for visit in range(4):
        Y[rng.random(len(Y)) < special.expit(-2.5 - selection * E[:, visit]), visit + 1 :] = np.nan
    subject, visit = np.nonzero(~np.isnan(Y))
    columns = {"subject": subject, "group": np.array(["a", "b"])[group[subject]], "visit": visit}
    return pd.DataFrame(columns | {"time": TIMES[visit], "y": Y[subject, visit]})


BENT = 10 + 6 * np.sqrt(TIMES)


def test_labelled_visits_at_inexact_times_are_held_against_their_means():
    data = leaving(0, 200, BENT)
    late = data.assign(time=data.time + np.random.default_rng(0).uniform(-0.02, 0.02, len(data)))
    exact, res = simulated(data).fit(), simulated(late, visit="visit").fit()
    assert_allclose(res.params, exact.params, atol=0.02)
    assert_allclose(res.params.iloc[1], np.polyfit(TIMES, BENT, 1)[0], atol=2 * res.bse.iloc[1])


def test_named_random_lines_are_neither_advised_nor_vouched_for_after_dropout():
    model = simulated(leaving(0, 200, BENT))
    with pytest.warns(agcm.AGCMWarning, match=r"Use fit\(\) with no arguments"):
        model.fit("reml")
    assert "nearest curve" in words(model.fit().summary())
    assert "nearest curve" not in words(model.fit(**RANDOM_LINES).summary())


def test_a_forecast_between_visits_follows_the_means_and_changes_no_other():
    res = simulated(leaving(0, 200, BENT)).fit()
    new = pd.DataFrame({"subject": 0, "group": "a", "time": [0, 0.9, 4], "y": [10, None, None]})
    both = res.forecast(new)
    assert_frame_equal(both.tail(1), res.forecast(new.drop(index=1)))
    assert_allclose(both["mean"], np.interp([0.9, 4], TIMES, BENT), atol=0.35)


def test_an_empty_cell_leaves_the_other_groups_imputation_as_it_is():
    data = leaving(0, 200, BENT)
    with quietly():
        res = simulated(data[(data.group == "b") | (data.time != 2)]).fit()
        means = res.impute("mar", inference="rubin", reps=5, rng=1).estimate()
    assert_allclose(means.estimate[means.group == "b"], BENT, atol=0.3)


def test_unequal_spreads_under_selective_dropout_get_a_covariance_each():
    model = simulated(leaving(1, 80, TIMES, sd=(1.8, 1), selection=4), degree="saturated")
    res, named = model.fit(), model.fit("reml", cov_type="conditional", cov_by_group=True)
    assert_allclose(res.summary_frame(), named.summary_frame(), rtol=1e-5)
    assert "a covariance of its own, because" in words(res.summary())


@pytest.mark.parametrize("seed", range(4))
def test_a_group_of_one_beside_unequal_spreads_has_tests_in_any_unit(seed):
    data = noisy_minority(seed, dropout=0.1)
    data.loc[data.subject == data.subject[data.time == 4].max(), "alone"] = "c"
    data["group"] = data.alone.fillna(data.group.astype(str))
    with quietly():
        first, second = (simulated(data.assign(y=k * data.y)).fit().anova() for k in (1, 10))
    assert_allclose(first, second, rtol=1e-4)


def test_a_plan_from_a_pilot_whose_lines_miss_is_for_least_squares():
    res = trees().fit()
    n = agcm.Scenario.from_results(res).sample_size("parallel curves").iloc[0]
    slopes = res.contrast("slope").iloc[0]
    sd = slopes.se / np.sqrt((1 / SITKA.groupby("treat").tree.nunique()).sum())
    assert n == pytest.approx(2 * (2.8 * sd / slopes.estimate) ** 2 + 1, abs=1.5)
