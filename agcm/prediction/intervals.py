"""Means for new rows, with intervals for the mean and for a new subject's value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcm import limits
from agcm.arguments import check_option
from agcm.errors import DataError, warn
from agcm.fitting.fit import Fit
from agcm.inference.tests import t_quantile, t_test, warn_of_unknown
from agcm.linalg import Array
from agcm.mean.newdata import NewRows
from agcm.mean.restrictions import is_unknown
from agcm.pickling import Versioned
from agcm.prediction.effects import LEVELS, Adjustment, PredictedEffects, effects_of
from agcm.prediction.new_covariance import new_occasions


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Versioned):
    """The result of ``AGCMResults.get_prediction``."""

    _fit: Fit
    _rows: NewRows
    _level: str = "population"
    _own: Adjustment | None = None

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each row; NaN where a row lacks something that its mean needs."""
        own, coef = self._own, self._fit.coef
        mean = own.D @ coef + own.offset if own else self._rows.D @ coef
        mean[is_unknown(self._rows.D, self._fit.design.lost)] = np.nan
        return on_input_rows({"mean": mean}, self._rows)["mean"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each mean with its confidence interval, and an interval for a new value.

        At the level of clusters or subjects, ``mean_se`` includes the error of their predicted
        effects, and the new value is one of that unit's.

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
        first, same = _distinct(self._rows.D)
        test = t_test(self._fit.distribution, self._rows.D[first]).columns(alpha)
        mean, se, df = (test[name][same] for name in ("estimate", "se", "df"))
        if self._own:
            mean = self._own.D @ self._fit.coef + self._own.offset + 0 * mean
            L = self._own.D @ self._fit.distribution.to_design
            se = (
                np.sqrt((L @ self._fit.distribution.cov * L).sum(axis=1) + self._own.variance)
                + 0 * mean
            )
        half = np.where(se > 0, t_quantile(df, alpha) * se, 0)
        lower, upper = mean - half, mean + half
        variance, relative = _variances(self._fit, self._rows, self._level)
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


def predict(
    fit: Fit, rows: NewRows, level: str, effects: Callable[[], PredictedEffects]
) -> Prediction:
    warn_of_unknown(np.where(is_unknown(rows.D, fit.design.lost), np.nan, 0))
    if check_option("level", level, LEVELS) == "population":
        return Prediction(fit, rows)
    if level == "cluster" or not fit.design.clusters:
        effects_of(fit, level)
    new = new_occasions(fit.covariance.structure, rows, effects_only=True)
    return Prediction(fit, rows, level, effects().adjustment(rows, new, level))


def _variances(fit: Fit, rows: NewRows, level: str) -> Array:
    """A new value's variance about the level's mean, and the relative variance of its estimate.

    A covariance by visit is interpolated between the visits.
    """
    covariance, structure = fit.covariance, fit.covariance.structure
    try:
        occasions, strata, roots = new_occasions(structure, rows)
    except DataError as failure:
        warn(f"Intervals for a new value are NaN. {failure.cause}", failure.advice)
        return np.full((2, len(rows.time)), np.nan)
    visits, sides = fit.design.panel.schedule.times, [(rows.visit, np.ones(len(roots)))]
    if structure.needs_visits and (rows.visit < 0).any():
        rising = np.argsort(visits)
        place = np.interp(rows.time, visits[rising], np.arange(len(visits)))
        place = np.where(rows.visit < 0, place, np.argsort(rising)[rows.visit])
        below, above = rising[np.floor(place).astype(int)], rising[np.ceil(place).astype(int)]
        sides = [(below, 1 - place % 1), (above, place % 1)]
    out = np.zeros((2, len(roots)))
    for visit, share in sides:
        keys = np.column_stack([strata, visit, rows.time, occasions.effects, occasions.scales])
        first, same = _distinct(keys)
        own = np.empty((2, len(first)))
        for stratum in np.unique(strata):
            some = np.flatnonzero(strata[first] == stratum)
            for part in np.array_split(
                some, 1 + len(some) * min(structure.size, limits.COEFFICIENTS) // limits.CHUNK_CELLS
            ):
                each = first[part, None]
                slots = replace(occasions, visit=visit).slots(each, each < 0)
                v, W = np.ones(each.shape), np.zeros((len(each), 1, 1))
                own[1, part] = fit.estimate.plug_in_error(slots, stratum, v, W)[0]
                if level == "subject":
                    slots = replace(slots, effects=0 * slots.effects)
                sigma = covariance.on if level == "population" else covariance.within
                own[0, part] = sigma(slots, stratum)[:, 0, 0]
        out += share * own[:, same]
    return np.array([out[0] / roots**2, out[1]])


def _distinct(rows: Array) -> tuple[Array, Array]:
    """An example of each distinct row, and which each row is. Hashing spares sorting them."""
    same = (
        pd.DataFrame(rows)
        .groupby(list(range(rows.shape[1])), sort=False, dropna=False)
        .ngroup()
        .to_numpy()
    )
    examples = np.empty(same.max() + 1, int)
    examples[same] = np.arange(len(same))
    return examples, same
