"""The fit subject by subject: whitened data, simulated responses, and each unit's leverage.

A *unit* is what is independent: an outermost cluster if the model has any, and otherwise a subject.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.slots import multiply, spread
from agcm.engine.covariance.structure import LONG
from agcm.engine.estimation.clusters import absorb
from agcm.engine.estimation.estimate import Estimate
from agcm.engine.estimation.low_rank import rotated
from agcm.engine.estimation.patterns import Batch, batches
from agcm.engine.estimation.serial import innovations
from agcm.engine.estimation.stand_ins import long_data
from agcm.engine.estimation.two_stage import TwoStageEstimate
from agcm.support import limits
from agcm.support.linalg import (
    Array,
    add_by,
    block_diagonal,
    diagonal,
    invert_lower,
    kron,
    qr_factor,
    times,
    transpose,
    whitener,
)

# A hat value above this counts as 1: one unit alone determines a combination of the coefficients.
FULL_LEVERAGE = 1 - 1e-8


def _factor(covariance: Covariance, batch: Batch, within: bool) -> Array:
    """The Cholesky factor of each pattern's Σ; if ``within``, given the clusters' effects."""
    sigma = covariance.within if within else covariance.on
    return np.linalg.cholesky(batch.slots.restrict(sigma(batch.slots, batch.stratum)))


def normalize(covariance: Covariance, residuals: Array, within: bool = False) -> Array:
    """Each residual given the subject's earlier ones, over its standard deviation.

    ``residuals`` may have several columns. If ``within``, they are given the cluster's effects.
    """
    model, columns = covariance.structure.model, residuals.reshape(len(residuals), -1)
    if model.root_weights is not None:
        columns = columns * model.root_weights[:, None]
    normalized = np.empty(columns.shape)
    structure = covariance.structure
    # Short series are faster by their matrices, which patterns may also share.
    is_chain = structure.is_serial or (structure.is_low_rank and model.panel.lengths.max() > LONG)
    for batch in batches(structure, 4 * max(model.size, columns.shape[1]), int(not is_chain)):
        seen = batch.observed
        values = columns.take(batch.rows, axis=0) * seen[..., None]
        if is_chain:
            whitened = innovations(covariance, batch, values, within)
        else:
            T = invert_lower(_factor(covariance, batch, within))
            whitened = multiply(T, batch.pattern, values)
        flat = whitened.reshape(seen.size, -1)
        normalized[batch.rows[seen]] = flat.compress(seen.ravel(), axis=0)
    return normalized.reshape(residuals.shape)


def decorrelate(covariance: Covariance, residuals: Array) -> Array:
    """As ``normalize``, but independent between the subjects of a cluster too.

    Let U be the design of the cluster's effects, whitened within subjects and times their root L.
    The further factor is (I + UU′)^(−1/2), which the eigenvectors of the small U′U give. Each
    further level adds such a factor.
    """
    structure, model = covariance.structure, covariance.structure.model
    if model.clusters is None:
        return normalize(covariance, residuals)
    L = covariance.cluster_root
    effects = structure.observations.effects[:, -len(L) :] @ L
    if model.root_weights is not None:  # normalize applies them again
        effects = effects / model.root_weights[:, None]
    columns = normalize(covariance, np.column_stack([effects, residuals]), within=True)
    for level in structure.cluster_levels:
        c, cluster = level.width, level.codes[model.panel.subject]
        cross = np.zeros((len(level), c, columns.shape[1]))
        add_by(cross, cluster, columns[:, :c, None] * columns[:, None])
        values, vectors = np.linalg.eigh(cross[..., :c])
        shrink = 1 / (1 + values + np.sqrt(1 + values))
        shared = vectors * shrink[:, None] @ transpose(vectors) @ cross[..., c:]
        columns = columns[:, c:] - (columns[:, :c, None] * shared[cluster]).sum(axis=1)
    return columns[:, 0]


def marginal_sds(covariance: Covariance) -> Array:
    """Each observation's standard deviation."""
    structure, model = covariance.structure, covariance.structure.model
    sds = np.empty(model.panel.nobs)
    strata = structure.observation_strata
    for stratum in range(structure.n_strata):
        rows = np.flatnonzero(strata == stratum)[:, None]
        slots = structure.observations.slots(rows, rows >= 0)
        sds[rows[:, 0]] = np.sqrt(covariance.on(slots, stratum)[:, 0, 0])
    return sds if model.root_weights is None else sds / model.root_weights


