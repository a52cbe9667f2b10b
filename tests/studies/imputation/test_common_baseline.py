"""Where the groups share the first visit's mean, the ANCOVA adjusts for that visit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import agcm
from tests.helpers import quietly, random_study, words

DATA = random_study(np.random.default_rng(0), 36, 4, 2, dropout=0.3).assign(time=lambda d: d.visit)
DATA["base"] = DATA.groupby("subject").y.transform("first")


def tied(data, formula="y ~ group + x"):
    return agcm.AGCM.from_formula(formula, data, degree="saturated", common_baseline=True).fit()


@pytest.mark.parametrize("strategy", ["mar", "jump-to-reference", "copy-reference"])
def test_it_equals_the_baseline_as_a_covariate(strategy):
    data = DATA[DATA.groupby("subject").y.transform("size") > 1]
    later = agcm.AGCM.from_formula("y ~ group + x + base", data[data.time > 0], degree="saturated")
    # The two likelihoods differ in REML's correction alone.
    fits = [tied(data).model.fit("ml"), later.fit("ml")]
    tables = [res.impute(strategy, reference="g00", delta=1.5).contrast(at=3) for res in fits]
    assert tables[0].estimate[0] == pytest.approx(tables[1].estimate[0], rel=1e-6)
    assert tables[0].se[0] == pytest.approx(tables[1].se[0], rel=1e-3)


def test_with_nothing_missing_rubins_rules_give_the_ancova():
    data = DATA[DATA.groupby("subject").y.transform("size") == 4]
    imputed = tied(data).impute(inference="rubin", reps=2)
    ols = smf.ols("y ~ group + x + base", data[data.time == 3]).fit()
    found = imputed.contrast().iloc[[0, 3]]
    assert found[["estimate", "se"]].iloc[0].tolist() == [0, 0]
    assert_allclose(
        found[["estimate", "se", "df"]].iloc[1], [ols.params.iloc[1], ols.bse.iloc[1], ols.df_resid]
    )
    first = data[data.time == 0]
    assert_allclose(
        imputed.estimate(at=0).se, np.sqrt(smf.ols("y ~ x", first).fit().scale / len(first)), 0.03
    )
    assert "the first visit's value" in words(imputed.summary())


def test_the_jackknife_repeats_everything_where_baselines_are_missing():
    data = DATA[
        (DATA.subject < 24)
        & ~((DATA.time == 0) & DATA.subject.isin(DATA.subject[DATA.time == 3][:3]))
    ]

    def contrast(frame):
        res = tied(frame, "y ~ group")
        return res.impute("copy-increments", reference="g00", delta=2).contrast(at=3).iloc[0]

    each = [contrast(data[data.subject != i]).estimate for i in range(24)]
    assert contrast(data).se == pytest.approx(np.sqrt(23 * np.var(each)), rel=1e-3)


@pytest.mark.parametrize("response", ["y", "I(y - base)"])
def test_a_formula_can_say_the_same(response):
    with quietly():
        fits = [
            agcm.AGCM.from_formula(f"{response} ~ {right}", DATA, random=1, **options).fit("reml")
            for right, options in [("time + group:time", {}), ("group", {"common_baseline": True})]
        ]
    tables = [res.impute().contrast(at=3) for res in fits]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
    assert np.isfinite(tables[0].pvalue).all()
