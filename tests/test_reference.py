"""R's values for the same models. tests/reference/README.rst gives their sources and tolerances."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import ROOT, as_named, fit_case

pytestmark = as_named
CASES = json.loads((ROOT / "tests/reference/cases.json").read_text())["cases"]


def cases_with(key):
    return pytest.mark.parametrize(
        "case", [pytest.param(c, id=name) for name, c in CASES.items() if key in c["expected"]]
    )


def is_exact(case):
    return case["fit"]["method"] == "two-stage"


def assert_named(actual, expected, rtol):
    assert_allclose([actual[name] for name in expected], list(expected.values()), rtol=rtol)


def assert_row(table, expected):
    row = table[table["group"].astype(str) == expected["group"]]
    assert len(row) == 1
    assert row["estimate"].item() == pytest.approx(expected["estimate"], abs=1e-3 * expected["se"])
    assert row["se"].item() == pytest.approx(expected["se"], rel=1e-3)
    assert row["df"].item() == pytest.approx(expected["df"], rel=1e-6)


def test_every_expected_value_has_a_test():
    assert len(CASES) == 32
    assert {key for case in CASES.values() for key in case["expected"]} == {
        "params", "bse", "df_denom", "bse_asymptotic", "bse_robust", "df_denom_robust", "sigma",
        "n_subjects", "rmss", "aic_rmss", "llf", "llf_reml", "mv_test", "lack_of_fit", "estimate",
        "contrasts", "anova", "source",
    }  # fmt: skip


@cases_with("params")
def test_coefficients_and_their_standard_errors(case):
    res, expected = fit_case(case), case["expected"]
    assert sorted(res.params.index) == sorted(expected["params"])
    assert res.n_subjects == expected["n_subjects"]
    for name, value in expected["params"].items():
        se = expected["bse_asymptotic"][name]
        assert abs(res.params[name] - value) <= (1e-7 * abs(value) if is_exact(case) else 1e-3 * se)
    for key, values in expected.items():
        member, _, cov_type = (
            key.rpartition("_") if key.endswith(("_asymptotic", "_robust")) else (key, "", None)
        )
        if member in ("bse", "df_denom"):
            rtol = 1e-7 if is_exact(case) else 1e-3 if member == "bse" else 1e-6
            assert_named(getattr(fit_case(case, cov_type=cov_type), member), values, rtol)


@cases_with("params")
def test_measures_of_fit(case):
    res, expected = fit_case(case), case["expected"]
    keys = [key for key in ("rmss", "aic_rmss", "llf", "llf_reml") if key in expected]
    assert keys
    for key in keys:
        tolerance = {"rel": 1e-7} if is_exact(case) else {"abs": 1e-3}
        assert getattr(res, key) == pytest.approx(expected[key], **tolerance)


@cases_with("sigma")
def test_covariance(case):
    res, expected = fit_case(case), np.array(case["expected"]["sigma"])
    if is_exact(case):
        assert_allclose(res.sigma, expected, rtol=1e-7)
    else:
        sd = np.sqrt(expected.diagonal())
        assert np.abs((res.sigma.to_numpy() - expected) / np.outer(sd, sd)).max() < 1e-3


@cases_with("mv_test")
def test_multivariate_tests(case):
    expected = case["expected"]["mv_test"]
    table = fit_case(case).mv_test(expected["C"], expected["V"]).table
    for name, row in expected["table"].items():
        assert_named(table.loc[name], row, 1e-7)


@cases_with("lack_of_fit")
def test_lack_of_fit(case):
    table = fit_case(case).lack_of_fit().rename(index=str)
    assert list(table.index) == list(case["expected"]["lack_of_fit"])
    for group, row in case["expected"]["lack_of_fit"].items():
        assert_named(table.loc[group], row, 1e-7)


@cases_with("estimate")
def test_estimates_and_contrasts(case):
    res, expected = fit_case(case), case["expected"]["estimate"]
    assert_row(res.estimate(expected["what"], expected["at"]), expected)
    for expected in case["expected"]["contrasts"]:
        table = res.contrast(expected["what"], expected.get("at"), reference=expected["reference"])
        assert_row(table, expected)


@cases_with("anova")
def test_anova(case):
    table = fit_case(case).anova()
    for name, row in case["expected"]["anova"].items():
        assert_named(table.loc[name], row, 1e-6)
