"""From a formula's factors to their Dependencies, with the recipes of any hand-made columns."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.polynomial import Polynomial

from agcm.data.columns import Labels, Values, as_array
from agcm.data.groups import Groups
from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.design.formula.dependencies import Dependencies, FactorRule, column_node
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Variable
from agcm.design.formula.recipe_search import find_recipes
from agcm.design.formula.recipes import Node, Piece, Recipe, Root

IS_TIME = Recipe([Piece(Polynomial([1.0]))], multipliers=(Root.TIME,))
# Of the columns that the formula does not name, this many are tried as the multiplier of a curve.
MOST_UNNAMED = 30


def read_dependencies(
    factors: Mapping[str, Evaluator],
    panel: Panel,
    groups: Groups,
    table: Table,
    nested: Collection[str] = (),
) -> Dependencies:
    """``factors`` leaves out the groups' own. Those that are ``nested`` get no recipe."""
    graph, kept = Dependencies(panel, groups, {}, {}), list[Node]()
    for code, factor in factors.items():
        nodes = tuple(column_node(*pair) for pair in factor.by_variable.items())
        for node, values in zip(nodes, factor.inputs, strict=True):
            graph.own[node] = _compact(values, panel)
            if table.find(node.name) == table.find(panel.names.time) and not node.labelled:
                graph.rules[node] = IS_TIME
        graph.own[code] = factor.value
        kept += nodes if code in nested else ()
        if factor.takes_new_rows:
            graph.rules[code] = FactorRule(nodes, factor)
    columns: list[Node] = [node for node in graph.columns if node not in graph.rules]
    # A term such as I(x - x.mean()) cannot be computed for new rows, so it needs a recipe too.
    rigid = [c for c in factors if c not in graph.rules and as_array(graph.own[c])[0].size == 1]
    find_recipes(graph, [node for node in (*columns, *rigid) if node not in kept], columns)
    _try_unnamed_columns(graph, table)
    return graph


def varies_within_subjects(values: Values, panel: Panel) -> bool:
    """``values`` has one for each observation."""
    x = as_array(values)
    first = x[panel.starts[:-1]]
    rounding = 1e-14 * np.abs(first).max()
    return bool(np.abs(x - np.repeat(first, panel.lengths)).max() > rounding)


def _compact(values: Values, panel: Panel) -> Values:
    if len(values) > panel.n_subjects and not varies_within_subjects(values, panel):
        values = values[panel.starts[:-1]]
    return values.without_unused() if isinstance(values, Labels) else values


def _try_unnamed_columns(graph: Dependencies, table: Table) -> None:
    """In ``y ~ time + treated_time``, the multiplier is a column that the formula does not name."""
    left = [node for node in graph.free(graph.columns) if graph.varies(node)]
    left = [node for node in left if not isinstance(graph.own[node], Labels)]
    if not left:
        return
    panel, frame, named = graph.panel, table.frame, graph.columns
    rows = panel.sample(100)
    is_number = [dtype.kind in "iufb" for dtype in frame.dtypes] & ~frame.columns.duplicated(False)
    here, first = (
        frame.iloc[each, is_number].to_numpy(float, na_value=np.nan)
        for each in (panel.rows[rows], panel.first_rows[panel.subject[rows]])
    )
    unnamed = {}
    for name in frame.columns[is_number][(here == first).all(axis=0)][:MOST_UNNAMED]:
        values = frame[name].to_numpy(float, na_value=np.nan)[panel.first_rows]
        if not graph.named(name) and np.isfinite(values).all() and np.ptp(values):
            unnamed[Variable(name)] = values
    near = dict(graph.near)
    graph.own.update(unnamed.items())
    find_recipes(graph, left, list(unnamed))
    used = [node for node in graph.ancestry(left) if node in unnamed]
    for node in unnamed:
        if node in used:
            table.find(node.name)
        else:
            del graph.own[node]
    graph.near.clear()
    graph.near.update(near)
    find_recipes(graph, used, named)
