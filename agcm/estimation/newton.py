"""Minimise −2ℓ: a few steps of Fisher scoring, then Newton's method, halving steps as needed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from agcm.estimation.likelihood import Point, Slopes
from agcm.linalg import Array

MAX_ITERATIONS = 500
SCORING_STEPS = 2
TOLERANCE = 1e-10
# A conditional variance this far below its visit's variance is on its way to zero.
COLLAPSED = 1e-11


class Stalled(Exception):
    """The search ended at ``point``, which is no minimum."""

    def __init__(self, point: Point) -> None:
        self.point = point


def minimise(point: Point) -> Point:
    """The minimum, reached by one more Newton step after the decrement falls below TOLERANCE."""
    previous = np.inf
    for iteration in range(MAX_ITERATIONS):
        step, is_newton = _direction(point, iteration >= SCORING_STEPS)
        decrement = -float(point.slopes.gradient @ step)
        # Rounding puts a floor under the decrement when Σ is nearly singular.
        if decrement < TOLERANCE or (is_newton and previous <= decrement < 1e-7):
            return point.likelihood.at(point.theta + step.reshape(point.theta.shape)) or point
        point, previous = _line_search(point, step, decrement), decrement
        if iteration > 8 and point.smallest_variance() < COLLAPSED:
            break
    raise Stalled(point)


def _direction(point: Point, use_hessian: bool) -> tuple[Array, bool]:
    """The step from the first positive definite matrix, and whether that is the Hessian."""
    for attempt, matrix in enumerate(_matrices(point.slopes, use_hessian)):
        _, step, failed = lapack.dposv(matrix, -point.slopes.gradient)
        if not failed and np.isfinite(step).all():
            return step, use_hessian and attempt == 0
    raise Stalled(point)


def _matrices(slopes: Slopes, use_hessian: bool) -> Iterator[Array]:
    """From the Hessian to the expected information, which is safe but converges slowly."""
    if use_hessian:
        yield slopes.hessian
    scoring = slopes.information
    if slopes.curvature.any():
        # The information alone vanishes as a variance nears zero, and steps would run away.
        values, vectors = np.linalg.eigh(slopes.curvature)
        scoring = scoring + (vectors * np.maximum(values, 0)) @ vectors.T
    if use_hessian:
        for weight in (0.05, 0.2, 0.5):
            yield (1 - weight) * slopes.hessian + weight * scoring
    yield scoring
    yield scoring + 1e-8 * np.diag(scoring.diagonal()) + 1e-300 * np.eye(len(scoring))


def _line_search(point: Point, step: Array, decrement: float) -> Point:
    step = step.reshape(point.theta.shape)
    rounding = 1e-12 * (abs(point.value) + point.likelihood.nobs) + 1e-6 * (decrement < 1e-6)
    for length in 0.5 ** np.arange(40):
        trial = point.likelihood.at(point.theta + length * step)
        if trial is not None and trial.value <= point.value - 0.1 * length * decrement + rounding:
            return trial
    raise Stalled(point)
