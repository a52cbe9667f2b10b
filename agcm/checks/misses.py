"""How far each curve lies from its group's observed means, as the plot shows them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from agcm.data.panel import Panel
from agcm.fitting.fit import Fit
from agcm.linalg import Array

FAR = 3
# Where more of a group have left than this, the mean of those who stayed may rightly differ.
MOST_GONE = 0.1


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
