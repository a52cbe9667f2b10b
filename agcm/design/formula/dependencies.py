"""What a formula's factors would be if some variables had other values. It is done here alone.

Each factor is made from columns, and each derived column from other columns, time or the group, by
its recipe. So ``values`` sets some of those, recomputes whatever depends on them, and leaves the
rest as the data have it. Grids, imputation, subjects' curves and relabelling all ask it.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from agcm.data.columns import Labels, Values, as_array
from agcm.data.groups import Groups
from agcm.data.panel import Panel
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Variable
from agcm.design.formula.recipes import Node, Recipe, Root
from agcm.support.linalg import Array

# Values for some nodes: one for each row, or one for all.
Setting = Mapping[Node, Values]
TIMES = frozenset([Root.TIME, Root.VISIT])
_Node = TypeVar("_Node", bound=Node)


class FactorRule(NamedTuple):
    parents: tuple[Node, ...]
    evaluator: Evaluator

    def __call__(self, parents: list[Values]) -> Values:
        return self.evaluator(parents)


def at_times(times: Array) -> dict[Node, Values]:
    return dict.fromkeys(TIMES, times)


def column_node(variable: Variable, values: Values) -> Variable:
    """A column is one node as numbers and another as labels, however many factors read it."""
    return Variable(variable.name, isinstance(values, Labels))


@dataclass(frozen=True, eq=False)
class Dependencies:
    """A node that has no rule is *free*, as the roots are.

    Attributes
    ----------
    own
        The data's values of the columns and factors: one for each subject, or for each observation.
    near
        The columns that are nearly derived, each with its would-be parents.
    """

    panel: Panel
    groups: Groups
    own: dict[Node, Values]
    rules: dict[Node, Recipe | FactorRule]
    near: dict[Node, tuple[Node, ...]] = field(default_factory=dict)

    @property
    def columns(self) -> list[Variable]:
        return [node for node in self.own if isinstance(node, Variable)]

    @property
    def recipes(self) -> dict[Node, Recipe]:
        return {node: rule for node, rule in self.rules.items() if isinstance(rule, Recipe)}

    def name(self, node: Node) -> str:
        if isinstance(node, Root):
            return self.groups.label if node is Root.GROUP else str(self.panel.names.time)
        return node if isinstance(node, str) else str(node.name)

    def named(self, name: Hashable) -> list[Variable]:
        return [node for node in self.columns if node.name == name]

    def varies(self, node: Node) -> bool:
        """Whether it differs within subjects."""
        size = self.panel.nobs if node in TIMES else len(self.own.get(node, self.panel.subjects))
        return size > self.panel.n_subjects

    def observed(self, node: Node, rows: Array) -> Values:
        """The data's values, in these observations."""
        panel = self.panel
        if node is Root.GROUP:
            return Labels(self.groups.codes[panel.subject[rows]], self.groups.keys)
        if node is Root.TIME:
            return panel.schedule.distinct[panel.time_index[rows]]
        if node is Root.VISIT:
            return panel.schedule.times[panel.visit[rows]]
        return self.own[node][rows if self.varies(node) else panel.subject[rows]]

    def ancestry(self, nodes: Iterable[Node], fixed: Collection[Node] = ()) -> list[Node]:
        """The nodes and all that they are made from, parents first, but not what ``fixed`` are."""
        found: list[Node] = []
        for node in nodes:
            is_made = node in self.rules and node not in fixed
            found += [*(self.ancestry(self.rules[node].parents, fixed) if is_made else ()), node]
        return list(dict.fromkeys(found))

    def free(self, nodes: Iterable[Node], fixed: Collection[Node] = ()) -> list[Node]:
        """The free covariates that the nodes are made from: no root, and none that is ``fixed``."""
        return [
            node
            for node in self.ancestry(nodes, fixed)
            if not (node in self.rules or node in fixed or isinstance(node, Root))
        ]

    def follows(self, node: Node, others: Collection[Node], fixed: Collection[Node] = ()) -> bool:
        return any(each in others for each in self.ancestry([node], fixed))

    def is_of_time(self, node: Node) -> bool:
        """Whether it is a function of time alone."""
        return not (self.free([node]) or self.follows(node, [Root.GROUP]))

    def derived(self, nodes: Iterable[Node], fixed: Collection[Node] = ()) -> dict[Node, Recipe]:
        """The derived columns behind the nodes, parents first."""
        recipes, behind = self.recipes, self.ancestry(nodes, fixed)
        return {node: recipes[node] for node in behind if node in recipes and node not in fixed}

    def look_ups(self, nodes: Iterable[Node], fixed: Collection[Node] = ()) -> dict[Node, Recipe]:
        """Those that are functions of time which are known only where they were observed."""
        return {node: r for node, r in self.derived(nodes, fixed).items() if r.is_look_up}

    def in_group(self, group: int) -> dict[Node, Values]:
        return {Root.GROUP: Labels(np.array([group]), self.groups.keys)}

    def values(self, nodes: Iterable[_Node], rows: Array, setting: Setting) -> dict[_Node, Values]:
        """The nodes' values in these observations, under the ``setting``."""
        made: dict[Node, Values] = {}

        def value(node: Node) -> Values:
            if node in setting:
                given = setting[node]
                return given if len(given) == len(rows) else given[np.zeros(len(rows), int)]
            if node not in made and self.follows(node, setting):
                x = self.rules[node](list(map(value, self.rules[node].parents)))
                is_matrix = isinstance(node, str) and not isinstance(x, Labels)
                made[node] = as_array(x).reshape(len(rows), -1) if is_matrix else x
            return made[node] if node in made else self.observed(node, rows)

        return {node: value(node) for node in nodes}

    def text(self, node: Node) -> str:
        """A derived column with its recipe, as in "age65 = 0.1 × age − 6.5"."""
        recipe = self.recipes[node]
        factors = (self.observed(parent, np.zeros(1, int)) for parent in recipe.by)
        levels = [factor.levels.tolist() for factor in factors if isinstance(factor, Labels)]
        cells = [" and ".join(map(str, cell)) for cell in product(*levels)]
        return f"{self.name(node)} = {recipe.text(self.name, cells)}"
