"""How the variance divides between the mean, the random effects and the residual.

Following Nakagawa and Schielzeth (2013) and Johnson (2014), the first is the variance of the fitted
values, and the other two are averages over the observations.
"""

import pandas as pd

from agcm.engine.estimation.penalised import residual_covariance
from agcm.engine.estimation.whitening import marginal_sds
from agcm.errors import AbsentError
from agcm.fitting.fit import Fit


class RSquared(pd.Series):
    """As one number, which statsmodels' ``summary_col`` takes it for, it is the marginal one."""

    def __float__(self) -> float:
        return float(self["marginal"])


def _variances(fit: Fit, what: str) -> tuple[float, float, float]:
    structure = fit.covariance.structure
    if not (structure.random or structure.cluster):
        raise AbsentError(
            f"{what} needs random effects, and the model has none.",
            fit.design.notation.on_adding_effects(),
        )
    whole, residual = (
        float((marginal_sds(covariance) ** 2).mean())
        for covariance in (fit.covariance, residual_covariance(fit.covariance))
    )
    return float(fit.fitted.var(ddof=1)), whole - residual, residual


def r_squared(fit: Fit) -> pd.Series:
    mean, random, residual = _variances(fit, "rsquared")
    total = mean + random + residual
    return RSquared({"marginal": mean / total, "conditional": (mean + random) / total})


def intraclass_correlation(fit: Fit) -> float:
    _, random, residual = _variances(fit, "icc")
    return random / (random + residual)
