"""method="ols", against regressions of each subject's own least-squares coefficients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.regression.linear_model import OLS

import agcm
from tests.helpers import dense, dental_model, load, random_study

SITKA = load("sitka")
Y = SITKA.pivot(index="tree", columns="Time", values="size")
OZONE = (SITKA.groupby("tree").treat.first() == "ozone").to_numpy()
X = np.column_stack([~OZONE, OZONE]).astype(float)


def trees(degree):
    keys = {"subject": "tree", "time": "Time", "time_origin": 200}
    return agcm.AGCM.from_formula("size ~ treat", SITKA, **keys, degree=degree)


def own_coefficients(degree):
    return np.polynomial.polynomial.polyfit(Y.columns - 200, Y.T, degree).T


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize(
    ("cov_type", "theirs"), [(None, "nonrobust"), ("robust", "HC2"), ("empirical", "HC0")]
)
def test_each_coefficient_is_a_regression_of_the_subjects_own(degree, cov_type, theirs):
    res = trees(degree).fit("ols", cov_type=cov_type)
    fits = [OLS(column, X).fit(cov_type=theirs) for column in own_coefficients(degree).T]
    assert_allclose(res.params, np.transpose([fit.params for fit in fits]).ravel(), rtol=1e-9)
    assert_allclose(res.bse, np.transpose([fit.bse for fit in fits]).ravel(), rtol=1e-9)
    assert_allclose(res.df_denom, np.repeat([24, 53] if cov_type else [77, 77], degree + 1))


def test_equal_curves_is_hotellings_test_and_a_robust_contrast_has_welchs_statistic():
    own, res = own_coefficients(2), trees(2).fit("ols")
    manova = MANOVA(own * [1, 1e2, 1e4], X).mv_test([("equal", np.array([[1.0, -1]]))])
    wilks = manova["equal"]["stat"].loc["Wilks' lambda"]
    expected = wilks[["F Value", "Num DF", "Den DF", "Pr > F"]].astype(float)
    assert_allclose(res.anova().loc["equal curves"], expected, rtol=1e-8)
    assert_allclose(res.mv_test([1, -1], np.eye(3)).table.iloc[0, 1:], expected, rtol=1e-8)
    welch = stats.ttest_ind(own[OZONE, 1], own[~OZONE, 1], equal_var=False)
    contrast = trees(2).fit("ols", cov_type="robust").contrast("slope", at=200)
    assert contrast.tvalue.item() == pytest.approx(welch.statistic)


def test_groups_of_different_degrees_equal_dense_least_squares():
    data = random_study(np.random.default_rng(0), 24, 5, 3)
    model = agcm.AGCM.from_formula("y ~ group * x", data, degree={"g00": 0, "g01": 1, "g02": 3})
    res = model.fit("ols")
    D, y, subject, V = dense(res, data)
    solver = np.linalg.pinv(D)
    assert_allclose(res.params, solver @ y, rtol=1e-8)
    assert_allclose(res.cov_params(), solver @ V @ solver.T, atol=1e-9)
    without = [np.linalg.lstsq(D[subject != i], y[subject != i], rcond=None)[0] for i in range(24)]
    moves = np.array(without) - res.params.to_numpy()
    cooks = (moves * np.linalg.solve(res.cov_params(), moves.T).T).sum(axis=1) / len(D.T)
    assert_allclose(res.influence().cooks_d, cooks, rtol=1e-6)


def test_a_subject_alone_in_its_category_takes_its_variance_from_the_model():
    data = SITKA.assign(
        odd=SITKA.tree == 1, size=SITKA["size"] * np.where(SITKA.treat == "ozone", 1, 3)
    )
    model = agcm.AGCM.from_formula("size ~ treat + odd", data, subject="tree", time="Time")
    with pytest.warns(agcm.AGCMWarning, match="some means rest on one subject"):
        res = model.fit()
    rest = agcm.AGCM.from_formula("size ~ treat", data[~data.odd], subject="tree", time="Time")
    assert_allclose(res.bse.iloc[:4], rest.fit("ols", cov_type="robust").bse, rtol=1e-8)
    with pytest.warns(agcm.AGCMWarning, match="too small"):
        assert_allclose(res.bse.iloc[4:], model.fit("ols").bse.iloc[4:], rtol=0.02)


def test_it_applies_only_where_two_stage_does():
    with pytest.raises(agcm.DataError, match=r"method='ols' does not apply.*incomplete"):
        dental_model(load("dental_missing")).fit("ols")
    with pytest.raises(agcm.ModelError, match="cov_struct='ar1'"):
        dental_model().fit("ols", cov_struct="ar1")
    with pytest.raises(agcm.ModelError, match="goes with method='reml'"):
        dental_model().fit("ols", cov_type="kenward-roger")
