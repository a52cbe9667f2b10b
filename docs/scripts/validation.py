"""Measure error rates by simulation, and write every table of docs/validation.rst.

It uses agcm's public interface alone, and draws its own data.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from tabulate import tabulate
from tqdm import tqdm

import agcm

SIZES = (5, 10, 20, 50, 100)
INTERCEPT, SLOPE = 17, 0.5
DEGREE = {"a": 1, "b": 2}
EQUAL_CURVES = "group[a] = group[b], group[a]:time = group[b]:time, group[b]:time^2 = 0"
CONDITIONS = ("normal", "heavy", "skewed", "unequal", "dropout", "visits")
FITS = {
    "rao-khatri": {"method": "two-stage"},
    "asymptotic": {"method": "two-stage", "cov_type": "asymptotic"},
    "as-printed": {"method": "two-stage", "cov_type": "as-printed"},
    "robust": {"method": "two-stage", "cov_type": "robust"},
    "kenward-roger": {"method": "reml"},
    "satterthwaite, REML": {"method": "reml", "cov_type": "satterthwaite"},
    "robust, REML": {"method": "reml", "cov_type": "robust"},
    "satterthwaite, ML": {"method": "ml"},
}
BY_GROUP = {"kenward-roger, by group": {"method": "reml", "cov_by_group": True}}
DEFAULTS = ("rao-khatri", "kenward-roger")
CRITERIA = ("aic_rmss", "aic", "bic")


def errors(condition, n, p, rng):
    shocks = rng.standard_normal((2 * n, p))
    if condition == "heavy":
        shocks /= np.sqrt(rng.chisquare(5, (2 * n, 1)) / 3)
    if condition == "skewed":
        shocks = rng.exponential(size=(2 * n, p)) - 1
    if condition == "unequal":
        shocks[:n] *= 2
    position = np.linspace(0, 3, p)
    correlation = 0.4 + 0.6 * 0.5 ** np.abs(position[:, None] - position)
    sd = np.linspace(2, 2.6, p)
    return shocks @ np.linalg.cholesky(correlation * np.outer(sd, sd)).T


def draw(condition, n, rng):
    times = np.linspace(8, 14, 8 if condition == "visits" else 4)
    E = errors(condition, n, len(times), rng)
    Y = INTERCEPT + SLOPE * times + E
    for visit in (1, 2) if condition == "dropout" else ():
        leaves = rng.random(2 * n) < special.expit(-2 - 0.75 * (E[:, visit] - E[:, 0]))
        Y[leaves, visit + 1 :] = np.nan
    subject, visit = np.divmod(np.arange(Y.size), len(times))
    group = pd.Categorical.from_codes(subject // n, list(DEGREE))
    return pd.DataFrame({"subject": subject, "group": group, "time": times[visit], "y": Y.ravel()})


def outcome(data, models, options):
    """Whether the interval covers the slope, and whether the test rejects. NaN if refused."""
    missing = "drop-subjects" if options["method"] == "two-stage" else "drop"
    try:
        if missing not in models:
            models[missing] = agcm.AGCM.from_formula(
                "y ~ group", data, degree=DEGREE, missing=missing
            )
        res = models[missing].fit(**options)
        lower, upper = res.conf_int().loc["group[a]:time"]
        pvalue = res.f_test(EQUAL_CURVES).pvalue
    except agcm.AGCMError:
        return np.nan, np.nan
    return float(lower < SLOPE < upper), np.nan if np.isnan(pvalue) else float(pvalue < 0.05)


def error_rates(condition, n, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng = np.random.default_rng([CONDITIONS.index(condition), n])
    fits, rows = FITS | (BY_GROUP if condition == "unequal" else {}), []
    for _ in range(reps):
        data, models = draw(condition, n, rng), {}
        rows += [(condition, n, name, *outcome(data, models, fit)) for name, fit in fits.items()]
    return pd.DataFrame(rows, columns=["condition", "n", "fit", "coverage", "size"])


def choices(cubic, rho, n, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    lags = np.abs(np.arange(4)[:, None] - np.arange(4))
    plan = agcm.Scenario({"placebo": [4, 2], "drug": cubic}, [-1, -0.5, 0.5, 1], rho**lags)
    rng, rows = np.random.default_rng(n), []
    for _ in range(reps):
        table = agcm.AGCM.from_formula("y ~ group", plan.sample(n, rng)).aic_table()
        rows += [(f"{cubic}, {rho}", c, n, table[c].idxmin() == (1, 3)) for c in CRITERIA]
    return pd.DataFrame(rows, columns=["cubic, ρ", "criterion", "n", "found"])


def percent(flags):
    """A rate and its Monte Carlo standard error, marked if over 1% of the studies were refused."""
    rate, used = flags.mean(), flags.count()
    if used == 0:
        return "n/a"
    mark = " †" * int(used < 0.99 * len(flags))
    return f"{100 * rate:.1f} ({100 * np.sqrt(rate * (1 - rate) / used):.1f}){mark}"


def by_size(rows, keys, column):
    cells = rows.groupby([*keys, "n"], sort=False)[column].agg(percent)
    return cells.unstack(sort=False).rename(columns="n = {}".format).reset_index()


def as_rst(table):
    return tabulate(table, "keys", "rst", disable_numparse=True, showindex=False)


def condition_text(rows):
    titles = {"coverage": "Coverage, %", "size": "Size, %"}
    parts = [
        as_rst(by_size(rows, ["fit"], column).rename(columns={"fit": title}))
        for column, title in titles.items()
    ]
    refused = rows["size"].isna().groupby([rows["n"], rows["fit"]], sort=False).sum()
    counts = [
        f"At n = {n}: " + "; ".join(f"{fit} {number:,}" for (_, fit), number in own.items()) + "."
        for n, own in refused[refused > 0].groupby("n")
    ]
    return "\n\n".join([*parts, f"Studies with no test. {' '.join(counts)}" if counts else ""])


def misses_table(rows):
    """Where a default's test is outside 3% to 6.5%, or its interval outside 93.5% to 97%."""
    keys = ["condition", "fit", "n"]
    groups = rows[rows["fit"].isin(DEFAULTS)].groupby(keys, sort=False)[["coverage", "size"]]
    rates = groups.mean()
    held = rates["size"].between(0.03, 0.065) & rates["coverage"].between(0.935, 0.97)
    return as_rst(groups.agg(percent)[~held].sort_index(level=[0, 1]).reset_index())


def run(tasks, title):
    results = Parallel(-1, return_as="generator")(tasks)
    return pd.concat(tqdm(results, title, len(tasks)), ignore_index=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=4000, help="studies for each cell")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "measured")
    arguments = parser.parse_args()
    reps = arguments.reps

    rates = run([delayed(error_rates)(c, n, reps) for c in CONDITIONS for n in SIZES], "Tests")
    truths = [(cubic, rho) for cubic in [(3, 2, 1, -1), (3, 2, -3, 2)] for rho in (0.2, 0.8)]
    found = run([delayed(choices)(*truth, n, reps) for truth in truths for n in SIZES], "Criteria")

    texts = {name: condition_text(own) for name, own in rates.groupby("condition")}
    texts["misses"] = misses_table(rates)
    texts["criteria"] = as_rst(by_size(found, ["cubic, ρ", "criterion"], "found"))
    texts["studies"] = f"Each cell comes from {reps:,} simulated studies."
    for name, text in texts.items():
        path = arguments.output / f"validation-{name}.inc"
        path.write_text(text.strip() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
