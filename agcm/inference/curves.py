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
from agcm.design.constraints import Hypothesis
from agcm.design.design import Design
from agcm.design.newdata import fixed_averages, warn_of_extrapolation
from agcm.design.profiles import Profile, representative_times
from agcm.errors import ModelError
from agcm.inference.fit import Fit
from agcm.inference.hypotheses import f_table, f_test, t_test
from agcm.inference.multiplicity import adjusted, check_adjustment
from agcm.linalg import Array, independent_rows
from agcm.wording import listing

QUESTIONS = ("mean", "slope", "change", "auc")
CURVE_HYPOTHESES = ("equal curves", "parallel curves", "flat curves")


def curve_rows(design: Design, averages: Array, what: str, at: Array) -> Array:
    """Rows in design coordinates, of shape (groups, times, coefficients)."""
    rows = np.zeros((len(averages), len(at) if what in ("mean", "slope") else 1, design.size))
    continuous = is_continuous(design, averages)
    for profile, members in design.blocks.items():
        coefficients = np.flatnonzero(np.isin(design.column_of, members))
        for smooth in (True, False):
            groups = np.flatnonzero(averages[:, members].any(axis=1) & (continuous == smooth))
            if len(groups):
                basis = np.tile(_functional(design, profile, what, at, smooth), len(members))
                rows[np.ix_(groups, np.arange(len(basis)), coefficients)] = basis
    return rows * averages[:, None, design.column_of]


def is_continuous(design: Design, averages: Array) -> Array:
    """Whether each group's curve exists between the visits."""
    return np.abs(averages) @ [not profile.continuous for profile in design.profiles] == 0


def _functional(design: Design, profile: Profile, what: str, at: Array, smooth: bool) -> Array:
    if what == "slope":
        return profile.slopes(at)
    values = profile.values(at)
    if what != "auc":
        return values if what == "mean" else values[1:] - values[:1]
    visits = design.panel.schedule.times
    slack = 1e-6 * abs(at[1] - at[0])
    between = visits[(visits > at.min() + slack) & (visits < at.max() - slack)]
    edges = np.concatenate([[at.min()], between, [at.max()]])
    nodes, weights = np.array([-1.0, 1.0]), np.ones(2)  # trapezoids
    if smooth:
        nodes, weights = np.polynomial.legendre.leggauss(11)  # exact up to the highest degree
        edges = np.union1d(edges, np.linspace(at.min(), at.max(), 257))  # for a spline's knots
    half = np.diff(edges)[:, None] / 2
    values = profile.values((edges[:-1, None] + half * (1 + nodes)).ravel())
    return np.sign(at[1] - at[0]) * (half * weights).reshape(1, -1) @ values


def _question(design: Design, what: str, at: Any, covariates: Any) -> tuple[Array, Array]:
    """Every group's rows, and the times to show beside them."""
    check_option("what", what, QUESTIONS)
    times, is_span = design.panel.schedule.times, what in ("change", "auc")
    if at is None:
        at = times[[0, -1]] if is_span else times
    else:
        at = read_time_argument(at, "at", design.panel.scale)
    if is_span and (len(at) != 2 or at[0] == at[1]):
        raise ModelError(
            f"what={what!r} needs two different times, such as at=({listing(times[[0, -1]])}), "
            f"not {listing(at)}."
        )
    rows = curve_rows(design, fixed_averages(design, covariates), what, at)
    n = len(design.groups)
    warn_of_extrapolation(design, np.tile(at, n), np.repeat(np.arange(n), len(at)))
    return rows, at[1:] if is_span else at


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
    smooth = is_continuous(design, design.averages).all()
    times = representative_times(schedule) if smooth else schedule.times
    curves = curve_rows(design, design.averages, "mean", times)
    # Deviations from means, unlike differences from a first group, favour no order of groups.
    gaps = curves - curves.mean(axis=0)
    candidates = [gaps, *(each - each.mean(axis=1, keepdims=True) for each in (gaps, curves))]
    rounding = 1e-11 * np.abs(curves).max(axis=(0, 1))
    hypotheses = {}
    for name, deviations in zip(CURVE_HYPOTHESES, candidates, strict=True):
        stated = (deviations * (np.abs(deviations) > rounding)).reshape(-1, design.size)
        rows = stated[independent_rows(stated, 1e-9)]
        if len(rows):
            hypotheses[name] = Hypothesis(rows, np.zeros(len(rows)), stated)
    terms = np.array([column.term for column in design.columns], object)[design.column_of]
    for term in dict.fromkeys(term for term in terms if term is not None):
        hypotheses[term] = zero_coefficients(np.eye(design.size)[terms == term])
    return hypotheses


def zero_coefficients(rows: Array) -> Hypothesis:
    return Hypothesis(rows, np.zeros(len(rows)), rows)


def anova_table(fit: Fit) -> pd.DataFrame:
    tests = {n: f_test(fit.uncertainty, h).row() for n, h in anova_hypotheses(fit.design).items()}
    index = pd.Index(
        list(tests), name=fit.design.groups.label if len(fit.design.groups) > 1 else "all"
    )
    return f_table(list(tests.values()), index)
