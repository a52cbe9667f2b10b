"""The summary's formula runs in R with the same fit (reference/round_trip.R), and pastes back."""

import json
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, load, quietly, words

RECORD = ROOT / "tests/reference/round_trip.json"
DATA = pd.read_csv(ROOT / "tests/reference/formulas.csv")
WORT, LOW, HIGH = sorted(set(DATA["my arm"]))
SERIAL = {"cov_struct": "exp"}
# The formula, the other arguments, and those of fit(). SERIAL is R's corCAR1.
MODELS = {
    "lines": ("yield ~ arm + x", {}, SERIAL),
    "one group": ("yield ~ 1", {"degree": 3}, SERIAL),
    "numbered groups": ("np.log(Q('yield')) ~ C(dose)", {"degree": 2}, SERIAL),
    "degrees by group": ("yield ~ arm", {"degree": {"a": 1, "b": 3}}, SERIAL),
    "a flat group": ("yield ~ C(dose) + x", {"degree": {1: 0, 2: 1, 3: 2}}, SERIAL),
    "a saturated group": ("yield ~ arm + sex", {"degree": {"a": 1, "b": "saturated"}}, SERIAL),
    "crossed, by group": ("yield ~ arm * x + arm * sex", {"degree": {"a": 2, "b": 1}}, SERIAL),
    "labels": ("yield ~ Q('my arm')", {"degree": {WORT: 2, LOW: 3, HIGH: 1}}, SERIAL),
    "quotes": ("yield ~ Q('my arm')", {"degree": {WORT: 1, LOW: 1, HIGH: 2}}, SERIAL),
    "logical groups": ("yield ~ flag", {"degree": {True: 2, False: 1}}, SERIAL),
    "cells": ("yield ~ arm * sex", {"group": "arm:sex", "degree": 2}, SERIAL),
    "degrees by cell": (
        "yield ~ arm * sex",
        {"degree": {("a", "f"): 1, ("a", "m"): 2, ("b", "f"): 1, ("b", "m"): 1}},
        SERIAL,
    ),
    "origin": ("yield ~ arm", {"degree": 2, "time_origin": 3}, SERIAL),
    "origin, by group": ("yield ~ arm", {"degree": {"a": 1, "b": 2}, "time_origin": -1.5}, SERIAL),
    "saturated": ("yield ~ arm + x + sex", {"degree": "saturated"}, SERIAL),
    "flat covariates": ("yield ~ arm + x + sex", {"degree": 2, "covariate_degree": 0}, SERIAL),
    "curved covariates": ("yield ~ arm + x + C(dose)", {"covariate_degree": 2}, SERIAL),
    "covariates by term": (
        "yield ~ arm + x + sex + dry.w",
        {"degree": "saturated", "covariate_degree": {"x": 2, "sex": 1, "dry.w": 1}},
        SERIAL,
    ),
    "saturated covariate": ("yield ~ arm + x", {"covariate_degree": "saturated"}, SERIAL),
    "varying, crossed": ("yield ~ arm * dry.w + x:sex", {}, SERIAL),
    "reference": ("yield ~ C(arm, Treatment('b')) * t + C(dose, Treatment(2))", {}, SERIAL),
    "levels": ("yield ~ arm * t + C(dose, levels=[3, 1, 2])", {}, SERIAL),
    "codings": ("yield ~ arm * t + C(dose, Sum) + C(region, Helmert)", {}, SERIAL),
    "coded groups": ("yield ~ C(region, Sum) + C(dose, Sum)", {}, SERIAL),
    "floor": ("yield ~ arm + C(np.floor(x))", {}, SERIAL),
    "backticks": ("yield ~ Q('my arm') * t + np.log(Q('größe (cm)'))", {}, SERIAL),
    "hinge": ("yield ~ arm", {"profile": "t + np.maximum(t - 3, 0)"}, SERIAL),
    "where": ("yield ~ arm * t + np.where(x > 2, x, -1) + np.clip(dry.w, 1.2, 1.8)", {}, SERIAL),
    "centred": ("yield ~ arm + arm:center(x):t + standardize(dry.w)", {}, SERIAL),
    "own mean": ("yield ~ t + I(x - x.mean()):t + I((-t) ** 2)", {}, SERIAL),
    "conditions": ("yield ~ t + dose.isin([1, 3]) + I((x > 2) & ~(t > 3))", {}, SERIAL),
    "or": ("yield ~ arm * t + I((x > 2.5) | (dose == 1)):t", {"random": 0}, {}),
    "true": ("yield ~ arm * t + I(flag == True) + I((t > 2).astype(float))", {}, SERIAL),
    "bs profile": ("yield ~ arm", {"profile": "bs(t, df=3, degree=2)"}, SERIAL),
    "bs": ("yield ~ bs(t, knots=[2.5], degree=1, lower_bound=0, upper_bound=6)", {}, SERIAL),
    "bs of a subject": ("yield ~ t + bs(x, 5)", {}, SERIAL),
    "ns": ("yield ~ arm * ns(t, df=2)", {}, SERIAL),
    "ns bounds": ("yield ~ arm * ns(t, knots=[3], boundary_knots=[1.5, 4.5])", {}, SERIAL),
    "ns with gaps": ("gappy ~ arm * ns(t, 3)", {}, SERIAL),
    "profiles by group": (
        "yield ~ arm",
        {"profile": {"a": "np.log(t)", "b": "np.sqrt(t)"}},
        SERIAL,
    ),
    "a cycle": ("yield ~ t + np.sin(2 * np.pi * t / k)", {"eval_env": {"k": 5}}, SERIAL),
    "no intercept": ("I(Q('yield') - x) ~ 0 + arm + arm:t + (x + sex)**2 - x:sex", {}, SERIAL),
    "nested": ("yield ~ arm + region/site", {}, SERIAL),
    "nested groups": ("yield ~ region/clinic", {"degree": 2}, SERIAL),
    "slopes": ("yield ~ arm", {"random": 1}, {}),
    "preset": ("yield ~ arm + x", {}, {"cov_struct": "random_slope"}),
    "blocks": ("yield ~ arm", {"random": ["1", "0 + t"], "degree": {"a": 1, "b": 2}}, {}),
    "shifted slopes": ("yield ~ arm", {"random": [0, "0 + dry.w"], "time_origin": 3}, {}),
    "random curve": ("yield ~ arm", {"random": "profile", "profile": "np.log(t)"}, {}),
    "random logarithm": ("yield ~ arm * t", {"random": "np.log(t)"}, {}),
    "flat": ("yield ~ arm", {"random": 0, "degree": 0}, {}),
    "visits": ("yield ~ arm", {"random": 0, "time": "visit", "degree": "saturated"}, {}),
    "clusters alone": ("yield ~ arm", {"cluster": "site"}, {"cov_struct": "ind"}),
    "clusters": ("yield ~ arm", {"random": 1, "cluster": "site", "cluster_random": 1}, {}),
    "two levels": ("yield ~ arm", {"random": 0, "cluster": ["block", "site"]}, {}),
    "restarting IDs": ("yield ~ arm", {"random": 0, "subject": ["site", "pup"]}, {}),
    "pasted": ("yield ~ arm * poly(t, 2) + poly(x, 2) + (t || id) + (1 | block/plot)", {}, {}),
}


