"""Random effects: Z G Z′, with G = L L′ and θ the lower triangle of L.

In these parameters a variance of zero, or a perfect correlation, is an ordinary maximum.
"""

from __future__ import annotations

import copy

import numpy as np

from agcm.covariance.component import Component, Moments, Quantity
from agcm.covariance.slots import Slots
from agcm.linalg import Array, block_diagonal, transpose
from agcm.working import Blocks


class RandomEffects(Component):
    """The effects of a ``level`` ("subject" or "cluster"), correlated within each of ``blocks``.

    They act on the columns of ``Slots.effects`` from ``first`` on, which hold the blocks' columns
    multiplied by ``unit``.
    """

    uses = "times"

    def __init__(self, level: str, blocks: Blocks, first: int = 0, unit: float = 1.0) -> None:
        self.level, self.blocks, self._is_by_variances = level, blocks, False
        self.terms = terms = [term for block in blocks for term in block.terms]
        self.columns = slice(first, first + len(terms))
        self.to_raw = unit * block_diagonal([block.to_raw for block in blocks])
        self._same_block = block_diagonal([np.ones(block.to_raw.shape) for block in blocks])
        self._row, self._column = np.nonzero(np.tril(self._same_block))
        self.names = [
            f"the variance of the {level}s' {terms[a]}"
            if a == b
            else f"the correlation of the {level}s' {terms[b]} and {terms[a]}"
            for a, b in zip(self._row, self._column, strict=True)
        ]

    def root(self, params: Array) -> Array:
        L = np.zeros((len(self.terms), len(self.terms)))
        L[self._row, self._column] = params
        return L

    def matrix(self, params: Array, slots: Slots) -> Array:
        ZL = slots.effects[..., self.columns] @ self.root(params)
        return ZL @ transpose(ZL)

    def jacobian(self, params: Array, slots: Slots) -> Array:
        Z = transpose(slots.effects[..., self.columns])
        right = Z if self._is_by_variances else self.root(params).T @ Z
        half = Z[:, self._row, :, None] * right[:, self._column, None, :]
        return half + transpose(half)

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array | float:
        if self._is_by_variances:
            return 0.0
        Z = slots.effects[..., self.columns]
        inner = np.tensordot(Z, M @ Z, ([0, 1], [0, 1]))
        return 2 * inner[np.ix_(self._row, self._row)] * np.equal.outer(self._column, self._column)

    def _parameters(self, G: Array) -> Array:
        return np.linalg.cholesky(G * self._same_block)[self._row, self._column]

    def start(self, moments: Moments) -> Array:
        G = moments.effects
        return self._parameters(G + np.diag(0.02 * G.diagonal() + 0.01 * moments.variance))

    def restarts(self, moments: Moments) -> list[Array]:
        """Starts inside the boundary: curves that cross, fan out, fan in or are nearly alike."""
        q, G = len(self.terms), moments.effects
        fans = [np.ones(q), (-1.0) ** np.arange(q)] if q > 1 else [np.ones(q)]
        shapes = [np.eye(q), *(4 * np.outer(fan, fan) + np.eye(q) / 4 for fan in fans)]
        starts = [self._parameters((G.trace() + moments.variance) * shape) for shape in shapes]
        return [*starts, self._parameters(0.05 * moments.variance * np.eye(q))]

    def boundaries(self, params: Array, unit: float) -> list[str]:
        if not self.vanishing(params, unit).any():
            return []
        others = ", or the effects correlate perfectly" if len(self.terms) > 1 else ""
        return [f"a variance of the {self.level}s' random effects is zero{others}"]

    def vanishing(self, params: Array, unit: float) -> Array:
        tiny = np.abs(params) < 1e-5 * unit
        return tiny & tiny[self._row == self._column].any()

    def by_variances(self) -> RandomEffects:
        other = copy.copy(self)
        other._is_by_variances = True
        return other

    def quantities(self, params: Array) -> list[Quantity]:
        L, terms = self.to_raw @ self.root(params), self.terms
        G = L @ L.T
        sd = np.sqrt(G.diagonal())
        found = [Quantity(self.level, f"sd({t})", "sd", s) for t, s in zip(terms, sd, strict=True)]
        for a, b in np.argwhere(np.triu(self._same_block, 1)):
            value = G[a, b] / (sd[a] * sd[b]) if sd[a] * sd[b] else np.nan
            found.append(Quantity(self.level, f"cor({terms[a]}, {terms[b]})", "correlation", value))
        return found
