"""The normal likelihood, with the coefficients profiled out, and its first two derivatives.

With W_g the inverse covariance of pattern g, Φ = (Σ D′WD)⁻¹, R_g the residual cross-products and,
for REML, C_g = Σ DΦD′:

    f = −2ℓ = Σ_g [n_g ln|Σ_g| + tr(W_g R_g)] + N ln 2π        REML adds ln|Φ⁻¹| − k ln 2π

Write U_g = W_g (R_g + C_g) W_g, P_a = Σ D′W Σ_a W D and u_a = Σ D′W Σ_a W r. Then

    ∂f/∂θ_a = Σ_g tr((n_g W_g − U_g) Σ_a)
    ∂²f/∂θ_a∂θ_b = Σ_g tr((2U_g − n_g W_g) Σ_a W_g Σ_b) + Σ_g tr((n_g W_g − U_g) Σ_ab)
                   − 2 u_a′Φu_b − tr(ΦP_aΦP_b)                  the last term for REML only

Every sum runs over a pattern's few stand-ins (see ``stand_ins``), never over subjects. The further
terms of a model with clusters are in ``clusters``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agcm.covariance.component import Moments
from agcm.covariance.derivatives import Derivatives
from agcm.covariance.slots import spread
from agcm.covariance.structure import Structure
from agcm.errors import DataError, ModelError, UnsupportedError
from agcm.estimation.clusters import ClusterEffects, ClusterTerms
from agcm.estimation.stand_ins import StandIns, least_squares_triangle, residual_moments
from agcm.linalg import (
    Array,
    cholesky,
    diagonal,
    first_dependent,
    invert_lower,
    times,
    transpose,
    whitener,
)
from agcm.wording import show
from agcm.working import WorkingModel


class Likelihood:
    """The data of a fit, transformed: D is orthonormal, and y is the OLS residual / ``scale``."""

    def __init__(
        self,
        structure: Structure,
        data: list[StandIns],
        reml: bool,
        scale: float | None = None,
    ) -> None:
        self.model = model = structure.model
        self.structure, self.reml = structure, reml
        self.nobs = sum(part.counts @ part.slots.observed.sum(axis=1) for part in data)
        if model.restrictions:
            free = block_diag(model.restrictions.basis, 1)
            data = [replace(part, data=times(part.data, free)) for part in data]
        R = least_squares_triangle(data)
        _check_estimable(model, R)
        self.k, self.scale = len(R) - 1, scale or abs(R[-1, -1]) / np.sqrt(self.nobs)
        self.fitted = R[:-1, -1] / self.scale
        R[-1, -1] = self.scale
        transform = invert_lower(R.T).T
        self.to_design = transform[:-1, :-1] * self.scale
        if model.restrictions:
            self.to_design = model.restrictions.basis @ self.to_design
        self.data = [replace(part, data=times(part.data, transform)) for part in data]

    @cached_property
    def moments(self) -> list[Moments]:
        """The moments of each stratum's least-squares residuals, which give starting values."""
        structure, p = self.structure, self.model.panel.n_visits
        q = len(structure.random.terms) if structure.random else 0
        if structure.is_low_rank:
            p = self.data[0].slots.visit.shape[1] + 1
        strata = range(structure.n_strata)
        return [residual_moments([d for d in self.data if d.stratum == s], p, q) for s in strata]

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
        raise ModelError(
            f"The coefficient {show(model.names[aliased])} cannot be estimated: in the rows that "
            "were observed, it is aliased with those before it.",
            "Lower that degree or remove that term. If the cause is an empty cell, make groups of "
            "its factors, as in group='arm:sex', and only that mean is lost.",
        )
    if abs(R[-1, -1]) <= 1e-14 * np.abs(R[:, -1]).max() * np.sqrt(len(R)):
        raise DataError(
            f"The model's {model.size} coefficients fit all {model.panel.nobs:,} observations "
            "exactly, which leaves no variance to estimate.",
            "Use a simpler model or more subjects.",
        )


