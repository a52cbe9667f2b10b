"""Columns of the covariance that depend on the fitted mean."""

import numpy as np

from agcm.data.panel import Panel
from agcm.engine.working import EVERY, Among, Regressors
from agcm.support.linalg import Array, sums_by


class MovingRegressors(Regressors):
    """Columns that depend on the fitted mean, and so change from one round of a fit to the next."""

    def at(self, time: Array, visit: Array, among: Among = EVERY) -> Array:
        """The observations' average at each visit, and straight lines in between."""
        panel = self._panel
        _, code, counts = np.unique(
            panel.closest_visit[among], return_inverse=True, return_counts=True
        )
        columns = np.column_stack([panel.time, self.observed(panel)])[among].T
        averages = sums_by(code, columns, len(counts)) / counts
        times, *means = averages[:, np.argsort(averages[0])]
        return np.column_stack([np.interp(time, times, column) for column in means])

    def is_constant(self, among: Array) -> bool:
        return False


class FittedValues(MovingRegressors):
    """ln |fitted| less ``centre``, by which the residual's SD is a power of the fitted value."""

    def __init__(self, panel: Panel, fitted: Array | None = None, centre: float = 0.0) -> None:
        values = np.zeros((panel.nobs, 1)) if fitted is None else log_size(fitted) - centre
        super().__init__(["log(fitted)"], values, panel)
        self.centre, self.covariates = np.array([centre]), ["fitted values"]


def log_size(fitted: Array) -> Array:
    """ln |fitted| as a column. It stays finite where a curve has not yet left zero."""
    return np.log(np.maximum(np.abs(fitted), 1e-12 * np.abs(fitted).max()))[:, None]
