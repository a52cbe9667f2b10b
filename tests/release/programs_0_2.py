"""Programs that use what version 0.2.0 added: each new public member and keyword."""

from functools import cache

import numpy as np
import pandas as pd

import agcm
from tests.helpers import ar1, dental_model, fev_model, load, oxboys_model
from tests.release import programs_0_1
from tests.release.programs_0_1 import dental, from_formula, study

VERSION = "0.2.0"


def clustered():
    """60 subjects in 12 sites, each site with its own line, and a weight for each row."""
    data, rng = study(5, n=60, p=4, groups=2, gaps=0.1), np.random.default_rng(6)
    data["site"], data["sex"] = data.subject // 5, np.where(data.subject % 7 < 3, "f", "m")
    data["size"] = rng.integers(1, 5, len(data))
    site, subject = rng.normal(size=(12, 2))[data.site], rng.normal(size=(60, 2))[data.subject]
    data["y"] += (site + subject)[:, 0] + 0.5 * (site + subject)[:, 1] * (data.time - 2)
    return data


def sites(formula="y ~ group + sex + x", **options):
    return from_formula(formula, clustered(), **options)


def trial(formula, **options):
    data = load("fev")
    return from_formula(formula, data, subject="USUBJID", time="AVISIT", **options)


def wide():
    data, ages = load("dental_wide"), ["age8", "age10", "age12", "age14"]
    options = {"time": "age", "random": 0, "variance": "group", "common_baseline": True}
    return agcm.AGCM.from_wide("distance ~ group", data, ages, **options), None


def noisy():
    data = study(8, groups=2)
    return data.assign(y=data.y + data.w)


def crossover():
    data = study(7, n=20, p=3, groups=1)
    data["drug"] = np.where((data.subject + data.visit) % 2 == 0, "a", "b")
    return from_formula("y ~ drug", data, group=False, random=0)


MODELS = {
    "intercepts": (lambda: dental(random=0), {}),
    "lines, ml": (lambda: dental("dental_missing", random=1), {"method": "ml"}),
    "lines, conditional": (lambda: dental(random="age"), {"cov_type": "conditional"}),
    "blocks": (lambda: sites(random=["1", "0 + time"]), {"cov_type": "satterthwaite"}),
    "profile": (lambda: (oxboys_model(random="profile"), load("oxboys")), {}),
    "intercepts, ar1": (
        lambda: from_formula("y ~ group", study(13, n=60, p=6), degree=2, random=0),
        {"cov_struct": "ar1"},
    ),
    "clusters": (lambda: sites(random=1, cluster="site"), {}),
    "clusters, us": (lambda: sites(cluster="site"), {}),
    "clusters' lines": (
        lambda: sites(random=0, cluster="site", cluster_random=1),
        {"cov_type": "robust"},
    ),
    "variance": (lambda: dental("dental_missing", random=0, variance="group"), {}),
    "weights": (lambda: sites(random=1, weights="size"), {}),
    "nugget": (lambda: from_formula("y ~ group", noisy()), {"cov_struct": "exp", "nugget": True}),
    "gau": (lambda: from_formula("y ~ group", study(9, jitter=0.2)), {"cov_struct": "gau"}),
    "by a column": (lambda: sites(), {"cov_struct": "cs", "cov_by_group": "sex"}),
    "empirical": (lambda: dental("dental_missing"), {"cov_type": "empirical"}),
    "visits in the formula": (lambda: trial("FEV1 ~ ARMCD * AVISIT + FEV1_BL + SEX"), {}),
    "time in the formula": (
        lambda: sites("y ~ group * (time + I(time**2)) + sex * group + x", random=1),
        {},
    ),
    "log": (lambda: dental(formula="np.log(distance) ~ group * age", random=0), {}),
    "common baseline": (
        lambda: dental("dental_missing", degree="saturated", common_baseline=True),
        {},
    ),
    "wide": (wide, {}),
    "no groups": (crossover, {}),
}