class Terms(NamedTuple):
    """One batch's stand-ins, its stratum's slice of θ, Σ_a, W_g and E = W [D Φ^(1/2) | r].

    ``B`` is W U, for the clusters' effects.
    """

    part: StandIns
    span: slice
    derivatives: Derivatives
    W: Array
    E: Array
    B: Array | None

    def products(self, columns: slice) -> Array:
        """For each pattern, the sum of E E′ over some of E's columns."""
        E = self.E[..., columns]
        return self.part.pattern_sums(E @ np.ascontiguousarray(transpose(E)))


class Expansion(NamedTuple):
    """The deviance to second order.

    Attributes
    ----------
    information
        The expected Hessian of ML's f.
    curvature
        The part of the Hessian that comes from Σ's second derivatives.
    P, u
        P_a and u_a, in the coordinates in which Φ = I.
    """

    gradient: Array
    hessian: Array
    information: Array
    curvature: Array
    P: Array
    u: Array


class Deviance:
    """f at one θ, less its constants. Derivatives are computed when first asked for."""

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        self.likelihood, self.params = likelihood, params
        structure, k, log_det = likelihood.structure, likelihood.k, 0.0
        self._whitened: list[tuple[Array, Array]] = []
        for part in likelihood.data:
            sigma = structure.subject.matrix(params[structure.span(part.stratum)], part.slots)
            T = whitener(part.slots.restrict(sigma))
            log_det -= 2 * part.counts @ np.log(diagonal(T)).sum(axis=1)
            self._whitened.append((T, spread(T, part.pattern) @ part.data))
        gram, self._clusters = np.zeros((k + 1, k + 1)), None
        if structure.cluster:
            self._clusters = ClusterEffects(structure, params, likelihood.data, self._whitened)
            gram, log_det = self._clusters.gram.copy(), log_det + self._clusters.log_det
        for _, data in self._whitened:
            flat = data.reshape(-1, k + 1)
            gram += flat.T @ flat
        self.C = cholesky(gram)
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

    @cached_property
    def smallest_variance(self) -> float:
        """The least ratio of an observation's variance given the earlier ones to its whole one."""
        smallest = np.inf
        for part, (T, _) in zip(self.likelihood.data, self._whitened, strict=True):
            moments = self.likelihood.moments[part.stratum]
            total = moments.variances[part.slots.visit] + moments.effects.trace()
            smallest = min(smallest, (1 / (diagonal(T) ** 2 * total))[part.slots.observed].min())
        return smallest

    def terms(self) -> Iterator[Terms]:
        """Made a batch at a time to save memory: irregular times need matrices for each subject."""
        structure = self.likelihood.structure
        for part, (T, data) in zip(self.likelihood.data, self._whitened, strict=True):
            T_prime, span = np.ascontiguousarray(transpose(T)), structure.span(part.stratum)
            E = spread(T_prime, part.pattern) @ times(data, self.transform)
            derivatives = structure.subject.derivatives(self.params[span], part.slots)
            B = self._clusters.B(part, T_prime) if self._clusters else None
            yield Terms(part, span, derivatives, T_prime @ T * part.slots.pairs, E, B)

    @cached_property
    def _cluster_terms(self) -> ClusterTerms | None:
        if self._clusters is None:
            return None
        batches = (
            (t.part, t.span, t.derivatives, t.B, t.E) for t in self.terms() if t.B is not None
        )
        return ClusterTerms(self._clusters, self.transform, batches)

    @cached_property
    def expansion(self) -> Expansion:
        likelihood, size = self.likelihood, len(self.params)
        gradient, P = np.zeros(size), np.zeros((size, *self.C.shape))
        information, q_traces, curvature = np.zeros((3, size, size))
        columns, structure = slice(0 if likelihood.reml else -1, None), likelihood.structure
        for terms in self.terms():
            part, span, derivatives, W, E, B = terms
            U, nW = terms.products(columns), part.counts[:, None, None] * W
            excess = nW - U
            if self._clusters:
                correction = self._clusters.correction(part, B)
                excess, nW = excess - correction, nW - 2 * correction
            excess = part.slots.pooled(excess)
            gradient[span] += derivatives.trace(excess)
            information[span, span] += derivatives.trace_pairs(nW, W)
            q_traces[span, span] += derivatives.trace_pairs(U, W)
            curvature[span, span] += structure.subject.curvature(
                self.params[span], part.slots, excess
            )
            P[span] += derivatives.quadratic(E, part.pattern)
        if across := self._cluster_terms:
            span = structure.cluster_span
            gradient[span], curvature[span, span], P[span] = across.cluster_derivatives(columns)
            information += across.information()
            q_traces += across.q_traces(columns)
        u = P[:, :-1, -1]
        hessian = 2 * q_traces - information + curvature - 2 * u @ u.T
        if likelihood.reml:
            flat = P[:, :-1, :-1].reshape(size, -1)
            hessian -= flat @ flat.T
        return Expansion(gradient, hessian, information, curvature, P[:, :-1, :-1], u)

    def reml_information(self) -> Array:
        """REML's expected information, ½ [Σ_g n_g tr(W Σ_a W Σ_b) − 2 tr Q_ab + tr(P_a P_b)]."""
        flat = self.expansion.P.reshape(len(self.params), -1)
        total = self.expansion.information + flat @ flat.T
        for terms in self.terms():
            products = terms.products(slice(-1))
            total[terms.span, terms.span] -= 2 * terms.derivatives.trace_pairs(products, terms.W)
        if self._cluster_terms:
            total -= 2 * self._cluster_terms.q_traces(slice(-1))
        return (total + total.T) / 4

    def weighted_q(self, w: Array) -> Array:
        """Σ_ab w_ab Q_ab, with Q_ab = Σ D′W Σ_a W Σ_b W D, in the coordinates in which Φ = I."""
        k = self.likelihood.k
        total = self._cluster_terms.weighted_q(w) if self._cluster_terms else np.zeros((k, k))
        for part, span, derivatives, W, E, _ in self.terms():
            D = np.ascontiguousarray(E[..., :-1])
            middle = spread(derivatives.sandwich(W, w[span, span]), part.pattern)
            total += D.reshape(-1, k).T @ (middle @ D).reshape(-1, k)
        return (total + total.T) / 2


