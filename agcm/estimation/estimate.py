"""How a model is to be fitted, what every estimator returns, and the information criteria."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from agcm.covariance.slots import Slots
from agcm.covariance.structure import Covariance
from agcm.linalg import Array
from agcm.working import WorkingModel

Method = Literal["auto", "two-stage", "reml", "ml"]
CovStruct = Literal[
    "auto", "us", "ind", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "exp",
    "gau", "random_slope",
]  # fmt: skip
CovType = Literal[
    "rao-khatri", "kenward-roger", "satterthwaite", "conditional", "asymptotic", "robust",
    "empirical", "as-printed",
]  # fmt: skip


@dataclass(frozen=True)
class FitSpec:
    """The arguments of ``AGCM.fit``. "auto" and None leave a choice to ``fitting.defaults``.

    A ``rough`` fit spares the last Newton steps, whose digits no simulation or resampling would
    show.
    """

    method: Method = "auto"
    cov_struct: CovStruct = "auto"
    cov_by_group: bool | str = False
    cov_type: CovType | None = None
    nugget: bool = False
    rough: bool = False


class Estimate(Protocol):
    """Coefficients in the *working coordinates* in which their estimator is well conditioned."""

    @property
    def model(self) -> WorkingModel: ...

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


def aic_rmss(rmss: Any, n_subjects: int, n_coefficients: Any) -> Any:
    """The paper's AIC, which ignores the correlation between visits."""
    return n_subjects * np.log(rmss / n_subjects) + 2 * (n_coefficients + 1)


def penalty(criterion: str, n_subjects: int) -> float:
    """What "aic" or "bic" charges for each parameter."""
    return float(np.log(n_subjects)) if criterion == "bic" else 2.0


def penalised(criterion: str, llf: Any, n_subjects: int, n_parameters: Any) -> Any:
    return -2 * llf + penalty(criterion, n_subjects) * n_parameters
