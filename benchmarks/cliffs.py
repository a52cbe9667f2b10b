"""Ordinary work that is large in one direction: long series, trials, screens, sites, plates."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import agcm
from benchmarks import peers
from benchmarks.clock import by_turns, peak_bytes, seconds
from benchmarks.rscript import rscript
from benchmarks.scale import study


def diary(n, days):
    """A random line and autoregressive errors, with a tenth of the days missing."""
    rng, data = np.random.default_rng(0), study(n, days)
    level, slope = rng.normal(size=(2, n))[:, data["subject"]]
    errors = lfilter([1], [1, -0.6], rng.normal(size=(n, days))).ravel()
    data["y"] = level + (1 + slope) * data["time"] / days + errors
    return data[rng.random(len(data)) > 0.1]


def fit_diary(data):
    return agcm.AGCM.from_formula("y ~ group", data, random=1).fit(cov_struct="ar1")


def with_sites(n, sites):
    data = study(n, 5, dropout=0.2).assign(site=lambda d: d["subject"] // 2 % sites)
    return data.assign(y=data["y"] + np.sin(data["site"]))


def fit_sites(data):
    return agcm.AGCM.from_formula("y ~ group + C(site)", data).fit()


def summary_in_fits(fit):
    return seconds(lambda res: str(res.summary()), fit) / seconds(fit)


def long_series():
    data = diary(100, 100)
    own = seconds(lambda: fit_diary(data).pvalues)
    for peer, llf in rscript("mixed.R", data, "serial"):
        assert fit_diary(data).llf_reml > float(llf) - 1e-3
        yield (
            "A random line with ``ar1``, 100 subjects × 100 days: ``lme`` over agcm",
            float(peer) / own,
        )
    yield "Its summary, in fits", summary_in_fits(partial(fit_diary, data))
    short, long = by_turns([partial(fit_diary, diary(30, days)) for days in (100, 1_000)], 3)
    yield "30 subjects, from 100 days to 1,000: time", long / short


def jackknife():
    def whole(res, reference):
        return res.impute("jump-to-reference", reference=reference).contrast()

    data = pd.read_csv(peers.HERE.parent / "data" / "fev.csv")
    keys = {"subject": "USUBJID", "time": "VISITN", "degree": "saturated"}
    res = agcm.AGCM.from_formula("FEV1 ~ ARMCD + FEV1_BL", data, **keys).fit()
    for (peer,) in rscript("jackknife.R", data):
        own = seconds(partial(whole, res, "PBO"))
        yield "A jackknife of fev: mmrm's refits alone, over agcm", float(peer) / own
    trials = [study(n, 5, dropout=0.3) for n in (200, 2_000)]
    fits = [agcm.AGCM.from_formula("y ~ group", data, degree="saturated").fit() for data in trials]
    small, large = by_turns([partial(whole, res, "g0") for res in fits], 3)
    yield "A jackknife, from 200 subjects to 2,000: time", large / small


def screens(n_outcomes=300, n_looped=50):
    data, rng = study(40, 5), np.random.default_rng(0)
    level, slope = rng.normal(size=(2, 40, n_outcomes))[:, data["subject"]]
    noise = rng.normal(size=level.shape)
    for degree in (0, 1):
        Y = pd.DataFrame(level + 0.3 * degree * slope * data[["time"]].to_numpy() + noise)

        def looped(Y=Y, degree=degree):
            frames = (data.assign(y=Y[name]) for name in range(n_looped))
            return [
                agcm.AGCM.from_formula("y ~ group", d, random=degree).fit().anova() for d in frames
            ]

        def together(Y=Y, degree=degree):
            return agcm.fit_many("y ~ group", data, Y, random=degree).anova()

        loop, many = by_turns([looped, together], 3)
        yield (
            f"{n_outcomes} outcomes with ``random={degree}``: a loop over ``fit_many``",
            loop / many * n_outcomes / n_looped,
        )


def many_sites():
    data = with_sites(3_000, 300)
    own = seconds(lambda: fit_sites(data).pvalues)
    for (peer,) in rscript("mixed.R", data, "sites"):
        yield (
            "300 sites as a factor, 3,000 subjects: ``lmer`` with a random line, over agcm",
            float(peer) / own,
        )
    yield "Its summary, in fits", summary_in_fits(partial(fit_sites, data))
    alike = study(600, 6, dropout=0.2).assign(site=lambda d: d["subject"] // 2 % 30)
    alike["y"] -= alike.groupby("site")["y"].transform("mean")
    build = partial(agcm.AGCM.from_formula, "y ~ group", alike, random=1, cluster="site")
    yield (
        "30 clusters whose variance is zero: the summary, in fits",
        summary_in_fits(lambda: build().fit()),
    )


def plate(n_groups):
    """Three wells of each group, read 25 times."""
    rng, (well, time) = np.random.default_rng(0), np.divmod(np.arange(3 * n_groups * 25), 25)
    of_groups = rng.normal([1, 11, 0.45], [0.1, 1, 0.03], (n_groups, 3))
    of_wells = of_groups.repeat(3, axis=0) + rng.normal(0, [0.04, 0.3, 0.015], (3 * n_groups, 3))
    top, middle, rate = of_wells[well].T
    y = top / (1 + np.exp(-rate * (time - middle))) + rng.normal(0, 0.02, len(time))
    return pd.DataFrame({"subject": well, "group": (well // 3).astype(str), "time": time, "y": y})


def plates():
    def fit(data):
        return agcm.AGCM.from_formula("y ~ group", data, curve="logistic").fit()

    small, large = partial(fit, plate(32)), partial(fit, plate(96))
    yield "A logistic plate of 32 groups × 3 wells: the summary, in fits", summary_in_fits(small)
    memory = [peak_bytes(lambda fit=fit: fit().summary()) for fit in (small, large)]
    yield "Its fit and summary, from 32 groups to 96: memory", memory[1] / memory[0]


def replicates():
    def fit(data):
        return agcm.AGCM.from_formula("y ~ group", data, degree=3, random=3, replicates=True).fit()

    def twice(data):
        again = data["y"] + np.random.default_rng(1).normal(0, 0.5, len(data))
        return pd.concat([data, data.assign(y=again)], ignore_index=True)

    short, long = by_turns([partial(fit, twice(study(30, times))) for times in (10, 100)], 2)
    yield "Replicates with a random cubic, from 10 times to 100: time", long / short
