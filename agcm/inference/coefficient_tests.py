"""A user's hypothesis on the coefficients, answered as statsmodels answers it."""

from __future__ import annotations

from typing import Any

import numpy as np

from agcm.inference.tests import (
    FTest,
    f_test,
    t_test,
    warn_if_undefined,
    warn_of_few_df,
    warn_of_unknown,
)
from agcm.mean.design import Design
from agcm.mean.hypothesis import design_rows, joint_hypothesis, read_constraints
from agcm.vcov.distribution import CoefDistribution


def _results(**fields: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    return ContrastResults(**fields)


def t_results(design: Design, distribution: CoefDistribution, constraints: Any) -> Any:
    L, values = read_constraints(design, constraints)
    test = t_test(distribution, design_rows(design, L), values)
    warn_of_few_df(test.df)
    warn_of_unknown(test.estimate)
    df = test.df if len(L) > 1 else float(test.df[0])
    results = _results(effect=test.estimate, t=test.tvalue, sd=test.se, df_denom=df)
    results.pvalue = np.squeeze(test.pvalue)
    return results


def _joint(design: Design, distribution: CoefDistribution, constraints: Any) -> FTest:
    hypothesis = joint_hypothesis(design, *read_constraints(design, constraints))
    return f_test(distribution, hypothesis)


def f_results(design: Design, distribution: CoefDistribution, constraints: Any) -> Any:
    f, df_num, df_denom, pvalue = warn_if_undefined(_joint(design, distribution, constraints).row())
    results = _results(F=f, df_num=df_num, df_denom=df_denom)
    results.pvalue = pvalue  # SciPy's F has none at infinite degrees of freedom
    return results


def wald_results(design: Design, distribution: CoefDistribution, constraints: Any) -> Any:
    test = _joint(design, distribution, constraints)
    rank = test.df_num
    warn_if_undefined([test.wald, rank, *[np.inf] * bool(np.isinf(test.df_denom))])
    return _results(
        statistic=float(test.wald), df_denom=rank, distribution="chi2", dist_args=(rank,)
    )
