"""Errors that are a Markov chain, at a cost linear in a subject's length.

Each value depends on the earlier ones only through the last. So all that matters of Σ is the 2 × 2
matrix of each *link*, which is a value and the one before it, and T with TΣT′ = I is bidiagonal.

Let the matrix t whiten a link, taking its earlier and later value to (u, z), and let A_a = tΣ_at′,
whose rows and columns count from 0. For a subject's values x, z = Tx. With W = Σ⁻¹,

    TΣ_aT′ z = A_a[1, 1] z + A_a[1, 0] u + T⁻ᵀ (the next link's A_a[1, 0] t[0, 0] z)
    tr(WΣ_a) = the sum over links of A_a[1, 1]
    tr(WΣ_aWΣ_b) = the sum over links of A_a[1, 1] A_b[1, 1] + 2 A_a[1, 0] A_b[1, 0]

The subjects' random effects are added afterwards, as one more level in ``clusters``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from agcm.engine.covariance.component import Component
from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.dense import Sums
from agcm.engine.estimation.patterns import Batch
from agcm.engine.estimation.stand_ins import StandIns, long_data
from agcm.support.linalg import Array, block_diagonal, distinct_rows, transpose, whitener


class Links:
    """A batch's distinct links, as ``slots``. ``kind`` has each row's, and -1 for padding."""

    def __init__(self, structure: Structure, batch: Batch) -> None:
        observed, occasions = batch.observed, structure.observations
        rows = batch.rows[observed]
        has_earlier = np.nonzero(observed)[1] > 0
        pairs = np.column_stack([rows - has_earlier, rows])
        axis = structure.panel.schedule.positions[occasions.visit[pairs]]
        if structure.correlation and structure.correlation.uses == "times":
            axis = occasions.time[pairs]
        keys = np.column_stack([np.diff(axis), *occasions.scales[pairs.T], has_earlier])
        self.kind = np.full(observed.shape, -1)
        examples, self.kind[observed] = distinct_rows(keys)
        present = np.column_stack([has_earlier[examples], np.ones(len(examples), bool)])
        self.slots = occasions.slots(pairs[examples], present)

    def each(self, by_kind: Array) -> Array:
        """For each observation its link's value, and zero for padding."""
        return np.concatenate([by_kind, 0 * by_kind[:1]])[self.kind]

    def sums(self, values: Array) -> Array:
        """For each kind of link, the sum of its observations' values."""
        return np.bincount(self.kind.ravel() + 1, values.ravel())[1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(StandIns):
    links: Links


def as_series(structure: Structure, batch: Batch, y: Array, weights: Array | None) -> Series:
    """The subjects of a batch in which each has a pattern to itself, and so stands for itself."""
    counts = np.ones(len(batch.subjects)) if weights is None else weights[batch.subjects]
    data = long_data(structure.model, batch, y) * np.sqrt(counts)[:, None, None]
    links = Links(structure, batch)
    return Series(
        batch.stratum, batch.slots, counts, batch.pattern, data, batch.subjects, links=links
    )


class Chain:
    """The bidiagonal T, whose diagonal, ``precisions``, has 1 / SD of each value given the last.

    Columns have the shape (subjects, slots, any number).
    """

    def __init__(self, component: Component, params: Array, links: Links) -> None:
        self.component, self.params, self.links = component, params, links
        self.t = whitener(links.slots.restrict(component.matrix(params, links.slots)))
        self._below = links.each(self.t[:, 1, 0])
        self.precisions = np.where(links.kind < 0, 1, self.t[links.kind, 1, 1])

    def whiten(self, columns: Array) -> Array:
        whitened = columns * self.precisions[..., None]
        whitened[:, 1:] += columns[:, :-1] * self._below[:, 1:, None]
        return whitened

    def solve(self, columns: Array, transposed: bool = False) -> Array:
        """T⁻¹ or T⁻ᵀ times the columns. No link joins two subjects, so all are one chain."""
        bands = np.array([self.precisions.ravel(), np.roll(self._below, -1).ravel()])
        flat = columns.reshape(bands.shape[1], -1)
        return lapack.dtbtrs(bands, flat, "L", "T" if transposed else "N")[0].reshape(columns.shape)


class Serial(Chain):
    """What ``dense.Dense`` is to whole matrices."""

    def __init__(self, component: Component, params: Array, part: Series) -> None:
        super().__init__(component, params, part.links)
        self.part = part

    def terms(self, whitened: Array) -> "SerialTerms":
        return SerialTerms(self, whitened)


class SerialTerms:
    """The methods of ``dense.DenseTerms``."""

    def __init__(self, sigma: Serial, whitened: Array) -> None:
        self._sigma, self._z, links, t = sigma, whitened, sigma.links, sigma.t
        jacobian = sigma.component.jacobian(sigma.params, links.slots) * links.slots.pairs[:, None]
        self._A = t[:, None] @ jacobian @ transpose(t)[:, None]
        self._to_u = links.each(t[:, 0, 0] * links.slots.observed[:, 0])[..., None]
        self._u = np.roll(sigma.solve(whitened), 1, axis=1) * self._to_u

    @cached_property
    def _moved(self) -> Array:
        """TΣ_aT′ times the whitened columns, with a first axis for a."""
        sigma, z, moved = self._sigma, self._z, []
        for A in self._A.swapaxes(0, 1):
            across, own = (sigma.links.each(A[:, 1, j])[..., None] for j in (0, 1))
            from_next = sigma.solve(np.roll(across * self._to_u * z, -1, axis=1), True)
            moved.append(own * z + across * self._u + from_next)
        return np.array(moved)

    def _by_link(self, z: Array, u: Array) -> Array:
        """For each kind of link, the sum of (u, z)′(u, z)."""
        uu, uz, zz = (
            self._sigma.links.sums(np.einsum("nsk,nsk->ns", a, b))
            for a, b in [(u, u), (u, z), (z, z)]
        )
        return np.array([[uu, uz], [uz, zz]]).transpose(2, 0, 1)

    def sums(self, columns: slice, root: Array | None, with_q: bool) -> Sums:
        """As ``DenseTerms.sums``. The curvature needs q_traces, so ``with_q`` spares nothing."""
        sigma, A, links = self._sigma, self._A, self._sigma.links
        n = links.sums(sigma.part.counts[:, None] * np.ones(links.kind.shape))
        last_row = A[:, :, 1] * np.sqrt(n[:, None, None] * [2, 1])
        information = np.tensordot(last_row, last_row, ([0, 2], [0, 2]))
        products = self._by_link(self._z[..., columns], self._u[..., columns])
        q_traces, of_shared = self.q_traces(columns), 0 * information
        if root is not None:
            z, u, moved = (x[..., : root.shape[-1]] @ root for x in (self._z, self._u, self._moved))
            products += self._by_link(z, u)
            of_shared = _inner_products(moved)
        # The likelihood is that of the links, less that of their earlier values alone.
        excess = n[:, None, None] * np.eye(2) - products
        excess[:, 0, 0] = 0
        of_links = np.tensordot(A @ products[:, None], A, ([0, 2, 3], [0, 2, 3]))
        of_links -= A[:, :, 0, 0].T * products[:, 0, 0] @ A[:, :, 0, 0]
        M = links.slots.pooled(transpose(sigma.t) @ excess @ sigma.t * links.slots.pairs)
        # The Hessian is 2 q_traces − information + curvature, whether those are summed over links
        # or over whole series. So the series' curvature follows from the links'.
        curvature = sigma.component.curvature(sigma.params, links.slots, M)
        curvature = curvature + 2 * (of_links - q_traces - of_shared)
        gradient = np.tensordot(A, excess, ([0, 2, 3], [0, 1, 2]))
        return Sums(gradient, information - 2 * of_shared, q_traces, curvature)

    def q_traces(self, columns: slice) -> Array:
        return _inner_products(self._moved[..., columns])

    def _flat(self, columns: slice) -> tuple[Array, Array]:
        z, moved = self._z[..., columns], self._moved[..., columns]
        return z.reshape(-1, z.shape[-1]), moved.reshape(len(moved), -1, z.shape[-1])

    def quadratic(self, columns: slice) -> Array:
        z, moved = self._flat(columns)
        return z.T @ moved

    def crossed(self, width: int) -> Array:
        return (transpose(self._moved[..., :width]) @ self._z).swapaxes(0, 1)

    def weighted_q(self, columns: slice, w: Array) -> Array:
        moved = self._flat(columns)[1]
        return (transpose(moved) @ np.tensordot(w, moved, 1)).sum(axis=0)


def _inner_products(by_parameter: Array) -> Array:
    flat = by_parameter.reshape(len(by_parameter), -1)
    return flat @ flat.T


def innovations(covariance: Covariance, batch: Batch, columns: Array, within: bool) -> Array:
    """Each value given its subject's earlier ones, over its standard deviation.

    That is recursive least squares for the random effects, after T has made the errors independent.
    If ``within``, the clusters' effects are taken as known.
    """
    structure, slots = covariance.structure, batch.slots
    params = covariance.params[structure.span(batch.stratum)][: structure.residual.size]
    chain = Chain(structure.residual, params, Links(structure, batch))
    roots = [covariance.subject_root(batch.stratum), *([] if within else [covariance.cluster_root])]
    L = block_diagonal(roots) / covariance.scale
    z = chain.whiten(columns) / covariance.scale
    if not len(L):
        return z
    w = chain.whiten(slots.observed_effects[..., : len(L)] @ L)[..., None]
    gain = np.linalg.solve(np.eye(len(L)) + _sums_before(w * transpose(w)), w)
    predicted = (gain * _sums_before(w * z[:, :, None])).sum(axis=2)
    return (z - predicted) / np.sqrt(1 + (gain * w).sum(axis=2)) * slots.observed[..., None]


def _sums_before(values: Array) -> Array:
    sums = np.zeros(values.shape)
    np.cumsum(values[:, :-1], axis=1, out=sums[:, 1:])
    return sums
