"""Work in bulk, and the cases that are hardest for their size. Each row is a ratio."""

from functools import partial

import numpy as np
import pandas as pd

import agcm
from benchmarks.clock import by_turns, peak_bytes
from benchmarks.scale import fit, study

STRUCTURES = ["cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh"]


def ratio(call, yardstick, rounds=3):
    return np.divide(*by_turns([call, yardstick], rounds))


def many_outcomes():
    data, rng = study(40, 5), np.random.default_rng(0)
    Y = pd.DataFrame(rng.normal(size=(len(data), 100_000)))
    gappy = Y.iloc[:, :1000].mask(np.arange(len(data))[:, None] == rng.integers(0, len(data), 1000))
    Y, more = Y.iloc[:, :10_000].copy(), Y

    def together(outcomes):
        return agcm.fit_many("y ~ group", data, outcomes).anova()

    def looped(outcomes):
        return [fit(data.assign(y=outcomes[name])).anova() for name in outcomes]

    many, whole, larger = (
        agcm.fit_many("y ~ group", data, Y),
        partial(together, Y),
        partial(together, more),
    )
    loop = 50 * ratio(partial(looped, Y.iloc[:, :200]), whole)
    yield "10,000 complete outcomes: a loop of single fits, over ``fit_many``", loop
    bent = Y + np.outer(data["time"] == 2, np.arange(Y.shape[1]) % 2) * 2
    loop = 50 * ratio(partial(looped, bent.iloc[:, :200]), partial(together, bent))
    yield "The same where lines miss the means of half of them", loop
    loop = 5 * ratio(partial(looped, gappy.iloc[:, :200]), partial(together, gappy), 2)
    yield "The same with a missing value in each, on one core", loop
    yield (
        "``best_degrees`` of nine candidates, in such calls",
        ratio(partial(many.best_degrees, [1, 2, 3]), whole),
    )
    yield "Ten times the outcomes: time", ratio(larger, whole)
    yield "Ten times the outcomes: memory", peak_bytes(larger) / peak_bytes(whole)


def hard_cases():
    worst = 0
    for n, p in [(300, 50), (1000, 10)]:
        data = study(n, p).sample(frac=0.9, random_state=0)
        calls = [partial(fit, data, method="reml", cov_struct=name) for name in ["us", *STRUCTURES]]
        unstructured, *others = by_turns(calls, 1 if p > 10 else 5)
        worst = max(worst, max(others) / unstructured)
    yield "The dearest structure by visit, over ``us``, with 10% gaps", worst
    contrast = partial(fit(study(500, 4, 50)).contrast, adjust="holm")
    yield "Tukey at 50 groups, over Holm", ratio(partial(contrast, adjust="tukey"), contrast)
    contrast = partial(contrast, reference="g0")
    yield "Dunnett at 50 groups, over Holm", ratio(partial(contrast, adjust="dunnett"), contrast)
