"""Programs that users could have written against version 0.1.0: each member, on many models."""

import numpy as np

import agcm
from tests.helpers import (
    ROOT,
    ar1,
    chick_model,
    dental_model,
    fev_model,
    load,
    oxboys_model,
    random_study,
)

VERSION = "0.1.0"
STRUCTURES = "us ind cs csh ar1 ar1h toep toeph ad adh exp random_slope".split()  # noqa: SIM905
MIXED = {"girls": 1, "boys": 3}


def study(seed, **options):
    return random_study(np.random.default_rng(seed), **{"n": 45} | options)


def from_formula(formula, data, **options):
    return agcm.AGCM.from_formula(formula, data, **options), data


def from_matrices(orthogonal):
    Y = load("dental").pivot(index="subject", columns="age", values="distance")
    boy, Z = np.arange(27) < 16, np.vander([8, 10, 12, 14], 3, increasing=True)
    X = [~boy, boy] if orthogonal else [np.column_stack([~boy, boy]), boy]
    return agcm.AGCM.from_matrices(Y, X, [Z[:, :2], Z if orthogonal else Z[:, 2:]]), None


def dental(name="dental", **options):
    return dental_model(load(name), **options), load(name)


def fev(formula, **options):
    return fev_model(formula, **options), load("fev")


def wide():
    data, ages = load("dental_wide"), ["age8", "age10", "age12", "age14"]
    return agcm.AGCM.from_wide("distance ~ group", data, ages, time="age", degree=MIXED), data


def pigs(formula, **options):
    return from_formula(formula, load("dietox"), subject="Pig", time="Time", **options)


# Each is a function that gives the model and its data, and the arguments of fit().
MODELS = {
    "dental": (lambda: dental(degree=MIXED), {}),
    "dental, lines": (lambda: dental(time_origin=11), {}),
    "dental, saturated": (lambda: dental(degree="saturated"), {}),
    "dental, profile": (lambda: dental(profile={"boys": "np.log(age)"}, degree={"girls": 2}), {}),
    "dental, log": (lambda: dental(formula="np.log(distance) ~ group", degree=2), {}),
    "dental, one group": (lambda: dental(formula="distance ~ 1"), {}),
    "dental, wide": (wide, {}),
    "dental, complete subjects": (lambda: dental("dental_missing", missing="drop-subjects"), {}),
    "matrices": (lambda: from_matrices(True), {}),
    "matrices, not orthogonal": (lambda: from_matrices(False), {}),
    **{
        f"dental, {kind}": (lambda: dental(degree=MIXED), {"cov_type": kind})
        for kind in ("asymptotic", "as-printed", "robust", "satterthwaite", "kenward-roger")
    },
    "gaps": (lambda: dental("dental_missing", degree={"girls": 1, "boys": 2}), {}),
    "gaps, ml": (lambda: dental("dental_missing"), {"method": "ml"}),
    "gaps, robust": (lambda: dental("dental_missing"), {"cov_type": "robust"}),
    "gaps, by group": (lambda: dental("dental_missing"), {"method": "reml", "cov_by_group": True}),
    **{
        f"gaps, {name}": (lambda: dental("dental_missing"), {"method": "reml", "cov_struct": name})
        for name in STRUCTURES
    },
    "fev": (lambda: fev("FEV1 ~ ARMCD + FEV1_BL + SEX", degree="saturated"), {}),
    "fev, crossed": (lambda: fev("FEV1 ~ ARMCD * FEV1_BL + RACE", covariate_degree=0), {}),
    "fev, by group": (lambda: fev("FEV1 ~ ARMCD"), {"cov_struct": "ar1h", "cov_by_group": True}),
    "chicks": (lambda: (chick_model(degree="saturated"), load("chickweight")), {}),
    "chicks, spline": (
        lambda: (chick_model(profile="bs(Time, df=4)"), load("chickweight")),
        {"cov_struct": "ad"},
    ),
    "oxboys, visits": (
        lambda: (oxboys_model(visit="Occasion", degree=4), load("oxboys")),
        {"method": "reml", "cov_struct": "us"},
    ),
    "oxboys, fallback": (lambda: (oxboys_model(degree=1), load("oxboys")), {}),
    "pigs, cells": (lambda: pigs("Weight ~ Evit * Cu", group="Evit:Cu", degree=3), {}),
    "pigs, shared": (lambda: pigs("Weight ~ Evit + Cu", degree=2), {"cov_struct": "exp"}),
    "varying covariate": (lambda: from_formula("y ~ group + x + w", study(1), degree=2), {}),
    "covariate, two-stage": (lambda: from_formula("y ~ group + x", study(2), degree=2), {}),
    "irregular": (
        lambda: from_formula("y ~ group", study(3, jitter=0.3), degree=2),
        {"cov_struct": "random_slope"},
    ),
    "irregular, exp": (
        lambda: from_formula("y ~ group * x", study(4, jitter=0.3, gaps=0.1), degree=2),
        {"cov_struct": "exp", "cov_type": "robust"},
    ),
}


def _contrast_results(test):
    return [test.statistic if test.distribution != "t" else test.tvalue, test.pvalue, test.df_denom]


def _last_two(res):
    return np.eye(res.df_model)[-2:]


