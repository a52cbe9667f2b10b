"""Summaries of a cell's curve. Each is an *estimand*: a value with a gradient.

The mean, slope, change, average and area of a linear curve are rows times the coefficients, and
those rows are their gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design, MeanRows
from agcm.engine.vcov.distribution import Population
from agcm.engine.working import EVERY, Among
from agcm.errors import ModelError, warn
from agcm.questions.estimands.trajectory import Trajectory, quadrature, summarised
from agcm.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Estimand:
    """Functions of the coefficients: their values at the estimates, and their gradients there.

    ``gradient`` has a row for each, in design coordinates. ``value`` may carry batch axes.
    ``is_vague`` marks those that are too far from linear for the delta method to give an interval.
    After a search, ``rival`` has the same under other curves, in coordinates of unit variance.
    """

    value: Array
    gradient: Array
    is_vague: Array | bool = False
    rival: Estimand | None = None

    @classmethod
    def linear(cls, rows: Array, coef: Array) -> Estimand:
        rows = rows.reshape(-1, rows.shape[-1])
        return cls(coef @ rows.T, rows)

    @classmethod
    def of(cls, rows: Array) -> Estimand:
        """From rows that have the value first."""
        return cls(rows[:, 0], rows[:, 1:])

    @classmethod
    def joined(cls, parts: Sequence[Estimand]) -> Estimand:
        """One after another. None of them is vague."""
        rivals = [part.rival for part in parts if part.rival]
        value = np.hstack([part.value for part in parts])
        gradient = np.vstack([part.gradient for part in parts])
        return cls(value, gradient, rival=cls.joined(rivals) if rivals else None)

    def log(self) -> Estimand:
        """NaN unless the value is above zero."""
        value = np.where(self.value > 0, self.value, np.nan)
        rival = self.rival and self.rival.log()
        return Estimand(np.log(value), self.gradient / value[:, None], self.is_vague, rival)

    def __getitem__(self, positions: Array) -> Estimand:
        is_vague = np.broadcast_to(self.is_vague, len(self.gradient))[positions]
        rival = self.rival and self.rival[positions]
        return Estimand(self.value[..., positions], self.gradient[positions], is_vague, rival)

    def __sub__(self, other: Estimand) -> Estimand:
        is_vague = self.is_vague | other.is_vague
        rival = self.rival and other.rival and self.rival - other.rival
        return Estimand(self.value - other.value, self.gradient - other.gradient, is_vague, rival)


def trajectory(
    grid: ReferenceGrid, cell: int, coef: Array, population: Population | None = None
) -> Trajectory:
    """A cell's curve, over the times at which its groups were seen.

    A nonlinear one is that of the cell's typical subject, whose effects are zero and whose
    covariates are average. With a ``population``, it is the average of the subjects' curves.
    """
    design, chosen = grid.design, np.array([cell])
    low, high = design.observed_ranges
    groups = grid.groups_of(cell)
    span = np.array([low[groups].max(), high[groups].min()])
    nodes = population.quadrature if population else None
    scatter = grid.scatter(cell) if population else (np.zeros((1, len(design.columns))), [1.0])

    def rows(what: str, times: Array) -> Array:
        A = curve_rows(grid, what, times, chosen)[0]
        if np.isnan(A).any():
            return np.full((len(times), 1 + design.size), np.nan)
        group = design.family_groups(A[:1, design.offsets[:-1]]).repeat(len(times))
        each = (MeanRows(A + x[design.column_of], group, times) for x in scatter[0])
        curves = [np.column_stack(design.averaged(own, coef, nodes)) for own in each]
        return np.average(curves, axis=0, weights=scatter[1])

    def in_covariate(step: float, times: Array) -> Array:
        above, below = (
            trajectory(side, cell, coef, population).means(times) for side in grid.sides
        )
        return (above - below) / (2 * step)

    # A nonlinear curve's slopes are differences of its means, unless it has none.
    slopes = partial(rows, "slope") if design.is_linear or grid.look_ups else None
    slopes = partial(in_covariate, grid.nudge.step) if grid.nudge else slopes
    visits = design.panel.schedule.times
    return Trajectory(
        partial(rows, "mean"), span, slopes, visits, bool(grid.continuous_cells.all())
    )


def curve_rows(grid: ReferenceGrid, what: str, at: Array, cells: Among = EVERY) -> Array:
    """Rows in design coordinates, of shape (cells, times, coefficients)."""
    if what == "auc":
        return _area_rows(grid, at)[cells]
    if what == "slope" and grid.nudge:
        above, below = (curve_rows(side, "mean", at, cells) for side in grid.sides)
        return (above - below) / (2 * grid.nudge.step)
    design = grid.design

    def times_basis(x: Array, slopes: bool) -> Array:
        needed = np.asarray(x[cells].any(axis=(0, 1)))
        return x[cells][..., design.column_of] * design.basis(at, needed=needed, slopes=slopes)

    through_x = times_basis(grid.x_slopes(at), False) if what == "slope" and grid.following else 0
    return summarised(what, times_basis(grid.x(at), what == "slope") + through_x)


def _area_rows(grid: ReferenceGrid, ends: Array) -> Array:
    design, rows = grid.design, np.zeros((len(grid), 1, grid.design.size))
    for smooth in np.unique(grid.continuous_cells):
        cells = grid.continuous_cells == smooth
        times, weights = quadrature(ends, design.panel.schedule.times, smooth)
        x = grid.x(times)[cells]
        # One column of X at a time, since a row for each cell and time could fill the memory.
        for j in np.flatnonzero(x.any(axis=(0, 1))):
            values = weights[:, None] * design.profiles[j].values(times)
            values = values.sum(axis=0, keepdims=True) if x.shape[1] == 1 else values
            rows[cells, 0, slice(*design.offsets[j : j + 2])] = x[..., j] @ values
    return rows


def parameter_rows(grid: ReferenceGrid, name: str) -> Array:
    """Of shape (cells, 1, coefficients). They are NaN where the family lacks the parameter."""
    design, x = grid.design, grid.x(grid.design.panel.schedule.times)
    if np.ptp(x, axis=1).any():
        raise ModelError(
            f"The {name} changes over time, because {grid.following[0]} does.",
            "Fix that with covariates=.",
        )
    has_it = design.has_parameter(name)[design.family_groups(x[:, 0])]
    return np.where(has_it[:, None, None], design.parameter_rows(x[:, 0], [name]), np.nan)


def warn_of_unlike_families(design: Design, compared: Sequence[str]) -> None:
    """Where the groups are to be ``compared`` in these parameters."""
    unlike = [name for name in ("rate", "inflection") if name in compared]
    if unlike and len(set(design.group_profiles)) > 1:
        warn(
            f"The groups have different families of curves, in which the {' or the '.join(unlike)} "
            "does not mean the same.",
            "Compare 'peak-time', 'peak-slope' or 'time-to' instead.",
        )
