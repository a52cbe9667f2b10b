"""What every estimator returns, so that later layers need not ask which one ran."""

from __future__ import annotations

from typing import Protocol

from agcm.covariance.fitted import Covariance
from agcm.covariance.slots import Slots
from agcm.estimation.spec import FitSpec
from agcm.linalg import Array
from agcm.mean.design import Design


class Estimate(Protocol):
    """Coefficients in the *working coordinates* in which their estimator is well conditioned."""

    @property
    def design(self) -> Design: ...

    @property
    def y(self) -> Array: ...

    @property
    def spec(self) -> FitSpec:
        """The method and covariance that ran, with which another mean can be fitted alike."""

    @property
    def coef(self) -> Array: ...

    @property
    def cov(self) -> Array:
        """Φ = (Σ D′WD)⁻¹, the covariance of ``coef`` if Σ were known."""

    @property
    def to_design(self) -> Array:
        """Maps working coordinates to design coordinates."""

    @property
    def covariance(self) -> Covariance: ...

    @property
    def rmss(self) -> Array:
        """The paper's residual matrix sum of squares, over the observed values."""

    @property
    def llf_ml(self) -> float | None:
        """ℓ at the ML fit of the same model, if that is known without another fit."""

    @property
    def llf_reml(self) -> float:
        """NaN unless REML ran."""

    @property
    def needs_whole_blocks(self) -> bool:
        """Whether columns that share a profile must go on sharing one for it to apply."""

    def sigma_bse(self) -> Array:
        """Standard errors of ``covariance.by_visit()``."""

    def quantities_bse(self) -> Array:
        """Standard errors of ``covariance.quantities()``."""

    def plug_in_error(self, slots: Slots, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """What estimating Σ does to predictions whose errors are v′y, given the inverse W of the
        covariance of the past: the relative variance of v′Σ̂v, and the variance that is added."""
