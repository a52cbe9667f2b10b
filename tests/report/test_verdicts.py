"""The summary's verdicts, and that their advice works."""

import numpy as np
import pandas as pd
import pytest

import agcm
from tests.helpers import ar1, dental_model, load, oxboys_model, quietly, words


def fit(data, degree=1, **options):
    with quietly():
        return agcm.AGCM.from_formula("y ~ group", data, degree=degree).fit(**options)


def spread_study(ratio, seed, dropout=0.0):
    sigma = {"calm": ar1(4), "wild": ratio**2 * ar1(4)}
    return agcm.Scenario(dict.fromkeys(sigma, (1, 1)), range(4), sigma, dropout).sample(40, seed)


@pytest.mark.parametrize("dropout", [0, 0.3])
def test_unequal_covariances_are_found_until_the_advice_is_followed(dropout):
    data = spread_study(2, 1, dropout)
    assert "subjects of group 'wild' vary" in words(fit(data).summary())
    assert "Unequal" not in words(fit(data, cov_by_group=True).summary())


@pytest.mark.slow
def test_a_sound_model_is_rarely_accused():
    texts = [words(fit(spread_study(1, seed, 0.2)).summary()) for seed in range(60)]
    assert sum("Unequal" in text or "Distant" in text for text in texts) <= 1
    assert "FOUND" not in words(dental_model().fit().summary())


def test_the_largest_miss_is_the_largest_mean_residual():
    res = oxboys_model(visit="Occasion").fit()
    means = res.resid.groupby(load("oxboys").Occasion).mean()
    assert res.summary().tables[2].loc["all", "largest miss"] == f"{means.abs().max():.2f}"


@pytest.mark.slow
def test_a_distant_curve_is_found_where_the_f_test_has_no_power():
    plan = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, range(11), ar1(11, 0.8))
    found = 0
    for seed in range(40):
        data = plan.sample(7, seed)
        res = fit(data, method="two-stage")
        z = res.resid.groupby([data.group, data.time]).mean().abs().max() * np.sqrt(7)
        if "Distant curve" in words(res.summary()):
            found += 1
            assert z > 1.5  # in true standard errors
            mended = fit(data, cov_struct="random_slope", cov_type="robust")
            assert "Distant curve" not in words(mended.summary())
    assert found >= 3


def test_means_of_those_who_stayed_are_no_evidence_against_a_curve():
    data = agcm.Scenario({"a": [0, 1]}, range(4), ar1(4, 0.9)).sample(400, 1)
    first = data.groupby("subject").y.transform("first")
    assert "Distant" not in words(fit(data[(data.time < 2) | (first > 0)]).summary())


def bending_arms(seed, bend, n, groups=5):
    """Irregular times, so that the test is of the next power, with robust errors."""
    rng, subject = np.random.default_rng(seed), np.arange(groups * n).repeat(6)
    time = np.tile(np.arange(6), groups * n) + rng.uniform(0, 0.5, len(subject))
    y = (bend + rng.normal(0, 0.1, groups * n))[subject] * (time - 3) ** 2
    y += rng.normal(size=groups * n)[subject] + rng.normal(0, 0.3, len(subject))
    group = (subject % groups).astype(str)
    return pd.DataFrame({"subject": subject, "group": group, "time": time, "y": y})


@pytest.mark.slow
def test_groups_that_miss_alike_are_tested_together():
    res = fit(bending_arms(2, 0.1, 4))
    assert res.lack_of_fit().pvalue.min() > 0.01
    assert "Lack of fit: FOUND for the groups together" in words(res.summary())
    texts = [words(fit(bending_arms(seed, 0, 4)).summary()) for seed in range(40)]
    assert sum("Lack of fit: FOUND" in text for text in texts) <= 4


def test_tests_with_few_degrees_of_freedom_cannot_tell():
    assert "Lack of fit: cannot tell" in words(fit(bending_arms(0, 0, 3, groups=2)).summary())


def test_the_largest_miss_at_irregular_times_is_not_that_of_a_few_rows():
    rng, subject = np.random.default_rng(0), np.arange(60).repeat(4)
    time = np.append(rng.uniform(0, 5, 237), [9.8, 9.9, 10])
    y = rng.normal(size=60)[subject] + rng.normal(size=240) + np.append(np.zeros(237), [3, 4, 5])
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    with quietly():
        res = agcm.AGCM.from_formula("y ~ 1", data).fit()
        miss = float(res.summary().tables[2].loc["all", "largest miss"])
    spans = np.array_split(res.resid[data.time.argsort()].to_numpy(), 9)
    assert miss == pytest.approx(max(abs(span.mean()) for span in spans), abs=0.005)
