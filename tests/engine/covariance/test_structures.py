import contextlib
import itertools
import warnings
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm.engine.covariance.correlation import PRESETS
from agcm.engine.covariance.derivatives import Chained, Derivatives, Paired
from agcm.engine.estimation.estimate import CovStruct, FitSpec
from tests.helpers import dental_model, likelihood_of, load, quietly, random_study

every_structure = pytest.mark.parametrize("name", PRESETS)


def somewhere(name, reml=True, by_group=False, jitter=0.0):
    rng = np.random.default_rng(1)
    data = random_study(rng, n=60, gaps=0.15, jitter=jitter)
    model = agcm.AGCM.from_formula("y ~ group + x + w", data, visit="visit")
    spec = FitSpec("reml" if reml else "ml", name, by_group)
    likelihood = likelihood_of(model, spec)
    structure = likelihood.structure
    params = structure.start(likelihood.moments)
    if structure.unstructured:
        sigmas = structure.unstructured_matrices(params)
        params = structure.with_unstructured(params, sigmas + np.eye(5))
    return likelihood, params + 0.01 * rng.normal(size=params.shape)


def differences(function, params, step=1e-5):
    steps = step * np.eye(params.size).reshape(-1, *params.shape)
    return np.array([(function(params + h) - function(params - h)) / (2 * step) for h in steps])


@every_structure
def test_derivatives_of_sigma_match_finite_differences(name):
    likelihood, params = somewhere(name)
    component, slots = likelihood.structure.subject, likelihood.structure.visits.together()
    numeric = differences(lambda t: component.matrix(t, slots)[0], params)
    analytic = component.derivatives(params, slots).apply(np.eye(5))
    assert_allclose(analytic.swapaxes(0, 1), numeric, atol=1e-7)
    assert len(set(component.names)) == len(params)


@every_structure
@pytest.mark.parametrize(
    ("reml", "by_group", "jitter"), [(True, False, 0), (False, True, 0), (True, True, 0.2)]
)
def test_gradient_and_hessian_match_finite_differences(name, reml, by_group, jitter):
    likelihood, params = somewhere(name, reml, by_group, jitter)
    expansion = likelihood.at(params).expansion
    gradient = differences(lambda t: likelihood.at(t).value, params)
    hessian = differences(lambda t: likelihood.at(t).expansion.gradient, params)
    assert_allclose(expansion.gradient, gradient, atol=1e-6 * np.abs(gradient).max())
    assert_allclose(expansion.hessian, hessian, atol=1e-6 * np.abs(hessian).max())


# The structures that contain each one. A star marks those that do so only on their boundary.
WITHIN = {
    "us": "",
    "ind": "cs csh ar1 ar1h toep toeph ad adh us exp* gau* random_slope*",
    "cs": "csh toep toeph us random_slope*",
    "csh": "toeph us",
    "ar1": "ar1h toep toeph ad adh us",
    "ar1h": "toeph adh us",
    "toep": "toeph us",
    "toeph": "us",
    "ad": "adh us",
    "adh": "us",
    "exp": "ad adh us",
    "gau": "us",
    "random_slope": "us",
}


def test_nesting_follows_from_the_components():
    model = agcm.AGCM.from_formula("y ~ group", random_study(np.random.default_rng(3), gaps=0.1))
    with quietly():
        fits = {name: model.fit("ml", cov_struct=name) for name in PRESETS}
    found = {name: set() for name in PRESETS}
    for inner, outer in itertools.permutations(PRESETS, 2):
        with warnings.catch_warnings(record=True) as edge, contextlib.suppress(agcm.ModelError):
            warnings.simplefilter("always")
            fits[outer].compare_lr_test(fits[inner])
            found[inner].add(outer + "*" * len(edge))
            assert fits[inner].llf <= fits[outer].llf + 1e-8
    assert found == {name: set(wider.split()) for name, wider in WITHIN.items()}
    assert set(get_args(CovStruct)) == {"auto", *PRESETS}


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


def test_a_random_slope_variance_of_zero_is_a_fit_with_a_note():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(27, 4))
    u = np.array([-3, -1, 1, 3]) / np.sqrt(20)
    noise -= 0.8 * np.outer(noise @ u, u)
    data = load("dental").assign(distance=(noise + 2 * rng.normal(size=(27, 1))).ravel())
    res = dental_model(data).fit(cov_struct="random_slope")
    assert "boundary" in str(res.summary())
    assert (res.bse > 0).all() and (res.df_denom > 0).all()


@pytest.mark.parametrize(("name", "cause"), [("toep", "lag 3"), ("us", "age = 8 and age = 14")])
def test_a_lag_that_was_never_seen_is_refused(name, cause):
    data = load("dental")
    odd = data.subject.str[1:].astype(int) % 2 == 1
    with pytest.raises(agcm.ModelError, match=f"cannot be identified.*{cause}"):
        dental_model(data[data.age != np.where(odd, 8, 14)]).fit(cov_struct=name)


@pytest.mark.parametrize(
    ("name", "n", "p"), [("adh", 90, 8), ("toeph", 90, 8), ("ar1h", 12, 60), ("csh", 12, 60)]
)
def test_cheap_derivatives_equal_the_arrays(name, n, p):
    rng = np.random.default_rng(0)
    model = agcm.AGCM.from_formula("y ~ group", random_study(rng, n, p, gaps=0.2))
    likelihood = likelihood_of(model, FitSpec("reml", name))
    subject, params = likelihood.structure.subject, likelihood.structure.start(likelihood.moments)
    part, _, terms = next(likelihood.at(params).terms())
    seen, W, E = part.slots, terms.W, terms.F
    cheap, plain = subject.derivatives(params, seen), Derivatives(subject.jacobian(params, seen))
    assert type(cheap) is (Chained if p == 8 else Paired)
    U, w = part.pattern_sums(E @ E.swapaxes(1, 2)), np.cov(rng.normal(size=(len(params), 200)))
    assert_allclose(cheap.trace(U), plain.trace(U), atol=1e-9)
    assert_allclose(cheap.trace_pairs(U, W), plain.trace_pairs(U, W), atol=1e-8)
    assert_allclose(*(form.quadratic(E, part.pattern) for form in (cheap, plain)), atol=1e-9)
    assert_allclose(*(form.sandwich(W, w) * seen.pairs for form in (cheap, plain)), atol=1e-8)
    assert_allclose(
        *(form.apply(U[:, 0]) * seen.observed[:, None] for form in (cheap, plain)), atol=1e-9
    )
