import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import (
    as_named,
    chick_model,
    dental_model,
    fev_model,
    load,
    oxboys_model,
    quietly,
    random_study,
    words,
)


def test_a_line_through_the_chicks_is_called_out_with_the_ways_to_mend_it():
    res = chick_model().fit()
    assert (res.lack_of_fit()["pvalue"] < 0.05).all()
    text = words(res.summary())
    assert "Lack of fit: FOUND for Diet 1, 2, 3, 4" in text
    assert "For Diet 3 the curve misses by 22.5 at Time = 0" in text
    assert "try degree='smooth', or degree='saturated'" in text
    assert "Lack of fit: nothing to test" in words(chick_model(degree="saturated").fit().summary())


def test_a_good_fit_gets_no_advice():
    text = words(dental_model().fit().summary())
    assert "Lack of fit: none found" in text and "spline" not in text


@pytest.mark.parametrize(
    "options", [{}, {"cov_struct": "ar1"}, {"cov_by_group": True}, {"cov_type": "robust"}]
)
def test_by_likelihood_it_tests_the_higher_terms_of_the_saturated_refit(options):
    data = load("dental_missing")
    table = dental_model(data).fit(**options).lack_of_fit()
    test = dental_model(data, degree=3).fit(**options).f_test(np.eye(8)[2:4])
    assert_allclose(table.loc["boys"], [test.fvalue, 2, test.df_denom, test.pvalue], rtol=1e-6)


def test_covariates_keep_their_own_profile_in_the_refit():
    table = fev_model().fit().lack_of_fit()
    test = (
        fev_model(degree=3, covariate_degree=1)
        .fit()
        .f_test("ARMCD[TRT]:VISITN^2, ARMCD[TRT]:VISITN^3")
    )
    assert table.loc["TRT", "fvalue"] == pytest.approx(test.fvalue, rel=1e-6)


def test_saturated_groups_have_no_row():
    assert list(dental_model(degree={"girls": 1, "boys": 3}).fit().lack_of_fit().index) == ["girls"]
    assert dental_model(degree="saturated").fit().lack_of_fit().empty


def test_a_group_is_tested_on_the_visits_that_it_attended():
    data = load("dental").query("not (group == 'girls' and age == 10)")
    table = dental_model(data).fit().lack_of_fit()
    assert table["df_num"].tolist() == [2, 1]
    wider = dental_model(data, degree={"girls": 2, "boys": 3}).fit()
    assert table.loc["girls", "pvalue"] == pytest.approx(
        wider.pvalues["group[girls]:age^2"], rel=1e-6
    )


@as_named
def test_where_times_differ_the_next_power_is_tested_and_that_is_said():
    res = oxboys_model().fit(cov_struct="random_slope")
    cubic = oxboys_model(degree=3).fit(cov_struct="random_slope", cov_type="robust")
    assert res.lack_of_fit()["pvalue"].item() == pytest.approx(cubic.pvalues["age^3"], rel=1e-6)
    assert "next power" in words(res.summary()) and "next power" in str(res.lack_of_fit())


def test_a_refit_past_a_limit_tests_the_next_power():
    data = random_study(np.random.default_rng(0), n=240, p=36, groups=8, dropout=0.1)
    res = agcm.AGCM.from_formula("y ~ group", data).fit()
    assert (res.lack_of_fit()["df_num"] == 1).all()
    assert "next power" in words(res.summary())


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize("groups", [2, 3])
@as_named
def test_an_additive_formula_is_tested_for_curves_that_are_not_parallel(groups, gaps):
    data = random_study(np.random.default_rng(0), 60, 4, groups, gaps)
    data = data.assign(y=data.y + 3 * data.visit * (data.group == "g00"))
    additive, crossed = (
        agcm.AGCM.from_formula(f"y ~ group {sign} C(time)", data).fit("reml") for sign in "+*"
    )
    sizes, means = data.groupby("group").subject.nunique(), crossed.params.index
    # The first group's changes equal the others' on average, by their sizes.
    L = [
        sum(n * (means == f"group[T.{g}]:{term}") for g, n in sizes.iloc[1:].items())
        for term in means[means.str.startswith("C(time)")]
    ]
    expected = crossed.f_test(np.array(L, float))
    assert_allclose(
        additive.lack_of_fit().iloc[0, :3], [expected.fvalue, 3, expected.df_denom], rtol=1e-6
    )
    assert "Lack of fit: FOUND for group 'g00'" in words(additive.summary())


@pytest.mark.parametrize(("jitter", "df"), [(0, 3), (0.2, 2)])
def test_a_shared_slope_is_tested_too(jitter, df):
    data = random_study(np.random.default_rng(1), 60, 4, 2, jitter=jitter)
    data = data.assign(y=data.y + data.time * (data.group == "g00"))
    with quietly():
        table = agcm.AGCM.from_formula("y ~ group + time", data).fit().lack_of_fit()
    assert (table.df_num == df).all() and (table.pvalue < 1e-3).all()


@as_named
def test_a_covariate_that_gives_each_group_its_slope_leaves_the_same_test():
    data = random_study(np.random.default_rng(1), 60, 4, 2)
    data = data.assign(dose=np.where(data.group == "g00", 2.5, 0.5))
    formulas = ["y ~ group + time + dose:time", "y ~ group * time"]
    fits = [agcm.AGCM.from_formula(own, data, group="group").fit("reml") for own in formulas]
    assert_allclose(*(res.lack_of_fit() for res in fits), rtol=1e-6)


@as_named
def test_a_bend_is_found_from_two_visits_at_many_ages():
    rng = np.random.default_rng(2)
    data = random_study(rng, 120, 2, 2)
    data = data.assign(time=data.visit + rng.uniform(0, 9, 120)[data.subject])
    data = data.assign(y=data.y + (data.time - 5) ** 2 * (data.group == "g01"))
    by_degree, written = (
        agcm.AGCM.from_formula(formula, data, visit="visit").fit("reml").lack_of_fit()
        for formula in ("y ~ group", "y ~ group * time")
    )
    assert_allclose(by_degree, written, rtol=1e-5)
    assert by_degree.pvalue["g01"] < 1e-6
    with pytest.raises(agcm.ModelError, match="leave out visit="):
        agcm.AGCM.from_formula("y ~ group", data, visit="visit", degree=2)


def test_the_summary_of_a_long_series_leaves_the_test_of_every_visit_to_lack_of_fit():
    data = random_study(np.random.default_rng(0), n=60, p=32, groups=1)
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", data, random=1).fit()
        assert "a test of all 32 visits is slow" in " ".join(str(res.summary()).split())
        assert res.lack_of_fit().df_num.tolist() == [30]


def test_a_factor_that_stands_for_the_intercept_changes_no_test():
    data = load("dental").assign(side=lambda d: np.where(d.index // 4 % 2, "left", "right"))
    with quietly():
        found, expected = (
            agcm.AGCM.from_formula(
                f"distance ~ {start} side + group * age + (age | subject)", data, time="age"
            )
            .fit()
            .lack_of_fit()
            for start in ("0 +", "")
        )
    assert_allclose(found, expected, 1e-5)


def test_the_largest_miss_keeps_rows_at_one_time_together():
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(150), 5)
    time = visit + rng.uniform(-0.4, 0.4, 150) * (visit > 0)
    time += 3 * (visit > 0) * (visit % 2 == 0) * (subject % 2)
    y = time + rng.normal(0, 0.5, 150) - 6 * (visit == 0)
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", data).fit()
    assert f"misses by {abs(res.resid[visit == 0].mean()):.3g} at time = 0." in words(res.summary())
