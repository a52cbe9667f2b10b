"""The study that a pilot's fit suggests: its visits, curves, covariance and dropout."""

from typing import Any

import numpy as np

from agcm.data.panel import LEAST_ATTENDED, Panel
from agcm.data.times import read_time_argument
from agcm.design.curves.basis import AS_WRITTEN, Degree
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import warn_of_extrapolation
from agcm.engine.working import is_unknown
from agcm.errors import ModelError, held_warnings, warn
from agcm.fitting.fit import Fit
from agcm.questions.estimands.baseline import shares_baseline
from agcm.questions.estimands.curves import curve_rows
from agcm.studies.simulation.population import Curve
from agcm.support.linalg import Array
from agcm.support.wording import count, listing

MOST_LOST = 2 / 3
# The groups keep their own dropout if pooling it understates a variance by more than this factor.
MOST_UNDERSTATED = 1.05
ByVisit = float | list[float]


def read_pilot(fit: Fit, chosen: object, dropout: object) -> dict[str, Any]:
    """The arguments of ``Scenario``. ``chosen`` has the planned times, or is None."""
    design = fit.design
    if design.needs_alternation:
        raise ModelError(
            "A plan needs responses that are jointly normal, which they are not with curve= or "
            "variance='fitted'.",
            "Fit the pilot without that, or draw studies with res.simulate().",
        )
    visits, times = _planned_visits(design.panel) if chosen is None else _chosen_visits(fit, chosen)
    dropout = _dropout(design, times) if dropout is None else dropout
    sigmas = _planned_covariances(fit, visits, times)
    rows = curve_rows(ReferenceGrid(design), "mean", times)
    if is_unknown(rows.reshape(-1, design.size), design.lost).any():
        raise ModelError(
            "The pilot has an empty cell, and so no mean there.", "Fit it with a degree."
        )
    means = rows @ fit.coef
    degrees = [
        profile.size - 1 if profile.degree == AS_WRITTEN and profile.continuous else profile.degree
        for profile in design.group_profiles
    ] or [""]
    tolerance = 1e-6 * np.sqrt(np.max(sigmas))
    curves = {
        key: _as_curve(times, group_means, degree, tolerance)
        for key, group_means, degree in zip(design.groups.keys, means, degrees, strict=True)
    }
    sigma = dict(zip(curves, sigmas, strict=True)) if len(sigmas) > 1 else sigmas[0]
    # Contrasts subtract the first group, so the pilot's reference goes there.
    curves = dict(sorted(curves.items(), key=lambda item: item[0] != design.groups.reference))
    return {
        "curves": curves,
        "times": times.tolist(),
        "sigma": sigma,
        "dropout": dropout,
        "common_baseline": shares_baseline(design) and bool(np.ptp(means[:, 0]) < tolerance),
    }


def _planned_covariances(fit: Fit, visits: Array, times: Array) -> list[Array]:
    """One for all groups, or one for each."""
    design, covariance, structure = fit.design, fit.covariance, fit.covariance.structure
    members = [design.group_of_rows == g for g in range(len(design.groups))]
    unplanned = [
        design.variation.label(n)
        for n in ("cluster", "weights", "replicates")
        if n in design.variation.given
    ]
    if structure.strata is not None and structure.strata is not design.groups:
        unplanned.append(f"a covariance for each {structure.strata.label}")
    if not all(map(structure.is_constant, members)):
        unplanned.append(f"a covariance that depends on {listing(structure.covariates)}")
    if unplanned:
        raise ModelError(
            "A plan has independent subjects, who are alike within a group, and the pilot has "
            f"{unplanned[0]}.",
            "Draw studies of the pilot's design with res.simulate(), or fit it without that.",
        )
    if not (structure.strata or structure.covariates):
        members = members[:1]
    slots = [structure.typical(visits, times, rows).together() for rows in members]
    return [covariance.on(slots[g], g if structure.strata else 0)[0] for g in range(len(slots))]


def _has_schedule(panel: Panel) -> bool:
    rises = bool((np.diff(panel.schedule.times) > 0).all())
    return rises and panel.attendance() > LEAST_ATTENDED


