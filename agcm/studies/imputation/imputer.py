"""Missing values given the observed ones, under each subject's strategy.

Let m be a subject's mean curve in its group, r the curve that it would have in the reference group,
and k the last visit before its event:

    strategy             mean up to k    mean after k
    mar                  m               m
    jump-to-reference    m               r
    copy-reference       r               r
    copy-increments      m               r + m_k − r_k

At the visits where the mean is m, the covariance is that of the subject's group, A. Given those,
the other visits follow the reference group's, R. Together that is R + B (A − R) B′, where B is
the regression on those visits under R (Carpenter, Roger and Kenward 2013).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcm.data.groups import Groups
from agcm.data.labels import match_levels
from agcm.data.table import Table
from agcm.data.times import read_times, time_values
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.omission import Omissions
from agcm.errors import DataError, ModelError
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import strata_of
from agcm.studies.imputation.all_visits import AllVisits
from agcm.support.arguments import check_option, is_real
from agcm.support.linalg import Array, transpose
from agcm.support.wording import listing, show

STRATEGIES = ("mar", "jump-to-reference", "copy-reference", "copy-increments")


class Subjects(NamedTuple):
    """By visit, the rows that give their means, and their values, with zeros in the gaps.

    Those of one ``kind`` share a regression, so their conditional means are linear in D and Y.
    """

    kind: Array
    D: Array
    Y: Array


class Imputer:
    """The imputation model, prepared once for any weights of the subjects."""

    def __init__(
        self, fit: Fit, all_visits: AllVisits, events: Events, reference: int | None
    ) -> None:
        design, panel, structure = fit.design, fit.design.panel, fit.covariance.structure
        self.Y, self.seen, (n, p) = all_visits.Y, ~np.isnan(all_visits.Y), all_visits.Y.shape
        if structure.strata is not None and structure.strata is not design.groups:
            all_visits.fill_column(structure.strata.label)
        actual = all_visits.rows(design)
        as_reference = actual if reference is None else all_visits.rows(design, reference)
        self.group = actual.group[::p]
        departs = events.after & (events.strategy != "mar")[:, None]
        follows_group = ~departs & (events.strategy != "copy-reference")[:, None]
        if reference is not None and not follows_group.all():
            all_visits.warn_of_kept_treatment()
        self._D = _mean_rows(
            actual.D.reshape(n, p, -1), as_reference.D.reshape(n, p, -1), follows_group, events
        )

        by_group = bool(structure.covariates)
        strata = strata_of(structure, actual)
        reference_strata = (
            strata if reference is None else _in_reference(structure, reference)[strata]
        )
        if (
            structure.strata is not None
            and (reference_strata[::p][(~follows_group).any(axis=1)] < 0).any()
        ):
            raise ModelError(
                f"Some subjects' covariance, by {structure.strata.label}, is none of the reference "
                "group's, and that has several, so it is unclear which they would take.",
                "Use cov_by_group=True, or a column that has the same levels in every group.",
            )
        # Build each distinct Σ once: one per stratum, and per group if Σ has covariates.
        labels = [
            np.column_stack([codes, rows.group * by_group])[::p]
            for codes, rows in [
                (strata, actual),
                (np.where(reference_strata < 0, strata, reference_strata), as_reference),
            ]
        ]
        distinct, which = np.unique(np.vstack(labels), axis=0, return_inverse=True)
        members, times = design.group_of_rows, panel.schedule.times
        self._sigma_sources = [
            (s, structure.typical(np.arange(p), times, members == g).together())
            for s, g in distinct
        ]
        # Subjects with the same two Σs, switch of group and missing visits share one regression.
        mixed = follows_group | (len(distinct) == 1)
        classes, index = np.unique(
            np.column_stack([*which.reshape(2, n), mixed, self.seen]), axis=0, return_inverse=True
        )
        self._class, (self._group_sigma, self._reference_sigma) = index.ravel(), classes[:, :2].T
        self._from_group, self._observed = np.split(classes[:, 2:], 2, axis=1)

        # Values observed after a subject departs from its group's curve are left out of the fit.
        keep = ~departs[all_visits.in_fit[panel.subject], panel.visit]
        estimators, self._y = Estimators(design).observed_in(np.where(keep, fit.estimate.y, np.nan))
        self._in_model = all_visits.in_fit[np.logical_or.reduceat(keep, panel.starts[:-1])]
        spec = fit.estimate.spec
        self._spec = replace(spec, method="reml") if spec.is_closed_form else spec
        self._problem = estimators.problem(self._spec)
        self._start = fit.covariance if keep.all() and not spec.is_closed_form else None
        self._full_fit = None
        if not self.seen.all():
            self._full_fit = self._problem.maximise(self._y, self._spec, None, self._start)

    @property
    def subjects(self) -> Subjects:
        return Subjects(self._class, self._D, np.where(self.seen, self.Y, 0))

    def refit(self, weights: Array) -> LikelihoodEstimate | None:
        """The model fitted with these subject weights, or None if there is nothing to impute."""
        weights = weights[self._in_model]
        if self._full_fit is None or (weights == 1).all():
            return self._full_fit
        return self._problem.refit(self._full_fit, weights)

    def refits_without(self) -> Callable[[int], LikelihoodEstimate | None]:
        """A function from a subject to the model fitted without it."""
        omissions = Omissions(self._problem, self._full_fit) if self._full_fit else None
        positions = {subject: i for i, subject in enumerate(self._in_model.tolist())}
        return partial(_without, self._full_fit, omissions, positions)

    def complete(self, weights: Array, rng: np.random.Generator | None = None) -> Array:
        """Y with conditional means in its gaps, or with draws if there is an ``rng``."""
        return self.fill(self.subjects, self.refit(weights), rng)

    def fill(
        self,
        subjects: Subjects,
        estimate: LikelihoodEstimate | None,
        rng: np.random.Generator | None = None,
    ) -> Array:
        if estimate is None:
            return subjects.Y
        sigma, seen = self._covariances(estimate.covariance), self._observed[subjects.kind] == 1
        centre = subjects.D @ (estimate.to_design @ estimate.coef)
        if rng is not None:
            noise = rng.standard_normal((*centre.shape, 1))
            centre = centre + (np.linalg.cholesky(sigma)[subjects.kind] @ noise)[..., 0]
        residuals = np.where(seen, subjects.Y - centre, 0)[..., None]
        adjustment = (_regression(sigma, self._observed)[subjects.kind] @ residuals)[..., 0]
        return np.where(seen, subjects.Y, centre + adjustment)

    def _covariances(self, covariance: Covariance) -> Array:
        each = np.concatenate(
            [covariance.on(slots, stratum) for stratum, slots in self._sigma_sources]
        )
        A, R = each[self._group_sigma], each[self._reference_sigma]
        if len(each) == 1:
            return A
        B = _regression(R, self._from_group)
        return R + B @ (A - R) @ transpose(B)


def _without(
    full: LikelihoodEstimate | None, omissions: Omissions | None, positions: dict[int, int], i: int
) -> LikelihoodEstimate | None:
    return omissions.without(positions[i]) if omissions and i in positions else full


def _in_reference(structure: Structure, reference: int) -> Array:
    """For each stratum, the one that its subjects would be in if they were in the reference group.

    A stratum that occurs in the reference group is unchanged, as with strata by sex. Any other
    becomes the reference group's only stratum, as with strata by arm, or -1 if it has several.
    """
    every = np.arange(structure.n_strata)
    if structure.strata is None:
        return every
    present = np.unique(structure.strata.codes[structure.model.groups.codes == reference])
    return np.where(np.isin(every, present), every, present[0] if len(present) == 1 else -1)


def _mean_rows(actual: Array, as_reference: Array, follows_group: Array, events: Events) -> Array:
    """By subject and visit, the row that gives the mean."""
    before = (~events.after).sum(axis=1)
    keeps_gain = (events.strategy == "copy-increments") & (before > 0)
    gain = (actual - as_reference)[np.arange(len(actual)), before - 1] * keeps_gain[:, None]
    return np.where(follows_group[..., None], actual, as_reference + gain[:, None])


def _regression(sigma: Array, given: Array) -> Array:
    """The coefficients of every visit on the ``given`` ones."""
    rows = given[..., None] * sigma
    padded = rows * given[:, None] + np.eye(given.shape[1]) * (1 - given[:, None])
    return transpose(np.linalg.solve(padded, rows))


class Events(NamedTuple):
    """Whether each subject's visits are ``after`` its event, and its ``strategy``."""

    after: Array
    strategy: Array


