"""What a batch of subjects adds to the likelihood, from a whole matrix for each pattern.

``serial`` gives the same for long series without such matrices.
"""

from typing import NamedTuple

import numpy as np

from agcm.engine.covariance.component import Component
from agcm.engine.covariance.slots import spread
from agcm.engine.estimation.stand_ins import StandIns
from agcm.support.linalg import Array, diagonal, product, transpose, whitener


class Sums(NamedTuple):
    """For columns E, and V⁻¹ = W − CC′ where subjects share effects, these sums over a batch:

    gradient       tr((W − CC′ − EE′) Σ_a)
    information    tr((W − 2CC′) Σ_a W Σ_b)
    q_traces       tr(E′Σ_a W Σ_b E)
    curvature      tr((W − CC′ − EE′) Σ_ab)
    """

    gradient: Array
    information: Array
    q_traces: Array | float
    curvature: Array | float


class Dense:
    """Σ at one θ. ``precisions`` has 1 / SD of each observation, given the earlier ones."""

    def __init__(self, component: Component, params: Array, part: StandIns) -> None:
        self.component, self.params, self.part = component, params, part
        self.T = whitener(part.slots.restrict(component.matrix(params, part.slots)))
        self.precisions = diagonal(self.T)

    def whiten(self, columns: Array) -> Array:
        return product(spread(self.T, self.part.pattern), columns)

    def terms(self, whitened: Array) -> "DenseTerms":
        return DenseTerms(self, whitened)


class DenseTerms:
    """Products of Σ's derivatives with F, which is W times the columns that were ``whitened``."""

    def __init__(self, sigma: Dense, whitened: Array) -> None:
        self._sigma, self._part = sigma, sigma.part
        T_prime = np.ascontiguousarray(transpose(sigma.T))
        self.W = product(T_prime, sigma.T) * sigma.part.slots.pairs
        self.F = product(spread(T_prime, sigma.part.pattern), whitened)
        self._derivatives = sigma.component.derivatives(sigma.params, sigma.part.slots)

    def _products(self, E: Array) -> Array:
        """For each pattern, the sum of E E′."""
        return self._part.pattern_sums(product(E, np.ascontiguousarray(transpose(E))))

    def sums(self, columns: slice, root: Array | None, with_q: bool) -> Sums:
        """E is some of F's ``columns``, and C is its first columns times ``root``."""
        part, sigma, derivatives = self._part, self._sigma, self._derivatives
        U, nW = self._products(self.F[..., columns]), part.counts[:, None, None] * self.W
        excess = nW - U
        if root is not None:
            shared = self._products(self.F[..., : root.shape[-1]] @ root)
            excess, nW = excess - shared, nW - 2 * shared
        excess = part.slots.pooled(excess)
        return Sums(
            derivatives.trace(excess),
            derivatives.trace_pairs(nW, self.W),
            derivatives.trace_pairs(U, self.W) if with_q else 0.0,
            sigma.component.curvature(sigma.params, part.slots, excess),
        )

    def q_traces(self, columns: slice) -> Array:
        return self._derivatives.trace_pairs(self._products(self.F[..., columns]), self.W)

    def quadratic(self, columns: slice) -> Array:
        """Σ_i E_i′ Σ_a E_i."""
        E = np.ascontiguousarray(self.F[..., columns])
        return self._derivatives.quadratic(E, self._part.pattern)

    def crossed(self, width: int) -> Array:
        """For each subject and parameter, the first ``width`` rows of F′Σ_aF."""
        rows = [self._derivatives.apply(self.F[..., j]) @ self.F for j in range(width)]
        return np.stack(rows, axis=2)

    def weighted_q(self, columns: slice, w: Array) -> Array:
        """Σ_ab w_ab Σ_i E_i′ Σ_a W Σ_b E_i."""
        E = np.ascontiguousarray(self.F[..., columns])
        middle = spread(self._derivatives.sandwich(self.W, w), self._part.pattern)
        return E.reshape(-1, E.shape[-1]).T @ product(middle, E).reshape(-1, E.shape[-1])
