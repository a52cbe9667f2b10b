"""Means for new rows, with intervals for the mean and for a new subject's value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agcm.fitting.fit import Fit
from agcm.inference.tests import t_quantile, t_test
from agcm.linalg import Array
from agcm.mean.newdata import NewRows


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The result of ``AGCMResults.get_prediction``."""

    _fit: Fit
    _rows: NewRows

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each row; NaN where a row lacks something that its mean needs."""
        return on_input_rows({"mean": self._rows.D @ self._fit.coef}, self._rows)["mean"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each mean with its confidence interval, and an interval for a new subject's value.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            statsmodels' columns: ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        D, same = np.unique(self._rows.D, axis=0, return_inverse=True)
        test = t_test(self._fit.distribution, D).columns(alpha)
        mean, se, lower, upper = (
            test[c][same.ravel()] for c in ("estimate", "se", "lower", "upper")
        )
        variance, relative = _marginal_variances(self._fit, self._rows)
        margin = critical_value(self._fit, relative, alpha) * np.sqrt(se**2 + variance)
        columns = {"mean": mean, "mean_se": se, "mean_ci_lower": lower, "mean_ci_upper": upper}
        columns |= {"obs_ci_lower": mean - margin, "obs_ci_upper": mean + margin}
        return on_input_rows(columns, self._rows)

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._rows.index):,} rows; see summary_frame()>"


def on_input_rows(columns: dict[str, Array], rows: NewRows) -> pd.DataFrame:
    values = np.full((len(rows.index), len(columns)), np.nan)
    values[rows.positions] = np.column_stack(list(columns.values()))
    return pd.DataFrame(values, rows.index, list(columns))


def critical_value(fit: Fit, relative: Array, alpha: float) -> Array:
    """The t quantile for a variance whose estimate has this relative variance."""
    known = fit.distribution.is_known
    return t_quantile(np.full(len(relative), np.inf) if known else 2 / relative, alpha)


def _marginal_variances(fit: Fit, rows: NewRows) -> Array:
    """Σ_tt and its estimate's relative variance; between visits, interpolated if need be."""
    covariance, visits = fit.covariance, fit.design.panel.schedule.times
    by_visit = covariance.structure.needs_visits
    times = visits if by_visit else np.unique(rows.time)
    at = np.where(rows.visit >= 0, visits[rows.visit], rows.time) if by_visit else rows.time
    each = np.arange(len(times))[:, None]
    slots = covariance.structure.occasions(each[:, 0], times).slots(each, each < 0)
    strata, out = covariance.strata_of(rows.group), np.empty((2, len(at)))
    for stratum in np.unique(strata):
        v, W = np.ones(each.shape), np.zeros((len(times), 1, 1))
        parts = (
            covariance.on(slots, stratum)[:, 0, 0],
            fit.estimate.plug_in_error(slots, stratum, v, W)[0],
        )
        own, rising = strata == stratum, np.argsort(times)
        out[:, own] = [np.interp(at[own], times[rising], part[rising]) for part in parts]
    return out
