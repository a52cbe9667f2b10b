"""An imputation from start to finish, and the delta at which its conclusion changes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.table import Table
from agcm.design.formula.transforms import inverse_of
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import known_part, require_formula
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError, warn
from agcm.fitting.checks.spread import unequal_spread
from agcm.fitting.fit import Fit
from agcm.questions.inference.contrasts import Contrasts
from agcm.studies.imputation.all_visits import AllVisits
from agcm.studies.imputation.ancova import ancova_for
from agcm.studies.imputation.imputer import Events, Imputer, read_delta, read_events
from agcm.studies.imputation.pooling import Jackknife, Rubin
from agcm.support import limits
from agcm.support.arguments import Seed, check_count, check_jobs, check_option, check_rng
from agcm.support.linalg import Array
from agcm.support.wording import count, listing

DEFAULT_REPS = 200


@dataclass(frozen=True, eq=False)
class Imputation:
    """``design`` is the ANCOVA's, and ``deltas`` has one for each group.

    The last two fields say which of the fit's remedies carried over to the imputation.
    """

    fit: Fit
    all_visits: AllVisits
    events: Events
    design: Design
    inference: str
    pooling: Jackknife | Rubin
    deltas: Array
    uses_visit_means: bool
    is_robust: bool

    @cached_property
    def distribution(self) -> CoefDistribution:
        return self.distribution_at(self.deltas)

    def distribution_at(self, deltas: Array) -> CoefDistribution:
        distribution = self.pooling.distribution(deltas)
        if self.design.restrictions:
            distribution.free = self.design.restrictions.basis
        return distribution

    @property
    def imputed(self) -> Array:
        return np.isnan(self.all_visits.Y)

    def data(self) -> pd.DataFrame:
        completed = self.pooling.completed(self.deltas)
        frame, design = self.all_visits.frame, self.fit.design
        response = require_formula(design, "imputation").written_response
        offset = known_part(design, Table(frame), np.arange(len(frame)))
        values = (completed.reshape(-1, len(frame)) + offset).ravel()
        frame = frame.take(np.tile(np.arange(len(frame)), len(completed))).reset_index(drop=True)
        if taken := [name for name in ("imputed", "imputation") if name in frame]:
            raise ModelError(f"The data already have a column {listing(taken)}.", "Rename it.")
        if inverse := inverse_of(response):
            frame[Table(frame).find(response.variables[0].name)] = inverse(values)
        else:
            frame[response.label] = values
        numbers = np.arange(1, len(completed) + 1).repeat(self.imputed.size)
        frame = frame.assign(imputed=np.tile(self.imputed.ravel(), len(completed)))
        return frame.assign(imputation=numbers) if self.inference == "rubin" else frame


def impute(
    fit: Fit,
    strategy: str,
    reference: Hashable,
    delta: float | Mapping[Any, float],
    events: pd.DataFrame | None,
    inference: str,
    reps: int,
    rng: Seed,
    n_jobs: int | None,
) -> Imputation:
    if fit.design.needs_alternation:
        raise ModelError(
            "Imputation needs responses that are jointly normal, which they are not with curve= or "
            "variance='fitted'.",
            "Leave that out, and use degree='saturated' in place of a curve.",
        )
    check_option("inference", inference, ("jackknife", "rubin"))
    reps, n_jobs, generator = check_count("reps", reps, 2), check_jobs(n_jobs), check_rng(rng)
    all_visits, groups = AllVisits(fit), fit.design.groups
    subject_events = read_events(all_visits, strategy, events)
    reference = groups.reference if reference is None else reference
    base = None if reference is None else groups.position(reference, "reference")
    if base is None and {strategy, *subject_events.strategy} != {"mar"}:
        raise ModelError(
            "A reference-based strategy needs the group to refer to.",
            f"Name one of {listing(groups.keys)} with reference=.",
        )
    deltas, design = read_delta(delta, groups, base), all_visits.ancova()
    design = replace(design, groups=replace(design.groups, reference=reference))
    # A curve that misses the means would pass its misses on to the imputed values.
    model = fit.visit_means or fit
    is_robust = not fit.distribution.trusts_covariance and bool(unequal_spread(fit).ratio)
    imputer = Imputer(model, all_visits, subject_events, base)
    ancova = ancova_for(design, is_robust)
    shifted = subject_events.after & np.isnan(all_visits.Y)
    if design.common_baseline:
        shifted[:, 0] = False
    pooling: Jackknife | Rubin
    if inference == "jackknife":
        if rng is not None or reps != DEFAULT_REPS:
            warn("The jackknife draws nothing, so reps and rng are for inference='rubin' only.")
        pooling = Jackknife(imputer, ancova, shifted, all_visits.subjects, n_jobs)
    else:
        limits.check_values(reps * all_visits.Y.size, "Use fewer reps.")
        seeds = np.random.SeedSequence(generator.integers(2**62, size=2).tolist()).spawn(reps)
        pooling = Rubin(imputer, ancova, shifted, seeds, n_jobs)
    if pooling.redrawn:
        warn(f"{count(pooling.redrawn, 'bootstrap sample')} had no fit, and had to be drawn again.")
    return Imputation(
        fit,
        all_visits,
        subject_events,
        design,
        inference,
        pooling,
        deltas,
        model is not fit,
        is_robust,
    )


class Tipping:
    """Varies one group's delta at a time, while the other groups keep theirs."""

    def __init__(self, imputation: Imputation, at: object, alpha: float) -> None:
        design, self._imputation, self._alpha = imputation.design, imputation, alpha
        if design.groups.reference is None:
            raise ModelError(
                "A tipping point is of a contrast with the reference group.",
                "Name it with reference= in impute().",
            )
        self.contrasts = Contrasts(design, at=design.panel.schedule.times[-1] if at is None else at)
        if len(self.contrasts.times) > 1:
            raise ModelError("A tipping point is for one time.", "Give at= one.")
        self._unit = float(np.nanstd(imputation.all_visits.Y))

    def _columns(self, row: int, delta: float) -> dict[str, float]:
        deltas = self._imputation.deltas.copy()
        deltas[self.contrasts.cells[row]] = delta
        columns = self.contrasts.columns(self._imputation.distribution_at(deltas), self._alpha)
        return {name: float(values[row]) for name, values in columns.items()}

    def _end(self, row: int, end: str, delta: float) -> float:
        return self._columns(row, delta)[end]

    def _nearest(self, row: int) -> float:
        """Search outwards from zero for the delta at which an end of the interval changes sign."""
        from scipy.optimize import brentq

        at_zero, inner = self._columns(row, 0), 0.0
        for outer in self._unit * 1.5 ** np.arange(-8, 18):
            roots = [
                brentq(partial(self._end, row, end), sign * inner, sign * outer, xtol=1e-10 * outer)
                for sign in (1, -1)
                for end, value in self._columns(row, sign * outer).items()
                if end in ("lower", "upper") and value * at_zero[end] <= 0
            ]
            if roots:
                return min(roots, key=abs)
            inner = outer
        return np.nan

    def points(self) -> pd.Series:
        index = self._imputation.design.groups.index()[self.contrasts.cells]
        points = pd.Series(list(map(self._nearest, range(len(index)))), index, name="delta")
        if points.isna().any():
            warn(
                f"There is no tipping point for {listing(index[points.isna()])}: the conclusion "
                "stays the same whatever is added to the imputed values.",
                "plot_tipping() shows how the p-value moves.",
            )
        return points

    def curves(self, points: Array) -> pd.DataFrame:
        """Each contrast over deltas from a little before zero to beyond the tipping points."""
        known = np.append(points[np.isfinite(points)], [0])
        reach = 0.5 * np.ptp(known) or 2 * self._unit
        deltas = np.linspace(known.min() - reach, known.max() + reach, 41)
        return pd.DataFrame(
            {"group": g, "time": delta, "smooth": True} | self._columns(row, delta)
            for row, g in enumerate(self.contrasts.cells)
            for delta in deltas
        )
