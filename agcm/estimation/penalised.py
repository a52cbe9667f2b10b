"""Penalised least squares: the coefficients and effects that fit best at a given covariance.

With effects b_i = L u_i for subjects and a_c = L v_c for clusters, and R the residual's covariance,
it minimises (y − f)′R⁻¹(y − f) + Σ u′u + Σ v′v. In these terms a singular L is no obstacle. Each
Gauss–Newton step eliminates the subjects' u and then the clusters' v, so its cost is linear.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agcm.covariance.correlation import Independent
from agcm.covariance.structure import Covariance
from agcm.errors import ConvergenceError
from agcm.estimation.whitening import marginal_sds, normalize
from agcm.linalg import Array, add_by, transpose

MAX_STEPS = 25
# A step is lost in rounding if it would lower the objective by less than this, per observation.
NEGLIGIBLE = 1e-15


class Point(NamedTuple):
    """The coefficients, and a row of effects for each subject and for each cluster."""

    coef: Array
    subject: Array
    cluster: Array

    def plus(self, step: "Point", length: float) -> "Point":
        return Point(*(here + length * change for here, change in zip(self, step, strict=True)))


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
        self._panel, clusters = structure.panel, structure.model.clusters
        self._cluster = clusters.codes if clusters else np.zeros(self._panel.n_subjects, int)
        roots = np.array([covariance.subject_root(s) for s in range(structure.n_strata)])
        self._L = roots[structure.strata.codes] if structure.strata else roots
        self._cluster_L, self._residual = covariance.cluster_root, residual_covariance(covariance)
        is_independent = isinstance(structure.correlation, Independent)
        self._sds = marginal_sds(self._residual)[:, None] if is_independent else None

    def whiten(self, columns: Array) -> Array:
        if self._sds is None:
            return normalize(self._residual, columns, within=True)
        return columns / self._sds

    def _actual(self, spherical: Point) -> Point:
        subject = (self._L @ spherical.subject[..., None])[..., 0]
        return Point(spherical.coef, subject, spherical.cluster @ self._cluster_L.T)

    def _evaluate(self, spherical: Point) -> tuple[float, Array]:
        """The objective, and the whitened [Z | D | residuals]."""
        fitted, D, Z = self._tangent_at(self._actual(spherical))
        columns = self.whiten(np.column_stack([Z, D, self._y - fitted]))
        penalty = (spherical.subject**2).sum() + (spherical.cluster**2).sum()
        value = columns[:, -1] @ columns[:, -1] + penalty
        return (value if np.isfinite(columns).all() else np.inf), columns

    def minimum(self, start: Point) -> Point:
        """Or at least a point far nearer to it: the next round goes on from there."""
        subject = (np.linalg.pinv(self._L, 1e-5) @ start.subject[..., None])[..., 0]
        here = Point(start.coef, subject, start.cluster @ np.linalg.pinv(self._cluster_L, 1e-5).T)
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
        q, c, panel = self._L.shape[-1], len(self._cluster_L), self._panel
        Z = columns[:, :q]
        Z = Z @ self._L[0] if len(self._L) == 1 else (Z[:, None] @ self._L[panel.subject])[:, 0]
        rest = np.hstack([columns[:, q : q + c] @ self._cluster_L, columns[:, q + c :]])
        effects, both = np.hstack([Z, rest[:, :c]]), np.hstack([Z, rest])
        by_subject = np.zeros((panel.n_subjects, q + c, both.shape[1]))
        for j, column in enumerate(effects.T):
            by_subject[:, j] = np.add.reduceat(column[:, None] * both, panel.starts[:-1])

        cross, of_subjects = _eliminate(by_subject[:, :q], here.subject)
        by_cluster = np.zeros((len(here.cluster), c, rest.shape[1]))
        add_by(
            by_cluster,
            self._cluster,
            by_subject[:, q:, q:] - transpose(cross[..., :c]) @ of_subjects,
        )
        cluster_cross, of_clusters = _eliminate(by_cluster, here.cluster)
        normal = rest[:, c:].T @ rest[:, c:]
        normal -= np.tensordot(cross[..., c:], of_subjects[..., c:], ([0, 1], [0, 1]))
        normal -= np.tensordot(cluster_cross, of_clusters, ([0, 1], [0, 1]))

        scale = np.sqrt(np.abs(normal.diagonal()[:-1])) + 1e-300
        scaled = normal[:-1] / scale[:, None]
        coef = np.linalg.lstsq(scaled[:, :-1] / scale, scaled[:, -1], 1e-13)[0] / scale
        cluster = of_clusters @ np.append(-coef, 1)
        subject = of_subjects[..., c:] @ np.append(-coef, 1)
        subject -= (of_subjects[..., :c] @ cluster[self._cluster, :, None])[..., 0]
        by_row = np.hstack([subject, cluster[self._cluster]])[panel.subject]
        change = (effects * by_row).sum(axis=1) + rest[:, c:-1] @ coef
        decrement = change @ change + (subject**2).sum() + (cluster**2).sum()
        return Point(coef, subject, cluster), decrement


def _eliminate(products: Array, effects: Array) -> tuple[Array, Array]:
    """From each unit's Z′[Z | X | r] and its u: B = [Z′X | Z′r − u], and (Z′Z + I)⁻¹B."""
    q = effects.shape[1]
    B = products[..., q:].copy()
    B[..., -1] -= effects
    return B, np.linalg.solve(products[..., :q] + np.eye(q), B)
