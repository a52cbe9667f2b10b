"""Coverage in the families of each trade, and the size of SITAR's and fit_each's tests."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed
from relabelling import percentages, studies
from smooth_rates import children, height

import agcm


def plateau(t, asymptote, initial, rate):
    return asymptote + (initial - asymptote) * np.exp(-rate * t)


def log_laird(t, initial, rate, decay):
    return np.log(initial) + rate * (1 - np.exp(-decay * t)) / decay


def log_baranyi(t, asymptote, initial, rate, lag):
    g = np.expm1(rate * t) * np.exp(-rate * lag)
    return np.log(initial * (1 + g) / (1 + g * initial / asymptote))


# The function; its parameters' means and SDs; the residual's SD; and the times.
FAMILIES = {
    "plateau": (plateau, [20, 4, 0.3], [2, 0.6, 0.03], 0.5, range(10)),
    "log(laird)": (log_laird, [50, 0.2, 0.04], [8, 0.02, 0.005], 0.15, range(0, 40, 4)),
    "log(baranyi)": (log_baranyi, [1e3, 5, 0.8, 3], [100, 0.6, 0.06, 0.4], 0.1, range(18)),
    "preece-baines": (
        height, [175, 163, 14, 0.11, 1.2], [3, 3, 0.8, 0.008, 0.1], 0.5, range(4, 20)
    ),
}  # fmt: skip
SUBJECTS = 20


def _lag(function, truth, times):
    grid = np.linspace(times[0], times[-1], 20_001)
    curve = function(grid, *truth)
    slopes = np.gradient(curve, grid)
    return grid[slopes.argmax()] - (curve[slopes.argmax()] - curve[0]) / slopes.max()


def coverage(name, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    (function, truth, sds, error, times), rng = FAMILIES[name], np.random.default_rng(0)
    subject, time = np.arange(SUBJECTS).repeat(len(times)), np.tile(times, SUBJECTS)
    is_log, has_lag, covered = name.startswith("log"), "baranyi" in name, []
    wanted = [*truth, *[_lag(function, truth, times)] * has_lag]
    for _ in range(reps):
        own = rng.normal(truth, sds, (SUBJECTS, len(truth)))[subject].T
        y = function(time, *own) + rng.normal(0, error, len(time))
        data = pd.DataFrame({"subject": subject, "time": time, "y": np.exp(y) if is_log else y})
        with suppress(agcm.AGCMError):
            formula = "np.log(y) ~ 1" if is_log else "y ~ 1"
            res = agcm.AGCM.from_formula(formula, data, curve=name).fit()
            table = pd.concat([res.summary_frame(), *[res.estimate("lag-time")] * has_lag])
            covered.append((table["lower"] < wanted) & (table["upper"] > wanted))
    rates = ", ".join(f"{100 * rate:.1f}" for rate in np.mean(covered, axis=0))
    row = {"Curve": name, "Coverage": rates, "No fit": f"{100 - 100 * len(covered) / reps:.1f}"}
    return pd.DataFrame([row])


def timing(reps):
    rng = np.random.default_rng(0)
    ages = np.arange(9, 19) + rng.uniform(-0.3, 0.3, (200, 10))
    y = height(ages, *children(200, rng)) + rng.normal(0, 0.5, ages.shape)
    data = pd.DataFrame(
        {"subject": np.arange(200).repeat(10), "time": ages.ravel(), "y": y.ravel()}
    )
    pvalues = []
    for study in studies(data, 24, reps):
        with suppress(agcm.AGCMError):
            res = agcm.AGCM.from_formula("y ~ group", study, curve="sitar(df=5)").fit()
            pvalues.append(res.anova()["pvalue"])
    rates = percentages(pvalues).map("{:.1f}".format).to_dict()
    return pd.DataFrame([rates | {"No fit": f"{100 - 100 * len(pvalues) / reps:.1f}"}])


def plates(groups, wells, reps):
    """Each well has a line, whose two coefficients give two independent tests."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    rng, (well, time) = np.random.default_rng(0), np.divmod(np.arange(groups * wells * 3), 3)
    group, plate = np.divmod(np.arange(groups * wells), wells)
    frame = pd.DataFrame({"subject": well, "time": time, "g": group[well], "plate": plate[well]})
    cases = {
        "Alike": ("", 1, 0),
        "One noisy": ("", 10, 0),
        "With plates": (" + C(plate)", 10, 0),
        "One differs": ("", 1, 10 / np.sqrt(wells)),
    }
    row = {"Groups × wells": f"{groups} × {wells}"}
    for name, (terms, sd, shift) in cases.items():
        pvalues = []
        for _ in range(reps):
            own = rng.normal(shift * (group == 0), np.where(group == 0, sd, 1), (2, len(group)))
            own += 3 * plate * bool(terms)
            y = own[0, well] + own[1, well] * time + rng.normal(0, 0.01, len(time))
            model = agcm.AGCM.from_formula(f"y ~ C(g){terms}", frame.assign(y=y), group="C(g)")
            pvalues += list(model.fit_each().anova()["pvalue"])
        row[name] = f"{100 * np.mean(np.less(pvalues, 0.05)):.1f}"
    return pd.DataFrame([row])


def tables(reps):
    reps = -(-reps * 3 // 10)
    return {
        "families": [delayed(coverage)(name, reps) for name in FAMILIES],
        "sitar": [delayed(timing)(reps)],
        "each": [delayed(plates)(*cell, 2 * reps) for cell in [(8, 3), (24, 2), (24, 3), (24, 6)]],
    }
