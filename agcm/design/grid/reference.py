"""The reference grid: the row of X that stands for each *cell* at each time.

The cells are the groups, or else the levels of ``of`` within those of ``by``. Any factor or
covariate that a cell does not fix is averaged over, and so are the groups.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np

from agcm.data.columns import Labels, Values, objects
from agcm.data.groups import group_position
from agcm.data.labels import match_levels
from agcm.design.formula.coding import Coding
from agcm.design.formula.factors import Variable
from agcm.design.formula.spellings import match_terms
from agcm.design.formula.time_functions import TimeFunction
from agcm.design.grid.averages import MARGINS, Averages
from agcm.design.grid.nested_cells import NestedCells
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import group_weights
from agcm.errors import ModelError, warn
from agcm.support import limits
from agcm.support.arguments import check_option, listed
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show

# What users may pass as by=: a factor's name, several names, or None.
FactorNames = Any


class Classifier(NamedTuple):
    """A factor that can define cells.

    ``of_groups`` has each group's level of it, and is None for a covariate.
    """

    label: str
    levels: Array
    of_groups: Array | None
    code: str = ""
    reference: Hashable = None

    def position(self, key: object, argument: str) -> int:
        return group_position(key, self.levels, self.label, argument)

    def by_subject(self, design: Design) -> Array | None:
        """None if the factor varies within subjects."""
        if self.of_groups is not None:
            return self.of_groups[design.groups.codes]
        return None if self.code in cast(Coding, design.coding).varying else self._codes(design)

    def by_observation(self, design: Design) -> Array:
        by_subject = self.by_subject(design)
        return self._codes(design) if by_subject is None else by_subject[design.panel.subject]

    def _codes(self, design: Design) -> Array:
        return cast(Labels, cast(Coding, design.coding).evaluators[self.code].value).codes


def whole_groups(design: Design) -> Classifier:
    groups = design.groups
    return Classifier(groups.label, groups.keys, np.arange(len(groups)), "", groups.reference)


def grouping_factors(design: Design) -> list[Classifier]:
    """The factors whose combinations are the groups."""
    coding, groups = design.coding, design.groups
    if coding is None or len(coding.group_term) < 2:
        codes = coding.group_term if coding else ("",)
        return [whole_groups(design)._replace(code=code) for code in codes]
    found = []
    for i, code in enumerate(coding.group_term):
        factor, by_group = coding.evaluators[code], [key[i] for key in groups.keys]
        value = factor.value
        levels = value.levels.tolist() if isinstance(value, Labels) else sorted(set(by_group))
        reference = None if groups.reference is None else groups.reference[i]
        positions = np.array([levels.index(level) for level in by_group])
        found.append(Classifier(factor.factor.label, objects(levels), positions, code, reference))
    return found


def find_classifier(design: Design, name: object, argument: str) -> Classifier:
    coding, known = design.coding, grouping_factors(design)
    if len(known) > 1:
        known.append(whole_groups(design))
    numbers = []
    for code, factor in coding.evaluators.items() if coding else ():
        if coding and code not in coding.group_term:
            if isinstance(factor.value, Labels):
                levels, reference = factor.value.levels, factor.reference_level()
                known.append(Classifier(factor.factor.label, levels, None, code, reference))
            else:
                numbers.append(factor.factor.label)
    spellings = {c.code: c for c in known if c.code} | {c.label: c for c in known}
    (position,) = match_terms([name], spellings)
    if position >= 0:
        return list(spellings.values())[position]
    advice = nearest(name, [classifier.label for classifier in known])
    if match_terms([name], numbers)[0] >= 0:
        advice = "It is a number there. Wrap it in C(), or choose its value with covariates=."
    elif match_levels([name], [design.panel.names.time])[0] >= 0:
        advice = "Choose times with at=. Only contrast() compares them, with of=."
    raise ModelError(f"{argument}={show(name)} is not a factor of the formula.", advice)


class ReferenceGrid:
    """``covariates`` maps columns of the data to the one value that each is to have.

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
    ) -> None:
        self.design, self.margins = design, check_option("margins", margins, MARGINS)
        self.of = whole_groups(design) if of is None else find_classifier(design, of, "of")
        names = [] if by is None else listed(by)
        self.by = [find_classifier(design, name, "by") for name in names]
        self._factors = [*self.by, self.of]
        self._check_factors()
        self._covariates = covariates
        self._parts = grouping_factors(design)
        self._made: dict[frozenset[tuple[str, int]], Averages] = {}
        self.cells = np.array(list(product(*(range(len(f.levels)) for f in self._factors))))
        self._first = self._averages(self._levels(0))  # which also checks the covariates
        self.fixed = dict(covariates or {})
        self._nest = NestedCells.of(design, margins, self._averages({}))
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
            self._made[key] = Averages(self.design, self._covariates, self.margins, dict(key))
        return self._made[key]

    def _mixture(self, cell: int) -> list[tuple[dict[str, int], float]]:
        """The settings of the factors that a cell averages, each with its weight."""
        levels = self._levels(cell)
        return self._nest.mixture(levels) if self._nest else [(levels, 1.0)]

    def members(self, cell: int) -> Array:
        """Which observations are in a cell."""
        pairs = zip(self._factors, self.cells[cell], strict=True)
        return np.all([f.by_observation(self.design) == level for f, level in pairs], axis=0)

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
    def _time_functions(self) -> list[TimeFunction]:
        by_factor = self._first.time_functions.values()
        return [function for functions in by_factor for function in functions.values()]

    @property
    def following(self) -> list[str]:
        """The covariates that follow time."""
        return list(dict.fromkeys(function.name for function in self._time_functions))

    @property
    def columns_of_time(self) -> Array:
        return self._first.columns_of_time

    @property
    def is_continuous(self) -> bool:
        """Whether the rows exist between the visits."""
        return all(function.dense for function in self._time_functions)

    @cached_property
    def continuous_cells(self) -> Array:
        """Whether each cell's curve exists between the visits."""
        at_visits = [not profile.continuous for profile in self.design.profiles]
        weights = np.abs(self.x(self.design.panel.schedule.times)).max(axis=1)
        return (np.nan_to_num(weights) @ at_visits == 0) & self.is_continuous

    def averaged_variables(self) -> Iterator[tuple[str, Variable, Values]]:
        return self._first.averaged_variables()

    def held(self) -> list[str]:
        return self._first.held()

    def x(self, times: Array) -> Array:
        """Rows of X, of shape (cells, times or 1, columns). They are NaN for a missing group."""
        design, are_groups = self.design, self.of.label == self.design.groups.label and not self.by
        if are_groups and self.of.of_groups is not None and self._first.is_plain:
            return design.averages[:, None]
        return self.averaged(times)

    def averaged(self, times: Array) -> Array:
        """``x``, worked out from the data."""
        design = self.design
        x = np.zeros((len(self), len(times) if self._time_functions else 1, len(design.columns)))
        weights = group_weights(design.columns, len(design.groups))
        for cell in range(len(self)):
            for levels, share in self._mixture(cell):
                target, equal_weights = self._targets(levels)
                if (target < 0).any():
                    x[cell] = np.nan
                    break
                for g in np.unique(target):
                    for t, shares in enumerate(self._averages(levels).at(g, times)):
                        mean_bases = (target == g) @ shares
                        if self.margins == "equal":
                            mean_bases = equal_weights[target == g].sum() * shares.sum(axis=0)
                        x[cell, t] += share * mean_bases * weights[g]
        return x

    def refuse_slope(self) -> None:
        if self._time_functions:
            raise ModelError(
                f"The curves have no slope, because {listing(self.following)} follows time and is "
                "known only where it was observed.",
                f"Use estimate('change') for the change between two times. "
                f"{self.design.notation.on_time}",
            )

    def warn_of_approximations(self, what: str, at: Array) -> None:
        """Warn where a function of time is fixed, or is needed between its observed times."""
        fixed = self._first.fixed_functions_of_time()
        if fixed and what in ("slope", "change"):
            warn(
                f"covariates= fixes {listing(fixed)}, which is a function of time, so this is not "
                f"the {what} of the fitted curves.",
                self.design.notation.on_time,
            )
        if not self.design.is_smooth:
            return
        interpolated = [
            f.name
            for f in self._time_functions
            if not f.names_the_visits and (what == "auc" or f.is_interpolated_at(at))
        ]
        if interpolated:
            warn(
                f"The column {listing(list(dict.fromkeys(interpolated)))} is a function of time "
                "that is known only where it was observed, so the curves are joined by straight "
                "lines in between, and this answer is approximate.",
                self.design.notation.on_time,
            )


def with_averages_by_group(design: Design) -> Design:
    """A group's curve has its own sites, and its own value of a covariate that it determines."""
    coding = design.coding
    if coding is None:
        return design
    codes = set(coding.group_functions)
    if coding.nesting and coding.nesting.outer.keys() & set(coding.group_term):
        codes |= set(coding.nesting.outer)
    if not codes:
        return design
    differs = [any(part.code in codes for part in column.base) for column in design.columns]
    x = ReferenceGrid(design).averaged(design.panel.schedule.times[:1])[:, 0]
    return replace(design, averages=np.where(differs, x, design.averages))
