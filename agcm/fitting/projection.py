"""The least-squares curve through the means of a fit that has one for each visit.

With C the rows of the model's design at each group and visit, and C⁺ those of the larger model,

    β̂ = (C′C)⁻¹C′C⁺ β̂⁺

That is linear in β̂⁺, so its distribution is that of the larger fit with another map to the design.
The covariates' coefficients are those of the larger fit.
"""

import copy
from typing import TypeVar

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.grid.spans import cell_rows, is_of_group_and_time, visit_rows
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.fitting.fit import Fit
from agcm.support.linalg import Array

_Distribution = TypeVar("_Distribution", bound=CoefDistribution)


def projected(design: Design, larger: Design, distribution: _Distribution) -> _Distribution:
    """``larger`` has the columns of ``design`` first, each with its terms first."""
    own = (
        np.arange(design.size) + larger.offsets[design.column_of] - design.offsets[design.column_of]
    )
    moved = copy.copy(distribution)
    vars(moved).pop("design_coef", None)
    moved.to_design = distribution.to_design[own]
    moved.free, moved.lost = None, None
    # Where each group has only a curve of its own, the added terms are orthogonal to it.
    grid, restrictions = ReferenceGrid(design), design.restrictions
    if restrictions or len(grid.columns_of_time) or not design.group_columns:
        is_covariate = ~is_of_group_and_time(grid)[design.column_of]
        of_covariates = np.eye(larger.size)[own[is_covariate]]
        rows = np.vstack([cell_rows(larger, at_visits=True)[0], of_covariates])
        free = restrictions.basis if restrictions else np.eye(design.size)
        C = rows[:, own] @ free
        scale = np.linalg.norm(C, axis=0)
        solution = np.linalg.lstsq(C / scale, rows @ distribution.to_design, rcond=None)[0]
        moved.to_design = free @ (solution / scale[:, None])
    if restrictions:
        moved.free, moved.lost = restrictions.basis, restrictions.lost
    return moved


def distance(fit: Fit, other: CoefDistribution, of_average: bool = False) -> Array:
    """The most standard errors by which a fit's curves, or their average, differ from others.

    The fit may carry batch axes.
    """
    rows = _heights_and_steps(fit.design, of_average)
    squares = ((other.design_coef - fit.coef) @ rows.T) ** 2
    return _root_of_largest_ratio(squares, fit.distribution.variances(rows))


def widening(fit: Fit, other: CoefDistribution) -> Array:
    """The largest factor by which other standard errors of a fit's curves exceed its own."""
    rows = visit_rows(fit.design)[fit.design.attendance]
    return _root_of_largest_ratio(other.variances(rows), fit.distribution.variances(rows))


def _heights_and_steps(design: Design, of_average: bool) -> Array:
    """The rows that give each curve at each visit, and its change from each visit to the next."""
    means, seen = visit_rows(design), design.attendance
    if of_average:
        means, seen = np.average(means, 0, design.groups.sizes)[None], np.array([seen.all(axis=0)])
    rows = np.vstack([means[seen], np.diff(means, axis=1)[seen[:, 1:] & seen[:, :-1]]])
    rounding = 1e-9 * np.abs(means).max(axis=(0, 1))
    return rows * (np.abs(rows) > rounding)


def _root_of_largest_ratio(squares: Array, variances: Array) -> Array:
    """A row without variance, such as the step of a constant curve, does not count."""
    return np.sqrt((squares / np.where(variances > 0, variances, np.inf)).max(axis=-1, initial=0))
