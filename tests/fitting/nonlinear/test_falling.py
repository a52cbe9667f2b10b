"""Curves that fall to a floor."""

import numpy as np
import pandas as pd
import pytest

import agcm
from tests.helpers import quietly


def like_groups(seed, curve, sd):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame([(i, t) for i in range(16) for t in range(0, 18, 2)], columns=["id", "t"])
    height, lag = rng.normal(size=(2, 16))[:, data.id]
    y = curve(data.t - 8 - 0.4 * lag, height) + sd * rng.normal(size=len(data))
    return data.assign(group=np.where(data.id % 2, "a", "b"), y=y)


def fit(data, **options):
    return agcm.AGCM.from_formula("y ~ group", data, subject="id", time="t", **options).fit()


@pytest.mark.parametrize("seed", range(6))
def test_like_groups_fall_the_same_way(seed):
    data = like_groups(seed, lambda t, u: 20 + (60 + 4 * u) / (1 + np.exp(0.6 * t)), 1)
    with quietly():
        assert fit(data, curve="gompertz4", random="asymptote").theta["rate"].prod() > 0


def test_subjects_who_end_at_different_levels_have_a_random_floor():
    data = like_groups(0, lambda t, u: 80 - (50 + 8 * u) / (1 + np.exp(-0.6 * t)), 1)
    with quietly():
        fixed_floor = fit(data, curve="logistic4", random="asymptote + inflection + rate")
    assert fixed_floor.cov_type == "robust"
    with quietly():
        rates = fit(data, curve="logistic4").estimate("rate")
    assert ((rates.lower < -0.6) & (rates.upper > -0.6)).all()
