"""Means and prediction intervals for new rows, and forecasts of a subject's future.

A forecast's error is v′y, where v is 1 at the future row and −Σ_oo⁻¹Σ_om at the observed ones. Its
variance has three parts: v′Σv, the uncertainty of the mean v′Dβ̂, and what estimating Σ adds, which
is counted twice because v′Σ̂v is too small by as much (Prasad and Rao, 1990).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from agcm import limits
from agcm.data.table import Table, name_rows
from agcm.design.newdata import NewRows, read_histories
from agcm.errors import DataError, ModelError
from agcm.estimation.patterns import Grid
from agcm.inference.fit import Fit
from agcm.inference.hypotheses import t_quantile, t_test
from agcm.linalg import Array, transpose, whitener
from agcm.wording import listing


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The result of ``AGCMResults.get_prediction``."""

    _fit: Fit
    _rows: NewRows

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each row; NaN where a row lacks something that its mean needs."""
        return _labelled({"mean": self._rows.D @ self._fit.coef}, self._rows)["mean"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each mean with its confidence interval, and an interval for a new subject's value."""
        D, same = np.unique(self._rows.D, axis=0, return_inverse=True)
        test = t_test(self._fit.uncertainty, D).columns(alpha)
        mean, se, lower, upper = (
            test[c][same.ravel()] for c in ("estimate", "se", "lower", "upper")
        )
        variance, relative = _marginal_variances(self._fit, self._rows)
        margin = _critical(self._fit, relative, alpha) * np.sqrt(se**2 + variance)
        columns = {"mean": mean, "mean_se": se, "mean_ci_lower": lower, "mean_ci_upper": upper}
        columns |= {"obs_ci_lower": mean - margin, "obs_ci_upper": mean + margin}
        return _labelled(columns, self._rows)

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._rows.index):,} rows; see summary_frame()>"


def _labelled(columns: dict[str, Array], rows: NewRows) -> pd.DataFrame:
    values = np.full((len(rows.index), len(columns)), np.nan)
    values[rows.positions] = np.column_stack(list(columns.values()))
    return pd.DataFrame(values, rows.index, list(columns))


def _critical(fit: Fit, relative: Array, alpha: float) -> Array:
    """The t quantile for a variance whose estimate has this relative variance."""
    known = fit.uncertainty.is_known
    return t_quantile(np.full(len(relative), np.inf) if known else 2 / relative, alpha)


def _marginal_variances(fit: Fit, rows: NewRows) -> Array:
    """Σ_tt and its estimate's relative variance; between visits, interpolated if need be."""
    covariance, visits = fit.estimate.covariance, fit.design.panel.schedule.times
    by_visit = covariance.structure.uses == "visits"
    times = visits if by_visit else np.unique(rows.time)
    at = np.where(rows.visit >= 0, visits[rows.visit], rows.time) if by_visit else rows.time
    slots = np.arange(len(times))[:, None]
    grid = Grid(slots, times[:, None], np.zeros(slots.shape, bool))
    strata, out = covariance.strata(rows.group), np.empty((2, len(at)))
    for stratum in np.unique(strata):
        v, W = np.ones(slots.shape), np.zeros((len(times), 1, 1))
        parts = (
            covariance.on(grid, stratum)[:, 0, 0],
            fit.estimate.plug_in_error(grid, stratum, v, W)[0],
        )
        own, rising = strata == stratum, np.argsort(times)
        out[:, own] = [np.interp(at[own], times[rising], part[rising]) for part in parts]
    return out


def forecast(fit: Fit, table: Table, alpha: float) -> pd.DataFrame:
    new, order, subject, response = read_histories(fit.design, table)
    if not np.isnan(response).any():
        raise DataError(
            f"There is nothing to forecast: no {fit.design.panel.response} is missing.",
            "Add a row for each subject and time to forecast, with NaN as its response.",
        )
    _check_covariance_exists(fit, new)
    y, subject = response[new.positions], subject[new.positions]
    past, future = order[~np.isnan(y[order])], np.flatnonzero(np.isnan(y))
    first = np.searchsorted(subject[past], subject[future])
    lengths = np.searchsorted(subject[past], subject[future], side="right") - first
    if lengths.max(initial=0) > limits.OBSERVATIONS_PER_SUBJECT:
        raise DataError(
            f"A subject has {lengths.max():,} observed rows, and the limit is "
            f"{limits.OBSERVATIONS_PER_SUBJECT:,}.",
            "Keep the most recent ones.",
        )
    covariance, out = fit.estimate.covariance, np.full((3, len(y)), np.nan)
    strata = covariance.strata(new.group[future])
    for length, stratum in np.unique(np.column_stack([lengths, strata]), axis=0):
        alike = np.flatnonzero((lengths == length) & (strata == stratum))
        cells = len(alike) * (length + 1) * (fit.design.size + (length + 1) * covariance.theta.size)
        for chunk in np.array_split(alike, min(len(alike), 1 + cells // limits.CHUNK_CELLS)):
            slots = np.column_stack([past[first[chunk, None] + np.arange(length)], future[chunk]])
            out[:, future[chunk]] = _forecast_last_slot(fit, new, y, slots, stratum)
    mean, se, relative = out
    margin = _critical(fit, relative, alpha) * se
    columns = {"mean": mean, "se": se, "lower": mean - margin, "upper": mean + margin}
    return _labelled(columns, new)[np.isnan(response)]


def _check_covariance_exists(fit: Fit, new: NewRows) -> None:
    structure, panel = fit.estimate.covariance.structure, fit.design.panel
    if structure.uses == "visits" and (new.visit < 0).any():
        raise ModelError(
            f"cov_struct={structure.name!r} has correlations only between the visits "
            f"({listing(panel.schedule.labels, 12)}), and the {panel.visit_name} in "
            f"{name_rows(new.index, new.positions[new.visit < 0])} is none of them.",
            "To forecast at any time, fit with cov_struct='random_slope' or 'exp'.",
        )


def _forecast_last_slot(fit: Fit, new: NewRows, y: Array, slots: Array, stratum: int) -> Array:
    observed = ~np.isnan(y[slots])
    grid = Grid(new.visit[slots], new.time[slots], observed)
    sigma = fit.estimate.covariance.on(grid, stratum)
    try:
        T = whitener(sigma)
    except np.linalg.LinAlgError:
        raise DataError(
            "The fitted covariance is singular for the subjects of "
            f"{name_rows(new.index, new.positions[slots[:, -1]])}.",
            "Check that none has two rows at one visit, or more rows than any subject in the fit.",
        ) from None
    v, past = T[:, -1] / T[:, -1, -1:], T[:, :-1]
    relative, added = fit.estimate.plug_in_error(grid, stratum, v, transpose(past) @ past)
    row = np.einsum("gs,gsk->gk", v, new.D[slots])
    mean = row @ fit.coef - (v * np.nan_to_num(y[slots])).sum(axis=1)
    L = row @ fit.estimate.to_design
    variance = T[:, -1, -1] ** -2 + (L @ fit.uncertainty.cov * L).sum(axis=1) + 2 * added
    return np.array([mean, np.sqrt(variance), relative])
