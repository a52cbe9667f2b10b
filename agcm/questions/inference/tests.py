"""t and F tests of linear hypotheses, for every estimator and every type of covariance.

Both take a distribution with batch axes, so simulated studies run this same code.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import null_space

from agcm.design.formula.parsing import Constraints
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.engine.working import is_unknown
from agcm.errors import ModelError, warn
from agcm.questions.estimands.curves import Estimand
from agcm.questions.inference.hypothesis import (
    Hypothesis,
    design_rows,
    joint_hypothesis,
    read_constraints,
    zero_hypothesis,
)
from agcm.support import limits
from agcm.support.arguments import check_alpha
from agcm.support.linalg import Array, independent_rows, transpose, whitener

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

# A number, or an array with a distribution's batch axes.
Batched = Any

ESTIMATE_COLUMNS = ["estimate", "se", "df", "lower", "upper", "tvalue", "pvalue"]
F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]

EMPTY_CELL = (
    "A cell is a group at a visit, or a combination of categories. model.describe() counts the "
    "values of each group and visit."
)


class TTest(NamedTuple):
    """One entry for each row of a hypothesis.

    A row of zeros has the estimate 0 and no test. A row that is not estimable is NaN.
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
        margin = np.where(self.se == 0, 0, critical * self.se)
        return {
            "estimate": self.estimate, "se": self.se, "df": self.df,
            "lower": self.estimate - margin, "upper": self.estimate + margin,
            "tvalue": self.tvalue, "pvalue": self.pvalue,
        }  # fmt: skip


class FTest(NamedTuple):
    fvalue: Batched
    df_num: int
    df_denom: Batched
    pvalue: Batched
    wald: Batched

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


def sided_pvalue(t: Array, df: Array, sides: int) -> Array:
    """For a test that rejects when ``t`` is large. A two-sided test passes |t|."""
    tail = t_pvalue(t, df) / 2
    return sides * np.where(t < 0, 1 - tail, tail)


def f_pvalue(f: Batched, df_num: Batched, df_denom: Batched) -> Array:
    finite = special.fdtrc(df_num, np.where(np.isinf(df_denom), 1, df_denom), f)
    return np.where(np.isinf(df_denom), special.chdtrc(df_num, f * df_num), finite)


def from_errors(estimate: Array, se: Array, df: Array) -> TTest:
    """There is no test where ``df`` is NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(np.isnan(df), np.nan, estimate / se)
    return TTest(estimate, se, df, t, t_pvalue(t, df))


def _degrees_of_freedom(A1: Array) -> Array:
    with np.errstate(divide="ignore"):
        return _whole_if_exact(2 / A1)


def _whole_if_exact(df: Array) -> Array:
    """Exact tests have whole degrees of freedom, which rounding would show as 22.99999999."""
    finite = np.minimum(df, 1e15)
    return np.where(np.abs(df - np.round(finite)) < 1e-10 * finite, np.round(df), df)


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
    nonzero, estimate = np.flatnonzero(size > 0), estimand.value.copy()
    if distribution.free is not None:  # what a common baseline ties is zero but for rounding
        estimate[..., size == 0] = 0
    se, (df, t) = np.zeros(estimate.shape), np.full((2, *estimate.shape), np.nan)
    step = max(1, limits.CHUNK_CELLS // distribution.cells_per_row)
    for chunk in (nonzero[start : start + step] for start in range(0, len(nonzero), step)):
        scaled = L[chunk] / size[chunk, None]
        # A robust variance of zero, as at a visit where all subjects agree, may round below zero.
        squares = np.abs((scaled @ distribution.cov * scaled).sum(axis=-1))
        se[..., chunk] = size[chunk] * np.sqrt(squares)
        variance = (scaled @ distribution.reference * scaled).sum(axis=-1)
        scaled = scaled / np.sqrt(variance)[..., None]
        df[..., chunk] = _degrees_of_freedom(distribution.row_variances(scaled))
    if rival := estimand.rival:  # an answer that the rival lacks keeps its own error
        wider = np.hypot(np.linalg.norm(rival.gradient, axis=1), estimate - rival.value)
        se = np.where(np.isnan(wider) | (se == 0), se, wider)
    t[..., nonzero] = (estimate - values)[..., nonzero] / se[..., nonzero]
    estimate[..., unknown] = se[..., unknown] = np.nan
    df, t = np.where(estimand.is_vague, np.nan, [df, t])
    return TTest(estimate, se, df, t, t_pvalue(t, df))


def _working_rows(distribution: CoefDistribution, rows: Array) -> Array:
    """``rows`` in working coordinates; exactly zero if the model's restrictions make them zero."""
    L = rows @ distribution.to_design
    if distribution.free is not None:
        L[~_free_part(rows, distribution.free).any(axis=1)] = 0
    return L


