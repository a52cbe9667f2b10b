"""The effects that fit best at given β and θ, and how the Laplace likelihood depends on them.

As in ``penalised``, the effects are b = L u, and r, Z and D are whitened by the residual's
covariance R. With û the minimum of Q = r′r + u′u,

    −2ℓ = Q + ln|I + L′Z′ZL| + ln|R| + N ln 2π

The linear model at û has the same value. Its gradient lacks one thing: that Z moves with β, θ and
û, and so moves the determinant. Let C be the covariance of b given the data, and K_a the change of
[Z | D] with effect a. Through Z, the determinant has the gradient

    g = 2 Σ_a K_a′ (ZC)_a        in the effects, and then in the coefficients

To allow for the move of û, solve (I + L′(Z′Z − S)L) v = L′g / 2, where S_a = K_a′r, and put δ = Lv.
What the linear model's gradient lacks is then

    in b and β:  e = g + 2 S′δ − 2 [Z | D]′Zδ
    in G = LL′:  the symmetric part of e (Z′r)′
    in R:        the derivative of 2 (Zδ)′r
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from agcm.data.schedule import thinned
from agcm.engine.estimation.clusters import predicted, unit_sums
from agcm.engine.estimation.penalised import NOT_FINITE, PenalisedSquares, Point, whitening
from agcm.errors import ConvergenceError
from agcm.support.linalg import Array, transpose, whitener

MAX_STEPS = 40
# Gauss–Newton steps are cheap, but slow where residuals are large. Newton's come after this many.
CHEAP_STEPS = 3
# Of forward differences: in the effects, as a share of the response's spread; and in θ.
EFFECT_STEP, THETA_STEP = 1e-3, 1e-6
# Second derivatives may take away all but this share of a subject's curvature.
LEAST_CURVATURE = 0.2
# A change in Q below this may be the error of a user's solver of differential equations.
SMALL = 1e-3
DONORS = 12


class Modes:
    """``point`` has β and the effects at their modes, within a Newton decrement of ``tolerance``.

    Attributes
    ----------
    tangent
        The mean there.
    """

    def __init__(self, squares: PenalisedSquares, start: Point, tolerance: float) -> None:
        self._squares, self._subject = squares, squares.panel.subject
        n = squares.panel.n_subjects
        self._unit = squares.levels[-1].codes if squares.levels else np.arange(n)
        # A subject's share in the penalty of each of its effects.
        self._shares = np.zeros(start.effects.shape)
        for level in squares.levels:
            self._shares[:, level.effects.columns] = 1 / np.bincount(level.codes)[level.codes, None]
        self._move_to(squares.spherical(start))
        if not np.isfinite(self._values).all():
            raise ConvergenceError(NOT_FINITE)
        before = np.inf
        for steps in range(MAX_STEPS):
            step, decrements = self._step(steps >= CHEAP_STEPS)
            is_noise = steps > CHEAP_STEPS and before / 2 < decrements.sum() < SMALL
            if decrements.sum() <= tolerance or is_noise or not self._line_search(step, decrements):
                break
            before = decrements.sum()
        self._rest = step

    def _move_to(self, spherical: Point) -> None:
        squares, self._spherical = self._squares, spherical
        self.point = squares.actual(spherical)
        self.tangent = squares.tangent_at(self.point)
        columns = squares.whiten(np.column_stack([self.tangent.Z, squares.y - self.tangent.fitted]))
        self._Z, self._r = columns[:, :-1], columns[:, -1]
        self._products = squares.by_subject(self._Z, columns)
        of_subjects = np.add.reduceat(self._r**2, squares.panel.starts[:-1])
        of_subjects += (self._shares * spherical.effects**2).sum(axis=1)
        of_subjects[~np.isfinite(self._products).all(axis=(1, 2))] = np.inf
        self._of_subjects, self._values = of_subjects, np.bincount(self._unit, of_subjects)
        vars(self).pop("_changes", None)

    @cached_property
    def _changes(self) -> list[Array]:
        """K_a for each effect, not whitened."""
        size, found = EFFECT_STEP * self._squares.covariance.scale, []
        for step in size * np.eye(self._Z.shape[1]):
            _, D, Z, _ = self._squares.tangent_at(
                self.point._replace(effects=self.point.effects + step)
            )
            found.append(np.hstack([Z - self.tangent.Z, D - self.tangent.D]) / size)
        return found

    def _curvature(self, is_exact: bool) -> Array:
        """Each subject's L′Z′ZL, or if it ``is_exact``, L′(Z′Z − S)L."""
        squares, q = self._squares, self._Z.shape[1]
        M = transpose(squares.L) @ self._products[..., :-1] @ squares.L
        if not (is_exact and q):
            return M
        K = squares.whiten(np.hstack([each[:, :q] for each in self._changes]))
        S = np.nan_to_num(squares.by_subject(self._r[:, None], K), posinf=0, neginf=0)
        S = transpose(squares.L) @ S.reshape(-1, q, q) @ squares.L
        S = (S + transpose(S)) / 2
        T = whitener(M + self._shares[..., None] * np.eye(q))
        relative, most = T @ S @ transpose(T), 1 - LEAST_CURVATURE
        large = np.flatnonzero((relative**2).sum(axis=(1, 2)) > most**2)
        S[large] *= most / np.maximum(np.linalg.eigvalsh(relative[large])[:, -1:, None], most)
        return M - S

    def _solve(self, curvature: Array, right: Array, u: Array | None = None) -> Array:
        """(I + curvature)⁻¹ (L′right − u), over all levels."""
        squares = self._squares
        products = np.concatenate([curvature, transpose(squares.L) @ right[..., None]], axis=-1)
        return predicted(squares.eliminate(products, u).maps, np.ones(1), len(right))

    def _step(self, is_exact: bool) -> tuple[Array, Array]:
        """The step in u, and by how much it should lower each unit's Q."""
        curvature = self._curvature(is_exact)
        step = self._solve(curvature, self._products[..., -1], self._spherical.effects)
        gains = step * ((curvature @ step[..., None])[..., 0] + self._shares * step)
        return step, np.bincount(self._unit, gains.sum(axis=1))

    def _line_search(self, step: Array, decrements: Array) -> bool:
        """Each unit has a length of its own. Returns whether any that matters could move."""
        here, values, lengths = self._spherical, self._values, np.ones(len(decrements))
        for trial in range(12):
            self._move_to(here._replace(effects=here.effects + lengths[self._unit, None] * step))
            allowed = values + SMALL * (decrements < SMALL) - 0.2 * lengths * decrements
            if not (fails := ~(self._values <= allowed) & (lengths > 0)).any():
                break
            lengths[fails] *= 0.3 if trial < 10 else 0
        return bool(lengths @ decrements > 1e-4 * decrements.sum())

    @property
    def has_misfits(self) -> bool:
        """Whether some subject's Q is too large for chance, as it is at the wrong mode."""
        lengths = self._squares.panel.lengths
        is_far = special.chdtrc(lengths, self._of_subjects).min() < 0.01 / len(lengths)
        return bool(is_far and self._squares.covariance.structure.random)

    def with_better_modes(self) -> Point:
        """Where some fit badly, each subject also tries the effects of some that fit well."""
        if not self.has_misfits:
            return self.point
        squares, point, own = self._squares, self.point, self._squares.levels[0].effects.columns
        u, order = self._spherical.effects, np.argsort(self._of_subjects / squares.panel.lengths)
        better = order[: 1 + 3 * len(order) // 4]
        donors = thinned(better[np.argsort(np.abs(u[better, own]).sum(axis=1))], DONORS)
        best, lowest = u.copy(), np.full(len(u), np.inf)
        for donor in donors:
            trial = u.copy()
            trial[:, own] = u[donor, own]
            self._move_to(Point(point.coef, trial))
            is_lower = (self._of_subjects < lowest) & (np.arange(len(u)) != donor)
            best[is_lower], lowest[is_lower] = trial[is_lower], self._of_subjects[is_lower]
        self._move_to(Point(point.coef, u))
        other = Modes(squares, squares.actual(Point(point.coef, best)), 1e-2)
        is_better = (other._values < self._values - 0.1)[self._unit, None]
        return Point(point.coef, np.where(is_better, other.point.effects, point.effects))

    @property
    def residuals(self) -> Array:
        """Those of the linear model, whose covariance is Z G Z′ + R."""
        of_effects = (self.tangent.Z * self.point.effects[self._subject]).sum(axis=1)
        return self._squares.y - self.tangent.fitted + of_effects

    def predicted(self, coef: Array) -> Array:
        """The effects that would fit best at other coefficients, if the mean were linear."""
        squares = self._squares
        moved = squares.whiten((self.tangent.D @ (self.point.coef - coef))[:, None])
        step = self._solve(self._curvature(False), squares.by_subject(self._Z, moved)[..., 0])
        return self.point.effects + (squares.L @ step[..., None])[..., 0]

    def gradient(self) -> tuple[Array, Array, Array]:
        """That of −2ℓ in β; and in θ, what the linear model's gradient and curvature lack."""
        squares, Z, q = self._squares, self._Z, self._Z.shape[1]
        L, D = squares.L, squares.whiten(self.tangent.D)
        # The step that was too small to take still counts in the score.
        r = self._r - self._along((L @ self._rest[..., None])[..., 0])
        if not q:
            return -2 * r @ D, *self._in_roots(self._rest, self._rest)
        plain = squares.eliminate(np.dstack([self._curvature(False), self._rest]))
        C = L @ plain.covariances(len(self._unit)) @ transpose(L)
        ZC = np.einsum("na,nab->nb", Z, C[self._subject])
        K = np.array(list(map(squares.whiten, self._changes)))

        def by_subject(columns: Array) -> Array:
            return np.add.reduceat(columns, squares.panel.starts[:-1])

        g = 2 * np.einsum("ank,na->nk", K, ZC)
        v = self._solve(self._curvature(True), by_subject(g[:, :q]) / 2)
        delta = (L @ v[..., None])[..., 0]
        e = g + 2 * np.einsum("ank,na->nk", K, r[:, None] * delta[self._subject])
        e -= 2 * np.hstack([Z, D]) * self._along(delta)[:, None]
        in_theta, curvature = self._in_roots(by_subject(e[:, :q]), by_subject(Z * r[:, None]))
        return e[:, q:].sum(axis=0) - 2 * r @ D, in_theta + self._in_residual(delta), curvature

    def _along(self, effects: Array) -> Array:
        return np.einsum("na,na->n", self._Z, effects[self._subject])

    def _in_roots(self, e: Array, scores: Array) -> tuple[Array, Array]:
        """The gradient and the curvature in the θ of each L, from each subject's e and Z′r."""
        covariance = self._squares.covariance
        curvature, subjects = np.zeros(2 * [len(covariance.params)]), np.arange(len(e))
        for level in self._squares.levels:
            own = level.effects.columns
            left, right = (unit_sums(level, [(subjects, each[:, own])]) for each in (e, scores))
            for stratum, span in enumerate(level.spans):
                in_G = left[level.strata == stratum].T @ right[level.strata == stratum]
                curvature[span, span] = level.effects.bend(
                    covariance.scale**2 * (in_G + in_G.T) / 2
                )
        return curvature @ covariance.params, curvature

    def _in_residual(self, delta: Array) -> Array:
        squares, covariance = self._squares, self._squares.covariance
        structure, gradient = covariance.structure, np.zeros(len(covariance.params))
        shift = (self.tangent.Z * delta[self._subject]).sum(axis=1)
        columns = np.column_stack([shift, squares.y - self.tangent.fitted])
        strata, before = structure.observation_strata, squares.whiten(columns).prod(axis=1)
        for j in range(structure.residual.size):
            positions = j + structure.subject.size * np.arange(structure.n_strata)
            params = covariance.params.copy()
            params[positions] += THETA_STEP
            after = whitening(replace(covariance, params=params))(columns).prod(axis=1)
            gradient[positions] = 2 * np.bincount(strata, after - before) / THETA_STEP
        return gradient

    def without_rescaling(self) -> Array:
        """D, less the part of it that only rescales or mixes the effects.

        A move of β that the subjects' curves take up by all changing their effects in proportion,
        as when the asymptote and its spread grow together, is no change to the model. So that part
        of D holds no information. The result is also orthogonal to the residuals.
        """
        squares, (_, D, Z, _), q = self._squares, self.tangent, self._Z.shape[1]
        u, blocks = self._spherical.effects[self._subject], []
        for level in squares.levels:
            pairs = level.effects.columns.start + np.argwhere(level.effects.same_block)
            for stratum in range(len(level.spans)):
                is_in = (level.strata[level.codes] == stratum)[self._subject]
                blocks += [(a, Z[:, a] * u[:, b] * is_in) for a, b in pairs]
        E = np.column_stack([*(column for _, column in blocks), self.residuals])
        X, Zs = squares.whiten(np.hstack([E, D])), squares.times_root(self._Z)
        gram = X.T @ X - squares.eliminate(squares.by_subject(Zs, np.hstack([Zs, X]))).explained
        # An effect that has no variance has no u, and a ridge keeps its rounding from counting.
        M, L = self._products[..., :-1].mean(axis=0), squares.L[0]
        precisions = (M - M @ L @ np.linalg.solve(np.eye(q) + L.T @ M @ L, L.T @ M)).diagonal()
        ridge, size = np.array([*(0.01 * precisions[a] for a, _ in blocks), 0]), E.shape[1]
        return D - E @ np.linalg.solve(gram[:size, :size] + np.diag(ridge), gram[:size, size:])