def fitted_sds(estimate: Estimate) -> Array:
    """``marginal_sds`` for an estimate that may carry batch axes."""
    if not isinstance(estimate, TwoStageEstimate):
        return marginal_sds(estimate.covariance)
    return np.tile(np.sqrt(diagonal(estimate.S) / estimate.estimator.r), len(estimate.estimator.Q))


def normalize_each(estimate: Estimate, columns: list[Array]) -> list[Array]:
    """``normalize`` for several columns. They and the estimate may carry batch axes."""
    if not isinstance(estimate, TwoStageEstimate):
        return list(normalize(estimate.covariance, np.column_stack(columns)).T)
    T, (n, p) = estimate.T * np.sqrt(estimate.estimator.r), estimate.Y.shape[-2:]
    by_subject = (
        column.reshape(*column.shape[:-1], n, p) @ transpose(T).copy() for column in columns
    )
    return [each.reshape(estimate.y.shape) for each in by_subject]


def draw_responses(covariance: Covariance, mean: Array, rng: np.random.Generator) -> Array:
    model = covariance.structure.model
    errors, noise = np.empty(len(mean)), rng.standard_normal(len(mean))
    for batch in batches(covariance.structure, model.size + 1):
        seen, C = batch.observed, _factor(covariance, batch, within=True)
        errors[batch.rows[seen]] = multiply(C, batch.pattern, noise[batch.rows, None])[seen, 0]
    for level in covariance.structure.cluster_levels:
        effects = rng.standard_normal((len(level), level.width)) @ covariance.roots(level)[0].T
        U = covariance.structure.observations.effects[:, level.effects.columns]
        errors += (U * effects[level.codes[model.panel.subject]]).sum(axis=1)
    return mean + (errors if model.root_weights is None else errors / model.root_weights)


def whitened_subjects(
    estimate: Estimate, transform: Array, covariance: Covariance | None = None
) -> Iterator[tuple[Batch, Array, Array]]:
    """Each subject's [Z | U], and its [D | y] times ``transform``, whitened within its cluster.

    The rows may be rotated, so only their cross-products are meaningful.
    """
    model, covariance = estimate.model, covariance or estimate.covariance
    structure, width = covariance.structure, model.size + 1
    for batch in batches(structure, 4 * width, min(structure.depth, 1)):
        if structure.is_serial:
            effects, data = batch.slots.observed_effects, long_data(model, batch, estimate.y)
            columns = np.concatenate([effects, times(data, transform)], axis=-1)
            whitened, q = innovations(covariance, batch, columns, within=True), effects.shape[-1]
            yield batch, whitened[..., :q], whitened[..., q:]
            continue
        if structure.is_low_rank:
            slots, data = rotated(structure, batch, estimate.y)
        else:
            slots, data = batch.slots, long_data(model, batch, estimate.y)
        T = whitener(slots.restrict(covariance.within(slots, batch.stratum)))
        effects = spread(T @ slots.observed_effects, batch.pattern)
        effects = np.broadcast_to(effects, (len(data), *effects.shape[1:]))
        yield batch, effects, multiply(T, batch.pattern, times(data, transform))


