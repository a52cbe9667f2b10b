"""The larger means against which a fit is tested, and each group's hypothesis in them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from agcm import limits
from agcm.grid.reference import ReferenceGrid
from agcm.grid.spans import cell_rows, curve_dimensions, curve_span, span_of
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
    if grid.design.group_columns and profile.size >= seen.sum():
        return None
    Z = curve_span(grid, group, profile, schedule.times[seen])
    if Z.shape[1] == len(Z):
        return None
    if grid.design.group_columns and not len(grid.columns_of_time):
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


def larger_model(
    design: Design, extend: Extension, whole_blocks: bool
) -> tuple[Design, dict[int, Array]]:
    """The design with longer curves, and for each group the hypothesis that it needs no more.

    Two-stage stays exact only if ``whole_blocks`` are extended, covariates and all.
    """
    grid, shared = ReferenceGrid(design), _shared_terms(design)
    found: dict[tuple[Profile, bytes | int], Terms | None] = {}

    def lacking(group: int, profile: Profile) -> Terms | None:
        key = (profile, group if grid.following else design.attendance[group].tobytes())
        if key not in found:
            found[key] = extend(grid, group, profile)
        return found[key]

    more = {}
    for g, profile in enumerate(design.group_profiles):
        if terms := [t for t in (lacking(g, profile), shared.get(g)) if t]:
            more[g] = terms
    others = {
        j: [extra]
        for j, column in enumerate(design.columns if whole_blocks else ())
        if (extra := lacking(column.group or 0, design.profiles[j]))
    }
    wide, columns = _widened(design, more, others)
    if shared:
        return wide, _nearest_allowed(wide, design.size)
    added = {}
    for g, terms in more.items():
        size = sum(len(chosen) for _, chosen in terms)
        added[g] = np.zeros((size, wide.size))
        for j in wide.blocks[wide.profiles[columns[g]]]:
            last = slice(wide.offsets[j + 1] - size, wide.offsets[j + 1])
            added[g][:, last] = wide.averages[g, j] * np.eye(size)
    return wide, added


def _widened(
    design: Design, more: dict[int, list[Terms]], others: dict[int, list[Terms]]
) -> tuple[Design, dict[int, int]]:
    """With ``more`` terms for some groups, and for ``others`` of X's columns.

    It also gives each group's column, which is new if the group had none of its own.
    """
    groups, profiles = design.groups, list(design.profiles)
    new = [] if design.group_columns else list(more)
    columns = dict(enumerate(design.group_columns)) | {
        g: len(profiles) + i for i, g in enumerate(new)
    }
    profiles += [Joined("added", [])] * len(new)
    longer: dict[tuple[Profile, int], Profile] = {}  # equal profiles must be one object
    for j, terms in (others | {columns[g]: terms for g, terms in more.items()}).items():
        profile, key = profiles[j], (profiles[j], j if new else id(terms[0]))
        whole = (profile, list(range(profile.size)))
        profiles[j] = longer.setdefault(key, Joined("extended", [whole, *terms]))
    limits.check_coefficients(sum(profile.size for profile in profiles))
    departures = [Column(f"departure of {groups.names[g]}", "departure", g) for g in new]
    wide = replace(
        design,
        columns=(*design.columns, *departures),
        profiles=tuple(profiles),
        X=np.hstack([design.X, groups.codes[:, None] == new]) if new else design.X,
        averages=np.hstack([design.averages, np.eye(len(groups))[:, new]]),
        group_profiles=tuple(
            Joined("extended", [(profile, list(range(profile.size))), *more.get(g, [])])
            for g, profile in enumerate(design.group_profiles)
        ),
    )
    return wide, columns


def _nearest_allowed(wide: Design, size: int) -> dict[int, Array]:
    """For each group, that its curve equals the nearest one that the first ``size`` terms give."""
    cells, group = cell_rows(wide)
    misses, scale = _beyond(cells, size)
    added = {}
    for g in range(len(wide.groups)):
        _, lengths, directions = np.linalg.svd(misses[group == g], full_matrices=False)
        if (lengths > TOLERANCE).any():
            added[g] = np.pad(directions[lengths > TOLERANCE] * scale, [(0, 0), (size, 0)])
    return added


def _shared_terms(design: Design) -> dict[int, Terms]:
    """The fewest of their profiles' terms that groups must be given to have curves of their own."""
    profiles = design.group_profiles
    if design.group_columns or len(profiles) == 1:
        return {}
    if span_of(cell_rows(design)[0]).shape[1] >= sum(curve_dimensions(design)):
        return {}
    every = {g: [(p, list(range(p.size)))] for g, p in enumerate(profiles) if p.size}
    # Among the observations, and not the cells, because a covariate may stand in for a term.
    rest = _beyond(_widened(design, every, {})[0].rows.factor(), design.size)[0]
    R, order = qr(rest, mode="r", pivoting=True)
    terms = [(g, j) for g, profile in enumerate(profiles) for j in range(profile.size)]
    shared: dict[int, Terms] = {}
    for g, j in sorted(terms[i] for i in order[np.abs(R.diagonal()) > TOLERANCE]):
        shared.setdefault(g, (profiles[g], []))[1].append(j)
    return shared


def _beyond(rows: Array, size: int) -> tuple[Array, Array]:
    """The later columns less their fit by the first ``size``, over their lengths; and those."""
    Q, later = span_of(rows[:, :size]), rows[:, size:]
    scale = np.where(later.any(axis=0), np.linalg.norm(later, axis=0), 1)
    return (later - Q @ (Q.T @ later)) / scale, scale
