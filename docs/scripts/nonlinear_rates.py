"""Error rates of what is not linear in the coefficients: curves, and questions about growth."""

import warnings
from contextlib import suppress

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
        covered.append(holds(res, truths) | {"Band": _holds_zero(ax.collections[0])})
        for drawn in [*ax.collections, *ax.lines]:
            drawn.remove()
    return as_row({"Curve": "cubic"}, covered)


def _holds_zero(band):
    ends = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return ((ends.min() < 0) & (ends.max() > 0)).all()


def tables(reps):
    """For each table, the tasks that give its rows. These fits are slower, and so fewer."""
    studies, reps = reps, -(-reps * 3 // 10)
    return {
        "growth": [delayed(cubic_questions)(studies), delayed(logistic_questions)(reps)],
        "curves-coverage": [
            delayed(coverage)(curve, 10, reps) for curve in ("logistic", "gompertz")
        ],
        "curves-relabelled": [delayed(relabelled)(name, reps) for name in SOURCES],
    }
