"""Estimands of a cell's nonlinear curve: that of its typical subject, whose effects are zero.

The cell's row of X gives its parameters, so covariates are averaged in those, and not in the curve.
"""

import numpy as np

from agcm.errors import ModelError
from agcm.grid.reference import ReferenceGrid
from agcm.linalg import Array
from agcm.mean.curve_design import CurveDesign
from agcm.working import Among

# As a share of the study's length, the step of the central difference that gives a slope.
STEP = 1e-5


def family_groups(design: CurveDesign, x: Array) -> Array:
    """For each cell's rows of X, a group that has its family."""
    present = np.nan_to_num(x[:, 0, design.group_columns]) != 0
    for members in present:
        if len({design.families[g] for g in np.flatnonzero(members)}) > 1:
            raise ModelError(
                f"The groups of {design.groups.label} have different families of curves, so their "
                "parameters cannot be averaged.",
                f"Add by={design.groups.label!r}, or give them one family.",
            )
    return present.argmax(axis=1)


def parameter_rows(design: CurveDesign, grid: ReferenceGrid, name: str) -> Array:
    """Of shape (cells, 1, coefficients). They are NaN where the family lacks the parameter."""
    x = grid.x(design.panel.schedule.times)
    if np.ptp(x, axis=1).any():
        raise ModelError(
            f"The {name} changes over time, because {', '.join(grid.following)} does.",
            "Fix that with covariates=.",
        )
    has_it = np.array([name in family.terms for family in design.families])
    rows = x[:, :1, design.column_of] * design.to_parameters[:, design.parameters.index(name)]
    return np.where(has_it[family_groups(design, x), None, None], rows, np.nan)


def value_and_gradient(
    design: CurveDesign, grid: ReferenceGrid, what: str, at: Array, coef: Array, cells: Among
) -> Array:
    """Of shape (cells, times, 1 + coefficients), with the value first."""

    def means(times: Array) -> Array:
        x = grid.x(times)[cells]
        A = np.broadcast_to(x[..., design.column_of], (len(x), len(times), design.size))
        group, time = family_groups(design, x).repeat(len(times)), np.tile(times, len(x))
        is_known = np.isfinite(A).all(axis=-1).ravel()
        found = np.full((len(time), 1 + design.size), np.nan)
        if is_known.any():
            rows = A.reshape(len(time), -1)[is_known], group[is_known], time[is_known]
            found[is_known] = np.column_stack(design.linearise(*rows, coef)[:2])
        return found.reshape(len(x), len(times), 1 + design.size)

    if what == "slope":
        grid.refuse_slope()
        step = STEP * np.ptp(design.panel.schedule.distinct)
        # Forward at the first time, before which a user's curve may not exist.
        is_first = np.abs(at - design.panel.schedule.distinct[0]) < step
        left, centre, right = (means(at + step * (j + is_first)) for j in (-1, 0, 1))
        return (right - left) / (2 * step) - is_first[:, None] * (right - 2 * centre + left) / step
    if what == "auc":
        nodes, weights = np.polynomial.legendre.leggauss(11)
        edges = np.linspace(at[0], at[1], 41)
        half = np.diff(edges)[:, None] / 2
        times = (edges[:-1, None] + half * (1 + nodes)).ravel()
        return ((half * weights).ravel() @ means(times))[:, None]
    found = means(at)
    if what == "change":
        return found[:, 1:] - found[:, :1]
    return found.mean(axis=1, keepdims=True) if what == "average" else found
