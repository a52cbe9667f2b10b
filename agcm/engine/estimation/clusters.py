"""What shared random effects add to the likelihood and its derivatives, at a linear cost.

A cluster's covariance is V = Σ + U L L′ U′, where Σ is block diagonal by subject, with inverse W,
U has the columns on which the cluster's effects act, and L L′ is their covariance. As in
``likelihood``, D is the design, r the residuals, and a subscript a derivative in one parameter.
Every term is computed from small matrices, with a row and column for each of a cluster's effects:

    B = W U        S = U′B        M = I + L′SL        N = L M⁻¹ L′
    V⁻¹ = W − B N B′        ln|V| = ln|Σ| + ln|M|        V⁻¹U = B Ψ, with Ψ = I − NS

Let H_γ be a derivative of L L′, and E = V⁻¹[D | r]. With Γ = [[−N, Ψ], [Ψ′, SΨ]], the parts of
tr(V⁻¹V_a V⁻¹V_b) and E′V_a V⁻¹V_b E that cross subjects are tr(Γ K_a Γ K_b) and Λ_a′ Γ Λ_b, where

    K_a = diag(B′Σ_aB, 0)        Λ_a = [B′Σ_aE; 0]            for a subject's parameter
    K_γ = diag(0, H_γ)           Λ_γ = [0; H_γ U′E]           for a cluster's

A further level is the same step again, with V in the place of Σ. So each level treats the columns
of the levels outside it as more columns of D.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.random_effects import Level
from agcm.support.linalg import Array, add_by, block_diagonal, diagonal, transpose, whitener

# Some subjects, and an array with a first axis for them.
BySubject = tuple[Array, Array]


def _shrinkage(L: Array, S: Array) -> tuple[Array, Array]:
    """T with T M T′ = I, and a root of N, which is the covariance of the effects given the data."""
    T = whitener(np.eye(S.shape[-1]) + transpose(L) @ S @ L)
    return T, L @ transpose(T)


def unit_sums(level: Level, batches: Iterable[BySubject]) -> Array:
    total = None
    for subjects, values in batches:
        total = np.zeros((len(level), *values.shape[1:])) if total is None else total
        add_by(total, level.codes[subjects], values)
    assert total is not None
    return total


class Absorbed(NamedTuple):
    """One level's cross-products of [its U | the outer levels' | X], whitened within its units.

    Attributes
    ----------
    N, maps
        The covariance of a unit's effects given the data and the outer effects; and the map that
        predicts them from the later columns.
    rest
        The later columns' cross-products, whitened by this level's effects too.
    """

    level: Level
    products: Array
    N: Array
    maps: Array
    rest: Array


def absorb(covariance: Covariance, batches: Iterable[BySubject]) -> list[Absorbed]:
    """Each level of clusters, from each subject's whitened cross-products of [U | X].

    X is any further columns. The rows for X may be left out, unless ``rest`` is wanted for them.
    """
    found = []
    for level in covariance.structure.cluster_levels:
        products, c = unit_sums(level, batches), level.width
        root = _shrinkage(covariance.roots(level), products[:, :c, :c])[1]
        N = root @ transpose(root)
        maps = N @ products[:, :c, c:]
        rest = products[:, c:, c:] - products[:, c:, :c] @ maps
        found.append(Absorbed(level, products, N, maps, rest))
        batches = [(level.examples, rest)]
    return found


def predicted(maps: list[tuple[Level, Array]], v: Array, n_subjects: int) -> Array:
    """Each subject's effects at these levels. X times ``v`` must be the residuals."""
    effects = np.zeros((n_subjects, 0))
    for level, of_units in reversed(maps):
        outer = effects[level.examples]
        given = np.hstack([-outer, np.broadcast_to(v, (len(outer), len(v)))])
        effects = np.hstack([(of_units @ given[..., None])[level.codes, :, 0], effects])
    return effects


class _Step(NamedTuple):
    """One level's S and root of N, and U′ times the columns of [B | V⁻¹[D | y]]."""

    level: Level
    S: Array
    root: Array
    scores: Array


