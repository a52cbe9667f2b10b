"""Programs written against version 0.1.0 still give its answers, unless those were wrong."""

import gzip
import json

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from tests.release.programs import MEMBERS, MODELS, OTHERS, RECORD, answer, fitted

RECORDED = json.loads(gzip.decompress(RECORD.read_bytes()))

# Wrong results, by model and member, with what was wrong. Other tests hold the right values.
CORRECTED = {
    ("dental, asymptotic", "lack_of_fit"): "ignored cov_type",
    ("dental, robust", "lack_of_fit"): "ignored cov_type",
    ("fev, crossed", "anova"): "the interaction's row included the covariate's own effect",
    ("irregular, exp", "anova"): "the interaction's row included the covariate's own effect",
}
# Defaults whose tests rejected too often, with the release's choice, which must still be as it was.
NAMED = {
    "gaps, random_slope": {"cov_type": "kenward-roger"},
    "oxboys, fallback": {"cov_type": "kenward-roger"},
    "pigs, cells": {"method": "reml"},
    "irregular": {"cov_type": "kenward-roger"},
}
# Older SciPy computes Shapiro–Wilk in single precision.
NOT_COMPARABLE = {"diagnose"} if np.lib.NumpyVersion(scipy.__version__) < "1.12.0" else set()


def assert_same(actual, expected, where):
    if isinstance(expected, list) and expected and all(type(x) is float for x in expected):
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
        assert_allclose(actual, expected, rtol=1e-6, atol=1e-8 * size + 1e-12, err_msg=where)
    elif isinstance(expected, list):
        assert isinstance(actual, list) and len(actual) == len(expected), where
        for own, recorded in zip(actual, expected, strict=True):
            assert_same(own, recorded, where)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-6, abs=1e-12, nan_ok=True), where
    else:
        assert actual == expected, where


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_gives_the_recorded_answers(name):
    res, data = fitted(name, **NAMED.get(name, {}))
    assert len(RECORDED[name]) > 40
    for member, expected in RECORDED[name].items():
        if (name, member) not in CORRECTED and member not in NOT_COMPARABLE:
            assert_same(answer(MEMBERS[member], res, data), expected, member)


@pytest.mark.parametrize("name", OTHERS)
def test_other_calls_give_the_recorded_answers(name):
    assert_same(answer(OTHERS[name]), RECORDED["others"][name], name)


def test_every_member_is_recorded_for_some_model():
    assert {member for name in MODELS for member in RECORDED[name]} == set(MEMBERS)
