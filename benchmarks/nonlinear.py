"""A nonlinear curve beside nlme's: speed, agreement and scaling."""

from functools import partial

import numpy as np
import pandas as pd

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
