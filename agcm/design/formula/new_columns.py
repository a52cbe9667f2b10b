"""A formula's columns in new data. A derived one that is absent or blank comes from its recipe."""

from collections.abc import Hashable

import numpy as np

from agcm.data.columns import Labels, Values, as_array, is_missing
from agcm.data.table import Table, name_rows
from agcm.design.formula.coding import Coding
from agcm.design.formula.dependencies import Dependencies, column_node
from agcm.design.formula.exact_fits import COARSEST
from agcm.design.formula.factors import Variable
from agcm.design.formula.recipes import Node, Root
from agcm.design.formula.variables import like, refuse_undefined
from agcm.errors import warn
from agcm.support.linalg import Array
from agcm.support.wording import show

Columns = dict[Variable, Values]


def blank(like_these: Values, n: int) -> Values:
    if isinstance(like_these, Labels):
        return Labels(np.full(n, -1), like_these.levels)
    return np.full(n, np.nan)


def read_columns(coding: Coding, table: Table) -> Columns:
    """On all of the table's rows. One that no row needs may be absent, and is then blank."""
    graph, found = coding.graph, {}
    for column in graph.columns:
        is_time = table.matches(column.name) == table.matches(graph.panel.names.time)
        is_read = table.matches(column.name) and not (is_time and column in graph.rules)
        own = graph.own[column]
        found[column] = (
            like(own, table.column(column.name), column.name) if is_read else blank(own, len(table))
        )
    for name, gap in lacking(coding, found).items():
        if gap.any():
            table.find(name)
    return found


def lacking(coding: Coding, columns: Columns) -> dict[Hashable, Array]:
    """By name, the rows in which a free column is needed and missing."""
    graph, gaps = coding.graph, dict[Hashable, Array]()

    def trace(node: Node, is_needed: Array | bool) -> None:
        if isinstance(node, Variable):
            is_needed = is_missing(columns[node]) & is_needed
            if node not in graph.rules:
                gaps[node.name] = is_needed | gaps.get(node.name, False)
            for parent in graph.rules[node].parents if node in graph.rules else ():
                trace(parent, is_needed)

    for factor in coding.covariates.values():
        for pair in factor.by_variable.items():
            trace(column_node(*pair), True)
    return gaps


def roots_of(graph: Dependencies, group: Array, time: Array, visit: Array) -> dict[Node, Values]:
    """``visit`` is -1 for a time that is no visit."""
    of_visit = np.where(visit < 0, time, graph.panel.schedule.times[visit])
    return {Root.TIME: time, Root.VISIT: of_visit, Root.GROUP: Labels(group, graph.groups.keys)}


def completed(
    graph: Dependencies, columns: Columns, roots: dict[Node, Values], table: Table, rows: Array
) -> dict[Node, Values]:
    """The columns in some of the table's ``rows``, for which the ``roots`` are given."""
    known = roots | {column: values[rows] for column, values in columns.items()}
    for column, recipe in graph.derived(columns).items():
        given, is_blank = as_array(known[column]), is_missing(known[column])
        is_made = ~np.any([is_missing(known[parent]) for parent in recipe.parents], axis=0)
        is_made &= is_blank | (not recipe.is_look_up)
        made = given.copy()
        made[is_made] = as_array(recipe([known[parent][is_made] for parent in recipe.parents]))
        tolerance = (
            0 if recipe.levels is not None else COARSEST * np.ptp(as_array(graph.own[column]))
        )
        if (differs := ~is_blank & (np.abs(made - given) > tolerance)).any():
            warn(
                f"In the model's data {graph.text(column)}, but not in "
                f"{name_rows(table.frame.index, rows[differs])} of the new data, where "
                f"{show(graph.name(column))} is used as given.",
                "Drop that column from the new data, and it is recomputed.",
            )
        given[is_blank] = made[is_blank]
    return known


def factors_of(
    coding: Coding, known: dict[Node, Values], table: Table, rows: Array
) -> dict[str, Values]:
    values = {}
    for code, factor in coding.covariates.items():
        if recipe := coding.graph.recipes.get(code):  # a term such as I(x - x.mean())
            made = recipe([known[parent] for parent in recipe.parents])
            values[code] = made if isinstance(made, Labels) else made[:, None]
        else:
            values[code] = factor(
                [known[column_node(*each)] for each in factor.by_variable.items()]
            )
        refuse_undefined(factor.factor, values[code], table.frame.index, rows)
    return values
