"""The covariance's parameters as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from agcm.arguments import check_alpha
from agcm.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.estimation.profile_limits import upper_limit
from agcm.fitting.fit import Fit
from agcm.prediction.effects import effects_of
from agcm.report.frames import stacked

# On its transformed scale, a standard error outside these belongs to a parameter on a boundary.
LEAST_ERROR, MOST_ERROR = 1e-6, 100


def variance_components(fit: Fit, alpha: float) -> pd.DataFrame:
    """Wald intervals, on the scale of logarithms or of Fisher's z.

    A standard deviation of zero has none, and so gets the profile likelihood's.
    """
    quantities = fit.covariance.with_exact_zeros().quantities()
    table = pd.DataFrame(quantities).rename(columns={"value": "estimate"})
    kind, value, se = table.pop("kind"), table["estimate"].to_numpy(), fit.estimate.quantities_bse()
    is_correlation, is_free = (kind == "correlation").to_numpy(), (kind == "free").to_numpy()
    z = special.ndtri(check_alpha(alpha) / 2) * np.array([[1], [-1]])
    with np.errstate(all="ignore"):
        spread = se / np.where(is_correlation, 1 - value**2, value)
        on_edge = is_correlation & (np.abs(value) > 1 - 1e-7)
        has_interval = (spread > LEAST_ERROR) & (spread < MOST_ERROR) & ~on_edge
        se, spread = np.where(is_free | has_interval, [se, spread], np.nan)
        ends = np.where(
            is_correlation, np.tanh(np.arctanh(value) + z * spread), value * np.exp(z * spread)
        )
    lower, upper = np.where(is_free, value + z * se, ends)
    for position in np.flatnonzero((kind == "sd") & (value == 0)):
        assert isinstance(fit.estimate, LikelihoodEstimate)
        lower[position], upper[position] = 0, upper_limit(fit.estimate, int(position), alpha)
    return table.assign(se=se, lower=lower, upper=upper)


def effects_covariance(fit: Fit) -> pd.DataFrame:
    component, structure = effects_of(fit, "subject"), fit.covariance.structure
    covariance = fit.covariance.with_exact_zeros()
    roots = [component.to_raw @ covariance.subject_root(s) for s in range(structure.n_strata)]
    return stacked(np.array([L @ L.T for L in roots]), pd.Index(component.terms), structure.strata)
