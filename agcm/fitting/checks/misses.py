"""How far each curve lies from its group's observed means, and whether groups differ in spread."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.data.panel import Panel
from agcm.estimation.whitening import marginal_sds, normalize
from agcm.fitting.fit import Fit
from agcm.linalg import Array

LEAST_Z = 3
# Once a larger share of a group has dropped out, the mean of the rest may differ from a true curve.
MOST_DROPOUT = 0.1
SPREAD_ALPHA = 0.01
# At this ratio of standard deviations, the noisier of two equal groups' 95% intervals cover 91%.
LEAST_SD_RATIO = 1.4


def occasions(panel: Panel) -> Array:
    """Each observation's visit, after pooling visits that are very close in time.

    Close means within a quarter of the shortest gap between any subject's observations. Without
    pooling, the few subjects who came a day late would give separate, noisy means.
    """
    if not panel.schedule.common or panel.attended.max() == 1:
        return panel.closest_visit
    gaps = np.delete(np.diff(panel.schedule.times[panel.visit]), panel.starts[1:-1] - 1)
    apart = np.diff(panel.schedule.times) > gaps[gaps > 0].min() / 4
    pooled = np.append(0, apart.cumsum())
    by_attendance = np.argsort(np.bincount(panel.visit), kind="stable")
    busiest = np.zeros(pooled[-1] + 1, int)
    busiest[pooled[by_attendance]] = by_attendance
    return busiest[pooled][panel.visit]


class Misses:
    """Residuals by group and visit. ``mean`` is their mean, or NaN where nobody was seen."""

    def __init__(self, fit: Fit) -> None:
        self._design, panel, groups = fit.design, fit.design.panel, fit.design.groups
        self._shape = len(groups), len(panel.schedule.times)
        self._cell = groups.codes[panel.subject].astype(int) * self._shape[1] + occasions(panel)
        self._counts, residuals = self._sums(self._cell), fit.residuals
        with np.errstate(invalid="ignore"):
            self.mean = self._sums(self._cell, residuals) / self._counts
        self._centred = residuals - self.mean.ravel()[self._cell]

    def _sums(self, cell: Array, values: Array | None = None) -> Array:
        return np.bincount(cell, values, np.prod(self._shape)).reshape(self._shape)

    def largest(self, group: int) -> tuple[float, float]:
        """The group's mean residual that is furthest from zero, and its time."""
        visit = np.nanargmax(np.abs(self.mean[group]))
        return float(self.mean[group, visit]), float(self._design.panel.schedule.times[visit])

    def deviations(self) -> Array:
        """Each residual minus its group's mean at that visit, scaled to an error's variance."""
        n = self._counts.ravel()[self._cell]
        return self._centred * np.sqrt(n / np.maximum(n - 1, 1))

    @cached_property
    def se(self) -> Array:
        """The means' standard errors, from the scatter about them; infinite if data are too few."""
        is_new_subject = np.diff(self._design.panel.subject) > 0
        first_in_cell = np.append(True, (np.diff(self._cell) != 0) | is_new_subject)
        squares, df = self._sums(self._cell, self._centred**2), np.maximum(self._counts - 1, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            pooled = np.where(df.sum(axis=0) > 3, squares.sum(axis=0) / df.sum(axis=0), np.inf)
            se = np.sqrt(np.fmax(pooled, squares / df) / self._sums(self._cell[first_in_cell]))
        return np.where(se > 0, se, np.inf)

    def far(self, gaps: Array | None) -> Array:
        """The z-score of each mean residual that is too large for chance, and zero for the rest.

        After much dropout, ``gaps`` must confirm it. Those are the departures estimated by a fit of
        the visit means, which allows for dropout.
        """
        design, panel = self._design, self._design.panel
        limit = max(LEAST_Z, -special.ndtri(0.025 / np.count_nonzero(self._counts)))
        z = np.nan_to_num(self.mean) / self.se
        last = self._sums(np.maximum.reduceat(self._cell, panel.starts[:-1]))
        dropout = (last.cumsum(axis=1) - last) / design.groups.sizes[:, None]
        confirmed = False if gaps is None else gaps * np.sign(z) / self.se > limit
        return np.where((np.abs(z) > limit) & ((dropout <= MOST_DROPOUT) | confirmed), z, 0)


class Spread(NamedTuple):
    """The groups that vary most and least, and the ratio of their standard deviations."""

    noisiest: int
    quietest: int
    ratio: float


def unequal_spread(fit: Fit, misses: Misses) -> Spread | None:
    groups = fit.design.groups
    pooled = not fit.covariance.structure.separates_groups and fit.distribution.trusts_covariance
    if not pooled or (groups.sizes > 2).sum() < 2:
        return None
    spreads = _subject_spreads(fit, misses.deviations())
    group, clusters = groups.codes, fit.design.clusters
    if clusters:  # a cluster's subjects in one group count as one
        cells, cell = np.unique(
            clusters.codes.astype(int) * len(groups) + group, return_inverse=True
        )
        spreads = [np.bincount(cell, spread) / np.bincount(cell) for spread in spreads]
        group = cells % len(groups)
    found = [_levene(spread, group, len(groups), SPREAD_ALPHA / len(spreads)) for spread in spreads]
    return max(filter(None, found), key=lambda result: result.ratio, default=None)


def _subject_spreads(fit: Fit, deviations: Array) -> list[Array]:
    """Four measures of how far each subject lies from its group's means.

    They are the root mean squares of its standardized and of its decorrelated deviations, and the
    sizes of their level and of their trend. The trend is NaN for a subject that was seen once.
    """
    panel = fit.design.panel

    def inner(a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, panel.starts[:-1])

    columns = np.column_stack([deviations, np.ones(panel.nobs), panel.time - panel.time.mean()])
    z, level, trend = normalize(fit.covariance, columns).T
    trend = trend - level * (inner(trend, level) / inner(level, level))[panel.subject]
    length = np.where(panel.attended > 1, np.sqrt(inner(trend, trend)), np.nan)
    standardized = deviations / marginal_sds(fit.covariance)
    return [
        np.sqrt(inner(standardized, standardized) / panel.lengths),
        np.sqrt(inner(z, z) / panel.lengths),
        np.abs(inner(z, level)) / np.sqrt(inner(level, level)),
        np.abs(inner(z, trend)) / length,
    ]


def _levene(spread: Array, group: Array, n_groups: int, alpha: float) -> Spread | None:
    """An ANOVA of the subjects' spreads, as in Levene's test. None unless groups clearly differ."""
    usable = np.isfinite(spread)
    usable &= np.bincount(group[usable], minlength=n_groups)[group] > 2
    kept, group = np.unique(group[usable], return_inverse=True)
    if len(kept) < 2:
        return None
    spread, n = spread[usable], np.bincount(group)
    means, sd = np.bincount(group, spread) / n, np.sqrt(np.bincount(group, spread**2) / n)
    df = len(kept) - 1, len(spread) - len(kept)
    within = ((spread - means[group]) ** 2).sum() / df[1]
    if not within > 0 or sd.max() < LEAST_SD_RATIO * sd.min():
        return None
    # Deviations from a group's mean are dependent, so each group has the weight n - 1.
    if special.fdtrc(*df, (n - 1) @ (means - spread.mean()) ** 2 / df[0] / within) >= alpha:
        return None
    ratio = sd.max() / sd.min() if sd.min() else np.inf
    return Spread(kept[sd.argmax()], kept[sd.argmin()], ratio)
