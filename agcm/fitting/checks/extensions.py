"""The larger means against which a fit is tested, and each group's hypothesis in them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from agcm.design.curves.basis import Joined, Polynomial, Profile, Tabulated
from agcm.design.curves.splines import Smooth
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import cell_rows, curve_dimensions, curve_span, span_of
from agcm.design.mean.design import Design
from agcm.design.mean.written import spanned_by_groups
from agcm.design.mean.x_columns import Column
from agcm.support import limits
from agcm.support.linalg import Array, first_dependent, triangle

TOLERANCE = 1e-8

# A profile, and the positions of some of its columns.
Terms = tuple[Profile, list[int]]
# The terms to add to a group's profile, if it lacks any.
Extension = Callable[[ReferenceGrid, int, Profile], Terms | None]


def to_visit_means(grid: ReferenceGrid, group: int, profile: Profile) -> Terms | None:
    """The terms that extend the curve to a free mean at each visit that the group attended."""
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
    times = panel.schedule.representative_times if smooth else np.sort(panel.schedule.times)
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
    """The design with extended curves, and each group's hypothesis that its new terms are zero.

    With ``whole_blocks`` the covariates' profiles are extended too, as two-stage needs to be exact.
    """
    grid, missing_terms = ReferenceGrid(design), _terms_for_separate_curves(design)
    cache: dict[tuple[Profile, bytes | int], Terms | None] = {}

    def lacking(group: int, profile: Profile) -> Terms | None:
        key = (profile, group if len(grid.columns_of_time) else design.attendance[group].tobytes())
        if key not in cache:  # a smooth curve already has every bend that its means call for
            cache[key] = None if isinstance(profile, Smooth) else extend(grid, group, profile)
        return cache[key]

    group_terms = {}
    for g, profile in enumerate(design.group_profiles):
        if terms := [t for t in (lacking(g, profile), missing_terms.get(g)) if t]:
            group_terms[g] = terms
    column_terms = {
        j: [extra]
        for j, column in enumerate(design.columns if whole_blocks else ())
        if (extra := lacking(column.group or 0, design.profiles[j]))
    }
    larger, columns = _with_terms(design, group_terms, column_terms, bool(missing_terms))
    if missing_terms:
        return larger, _departure_hypotheses(larger, design.size)
    added = {}
    for g, terms in group_terms.items():
        size = sum(len(chosen) for _, chosen in terms)
        added[g] = np.zeros((size, larger.size))
        for j in larger.blocks[larger.profiles[columns[g]]]:
            last = slice(larger.offsets[j + 1] - size, larger.offsets[j + 1])
            added[g][:, last] = larger.averages[g, j] * np.eye(size)
    return larger, added


def _with_terms(
    design: Design,
    group_terms: dict[int, list[Terms]],
    column_terms: dict[int, list[Terms]],
    apart: bool,
) -> tuple[Design, dict[int, int]]:
    """The design with terms added to the profiles of some groups and of some columns of X.

    Also returns the column of X for each group, which is a new one if the terms are to be kept
    ``apart``, or if the groups had no columns.
    """
    groups, profiles = design.groups, list(design.profiles)
    new = [] if design.group_columns and not apart else list(group_terms)
    columns = dict(enumerate(design.group_columns)) | {
        g: len(profiles) + i for i, g in enumerate(new)
    }
    profiles += [Joined("added", [])] * len(new)
    longer: dict[tuple[Profile, int], Profile] = {}  # equal profiles must be one object
    for j, terms in (
        column_terms | {columns[g]: terms for g, terms in group_terms.items()}
    ).items():
        profile, key = profiles[j], (profiles[j], j if new else id(terms[0]))
        whole = (profile, list(range(profile.size)))
        profiles[j] = longer.setdefault(key, Joined("extended", [whole, *terms]))
    limits.check_coefficients(sum(profile.size for profile in profiles))
    departures = [Column(f"departure of {groups.names[g]}", "departure", g) for g in new]
    larger = replace(
        design,
        columns=(*design.columns, *departures),
        profiles=tuple(profiles),
        X=np.hstack([design.X, groups.codes[:, None] == new]) if new else design.X,
        averages=np.hstack([design.averages, np.eye(len(groups))[:, new]]),
        group_profiles=tuple(
            Joined("extended", [(profile, list(range(profile.size))), *group_terms.get(g, [])])
            for g, profile in enumerate(design.group_profiles)
        ),
    )
    return larger, columns


def _departure_hypotheses(larger: Design, size: int) -> dict[int, Array]:
    """For each group, the hypothesis that its curve needs only the first ``size`` coefficients."""
    cells, group = cell_rows(larger)
    departures, scale = _residual_columns(cells, size)
    added = {}
    for g in range(len(larger.groups)):
        _, lengths, directions = np.linalg.svd(departures[group == g], full_matrices=False)
        if (lengths > TOLERANCE).any():
            added[g] = np.pad(directions[lengths > TOLERANCE] * scale, [(0, 0), (size, 0)])
    return added


def _terms_for_separate_curves(design: Design) -> dict[int, Terms]:
    """Where groups share terms, the fewest to add so that each group's curve is free."""
    profiles, coding = design.group_profiles, design.coding
    if not coding or len(profiles) == 1 or (design.group_columns and not coding.following_time):
        return {}
    n_lacking = sum(curve_dimensions(design)) - span_of(cell_rows(design)[0]).shape[1]
    if n_lacking <= 0:
        return {}
    if design.group_columns:
        profiles = spanned_by_groups(design.columns, design.profiles, coding)
    all_terms = {g: [(p, list(range(p.size)))] for g, p in enumerate(profiles) if p.size}
    # Use the observations' rows, not the cells', since a covariate may be aliased with a term.
    widest = _with_terms(design, all_terms, {}, True)[0]
    residuals = _residual_columns(widest.rows.factor(), design.size)[0]
    R, order = qr(residuals, mode="r", pivoting=True)
    terms = [(g, j) for g, profile in enumerate(profiles) for j in range(profile.size)]
    needed: dict[int, Terms] = {}
    for g, j in sorted(terms[i] for i in order[np.abs(R.diagonal()) > TOLERANCE][:n_lacking]):
        needed.setdefault(g, (profiles[g], []))[1].append(j)
    return needed


def _residual_columns(rows: Array, size: int) -> tuple[Array, Array]:
    """Regress the later columns on the first ``size``.

    Returns the residuals divided by the columns' norms, and the norms.
    """
    Q, later = span_of(rows[:, :size]), rows[:, size:]
    scale = np.where(later.any(axis=0), np.linalg.norm(later, axis=0), 1)
    return (later - Q @ (Q.T @ later)) / scale, scale
