"""The table of candidate degrees, and the choice of the best."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from agcm import limits
from agcm.arguments import check_count, check_option
from agcm.design.design import Design
from agcm.errors import AGCMError, ConvergenceError, ModelError, UnsupportedError, warn
from agcm.estimation.choice import COV_STRUCTS, fallback_structure
from agcm.estimation.support import check_visits_vary
from agcm.inference.fit import Fit, fit_design
from agcm.inference.lack_of_fit import lack_of_fit
from agcm.linalg import Array
from agcm.selection import search
from agcm.selection.candidates import (
    Candidates,
    Figures,
    chosen_design,
    make_figures,
    read_candidates,
)
from agcm.wording import listing, show

CRITERIA = ("aic_rmss", "aic", "bic")
# How many of the best candidates select_degree compares with its choice by the likelihood's aic.
RUNNERS_UP = 100


def aic_table(
    design: Design, degrees: Any, criterion: str, top: int | None, cov_struct: str
) -> pd.DataFrame:
    candidates = read_candidates(design, degrees)
    choices, columns, _ = _rank(design, candidates, criterion, top, cov_struct)
    levels = [pd.Index([profile.degree for profile in own]) for own in candidates]
    names = design.groups.keys.tolist()
    index = pd.MultiIndex(levels, list(choices.T), names=names, verify_integrity=False)
    return pd.DataFrame(columns, index if len(names) > 1 else index.get_level_values(0))


def select_degree(design: Design, degrees: Any, criterion: str, cov_struct: str) -> Fit:
    candidates = read_candidates(design, degrees)
    choices, _, used = _rank(design, candidates, criterion, RUNNERS_UP, cov_struct)
    best = chosen_design(design, candidates, choices[0])
    fit = fit_design(best, cov_struct=cov_struct if used == "us" else used)
    try:
        test = lack_of_fit(fit)
    except AGCMError as failure:
        warn("The chosen degrees could not be tested for lack of fit.", f"{failure}")
        return fit
    if test.failing():
        warn(
            f"The chosen degrees ({_describe(design, candidates, choices[0])}) show lack of fit "
            f"for {listing(design.groups.keys[test.groups][test.failing()])}.",
            "Offer higher degrees or 'saturated' in degrees=, try criterion='aic', or use a "
            "spline profile.",
        )
    return fit


def _describe(design: Design, candidates: Candidates, chosen: Array) -> str:
    pairs = zip(design.groups.keys, candidates, chosen, strict=True)
    text = [f"{show(key)}: {show(own[i].degree)}" for key, own, i in pairs]
    return ", ".join(text[:6]) + (", ..." if len(text) > 6 else "")


def _rank(
    design: Design, candidates: Candidates, criterion: str, top: int | None, cov_struct: str
) -> tuple[Array, dict[str, Array], str]:
    """Choices and their figures, best first, and the one structure that all were fitted with."""
    check_option("criterion", criterion, CRITERIA)
    check_option("cov_struct", cov_struct, COV_STRUCTS)
    total = math.prod(map(len, candidates))
    wanted = total if top is None else min(total, check_count("top", top))
    if wanted > limits.AIC_TABLE_ROWS:
        raise ModelError(
            f"The table would have 10^{math.log10(wanted):.1f} rows, and the limit is "
            f"{limits.AIC_TABLE_ROWS:,}.",
            "Pass top=10 for the best ten, or fewer degrees.",
        )
    for caution in check_visits_vary(design, cov_struct):
        warn(caution.cause, caution.advice)
    try:
        figures = make_figures(design, candidates, cov_struct)
        choices = _search(figures, criterion, wanted, total)
        columns = figures.table(choices)
    except (UnsupportedError, ConvergenceError) as failure:
        if cov_struct != "auto":
            raise
        name, message = fallback_structure(design, failure)
        warn(message.cause, message.advice)
        return _rank(design, candidates, criterion, top, name)
    if np.isnan(columns[criterion]).all() and figures.failures:
        raise figures.failures[0]
    if figures.failures:
        warn(
            f"{len(figures.failures)} candidates have no fit, and are NaN.",
            f"{figures.failures[0]}",
        )
    order = np.argsort(columns[criterion], kind="stable")[:wanted]
    choices, columns = choices[order], {name: column[order] for name, column in columns.items()}
    columns["delta"] = columns[criterion] - columns[criterion][0]
    aic = np.nan_to_num(columns["aic"], nan=np.inf)
    if criterion == "aic_rmss" and aic[0] > aic.min() + 10:
        warn(
            "The paper's criterion ignores the correlation between visits, and its choice trails "
            f"({_describe(design, candidates, choices[aic.argmin()])}) by "
            f"{aic[0] - aic.min():.1f} in the likelihood's aic.",
            "Consider criterion='aic'.",
        )
    return choices, columns, figures.cov_struct


def _search(figures: Figures, criterion: str, wanted: int, total: int) -> Array:
    counts = [len(own) for own in figures.candidates]
    exact = figures.best(criterion, wanted) if wanted < total else None
    if exact is not None:
        return exact
    if total <= max(wanted, figures.most_listed):
        radix = np.cumprod([1, *counts[::-1]])[::-1]
        return np.arange(total)[:, None] % radix[:-1] // radix[1:]
    from tqdm import tqdm

    with tqdm(desc="Searching stepwise", unit=" fits", leave=False) as progress:

        def score(chosen: search.Choice) -> float:
            progress.update()
            return figures.table(np.array([chosen]))[criterion][0]

        starts = [tuple(min(level, n - 1) for n in counts) for level in range(max(counts))]
        seen = search.stepwise(counts, starts, score)
    warn(
        "There are too many candidates to fit them all, so the search was stepwise.",
        f"It tried {len(seen):,}, and may have missed the best.",
    )
    return np.array(list(seen))
