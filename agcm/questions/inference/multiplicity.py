"""Adjustments for a family of comparisons."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError, warn
from agcm.questions.estimands.curves import Estimand
from agcm.questions.inference import largest_t
from agcm.questions.inference.tests import TTest, t_quantile
from agcm.support.arguments import check_option
from agcm.support.linalg import Array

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

# The most comparisons in a family whose joint distribution has to be simulated.
MOST_SIMULATED = 300
BAND_POINTS = 50


class Families(NamedTuple):
    """Contrasts with the same number in ``codes`` compare ``n_levels`` levels at one time.

    Each such set is a family, unless all are ``pooled`` into one. ``rows`` returns the contrasts at
    given positions.
    """

    codes: Array
    pooled: bool
    n_levels: Array
    rows: Callable[[Array], Estimand]
    sides: int


def check_adjustment(
    adjust: str | None, has_reference: bool, alternative: str, family: str
) -> None:
    if adjust is None:
        if family != "time":
            raise ModelError(
                f"family={family!r} needs an adjustment.", "Name one, such as adjust='holm'."
            )
        return
    check_option("adjust", adjust, ("tukey", "dunnett", *_STATSMODELS, *_ALIASES))
    if adjust == "dunnett" and not has_reference:
        raise ModelError(
            "adjust='dunnett' compares each group with a control.",
            "Name it with reference=, or use adjust='tukey' for all pairs.",
        )
    if adjust in ("tukey", "dunnett") and alternative == "equivalence":
        raise ModelError(
            f"adjust={adjust!r} is for differences, not for equivalence.", "Use adjust='holm'."
        )


def adjusted(
    distribution: CoefDistribution,
    test: TTest,
    evidence: Array,
    families: Families,
    adjust: str,
    alpha: float,
) -> tuple[TTest, Array]:
    """Adjusted p-values and critical values. Large values of ``evidence`` reject."""
    sides = families.sides
    codes = np.zeros_like(families.codes) if families.pooled else families.codes
    p, critical = test.pvalue.copy(), t_quantile(test.df, 2 * alpha / sides)
    if np.bincount(codes).max() == 1:
        warn(
            f"adjust={adjust!r} changes nothing, because each family has one comparison.",
            "family='all' adjusts over all rows." if len(codes) > 1 else "",
        )
    at_one_time = len(set(families.codes)) == 1 or not families.pooled
    if adjust == "tukey" and at_one_time and sides == 2 and families.n_levels.max() > 2:
        for n in np.unique(families.n_levels[families.n_levels > 2]).tolist():
            known, largest = ~np.isnan(p) & (families.n_levels == n), largest_t.of_range(n)
            p[known] = largest.pvalues(evidence[known], test.df[known])
            critical[known] = largest.quantiles(test.df[known], alpha)
        return test._replace(pvalue=p), critical
    for study, family in product(np.ndindex(p.shape[:-1]), np.unique(codes)):
        members = np.flatnonzero((codes == family) & ~np.isnan(p[study]))
        rows, size = (*study, members), len(members)
        if size < 2:
            continue
        if adjust in ("tukey", "dunnett"):
            is_simple = adjust == "dunnett" and at_one_time
            if size > MOST_SIMULATED and not is_simple:
                raise ModelError(
                    f"adjust={adjust!r} is limited to {MOST_SIMULATED} comparisons in a family "
                    f"that is one-sided or spans times, and this has {size:,}.",
                    "Use adjust='holm'.",
                )
            L = families.rows(members).gradient @ distribution.to_design
            distribution_of = largest_t.of_many_to_one if is_simple else largest_t.of_any
            largest = distribution_of(L @ distribution.cov[study] @ L.T, sides)
            p[rows] = largest.pvalues(evidence[rows], test.df[rows])
            critical[rows] = largest.quantiles(test.df[rows], alpha)
        else:
            from statsmodels.stats.multitest import multipletests

            method = _ALIASES.get(adjust, adjust)
            if method == "holm":
                p[rows] = holm(p[rows])
            else:
                p[rows] = multipletests(p[rows], alpha, method)[1]
            alpha_each = -np.expm1(np.log1p(-alpha) / size) if method == "sidak" else alpha / size
            critical[rows] = t_quantile(test.df[rows], 2 * alpha_each / sides)
    return test._replace(pvalue=p), critical


def simultaneous_critical_values(
    distribution: CoefDistribution, curve: Estimand, test: TTest, alpha: float
) -> Array:
    """For a band round a curve: those of the largest |t| over its times.

    A smooth curve's many times are so alike that a few dozen of them give the same maximum.
    """
    critical, known = t_quantile(test.df, alpha), np.flatnonzero(test.se > 0)
    if len(known) > 1:
        chosen = known[np.linspace(0, len(known) - 1, min(len(known), BAND_POINTS)).astype(int)]
        L = curve.gradient[chosen] @ distribution.to_design
        largest = largest_t.of_any(L @ distribution.cov @ L.T, 2)
        critical[known] = largest.quantiles(test.df[known], alpha)
    return critical


def holm(p: Array) -> Array:
    """Holm's p-values, along the last axis.

    statsmodels' version collects garbage, which costs as much as many fits.
    """
    order, factors = np.argsort(p), np.arange(p.shape[-1], 0, -1)
    steps = np.maximum.accumulate(np.take_along_axis(p, order, -1) * factors, axis=-1)
    return np.take_along_axis(np.minimum(steps, 1), np.argsort(order), -1)