def _mv_test(res):
    block = res.model.blocks[0]
    C, V = np.eye(block.X.shape[1]), np.eye(block.Z.shape[1])[1:]
    test = res.mv_test(C, V, block=res.model.groups[0])
    return [test.z, test.chi2, test.pvalue_asymptotic, test.table]


def _forecast(res, data):
    future = data.head(12).copy()
    future.loc[future.index[2::4], res.model.endog_names.split("(")[-1].rstrip(")")] = np.nan
    return res.forecast(future, alpha=0.1)


def _lr_test(res):
    return list(res.compare_lr_test(res.model.fit("ml", cov_struct="ind")))


ATTRIBUTES = """params bse tvalues pvalues df_denom theta sigma sigma_bse fittedvalues resid
    resid_normalized nobs n_subjects df_model df_resid method cov_struct cov_type rmss aic_rmss llf
    aic bic llf_reml aic_reml"""
METHODS = """conf_int cov_params summary_frame anova lack_of_fit estimate contrast predict influence
    diagnose"""
MEMBERS = {
    **{name: lambda res, data, name=name: getattr(res, name) for name in ATTRIBUTES.split()},
    **{name: lambda res, data, name=name: getattr(res, name)() for name in METHODS.split()},
    **{
        f"model.{name}": lambda res, data, name=name: getattr(res.model, name)
        for name in ("groups", "times", "degree", "exog_names", "endog_names")
    },
    **{
        f"{call}({what})": lambda res, data, call=call, what=what: getattr(res, call)(what)
        for call in ("estimate", "contrast")
        for what in ("slope", "change", "auc")
    },
    **{
        f"contrast({adjust})": lambda res, data, adjust=adjust: res.contrast(
            at=res.model.times[-1], reference=res.model.groups[-1], adjust=adjust, alpha=0.1
        )
        for adjust in ("tukey", "dunnett", "holm", "sidak")
    },
    "model.blocks": lambda res, data: [[block.X, block.Z] for block in res.model.blocks],
    "model.describe": lambda res, data: res.model.describe(),
    "summary": lambda res, data: res.summary(alpha=0.1).tables[1],
    "t_test": lambda res, data: _contrast_results(res.t_test((_last_two(res), [0.1, 0.2]))),
    "f_test": lambda res, data: _contrast_results(res.f_test(_last_two(res))),
    "wald_test": lambda res, data: _contrast_results(res.wald_test(_last_two(res))),
    "mv_test": lambda res, data: _mv_test(res),
    "estimate(covariates)": lambda res, data: res.estimate(covariates={"x": 1}),
    "predict(exog)": lambda res, data: res.predict(data.tail(9)),
    "get_prediction": lambda res, data: res.get_prediction(data.tail(9)).summary_frame(0.1),
    "forecast": _forecast,
    "compare_lr_test": lambda res, data: _lr_test(res),
    "simulate": lambda res, data: res.simulate(rng=1),
}


def _plan(dropout=0.0):
    curves = {"placebo": [4, 2], "drug": [4, 2.5, 0.3]}
    return agcm.Scenario(curves, [-1, -0.5, 0.5, 1], ar1(4, 0.5), dropout)


def _scenario(res):
    plan = agcm.Scenario.from_results(res)
    return [plan.curves, plan.times, plan.sigma, plan.dropout]


def _selected(model, **options):
    res = model.select_degree(**options)
    return [res.model.degree, res.method, res.cov_struct, res.params]


def _compare():
    model = dental_model(load("dental_missing"))
    return agcm.compare({name: model.fit(cov_struct=name) for name in ("us", "cs", "ar1h")})


OTHERS = {
    **{
        f"aic_table({name}, {criterion})": lambda name=name, criterion=criterion: dental_model(
            load(name)
        ).aic_table([1, 2, "saturated"], criterion=criterion)
        for name in ("dental", "dental_missing")
        for criterion in ("aic_rmss", "aic", "bic")
    },
    "aic_table(top)": lambda: pigs("Weight ~ Cu")[0].aic_table(top=4, cov_struct="ar1"),
    "select_degree": lambda: _selected(dental_model(), criterion="aic"),
    "select_degree(gaps)": lambda: _selected(fev_model("FEV1 ~ ARMCD"), criterion="bic"),
    "compare": _compare,
    "load_dental": agcm.datasets.load_dental,
    **{
        f"read_table({name})": lambda name=name: agcm.read_table(ROOT / "data" / f"{name}.csv")
        for name in ("dental_wide", "fev", "dietox")
    },
    "sample": lambda: _plan(0.3).sample(6, rng=1),
    "power": lambda: _plan().power("equal curves", [8, 20], reps=300, rng=1),
    "power(constraint)": lambda: _plan().power("group[drug]:time^2 = 0", 9, reps=300, rng=2),
    "power(dropout)": lambda: _plan(0.2).power("parallel curves", 40, reps=40, rng=1),
    "aic_study": lambda: _plan().aic_study({"a": 1, "b": 2}, 10, reps=200, rng=1),
    "aic_study(dropout)": lambda: _plan(0.2).aic_study({"a": 1, "b": 2}, 30, reps=30, rng=1),
    "from_results": lambda: _scenario(dental_model(degree=MIXED).fit()),
    "from_results(dropout)": lambda: _scenario(chick_model(degree="saturated").fit()),
}
