"""Subjects who do not follow the family of curves, such as a well in which nothing grew.

One of them can move the whole fit, since the random effects must stretch to hold it. Either its
effects then lie far from everyone else's, or its own curve misses its values.
"""

from typing import cast

import numpy as np
from scipy import special

from agcm.engine.estimation.alternation import AlternatedEstimate
from agcm.engine.estimation.penalised import whitening
from agcm.errors import AGCMWarning
from agcm.fitting.fit import Fit
from agcm.support.linalg import Array
from agcm.support.wording import in_formula, listing

# In one of this many normal studies, some subject's effects lie as far from the others'.
CHANCE = 1e-3
# The residuals of a subject that is missed are this many times as large as nine in ten others'.
RATIO = 4


def odd_subjects(fit: Fit) -> list[AGCMWarning]:
    estimate, panel = cast(AlternatedEstimate, fit.estimate), fit.design.panel
    if panel.n_visits < 3:
        return []
    residuals = whitening(fit.covariance)((fit.y - estimate.individual)[:, None])[:, 0]
    sizes = np.sqrt(np.add.reduceat(residuals**2, panel.starts[:-1]) / panel.lengths)
    is_odd = (sizes > RATIO * np.quantile(sizes, 0.9, method="lower")) & (panel.lengths > 2)
    if random := estimate.structure.random:
        is_odd |= _are_far(estimate.point.effects[:, random.columns], fit.design.groups.codes)
    if not is_odd.any():
        return []
    odd, (*outer, name) = panel.subjects[is_odd].tolist(), panel.names.subject
    kept = f"data[~data[{name!r}].isin({odd!r})]" if not outer and len(odd) <= 12 else ""
    return [
        AGCMWarning(
            f"The curves of {in_formula(name)} {listing(odd, 12)} are unlike the rest, and may not "
            "be of this family at all. A few such subjects can move the whole fit.",
            f"Look at them with plot_subjects(). If they are faulty or did not grow, leave them out"
            f"{f', with {kept}' * bool(kept)}.",
            topic="odd subjects",
        )
    ]


def _are_far(effects: Array, group: Array) -> Array:
    """Each effect against the median of its group, in robust standard deviations."""
    n_free = len(group) - group.max() - 1
    if n_free < 8:
        return np.zeros(len(group), bool)
    medians = np.array([np.median(effects[group == g], axis=0) for g in range(group.max() + 1)])
    gaps = np.abs(effects - medians[group])
    # The 80th percentile passes over a few odd subjects, and yet allows for some skew.
    sd = np.quantile(gaps, 0.8, axis=0) / special.ndtri(0.9)
    limit = -special.stdtrit(n_free, CHANCE / gaps.size / 2)
    return np.asarray((gaps > limit * sd + 1e-3 * gaps.max()).any(axis=1))
