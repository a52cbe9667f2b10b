"""The covariate values at which a curve is reported: the average of each column's base.

Time, the group and any fixed covariates are set, and whatever is made from them follows. The free
covariates that are left are averaged as ``margins`` says:

    "subjects"    over all subjects, and over all rows if one of them varies
    "observed"    categories over the rows, and numbers at their mean over the rows
    "equal"       categories with equal weight, and numbers as for "observed"
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from agcm.data.columns import Labels, Values, as_array
from agcm.design.formula.coding import Base, Coding, base_values
from agcm.design.formula.dependencies import TIMES, Setting, at_times
from agcm.design.formula.recipes import Node, Root
from agcm.design.grid.settings import Nudge
from agcm.design.mean.x_columns import Column, base_key, rows_of_x
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.linalg import Array

MARGINS = ("subjects", "equal", "observed")


class Population(NamedTuple):
    """Observations to average over, with weights that sum to 1, and values in place of theirs."""

    rows: Array
    weights: Array
    setting: dict[Node, Values]


class Averages:
    """For one cell of a reference grid, in which the ``fixed`` nodes have one value each."""

    def __init__(
        self, coding: Coding, fixed: Setting, margins: str, nudge: Nudge | None = None
    ) -> None:
        self._coding, self._graph, self.fixed = coding, coding.graph, fixed
        self._margins, self._nudge = margins, nudge
        self._made: dict[Hashable, Array] = {}

    def _follows(self, code: str, roots: frozenset[Root]) -> bool:
        return self._graph.follows(code, roots, self.fixed)

    @cached_property
    def of_time(self) -> list[str]:
        """The factors that follow time."""
        return [code for code in self._coding.covariates if self._follows(code, TIMES)]

    @cached_property
    def of_groups(self) -> list[str]:
        return [c for c in self._coding.covariates if self._follows(c, frozenset([Root.GROUP]))]

    @cached_property
    def known(self) -> set[str]:
        """The factors that are functions of time and the group alone."""
        following = {*self.of_time, *self.of_groups}
        return {code for code in following if not self._graph.free([code], self.fixed)}

    def at(self, bases: list[Base], group: int, times: Array, among: Array) -> Array:
        """By time and base, what the subjects of some groups add to its average.

        They are taken as members of ``group``. ``among`` has a flag for each group.
        """
        x = np.empty((len(times) if self.of_time else 1, len(bases)))
        everyone = np.ones(len(among), bool)
        for j, base in enumerate(bases):
            # The first are the same for everyone, and need no pass over the subjects at each time.
            known = tuple(part for part in base if part.code in self.known)
            rest = tuple(part for part in base if part.code not in self.known)
            x[:, j] = self._mean(known, group, times, everyone) * self._mean(
                rest, group, times, among
            )
        if not np.isfinite(x).all():
            raise ModelError(
                "The formula is undefined at those times and values of covariates=.", "Use others."
            )
        return x

    def _mean(self, base: Base, group: int, times: Array, among: Array) -> Array:
        codes = [part.code for part in base]
        times = times if any(code in self.of_time for code in codes) else np.zeros(1)
        group = group if any(code in self.of_groups for code in codes) else 0
        key = base_key(base), group, times.tobytes(), among.tobytes()
        if key not in self._made:
            rows, weights, setting = self._population(codes, among)
            means = []
            for chunk in limits.chunks(times, len(times) * len(rows) * (1 + len(codes))):
                every = np.tile(np.arange(len(rows)), len(chunk))
                given = {node: x if len(x) == 1 else x[every] for node, x in setting.items()}
                given |= at_times(chunk.repeat(len(rows))) | self._graph.in_group(group)
                with np.errstate(invalid="ignore"):
                    values = base_values(base, self._graph.values(codes, rows[every], given))
                means.append((values * np.ones(len(every))).reshape(len(chunk), -1) @ weights)
            self._made[key] = np.concatenate(means)
        return self._made[key]

    def scatter(self, columns: tuple[Column, ...], target: Array) -> tuple[Array, Array]:
        """The rows of X that are averaged at the first time, and their weights.

        The subjects of each group are taken as members of its ``target``.
        """
        graph, codes = self._graph, list(self._coding.covariates)
        rows, weights, setting = self._population(codes, target >= 0, by_group=True)
        group = target[graph.groups.codes[graph.panel.subject[rows]]]
        setting |= at_times(graph.panel.schedule.times[:1])
        setting[Root.GROUP] = Labels(group, graph.groups.keys)
        return rows_of_x(columns, graph.values(codes, rows, setting), group), weights

    def _population(self, codes: list[str], among: Array, by_group: bool = False) -> Population:
        graph, panel, setting = self._graph, self._graph.panel, dict(self.fixed)
        free = graph.free(codes, setting)
        if self._margins != "subjects":
            # A class made from numbers, as by I(x > 5), is averaged as any other factor is.
            classes = [code for code in codes if self._is_made_class(code)]
            free = graph.free(codes, [*setting, *classes])
            numbers = [node for node in free if not isinstance(graph.own[node], Labels)]
            setting |= {node: self._mean_over_rows(node) for node in numbers}
            free = [*classes, *(node for node in free if node not in numbers)]
        by_row = any(map(graph.varies, free))
        rows = np.arange(panel.nobs) if by_row else panel.starts[:-1]
        weights = np.ones(len(rows)) if by_row or self._margins == "subjects" else panel.lengths
        weights = weights * among[graph.groups.codes[panel.subject[rows]]] / weights.sum()
        # Every combination of the levels, if any.
        if self._margins == "equal" or not (free or by_group):
            levels = [cast(Labels, graph.own[node]).levels for node in free]
            cells = np.indices([*map(len, levels), 1]).reshape(len(free) + 1, -1)
            setting |= {node: Labels(cells[i], levels[i]) for i, node in enumerate(free)}
            rows, weights = cells[-1], np.full(len(cells[-1]), weights.sum() / len(cells[-1]))
        elif self._margins == "observed":
            setting |= {node: graph.observed(node, rows) for node in free}
        if self._nudge and any(self._follows_nudge(code) for code in codes):
            setting[self._nudge.column] = self._nudged(self._nudge, rows, setting)
        return Population(rows, weights, setting)

    def _follows_nudge(self, code: str) -> bool:
        return bool(self._nudge and self._graph.follows(code, [self._nudge.column], self.fixed))

    def _nudged(self, nudge: Nudge, rows: Array, setting: Setting) -> Array:
        """A value at an end of the data's range stays within it, where a spline exists."""
        own, reach = as_array(self._graph.own[nudge.column]), 1.001 * abs(nudge.step)
        x = as_array(self._graph.values([nudge.column], rows, setting)[nudge.column])
        is_inside = (own.min() <= x) & (x <= own.max())
        return np.where(is_inside, x.clip(own.min() + reach, own.max() - reach), x) + nudge.step

    def _is_made_class(self, code: str) -> bool:
        factor, moved = self._coding.evaluators[code], [*Root, *self.fixed]
        is_class = isinstance(factor.value, Labels) and not factor.factor.plain
        return is_class and not self._graph.follows(code, moved)

    def _mean_over_rows(self, node: Node) -> Array:
        weights = None if self._graph.varies(node) else self._graph.panel.lengths
        return np.average(as_array(self._graph.own[node]), axis=0, weights=weights)[None]

    def fixed_level(self, code: str) -> int | None:
        """The position of the level at which a factor is fixed, if it is."""
        if code not in self._coding.covariates or not self._graph.follows(code, self.fixed):
            return None
        return int(as_array(self._graph.values([code], np.zeros(1, int), self.fixed)[code])[0])

    def held(self) -> list[str]:
        """What the curves hold at its average, with the mean of any that is one number."""
        graph, held = self._graph, {}
        for code, factor in self._coding.covariates.items():
            is_made = bool(graph.derived([code]))
            for node in graph.free([code], self.fixed):
                label = graph.name(node) if is_made else factor.factor.label
                value = graph.own[node if is_made else code]
                is_number = not isinstance(value, Labels) and value[0].size == 1
                held[label] = f"{label} = {np.mean(as_array(value)):.4g}" if is_number else label
        return list(held.values())
