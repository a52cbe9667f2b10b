"""Finds the recipes of the columns that the user made by hand.

A column's parents may be time, the group, and the formula's other columns. A quick screen on a few
rows picks the sets of parents that are worth a fit. All columns are tried as curves in time, next
as products and other curves, and last as look-ups on time, so that each gets its simplest recipe.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from agcm.data.columns import Labels, as_array
from agcm.data.schedule import thinned
from agcm.design.formula import exact_fits
from agcm.design.formula.dependencies import TIMES, Dependencies
from agcm.design.formula.exact_fits import CHANCE, find_piece, look_up_rows
from agcm.design.formula.recipe_screen import ROWS, screened
from agcm.design.formula.recipes import LookUp, Node, Piece, Recipe, Root, cells_of
from agcm.support.linalg import Array

# A recipe is tried on about this many rows before it is tried on all.
TRIAL_ROWS = 600
MOST_RANGES = 10
_ROOT = re.compile("sqrt|root", re.IGNORECASE)


class Parents(NamedTuple):
    by: tuple[Node, ...]
    numbers: tuple[Node, ...]


def find_recipes(graph: Dependencies, columns: Sequence[Node], others: Sequence[Node]) -> None:
    """Add to ``graph`` the recipes of ``columns``. Their parents are roots, or among ``others``."""
    # Of two columns that follow from each other, as x and 1 / x do, one was made. It has more
    # digits, or else the longer name.
    ordered = sorted(columns, key=lambda c: (_digits(graph, c), len(graph.name(c))))[::-1]
    rounding = cache(partial(_rounding, graph))
    searches = [_Search(graph, column, others, rounding) for column in ordered]
    forms = _Search.as_product, _Search.as_curve, _Search.as_centred_product
    first, last = (False, _Search.as_curve_in_time), (False, _Search.as_look_up)
    for is_lenient, form in [first, *product([False, True], forms), last]:
        for search in searches:
            if search.column not in graph.rules and (recipe := search.first(form, is_lenient)):
                graph.rules[search.column] = recipe
    for search in searches:
        near = (n for n in search.near if not any(graph.follows(p, [search.column]) for p in n))
        if search.column not in graph.rules and (parents := next(near, None)):
            graph.near[search.column] = parents


def _digits(graph: Dependencies, node: Node) -> int:
    return exact_fits.significant_digits(1.0 * as_array(graph.own[node]).ravel())


def _rounding(graph: Dependencies, node: Node) -> float:
    own = graph.panel.schedule.distinct if node in TIMES else graph.own[node]
    return 0.0 if isinstance(own, Labels) else exact_fits.rounding(own.ravel())


class _Search:
    """For one column. Its ``rows`` are all observations, or one for each subject if it is constant.

    Attributes
    ----------
    near
        The sets of numbers that passed the screen, on rows varied enough for that to mean much;
        and any number that the column cuts into ranges.
    """

    def __init__(
        self,
        graph: Dependencies,
        column: Node,
        others: Sequence[Node],
        rounding: Callable[[Node], float],
    ) -> None:
        self._graph, self.column, self._rounding = graph, column, rounding
        own, panel, varies = graph.own[column], graph.panel, graph.varies(column)
        self._rows = np.arange(panel.nobs) if varies else panel.starts[:-1]
        self._y, self._levels = 1.0 * as_array(own).ravel(), getattr(own, "levels", None)
        self._values, counts = np.unique(thinned(self._y, 10 * TRIAL_ROWS), return_counts=True)
        self._shares = counts / counts.sum()
        usable = [o for o in others if o != column and (varies or not graph.varies(o))]
        # x is sqrt_x × sqrt_x, but the names show which was made from which.
        name = re.compile(rf"(?<![a-z]){re.escape(graph.name(column))}(?![a-z])", re.IGNORECASE)
        usable = [
            o for o in usable if not (_ROOT.search(graph.name(o)) and name.search(graph.name(o)))
        ]
        self._factors: list[Node] = [Root.GROUP] * (len(graph.groups) > 1)
        self._factors += [o for o in usable if isinstance(graph.own[o], Labels)]
        self._numbers = [o for o in usable if o not in self._factors and self._levels is None]
        self._has_time = len(panel.schedule.distinct) > 1
        self._has_time &= varies or not graph.varies(Root.TIME)
        # Runs of whole subjects, since a look-up needs times that repeat.
        starts = np.linspace(0, len(self._y), 10, endpoint=False).astype(int)
        self._trial = np.unique(np.add.outer(starts, np.arange(TRIAL_ROWS // 10)) % len(self._y))
        self._spread = np.ptp(self._y)
        self.near: list[tuple[Node, ...]] = []
        self._candidates = sorted(self._screened(), key=lambda c: len(c.by) + len(c.numbers))
        if 1 < len(self._values) <= MOST_RANGES and self._is_no_accident(2 * len(self._values)):
            self.near += [(o,) for o in usable if o not in self._factors and self._cuts(o)]

    def _cuts(self, number: Node) -> bool:
        rows = thinned(np.arange(len(self._y)), TRIAL_ROWS)
        x, y = self._at(number, rows), self._y[rows]
        order = np.argsort(x, kind="stable")
        changes = np.diff(y[order]) != 0
        is_cut = changes.sum() == len(set(y)) - 1 and np.diff(x[order])[changes].all()
        return bool(is_cut and len(set(x)) > 2 * len(set(y)))

    def _at(self, node: Node, rows: Array) -> Array:
        return as_array(self._graph.observed(node, self._rows[rows]))

    def _cells(self, by: tuple[Node, ...], rows: Array) -> tuple[Array, int]:
        factors = [self._graph.observed(node, self._rows[rows]) for node in by]
        sizes = (len(factor.levels) for factor in factors if isinstance(factor, Labels))
        return cells_of(factors, len(rows)), math.prod(sizes)

    def _screened(self) -> Iterator[Parents]:
        """Each set of parents for which a flexible regression fits a few telling rows."""
        y, is_usual = self._y, self._y == self._values[self._shares.argmax()]
        trial = np.concatenate([thinned(np.flatnonzero(s), 200) for s in (~is_usual, is_usual)])
        nonzero = thinned(np.flatnonzero(y), TRIAL_ROWS)
        # A product with a dummy is zero at some of its factor's levels.
        cells = {factor: self._cells((factor,), nonzero) for factor in self._factors}
        self._gates = gates = tuple(f for f, (cell, n) in cells.items() if len(set(cell)) < n)
        # Visits that have only an order have no arithmetic.
        time = [Root.TIME] * (self._has_time and not self._graph.panel.scale.ordinal)
        numbers = [*time, *self._numbers] if self._levels is None else []
        for by in dict.fromkeys([(), *((factor,) for factor in self._factors), gates]):
            yield from [Parents(by, ())] if by else []
            if numbers and len(rows := self._telling(by, trial, is_usual)):
                x = np.array([self._at(node, rows) for node in numbers])
                found = screened(y[rows], x, bool(time), by in ((), gates))
                passed = [Parents(by, tuple(numbers[j] for j in each)) for each in found]
                if not by and len(set(y[rows])) > ROWS / 2:
                    self.near = [each.numbers for each in passed]
                yield from passed

    def _telling(self, by: tuple[Node, ...], rows: Array, is_usual: Array) -> Array:
        """Rows of the cell in which the column varies most, off any flat part; or else none."""
        cell = self._cells(by, rows)[0]
        n_values = np.bincount(np.unique(cell + 1j * self._y[rows]).real.astype(int))
        rows = rows[(cell == n_values.argmax()) & (n_values.max() > 1)]
        return thinned(rows[~is_usual[rows]] if n_values.max() > 2 else rows, ROWS)

    def first(self, form: Callable[..., Recipe | None], is_lenient: bool) -> Recipe | None:
        """``is_lenient`` allows for the parents' rounding as well as for the column's own."""
        candidates = self._candidates
        if form is _Search.as_look_up:
            each = product([(), *((m,) for m in self._numbers)], [None, *self._factors])
            candidates = (
                [Parents((by,) if by else (), m) for m, by in each] if self._has_time else []
            )
        if form is _Search.as_curve_in_time:
            candidates = [c for c in candidates if c == Parents((), (Root.TIME,))]
        if form is not _Search.as_product:
            # A crossover's treatment is a function of time in each sequence, and yet it is free.
            candidates = [c for c in candidates if set(c.by) <= {Root.GROUP, *self._gates}]
        every = np.arange(len(self._rows) * bool(candidates))
        for parents in candidates:
            if is_lenient and not parents.numbers:
                continue
            if any(self._graph.follows(p, [self.column]) for p in (*parents.by, *parents.numbers)):
                continue
            rounded = [self.column, *(parents.numbers if is_lenient else ())]
            tolerance = self._spread * sum(map(self._rounding, rounded))
            if len(every) > TRIAL_ROWS and not form(self, parents, tolerance, self._trial, True):
                continue
            recipe = form(self, parents, tolerance, every, False)
            if recipe is None:
                continue
            # What time and the group determine is part of the design, however small the study.
            is_of_design = all(isinstance(parent, Root) for parent in recipe.parents)
            size = sum(piece.size for piece in recipe.pieces) + np.count_nonzero(recipe.centres)
            if is_of_design or self._is_no_accident(int(size)):
                return recipe
        return None

    def _is_no_accident(self, size: int) -> bool:
        """For a rule that has ``size`` free numbers."""
        spare = len(self._rows) - size
        return bool((self._shares**2).sum() ** max(spare, 0) < CHANCE)

    def as_product(
        self,
        parents: Parents,
        tolerance: float,
        rows: Array,
        is_trial: bool,
        argument: Node | None = None,
        centres: tuple[float, ...] = (0, 0, 0),
    ) -> Recipe | None:
        """In a trial, a cell may have too few rows to show its piece, so the largest decides."""
        cell, n_cells = self._cells(parents.by, rows)
        multiplier = np.ones(len(rows))
        for node, centre in zip(parents.numbers, centres, strict=False):
            multiplier *= self._at(node, rows) - centre
        pieces, u = list[Piece](), None if argument is None else self._at(argument, rows)
        for level in [np.bincount(cell).argmax()] if is_trial else range(n_cells):
            if not (own := cell == level).any():
                return None
            y, u_own = self._y[rows[own]], None if u is None else u[own]
            if (piece := find_piece(y, multiplier[own], u_own, tolerance)) is None:
                return None
            pieces.append(piece)
        return Recipe(pieces, *parents, argument, centres, self._levels)

    def as_curve(
        self, parents: Parents, tolerance: float, rows: Array, is_trial: bool
    ) -> Recipe | None:
        """A dummy is no curve in time. A root must be named after its argument."""
        if not parents.numbers or len(parents.numbers) > 2:
            return None
        *multipliers, argument = parents.numbers
        is_time, name = argument is Root.TIME, self._graph.name
        if is_time and set(self._values[:3]) <= {0, 1}:
            return None
        if multipliers and Root.TIME not in parents.numbers:
            return None
        rest = Parents(parents.by, tuple(multipliers))
        recipe = self.as_product(rest, tolerance, rows, is_trial, argument)
        shapes = {getattr(piece, "shape", "") for piece in recipe.pieces} if recipe else set()
        if "sqrt({})" in shapes and not (is_time or name(argument) in name(self.column)):
            return None
        return recipe

    def as_curve_in_time(
        self, parents: Parents, tolerance: float, rows: Array, is_trial: bool
    ) -> Recipe | None:
        """At a few visits, one such curve can be a product of others by accident."""
        return self.as_curve(parents, tolerance, rows, is_trial)

    def as_centred_product(
        self, parents: Parents, tolerance: float, rows: Array, is_trial: bool
    ) -> Recipe | None:
        """c (a − α)(b − β), whose centres follow from a regression on 1, a, b and ab."""
        if len(set(parents.numbers)) != 2 or len(parents.numbers) > 2 or parents.by:
            return None
        a, b = (self._at(node, rows) for node in parents.numbers)
        first, second = ((x - x.mean()) / (x.std() or 1) for x in (a, b))
        basis = np.array([np.ones(len(rows)), first, second, first * second])
        (_, of_a, of_b, of_both), _, rank, _ = np.linalg.lstsq(basis.T, self._y[rows], rcond=None)
        if rank < 4 or not of_both:
            return None
        centres = a.mean() - a.std() * of_b / of_both, b.mean() - b.std() * of_a / of_both
        tidy = tuple(c * (abs(c) > 1e-11 * x.std()) for c, x in zip(centres, (a, b), strict=True))
        return self.as_product(parents, tolerance, rows, is_trial, None, tidy)

    def as_look_up(
        self, parents: Parents, tolerance: float, rows: Array, is_trial: bool
    ) -> Recipe | None:
        schedule, y = self._graph.panel.schedule, self._y[rows]
        multiplier = self._at(parents.numbers[0], rows) if parents.numbers else np.ones(len(rows))
        if y[multiplier == 0].any() or not multiplier.any():
            return None
        rows, y = rows[multiplier != 0], y[multiplier != 0] / multiplier[multiplier != 0]
        cell, n_cells = self._cells(parents.by, rows)
        for clock in schedule.clocks:
            argument, visits = (Root.TIME, None) if clock == "own" else (Root.VISIT, schedule)
            time = self._at(argument, rows)
            found = look_up_rows(y, cell, time, clock == "own", is_trial)
            if found and (is_trial or len(found) == n_cells):
                values, name = y if self._levels is None else y.astype(int), self._graph.name
                pieces = [LookUp(name(self.column), time[r], values[r], visits) for r in found]
                return Recipe(pieces, *parents, argument, levels=self._levels)
        return None
