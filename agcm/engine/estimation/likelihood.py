"""The normal likelihood, with the coefficients profiled out, and its first two derivatives.

With W_g the inverse covariance of pattern g, Φ = (Σ D′WD)⁻¹, R_g the residual cross-products and,
for REML, C_g = Σ DΦD′:

    f = −2ℓ = Σ_g [n_g ln|Σ_g| + tr(W_g R_g)] + N ln 2π        REML adds ln|Φ⁻¹| − k ln 2π

Write U_g = W_g (R_g + C_g) W_g, P_a = Σ D′W Σ_a W D and u_a = Σ D′W Σ_a W r. Then

    ∂f/∂θ_a = Σ_g tr((n_g W_g − U_g) Σ_a)
    ∂²f/∂θ_a∂θ_b = Σ_g tr((2U_g − n_g W_g) Σ_a W_g Σ_b) + Σ_g tr((n_g W_g − U_g) Σ_ab)
                   − 2 u_a′Φu_b − tr(ΦP_aΦP_b)                  the last term for REML only

Every sum runs over a pattern's few stand-ins (see ``stand_ins``), never over subjects. Each
batch's share comes from ``dense``, or for long series from ``serial``. The further terms for
effects that several subjects share are in ``clusters``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agcm.engine.covariance.component import Moments
from agcm.engine.covariance.slots import spread
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.clusters import LevelTerms, SharedEffects
from agcm.engine.estimation.dense import Dense, DenseTerms
from agcm.engine.estimation.serial import Serial, SerialTerms, Series
from agcm.engine.estimation.smoothing import LIGHT, Penalty, bending_rows
from agcm.engine.estimation.stand_ins import StandIns, least_squares_triangle, residual_moments
from agcm.engine.working import WorkingModel
from agcm.errors import AliasedError, DataError
from agcm.support.linalg import (
    Array,
    block_diagonal,
    cholesky,
    first_dependent,
    invert_lower,
    times,
    times_upper,
    triangle,
)
from agcm.support.wording import show


class Likelihood:
    """The data of a fit, transformed: D is orthonormal, and y is the OLS residual / ``scale``.

    ``weights`` says how many times each subject counts, which ``data`` already allow for. [D | y]
    times ``transform`` gives the columns of ``data``.
    """

    def __init__(
        self,
        structure: Structure,
        data: list[StandIns],
        reml: bool,
        scale: float | None = None,
        weights: Array | None = None,
    ) -> None:
        self.model = model = structure.model
        self.structure, self.reml, self.weights = structure, reml, weights
        self.nobs = sum(part.counts @ part.slots.observed.sum(axis=1) for part in data)
        bending = bending_rows(model.roughness, model.size) if model.roughness else None
        if model.restrictions:
            free = block_diag(model.restrictions.basis, 1)
            data = [replace(part, data=times(part.data, free)) for part in data]
        R = least_squares_triangle(data)
        if bending is not None:
            light = np.sqrt(LIGHT) * np.vstack(list(bending))
            R = triangle(np.vstack([R, light @ free if model.restrictions else light]))
        _check_estimable(model, R)
        self.k, self.scale = len(R) - 1, scale or abs(R[-1, -1]) / np.sqrt(self.nobs)
        self.fitted = R[:-1, -1] / self.scale
        R[-1, -1] = self.scale
        transform = invert_lower(R.T).T
        self.to_design = transform[:-1, :-1] * self.scale
        self.transform = transform
        if model.restrictions:
            self.to_design = model.restrictions.basis @ self.to_design
            self.transform = free @ transform
        self.data = [replace(part, data=times_upper(part.data, transform)) for part in data]
        self.penalty = None if bending is None else Penalty(bending @ self.transform)

    @cached_property
    def moments(self) -> list[Moments]:
        """The moments of each stratum's least-squares residuals, which give starting values."""
        structure, p = self.structure, self.model.panel.n_visits
        if structure.is_low_rank:
            p = self.data[0].slots.visit.shape[1] + 1
        by_stratum = ([d for d in self.data if d.stratum == s] for s in range(structure.n_strata))
        return [residual_moments(parts, structure, p) for parts in by_stratum]

    def at(self, params: Array) -> Deviance | None:
        """The deviance at these parameters, or None if Σ is not positive definite there."""
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return Deviance(self, params)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None


