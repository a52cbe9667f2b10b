"""Smooth curves beside mgcv's: speed and scaling."""

from functools import partial

import numpy as np

import agcm
from benchmarks.clock import by_turns, peak_bytes, seconds
from benchmarks.rscript import rscript
from benchmarks.scale import study


def bent_study(n):
    return study(n, 10, jitter=0.3).assign(y=lambda d: d.y + np.sin(d.time))


def fit(data):
    return agcm.AGCM.from_formula("y ~ group", data, degree="smooth").fit()


def against_mgcv():
    data = bent_study(2_000)
    ours, tested = seconds(lambda: fit(data).estimate()), seconds(lambda: fit(data).anova())
    yield "agcm, seconds to the curves; to anova()", f"{ours:.2f}; {tested:.2f}"
    for peer, time in rscript("smooths.R", data):
        bound = "over " * time.endswith("+")
        yield f"{peer} / agcm, to the curves", f"{bound}{float(time.rstrip('+')) / ours:.0f}"
    calls = [partial(fit, data), partial(fit, bent_study(20_000))]
    time, memory = by_turns(calls, 2), [peak_bytes(call) for call in calls]
    yield "10 times the subjects: time", f"{time[1] / time[0]:.1f}"
    yield "10 times the subjects: memory", f"{memory[1] / memory[0]:.1f}"
