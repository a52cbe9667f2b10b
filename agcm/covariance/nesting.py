"""Whether one covariance structure is a special case of another, worked out from their parts."""

from __future__ import annotations

from typing import Literal

import numpy as np

from agcm.covariance.correlation import CompoundSymmetry, Correlation
from agcm.covariance.structure import Structure
from agcm.linalg import Array

Nesting = Literal["inside", "edge"] | None


def nesting(inner: Structure, outer: Structure, rows: Array) -> Nesting:
    """Whether ``inner`` lies "inside" ``outer``, on its "edge", or neither.

    ``rows`` has the position in inner's panel of each of outer's observations.
    """
    if not (_same_axis(inner, outer, rows) and _strata_nest(inner, outer, rows)):
        return None
    if outer.correlation is None:
        return "inside"
    if inner.correlation is None or inner.heterogeneous > outer.heterogeneous:
        return None
    if len(inner.random) > len(outer.random):
        return None
    more_effects = len(outer.random) > len(inner.random)
    if not _contains(type(outer.correlation), type(inner.correlation)) and inner.correlation.size:
        # A random intercept is compound symmetry with a correlation that is not negative.
        as_intercept = isinstance(inner.correlation, CompoundSymmetry) and not inner.heterogeneous
        return "edge" if as_intercept and more_effects else None
    at_zero = inner.correlation.size == 0 and not outer.correlation.reaches_zero
    return "edge" if more_effects or at_zero else "inside"


def _contains(outer: type[Correlation], inner: type[Correlation]) -> bool:
    return outer is inner or any(_contains(outer, wider) for wider in inner.within)


def _same_axis(inner: Structure, outer: Structure, rows: Array) -> bool:
    """Whether outer can tell apart all the occasions that inner can."""
    one, two = outer.panel, inner.panel
    if inner.needs_times and outer.needs_times:
        return bool(abs(np.corrcoef(one.time, two.time[rows])[0, 1]) > 1 - 1e-12)
    if not (inner.needs_times or inner.needs_visits):
        return True
    same_visits = np.array_equal(one.visit, two.visit[rows])
    return same_visits and (two.schedule.common or not inner.needs_times)


def _strata_nest(inner: Structure, outer: Structure, rows: Array) -> bool:
    if inner.strata is None or outer.strata is None:
        return inner.n_strata == 1
    own = outer.strata.codes[outer.panel.subject], inner.strata.codes[inner.panel.subject][rows]
    return np.unique(own, axis=1).shape[1] == outer.n_strata