def _free_part(rows: Array, free: Array) -> Array:
    """``rows`` on the free coefficients, with rounding errors set to zero.

    This uses design coordinates, since in working ones a rounding error can look like a real
    direction.
    """
    part = rows @ free
    return part * (np.abs(part) > 1e-11 * (np.abs(rows) @ np.abs(free)))


def estimable_part(hypothesis: Hypothesis, lost: Array | None) -> Hypothesis:
    """The part that the data can estimate, of a hypothesis that rows are zero."""
    if lost is None or not is_unknown(hypothesis.rows, lost).any():
        return hypothesis
    rows = null_space((hypothesis.rows @ lost).T, 1e-9).T @ hypothesis.rows
    is_nonzero = np.abs(rows) > 1e-11 * np.abs(hypothesis.rows).max(axis=0)
    return zero_hypothesis(rows * is_nonzero, independent=True)


def _without_implied(distribution: CoefDistribution, hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis without the constraints that the model already imposes."""
    if distribution.free is None:
        return hypothesis
    L = _free_part(hypothesis.rows, distribution.free)
    keep = independent_rows(L, 1e-9) if len(L) else np.zeros(0, int)
    values = hypothesis.values
    if values.any() and len(independent_rows(np.c_[L, values], 1e-9)) > len(keep):
        raise ModelError(
            "The constraints contradict the common baseline.", "Remove or correct one."
        )
    return Hypothesis(hypothesis.rows[keep], values[keep], hypothesis.stated)


def f_test(distribution: CoefDistribution, hypothesis: Hypothesis) -> FTest:
    """The test is NaN if it is not estimable, and also has 0 df if the model implies it."""
    if is_unknown(hypothesis.rows, distribution.lost).any():
        return FTest(np.nan, len(hypothesis.rows), np.inf, np.nan, np.nan)
    hypothesis = _without_implied(distribution, hypothesis)
    rank = len(hypothesis.rows)
    if rank == 0:
        return FTest(np.nan, 0, np.inf, np.nan, np.nan)
    # With many groups, most coefficients appear in no row, and skipping them saves time.
    used = hypothesis.stated.any(axis=0) | hypothesis.rows.any(axis=0)
    to_design = distribution.to_design[used]
    working = hypothesis.rows[:, used] @ to_design
    involved = np.flatnonzero(working.any(axis=0))
    basis, R = np.linalg.qr(working[:, involved].T)
    departure = distribution.coef[..., involved] @ basis
    if hypothesis.values.any():
        departure = departure - np.linalg.solve(R.T, hypothesis.values)
    T = whitener(basis.T @ distribution.reference[..., involved[:, None], involved] @ basis)
    L, z = np.zeros((*T.shape[:-1], working.shape[1])), T @ departure[..., None]
    L[..., involved] = T @ basis.T
    if distribution.cov is not distribution.reference:
        values, vectors = np.linalg.eigh(L @ distribution.cov @ transpose(L))
        singular = values[..., :1] <= 1e-12 * values[..., -1:]  # a sandwich from too few subjects
        z = transpose(vectors) @ z / np.sqrt(np.where(singular, np.nan, values))[..., None]
    wald = (transpose(z) @ z)[..., 0, 0]
    if rank == 1:
        scale, m = np.array(1.0), _degrees_of_freedom(distribution.row_variances(L)[..., 0])
    else:
        scale, m = distribution.f_reference(L, hypothesis.stated[:, used] @ to_design)
    m = _whole_if_exact(m)
    # Below one degree of freedom, an approximate F distribution has no meaning.
    f, m = np.where(m < 1, np.nan, scale * wald / rank)[()], np.where(m < 1, np.nan, m)
    return FTest(f, rank, m, f_pvalue(f, rank, m), wald)


def warn_of_few_df(df: Array) -> None:
    """Below 2 degrees of freedom t has no variance, and an approximate one means little."""
    if (df < 2).any():
        warn(
            "The subjects are so few that a test or interval has less than 2 degrees of freedom, "
            "and says next to nothing. It cannot show that the groups are alike.",
            "To compare the groups, use permutation_test(). Narrower intervals need more subjects, "
            "or a simpler model.",
        )


def warn_of_unknown(estimates: Array) -> None:
    if np.isnan(estimates).any():
        warn("Some estimates need a cell that has no data, and so are NaN.", EMPTY_CELL)


def warn_if_undefined(row: list[float]) -> list[float]:
    """Pass on a row of ``F_COLUMNS``, with a warning if its test is NaN or has very few df."""
    warn_of_few_df(np.array(row[2:3]))
    if np.isnan(row[0]) and row[2:3] == [np.inf]:
        cause = "needs a cell that has no data" if row[1] else "has nothing left to test"
        warn(f"A hypothesis {cause}, so its test is NaN.", EMPTY_CELL if row[1] else "")
    elif np.isnan(row[0]):
        warn(
            f"There are too few subjects to test {row[1]} constraints at once, so that test is "
            "NaN.",
            "Compare groups by permutation_test(); or test one quantity, such as contrast('auc') "
            "or contrast('change'); or fit a lower degree.",
        )
    return row


def f_table(rows: list[list[float]], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        list(map(warn_if_undefined, rows)), index, F_COLUMNS, None if rows else float
    )


def _results(**fields: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    return ContrastResults(**fields)


def t_results(
    design: Design, distribution: CoefDistribution, constraints: Constraints
) -> ContrastResults:
    L, values = read_constraints(design, constraints)
    test = t_test(distribution, design_rows(design, L), values)
    warn_of_few_df(test.df)
    warn_of_unknown(test.estimate)
    df = test.df if len(L) > 1 else float(test.df[0])
    results = _results(effect=test.estimate, t=test.tvalue, sd=test.se, df_denom=df)
    results.pvalue = np.squeeze(test.pvalue)
    return results


def _joint(design: Design, distribution: CoefDistribution, constraints: Constraints) -> FTest:
    hypothesis = joint_hypothesis(design, *read_constraints(design, constraints))
    return f_test(distribution, hypothesis)


def f_results(
    design: Design, distribution: CoefDistribution, constraints: Constraints
) -> ContrastResults:
    f, df_num, df_denom, pvalue = warn_if_undefined(_joint(design, distribution, constraints).row())
    results = _results(F=f, df_num=df_num, df_denom=df_denom)
    results.pvalue = pvalue  # SciPy's F has none at infinite degrees of freedom
    return results


def wald_results(
    design: Design, distribution: CoefDistribution, constraints: Constraints
) -> ContrastResults:
    test = _joint(design, distribution, constraints)
    rank = test.df_num
    # A chi-squared test has no denominator df to warn of, but infinity tells why a test is NaN.
    warn_if_undefined([test.wald, rank, np.inf] if np.isinf(test.df_denom) else [test.wald, rank])
    return _results(
        statistic=float(test.wald), df_denom=rank, distribution="chi2", dist_args=(rank,)
    )
