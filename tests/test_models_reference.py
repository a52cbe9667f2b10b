"""Values from lme4, nlme, mmrm, emmeans and SAS. tests/reference/README.rst has the tolerances."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import ROOT, as_named, fit_case, load

MODELS = json.loads((ROOT / "tests/reference/models.json").read_text())
SAS = json.loads((ROOT / "tests/reference/sas.json").read_text())

pytestmark = as_named


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=cases)


@each(MODELS["covariances"] | MODELS["questions"])
def test_means_and_likelihoods(case):
    res, expected = fit_case(case), dict(case["expected"])
    rows, se = (
        load(case["data"].removesuffix(".csv")).iloc[expected.pop("rows")],
        expected["mean_se"],
    )
    table = res.get_prediction(rows).summary_frame()
    assert (np.abs(table["mean"] - expected.pop("mean")) / se).max() < 2e-3
    assert_allclose(table["mean_se"], expected.pop("mean_se"), rtol=5e-3)
    if "mean_df" in expected:
        from scipy import stats

        critical = (table["mean_ci_upper"] - table["mean"]) / table["mean_se"]
        assert_allclose(critical, stats.t.ppf(0.975, expected.pop("mean_df")), rtol=1e-4)
    if "cov_re" in expected:
        own = res.predict(rows, level="subject")
        assert (np.abs(own - expected.pop("subject_mean")) / se).max() < 2e-3
        G = np.array(expected.pop("cov_re"))
        assert (np.abs(res.cov_re - G) / np.sqrt(np.outer(*[G.diagonal()] * 2))).max().max() < 5e-3
    for name, value in expected.items():
        assert getattr(res, name) == pytest.approx(value, abs=1e-3)


@each(SAS["fits"])
def test_what_proc_mixed_prints(case):
    res = fit_case(case | {"data": "fev.csv"})
    llf = res.llf_reml if res.method == "reml" else res.llf
    assert -2 * llf == pytest.approx(case["deviance"], abs=0.051)
    estimate, se, df = case["intercept"]
    row = res.summary_frame().iloc[0]
    assert row["estimate"] == pytest.approx(estimate, rel=2e-3)
    assert row["se"] == pytest.approx(se, abs=5e-5 + 2e-3 * se)
    assert row["df"] == pytest.approx(df, abs=0.5 + 2e-3 * df)


def by_term(table):
    return table.rename(index=lambda term: frozenset(term.split(":")))


@each({name: case for name, case in MODELS["questions"].items() if case["calls"]})
def test_answers(case):
    res = fit_case(case)
    for call in case["calls"]:
        table, expected = (
            getattr(res, call["member"])(**call["arguments"]),
            pd.DataFrame(call["rows"]),
        )
        if call["member"] == "anova":
            table, expected = by_term(table), by_term(expected.set_index("term"))
            assert set(table.index) == set(expected.index)
            assert_allclose(table.loc[list(expected.index), expected.columns], expected, rtol=5e-3)
            continue
        keys = [name for name in expected if name not in ("estimate", "se", "df", "pvalue")]
        found = expected[keys].merge(table, validate="1:1")
        assert len(found) == len(expected) == len(table)
        assert (np.abs(found.estimate - expected.estimate) / expected.se).max() < 2e-3
        assert_allclose(found[["se", "df"]], expected[["se", "df"]], rtol=5e-3)
        assert_allclose(np.log(found.pvalue), np.log(expected.pvalue), rtol=5e-3)


@each(SAS["tables"])
def test_proc_mixeds_type_three_tests_and_ls_means(case):
    res = fit_case(case | {"data": "fev.csv"})
    for term, f in case["type_3_f"].items():
        assert res.anova(typ=3).fvalue[term] == pytest.approx(f, abs=0.005 + 2e-3 * f)
    means = res.estimate(margins="equal").set_index(["group", "time"])
    for row in case.get("ls_means", []):
        own = means.loc[row["group"], row["time"]]
        assert_allclose(own[["estimate", "se"]], [row["estimate"], row["se"]], rtol=2e-3)
        assert own["df"] == pytest.approx(row["df"], abs=0.5 + 2e-3 * row["df"])
