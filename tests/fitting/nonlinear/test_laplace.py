"""The Laplace likelihood, the average curve and the test of equal curves."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import least_squares

import agcm
from agcm.errors import held_warnings
from tests.helpers import ROOT, chick_model, fit_case, load

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
CASES = json.loads((ROOT / "tests/reference/growth.json").read_text())["laplace"]
WELLS = load("wells")


def wells(formula="od ~ 1", data=WELLS, **options):
    options = {"curve": "logistic"} | options
    return agcm.AGCM.from_formula(formula, data, subject="well", time="hour", **options)


def logistic(t, asymptote, inflection, rate):
    return asymptote / (1 + np.exp(-rate * (t - inflection)))


def jacobian(function, x):
    return np.column_stack([function(x + 1e-20j * e).imag / 1e-20 for e in np.eye(len(x))])


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_the_exact_one_or_nlmers(name):
    res, expected = fit_case(CASES[name]), CASES[name]["expected"]
    assert res.llf == pytest.approx(expected["llf"], abs=0.01)
    assert_allclose((res.params - pd.Series(expected["params"])) / res.bse, 0, atol=0.05)


def test_a_fit_is_a_maximum_of_the_likelihood_as_it_is_written():
    data = WELLS[WELLS.well < 10]
    res = wells(data=data, random="asymptote + inflection").fit("ml")
    sd = res.variance_components().estimate.iloc[-1]

    def of_well(t, y, beta, L, sd):
        def misses(u):
            return np.append((y - logistic(t, *beta + np.append(L @ u, 0))) / sd, u)

        u = least_squares(misses, np.zeros(2), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
        J, r = jacobian(misses, u), misses(u)
        return -(r @ r + np.linalg.slogdet(J.T @ J)[1] + len(t) * np.log(2 * np.pi * sd**2)) / 2

    def llf(x):
        L = np.array([[x[3], 0], x[4:6]])
        each = data.groupby("well")
        return sum(of_well(w.hour.to_numpy(), w.od.to_numpy(), x[:3], L, x[6]) for _, w in each)

    x = np.r_[res.params, np.linalg.cholesky(res.cov_re)[np.tril_indices(2)], sd]
    assert llf(x) == pytest.approx(res.llf, abs=1e-6)
    for step in np.diag(1e-3 * np.abs(x)):
        assert max(llf(x + step), llf(x - step)) < llf(x) + 1e-7


def test_an_asymptote_that_was_not_reached_is_not_shrunk():
    keys = {"subject": "id", "time": "day", "curve": "gompertz"}
    model = agcm.AGCM.from_formula("y ~ 1", load("no_plateau"), **keys)
    lower, upper = model.fit().conf_int().loc["asymptote"]
    assert lower < 2000 < upper
    assert model.fit("nlme").conf_int().loc["asymptote", 1] < 2000


def test_the_average_curve_is_the_mean_of_drawn_subjects():
    res, times = wells().fit(), np.array([4, 8, 14])
    drawn = stats.qmc.MultivariateNormalQMC(res.params, res.cov_re, seed=0).random(2**14)
    expected = logistic(times[:, None], *drawn.T).mean(axis=1)
    assert_allclose(res.estimate(at=times, level="average")["estimate"], expected, rtol=1e-4)
    assert_allclose(res.predict({"hour": times}, level="average"), expected, rtol=1e-4)
    assert abs(res.estimate(at=4)["estimate"].item() / expected[0] - 1) > 0.05


def test_the_average_follows_the_data_where_effects_are_far_from_normal():
    data = load("chickweight").query("Diet == 3")
    average = chick_model(curve="gompertz").fit().estimate(at=[0, 10, 21], level="average")
    means = data.groupby("Time").weight.mean()[[0, 10, 21]]
    assert_allclose(average.query("group == 3")["estimate"], means, atol=10)


def test_the_average_of_a_linear_model_is_its_curve():
    res = chick_model(random=1).fit()
    assert_allclose(res.estimate(level="average").iloc[:, 2:], res.estimate().iloc[:, 2:])


def test_equal_curves_do_not_depend_on_how_the_family_is_written():
    def from_start(t, top, first, rate):
        return top / (1 + (top / first - 1) * np.exp(-rate * t))

    data = WELLS.assign(arm=np.where(WELLS.well % 2, "a", "b"))
    curves = ["logistic", agcm.Curve(from_start, {"top": 1, "first": 0.01, "rate": 0.4})]
    tests = [wells("od ~ arm", data, curve=curve).fit().anova().iloc[0] for curve in curves]
    assert_allclose(*tests, rtol=1e-3)


def test_equal_curves_are_robust_where_clusters_lack_a_parameter():
    pen = WELLS.well % 10
    data = WELLS.assign(pen=pen, arm=np.where(pen % 2, "a", "b"))
    model = wells("od ~ arm", data, cluster="pen")
    assert_allclose(model.fit().anova(), model.fit(cov_type="robust").anova())


def test_the_diets_of_chicks_differ():
    assert chick_model(curve="gompertz").fit().anova().loc["equal curves", "pvalue"] < 1e-3


def test_nested_curves_have_a_likelihood_ratio_test():
    larger, smaller = wells(curve="richards").fit(), wells().fit()
    statistic, pvalue, df = larger.compare_lr_test(smaller)
    assert (statistic, df) == (pytest.approx(2 * (larger.llf - smaller.llf)), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    with pytest.raises(agcm.ModelError, match="nested"):
        wells(curve="logistic4").fit().compare_lr_test(wells(curve="gompertz").fit())


def test_a_dead_well_is_named_and_sound_ones_are_not():
    dead = WELLS[WELLS.well == 0].assign(well=99, od=lambda d: 0.03 + 0.02 * np.sin(7 * d.hour))
    with pytest.warns(agcm.AGCMWarning, match=r"well 99 are unlike.*isin\(\[99\]\)"):
        wells(data=pd.concat([WELLS, dead], ignore_index=True)).fit()
    with held_warnings() as given:
        wells().fit()
    assert given == []


def test_a_curve_may_solve_a_differential_equation():
    def solved(t, top, rate):
        return odeint(lambda y, _: rate * y * (1 - y / top), 0.01, np.append(0, t))[1:, 0]

    def closed(t, top, rate):
        return top / (1 + (top / 0.01 - 1) * np.exp(-rate * t))

    found, expected = (
        wells(data=WELLS[WELLS.well < 6], curve=agcm.Curve(f, {"top": 1, "rate": 0.4})).fit()
        for f in (solved, closed)
    )
    assert_allclose((found.params - expected.params) / expected.bse, 0, atol=0.01)
    assert_allclose(found.bse, expected.bse, rtol=0.01)


def test_a_subject_has_no_value_of_a_parameter_that_is_not_random():
    with pytest.raises(agcm.ModelError, match="does not let subjects differ in rate"):
        wells(random="asymptote").fit().estimate("rate", level="subject")