class SharedEffects:
    """The levels' predicted effects at one θ, for every column of [U | D | y].

    Their fitted parts are subtracted from the ``whitened`` columns, in place, which leaves the
    whitened [B | V⁻¹[D | y]]. ``gram`` is what must then be added to the cross-products to give
    [D | y]′V⁻¹[D | y], and ``log_det`` sums ln|M| over units that count ``weights`` times.
    """

    def __init__(
        self, levels: list[Level], params: Array, whitened: list[BySubject], weights: Array | None
    ) -> None:
        self._params, self._steps, self.log_det = params, list[_Step](), 0.0
        self.width, self.weights = sum(level.width for level in levels), weights
        penalties: list[BySubject] = []  # the effects in units of their SD, as rows of data
        start, n_columns = 0, whitened[0][1].shape[-1]
        for level in levels:
            own, later = slice(start, start + level.width), slice(start + level.width, None)
            rows = [*whitened, *penalties]
            cross = unit_sums(
                level, ((i, transpose(X[..., own]) @ X[..., start:]) for i, X in rows)
            )
            S, R = cross[..., : level.width], cross[..., level.width :]
            T, root = _shrinkage(level.roots(params), S)
            half = transpose(root) @ R
            effects = root @ half
            for subjects, X in rows + [(step.level.examples, step.scores) for step in self._steps]:
                X[..., later] -= X[..., own] @ effects[level.codes[subjects]]
            penalty, scores = np.zeros((2, len(level), level.width, n_columns))
            penalty[..., later], scores[..., later] = transpose(T) @ half, R - S @ effects
            penalties.append((level.examples, penalty))
            self._steps.append(_Step(level, S, root, scores))
            self.log_det -= 2 * (self._counts(level) @ np.log(diagonal(T))).sum()
            start += level.width
        flat = np.vstack([X[..., start:].reshape(-1, n_columns - start) for _, X in penalties])
        self.gram = flat.T @ flat

    def _counts(self, level: Level) -> Array:
        return np.ones(len(level)) if self.weights is None else self.weights[level.examples]

    def root(self, subjects: Array, first: int = 0) -> Array:
        """By subject, each level's root of N from the ``first`` on, as blocks, times √weight."""
        roots = [step.root[step.level.codes[subjects]] for step in self._steps[first:]]
        if not roots:
            return np.zeros((len(subjects), 0, 0))
        counts = 1 if self.weights is None else np.sqrt(self.weights[subjects, None, None])
        return block_diagonal(roots) * counts

    def terms(self, transform: Array, crossed: Iterable[BySubject]) -> Iterator["LevelTerms"]:
        """``crossed`` has B′Σ_a[B | E] by subject. ``transform`` turns V⁻¹[D | y] into E."""
        start = 0
        for position, step in enumerate(self._steps):
            level, start = step.level, start + step.level.width
            of_outer, of_data = step.scores[..., start : self.width], step.scores[..., self.width :]
            J = np.concatenate([of_outer, of_data @ transform], axis=-1)
            outer, counts = self.root(level.examples, position + 1), self._counts(level)
            terms = LevelTerms(step, self._params, J, unit_sums(level, crossed), outer, counts)
            crossed = [(level.examples, terms.for_outer_levels)]
            yield terms


class LevelTerms:
    """One level's Γ, K and Λ.

    J is U′[B | E] for the outer levels' B, whose N has the root ``outer``. ``columns`` always count
    from the end of E.
    """

    def __init__(
        self, step: _Step, params: Array, J: Array, crossed: Array, outer: Array, counts: Array
    ) -> None:
        self._level, self._params, self._outer, self._counts = step.level, params, outer, counts
        level, c, self._J = step.level, step.level.width, J
        H = np.zeros((len(level.spans), len(params), c, c))
        for of_stratum, span in zip(H, level.spans, strict=True):
            of_stratum[span] = level.effects.jacobian(params[span], level.effects.as_slots)[0]
        self._H = level.by_unit(H)
        N = step.root @ transpose(step.root)
        psi = np.eye(c) - N @ step.S
        self._gamma = np.block([[-N, psi], [transpose(psi), step.S @ psi]])
        self._K = np.zeros((len(level), len(params), 2 * c, 2 * c))
        self._K[..., :c, :c], self._K[..., c:, c:] = crossed[:, :, :c, :c], self._H
        HJ = self._H @ J[:, None]
        self._lambda = np.concatenate([crossed[:, :, :c, c:], HJ], axis=2)
        of_outer = transpose(J[:, None, :, : outer.shape[-1]])
        self.for_outer_levels = crossed[:, :, c:, c:] + of_outer @ HJ

    def _of_outer(self, M: Array) -> Array:
        """The columns for the outer levels' B, times the root of their N."""
        root = self._outer if M.ndim == 3 else self._outer[:, None]
        return M[..., : root.shape[-1]] @ root

    def gradient_and_curvature(self, columns: slice) -> tuple[Array, Array]:
        level, c, params = self._level, self._level.width, self._params
        J = np.concatenate([self._of_outer(self._J), self._J[..., columns]], axis=-1)
        excess = self._counts[:, None, None] * self._gamma[:, c:, c:] - J @ transpose(J)
        curvature = np.zeros((len(params), len(params)))
        for stratum, span in enumerate(level.spans):
            M = excess[level.strata == stratum].sum(axis=0, keepdims=True)
            curvature[span, span] = level.effects.curvature(params[span], level.effects.as_slots, M)
        return (self._H * excess[:, None]).sum(axis=(0, 2, 3)), curvature

    def add_quadratic(self, P: Array) -> None:
        """Add E′V_γE to P, for this level's parameters."""
        level, c, columns = self._level, self._level.width, slice(-P.shape[-1], None)
        for span in level.spans:
            HJ = self._lambda[:, span, c:, columns]
            P[span] += np.tensordot(HJ, self._J[..., columns], ([0, 2], [0, 1]))

    def _through_gamma(self, Lambda: Array) -> Array:
        return np.tensordot(Lambda, self._gamma[:, None] @ Lambda, ([0, 2, 3], [0, 2, 3]))

    def information(self) -> Array:
        product = self._gamma[:, None] @ self._K
        counted = self._counts[:, None, None, None] * product
        within = np.tensordot(counted, product, ([0, 2, 3], [0, 3, 2]))
        return within - 2 * self._through_gamma(self._of_outer(self._lambda))

    def q_traces(self, columns: slice) -> Array:
        """This level's share of tr Q_ab, where Q_ab = E′V_a V⁻¹V_b E."""
        return self._through_gamma(self._lambda[..., columns])

    def weighted_q(self, columns: slice, w: Array) -> Array:
        """Its share of the sum of w_ab Q_ab, for Kenward and Roger's adjustment."""
        Lambda = self._lambda[..., columns]
        mixed = np.tensordot(w, self._gamma[:, None] @ Lambda, (1, 1)).swapaxes(0, 1)
        return np.tensordot(Lambda, mixed, ([0, 1, 2], [0, 1, 2]))
