"""Time in the formula, a common baseline, labelled visits, empty cells and natural splines."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import as_named, dental_model, fev_model, load, quietly, random_study, words

pytestmark = as_named
NUMBERS = ["estimate", "se", "df"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("FEV1 ~ (ARMCD + FEV1_BL) * VISITN", {}),
        ("FEV1 ~ (ARMCD + FEV1_BL) * (VISITN + I(VISITN**2))", {"degree": 2}),
        ("FEV1 ~ ARMCD * C(VISITN) + FEV1_BL", {"degree": "saturated", "covariate_degree": 0}),
        ("FEV1 ~ (ARMCD + FEV1_BL) * ns(VISITN, 2)", {"profile": "ns(VISITN, 2)"}),
    ],
)
def test_two_ways_to_say_one_model_give_the_same_answers(formula, options):
    written, by_degree = (
        fev_model(formula).fit(),
        fev_model("FEV1 ~ ARMCD + FEV1_BL", **options).fit(),
    )
    for what in ["mean", "change", "auc", "average", "slope"][: 4 + ("C(" not in formula)]:
        assert_allclose(written.estimate(what)[NUMBERS], by_degree.estimate(what)[NUMBERS], 1e-6)
    assert_allclose(written.anova(), by_degree.anova(), rtol=1e-6)
    assert_allclose(written.lack_of_fit(), by_degree.lack_of_fit(), rtol=1e-6)
    assert_allclose(written.anova(3).loc["ARMCD"], by_degree.anova(3).loc["ARMCD"], rtol=1e-6)
    assert (written.df_resid, written.aic) == (by_degree.df_resid, pytest.approx(by_degree.aic))
    assert_allclose(written.predict(load("fev")), by_degree.predict(load("fev")))


@pytest.mark.parametrize(
    "right",
    [
        "ARMCD * AVISIT + FEV1_BL * AVISIT + C(RACE, Sum)",
        "0 + AVISIT + ARMCD:AVISIT",
        "SEX + I(FEV1_BL * VISITN)",
        "ARMCD * I(AVISIT == 'VIS4')",
    ],
)
def test_the_coefficients_are_patsys(right):
    data, time = load("fev").dropna(), "AVISIT" if "AVISIT" in right else "VISITN"
    model = agcm.AGCM.from_formula(f"FEV1 ~ {right}", data, subject="USUBJID", time=time)
    X = patsy.dmatrix(right, data, return_type="dataframe")
    params = model.fit(cov_struct="ind").params
    assert list(params.index) == list(X.columns)
    assert_allclose(params, np.linalg.lstsq(X, data.FEV1, rcond=None)[0], rtol=1e-8)


@pytest.mark.parametrize("option", ["degree", "profile", "covariate_degree", "time_origin"])
def test_time_in_the_formula_leaves_no_curve_to_set(option):
    with pytest.raises(agcm.ModelError, match=f"{option}="):
        dental_model(formula="distance ~ group * age", **{option: 1})


def test_the_summary_spells_out_the_mean():
    res = fev_model("FEV1 ~ ARMCD + SEX + FEV1_BL", degree="saturated", covariate_degree={"SEX": 0})
    assert "ARMCD * factor(VISITN) + SEX + FEV1_BL * factor(VISITN)" in words(res.fit().summary())


@pytest.mark.parametrize("degree", [1, "saturated", {"boys": 2, "girls": "saturated"}])
def test_a_common_baseline_ties_the_first_means_and_no_others(degree):
    res, free = (dental_model(degree=degree, common_baseline=tie).fit() for tie in (True, False))
    first, *later = res.contrast().itertuples()
    assert (first.estimate, first.se) == (0, 0) and np.isnan(first.pvalue)
    assert all(row.se > 0 for row in later)
    assert res.df_model == free.df_model - 1 and free.compare_lr_test(res).df == 1
    assert_allclose(res.anova().loc["equal curves"], res.anova().loc["parallel curves"])


def test_a_tied_line_is_the_line_written_from_the_first_visit():
    tied = dental_model(common_baseline=True).fit("reml")
    written = dental_model(formula="distance ~ group:I(age - 8)").fit("reml")
    assert tied.llf_reml == pytest.approx(written.llf_reml)
    assert_allclose(tied.estimate()[NUMBERS], written.estimate()[NUMBERS], rtol=1e-6)


def test_a_common_baseline_holds_at_every_value_of_a_crossed_covariate():
    res = fev_model("FEV1 ~ ARMCD * SEX", common_baseline=True).fit()
    assert (res.contrast(at=1, by="SEX").estimate == 0).all()


def test_visits_can_be_ordered_labels():
    labels = ["start", "early", "late", "end"]
    data = load("dental").assign(
        age=lambda d: pd.Categorical.from_codes(d.age // 2 - 4, labels, True)
    )
    expected = dental_model(degree="saturated").fit().contrast(at=14)[NUMBERS]
    for model in (
        dental_model(data, degree="saturated"),
        dental_model(data, "distance ~ group * age"),
    ):
        res = model.fit()
        assert list(model.times) == [1, 2, 3, 4] and "early" in str(res.table())
        assert_allclose(res.contrast(at="end")[NUMBERS], expected, rtol=1e-6)
        assert_allclose(res.predict(data), res.fittedvalues)
    with pytest.raises(agcm.ModelError, match="only an order"):
        dental_model(data)


@pytest.mark.parametrize("written", [False, True])
def test_an_empty_cell_loses_its_mean_and_nothing_else(written):
    data = load("dental").query("group == 'girls' or age != 12")
    options = {"formula": "distance ~ group * C(age)"} if written else {"degree": "saturated"}
    with pytest.warns(agcm.AGCMWarning, match="Nobody was seen in group 'boys' at age = 12"):
        res = dental_model(data, **options).fit("reml")
    with pytest.warns(agcm.AGCMWarning, match="no data"):
        means = res.estimate().set_index(["group", "time"]).estimate
    assert_allclose(means.dropna(), data.groupby(["group", "age"]).distance.mean(), rtol=1e-7)
    assert res.df_model == 7 and res.anova().df_num["equal curves"] == 3
    assert res.contrast("change").se.item() > 0
    with quietly():
        assert np.isnan(res.predict({"group": "boys", "age": 12}).item())
        assert np.isnan(res.contrast("auc").estimate.item())
        assert list(res.anova(typ=3).pvalue.isna()) == [True, True, False]
        assert "NE" in str(res.table()) and "nan" in str(res.summary())
        assert len(res.plot().axes) >= 1


def test_ns_has_rs_basis():
    model = dental_model(profile="ns(age, df=2)")
    r = [[0, 0], [0.4505112, -0.2509581], [0.5652102, 0.0059092], [0.3440969, 0.7706021]]
    assert_allclose(model.blocks[0].Z.iloc[:, 1:], r, atol=1e-6)


def test_a_common_baseline_that_leaves_no_difference_is_refused():
    with pytest.raises(agcm.ModelError, match="could never differ"):
        dental_model(formula="distance ~ group + C(age)", common_baseline=True).fit()


def test_positions_are_not_quietly_taken_for_weeks():
    labels = ["Baseline", "Week 2", "Week 4", "Week 12"]
    data = load("dental").assign(
        age=lambda d: pd.Categorical.from_codes(d.age // 2 - 4, labels, True)
    )
    res = dental_model(data, degree="saturated").fit()
    with pytest.warns(agcm.AGCMWarning, match="does not mean 'Week 4'"):
        res.contrast(at=4)
    with pytest.raises(agcm.ModelError, match="only an order"):
        res.contrast("auc")


@pytest.mark.parametrize("profile", ["np.log(time)", "time + np.sqrt(time)", "bs(time, df=3)"])
def test_a_common_baseline_takes_its_ties_from_every_test(profile):
    for seed in range(20):
        data = random_study(np.random.default_rng(seed), 36, 5, 3)
        data["late"] = 1.0 * (data.visit == 4)
        free, tied = (
            agcm.AGCM.from_formula(
                "y ~ group + late + group:x", data, profile=profile, common_baseline=tie
            )
            .fit("reml", cov_struct="ar1")
            .anova()["df_num"]
            for tie in (False, True)
        )
        assert list((free - tied)[["equal curves", "flat curves", "group:x"]]) == [2, 0, 2]


def test_a_formula_with_the_visit_but_not_the_time_warns_of_the_lines_it_gains():
    data = random_study(np.random.default_rng(0), 40, 4, 2, jitter=0.2)
    with pytest.warns(agcm.AGCMWarning, match="also gets a line in 'time'.*use time='visit'"):
        agcm.AGCM.from_formula("y ~ group * C(visit)", data, visit="visit")


@pytest.mark.parametrize(("jitter", "degree"), [(0, "saturated"), (0, 1), (0.1, 1)])
def test_one_early_row_does_not_move_a_common_baseline_quietly(jitter, degree):
    data = random_study(np.random.default_rng(0), 40, 4, 2, jitter=jitter)
    options = {"degree": degree, "common_baseline": True}
    agcm.AGCM.from_formula("y ~ group", data, **options).fit(cov_struct="cs")
    data = pd.concat([data, data.head(1).assign(time=-14)], ignore_index=True)
    with pytest.warns(agcm.AGCMWarning, match="at time = -14, where only 1 of 40"):
        agcm.AGCM.from_formula("y ~ group", data, **options).fit(cov_struct="cs")


def test_a_term_that_the_common_baseline_erases_is_named():
    data = random_study(np.random.default_rng(0), 40, 4, 2)
    with pytest.warns(agcm.AGCMWarning, match="makes 'group:x' zero"):
        agcm.AGCM.from_formula("y ~ group * time + group:x + x", data, common_baseline=True).fit()
