"""The spline in which smooth curves are tested, since tests of penalised ones are not exact.

It has as many terms as one smooth of all groups together, rounded up. That choice is blind to the
groups' labels, and so costs their tests nothing. It is not blind to whether the curves are flat, so
that is tested in the largest spline.
"""

from dataclasses import replace

import numpy as np

from agcm.design.curves.splines import Smooth
from agcm.design.mean.design import Design
from agcm.engine.estimation.estimate import Estimate, FitSpec
from agcm.engine.estimation.problem import Problem
from agcm.engine.working import DesignRows, Roughness
from agcm.errors import outcome
from agcm.fitting.structures import random_lines
from agcm.support.linalg import Array, first_dependent, triangle

MOST_TERMS = 5
# An edf that exceeds a whole number by less than this is that number.
SLACK = 0.01


def effective_terms(estimate: Estimate) -> Array:
    """The share of each coefficient that the data decide, and not the penalty."""
    variances = (estimate.to_design @ estimate.cov * estimate.to_design).sum(axis=1)
    return 1 - estimate.penalty * variances


def unpenalised(design: Design, y: Array | None) -> Design:
    """With that spline in place of each smooth curve; or a smaller one, if a group needs that.

    Without a response it is the largest.
    """
    smooth = next((p for p in design.group_profiles if isinstance(p, Smooth)), None)
    if smooth is None:
        return design
    pooled = None if y is None else outcome(_pooled_edf, design, smooth, y)
    size = int(np.ceil(pooled - SLACK)) if isinstance(pooled, float) else MOST_TERMS
    groups = [g for g, profile in enumerate(design.group_profiles) if profile is smooth]
    times = [np.unique(design.panel.time[design.group_of_rows == g]) for g in groups]
    splines = map(design.maker.spline, range(min(size, MOST_TERMS), 1, -1))
    spline = next(s for s in splines if all(_determines(s.values(each)) for each in times))
    profiles, group_profiles = (
        tuple(spline if profile is smooth else profile for profile in each)
        for each in (design.profiles, design.group_profiles)
    )
    return replace(design, profiles=profiles, group_profiles=group_profiles)


def _determines(Z: Array) -> bool:
    return len(Z) >= Z.shape[1] and first_dependent(triangle(Z), 1e-3) is None


def _pooled_edf(design: Design, smooth: Smooth, y: Array) -> float:
    is_shared = np.array([c.group is None and c.weights is None for c in design.columns])
    shared = is_shared[design.column_of]
    D = np.hstack([smooth.values(design.panel.time), design.own_rows().A[:, shared]])
    bends = np.arange(smooth.size)[None, -len(smooth.bending) :]
    model = replace(
        design.working,
        rows=DesignRows.from_matrix(design.panel, D),
        names=[*smooth.terms, *np.array(design.names)[shared]],
        restrictions=None, units=1.0, timeless=None, roughness=Roughness(bends, smooth.bending),
        variance=None if design.needs_alternation else design.working.variance,
    )  # fmt: skip
    spec = FitSpec("reml", random_lines(design), rough=True, restarts=False)
    return float(effective_terms(Problem(model).maximise(y, spec))[: smooth.size].sum())
