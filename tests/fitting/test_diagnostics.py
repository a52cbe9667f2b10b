import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ar1, dense, dental_model, load, random_study


def test_boys_9_and_13_are_the_outliers():
    assert list(dental_model().fit().influence()["mahalanobis"].nlargest(2).index) == ["B09", "B13"]


def test_residuals_and_cooks_distance_equal_dense_ones():
    data = random_study(np.random.default_rng(0), gaps=0.1)
    res = agcm.AGCM.from_formula("y ~ group + w", data).fit()
    D, y, subject, V = dense(res, data)
    T = np.linalg.inv(np.linalg.cholesky(V))
    D, y, table = T @ D, T @ y, res.influence()
    z = y - D @ res.params.to_numpy()
    assert_allclose(res.resid_normalized, z, atol=1e-9)
    assert_allclose(table["mahalanobis"], np.bincount(subject, z**2))
    for i in range(res.n_subjects):
        move = (
            np.linalg.lstsq(D[subject != i], y[subject != i], rcond=None)[0] - res.params.to_numpy()
        )
        assert table["cooks_d"].iloc[i] == pytest.approx(((D @ move) ** 2).sum() / len(move))


def test_boxs_m_equals_statsmodels():
    from statsmodels.stats.multivariate import test_cov_oneway

    wide = load("dental_wide").set_index(["group", "child"])
    expected = test_cov_oneway([wide.loc[g].cov().to_numpy() for g in ("boys", "girls")], [16, 11])
    row = dental_model().fit().diagnose().loc["equal covariance"]
    assert (row["statistic"], row["pvalue"]) == pytest.approx(
        (expected.statistic_chi2, expected.pvalue_chi2)
    )


@pytest.mark.parametrize("dropout", [0, 0.3])
def test_diagnose_finds_skewness_and_unequal_covariances(dropout):
    def pvalues(ratio, transform):
        plan = agcm.Scenario(
            {"a": [0], "b": [0]}, range(4), {"a": ar1(4), "b": ratio * ar1(4)}, dropout
        )
        data = plan.sample(60, rng=0).assign(y=lambda d: transform(d.y))
        return agcm.AGCM.from_formula("y ~ group", data).fit().diagnose()["pvalue"]

    assert (pvalues(1, np.asarray) > 0.01).all()
    assert pvalues(1, np.exp)["normality"] < 1e-3
    assert pvalues(4, np.asarray)["equal covariance"] < 1e-3
