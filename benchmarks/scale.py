"""agcm on large made-up data: against pandas' pivot, against itself, and its import."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd

import agcm
from benchmarks.clock import by_turns, peak_bytes, seconds

SIZES = (1_000, 10_000, 100_000)


def study(n, p=10, groups=2, dropout=0.0, jitter=0.0):
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(n * p), p)
    time = visit + jitter * rng.uniform(-1, 1, n * p) if jitter else visit
    level, slope = rng.normal(size=(2, n))[:, subject]
    y = level + (1 + 0.1 * slope) * time + rng.normal(size=n * p)
    group = pd.Categorical.from_codes(subject % groups, [f"g{g}" for g in range(groups)])
    data = pd.DataFrame({"subject": subject, "group": group, "time": time, "y": y})
    last = np.where(rng.random(n) < dropout, rng.integers(0, p - 1, n), p)
    return data[visit <= last[subject]].reset_index(drop=True)


def fit(data, **options):
    return agcm.AGCM.from_formula("y ~ group", data).fit(**options)


def pvalues(data, **options):
    return fit(data, **options).pvalues


def against_pivot():
    complete = study(500_000)
    frames = {
        "two-stage": lambda: complete,
        "REML, 20% dropout": lambda: study(500_000, dropout=0.2),
        "two-stage, text IDs": lambda: complete.assign(subject="S" + complete.subject.astype(str)),
        "two-stage, shuffled rows": lambda: complete.sample(frac=1, random_state=0),
    }
    for name, make in frames.items():
        data = make()
        pivoting = partial(data.pivot, index="subject", columns="time", values="y")
        own, pivot = by_turns([partial(pvalues, data), pivoting], 10)
        memory = peak_bytes(partial(pvalues, data)) / data.memory_usage(deep=True).sum()
        yield {"case": name, "seconds": own, "pivot": own / pivot, "memory": memory}


def growth():
    tasks = {
        "two-stage": ({}, pvalues),
        "REML": ({"dropout": 0.2}, pvalues),
        "robust": ({"dropout": 0.2}, partial(pvalues, cov_type="robust")),
        "irregular times": ({"jitter": 0.3}, pvalues),
        "summary()": ({"dropout": 0.2}, lambda d: str(fit(d).summary())),
        "influence()": ({"dropout": 0.2}, lambda d: fit(d).influence()),
    }
    for name, (kind, task) in tasks.items():
        calls = [partial(task, study(n, **kind)) for n in SIZES]
        for n, call, time in zip(SIZES, calls, by_turns(calls, 7), strict=True):
            yield {"task": name, "subjects": n, "seconds": time, "bytes": peak_bytes(call)}


def wide_summary():
    """Seconds for summary() at 6 groups and 50 visits, the slower of complete data and dropout."""
    studies = [study(600, 50, 6, dropout) for dropout in (0, 0.2)]
    return max(seconds(lambda res: str(res.summary()), lambda d=data: fit(d)) for data in studies)


def search_cost():
    """The best 10 of 5^40 candidates, in single fits."""
    model = agcm.AGCM.from_formula("y ~ group", study(800, groups=40))
    return seconds(lambda: model.aic_table(range(1, 6), top=10)) / seconds(model.fit)


def replicate_gain():
    """How many complete-data replicates cost as much as one from_formula and fit."""
    plan = agcm.Scenario({"a": [4, 2], "b": [3, 2, 1, -1]}, [-1, -0.5, 0.5, 1], 0.5 + np.eye(4))
    data, degree, reps = plan.sample(20, rng=1), {"a": 1, "b": 3}, 10_000
    single = seconds(lambda: agcm.AGCM.from_formula("y ~ group", data, degree=degree).fit())
    return single / (seconds(lambda: plan.power("equal curves", 20, reps, rng=1)) / reps)


def import_share():
    script = (
        "from time import perf_counter as now; a = now(); import pandas, scipy.stats, patsy; "
        "b = now(); import agcm; print(b - a, now() - b)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(7)]
    base, own = np.array(runs, float).min(axis=0)
    return own / base


def dropout_replicate_share():
    """A simulated study with dropout, as a share of one from_formula and fit."""
    plan = agcm.Scenario({"a": [4, 2], "b": [4, 2.2]}, range(4), 0.5 + np.eye(4), dropout=0.2)
    frames = [plan.sample(50, rng=seed) for seed in range(100)]
    calls = [lambda: plan.power("equal curves", 50, 100, rng=1), lambda: list(map(fit, frames))]
    return np.divide(*by_turns(calls, 9))
