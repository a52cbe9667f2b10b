"""Measure error rates by simulation, and write every table of docs/validation.rst.

It uses agcm's public interface alone, and draws its own data.
"""

import argparse
import textwrap
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import class_rates
import family_rates
import holding
import nonlinear_rates
import numpy as np
import pandas as pd
import relabelling
import remedies
import resampling
import search_rates
import smooth_rates
from holding import MILD_CUBIC, PAPERS_SIGMA, TIMES
from joblib import Parallel, delayed
from scipy import special
from tabulate import tabulate
from tqdm import tqdm

import agcm

SIZES = (5, 10, 20, 50)
INTERCEPT, SLOPE = 17, 0.5
DEGREE = {"a": 1, "b": 2}
# The lines are equal at age 8, and their slopes differ by the amount that is filled in.
EQUAL_CURVES = (
    "group[a] = group[b] - 8 * {0}, group[a]:time = group[b]:time + {0}, group[b]:time^2 = 0"
)
# Over √n, the difference in slopes at which power is measured.
EFFECT = 1.5
DEFAULT, KENWARD_ROGER = {}, {"method": "reml"}
MAIN = ("normal", "dropout", "8 visits", "8 visits, dropout")
OTHERS = {
    "Heavy tails": ("heavy", DEFAULT),
    "Skewed errors": ("skewed", DEFAULT),
    "Unequal covariances": ("unequal", DEFAULT),
    "The same, ``cov_by_group=True``": ("unequal", {"cov_by_group": True}),
    "The same, ``robust``": ("unequal", {"cov_type": "robust"}),
    "Dropout, complete subjects only": ("dropout, completers", DEFAULT),
    "Normal, ``asymptotic``": ("normal", {"cov_type": "asymptotic"}),
    "Normal, ``as-printed``": ("normal", {"cov_type": "as-printed"}),
}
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
    times = np.linspace(8, 14, 8 if "8 visits" in condition else 4)
    E = errors(condition, n, len(times), rng)
    Y = INTERCEPT + SLOPE * times + E
    for visit in range(1, len(times) - 1) if "dropout" in condition else ():
        hazard = special.expit(-2 - 0.75 * (E[:, visit] - E[:, 0])) * 2 / (len(times) - 2)
        Y[rng.random(2 * n) < hazard, visit + 1 :] = np.nan
    subject, visit = np.divmod(np.arange(Y.size), len(times))
    group = pd.Categorical.from_codes(subject // n, list(DEGREE))
    return pd.DataFrame({"subject": subject, "group": group, "time": times[visit], "y": Y.ravel()})


def measures(model, options, n, checked):
    """One study's outcomes, NaN where it has none.

    Testing a true difference of zero against δ is testing a true difference of −δ against zero,
    so power needs no second fit.
    """
    found = dict.fromkeys(["size", "power", "coverage", "width", "lack of fit"], np.nan)
    with suppress(agcm.AGCMError):
        res = model().fit(**options)
        lower, upper = res.conf_int().loc["group[a]:time"]
        found |= {"coverage": 100.0 * (lower < SLOPE < upper), "width": upper - lower}
        for name, gap in {"size": 0, "power": EFFECT / np.sqrt(n)}.items():
            found[name] = rejects(res.f_test(EQUAL_CURVES.format(gap)).pvalue)
        if checked:
            pvalues = res.lack_of_fit()["pvalue"].dropna()
            found["lack of fit"] = rejects(pvalues.min() * len(pvalues))  # the summary's verdict
    return found


def rejects(pvalue):
    return np.nan if np.isnan(pvalue) else 100.0 * (pvalue < 0.05)


def simulate(label, condition, options, n, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, rows = np.random.default_rng([n, *condition.encode()]), []
    missing = "drop-subjects" if "completers" in condition else "drop"
    for _ in range(reps):
        data = draw(condition, n, rng)
        model = partial(agcm.AGCM.from_formula, "y ~ group", data, degree=DEGREE, missing=missing)
        rows.append(measures(model, options, n, label == "default"))
    table = pd.DataFrame(rows)
    summary = {**table.mean(), "width": table["width"].median()}
    summary["no test"] = 100 * table["size"].isna().mean()
    return pd.DataFrame([{"fit": label, "condition": condition, "n": n} | summary])


def search(n, reps):
    """How often each criterion finds the true degrees, and the worst coverage of a visit's mean."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    curves = {"placebo": [4, 2], "drug": MILD_CUBIC}
    plan, rng = agcm.Scenario(curves, TIMES, PAPERS_SIGMA), np.random.default_rng(n)
    truth = np.concatenate([np.polynomial.polynomial.polyval(TIMES, c) for c in curves.values()])
    found, covered = np.zeros(len(CRITERIA)), np.zeros((len(CRITERIA), 2, len(truth)))
    for _ in range(reps):
        model = agcm.AGCM.from_formula("y ~ group", plan.sample(n, rng))
        for j, criterion in enumerate(CRITERIA):
            res = model.select_degree(criterion=criterion)
            found[j] += res.model.degree == {"placebo": 1, "drug": 3}
            for k, means in enumerate([res.estimate(), res.model.fit().estimate()]):
                covered[j, k] += ((means["lower"] < truth) & (truth < means["upper"])).to_numpy()
    shares = 100 / reps * np.column_stack([found, covered.min(axis=-1)])
    cells = ["{:.0f} / {:.0f} ({:.0f})".format(*row) for row in shares]
    return pd.DataFrame({"Choice": [f"``{name}``" for name in CRITERIA], "n": n, "cell": cells})


def main_table(rates):
    default, other = (rates[rates["fit"] == fit].reset_index() for fit in ("default", "KR"))
    columns = {"Condition": default["condition"], "n": default["n"]}
    for name, digits in {"size": 1, "power": 0, "width": 2}.items():
        cells = zip(default[name], other[name], strict=True)
        columns[name.capitalize()] = [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in cells]
    for name in ("coverage", "lack of fit", "no test"):
        columns[name.capitalize()] = default[name].map("{:.1f}".format)
    return pd.DataFrame(columns)


def others_table(rates):
    own = rates[rates["fit"].isin(OTHERS)]
    cells = [f"{a:.1f} / {b:.0f}" for a, b in zip(own["size"], own["coverage"], strict=True)]
    return by_size(pd.DataFrame({"Case": own["fit"], "n": own["n"], "cell": cells}), "Case")


def by_size(rows, key):
    cells = rows.set_index([key, "n"])["cell"].unstack().loc[rows[key].unique()]
    return cells.rename(columns="n = {}".format).reset_index()


def as_rst(table):
    return tabulate(table, "keys", "rst", disable_numparse=True, showindex=False)


def run(tasks, title, jobs):
    results = Parallel(jobs, return_as="generator")(tasks)
    return pd.concat(tqdm(results, title, len(tasks)), ignore_index=True)


def simulated_tables(splits, jobs, output):
    reps, both = 2 * splits, {"default": DEFAULT, "KR": KENWARD_ROGER}.items()
    cases = [(label, condition, options) for label, options in both for condition in MAIN]
    cases += [(label, *case) for label, case in OTHERS.items()]
    tasks = [delayed(simulate)(*case, n, reps) for case in cases for n in SIZES]
    rates = run(tasks, "Simulations", jobs)
    yield "simulated", f"Each row is from {reps:,} studies.\n\n{as_rst(main_table(rates))}"
    yield "others", as_rst(others_table(rates))


def search_table(splits, jobs, output):
    found = run([delayed(search)(n, splits) for n in SIZES], "Searches", jobs)
    yield "search", f"Each cell is from {splits:,} studies.\n\n{as_rst(by_size(found, 'Choice'))}"


def relabelling_table(splits, jobs, output):
    tasks = [delayed(relabelling.relabel)(*cell, splits) for cell in relabelling.cells()]
    rates = run(tasks, "Relabelling", jobs)
    relabelling.draw(rates, output / "validation-relabelling.png")
    headline = textwrap.fill(f"A cell has {splits:,} splits. {relabelling.headline(rates)}", 100)
    yield "relabelling", f"{headline}\n\n{as_rst(relabelling.worst_cells(rates))}"


def resampling_table(splits, jobs, output):
    rates = run(resampling.tasks(splits), "Resampling", jobs)
    headline = textwrap.fill(f"A cell has {splits:,} studies. {resampling.headline(rates)}", 100)
    yield "resampling", f"{headline}\n\n{as_rst(resampling.table(rates))}"


def tables_of(module, splits, jobs, output):
    for name, tasks in module.tables(splits).items():
        yield name, as_rst(run(tasks, name, jobs))


PARTS = {
    "resampling": resampling_table,
    "remedies": partial(tables_of, remedies),
    "search": search_table,
    "relabelling": relabelling_table,
    "simulated": simulated_tables,
    "holding": partial(tables_of, holding),
    "nonlinear": partial(tables_of, nonlinear_rates),
    "families": partial(tables_of, family_rates),
    "searches": partial(tables_of, search_rates),
    "smooth": partial(tables_of, smooth_rates),
    "classes": partial(tables_of, class_rates),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--reps", type=int, default=1000, help="splits, and half the studies")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "measured")
    arguments = parser.parse_args()
    for part in arguments.parts:
        for name, text in PARTS[part](arguments.reps, arguments.jobs, arguments.output):
            path = arguments.output / f"validation-{name}.inc"
            path.write_text(text.strip() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
