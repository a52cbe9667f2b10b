"""Any logarithm of a linear function of the response is undone, in any base."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import agcm
from tests.helpers import quietly

SUBJECT, TIME = np.divmod(np.arange(120), 5)
NOISE = np.random.default_rng(0).normal(size=(2, 120))
DATA = pd.DataFrame({"subject": SUBJECT, "time": TIME, "arm": np.array(["a", "b"])[SUBJECT % 2]})
DATA["y"] = 2 ** (TIME + SUBJECT % 2 + 0.1 * NOISE[0, SUBJECT] + 0.05 * NOISE[1])
COLUMNS = ["estimate", "se", "lower", "upper"]
LOGARITHMS = [
    "log(y * 1000)",
    "log(y / 1e3)",
    "np.log10(1000 * y)",
    "log(y, 3)",
    "I(100 * log(y))",
    "I(np.log2(y / 4) / 2 + 7)",
    "I(log(y) - np.log(5))",
]


def fit(response, data=DATA):
    return agcm.AGCM.from_formula(f"{response} ~ arm", data).fit("two-stage")


@pytest.mark.parametrize("response", [*LOGARITHMS, "I(-log10(y))", "log(1 - (1 - y))"])
def test_means_and_doubling_times_are_those_of_the_plain_logarithm(response):
    res, plain = fit(response), fit("log(y)")
    assert_allclose(res.estimate("doubling-time").estimate, 1, atol=0.01)
    for what in ("mean", "doubling-time", "slope", "auc"):
        ours, expected = (r.estimate(what, scale="response")[COLUMNS] for r in (res, plain))
        assert_allclose(ours, expected, rtol=1e-6)
    for scale in ("model", "response"):
        assert len(res.plot(scale=scale).axes[0].get_yticks()) > 1
    plt.close("all")


@pytest.mark.parametrize("response", LOGARITHMS)
def test_ratios_have_no_unit(response):
    res, plain = fit(response), fit("log(y)")
    for keywords in ({}, {"what": "slope"}, {"alternative": "greater", "margin": 1.9}):
        ours, expected = (r.contrast(scale="response", **keywords) for r in (res, plain))
        assert_allclose(ours[[*COLUMNS, "pvalue"]], expected[[*COLUMNS, "pvalue"]], rtol=1e-6)
    ours, expected = (r.estimate("change", scale="response")[COLUMNS] for r in (res, plain))
    assert_allclose(ours, expected, rtol=1e-6)


def test_a_shifted_logarithm_gives_means_and_no_ratios():
    res = fit("log(100 - 2 * z)", DATA.assign(z=(100 - DATA.y) / 2))
    ours, of_y = (r.estimate(scale="response") for r in (res, fit("log(y)")))
    assert_allclose(
        ours[["estimate", "lower", "upper"]], (100 - of_y[["estimate", "upper", "lower"]]) / 2
    )
    with pytest.raises(agcm.ModelError, match="no shift"):
        res.contrast(scale="response")


@pytest.mark.parametrize(("slope", "is_flat"), [(0.03, False), (0.004, True)])
def test_a_curve_is_too_flat_on_both_scales_or_on_neither(slope, is_flat):
    data = DATA.assign(y=np.exp(slope * TIME + 1.5 * NOISE[0, SUBJECT] + 0.05 * NOISE[1]))
    with quietly():
        res = agcm.AGCM.from_formula("log(y) ~ 1", data).fit("ols")
        value = res.estimate(at=2).estimate[0]
        tables = [
            res.estimate("time-to", at=value),
            res.estimate("time-to", at=np.exp(value), scale="response"),
            res.estimate("doubling-time", at=2),
        ]
    assert [table.lower.isna()[0] for table in tables] == [is_flat] * 3
    assert_allclose(tables[0][COLUMNS], tables[1][COLUMNS], rtol=1e-5)
