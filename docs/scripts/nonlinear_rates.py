"""Error rates of what is not linear in the coefficients: curves, and questions about growth."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from holding import RANDOM_LINES, VISITS
from joblib import delayed
from matplotlib.figure import Figure
from relabelling import SETS, model_of, percentages, read, studies

import agcm

SOURCES = {
    "soybean": (("soybean", "Plot", "Time", "weight", None), "logistic"),
    "chickweight": (SETS["chickweight"], "logistic"),
    "loblolly": (SETS["loblolly"], "bertalanffy"),
    "dietox": (SETS["dietox"], "gompertz"),
}
TRUTH = pd.Series({"asymptote": 20, "inflection": 50, "rate": 0.12})
SPREADS, TIMES = np.array([3, 4, 0.015]), np.linspace(14, 90, 8)


def relabelled(name, splits):
    source, curve = SOURCES[name]
    data, pvalues = read(*source), []
    n = min(16, data["subject"].nunique())
    for study in studies(data, n, splits):
        with suppress(agcm.AGCMError):
            pvalues.append(model_of(study, curve=curve).fit().anova()["pvalue"]["equal curves"])
    row = {"Data": f"{name}, {n} subjects", "Curve": curve}
    tested = np.isfinite(pvalues).sum()
    rates = {"Rejected": percentages(pvalues).sum(), "No test": 100 - 100 * tested / splits}
    return pd.DataFrame([row | {key: f"{rate:.1f}" for key, rate in rates.items()}])


def sigmoid_study(curve, n, rng):
    """Two groups of n subjects, who differ in all three parameters."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    subject, time = np.arange(2 * n).repeat(len(TIMES)), np.tile(TIMES, 2 * n)
    top, middle, rate = rng.normal(TRUTH, SPREADS, (2 * n, 3))[subject].T
    e = np.exp(-rate * (time - middle))
    y = top * (1 / (1 + e) if curve == "logistic" else np.exp(-e))
    columns = {"subject": subject, "group": np.where(subject < n, "a", "b"), "time": time}
    return pd.DataFrame(columns | {"y": y + rng.normal(0, 0.8, len(y))})


def as_row(labels, covered):
    rates = 100 * pd.DataFrame(covered, dtype=float).mean()
    return pd.DataFrame([labels | rates.map("{:.1f}".format).replace("nan", "–").to_dict()])


def coverage(curve, n, reps):
    rng, covered = np.random.default_rng(n), []
    for _ in range(reps):
        res = model_of(sigmoid_study(curve, n, rng), curve=curve).fit()
        for lower, upper in res.conf_int().to_numpy().reshape(2, 3, 2).swapaxes(1, 2):
            covered.append(TRUTH.between(lower, upper))
    return as_row({"Curve": curve, "n": n}, covered)


def gompertz(t, asymptote, inflection, rate):
    return asymptote * np.exp(-np.exp(-rate * (t - inflection)))


def bertalanffy(t, asymptote, inflection, rate):
    return asymptote * (1 - np.exp(-rate * (t - inflection)))


def emax(t, top, half):
    return top * t / (half + t)


class Unfinished(NamedTuple):
    """A study that ends before its plateau. ``sds`` are the subjects', and then the residual's."""

    function: Callable
    truth: list
    sds: list
    times: range
    options: dict


GOMPERTZ = partial(Unfinished, gompertz, [2000, 18, 0.08], times=range(0, 22, 3))
UNFINISHED = {
    "Gompertz; asymptotes vary, and are random": GOMPERTZ(
        [500, 0, 0, 60], options={"curve": "gompertz", "random": "asymptote"}
    ),
    "Gompertz; asymptotes vary": GOMPERTZ([500, 0, 0, 60], options={"curve": "gompertz"}),
    "Gompertz; all vary": GOMPERTZ([500, 1.5, 0.008, 60], options={"curve": "gompertz"}),
    "Bertalanffy": Unfinished(
        bertalanffy, [100, -0.5, 0.12], [15, 0.1, 0.01, 2], range(1, 9), {"curve": "bertalanffy"}
    ),
    "Emax": Unfinished(
        emax, [100, 20], [20, 3, 2], range(2, 17, 2),
        {"curve": agcm.Curve(emax, {"top": 60, "half": 10})},
    ),
}  # fmt: skip


