"""Estimands of a cell's nonlinear curve: that of its typical subject, whose effects are zero.

The cell's row of X gives its parameters, so covariates are averaged in those, and not in the curve.
"""

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.curve_design import CurveDesign
from agcm.errors import ModelError
from agcm.support.linalg import Array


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


def cell_means(design: CurveDesign, x: Array, times: Array, coef: Array) -> Array:
    """From one cell's rows of X: at each time, the curve's value and then its gradient."""
    A = np.broadcast_to(x[:, design.column_of], (len(times), design.size))
    if np.isnan(A).any():
        return np.full((len(times), 1 + design.size), np.nan)
    group = family_groups(design, x[None]).repeat(len(times))
    return np.column_stack(design.linearise(A, group, times, coef)[:2])
