"""Formulas as lme4's users write them."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import agcm
from agcm import DataError, ModelError
from tests.helpers import ROOT, load

pytestmark = pytest.mark.filterwarnings("ignore::agcm.AGCMWarning")
DESIGNS = json.loads((ROOT / "tests/reference/curves.json").read_text())["designs"]
DENTAL = load("dental_missing").assign(
    site=lambda d: d.subject.factorize()[0] % 5,
    a=lambda d: d.index % 2 == 0,
    b=lambda d: d.index % 3 == 0,
    **{"dry.weight": lambda d: 1 + d.index % 7, "yield": lambda d: d.distance},
)


def fit(formula, data=DENTAL, **options):
    return agcm.AGCM.from_formula(formula, data, time="age", **options).fit()


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "rats_power"])
def test_a_pasted_formula_is_lmers_fit(name):
    case = DESIGNS[name]
    model = case["model"] | ({"subject": None} if "|" in case["model"]["formula"] else {})
    res = agcm.AGCM.from_formula(data=load(case["data"][:-4]), **model).fit(**case["fit"])
    expected = case["expected"]
    predicted = res.get_prediction().summary_frame().iloc[expected["rows"]]
    assert res.llf_reml == pytest.approx(expected["llf_reml"], abs=1e-4)
    assert_allclose(predicted["mean"], expected["mean"], rtol=1e-5)
    assert_allclose(predicted["mean_se"], expected["mean_se"], rtol=1e-3)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("(age | subject) + age", {"random": 1}),
        ("age + (1 | subject) + (0 + age | subject)", {"random": ["1", "0 + age"]}),
        ("age + (age || subject)", {"random": ["1", "0 + age"]}),
        ("age + (1 | site/subject)", {"random": 0, "cluster": "site"}),
        (
            "age + (1 | site:subject) + (age | site)",
            {"random": 0, "cluster": "site", "cluster_random": 1},
        ),
    ],
)
def test_bars_are_another_spelling(right, options):
    res, expected = fit(f"distance ~ {right}"), fit("distance ~ age", **options)
    assert_allclose(res.summary_frame(), expected.summary_frame(), rtol=1e-4, atol=1e-12)


def test_a_bar_for_clusters_alone_leaves_the_residual_independent():
    assert fit("distance ~ age + (1 | site)", subject="subject").cov_struct == "ind"


def test_a_bar_keeps_a_removed_intercept_removed():
    for right in ("0 + age + (1 | subject)", "(1 | subject) + age - 1", "(1 | subject) + 0 + age"):
        assert fit(f"distance ~ {right}").model.exog_names == ["age"]


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("log(yield) ~ sqrt(age) + exp(-age)", "np.log(distance) ~ np.sqrt(age) + np.exp(-age)"),
        ("distance ~ I(2 * age^2 - age)", "distance ~ I(2 * age**2 - age)"),
        ("distance ~ poly(age, 2)", "distance ~ age + I(age**2)"),
        ("distance ~ poly(age, 2, raw=TRUE)", "distance ~ age + I(age**2)"),
        ("distance ~ age + pmax(age - 10, 0)", "distance ~ age + np.maximum(age - 10, 0)"),
        ("distance ~ (as.factor(site) + age)^2", "distance ~ C(site) * age"),
        ("distance ~ age + log2(dry.weight)", "distance ~ age + np.log2(Q('dry.weight'))"),
        ("distance ~ age + I(a ^ b)", "distance ~ age + I(a != b)"),
        (
            "distance ~ age + I((age > 9) ^ (site > 1))",
            "distance ~ age + I((age > 9) != (site > 1))",
        ),
        ("distance ~ age:(a | b)", "distance ~ age:I(np.logical_or(a, b))"),
        ("distance ~ age + (a | b)", "distance ~ age + I(np.logical_or(a, b))"),
        ("distance ~ age + (site.isin([1]) | b)", "distance ~ age + I((site == 1) | b)"),
        ("distance ~ age + (I(site > 1) | Q('b'))", "distance ~ age + I((site > 1) | b)"),
    ],
)
def test_rs_words_mean_what_they_do_in_r(in_r, in_python):
    res, rows = pickle.loads(pickle.dumps(fit(in_r, random=0, group=False))), DENTAL.iloc[5:20]
    assert_allclose(
        res.predict(rows), fit(in_python, random=0, group=False).predict(rows), rtol=1e-6
    )


@pytest.mark.parametrize("terms", ["poly(age, degree=1)", "1 + I(age > 10)"])
def test_units_that_are_true_or_false_take_any_random_terms(terms):
    data = DENTAL.assign(flag=DENTAL.group == "girls")
    by_flag, by_label = (
        agcm.AGCM.from_formula(
            f"distance ~ age + ({terms} | {units}) + (1 | subject)", data, time="age"
        )
        for units in ("flag", "group")
    )
    assert by_flag.fit().llf_reml == pytest.approx(by_label.fit().llf_reml)


@pytest.mark.parametrize("time", ["age", "visit"])
@pytest.mark.parametrize("argument", ["factor(age)", "visit", "Q('visit')", "dose", "group"])
def test_as_numeric_refuses_a_factor(argument, time):
    data = DENTAL.assign(
        visit="Week " + DENTAL.age.astype(str), dose=(10 * DENTAL.site).astype("category")
    )
    with pytest.raises(ModelError, match="positions 1, 2"):
        agcm.AGCM.from_formula(
            f"distance ~ as.numeric({argument}) + (1 | subject)", data, time=time
        )


def test_as_numeric_reads_numbers_that_are_held_as_text():
    data = DENTAL.assign(site=DENTAL.site.astype(str))
    as_text = fit("distance ~ age + as.numeric(site) + (1 | subject)", data)
    assert_allclose(as_text.params, fit("distance ~ age + site + (1 | subject)").params)


def test_a_function_of_the_users_own_wins():
    res = fit("distance ~ log(age)", eval_env={"log": np.sqrt})
    assert_allclose(res.params, fit("distance ~ np.sqrt(age)").params)


def test_bars_work_for_many_outcomes_and_for_wide_data():
    right = "group * age + (age || subject)"
    many = agcm.fit_many(f"log(y) ~ {right}", DENTAL, ["distance"], time="age")
    assert_allclose(many.bse.iloc[0], fit(f"log(distance) ~ {right}").bse)
    ages = ["age8", "age10", "age12", "age14"]
    formula = "distance ~ group * age + (age || group:child)"
    wide = agcm.AGCM.from_wide(formula, load("dental_wide"), ages, time="age")
    assert wide.fit().llf_reml == pytest.approx(fit(f"distance ~ {right}", load("dental")).llf_reml)


@pytest.mark.parametrize(
    ("right", "options", "error", "message"),
    [
        ("age + (1 | subject)", {"random": 1}, ModelError, "random= does not apply"),
        ("group + (1 | subject)", {"degree": 1}, ModelError, "degree= does not apply"),
        ("age * (1 | subject)", {}, ModelError, "a term by itself"),
        ("age + (1 | subject) + (1 | dry.weight)", {}, DataError, "no crossed random effects"),
        (
            "age + (1 | subject) + (1 | group) + (1 | site)",
            {},
            DataError,
            "within one (site|group)",
        ),
        ("age + (1 | subject) + (1 | site:age)", {}, DataError, "no crossed random effects"),
        ("age + (1 | subject/age)", {"replicates": True}, ModelError, "already means"),
        ("age + pmax(age, 9, na=TRUE)", {}, ModelError, "no named arguments"),
        ("age + age^2", {}, ModelError, "is no power"),
    ],
)
def test_what_cannot_be_translated_is_refused(right, options, error, message):
    with pytest.raises(error, match=message):
        fit(f"distance ~ {right}", **options)


def test_a_factor_may_vary_within_the_subjects_of_a_bar():
    res = fit("distance ~ a + group + age + (1 | subject)")
    assert res.model.groups == ["boys", "girls"]
    assert fit("distance ~ a * age + (1 | subject)").model.groups == ["all"]


def test_a_sum_of_conditions_counts_with_bars_and_is_refused_without():
    with pytest.raises(ModelError, match=r"1 \* \(age > 9\) \+ 1 .* \(age > 9\) \| \(age > 11\)"):
        fit("distance ~ I((age > 9) + (age > 11))", subject="subject")
    counted = fit("distance ~ I(1 * (age > 9) + 1 * (age > 11)) + (1 | subject)")
    expected = fit("distance ~ I(pmin(age, 12) / 2 - 4) + (1 | subject)")
    assert_allclose(counted.params, expected.params)
    as_in_r = fit("distance ~ I((age > 9) + (age > 11)) + (1 | subject)")
    assert_allclose(as_in_r.params, expected.params)


def with_a_stand_in(left):
    """The first coefficient from wide data and from a screen, where no column has the name."""
    formula, ages = f"{left} ~ group", ["age8", "age10", "age12", "age14"]
    yield lambda: agcm.AGCM.from_wide(formula, load("dental_wide"), ages).fit().params.iloc[0]
    yield lambda: agcm.fit_many(formula, load("dental"), ["distance"], time="age").params.iloc[0, 0]


@pytest.mark.parametrize(
    ("left", "same"),
    [
        ("log(yield)", "np.log(distance)"),
        ("np.log(dry.wt)", "np.log(distance)"),
        ("I(yield^2)", "I(distance**2)"),
        ("dry weight (g)", "distance"),
    ],
)
def test_a_name_that_stands_for_other_columns_keeps_its_transform(left, same):
    expected = fit(f"{same} ~ group", load("dental")).params.iloc[0]
    assert_allclose([first() for first in with_a_stand_in(left)], expected)


@pytest.mark.parametrize("left", ["log(dry weight)", "np.sqrt(dry weight)", "I(2 * dry weight)"])
def test_a_transform_of_an_unreadable_name_is_refused(left):
    for first in with_a_stand_in(left):
        with pytest.raises(ModelError, match="Cannot read"):
            first()