def _check_estimable(model: WorkingModel, R: Array) -> None:
    aliased = first_dependent(R[:-1, :-1])
    if aliased is not None:
        aliased = model.restrictions.kept[aliased] if model.restrictions else aliased
        raise AliasedError(
            f"The coefficient {show(model.names[aliased])} cannot be estimated: in the rows that "
            "were observed, it is aliased with those before it.",
            "Lower that degree or remove that term. If some combination of factors missed a visit, "
            "make groups of them, as in group='arm:sex', and only that mean is lost.",
        )
    if abs(R[-1, -1]) <= 1e-14 * np.abs(R[:, -1]).max() * np.sqrt(len(R)):
        raise DataError(
            f"The model's {model.size} coefficients fit all {model.panel.nobs:,} observations "
            "exactly, which leaves no variance to estimate.",
            "Use a simpler model or more subjects.",
        )


class Slope(NamedTuple):
    """What Fisher scoring needs of the deviance.

    Attributes
    ----------
    information
        The expected Hessian of ML's f.
    curvature
        The part of the Hessian that comes from Σ's second derivatives.
    """

    gradient: Array
    information: Array
    curvature: Array


class Expansion(NamedTuple):
    """A ``Slope``, the Hessian, and P_a and u_a in the coordinates in which Φ = I."""

    gradient: Array
    information: Array
    curvature: Array
    hessian: Array
    P: Array
    u: Array


