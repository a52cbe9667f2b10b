"""A design, its estimate and the uncertainty of that: all that any question needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agcm.arguments import check_flag, check_option
from agcm.design.design import Design
from agcm.errors import AGCMError, AGCMWarning, ModelError, outcome, warn
from agcm.estimation import choice, criteria
from agcm.estimation.estimate import Estimate
from agcm.estimation.maximum import Maximum
from agcm.inference.hypotheses import TTest, t_test
from agcm.inference.sandwich import Sandwich
from agcm.inference.subjects import normalize
from agcm.inference.uncertainty import (
    AsPrinted,
    KenwardRoger,
    RaoKhatri,
    Satterthwaite,
    Uncertainty,
)
from agcm.linalg import Array
from agcm.wording import listing

# Each method's default is the first that it allows.
COV_TYPES: dict[str, Any] = {
    kind.name: kind
    for kind in (RaoKhatri, KenwardRoger, Satterthwaite, Uncertainty, Sandwich, AsPrinted)
}


@dataclass(frozen=True, eq=False)
class Fit:
    design: Design
    uncertainty: Uncertainty
    notes: tuple[str, ...] = ()

    @property
    def estimate(self) -> Estimate:
        return self.uncertainty.estimate

    @cached_property
    def coef(self) -> Array:
        """In design coordinates."""
        return self.estimate.to_design @ self.estimate.coef

    @cached_property
    def coefficients(self) -> TTest:
        return t_test(self.uncertainty, self.design.to_raw)

    def cov_params(self) -> Array:
        to_raw = self.design.to_raw @ self.estimate.to_design
        cov = to_raw @ self.uncertainty.cov @ to_raw.T
        return (cov + cov.T) / 2

    @cached_property
    def fitted(self) -> Array:
        return self.design.mean(self.coef)

    @property
    def residuals(self) -> Array:
        return self.design.panel.y - self.fitted

    @property
    def normalized_residuals(self) -> Array:
        return normalize(self.design, self.estimate.covariance, self.residuals)

    @property
    def df_resid(self) -> int:
        return self.design.panel.n_subjects - self.design.rank

    @cached_property
    def rmss(self) -> float:
        return choice.residual_squares(self.design, self.estimate)

    @property
    def aic_rmss(self) -> float:
        return float(criteria.aic_rmss(self.rmss, self.design.panel.n_subjects, self.design.size))

    @cached_property
    def ml(self) -> float | AGCMError:
        """ℓ at the ML fit of the same model, or the reason that there is none."""
        return outcome(choice.ml_log_likelihood, self.design, self.estimate)

    @property
    def llf(self) -> float:
        if isinstance(self.ml, AGCMError):
            warn("llf, aic and bic are NaN, because they need a fit by ML.", f"{self.ml}")
            return np.nan
        return self.ml

    @property
    def n_covariance_parameters(self) -> int:
        return self.estimate.covariance.theta.size

    def criterion(self, name: str, llf: float) -> float:
        size = self.design.size + self.n_covariance_parameters
        return criteria.penalised(name, llf, self.design.panel.n_subjects, size)

    @property
    def llf_reml(self) -> float:
        if isinstance(self.estimate, Maximum) and self.estimate.method == "reml":
            return self.estimate.log_likelihood(self.design)
        return np.nan

    @property
    def aic_reml(self) -> float:
        return -2 * self.llf_reml + 2 * self.n_covariance_parameters


def fit_design(
    design: Design,
    method: str = "auto",
    cov_struct: str = "auto",
    by_group: bool = False,
    cov_type: str | None = None,
) -> Fit:
    check_option("method", method, choice.METHODS)
    check_option("cov_struct", cov_struct, choice.COV_STRUCTS)
    by_group = check_flag("cov_by_group", by_group)
    notes = []
    if cov_type is not None:
        methods = COV_TYPES[check_option("cov_type", cov_type, COV_TYPES)].methods
        if method == "auto" and len(methods) < 3:
            method = methods[0]
            title = "Two-stage" if method == "two-stage" else method.upper()
            notes = [f"{title} was chosen because cov_type={cov_type!r} needs it."]
        elif method not in (*methods, "auto"):
            raise ModelError(
                f"cov_type={cov_type!r} goes with method={methods[0]!r}.",
                f"With method={method!r}, choose from {listing(_types_for(method))}.",
            )
    estimate, reasons, cautions = choice.estimate(design, method, cov_struct, by_group)
    uncertainty = COV_TYPES[cov_type or _types_for(estimate.method)[0]](design, estimate)
    if cov_type == "as-printed":
        cautions.append(
            AGCMWarning(
                "cov_type='as-printed' follows a misprint in Theorem 4.2: its standard errors "
                "shrink as the noise grows, and its tests are not valid.",
                "'asymptotic' is the corrected form.",
            )
        )
    for caution in cautions:
        warn(caution.cause, caution.advice)
    return Fit(design, uncertainty, (*notes, *reasons, *map(str, cautions)))


def _types_for(method: str) -> list[str]:
    return [name for name, kind in COV_TYPES.items() if method in kind.methods]