def fitted(formula, options, how):
    with quietly():
        model = agcm.AGCM.from_formula(formula, DATA, **{"subject": "id", "time": "t"} | options)
        return model.fit("reml", cov_type="satterthwaite", **how)


@cache
def printed(name):
    """The fit, and its formula as a user would copy it from the text."""
    res = fitted(*MODELS[name])
    with quietly():
        found = re.search(r"as R would write it:\s+(.*?)\.\n\[2\]", str(res.summary()), re.DOTALL)
    assert found, name
    return res, found[1]


@pytest.mark.parametrize("name", MODELS)
def test_the_formula_gave_the_same_fit_in_r(name):
    (res, formula), r = printed(name), json.loads(RECORD.read_text(encoding="utf-8"))[name]
    assert formula == r["formula"]
    assert res.llf_reml == pytest.approx(r["llf_reml"], abs=1e-4)
    assert_allclose(res.fittedvalues.dropna()[::11], r["means"], rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_formula_pastes_back(name):
    (res, formula), (_, options, how) = printed(name), MODELS[name]
    keys = {key: options[key] for key in ("subject", "time") if key in options}
    again = fitted(formula, keys, how if how is SERIAL else {})
    assert again.llf_reml == pytest.approx(res.llf_reml, abs=1e-6)
    assert_allclose(again.fittedvalues, res.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("name", ["degrees by group", "a flat group", "crossed, by group"])
def test_a_pasted_term_of_one_group_answers_questions_as_its_degree_did(name):
    res, formula = printed(name)
    again = fitted(formula, {"group": "dose" if name == "a flat group" else "arm"}, SERIAL)
    for ask in (lambda r: r.estimate(at=2.5), lambda r: r.contrast("slope", margins="equal")):
        pd.testing.assert_frame_equal(ask(again), ask(res), rtol=1e-4)
    curves = ["equal curves", "parallel curves"]
    assert_allclose(again.anova().loc[curves, "fvalue"], res.anova().loc[curves, "fvalue"], 1e-5)
    assert_allclose(again.predict(DATA.head(20)), res.fittedvalues.head(20), rtol=1e-6)


@pytest.mark.parametrize("name", ["reference", "codings", "bs of a subject", "pasted"])
def test_a_pickle_keeps_the_formula(name):
    res, formula = printed(name)
    with quietly():
        assert formula in str(pickle.loads(pickle.dumps(res)).summary())


def test_type_three_tests_a_term_of_one_group():
    res = fitted('yield ~ arm * t + as.numeric(arm == "b"):I(t^2)', {}, SERIAL)
    assert res.anova(3)["fvalue"].iloc[-1] == pytest.approx(res.tvalues.iloc[-1] ** 2)


@pytest.mark.parametrize(
    ("formula", "options", "shown"),
    [
        ("yield ~ arm * f(t)", {"eval_env": {"f": np.log}}, "yield ~ arm * f(t)."),
        ("yield ~ arm * log(t)", {"eval_env": {"log": np.sqrt}}, "yield ~ arm * log(t)."),
        ("yield ~ arm", {"profile": "cr(t, df=3)"}, "yield ~ arm * cr(t, df=3)."),
        ("yield ~ arm", {"common_baseline": True}, "yield ~ arm * t. The groups of arm share"),
        ("yield ~ arm", {"degree": 0}, "yield ~ arm."),
        ("yield ~ arm", {"time": "visit"}, "yield ~ arm * visit, with visit as a number."),
        ("yield ~ x:t + x:sex", {}, "yield ~ x:t + x:sex."),
        (
            "yield ~ " + " + ".join(f"I(id == {j})" for j in range(1, 23)),
            {"covariate_degree": 0, "group": False},
            "yield ~ t + I(id == 1) + ",
        ),
    ],
)
def test_what_would_not_make_the_round_trip_is_not_said_to_be_r(formula, options, shown):
    with quietly():
        assert f"[1] The mean: {shown}" in words(fitted(formula, options, SERIAL).summary())


@pytest.mark.parametrize(
    ("options", "how", "has_bars"),
    [
        ({}, {}, True),
        ({}, SERIAL, False),
        ({}, {"cov_by_group": True}, False),
        ({"weights": "dry.w"}, {}, False),
        ({"variance": "sex"}, {}, False),
    ],
)
def test_bars_are_shown_only_where_they_are_the_whole_covariance(options, how, has_bars):
    with quietly():
        text = words(fitted("yield ~ arm * t + (1 | id)", options, how).summary())
    assert f"as R would write it: yield ~ arm * t{' + (1 | id)' * has_bars}." in text
    assert ("as in the formula above" in text) == has_bars


def test_replicates_are_a_bar_and_subjects_in_no_cluster_rule_bars_out():
    twice = pd.concat([DATA, DATA.assign(**{"yield": DATA["yield"] + DATA["dry.w"] - 1.5})])
    keys = {"data": twice.reset_index(drop=True), "subject": "id", "time": "t"}
    formula = "yield ~ arm * t + (1 | id) + (1 | id:t)"
    with quietly():
        res = agcm.AGCM.from_formula("yield ~ arm", random=0, replicates=True, **keys).fit()
        assert f"as R would write it: {formula}." in words(res.summary())
        again = agcm.AGCM.from_formula(formula, **keys).fit()
        assert again.llf_reml == pytest.approx(res.llf_reml)
        keys["data"] = DATA.assign(site=DATA["site"].where(DATA["arm"] == "b"))
        model = agcm.AGCM.from_formula("yield ~ arm * t + (1 | id) + (0 + treated | site)", **keys)
        assert "as R would write it: yield ~ arm * t." in words(model.fit().summary())


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: {"formula": printed(name)[1]} for name in MODELS}))


@pytest.mark.parametrize("labels", ["Week {}".format, int], ids=["text", "numbers"])
def test_a_random_slope_on_labelled_times_is_not_printed_as_a_random_factor(labels):
    data = load("dental").assign(age=lambda d: d.age.map(labels).astype("category"))
    options = {"time": "age", "degree": "saturated", "random": 1}
    with quietly():
        text = words(agcm.AGCM.from_formula("distance ~ group", data, **options).fit().summary())
    assert "distance ~ group * factor(age)." in text
    assert "| subject" not in text
