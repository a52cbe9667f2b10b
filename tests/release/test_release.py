"""Programs written against a release still give its answers, unless those were wrong."""

from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

from tests.release import programs_0_1, programs_0_2, programs_0_3, programs_0_4
from tests.release.recording import answer, fitted, read

PROGRAMS = {each.VERSION: each for each in (programs_0_1, programs_0_2, programs_0_3, programs_0_4)}
RECORDED = {version: read(programs) for version, programs in PROGRAMS.items()}

BY_NLME = ("logistic, ml", "acts_on", "bertalanffy")
# Fits by REML with nlme's approximation, which no method gives now.
WITHDRAWN = {("0.3.0", "logistic")}

# Wrong results, by model (or "others") and member, with what was wrong. Other tests hold the right
# values.
CORRECTED = {
    "0.1.0": {
        ("dental, asymptotic", "lack_of_fit"): "ignored cov_type",
        ("dental, robust", "lack_of_fit"): "ignored cov_type",
        ("fev, crossed", "anova"): "the interaction's row included the covariate's own effect",
        ("irregular, exp", "anova"): "the interaction's row included the covariate's own effect",
        ("others", "from_results(dropout)"): "spread the pilot's losses evenly over the visits",
        ("others", "power(constraint)"): "was of two-stage fits, which some studies will not get",
    },
    "0.2.0": {
        **{
            (name, "diagnose"): "took the subjects of a cluster for independent"
            for name in ("clusters", "clusters, us", "clusters' lines")
        },
        ("others", "fit_many(gaps)"): "Kenward-Roger dropped a variance of zero",
        ("others", "from_results(dropout)"): "spread the pilot's losses evenly over the visits",
    },
    "0.3.0": {
        ("acts_on", "estimate(doubling-time)"): "gave intervals where the curve is too flat",
        ("acts_on", "permutation_test"): "relabelled across the levels of another factor",
        ("bare, few subjects", "estimate(time-to)"): "gave intervals where the curve is too flat",
        ("bare, few subjects", "estimate(doubling-time)"): "the same",
        ("others", "select_degree, questions"): "ignored the search",
        ("others", "impute(chicks)"): "imputed from lines that miss the means",
        **{(name, "method"): "nlme's alternation was called ml" for name in BY_NLME},
        **{(name, "anova"): "equal curves had little power" for name in BY_NLME[:2]},
        **{("others", name): "nlme's approximation" for name in ("aic_table(curves)", "Curve")},
    },
    "0.4.0": {},
}
# Members whose intervals had the population's degrees of freedom. Their means and errors must hold.
WRONG_INTERVALS = {("0.2.0", "get_prediction(subject)"), ("0.2.0", "get_prediction(cluster)")}
# Members that now answer in more cases. Those that they answered before must hold.
ONCE_NAN = {"contrast(peak-slope)"}
# Defaults that did not hold, with the release's choice, which must still be as it was.
NAMED = {
    "0.1.0": {
        "gaps, random_slope": {"cov_type": "kenward-roger"},
        "oxboys, fallback": {"cov_type": "kenward-roger"},
        "pigs, cells": {"method": "reml"},
        "irregular": {"cov_type": "kenward-roger"},
    },
    "0.2.0": {
        "clusters": {"method": "reml"},
        "clusters, us": {"method": "reml"},
        "fit_many": {"method": "two-stage"},
        "fit_many(stacked)": {"method": "two-stage"},
    },
    "0.3.0": {
        "bare chicks": {"cov_type": "conditional"},
        "bare trees": {"method": "two-stage"},
        "bare pigs": {"cov_type": "conditional"},
        "bare, few subjects": {"method": "two-stage"},
        "chicks' levels": {"method": "reml"},
        **{name: {"method": "nlme"} for name in BY_NLME},
        "fit_many": {"method": "two-stage"},
    },
    "0.4.0": {},
}
# A named type would change these, which the bare fit still gives.
AS_BARE = {("bare chicks", "lack_of_fit"), ("bare pigs", "lack_of_fit")}
# Older SciPy computes Shapiro–Wilk in single precision.
NOT_COMPARABLE = {"diagnose"} if np.lib.NumpyVersion(scipy.__version__) < "1.12.0" else set()


def assert_same(actual, expected, where):
    if isinstance(expected, list) and expected and all(type(x) is float for x in expected):
        size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
        assert_allclose(actual, expected, rtol=1e-6, atol=1e-8 * size + 1e-12, err_msg=where)
    elif isinstance(expected, list):
        assert isinstance(actual, list) and len(actual) == len(expected), where
        for value, recorded in zip(actual, expected, strict=True):
            assert_same(value, recorded, where)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-6, abs=1e-12, nan_ok=True), where
    else:
        assert actual == expected, where


@pytest.mark.parametrize(
    ("version", "name"),
    sorted({(v, name) for v in PROGRAMS for name in PROGRAMS[v].MODELS} - WITHDRAWN),
)
def test_a_fit_gives_the_recorded_answers(version, name):
    programs, recorded = PROGRAMS[version], RECORDED[version][name]
    res, data = fitted(programs, name, **NAMED[version].get(name, {}))
    assert len(recorded) > len(programs.MEMBERS) / 2
    for member, expected in recorded.items():
        if (name, member) not in CORRECTED[version] and member not in NOT_COMPARABLE:
            is_bare = (name, member) in AS_BARE
            actual = answer(
                programs.MEMBERS[member], fitted(programs, name)[0] if is_bare else res, data
            )
            if (version, member) in WRONG_INTERVALS:
                actual, expected = ([*table[:-1], table[-1][:2]] for table in (actual, expected))
            if member in ONCE_NAN:
                actual[-1] = np.where(np.isnan(expected[-1]), np.nan, actual[-1]).tolist()
            assert_same(actual, expected, member)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version, programs in PROGRAMS.items()
        for name in programs.OTHERS
        if ("others", name) not in CORRECTED[version]
    ],
)
def test_other_calls_give_the_recorded_answers(version, name):
    program = partial(PROGRAMS[version].OTHERS[name], **NAMED[version].get(name, {}))
    assert_same(answer(program), RECORDED[version]["others"][name], name)


@pytest.mark.parametrize("version", PROGRAMS)
def test_every_member_is_recorded_for_some_model(version):
    programs, recorded = PROGRAMS[version], RECORDED[version]
    assert {member for name in programs.MODELS for member in recorded[name]} == set(
        programs.MEMBERS
    )
    assert all(member in recorded[name] for name, member in CORRECTED[version])
