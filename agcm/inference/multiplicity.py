"""Adjustments for a family of comparisons.

Tukey's and Dunnett's are the distribution of the largest |t| in the family. Under known variances
its tail is one integral, tabulated here as a multiple of one comparison's tail. Averaging that
multiple over the distribution of the estimated scale takes one more. SciPy's studentized range
gives the same values, but needs a good part of a second for each quantile.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import special

from agcm.arguments import check_option
from agcm.errors import ModelError
from agcm.inference.tests import TTest, t_pvalue, t_quantile
from agcm.linalg import Array
from agcm.vcov.distribution import CoefDistribution

_STATSMODELS = (
    "bonferroni", "sidak", "holm", "holm-sidak", "simes-hochberg", "hommel", "fdr_bh", "fdr_by",
    "fdr_tsbh", "fdr_tsbky", "fdr_gbs",
)  # fmt: skip
_ALIASES = {
    "b": "bonferroni",
    "s": "sidak",
    "h": "holm",
    "hs": "holm-sidak",
    "sh": "simes-hochberg",
    "ho": "hommel",
}
_LEVELS = np.linspace(0, 12, 241)
_NORMAL, _STEP = np.linspace(-16, 16, 1281, retstep=True)


def check_adjustment(adjust: str | None, has_reference: bool) -> None:
    if adjust is not None:
        check_option("adjust", adjust, ("tukey", "dunnett", *_STATSMODELS, *_ALIASES))
    if adjust == "dunnett" and not has_reference:
        raise ModelError(
            "adjust='dunnett' compares each group with a control.",
            "Name it with reference=, or use adjust='tukey' for all pairs.",
        )


def adjusted(
    distribution: CoefDistribution,
    rows: Array,
    test: TTest,
    families: Array,
    adjust: str,
    n_groups: int,
    alpha: float,
) -> tuple[TTest, Array]:
    """Adjusted p-values and critical values. Rows with one number in ``families`` are a family."""
    p, critical = test.pvalue.copy(), t_quantile(test.df, alpha)
    tukey = _multiple(_range_tail(n_groups)) if adjust == "tukey" else None
    for study, family in product(np.ndindex(p.shape[:-1]), np.unique(families)):
        members = np.flatnonzero((families == family) & ~np.isnan(p[study]))
        own, size = (*study, members), len(members)
        if size < 2:
            continue
        if adjust in ("tukey", "dunnett"):
            L = rows[members] @ distribution.to_design
            multiple = tukey or _multiple(_many_to_one_tail(L @ distribution.cov[study] @ L.T))
            p[own] = _pvalue(multiple, np.abs(test.tvalue[own]), test.df[own])
            critical[own] = _quantile(multiple, test.df[own], alpha, n_groups**2)
        else:
            from statsmodels.stats.multitest import multipletests

            method = _ALIASES.get(adjust, adjust)
            p[own] = multipletests(p[own], alpha, method)[1]
            each = -np.expm1(np.log1p(-alpha) / size) if method == "sidak" else alpha / size
            critical[own] = t_quantile(test.df[own], each)
    return test._replace(pvalue=p), critical


def _normal_weights() -> Array:
    return np.exp(-(_NORMAL**2) / 2) * _STEP / np.sqrt(2 * np.pi)


def _any_of(log_none: Array) -> Array:
    return -np.expm1(log_none)


def _range_tail(n_means: int) -> Array:
    """P(the range of n standard normals > √2 c) for c in _LEVELS, given the largest of them."""
    below = special.ndtr(_NORMAL)
    far = special.ndtr(_NORMAL - np.sqrt(2) * _LEVELS[:, None]) / below
    with np.errstate(divide="ignore"):
        some = _any_of((n_means - 1) * np.log1p(-np.minimum(far, 1)))
    return some @ (n_means * below ** (n_means - 1) * _normal_weights())


def _many_to_one_tail(cov: Array) -> Array:
    """P(max |Z_i| > c), given the factor that the comparisons share through their control.

    Independent groups have correlations λ_i λ_j exactly. With shared covariates the closest such
    form is used, as by Hsu (1992).
    """
    sd = np.sqrt(cov.diagonal())
    off = cov / np.outer(sd, sd) - np.eye(len(sd))
    loadings = np.full(len(sd), np.sqrt(np.abs(off).max()) + 1e-6)
    for _ in range(100):
        for i in range(len(sd)):
            others = loadings @ loadings - loadings[i] ** 2
            loadings[i] = np.clip(off[i] @ loadings / max(others, 1e-12), -0.9995, 0.9995)
    log_none = np.zeros((len(_LEVELS), len(_NORMAL)))
    for loading in loadings:
        beyond = special.ndtr((loading * _NORMAL - _LEVELS[:, None]) / np.sqrt(1 - loading**2))
        with np.errstate(divide="ignore"):
            log_none += np.log1p(-np.minimum(beyond + beyond[:, ::-1], 1))
    return _any_of(log_none) @ _normal_weights()


def _multiple(tail: Array) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_LEVELS, tail / (2 * special.ndtr(-_LEVELS)))
    return lambda c: spline(np.minimum(c, _LEVELS[-1]))


def _pvalue(multiple: Callable[[Array], Array], t: Array, df: Array) -> Array:
    """One comparison's p-value times the mean multiple, over the scales s at which it rejects."""
    nu = np.minimum(df, 1e9)[:, None]
    low, high = -np.maximum(10 / np.sqrt(nu), 30 / nu), np.minimum(7 / np.sqrt(nu), 5)
    log_s = np.log(nu / (nu + t[:, None] ** 2)) / 2 + low + (high - low) * np.linspace(0, 1, 400)
    c = t[:, None] * np.exp(log_s)
    log_weight = nu * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-c)
    return np.minimum(
        t_pvalue(t, df) * (special.softmax(log_weight, axis=1) * multiple(c)).sum(1), 1
    )


def _quantile(multiple: Callable[[Array], Array], df: Array, alpha: float, most: int) -> Array:
    low, high = t_quantile(df, alpha), t_quantile(df, alpha / most)
    for _ in range(36):
        middle = np.sqrt(low * high)
        rejects = _pvalue(multiple, middle, df) < alpha
        low, high = np.where(rejects, low, middle), np.where(rejects, middle, high)
    return high
