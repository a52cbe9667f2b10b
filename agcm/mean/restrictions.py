"""Coefficients that are tied by a common baseline, or that an empty cell leaves unknown."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import null_space

from agcm.linalg import Array, triangle
from agcm.mean.x_columns import base_key, group_weights

if TYPE_CHECKING:
    from agcm.mean.design import Design


class Restrictions(NamedTuple):
    """The coefficients are ``basis`` times those that are ``kept``.

    The data say nothing about the directions that are the columns of ``lost``.
    """

    basis: Array
    kept: Array
    lost: Array


def find_restrictions(design: Design) -> Restrictions | None:
    has_gaps = not (design.panel.schedule.irregular or design.attendance.all())
    has_gaps = has_gaps and not all(profile.continuous for profile in design.blocks)
    if not (design.common_baseline or has_gaps):
        return None
    ties = _baseline_ties(design) if design.common_baseline else np.zeros((0, design.size))
    lost = _lost(design, ties) if has_gaps else np.zeros((design.size, 0))
    # Later groups' constants go first, so that the others keep their meaning as R would have it.
    is_later = np.arange(design.size) > design.offsets[design.column_of]
    order = np.lexsort((-np.arange(design.size), is_later))
    dropped = _eliminate(lost.T, np.arange(design.size)[::-1])[1]
    reduced, pivots = _eliminate(np.vstack([np.eye(design.size)[dropped], ties]), order)
    if not pivots:
        return None
    basis, kept = np.eye(design.size), np.delete(np.arange(design.size), pivots)
    basis[pivots] = -reduced * (np.abs(reduced) > 1e-13)
    return Restrictions(basis[:, kept], kept, lost)


def _eliminate(rows: Array, order: Array) -> tuple[Array, list[int]]:
    """Reduced row echelon form, with pivots taken in this order of the columns."""
    rows = rows[rows.any(axis=1)]
    rows, pivots = rows / np.abs(rows).max(axis=1, keepdims=True), list[int]()
    for j in order:
        done = len(pivots)
        if np.abs(rows[done:, j]).max(initial=0) > 1e-7:
            best = done + np.abs(rows[done:, j]).argmax()
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, j]
            rows -= np.outer(rows[:, j], pivot)
            rows[done] = pivot
            pivots.append(j)
    return rows[: len(pivots)], pivots


def _by_base(design: Design, x: Array) -> Array:
    """Rows of X, each split into one for every base: a mean at any values of the covariates."""
    keys = [base_key(column.base) for column in design.columns]
    masks = np.array([[key == own for key in keys] for own in dict.fromkeys(keys)])
    return (x[:, None] * masks).reshape(-1, len(keys))


def _baseline_ties(design: Design) -> Array:
    panel, weights = design.panel, group_weights(design.columns, len(design.groups))
    x = weights[1:] - weights[0]
    # A covariate that is zero at the first visit, as a dummy for later ones is, ties nothing.
    x[:, design.is_varying] *= design.varying[panel.visit == 0].any(axis=0)
    return _by_base(design, x)[:, design.column_of] * design.visit_basis[0]


def _lost(design: Design, ties: Array) -> Array:
    """What the data leave open, if filling the empty cells would settle it all."""
    R = triangle(np.vstack([ties, design.long_factor()]))
    scale = np.where(R.any(axis=0), np.abs(R).max(axis=0), 1)
    lost = null_space(R / scale, 1e-11)
    lost = lost * (np.abs(lost) > 1e-10) / scale[:, None]
    weights = group_weights(design.columns, len(design.groups))
    empty = [
        _by_base(design, weights[[g]])[:, design.column_of] * design.visit_basis[visit]
        for g, visit in np.argwhere(~design.attendance)
    ]
    explained = lost.size and np.linalg.matrix_rank(np.vstack(empty) @ lost) == lost.shape[1]
    return lost if explained else lost[:, :0]


def is_unknown(rows: Array, lost: Array | None) -> Array:
    """Which rows, in design coordinates, the data cannot estimate."""
    if lost is None or not lost.size:
        return np.isnan(rows[:, 0])
    return ~(np.abs(rows @ lost) <= 1e-8 * (np.abs(rows) @ np.abs(lost))).all(axis=1)
