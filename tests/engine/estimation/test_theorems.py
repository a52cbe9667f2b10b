"""The paper's theorems, by seeded simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import agcm
from agcm.fitting.estimators import Estimators
from tests.helpers import ar1, as_named

TIMES = np.array([-1, -0.5, 0.5, 1])
THETA = np.array([4, 2, 3, 2, 1])
Z = [np.vander(TIMES, q, increasing=True) for q in (2, 3)]
ROOT = np.linalg.cholesky(ar1(4, 0.5))


def heavy(rng, shape):
    return rng.laplace(size=shape) / np.sqrt(2)


def skewed(rng, shape):
    return rng.exponential(size=shape) - 1


def studies(n, reps, errors):
    first = np.arange(n) < n // 2
    mean = np.where(first[:, None], Z[0] @ THETA[:2], Z[1] @ THETA[2:])
    return mean + errors(np.random.default_rng(n), (reps, n, 4)) @ ROOT.T, [first, ~first]


def estimates(n, reps, errors):
    Y, X = studies(n, reps, errors)
    design = agcm.AGCM.from_matrices(Y[0], X, Z)._design
    fit = Estimators(design).two_stage.fit(Y.reshape(reps, -1))
    return fit.coef @ (design.to_raw @ fit.to_design).T, fit.S / fit.estimator.r


def test_coefficients_are_unbiased_under_symmetric_errors():
    theta, _ = estimates(12, 40_000, heavy)
    assert np.abs(stats.ttest_1samp(theta, THETA).statistic).max() < 3.3


def test_errors_shrink_with_the_root_of_n_even_when_skewed():
    def rmse(n):
        theta, sigma = estimates(n, 500, skewed)
        return np.sqrt([((theta - THETA) ** 2).mean(), ((sigma - ROOT @ ROOT.T) ** 2).mean()])

    assert_allclose(rmse(100) / rmse(1600), 4, rtol=0.12)


@as_named
def test_corollary_4_1s_matrix_tends_to_independent_standard_normals():
    Y, X = studies(400, 600, skewed)
    Y -= np.outer(X[1], Z[1] @ THETA[2:])
    z = np.array(
        [
            agcm.AGCM.from_matrices(y, X, Z).fit("two-stage").mv_test([1], np.eye(3), 1).z[0]
            for y in Y
        ]
    )
    assert_allclose(np.cov(z.T), np.eye(3), atol=0.15)
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 0.01


@pytest.mark.parametrize(("errors", "kurtosis"), [(heavy, 3), (skewed, 6)])
def test_theorem_4_3_gives_the_variance_of_sigma(errors, kurtosis):
    sigma = ROOT @ ROOT.T
    exact = np.sqrt((1 + sigma**2 + kurtosis * ROOT**2 @ ROOT.T**2) / 1000)
    Y, X = studies(1000, 600, errors)
    variance = np.mean([agcm.AGCM.from_matrices(y, X, Z).fit().sigma_bse ** 2 for y in Y], axis=0)
    assert_allclose(np.sqrt(variance), exact, rtol=0.04)
    assert_allclose(estimates(1000, 4000, errors)[1].std(axis=0), exact, rtol=0.04)


def test_coefficients_and_sigma_are_uncorrelated_unless_errors_are_skewed():
    def largest_correlation(errors):
        theta, sigma = estimates(200, 10_000, errors)
        return np.abs(np.corrcoef(theta.T, sigma.reshape(-1, 16).T)[:5, 5:]).max()

    assert largest_correlation(heavy) < 0.04 < 0.2 < largest_correlation(skewed)
