"""Tests that must hold: after a search, by permutation, and in very small studies."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import delayed
from relabelling import SETS, model_of, percentages, read, studies

import agcm

HYPOTHESES = ["equal curves", "parallel curves"]
MILD_CUBIC, TIMES = [3, 2, 1, -1], [-1, -0.5, 0.5, 1]
PAPERS_SIGMA = 0.2 ** np.abs(np.arange(4)[:, None] - np.arange(4))
# With these, p < 0.05 has a probability of 4.5% under the hypothesis.
RELABELLINGS = 199
VISITS = np.arange(8.0)
LINE = np.column_stack([np.ones(8), VISITS])
RANDOM_LINES = LINE @ np.array([[4, 0.1], [0.1, 0.09]]) @ LINE.T + np.eye(8)
SMALL_STUDY_TESTS = {
    "The right model, ``random=1``": lambda study: model_of(study, random=1).fit().anova(),
    "The default": lambda study: model_of(study).fit().anova(),
    '``method="two-stage"``': lambda study: model_of(study).fit("two-stage").anova(),
    "``permutation_test``": lambda study: model_of(study).fit("two-stage").permutation_test(),
    "The same, after a search": lambda study: (
        model_of(study).select_degree(cov_struct="us").permutation_test()
    ),
}


def pair(pvalues):
    """Rejections of equal / parallel curves, from the tables' columns of p-values."""
    rates = percentages([column.reindex(HYPOTHESES) for column in pvalues])
    return " / ".join(f"{rate:.1f}" for rate in rates)


def simulated(curves, times, sigma, n, reps):
    warnings.simplefilter("ignore", agcm.AGCMWarning)
    plan, rng = agcm.Scenario(curves, times, sigma), np.random.default_rng(n)
    return (plan.sample(n, rng) for _ in range(reps))


def after_search(name, samples):
    """Both tests, in the largest candidate and in the chosen model."""
    largest, chosen = [], []
    for study in samples:
        with suppress(agcm.AGCMError):
            res = model_of(study).select_degree(tests="chosen")
            chosen.append(res.anova()["pvalue"])
            largest.append(res.largest.anova()["pvalue"])
    return pd.DataFrame(
        [{"Data": name, "Default": pair(largest), '``tests="chosen"``': pair(chosen)}]
    )


def search_in_papers_design(n, reps):
    samples = simulated({"a": MILD_CUBIC, "b": MILD_CUBIC}, TIMES, PAPERS_SIGMA, n, reps)
    return after_search(f"The paper's cubic, {n} a group", samples)


def search_in_data(name, splits):
    data = read(*SETS[name])
    n = min(24, data["subject"].nunique())
    return after_search(f"{name}, {n} subjects", studies(data, n, splits))


def largest_in_data(name, splits):
    """A search tests in its largest candidate whatever it chooses, so this fits that one alone."""
    data, pvalues = read(*SETS[name]), []
    n, degree = min(24, data["subject"].nunique()), min(3, data["time"].nunique() - 1)
    for study in studies(data, n, splits):
        with suppress(agcm.AGCMError):
            pvalues.append(model_of(study, degree=degree).fit().anova()["pvalue"])
    return pd.DataFrame([{"Data": name, "Subjects": n, "Rejected": pair(pvalues)}])


def permutation_in_data(name, data, splits):
    """At 12 subjects, with a mean for each visit; where times are irregular, with a cubic."""
    pvalues = []
    for split, study in enumerate(studies(data, 12, splits)):
        try:
            model = model_of(study, degree="saturated")
        except agcm.AGCMError:
            model = model_of(study, degree=3)
        res = model.fit(cov_struct="ind")  # the permutation test makes a fit of its own
        pvalues.append(res.permutation_test(RELABELLINGS, split)["pvalue"])
    degree = model.degree["a"]
    return pd.DataFrame([{"Data": name, "Degree": degree, "Rejected": pair(pvalues)}])


def small_study(label, reps):
    """Size and power for 5 subjects a group, who follow random lines over 8 visits."""
    row = {"Test": label}
    for name, gap in {"Size": 0, "Power": 0.8}.items():
        samples = simulated({"a": [10, 1], "b": [10, 1 + gap]}, VISITS, RANDOM_LINES, 5, reps)
        pvalues = [SMALL_STUDY_TESTS[label](study)["pvalue"]["equal curves"] for study in samples]
        row[name] = f"{percentages(pvalues).item():.1f}"
    return pd.DataFrame([row])


def tables(reps):
    """For each table, the tasks that give its rows."""
    searches = [delayed(search_in_papers_design)(n, reps) for n in (10, 20)]
    searches += [delayed(search_in_data)(name, reps) for name in ("dental", "sitka")]
    return {
        "small": [delayed(small_study)(label, reps) for label in SMALL_STUDY_TESTS],
        "permutation": [
            delayed(permutation_in_data)(name, read(*source), reps) for name, source in SETS.items()
        ],
        "searched": searches,
        "largest": [delayed(largest_in_data)(name, reps) for name in SETS],
    }
