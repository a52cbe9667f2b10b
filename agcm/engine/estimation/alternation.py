"""Lindstrom and Bates's (1990) loop round the engine, for a mean or variance that moves with β.

1. At fixed covariance parameters, find the coefficients and effects by penalised least squares.
2. There, fit the linear mixed model w = y − f + Dβ + Zb, whose columns are the mean's derivatives.

A solution is a point at which neither step changes anything. Its last linear fit gives the
likelihood and every type of standard error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from agcm.engine.covariance.fitted import Covariance
from agcm.engine.covariance.moving import FittedValues, log_size
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.optimiser import maximise
from agcm.engine.estimation.penalised import PenalisedSquares, Point, Tangent
from agcm.engine.estimation.problem import Problem
from agcm.engine.working import WorkingModel
from agcm.errors import AGCMError, ConvergenceError, ModelError, UnsupportedError
from agcm.support.linalg import Array

MAX_ROUNDS = 100
# Rounds that cycle are given up after this many without a smaller move than any before.
PATIENCE = 12
# Moves of the whitened fit are squared and per observation. The loop ends with a move below the
# mean's ``last_move`` or, if rounding does not allow that, with the second in a row below this.
TOLERANCE = 1e-12
# After a move larger than this, the next linear fit need not find its last digits.
ROUGH = 1e-5
# A solution that took more rounds than this is often one of several.
EASY_ROUNDS = 8

_Start = TypeVar("_Start")


@dataclass(frozen=True, eq=False, kw_only=True)
class AlternatedEstimate(LikelihoodEstimate):
    """The last linear fit, whose ``y`` is the working response w.

    Attributes
    ----------
    response, typical, individual
        The observed values; their means with effects of zero; and those with the units' effects.
    """

    response: Array
    typical: Array
    individual: Array
    point: Point
    rounds: int

    @property
    def rmss(self) -> Array:
        return ((self.response - self.typical) ** 2).sum()


class Mean:
    """What the loop needs of a mean. This one is linear, and only its variance moves."""

    last_move = 1e-15

    def __init__(self, model: WorkingModel, y: Array, spec: FitSpec) -> None:
        self.model, self.y, self._spec = model, y, spec
        self._structure = Structure(model, spec.cov_struct, spec.nugget)
        self._rows = model.rows.take(np.arange(model.panel.nobs))

    def starts(self) -> Iterator[Array]:
        """Coefficients to start from; the later ones only if the first leaves a doubt."""
        plain = replace(self.model, variance=None)
        estimate = Problem(plain).maximise(self.y, self._spec)
        yield estimate.to_design @ estimate.coef

    def at_zero(self, coef: Array) -> Point:
        width = sum(level.width for level in self._structure.levels)
        return Point(coef, np.zeros((self.model.panel.n_subjects, width)))

    def by_observation(self, point: Point) -> Array:
        return point.effects[self.model.panel.subject]

    def tangent(self, point: Point) -> Tangent:
        Z, roots = self._structure.observations.effects, self.model.root_weights
        Z = Z if roots is None else Z / roots[:, None]
        fitted = self._rows @ point.coef + (Z * self.by_observation(point)).sum(axis=1)
        return Tangent(fitted, self._rows, Z, Z)

    def linear_model(self, tangent: Tangent) -> WorkingModel:
        """The one that touches the mean there."""
        model, y = self._with_derivatives(tangent), self.y
        if not isinstance(model.variance, FittedValues):
            return model
        centre = float(log_size(y).mean()) if y.all() else np.log(np.abs(y).mean())
        return replace(model, variance=FittedValues(model.panel, tangent.fitted, centre))

    def _with_derivatives(self, tangent: Tangent) -> WorkingModel:
        return self.model

    def runaway(self, coef: Array, cov: Array) -> Array:
        """The rows that give any parameters which are far from the data, and undetermined."""
        return np.zeros((0, len(coef)))

    def check(self, point: Point) -> None:
        """Raise if the point has run away."""

    def failure(self, cause: str, last: LikelihoodEstimate | None) -> ConvergenceError:
        return ConvergenceError(
            f"The fit with variance='fitted' did not converge: {cause}.",
            f"Model the variance by time, with variance={self.model.panel.names.time!r}, or fit a "
            "logarithm.",
        )


def alternate(mean: Mean, spec: FitSpec) -> AlternatedEstimate:
    """The solution with the highest likelihood that is found."""
    found = solutions(
        lambda coef: _solve(mean, mean.at_zero(coef), spec), mean.starts(), EASY_ROUNDS
    )
    best = max(found, key=_height)
    # The engine searched each round from the last one's covariance alone. Now let it restart.
    rough = replace(spec, rough=True)
    other = maximise(best.deviance.likelihood, best.y, rough, best.deviance.params)
    if _height(other) > _height(best) + 1e-3:
        with suppress(ConvergenceError):
            found.append(_solve(mean, best.point, spec, other.covariance))
    return highest(found, spec)


def solutions(
    solve: Callable[[_Start], AlternatedEstimate], starts: Iterable[_Start], easy_rounds: int
) -> list[AlternatedEstimate]:
    """One for each start that converges, unless the first took ``easy_rounds`` or fewer."""
    found, failures = [], []
    for start in starts:
        try:
            found.append(solve(start))
        except ConvergenceError as failure:
            failures.append(failure)
            continue
        if found[0].rounds <= easy_rounds:
            break
    if not found:
        raise failures[0]
    return found


def warmed_up(mean: Mean, coef: Array, spec: FitSpec) -> tuple[Point, Covariance]:
    """A start for another method: the first round, as far as it goes.

    A second could do harm. Its columns have the subjects' effects in them, and can stand in for
    those effects so well that their variance goes to zero.
    """
    point, spec = mean.at_zero(coef), replace(spec, restarts=False, rough=True)
    try:
        covariance = _linear_fit(mean, point, mean.tangent(point), spec, None).covariance
    except (ConvergenceError, np.linalg.LinAlgError) as error:
        raise mean.failure(cause_of(error), None) from None
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        target = PenalisedSquares(mean.tangent, mean.y, covariance).minimum(point)
        mean.check(target)
        point = target
    return point, covariance


def cause_of(error: Exception) -> str:
    """Of one of agcm's errors, or of a failed factorisation."""
    return error.clause if isinstance(error, AGCMError) else "the variance is zero"