def _planned_visits(panel: Panel) -> tuple[Array, Array]:
    """The visits to plan, and their times in increasing order.

    If subjects were seen on different schedules, these are a typical subject's visits, because
    planning every observed time would overstate the power.
    """
    schedule, attended = panel.schedule, panel.attendance()
    if _has_schedule(panel):
        if attended < 0.9:
            warn(
                f"The pilot's subjects missed {1 - attended:.0%} of the visits before their last, "
                "and a plan has dropout only, so its power may be too high.",
                "To allow for them, give dropout= a larger share.",
            )
        return np.arange(panel.n_visits), schedule.times
    visits, times = panel.typical_visits()
    warn(
        "The pilot's subjects were seen at different times, so the plan has the "
        f"{count(len(times), 'visit')} of a typical one, at {listing(times.round(10), 12)}.",
        "For others, build a Scenario with its own times.",
    )
    return visits, times


def _dropout(design: Design, times: Array) -> ByVisit | dict[Any, ByVisit]:
    """The share of the pilot's subjects lost by each time: in all, or by group if that matters."""
    panel = design.panel
    with held_warnings():  # read_pilot has already given any that apply to the plan
        pilot_times = _planned_visits(panel)[1]
    if _has_schedule(panel):
        last = panel.visit[panel.starts[1:] - 1]
    else:  # a subject has dropped out if it has fewer values than a typical one and ends earlier
        ends = np.maximum.reduceat(panel.time, panel.starts[:-1])
        nearest = np.searchsorted((pilot_times[1:] + pilot_times[:-1]) / 2, ends)
        last = np.maximum(nearest, panel.lengths - 1)

    def lost_among(last_visits: Array) -> Array:
        shares = (last_visits[:, None] < np.arange(len(pilot_times))).mean(axis=0)
        return np.interp(times, pilot_times, shares)

    lost, groups = lost_among(last), design.groups
    by_group = np.array([lost_among(last[groups.codes == g]) for g in range(len(groups))])
    fewest, most = 1 - by_group[:, -1].max(), 1 - by_group[:, -1].min()
    if lost[-1] > MOST_LOST:
        warn(
            f"{lost[-1]:.0%} of the pilot's subjects missed its last visit, so the plan loses as "
            "many.",
            "Give dropout= the share that you expect, and times= the planned visits.",
        )
    # A difference's variance goes as 1 / fewest + 1 / most, and under pooled losses 2 / (1 - lost).
    if fewest and (fewest + most) * (1 - lost[-1]) > 2 * MOST_UNDERSTATED * fewest * most:
        return dict(zip(groups.keys, by_group.tolist(), strict=True))
    return lost.tolist() if lost.any() else 0.0


def _chosen_visits(fit: Fit, chosen: object) -> tuple[Array, Array]:
    design, panel, structure = fit.design, fit.design.panel, fit.covariance.structure
    times, n = read_time_argument(chosen, "times", panel.scale), len(design.groups)
    visits = panel.schedule.locate(times)
    if structure.needs_visits and (visits < 0).any():
        raise ModelError(
            f"{structure.label} exists only at the pilot's visits, not at "
            f"{listing(times[visits < 0])}.",
            "Choose among those, or fit the pilot with cov_struct='exp'.",
        )
    warn_of_extrapolation(design, np.tile(times, n), np.arange(n).repeat(len(times)))
    return panel.schedule.closest(times), times


def _as_curve(times: Array, means: Array, degree: Degree, tolerance: float) -> Curve:
    """Coefficients on the powers of time if they reproduce the means, and otherwise the means."""
    if isinstance(degree, int) and 0 <= degree < len(times) > 1:
        coefficients = np.polynomial.Polynomial.fit(times, means, degree).convert().coef
        if np.abs(np.polynomial.polynomial.polyval(times, coefficients) - means).max() < tolerance:
            return np.pad(coefficients, (0, degree + 1 - len(coefficients))).tolist()
    return dict(zip(times.tolist(), means.tolist(), strict=True))
