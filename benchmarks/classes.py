"""Latent classes beside lmer's fit of one class: speed and scaling."""

from functools import partial

import numpy as np
import pandas as pd

import agcm
from benchmarks.clock import by_turns, peak_bytes
from benchmarks.rscript import rscript


def study(n):
    """Like a cohort of older people, an eighth of whom decline faster."""
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(9 * n), 9)
    time = rng.uniform(0, 1.5, n)[subject] + 0.22 * visit + rng.uniform(0, 0.05, 9 * n)
    curves = np.where(rng.random((n, 1)) < 0.125, [64, 18, -16], [64, 3.5, -4])
    curves = curves + rng.normal(size=(n, 3)) @ [[14, -8, 1], [0, 7, -2], [0, 0, 1]]
    y = (curves[subject] * time[:, None] ** np.arange(3)).sum(axis=1) + rng.normal(0, 10, 9 * n)
    data = pd.DataFrame({"subject": subject, "time": time, "y": y})
    return data[visit < rng.integers(1, 10, n)[subject]]


def table(data, classes=range(1, 5), **options):
    return agcm.AGCM.from_formula("y ~ 1", data, degree=2, random=2).class_table(classes, **options)


def against_lmer():
    data = study(500)
    (ours,) = by_turns([partial(table, data)], 2)
    yield "agcm, seconds", f"{ours:.1f}"
    for (peer,) in rscript("classes.R", data):
        yield "The same, in fits by lmer", f"{ours / float(peer):.0f}"
    calls = [partial(table, each, [2], starts=20) for each in (data, study(5_000))]
    time, memory = by_turns(calls, 1), [peak_bytes(call) for call in calls]
    yield "Two classes of 10 times the subjects: time", f"{time[1] / time[0]:.1f}"
    yield "Two classes of 10 times the subjects: memory", f"{memory[1] / memory[0]:.1f}"
