"""Hypotheses on the reported coefficients, carried over to design coordinates.

Raw powers of a time such as 2008 are so nearly collinear that mapping a hypothesis in floating
point can lose its rank. So the map, and where needed the row reduction, use exact fractions.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.linalg import qr

from agcm.design.curves.basis import Profile, to_fractions
from agcm.design.formula.parsing import parse_constraints
from agcm.design.mean.design import Design
from agcm.errors import ModelError, warn
from agcm.support.linalg import Array, independent_rows, row_reduce
from agcm.support.wording import show


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """``rows`` β = ``values``, in design coordinates and with independent rows.

    ``stated`` has the rows as first written, with the same span. Only Satterthwaite's F uses them.
    """

    rows: Array
    values: Array
    stated: Array


def zero_hypothesis(stated: Array, independent: bool = False) -> Hypothesis:
    """The hypothesis that the ``stated`` rows are all zero."""
    rows = stated if independent else stated[independent_rows(stated, 1e-9)]
    return Hypothesis(rows, np.zeros(len(rows)), stated)


def read_constraints(design: Design, constraints: object) -> tuple[Array, Array]:
    """A user's hypothesis, as a matrix on the reported coefficients and its values."""
    L, values = parse_constraints(design.names, constraints)
    _warn_of_unlike_profiles(design, L)
    return L, values


def _warn_of_unlike_profiles(design: Design, L: Array) -> None:
    constrained = np.abs(L).max(axis=0) > 0
    for row in L:
        used = np.flatnonzero(row)
        columns = design.column_of[used]
        profiles = {design.profiles[j] for j in columns if design.profiles[j].has_origin}
        if len(profiles) < 2 or len(set(design.terms[used])) > 1:
            continue
        higher = [
            constrained[i : design.offsets[j + 1]] for i, j in zip(used, columns, strict=True)
        ]
        if not np.concatenate(higher).all():
            warn(
                f"{design.names[used[0]]} and {design.names[used[-1]]} belong to different "
                "profiles, so equating them compares the curves at time_origin = "
                f"{show(design.maker.origin)} only.",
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
    # The largest entries come first as pivots, which leaves the reduced rows well conditioned.
    order = qr(rows / np.abs(rows).max(axis=1, keepdims=True), mode="r", pivoting=True)[1]
    both = np.column_stack([exact[keep], to_fractions(values[keep])])
    reduced = row_reduce(both, order)[0].astype(float)
    return Hypothesis(reduced[:, :-1], reduced[:, -1], stated)
