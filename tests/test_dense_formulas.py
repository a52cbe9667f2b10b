"""Imputation under two covariances, and prior weights, against their textbook formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import agcm
from agcm.engine.estimation.whitening import marginal_sds
from tests.helpers import dense, quietly, random_study


@pytest.mark.parametrize("strategy", ["jump-to-reference", "copy-increments"])
def test_a_gap_before_dropout_is_imputed_under_the_arms_own_covariance(strategy):
    data = random_study(np.random.default_rng(0), n=60, p=4, groups=2).assign(
        time=lambda d: d.visit
    )
    data.loc[data.group == "g01", "y"] *= 1 + (data.visit == 1)
    data.loc[(data.subject == 1) & data.visit.isin([1, 3]), "y"] = np.nan
    res = agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit(cov_by_group=True)
    A, R = res.sigma.loc["g01"].to_numpy(), res.sigma.loc["g00"].to_numpy()
    reference, arm = res.estimate().estimate.to_numpy().reshape(2, 4)
    y, seen = data.y[data.subject == 1].to_numpy(), [0, 2]
    # The gap is missing at random in its arm. The last visit then follows the reference's
    # regression on all three before it (Carpenter, Roger and Kenward 2013).
    gap = arm[1] + A[1, seen] @ np.linalg.solve(A[np.ix_(seen, seen)], (y - arm)[seen])
    before = np.array([y[0], gap, y[2]]) - arm[:3]
    lead = arm[2] - reference[2] if strategy == "copy-increments" else 0
    last = reference[3] + lead + R[3, :3] @ np.linalg.solve(R[:3, :3], before)
    completed = res.impute(strategy, reference="g00").data
    assert_allclose(completed.y[completed.subject == 1], [y[0], gap, y[2], last], rtol=1e-6)


@pytest.fixture(scope="module")
def weighted():
    """A fit, its data, and the covariance of all its rows."""
    rng = np.random.default_rng(1)
    data = random_study(rng, n=20, p=3, groups=2, gaps=0.1)
    data["size"] = rng.choice([0.25, 1, 4, 9], len(data))
    with quietly():  # these weights are not those of the errors
        res = agcm.AGCM.from_formula("y ~ group", data, weights="size").fit(cov_struct="cs")
    return res, data, dense(res, data)[3] / np.sqrt(np.outer(data["size"], data["size"]))


def test_normalized_residuals_and_distances_allow_for_weights(weighted):
    res, data, V = weighted
    z = linalg.solve_triangular(np.linalg.cholesky(V), res.resid, lower=True)
    assert_allclose(res.resid_normalized, z, rtol=1e-8)
    assert_allclose(res.influence().mahalanobis, np.bincount(data.subject, z**2), rtol=1e-8)


def test_simulated_responses_allow_for_weights(weighted):
    res, _, V = weighted
    rng = np.random.default_rng(2)
    errors = np.array([res.simulate(rng).y - res.fittedvalues for _ in range(100)])
    z = linalg.solve_triangular(np.linalg.cholesky(V), errors.T, lower=True)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01


def test_marginal_standard_deviations_allow_for_weights(weighted):
    res, _, V = weighted
    assert_allclose(marginal_sds(res._fit.covariance), np.sqrt(V.diagonal()))
