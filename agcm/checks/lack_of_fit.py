"""Whether each group's profile can follow its means.

With an unstructured Σ, a profile that is too simple can miss the means badly while its standard
errors look fine. So each group's profile is extended, to a mean for each visit that the group
attended or else by the next power of time, and the added coefficients are tested.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcm import limits
from agcm.errors import AGCMError, AGCMWarning, ModelError, warn
from agcm.estimation.patterns import pair_counts
from agcm.estimation.problem import Problem
from agcm.estimation.spec import FitSpec
from agcm.fitting.defaults import Chosen, choose_type, robust_if_possible
from agcm.fitting.fit import Fit
from agcm.inference.tests import FTest, f_table, f_test
from agcm.linalg import Array, first_dependent, triangle
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.hypothesis import zero_hypothesis
from agcm.mean.profiles import Joined, Polynomial, Profile, Tabulated, representative_times
from agcm.mean.spans import curve_span
from agcm.mean.x_columns import Column
from agcm.vcov.asymptotic import Asymptotic

# With fewer degrees of freedom, a robust test of every visit has next to no power.
FEWEST_DF = 2

# The columns to add to a group's profile, if it lacks any.
Extension = Callable[[ReferenceGrid, int, Profile], tuple[Profile, list[int]] | None]


@dataclass(frozen=True, eq=False)
class LackOfFit:
    """For the ``groups`` that were tested: the F columns.

    ``gaps`` has the larger model's curves less the fit's, by group and visit.
    ``fallback`` says why the test is of the next power; it is empty if it is of the visit means.
    """

    groups: list[int]
    rows: list[list[float]]
    gaps: Array
    trusts_covariance: bool = True
    cautions: tuple[AGCMWarning, ...] = ()
    fallback: str = ""

    def failing(self) -> list[int]:
        """Positions in ``groups`` of those that fail at 5%, by Holm's procedure."""
        p = np.array([row[-1] for row in self.rows])
        order = np.argsort(p)
        rejected = np.logical_and.accumulate(p[order] * np.arange(len(p), 0, -1) < 0.05)
        return sorted(order[rejected].tolist())

    def untested(self) -> list[int]:
        return [i for i, row in enumerate(self.rows) if np.isnan(row[-1])]

    def table(self, design: Design) -> pd.DataFrame:
        for caution in self.cautions:
            warn(caution.cause, caution.advice)
        table = f_table(self.rows, design.groups.index()[self.groups])
        return table.rename_axis(columns="against the next power") if self.fallback else table


def lack_of_fit(fit: Fit) -> LackOfFit:
    design = fit.design
    if not design.group_profiles:
        raise ModelError(
            "lack_of_fit needs groups, and the columns of X are not group indicators.",
            "Fit a larger Z and use f_test, or build the model with from_formula.",
        )
    fallback = "times differ between subjects"
    if _has_shared_visits(design):
        try:
            test = _test(fit, _to_visit_means)
            if test.trusts_covariance or all(row[2] >= FEWEST_DF for row in test.rows):
                return test
            fallback = "the subjects are too few for a robust test of every visit"
        except AGCMError as failure:
            fallback = f"the visit means cannot be fitted ({failure.clause})"
    return replace(_test(fit, _by_next_power), fallback=fallback)


def of_two_stage_batch(design: Design, y: Array, asked: FitSpec) -> dict[int, FTest]:
    """By group, for responses along the first axis of ``y``."""
    wide, added = _with_longer_profiles(design, _to_visit_means, True)
    estimate = Problem(wide).fit(y, FitSpec("two-stage", "us"))
    distribution = choose_type(estimate, asked).result
    return {g: f_test(distribution, zero_hypothesis(L, independent=True)) for g, L in added.items()}


def _has_shared_visits(design: Design) -> bool:
    """Whether, in each group, every two visits were attended together by someone."""
    panel = design.panel
    if not panel.schedule.common or panel.lengths.max() == 1:
        return panel.schedule.common
    fullest = np.zeros(len(design.groups), int)
    np.maximum.at(fullest, design.groups.codes, panel.lengths)
    if (fullest == design.attendance.sum(axis=1)).all():
        return True
    counts = pair_counts(design) > 0
    return all(counts[np.ix_(seen, seen)].all() for seen in design.attendance)


