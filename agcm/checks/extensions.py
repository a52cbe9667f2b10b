"""The larger means against which a fit is tested, and each group's hypothesis in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from agcm import limits
from agcm.grid.reference import ReferenceGrid
from agcm.grid.spans import cell_rows, curve_span, own_sizes, span_of
from agcm.linalg import Array, first_dependent, triangle
from agcm.mean.design import Design
from agcm.mean.x_columns import Column
from agcm.profiles.basis import Joined, Polynomial, Profile, Tabulated, representative_times

TOLERANCE = 1e-8

# Some columns of a profile.
Terms = tuple[Profile, list[int]]
# The terms to add to a group's profile, if it lacks any.
Extension = Callable[[ReferenceGrid, int, Profile], Terms | None]


def to_visit_means(grid: ReferenceGrid, group: int, profile: Profile) -> Terms | None:
    schedule, seen = grid.design.panel.schedule, grid.design.attendance[group]
    Z = curve_span(grid, group, profile, schedule.times[seen])
    if Z.shape[1] == len(Z):
        return None
    if not (len(grid.columns_of_time) or grid.design.is_written):
        Z = profile.values(schedule.times[seen])
    rest = np.zeros((len(seen), len(Z) - Z.shape[1]))
    rest[seen] = np.linalg.qr(Z, mode="complete")[0][:, Z.shape[1] :]
    terms = [f"departure {j + 1}" for j in range(rest.shape[1])]
    complement = Tabulated("saturated", terms, schedule, rest, np.eye(len(terms)))
    return complement, list(range(len(terms)))


def by_next_power(grid: ReferenceGrid, group: int, profile: Profile) -> Terms | None:
    """Add the lowest power that the curve lacks."""
    panel = grid.design.panel
    smooth = profile.continuous and grid.is_continuous
    times = representative_times(panel.schedule) if smooth else np.sort(panel.schedule.times)
    Z = curve_span(grid, group, profile, times)
    if Z.shape[1] == len(Z):
        return None
    powers = Polynomial(Z.shape[1], times, float(times.mean()), panel.names.time)
    lacking = (
        j
        for j, power in enumerate(powers.values(times).T)
        if first_dependent(triangle(np.column_stack([Z, power])), 1e-7) is None
    )
    return powers, [next(lacking)]


def with_longer_profiles(
    design: Design, extend: Extension, exact: bool
) -> tuple[Design, dict[int, Array]]:
    """The larger design, and for each group the rows of its added coefficients."""
    grid, profiles = ReferenceGrid(design), list(design.profiles)
    made: dict[tuple[Profile, bytes | int], Profile] = {}
    for j, column in enumerate(design.columns):
        group, profile = column.group or 0, profiles[j]
        seen = design.attendance[group]
        # Two-stage stays exact only if a whole block is extended, covariates and all.
        lacks = profile.size < seen.sum() or not design.panel.schedule.common
        if (exact or column.term is None) and lacks:
            key = (profile, group if grid.following else seen.tobytes())
            if key not in made:
                more, own = extend(grid, group, profile), (profile, list(range(profile.size)))
                made[key] = Joined(f"extended {profile.degree}", [own, more]) if more else profile
            profiles[j] = made[key]
    first = [j for j, column in enumerate(design.columns) if column.term is None]
    wide = replace(
        design, profiles=tuple(profiles), group_profiles=tuple(profiles[j] for j in first)
    )
    limits.check_coefficients(wide.size)
    added = {}
    for g, own_column in enumerate(first):
        extended, size = profiles[own_column], design.profiles[own_column].size
        if extended.size > size:
            added[g] = L = np.zeros((extended.size - size, wide.size))
            members = np.array(wide.blocks[extended])
            for j in members[design.averages[g, members] != 0]:
                L[:, wide.offsets[j] + size : wide.offsets[j + 1]] = design.averages[g, j] * np.eye(
                    len(L)
                )
    return wide, added


def with_new_columns(design: Design, extend: Extension) -> tuple[Design, dict[int, Array]]:
    """Where time is in the formula, no column is a group's own, and groups may share terms."""
    grid, shared, more = ReferenceGrid(design), _shared_terms(design), {}
    for g, profile in enumerate(design.group_profiles):
        terms = [extend(grid, g, profile), (profile, shared[g]) if g in shared else None]
        if any(terms):
            more[g] = list(filter(None, terms))
    wide = _widened(design, more)
    if not shared:
        rows = np.split(np.eye(wide.size), wide.offsets[len(design.columns) : -1])[1:]
        return wide, dict(zip(more, rows, strict=True))
    # A group's hypothesis is that its curve equals the nearest that the formula allows.
    cells, group = cell_rows(wide)
    misses, scale = _beyond(cells, design.size)
    added = {}
    for g in range(len(design.groups)):
        _, lengths, directions = np.linalg.svd(misses[group == g], full_matrices=False)
        if (lengths > TOLERANCE).any():
            added[g] = np.pad(directions[lengths > TOLERANCE] * scale, [(0, 0), (design.size, 0)])
    return wide, added


def _widened(design: Design, more: dict[int, list[Terms]]) -> Design:
    """With a column of X for each of these groups, which has those terms."""
    groups, added = design.groups, [Joined("added", terms) for terms in more.values()]
    limits.check_coefficients(design.size + sum(profile.size for profile in added))
    return replace(
        design,
        columns=(
            *design.columns,
            *(Column(f"departure of {groups.names[g]}", None, g) for g in more),
        ),
        profiles=(*design.profiles, *added),
        X=np.hstack([design.X, groups.codes[:, None] == list(more)]),
        averages=np.hstack([design.averages, np.eye(len(groups))[:, list(more)]]),
        group_profiles=tuple(
            Joined("extended", [(profile, list(range(profile.size))), *more.get(g, [])])
            for g, profile in enumerate(design.group_profiles)
        ),
    )


def _shared_terms(design: Design) -> dict[int, list[int]]:
    """The fewest of their profiles' terms that groups must be given to have curves of their own."""
    cells, profiles = cell_rows(design)[0], design.group_profiles
    if len(profiles) == 1 or span_of(cells).shape[1] >= sum(own_sizes(design)):
        return {}
    every = {g: [(own, list(range(own.size)))] for g, own in enumerate(profiles) if own.size}
    # Among the observations, and not the cells, because a covariate may stand in for a term.
    rest = _beyond(_widened(design, every).long_factor(), design.size)[0]
    R, order = qr(rest, mode="r", pivoting=True)
    terms = [(g, j) for g, own in enumerate(profiles) for j in range(own.size)]
    shared: dict[int, list[int]] = {}
    for g, j in sorted(terms[i] for i in order[np.abs(R.diagonal()) > TOLERANCE]):
        shared.setdefault(g, []).append(j)
    return shared


def _beyond(rows: Array, size: int) -> tuple[Array, Array]:
    """The later columns less their fit by the first ``size``, over their lengths; and those."""
    Q, later = span_of(rows[:, :size]), rows[:, size:]
    scale = np.where(later.any(axis=0), np.linalg.norm(later, axis=0), 1)
    return (later - Q @ (Q.T @ later)) / scale, scale
