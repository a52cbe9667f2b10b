"""The sampling distribution of the coefficients: all that inference sees of a fit.

It is their estimates, their covariance V, and how uncertain V itself is. Standardise a hypothesis
L so that L V L′ = I, and let Ω be the random value of L V L′. Every test needs only

    A1 = Var(tr Ω)        A2 = Σ_ab Var(Ω_ab)

One row has 2 / A1 degrees of freedom. Several rows refer λ × Wald / ℓ to F(ℓ, m).
"""

from __future__ import annotations

import numpy as np

from agcm.linalg import Array


class CoefDistribution:
    """Coefficients in working coordinates, with V taken as known unless a subclass says how not.

    ``coef`` and ``cov`` may carry leading batch axes. Rows L then carry them too.

    Attributes
    ----------
    to_design
        Maps working coordinates to design coordinates.
    cov
        V, from which standard errors come.
    reference
        The covariance by which hypotheses are standardised; V before any adjustment.
    is_known
        Whether V is taken as known, so that tests are normal and χ².
    free
        Where coefficients are tied, the directions in which they can move, as columns.
    lost
        Directions in design coordinates that the data say nothing about, as columns.
    cells_per_row
        How many numbers ``row_variances`` holds for each row.
    """

    is_known = True
    free: Array | None = None
    lost: Array | None = None

    def __init__(self, coef: Array, cov: Array, to_design: Array) -> None:
        self.coef, self.to_design = coef, to_design
        self.cov = self.reference = cov
        self.cells_per_row = coef.size

    def row_variances(self, L: Array) -> Array:
        """A1 for each standardised row on its own."""
        return np.zeros(L.shape[:-1])

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        """λ and m for standardised rows, which span the same space as the ``stated`` ones."""
        return np.ones(L.shape[:-2]), np.full(L.shape[:-2], np.inf)