def _to_visit_means(
    grid: ReferenceGrid, group: int, profile: Profile
) -> tuple[Profile, list[int]] | None:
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


def _by_next_power(
    grid: ReferenceGrid, group: int, profile: Profile
) -> tuple[Profile, list[int]] | None:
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


def _test(fit: Fit, extend: Extension) -> LackOfFit:
    design = fit.design
    if design.is_written:
        wide, added = _with_new_columns(design, extend)
    else:
        wide, added = _with_longer_profiles(design, extend, fit.estimate.needs_whole_blocks)
    if not added:
        return LackOfFit([], [], np.zeros(design.attendance.shape))
    chosen = _refit(fit, wide)
    distribution, rows = chosen.result, []
    for L in added.values():
        rows.append(f_test(distribution, zero_hypothesis(L, independent=True)).row())
    gaps = _curves(wide, distribution.to_design @ distribution.coef) - _curves(design, fit.coef)
    return LackOfFit(
        list(added), rows, gaps, distribution.trusts_covariance, tuple(chosen.cautions)
    )


def _with_longer_profiles(
    design: Design, extend: Extension, exact: bool
) -> tuple[Design, dict[int, Array]]:
    """The larger design, and for each group the rows of its added coefficients."""
    grid, profiles = ReferenceGrid(design), list(design.profiles)
    made: dict[tuple[Profile, bytes | int], Profile] = {}
    for j, column in enumerate(design.columns):
        group, profile = column.group or 0, profiles[j]
        seen = design.attendance[group]
        # Two-stage stays exact only if a whole block is extended, covariates and all.
        if (exact or column.term is None) and profile.size < seen.sum():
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


def _with_new_columns(design: Design, extend: Extension) -> tuple[Design, dict[int, Array]]:
    """Where time is in the formula, no column is a group's own."""
    groups = design.groups
    grid, more, curves = ReferenceGrid(design), {}, list(design.group_profiles)
    for g, profile in enumerate(design.group_profiles):
        if own := extend(grid, g, profile):
            more[g] = Joined("added", [own])
            curves[g] = Joined("extended", [(profile, list(range(profile.size))), own])
    wide = replace(
        design,
        columns=(
            *design.columns,
            *(Column(f"departure of {groups.names[g]}", None, g) for g in more),
        ),
        profiles=(*design.profiles, *more.values()),
        X=np.hstack([design.X, groups.codes[:, None] == list(more)]),
        averages=np.hstack([design.averages, np.eye(len(groups))[:, list(more)]]),
        group_profiles=tuple(curves),
    )
    limits.check_coefficients(wide.size)
    rows = np.split(np.eye(wide.size), wide.offsets[len(design.columns) : -1])[1:]
    return wide, dict(zip(more, rows, strict=True))


def _curves(design: Design, coef: Array) -> Array:
    x = ReferenceGrid(design).x(design.panel.schedule.times)
    by_column = np.add.reduceat(design.visit_basis * coef, design.offsets[:-1], axis=1)
    return (x * by_column).sum(axis=-1)


def _refit(fit: Fit, wide: Design) -> Chosen[Asymptotic]:
    estimate = Problem(wide).fit(fit.estimate.y, fit.estimate.spec, fit.covariance)
    # A type that is itself in doubt must not decide whether the mean is.
    asked = FitSpec() if fit.distribution.caution else fit.asked
    # The larger model has a bend that subjects' own curves lack, even if the fit has none.
    lacking = fit.covariance.structure.has_rigid_subjects and asked.cov_type is None
    chosen = robust_if_possible(estimate) if lacking else choose_type(estimate, asked)
    if chosen.cautions and not all(profile.continuous for profile in wide.blocks):
        raise ModelError("a robust test needs two subjects of each group at each visit.")
    return chosen
