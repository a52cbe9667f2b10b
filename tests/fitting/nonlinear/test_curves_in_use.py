"""What a nonlinear fit chooses, answers and refuses."""

import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm import AGCMWarning, ConvergenceError, ModelError
from agcm.cli import main
from agcm.errors import held_warnings
from tests.helpers import load, quietly, words

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
SOY = load("soybean")


def soy(formula="weight ~ Variety", data=SOY, **options):
    options = {"curve": "logistic", "random": "asymptote"} | options
    return agcm.AGCM.from_formula(formula, data, subject="Plot", time="Time", **options)


@cache
def two_random():
    return soy(random="asymptote + inflection").fit()


def logistic(t, asymptote, inflection, rate):
    return asymptote / (1 + np.exp(-rate * (t - inflection)))


def scalar_logistic(t, asymptote, inflection, rate):
    return float(asymptote) / (1 + math.exp(rate * inflection) * np.exp(-rate * t))


def test_the_default_errors_follow_the_random_parameters():
    full = soy(random=None).fit()
    assert list(full.cov_re) == ["asymptote", "inflection", "rate"]
    assert (full.method, full.cov_type) == ("reml", "kenward-roger")
    assert two_random().cov_type == "robust"
    assert "typical subject" in words(full.summary())
    assert "asymptote / (1 + exp(-z))" in words(full.summary())
    assert soy(random=[]).fit().cov_struct == "ar1"


def test_fewer_parameters_are_random_where_all_do_not_converge():
    keys = {"subject": "Chick", "time": "Time", "curve": "gompertz"}
    res = agcm.AGCM.from_formula("weight ~ C(Diet)", load("chickweight"), **keys).fit("nlme")
    assert (list(res.cov_re), res.cov_type) == (["asymptote", "inflection"], "robust")
    assert "because the fit with random='asymptote + inflection + rate'" in words(res.summary())


def test_tests_and_estimates_are_functions_of_the_coefficients():
    res = two_random()
    assert list(res.anova().index) == ["equal curves", "asymptote", "inflection", "rate"]
    equal = [f"Variety[F]:{name} = Variety[P]:{name}" for name in res.anova().index[1:]]
    tests = [res.f_test(each).pvalue for each in equal]
    assert_allclose(res.anova()["pvalue"].iloc[1:], tests)
    assert_allclose(res.contrast("rate")["pvalue"], tests[2])
    assert_allclose(res.estimate("inflection")["se"], res.bse.filter(like="inflection"))
    means = [logistic(np.array([20, 60]), *row) for row in res.theta.to_numpy()]
    assert_allclose(res.estimate(at=[20, 60])["estimate"], np.ravel(means))
    assert_allclose(res.estimate("change", at=[20, 60])["estimate"], np.diff(means).ravel())
    theta = res.theta.loc["Variety[" + SOY.Variety + "]"].to_numpy()
    assert_allclose(res.fittedvalues, logistic(SOY.Time, *theta.T))
    assert_allclose(res.resid, SOY.weight - res.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(SOY), res.fittedvalues)


def test_a_covariate_changes_the_parameters_that_it_acts_on():
    res = soy("weight ~ Variety + C(Year)", acts_on={"Year": "rate", "Variety": "asymptote"}).fit()
    assert list(res.params.index) == [
        "Variety[F]:asymptote", "Variety[P]:asymptote", "Year[T.1989]:rate", "Year[T.1990]:rate",
        "inflection", "rate",
    ]  # fmt: skip
    assert list(res.anova().index) == ["equal curves", "asymptote", "Year", "Year:rate"]
    rates = res.params["rate"] + np.r_[0, res.params.filter(like="Year")]
    assert_allclose(res.estimate("rate", of="Year")["estimate"], rates)


def test_groups_of_different_families_have_no_equal_curves():
    res = soy("weight ~ Variety + C(Year)", curve={"F": "logistic", "P": "richards"}).fit()
    assert list(res.anova().index)[:4] == ["asymptote", "inflection", "rate", "Year"]
    assert res.estimate("shape")["estimate"].isna().tolist() == [True, False]
    with pytest.raises(ModelError, match="cannot be averaged"):
        res.estimate(of="Year")


@pytest.mark.parametrize("function", [logistic, scalar_logistic])
def test_a_users_curve_gives_what_the_built_in_one_does(function):
    curve = agcm.Curve(function, start={"asymptote": 10, "inflection": 40, "rate": 0.2})
    res, expected = pickle.loads(pickle.dumps(soy(curve=curve).fit())), soy().fit()
    assert_allclose(res.summary_frame(), expected.summary_frame(), rtol=1e-4, atol=1e-12)
    assert_allclose(res.estimate("slope")["se"], expected.estimate("slope")["se"], rtol=1e-4)