def _other_factor(res):
    return next((n for n in ("sex", "SEX", "drug") if n in "".join(res.params.index)), "group")


def _last(res):
    return res.model.times[-1]


def _new_rows(res, data):
    """Rows of subjects that the fit has seen, or its own rows where the data were wide."""
    return None if data is None else data.tail(9)


EARLIER = """params bse df_denom sigma sigma_bse fittedvalues resid_normalized method cov_struct
    cov_type llf aic llf_reml aic_reml df_model anova lack_of_fit estimate contrast contrast(auc)
    estimate(slope) f_test influence diagnose simulate forecast model.groups"""
CONTRASTS = {
    "greater": {"alternative": "greater", "margin": -0.5},
    "less": {"alternative": "less"},
    "equivalence": {"alternative": "equivalence", "margin": (-2, 3)},
    "family": {"adjust": "holm", "family": "all"},
    "equal": {"margins": "equal"},
    "response": {"scale": "response"},
    "average": {"what": "average"},
}
MEMBERS = {
    **{name: programs_0_1.MEMBERS[name] for name in EARLIER.split()},
    "variance_components": lambda res, data: res.variance_components(0.1),
    "cov_re": lambda res, data: res.cov_re,
    "anova(3)": lambda res, data: res.anova(typ=3),
    **{
        f"random_effects({level})": lambda res, data, level=level: res.random_effects(level)
        for level in ("subject", "cluster")
    },
    **{
        f"predict({level})": lambda res, data, level=level: res.predict(level=level)
        for level in ("subject", "cluster")
    },
    **{
        f"get_prediction({level})": lambda res, data, level=level: res.get_prediction(
            _new_rows(res, data), level=level
        ).summary_frame(0.1)
        for level in ("population", "subject", "cluster")
    },
    **{
        f"estimate({margins})": lambda res, data, margins=margins: res.estimate(margins=margins)
        for margins in ("equal", "observed")
    },
    "estimate(response)": lambda res, data: res.estimate(scale="response"),
    "estimate(average)": lambda res, data: res.estimate("average"),
    "estimate(of)": lambda res, data: res.estimate(at=_last(res), of=_other_factor(res)),
    "contrast(of)": lambda res, data: res.contrast(at=_last(res), of=_other_factor(res)),
    "contrast(by)": lambda res, data: res.contrast(at=_last(res), by=_other_factor(res)),
    **{
        f"contrast({name})": lambda res, data, options=options: res.contrast(**options)
        for name, options in CONTRASTS.items()
    },
    "table": lambda res, data: res.table().tables,
    "table(change)": lambda res, data: res.table(what="change", margins="equal").tables[0],
    "compare_lr_test(reml)": lambda res, data: list(
        res.compare_lr_test(res.model.fit("reml", cov_struct="ind"), method="reml")
    ),
}


@cache
def _dropouts():
    """A trial of two arms with a covariate, dropout and gaps."""
    data = study(10, n=24, p=3, groups=2, gaps=0.08, dropout=0.35)
    return agcm.AGCM.from_formula("y ~ group + x", data, degree="saturated")


def _imputed(strategy="mar", fit=None, **options):
    done = _dropouts().fit(**fit or {}).impute(strategy, reference="g00", **options)
    tables = [done.table().tables, done.summary().tables[0]]
    return [done.data, done.estimate(), done.contrast("change"), done.tipping_point(), *tables]


def _events():
    time = _dropouts().times[1]
    strategies = ["jump-to-reference", "copy-reference", "mar"]
    return pd.DataFrame({"time": time, "strategy": strategies}, pd.Index([1, 3, 5], name="subject"))


def _outcomes(gaps):
    data = study(11, n=24, p=4, groups=2)
    noise = np.random.default_rng(12).normal(size=(len(data), 2))
    data["a"], data["b"], data["flat"] = data.y + noise[:, 0], np.exp(noise[:, 1]), 1.0
    data.loc[data.index[3::11] if gaps else [], "b"] = np.nan
    return data


