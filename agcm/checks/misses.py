"""How far each curve lies from its group's observed means, and whether groups differ in spread."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from agcm.data.panel import Panel
from agcm.estimation.whitening import marginal_sds, normalize
from agcm.fitting.fit import Fit
from agcm.linalg import Array

FAR = 3
# Where more of a group have left than this, the mean of those who stayed may rightly differ.
MOST_GONE = 0.1
LEVEL = 0.01
# At this ratio of standard deviations, the noisier of two equal groups' 95% intervals cover 91%.
RATIO = 1.4


def occasions(panel: Panel) -> Array:
    """Each observation's visit, pooled with any that are far closer than a subject's own are.

    Apart, the few subjects who came a day late would give means of their own, which zigzag.
    """
    if not panel.schedule.common or panel.lengths.max() == 1:
        return panel.closest_visit
    gaps = np.delete(np.diff(panel.schedule.times[panel.visit]), panel.starts[1:-1] - 1)
    apart = np.diff(panel.schedule.times) > gaps.min() / 4
    pooled = np.append(0, apart.cumsum())
    by_attendance = np.argsort(np.bincount(panel.visit), kind="stable")
    busiest = np.zeros(pooled[-1] + 1, int)
    busiest[pooled[by_attendance]] = by_attendance
    return busiest[pooled][panel.visit]


class Misses:
    """Residuals by group and visit: ``mean`` is theirs, and NaN where nobody was seen."""

    def __init__(self, fit: Fit) -> None:
        self._design, panel, groups = fit.design, fit.design.panel, fit.design.groups
        self._shape = len(groups), len(panel.schedule.times)
        self._cell = groups.codes[panel.subject].astype(int) * self._shape[1] + occasions(panel)
        self._rows, residuals = self._sums(self._cell), fit.residuals
        with np.errstate(invalid="ignore"):
            self.mean = self._sums(self._cell, residuals) / self._rows
        self._rest = residuals - self.mean.ravel()[self._cell]

    def _sums(self, cell: Array, values: Array | None = None) -> Array:
        return np.bincount(cell, values, np.prod(self._shape)).reshape(self._shape)

    def largest(self, group: int) -> tuple[float, float]:
        """The group's mean residual that is furthest from zero, and its time."""
        visit = np.nanargmax(np.abs(self.mean[group]))
        return float(self.mean[group, visit]), float(self._design.panel.schedule.times[visit])

    def deviations(self) -> Array:
        """Each residual less its group's mean at that visit, scaled to the variance of an error."""
        rows = self._rows.ravel()[self._cell]
        return self._rest * np.sqrt(rows / np.maximum(rows - 1, 1))

    @cached_property
    def se(self) -> Array:
        """Of the means, from the scatter about them alone; infinite where there is too little."""
        new = np.append(
            True, (np.diff(self._cell) != 0) | (np.diff(self._design.panel.subject) > 0)
        )
        squares, df = self._sums(self._cell, self._rest**2), np.maximum(self._rows - 1, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            pooled = np.where(df.sum(axis=0) > 3, squares.sum(axis=0) / df.sum(axis=0), np.inf)
            se = np.sqrt(np.fmax(pooled, squares / df) / self._sums(self._cell[new]))
        return np.where(se > 0, se, np.inf)

    def far(self, gaps: Array | None) -> Array:
        """The misses that chance does not explain, in standard errors, and zero for the rest.

        ``gaps`` has the misses from a fit of the visit means, which allows for dropout.
        """
        design, panel = self._design, self._design.panel
        limit = max(FAR, -special.ndtri(0.025 / np.count_nonzero(self._rows)))
        z = np.nan_to_num(self.mean) / self.se
        last = self._sums(np.maximum.reduceat(self._cell, panel.starts[:-1]))
        gone = (last.cumsum(axis=1) - last) / design.groups.sizes[:, None]
        confirmed = False if gaps is None else gaps * np.sign(z) / self.se > limit
        return np.where((np.abs(z) > limit) & ((gone <= MOST_GONE) | confirmed), z, 0)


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
    sizes = _sizes(fit, misses.deviations())
    group, clusters = groups.codes, fit.design.clusters
    if clusters:  # a cluster's subjects in one group count as one
        cells, cell = np.unique(
            clusters.codes.astype(int) * len(groups) + group, return_inverse=True
        )
        sizes = [np.bincount(cell, own) / np.bincount(cell) for own in sizes]
        group = cells % len(groups)
    found = [_compare(own, group, len(groups), LEVEL / len(sizes)) for own in sizes]
    return max(filter(None, found), key=lambda spread: spread.ratio, default=None)


def _sizes(fit: Fit, deviations: Array) -> list[Array]:
    """For each subject; the trend is NaN for one that was seen once."""
    panel = fit.design.panel

    def inner(a: Array, b: Array) -> Array:
        return np.add.reduceat(a * b, panel.starts[:-1])

    columns = np.column_stack([deviations, np.ones(panel.nobs), panel.time - panel.time.mean()])
    z, level, trend = normalize(fit.covariance, columns).T
    trend = trend - level * (inner(trend, level) / inner(level, level))[panel.subject]
    length = np.where(panel.lengths > 1, np.sqrt(inner(trend, trend)), np.nan)
    plain = deviations / marginal_sds(fit.covariance)
    return [
        np.sqrt(inner(plain, plain) / panel.lengths),
        np.sqrt(inner(z, z) / panel.lengths),
        np.abs(inner(z, level)) / np.sqrt(inner(level, level)),
        np.abs(inner(z, trend)) / length,
    ]


def _compare(size: Array, group: Array, n_groups: int, alpha: float) -> Spread | None:
    usable = np.isfinite(size)
    usable &= np.bincount(group[usable], minlength=n_groups)[group] > 2
    kept, group = np.unique(group[usable], return_inverse=True)
    if len(kept) < 2:
        return None
    size, n = size[usable], np.bincount(group)
    means, sd = np.bincount(group, size) / n, np.sqrt(np.bincount(group, size**2) / n)
    df = len(kept) - 1, len(size) - len(kept)
    within = ((size - means[group]) ** 2).sum() / df[1]
    if not within > 0 or sd.max() < RATIO * sd.min():
        return None
    # Deviations from their own mean are dependent, so that a group's count as one fewer.
    if special.fdtrc(*df, (n - 1) @ (means - size.mean()) ** 2 / df[0] / within) >= alpha:
        return None
    ratio = sd.max() / sd.min() if sd.min() else np.inf
    return Spread(kept[sd.argmax()], kept[sd.argmin()], ratio)