def test_a_curve_that_fails_is_reported_with_its_parameters():
    with pytest.raises(ConvergenceError, match="gave nan at t = 14 with a=20, b=1"):
        soy(curve=agcm.Curve(lambda t, a, b: b * np.log(t - a), {"a": 20, "b": 1}), random="b")
    with pytest.raises(ConvergenceError, match=r"raised ValueError .* with a=-1"):
        soy(curve=agcm.Curve(lambda t, a: math.log(a) * t, {"a": -1}), random="a")
    with pytest.raises(ModelError, match="cannot be called with time and 'c'"):
        agcm.Curve(lambda t, a: a * t, {"c": 1})


def test_an_asymptote_that_growth_has_not_approached_is_named():
    early = SOY[SOY.Time < 45]
    with held_warnings() as given:
        try:
            soy(data=early, curve="gompertz").fit()
        except ConvergenceError as error:
            given.append(error)
    assert any("cannot determine" in str(each) and "exponential" in str(each) for each in given)


def test_a_forecast_from_a_subjects_own_rows_is_its_predicted_curve():
    for res in (two_random(), soy(variance="fitted").fit()):
        past = SOY[SOY.Year == 1989]
        future = past.drop_duplicates("Plot").assign(Time=60.5, weight=np.nan)
        forecast = res.forecast(pd.concat([past, future], ignore_index=True))
        assert_allclose(forecast["mean"], res.predict(future, level="subject"), rtol=1e-5)


def test_simulated_studies_give_back_the_parameters():
    res = soy(variance="fitted").fit()
    refits = [soy(data=res.simulate(seed), variance="fitted").fit() for seed in range(6)]
    components = res.variance_components()
    found = np.mean([refit.variance_components().estimate for refit in refits], axis=0)
    assert np.abs((found - components.estimate) / components.se).max() < 1.5
    assert np.abs((np.mean([refit.params for refit in refits], 0) - res.params) / res.bse).max() < 2


def test_lack_of_fit_tells_the_right_family_from_a_wrong_one():
    rng, time = np.random.default_rng(0), np.tile(np.linspace(0, 10, 8), 40)
    subject = np.arange(40).repeat(8)
    y = logistic(time, rng.normal(10, 1, 40)[subject], 5, 1) + rng.normal(0, 0.2, 320)
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    right, wrong = (
        agcm.AGCM.from_formula("y ~ 1", data, curve=curve, random="asymptote").fit().lack_of_fit()
        for curve in ("logistic", "gompertz")
    )
    assert right["df_num"].item() == 5
    assert right["pvalue"].item() > 0.05 > 1e-6 > wrong["pvalue"].item()


def test_the_table_has_each_candidates_own_fit_and_the_choice_tests_in_one_family():
    curves = {"F": ["logistic", "richards"], "P": ["logistic", "gompertz"]}
    table = soy().aic_table(curves=curves)
    assert table["aic"].is_monotonic_increasing
    for (f, p), aic in table["aic"].items():
        assert aic == pytest.approx(soy(curve={"F": f, "P": p}).fit().aic)
    res = soy().select_curve(curves)
    assert tuple(res.model.degree.values()) == table.index[0] != ("logistic", "logistic")
    assert_allclose(res.anova(), soy().fit().anova())
    assert res.permutation_test(999, rng=0).loc["equal curves", "pvalue"] < 0.05


def test_a_candidate_that_fails_is_a_row_with_its_reason():
    def flat(t, asymptote, other):
        return asymptote + other + 0 * t

    curves = ["logistic", agcm.Curve(flat, {"asymptote": 1, "other": 1})]
    with pytest.warns(AGCMWarning, match="1 of 2 candidates have no fit"):
        table = soy("weight ~ 1").aic_table(curves=curves)
    assert np.isnan(table.loc["flat", "aic"])
    assert "aliased" in table.loc["flat", "reason"]


def test_many_outcomes_and_the_command_line_give_the_single_fit(capsys):
    data = SOY.assign(root=np.sqrt(SOY.weight).mask(SOY.index % 9 == 0))
    options = {"subject": "Plot", "time": "Time", "curve": "logistic", "random": "asymptote"}
    many = agcm.fit_many("y ~ Variety", data, ["weight", "root"], **options)
    single = soy("root ~ Variety", data).fit()
    assert_allclose(many.anova().loc["root"].iloc[:, :4], single.anova())
    assert_allclose(many.contrast(at=50)["se"].iloc[1], single.contrast(at=50)["se"])
    call = ["data/soybean.csv", "weight ~ Variety, random='asymptote'", "--subject", "Plot"]
    assert main([*call, "--time", "Time", "--curve", "F=logistic,P=logistic"]) == 0
    assert capsys.readouterr().out.strip() == soy().fit().summary().as_text().strip()


