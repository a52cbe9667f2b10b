"""Likelihoods with several maxima, or with one that is hard to compute."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import dental_model, load, quietly


@pytest.mark.parametrize("unit", [1, 0.3048])
@pytest.mark.parametrize(
    ("cov_struct", "llf"), [("adh", -95.37), ("ar1h", -98.69), ("csh", -120.89)]
)
def test_the_highest_of_several_maxima_is_found(cov_struct, llf, unit):
    data = load("loblolly").assign(height=lambda d: unit * d.height)
    model = agcm.AGCM.from_formula("height ~ 1", data, subject="Seed", time="age")
    with pytest.warns(agcm.AGCMWarning, match="several maxima"):
        res = model.fit("reml", cov_struct=cov_struct)
    assert res.llf_reml + (res.nobs - 2) * np.log(unit) == pytest.approx(llf, abs=0.005)
    data = data.sort_values(["Seed", "age"])
    D, V = np.vander(data.age, 2, increasing=True), np.kron(np.eye(14), res.sigma)
    e, W = data.height.to_numpy() - D @ res.params.to_numpy(), np.linalg.inv(V)
    determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(D.T @ W @ D)[1]
    assert -2 * res.llf_reml == pytest.approx(82 * np.log(2 * np.pi) + determinants + e @ W @ e)


@pytest.mark.parametrize("step", [1, -1])
def test_a_far_subject_does_not_hold_the_search_on_the_boundary(step):
    """The values are lme4's."""
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", load("far_subject")[::step]).fit()
    assert res.llf_reml == pytest.approx(-67.146, abs=1e-3)
    assert res.params["time"] == pytest.approx(-0.2394, abs=1e-4)


@pytest.mark.parametrize("spread", [1e2, 3e3, 3e4])
@pytest.mark.parametrize("seed", range(3))
def test_subjects_far_apart_give_the_exact_standard_error_or_a_warning(spread, seed):
    data = load("dental")
    change = data.distance.to_numpy()[3::4] - data.distance.to_numpy()[::4]
    variance = (11 * change[:11].var() + 16 * change[11:].var()) / 25
    data["distance"] += spread * np.random.default_rng(seed).normal(size=27).repeat(4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        se = dental_model(data, degree="saturated").fit("reml").estimate("change").se
    if spread < 1e4 or not any("too near singular" in str(w.message) for w in caught):
        assert_allclose(se, np.sqrt(variance / np.array([16, 11])), rtol=1e-3)


@pytest.mark.parametrize("cov_struct", ["us", "toep"])
def test_correlations_that_no_covariance_matrix_has_are_refused(cov_struct):
    """Each subject has two of three visits. Every pair is sound, but three cannot all be −0.9."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "subject": np.arange(90).repeat(2),
            "time": np.tile([0, 1, 1, 2, 0, 2], 30),
            "y": rng.multivariate_normal([0, 0], [[1, -0.9], [-0.9, 1]], 90).ravel(),
        }
    )
    with pytest.raises(agcm.ConvergenceError, match="not positive definite"):
        agcm.AGCM.from_formula("y ~ 1", data).fit(cov_struct=cov_struct)