def check_identified(start: Deviance) -> None:
    """Refuse a parameter that the data say nothing of, or that others or the mean confound."""
    structure = start.likelihood.structure
    if structure.is_plain_unstructured:  # check_attendance covers this case
        return
    information = start.expansion.information
    _refuse_singular(structure, information, information.diagonal())
    if structure.model.random or structure.cluster:
        _refuse_singular(
            structure, 2 * start.reml_information(), information.diagonal(), "the mean"
        )


def _refuse_singular(
    structure: Structure, information: Array, sizes: Array, confounder: str = ""
) -> None:
    """If ``information``, scaled by ``sizes``, is singular, name the parameters that make it so."""
    scale = np.sqrt(np.maximum(sizes, 0))
    weights = (scale == 0) * 1.0
    if scale.min() > 0:
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if values[0] > 1e-10:
            return
        weights = np.abs(vectors[:, 0])
    # Positions in ``structure.arguments``, which lists one stratum's parameters, then the cluster's
    size, cluster_start = structure.subject.size, structure.cluster_span.start
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 1e-4)]
    places = np.where(order < cluster_start, order % size, order - cluster_start + size)
    parts = list(dict.fromkeys(structure.arguments[place] for place in places))
    where = structure.name_stratum(order[0] // size) if order[0] < cluster_start else ""
    if confounder or len(parts) > 1:
        raise UnsupportedError(
            f"The covariance cannot be identified: {parts[0]} and {confounder or parts[1]} "
            f"compete for the same variation{where}.",
            "Leave one of them out, or make it simpler.",
        )
    names = structure.subject.names + (structure.cluster.names if structure.cluster else [])
    what, advice = names[places[0]], "Make it simpler."
    if structure.name == "random_slope":
        what = "its four parameters, which takes subjects seen at three or more times"
    if parts[0].startswith("cov_struct"):
        advice = f"Use a simpler cov_struct, such as {'ind' if structure.name == 'cs' else 'cs'!r}."
    raise UnsupportedError(
        f"{parts[0]} cannot be identified: the visits that were observed{where} do not determine "
        f"{what}.",
        advice,
    )
