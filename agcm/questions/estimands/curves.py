"""Summaries of a cell's curve. Each is an *estimand*: a value with a gradient.

The mean, slope, change, average and area of a linear curve are rows times the coefficients, and
those rows are their gradients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.newdata import observed_ranges
from agcm.engine.working import EVERY, Among
from agcm.questions.estimands.nonlinear_curves import cell_means
from agcm.questions.estimands.trajectory import Trajectory, quadrature
from agcm.support.linalg import Array, transpose


@dataclass(frozen=True, eq=False)
class Estimand:
    """Functions of the coefficients: their values at the estimates, and their gradients there.

    ``gradient`` has a row for each, in design coordinates. ``value`` may carry batch axes.
    ``is_vague`` marks those that are too far from linear for the delta method to give an interval.
    """

    value: Array
    gradient: Array
    is_vague: Array | bool = False

    @classmethod
    def linear(cls, rows: Array, coef: Array) -> Estimand:
        rows = rows.reshape(-1, rows.shape[-1])
        return cls(coef @ rows.T, rows)

    @classmethod
    def of(cls, rows: Array) -> Estimand:
        """From rows that have the value first."""
        return cls(rows[:, 0], rows[:, 1:])

    def log(self) -> Estimand:
        """NaN unless the value is above zero."""
        value = np.where(self.value > 0, self.value, np.nan)
        return Estimand(np.log(value), self.gradient / value[:, None], self.is_vague)

    def __getitem__(self, positions: Array) -> Estimand:
        is_vague = np.broadcast_to(self.is_vague, len(self.gradient))[positions]
        return Estimand(self.value[..., positions], self.gradient[positions], is_vague)

    def __sub__(self, other: Estimand) -> Estimand:
        is_vague = self.is_vague | other.is_vague
        return Estimand(self.value - other.value, self.gradient - other.gradient, is_vague)


def curve_estimand(
    grid: ReferenceGrid, what: str, at: Array, coef: Array, cells: Among = EVERY
) -> Estimand:
    """``what`` for each cell, at each time for which it has a value."""
    if grid.design.is_linear:
        return Estimand.linear(curve_rows(grid, what, at, cells), coef)
    each = (trajectory(grid, cell, coef).answer(what, at) for cell in np.arange(len(grid))[cells])
    return Estimand.of(np.vstack([answer.rows for answer in each]))


def trajectory(grid: ReferenceGrid, cell: int, coef: Array) -> Trajectory:
    """A cell's curve, over the times at which its groups were seen."""
    design, chosen = grid.design, np.array([cell])
    low, high = observed_ranges(design)
    groups = grid.groups_of(cell)
    span = np.array([low[groups].max(), high[groups].min()])

    def rows(what: str, times: Array) -> Array:
        if what == "slope":
            grid.refuse_slope()
        if isinstance(design, CurveDesign):
            return cell_means(design, grid.x(times)[cell], times, coef)
        gradient = curve_rows(grid, what, times, chosen)[0]
        return np.column_stack([gradient @ coef, gradient])

    # A nonlinear curve's slopes are differences of its means, unless it has none.
    slopes = partial(rows, "slope") if design.is_linear or grid.following else None
    return Trajectory(partial(rows, "mean"), span, slopes)


def curve_rows(grid: ReferenceGrid, what: str, at: Array, groups: Among = EVERY) -> Array:
    """Rows in design coordinates, of shape (groups, times, coefficients)."""
    if what == "change":
        means = curve_rows(grid, "mean", at, groups)
        return means[:, 1:] - means[:, :1]
    if what == "average":
        return curve_rows(grid, "mean", at, groups).mean(axis=1, keepdims=True)
    if what == "auc":
        return _area_rows(grid, at, np.arange(len(grid))[groups])
    if what == "slope":
        grid.refuse_slope()
    design, x = grid.design, grid.x(at)[groups]
    basis = np.zeros((len(at), design.size))
    for profile, members in design.blocks.items():
        if x[..., members].any():  # an unused saturated profile would refuse other times
            values = profile.slopes(at) if what == "slope" else profile.values(at)
            basis[:, np.isin(design.column_of, members)] = np.tile(values, len(members))
    return x[..., design.column_of] * basis


def is_continuous(grid: ReferenceGrid) -> Array:
    """Whether each group's curve exists between the visits."""
    design = grid.design
    at_visits = [not profile.continuous for profile in design.profiles]
    weights = np.abs(grid.x(design.panel.schedule.times)).max(axis=1)
    return (np.nan_to_num(weights) @ at_visits == 0) & grid.is_continuous


def _area_rows(grid: ReferenceGrid, ends: Array, groups: Array) -> Array:
    rows, continuous = np.zeros((len(groups), 1, grid.design.size)), is_continuous(grid)[groups]
    for smooth in np.unique(continuous):
        breaks = grid.design.panel.schedule.times
        if smooth:
            breaks = np.append(breaks, np.linspace(ends[0], ends[1], 257))  # for a spline's knots
        times, weights = quadrature(ends, breaks, smooth)
        chosen = groups[continuous == smooth]
        rows[continuous == smooth, 0] = _weighted_sum(grid, times, weights, chosen)
    return rows


def _weighted_sum(grid: ReferenceGrid, times: Array, weights: Array, groups: Array) -> Array:
    """Each group's weighted sum of its means at ``times``, without a row for each time."""
    design, x = grid.design, grid.x(times)[groups]
    total = np.zeros((len(x), design.size))
    for profile, members in design.blocks.items():
        if x[..., members].any():
            values = weights[:, None] * profile.values(times)
            values = values.sum(axis=0, keepdims=True) if x.shape[1] == 1 else values
            sums = transpose(x[..., members]) @ values
            total[:, np.isin(design.column_of, members)] = sums.reshape(len(x), -1)
    return total
