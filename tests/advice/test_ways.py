"""Advice on a fit holds for every way to write the model, and whatever the fit names."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.advice.following import Call, Case, Take, jittered, study
from tests.advice.of_fits import SPREAD


def ways(data):
    def call(formula="y ~ group", data=data, **keywords):
        return Call(formula, data, "summary()", **keywords)

    wide = data.pivot(index=["subject", "group"], columns="age", values="y")
    group, Z = wide.index.get_level_values("group"), np.vander(wide.columns, 2, True)
    X = [group == each for each in group.unique()]
    letters = pd.Categorical([chr(97 + age) for age in data.age], ordered=True)
    uneven, lone = jittered(data), data.assign(group=data.group.where(data.subject > 0, "c"))
    return {
        "degree": call(),
        "degree 2": call(degree=2),
        "degrees": call(degree={"a": 1, "b": "saturated"}),
        "profile": call(profile="np.log(age)"),
        "curve": call(curve="exponential"),
        "curve with random": call(curve="exponential", random="initial"),
        "random": call(random=0),
        "cluster": call(cluster="litter"),
        "few clusters": call(cluster="site"),
        "few clusters with random": call(cluster="site", random=0),
        "few clusters with a bend": call(cluster="site", random=1, degree=2),
        "one subject": call(data=lone),
        "one subject with a bend": call(data=lone, random=1, degree=2),
        "common baseline": call(common_baseline=True),
        "gaps": call(data=data.drop(index=[3, 13, 30])),
        "visit": call(data=uneven, visit="visit"),
        "irregular": call(data=uneven),
        "labels": call(data=data.assign(age="Week " + data.age.astype(str))),
        "ordered labels": call(data=data.assign(age=letters), degree=0),
        "spaces": call(data=data.rename(columns={"age": "my age"}), time="my age"),
        "formula": call("y ~ group * age"),
        "additive": call("y ~ group + factor(age)"),
        "irregular formula": call("y ~ group * age", uneven),
        "spline formula": call("y ~ group * ns(age, df=5)", uneven),
        "bars": call("y ~ group * age + (age | subject)"),
        "bars without time": call("y ~ group + (1 | subject)"),
        "bars of few clusters": call("y ~ group * poly(age, 2) + (1 | subject) + (1 | site)"),
        "hand-made": call("y ~ group + age2", degree=1),
        "hand-made formula": call("y ~ group * (age + age2)"),
        "hand-made with bars": call("y ~ group * age2 + (1 | subject)"),
        "wide": call(
            data=wide.reset_index(),
            build="AGCM.from_wide(formula, data, times)",
            names={"times": {age: age for age in wide.columns}},
        ),
        "matrices": call(
            time=None,
            build="AGCM.from_matrices(Y, X, [Z] * len(X))",
            names={"Y": wide, "X": X, "Z": Z},
        ),
        "many": call(build="agcm.fit_many(formula, data, ['y'])").but(ask="model['y'].summary()"),
    }


def offered(message, call):
    """Every way out that the message offers."""
    formula, data = call.parts["formula"], call.parts["data"]
    bars = "".join(re.findall(r" \+ \([^()|]+\|[^()]+\)", formula))
    in_place = {"degree": None, "profile": None}
    if "leave out the terms in age2" in message:
        in_place["formula"] = formula.replace(" + age2", "")
    if "in place of curve=" in message:
        in_place |= {"curve": None, "random": None}
    rest = {"data": data.query("group != 'c'")} if "one subject of 'c'" in message else {}
    every = [
        *(Take(fit, **rest) for fit in re.findall(r"\bfit\(.*?\)", message)),
        Take("degree='saturated'", **in_place | {"degree": "saturated"}),
        Take("degree='smooth'", **in_place | {"degree": "smooth"}),
        Take("«factor(…)» in ", formula=f"y ~ group * ${bars}"),
        Take("«ns(…)» in place of any terms", formula=f"y ~ group * ${bars}"),
        Take("a Z with more columns", build="AGCM.from_matrices(Y, X, [np.eye(len(Z))] * len(X))"),
    ]
    return tuple(way for way in every if way.find(message))


def follow(complaint, call):
    message = Case(complaint, call, ()).message()
    Case(complaint, call, offered(message, call)).check()


WAVE = study(24, range(1, 10), lambda age: 3 * np.sin((age - 5) / 1.6))
BENT = ways(WAVE.assign(y=WAVE.y + (WAVE.group == "b") * (WAVE.age - 5) ** 2 / 4))
UNEQUAL = ways(SPREAD)
SMALL = ways(study(12, range(1, 10), lambda age: 2 * np.sin(age / 2.5), seed=3))


@pytest.mark.parametrize("way", [way for way in BENT if way != "spline formula"])
def test_a_curve_that_does_not_fit_is_mended(way):
    follow("Lack of fit: FOUND", BENT[way])


# It takes an unstructured covariance, and few subjects, to put a curve far from its means.
@pytest.mark.parametrize(
    "way",
    ["degree", "degrees", "one subject", "labels", "spaces", "formula", "wide", "matrices", "many"],
)
def test_a_distant_curve_is_brought_near(way):
    follow("Distant curve", SMALL[way].but(method="reml"))


@pytest.mark.parametrize("way", [way for way in UNEQUAL if way != "curve"])
def test_unequal_covariances_are_allowed_for(way):
    call = UNEQUAL[way].but(cov_type="satterthwaite")
    follow("Unequal covariances", call)
    follow("too small, because subjects of", call.but(ask="model" if way == "many" else "res"))


def test_a_spline_that_does_not_fit_is_sent_to_a_freer_one():
    data = jittered(study(24, range(1, 13), lambda age: 6 * np.sin(1.3 * age)))
    call = Call("y ~ group * ns(age, df=6)", data, "summary()")
    assert "try ns(age, df=9) in place" in Case("Lack of fit: FOUND", call, ()).message()


def test_a_simple_structure_for_a_curve_that_runs_away_ends_in_a_fit():
    data = SMALL["degree"].parts["data"]
    res, _ = Call(data=data, curve="exponential", cov_struct="cs").run()
    assert np.isfinite(res.bse).all()
