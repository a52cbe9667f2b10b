"""Forecasts of a subject's future.

A forecast's error is v′y, where v is 1 at the future row and −Σ_oo⁻¹Σ_om at the observed ones. Its
variance has three parts: v′Σv, the uncertainty of the mean v′Dβ̂, and what estimating Σ adds, which
is counted twice because v′Σ̂v is too small by as much (Prasad and Rao, 1990).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.table import Table, name_rows
from agcm.design.mean.newdata import NewRows, known_part, read_histories
from agcm.design.specify.source import ROW
from agcm.engine.covariance.slots import Occasions
from agcm.engine.working import is_unknown
from agcm.errors import AGCMError, DataError, ModelError, held_warnings, outcome, warn
from agcm.fitting.checks.misses import Misses
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import new_occasions
from agcm.fitting.prediction.intervals import critical_value, on_input_rows
from agcm.fitting.prediction.tangents import at_their_effects
from agcm.questions.inference.tests import warn_of_unknown
from agcm.support import limits
from agcm.support.linalg import Array, diagonal, transpose, whitener
from agcm.support.wording import listing

# With more observations than this, a subject's Σ is factored once for many of its forecasts.
LONG_PAST = 40


def forecast(fit: Fit, table: Table, alpha: float) -> pd.DataFrame:
    panel = fit.design.panel
    if ROW in panel.names.subject and panel.nobs == panel.n_subjects:
        raise ModelError(
            "A forecast uses a subject's own past, and in this model each row stands alone.",
            "Use get_prediction().",
        )
    rows, is_wanted, mean, se, critical = _forecasts(fit, table, alpha)
    if fit.allowance:
        with held_warnings():  # the chosen model has given them
            wider = outcome(_forecasts, fit.allowance.for_errors, table, alpha)
        if isinstance(wider, AGCMError):
            warn(
                "The forecasts' errors are NaN. To allow for the search they need the largest "
                f"candidate, which has no such forecast. {wider.cause}",
                "Name that covariance in select_degree().",
            )
            se = se * np.nan
        else:
            se, critical = np.hypot(wider.se, mean - wider.mean), wider.critical
    mean = mean + known_part(fit.design, table, rows.positions)
    columns = {"mean": mean, "se": se, "lower": mean - critical * se, "upper": mean + critical * se}
    return on_input_rows(columns, rows)[is_wanted]


class Forecasts(NamedTuple):
    """``is_wanted`` has an entry for each row of the input, and the rest for each usable one."""

    rows: NewRows
    is_wanted: Array
    mean: Array
    se: Array
    critical: Array


def _forecasts(fit: Fit, table: Table, alpha: float) -> Forecasts:
    new, order, subject, response = read_histories(fit.design, table)
    if not np.isnan(response).any():
        raise DataError(
            f"There is nothing to forecast: no {fit.design.response_name} is missing.",
            "Add a row for each subject and time to forecast, with NaN as its response.",
        )
    check_covariance_exists(fit, new)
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
    new = at_their_effects(fit, new, y, subject, past)
    has_past = np.isin(subject, subject[past])
    if fit.visit_means:
        new = replace(new, offset=new.offset + has_past * _misses(fit, fit.visit_means, new))
    covariance, out = fit.covariance, np.full((3, len(y)), np.nan)
    occasions, strata, roots = new_occasions(fit, new)
    new, y, strata = (
        replace(new, D=new.D * roots[:, None]),
        (y - new.offset) * roots,
        strata[future],
    )
    for length, stratum in np.unique(np.column_stack([lengths, strata]), axis=0):
        alike = np.flatnonzero((lengths == length) & (strata == stratum))
        alike = alike[np.argsort(first[alike], kind="stable")]
        width = fit.design.size + (length + 1) * min(covariance.params.size, limits.COEFFICIENTS)
        if length > LONG_PAST:
            subjects = np.split(alike, np.flatnonzero(np.diff(first[alike])) + 1)
            chunks = [
                targets[None, i : i + LONG_PAST]
                for targets in subjects
                for i in range(0, len(targets), LONG_PAST)
            ]
        else:
            chunks = limits.chunks(alike[:, None], len(alike) * (length + 1) * width)
        for chunk in chunks:
            rows = np.hstack([past[first[chunk[:, :1]] + np.arange(length)], future[chunk]])
            out[:, future[chunk].ravel()] = _forecast(fit, new, occasions, y, rows, length, stratum)
    mean, se = out[0] / roots + new.offset, out[1] / roots
    found = Forecasts(new, np.isnan(response), mean, se, critical_value(fit, out[2], alpha))
    if fit.visit_means:
        is_visit = (new.visit >= 0) & fit.design.attendance[new.group, new.visit]
        is_usable = has_past & is_visit & ~np.isin(subject, subject[past[~is_visit[past]]])
        _from_visit_means(fit.visit_means, table, alpha, found, is_usable)
    return found


def _misses(fit: Fit, visit_means: Fit, new: NewRows) -> Array:
    """How far the visit means lie above the curve, in straight lines between the visits."""
    design, misses = fit.design, np.zeros(len(new.time))
    gaps = Misses(fit).mean - Misses(visit_means).mean
    for g in np.unique(new.group):
        seen = np.flatnonzero(~np.isnan(gaps[g]))
        seen = seen[np.argsort(design.panel.schedule.times[seen])]
        rows = new.group == g
        misses[rows] = np.interp(new.time[rows], design.panel.schedule.times[seen], gaps[g, seen])
    return misses


def _from_visit_means(fit: Fit, table: Table, alpha: float, found: Forecasts, rows: Array) -> None:
    """Replace the forecasts of these usable rows, which are all at visits.

    A curve that misses the visit means would take its misses for the subject's own departures, and
    the covariance about it for that about the means.
    """
    positions = found.rows.positions[rows]
    if found.is_wanted[positions].any():
        with held_warnings():  # the model's own forecasts have given them
            better = _forecasts(fit, Table(table.frame.take(positions)), alpha)
        found.mean[rows], found.se[rows], found.critical[rows] = better[2:]


def check_covariance_exists(fit: Fit, new: NewRows) -> None:
    structure, panel = fit.covariance.structure, fit.design.panel
    if structure.needs_visits and (new.visit < 0).any():
        raise ModelError(
            f"{structure.label} has correlations only between the visits "
            f"({listing(panel.schedule.labels, 12)}), and the {panel.visit_name} in "
            f"{name_rows(new.index, new.positions[new.visit < 0])} is none of them.",
            "To forecast at any time, fit with cov_struct="
            + ("'exp'." if "random" in structure.model.labels else "'random_slope' or 'exp'."),
        )


def _forecast(
    fit: Fit, new: NewRows, occasions: Occasions, y: Array, rows: Array, n: int, stratum: int
) -> Array:
    """The forecasts, their standard errors, and the relative variances of their variances.

    Each row of ``rows`` has n observed rows, then one to forecast; or several, for one subject.
    """
    slots = occasions.slots(rows, ~np.isnan(y[rows]))
    sigma, ahead = fit.covariance.on(slots, stratum), rows.shape[1] - n
    W = np.zeros(sigma.shape)
    try:
        T = whitener(sigma[:, :n, :n]) if n else W[:, :0, :0]
        W[:, :n, :n] = transpose(T) @ T
        v = np.eye(rows.shape[1])[n:] - sigma[:, n:] @ W
        variance = (v @ sigma * v).sum(axis=-1).ravel()
        if not (variance > 1e-14 * diagonal(sigma)[:, n:].ravel()).all():
            raise np.linalg.LinAlgError
    except np.linalg.LinAlgError:
        raise DataError(
            "The fitted covariance is singular for the subjects of "
            f"{name_rows(new.index, new.positions[rows[:, -1]])}.",
            "Check that none has two rows at one visit, or more rows than any subject in the fit.",
        ) from None
    relative, added = fit.estimate.plug_in_error(slots, stratum, v.reshape(len(v) * ahead, -1), W)
    row = (v @ new.D[rows]).reshape(len(variance), -1)
    mean = row @ fit.coef - (v @ np.nan_to_num(y[rows])[..., None]).ravel()
    variance += fit.distribution.variances(row) + 2 * added
    unknown = np.where(is_unknown(row, fit.design.lost), np.nan, 0)
    warn_of_unknown(unknown)
    return np.array([mean, np.sqrt(variance), relative]) + unknown
