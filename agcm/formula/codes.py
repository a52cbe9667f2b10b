"""Numeric covariates that look like codes for categories, such as diets 1 to 4 or site numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from agcm.data.columns import MOST_CODES, Labels
from agcm.data.table import Table
from agcm.errors import warn
from agcm.formula.coding import Coding
from agcm.linalg import Array
from agcm.wording import listing, show


def warn_of_codes(coding: Coding, table: Table, chosen: bool) -> None:
    """``chosen`` says that the user picked the groups, so that no other term was meant as them."""
    terms = coding.terms
    before = terms[: terms.index(coding.group_term)] if coding.group_term else terms
    for code, evaluator in coding.evaluators.items():
        factor, value = evaluator.factor, evaluator.value
        if not factor.plain or isinstance(value, Labels) or code in coding.varying:
            continue
        if code in coding.group_term or (value != np.round(value)).any():
            continue
        levels, counts = np.unique(value, return_counts=True)
        if len(levels) < 2 or levels[0] < 1:  # a dummy, a count or a measurement
            continue
        column = table.column(factor.variables[0].name)
        meant_as_groups = not chosen and (code,) in before and _could_be_groups(counts)
        if meant_as_groups or _could_be_identifiers(column, value, levels, counts):
            warn(
                f"{show(factor.label)} holds a few whole numbers ({listing(levels, 3)}), and is "
                "used as a numeric covariate, with one slope over them.",
                f"If they are codes for groups or sites, write C({code}) in the formula. If they "
                f"are amounts, I({code}) says so.",
            )


def _could_be_groups(counts: Array) -> bool:
    """Groups are few and of like size, where a count has rare values."""
    return len(counts) <= MOST_CODES and counts.max() <= 4 * counts.min()


def _could_be_identifiers(
    column: pd.Series, by_subject: Array, levels: Array, counts: Array
) -> bool:
    """Sites and litters hold runs of subjects, or are numbered 1, 2, ... and of like size."""
    if len(levels) < 3 or counts.mean() < 2:
        return False
    come_in_runs = np.count_nonzero(np.diff(by_subject[:, 0])) == len(levels) - 1
    are_numbered = levels[-1] == len(levels) and counts.max() <= 2 * counts.min()
    if (come_in_runs or are_numbered) and counts.min() > 1:
        return True
    widths = {len(f"{level:.0f}") for level in levels[[0, -1]]}
    alike = len(widths) == 1 and min(widths) >= 3
    return pd.api.types.infer_dtype(column) == "string" and (alike or _could_be_groups(counts))
