"""The ML or REML Estimate: the maximum of the likelihood, or the reason that there is none."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from agcm.design.design import Design
from agcm.errors import ConvergenceError
from agcm.estimation import ridges, support
from agcm.estimation.estimate import Covariance
from agcm.estimation.likelihood import Likelihood, Point
from agcm.estimation.newton import Stalled, minimise
from agcm.estimation.patterns import Grid, full_grid, spread
from agcm.estimation.structures import Unstructured
from agcm.linalg import Array


@dataclass(frozen=True, eq=False)
class Maximum:
    """A likelihood Estimate, in the working coordinates in which Φ = I.

    ``root`` is a square root of w, the inverse observed information of θ: w = root′root.
    """

    point: Point
    root: Array
    covariance: Covariance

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
    support.check_replication(design, structure, by_group)
    likelihood = Likelihood(design, structure, by_group, reml, near.scale if near else None)
    if isinstance(structure, Unstructured):
        support.check_attendance(design, likelihood, by_group)
    found = _reachable([likelihood.at(near.theta)] if near else [], by_group)
    # With little slack there is one maximum, and where the search began does not matter.
    if found and ridges.slack(found[0].point, found[0].root)[0][0] < 1:
        return found[0]
    try:
        first = _climb(_own_start(design, likelihood), by_group)
        found += [first, *_reachable(ridges.other_starts(first.point, first.root), by_group)]
    except ConvergenceError:
        if not found:
            raise
    return min(found, key=lambda maximum: maximum.point.value)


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
    likelihood = start.likelihood
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            point = minimise(start)
    except Stalled as stalled:
        if stalled.point.smallest_variance() < 1e-5:
            cause = "the likelihood is unbounded, and grows as the covariance becomes singular"
        else:
            cause = "the search for the likelihood's maximum stalled"
        raise _failure(likelihood, cause) from None
    covariance = Covariance(likelihood.structure, point.theta, likelihood.scale, by_group)
    if likelihood.structure.uses == "visits":  # a pattern checks only its own visits
        sigma = covariance.by_visit()
        sd = np.sqrt(sigma.diagonal(axis1=1, axis2=2))
        if np.linalg.eigvalsh(sigma / sd[:, None] / sd[:, :, None]).min() < -1e-9:
            raise _failure(likelihood, "the matrix that fits best is not positive definite")
    return Maximum(point, _root_of_inverse(point), covariance)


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
