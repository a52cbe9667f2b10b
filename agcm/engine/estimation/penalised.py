"""Penalised least squares: the coefficients and effects that fit best at a given covariance.

With effects b_i = L u_i for subjects and a_c = L v_c for clusters, and R the residual's covariance,
it minimises (y − f)′R⁻¹(y − f) + Σ u′u + Σ v′v. In these terms a singular L is no obstacle. Each
Gauss–Newton step eliminates the subjects' u and then each level's v, so its cost is linear.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.random_effects import Level
from agcm.engine.estimation.clusters import predicted, unit_sums
from agcm.engine.estimation.whitening import marginal_sds, normalize
from agcm.errors import ConvergenceError
from agcm.support.linalg import Array, block_diagonal, diagonal, transpose, whitener

MAX_STEPS = 25
# A step is lost in rounding if it would lower the objective by less than this, per observation.
NEGLIGIBLE = 1e-15
NOT_FINITE = "the curve or its covariance is not finite at the estimates"


class Point(NamedTuple):
    """The coefficients, and for each subject a row of its effects and then its clusters'."""

    coef: Array
    effects: Array

    def plus(self, step: "Point", length: float) -> "Point":
        return Point(self.coef + length * step.coef, self.effects + length * step.effects)


class Tangent(NamedTuple):
    """The mean at a point, and its derivatives in the coefficients, effects and parameters."""

    fitted: Array
    D: Array
    Z: Array
    J: Array


def residual_covariance(covariance: Covariance) -> Covariance:
    """The same, with no random effects."""
    structure = covariance.structure
    params = covariance.params.copy()
    params[structure.cluster_span] = 0
    for stratum in range(structure.n_strata):
        params[structure.span(stratum)][structure.residual.size :] = 0
    return replace(covariance, params=params)


def whitening(covariance: Covariance) -> Callable[[Array], Array]:
    """The function that multiplies columns by R^(−1/2)."""
    residual = residual_covariance(covariance)
    if not covariance.structure.has_independent_errors:
        return lambda columns: normalize(residual, columns, within=True)
    sds = marginal_sds(residual)[:, None]
    return lambda columns: columns / sds


class Eliminated(NamedTuple):
    """The normal equations of the effects, solved level by level from the subjects out.

    Attributes
    ----------
    maps
        For each level, the maps from the outer effects and the other columns to its units' effects.
    inverses
        For each level, the covariance of its units' effects given the outer ones.
    explained
        What the effects take from the other columns' cross-products.
    """

    maps: list[tuple[Level, Array]]
    inverses: list[Array]
    explained: Array

    def covariances(self, n_subjects: int) -> Array:
        """For each subject, the covariance given the data of its u and its clusters' v."""
        C = np.zeros((n_subjects, 0, 0))
        for (level, maps), inverse in zip(self.maps[::-1], self.inverses[::-1], strict=True):
            T = maps[level.codes, :, : C.shape[-1]]
            crossed = -T @ C
            own = inverse[level.codes] - crossed @ transpose(T)
            C = np.block([[own, crossed], [transpose(crossed), C]])
        return C


