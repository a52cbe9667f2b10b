"""Programs that use what version 0.3.0 added, and bare fits of the public data sets."""

import numpy as np

import agcm
from tests.helpers import ROOT, ar1, chick_model, dental_model, load
from tests.release import programs_0_1, programs_0_2
from tests.release.programs_0_1 import dental, from_formula, pigs, study

VERSION = "0.3.0"


def public(name, formula, subject, time, **options):
    return from_formula(formula, load(name), subject=subject, time=time, **options)


def soy(formula="weight ~ Variety", **options):
    return public("soybean", formula, "Plot", "Time", **options)


def pines(**options):
    return public("loblolly", "height ~ 1", "Seed", "age", **options)


def wells(**options):
    return public("subsamples", "y ~ arm", "id", "day", random=1, **options)


def plots(**options):
    subject = ["block", "water", "variety"]
    return public("split_plot", "height ~ water * variety", subject, "week", **options)


def bars(name, formula, time):
    return from_formula(formula, load(name), time=time)


def weibull(t, top, scale, power):
    return top * (1 - np.exp(-((t / scale) ** power)))


WEIBULL = agcm.Curve(weibull, start={"top": 70, "scale": 15, "power": 1.5})
ML = {"method": "ml"}
MODELS = {
    "bare chicks": (lambda: public("chickweight", "weight ~ C(Diet)", "Chick", "Time"), {}),
    "bare trees": (lambda: public("sitka", "size ~ treat", "tree", "Time"), {}),
    "bare rats": (lambda: public("bodyweight", "weight ~ C(Diet)", "Rat", "Time"), {}),
    "bare pigs": (lambda: pigs("Weight ~ Evit", degree=2), {}),
    "bare, few subjects": (lambda: from_formula("y ~ group", study(20, n=12, p=6), degree=2), {}),
    "chicks' levels": (
        lambda: public("chickweight", "weight ~ C(Diet)", "Chick", "Time", random=0),
        {},
    ),
    "trees, two-stage": (
        lambda: public("sitka", "size ~ treat", "tree", "Time"),
        {"method": "two-stage"},
    ),
    "cubic pigs": (lambda: pigs("Weight ~ Evit", degree=3, random=3), {}),
    "logarithm": (lambda: dental(formula="np.log(distance) ~ group", random=1), {}),
    "bars": (
        lambda: bars(
            "dietox", "log(Weight) ~ Evit * poly(Time, 2) + (poly(Time, 2) | Pig)", "Time"
        ),
        {},
    ),
    "bars, independent": (
        lambda: bars("dental", "distance ~ factor(group) * age + (age || subject)", "age"),
        {"cov_type": "satterthwaite"},
    ),
    "bars, nested": (lambda: bars("litters", "y ~ diet * week + (1 | litter/id)", "week"), {}),
    "nested clusters": (lambda: plots(random=1, cluster=["block", "water"]), {}),
    "replicates": (lambda: wells(replicates=True), {}),
    "independent replicates": (lambda: wells(replicates="independent"), {}),
    "fitted variance": (lambda: dental(random=0, variance="fitted"), {}),
    "logistic": (lambda: soy(curve="logistic", random="asymptote", variance="fitted"), {}),
    "logistic, ml": (lambda: soy(curve="logistic", random="asymptote"), ML),
    "acts_on": (
        lambda: soy(
            "weight ~ Variety + C(Year)",
            curve="gompertz",
            random="asymptote",
            acts_on={"Year": "asymptote"},
        ),
        ML,
    ),
    "bertalanffy": (lambda: pines(curve="bertalanffy", random="asymptote"), ML),
    "no random parameters": (lambda: pines(curve="gompertz", random=[]), {"cov_struct": "ar1"}),
}


def _middle(res):
    return res.estimate()["estimate"].median()


EARLIER = """params bse df_denom fittedvalues method cov_struct cov_type llf llf_reml anova
    lack_of_fit estimate contrast contrast(auc) estimate(slope) variance_components anova(3)
    random_effects(subject) get_prediction(subject) table"""
