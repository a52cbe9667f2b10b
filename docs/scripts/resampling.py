"""Draw studies from real subjects, and count how often the default intervals hold the truth.

A data set's complete subjects are the population. The true curve of a degree is the least-squares
one through their means, and both groups of a study come from them, so every rejection is false.
"""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed
from relabelling import DATA, percentages
from scipy import special

import agcm

# Every file with three visits or more and 14 complete subjects: subject, time and response.
SETS = {
    "bcva": (["USUBJID"], "VISITN", "BCVA_CHG"),
    "bodyweight": (["Rat"], "Time", "weight"),
    "chickweight": (["Chick"], "Time", "weight"),
    "dental": (["subject"], "age", "distance"),
    "dietox": (["Pig"], "Time", "Weight"),
    "fev": (["USUBJID"], "VISITN", "FEV1"),
    "litters": (["id"], "week", "y"),
    "loblolly": (["Seed"], "age", "height"),
    "oxboys": (["Subject"], "Occasion", "height"),
    "sitka": (["tree"], "Time", "size"),
    "soybean": (["Plot"], "Time", "weight"),
    "split_plot": (["block", "water", "variety"], "week", "height"),
    "subsamples": (["id"], "day", "y"),
}
# Added to each value, in standard deviations of its visit, so that no two subjects are the same.
NOISE = 0.02
# The share of average subjects who leave, and the log odds of leaving per SD of the last value.
LOST, SELECTION = 0.25, -0.75
HYPOTHESES = ["equal curves", "parallel curves"]


def population(name):
    """The complete subjects' values, and their times. Replicates are averaged."""
    subject, time, response = SETS[name]
    data = pd.read_csv(DATA / f"{name}.csv")
    if name == "soybean":  # each year has its own days
        data = data[data["Year"] == 1989]
    wide = data.pivot_table(response, subject, time).dropna()
    return wide.to_numpy(), wide.columns.to_numpy(float)


def draw(values, times, n, dropout, rng):
    sd, p = values.std(axis=0), len(times)
    Y = values[rng.integers(len(values), size=n)] + NOISE * sd * rng.standard_normal((n, p))
    hazard = special.logit(1 - (1 - LOST) ** (1 / (p - 1)))
    chances = special.expit(hazard + SELECTION * (Y - values.mean(axis=0)) / sd)
    for visit in range(p - 1) if dropout else ():
        Y[rng.random(n) < chances[:, visit], visit + 1 :] = np.nan
    subject, visit = np.divmod(np.arange(Y.size), p)
    group = np.where(subject % 2, "a", "b")
    study = pd.DataFrame({"subject": subject, "group": group, "time": times[visit], "y": Y.ravel()})
    return study.dropna()


def resample(name, degree, n, dropout, reps):
    """The worst coverage at any visit of a mean and of a slope, and the worse test's size."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    (values, times), rng = population(name), np.random.default_rng([degree, n, dropout])
    curve = np.polynomial.Polynomial.fit(times, values.mean(axis=0), degree)
    truths = {"mean": curve(times), "slope": curve.deriv()(times)}
    covered, pvalues = {what: [] for what in truths}, []
    for _ in range(reps):
        with suppress(agcm.AGCMError):
            study = draw(values, times, n, dropout, rng)
            res = agcm.AGCM.from_formula("y ~ group", study, degree=degree).fit()
            pvalues.append(res.anova()["pvalue"].reindex(HYPOTHESES))
            for what, truth in truths.items():
                ends = res.estimate(what, times)[["lower", "upper"]].to_numpy().T
                lower, upper = ends.reshape(2, 2, -1)
                covered[what].extend((lower < truth) & (truth < upper))
    row = {"data": name, "degree": degree, "n": n, "dropout": dropout, "fits": len(pvalues)}
    row |= {what: 100 * np.mean(hits, axis=0).min() for what, hits in covered.items()}
    return pd.DataFrame([row | {"size": percentages(pvalues).max()}])


def tasks(reps):
    return [
        delayed(resample)(name, degree, n, dropout, reps)
        for name in SETS
        for degree in (1, 2)
        for n in (20, 50)
        for dropout in (False, True)
    ]


def table(rates):
    """A row for each data set and degree, with mean / slope / size in each cell."""
    cells = [f"{r.mean:.0f} / {r.slope:.0f} / {r.size:.1f}" for r in rates.itertuples()]
    column = rates["n"].astype(str) + np.where(rates["dropout"], ", dropout", " subjects")
    rows = rates.assign(cell=cells, column=column).rename(columns=str.capitalize)
    wide = rows.pivot(index=["Data", "Degree"], columns="Column", values="Cell")
    return wide[column.unique()].reset_index()


def headline(rates):
    return (
        f"Over {len(rates)} cells, intervals cover at least {rates['mean'].min():.1f}% for a mean "
        f"and {rates['slope'].min():.1f}% for a slope, and tests reject at most "
        f"{rates['size'].max():.1f}%."
    )
