"""The size of the default test of equal nonlinear curves, and the coverage of its intervals."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed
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


def coverage(curve, n, reps):
    """Two groups of n subjects, who differ in all three parameters."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, covered = np.random.default_rng(n), []
    subject, time = np.arange(2 * n).repeat(len(TIMES)), np.tile(TIMES, 2 * n)
    for _ in range(reps):
        top, middle, rate = rng.normal(TRUTH, SPREADS, (2 * n, 3))[subject].T
        e = np.exp(-rate * (time - middle))
        y = top * (1 / (1 + e) if curve == "logistic" else np.exp(-e))
        columns = {"subject": subject, "group": np.where(subject < n, "a", "b"), "time": time}
        study = pd.DataFrame(columns | {"y": y + rng.normal(0, 0.8, len(y))})
        ends = model_of(study, curve=curve).fit().conf_int().to_numpy().reshape(2, 3, 2)
        covered += list((ends[..., 0] < TRUTH.to_numpy()) & (TRUTH.to_numpy() < ends[..., 1]))
    rates = {
        name: f"{rate:.1f}"
        for name, rate in (100 * pd.DataFrame(covered, columns=TRUTH.index).mean()).items()
    }
    return pd.DataFrame([{"Curve": curve, "n": n} | rates])


def tables(reps):
    """For each table, the tasks that give its rows. These fits are slower, and so fewer."""
    reps = -(-reps * 3 // 10)
    return {
        "curves-coverage": [
            delayed(coverage)(curve, 10, reps) for curve in ("logistic", "gompertz")
        ],
        "curves-relabelled": [delayed(relabelled)(name, reps) for name in SOURCES],
    }
