"""The pull of each independent *unit* on a fit: each cluster's if there are any, else subject's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agcm.estimation.clusters import shrinkage
from agcm.estimation.estimate import Estimate
from agcm.estimation.whitening import whitened_subjects
from agcm.linalg import Array, add_by, qr_factor, transpose

# A hat value above this is 1: the unit alone decides that direction.
ALONE = 1 - 1e-8


@dataclass(frozen=True, eq=False)
class Leverage:
    """Each unit's whitened data, rotated so that its hat matrix H = DΦD′ is diagonal.

    Attributes
    ----------
    root
        The Cholesky factor of Φ. ``D`` is in the coordinates in which Φ = I.
    D, residuals, hat
        Shapes (units, directions, coefficients) and twice (units, directions).
    distance
        The squared length of all of a unit's whitened residuals.
    """

    root: Array
    D: Array
    residuals: Array
    hat: Array
    distance: Array

    @property
    def indispensable(self) -> Array:
        """Units without which some coefficient could not be estimated."""
        return self.hat.max(axis=1) > ALONE


def leverage(estimate: Estimate) -> Leverage:
    k, root = len(estimate.coef), np.linalg.cholesky(estimate.cov)
    transform = estimate.to_design @ np.column_stack([root, -estimate.coef])
    transform = np.vstack([transform, np.eye(k + 1)[-1]])
    by_unit = _by_cluster if estimate.design.clusters else _by_subject
    return Leverage(root, *by_unit(estimate, transform))


def _by_subject(estimate: Estimate, transform: Array) -> tuple[Array, Array, Array, Array]:
    panel, k = estimate.design.panel, len(estimate.coef)
    rotated = np.zeros((panel.n_subjects, min(k, panel.n_visits), k + 1))
    hat, distance = np.zeros(rotated.shape[:2]), np.zeros(panel.n_subjects)
    for batch, _, data in whitened_subjects(estimate, transform):
        distance[batch.subjects] = (data[..., -1] ** 2).sum(axis=1)
        data = qr_factor(data)[:, :k] if data.shape[1] > k else data
        data = data[:, : panel.n_visits]
        values, vectors = np.linalg.eigh(data[..., :k] @ transpose(data[..., :k]))
        hat[batch.subjects, : data.shape[1]] = values
        rotated[batch.subjects, : data.shape[1]] = transpose(vectors) @ data
    return rotated[..., :k], rotated[..., k], hat, distance


def _by_cluster(estimate: Estimate, transform: Array) -> tuple[Array, Array, Array, Array]:
    """From each cluster's [D | r]′V⁻¹[D | r], whose eigenvectors give the directions."""
    clusters, L = estimate.design.clusters, estimate.covariance.cluster_root
    assert clusters
    c = len(L)
    cross = np.zeros((len(clusters), c + transform.shape[1], c + transform.shape[1]))
    for batch, effects, data in whitened_subjects(estimate, transform):
        both = np.concatenate([effects[..., -c:], data], axis=-1)
        add_by(cross, clusters.codes[batch.subjects], transpose(both) @ both)
    R = cross[:, :c, c:]
    gram = cross[:, c:, c:] - transpose(R) @ shrinkage(L, cross[:, :c, :c])[1] @ R
    hat, vectors = np.linalg.eigh(gram[:, :-1, :-1])
    hat = np.where(hat > 1e-13, hat, 0)
    scores = (transpose(vectors) @ gram[:, :-1, -1:])[..., 0]
    residuals = scores / np.sqrt(np.where(hat > 0, hat, np.inf))
    return np.sqrt(hat)[..., None] * transpose(vectors), residuals, hat, gram[:, -1, -1]
