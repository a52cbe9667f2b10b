"""Means for new rows, with intervals for the mean and for a new subject's value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcm.data.table import Table
from agcm.design.mean.newdata import NewRows, known_part, own_rows, read_new_rows
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.working import is_unknown
from agcm.errors import AGCMError, DataError, held_warnings, outcome, warn
from agcm.fitting.checks.misses import Misses
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import (
    Adjustment,
    NewOccasions,
    PredictedEffects,
    Units,
    check_level,
    effects_of,
    new_occasions,
    read_units,
)
from agcm.fitting.prediction.tangents import averaged, linearised, predicted_effects
from agcm.fitting.prediction.unit_errors import STEP, UnitErrors, moved_covariances
from agcm.pickling import Versioned
from agcm.questions.inference.tests import t_quantile, t_test, warn_of_few_df, warn_of_unknown
from agcm.support import limits
from agcm.support.linalg import Array, distinct_rows


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Versioned):
    """The result of ``AGCMResults.get_prediction``."""

    _fit: Fit
    _rows: NewRows
    _adjustment: Adjustment | None = None
    _units: tuple[NewOccasions, Units] | None = None
    # After a search, the largest candidate's prediction, from which the errors come.
    _largest: Prediction | None = None

    @property
    def _known(self) -> int:
        """How many of the last columns of random effects are in the mean."""
        pairs = (
            zip(self._fit.covariance.structure.levels, self._units[1], strict=True)
            if self._units
            else ()
        )
        return sum(level.width for level, unit in pairs if unit is not None)

    @property
    def _offset(self) -> Array | float:
        """What the mean has beside its linear part."""
        rows = self._rows
        return rows.offset + known_part(self._fit.design, rows.table, rows.positions)

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of each row; NaN where a row lacks something that its mean needs."""
        adjusted, coef = self._adjustment, self._fit.coef
        mean = adjusted.D @ coef + adjusted.offset if adjusted else self._rows.D @ coef
        mean += self._offset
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
        fit, (mean, se, df, variance, relative) = self._fit, self._moments()
        if self._largest:
            other, se, df, variance, relative = self._largest._moments()
            fit, se = self._largest._fit, np.hypot(se, mean - other)
        warn_of_few_df(df)
        half = np.where(se == 0, 0, t_quantile(df, alpha) * se)
        lower, upper = mean - half, mean + half
        margin = critical_value(fit, relative, alpha) * np.sqrt(se**2 + variance)
        columns = {"mean": mean, "mean_se": se, "mean_ci_lower": lower, "mean_ci_upper": upper}
        columns |= {"obs_ci_lower": mean - margin, "obs_ci_upper": mean + margin}
        return on_input_rows(columns, self._rows)

    def _moments(self) -> tuple[Array, Array, Array, Array, Array]:
        """The means with their errors and df; a new value's variance, and its relative variance."""
        fit, rows = self._fit, self._rows
        variance, relative = _variances(fit, rows, self._known, fit.covariance)
        first, same = distinct_rows(rows.D)
        test = t_test(fit.distribution, rows.D[first])
        mean, se, df = test.estimate[same], test.se[same], test.df[same]
        if self._adjustment and self._units:
            errors = UnitErrors(fit, rows.D, *self._units, self._adjustment)
            known = np.where(is_unknown(rows.D, fit.design.lost), np.nan, 1)
            mean = (self._adjustment.D @ fit.coef + self._adjustment.offset) * known
            se, df = np.sqrt(errors.squared) * known, errors.df(df) * known
            of_value = errors.sampling_variance(self._changes_in(variance))
            with np.errstate(divide="ignore", invalid="ignore"):
                relative = np.minimum(of_value / (se**2 + variance) ** 2, relative)
        return mean + self._offset, se, df, variance + _squared_misses(fit, rows), relative

    def _changes_in(self, variance: Array) -> Array:
        """The slopes of a new value's variance along the directions of ``unit_errors``."""
        fit, rows = self._fit, self._rows
        with held_warnings():
            moved = [_variances(fit, rows, self._known, c)[0] for c in moved_covariances(fit)]
        return (np.array(moved) - variance) / STEP

    def __repr__(self) -> str:
        return f"<Prediction for {len(self._rows.index):,} rows; see summary_frame()>"