def test_the_plots_draw_the_curves():
    res = two_random()
    (time, average), (_, typical) = (line.get_data() for line in res.plot().axes[0].lines[:2])
    assert_allclose(average, res.estimate(at=time, level="average")["estimate"][: len(time)])
    assert_allclose(typical, logistic(time, *res.theta.iloc[0]))
    time, drawn = res.plot_subjects(["1988F1"]).axes[0].lines[1].get_data()
    rows = {"Plot": "1988F1", "Variety": "F", "Time": time}
    assert_allclose(drawn, res.predict(rows, level="subject"), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: soy(degree=2), "degree= does not go with curve="),
        (lambda: soy("weight ~ Variety * Time"), "curve= does not apply"),
        (lambda: soy(curve="logistc"), "'logistic'"),
        (lambda: soy(random=1), "random names parameters"),
        (lambda: soy(curve={"F": "logistic", "P": "exponential"}), "not a parameter of every"),
        (lambda: soy(acts_on={"Year": "rate"}), "not a term of the formula"),
        (lambda: soy(curve=None, random=None, acts_on={}), "Choose one with curve="),
        (lambda: soy(data=SOY.eval("Time = Time + 2000"), curve="exponential", random="rate").fit(),
         "time_origin=2014"),
        (lambda: soy().fit("two-stage"), "not linear"),
        (lambda: soy().select_degree(), "select_curve"),
        (lambda: two_random().impute(), "jointly normal"),
        (lambda: agcm.Scenario.from_results(two_random()), "jointly normal"),
        (lambda: two_random().estimate("rate", at=3), "at= does not apply"),
        (lambda: two_random().anova(typ=3), "no type III"),
    ],
)  # fmt: skip
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_term_that_is_crossed_with_the_groups_acts_only_where_they_do():
    with pytest.raises(ModelError, match="Add 'Variety:Year': 'asymptote' to acts_on"):
        soy("weight ~ Variety * Year", acts_on={"Variety": "asymptote"})
    acts_on = {"Variety": "asymptote", "Year": "asymptote"}
    fits = [
        soy("weight ~ Variety * Year", SOY.assign(Year=SOY.Year - s), acts_on=acts_on).fit()
        for s in (0, 1989)
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf)


def test_gompertz_can_fall_from_its_floor_to_its_asymptote():
    time = np.linspace(0, 20, 60)
    y = 100 - 80 * np.exp(-np.exp(-0.4 * (time - 8))) + np.random.default_rng(0).normal(size=60)
    data = pd.DataFrame({"subject": range(60), "time": time, "y": y})
    res = agcm.AGCM.from_formula("y ~ 1", data, curve="gompertz4").fit()
    assert np.abs((res.params - [20, 8, 0.4, 100]) / res.bse).max() < 3


def test_a_curve_that_looks_at_all_its_times_is_refused():
    with pytest.raises(ModelError, match="depends on the other times"):
        soy(curve=agcm.Curve(lambda t, a: a * (t - t.min()), {"a": 1}), random="a")


def test_a_search_says_when_its_families_cost_it_random_parameters():
    with pytest.warns(AGCMWarning, match="All candidates have random='rate'"):
        soy("weight ~ 1", random=None).aic_table(curves=["logistic", "exponential"])


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_to_growth_that_only_speeds_up_is_near_the_data_or_an_error(seed):
    subject, time = np.divmod(np.arange(110), 11)
    y = 49 + 0.4 * time**2 + np.random.default_rng(seed).normal(size=110)
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    try:
        res = agcm.AGCM.from_formula("y ~ 1", data, curve="richards", random=[]).fit(
            cov_struct="ar1"
        )
    except ConvergenceError as error:
        assert "cannot determine" in str(error)
    else:
        assert np.abs(res.resid).max() < 10


def test_a_search_falls_back_to_the_structure_that_a_fit_would():
    rng, t = np.random.default_rng(0), np.tile(np.arange(8.0).repeat(2), 5)
    data = pd.DataFrame({"subject": np.arange(5).repeat(16), "time": t})
    data["y"] = 10 / (1 + np.exp(3 - t)) + rng.normal(0, 0.3, 5)[data.subject]
    data["y"] += rng.normal(0, 0.3, len(data))
    model = agcm.AGCM.from_formula(
        "y ~ 1", data, curve="logistic", replicates="independent", random=[]
    )
    with quietly():
        assert model.select_curve(["logistic", "gompertz"]).cov_struct == "cs"
