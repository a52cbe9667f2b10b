"""Covariates that a grid holds at their averages, although that may hide part of the answer.

One that time or the group determines exactly follows it. One that they nearly determine cannot, and
an estimate then leaves out whatever comes through it. That may be meant, so it is a warning.
"""

from typing import cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array
from agcm.design.formula.coding import Coding
from agcm.design.formula.time_functions import share_explained
from agcm.design.grid.reference import ReferenceGrid
from agcm.errors import warn
from agcm.support.linalg import Array, one_of_each
from agcm.support.wording import listing

# Time largely explains a covariate above this share of its variance within subjects.
SHARE_OF_TIME = 0.5
# The share of a dummy's variance that two groups explain if one subject in 12 has the wrong value.
SHARE_OF_GROUPS = 0.7
# About how seldom a covariate of a randomised trial is reported as constant in a group.
CHANCE = 0.01


def warn_of_held_covariates(grid: ReferenceGrid) -> None:
    if held := _held_despite_time(grid):
        warn(
            f"Time largely explains {listing(held)}, which is held at its average here, so this "
            "leaves out any change that comes through it.",
            "If it is meant to be a function of time, correct the rows that differ. To hold it at "
            "a value on purpose, give covariates= to estimate() or contrast().",
        )
    if held := held_despite_groups(grid):
        warn(
            f"{grid.of.label} largely explains {listing(held)}, or fixes it for some of its "
            "levels. It is held at its overall average here, so this leaves out any difference "
            "that comes through it.",
            "If it is a product, write it in the formula, as in arm:baseline. If it should have "
            "one value at each level, correct the rows that differ. To hold it at a value on "
            "purpose, give covariates= to estimate() or contrast().",
        )
    coding, groups = grid.design.coding, grid.design.groups.label
    for factor in [*grid.by, grid.of]:
        if coding and factor.code in coding.copies_of_groups:
            warn(
                f"{factor.label} has one value in each group of {groups}, but its levels are given "
                "to every group here, also to those that never have them.",
                f"Compare the groups themselves, or nest them in it: '{factor.label}/{groups}'.",
            )


def _held_despite_time(grid: ReferenceGrid) -> list[str]:
    design, coding = grid.design, cast(Coding, grid.design.coding)
    labels = [
        coding.label(code)
        for code, _, values in grid.averaged_variables()
        if code in coding.varying_given_time
        and share_explained(values, design.panel, design.groups.codes) > SHARE_OF_TIME
    ]
    return list(dict.fromkeys(labels))


def held_despite_groups(grid: ReferenceGrid) -> list[str]:
    """The columns that are bound up with the groups, or with the factor that ``of`` compares."""
    design, coding, of = grid.design, cast(Coding, grid.design.coding), grid.of
    held = []
    for code, variable, values in grid.averaged_variables() if len(of.levels) > 1 else ():
        if coding.nesting and code in coding.nesting.outer:
            continue
        if code in coding.varying:
            level, who = of.by_observation(design), design.panel.subject
        elif (by_subject := of.by_subject(design)) is not None:
            level, who = by_subject, np.arange(len(by_subject))
        else:
            continue  # each subject has several levels, and takes its value to all of them
        x = as_array(values)
        # Holding a main effect equal is what adjusting means, however much the groups differ in it.
        # A measurement that varies in time counts as one, unless it has about one value a group.
        is_main_effect = (code,) in coding.all_terms
        if code in coding.varying:
            is_main_effect = len(pd.unique(x)) > 2 * len(of.levels)
        is_near_copy = not is_main_effect and _share_between(values, level) > SHARE_OF_GROUPS
        if is_near_copy or _is_constant_in_a_group(x, level, who):
            held.append(str(variable.name))
    return list(dict.fromkeys(held))


def _share_between(values: Values, group: Array) -> float:
    """The R² of the groups' means; for labels, of all their indicators together."""
    if isinstance(values, Labels):
        values = 1.0 * (values.codes[:, None] == np.arange(len(values.levels)))
    centred, sizes = (values - values.mean(axis=0)).reshape(len(group), -1), np.bincount(group)
    between = sum((np.bincount(group, column) ** 2 / sizes).sum() for column in centred.T)
    return float(between / (centred**2).sum()) if np.ptp(values, axis=0).any() else 0.0


def _is_constant_in_a_group(x: Array, group: Array, subject: Array) -> bool:
    """Whether all of some group's rows have one value, which is too unlikely to be chance.

    A dose is like that under placebo, and so is a product with an arm's dummy. With two equal arms,
    that shows from nine subjects in each.
    """
    example = x[one_of_each(group, int(group.max()) + 1)]
    for g in np.flatnonzero(np.bincount(group, x != example[group]) == 0):
        n_others = len(pd.unique(subject[group == g])) - 1
        if np.mean(x == example[g]) ** n_others < CHANCE / len(example):
            return True
    return False
