"""The Laplace likelihood of a nonlinear mean, maximised by one loop round the engine.

Each round finds the effects' ``modes``, and evaluates the linear mixed model there. That gives −2ℓ,
most of its gradient, and a matrix that is near its Hessian. The step is Newton's with that matrix,
which the last few gradients improve as in the BFGS method.

REML adds the linear model's ln|Φ⁻¹| to the equations for θ, and leaves those for β as they are.
With ``variance="fitted"`` the weights are fixed within a round, and then follow the new curves.

Where a subject's effects have two modes, −2ℓ jumps as one gives way to the other. A search that is
stopped by such a jump, or by rounding, has converged if what it could still gain is small. A
parameter that the data do not bound is followed far from them, and is then held.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.estimation.alternation import (
    AlternatedEstimate,
    Mean,
    cause_of,
    highest,
    solutions,
    warmed_up,
)
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood import Deviance, Expansion
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.modes import Modes
from agcm.engine.estimation.optimiser import COLLAPSED, positive_hessian, root_of_inverse
from agcm.engine.estimation.penalised import NOT_FINITE, PenalisedSquares, Point
from agcm.engine.estimation.problem import Problem
from agcm.engine.working import DesignRows
from agcm.errors import AGCMError, ConvergenceError
from agcm.support.linalg import Array, root_of_pseudoinverse

MAX_ROUNDS = 80
# Of the Newton decrement. Where rounding or a solver's error stalls the search, the last will do.
TOLERANCE, ROUGH_TOLERANCE, STALLED_TOLERANCE = 1e-10, 1e-4, 2
# A search has stalled if so many rounds gained so little, unless it is young and closing in.
PATIENCE, LEAST_GAIN = 4, 0.02
# The secant's corrections use this many rounds, and only steps whose slope was below NEAR.
MEMORY, NEAR = 3, 1
# This multiple of the gradient's length is added to θ's Hessian, which a boundary makes singular.
DAMPING = 0.3
# A solution that took more rounds than this may be one of several.
EASY_ROUNDS = 20
# Of a coefficient's information, estimating θ is taken to cost at most this share.
MOST_LOST = 0.95
# A change in −2ℓ that the errors of the modes and of numerical derivatives can cause.
UNSEEN = 1e-4


class HeldDeviance(Deviance):
    """With coefficients of zero, and not the best ones: the response is already the residuals."""

    @cached_property
    def transform(self) -> Array:
        transform = super().transform
        transform[:-1, -1] = self.likelihood.fitted
        return transform


@dataclass(frozen=True, eq=False, kw_only=True)
class LaplaceEstimate(AlternatedEstimate):
    """The linear model at the maximum. Its own best coefficients would be other ones.

    Attributes
    ----------
    errors
        The linear model from which standard errors come, whose D is ``Modes.without_rescaling``.
    """

    errors: LikelihoodEstimate

    @cached_property
    def coef(self) -> Array:
        kept = self.model.restrictions.kept if self.model.restrictions else slice(None)
        return np.linalg.solve(self.to_design[kept], self.point.coef[kept])

    @property
    def for_errors(self) -> LikelihoodEstimate:
        return self.errors


class _Round:
    """All that is known at one β and θ, with the weights of ``covariance``.

    Attributes
    ----------
    x, gradient
        β and θ, end to end; and the equations that the solution makes zero.
    value, of_reml
        −2ℓ, less a constant; and the part of the gradient that REML adds to its own.
    """

    def __init__(
        self, mean: Mean, spec: FitSpec, start: Point, covariance: Covariance, tolerance: float
    ) -> None:
        self.x, self._spec = np.append(start.coef, covariance.params), spec
        self.modes = Modes(PenalisedSquares(mean.tangent, mean.y, covariance), start, tolerance)
        variance = covariance.structure.model.variance
        self.model = replace(mean.linear_model(self.modes.tangent), variance=variance)
        likelihood = Problem(self.model).likelihood(self.modes.residuals, spec, like=covariance)
        self.covariance = replace(covariance, structure=likelihood.structure)
        self.deviance = deviance = HeldDeviance(likelihood, covariance.params)
        # ``value`` has taken off −2ℓ what the best coefficients would gain, and β is held here.
        deviance.value += float(deviance.coef @ deviance.coef)
        self.value = deviance.value - 2 * np.log(deviance.C.diagonal()[:-1]).sum() * likelihood.reml
        if not np.isfinite(self.value):
            raise ConvergenceError(NOT_FINITE)

    @cached_property
    def _derivatives(self) -> tuple[Array, Expansion]:
        """The gradient in β; and the expansion in θ, at a fixed β."""
        (in_coef, gradient, curvature), linear = self.modes.gradient(), self.deviance.expansion
        return in_coef, linear._replace(
            gradient=linear.gradient + gradient,
            curvature=linear.curvature + curvature,
            hessian=linear.hessian + curvature + 2 * linear.u @ linear.u.T,
        )

    @property
    def gradient(self) -> Array:
        return np.append(self._derivatives[0], self._derivatives[1].gradient)

    @property
    def of_reml(self) -> Array:
        traces = self.deviance.expansion.P.trace(axis1=1, axis2=2) * self.deviance.likelihood.reml
        return np.append(0 * self.modes.point.coef, -traces)

    @cached_property
    def inverse(self) -> Array:
        """Of a matrix near the Hessian.

        In the coordinates in which Φ = I, with H the Hessian in θ, the block for β and θ is 2u.
        Given θ's best value, β then has the Hessian 2(I − u′H⁻¹u).
        """
        deviance, expansion = self.deviance, self._derivatives[1]
        u, H = expansion.u, positive_hessian(expansion)
        of_theta = np.linalg.inv(H + DAMPING * np.linalg.norm(expansion.gradient) * np.eye(len(H)))
        shares, directions = np.linalg.eigh(u.T @ of_theta @ u)
        root = directions / np.sqrt(2 * (1 - np.minimum(shares, MOST_LOST)))
        to_design = deviance.likelihood.to_design @ deviance.transform[:-1, :-1]
        both = np.vstack([to_design @ root, -2 * of_theta @ u @ root])
        inverse = both @ both.T
        inverse[-len(H) :, -len(H) :] += of_theta
        return inverse

    def estimate(self, mean: Mean, spec: FitSpec, rounds: int) -> LaplaceEstimate:
        modes, model, point = self.modes, self.model, self.modes.point
        D = modes.without_rescaling()
        rows, x = DesignRows.from_matrix(model.panel, D), (model.rows.X, model.rows.varying)
        plain = replace(model, rows=rows, timeless=model.timeless or x)
        w = D @ point.coef + modes.residuals
        likelihood = Problem(plain).likelihood(w, spec, like=self.covariance)
        deviance = Deviance(likelihood, self.covariance.params)
        errors = LikelihoodEstimate(w, spec, deviance, _root(deviance))
        return LaplaceEstimate(
            modes.tangent.D @ point.coef + modes.residuals, spec, self.deviance, errors.root,
            response=mean.y, typical=mean.tangent(mean.at_zero(point.coef)).fitted,
            individual=modes.tangent.fitted, point=point, rounds=rounds, errors=errors,
        )  # fmt: skip


def _root(deviance: Deviance) -> Array:
    """θ is not quite at this linear model's maximum, so on a boundary it may show none."""
    try:
        return root_of_inverse(deviance)
    except ConvergenceError:
        return root_of_pseudoinverse(positive_hessian(deviance.expansion) / 2)


