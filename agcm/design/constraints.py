"""Hypotheses on the reported coefficients, carried over to design coordinates.

Raw powers of a time such as 2008 are so nearly collinear that mapping a hypothesis in floating
point can lose its rank. So the map, and where needed the row reduction, use exact fractions.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import patsy

from agcm.design.design import Design
from agcm.design.formula import reason
from agcm.design.profiles import Profile, to_fractions
from agcm.errors import ModelError, warn
from agcm.linalg import Array, independent_rows
from agcm.wording import nearest, show


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """``rows`` β = ``values``, in design coordinates and with independent rows.

    ``stated`` spans the same rows, as they were asked. Only Satterthwaite's F depends on that.
    """

    rows: Array
    values: Array
    stated: Array


def zero_hypothesis(stated: Array, independent: bool = False) -> Hypothesis:
    """That all of the ``stated`` rows are zero."""
    rows = stated if independent else stated[independent_rows(stated, 1e-9)]
    return Hypothesis(rows, np.zeros(len(rows)), stated)


def read_constraints(design: Design, constraints: Any) -> tuple[Array, Array]:
    """A constraint string, a matrix, or (matrix, values), as a matrix and values."""
    is_text = isinstance(constraints, str)
    try:
        with np.errstate(all="ignore"):
            parsed = patsy.DesignInfo(design.names).linear_constraint(_by_name(constraints, design))
        L, values = np.array(parsed.coefs, float), np.array(parsed.constants, float)[:, 0]
    except ModelError:
        raise
    except Exception as error:  # patsy passes on whatever NumPy or its tokenizer raises
        origin = getattr(error, "origin", None)
        if is_text and origin is not None and "unrecognized" in reason(error):
            start = len(re.split(r"[ ,=(*/+-]", constraints[: origin.start + 1][::-1])[0])
            word = re.split(r"[ ,=]", constraints[origin.start + 1 - max(start, 1) :])[0]
            raise ModelError(
                f"The hypothesis has {show(word)}, which is not a coefficient.",
                f"{nearest(word, design.names)}",
            ) from None
        raise ModelError(
            f"Cannot read the hypothesis: {reason(error)}.",
            f"Give text such as '{design.names[-1]} = 0', a matrix with {design.size} columns, or "
            "(matrix, values).",
        ) from None
    if not (np.abs(np.column_stack([L, values])) < 1e100).all() or not L.any(axis=1).all():
        raise ModelError("Each constraint must involve a coefficient, and only finite numbers.")
    _warn_of_unlike_profiles(design, L)
    return L, values


def _by_name(constraints: Any, design: Design) -> Any:
    """A labelled matrix is matched to the coefficients by name, never by position."""
    if isinstance(constraints, tuple) and len(constraints) == 2:
        return _by_name(constraints[0], design), constraints[1]
    if hasattr(constraints, "to_frame"):
        constraints = constraints.to_frame().T
    if not any(isinstance(name, str) for name in getattr(constraints, "columns", [])):
        return constraints
    for name in constraints.columns:
        if name not in design.names:
            raise ModelError(
                f"{show(name)} is not a coefficient.", f"{nearest(name, design.names)}"
            )
    return constraints.reindex(columns=design.names, fill_value=0).to_numpy(float)


def _warn_of_unlike_profiles(design: Design, L: Array) -> None:
    terms = [term for profile in design.profiles for term in profile.terms]
    constrained = np.abs(L).max(axis=0) > 0
    for row in L:
        used = np.flatnonzero(row)
        columns = design.column_of[used]
        profiles = {design.profiles[j] for j in columns}
        if len(profiles) == 1 or len({terms[i] for i in used}) > 1:
            continue
        higher = [
            constrained[i : design.offsets[j + 1]] for i, j in zip(used, columns, strict=True)
        ]
        if not np.concatenate(higher).all():
            warn(
                f"{design.names[used[0]]} and {design.names[used[-1]]} belong to different "
                "profiles, so equating them compares the curves at time_origin = "
                f"{show(design.family.origin)} only.",
                "Use contrast() or anova() to compare curves.",
            )
            return


def _exact_rows(design: Design, L: Array) -> Array:
    rows = np.zeros(L.shape, object)
    maps: dict[Profile, Array] = {}
    for i, j in zip(*np.nonzero(L), strict=True):
        column = design.column_of[j]
        profile, (start, stop) = design.profiles[column], design.offsets[column : column + 2]
        if profile not in maps:
            maps[profile] = profile.exact_to_raw()
        rows[i, start:stop] += maps[profile][j - start] * Fraction(L[i, j])
    return rows


def design_rows(design: Design, L: Array) -> Array:
    """Rows on the reported coefficients, as rows in design coordinates."""
    return _exact_rows(design, L).astype(float)


def joint_hypothesis(design: Design, L: Array, values: Array) -> Hypothesis:
    """All the constraints at once. Those that follow from the others are dropped."""
    keep = independent_rows(L, 1e-14)
    rank = len(keep)
    if rank < len(L) and len(independent_rows(np.column_stack([L, values]), 1e-12)) > rank:
        raise ModelError("The constraints contradict each other.", "Remove or correct one.")
    exact = _exact_rows(design, L)
    stated = exact.astype(float)
    rows = stated[keep]
    if np.linalg.cond(rows / np.abs(rows).max(axis=1, keepdims=True)) < 1e4:
        return Hypothesis(rows, values[keep], stated)
    reduced = _row_reduce(np.column_stack([exact[keep], to_fractions(values[keep])])).astype(float)
    return Hypothesis(reduced[:, :-1], reduced[:, -1], stated)


def _row_reduce(A: Array) -> Array:
    """Gauss–Jordan elimination on independent rows of fractions; the last column is no pivot."""
    for i in range(len(A)):
        pivot = np.abs(A[i, :-1]).argmax()
        A[i] = A[i] / A[i, pivot]
        for other in np.flatnonzero(A[:, pivot]):
            if other != i:
                A[other] = A[other] - A[i] * A[other, pivot]
    return A
