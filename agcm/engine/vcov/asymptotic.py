"""``cov_type="asymptotic"``: Φ = (Σ D′WD)⁻¹, which is Theorem 4.2 corrected."""

from typing import ClassVar

from agcm.engine.estimation.estimate import Estimate, Method
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import AGCMWarning


class Asymptotic(CoefDistribution):
    """The base of every other ``cov_type``.

    Attributes
    ----------
    methods
        The methods that it can be used with. Under ``method="auto"`` it selects the first, unless
        that is "auto" too.
    caution
        A warning that is given whenever it is used.
    trusts_covariance
        Whether it is valid only if the covariance structure is right.
    batch_methods
        The methods whose estimate may carry batch axes.
    """

    name: ClassVar[str] = "asymptotic"
    title: str = "large-sample (Theorem 4.2 corrected), with normal tests"
    methods: ClassVar[tuple[Method, ...]] = ("auto", "two-stage", "ols", "reml", "ml", "nlme")
    caution: ClassVar[AGCMWarning | None] = None
    trusts_covariance: ClassVar[bool] = True
    batch_methods: ClassVar[tuple[Method, ...]] = ("two-stage", "ols")

    def __init__(self, estimate: Estimate) -> None:
        super().__init__(estimate.coef, estimate.cov, estimate.to_design)
        if restrictions := estimate.model.restrictions:
            self.free, self.lost = restrictions.basis, restrictions.lost

    def like(self, estimate: Estimate) -> "Asymptotic":
        """The same type of errors, for another estimate of the same subjects."""
        return type(self)(estimate)
