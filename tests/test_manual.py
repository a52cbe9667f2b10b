"""Each row of docs/from-r-and-sas.rst and each difference that it lists, against manual.R."""

import json
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import agcm
from tests.helpers import ROOT, as_named, load

pytestmark = as_named
R = json.loads((ROOT / "tests/reference/manual.json").read_text())
RTOL = 2e-3  # R's optimisers stop short of the maximum


def dental(formula="distance ~ group", **options):
    data = load("dental_missing").assign(w=lambda d: 1 + d.index % 3)
    return agcm.AGCM.from_formula(formula, data, time="age", **options)


def pigs(**options):
    data = load("dietox").query("Time in [1, 4, 8, 12]")
    keys = {"subject": "Pig", "time": "Time", "cluster": "Litter"}
    return agcm.AGCM.from_formula("Weight ~ Evit * Time", data, **keys, **options)


def ovary():
    return agcm.AGCM.from_formula("follicles ~ Time", load("ovary"), subject="Mare", time="Time")


LINE = "distance ~ group * age"
STRUCTURES = ["us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "exp"]
MODELS = {
    "saturated": lambda: dental(degree="saturated").fit("ml").llf,
    "ml": lambda: dental(degree=1).fit("ml").llf,
    "ml, random": lambda: dental(random=0).fit("ml").llf,
    **{name: lambda name=name: dental(LINE).fit(cov_struct=name).llf_reml for name in STRUCTURES},
    "gau": lambda: ovary().fit(cov_struct="gau", nugget=True).llf_reml,
    "lines": lambda: dental(LINE, random=1).fit().llf_reml,
    "blocks": lambda: dental(LINE, random=["1", "0 + age"]).fit().llf_reml,
    "sites": lambda: pigs().fit(cov_struct="ind").llf_reml,
    "nested": lambda: pigs(random=0).fit().llf_reml,
    "sites, us": lambda: pigs().fit("reml").llf_reml,
    **{
        name: lambda terms=terms: dental(LINE, variance=terms).fit(cov_struct="ind").llf_reml
        for name, terms in {"varIdent": "group", "varExp": "age", "varPower": "np.log(age)"}.items()
    },
    "weights": lambda: dental(LINE, random=0, weights="w").fit().llf_reml,
    "weights, us": lambda: dental(LINE, weights="w").fit("reml").llf_reml,
    "by group": lambda: dental(LINE).fit(cov_by_group="group").llf_reml,
}


@pytest.mark.parametrize("name", R["models"])
def test_a_model_has_the_likelihood_of_its_counterparts(name):
    assert_allclose(list(R["models"][name].values()), MODELS[name](), atol=1e-4, rtol=0)


def slope_and_joint_tests(cov_type, **options):
    res = dental(LINE, **options).fit("reml", cov_type=cov_type)
    slope, joint = res.contrast("slope", at=11).iloc[0], res.f_test(np.eye(4)[[1, 3]])
    return {"se": slope.se, "df": slope.df, "fvalue": joint.fvalue, "df_denom": joint.df_denom}


@pytest.mark.parametrize(
    ("name", "cov_type", "options", "different"),
    [
        ("kenward-roger", "kenward-roger", {}, ""),
        ("satterthwaite", "satterthwaite", {}, ""),
        ("lmerTest's Satterthwaite", "satterthwaite", {"random": 1}, ""),
        ("mmrm's Kenward-Roger", "kenward-roger", {}, "se fvalue"),
        ("lmerTest's Kenward-Roger", "kenward-roger", {"random": 1}, "df df_denom"),
        ("robust", "robust", {}, "fvalue df_denom"),
        ("empirical", "empirical", {}, "fvalue df_denom"),
    ],
)
def test_standard_errors_agree_but_where_the_page_says(name, cov_type, options, different):
    found = slope_and_joint_tests(cov_type, **options)
    expected = R["errors"][name]
    unlike = [key for key in found if found[key] != pytest.approx(expected[key], rel=RTOL)]
    assert unlike == different.split(), (found, expected)


FEV = load("fev").dropna().assign(male=lambda d: 1.0 * (d.SEX == "Male"))


@cache
def trial(formula="FEV1 ~ ARMCD * AVISIT + RACE + SEX + FEV1_BL", **options):
    model = agcm.AGCM.from_formula(formula, FEV, subject="USUBJID", time="AVISIT", **options)
    return model.fit(cov_type="satterthwaite")


def means(res=None, **options):
    return (res or trial()).estimate(at="VIS4", **{"margins": "equal"} | options)


def gaps(**options):
    return trial().contrast(at="VIS4", margins="equal", **options)


def assert_rows(table, name):
    for column, expected in R["questions"][name].items():
        # The smallest p-values magnify the optimisers' error.
        atol = 1e-4 if column == "pvalue" else 0
        assert_allclose(table[column], expected, 1e-4 if column == "estimate" else RTOL, atol)


BINARY = "FEV1 ~ ARMCD * AVISIT + ARMCD * male"
LOGARITHM = "FEV1 ~ ARMCD * AVISIT + np.log(FEV1_BL)"
WEIGHTED = "FEV1 ~ ARMCD * AVISIT + RACE + FEV1_BL"
QUESTIONS = {
    "equal": means,
    "pairs": lambda: gaps(reference="TRT"),
    "observed": lambda: means(margins="observed"),
    "of, by": lambda: means(of="SEX", by="ARMCD"),
    "response": lambda: means(trial("np.log(FEV1) ~ ARMCD * AVISIT"), scale="response"),
    "greater": lambda: gaps(alternative="greater", margin=2),
    "less": lambda: gaps(alternative="less", margin=6),
    "greater, delta": lambda: gaps(alternative="greater", margin=-2),
    "less, delta": lambda: gaps(alternative="less", margin=6),
    "equivalence": lambda: gaps(alternative="equivalence", margin=7),
    "slope": lambda: dental(LINE, random=1).fit(cov_type="satterthwaite").estimate("slope", 11),
    "tukey": lambda: gaps(of="RACE", adjust="tukey"),
    "dunnett": lambda: gaps(of="RACE", reference="Asian", adjust="dunnett"),
    "one-sided mvt": lambda: gaps(of="RACE", adjust="tukey", alternative="greater"),
    "one-sided tukey": lambda: gaps(of="RACE", adjust="sidak", alternative="greater"),
    "binary": lambda: means(trial(BINARY.replace("male", "C(male)"))),
    "logarithm": lambda: means(trial(LOGARITHM)),
    "weighted": lambda: means(trial(WEIGHTED, weights="WEIGHT")),
    "weighted, observed": lambda: means(trial(WEIGHTED, weights="WEIGHT"), margins="observed"),
    "lme4, weighted": lambda: means(trial(WEIGHTED, weights="WEIGHT", random=0)),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_question_has_the_answer_of_emmeans(name):
    assert_rows(QUESTIONS[name](), name)


def test_a_number_with_two_values_is_at_its_mean_and_emmeans_takes_their_midpoint():
    res = trial(BINARY)
    assert_rows(means(res, covariates={"male": 0.5}), "binary")
    assert_allclose(means(res).estimate, means(res, covariates={"male": FEV.male.mean()}).estimate)
    assert FEV.male.mean() != pytest.approx(0.5, abs=0.01)


def test_the_default_averages_a_logarithm_and_emmeans_takes_that_of_the_mean():
    res, baselines = trial(LOGARITHM), FEV.groupby("USUBJID").FEV1_BL.first()
    moved = res.params.filter(like="FEV1_BL").item() * (
        np.log(baselines).mean() - np.log(FEV.FEV1_BL.mean())
    )
    expected = np.add(R["questions"]["logarithm"]["estimate"], moved)
    assert_allclose(res.estimate(at="VIS4").estimate, expected, 1e-6)


def test_observed_margins_count_rows_and_emmeans_sums_lme4s_weights():
    res = trial(WEIGHTED, weights="WEIGHT", random=0)
    by_race = means(res, by="RACE").pivot(index="group", columns="RACE", values="estimate")
    counts, sums = FEV.groupby("RACE").size(), FEV.groupby("RACE").WEIGHT.sum()
    assert_allclose(means(res, margins="observed").estimate, by_race @ counts / counts.sum())
    expected = R["questions"]["lme4, weighted, observed"]["estimate"]
    assert_allclose(by_race @ sums / sums.sum(), expected, 1e-6)


def test_the_default_dunnett_of_emmeans_is_an_approximation():
    found = QUESTIONS["dunnett"]().pvalue[0]
    assert 1e-4 < abs(found - R["questions"]["dunnettx"]["pvalue"][0]) < 1e-3


def test_satterthwaites_joint_df_depend_on_how_the_hypothesis_is_written():
    row = dental(LINE).fit(cov_type="satterthwaite").anova().loc["equal curves"]
    expected = R["errors"]["satterthwaite"]
    assert row.fvalue == pytest.approx(expected["fvalue"], rel=RTOL)
    assert 0.1 < abs(row.df_denom - expected["df_denom"]) < 1


def test_mixedlms_fitted_values_are_the_subjects():
    data = load("dental")
    peer = smf.mixedlm(LINE, data, groups="subject").fit()
    res = agcm.AGCM.from_formula(LINE, data, time="age", random=0).fit()
    assert_allclose(res.predict(level="subject"), peer.fittedvalues, 1e-4)
    assert_allclose(res.fittedvalues, peer.predict(data), 1e-6)


def test_type_three_tests():
    table = trial("FEV1 ~ ARMCD * AVISIT + FEV1_BL").anova(typ=3)
    assert table.fvalue.to_dict() == pytest.approx(R["members"]["type_three"], rel=RTOL)
    table = dental(degree="saturated", random=0).fit(cov_type="satterthwaite").anova(typ=3)
    assert_allclose(table.fvalue, list(R["members"]["type_three_wald"].values()), RTOL)


def test_covariances_effects_and_fitted_values():
    members, res = R["members"], dental(LINE, random=1).fit()
    assert_allclose(res.sigma, members["sigma_marginal"], RTOL)
    assert_allclose(res.cov_re, members["cov_re"], RTOL)
    assert_allclose(res.cov_re, members["cov_re_nlme"], RTOL)
    assert_allclose(res.random_effects().loc[members["subjects"]], members["ranef"], atol=1e-4)
    used = res.resid.notna()
    assert_allclose(res.predict(level="subject")[used], members["fitted"], 1e-5)
    assert_allclose(res.fittedvalues[used], members["fitted_marginal"], 1e-5)
    components = dental(LINE, random=0).fit().variance_components()
    assert_allclose(components[["lower", "estimate", "upper"]], members["intervals"], RTOL)
    res = dental(LINE).fit()
    assert_allclose(res.sigma, members["sigma"], RTOL)
    assert_allclose([res.llf_reml, res.aic_reml], [members["llf_reml"], members["aic_reml"]], 1e-6)
