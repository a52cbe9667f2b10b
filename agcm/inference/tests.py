"""t and F tests of linear hypotheses, for every estimator and every type of covariance.

Both take a distribution with batch axes, so simulated studies run this same code.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import null_space

from agcm import limits
from agcm.arguments import check_alpha
from agcm.errors import ModelError, warn
from agcm.grid.curves import Estimand
from agcm.grid.hypothesis import (
    Hypothesis,
    design_rows,
    joint_hypothesis,
    read_constraints,
    zero_hypothesis,
)
from agcm.linalg import Array, independent_rows, transpose, whitener
from agcm.mean.design import Design
from agcm.vcov.distribution import CoefDistribution
from agcm.working import is_unknown

ESTIMATE_COLUMNS = ["estimate", "se", "df", "lower", "upper", "tvalue", "pvalue"]
F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]


class TTest(NamedTuple):
    """One entry for each row. A row of zeros is exactly zero: it has no test. One that the data
    cannot estimate is NaN.
    """

    estimate: Array
    se: Array
    df: Array
    tvalue: Array
    pvalue: Array

    def columns(self, alpha: float, critical: Array | None = None) -> dict[str, Array]:
        """The estimate columns, with intervals of ``critical`` standard errors if that is given."""
        warn_of_few_df(self.df)
        critical = t_quantile(self.df, alpha) if critical is None else critical
        margin = np.where(self.se > 0, critical * self.se, 0)
        return {
            "estimate": self.estimate, "se": self.se, "df": self.df,
            "lower": self.estimate - margin, "upper": self.estimate + margin,
            "tvalue": self.tvalue, "pvalue": self.pvalue,
        }  # fmt: skip


class FTest(NamedTuple):
    fvalue: Any
    df_num: int
    df_denom: Any
    pvalue: Any
    wald: Any

    def row(self) -> list[float]:
        return [float(self.fvalue), self.df_num, float(self.df_denom), float(self.pvalue)]


def t_quantile(df: Array, alpha: float) -> Array:
    """The two-sided critical value."""
    tail = check_alpha(alpha) / 2
    finite = special.stdtrit(np.where(np.isinf(df), 1, df), tail)
    return -np.where(np.isinf(df), special.ndtri(tail), finite)


def t_pvalue(t: Array, df: Array) -> Array:
    finite = special.stdtr(np.where(np.isinf(df), 1, df), -np.abs(t))
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(t)), finite)


def f_pvalue(f: Any, df_num: Any, df_denom: Any) -> Array:
    finite = special.fdtrc(df_num, np.where(np.isinf(df_denom), 1, df_denom), f)
    return np.where(np.isinf(df_denom), special.chdtrc(df_num, f * df_num), finite)


def _degrees_of_freedom(A1: Array) -> Array:
    with np.errstate(divide="ignore"):
        return _whole_if_exact(2 / A1)


def _whole_if_exact(df: Array) -> Array:
    """Exact tests have whole degrees of freedom, which rounding would show as 22.99999999."""
    return np.where(
        np.abs(df - np.round(np.minimum(df, 1e15))) < 1e-10 * np.minimum(df, 1e15), np.round(df), df
    )


def t_test(distribution: CoefDistribution, rows: Array, values: Array | float = 0.0) -> TTest:
    """Test each of ``rows``, which are in design coordinates."""
    return delta_method(distribution, Estimand.linear(rows, distribution.design_coef), values)


def delta_method(
    distribution: CoefDistribution, estimand: Estimand, values: Array | float = 0.0
) -> TTest:
    """Test each of an estimand's values, with the standard error that its gradient gives."""
    L = _working_rows(distribution, estimand.gradient)
    unknown = is_unknown(estimand.gradient, distribution.lost)
    L[unknown] = 0
    size = np.abs(L).max(axis=1)
    live, estimate = np.flatnonzero(size > 0), np.where(size > 0, estimand.value, 0.0)
    se, (df, t) = np.zeros(estimate.shape), np.full((2, *estimate.shape), np.nan)
    step = max(1, limits.CHUNK_CELLS // distribution.cells_per_row)
    for some in (live[start : start + step] for start in range(0, len(live), step)):
        own = L[some] / size[some, None]
        se[..., some] = size[some] * np.sqrt((own @ distribution.cov * own).sum(axis=-1))
        own = own / np.sqrt((own @ distribution.reference * own).sum(axis=-1))[..., None]
        df[..., some] = _degrees_of_freedom(distribution.row_variances(own))
    t[..., live] = (estimate - values)[..., live] / se[..., live]
    estimate[..., unknown] = se[..., unknown] = np.nan
    return TTest(estimate, se, df, t, t_pvalue(t, df))


def _working_rows(distribution: CoefDistribution, rows: Array) -> Array:
    """Exactly zero where a common baseline ties them to that."""
    L = rows @ distribution.to_design
    if distribution.free is not None:
        L[~_free_part(rows, distribution.free).any(axis=1)] = 0
    return L


def _free_part(rows: Array, free: Array) -> Array:
    """In design coordinates: in working ones, rounding can pass for a direction of its own."""
    part = rows @ free
    return part * (np.abs(part) > 1e-11 * (np.abs(rows) @ np.abs(free)))


def estimable_part(hypothesis: Hypothesis, lost: Array | None) -> Hypothesis:
    """Of a hypothesis that rows are zero."""
    if lost is None or not is_unknown(hypothesis.rows, lost).any():
        return hypothesis
    rows = null_space((hypothesis.rows @ lost).T, 1e-9).T @ hypothesis.rows
    return zero_hypothesis(
        rows * (np.abs(rows) > 1e-11 * np.abs(hypothesis.rows).max(axis=0)), True
    )


def _untied(distribution: CoefDistribution, hypothesis: Hypothesis) -> Hypothesis:
    """Less the constraints that the model has already."""
    if distribution.free is None:
        return hypothesis
    L = _free_part(hypothesis.rows, distribution.free)
    keep = independent_rows(L, 1e-9) if len(L) else np.zeros(0, int)
    if hypothesis.values.any() and len(independent_rows(np.c_[L, hypothesis.values], 1e-9)) > len(
        keep
    ):
        raise ModelError(
            "The constraints contradict the common baseline.", "Remove or correct one."
        )
    return Hypothesis(hypothesis.rows[keep], hypothesis.values[keep], hypothesis.stated)


def f_test(distribution: CoefDistribution, hypothesis: Hypothesis) -> FTest:
    """NaN if the data cannot estimate it, or on 0 degrees of freedom if the model implies it."""
    if is_unknown(hypothesis.rows, distribution.lost).any():
        return FTest(np.nan, len(hypothesis.rows), np.inf, np.nan, np.nan)
    hypothesis = _untied(distribution, hypothesis)
    rank = len(hypothesis.rows)
    if rank == 0:
        return FTest(np.nan, 0, np.inf, np.nan, np.nan)
    # Among many groups, most coefficients are in no row.
    used = hypothesis.stated.any(axis=0) | hypothesis.rows.any(axis=0)
    to_design = distribution.to_design[used]
    working = hypothesis.rows[:, used] @ to_design
    live = np.flatnonzero(working.any(axis=0))
    basis, R = np.linalg.qr(working[:, live].T)
    departure = distribution.coef[..., live] @ basis
    if hypothesis.values.any():
        departure = departure - np.linalg.solve(R.T, hypothesis.values)
    T = whitener(basis.T @ distribution.reference[..., live[:, None], live] @ basis)
    L, z = np.zeros((*T.shape[:-1], working.shape[1])), T @ departure[..., None]
    L[..., live] = T @ basis.T
    if distribution.cov is not distribution.reference:
        values, vectors = np.linalg.eigh(L @ distribution.cov @ transpose(L))
        singular = values[..., :1] <= 1e-12 * values[..., -1:]  # a sandwich from too few subjects
        z = transpose(vectors) @ z / np.sqrt(np.where(singular, np.nan, values))[..., None]
    wald = (transpose(z) @ z)[..., 0, 0]
    if rank == 1:
        scale, m = np.array(1.0), _degrees_of_freedom(distribution.row_variances(L)[..., 0])
    else:
        scale, m = distribution.f_reference(L, hypothesis.stated[:, used] @ to_design)
    f, m = scale * wald / rank, _whole_if_exact(m)
    return FTest(f, rank, m, f_pvalue(f, rank, m), wald)


def warn_of_few_df(df: Array) -> None:
    """Below 2 degrees of freedom t has no variance, and an approximate one means little."""
    if (df < 2).any():
        warn(
            f"A test has only {np.nanmin(df):.2g} degrees of freedom, so its p-value and interval "
            "say next to nothing.",
            "Use a simpler cov_struct or mean, or more subjects.",
            topic="few degrees of freedom",
        )


def warn_of_unknown(estimates: Array) -> None:
    if np.isnan(estimates).any():
        warn("Some estimates need a cell that has no data, and so are NaN.")


def warn_if_undefined(row: list[float]) -> list[float]:
    warn_of_few_df(np.array(row[2:3]))
    if np.isnan(row[0]) and row[2:3] == [np.inf]:
        cause = "needs a cell that has no data" if row[1] else "has nothing left to test"
        warn(f"A hypothesis {cause}, so its test is NaN.")
    elif np.isnan(row[0]):
        warn(
            f"There are too few subjects to test {row[1]} constraints at once, so that test is "
            "NaN.",
            "Test one quantity instead, such as contrast('auc') or contrast('change'), or fit a "
            "lower degree.",
        )
    return row


def f_table(rows: list[list[float]], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        list(map(warn_if_undefined, rows)), index, F_COLUMNS, None if rows else float
    )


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
