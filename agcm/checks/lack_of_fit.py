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
from agcm.inference.tests import f_table, f_test
from agcm.linalg import Array, first_dependent, triangle
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.hypothesis import zero_hypothesis
from agcm.mean.profiles import Extended, Polynomial, Profile, Tabulated, representative_times
from agcm.mean.spans import curve_span
from agcm.vcov.asymptotic import Asymptotic

# With fewer degrees of freedom, a robust test of every visit has next to no power.
FEWEST_DF = 2

Extension = Callable[[ReferenceGrid, int, Profile], Profile]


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


def _to_visit_means(grid: ReferenceGrid, group: int, profile: Profile) -> Profile:
    schedule, seen = grid.design.panel.schedule, grid.design.attendance[group]
    Z = curve_span(grid, group, profile, schedule.times[seen])
    if Z.shape[1] == len(Z):
        return profile
    if not len(grid.columns_of_time):
        Z = profile.values(schedule.times[seen])
    rest = np.zeros((len(seen), len(Z) - Z.shape[1]))
    rest[seen] = np.linalg.qr(Z, mode="complete")[0][:, Z.shape[1] :]
    terms = [f"departure {j + 1}" for j in range(rest.shape[1])]
    complement = Tabulated("saturated", terms, schedule, rest, np.eye(len(terms)))
    return Extended(profile, complement, list(range(len(terms))))


def _by_next_power(grid: ReferenceGrid, group: int, profile: Profile) -> Profile:
    """Add the lowest power that the curve lacks."""
    panel = grid.design.panel
    smooth = profile.continuous and grid.is_continuous
    times = representative_times(panel.schedule) if smooth else np.sort(panel.schedule.times)
    Z = curve_span(grid, group, profile, times)
    if Z.shape[1] == len(Z):
        return profile
    powers = Polynomial(Z.shape[1], times, float(times.mean()), panel.names.time)
    lacking = (
        j
        for j, power in enumerate(powers.values(times).T)
        if first_dependent(triangle(np.column_stack([Z, power])), 1e-7) is None
    )
    return Extended(profile, powers, [next(lacking)])


def _test(fit: Fit, extend: Extension) -> LackOfFit:
    design, exact = fit.design, fit.estimate.needs_whole_blocks
    grid = ReferenceGrid(design)
    made: dict[tuple[Profile, bytes | int], Profile] = {}
    profiles = list(design.profiles)
    for j, column in enumerate(design.columns):
        group = column.group or 0
        seen = design.attendance[group]
        # Two-stage stays exact only if a whole block is extended, covariates and all.
        if (exact or column.term is None) and profiles[j].size < seen.sum():
            key = (profiles[j], group if grid.following else seen.tobytes())
            if key not in made:
                made[key] = extend(grid, group, profiles[j])
            profiles[j] = made[key]
    own = [j for j, column in enumerate(design.columns) if column.term is None]
    wide = replace(design, profiles=tuple(profiles), group_profiles=tuple(profiles[j] for j in own))
    tested = [g for g, j in enumerate(own) if profiles[j] is not design.profiles[j]]
    if not tested:
        return LackOfFit([], [], np.zeros(design.attendance.shape))
    chosen = _refit(fit, wide)
    distribution, rows = chosen.result, []
    for g in tested:
        extended, size = profiles[own[g]], design.profiles[own[g]].size
        L = np.zeros((extended.size - size, wide.size))
        for j in wide.blocks[extended]:
            added = slice(wide.offsets[j] + size, wide.offsets[j + 1])
            L[:, added] = design.averages[g, j] * np.eye(len(L))
        rows.append(f_test(distribution, zero_hypothesis(L, independent=True)).row())
    gaps = _curves(wide, distribution.to_design @ distribution.coef) - _curves(design, fit.coef)
    return LackOfFit(tested, rows, gaps, distribution.trusts_covariance, tuple(chosen.cautions))


def _curves(design: Design, coef: Array) -> Array:
    x = ReferenceGrid(design).x(design.panel.schedule.times)
    by_column = np.add.reduceat(design.visit_basis * coef, design.offsets[:-1], axis=1)
    return (x * by_column).sum(axis=-1)


def _refit(fit: Fit, wide: Design) -> Chosen[Asymptotic]:
    limits.check_coefficients(wide.size)
    estimate = Problem(wide).fit(fit.estimate.y, fit.estimate.spec, fit.covariance)
    # A type that is itself in doubt must not decide whether the mean is.
    asked = FitSpec() if fit.distribution.caution else fit.asked
    # The larger model has a bend that subjects' own curves lack, even if the fit has none.
    lacking = fit.covariance.structure.has_rigid_subjects and asked.cov_type is None
    chosen = robust_if_possible(estimate) if lacking else choose_type(estimate, asked)
    if chosen.cautions and not all(profile.continuous for profile in wide.blocks):
        raise ModelError("a robust test needs two subjects of each group at each visit.")
    return chosen
