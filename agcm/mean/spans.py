"""What a group's curve can be, as a space of functions of time."""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.profiles import Polynomial, Profile, representative_times


def curve_span(grid: ReferenceGrid, group: int, profile: Profile, times: Array) -> Array:
    """An orthonormal basis of what a group's curve can be, with the covariates that follow time."""
    design, functions = grid.design, [profile.values(times)]
    if len(grid.columns_of_time):
        x = grid.x(times)[group]
        functions += [x[:, [j]] * design.profiles[j].values(times) for j in grid.columns_of_time]
    Z = np.hstack(functions)
    Z = Z[:, Z.any(axis=0)]
    return orth(Z / np.abs(Z).max(axis=0), 1e-9) if Z.size else Z


def omitted_dimensions(design: Design) -> Array:
    """For each group, the visits that it attended less the terms of its curve."""
    times, attended = design.panel.schedule.times, design.attendance
    if not design.group_profiles:
        return np.array([len(times) - np.linalg.matrix_rank(design.visit_basis)])
    sizes = [profile.size for profile in design.group_profiles]
    if design.coding and (design.coding.courses or design.is_written):
        grid = ReferenceGrid(design)
        sizes = [
            curve_span(grid, g, profile, times[attended[g]]).shape[1]
            for g, profile in enumerate(design.group_profiles)
        ]
    return np.maximum(attended.sum(axis=1) - sizes, 0)


def bends(design: Design) -> bool:
    """Whether any part of the mean is more than a line in time."""
    grid, schedule = ReferenceGrid(design), design.panel.schedule
    if not len(grid.columns_of_time) and all(isinstance(p, Polynomial) for p in design.blocks):
        return any(profile.size > 2 for profile in design.blocks)
    smooth = grid.is_continuous and all(profile.continuous for profile in design.blocks)
    times = representative_times(schedule) if smooth else schedule.times
    groups = range(len(design.groups) if len(grid.columns_of_time) else 1)
    spans = (curve_span(grid, g, profile, times) for g in groups for profile in design.blocks)
    return not all(is_straight(times, Z) for Z in spans)


def is_straight(times: Array, Z: Array) -> bool:
    """Whether every column is a line in time."""
    line = np.linalg.qr(np.column_stack([np.ones(len(times)), times - times.mean()]))[0]
    return bool(np.abs(Z - line @ (line.T @ Z)).max(initial=0) <= 1e-6 * np.abs(Z).max(initial=0))
