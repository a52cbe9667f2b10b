"""The ML or REML Estimate: the maximum of the likelihood, or the reason that there is none."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from agcm.design.design import Design
from agcm.errors import ConvergenceError
from agcm.estimation import support
from agcm.estimation.estimate import Covariance
from agcm.estimation.likelihood import Likelihood, Point
from agcm.estimation.newton import COLLAPSED, Stalled, minimise
from agcm.estimation.patterns import Grid, full_grid, spread
from agcm.estimation.restarts import other_starts
from agcm.estimation.structures import Unstructured
from agcm.linalg import Array


@dataclass(frozen=True, eq=False)
class Maximum:
    """A likelihood Estimate, in the working coordinates in which Φ = I.

    ``root`` is a square root of w, the inverse observed information of θ: w = root′root. ``lead``
    is how far ℓ exceeds that of the next maximum, if another was found.
    """

    point: Point
    root: Array
    covariance: Covariance
    lead: float | None = None

    @property
    def method(self) -> str:
        return "reml" if self.point.likelihood.reml else "ml"

    @cached_property
    def coef(self) -> Array:
        C = self.point.C
        return C[:-1, :-1].T @ self.point.likelihood.fitted + C[-1, :-1]

    @property
    def cov(self) -> Array:
        return np.eye(len(self.coef))

    @cached_property
    def to_design(self) -> Array:
        return self.point.likelihood.to_design @ self.point.transform[:-1, :-1]

    @property
    def boundaries(self) -> list[str]:
        found = map(self.covariance.structure.boundary, self.covariance.theta)
        return [text for text in dict.fromkeys(found) if text]

    @property
    def is_near_singular(self) -> bool:
        """Whether rounding could reach the third digit of a standard error."""
        structure = self.covariance.structure
        delicate = structure.size > 4 and not isinstance(structure, Unstructured)
        return self.point.smallest_variance() < (2e-7 if delicate else 3e-10)

    def log_likelihood(self, design: Design) -> float:
        """ℓ. REML's depends on the coefficients' scale, and is given for the reported ones."""
        likelihood = self.point.likelihood
        deviance = self.point.value + likelihood.nobs * np.log(2 * np.pi * likelihood.scale**2)
        if likelihood.reml:
            pivots = np.abs([likelihood.to_design.diagonal(), design.to_raw.diagonal()])
            deviance -= likelihood.k * np.log(2 * np.pi) + 2 * np.log(pivots).sum()
        return float(-deviance / 2)

    @cached_property
    def sensitivities(self) -> Array:
        """How Φ changes along directions in which θ̂ has unit variance and no correlation."""
        P = self.point.slopes.P
        return (self.root @ P.reshape(len(P), -1)).reshape(P.shape)

    def kenward_roger(self) -> Array:
        """Φ + 2Φ[Σ_ab w_ab (Q_ab − P_a Φ P_b)]Φ, with Q_ab = Σ D′W Σ_a W Σ_b W D."""
        k, w = len(self.coef), self.root.T @ self.root
        stacked = self.sensitivities.reshape(-1, k)
        excess = -stacked.T @ stacked
        for t in self.point.terms():
            E = np.ascontiguousarray(t.E[..., :-1])
            middle = spread(t.derivatives.sandwich(t.W, w[t.where, t.where]), t.part.pattern)
            excess += E.reshape(-1, k).T @ (middle @ E).reshape(-1, k)
        return np.eye(k) + excess + excess.T

    def _changes(self, grid: Grid, stratum: int, v: Array) -> Array:
        """How Σv changes along those same directions, in units of scale²."""
        structure, theta = self.covariance.structure, self.covariance.theta[stratum]
        root = self.root[:, stratum * structure.size : (stratum + 1) * structure.size]
        return root @ structure.derivatives(theta, grid).apply(v)

    def sigma_bse(self) -> Array:
        grid = full_grid(self.covariance.structure.schedule)
        units = np.eye(grid.visit.size)
        changes = [self._changes(grid, s, units) for s in range(len(self.covariance.theta))]
        return self.covariance.scale**2 * np.linalg.norm(changes, axis=2)

    def plug_in_error(self, grid: Grid, stratum: int, v: Array, W: Array) -> tuple[Array, Array]:
        """By the delta method, as in Kackar and Harville (1984)."""
        unit = self.covariance.scale**2
        changes = self._changes(grid, stratum, v)
        variance = np.einsum("gs,gst,gt->g", v, self.covariance.on(grid, stratum) / unit, v)
        relative = ((changes @ v[..., None])[..., 0] ** 2).sum(axis=1) / variance**2
        return relative, unit * (changes @ (W * unit) * changes).sum(axis=(1, 2))


def maximise(
    design: Design, cov_struct: str, by_group: bool, reml: bool, near: Covariance | None = None
) -> Maximum:
    """Fit by likelihood. ``near`` is a similar model's Σ of the same structure, to start from."""
    structure = support.make_structure(design, cov_struct, by_group)
    structure = near.structure if near else structure
    support.check_replication(design, structure, by_group)
    likelihood = Likelihood(design, structure, by_group, reml, near.scale if near else None)
    if isinstance(structure, Unstructured):
        support.check_attendance(design, likelihood, by_group)
    found = _reachable([likelihood.at(near.theta)] if near else [], by_group)
    first = found[0] if found else _climb(_own_start(design, likelihood), by_group)
    starts = list(other_starts(design, first.point, first.root, first.to_design @ first.coef))
    if starts and found:
        starts.append(_own_start(design, likelihood))
    return _highest([first, *_reachable(starts, by_group)])


