"""Programs that use what version 0.4.0 added."""

import numpy as np

import agcm
from tests.helpers import chick_model, dental_model, load
from tests.release import programs_0_3
from tests.release.programs_0_1 import dental, from_formula, pigs, study
from tests.release.programs_0_3 import pines, public, soy

VERSION = "0.4.0"


def by_hand():
    data = study(2).assign(square=lambda d: d.time**2, x_time=lambda d: d.x * d.time)
    return from_formula("y ~ group * time + square + x + x_time", data)


MODELS = {
    **{name: programs_0_3.MODELS[name] for name in ("bare chicks", "bare trees", "bare pigs")},
    "least squares": (lambda: dental(degree=2), {"method": "ols"}),
    "columns made by hand": (by_hand, {}),
    "smooth": (lambda: pigs("Weight ~ Evit", degree="smooth"), {}),
    "laplace": (lambda: soy(curve="logistic", random="asymptote"), {}),
    "laplace, ml": (lambda: soy(curve="gompertz", random="asymptote"), {"method": "ml"}),
    "plateau": (lambda: pines(curve="plateau", random="asymptote"), {}),
    "logarithm of a family": (
        lambda: soy("np.log(weight) ~ Variety", curve="log(logistic)", random="asymptote"),
        {},
    ),
}
EARLIER = """params bse df_denom method cov_struct cov_type llf anova lack_of_fit estimate contrast
    contrast(auc) variance_components"""
MEMBERS = {
    **{name: programs_0_3.MEMBERS[name] for name in EARLIER.split()},
    "edf": lambda res, data: res.edf,
    "estimate(average)": lambda res, data: res.estimate(level="average"),
    "estimate(lag-time)": lambda res, data: res.estimate("lag-time")["estimate"],
    "estimate(arithmetic)": lambda res, data: res.estimate("inflection - 2 / rate"),
    "estimate(wrt)": lambda res, data: res.estimate("slope", wrt="x"),
    "contrast(of a number)": lambda res, data: res.contrast(of="x", covariates={"x": [-1, 1]}),
}


def _classes():
    data = study(2).assign(y=lambda d: d.y + 8 * (d.subject % 3 == 0))
    res = agcm.AGCM.from_formula("y ~ 1", data, random=0).fit_classes(2, membership="x")
    return [res.summary_frame(), res.shares, res.assigned, res.bic, res.verdict, res.describe("x")]


def _each():
    data = load("wells").assign(arm=lambda d: np.where(d.well % 2, "a", "b"))
    options = {"subject": "well", "time": "hour", "curve": "logistic"}
    each = agcm.AGCM.from_formula("od ~ arm", data, **options).fit_each()
    return [each.params, each.estimate("rate"), each.contrast("auc"), each.anova()]


OTHERS = {
    "select_degree, questions": lambda: dental_model().select_degree().contrast("slope"),
    "select_curve, questions": lambda: (
        soy(curve="logistic", random="asymptote")[0].select_curve().estimate("auc")
    ),
    "impute(chicks)": lambda: chick_model().fit().impute("mar").contrast(at=21),
    "subject=False": lambda: (
        public("loblolly", "height ~ 1", False, "age", curve="gompertz")[0].fit().summary_frame()
    ),
    "fit_classes": _classes,
    "fit_each": _each,
}
