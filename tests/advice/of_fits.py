"""Messages about a fit, a search among fits, or a comparison of two."""

import numpy as np
from scipy.integrate import odeint

import agcm
from tests.advice.following import DATA, Call, Look, Take, case, jittered, run_on_data, study
from tests.advice.of_data import TWICE
from tests.advice.of_models import UNEVEN
from tests.helpers import load

GAPS = DATA.drop(index=[3, 13, 30])
BENT = study(ages=(1, 2, 3, 4), mean=lambda age: 6 * np.sin(age))
LONG = study(12, range(1, 10))
FEW = study(8, range(1, 6))
SPREAD = study(32).assign(y=lambda d: d.y + 3 * (d.group == "b") * (d.y - 20 - d.age / 2))
SLOPES = DATA.assign(y=DATA.y + DATA.x * DATA.age)
LONE = DATA.assign(group=DATA.group.where(DATA.subject > 0, "c"))
FIXED_START = DATA.assign(y=DATA.y.where(DATA.age > 8, 24))
GOMPERTZ = study(12, range(1, 10), lambda age: 40 * np.exp(-np.exp(4 - age)) - 18)
SIGMOID = study(12, range(1, 8), lambda age: 40 / (1 + np.exp(4 - age)) - 18)
CURVE = Call(data=SIGMOID, curve="logistic", random="asymptote")
EXPONENTIAL_KEYS = {"curve": "exponential", "random": "initial"}
EXPONENTIAL = Call(**EXPONENTIAL_KEYS)
LINEAR = {"curve": None, "random": None}
POOLED = "compare_lr_test(AGCM.from_formula('y ~ age + (1 | subject)', data, time='age', $).fit())"
COMPARE = Take("agcm.compare", ask="$({'one': res, 'other': model.fit(cov_struct='ar1')})")


def structures(*names, **changes):
    return [Take(f"'{name}'", cov_struct=name, **changes) for name in names]


def other(formula="y ~ group", **options):
    """The line for another fit to the same data."""
    return f"AGCM.from_formula({formula!r}, data, time='age', **{options}).fit()"


def leaving_out(call, *ways):
    drop = Take("long data, «data[…]». Or", data=lambda text, data: eval(text))
    return case("says nothing about the errors", call.but(cov_struct="us"), drop, *ways)


def selective(sd):
    """Subjects leave after a high value."""
    data = study(200, seed=1).assign(y=lambda d: d.y - 20 - d.age / 2)
    data["y"] *= np.where(data.group == "a", sd, 1)
    has_left = (data.y > 0).groupby(data.subject).cumsum().groupby(data.subject).shift() > 0
    return data[~has_left | (data.subject < 20)]


def flat(t, asymptote, other):
    return asymptote + other + 0 * t


def refuse(fit):
    raise agcm.ConvergenceError("It did not converge.")


def solved(t, a):
    return odeint(lambda y, _: a * y, 15, np.append(0, t))[1:, 0]


def root(t, a, b):
    return np.sqrt(a) + b * t