def unfinished(name, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    (function, truth, sds, times, options), rng = UNFINISHED[name], np.random.default_rng(0)
    subject, time = np.arange(40).repeat(len(times)), np.tile(times, 40)
    estimates, covered = [], []
    for _ in range(reps):
        own = rng.normal(truth, sds[:-1], (40, len(truth)))[subject].T
        y = function(time, *own) + rng.normal(0, sds[-1], len(time))
        data = pd.DataFrame({"subject": subject, "time": time, "y": y})
        with suppress(agcm.AGCMError):
            table = agcm.AGCM.from_formula("y ~ 1", data, **options).fit().summary_frame()
            estimates.append(table["estimate"].iloc[0] / truth[0])
            covered.append((table["lower"] < truth) & (truth < table["upper"]))
    row = {
        "Study": name,
        "Asymptote / truth": f"{np.median(estimates):.2f}",
        "Coverage": ", ".join(f"{100 * rate:.1f}" for rate in np.mean(covered, axis=0)),
        "No fit": f"{100 - 100 * len(estimates) / reps:.1f}",
    }
    return pd.DataFrame([row])


def blanks(reps):
    """Two like groups of eight wells, whose blanks differ."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, pvalues = np.random.default_rng(0), []
    subject, time = np.arange(16).repeat(13), np.tile(range(0, 25, 2), 16)
    data = pd.DataFrame(
        {"subject": subject, "group": np.where(subject % 2, "a", "b"), "time": time}
    )
    for _ in range(reps):
        own = rng.normal([1.2, 11, 0.45, 0.1], [0.12, 1, 0.04, 0.04], (16, 4))[subject]
        top, middle, rate, floor = own.T
        y = floor + (top - floor) / (1 + np.exp(-rate * (time - middle)))
        study = data.assign(y=y + rng.normal(0, 0.02, len(y)))
        pvalues.append(model_of(study, curve="logistic4").fit().anova()["pvalue"])
    return pd.DataFrame([percentages(pvalues).map("{:.1f}".format)])


def holds(res, truths):
    """For each question, the share of the groups whose interval holds its true answer."""
    tables = {what: (res.estimate(what, at), truth) for what, (at, truth) in truths.items()}
    return {
        what: ((t.lower < truth) & (truth < t.upper)).mean() for what, (t, truth) in tables.items()
    }


def logistic_questions(reps):
    doubling = np.log(2) * (1 + np.exp(-0.12 * 10)) / 0.12
    truths = {
        "time-to": (15, 50 + np.log(3) / 0.12),
        "peak-time": (None, 50),
        "doubling-time": (40, doubling),
    }
    rng = np.random.default_rng(0)
    fits = (
        model_of(sigmoid_study("logistic", 15, rng), curve="logistic").fit() for _ in range(reps)
    )
    return as_row({"Curve": "logistic"}, [holds(res, truths) | {"Band": np.nan} for res in fits])


def cubic_questions(reps):
    cubic, rng, covered = np.polynomial.Polynomial([10, 1, 1.2, -0.1]), np.random.default_rng(0), []
    doubling = np.log(2) * cubic(2) / cubic.deriv()(2)
    truths = {"time-to": (cubic(5), 5), "peak-time": (None, 4), "doubling-time": (2, doubling)}
    plan = agcm.Scenario(dict.fromkeys("ab", cubic.coef), VISITS, RANDOM_LINES)
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    ax = Figure().subplots()
    for _ in range(reps):
        res = model_of(plan.sample(15, rng), degree=3).fit()
        res.plot_contrast(simultaneous=True, ax=ax)
        covered.append(holds(res, truths) | {"Band": holds_zero(ax)})
    return as_row({"Curve": "cubic"}, covered)


def holds_zero(ax):
    """Whether the band that was drawn there does. It is then rubbed out."""
    ends = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    for drawn in [*ax.collections, *ax.lines]:
        drawn.remove()
    return ((ends.min() < 0) & (ends.max() > 0)).all()


def tables(reps):
    """For each table, the tasks that give its rows. These fits are slower, and so fewer."""
    studies, reps = reps, -(-reps * 3 // 10)
    return {
        "growth": [delayed(cubic_questions)(studies), delayed(logistic_questions)(reps)],
        "curves-coverage": [
            delayed(coverage)(curve, 10, studies) for curve in ("logistic", "gompertz")
        ],
        "curves-unfinished": [delayed(unfinished)(name, studies) for name in UNFINISHED],
        "curves-blanks": [delayed(blanks)(studies // 2)],
        "curves-relabelled": [delayed(relabelled)(name, reps) for name in SOURCES],
    }
