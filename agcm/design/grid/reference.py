"""The reference grid: the row of X that stands for each *cell* at each time.

The cells are the groups, or else the levels of ``of`` within those of ``by``. Any factor or
covariate that a cell does not fix is averaged over, and so are the groups.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, cast

import numpy as np

from agcm.data.columns import Values
from agcm.design.curves.differences import differentiated
from agcm.design.formula.coding import Coding
from agcm.design.formula.dependencies import TIMES, Dependencies, Setting
from agcm.design.formula.recipes import Node, Recipe, Root
from agcm.design.grid.averages import MARGINS, Averages
from agcm.design.grid.classifiers import Classifier, find_classifier, grouping_factors, whole_groups
from agcm.design.grid.nested_cells import NestedCells, nesting_for
from agcm.design.grid.settings import (
    Nudge,
    check_setting,
    column_at,
    read_covariates,
    read_nudge,
    with_exclusions,
)
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import require_formula
from agcm.design.mean.x_columns import group_weights
from agcm.errors import ModelError, warn
from agcm.support import limits
from agcm.support.arguments import check_option, listed
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# What users may pass as by=: a factor's name, several names, or None.
FactorNames = Any
MOST_SCATTERED = 60


class ReferenceGrid:
    """``covariates`` maps columns of the data to the one value that each is to have.

    A number that ``of`` or ``by`` names takes its several values from there too. Slopes are in
    time, or else in the column ``wrt``.

    Attributes
    ----------
    cells
        A row for each cell: its level of each factor in ``by``, and then its level of ``of``.
        Combinations that nested factors rule out have none.
    """

    def __init__(
        self,
        design: Design,
        covariates: Mapping[Any, object] | None = None,
        of: Hashable = None,
        by: FactorNames = None,
        margins: str = "subjects",
        wrt: Hashable = None,
    ) -> None:
        self.design, self.margins = design, check_option("margins", margins, MARGINS)
        self._arguments, self.of = (covariates, of, by, margins, wrt), whole_groups(design)
        if of is not None:
            self.of = find_classifier(design, of, "of", covariates)
        names = [] if by is None else listed(by)
        self.by = [find_classifier(design, name, "by", covariates) for name in names]
        self._factors = [*self.by, self.of]
        self._check_factors()
        self.fixed, self._fixed = {}, dict[Node, Values]()
        if covariates is not None:
            compared = [factor.number.name for factor in self._factors if factor.number]
            self.fixed = read_covariates(
                require_formula(design, "covariates="), covariates, compared
            )
        for name, value in self.fixed.items():
            self._fixed |= column_at(self.graph, name, value)
        self.nudge = None if wrt is None else read_nudge(require_formula(design, "wrt="), wrt)
        self._moved: Nudge | None = None
        self._parts = grouping_factors(design)
        self._made: dict[frozenset[tuple[str, int]], Averages] = {}
        self.cells = np.array(list(product(*(range(len(f.levels)) for f in self._factors))))
        self._first = self._averages(self._levels(0)) if design.coding else None
        self.nesting = nesting = nesting_for(design, self._factors)
        self._nest = nesting and NestedCells(
            design, nesting, self._factors, margins, self._averages({})
        )
        if self._nest:
            self._nest.check(self._levels(0), self._levels_of(self.of, 0))
            self.cells = self.cells[self._nest.existing(map(self._levels, range(len(self))))]

    def _check_factors(self) -> None:
        labels = [factor.label for factor in self._factors]
        parts = [factor.label for factor in grouping_factors(self.design)]
        if len(parts) > 1 and self.design.groups.label in labels:
            labels += parts
        twice = [label for label in labels if labels.count(label) > 1]
        if twice:
            raise ModelError(
                f"{show(twice[0])} cannot be compared and be in by= as well, or be there twice.",
                "Name another factor with of=.",
            )
        limits.check_grid(math.prod(len(f.levels) for f in self._factors), self.design.size)

    def of_design(self, design: Design) -> ReferenceGrid:
        """The same cells, for the same model with other curves."""
        return ReferenceGrid(design, *self._arguments)

    @property
    def graph(self) -> Dependencies:
        return cast(Coding, self.design.coding).graph

    @cached_property
    def sides(self) -> list[ReferenceGrid]:
        """The same grid, a step above and a step below in the column ``wrt``."""
        sides = [copy.copy(self), copy.copy(self)]
        for grid, side in zip(sides, (1, -1), strict=True):
            grid.nudge, grid._made = None, {}
            grid._moved = self.nudge and self.nudge._replace(step=side * self.nudge.step)
        return sides

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def compared(self) -> list[Array]:
        """The cells of each combination of the levels of ``by``."""
        starts = np.flatnonzero(np.diff(self.cells[:, :-1], axis=0).any(axis=1)) + 1
        return np.split(np.arange(len(self)), starts)

    def _levels_of(self, factor: Classifier, level: int) -> dict[str, int]:
        """By code. A whole group has a level of each factor that forms the groups."""
        if factor.code:
            return {factor.code: level}
        return {part.code: cast(Array, part.of_groups)[level] for part in self._parts}

    def _levels(self, cell: int) -> dict[str, int]:
        pairs = zip(self._factors, self.cells[cell], strict=True)
        return dict(item for pair in pairs for item in self._levels_of(*pair).items())

    def _averages(self, levels: Mapping[str, int]) -> Averages:
        of_groups = {part.code for part in self._parts}
        key = frozenset(item for item in levels.items() if item[0] not in of_groups)
        if key not in self._made:
            coding, fixed = cast(Coding, self.design.coding), dict[Node, Values]()
            for code, level in key:
                fixed |= self._setting_of(code, level)
            fixed = with_exclusions(coding.graph, fixed | self._fixed)
            check_setting(coding, fixed, self.nudge and self.nudge.column)
            self._made[key] = Averages(coding, fixed, self.margins, self._moved)
        return self._made[key]

    def _setting_of(self, code: str, level: int) -> dict[Node, Values]:
        coding = cast(Coding, self.design.coding)
        named = [factor for factor in self._factors if factor.code == code]
        if not named:  # a nested one
            return find_classifier(self.design, code, "by").setting(coding, level)
        if self.graph.follows(named[0].number or code, self._fixed):
            raise ModelError(
                f"{show(named[0].label)} is in of= or by=, so covariates= cannot fix it."
            )
        return named[0].setting(coding, level)

    def _mixture(self, cell: int) -> list[tuple[dict[str, int], float]]:
        """The settings of the factors that a cell averages, each with its weight."""
        levels = self._levels(cell)
        return self._nest.mixture(levels) if self._nest else [(levels, 1.0)]

    def members(self, cell: int) -> Array:
        """Which observations are in a cell."""
        design, pairs = self.design, zip(self._factors, self.cells[cell], strict=True)
        tests = [f.by_observation(design) == level for f, level in pairs if f.has_members(design)]
        return np.all([np.ones(design.panel.nobs, bool), *tests], axis=0)

    def groups_of(self, cell: int) -> Array:
        """The groups whose curves a cell averages; -1 for one that the data lack."""
        return np.concatenate([self._targets(levels)[0] for levels, _ in self._mixture(cell)])

    @cached_property
    def _group_of(self) -> dict[tuple[int, ...], int]:
        """Each group's position, by its levels of the factors that form the groups."""
        parts = [cast(Array, part.of_groups) for part in self._parts]
        return {tuple(part[g] for part in parts): g for g in range(len(self.design.groups))}

    def _targets(self, fixed: Mapping[str, int]) -> tuple[Array, Array]:
        """For each group, the group that its subjects would be in if they had these levels.

        That is -1 if the data have no such group. Also returns the groups' weights under
        ``margins="equal"``.
        """
        n, parts = len(self.design.groups), self._parts
        if all(part.code in fixed for part in parts):
            group = self._group_of.get(tuple(fixed[part.code] for part in parts), -1)
            return np.full(n, group), np.full(n, 1 / n)
        moved = [
            tuple(fixed.get(p.code, level) for p, level in zip(parts, key, strict=True))
            for key in self._group_of
        ]
        cells = math.prod(len(part.levels) for part in parts if part.code not in fixed)
        complete = self.margins != "equal" or len(set(moved)) == cells
        target = np.array([self._group_of.get(key, -1) if complete else -1 for key in moved])
        return target, np.array([1 / (moved.count(key) * cells) for key in moved])

    @property
    def setting(self) -> Setting:
        """What the first cell fixes. Every other fixes the same nodes."""
        return self._first.fixed if self._first else {}

    def moves(self, node: Node) -> bool:
        """Whether a question's answer involves other values of a node than the data have."""
        moved = [*Root, *self.setting, *([self.nudge.column] if self.nudge else [])]
        return self.graph.follows(node, moved)

    @property
    def following(self) -> list[str]:
        """The codes of the factors that follow time."""
        return self._first.of_time if self._first else []

    @cached_property
    def look_ups(self) -> dict[str, Recipe]:
        """By name, the columns behind those that are known only where they were observed."""
        found = self.graph.look_ups(self.following, self.setting) if self.following else {}
        return {self.graph.name(node): recipe for node, recipe in found.items()}

    @cached_property
    def columns_of_time(self) -> Array:
        """The columns of X whose covariates are functions of time and the group alone."""
        known = self._first.known if self._first else set()
        bases = [{part.code for part in column.base} for column in self.design.columns]
        return np.flatnonzero([bool(codes) and codes <= known for codes in bases])

    @property
    def is_continuous(self) -> bool:
        """Whether the rows exist between the visits."""
        return all(recipe.argument is Root.TIME for recipe in self.look_ups.values())

    @cached_property
    def continuous_cells(self) -> Array:
        """Whether each cell's curve exists between the visits."""
        at_visits = [not profile.continuous for profile in self.design.profiles]
        weights = np.abs(self.x(self.design.panel.schedule.times)).max(axis=1)
        return (np.nan_to_num(weights) @ at_visits == 0) & self.is_continuous

    def averaged_columns(self) -> list[Node]:
        """The free covariates that are not fixed."""
        coding = self.design.coding
        return coding.graph.free(coding.covariates, self.setting) if coding else []

    def held(self) -> list[str]:
        return self._first.held() if self._first else []

    def x(self, times: Array) -> Array:
        """Rows of X, of shape (cells, times or 1, columns). They are NaN for a missing group."""
        design, are_groups = self.design, self.of.label == self.design.groups.label and not self.by
        is_changed = self.setting or self.following or self._moved or self.margins != "subjects"
        if are_groups and not (is_changed and design.coding and design.coding.covariates):
            return design.averages[:, None]
        return self.averaged(times)

    def averaged(self, times: Array) -> Array:
        """``x``, worked out from the data."""
        design = self.design
        x = np.zeros((len(self), len(times) if self.following else 1, len(design.columns)))
        weights = group_weights(design.columns, len(design.groups))
        for cell in range(len(self)):
            for levels, share in self._mixture(cell):
                target, equal_weights = self._targets(levels)
                if (target < 0).any():
                    x[cell] = np.nan
                    break
                for g in np.unique(target):
                    among, weight, own = target == g, share, np.flatnonzero(weights[g])
                    if self.margins == "equal":
                        among, weight = target >= 0, share * equal_weights[among].sum()
                    bases = [design.columns[j].base for j in own]
                    means = self._averages(levels).at(bases, g, times, among)
                    x[cell][:, own] += weight * means * weights[g, own]
        return x

    def scatter(self, cell: int) -> tuple[Array, Array]:
        """How the rows that a cell averages differ from their mean, and their weights.

        The average of a nonlinear curve needs that. Many rows are cut down to an even sample.
        """
        columns, (levels, _), *_ = self.design.columns, *self._mixture(cell)
        x, weights = self._averages(levels).scatter(columns, self._targets(levels)[0])
        x, same = np.unique(x, axis=0, return_inverse=True)
        weights = np.bincount(same.ravel(), weights) / weights.sum()
        if len(x) > MOST_SCATTERED:
            weights, totals = np.full(MOST_SCATTERED, 1 / MOST_SCATTERED), weights.cumsum()
            x = x[np.searchsorted(totals, weights.cumsum() - weights / 2)]
        return x - weights @ x, weights

    def x_slopes(self, times: Array) -> Array:
        """The derivative of ``x`` in time, where covariates follow it."""
        if self.look_ups:
            raise ModelError(
                f"The curves have no slope, because {listing(list(self.look_ups))} follows time "
                "and is known only where it was observed.",
                "Use estimate('change') for the change between two times. "
                f"{self.design.notation.on_time}",
            )

        def rows(at: Array) -> Array:
            return np.nan_to_num(self.x(at.ravel())).swapaxes(0, 1).reshape(*at.shape, -1)

        schedule, name = self.design.panel.schedule, cast(Coding, self.design.coding).label
        subject = f"The term {listing([name(code) for code in self.following])}"
        slopes = differentiated(rows, times, schedule.distinct[[0, -1]], subject)
        return slopes.reshape(len(times), len(self), -1).swapaxes(0, 1)

    def warn_of_approximations(self, what: str, at: Array) -> None:
        """Warn where a function of time is fixed, or is needed between its observed times."""
        fixed = [self.graph.name(c) for c in self._fixed if self.graph.follows(c, TIMES)]
        if fixed and what in ("slope", "change") and not self.nudge:
            warn(
                f"covariates= fixes {listing(fixed)}, which is a function of time, so this is not "
                f"the {what} of the fitted curves.",
                "Leave it out of covariates=, and it follows the times in at=.",
            )
        interpolated = [
            name
            for name, recipe in self.look_ups.items()
            if self.design.is_smooth and recipe.is_interpolated_at(None if what == "auc" else at)
        ]
        if interpolated:
            warn(
                f"The column {listing(interpolated)} is a function of time that is known only "
                "where it was observed, so the curves are joined by straight lines in between, and "
                "this answer is approximate.",
                self.design.notation.on_time,
            )


def with_averages_by_group(design: Design) -> Design:
    """A group's curve has its own sites, and its own values of whatever the group determines."""
    coding = design.coding
    if coding is None:
        return design
    codes = {code for code in coding.covariates if coding.graph.follows(code, [Root.GROUP])}
    if coding.nesting and coding.nesting.outer.keys() & set(coding.group_term):
        codes |= set(coding.nesting.outer)
    if not codes:
        return design
    differs = [any(part.code in codes for part in column.base) for column in design.columns]
    x = ReferenceGrid(design).averaged(design.panel.schedule.times).mean(axis=1)
    return replace(design, averages=np.where(differs, x, design.averages))
