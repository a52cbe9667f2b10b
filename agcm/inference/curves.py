"""Questions about the groups' curves. Each is a linear function of the coefficients.

``curve_rows`` makes the function for every group. An estimate is one of its rows, a contrast is
the difference of two, and ``anova`` tests many such differences at once.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from agcm.arguments import check_alpha, check_option
from agcm.data.times import read_time_argument
from agcm.design.constraints import Hypothesis, zero_hypothesis
from agcm.design.design import Design
from agcm.design.grid import ReferenceGrid
from agcm.design.newdata import warn_of_extrapolation
from agcm.design.profiles import representative_times
from agcm.design.terms import term_hypotheses
from agcm.errors import ModelError, warn
from agcm.inference.fit import Fit
from agcm.inference.hypotheses import f_table, f_test, t_test
from agcm.inference.multiplicity import adjusted, check_adjustment
from agcm.linalg import Array, transpose
from agcm.wording import listing

QUESTIONS = ("mean", "slope", "change", "auc")
CURVE_HYPOTHESES = ("equal curves", "parallel curves", "flat curves")


def curve_rows(grid: ReferenceGrid, what: str, at: Array, groups: Any = slice(None)) -> Array:
    """Rows in design coordinates, of shape (groups, times, coefficients)."""
    if what == "change":
        return np.diff(curve_rows(grid, "mean", at, groups), axis=1)
    if what == "auc":
        return _area_rows(grid, at, np.arange(len(grid.design.groups))[groups])
    if what == "slope":
        grid.refuse_slope()
    design, x = grid.design, grid.x(at)[groups]
    basis = np.zeros((len(at), design.size))
    for profile, members in design.blocks.items():
        if x[..., members].any():  # another group's saturated curve must not object
            own = profile.slopes(at) if what == "slope" else profile.values(at)
            basis[:, np.isin(design.column_of, members)] = np.tile(own, len(members))
    return x[..., design.column_of] * basis


def is_continuous(grid: ReferenceGrid) -> Array:
    """Whether each group's curve exists between the visits."""
    design = grid.design
    at_visits = [not profile.continuous for profile in design.profiles]
    weights = np.abs(grid.x(design.panel.schedule.times)).max(axis=1)
    return (weights @ at_visits == 0) & grid.is_continuous


def _area_rows(grid: ReferenceGrid, ends: Array, groups: Array) -> Array:
    rows, continuous = np.zeros((len(groups), 1, grid.design.size)), is_continuous(grid)[groups]
    visits, (low, high) = np.sort(grid.design.panel.schedule.times), np.sort(ends)
    margin = 1e-6 * (high - low)
    for smooth in np.unique(continuous):
        edges = np.array([low, *visits[(visits > low + margin) & (visits < high - margin)], high])
        nodes, weights = np.array([-1.0, 1.0]), np.ones(2)  # trapezoids
        if smooth:
            nodes, weights = np.polynomial.legendre.leggauss(11)  # exact up to the highest degree
            edges = np.union1d(edges, np.linspace(low, high, 257))  # for a spline's knots
        half = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + half * (1 + nodes)).ravel()
        weights = np.sign(ends[1] - ends[0]) * (half * weights).ravel()
        own = groups[continuous == smooth]
        rows[continuous == smooth, 0] = _weighted_sum(grid, times, weights, own)
    return rows


def _weighted_sum(grid: ReferenceGrid, times: Array, weights: Array, groups: Array) -> Array:
    """Of the groups' means at many times, without a row for each group at each."""
    design, x = grid.design, grid.x(times)[groups]
    total = np.zeros((len(x), design.size))
    for profile, members in design.blocks.items():
        if x[..., members].any():
            values = weights[:, None] * profile.values(times)
            values = values.sum(axis=0, keepdims=True) if x.shape[1] == 1 else values
            own = transpose(x[..., members]) @ values
            total[:, np.isin(design.column_of, members)] = own.reshape(len(x), -1)
    return total