def on_input_rows(columns: dict[str, Array], rows: NewRows) -> pd.DataFrame:
    """A frame with the user's index, and NaN in the rows that could not be used."""
    values = np.full((len(rows.index), len(columns)), np.nan)
    values[rows.positions] = np.column_stack(list(columns.values()))
    return pd.DataFrame(values, rows.index, list(columns))


def critical_value(fit: Fit, relative: Array, alpha: float) -> Array:
    """The t quantile for a variance whose estimate has this relative variance."""
    known = fit.distribution.is_known
    return t_quantile(np.full(len(relative), np.inf) if known else 2 / relative, alpha)


def predict(
    fit: Fit, table: Table | None, level: str, effects: Callable[[], PredictedEffects]
) -> Prediction:
    """For the rows of a table, or else the model's own."""
    prediction = _predict(fit, table, level, effects)
    if not fit.allowance:
        return prediction
    largest = fit.allowance.for_errors
    with held_warnings():  # the chosen model has given them
        wider = outcome(_predict, largest, table, level, lambda: PredictedEffects(largest))
        if isinstance(wider, AGCMError):  # it has no random effects, where the chosen model has
            wider = _predict(largest, table, "population", effects)
    return replace(prediction, _largest=wider)


def _predict(
    fit: Fit, table: Table | None, level: str, effects: Callable[[], PredictedEffects]
) -> Prediction:
    rows = own_rows(fit.design) if table is None else read_new_rows(fit.design, table)
    warn_of_unknown(np.where(is_unknown(rows.D, fit.design.lost), np.nan, 0))
    if check_level(fit, level, "population", "average") == "population":
        return Prediction(fit, linearised(fit, rows))
    if level == "average":
        return Prediction(fit, averaged(fit, rows))
    if level != "subject" or not fit.design.clusters:
        effects_of(fit, level)  # raises if there are none
    units = read_units(fit, rows, level)
    rows = linearised(fit, rows, predicted_effects(fit, units))
    new = new_occasions(fit, rows, effects_only=True)
    return Prediction(fit, rows, effects().for_units(rows.D, new, units), (new, units))


def _squared_misses(fit: Fit, rows: NewRows) -> Array:
    """What a new value's variance about a curve has, beyond its variance about the visit means.

    The Σ of least squares is about those means. That of any other fit is about its curves.
    """
    squares, times = np.zeros(len(rows.time)), fit.design.panel.schedule.times
    if fit.visit_means and fit.estimate.spec.method == "ols":
        for g, misses in enumerate(Misses(fit).mean):
            squares[rows.group == g] = np.interp(rows.time[rows.group == g], times, misses**2)
    return squares


def _variances(fit: Fit, rows: NewRows, known: int, covariance: Covariance) -> Array:
    """A new value's variance, given the last ``known`` effects, and the relative variance of that.

    A covariance by visit is interpolated between the visits.
    """
    structure = covariance.structure
    try:
        occasions, strata, roots = new_occasions(fit, rows)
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
        keys = np.column_stack(
            [strata, visit, rows.time, occasions.effects, occasions.scales, roots]
        )
        first, same = distinct_rows(keys)
        distinct = np.empty((2, len(first)))
        for stratum in np.unique(strata):
            chosen = np.flatnonzero(strata[first] == stratum)
            cells = len(chosen) * min(structure.size, limits.COEFFICIENTS)
            for part in limits.chunks(chosen, cells):
                each = first[part, None]
                slots = replace(occasions, visit=visit).slots(each, each < 0)
                v, W = np.ones(each.shape), np.zeros((len(each), 1, 1))
                distinct[1, part] = fit.estimate.plug_in_error(slots, stratum, v, W)[0]
                slots.effects[..., slots.effects.shape[-1] - known :] = 0
                distinct[0, part] = covariance.on(slots, stratum)[:, 0, 0]
        out += share * distinct[:, same]
    return np.array([out[0] / roots**2, out[1]])
