"""The fit subject by subject: whitened residuals, leverage, and simulated responses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agcm.covariance.slots import spread
from agcm.covariance.structure import Covariance
from agcm.estimation.estimate import Estimate
from agcm.estimation.patterns import Batch, batches
from agcm.estimation.stand_ins import long_data
from agcm.linalg import Array, invert_lower, qr_factor, times, transpose
from agcm.mean.design import Design


def _factored(design: Design, covariance: Covariance) -> Iterator[tuple[Batch, Array]]:
    """Batches of all subjects, with the Cholesky factor of each pattern's Σ."""
    for batch in batches(covariance.structure, design.size + 1):
        sigma = covariance.on(batch.slots, batch.stratum)
        yield batch, np.linalg.cholesky(batch.slots.restrict(sigma))


def normalize(design: Design, covariance: Covariance, residuals: Array) -> Array:
    """Each residual given the subject's earlier ones, over its standard deviation.

    ``residuals`` may have several columns.
    """
    columns = residuals.reshape(len(residuals), -1)
    normalized = np.empty(columns.shape)
    for batch, C in _factored(design, covariance):
        seen = batch.observed
        whitened = spread(invert_lower(C), batch.pattern) @ (columns[batch.rows] * seen[..., None])
        normalized[batch.rows[seen]] = whitened[seen]
    return normalized.reshape(residuals.shape)


def draw_responses(
    design: Design, covariance: Covariance, mean: Array, rng: np.random.Generator
) -> Array:
    y, noise = mean.copy(), rng.standard_normal(len(mean))
    for batch, C in _factored(design, covariance):
        seen = batch.observed
        y[batch.rows[seen]] += (spread(C, batch.pattern) @ noise[batch.rows, None])[seen, 0]
    return y


@dataclass(frozen=True, eq=False)
class Leverage:
    """Each subject's whitened data, rotated so that its hat matrix H = DΦD′ is diagonal.

    Attributes
    ----------
    root
        The Cholesky factor of Φ. ``D`` is in the coordinates in which Φ = I.
    D, residuals, hat
        Shapes (subjects, directions, coefficients) and twice (subjects, directions).
    distance
        The squared length of all of a subject's whitened residuals.
    """

    root: Array
    D: Array
    residuals: Array
    hat: Array
    distance: Array

    @property
    def indispensable(self) -> Array:
        """Subjects without whom some coefficient could not be estimated."""
        return self.hat.max(axis=1) > 1 - 1e-8


def leverage(estimate: Estimate) -> Leverage:
    design, panel, k = estimate.design, estimate.design.panel, len(estimate.coef)
    root = np.linalg.cholesky(estimate.cov)
    transform = np.eye(k + 1)
    transform[:k] = estimate.to_design @ np.column_stack([root, -estimate.coef])
    rotated = np.zeros((panel.n_subjects, min(k, panel.n_visits), k + 1))
    hat, distance = np.zeros(rotated.shape[:2]), np.zeros(panel.n_subjects)
    for batch, C in _factored(design, estimate.covariance):
        data = long_data(design, batch, estimate.y)
        data = spread(invert_lower(C), batch.pattern) @ times(data, transform)
        distance[batch.subjects] = (data[..., -1] ** 2).sum(axis=1)
        if data.shape[1] > k:
            data = qr_factor(data)[:, :k]
        values, vectors = np.linalg.eigh(data[..., :k] @ transpose(data[..., :k]))
        hat[batch.subjects, : data.shape[1]] = values
        rotated[batch.subjects, : data.shape[1]] = transpose(vectors) @ data
    return Leverage(root, rotated[..., :k], rotated[..., k], hat, distance)
