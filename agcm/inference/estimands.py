"""Questions about the groups' curves. Each is a linear function of the coefficients.

An estimate is a row made from the reference grid, and a contrast is the difference of two. With a
batch of distributions, a table has one set of rows for each, in order.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from agcm.arguments import check_alpha, check_option
from agcm.data.times import read_time_argument
from agcm.errors import ModelError, warn
from agcm.inference.multiplicity import adjusted, check_adjustment
from agcm.inference.tests import t_test
from agcm.linalg import Array
from agcm.mean.curves import curve_rows
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.newdata import warn_of_extrapolation
from agcm.vcov.distribution import CoefDistribution
from agcm.wording import listing

QUESTIONS = ("mean", "slope", "change", "auc")


def _question(grid: ReferenceGrid, what: str, at: Any) -> tuple[Array, Array]:
    """Every group's rows, and the times to show beside them."""
    check_option("what", what, QUESTIONS)
    design = grid.design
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
    rows = curve_rows(grid, what, at)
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


def _table(labels: dict[str, Any], columns: dict[str, Array]) -> pd.DataFrame:
    rows, repeats = pd.DataFrame(labels), columns["se"][..., 0].size
    rows = rows.take(np.tile(np.arange(len(rows)), repeats)).reset_index(drop=True)
    return rows.assign(**{name: column.ravel() for name, column in columns.items()})


def estimate_table(
    grid: ReferenceGrid, distribution: CoefDistribution, what: str, at: Any, alpha: float
) -> pd.DataFrame:
    rows, times = _question(grid, what, at)
    test = t_test(distribution, rows.reshape(-1, grid.design.size))
    groups = _keys(grid.design, np.arange(len(rows)), len(times))
    return _table({"group": groups, "time": np.tile(times, len(rows))}, test.columns(alpha))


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
    grid: ReferenceGrid,
    distribution: CoefDistribution,
    what: str,
    at: Any,
    reference: Any,
    adjust: str | None,
    alpha: float,
) -> pd.DataFrame:
    design = grid.design
    reference = design.groups.reference if reference is None else reference
    group, base = comparisons(design, reference)
    check_adjustment(adjust, reference is not None)
    curves, times = _question(grid, what, at)
    rows = (curves[group] - curves[base]).reshape(-1, design.size)
    test, critical = t_test(distribution, rows), None
    if adjust is not None:
        families = np.tile(np.arange(len(times)), len(group))
        test, critical = adjusted(
            distribution, rows, test, families, adjust, len(curves), check_alpha(alpha)
        )
    labels = {
        "group": _keys(design, group, len(times)),
        "reference": _keys(design, base, len(times)),
        "time": np.tile(times, len(group)),
    }
    return _table(labels, test.columns(alpha, critical))
