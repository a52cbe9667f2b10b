"""Formulas drawn at random and pasted from lme4, against lmer (reference/formulas.R)."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, quietly

DATA = pd.read_csv(ROOT / "tests/reference/formulas.csv")
LINES = (ROOT / "tests/reference/formulas.jsonl").read_text(encoding="utf-8").splitlines()
CASES = {case["formula"]: case for case in map(json.loads, LINES)}


@pytest.mark.slow
@pytest.mark.parametrize("formula", CASES)
def test_a_pasted_formula_gives_lmers_fit(formula):
    with quietly():
        res = agcm.AGCM.from_formula(formula, DATA, time="t").fit(cov_type="satterthwaite")
    expected = pd.Series(CASES[formula]["means"])
    assert res.llf_reml == pytest.approx(CASES[formula]["llf_reml"], abs=1e-4)
    assert_allclose(res.fittedvalues[::11], expected, rtol=1e-5)
