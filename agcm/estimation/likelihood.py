"""The normal likelihood, with the coefficients profiled out, and its first two derivatives.

With W_g the inverse covariance of pattern g, Φ = (Σ D′WD)⁻¹, R_g the residual cross-products and,
for REML, C_g = Σ DΦD′:

    f = −2ℓ = Σ_g [n_g ln|Σ_g| + tr(W_g R_g)] + N ln 2π        REML adds ln|Φ⁻¹| − k ln 2π

Write U_g = W_g (R_g + C_g) W_g, P_a = Σ D′W Σ_a W D and u_a = Σ D′W Σ_a W r. Then

    ∂f/∂θ_a = Σ_g tr((n_g W_g − U_g) Σ_a)
    ∂²f/∂θ_a∂θ_b = Σ_g tr((2U_g − n_g W_g) Σ_a W_g Σ_b) + Σ_g tr((n_g W_g − U_g) Σ_ab)
                   − 2 u_a′Φu_b − tr(ΦP_aΦP_b)                  the last term for REML only

Every sum runs over the few stand-ins of ``patterns.compress``, never over subjects.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agcm.design.design import Design
from agcm.errors import DataError, ModelError
from agcm.estimation.derivatives import Derivatives
from agcm.estimation.patterns import Compressed, batches, compress, spread
from agcm.estimation.structures import Guess, Structure, Unstructured
from agcm.linalg import (
    Array,
    diagonal,
    first_dependent,
    invert_lower,
    transpose,
    triangle,
    whitener,
)
from agcm.wording import show


def compressed_data(design: Design, structure: Structure, by_group: bool) -> list[Compressed]:
    strata = design.groups.codes if by_group else None
    # Each Σ_a is in several products at once. Batches that fit the cache are also the fastest.
    depth = 1 if isinstance(structure, Unstructured) else 5 * structure.size
    parts = batches(design.panel, strata, structure.uses == "times", design.size + 1, depth)
    return [compress(design, batch) for batch in parts]


def least_squares_triangle(data: list[Compressed]) -> Array:
    """R in the QR factorisation of the long matrix [D | y]."""
    triangles = [triangle(part.data.reshape(-1, part.data.shape[-1])) for part in data]
    return triangle(np.vstack(triangles)) if len(data) > 1 else triangles[0]


class Likelihood:
    """The data of a fit, with D orthonormal and y its least-squares residual over ``scale``."""

    def __init__(
        self,
        design: Design,
        structure: Structure,
        by_group: bool,
        reml: bool,
        scale: float | None = None,
    ) -> None:
        self.structure, self.reml = structure, reml
        self.n_strata = len(design.groups) if by_group else 1
        self.nobs, self.k = len(design.panel.y), design.size
        data = compressed_data(design, structure, by_group)
        R = least_squares_triangle(data)
        _check_estimable(design, R)
        self.scale = scale or abs(R[-1, -1]) / np.sqrt(self.nobs)
        self.fitted = R[:-1, -1] / self.scale
        R[-1, -1] = self.scale
        transform = invert_lower(R.T).T
        self.to_design = transform[:-1, :-1] * self.scale
        self.data = [replace(part, data=_times(part.data, transform)) for part in data]

    @cached_property
    def guesses(self) -> list[Guess]:
        p = self.structure.p
        products, counts = np.zeros((2, self.n_strata, p, p))
        for part in self.data:
            r, grid = part.data[..., -1], part.grid
            products[part.stratum] += grid.by_visit(part.pattern_sums(r[:, None] * r[..., None]), p)
            counts[part.stratum] += grid.by_visit(part.counts[:, None, None] * grid.pairs, p)
        return [Guess(*stratum) for stratum in zip(products, counts, strict=True)]

    def at(self, theta: Array) -> Point | None:
        """The likelihood at θ, one row to a stratum; None unless Σ is positive definite there."""
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return Point(self, theta)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None


def _times(data: Array, matrix: Array) -> Array:
    return (data.reshape(-1, data.shape[-1]) @ matrix).reshape(*data.shape[:-1], -1)


def _check_estimable(design: Design, R: Array) -> None:
    lost = first_dependent(R[:-1, :-1])
    if lost is not None:
        raise ModelError(
            f"The coefficient {show(design.names[lost])} cannot be estimated: in the rows that "
            "were observed, it is aliased with those before it.",
            "Lower that degree or remove that term.",
        )
    if abs(R[-1, -1]) <= 1e-14 * np.abs(R[:, -1]).max() * np.sqrt(len(R)):
        raise DataError(
            f"The model's {design.size} coefficients fit all {len(design.panel.y):,} observations "
            "exactly, which leaves no variance to estimate.",
            "Use a simpler model or more subjects.",
        )


class Terms(NamedTuple):
    """A batch, its stratum's place in θ, its Σ_a and W_g, and W [D Φ^(1/2) | r] by stand-in."""

    part: Compressed
    where: slice
    derivatives: Derivatives
    W: Array
    E: Array


