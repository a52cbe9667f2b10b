"""Messages about the curves of each trade, and about a fit for each subject."""

import numpy as np

from tests.advice.following import DATA, Call, Look, Take, case, study

RISING = study(12, range(1, 13), lambda age: 40 / (1 + np.exp(6 - age)) - 15)
FAILING = Call(data=RISING, limits={"engine.estimation.laplace.COLLAPSED": 9})
SMOOTH = Take("degree='smooth'", curve=None, limits={})
EACH = Call(data=RISING, curve="logistic4", ask="model.fit_each()")


def other(curve):
    return Take(f"curve={curve!r}", limits={})


CASES = [
    case(
        "needs a logarithm on the formula's",
        Call(data=RISING, curve="log(logistic4)"),
        Take("np.log(y) ~ group", formula="$"),
    ),
    case("converge", FAILING.but(curve="baranyi"), other("logistic"), other("exponential")),
    case("converge", FAILING.but(curve="preece-baines"), other("sitar"), SMOOTH),
    case("converge", FAILING.but(curve="sitar(df=6)"), other("sitar(df=4)"), SMOOTH),
    case("too few different times for a SITAR", Call(data=DATA, curve="sitar"), SMOOTH),
    case(
        "SITAR's spline is shared",
        Call(data=RISING, curve={"a": "sitar(df=4)", "b": "sitar(df=5)"}),
        Take("agcm.compare", curve="sitar(df=4)", ask="$({'one': res})"),
    ),
    case(
        "It describes the logarithm",
        Call("np.log(y) ~ group", RISING, "summary()", curve="logistic4"),
        "curve='log(logistic4)'",
    ),
    case("only a subject's own curve", EACH.but(curve="sitar"), Take("a polynomial", curve=None)),
    case(
        "cannot determine the asymptote of",
        EACH.but(data=RISING.assign(y=np.exp(RISING.age / 3) + RISING.w), curve="logistic"),
        Look("plot()", ask="model.fit_each().$"),
    ),
    case(
        "whose parameters do not compare",
        EACH.but(curve={"a": "logistic4", "b": "gompertz4"}, ask="model.fit_each().anova()"),
        Take("contrast('auc')", ask="model.fit_each().$"),
    ),
    case(
        "Fits of single subjects have no",
        EACH.but(ask="model.fit_each().lack_of_fit()"),
        Take("model.fit()", ask="$.lack_of_fit()"),
    ),
]
