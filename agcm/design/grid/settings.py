"""From the argument ``covariates`` to values for some of a formula's columns."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array
from agcm.data.labels import match_levels
from agcm.data.table import Table
from agcm.design.formula.coding import Coding
from agcm.design.formula.dependencies import TIMES, Dependencies, Setting
from agcm.design.formula.factors import Variable
from agcm.design.formula.recipes import Node
from agcm.design.formula.variables import like
from agcm.errors import ModelError
from agcm.support.arguments import check_count
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show

# A slope in a covariate is a central difference, with a step of this share of its range.
STEP = 1e-5
# Two dummies exclude each other if it is this unlikely that no subject has both by chance.
CHANCE = 0.05


class Nudge(NamedTuple):
    """A small ``step`` in a numeric column, from wherever it would be, for the slope in it."""

    column: Node
    step: float


def find_column(coding: Coding, key: object, argument: str) -> Hashable:
    """The name of the covariate's column that ``key`` means."""
    factors = (coding.evaluators[code].factor for code in coding.group_term)
    keys = {factor.variables[0].name for factor in factors if factor.plain}
    names = list(dict.fromkeys(c.name for c in coding.graph.columns if c.name not in keys))
    found = Table(pd.DataFrame(columns=names)).matches(key)
    if len(found) != 1:
        raise ModelError(
            f"{argument} names {show(key)}, which is not a covariate's column.", nearest(key, names)
        )
    return found[0]


def each_setting(
    covariates: Any, compared: Iterable[object], most: int
) -> Iterator[tuple[Any, dict[Any, object]]]:
    """``covariates`` with each combination of the values that it lists, and that combination.

    The list of a number that is ``compared`` stays whole.
    """
    given = covariates if isinstance(covariates, Mapping) else {}
    lists = {
        name: list(values)
        for name, values in given.items()
        if pd.api.types.is_list_like(values) and match_levels([name], list(compared))[0] < 0
    }
    check_count(
        "The number of settings in covariates=", math.prod(map(len, lists.values())), most=most
    )
    for values in product(*lists.values()):
        varied = dict(zip(lists, values, strict=True))
        yield {**given, **varied} if varied else covariates, varied


def read_covariates(
    coding: Coding, covariates: object, compared: Collection[Hashable]
) -> dict[Hashable, object]:
    """Each column's one value, leaving out those whose several values are ``compared``."""
    if not isinstance(covariates, Mapping):
        raise ModelError(
            f"covariates must be a dict, such as {{'baseline': 40}}, not {show(covariates)}."
        )
    fixed = {}
    for key, value in covariates.items():
        if (name := find_column(coding, key, "covariates")) in compared:
            continue
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise ModelError(f"covariates must give {show(key)} one value, not {show(value)}.")
        fixed[name] = value
    return fixed


def find_number(coding: Coding, key: object, argument: str) -> Variable:
    """The covariate's column that ``key`` means, which must be a number that can be varied."""
    graph, name = coding.graph, find_column(coding, key, argument)
    column, *others = graph.named(name)
    if others or column.labelled:
        raise ModelError(
            f"{argument} needs a number, and the formula takes {show(name)} as categories.",
            f"Compare them with of={name!r}.",
        )
    if graph.follows(column, TIMES) and not graph.free([column]):
        raise ModelError(
            f"{show(name)} is a function of time, so it cannot be varied while time is held.",
            f"Leave out {argument}=, and time is varied.",
        )
    return column


def read_nudge(coding: Coding, wrt: object) -> Nudge | None:
    """None for time itself."""
    if match_levels([wrt], [coding.graph.panel.names.time])[0] == 0:
        return None
    column = find_number(coding, wrt, "wrt")
    return Nudge(column, STEP * float(np.ptp(as_array(coding.graph.own[column])) or 1))


def column_at(graph: Dependencies, name: Hashable, value: object) -> dict[Node, Values]:
    given = pd.Series([value], name=name)
    return {node: like(graph.own[node], given, name) for node in graph.named(name)}


def check_setting(coding: Coding, fixed: Setting, varied: Node | None) -> None:
    """Refuse to move a square without its variable, or to leave a term behind that reads one."""
    graph, setting = coding.graph, [*fixed, *([varied] if varied else [])]
    for node, recipe in graph.recipes.items():
        free = graph.free(recipe.parents, () if node == varied else fixed)
        # A column with two values may be a treatment, which makes sense at either value.
        if (
            node in setting
            and recipe.numbers
            and free
            and len(np.unique(as_array(graph.own[node]))) > 2
        ):
            raise ModelError(
                f"{show(graph.name(node))} cannot be varied by itself, because {graph.text(node)}.",
                f"Name {listing(list(map(graph.name, free)))} instead, and it follows.",
            )
    for code, factor in coding.covariates.items():
        read = {variable.name for variable in factor.factor.variables}
        if code not in graph.rules and any(getattr(n, "name", None) in read for n in setting):
            raise factor.refusal_of_new_rows()


def as_dummy(values: Values) -> Array | None:
    """Where a column of 0 and 1, or of False and True, is 1; None for any other column."""
    if isinstance(values, Labels):
        return values.codes == 1 if values.levels.tolist() == [0, 1] else None
    return values == 1 if ((values == 0) | (values == 1)).all() else None


def without_other_dummies(graph: Dependencies, node: Node) -> dict[Node, Values]:
    """Zero for each free dummy that is never 1 together with this one."""
    rows = np.arange(graph.panel.nobs) if graph.varies(node) else graph.panel.starts[:-1]
    own, setting = as_dummy(graph.observed(node, rows)), {}
    for other in graph.free(graph.columns) if own is not None else ():
        theirs = as_dummy(graph.observed(other, rows))
        if own is None or theirs is None or graph.varies(other) != graph.varies(node):
            continue
        n, n_own, n_theirs = len(rows), own.sum(), min(theirs.sum(), 1_000)
        chance = math.prod((n - n_own - i) / (n - i) for i in range(n_theirs))
        if isinstance(other, Variable) and not (own & theirs).any() and chance < CHANCE:
            values = graph.own[other]
            zero = Labels(np.zeros(1, int), values.levels) if isinstance(values, Labels) else None
            setting[other] = np.zeros(1) if zero is None else zero
    return dict(setting.items())


def with_exclusions(graph: Dependencies, setting: Setting) -> dict[Node, Values]:
    """A dummy that is set to 1 sets to 0 those that it excludes, unless they are set too."""
    implied: dict[Node, Values] = {}
    for node, value in setting.items():
        if isinstance(node, Variable) and np.array_equal(as_dummy(value), [True]):  # type: ignore[arg-type]
            implied |= without_other_dummies(graph, node)
    return implied | dict(setting)
