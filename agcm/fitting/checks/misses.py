"""How far each curve lies from its group's observed means. A fit may carry batch axes."""

from functools import cached_property

import numpy as np
from scipy import special

from agcm.errors import AGCMError
from agcm.fitting.checks.lack_of_fit import LackOfFit
from agcm.fitting.fit import Fit
from agcm.support.linalg import Array, sums_by

LEAST_Z = 3
# Once a larger share of a group has dropped out, the mean of the rest may differ from a true curve.
MOST_DROPOUT = 0.1


class Misses:
    """Residuals by group and visit. ``mean`` is their mean, or NaN where nobody was seen."""

    def __init__(self, fit: Fit) -> None:
        self._design, panel, groups = fit.design, fit.design.panel, fit.design.groups
        self._shape = len(groups), len(panel.schedule.times)
        self._cell = groups.codes[panel.subject].astype(int) * self._shape[1] + panel.pooled_visit
        self._counts, residuals = self._count(self._cell), fit.residuals
        self._fit = fit
        with np.errstate(invalid="ignore"):
            self.mean = self._sums(residuals) / self._counts
        self._centred = residuals - self.mean.reshape(*residuals.shape[:-1], -1)[..., self._cell]

    def _count(self, cell: Array) -> Array:
        return np.bincount(cell, minlength=np.prod(self._shape)).reshape(self._shape)

    def _sums(self, values: Array) -> Array:
        sums = sums_by(self._cell, values, self._counts.size)
        return sums.reshape(*values.shape[:-1], *self._shape)

    def largest(self, group: int) -> tuple[float, float]:
        """The group's mean residual that is furthest from zero in any period, and its time."""
        periods = self._design.panel.periods(np.flatnonzero(self._design.group_of_rows == group))
        misses = [(float(self._from_average[rows].mean()), time) for time, rows in periods]
        return max(misses, key=lambda miss: abs(miss[0]))

    @cached_property
    def _from_average(self) -> Array:
        return self._fit.y - self._fit.average_fitted

    def deviations(self) -> Array:
        """Each residual minus its group's mean at that visit, scaled to an error's variance."""
        n = self._counts.ravel()
        return self._centred * np.sqrt(n / np.maximum(n - 1, 1))[self._cell]

    @cached_property
    def se(self) -> Array:
        """The means' standard errors, from the scatter about them; infinite if data are too few."""
        first_in_cell = np.append(True, self._cell[1:] != self._cell[:-1])
        first_in_cell[self._design.panel.starts[:-1]] = True
        squares, df = self._sums(self._centred**2), np.maximum(self._counts - 1, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            pooled = squares.sum(axis=-2, keepdims=True) / df.sum(axis=0)
            variance = np.fmax(np.where(df.sum(axis=0) > 3, pooled, np.inf), squares / df)
            se = np.sqrt(variance / self._count(self._cell[first_in_cell]))
        return np.where(se > 0, se, np.inf)

    def distant(self, test: LackOfFit | AGCMError) -> Array:
        """The z-score of each mean residual that is too large for chance, and zero for the rest.

        After much dropout, the ``test`` must confirm it, since its fit of the visit means allows
        for dropout. A nonlinear curve is that of a typical subject, and need not be near the means.
        """
        design, panel = self._design, self._design.panel
        if not design.is_linear:
            return np.zeros(self.mean.shape)
        limit = max(LEAST_Z, -special.ndtri(0.025 / np.count_nonzero(self._counts)))
        z = np.nan_to_num(self.mean) / self.se
        last = self._count(np.maximum.reduceat(self._cell, panel.starts[:-1]))
        dropout = (last.cumsum(axis=1) - last) / design.groups.sizes[:, None]
        counts = dropout <= MOST_DROPOUT
        if isinstance(test, LackOfFit):
            if not test.fallback:
                counts = counts | (test.gaps * np.sign(z) / self.se > limit)
            # A saturated curve can miss only if it shares a baseline or a covariate's curve.
            if not (design.common_baseline or (design.coding and design.coding.following_time)):
                counts = counts & np.isin(np.arange(len(design.groups)), test.groups)[:, None]
        return np.where((np.abs(z) > limit) & counts, z, 0)
