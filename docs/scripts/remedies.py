"""What the remedies of a bare fit do to size and power, beside named fits, which take none."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from holding import HYPOTHESES, VISITS, pair, simulated
from joblib import delayed
from relabelling import SETS, model_of, percentages, read, studies

import agcm

LAGS = np.abs(VISITS[:5, None] - VISITS[:5])
FADING = 0.6**LAGS
COVARIANCES = {
    "Fading correlation": FADING,
    "Equal correlations": 0.5 + 0.5 * np.eye(5),
    "Fading, and the SD doubles": FADING * np.outer(*[np.linspace(1, 2, 5)] * 2),
    "Fading, and the SD triples": FADING * np.outer(*[np.linspace(1, 3, 5)] * 2),
}
# Each has the keywords of the model, the share lost, and the method that keeps the remedy out.
SPREADS = {
    "Lines": ({}, 0, "two-stage"),
    "Saturated": ({"degree": "saturated"}, 0, "two-stage"),
    "Lines, with dropout": ({}, 0.25, "reml"),
    "Saturated, with dropout": ({"degree": "saturated"}, 0.25, "reml"),
    "``random=1``": ({"random": 1}, 0, "reml"),
}
SIMPLE_EFFECTS = {
    "``random=0``": {"random": 0},
    "``degree=2, random=1``": {"degree": 2, "random": 1},
}


def both_fits(samples, method, **options):
    """The p-values of the bare fit, and of the one by a named method."""
    bare, named = [], []
    for study in samples:
        with suppress(agcm.AGCMError):
            model = model_of(study, **options)
            tests = [model.fit(each).anova()["pvalue"] for each in ("auto", method)]
            bare.append(tests[0])
            named.append(tests[1])
    return bare, named


def unequal_spread(label, reps):
    """15 subjects who vary 2.5 times as much as another 45, about the same line."""
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    (options, dropout, method), rng = SPREADS[label], np.random.default_rng(0)
    sigma = {"a": 2.5**2 * FADING, "b": FADING}
    plan = agcm.Scenario({"a": [0, 1], "b": [0, 1]}, VISITS[:5], sigma, dropout)
    samples = (plan.sample({"a": 15, "b": 45}, rng) for _ in range(reps))
    bare, named = both_fits(samples, method, **options)
    return pd.DataFrame([{"Model": label, "Default": pair(bare), "No remedy": pair(named)}])


def simple_effects(name, reps):
    """Relabelled subjects, under random effects that may be too simple for them."""
    data, row = read(*SETS[name]), {"Data": name}
    for label, options in SIMPLE_EFFECTS.items():
        bare, named = both_fits(studies(data, 24, reps), "reml", **options)
        worst = (
            percentages([p.reindex(HYPOTHESES) for p in tests]).max() for tests in (bare, named)
        )
        row[label] = "{:.1f} ({:.1f})".format(*worst)
    return pd.DataFrame([row])


def power(label, reps):
    """Of parallel curves, where lines are right and the slopes differ by 2.3 standard errors."""
    sigma, row = COVARIANCES[label], {"Covariance": label}
    line = np.vander(VISITS[:5], 2)
    variance = np.linalg.inv(line.T @ np.linalg.solve(sigma, line))[0, 0]
    for n in (5, 10, 20, 50):
        curves = {"a": [0, 0], "b": [0, 2.3 * np.sqrt(2 * variance / n)]}
        tests = both_fits(simulated(curves, VISITS[:5], sigma, n, reps), "two-stage")
        rates = (percentages([p["parallel curves"] for p in each]).item() for each in tests)
        row[f"n = {n}"] = "{:.0f} ({:.0f})".format(*rates)
    return pd.DataFrame([row])


def tables(reps):
    """For each table, the tasks that give its rows."""
    names = ["chickweight", "dental", "dietox", "fev", "oxboys", "sitka"]
    return {
        "spread": [delayed(unequal_spread)(label, 2 * reps) for label in SPREADS],
        "omitted": [delayed(simple_effects)(name, reps) for name in names],
        "power": [delayed(power)(label, 2 * reps) for label in COVARIANCES],
    }
