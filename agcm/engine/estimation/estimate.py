"""How a model is to be fitted, what every estimator returns, and the information criteria."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeVar

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.engine.working import WorkingModel
from agcm.support.linalg import Array

Method = Literal["auto", "two-stage", "ols", "reml", "ml", "nlme"]
CovStruct = Literal[
    "auto", "us", "ind", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "exp",
    "gau", "random_slope",
]  # fmt: skip
CovType = Literal[
    "rao-khatri", "kenward-roger", "satterthwaite", "conditional", "asymptotic", "robust",
    "empirical", "as-printed",
]  # fmt: skip
# One model's value, or an array with one for each of many models.
Numbers = TypeVar("Numbers", float, Array)


@dataclass(frozen=True)
class FitSpec:
    """The arguments of ``AGCM.fit``. "auto" and None leave a choice to ``fitting.defaults``.

    A ``rough`` fit skips the last Newton steps, whose precision simulation and resampling would not
    show. ``searched`` says that a like fit had one maximum, inside its family, so that only new
    signs of a second one call for ``restarts``.
    """

    method: Method = "auto"
    cov_struct: CovStruct = "auto"
    cov_by_group: bool | str = False
    cov_type: CovType | None = None
    nugget: bool = False
    rough: bool = False
    restarts: bool = True
    searched: bool = False

    @property
    def is_closed_form(self) -> bool:
        """Whether the method is one of the two that need complete data, and no likelihood."""
        return self.method in ("two-stage", "ols")


class Estimate(Protocol):
    """Coefficients in the *working coordinates* in which their estimator is well conditioned."""

    @property
    def model(self) -> WorkingModel: ...

    @property
    def y(self) -> Array: ...

    @property
    def spec(self) -> FitSpec:
        """The method and covariance that were used, so that another mean can be fitted likewise."""

    @property
    def for_errors(self) -> "Estimate":
        """The estimate that a ``cov_type`` takes: itself, except for a Laplace likelihood."""

    @property
    def coef(self) -> Array: ...

    @property
    def cov(self) -> Array:
        """Φ, the covariance of ``coef`` if Σ were known: (Σ D′WD)⁻¹, unless the method is ols."""

    @property
    def to_design(self) -> Array:
        """Maps working coordinates to design coordinates."""

    @property
    def penalty(self) -> Array:
        """For each coefficient in design coordinates, the weight of its square; 0 unless smooth."""

    @property
    def structure(self) -> Structure:
        """The family of ``covariance``. A batch of estimates has this, and no one covariance."""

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
        """Whether a larger model must give the same profile to columns of X that now share one."""

    def sigma_bse(self) -> Array:
        """Standard errors of ``covariance.by_visit()``."""

    def quantities_bse(self) -> Array:
        """Standard errors of ``covariance.quantities()``."""

    def plug_in_error(self, slots: Slots, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """The effect of estimating Σ on predictions whose errors are v′y.

        W is the inverse covariance of the observed values. Returns the relative variance of v′Σ̂v,
        and what is added to the prediction's variance.
        """


def aic_rmss(rmss: Numbers, n_subjects: int, n_coefficients: Numbers | int) -> Numbers:
    """The paper's AIC, which ignores the correlation between visits."""
    return n_subjects * np.log(rmss / n_subjects) + 2 * (n_coefficients + 1)


def penalty(criterion: str, n_subjects: int) -> float:
    """What "aic" or "bic" charges for each parameter."""
    return float(np.log(n_subjects)) if criterion == "bic" else 2.0


def penalised(criterion: str, llf: Numbers, n_subjects: int, n_parameters: Numbers) -> Numbers:
    return -2 * llf + penalty(criterion, n_subjects) * n_parameters
