import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import agcm
from agcm.studies.imputation.imputer import STRATEGIES
from tests.helpers import ROOT, ar1, as_named, dental_model, fev_model, load, quietly, words

CASE = json.loads((ROOT / "tests/reference/models.json").read_text())["imputation"]["fev"]
FEV = load("fev").query("USUBJID.str.slice(2).astype('int') <= 80")


def fit(data=FEV, formula="FEV1 ~ ARMCD + FEV1_BL", fit=None, **options):
    return fev_model(formula, data, **{"degree": "saturated"} | options).fit(**fit or {})


@pytest.mark.parametrize("row", CASE["rows"], ids=lambda row: f"{row['strategy']} {row['delta']}")
def test_the_jackknife_matches_r(row):
    imputed = fit(load("fev")).impute(row["strategy"], reference="PBO", delta=row["delta"])
    assert_allclose(
        imputed.contrast(at=4)[["estimate", "se"]].iloc[0], [row["estimate"], row["se"]], 1e-3
    )
    assert imputed.data.USUBJID.nunique() == CASE["subjects"]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_with_nothing_missing_it_is_the_ancova(strategy):
    data = load("dental").assign(x=lambda d: d.index // 4 % 5)
    res = dental_model(data, "distance ~ group + x").fit()
    ols = smf.ols("distance ~ group + x", data[data.age == 14]).fit()
    table = res.impute(strategy, reference="boys", inference="rubin", reps=2).contrast(at=14)
    assert_allclose(
        table[["estimate", "se", "df"]].iloc[0], [ols.params.iloc[1], ols.bse.iloc[1], 24]
    )
    assert res.impute(strategy, reference="boys").contrast(at=14).estimate[0] == pytest.approx(
        ols.params.iloc[1]
    )


def test_mar_is_the_mmrm_however_the_data_and_the_model_are_written():
    expected = fit().contrast().estimate
    assert_allclose(fit().impute().contrast().estimate, expected, rtol=1e-6)
    absent = FEV[FEV.FEV1.notna() | (FEV.VISITN == 1)].sample(frac=1, random_state=0)
    formula = "FEV1 ~ (ARMCD + FEV1_BL) * AVISIT"
    written = agcm.AGCM.from_formula(formula, absent, subject="USUBJID", time="AVISIT").fit()
    tables = [
        res.impute("copy-increments", reference="PBO").contrast().iloc[:, 2:]
        for res in (fit(), written)
    ]
    assert_allclose(*tables, rtol=1e-5)


def test_with_a_covariance_by_group_a_jump_follows_the_references_regression():
    res = fit(formula="FEV1 ~ ARMCD", fit={"cov_by_group": True})
    Y = res.impute("jump-to-reference", reference="PBO").data.query("ARMCD == 'TRT'")
    means, R = res.estimate().estimate.to_numpy().reshape(2, 4), res.sigma.loc["PBO"].to_numpy()
    dropout = next(rows for _, rows in Y.groupby("USUBJID") if list(rows.imputed) == [0, 0, 0, 1])
    pull = np.linalg.solve(R[:3, :3], R[:3, 3]) @ (dropout.FEV1[:3] - means[1, :3])
    assert dropout.FEV1.iloc[3] == pytest.approx(means[0, 3] + pull)


def test_values_after_an_event_are_analysed_but_do_not_shape_the_model():
    treated = FEV[FEV.ARMCD == "TRT"].USUBJID.unique()[:8]
    events = pd.DataFrame({"time": 4, "strategy": ["copy-reference"] + [None] * 7}, treated)
    late = FEV.USUBJID.isin(treated) & (FEV.VISITN == 4)
    one, two = (
        fit(data).impute("jump-to-reference", reference="PBO", events=events).data
        for data in (FEV, FEV.assign(FEV1=FEV.FEV1 + 50 * late))
    )
    others = ~one.USUBJID.isin(treated)
    assert_allclose(one.FEV1[others], two.FEV1[others], rtol=1e-6)
    assert (two.FEV1 - one.FEV1)[~one.imputed].sum() == pytest.approx(50 * FEV.FEV1[late].count())


@pytest.mark.parametrize("options", [{}, {"inference": "rubin", "reps": 20, "rng": 1}])
def test_at_the_tipping_point_the_p_value_is_alpha(options):
    res = fit()
    imputed = res.impute(reference="PBO", **options)
    point = imputed.tipping_point(at=4, alpha=0.1)["TRT"]
    tipped = res.impute(reference="PBO", delta={"TRT": point}, **options)
    assert tipped.contrast(at=4).pvalue.item() == pytest.approx(0.1)
    assert f"{point:.3g}" in imputed.plot_tipping(4, 0.1).axes[0].get_title("left")


def test_rubins_rules_pool_the_completed_data_on_any_workers():
    options = {"reference": "PBO", "inference": "rubin", "reps": 60, "rng": 3, "delta": 1}
    imputed = fit().impute("jump-to-reference", **options)
    last = imputed.data.query("VISITN == 4").groupby("imputation")
    fits = [smf.ols("FEV1 ~ ARMCD + FEV1_BL", rows).fit() for _, rows in last]
    estimates, within = (
        [f.params.iloc[1] for f in fits],
        np.mean([f.bse.iloc[1] ** 2 for f in fits]),
    )
    total = within + (1 + 1 / 60) * np.var(estimates, ddof=1)
    df = 1 / ((1 - within / total) ** 2 / 59 + 80 / (78 * 77 * within / total))
    row = pickle.loads(pickle.dumps(imputed)).contrast(at=4).iloc[0]
    assert_allclose(
        row[["estimate", "se", "df"]].astype(float), [np.mean(estimates), total**0.5, df]
    )
    assert imputed.data.equals(fit().impute("jump-to-reference", **options, n_jobs=2).data)
    assert "Barnard and Rubin" in words(imputed.summary()) and "+1 in 'TRT'" in words(
        imputed.table()
    )


@as_named
def test_a_failed_refit_is_named_or_counted():
    data = agcm.Scenario({"a": [0], "b": [1]}, range(3), ar1(3)).sample(6, 1)
    res = agcm.AGCM.from_formula(
        "y ~ group",
        data[(data.time < 2) | (data.subject % 6 < 3) & (data.subject < 12)],
        degree="saturated",
    ).fit("reml", cov_struct="us")
    with pytest.raises(agcm.AGCMError, match="no fit without subject 1\\."):
        res.impute()
    res = agcm.AGCM.from_formula(
        "y ~ group", data.query("subject % 6 < 5")[:-1], degree="saturated"
    ).fit()
    with pytest.warns(agcm.AGCMWarning, match="drawn again"):
        res.impute(inference="rubin", reps=100, rng=1)


def test_a_logarithm_is_imputed_on_its_scale_and_undone():
    imputed = fit(formula="np.log(FEV1) ~ ARMCD").impute(reference="PBO")
    means = (
        np.log(imputed.data.query("VISITN == 4").set_index("ARMCD").FEV1).groupby("ARMCD").mean()
    )
    assert_allclose(imputed.estimate(at=4, scale="response").estimate, np.exp(means))


@pytest.mark.parametrize(
    ("data", "options", "call", "message"),
    [
        (FEV, {"cluster": "RACE"}, {}, "clusters"),
        (FEV.assign(VISITN=FEV.VISITN + FEV.WEIGHT / 2), {"degree": 1}, {}, "times differ"),
        (FEV.dropna(), {"formula": "FEV1 ~ ARMCD + WEIGHT"}, {}, "'WEIGHT' is unknown"),
        (FEV, {"missing": "drop-subjects"}, {}, "left out subjects"),
        (FEV, {}, {"strategy": "copy-reference"}, "reference="),
        (FEV, {}, {"delta": 2}, "reference="),
        (FEV, {}, {"events": pd.DataFrame({"time": [2]}, ["nobody"])}, "'nobody'"),
        (FEV, {}, {"events": pd.DataFrame({"time": [2.5]}, ["PT1"])}, "no visit"),
    ],
)
def test_what_does_not_suit_is_refused(data, options, call, message):
    with quietly(), pytest.raises(agcm.AGCMError, match=message):
        fit(data, **options).impute(**call)
