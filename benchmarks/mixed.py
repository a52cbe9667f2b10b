"""agcm's random effects beside lme4's and mixedlm's: speed, scaling, and their maxima."""

import warnings
from functools import partial

import mixedlm
import numpy as np
import pandas as pd

import agcm
from benchmarks.clock import by_turns, peak_bytes, seconds
from benchmarks.rscript import rscript
from benchmarks.scale import study

SHAPES = [(2_000, 10), (20_000, 10), (100, 200), (20, 1_000)]
# agcm's arguments, and lme4's terms.
EFFECTS = [
    ({"random": 1}, "(time | subject)"),
    ({"random": 2}, "(time + I(time^2) | subject)"),
    ({"random": 3}, "(time + I(time^2) + I(time^3) | subject)"),
    ({"random": ["time", "0 + w"]}, "(time | subject) + (0 + w | subject)"),
    ({"random": "time + w"}, "(time + w | subject)"),
    ({"random": 1, "cluster": "site"}, "(time | subject) + (1 | site)"),
    ({"random": 1, "cluster": "site", "cluster_random": 1}, "(time | subject) + (time | site)"),
]


def fit(data, **options):
    return agcm.AGCM.from_formula("y ~ group", data, **options).fit()


def speed():
    for n, p in SHAPES:
        data = study(n, p, jitter=0.3).assign(time=lambda d, p=p: d.time * 10 / p)
        own = seconds(lambda data=data: fit(data, random=1).pvalues)
        for peer, llf in rscript("mixed.R", data, "time"):
            yield {
                "Subjects × observations": f"{n:,} × {p:,}",
                "agcm, ms": f"{1000 * own:.0f}",
                "lmerTest / agcm": f"{float(peer) / own:.0f}",
                "agcm's REML value less lme4's": f"{fit(data, random=1).llf_reml - float(llf):.4f}",
            }


def against_mixedlm():
    formula = "y ~ group * time + (time | subject)"
    for n in (50, 500, 5_000):
        data = study(n, 8, jitter=0.3)
        calls = [
            lambda d=data: agcm.AGCM.from_formula(formula, d).fit().pvalues,
            lambda d=data: mixedlm.lmer(formula, d).summary(),
        ]
        own, peer = by_turns(calls, 15)
        yield {
            "Subjects × observations": f"{n:,} × 8",
            "agcm, ms": f"{1000 * own:.0f}",
            "mixedlm / agcm": f"{peer / own:.1f}",
        }


def cluster_growth():
    for name, clusters in {"as many": (200, 200), "ten times as many": (200, 2_000)}.items():
        calls = []
        for n, number in zip((2_000, 20_000), clusters, strict=True):
            data = study(n, dropout=0.2).assign(site=lambda d, m=number: d.subject // 2 % m)
            data["y"] += np.random.default_rng(0).normal(size=number)[data["site"]]
            calls.append(partial(lambda d: fit(d, random=1, cluster="site").pvalues, data))
        time, memory = by_turns(calls, 5), [peak_bytes(call) for call in calls]
        yield {
            "10 times the subjects": f"in {name} clusters",
            "time": f"{time[1] / time[0]:.1f}",
            "memory": f"{memory[1] / memory[0]:.1f}",
        }


def small_study(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(10, 25), rng.integers(6, 9)
    subject, visit = np.divmod(np.arange(n * p), p)
    time, w = 2 * (visit + rng.uniform(-0.3, 0.3, n * p)) / p - 1, rng.normal(size=n * p)
    Z, y = np.column_stack([time**0, time, time**2, w]), rng.normal(size=n * p)
    for unit in (subject, subject // 2 % 5):
        effects = rng.normal(size=(n, 4)) * rng.choice([0, 0.3, 1, 3], 4)
        y += (Z * effects[unit]).sum(axis=1)
    columns = {"subject": subject, "site": subject // 2 % 5, "time": time, "w": w, "y": y}
    data = pd.DataFrame(columns).assign(study=seed, group=np.where(subject % 2, "a", "b"))
    return data[rng.random(n * p) > 0.1].assign(effects=EFFECTS[seed % len(EFFECTS)][1])


def maxima(n=200):
    """How agcm's REML value compares with lme4's, on small studies."""
    studies, outcomes = [small_study(seed) for seed in range(n)], []
    for seed, peer in rscript("mixed.R", pd.concat(studies), "maxima"):
        with warnings.catch_warnings(record=True) as cautions:
            warnings.simplefilter("always")
            try:
                gap = fit(studies[int(seed)], **EFFECTS[int(seed) % len(EFFECTS)][0]).llf_reml
            except agcm.AGCMError:
                outcomes.append("refused")
                continue
        gap -= float(peer)
        lower = "lower, with a warning" if cautions else "lower, without one"
        outcomes.append(lower if gap < -1e-3 else "the same" if gap <= 1e-3 else "higher")
    kinds = ["the same", "higher", "lower, with a warning", "lower, without one", "refused"]
    return [{kind.capitalize(): outcomes.count(kind) for kind in kinds}] if outcomes else []