def _many(gaps=False, stacked=False, **options):
    data, names = _outcomes(gaps), ["y", "a", "b", "flat"]
    if stacked:
        data = data.melt(["subject", "group", "time"], names, "assay", "value")
    many = agcm.fit_many("value ~ group", data, "assay" if stacked else names, **options)
    tests = [many.anova(), many.anova(typ=3), many.lack_of_fit(), many.best_degrees()]
    estimates = [many.estimate("change"), many.contrast(adjust="holm", family="all")]
    singles = [list(many), len(many), many.failed.index, many["b"].params]
    return [many.params, many.bse, many.pvalues, *tests, *estimates, *singles]


def _plan(dropout=0.0, **options):
    curves = {"placebo": {0: 4, 1: 5, 3: 5.5}, "drug": {0: 4, 1: 5.4, 3: 6.3}}
    return agcm.Scenario(curves, [0, 1, 3], ar1(3, 0.5), dropout, **options)


def _unequal_plan():
    sigma = {"a": ar1(3, 0.5), "b": 2 * ar1(3, 0.3)}
    return agcm.Scenario({"a": [1, 1], "b": [1, 1.5]}, [0, 1, 2], sigma, {"a": 0.1, "b": 0.3})


def _from_pilot(res, *arguments, **options):
    plan = agcm.Scenario.from_results(res, *arguments, **options)
    size = plan.sample_size("parallel curves")
    return [plan.curves, plan.times, plan.sigma, plan.dropout, plan.common_baseline, size]


def _selected():
    model = dental_model(load("dental_missing"), random=0)
    return [model.aic_table([1, 2], criterion="aic"), model.select_degree([1, 2]).model.degree]


LAST = {"at": 3, "alternative": "greater"}
OTHERS = {
    **{
        f"impute({strategy})": lambda strategy=strategy: _imputed(strategy)
        for strategy in ("mar", "jump-to-reference", "copy-reference", "copy-increments")
    },
    "impute(by group)": lambda: _imputed(
        "jump-to-reference", {"cov_struct": "cs", "cov_by_group": True}
    ),
    "impute(delta)": lambda: _imputed(delta={"g00": 0.5, "g01": -1}),
    "impute(events)": lambda: _imputed("copy-increments", events=_events()),
    "impute(rubin)": lambda: _imputed("copy-reference", inference="rubin", reps=8, rng=1),
    "fit_many": _many,
    "fit_many(gaps)": lambda: _many(gaps=True, random=0),
    "fit_many(stacked)": lambda **options: _many(stacked=True, degree=2, **options),
    "sample_size": lambda: _plan().sample_size("parallel curves"),
    "sample_size(contrast)": lambda: _plan([0, 0.2, 0.3]).sample_size(LAST, 0.9, 0.025, ratio=2),
    "sample_size(baseline)": lambda: _plan(0.2, common_baseline=True).sample_size({"at": 3}),
    "sample_size(by group)": lambda: _unequal_plan().sample_size(
        "equal curves", ratio={"a": 1, "b": 1.5}, degree="saturated"
    ),
    "sample(by group)": lambda: _unequal_plan().sample({"a": 4, "b": 6}, rng=1),
    "power(contrast)": lambda: _plan().power(LAST, {"placebo": 12, "drug": 20}, reps=200, rng=1),
    "power(baseline)": lambda: _plan(common_baseline=True).power({"at": 3}, 15, reps=20, rng=1),
    "from_results(times)": lambda: _from_pilot(
        dental_model(random=1).fit(), 0.2, times=[8, 11, 14]
    ),
    "from_results(baseline)": lambda: _from_pilot(dental_model(common_baseline=True).fit()),
    "from_results(covariates)": lambda: _from_pilot(fev_model(degree="saturated").fit(), 0.1),
    "from_results(dropout)": lambda: _from_pilot(_dropouts().fit()),
    "aic_table(random)": _selected,
    "aic_table(nugget)": lambda: from_formula("y ~ group", noisy())[0].aic_table(
        [1, 2], criterion="bic", cov_struct="ar1", nugget=True
    ),
}