def _question(design: Design, what: str, at: Any, covariates: Any) -> tuple[Array, Array]:
    """Every group's rows, and the times to show beside them."""
    check_option("what", what, QUESTIONS)
    times, is_span = design.panel.schedule.times, what in ("change", "auc")
    if at is None:
        at = _whole_span(times) if is_span else times
    else:
        at = read_time_argument(at, "at", design.panel.scale)
    if is_span and (len(at) != 2 or at[0] == at[1]):
        raise ModelError(
            f"what={what!r} needs two different times, such as at=({listing(times[[0, -1]])}), "
            f"not {listing(at)}."
        )
    rows = curve_rows(ReferenceGrid(design, covariates), what, at)
    n = len(design.groups)
    warn_of_extrapolation(design, np.tile(at, n), np.repeat(np.arange(n), len(at)))
    return rows, at[1:] if is_span else at


def _whole_span(times: Array) -> Array:
    ends = np.array([times.min(), times.max()])
    if (ends != times[[0, -1]]).any():
        warn(
            "The first and last visits do not have the earliest and latest mean times, so this "
            f"runs from {ends[0]:g} to {ends[1]:g}.",
            "Choose the two times with at=.",
        )
    return ends


def _keys(design: Design, groups: Array, repeats: int) -> list[Any]:
    return np.repeat(design.groups.keys[groups], repeats).tolist()


def estimate_table(fit: Fit, what: str, at: Any, covariates: Any, alpha: float) -> pd.DataFrame:
    rows, times = _question(fit.design, what, at, covariates)
    test = t_test(fit.uncertainty, rows.reshape(-1, fit.design.size))
    groups = _keys(fit.design, np.arange(len(rows)), len(times))
    return pd.DataFrame({"group": groups, "time": np.tile(times, len(rows))} | test.columns(alpha))


def comparisons(design: Design, reference: Any) -> tuple[Array, Array]:
    """The groups to compare, and those to subtract from them."""
    n = len(design.groups)
    if n < 2:
        raise ModelError(
            "There is only one group, so nothing to contrast.",
            "Put the grouping column in the formula, as in 'y ~ C(group)', or use estimate().",
        )
    if reference is None:
        earlier, later = np.array(list(combinations(range(n), 2))).T
        return later, earlier
    base = design.groups.position(reference, "reference")
    return np.delete(np.arange(n), base), np.full(n - 1, base)


def contrast_table(
    fit: Fit, what: str, at: Any, reference: Any, adjust: str | None, covariates: Any, alpha: float
) -> pd.DataFrame:
    design = fit.design
    reference = design.groups.reference if reference is None else reference
    group, base = comparisons(design, reference)
    check_adjustment(adjust, reference is not None)
    curves, times = _question(design, what, at, covariates)
    rows = curves[group] - curves[base]
    test, critical = t_test(fit.uncertainty, rows.reshape(-1, design.size)), None
    if adjust is not None:
        test, critical = adjusted(
            fit.uncertainty, rows, test, adjust, len(curves), check_alpha(alpha)
        )
    labels = {
        "group": _keys(design, group, len(times)),
        "reference": _keys(design, base, len(times)),
        "time": np.tile(times, len(group)),
    }
    return pd.DataFrame(labels | test.columns(alpha, critical))


def anova_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """The rows of ``anova``, less those with nothing to test."""
    schedule = design.panel.schedule
    grid = ReferenceGrid(design)
    times = representative_times(schedule) if is_continuous(grid).all() else schedule.times
    curves = curve_rows(grid, "mean", times)
    # Deviations from means, unlike differences from a first group, favour no order of groups.
    gaps = curves - curves.mean(axis=0)
    candidates = [gaps, *(each - each.mean(axis=1, keepdims=True) for each in (gaps, curves))]
    rounding = 1e-11 * np.abs(curves).max(axis=(0, 1))
    hypotheses = {}
    for name, deviations in zip(CURVE_HYPOTHESES, candidates, strict=True):
        stated = (deviations * (np.abs(deviations) > rounding)).reshape(-1, design.size)
        if stated.any():
            hypotheses[name] = zero_hypothesis(stated)
    return hypotheses | term_hypotheses(design)


def anova_table(fit: Fit) -> pd.DataFrame:
    tests = {n: f_test(fit.uncertainty, h).row() for n, h in anova_hypotheses(fit.design).items()}
    index = pd.Index(
        list(tests), name=fit.design.groups.label if len(fit.design.groups) > 1 else "all"
    )
    return f_table(list(tests.values()), index)