@dataclass(frozen=True, eq=False)
class Leverage:
    """Each unit's whitened data, rotated so that its hat matrix H = DΦD′ is diagonal.

    Attributes
    ----------
    root
        A square root of Φ = (Σ D′WD)⁻¹, with the weights that the estimator used. ``D`` is in
        the coordinates in which Φ = I.
    D, residuals, hat
        D has shape (units, directions, coefficients), and the others (units, directions).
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
        return self.hat.max(axis=1) > FULL_LEVERAGE


def leverage(estimate: Estimate) -> Leverage:
    if isinstance(estimate, TwoStageEstimate) and estimate.spec.method == "ols":
        return _without_weights(estimate)
    k, root = len(estimate.coef), np.linalg.cholesky(estimate.cov)
    transform = estimate.to_design @ np.column_stack([root, -estimate.coef])
    transform = np.vstack([transform, np.eye(k + 1)[-1]])
    by_unit = _by_cluster if estimate.model.clusters else _by_subject
    return Leverage(root, *by_unit(estimate, transform))


def _without_weights(estimate: TwoStageEstimate) -> Leverage:
    """For least squares, where only the residuals and distances depend on the response.

    So those may carry batch axes. A subject's rows are reduced to U, a basis of all the profiles.
    """
    Q, blocks = estimate.estimator.Q, estimate.estimator.blocks
    U, parts, roots, residuals = orth(np.hstack([b.Z for b in blocks])), [], [], estimate.Y
    for block, fit in zip(blocks, estimate.fits, strict=True):
        basis, R = np.linalg.qr(block.Z)
        parts.append(kron(Q[:, None, block.rows], U.T @ basis))
        roots.append(kron(np.eye(len(block.R)), np.linalg.inv(R)))
        residuals = residuals - Q[:, block.rows] @ (fit.theta @ block.Z.T)
    D = np.concatenate(parts, axis=-1)
    hat, vectors = np.linalg.eigh(D @ transpose(D))
    rotated = np.einsum("...nu,nud->...nd", times(residuals, U), vectors)
    distance = estimate.estimator.r * ((residuals @ transpose(estimate.T)) ** 2).sum(axis=-1)
    return Leverage(block_diagonal(roots), transpose(vectors) @ D, rotated, hat, distance)


def _by_subject(estimate: Estimate, transform: Array) -> tuple[Array, Array, Array, Array]:
    panel, k = estimate.model.panel, len(estimate.coef)
    longest = max(panel.n_visits, panel.lengths.max())
    rotated = np.zeros((panel.n_subjects, min(k, longest), k + 1))
    hat, distance = np.zeros(rotated.shape[:2]), np.zeros(panel.n_subjects)
    for batch, _, data in whitened_subjects(estimate, transform):
        distance[batch.subjects] = (data[..., -1] ** 2).sum(axis=1)
        data = qr_factor(data)[:, :k] if data.shape[1] > k else data
        data = data[:, :longest]
        values, vectors = np.linalg.eigh(data[..., :k] @ transpose(data[..., :k]))
        hat[batch.subjects, : data.shape[1]] = values
        rotated[batch.subjects, : data.shape[1]] = transpose(vectors) @ data
    return rotated[..., :k], rotated[..., k], hat, distance


def _by_cluster(estimate: Estimate, transform: Array) -> tuple[Array, Array, Array, Array]:
    """From each cluster's [D | r]′V⁻¹[D | r], whose eigenvectors give the directions."""
    c = len(estimate.covariance.cluster_root)

    def by_subject() -> Iterator[tuple[Array, Array]]:
        for batch, effects, data in whitened_subjects(estimate, transform):
            both = np.concatenate([effects[..., -c:], data], axis=-1)
            step = 1 + limits.CHUNK_CELLS // both.shape[-1] ** 2
            for start in range(0, len(both), step):
                chunk = both[start : start + step]
                yield batch.subjects[start : start + step], transpose(chunk) @ chunk

    gram = absorb(estimate.covariance, by_subject())[-1].rest
    hat, vectors = np.linalg.eigh(gram[:, :-1, :-1])
    hat = np.where(hat > 1e-13, hat, 0)
    scores = (transpose(vectors) @ gram[:, :-1, -1:])[..., 0]
    residuals = scores / np.sqrt(np.where(hat > 0, hat, np.inf))
    return np.sqrt(hat)[..., None] * transpose(vectors), residuals, hat, gram[:, -1, -1]
