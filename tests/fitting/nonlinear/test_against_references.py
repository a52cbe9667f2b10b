"""Nonlinear curves against nlme, NIST's certified values and dense formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import least_squares

import agcm
from agcm.design.curves.catalogue import built_in_families
from tests.helpers import ROOT, fit_case, load

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
REFERENCE = json.loads((ROOT / "tests/reference/curves.json").read_text())
FORMULAS = {
    "logistic": lambda t, a, m, r: a / (1 + np.exp(-r * (t - m))),
    "gompertz": lambda t, a, m, r: a * np.exp(-np.exp(-r * (t - m))),
    "richards": lambda t, a, m, r, s: a * (1 + s * np.exp(-r * (t - m))) ** (-1 / s),
    "bertalanffy": lambda t, a, m, r: a * (1 - np.exp(-r * (t - m))),
    "logistic4": lambda t, a, m, r, f: f + (a - f) / (1 + np.exp(-r * (t - m))),
    "gompertz4": lambda t, a, m, r, f: f + (a - f) * np.exp(-np.exp(-r * (t - m))),
    "exponential": lambda t, a, r: a * np.exp(r * t),
}


def jacobian(function, x):
    """By complex steps, which have no error of cancellation."""
    return np.column_stack([function(x + 1e-20j * e).imag / 1e-20 for e in np.eye(len(x))])


@pytest.mark.parametrize("name", REFERENCE["curves"])
def test_a_fit_is_nlmes(name):
    case = REFERENCE["curves"][name]
    res, expected = fit_case(case, method="nlme"), case["expected"]
    params, bse = (pd.Series(expected[key])[res.params.index] for key in ("params", "bse"))
    assert_allclose((res.params - params) / bse, 0, atol=1e-3)
    assert_allclose(res.bse, bse, rtol=1e-3)
    assert res.llf == pytest.approx(expected["llf"], abs=1e-3)


def test_a_line_whose_variance_follows_it_is_lmes():
    case = REFERENCE["designs"]["rats_power"]
    res, expected = fit_case(case), case["expected"]
    predicted = res.get_prediction().summary_frame().iloc[expected["rows"]]
    assert res.llf_reml == pytest.approx(expected["llf_reml"], abs=1e-4)
    assert_allclose(predicted["mean"], expected["mean"], rtol=1e-6)
    assert_allclose(predicted["mean_se"], expected["mean_se"], rtol=1e-4)
    assert res.variance_components().estimate.iloc[-1] == pytest.approx(expected["power"], abs=1e-4)


@pytest.mark.parametrize(("unit", "size", "later"), [(1, 1, 0), (1e-4, 1e8, 0), (365, 1e-7, 2000)])
@pytest.mark.parametrize(
    ("name", "curve", "certified"),
    [
        (
            "rat42",
            "logistic",
            {"asymptote": (72.462237576, 1.7340283401), "rate": (0.067359200066, 0.0034465663377)},
        ),
        (
            "rat43",
            "richards",
            {
                "asymptote": (699.64151270, 16.302297817),
                "rate": (0.75962938329, 0.19566123451),
                "shape": (1.2792483859, 0.68761936385),
            },
        ),
    ],
)
def test_nists_certified_values_hold_in_any_units(name, curve, certified, unit, size, later):
    data = load(name).sample(frac=1, random_state=0)
    data = data.assign(time=(data.time + later) * unit, y=data.y * size)
    res = agcm.AGCM.from_formula("y ~ 1", data, curve=curve).fit()
    for parameter, expected in certified.items():
        factor = {"asymptote": size, "rate": 1 / unit, "shape": 1}[parameter]
        found = np.array([res.params[parameter], res.bse[parameter]])
        assert_allclose(found / factor, expected, rtol=1e-6)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_family_is_found_rising_or_falling_and_has_its_derivatives(name, sign):
    truth = np.array([10, 5, 0.8 * sign, 2][: 3 + (name[-1] in "4s")], float)
    if name == "exponential":
        truth = np.array([10, 0.2 * sign])
    if name == "bertalanffy":
        truth = np.array([10, 5 - 5 * sign, 0.4 * sign])
    t = np.linspace(0, 10, 30)
    f, J = built_in_families(0.0)[name].evaluate(t, truth)
    assert_allclose(f, FORMULAS[name](t, *truth), atol=1e-12)
    assert_allclose(J, jacobian(lambda x: FORMULAS[name](t, *x), truth), atol=1e-10)
    y = f + np.random.default_rng(0).normal(0, 0.05, len(t))
    data = pd.DataFrame({"subject": range(len(t)), "time": t, "y": y})
    best = least_squares(lambda x: FORMULAS[name](t, *x) - y, truth, xtol=1e-14, ftol=1e-14).x
    res = agcm.AGCM.from_formula("y ~ 1", data, curve=name).fit()
    assert_allclose((res.params - best) / res.bse, 0, atol=1e-4)


def test_richards_passes_smoothly_through_gompertz_and_is_finite_before_growth_begins():
    families, t = built_in_families(0.0), np.linspace(-500, 20, 300)
    gompertz = families["gompertz"].evaluate(t, np.array([10, 5, 0.8]))[0]
    at = {s: families["richards"].evaluate(t, np.array([10, 5, 0.8, s])) for s in (-1e-6, 0, 1e-6)}
    assert_allclose(at[0][0], gompertz, atol=1e-14)
    assert_allclose((at[1e-6][0] - at[-1e-6][0]) / 2e-6, at[0][1][:, 3], atol=1e-7)
    assert np.isfinite(families["richards"].evaluate(t, np.array([10, 5, 0.8, -0.5]))[1]).all()


def test_clusters_weights_and_serial_errors_solve_the_penalised_squares():
    """At the fitted covariance, no coefficient or effect can lower the objective."""
    data = load("soybean").assign(w=lambda d: 1 + d.index % 3)
    options = {"random": "asymptote + inflection", "cluster": "Year", "weights": "w"}
    model = agcm.AGCM.from_formula(
        "weight ~ 1", data, subject="Plot", time="Time", curve="logistic", **options
    )
    res = model.fit("nlme", cov_struct="exp", cov_type="asymptotic")
    parts = res.variance_components().set_index(["component", "term"]).estimate
    sd, correlation = parts["residual"].iloc[:2]
    plot, year = (pd.factorize(data[key], sort=True)[0] for key in ("Plot", "Year"))
    effects = res.random_effects().sort_index(), res.random_effects("cluster").sort_index()
    x = np.concatenate([res.params, *(table.to_numpy().ravel() for table in effects)])
    t, roots = data.Time.to_numpy(float), np.sqrt(data.w.to_numpy())

    def mean(x):
        b, a = x[3:-3].reshape(-1, 2)[plot], x[-3:][year]
        return FORMULAS["logistic"](t, x[0] + b[:, 0] + a, x[1] + b[:, 1], x[2])

    assert parts["residual"].index[1] == "range"
    R = sd**2 * np.exp(-np.abs(t[:, None] - t) / correlation) * (plot[:, None] == plot)
    W, J = np.linalg.inv(R / np.outer(roots, roots)), jacobian(mean, x)
    penalty = [np.linalg.inv(res.cov_re)] * 48 + [np.eye(3) / parts["cluster"].item() ** 2]
    P = block_diag(np.zeros((3, 3)), *penalty)
    inverse = np.linalg.inv(J.T @ W @ J + P)
    step = inverse @ (J.T @ W @ (data.weight - mean(x)) - P @ x)
    assert_allclose(step / np.sqrt(inverse.diagonal()), 0, atol=1e-4)
    assert_allclose(res.cov_params(), inverse[:3, :3], rtol=1e-5)
    predicted = res.get_prediction(level="subject").summary_frame()
    assert_allclose(predicted["mean"], mean(x), rtol=1e-5)
    assert_allclose(predicted["mean_se"], np.sqrt((J @ inverse * J).sum(axis=1)), rtol=1e-4)
