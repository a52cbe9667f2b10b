"""Whether groups have one mean, where each has a variance of its own and may be tiny.

This is the ANOVA-type statistic of Brunner, Dette and Munk (1997). For two groups it is Welch's
test. For many groups of three, Welch's rejects far too often, and a sandwich has no power.
This one keeps its level unless one of many such groups has most of the variance: among 24 groups of
three, one that is ten times as noisy raises it from 5% to 10%.
"""

import numpy as np
from scipy import special

from agcm.support.linalg import Array


def anova_type_test(values: Array, group: Array) -> list[float]:
    """F, both degrees of freedom, and p. Every group has two values or more."""
    n = np.bincount(group)
    means, k = np.bincount(group, values) / n, len(n)
    variances = np.bincount(group, (values - means[group]) ** 2) / (n - 1) / n  # of the means
    total = variances.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        f = means.var(ddof=1) / variances.mean()
        df_num = (k - 1) ** 2 / (1 + k * (k - 2) * (variances**2).sum() / total**2)
        df_denom = total**2 / (variances**2 / (n - 1)).sum()
    return [f, df_num, df_denom, special.fdtrc(df_num, df_denom, f)]
