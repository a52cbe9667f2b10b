"""A whole imputation, and the delta at which its conclusion tips."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from agcm import limits
from agcm.arguments import check_count, check_jobs, check_option, check_rng
from agcm.data.table import Table
from agcm.errors import ModelError, warn
from agcm.fitting.fit import Fit
from agcm.formula.variables import inverse_of
from agcm.imputation.ancova import ancova_for
from agcm.imputation.imputer import Events, Imputer, read_delta, read_events
from agcm.imputation.pooling import Jackknife, Rubin
from agcm.imputation.roster import Roster
from agcm.inference.estimands import Contrasts
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.vcov.distribution import CoefDistribution
from agcm.wording import count, listing

USUAL_REPS = 200


@dataclass(frozen=True, eq=False)
class Imputation:
    """``design`` is the ANCOVA's, and ``deltas`` has one for each group."""

    fit: Fit
    roster: Roster
    events: Events
    design: Design
    inference: str
    pooling: Jackknife | Rubin
    deltas: Array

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
        return np.isnan(self.roster.Y)

    def data(self) -> pd.DataFrame:
        completed, frame, coding = (
            self.pooling.completed(self.deltas),
            self.roster.frame,
            self.design.coding,
        )
        assert coding is not None
        frame = frame.take(np.tile(np.arange(len(frame)), len(completed))).reset_index(drop=True)
        imputed, inverse = (
            np.tile(self.imputed.ravel(), len(completed)),
            inverse_of(coding.response),
        )
        taken = [name for name in ("imputed", "imputation") if name in frame]
        if taken:
            raise ModelError(f"The data already have a column {listing(taken)}.", "Rename it.")
        if inverse:
            frame[Table(frame).find(coding.response.variables[0].name)] = inverse(completed.ravel())
        else:
            frame[coding.response.label] = completed.ravel()
        numbers = np.arange(1, len(completed) + 1).repeat(self.imputed.size)
        frame = frame.assign(imputed=imputed)
        return frame.assign(imputation=numbers) if self.inference == "rubin" else frame


def impute(
    fit: Fit,
    strategy: str,
    reference: Any,
    delta: Any,
    events: Any,
    inference: str,
    reps: int,
    rng: Any,
    n_jobs: Any,
) -> Imputation:
    check_option("inference", inference, ("jackknife", "rubin"))
    reps, n_jobs, generator = check_count("reps", reps, 2), check_jobs(n_jobs), check_rng(rng)
    roster, groups = Roster(fit), fit.design.groups
    read = read_events(roster, strategy, events)
    reference = groups.reference if reference is None else reference
    base = None if reference is None else groups.position(reference, "reference")
    if base is None and {strategy, *read.strategy} != {"mar"}:
        raise ModelError(
            "A reference-based strategy needs the group to refer to.",
            f"Name one of {listing(groups.keys)} with reference=.",
        )
    deltas, design = read_delta(delta, groups, base), roster.ancova()
    design = replace(design, groups=replace(design.groups, reference=reference))
    imputer, ancova = Imputer(fit, roster, read, base), ancova_for(design)
    shifted = read.after & np.isnan(roster.Y)
    shifted[:, 0] &= not design.common_baseline
    pooling: Jackknife | Rubin
    if inference == "jackknife":
        if rng is not None or reps != USUAL_REPS:
            warn("The jackknife draws nothing, so reps and rng are for inference='rubin' only.")
        pooling = Jackknife(imputer, ancova, shifted, roster.subjects, n_jobs)
    else:
        limits.check_values(reps * roster.Y.size, "Use fewer reps.")
        seeds = np.random.SeedSequence(generator.integers(2**62, size=2).tolist()).spawn(reps)
        pooling = Rubin(imputer, ancova, shifted, seeds, n_jobs)
    if pooling.redrawn:
        warn(f"{count(pooling.redrawn, 'bootstrap sample')} had no fit, and had to be drawn again.")
    return Imputation(fit, roster, read, design, inference, pooling, deltas)


class Tipping:
    """One group's delta takes the place of the one that it was given. The others' stay."""

    def __init__(self, imputation: Imputation, at: Any, alpha: float) -> None:
        design, self._imputation, self._alpha = imputation.design, imputation, alpha
        if design.groups.reference is None:
            raise ModelError(
                "A tipping point is of a contrast with the reference group.",
                "Name it with reference= in impute().",
            )
        self.contrasts = Contrasts(design, at=design.panel.schedule.times[-1] if at is None else at)
        if len(self.contrasts.times) > 1:
            raise ModelError("A tipping point is for one time.", "Give at= one.")
        self._unit = float(np.nanstd(imputation.roster.Y))

    def _columns(self, row: int, delta: float) -> dict[str, float]:
        deltas = self._imputation.deltas.copy()
        deltas[self.contrasts.cells[row]] = delta
        columns = self.contrasts.columns(self._imputation.distribution_at(deltas), self._alpha)
        return {name: float(own[row]) for name, own in columns.items()}

    def _end(self, row: int, end: str, delta: float) -> float:
        return self._columns(row, delta)[end]

    def _nearest(self, row: int) -> float:
        """Outwards from zero, until an end of the interval changes its sign."""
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
                f"No delta changes the conclusion for {listing(index[points.isna()])}, so that is "
                f"NaN."
            )
        return points

    def curves(self, points: Array) -> pd.DataFrame:
        """Each contrast over deltas from a little before zero to beyond the tipping points."""
        known = np.append(points[np.isfinite(points)], 0)
        reach = 0.5 * np.ptp(known) or 2 * self._unit
        deltas = np.linspace(known.min() - reach, known.max() + reach, 41)
        return pd.DataFrame(
            {"group": g, "time": delta, "smooth": True} | self._columns(row, delta)
            for row, g in enumerate(self.contrasts.cells)
            for delta in deltas
        )
