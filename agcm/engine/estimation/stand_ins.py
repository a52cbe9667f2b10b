"""A pattern's subjects, replaced by a few *stand-ins* that have the same cross-products.

Every term of the likelihood is quadratic in a subject's covariates and responses, so the rows of R
in a QR factorisation of a pattern's data lose nothing. After that, an iteration costs nothing per
subject.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agcm.engine.covariance.component import Moments
from agcm.engine.covariance.slots import Slots, spread
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.patterns import Batch
from agcm.engine.working import WorkingModel
from agcm.support.linalg import Array, qr_factor, transpose, triangle, whitener

# The ridge that keeps a curve finite for a subject with fewer observations than it has terms.
RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class StandIns:
    """``data[i]`` is [D | y] for stand-in i, a row for each slot, and zero where not observed.

    ``counts`` has the number of subjects, or their total weight, in each pattern. Where the
    likelihood must know whose data they are, the stand-ins are the ``subjects`` themselves.
    """

    stratum: int
    slots: Slots
    counts: Array
    pattern: Array
    data: Array
    subjects: Array | None = None

    @cached_property
    def _firsts(self) -> Array:
        return np.searchsorted(self.pattern, np.arange(len(self.counts)))

    def pattern_sums(self, M: Array) -> Array:
        return M if len(M) == len(self.counts) else np.add.reduceat(M, self._firsts)


def long_data(model: WorkingModel, batch: Batch, y: Array) -> Array:
    """[D | y] for each subject of a batch, with each row times the root of its weight."""
    data = np.concatenate(
        [model.rows.of_subjects(batch.subjects, batch.rows), y[batch.rows, None]], axis=-1
    )
    roots = model.root_weights
    data *= (batch.observed if roots is None else batch.observed * roots[batch.rows])[..., None]
    return data


def compress(model: WorkingModel, batch: Batch, y: Array, weights: Array | None = None) -> StandIns:
    """A batch's stand-ins. ``weights`` says how many times each subject counts."""
    n, size = batch.rows.shape
    weights = None if weights is None else weights[batch.subjects]
    counts = np.bincount(batch.pattern, weights)
    if model.clusters:
        data = long_data(model, batch, y)
        return StandIns(batch.stratum, batch.slots, counts, batch.pattern, data, batch.subjects)
    if not model.rows.by_visit or model.root_weights is not None:
        features = long_data(model, batch, y).reshape(n, -1)
        features, pattern = reduce_rows(features, batch.pattern, weights)
        data = features.reshape(len(features), size, -1)
        return StandIns(batch.stratum, batch.slots, counts, pattern, data)
    # At common times D follows from X, so it is enough to reduce X, which has fewer columns.
    observed, rows, m = batch.observed, model.rows, len(model.rows.is_varying)
    varying = (rows.varying[batch.rows] * observed[..., None]).reshape(n, -1)
    columns = [rows.X.take(batch.subjects, axis=0), varying, y.take(batch.rows) * observed]
    features, pattern = reduce_rows(np.hstack(columns), batch.pattern, weights)
    x = features[:, None, :m] * batch.slots.observed[pattern][..., None]
    x[..., rows.is_varying] = features[:, m:-size].reshape(len(x), size, varying.shape[1] // size)
    data = np.empty((len(x), size, model.size + 1))
    basis = spread(rows.basis[:, rows.term_of][batch.slots.visit], pattern)
    np.multiply(x[..., rows.column_of], basis, out=data[..., :-1])
    data[..., -1] = features[:, -size:]
    return StandIns(batch.stratum, batch.slots, counts, pattern, data)


def reduce_rows(features: Array, pattern: Array, weights: Array | None) -> tuple[Array, Array]:
    """Replace each pattern's rows, which are adjacent, by R of their QR if that has fewer."""
    if weights is not None:
        features *= np.sqrt(weights)[:, None]
    counts = np.bincount(pattern)
    keep, stops = np.ones(len(features), bool), counts.cumsum()
    for g in np.flatnonzero(counts > features.shape[1]):
        start = stops[g] - counts[g]
        R = qr_factor(features[start : stops[g]])
        features[start : start + len(R)] = R
        keep[start + len(R) : stops[g]] = False
    return features[keep], pattern[keep]


def least_squares_triangle(data: list[StandIns]) -> Array:
    """R in the QR factorisation of the long matrix [D | y]."""
    triangles = [triangle(part.data.reshape(-1, part.data.shape[-1])) for part in data]
    return triangle(np.vstack(triangles)) if len(data) > 1 else triangles[0]


def residual_moments(data: list[StandIns], structure: Structure, n_visits: int) -> Moments:
    """The moments of one stratum's residuals (the last column), less the subjects' own curves."""
    q = len(structure.random.terms) if structure.random else 0
    products, counts = np.zeros((2, n_visits, n_visits))
    effects, subjects = np.zeros((q, q)), 0.0
    for part in data:
        r, kept = part.data[..., -1], 1.0 * part.slots.observed
        if q:
            b, r, shares = _subject_curves(part, q)
            effects += b.T @ b
            subjects += part.counts.sum() * part.slots.effects.any()
            kept *= np.sqrt(shares)
        if structure.shares_visits:  # a visit counts once, by the mean of its replicates
            sizes = np.maximum((part.slots.same_visit * part.slots.pairs).sum(axis=-1), 1)
            r, kept = r / spread(sizes, part.pattern), kept / sizes
        kept *= np.sqrt(part.counts)[:, None]
        if structure.is_serial:
            products += _of_neighbours(r, part.slots.visit, n_visits)
            counts += _of_neighbours(kept, part.slots.visit, n_visits)
        else:
            products += part.slots.by_visit(part.pattern_sums(r[:, None] * r[..., None]), n_visits)
            counts += part.slots.by_visit(kept[:, None] * kept[..., None], n_visits)
    return Moments(products, counts, effects / (subjects or 1))


def _of_neighbours(x: Array, visit: Array, n_visits: int) -> Array:
    """Sums of products by visit, of each value with itself and with its subject's next."""
    sums = np.zeros((n_visits, n_visits))
    np.add.at(sums, (visit[:, :-1], visit[:, 1:]), x[:, :-1] * x[:, 1:])
    return sums + sums.T + np.diag(np.bincount(visit.ravel(), x.ravel() ** 2, n_visits))


def _subject_curves(part: StandIns, q: int) -> tuple[Array, Array, Array]:
    """Each stand-in's ridge estimates of its effects, its residuals, and 1 − their leverages."""
    Z = part.slots.observed_effects[..., :q]
    T = whitener(transpose(Z) @ Z + RIDGE * np.eye(Z.shape[-1]))
    solver = transpose(T) @ T @ transpose(Z)
    b = spread(solver, part.pattern) @ part.data[..., -1:]
    rest = part.data[..., -1] - (spread(Z, part.pattern) @ b)[..., 0]
    return b[..., 0], rest, np.maximum(1 - (Z * transpose(solver)).sum(axis=-1), 0.01)