MEMBERS = {
    **{name: programs_0_2.MEMBERS[name] for name in EARLIER.split()},
    "theta": programs_0_1.MEMBERS["theta"],
    "rsquared": lambda res, data: res.rsquared,
    "icc": lambda res, data: res.icc,
    "largest": lambda res, data: res.largest,
    "permutation_test": lambda res, data: res.permutation_test(199, rng=1, pairs=True),
    "estimate(time-to)": lambda res, data: res.estimate("time-to", at=_middle(res)),
    "estimate(doubling-time)": lambda res, data: res.estimate("doubling-time"),
    # A peak's standard error comes from differences of differences, and has only five digits.
    "estimate(peak-time)": lambda res, data: res.estimate("peak-time")["estimate"],
    "contrast(peak-slope)": lambda res, data: res.contrast("peak-slope")["estimate"],
    "estimate(slope, response)": lambda res, data: res.estimate("slope", scale="response"),
    "estimate(subject)": lambda res, data: res.estimate("change", level="subject"),
    "contrast(times)": lambda res, data: res.contrast(
        at=res.model.times[:3], of=res._time_name, adjust="holm"
    ),
    "contrast(asymptote)": lambda res, data: res.contrast("asymptote"),
}


def _searched(res):
    return [res.model.degree, res.params, res.bse, res.anova(), res.largest.contrast()]


def _questions(res):
    return [res.estimate(), res.contrast("slope"), res.get_prediction().summary_frame()]


def _settings():
    res = from_formula("y ~ group * x", study(2), degree=2)[0].fit()
    return res.contrast("change", covariates={"x": [-1, 1]})


def _many(**options):
    data = load("sitka").assign(root=lambda data: np.sqrt(data["size"]))
    return agcm.fit_many(
        "y ~ treat", data, ["size", "root"], subject="tree", time="Time", **options
    )


def _own_curve():
    res = pines(curve=WEIBULL, random="top")[0].fit("ml")
    return [res.summary_frame(), res.estimate(), res.llf]


def _bent_plan():
    curves = {"placebo": [4, 2, 0.5], "drug": [4, 2.3, 0.5]}
    return agcm.Scenario(curves, [0, 1, 2, 3], ar1(4, 0.7))


CURVES = ["logistic", "gompertz"]
OTHERS = {
    "select_degree": lambda: _searched(dental_model().select_degree()),
    "select_degree, questions": lambda: _questions(dental_model().select_degree()),
    "select_degree(chosen)": lambda: _searched(dental_model().select_degree(tests="chosen")),
    "select_degree(chosen), questions": lambda: _questions(
        dental_model().select_degree(tests="chosen")
    ),
    "select_degree, permutation": lambda: (
        dental_model().select_degree().permutation_test(199, rng=1)
    ),
    "aic_table(chicks)": lambda: chick_model().aic_table([1, 2], criterion="aic", top=3),
    "aic_table(curves)": lambda: pines(curve="logistic", random="asymptote")[0].aic_table(
        curves=CURVES
    ),
    "select_curve": lambda: (
        soy(curve="logistic", random="asymptote")[0].select_curve(CURVES).model.degree
    ),
    "Curve": _own_curve,
    "covariates": _settings,
    "fit_many": lambda **options: [_many(**options).params, _many(**options).anova()],
    "fit_many(two-stage)": lambda: _many(method="two-stage").contrast("time-to", at=2.2),
    "fit_many, permutation": lambda: _many().permutation_test(199, rng=1),
    "power(a line for a bend)": lambda: _bent_plan().power(
        "parallel curves", 20, reps=200, degree=1, rng=1
    ),
    "impute(chicks)": lambda: chick_model().fit().impute("mar").contrast(at=21),
    "read_table(options)": lambda: agcm.read_table(
        ROOT / "data" / "dental.csv", decimal=".", encoding="utf-8"
    ),
}