def read_events(all_visits: AllVisits, strategy: str, events: pd.DataFrame | None) -> Events:
    (n, p), seen = all_visits.Y.shape, ~np.isnan(all_visits.Y)
    strategies = np.full(n, check_option("strategy", strategy, STRATEGIES), object)
    first = (seen * np.arange(1, p + 1)).max(axis=1) if events is None else np.full(n, p)
    if events is not None:
        subjects, visits, listed = _read_event_table(all_visits, events)
        first[subjects] = visits
        strategies[subjects] = [
            strategy if pd.isna(s) else check_option("strategy", s, STRATEGIES) for s in listed
        ]
    return Events(np.arange(p) >= first[:, None], np.where(first < p, strategies, "mar"))


def _read_event_table(
    all_visits: AllVisits, events: pd.DataFrame | None
) -> tuple[Array, Array, list[Any]]:
    panel = all_visits.design.panel
    if not isinstance(events, pd.DataFrame) or not Table(events).matches("time"):
        raise ModelError(
            "events must be a DataFrame that is indexed by subject, with a column 'time' for the "
            "first visit affected, and perhaps one for 'strategy'."
        )
    table = Table(events)
    others = [
        name for name in events if name not in table.matches("time") + table.matches("strategy")
    ]
    if others:
        raise ModelError(
            f"events has {listing(others)}, and takes only 'time' and 'strategy'.",
            "Subjects go in its index.",
        )
    subjects = np.array(match_levels(events.index.tolist(), all_visits.subjects.tolist()), int)
    wrong = (subjects < 0) | pd.Index(subjects).duplicated()
    if wrong.any():
        raise DataError(
            f"The index of events has {listing(events.index[wrong])}, which the data lack or which "
            "it has twice."
        )
    times = np.zeros(0)
    if len(events):
        times = time_values(read_times(table.column("time"), panel.scale)[0])
    visits = panel.schedule.locate(np.nan_to_num(times, nan=np.inf))
    if (visits < 0).any():
        raise DataError(
            f"The time in events is no visit for {listing(events.index[visits < 0])}.",
            f"Give the first visit affected, one of {listing(panel.schedule.times, 12)}.",
        )
    if not table.matches("strategy"):
        return subjects, visits, [None] * len(events)
    return subjects, visits, table.column("strategy").tolist()


def read_delta(delta: float | Mapping[Any, float], groups: Groups, reference: int | None) -> Array:
    """Each group's delta. A single number applies to every group but the reference."""
    given = groups.by_position(delta, "delta") if isinstance(delta, Mapping) else {0: delta}
    if not all(map(is_real, given.values())):
        raise ModelError(f"delta must be a number, or a dict of them by group, not {show(delta)}.")
    if isinstance(delta, Mapping):
        return np.array([given.get(g, 0) for g in range(len(groups))], float)
    if delta and reference is None and len(groups) > 1:
        raise ModelError(
            "One delta applies outside the reference group.",
            "Name it with reference=, or give a dict.",
        )
    return float(delta) * (np.arange(len(groups)) != reference)
