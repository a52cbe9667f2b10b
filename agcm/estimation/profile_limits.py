"""How large a standard deviation that is estimated as zero could be, by the profile likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.linalg import Array

# The rise in −2ℓ that stands for parameters at which there is no likelihood.
IMPOSSIBLE = 1e3


def upper_limit(estimate: LikelihoodEstimate, position: int, alpha: float) -> float:
    """The most that one of ``covariance.quantities()`` can be, while −2ℓ rises by at most χ²₁.

    The search is over z, with θ = θ̂ + root′z, in which that rise is about z′z. It gives NaN if it
    fails.
    """
    from scipy.optimize import minimize

    best, root = estimate.deviance, estimate.root[estimate.root.any(axis=1)]
    allowed = special.chdtri(1, alpha)

    def value(z: Array) -> float:
        moved = replace(estimate.covariance, params=best.params + z @ root)
        return moved.quantities()[position].value

    def room(z: Array) -> float:
        there = best.likelihood.at(best.params + z @ root)
        return allowed - (there.value - best.value if there else IMPOSSIBLE)

    def room_gradient(z: Array) -> Array:
        there = best.likelihood.at(best.params + z @ root)
        return -root @ there.expansion.gradient if there else -z

    with np.errstate(all="ignore"):
        start = np.sqrt(allowed) * max(np.eye(len(root)), key=value)
        while room(start) < -allowed:
            start = start / 2
        unit = value(start) / allowed
        result = minimize(
            lambda z: -value(z) / unit,
            start,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room, "jac": room_gradient},
            options={"ftol": 1e-8, "maxiter": 300},
        )
    return value(result.x) if result.success else np.nan
