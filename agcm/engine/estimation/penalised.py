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
from agcm.engine.estimation.clusters import predicted, unit_sums
from agcm.engine.estimation.whitening import marginal_sds, normalize
from agcm.errors import ConvergenceError
from agcm.support.linalg import Array, block_diagonal, transpose

MAX_STEPS = 25
# A step is lost in rounding if it would lower the objective by less than this, per observation.
NEGLIGIBLE = 1e-15


class Point(NamedTuple):
    """The coefficients, and for each subject a row of its effects and then its clusters'."""

    coef: Array
    effects: Array

    def plus(self, step: "Point", length: float) -> "Point":
        return Point(self.coef + length * step.coef, self.effects + length * step.effects)


class Tangent(NamedTuple):
    """The mean at a point, and its derivatives in the coefficients and in the effects."""

    fitted: Array
    D: Array
    Z: Array


def residual_covariance(covariance: Covariance) -> Covariance:
    """The same, with no random effects."""
    structure = covariance.structure
    params = covariance.params.copy()
    params[structure.cluster_span] = 0
    for stratum in range(structure.n_strata):
        params[structure.span(stratum)][structure.residual.size :] = 0
    return replace(covariance, params=params)


class PenalisedSquares:
    """``tangent_at`` gives the mean at any point."""

    def __init__(
        self, tangent_at: Callable[[Point], Tangent], y: Array, covariance: Covariance
    ) -> None:
        structure, self._tangent_at, self._y = covariance.structure, tangent_at, y
        self._panel, self._levels = structure.panel, structure.levels
        strata = range(structure.n_strata)
        roots = [[covariance.subject_root(s), covariance.cluster_root] for s in strata]
        self._L = np.array(list(map(block_diagonal, roots)))
        self._L = self._L[structure.strata.codes] if structure.strata else self._L
        self._residual = residual_covariance(covariance)
        is_independent = structure.has_independent_errors
        self._sds = marginal_sds(self._residual)[:, None] if is_independent else None

    def whiten(self, columns: Array) -> Array:
        if self._sds is None:
            return normalize(self._residual, columns, within=True)
        return columns / self._sds

    def _actual(self, spherical: Point) -> Point:
        return Point(spherical.coef, (self._L @ spherical.effects[..., None])[..., 0])

    def _penalty(self, effects: Array) -> float:
        """The sum of squares, in which a cluster's effects count once."""
        each = (effects[level.examples, level.effects.columns] for level in self._levels)
        return sum(float((of_units**2).sum()) for of_units in each)

    def _evaluate(self, spherical: Point) -> tuple[float, Array]:
        """The objective, and the whitened [Z | D | residuals]."""
        fitted, D, Z = self._tangent_at(self._actual(spherical))
        columns = self.whiten(np.column_stack([Z, D, self._y - fitted]))
        value = columns[:, -1] @ columns[:, -1] + self._penalty(spherical.effects)
        return (value if np.isfinite(columns).all() else np.inf), columns

    def minimum(self, start: Point) -> Point:
        """Or at least a point far nearer to it: the next round goes on from there."""
        here = Point(start.coef, np.zeros(start.effects.shape))
        for own in (level.effects.columns for level in self._levels):
            inverse = np.linalg.pinv(self._L[:, own, own], 1e-5)
            here.effects[:, own] = (inverse @ start.effects[:, own, None])[..., 0]
        value, columns = self._evaluate(here)
        enough = NEGLIGIBLE * len(self._y)
        for iteration in range(MAX_STEPS):
            if not np.isfinite(value):
                raise ConvergenceError("the curve or its covariance is not finite at the estimates")
            step, decrement = self._gauss_newton(here, columns)
            if decrement <= enough:
                return self._actual(here.plus(step, 1))
            if iteration == 0:
                enough = max(enough, min(1e-3 * decrement, 0.1))
            here, value, columns = self._line_search(here, step, value, decrement)
        return self._actual(here)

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
        q, panel = self._L.shape[-1], self._panel
        Z, rest = columns[:, :q], columns[:, q:]
        Z = Z @ self._L[0] if len(self._L) == 1 else (Z[:, None] @ self._L[panel.subject])[:, 0]
        both, products = np.hstack([Z, rest]), np.zeros((panel.n_subjects, q, columns.shape[1]))
        for j, column in enumerate(Z.T):
            products[:, j] = np.add.reduceat(column[:, None] * both, panel.starts[:-1])

        normal, subjects, maps = rest.T @ rest, np.arange(panel.n_subjects), []
        for level in self._levels:
            products, c = unit_sums(level, [(subjects, products)]), level.width
            effects = here.effects[level.examples, level.effects.columns]
            B, solved = _eliminate(products[:, :c], effects)
            outer = products.shape[1] - c
            normal -= np.tensordot(B[..., outer:], solved[..., outer:], ([0, 1], [0, 1]))
            subjects, products = (
                level.examples,
                products[:, c:, c:] - transpose(B[..., :outer]) @ solved,
            )
            maps.append((level, solved))

        scale = np.sqrt(np.abs(normal.diagonal()[:-1])) + 1e-300
        scaled = normal[:-1] / scale[:, None]
        system = scaled[:, :-1] / scale
        if not np.isfinite(system).all():  # LAPACK might never return
            raise ConvergenceError("the curve or its covariance is not finite at the estimates")
        coef = np.linalg.lstsq(system, scaled[:, -1], 1e-13)[0] / scale
        effects = predicted(maps, np.append(-coef, 1), panel.n_subjects)
        change = (Z * effects[panel.subject]).sum(axis=1) + rest[:, :-1] @ coef
        return Point(coef, effects), change @ change + self._penalty(effects)


def _eliminate(products: Array, effects: Array) -> tuple[Array, Array]:
    """From each unit's Z′[Z | X | r] and its u: B = [Z′X | Z′r − u], and (Z′Z + I)⁻¹B."""
    q = effects.shape[1]
    B = products[..., q:].copy()
    B[..., -1] -= effects
    return B, np.linalg.solve(products[..., :q] + np.eye(q), B)