CASES = [
    # Methods and types
    *(
        case("does not apply", call.but(method="two-stage"), "Use «method='reml'»")
        for call in (Call(data=GAPS), Call(random=0), EXPONENTIAL)
    ),
    case(
        "does not apply",
        Call(data=GAPS, cov_type="rao-khatri"),
        Take("Leave out cov_type, and use «method='reml'»", cov_type=None),
    ),
    case(
        "goes with method=",
        Call(method="ml", cov_type="kenward-roger"),
        Take("method='ml', choose from '«…»'", cov_type="$"),
    ),
    case(
        "follows a misprint",
        Call(cov_type="as-printed"),
        Take("Leave out cov_type", cov_type=None),
        Take("'«asymptotic»'", cov_type="$"),
    ),
    *(
        case(
            "has too few clusters",
            Call(cluster="site", cov_type="robust", method=method),
            Take("the default cov_type", cov_type=None),
        )
        for method in ("reml", "ml")
    ),
    case(
        "uses up the degrees",
        Call(
            data=study(12, range(6)),
            degree=0,
            cov_struct="us",
            cov_type="conditional",
            limits={"engine.vcov.conditional.MOST_SPENT": 0.2},
        ),
        "cov_struct='random_slope' with cov_type='robust'",
        Take("a higher degree", degree=4),
    ),
    # The summary's notes on what was chosen
    case("Two-stage was chosen", Call(ask="summary()"), "method='reml'"),
    case("REML was chosen, because", Call(data=LONG, ask="summary()"), "method='two-stage'"),
    case("Least squares was chosen", Call(data=BENT, ask="summary()"), "method='two-stage'"),
    case(
        "Conditional standard errors were chosen, because there",
        Call(data=study(16).drop(index=3), ask="summary()"),
        "method='reml'",
    ),
    case(
        "dropout depends",
        Call("y ~ 1", selective(1), "summary()", degree="saturated"),
        "method='reml'",
    ),
    case(
        "For lmerTest's numbers",
        Call(data=UNEVEN, degree=2, ask="summary()"),
        Take("name cov_struct='random_slope' and «cov_type='…'»", cov_struct="random_slope"),
    ),
    case(
        "For lmerTest's numbers",
        Call("y ~ age + (1 | subject)", SLOPES, "summary()"),
        "name «cov_type='…'»",
    ),
    case(
        "on the boundary of what",
        Call(cluster="litter", random=2, ask="summary()"),
        Look("variance_components()"),
    ),
    case("may still exist", Call(ask="summary()"), Look("contrast()")),
    case(
        "covariates at zero",
        EXPONENTIAL.but(formula="y ~ group + x", ask="summary()"),
        Look("estimate('…')"),
    ),
    # Covariances
    case("compete for the same", Call(random=0, cov_struct="us"), "cov_struct='ar1'"),
    case(
        "compete for the same",
        Call(data=UNEVEN, random=0, cov_struct="random_slope"),
        "such as «cov_struct='…'»",
    ),
    case(
        "needs visits",
        Call(data=UNEVEN, cov_struct="us"),
        Take("with visit=", visit="visit"),
        *structures("ind", "cs", "exp", "gau", "random_slope"),
    ),
    case(
        "they share none",
        Call(data=TWICE, replicates="independent", cov_struct="ar1"),
        "Use «replicates=True»",
        Take("cov_struct='ind'", random=0),
    ),
    case(
        "is too large here",
        Call(cov_struct="us", method="reml", limits={"support.limits.LIKELIHOOD_CELLS": 100}),
        *structures("random_slope", "ar1", "cs"),
    ),
    case(
        "has too few subjects",
        Call(data=study(6, range(6)), cov_struct="us", method="reml"),
        *structures("random_slope", "ar1", "cs"),
    ),
    case(
        "has too few subjects",
        EXPONENTIAL.but(data=study(6, range(7)), random=[], cov_struct="us"),
        Take("such as '«…»' or", cov_struct="$"),
        *structures("cs"),
    ),
    case(
        "cannot be identified",
        Call(
            data=jittered(DATA).assign(age=lambda d: d.age.round(1)).query("age < 8.2 or age > 14"),
            cov_struct="us",
        ),
        Take("with visit=", visit="visit"),
    ),
    case(
        "is singular",
        Call(data=DATA.assign(y=DATA.y.where(DATA.age < 14, DATA.y.shift())), cov_struct="us"),
        *structures("cs"),
    ),
    case(
        "one subject",
        Call(data=LONE, cov_by_group=True),
        Take("Leave out cov_by_group", cov_by_group=None),
    ),
    case("has only one group", Call("y ~ 1", cov_by_group=True), "'«y ~ C(group)»'"),
    case(
        "measured only once",
        Call(data=DATA.assign(row=DATA.index), subject="row"),
        Take("subject= names the right", subject="subject"),
    ),
    case("Using cov_struct='random_slope'", Call(data=UNEVEN), Look("plot_covariance()")),
    leaving_out(Call(data=FIXED_START), *structures("cs")),
    leaving_out(Call(data=FIXED_START.assign(age="Week " + DATA.age.astype(str)))),
    leaving_out(Call(data=jittered(FIXED_START), visit="visit")),
    leaving_out(Call(data=DATA.assign(y=DATA.y.where(DATA.age > 10, 24)))),
    leaving_out(
        Call(data=DATA.assign(y=DATA.y.where(DATA.age > 10, 24), age="V" + DATA.age.astype(str)))
    ),
    case(
        "a fitted value of zero",
        Call(data=DATA.assign(y=DATA.y - 25.5), variance="fitted"),
        "instead: «variance='age'»",
    ),
    case(
        "with variance='fitted' did not",
        Call(variance="fitted", limits={"engine.estimation.alternation.MAX_ROUNDS": 1}),
        "with «variance='age'»",
        Take("a logarithm", formula="np.log(y) ~ group", variance=None),
    ),
    case(
        "too near singular",
        Call(data=DATA.assign(y=DATA.y + 1e5 * DATA.x), degree="saturated", method="reml"),
        "fit(method='two-stage')",
    ),
    case(
        "several maxima",
        Call(
            "weight ~ C(Diet)",
            load("chickweight"),
            subject="Chick",
            time="Time",
            degree={1: 3, 2: 1, 3: 3, 4: 3},
            method="ml",
        ),
        Look("lack_of_fit()"),
    ),
    # Fits that the defaults would avoid. test_ways.py has these in other models.
    case("leaves only", Call(data=FEW, method="two-stage"), "fit(…)"),
    case("leaves only", Call(data=study(5, (1, 2)), degree=0, method="two-stage"), "fit(…)"),
    case("tend to be too small", Call(data=LONG, method="reml", degree=2), "fit(…)", "to «fit()»"),
    case("tend to be too small", Call(data=study(16), method="reml"), "fit(…)", "to «fit()»"),
    case("may be far off", Call(data=BENT, method="two-stage"), "fit(…)", Look("summary()")),
    case("may be far off", Call(data=BENT.drop(index=3), method="reml"), "fit()"),
    case("vary about", Call(data=SPREAD, method="two-stage"), "Use «fit(…)»", "with «fit(…)»"),
    case("The mean is curved", Call(degree=2, cov_struct="random_slope"), "fit(…)"),
    case("The mean is curved", Call(data=LONE, degree=2, cov_struct="random_slope"), "fit()"),
    case(
        "The mean is curved",
        Call(degree=2, cov_struct="random_slope", cluster="site"),
        Take("«random=2», and no cov_struct", cov_struct=None),
    ),
    case(
        "The mean is curved",
        Call("y ~ poly(age, 2) + (age | subject) + (1 | site)", cov_type="satterthwaite"),
        Take(
            "«poly(age, 2)» in their bar", formula="y ~ poly(age, 2) + ($ | subject) + (1 | site)"
        ),
    ),
    # Verdicts
    case("Unequal covariances", Call(data=SPREAD, method="reml", ask="summary()"), "fit(…)"),
    case(
        "Lack of fit: FOUND", Call(data=BENT, ask="summary()"), Look("plot()"), "degree='saturated'"
    ),
    case("Lack of fit: FOUND", Call(data=jittered(BENT), ask="summary()"), "degree='smooth'"),
    case(
        "Lack of fit: FOUND",
        EXPONENTIAL.but(data=BENT, ask="summary()"),
        Take("degree='smooth'", **LINEAR),
    ),
    case(
        "Lack of fit: FOUND",
        Call(data=SIGMOID, curve="exponential", ask="summary()"),
        Take("model.select_curve()", ask="$.summary()"),
    ),
    case(
        "Distant curve",
        Call(
            data=study(12, range(1, 10), lambda age: 2 * np.sin(age / 2.5), 3),
            method="reml",
            common_baseline=True,
            ask="summary()",
        ),
        Look("plot()"),
        "degree='saturated'",
        "fit(…)",
    ),
    case(
        "Distant curve",
        Call(
            data=DATA.assign(y=DATA.y + 4 * (DATA.group == "b")),
            degree="saturated",
            common_baseline=True,
            ask="summary()",
        ),
        "common_baseline=False",
    ),
    case(
        "Lack of fit: cannot tell", Call(data=jittered(study(6)), ask="summary()"), Look("plot()")
    ),
    case(
        "Lack of fit: not tested. Too few",
        Call(
            "y ~ 1",
            study(2, range(6)),
            "summary()",
            cov_struct="ind",
            limits={"fitting.checks.lack_of_fit.LackOfFit.untested": lambda test: [0]},
        ),
        Look("plot()"),
    ),
    case(
        "visits is slow",
        Call(random=0, ask="summary()", limits={"support.limits.SUMMARY_ROBUST_VISITS": 3}),
        "lack_of_fit()",
    ),
    # A common baseline
    case(
        "could never differ",
        Call("y ~ group + sex * age", group="group", common_baseline=True),
        Take("with group=", group="sex"),
        Take("Cross them", formula="y ~ (group + sex) * age"),
    ),
    case(
        "first visit has no values",
        Call(data=DATA.assign(y=DATA.y.where(DATA.age > 8)), common_baseline=True),
        "common_baseline=False",
    ),
    case(
        "ties the groups at",
        Call(
            data=DATA.assign(age=DATA.age - 5 * (DATA.index < 5) * (DATA.age == 8)),
            common_baseline=True,
        ),
        Take("with visit=", visit="visit"),
    ),
    # Nonlinear curves
    case(
        "gives subjects lines",
        EXPONENTIAL.but(random=None, cov_struct="random_slope"),
        Take("with random=", random="initial", cov_struct=None),
    ),
    case(
        "far from the data",
        EXPONENTIAL.but(data=DATA.assign(age=DATA.age + 2000)),
        "Set «time_origin=…8»",
    ),
    case(
        "logistic curve",
        CURVE.but(data=study(12, range(1, 8), lambda age: np.exp(0.6 * age) - 15)),
        Take("curve='exponential'", random="initial"),
        Take("degree=2", **LINEAR),
    ),
    case(
        "logistic4 curve",
        CURVE.but(
            curve="logistic4", data=study(12, range(1, 8), lambda age: np.exp(0.6 * age) - 15)
        ),
        Take("curve='exponential'", random="initial"),
    ),
    case(
        "logistic4 curve",
        CURVE.but(
            curve="logistic4", data=study(12, range(1, 8), lambda age: -60 * np.exp(-age / 2))
        ),
        "curve='bertalanffy'",
    ),
    case(
        "floor is above",
        CURVE.but(
            curve="gompertz4",
            data=GOMPERTZ.assign(y=GOMPERTZ.y.where(GOMPERTZ.group == "a", 50 - GOMPERTZ.y)),
        ),
        Look("contrast('mean')"),
        Look("permutation_test()", reps=19, rng=0),
    ),
    case(
        "did not converge",
        EXPONENTIAL.but(
            random="initial + rate", limits={"engine.estimation.laplace.MAX_ROUNDS": 0}
        ),
        Look("model.plot()"),
        Take("degree=1", **LINEAR),
    ),
    case(
        "did not converge",
        Call(curve=agcm.Curve(root, {"a": 1e30, "b": 1})),
        Look("model.plot()"),
        Take("start=", curve=agcm.Curve(root, {"a": 400, "b": 1})),
    ),
    case(
        "comes near the data",
        CURVE.but(limits={"design.curves.starts.FAR": 0}),
        Look("model.plot()"),
        Take("degree=2", **LINEAR),
    ),
    case(
        "The curve root",
        Call(curve=agcm.Curve(root, {"a": -1, "b": 1}), random="b"),
        Take(
            "np.exp(log_a)",
            curve=lambda text, _: agcm.Curve(
                eval(f"lambda t, log_a, b: root(t, {text}, b)", globals()), {"log_a": 6, "b": 1}
            ),
        ),
    ),
    # Searches
    case("Give degrees or curves", Call(ask="model.aic_table([1], curves=['logistic'])"), COMPARE),
    case(
        "no degrees to choose",
        CURVE.but(ask="model.aic_table([1])"),
        Take("«aic_table(curves=[»...])", ask="model.$'logistic'])"),
        Take("select_curve()", ask="model.$"),
    ),
    case(
        "no degrees to choose",
        Call("y ~ group * age", ask="model.aic_table()"),
        Take("Leave time out", formula="y ~ group"),
        COMPARE,
    ),
    case(
        "no degrees to choose",
        Call("y ~ group * age + (age | subject)", ask="model.aic_table([1, 2])"),
        Take("Leave time out", formula="y ~ group", random=1),
    ),
    case("no degrees to choose", Call("y ~ group + age2", ask="model.aic_table([1])"), "degree=1"),
    case(
        "needs a model that has one",
        Call(data=SIGMOID, ask="model.select_curve(['logistic'])"),
        Take("curve='logistic'", random="asymptote"),
        COMPARE,
    ),
    case(
        "rows, and the limit",
        Call(
            ask="model.aic_table(range(4))",
            limits={"fitting.selection.ranking.Ranking.most_rows": 12},
        ),
        "top=10",
    ),
    case(
        "rows, and the limit",
        CURVE.but(
            ask="model.aic_table(curves=['logistic', 'gompertz', 'richards', 'logistic4'])",
            limits={"fitting.selection.curve_ranking.CurveRanking.most_rows": 12},
        ),
        "top=10",
    ),
    case(
        "was stepwise",
        Call(
            data=GAPS,
            ask="model.aic_table(criterion='aic', top=1)",
            limits={"fitting.selection.scores.Scores.most_listed": 4},
        ),
        Take("fewer in degrees=", degrees=[1, 2]),
    ),
    case(
        "was stepwise",
        CURVE.but(
            ask="model.aic_table(top=1)",
            curves=["logistic", "gompertz"],
            limits={"fitting.selection.curve_ranking._CurveScores.most_listed": 2},
        ),
        Take("fewer in curves=", curves=["logistic"]),
    ),
    case(
        "show lack of fit",
        Call(data=BENT, ask="model.select_degree()", degrees=[0, 1]),
        Take("'saturated' in degrees=", degrees=[0, 1, "saturated"]),
        Look("criterion='aic'"),
    ),
    case(
        "choice trails",
        Call(
            data=study(mean=lambda age: age**2 / 10).assign(y=lambda d: d.y + 30 * d.x),
            ask="model.aic_table()",
        ),
        "Use «criterion='aic'»",
    ),
    case(
        "candidates have no fit",
        CURVE.but(
            formula="y ~ 1",
            ask="model.aic_table()",
            curves=["logistic", agcm.Curve(flat, {"asymptote": 1, "other": 1})],
        ),
        Look(
            "aic_table()",
            ask="model.aic_table(curves=curves).reason",
            names={"curves": ["logistic", agcm.Curve(flat, {"asymptote": 1, "other": 1})]},
            curves=None,
        ),
    ),
    case(
        "with different names",
        CURVE.but(ask="model.aic_table()", curves=[]),
        Take("such as «[…]»", curves=lambda text, _: eval(text)),
    ),
    case(
        "share no other parameter",
        Call(
            "y ~ 1",
            SIGMOID,
            "model.aic_table(curves=['logistic', 'exponential'])",
            curve="logistic",
        ),
        Take("agcm.compare", ask="$({'logistic': res})"),
    ),
    case(
        "the same random parameters",
        CURVE.but(formula="y ~ 1", ask="model.aic_table(curves=['logistic', 'exponential'])"),
        Take("in random=", random="rate"),
    ),
    case(
        "so they are too small",
        Call(ask="model.select_degree(tests='chosen').summary()"),
        Take("res.«largest»", ask="model.select_degree(tests='chosen').$.summary()"),
    ),
    case(
        "ignore the search that chose",
        Call(ask="model.select_degree(tests='chosen').contrast()"),
        Take("res.«largest»", ask="model.select_degree(tests='chosen').$.contrast()"),
    ),
    case(
        "because most did not",
        Call(
            "y ~ 1",
            SIGMOID,
            "model.aic_table(curves=['logistic', 'gompertz'])",
            curve="logistic",
            limits={"engine.estimation.laplace.MAX_ROUNDS": 3},
        ),
        COMPARE,
    ),
    case(
        "The tests are NaN",
        CURVE.but(
            ask="model.select_curve(APART).anova()",
            names={"APART": {"a": ["logistic", "richards"], "b": ["gompertz"]}},
        ),
        Take("permutation_test()", ask="model.select_curve(APART).permutation_test(19, 0)"),
    ),
    case(
        "forecasts' errors are NaN",
        Call(
            data=study(12, range(7)).drop(index=3),
            ask="model.select_degree([1, 6]).forecast(ROWS)",
            names={"ROWS": {"subject": 99, "group": "a", "age": [1, 1.5], "y": [22, None]}},
        ),
        Take(
            "in select_degree()",
            ask="model.select_degree([1, 6], cov_struct='random_slope').forecast(ROWS)",
        ),
    ),
    case(
        "have no such answer",
        Call(
            data=study(12, range(7)).drop(index=3),
            ask="model.select_degree([1, 6]).estimate(level='subject')",
        ),
        Take("give random=", random=1),
    ),
    case(
        "could not be tested",
        Call(
            ask="model.select_degree([1])", limits={"fitting.selection.ranking.lack_of_fit": refuse}
        ),
        Take("plot()", ask="model.fit().$"),
    ),
    # Comparisons
    case(
        "divide the same rows",
        Call(
            "y ~ age + (1 | subject/side)",
            TWICE,
            POOLED.replace("$", "replicates='independent'"),
        ),
        Take("subject=[…]", ask=POOLED),
    ),
    case(
        "A smooth curve has a penalty",
        Call(degree="smooth", ask=f"compare_lr_test({other()})"),
        "anova()",
        COMPARE,
    ),
    case(
        "A plan cannot have",
        Call(
            ask="agcm.Scenario.from_results(res).power('equal curves', 9, reps=2, degree='smooth')"
        ),
        *(
            Take(way, ask="agcm.Scenario.from_results(res).power('equal curves', 9, reps=2, $)")
            for way in ("degree=3", "degree='saturated'")
        ),
    ),
    case(
        "depends on the other times",
        Call(curve=agcm.Curve(lambda t, a: a * (t - t.min()), {"a": 1})),
        Take("odeint(f, y0, np.append(0, t))[1:, 0]", curve=agcm.Curve(solved, {"a": 0.1})),
    ),
    case(
        "Offer other curves",
        EXPONENTIAL.but(data=BENT, ask="model.select_curve(['exponential'])"),
        Take("degree='smooth'", ask="res", **LINEAR),
    ),
    case(
        "weights of its own",
        Call(random=0, variance="fitted", ask="compare_lr_test(res)"),
        "anova()",
        COMPARE,
    ),
    case(
        "linear approximation of its own",
        EXPONENTIAL.but(
            method="nlme", ask=f"compare_lr_test({other('y ~ 1', **EXPONENTIAL_KEYS)})"
        ),
        "method='ml'",
    ),
    case(
        "is for nonlinear curves",
        Call(method="nlme"),
        "method='reml'",
        "method='ml'",
    ),
    case(
        "are unlike the rest",
        CURVE.but(data=SIGMOID.assign(y=SIGMOID.y.where(SIGMOID.subject > 0, 2 + SIGMOID.w))),
        Look("plot_subjects()"),
        Take("with «data[…)]».", data=run_on_data),
    ),
    case(
        "does not let subjects differ in rate, so",
        CURVE.but(ask="estimate('rate', level='subject')"),
        Take("random=", random="asymptote + rate"),
        Take("without level='subject'", ask="estimate('rate')"),
    ),
    case(
        "Leave out variance='fitted'",
        EXPONENTIAL.but(variance="fitted", limits={"engine.estimation.laplace.COLLAPSED": 9}),
        Take("variance='fitted'", variance=None, limits={}),
    ),
    case(
        "Leave out random=",
        EXPONENTIAL.but(random="initial + rate", limits={"engine.estimation.laplace.COLLAPSED": 9}),
        Take("random=", random=None, limits={}),
    ),
    case(
        "ask for level='average'",
        CURVE.but(ask="summary()"),
        Look("level='average'", ask="estimate($)"),
    ),
    case(
        "must be nested in this one",
        Call(ask=f"compare_lr_test({other(degree=2)})"),
        Take("larger.«compare_lr_test(»smaller)", ask=f"{other(degree=2)}.$res)"),
        COMPARE,
    ),
    case(
        "a curve or covariate that",
        Call(degree=3, ask=f"compare_lr_test({other('y ~ group + x')})"),
        COMPARE,
    ),
    case(
        "REML likelihoods compare",
        Call(degree=2, ask=f"compare_lr_test({other()}, 'reml')"),
        Take("method='ml'", ask=f"compare_lr_test({other()}, $)"),
    ),
    case(
        "trusts the covariance",
        Call(degree=2, cov_type="robust", ask=f"compare_lr_test({other()})"),
        "anova()",
    ),
    case(
        "is no special case",
        Call(cov_struct="ar1h", ask="compare_lr_test(model.fit(cov_struct='cs'))"),
        COMPARE,
    ),
    case(
        "lies on the boundary", Call(random=1, ask=f"compare_lr_test({other(random=0)})"), COMPARE
    ),
]
