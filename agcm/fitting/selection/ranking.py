"""The table of candidate degrees, and the choice of the best."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcm.design.curves.basis import Profile
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import CovStruct, FitSpec
from agcm.errors import AGCMError, AGCMWarning, ModelError, give, held_warnings, outcome, warn
from agcm.fitting.checks.lack_of_fit import lack_of_fit
from agcm.fitting.defaults import choose_structure, implied
from agcm.fitting.estimators import Estimators
from agcm.fitting.exact_visits import find_exact_visits
from agcm.fitting.fit import Fit, Search
from agcm.fitting.procedure import fit_model
from agcm.fitting.selection import search
from agcm.fitting.selection.allowance import allowance
from agcm.fitting.selection.scores import (
    Candidates,
    Scores,
    chosen_design,
    make_scores,
    read_candidates,
    smallest_first,
)
from agcm.support import limits
from agcm.support.arguments import check_count, check_option
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

CRITERIA = ("aic_rmss", "aic", "bic")
# How many of the best candidates select_degree compares with its choice by the likelihood's aic.
RUNNERS_UP = 100


def aic_table(
    estimators: Estimators, y: Array, degrees: Any, criterion: str, top: int | None, spec: FitSpec
) -> pd.DataFrame:
    design = estimators.design
    candidates = read_candidates(design, degrees)
    choices, columns = _rank(estimators, y, candidates, criterion, top, spec)
    levels = [pd.Index([profile.degree for profile in profiles]) for profiles in candidates]
    names = design.groups.keys.tolist()
    index = pd.MultiIndex(levels, list(choices.T), names=names, verify_integrity=False)
    return pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0))


def select_degree(
    estimators: Estimators, y: Array, degrees: Any, criterion: str, tests: str, spec: FitSpec
) -> Fit:
    check_option("tests", tests, ("largest", "chosen"))
    design = estimators.design
    candidates = read_candidates(design, degrees)
    best = _rank(estimators, y, candidates, criterion, RUNNERS_UP, spec)[0][0]
    fit = fit_model(Estimators(chosen_design(design, candidates, best)), y, spec)
    other_criterion = "try criterion='aic', " if criterion == "aic_rmss" else ""
    saturated = "" if design.panel.schedule.irregular else " or 'saturated'"
    warn_of_lack_of_fit(
        fit,
        f"degrees ({describe(design, candidates, best)})",
        f"Offer higher degrees{saturated} in degrees=, {other_criterion}or use a spline.",
    )
    if max(map(len, candidates)) == 1:
        return fit
    last = np.array([len(profiles) - 1 for profiles in candidates])
    largest, label = chosen_design(design, candidates, last), describe(design, candidates, last)
    with held_warnings() as cautions:
        refit = fit if (best == last).all() else outcome(fit_model, Estimators(largest), y, spec)
    role = "largest candidate"
    give_new_warnings(fit, cautions if tests == "largest" else [], role)
    tried = dict.fromkeys(profile for profiles in candidates for profile in profiles)
    allowed = allowance(fit, refit) if tests == "largest" and refit is not fit else None
    found = Search(smallest_first(tried), largest, refit, role, label, tests, allowed)
    return replace(fit, search=found)


def give_new_warnings(chosen: Fit, cautions: list[AGCMWarning], role: str) -> None:
    """Those of the candidate that gives the tests, unless the chosen one has given them."""
    for caution in cautions:
        if str(caution) not in chosen.notes:
            warn(f"In the {role}, which gives the tests: {caution.cause}", caution.advice)


def warn_of_lack_of_fit(fit: Fit, chosen: str, advice: str) -> None:
    test = outcome(lack_of_fit, fit)
    if isinstance(test, AGCMError):
        warn(
            f"The chosen {chosen} could not be tested for lack of fit. {test.cause}",
            "Check them with plot().",
        )
    elif test.is_found:
        failing = listing(fit.design.groups.keys[test.groups][test.failing()])
        warn(
            f"The chosen {chosen} show lack of fit for {failing or 'the groups together'}, so "
            "they are only the nearest of the candidates to the means.",
            advice,
        )


def describe(design: Design, candidates: Sequence[Sequence[Profile]], chosen: Iterable[int]) -> str:
    pairs = zip(design.groups.keys, candidates, chosen, strict=True)
    text = [f"{show(key)}: {show(profiles[i].degree)}" for key, profiles, i in pairs]
    return ", ".join(text[:6]) + (", ..." if len(text) > 6 else "")


def _rank(
    estimators: Estimators,
    y: Array,
    candidates: Candidates,
    criterion: str,
    top: int | None,
    spec: FitSpec,
) -> tuple[Array, dict[str, Array]]:
    """Choices and their scores, best first. All are fitted with one structure."""
    check_option("criterion", criterion, CRITERIA)
    design, spec = estimators.design, implied(estimators.design, spec)
    total = math.prod(map(len, candidates))
    wanted = total if top is None else min(total, check_count("top", top))
    if wanted > limits.AIC_TABLE_ROWS:
        raise ModelError(
            f"The table would have 10^{math.log10(wanted):.1f} rows, and the limit is "
            f"{limits.AIC_TABLE_ROWS:,}.",
            "Pass top=10 for the best ten, or fewer degrees.",
        )

    def attempt(name: CovStruct) -> tuple[Scores, Array, dict[str, Array]]:
        strict = spec.cov_struct == "auto" and name == "us"
        scores = make_scores(estimators, y, candidates, replace(spec, cov_struct=name), strict)
        choices = _search(scores, criterion, wanted, total)
        return scores, choices, scores.table(choices)

    chosen = choose_structure(design, spec.cov_struct, attempt, find_exact_visits(design, y))
    scores, choices, columns = chosen.result
    give(*chosen.cautions)
    if np.isnan(columns[criterion]).all() and scores.failures:
        raise scores.failures[0]
    if scores.failures:
        warn(
            f"{len(scores.failures)} candidates have no fit, and are NaN.",
            f"{scores.failures[0]}",
        )
    order = np.argsort(columns[criterion], kind="stable")[:wanted]
    choices, columns = choices[order], {name: column[order] for name, column in columns.items()}
    columns["delta"] = columns[criterion] - columns[criterion][0]
    aic = np.nan_to_num(columns["aic"], nan=np.inf)
    if criterion == "aic_rmss" and aic[0] > aic.min() + 10:
        warn(
            "The paper's criterion ignores the correlation between visits, and its choice trails "
            f"({describe(design, candidates, choices[aic.argmin()])}) by "
            f"{aic[0] - aic.min():.1f} in the likelihood's aic. So it may have chosen curves "
            "that fit the data much worse.",
            "Use criterion='aic'.",
            topic="the criteria disagree",
        )
    return choices, columns


def _search(scores: Scores, criterion: str, wanted: int, total: int) -> Array:
    counts = list(map(len, scores.candidates))
    exact = scores.best(criterion, wanted) if wanted < total else None
    if exact is not None:
        return exact
    if total <= max(wanted, scores.most_listed):
        return search.every_choice(counts)
    from tqdm import tqdm

    with tqdm(desc="Searching stepwise", unit=" fits", leave=False) as progress:

        def score(chosen: search.Choice) -> float:
            progress.update()
            return scores.table(np.array([chosen]))[criterion][0]

        starts = [tuple(min(level, n - 1) for n in counts) for level in range(max(counts))]
        seen = search.stepwise(counts, starts, score)
    warn(
        "There are too many candidates to fit them all, so the search was stepwise. It tried "
        f"{len(seen):,}, and may have missed the best.",
        "To try them all, offer fewer in degrees=.",
    )
    return np.array(list(seen))
