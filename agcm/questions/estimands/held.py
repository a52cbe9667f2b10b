"""Covariates that a grid holds at their averages, although that may hide part of the answer.

A column that other variables determine exactly is recomputed from them. One that they nearly
determine cannot be, and an estimate then leaves out whatever comes through it. That may be meant,
so it is a warning.
"""

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array
from agcm.design.formula.dependencies import Dependencies
from agcm.design.formula.recipes import Node, Root
from agcm.design.grid.reference import ReferenceGrid
from agcm.errors import ModelError, warn
from agcm.support.linalg import Array, one_of_each
from agcm.support.wording import listing, show

# Time largely explains a covariate above this share of its variance within subjects.
SHARE_OF_TIME = 0.5
# The share of a dummy's variance that two groups explain if one subject in 12 has the wrong value.
SHARE_OF_GROUPS = 0.7
# About how seldom a covariate of a randomised trial is reported as constant in a group.
CHANCE = 0.01


def warn_of_held_covariates(grid: ReferenceGrid) -> None:
    if (coding := grid.design.coding) is None:
        return
    graph = coding.graph
    explained = {
        "Time": _held_despite_time(grid),
        grid.of.label: held_despite_groups(grid),
    }
    for node in grid.averaged_columns():
        moved = (p for p in graph.near.get(node, ()) if grid.moves(p))
        if cause := next(("Time" if p is Root.TIME else graph.name(p) for p in moved), None):
            explained[cause] = list(dict.fromkeys([*explained.get(cause, []), graph.name(node)]))
    for cause, held in explained.items():
        if held:
            warn(
                f"{cause} largely explains {listing(held)}, but no exact recipe does. So it is "
                "held at its average here, which leaves out whatever comes through it.",
                "If it is meant to follow from other columns, correct the rows that differ, or "
                "write it in the formula, as in arm:baseline. To hold it at a value on purpose, "
                "give covariates= to estimate() or contrast().",
            )
    numbers = {factor.code: factor.number for factor in (*grid.by, grid.of)}
    codes = grid.nesting.outer if grid.nesting else {}
    nested = graph.ancestry(numbers.get(code) or code for code in codes)
    for node, recipe in ((n, recipe) for n, recipe in graph.recipes.items() if n not in nested):
        is_compared = any(graph.name(node) == factor.label for factor in (*grid.by, grid.of))
        for parent in recipe.by if node in grid.setting and not recipe.numbers else ():
            if parent not in grid.setting and (is_compared or parent is not Root.GROUP):
                inner, outer = graph.name(parent), graph.name(node)
                warn(
                    f"{outer} has one value at each level of {inner}, but its values are given to "
                    "every level here, also to those that never have them.",
                    f"Compare the levels of {inner} themselves. Or write C({outer}) in the "
                    "formula, and each of its values averages only its own.",
                )


def stand_ins_for_time(grid: ReferenceGrid) -> list[str]:
    """If nothing in the mean depends on time, the numbers that do its work, as an exact age may."""
    design, coding = grid.design, grid.design.coding
    if coding is None or coding.following_time:
        return []
    numbers = [c for c in grid.averaged_columns() if not isinstance(coding.graph.own[c], Labels)]
    if not any(map(coding.graph.varies, numbers)) or design.has_terms_in_time:
        return []
    return [coding.graph.name(c) for c in numbers if _is_explained_by_time(coding.graph, c)]


def refuse_without_time(grid: ReferenceGrid) -> None:
    if stand_ins := stand_ins_for_time(grid):
        time, other = grid.design.panel.names.time, stand_ins[0]
        raise ModelError(
            f"Nothing in the mean depends on the time column {show(time)}, so there are no curves "
            f"in it. Change over time comes through {listing(stand_ins)}.",
            f"Build the model with time={other!r} and visit={time!r}. Or choose values of {other} "
            "with covariates=.",
        )


def _held_despite_time(grid: ReferenceGrid) -> list[str]:
    graph = grid.graph
    columns = [c for c in grid.averaged_columns() if not (grid.nudge and grid.nudge.column == c)]
    return [graph.name(c) for c in columns if _is_explained_by_time(graph, c)]


def _is_explained_by_time(graph: Dependencies, column: Node) -> bool:
    """By the adjusted R² of each group's means by time, for its changes within subjects."""
    if not graph.varies(column):
        return False
    panel, group = graph.panel, graph.groups.codes
    cell = group[panel.subject].astype(int) * len(panel.schedule.times) + panel.closest_visit
    cell = np.unique(cell, return_inverse=True)[1]
    within_df = panel.nobs - panel.n_subjects
    residual_df = within_df - (cell.max() - group.max())

    def centred(x: Array, by: Array) -> Array:
        return x - (np.bincount(by, x) / np.bincount(by))[by]

    total = unexplained = 0.0
    for x in _as_columns(graph.own[column]).T:
        residuals = centred(x, panel.subject)
        total += residuals @ residuals
        for _ in range(10):  # with missed visits, removing both sets of means takes iteration
            residuals = centred(centred(residuals, cell), panel.subject)
        unexplained += residuals @ residuals
    return bool(unexplained * within_df < (1 - SHARE_OF_TIME) * total * residual_df)


def held_despite_groups(grid: ReferenceGrid) -> list[str]:
    """The columns that are bound up with the groups, or with the factor that ``of`` compares."""
    design, coding, of = grid.design, grid.design.coding, grid.of
    if coding is None or len(of.levels) < 2 or not of.has_members(design):
        return []
    graph, held = coding.graph, []
    nested = graph.ancestry(coding.nesting.outer if coding.nesting else ())
    main_effects = graph.ancestry(term[0] for term in coding.all_terms if len(term) == 1)
    for column in (column for column in grid.averaged_columns() if column not in nested):
        if graph.varies(column):
            level, who = of.by_observation(design), design.panel.subject
        elif (by_subject := of.by_subject(design)) is not None:
            level, who = by_subject, np.arange(len(by_subject))
        else:
            continue  # each subject has several levels, and takes its value to all of them
        x = as_array(values := graph.own[column]).ravel()
        # Holding a main effect equal is what adjusting means, however much the groups differ in it.
        # A measurement that varies in time counts as one, unless it has about one value a group.
        is_main_effect = column in main_effects
        if graph.varies(column):
            is_main_effect = len(pd.unique(x)) > 2 * len(of.levels)
        is_near_copy = not is_main_effect and _share_between(values, level) > SHARE_OF_GROUPS
        if is_near_copy or _is_constant_in_a_group(x, level, who):
            held.append(graph.name(column))
    return list(dict.fromkeys(held))


def _as_columns(values: Values) -> Array:
    if isinstance(values, Labels):
        return 1.0 * (values.codes[:, None] == np.arange(len(values.levels)))
    return values.reshape(len(values), -1)


def _share_between(values: Values, group: Array) -> float:
    """The R² of the groups' means; for labels, of all their indicators together."""
    x, sizes = _as_columns(values), np.bincount(group)
    centred = x - x.mean(axis=0)
    between = sum((np.bincount(group, column) ** 2 / sizes).sum() for column in centred.T)
    return float(between / (centred**2).sum()) if np.ptp(x, axis=0).any() else 0.0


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
