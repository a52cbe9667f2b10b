"""Whether groups have one mean, where each has a variance of its own and may be tiny.

For many groups of three, Welch's test rejects far too often, and a robust Wald test has little
power. This is the ANOVA-type statistic of Brunner, Dette and Munk (1997). With the groups' means m,
their robust covariance V, and T the matrix that centres them,

    F = m′Tm / tr(TV)        ν₁ = tr(TV)² / tr(TVTV)        ν₂ = (Σ V_gg)² / Σ (V_gg² / df_g)

For two groups those formulas give Welch's test. But one noisy group among many can look like a
quiet one whose mean differs, and they then reject up to 18% of the time. Variances about the common
mean show that noise. So ν₁ is also worked out from those, and ν₂ from a blend of the two kinds, and
the smaller of each is taken. That step was derived for this package.
"""

import numpy as np
from scipy import special

from agcm.engine.vcov.distribution import CoefDistribution
from agcm.questions.inference.tests import t_test
from agcm.support.linalg import Array

# In ν₂, the variances about the common mean have this weight, over a group's number of subjects.
# With less the test rejects too often, and with more it misses one group that truly differs.
WEIGHT = 1.5


def anova_type_test(distribution: CoefDistribution, rows: Array, df_resid: int) -> list[float]:
    """F, both degrees of freedom, and p. ``rows`` give the groups' means.

    ν₂ is at most ``df_resid``, which with covariates is below the sum of the groups' df.
    """
    means, _, df, *_ = t_test(distribution, rows)
    V, T = rows @ distribution.design_cov @ rows.T, np.eye(len(rows)) - 1 / len(rows)
    own, gaps = V.diagonal(), T @ means
    # A gap from the common mean is one more residual, which estimating that mean has shrunk.
    about_common = (df * own + gaps**2 / T.diagonal()) / (df + 1)

    def numerator_df(variances: Array) -> float:
        TV = T @ (V + np.diag(variances - own))
        return float(TV.trace() ** 2 / (TV * TV.T).sum())

    with np.errstate(divide="ignore", invalid="ignore"):
        shares, weight = own / own.sum(), WEIGHT / (df + 1)
        mixed = shares + weight * (about_common / about_common.sum() - shares)
        df_denom = min(
            df_resid, *(each.sum() ** 2 / (each**2 / df).sum() for each in (shares, mixed))
        )
        df_num, f = min(map(numerator_df, (own, about_common))), gaps @ gaps / (T * V).sum()
    return [f, df_num, df_denom, special.fdtrc(df_num, df_denom, f)]
