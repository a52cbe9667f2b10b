"""``cov_type="conditional"``: Rao and Khatri's exact form, carried over to any REML fit.

It was derived for this package. With p visits and q terms in a curve, an estimated unstructured Σ
in effect regresses those terms on the other p − q contrasts of the visits, which Kenward and Roger
allow for to first order only. In the coordinates in which Φ = I, with I_ab REML's expected
information and w the inverse observed one:

    A = Σ_ab (I⁻¹)_ab (Q_ab − P_a P_b)                   the share of degrees of freedom spent
    V = (I − A)^(−1/2) (I + Σ_ab w_ab u_a u_b′) (I − A)^(−1/2)

For rows with LL′ = I, Kenward and Roger's A1 and A2 are multiplied by tr(L (I − A)⁻¹ L′) / ℓ.
"""

import numpy as np

from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.vcov.distribution import kenward_roger_f
from agcm.engine.vcov.satterthwaite import Satterthwaite
from agcm.errors import UnsupportedError
from agcm.support.linalg import Array, root_of_pseudoinverse

# An eigenvalue of A above this leaves too few degrees of freedom for a test.
MOST_SPENT = 0.95


class Conditional(Satterthwaite):
    name, methods = "conditional", ("reml",)
    title = "conditional, which allow for an unstructured covariance from few subjects"

    def __init__(self, estimate: LikelihoodEstimate) -> None:
        if estimate.has_zero_variance:
            estimate = estimate.by_variances()
        super().__init__(estimate)
        expected = root_of_pseudoinverse(estimate.deviance.reml_information())
        spent, directions = np.linalg.eigh(estimate.bias(expected))
        if spent[-1] > MOST_SPENT:
            raise UnsupportedError(
                f"{estimate.covariance.structure.label} uses up the degrees of freedom "
                "that conditional standard errors need.",
                "Use a higher degree, or cov_struct='random_slope' with cov_type='robust'.",
            )
        self._inflation = (directions / np.sqrt(1 - spent)) @ directions.T
        shifts = estimate.root @ estimate.deviance.expansion.u @ self._inflation
        self.cov = self._inflation @ self._inflation + shifts.T @ shifts

    def _factors(self, L: Array) -> Array:
        return ((L @ self._inflation) ** 2).sum(axis=-1)

    def row_variances(self, L: Array) -> Array:
        return super().row_variances(L) * self._factors(L)

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        (A1, A2), factor = self.moments(L), self._factors(L).mean()
        return kenward_roger_f(A1 * factor, A2 * factor, len(L))
