"""Lack of fit of a nonlinear curve: functions of time that its derivatives cannot make.

They are added to the last linear fit of the alternation, and their coefficients are tested.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from agcm.design.curves.basis import powers_of
from agcm.design.grid.spans import span_of
from agcm.design.mean.curve_design import CurveDesign
from agcm.engine.estimation.estimate import Estimate
from agcm.engine.estimation.problem import Problem
from agcm.engine.working import DesignRows
from agcm.fitting.fit import Fit
from agcm.support import limits
from agcm.support.linalg import Array


def with_departures(
    fit: Fit, design: CurveDesign, by_visit: bool
) -> tuple[Estimate | None, dict[int, Array]]:
    """The larger linear fit, and for each group the rows that pick its added coefficients.

    A group gains all that it takes to have a mean ``by_visit``, or else its next power of time.
    """
    panel, model, columns = design.panel, fit.estimate.model, {}
    for g, family in enumerate(design.families):
        members = np.flatnonzero(design.group_of_rows == g)
        times, position = np.unique(panel.time[members], return_inverse=True)
        J = model.rows.basis[np.ix_(members, design.positions(family.terms))]
        typical = np.column_stack([np.bincount(position, j) for j in J.T])
        spanned = span_of(typical / np.bincount(position)[:, None])
        if len(times) > spanned.shape[1]:
            added = null_space(spanned.T) if by_visit else _next_power(times, spanned)
            columns[g] = members, added[position]
    if not columns:
        return None, {}
    edges = np.cumsum([design.size, *(values.shape[1] for _, values in columns.values())])
    limits.check_coefficients(edges[-1])
    D = np.zeros((panel.nobs, edges[-1]))
    D[:, : design.size] = model.rows.take(np.arange(panel.nobs))
    for (members, values), start in zip(columns.values(), edges, strict=False):
        D[members, start : start + values.shape[1]] = values
    names = [*model.names, *["a departure from the curve"] * (edges[-1] - design.size)]
    larger = replace(model, rows=DesignRows.from_matrix(panel, D), names=names, units=1.0)
    estimate = Problem(larger).maximise(fit.estimate.y, fit.estimate.spec, None, fit.covariance)
    return estimate, dict(zip(columns, np.split(np.eye(edges[-1]), edges)[1:], strict=False))


def _next_power(times: Array, spanned: Array) -> Array:
    """Of the polynomials with one more term than the curve, the one that it can least follow."""
    powers = np.linalg.qr(powers_of(times, spanned.shape[1] + 1))[0]
    return np.linalg.svd(powers - spanned @ (spanned.T @ powers), full_matrices=False)[0][:, :1]
