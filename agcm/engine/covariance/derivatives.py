"""Operations on the derivatives Σ_a = ∂Σ/∂θ_a, with fast forms for some families.

Matrices over slots have a leading axis for a batch's patterns, and are symmetric.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from agcm.engine.covariance.slots import Slots, spread
from agcm.support.linalg import Array, inner_products, product, transpose


class Derivatives:
    """Derivatives held as an array of shape (patterns or 1, parameters, slots, slots)."""

    def __init__(self, first: Array) -> None:
        self._first = first

    def trace(self, M: Array) -> Array:
        """Σ_g tr(M_g Σ_a)."""
        if len(self._first) == 1:
            M = M.sum(axis=0, keepdims=True)
        flat = self._first.reshape(*self._first.shape[:2], -1)
        return (flat @ M.reshape(len(M), -1, 1)).sum(axis=0)[:, 0]

    def trace_pairs(self, A: Array, B: Array) -> Array:
        """Σ_g tr(A_g Σ_a B_g Σ_b)."""
        left, right = product(A[:, None], self._first), product(self._first, B[:, None])
        return inner_products(left, right)

    def quadratic(self, E: Array, pattern: Array) -> Array:
        """Σ_i E_i′ Σ_a E_i, for matrices E_i with a row for each slot."""
        flat = E.reshape(-1, E.shape[-1])
        each = (product(spread(first, pattern), E) for first in self._first.swapaxes(0, 1))
        return np.array([flat.T @ moved.reshape(flat.shape) for moved in each])

    def sandwich(self, W: Array, w: Array) -> Array:
        """Σ_ab w_ab Σ_a W_g Σ_b for each pattern."""
        weighted = (w @ self._first.reshape(*self._first.shape[:2], -1)).reshape(self._first.shape)
        return product(product(self._first, W[:, None]), weighted).sum(axis=1)

    def apply(self, v: Array) -> Array:
        """Σ_a v_g, with an axis for a after that for g."""
        return (self._first @ v[:, None, :, None])[..., 0]


class _Indices(NamedTuple):
    """The elements s ≥ t of a symmetric matrix, and each one's ``position`` in that list.

    For elements (s, t) and (u, v), ``straight`` is the flat index of the pair (s, u), (t, v) in a
    matrix over elements, and ``crossed`` that of (s, v), (t, u).
    """

    rows: Array
    columns: Array
    position: Array
    straight: Array
    crossed: Array


@lru_cache(maxsize=2)
def _indices(p: int) -> _Indices:
    s, t = np.tril_indices(p)
    position = np.zeros((p, p), np.int32)
    position[s, t] = position[t, s] = np.arange(len(s))
    straight = position[s][:, s] * len(s) + position[t][:, t]
    crossed = position[s][:, t] * len(s) + position[t][:, s]
    return _Indices(s, t, position, straight, crossed)


class Elementwise(Derivatives):
    """The derivatives e_s e_t′ + e_t e_s′ of an unstructured Σ, one for each s ≥ t.

    They are too many to form as matrices, and a product with one of them only picks out elements.
    """

    def __init__(self, slots: Slots, n_visits: int) -> None:
        self._visit, self._p, self._first_seen = slots.visit, n_visits, slots.first_seen

    def trace(self, M: Array) -> Array:
        s, t = _indices(self._p)[:2]
        return 2 * M.sum(axis=0)[s, t]

    def trace_pairs(self, A: Array, B: Array) -> Array:
        s, t, _, straight, crossed = _indices(self._p)
        products = A[:, s, t].T @ B[:, s, t]
        products = (products + products.T).ravel()
        return products.take(straight) + products.take(crossed)

    def quadratic(self, E: Array, pattern: Array) -> Array:
        width = E.shape[-1]
        by_visit = np.ascontiguousarray(E.transpose(1, 2, 0))
        flat = by_visit.reshape(self._p * width, -1)
        P = np.empty((self._p * (self._p + 1) // 2 * width, width))
        start = 0
        for s, first in enumerate(pattern.searchsorted(self._first_seen).tolist()):
            stop = start + (s + 1) * width
            np.matmul(flat[: stop - start, first:], by_visit[s, :, first:].T, out=P[start:stop])
            start = stop
        P = P.reshape(-1, width, width)
        return P + P.swapaxes(1, 2)

    def sandwich(self, W: Array, w: Array) -> Array:
        s, t, position, straight, crossed = _indices(self._p)
        double = np.where(s == t, 2.0, 1.0)
        between_elements = (w * double * double[:, None]).ravel()
        weights = (between_elements.take(straight) + between_elements.take(crossed)) / double
        return (W[:, s, t] @ weights.T)[:, position]

    def apply(self, v: Array) -> Array:
        s, t = _indices(self._p)[:2]
        at_s, at_t = (self._visit[:, None, :] == end[:, None] for end in (s, t))
        return at_s * (at_t @ v[:, :, None]) + at_t * (at_s @ v[:, :, None])


class Rotated(Elementwise):
    """The derivatives B (e_s e_t′ + e_t e_s′) B′."""

    def __init__(self, slots: Slots, basis: Array) -> None:
        self._visit, self._p = np.arange(len(basis))[None], len(basis)
        self._B, self._first_seen = basis[slots.visit], np.zeros(len(basis), int)

    def _rotate(self, M: Array) -> Array:
        return transpose(self._B) @ M @ self._B

    def trace(self, M: Array) -> Array:
        return super().trace(self._rotate(M))

    def trace_pairs(self, A: Array, B: Array) -> Array:
        return super().trace_pairs(self._rotate(A), self._rotate(B))

    def quadratic(self, E: Array, pattern: Array) -> Array:
        return super().quadratic(spread(transpose(self._B), pattern) @ E, pattern)

    def sandwich(self, W: Array, w: Array) -> Array:
        return self._B @ super().sandwich(self._rotate(W), w) @ transpose(self._B)

    def apply(self, v: Array) -> Array:
        return super().apply((v[:, None] @ self._B)[:, 0]) @ transpose(self._B)


class Chained(Derivatives):
    """Derivatives by the chain rule through the elements of Σ, where the slots are the visits.

    With many patterns and parameters, that is far cheaper than a product for each combination.
    """

    def __init__(self, first: Array, slots: Slots) -> None:
        super().__init__(first)
        s, t = _indices(first.shape[-1])[:2]
        self._elements = Elementwise(slots, first.shape[-1])
        self._J = first[0][:, s, t] / (1 + (s == t))

    def trace_pairs(self, A: Array, B: Array) -> Array:
        return self._J @ self._elements.trace_pairs(A, B) @ self._J.T

    def quadratic(self, E: Array, pattern: Array) -> Array:
        return np.tensordot(self._J, self._elements.quadratic(E, pattern), 1)

    def sandwich(self, W: Array, w: Array) -> Array:
        return self._elements.sandwich(W, self._J.T @ w @ self._J)


class Paired(Derivatives):
    """The rank-two derivatives x_a y_a′ + y_a x_a′, followed by a few dense ones in ``first``."""

    def __init__(self, x: Array, y: Array, first: Array) -> None:
        super().__init__(first)
        self._x, self._y, self._n = x, y, x.shape[1]

    def _both_ways(self, M: Array) -> Array:
        """x_a′ (M + M′) y_a, for matrices with an axis after the patterns'."""
        return (self._x[:, None] @ (M + transpose(M)) * self._y[:, None]).sum(axis=(0, -1))

    def trace(self, M: Array) -> Array:
        return np.append(self._both_ways(M[:, None])[0], super().trace(M))

    def trace_pairs(self, A: Array, B: Array) -> Array:
        x, y = self._x, self._y
        (xAx, xAy, yAy), (xBx, xBy, yBy) = (
            (x @ M @ transpose(x), x @ M @ transpose(y), y @ M @ transpose(y)) for M in (A, B)
        )
        paired = (xAx * yBy + yAy * xBx + xAy * transpose(xBy) + transpose(xAy) * xBy).sum(axis=0)
        crossed = self._both_ways(A[:, None] @ self._first @ B[:, None])
        return np.block([[paired, crossed.T], [crossed, super().trace_pairs(A, B)]])

    def quadratic(self, E: Array, pattern: Array) -> Array:
        left, right = (spread(vectors, pattern) @ E for vectors in (self._x, self._y))
        half = left.transpose(1, 2, 0) @ right.swapaxes(0, 1)
        return np.concatenate([half + transpose(half), super().quadratic(E, pattern)])

    def sandwich(self, W: Array, w: Array) -> Array:
        n, pairs = self._n, [(self._x, self._y), (self._y, self._x)]
        total = super().sandwich(W, w[n:, n:])
        for (a, b), (c, d) in itertools.product(pairs, pairs):
            total += transpose(a) @ (w[:n, :n] * (b @ W @ transpose(c))) @ d
        half = transpose(self._x[:, None] * w[n:, :n, None]) @ self._y[:, None]
        crossed = ((half + transpose(half)) @ W[:, None] @ self._first).sum(axis=1)
        return total + crossed + transpose(crossed)

    def apply(self, v: Array) -> Array:
        x, y = self._x, self._y
        paired = x * (y @ v[..., None]) + y * (x @ v[..., None])
        return np.concatenate([paired, super().apply(v)], axis=1)