class PenalisedSquares:
    """``tangent_at`` gives the mean at any point. ``L`` has a root for each subject, or for all.

    ``of_coef`` has the weights of the coefficients' squares, which smooth curves add.
    """

    def __init__(
        self,
        tangent_at: Callable[[Point], Tangent],
        y: Array,
        covariance: Covariance,
        of_coef: Array | float = 0.0,
    ) -> None:
        self._of_coef = of_coef
        structure, self.tangent_at, self.y = covariance.structure, tangent_at, y
        self.covariance, self.panel, self.levels = covariance, structure.panel, structure.levels
        strata = range(structure.n_strata)
        roots = [[covariance.subject_root(s), covariance.cluster_root] for s in strata]
        self.L = np.array(list(map(block_diagonal, roots)))
        self.L = self.L[structure.strata.codes] if structure.strata else self.L
        self.whiten = whitening(covariance)

    def actual(self, spherical: Point) -> Point:
        return Point(spherical.coef, (self.L @ spherical.effects[..., None])[..., 0])

    def spherical(self, actual: Point) -> Point:
        """With the u and v that come nearest to these effects."""
        u = np.zeros(actual.effects.shape)
        for own in (level.effects.columns for level in self.levels):
            inverse = np.linalg.pinv(self.L[:, own, own], 1e-5)
            u[:, own] = (inverse @ actual.effects[:, own, None])[..., 0]
        return Point(actual.coef, u)

    def by_subject(self, left: Array, right: Array) -> Array:
        """Each subject's cross-products of two sets of columns."""
        products = np.zeros((self.panel.n_subjects, left.shape[1], right.shape[1]))
        for j, column in enumerate(left.T):
            products[:, j] = np.add.reduceat(column[:, None] * right, self.panel.starts[:-1])
        return products

    def times_root(self, Z: Array) -> Array:
        """Columns for the effects, as columns for u and v."""
        return (
            Z @ self.L[0] if len(self.L) == 1 else (Z[:, None] @ self.L[self.panel.subject])[:, 0]
        )

    def eliminate(self, products: Array, u: Array | None = None) -> Eliminated:
        """From each subject's Z′[Z | X | r], for Z in terms of u and v.

        If ``u`` is given, r is the residuals there, and the maps give the step from there.
        """
        subjects, width = np.arange(self.panel.n_subjects), products.shape[2] - products.shape[1]
        found = Eliminated([], [], np.zeros((width, width)))
        for level in self.levels:
            products, c = unit_sums(level, [(subjects, products)]), level.width
            B, outer = products[:, :c, c:], products.shape[1] - c
            if u is not None:
                B[..., -1] -= u[level.examples, level.effects.columns]
            T = whitener(products[:, :c, :c] + np.eye(c))
            half = T @ B
            flat = half[..., outer:].reshape(-1, width)
            found.explained[:] += flat.T @ flat
            found.maps.append((level, transpose(T) @ half))
            found.inverses.append(transpose(T) @ T)
            subjects = level.examples
            products = products[:, c:, c:] - transpose(half[..., :outer]) @ half
        return found

    def _penalty(self, point: Point) -> float:
        """The sum of squares, in which a cluster's effects count once."""
        each = (point.effects[level.examples, level.effects.columns] for level in self.levels)
        of_effects = sum((of_units**2).sum() for of_units in each)
        return float(of_effects + (self._of_coef * point.coef**2).sum())

    def _evaluate(self, spherical: Point) -> tuple[float, Array]:
        """The objective, and the whitened [Z | D | residuals]."""
        fitted, D, Z, _ = self.tangent_at(self.actual(spherical))
        columns = self.whiten(np.column_stack([Z, D, self.y - fitted]))
        value = columns[:, -1] @ columns[:, -1] + self._penalty(spherical)
        return (value if np.isfinite(columns).all() else np.inf), columns

    def minimum(self, start: Point) -> Point:
        """Or at least a point far nearer to it: the next round goes on from there."""
        here = self.spherical(start)
        value, columns = self._evaluate(here)
        enough = NEGLIGIBLE * len(self.y)
        for iteration in range(MAX_STEPS):
            if not np.isfinite(value):
                raise ConvergenceError(NOT_FINITE)
            step, decrement = self._gauss_newton(here, columns)
            if decrement <= enough:
                return self.actual(here.plus(step, 1))
            if iteration == 0:
                enough = max(enough, min(1e-3 * decrement, 0.1))
            here, value, columns = self._line_search(here, step, value, decrement)
        return self.actual(here)

    def _line_search(
        self, here: Point, step: Point, value: float, decrement: float
    ) -> tuple[Point, float, Array]:
        failure = ConvergenceError("no step improves the fit, though it is not at its best")
        for length in 0.5 ** np.arange(25):
            there = here.plus(step, length)
            try:
                reached, columns = self._evaluate(there)
            except ConvergenceError as error:  # a user's function, outside its domain
                failure = error
                continue
            # A full step lowers a quadratic by the decrement. Much less is a sign of overshooting.
            if reached <= value - 0.4 * length * decrement + 1e-13 * value:
                return there, reached, columns
        raise failure

    def _gauss_newton(self, here: Point, columns: Array) -> tuple[Point, float]:
        """The step, and by how much it would lower the objective if the mean were linear."""
        q, panel = self.L.shape[-1], self.panel
        Z, rest = self.times_root(columns[:, :q]), columns[:, q:]
        solved = self.eliminate(self.by_subject(Z, np.hstack([Z, rest])), here.effects)
        normal = rest.T @ rest - solved.explained
        normal[:-1] += np.c_[np.eye(len(here.coef)) * self._of_coef, -self._of_coef * here.coef]
        scale = np.sqrt(np.abs(diagonal(normal)[:-1])) + 1e-300
        scaled = normal[:-1] / scale[:, None]
        system = scaled[:, :-1] / scale
        if not np.isfinite(system).all():  # LAPACK might never return
            raise ConvergenceError(NOT_FINITE)
        coef = np.linalg.lstsq(system, scaled[:, -1], 1e-13)[0] / scale
        effects = predicted(solved.maps, np.append(-coef, [1]), panel.n_subjects)
        change = (Z * effects[panel.subject]).sum(axis=1) + rest[:, :-1] @ coef
        step = Point(coef, effects)
        return step, change @ change + self._penalty(step)