def _inside(covariance: Covariance) -> Covariance:
    """With no variance of zero, from which a search could not move."""
    params = covariance.params.copy()
    for level in covariance.structure.levels:
        for span in level.spans:
            L = level.effects.root(params[span])
            np.fill_diagonal(L, np.copysign(np.abs(L.diagonal()).clip(0.01), L.diagonal()))
            params[span] = level.effects.free_part(L)
    return replace(covariance, params=params)


def maximise_laplace(
    mean: Mean, spec: FitSpec, near: AlternatedEstimate | None = None
) -> AlternatedEstimate:
    """The highest maximum that is found. ``near`` is a fit of the same model by another method."""

    def search(start: AlternatedEstimate | Array) -> LaplaceEstimate:
        with np.errstate(all="ignore"):
            if isinstance(start, AlternatedEstimate):
                return _Search(mean, spec).run(start.point, start.covariance)
            return _Search(mean, spec).run(*warmed_up(mean, start, spec))

    starts: Iterable[AlternatedEstimate | Array] = chain([near] if near else [], mean.starts())
    return highest(solutions(search, starts, MAX_ROUNDS if near else EASY_ROUNDS), spec)


class _Search:
    def __init__(self, mean: Mean, spec: FitSpec) -> None:
        self._mean, self._spec = mean, spec
        self._secants: list[tuple[Array, Array]] = []
        # Rows for the parameters that ran off, and are kept where they were seen to.
        self._held = np.zeros((0, mean.model.size))

    def run(self, point: Point, covariance: Covariance) -> LaplaceEstimate:
        try:
            here, rounds = self._climb(self._at_best_modes(point, _inside(covariance)))
            if here.modes.has_misfits:
                other = self._at_best_modes(here.modes.point, here.covariance)
                if other.value < here.value - 1:
                    self._secants = []
                    here = self._climb(other)[0]
            return here.estimate(self._mean, self._spec, rounds)
        except (AGCMError, np.linalg.LinAlgError) as error:
            raise self._mean.failure(cause_of(error), None) from None

    def _at_best_modes(self, point: Point, covariance: Covariance) -> _Round:
        squares = PenalisedSquares(self._mean.tangent, self._mean.y, covariance)
        point = Modes(squares, point, 1e-2).with_better_modes()
        return _Round(self._mean, self._spec, point, covariance, 1e-4)

    def _climb(self, here: _Round) -> tuple[_Round, int]:
        enough = ROUGH_TOLERANCE if self._spec.rough else TOLERANCE
        decrements, gains = list[float](), list[float]()
        for rounds in range(1, MAX_ROUNDS + 1):
            here = self._reweighted(here, min([1, *decrements[-1:]]))
            step = self._step(here)
            decrements.append(decrement := -float(step @ here.gradient))
            if not decrement > -enough or here.deviance.smallest_variance < COLLAPSED:
                raise ConvergenceError("the likelihood is unbounded")
            has_halved = min(decrements[-PATIENCE:]) < min([np.inf, *decrements[:-PATIENCE]]) / 2
            is_closing_in = has_halved and rounds < MAX_ROUNDS / 2
            if decrement < enough or (sum(gains[-PATIENCE:]) < LEAST_GAIN and not is_closing_in):
                break
            there, gain = self._line_search(here, step)
            if there is None and (decrement < LEAST_GAIN or not self._secants):
                break
            self._remember(here, there)
            here, gains = there or here, [*gains, gain]
        else:
            raise ConvergenceError(f"the estimates still moved after {MAX_ROUNDS} rounds")
        if min(decrements[-PATIENCE:]) > STALLED_TOLERANCE:
            raise ConvergenceError("no step improves the fit, though it is not at its best")
        return here, rounds

    def _reweighted(self, here: _Round, decrement: float) -> _Round:
        if not isinstance(here.model.variance, FittedValues):
            return here
        model = self._mean.linear_model(here.modes.tangent)
        covariance = replace(here.covariance, structure=Problem(model).structure(self._spec))
        return _Round(self._mean, self._spec, here.modes.point, covariance, 1e-7 * decrement)

    def _step(self, here: _Round) -> Array:
        inverse, k = here.inverse, self._mean.model.size
        for s, y in self._secants:
            Hy, curvature = inverse @ y, s @ y
            inverse = inverse + np.outer(s, s * (1 + y @ Hy / curvature) - Hy) / curvature
            inverse -= np.outer(Hy, s) / curvature
        runaway = self._mean.runaway(here.x[:k], 2 * inverse[:k, :k])
        self._held = np.unique(np.vstack([self._held, runaway]), axis=0)
        step, moved = -inverse @ here.gradient, inverse[:, :k] @ self._held.T
        if len(self._held):
            step -= moved @ np.linalg.lstsq(self._held @ moved[:k], self._held @ step[:k], None)[0]
        return step

    def _remember(self, here: _Round, there: _Round | None) -> None:
        if there is None:
            self._secants = []
            return
        s, y = there.x - here.x, there.gradient - here.gradient
        is_convex = s @ y > -1e-3 * (s @ here.gradient)
        self._secants = (
            [*self._secants, (s, y)][-MEMORY:] if is_convex and -s @ here.gradient < NEAR else []
        )

    def _line_search(self, here: _Round, step: Array) -> tuple[_Round | None, float]:
        """The next round, and by how much it is better."""
        k, slope = self._mean.model.size, float(step @ here.gradient)
        length = min(1, (-len(self._mean.y) / slope) ** 0.5)  # a residual SD for each observation
        for _ in range(6):
            x = here.x + length * step
            covariance = replace(here.covariance, params=x[k:])
            try:
                start = Point(x[:k], here.modes.predicted(x[:k]))
                there = _Round(self._mean, self._spec, start, covariance, min(-1e-7 * slope, 1e-3))
            except (AGCMError, np.linalg.LinAlgError):
                length /= 5
                continue
            rise = there.value - here.value + length * step @ here.of_reml
            # Near the solution, the value is less accurate than the gradient.
            if rise < 0.05 * length * slope + UNSEEN:
                return there, -rise
            length *= np.clip(length * slope / (2 * (length * slope - rise)), 0.1, 0.5)
        return None, 0.0