class Slopes(NamedTuple):
    """The derivatives of f.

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


class Point:
    """The likelihood at one θ. Derivatives are computed when first asked for."""

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self.likelihood, self.theta = likelihood, theta
        k, log_det = likelihood.k, 0.0
        gram = np.zeros((k + 1, k + 1))
        self._whitened: list[tuple[Array, Array]] = []
        for part in likelihood.data:
            sigma = likelihood.structure.matrix(theta[part.stratum], part.grid)
            T = whitener(part.grid.restrict(sigma))
            data = spread(T, part.pattern) @ part.data
            flat = data.reshape(-1, k + 1)
            gram += flat.T @ flat
            log_det -= 2 * part.counts @ np.log(diagonal(T)).sum(axis=1)
            self._whitened.append((T, data))
        self.C = np.linalg.cholesky(gram)
        pivots = self.C.diagonal()
        log_det_information = 2 * np.log(pivots[:-1]).sum()
        self.value = float(log_det + pivots[-1] ** 2 + likelihood.reml * log_det_information)

    @cached_property
    def transform(self) -> Array:
        """[D | y] times this is [D Φ^(1/2) | r]."""
        transform = invert_lower(self.C).T
        transform[:, -1] *= self.C[-1, -1]
        return transform

    def smallest_variance(self) -> float:
        """The least variance of a visit given the earlier ones, relative to that visit's own."""
        smallest = np.inf
        for part, (T, _) in zip(self.likelihood.data, self._whitened, strict=True):
            own = self.likelihood.guesses[part.stratum].variances[part.grid.visit]
            smallest = min(smallest, (1 / (diagonal(T) ** 2 * own))[part.grid.observed].min())
        return smallest

    def terms(self) -> Iterator[Terms]:
        """One batch at a time, because irregular times give every subject matrices of its own."""
        likelihood, structure = self.likelihood, self.likelihood.structure
        for part, (T, data) in zip(likelihood.data, self._whitened, strict=True):
            T_prime = np.ascontiguousarray(transpose(T))
            E = spread(T_prime, part.pattern) @ _times(data, self.transform)
            where = slice(part.stratum * structure.size, (part.stratum + 1) * structure.size)
            derivatives = structure.derivatives(self.theta[part.stratum], part.grid)
            yield Terms(part, where, derivatives, T_prime @ T * part.grid.pairs, E)

    @cached_property
    def slopes(self) -> Slopes:
        likelihood, size = self.likelihood, self.theta.size
        gradient, P = np.zeros(size), np.zeros((size, *self.C.shape))
        information, hessian, curvature = np.zeros((3, size, size))
        for part, where, derivatives, W, E in self.terms():
            counted = E if likelihood.reml else E[..., -1:]
            U = part.pattern_sums(counted @ np.ascontiguousarray(transpose(counted)))
            nW = part.counts[:, None, None] * W
            gradient[where] += derivatives.trace(nW - U)
            information[where, where] += derivatives.trace_pairs(nW, W)
            hessian[where, where] += derivatives.trace_pairs(2 * U - nW, W)
            theta = self.theta[part.stratum]
            curvature[where, where] += likelihood.structure.curvature(theta, part.grid, nW - U)
            P[where] += derivatives.quadratic(E, part.pattern)
        u = P[:, :-1, -1]
        hessian += curvature - 2 * u @ u.T
        if likelihood.reml:
            flat = P[:, :-1, :-1].reshape(size, -1)
            hessian -= flat @ flat.T
        return Slopes(gradient, hessian, information, curvature, P[:, :-1, :-1], u)
