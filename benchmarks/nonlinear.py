"""A nonlinear curve beside nlme's: speed, agreement and scaling."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import agcm
from benchmarks.clock import by_turns, peak_bytes, seconds
from benchmarks.rscript import rscript


def study(n):
    rng, subject, time = np.random.default_rng(0), np.arange(n).repeat(10), np.tile(range(10), n)
    top, middle, rate = rng.normal([20, 4.5, 1], [3, 0.5, 0.1], (n, 3))[subject].T
    y = top / (1 + np.exp(-rate * (time - middle))) + rng.normal(0, 0.5, len(time))
    return pd.DataFrame(
        {"subject": subject, "group": np.where(subject % 2, "a", "b"), "time": time, "y": y}
    )


def fit(data, method="ml"):
    res = agcm.AGCM.from_formula("y ~ group", data, curve="logistic").fit(method)
    return res.pvalues, res.llf


def heights(n):
    """Children from 8 to 18, every half year."""
    rng, subject = np.random.default_rng(0), np.arange(n).repeat(21)
    size, timing, intensity = rng.normal(0, [6, 0.9, 0.12], (n, 3))[subject].T
    age = np.tile(np.arange(8, 18.1, 0.5), n)
    z = (age - 12 - timing) * np.exp(intensity)
    y = size + 166 - 22 / (np.exp(0.13 * z) + np.exp(1.15 * z)) + rng.normal(0, 0.4, len(age))
    return pd.DataFrame({"subject": subject, "time": age, "y": y})


def sitar():
    data = heights(70)
    ours = seconds(lambda: agcm.AGCM.from_formula("y ~ 1", data, curve="sitar(df=5)").fit("ml").bse)
    for (peer,) in rscript("sitar.R", data):
        yield "SITAR, 70 children at 21 ages: nlme / agcm", f"{float(peer) / ours:.0f}"


def logistic(t, asymptote, inflection, rate):
    return asymptote / (1 + np.exp(-rate * (t - inflection)))


def each_well():
    rng, time = np.random.default_rng(0), np.linspace(0, 24, 145)
    truths = rng.normal([0.4, 9, 1], [0.06, 1.2, 0.1], (1_536, 3))
    Y = logistic(time, *truths.T[..., None]) + rng.normal(0, 0.005, (1_536, 145))
    data = {"subject": np.arange(1_536).repeat(145), "time": np.tile(time, 1_536), "y": Y.ravel()}
    build = partial(agcm.AGCM.from_formula, "y ~ 1", pd.DataFrame(data), curve="logistic")
    calls = [
        lambda: build().fit_each().params,
        lambda: [curve_fit(logistic, time, y, [0.4, 9, 1]) for y in Y],
    ]
    ours, loop = by_turns(calls, 3)
    yield "``fit_each``, 1,536 wells: its time over a loop of ``curve_fit``", f"{ours / loop:.1f}"


def against_nlme():
    data = study(2_000)
    ours = seconds(partial(fit, data))
    yield "agcm, seconds", f"{ours:.2f}"
    for peer, llf in rscript("nonlinear.R", data):
        yield "nlme / agcm", f"{float(peer) / ours:.0f}"
        yield (
            "log-likelihood by method='nlme', less nlme's",
            f"{fit(data, 'nlme')[1] - float(llf):.3f}",
        )
    calls = [partial(fit, data), partial(fit, study(20_000))]
    time, memory = by_turns(calls, 2), [peak_bytes(call) for call in calls]
    yield "10 times the subjects: time", f"{time[1] / time[0]:.1f}"
    yield "10 times the subjects: memory", f"{memory[1] / memory[0]:.1f}"
