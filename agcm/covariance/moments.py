"""Moments of residuals, from which covariance parameters start."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agcm.linalg import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Residuals' sums of products, and their counts, for each pair of visits.

    ``effects`` is the covariance of the random effects that were taken out of them first.
    """

    products: Array
    counts: Array
    effects: Array

    @cached_property
    def variance(self) -> float:
        return max(float(self.products.trace() / self.counts.trace()), 1e-12)

    @cached_property
    def variances(self) -> Array:
        """By visit, pulled a little towards the overall one, so that none is zero."""
        return (self.products.diagonal() + 1e-3 * self.variance) / (self.counts.diagonal() + 1e-3)

    @cached_property
    def correlations(self) -> Array:
        sd = np.sqrt(self.variances)
        R = self.products / np.maximum(self.counts, 1) / np.outer(sd, sd)
        np.fill_diagonal(R, 1)
        return R

    def correlation(self, lag: int | None = None) -> float:
        """Of visits ``lag`` apart, or of all pairs; kept from 0 and 1, where searches stall."""
        weights = (
            np.triu(self.counts, 1) if lag is None else np.diag(self.counts.diagonal(lag), lag)
        )
        mean = (self.correlations * weights).sum() / weights.sum() if weights.any() else 0.5
        return float(np.clip(mean, 0.1, 0.98))

    def like(self, tilt: float, rho: float) -> Moments:
        """Autoregressive residuals, whose SD grows by the factor ``tilt`` from first to last."""
        position = np.arange(len(self.counts))
        sd = np.sqrt(self.variance) * tilt ** np.linspace(-0.5, 0.5, len(position))
        sigma = np.outer(sd, sd) * rho ** np.abs(position[:, None] - position)
        return replace(self, products=sigma * self.counts)