def _highest(found: list[Maximum]) -> Maximum:
    lowest = min(maximum.point.value for maximum in found)
    gaps = np.array([maximum.point.value - lowest for maximum in found]) / 2
    best = found[int(np.argmax(gaps < 1e-7))]
    return replace(best, lead=float(gaps[gaps > 1e-3].min())) if gaps.max() > 1e-3 else best


def _own_start(design: Design, likelihood: Likelihood) -> Point:
    structure = likelihood.structure
    start = likelihood.at(np.array([structure.start(guess) for guess in likelihood.guesses]))
    if start is None:
        raise _failure(likelihood, "the residuals leave no variance to start from")
    if not isinstance(structure, Unstructured):
        support.check_identified(design, start)
    return start


def _reachable(starts: Iterable[Point | None], by_group: bool) -> list[Maximum]:
    found = []
    for start in filter(None, starts):
        with suppress(ConvergenceError):
            found.append(_climb(start, by_group))
    return found


def _climb(start: Point, by_group: bool) -> Maximum:
    point, converged = _search(start)
    if isinstance(start.likelihood.structure, Unstructured):
        rebased = _in_own_basis(point) if COLLAPSED < point.smallest_variance() < 1e-5 else None
        point, converged = _search(rebased) if rebased else (point, converged)
    likelihood = point.likelihood
    if not converged:
        cause = "the search for the likelihood's maximum stalled"
        if point.smallest_variance() < 1e-5:
            cause = "the likelihood is unbounded, or the covariance too near singular to compute"
        raise _failure(likelihood, cause)
    covariance = Covariance(likelihood.structure, point.theta, likelihood.scale, by_group)
    if likelihood.structure.uses == "visits":  # a pattern checks only its own visits
        sigma = covariance.by_visit()
        sd = np.sqrt(sigma.diagonal(axis1=1, axis2=2))
        if np.linalg.eigvalsh(sigma / sd[:, None] / sd[:, :, None]).min() < -1e-9:
            raise _failure(likelihood, "the matrix that fits best is not positive definite")
    return Maximum(point, _root_of_inverse(point), covariance)


def _search(start: Point) -> tuple[Point, bool]:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return minimise(start), True
    except Stalled as stalled:
        return stalled.point, False


def _in_own_basis(point: Point) -> Point | None:
    likelihood = copy.copy(point.likelihood)
    sigma = Covariance(likelihood.structure, point.theta).by_visit()
    try:
        basis = np.linalg.cholesky(sigma.mean(axis=0))
    except np.linalg.LinAlgError:
        return None
    likelihood.structure = structure = Unstructured(likelihood.structure.schedule, basis)
    return likelihood.at(np.array([structure.parameters(own) for own in sigma]))


def _root_of_inverse(point: Point) -> Array:
    """A root of w = 2H⁻¹ for the Hessian H of −2ℓ, which must show a proper maximum."""
    factor, failed = lapack.dpotrf(point.slopes.hessian / 2, lower=True)
    if not failed:
        root = lapack.dtrtri(factor, lower=True)[0]
        # Observed over expected variances: huge where REML has spent a parameter on the mean.
        if (root @ point.slopes.information * root).sum() < 1e7 * len(root):
            return root
    if all(map(point.likelihood.structure.boundary, point.theta)):
        values, vectors = np.linalg.eigh(point.slopes.hessian / 2)
        curved = values > 1e-9 * values[-1]
        if values[0] > -1e-7 * values[-1]:
            return (vectors * curved / np.sqrt(np.where(curved, values, 1))).T
    raise _failure(point.likelihood, "the likelihood is flat, so the data do not identify it")


def _failure(likelihood: Likelihood, cause: str) -> ConvergenceError:
    name = likelihood.structure.name
    simpler = [other for other in ("random_slope", "ar1", "cs") if other != name]
    advice = (
        "Use a simpler mean"
        if name in ("cs", "ind")
        else f"Try cov_struct={simpler[0]!r} or {simpler[-1]!r}"
    )
    return ConvergenceError(
        f"{'REML' if likelihood.reml else 'ML'} with cov_struct={name!r} did not converge: "
        f"{cause}.",
        f"{advice}, or leave out visits that few subjects attended.",
    )
