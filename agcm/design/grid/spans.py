"""The space of functions of time in which each group's curve lies."""

import numpy as np
from scipy.linalg import orth

from agcm.design.curves.basis import Polynomial, Profile
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.engine.working import Blocks
from agcm.support.linalg import Array


def curve_span(grid: ReferenceGrid, group: int, profile: Profile, times: Array) -> Array:
    """An orthonormal basis of a group's possible curves, with the covariates that follow time."""
    design, functions = grid.design, [profile.values(times)]
    if len(grid.columns_of_time):
        x = grid.x(times)[group]
        functions += [x[:, [j]] * design.profiles[j].values(times) for j in grid.columns_of_time]
    return span_of(np.hstack(functions))


def span_of(Z: Array) -> Array:
    """An orthonormal basis of the columns, whatever their scales."""
    Z = Z[:, Z.any(axis=0)]
    return orth(Z / np.abs(Z).max(axis=0), 1e-9) if Z.size else Z


def _cells(grid: ReferenceGrid, at_visits: bool) -> tuple[Array, Array]:
    """Times on which the curves differ, and whether each group was seen at each."""
    design, is_smooth = grid.design, grid.is_continuous and grid.design.is_smooth
    return design.panel.schedule.compared_at(design.attendance, is_smooth, at_visits)


def is_of_group_and_time(grid: ReferenceGrid) -> Array:
    """For each column of X, whether it depends on nothing but group and time."""
    chosen = np.array([not column.base for column in grid.design.columns])
    chosen[grid.columns_of_time] = True
    return chosen


def visit_rows(design: Design) -> Array:
    """By group and visit, the row that gives the curve."""
    x = ReferenceGrid(design).x(design.panel.schedule.times)
    return x[..., design.column_of] * design.visit_basis


def cell_rows(design: Design, at_visits: bool = False) -> tuple[Array, Array]:
    """A design row for each group at each time that it was seen, and each row's group.

    Only terms that depend on group and time alone are kept. Rows are weighted by the square root of
    their group's size.
    """
    grid = ReferenceGrid(design)
    times, seen = _cells(grid, at_visits)
    x = grid.x(times) * is_of_group_and_time(grid)
    rows = x[..., design.column_of] * design.basis(times)
    return (rows * np.sqrt(design.groups.sizes)[:, None, None])[seen], np.nonzero(seen)[0]


def curve_dimensions(design: Design, at_visits: bool = False) -> list[int]:
    """The dimension of each group's space of curves, as if it shared no coefficient."""
    grid = ReferenceGrid(design)
    times, seen = _cells(grid, at_visits)
    pairs = enumerate(design.group_profiles)
    return [curve_span(grid, g, profile, times[seen[g]]).shape[1] for g, profile in pairs]


def omitted_dimensions(design: Design) -> Array:
    """For each group, how many more visits it attended than its curve has unshared terms."""
    times, attended = design.panel.schedule.times, design.attendance
    if not design.group_profiles:
        return np.array([len(times) - np.linalg.matrix_rank(design.visit_basis)])
    sizes = [profile.size for profile in design.group_profiles]
    if not design.group_columns and len(sizes) > 1:
        sizes = _unshared_sizes(design)
    elif design.coding and (design.coding.following_time or not design.group_columns):
        sizes = curve_dimensions(design, at_visits=True)
    return np.maximum(attended.sum(axis=1) - sizes, 0)


def _unshared_sizes(design: Design) -> list[int]:
    """For each group, in how many dimensions its curve can move while the others stay put.

    A constant shift always counts as one.
    """
    rows, group = cell_rows(design, at_visits=True)
    members = group == np.arange(len(design.groups))[:, None]
    Q = span_of(np.hstack([rows, members.T]))
    return [int((np.linalg.svd(Q[mask], compute_uv=False) > 1 - 1e-9).sum()) for mask in members]


def bends(design: Design) -> bool:
    """Whether any part of the mean is curved in time."""
    grid, schedule = ReferenceGrid(design), design.panel.schedule
    if not len(grid.columns_of_time) and all(isinstance(p, Polynomial) for p in design.blocks):
        return any(profile.size > 2 for profile in design.blocks)
    smooth = grid.is_continuous and design.is_smooth
    times = schedule.representative_times if smooth else schedule.times
    groups = range(len(design.groups) if len(grid.columns_of_time) else 1)
    spans = (curve_span(grid, g, profile, times) for g in groups for profile in design.blocks)
    return not all(is_straight(times, Z) for Z in spans)


def shares_a_bend(design: Design, blocks: Blocks) -> bool:
    """Whether the random effects and the mean span a common curved function of time."""
    panel, grid = design.panel, ReferenceGrid(design)
    rows = panel.sample(5_000)
    curves = design.rows.take(rows)[:, is_of_group_and_time(grid)[design.column_of]]
    line = np.column_stack([np.ones(len(rows)), panel.time[rows] - panel.time.mean()])
    effects = np.hstack([block.observed(panel)[rows] for block in blocks])
    one, other = (span_of(np.hstack([line, columns])) for columns in (curves, effects))
    return bool((np.linalg.svd(one.T @ other, compute_uv=False) > 1 - 1e-9).sum() > 2)


def is_straight(times: Array, Z: Array) -> bool:
    """Whether every column is a line in time."""
    line = np.linalg.qr(np.column_stack([np.ones(len(times)), times - times.mean()]))[0]
    return bool(np.abs(Z - line @ (line.T @ Z)).max(initial=0) <= 1e-6 * np.abs(Z).max(initial=0))
