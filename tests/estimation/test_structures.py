import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.estimation.likelihood import Likelihood
from agcm.estimation.patterns import full_grid
from agcm.estimation.structures import STRUCTURES
from tests.helpers import dental_model, load, random_study

every_structure = pytest.mark.parametrize("name", STRUCTURES)


def somewhere(name, reml=True, by_group=False, jitter=0.0):
    rng = np.random.default_rng(1)
    data = random_study(rng, n=60, gaps=0.15, jitter=jitter)
    design = agcm.AGCM.from_formula("y ~ group + x + w", data, visit="visit")._design
    likelihood = Likelihood(design, STRUCTURES[name](design.panel.schedule), by_group, reml)
    theta = np.array([likelihood.structure.start(guess) for guess in likelihood.guesses])
    if name == "us":
        theta += likelihood.structure.parameters(np.eye(5))
    return likelihood, theta + 0.01 * rng.normal(size=theta.shape)


def differences(function, theta, step=1e-5):
    steps = step * np.eye(theta.size).reshape(-1, *theta.shape)
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps])


@every_structure
def test_derivatives_of_sigma_match_finite_differences(name):
    likelihood, (theta,) = somewhere(name)
    structure = likelihood.structure
    grid = full_grid(structure.schedule)
    numeric = differences(lambda t: structure.matrix(t, grid)[0], theta)
    assert_allclose(
        structure.derivatives(theta, grid).apply(np.eye(5)).swapaxes(0, 1), numeric, atol=1e-7
    )


@every_structure
@pytest.mark.parametrize(
    ("reml", "by_group", "jitter"), [(True, False, 0), (False, True, 0), (True, True, 0.2)]
)
def test_gradient_and_hessian_match_finite_differences(name, reml, by_group, jitter):
    likelihood, theta = somewhere(name, reml, by_group, jitter)
    slopes = likelihood.at(theta).slopes
    gradient = differences(lambda t: likelihood.at(t).value, theta)
    hessian = differences(lambda t: likelihood.at(t).slopes.gradient, theta)
    assert_allclose(slopes.gradient, gradient, atol=1e-6 * np.abs(gradient).max())
    assert_allclose(slopes.hessian, hessian, atol=1e-6 * np.abs(hessian).max())


@every_structure
def test_a_structure_never_fits_better_than_those_that_contain_it(name):
    model, kind = dental_model(load("dental_missing")), STRUCTURES[name]
    own = model.fit("ml", cov_struct=name).llf
    wider = [model.fit("ml", cov_struct=other).llf for other in (*kind.within, *kind.edge_of)]
    assert own <= min(wider, default=own) + 1e-8


def test_ind_is_ordinary_least_squares():
    import statsmodels.formula.api as smf

    data = load("dental_missing")
    res, ols = (
        dental_model(data).fit(cov_struct="ind"),
        smf.ols("distance ~ 0 + group / age", data).fit(),
    )
    assert_allclose(res.params[ols.params.index], ols.params)
    assert_allclose(res.bse[ols.params.index], ols.bse)
    assert_allclose(res.df_denom, ols.df_resid)
    assert res.llf == pytest.approx(ols.llf)


def test_a_random_slope_variance_of_zero_is_a_fit_with_a_warning():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(27, 4))
    u = np.array([-3, -1, 1, 3]) / np.sqrt(20)
    noise -= 0.8 * np.outer(noise @ u, u)
    data = load("dental").assign(distance=(noise + 2 * rng.normal(size=(27, 1))).ravel())
    with pytest.warns(agcm.AGCMWarning, match="boundary"):
        res = dental_model(data).fit(cov_struct="random_slope")
    assert (res.bse > 0).all() and (res.df_denom > 0).all()


@pytest.mark.parametrize(("name", "cause"), [("toep", "lag 3"), ("us", "age = 8 and age = 14")])
def test_a_lag_that_was_never_seen_is_refused(name, cause):
    data = load("dental")
    odd = data.subject.str[1:].astype(int) % 2 == 1
    with pytest.raises(agcm.ModelError, match=f"cannot be identified.*{cause}"):
        dental_model(data[data.age != np.where(odd, 8, 14)]).fit(cov_struct=name)
