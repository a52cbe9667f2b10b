"""What clusters add to the likelihood and its derivatives, at a cost linear in the subjects.

A cluster's covariance is V = Σ + U L L′ U′, where Σ is block diagonal by subject, with inverse W.
Every term is computed from small matrices, with a row and column for each of a cluster's effects:

    B = W U        S = U′B        M = I + L′SL        N = L M⁻¹ L′
    V⁻¹ = W − B N B′        ln|V| = ln|Σ| + ln|M|        V⁻¹U = B Ψ, with Ψ = I − NS

Let H_γ be a derivative of L L′, and E = V⁻¹[D | r]. With Γ = [[−N, Ψ], [Ψ′, SΨ]], the parts of
tr(V⁻¹V_a V⁻¹V_b) and E′V_a V⁻¹V_b E that cross subjects are tr(Γ K_a Γ K_b) and Λ_a′ Γ Λ_b, where

    K_a = diag(B′Σ_aB, 0)        Λ_a = [B′Σ_aE; 0]            for a subject's parameter
    K_γ = diag(0, H_γ)           Λ_γ = [0; H_γ U′E]           for a cluster's
"""

from collections.abc import Iterable

import numpy as np

from agcm.covariance.derivatives import Derivatives
from agcm.covariance.slots import Slots, spread
from agcm.covariance.structure import Structure
from agcm.estimation.stand_ins import StandIns
from agcm.linalg import Array, add_by, diagonal, transpose, whitener


def shrinkage(L: Array, S: Array) -> tuple[Array, Array]:
    """T with T M T′ = I, and N, which is the covariance of the effects given the data."""
    T = whitener(np.eye(len(L)) + L.T @ S @ L)
    half = T @ L.T
    return T, transpose(half) @ half


class ClusterEffects:
    """The clusters' predicted effects at one θ, for every column of [D | y].

    Their fitted part is subtracted from the ``whitened`` data, in place. ``gram`` is what must then
    be added to the data's cross-products to give [D | y]′V⁻¹[D | y], and ``log_det`` is Σ ln|M|.
    """

    def __init__(
        self,
        structure: Structure,
        params: Array,
        parts: list[StandIns],
        whitened: list[tuple[Array, Array]],
    ) -> None:
        assert structure.cluster and structure.model.clusters
        self.structure, self.component = structure, structure.cluster
        self.params = params[structure.cluster_span]
        L = self.component.root(self.params)
        c, width = len(L), whitened[0][1].shape[-1]
        cross, self._U = np.zeros((len(structure.model.clusters), c, c + width)), {}
        for part, (T, data) in zip(parts, whitened, strict=True):
            if part.cluster is not None:
                U = part.slots.effects[..., self.component.columns] * part.slots.observed[..., None]
                self._U[part] = U = spread(T @ U, part.pattern)
                U = np.broadcast_to(U, (len(data), *U.shape[1:]))
                add_by(cross, part.cluster, transpose(U) @ np.concatenate([U, data], axis=-1))
        self.S, R = cross[..., :c], cross[..., c:]
        T, self.N = shrinkage(L, self.S)
        standardised, effects = transpose(T) @ T @ L.T @ R, self.N @ R
        for part, (_, data) in zip(parts, whitened, strict=True):
            if part.cluster is not None:
                data -= self._U[part] @ effects[part.cluster]
        self.gram = standardised.reshape(-1, width).T @ standardised.reshape(-1, width)
        self.log_det = -2 * np.log(diagonal(T)).sum()
        self.scores = R - self.S @ effects  # U′V⁻¹[D | y]

    def B(self, part: StandIns, T_prime: Array) -> Array | None:
        if part.cluster is None:
            return None
        B = spread(T_prime, part.pattern) @ self._U[part]
        return np.broadcast_to(B, (len(part.cluster), *B.shape[1:]))

    def correction(self, part: StandIns, B: Array | None) -> Array | float:
        """For each pattern, the sum of B N B′."""
        return 0.0 if B is None else part.pattern_sums(B @ self.N[part.cluster] @ transpose(B))


class ClusterTerms:
    """Γ, K and Λ. Each of ``batches`` is stand-ins, their stratum's slice of θ, Σ_a, B and E."""

    def __init__(
        self,
        effects: ClusterEffects,
        transform: Array,
        batches: Iterable[tuple[StandIns, slice, Derivatives, Array, Array]],
    ) -> None:
        (n, c, _), size = effects.S.shape, effects.structure.size
        self._effects, self._span = effects, effects.structure.cluster_span
        crossed = np.zeros((n, size, c, c + len(transform)))
        for part, span, derivatives, B, E in batches:
            assert part.cluster is not None
            both = np.concatenate([B, E], axis=-1)
            for j in range(c):
                add_by(crossed[:, span, j], part.cluster, derivatives.apply(B[..., j]) @ both)
        identity, zeros = np.eye(effects.component.columns.stop)[None, -c:], np.zeros((1, c))
        self._slots = Slots(zeros, zeros, identity, zeros, zeros == 0)
        self._H = effects.component.jacobian(effects.params, self._slots)[0]
        self._J, psi = effects.scores @ transform, np.eye(c) - effects.N @ effects.S
        self._gamma = np.block([[-effects.N, psi], [transpose(psi), effects.S @ psi]])
        self._K = np.zeros((n, size, 2 * c, 2 * c))
        self._K[..., :c, :c], self._K[:, self._span, c:, c:] = crossed[..., :c], self._H
        self._lambda = np.zeros((n, size, 2 * c, len(transform)))
        self._lambda[:, :, :c] = crossed[..., c:]
        self._lambda[:, self._span, c:] = self._H @ self._J[:, None]

    def cluster_derivatives(self, columns: slice) -> tuple[Array, Array | float, Array]:
        """The gradient, curvature and P for the cluster's parameters, from E's ``columns``."""
        effects, c, J = self._effects, self._J.shape[1], self._J
        excess = (self._gamma[:, c:, c:] - J[..., columns] @ transpose(J[..., columns])).sum(axis=0)
        curvature = effects.component.curvature(effects.params, self._slots, excess[None])
        P = np.tensordot(self._lambda[:, self._span, c:], J, ([0, 2], [0, 1]))
        return (self._H * excess).sum(axis=(1, 2)), curvature, P

    def information(self) -> Array:
        product = self._gamma[:, None] @ self._K
        return np.tensordot(product, product, ([0, 2, 3], [0, 3, 2]))

    def q_traces(self, columns: slice) -> Array:
        Lambda = self._lambda[..., columns]
        return np.tensordot(Lambda, self._gamma[:, None] @ Lambda, ([0, 2, 3], [0, 2, 3]))

    def weighted_q(self, w: Array) -> Array:
        Lambda = self._lambda[..., :-1]
        mixed = np.tensordot(w, self._gamma[:, None] @ Lambda, (1, 1)).swapaxes(0, 1)
        return np.tensordot(Lambda, mixed, ([0, 1, 2], [0, 1, 2]))