def highest(found: list[AlternatedEstimate], spec: FitSpec) -> AlternatedEstimate:
    heights = np.array([_height(estimate) for estimate in found])
    gaps = heights.max() - heights
    lead = float(gaps[gaps > 1e-2].min()) if gaps.max() > 1e-2 else None
    return replace(found[int(np.argmax(gaps < 1e-4))], spec=spec, lead=lead)


def _height(estimate: LikelihoodEstimate) -> float:
    return estimate.llf_reml if estimate.llf_ml is None else estimate.llf_ml


def _solve(
    mean: Mean, point: Point, spec: FitSpec, covariance: Covariance | None = None
) -> AlternatedEstimate:
    estimate, previous, length, sizes = None, None, 1.0, list[float]()
    spec, y = replace(spec, restarts=False, rough=True), mean.y
    for rounds in range(1, MAX_ROUNDS + 1):
        try:
            with np.errstate(all="ignore"):
                tangent = mean.tangent(point)
                estimate = _linear_fit(mean, point, tangent, spec, covariance)
                covariance = estimate.covariance
                squares = PenalisedSquares(mean.tangent, y, covariance, estimate.penalty)
                target = squares.minimum(point)
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            raise mean.failure(cause_of(error), estimate) from None
        step = target.plus(point, -1)
        of_coefficients = tangent.D @ step.coef
        of_all = of_coefficients + (tangent.Z * mean.by_observation(step)).sum(axis=1)
        move = squares.whiten(np.column_stack([of_coefficients, of_all])).ravel()
        is_settled = move @ move < TOLERANCE * len(y) and not spec.rough
        if is_settled and (move @ move < mean.last_move * len(y) or sizes[-1] < TOLERANCE * len(y)):
            # The steps leave out any direction that is singular to rounding, and the fit does not.
            gap = squares.whiten(
                tangent.D @ (estimate.to_design @ estimate.coef - point.coef)[:, None]
            )
            if (gap**2).mean() > np.sqrt(TOLERANCE):
                raise mean.failure("its parameters cannot be told apart", estimate)
            return AlternatedEstimate(
                estimate.y, spec, estimate.deviance, estimate.root, response=y,
                typical=mean.tangent(mean.at_zero(point.coef)).fitted, individual=tangent.fitted,
                point=point, rounds=rounds,
            )  # fmt: skip
        sizes.append(float(move @ move))
        spec = replace(spec, rough=sizes[-1] > ROUGH * len(y))
        if rounds - np.argmin(sizes) > PATIENCE:
            break
        length = _relaxed(length, previous, move) if rounds > 2 else 1.0
        point, previous = point.plus(step, length), move
        mean.check(point)
    raise mean.failure(f"the estimates still moved after {rounds} rounds", estimate)


def _relaxed(length: float, previous: Array | None, move: Array) -> float:
    """Aitken's length for the next move: short where rounds cycle, and long where they creep."""
    assert previous is not None
    change = move - previous
    best = -length * (previous @ change) / max(change @ change, 1e-300)
    return float(np.clip(best, 0.1, 3)) if best > 0 else 1.0


def _linear_fit(
    mean: Mean, point: Point, tangent: Tangent, spec: FitSpec, start: Covariance | None
) -> LikelihoodEstimate:
    model = mean.linear_model(tangent)
    linear = tangent.D @ point.coef + (tangent.Z * mean.by_observation(point)).sum(axis=1)
    w = mean.y - tangent.fitted + linear
    if not np.isfinite(w).all():
        raise ConvergenceError("the curve is not finite at the estimates")
    problem = Problem(model)
    problem.structure(spec)
    try:
        return problem.maximise(w, spec, None, start)
    except ModelError as error:
        if start is None and isinstance(error, UnsupportedError):
            raise
        raise ConvergenceError(error.clause[0].lower() + error.clause[1:]) from None