class Deviance:
    """f at one θ, less its constants. Derivatives are computed when first asked for.

    With smooth curves, ``strengths`` has each one's λ; see ``smoothing``.
    """

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        self.likelihood, self.params = likelihood, params
        structure, k, log_det = likelihood.structure, likelihood.k, 0.0
        levels = structure.levels if structure.is_serial else structure.cluster_levels
        self._batches: list[tuple[Dense | Serial, slice, Array]] = []
        shared = []
        for part in likelihood.data:
            span, columns = structure.span(part.stratum), part.data
            sigma: Dense | Serial
            if isinstance(part, Series):
                span = slice(span.start, span.start + structure.residual.size)
                sigma = Serial(structure.residual, params[span], part)
            else:
                sigma = Dense(structure.subject, params[span], part)
            log_det -= 2 * part.counts @ np.log(sigma.precisions).sum(axis=1)
            if levels and part.subjects is not None:
                effects = part.slots.observed_effects
                U = np.concatenate([effects[..., level.effects.columns] for level in levels], -1)
                U = np.broadcast_to(spread(U, part.pattern), (*columns.shape[:2], U.shape[-1]))
                columns = sigma.whiten(np.concatenate([U, columns], axis=-1))
                shared.append((part.subjects, columns))
            else:
                columns = sigma.whiten(columns)
            self._batches.append((sigma, span, columns))
        gram, self._shared = np.zeros((k + 1, k + 1)), None
        if levels:
            self._shared = SharedEffects(levels, params, shared, likelihood.weights)
            gram, log_det = self._shared.gram.copy(), log_det + self._shared.log_det
        for *_, columns in self._batches:
            flat = columns[..., -k - 1 :].reshape(-1, k + 1)
            gram += flat.T @ flat
        if penalty := likelihood.penalty:
            self.strengths = penalty.strengths(gram)
            log_det -= likelihood.reml * penalty.rows.shape[1] * np.log(self.strengths).sum()
        self.C = penalty.factor(gram, self.strengths) if penalty else cholesky(gram)
        pivots = self.C.diagonal()
        self.value = float(log_det + pivots[-1] ** 2)
        if likelihood.reml:
            self.value += float(2 * np.log(pivots[:-1]).sum())  # ln|Φ⁻¹|

    @cached_property
    def transform(self) -> Array:
        """[D | y] times this is [D Φ^(1/2) | r]."""
        transform = invert_lower(self.C).T
        transform[:, -1] *= self.C[-1, -1]
        return transform

    @property
    def coef(self) -> Array:
        """The best coefficients at this θ, in the coordinates in which Φ = I."""
        return self.C[:-1, :-1].T @ self.likelihood.fitted + self.C[-1, :-1]

    @cached_property
    def smallest_variance(self) -> float:
        """The least ratio of an observation's variance given the earlier ones to its whole one."""
        smallest = np.inf
        for sigma, *_ in self._batches:
            slots, moments = sigma.part.slots, self.likelihood.moments[sigma.part.stratum]
            total = moments.variances[slots.visit] + moments.effects.trace()
            smallest = min(smallest, (1 / (sigma.precisions**2 * total))[slots.observed].min())
        return smallest

    def terms(self) -> Iterator[tuple[StandIns, slice, DenseTerms | SerialTerms]]:
        """Each batch, its parameters, and its terms for the columns [B | W D Φ^(1/2) | W r].

        They are made a batch at a time to save memory: irregular times need matrices by subject.
        """
        for sigma, span, columns in self._batches:
            width = columns.shape[-1] - len(self.C)
            transform = block_diagonal([np.eye(width), self.transform]) if width else self.transform
            yield sigma.part, span, sigma.terms(times_upper(columns, transform))

    def _columns(self, residuals: bool, design: bool) -> slice:
        return slice(-len(self.C) if design else -1, None if residuals else -1)

    def _sums(self, with_hessian: bool) -> tuple[Slope, Array, Array, list[LevelTerms]]:
        """The slope; tr Q_ab and [D | r]′W Σ_a W [D | r], if the Hessian is wanted; each level."""
        size, shared = len(self.params), self._shared
        gradient, P = np.zeros(size), np.zeros((size * with_hessian, *self.C.shape))
        information, q_traces, curvature = np.zeros((3, size, size))
        columns, crossed = self._columns(residuals=True, design=self.likelihood.reml), []
        for part, span, terms in self.terms():
            root = None
            if shared and part.subjects is not None:
                root, of_span = shared.root(part.subjects), terms.crossed(shared.width)
                crossed.append((part.subjects, np.zeros((len(root), size, *of_span.shape[2:]))))
                crossed[-1][1][:, span] = of_span
            sums = terms.sums(columns, root, with_hessian)
            gradient[span] += sums.gradient
            information[span, span] += sums.information
            curvature[span, span] += sums.curvature
            if with_hessian:
                q_traces[span, span] += sums.q_traces
                P[span] += terms.quadratic(self._columns(residuals=True, design=True))
        levels = list(shared.terms(self.transform, crossed)) if shared else []
        for level in levels:
            level_gradient, level_curvature = level.gradient_and_curvature(columns)
            gradient += level_gradient
            curvature += level_curvature
            information += level.information()
            if with_hessian:
                q_traces += level.q_traces(columns)
                level.add_quadratic(P)
        return Slope(gradient, information, curvature), q_traces, P, levels

    @cached_property
    def slope(self) -> Slope:
        """With many coefficients, this costs a fraction of the ``expansion``."""
        if "_derivatives" in vars(self):
            return Slope(*self.expansion[:3])
        return self._sums(with_hessian=False)[0]

    @cached_property
    def _derivatives(self) -> tuple[Expansion, list[LevelTerms]]:
        slope, q_traces, P, levels = self._sums(with_hessian=True)
        u, P = P[:, :-1, -1], np.ascontiguousarray(P[:, :-1, :-1])
        hessian = 2 * q_traces - slope.information + slope.curvature - 2 * u @ u.T
        if self.likelihood.reml:
            flat = P.reshape(len(P), -1)
            hessian -= flat @ flat.T
        return Expansion(*slope, hessian, P, u.copy()), levels

    @property
    def expansion(self) -> Expansion:
        return self._derivatives[0]

    def reml_information(self) -> Array:
        """REML's expected information, ½ [Σ_g n_g tr(W Σ_a W Σ_b) − 2 tr Q_ab + tr(P_a P_b)]."""
        expansion, levels = self._derivatives
        flat, columns = expansion.P.reshape(len(self.params), -1), self._columns(False, design=True)
        total = expansion.information + flat @ flat.T
        for _, span, terms in self.terms():
            total[span, span] -= 2 * terms.q_traces(columns)
        total -= 2 * sum(level.q_traces(columns) for level in levels)
        return (total + total.T) / 4

    def weighted_q(self, w: Array) -> Array:
        """Σ_ab w_ab Q_ab, with Q_ab = Σ D′W Σ_a W Σ_b W D, in the coordinates in which Φ = I."""
        columns = self._columns(residuals=False, design=True)
        parts = [terms.weighted_q(columns, w[span, span]) for _, span, terms in self.terms()]
        total = np.sum(parts + [level.weighted_q(columns, w) for level in self._derivatives[1]], 0)
        return (total + total.T) / 2
