"""The arguments that shape a covariance: what they mean, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import as_named, assert_same_fit, dental_model, load, quietly, words

pytestmark = as_named
DENTAL = load("dental").assign(
    family=lambda d: d.index // 12, size=lambda d: 1 + d.index % 3, alone=lambda d: d.subject
)


def pigs(formula="Weight ~ Evit", data=None, **options):
    data = load("dietox") if data is None else data
    return agcm.AGCM.from_formula(formula, data, subject="Pig", time="Time", **options)


@pytest.mark.parametrize("random", [1, "profile", "age", "1 + center(age)", [1]])
def test_every_way_to_write_a_line_is_random_slope(random):
    res = dental_model(random=random).fit()
    assert_same_fit(res, dental_model().fit(cov_struct="random_slope"), 1e-6)
    assert (res.method, res.cov_struct) == ("reml", "ind")


def test_a_degree_is_in_time_less_its_origin():
    res = dental_model(random=1, time_origin=8).fit()
    residual = res.variance_components().set_index("term").estimate["sd"]
    assert res.cov_re.loc["Intercept", "Intercept"] + residual**2 == pytest.approx(res.sigma[8][8])
    effects = res.random_effects().loc["B01"]
    gap = (res.predict(level="subject") - res.fittedvalues)[DENTAL.subject == "B01"]
    assert_allclose(gap, effects["Intercept"] + effects["age"] * np.arange(0, 8, 2))


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"random": 1}, {"cov_struct": "us"}, "random=1 and cov_struct='us' compete"),
        ({"random": 0}, {"cov_struct": "cs"}, "(?=.*random=0)(?=.*cov_struct='cs').*compete"),
        ({"random": 3}, {}, "(?=.*random=3)(?=.*cov_struct='ind').*compete"),
        ({"random": ["1", "age"]}, {}, "compete for 'Intercept'"),
        ({"random": 0, "cluster": "alone"}, {}, "(?=.*random=0)(?=.*cluster='alone').*compete"),
        ({"random": 0, "cluster": "group"}, {}, "cluster='group' and the mean compete"),
        ({"variance": "age"}, {"cov_struct": "csh"}, "(?=.*variance='age')(?=.*'csh').*compete"),
        ({"variance": "group", "random": 0}, {"cov_by_group": True}, "variance='group'"),
        ({"random": 0}, {"method": "two-stage"}, "the model has random=0"),
        ({}, {"nugget": True}, "Choose from 'ar1', 'exp', 'gau'"),
        ({"cluster_random": 1}, {}, "needs clusters"),
        ({"random": "age | subject"}, {}, "Give only the terms"),
        ({"variance": "distance"}, {}, "uses the response"),
        ({"cluster": "size"}, {}, "constant within each subject.*rows 0, 1, 2"),
        ({}, {"cov_by_group": "size"}, "constant within each subject"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(options, fit, message):
    with pytest.raises(agcm.AGCMError, match=message):
        dental_model(DENTAL, **options).fit(**fit)


def test_errors_show_the_rows():
    with pytest.raises(agcm.DataError, match=r"positive.*rows 0, 3"):
        dental_model(DENTAL.assign(size=DENTAL["size"] - 1), weights="size")
    with quietly(), pytest.raises(agcm.ModelError, match=r"too few clusters.*rows 0, 1"):
        data = DENTAL.assign(family=DENTAL.family % 3)
        dental_model(data, random=0, cluster="family").fit(cov_type="robust")
    with pytest.raises(agcm.DataError, match="replicates=True"):
        dental_model(pd.concat([DENTAL, DENTAL], ignore_index=True))


def test_a_row_without_a_weight_is_left_out_with_a_warning():
    with pytest.warns(agcm.AGCMWarning, match="'size' is missing in row 5"):
        assert (
            dental_model(DENTAL.assign(size=DENTAL["size"].drop(5)), weights="size").fit().nobs
            == 107
        )


@pytest.mark.parametrize("options", [{}, {"random": 1}])
def test_the_unit_of_the_weights_changes_only_the_residual_variance(options):
    one, two = (
        dental_model(DENTAL.assign(size=DENTAL["size"] * unit), weights="size", **options).fit()
        for unit in (1, 1e8)
    )
    assert_same_fit(one, two)
    assert one.llf == pytest.approx(two.llf) and "weight 1" in one.sigma.columns.name


def test_sigma_is_at_average_covariates_and_follows_visit_labels():
    assert "average group" in dental_model(variance="group", random=0).fit().sigma.columns.name
    model = dental_model(DENTAL.assign(label=DENTAL.age.map("v{}".format)), variance="label")
    assert_allclose(model.fit(cov_struct="ar1").sigma, dental_model().fit(cov_struct="ar1h").sigma)


def test_an_unseen_subject_gets_its_clusters_curve_and_a_warning():
    res, row = pigs(random=1, cluster="Litter").fit(), load("dietox").head(1)
    with pytest.warns(agcm.AGCMWarning, match="not seen the subject 1,"):
        new = res.predict(row.assign(Pig=1), level="subject").item()
    litter = res.random_effects("cluster").loc[row.Litter.item(), "Intercept"]
    assert new == pytest.approx(res.predict(row).item() + litter)
    assert new == pytest.approx(res.predict(row, level="cluster").item())
    with pytest.raises(agcm.ModelError, match="no random effects for subjects"):
        dental_model().fit().predict(level="subject")


def test_likelihood_ratio_tests_follow_the_components():
    def fit(cov_struct="auto", method="reml", **options):
        with quietly():
            return dental_model(DENTAL, **options).fit(method, cov_struct=cov_struct)

    line, apart, level = fit(random=1), fit(random=["1", "0 + age"]), fit(random=0)
    test = line.compare_lr_test(apart, method="reml")
    assert test.df == 1 and test.statistic == pytest.approx(2 * (line.llf_reml - apart.llf_reml))
    rescaled = dental_model(DENTAL.assign(age=DENTAL.age * 12), random=["1", "0 + age"]).fit("ml")
    assert line.compare_lr_test(rescaled, "reml").pvalue == pytest.approx(test.pvalue)
    assert fit("ar1", random=0).compare_lr_test(level).df == 1
    assert fit(random=0, variance="group").compare_lr_test(level).df == 1
    assert fit("csh").compare_lr_test(level).df == 3
    for larger in (line, fit(random=0, cluster="family")):
        with pytest.warns(agcm.AGCMWarning, match="boundary"):
            larger.compare_lr_test(level)
    for larger in (fit("us"), fit("ar1", random=1), fit(random=2, weights="size")):
        with pytest.raises(agcm.ModelError, match="not nested"):
            larger.compare_lr_test(fit(random=0, variance="group"))
    with pytest.raises(agcm.ModelError, match="means are the same"):
        fit(random=1, degree=2).compare_lr_test(line, "reml")


def test_components_of_an_unstructured_fit_agree_with_sigma():
    for res in (dental_model().fit(), dental_model().fit("reml")):
        table, sd = res.variance_components(), np.sqrt(np.diag(res.sigma))
        assert_allclose(table.estimate[:4], sd)
        assert_allclose(table.se[:4], np.diag(res.sigma_bse) / (2 * sd), rtol=1e-6)
        assert table.estimate[4] == pytest.approx(res.sigma[8][10] / sd[0] / sd[1])
        assert "variance components" not in words(res.summary())
    assert "subject cor(Intercept, age)" in words(dental_model(random=1).fit().summary())


def test_two_stage_errors_of_correlations_are_right_in_large_samples():
    data = agcm.Scenario({"a": [0]}, [0, 1], [[4, 1.2], [1.2, 1]]).sample(20_000, 1)
    table = agcm.AGCM.from_formula("y ~ 1", data).fit().variance_components()
    assert table.se.iloc[-1] == pytest.approx((1 - 0.6**2) / np.sqrt(20_000), rel=0.04)


def test_a_search_lets_random_profile_follow_each_candidate():
    table = pigs(random="profile").aic_table(
        {"Evit000": [1, 2], "Evit100": 1, "Evit200": 1}, criterion="aic"
    )
    direct = pigs(degree={"Evit000": 2, "Evit100": 1, "Evit200": 1}, random=2).fit()
    assert table.aic[2, 1, 1] == pytest.approx(direct.aic)


def test_a_plan_takes_variances_by_group_and_refuses_clusters():
    res = dental_model(random=0, variance="group").fit()
    table = res.variance_components().estimate
    sigma = agcm.Scenario.from_results(res).sigma
    assert sigma["girls"][0, 0] == pytest.approx(table[0] ** 2 + (table[1] * table[2]) ** 2)
    with pytest.raises(agcm.ModelError, match="the pilot has cluster='Litter'"):
        agcm.Scenario.from_results(pigs(random=1, cluster="Litter").fit())


def test_wide_data_take_the_same_arguments():
    ages = ["age8", "age10", "age12", "age14"]
    options = {"random": "age", "variance": "group"}
    wide = agcm.AGCM.from_wide("distance ~ group", load("dental_wide"), ages, time="age", **options)
    assert_same_fit(wide.fit(), dental_model(**options).fit())


def test_each_panel_has_a_subjects_data_and_its_two_curves():
    res = dental_model(random=1).fit()
    (ax,) = res.plot_subjects(["B09"]).axes
    group, subject, points = (line.get_ydata() for line in ax.lines)
    rows = DENTAL.subject == "B09"
    assert_allclose(points, DENTAL.distance[rows])
    assert_allclose(group[[0, -1]], res.fittedvalues[rows].iloc[[0, -1]])
    assert_allclose(subject[[0, -1]], res.predict(level="subject")[rows].iloc[[0, -1]])


def test_a_search_takes_the_covariance_of_a_fit():
    options = {"cov_struct": "ar1", "cov_by_group": True, "nugget": True}
    with quietly():
        table, res = dental_model().aic_table([1], **options), dental_model().fit(**options)
    assert table.aic.item() == pytest.approx(res.aic)
