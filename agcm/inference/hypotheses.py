"""t and F tests of linear hypotheses, for every estimator and every type of covariance.

``f_test`` takes the batch axes of a two-stage estimate, so simulations run this same code.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from agcm import limits
from agcm.arguments import check_alpha
from agcm.design.constraints import Hypothesis
from agcm.errors import warn
from agcm.inference.uncertainty import Uncertainty
from agcm.linalg import Array, transpose, whitener

F_COLUMNS = ["fvalue", "df_num", "df_denom", "pvalue"]


class TTest(NamedTuple):
    """One entry for each row. A row of zeros is exactly zero: it has no test."""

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


def t_test(uncertainty: Uncertainty, rows: Array, values: Array | float = 0.0) -> TTest:
    """Test each of ``rows``, which are in design coordinates."""
    L = rows @ uncertainty.estimate.to_design
    estimate = L @ uncertainty.estimate.coef
    size = np.abs(L).max(axis=1)
    live = size > 0
    L = L[live] / size[live, None]
    se, (df, t) = np.zeros(len(rows)), np.full((2, len(rows)), np.nan)
    se[live] = size[live] * np.sqrt((L @ uncertainty.cov * L).sum(axis=1))
    L /= np.sqrt((L @ uncertainty.reference * L).sum(axis=1))[:, None]
    step = max(1, limits.CHUNK_CELLS // uncertainty.cells_per_row)
    A1 = [uncertainty.row_variances(L[start : start + step]) for start in range(0, len(L), step)]
    if A1:
        df[live] = _degrees_of_freedom(np.concatenate(A1))
    t[live] = (estimate - values)[live] / se[live]
    return TTest(estimate, se, df, t, t_pvalue(t, df))


def f_test(uncertainty: Uncertainty, hypothesis: Hypothesis) -> FTest:
    estimate, rank = uncertainty.estimate, len(hypothesis.rows)
    basis, R = np.linalg.qr((hypothesis.rows @ estimate.to_design).T)
    departure = estimate.coef @ basis
    if hypothesis.values.any():
        departure = departure - np.linalg.solve(R.T, hypothesis.values)
    T = whitener(basis.T @ uncertainty.reference @ basis)
    L, z = T @ basis.T, T @ departure[..., None]
    if uncertainty.cov is not uncertainty.reference:
        values, vectors = np.linalg.eigh(L @ uncertainty.cov @ L.T)
        singular = values[0] <= 1e-12 * values[-1]  # a sandwich from too few subjects
        z = vectors.T @ z / np.sqrt(np.nan if singular else values[:, None])
    wald = (transpose(z) @ z)[..., 0, 0]
    if rank == 1:
        scale, m = np.array(1.0), _degrees_of_freedom(uncertainty.row_variances(L)[..., 0])
    else:
        scale, m = uncertainty.f_reference(L, hypothesis.stated @ estimate.to_design)
    f, m = scale * wald / rank, _whole_if_exact(m)
    return FTest(f, rank, m, f_pvalue(f, rank, m), wald)


def warn_of_few_df(df: Array) -> None:
    """Below 2 degrees of freedom t has no variance, and an approximate one means little."""
    if (df < 2).any():
        warn(
            f"A test has only {np.nanmin(df):.2g} degrees of freedom, so its p-value and interval "
            "say next to nothing.",
            "Use a simpler cov_struct or mean, or more subjects.",
        )


def warn_if_undefined(row: list[float]) -> list[float]:
    warn_of_few_df(np.array(row[2:3]))
    if np.isnan(row[0]):
        warn(
            f"There are too few subjects to test {row[1]} constraints at once, so that test is "
            "NaN.",
            "Test fewer at a time, or use a simpler cov_struct or another cov_type.",
        )
    return row


def f_table(rows: list[list[float]], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(list(map(warn_if_undefined, rows)), index, F_COLUMNS)
