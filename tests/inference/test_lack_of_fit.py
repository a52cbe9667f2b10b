import numpy as np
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
    random_study,
    words,
)


def test_a_line_through_the_chicks_is_called_out_with_the_ways_to_mend_it():
    res = chick_model().fit()
    assert (res.lack_of_fit()["pvalue"] < 0.05).all()
    text = words(res.summary())
    assert "Lack of fit: FOUND for Diet 1, 2, 3, 4" in text
    assert "For Diet 3 the curve misses by 109 at Time = 21" in text
    assert 'a higher degree, a spline profile or "saturated"' in text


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
