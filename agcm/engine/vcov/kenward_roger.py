"""``cov_type="kenward-roger"``: V = Φ + 2Φ[Σ_ab w_ab (Q_ab − P_a Φ P_b)]Φ, the linear variant.

w is the inverse observed information of θ. Degrees of freedom come from the unadjusted Φ. Where
a variance is zero, θ is the variances and covariances, and w their inverse expected information.
"""

from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.vcov.distribution import kenward_roger_f
from agcm.engine.vcov.satterthwaite import Satterthwaite
from agcm.support.linalg import Array


class KenwardRoger(Satterthwaite):
    name, methods = "kenward-roger", ("reml",)
    title = "Kenward-Roger (linear)"

    def __init__(self, estimate: LikelihoodEstimate) -> None:
        if estimate.has_zero_variance:
            estimate = estimate.by_variances()
        super().__init__(estimate)
        self.cov = estimate.cov + 2 * estimate.bias(estimate.root)

    def f_reference(self, L: Array, stated: Array) -> tuple[Array, Array]:
        return kenward_roger_f(*self.moments(L), len(L))
