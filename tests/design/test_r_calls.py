"""R's ways of writing a term, each against the same column made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT

DATA = pd.read_csv(ROOT / "tests/reference/formulas.csv").rename(columns={"dry.w": "w"})


def fit(right, data=DATA, bar="(1 | id)", **options):
    return agcm.AGCM.from_formula(f"yield ~ {right} + {bar}", data, time="t", **options).fit()


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("log(x, 2)", np.log2(DATA.x)),
        ("log(x, base=3)", np.log(DATA.x) / np.log(3)),
        ("I(t > 2 & w > 1.5)", (DATA.t > 2) & (DATA.w > 1.5)),
        ('I(t^2 > 9 | arm == "a" & x < 2)', (DATA.t > 3) | ((DATA.arm == "a") & (DATA.x < 2))),
        ("ifelse(x > 2, w, 0)", DATA.w * (DATA.x > 2)),
        ('as.numeric(sex == "f")', 1.0 * (DATA.sex == "f")),
        ("scale(w, scale=FALSE)", DATA.w - DATA.w.mean()),
        ("ceiling(w * pi)", np.ceil(DATA.w * np.pi)),
        ("`größe (cm)`", DATA["größe (cm)"]),
        ("factor(dose, levels=c(3, 1, 2))", pd.Categorical(DATA.dose, [3, 1, 2])),
        ('relevel(factor(dose), ref="2")', pd.Categorical(DATA.dose, [2, 1, 3])),
        ('relevel(region, "west")', pd.Categorical(DATA.region, ["west", "east", "north"])),
    ],
)
def test_a_term_has_rs_meaning(term, column):
    by_hand = fit("t + made", DATA.assign(made=column))
    assert_allclose(fit(f"t + {term}").params, by_hand.params, rtol=1e-7)


@pytest.mark.parametrize(
    "bar", ["(1 | factor(id))", "(1 | as.factor(`a/b: id`))", "(1 | `a/b: id`)"]
)
def test_a_bars_units_may_be_quoted_or_in_factor(bar):
    assert fit("t", DATA.assign(**{"a/b: id": DATA.id}), bar).llf_reml == fit("t").llf_reml


def test_poly_of_a_subjects_covariate_is_orthonormal_over_the_rows():
    Q, R = np.linalg.qr(np.vander(DATA.x, 3, increasing=True))
    first, second = (Q * np.sign(R.diagonal()))[:, 1:].T
    res, by_hand = fit("t + poly(x, 2)"), fit("t + p + q", DATA.assign(p=first, q=second))
    assert_allclose(res.params, by_hand.params, rtol=1e-7)
    assert_allclose(res.predict(DATA.tail(3)), by_hand.fittedvalues.tail(3))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("poly(x, w, degree=2)", r"poly\(x, 2\) \+ poly\(w, 2\) \+ x:w"),
        ("region + site %in% region", "write region/site"),
        ("I(dose %in% c(1, 2))", r"x.isin\(\[1, 2\]\)"),
        ("relevel(factor(dose), ref=2)", "Name the level in quotes"),
        ('factor(dose, labels=c("a", "b", "c"))', "For other labels, change the column"),
        ('arm * t + I(arm == "b"):x', r"as.numeric\(arm == ...\):x"),
    ],
)
def test_what_is_not_read_says_what_to_write(term, advice):
    with pytest.raises(agcm.ModelError, match=advice):
        fit(f"t + {term}")


def test_one_comparison_keeps_pythons_precedence_with_a_warning():
    with pytest.warns(agcm.AGCMWarning, match="Put each comparison in brackets"):
        res = fit("t + I(dose.astype(int) & 2 == 2)")
    assert_allclose(res.params, fit("t + I(dose > 1)").params)


def test_a_column_or_a_function_of_the_users_wins():
    data = DATA.assign(pi=DATA.w)
    res = fit("t + c(pi)", data, eval_env={"c": np.sqrt})
    assert_allclose(res.params, fit("t + sqrt(w)").params)
