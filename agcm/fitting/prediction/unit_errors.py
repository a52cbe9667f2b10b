"""The error of a subject's or a cluster's predicted mean, and its degrees of freedom.

The error is that of β̂ and of the predicted effects, with θ̂ taken as right. Its degrees of freedom
are Satterthwaite's: the sampling variance of its square comes by the delta method, along directions
in which θ̂ has unit variance.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.fitting.fit import Fit
from agcm.fitting.prediction.effects import Adjustment, NewOccasions, PredictedEffects, Units
from agcm.questions.inference.tests import t_test
from agcm.support.linalg import Array

STEP = 1e-5


def moved_covariances(fit: Fit) -> Iterator[Covariance]:
    """The covariance after a STEP along each of those directions."""
    assert isinstance(fit.estimate, LikelihoodEstimate)
    for direction in fit.estimate.root:
        yield replace(fit.covariance, params=fit.covariance.params + STEP * direction)


class UnitErrors:
    """For the rows D of some units' means, which ``PredictedEffects.for_units`` has ``adjusted``.

    Attributes
    ----------
    squared
        Each mean's squared standard error.
    """

    def __init__(
        self, fit: Fit, D: Array, new: NewOccasions, units: Units, adjusted: Adjustment
    ) -> None:
        estimate, self._fit = fit.estimate, fit
        assert isinstance(estimate, LikelihoodEstimate)
        of_coefficients = fit.distribution.variances(adjusted.D)
        self.squared = of_coefficients + adjusted.variance
        # The error of β̂ alone caps the degrees of freedom, so a cautious ``cov_type`` counts.
        with np.errstate(divide="ignore", invalid="ignore"):
            df = t_test(fit.distribution, adjusted.D).df
            self._least_sampling_variance = np.nan_to_num(2 * of_coefficients**2 / df)

        def by_the_model(adjustment: Adjustment) -> Array:
            return ((adjustment.D @ estimate.to_design) ** 2).sum(axis=1) + adjustment.variance

        L, before, changes = adjusted.D @ estimate.to_design, by_the_model(adjusted), []
        for moved, sensitivity in zip(moved_covariances(fit), estimate.sensitivities, strict=True):
            after = by_the_model(PredictedEffects(fit, moved).for_units(D, new, units))
            changes.append((after - before) / STEP + (L @ sensitivity * L).sum(1))
        self._changes = np.array(changes)

    def sampling_variance(self, other_changes: Array | float = 0) -> Array:
        """Of ``squared``, plus another variance that has these slopes along the directions."""
        return np.maximum(
            ((self._changes + other_changes) ** 2).sum(axis=0), self._least_sampling_variance
        )

    def df(self, of_population: Array) -> Array:
        """Satterthwaite's go to zero as a variance does. So they are kept up to those of the
        population's mean, or of the residual variance if that has fewer.
        """
        fit = self._fit
        if fit.distribution.is_known:
            return np.full(len(self.squared), np.inf)
        n_effects = len(fit.covariance.subject_root(0))
        of_residual = np.maximum(fit.design.panel.lengths - n_effects, 0).sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            df = 2 * self.squared**2 / self.sampling_variance()
        return np.fmax(df, np.minimum(of_population, max(of_residual, 1)))
