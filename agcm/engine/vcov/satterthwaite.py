"""``cov_type="satterthwaite"``: V = Φ(θ̂), which varies with θ̂.

Several rows are combined as by Fai and Cornelius (1996).
"""

from typing import ClassVar

import numpy as np

from agcm.engine.estimation.estimate import Method
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.vcov.asymptotic import Asymptotic
from agcm.support.linalg import Array


class Satterthwaite(Asymptotic):
    name, is_known = "satterthwaite", False
    methods: ClassVar[tuple[Method, ...]] = ("reml", "ml", "nlme")
    title = "model-based, with Satterthwaite's degrees of freedom"

    def __init__(self, estimate: LikelihoodEstimate) -> None:
        super().__init__(estimate)
        self._changes = estimate.sensitivities
        self.cells_per_row = self._changes[:, 0].size

    def row_variances(self, L: Array) -> Array:
        changed = (self._changes.reshape(-1, L.shape[-1]) @ L.T).reshape(-1, *L.T.shape)
        return (np.einsum("cki,ik->ci", changed, L) ** 2).sum(axis=0)

    def moments(self, L: Array) -> tuple[Array, Array]:
        """A1 and A2 for standardised rows."""
        omega = L @ (self._changes.reshape(-1, L.shape[1]) @ L.T).reshape(-1, *L.T.shape)
        return (omega.trace(axis1=1, axis2=2) ** 2).sum(), (omega**2).sum()

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        rotation = np.linalg.svd(stated @ L.T, full_matrices=False)[2]
        A1 = self.row_variances(rotation @ L)
        if np.ptp(A1) < 1e-9 * A1.max():
            return np.array(1.0), np.array(2 / A1.mean())
        if A1.max() >= 1:  # a row with two degrees of freedom or fewer leaves F without a mean
            return np.array(1.0), np.array(2.0)
        excess = (A1 / (1 - A1)).sum()  # Σ ν / (ν − 2), less ℓ
        return np.array(1.0), np.array(2 + 2 * len(L) / excess)
