"""Minimise −2ℓ: a few steps of Fisher scoring, then Newton's method, halving steps as needed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from agcm.estimation.likelihood import Deviance, Expansion
from agcm.linalg import Array

MAX_ITERATIONS = 500
SCORING_STEPS = 2
# After a step whose decrement was below this, the Hessian can be trusted at once.
NEAR = 2
TOLERANCE = 1e-10
ROUGH_TOLERANCE = 2e-5
# A conditional variance this far below its visit's variance is on its way to zero.
COLLAPSED = 1e-11


class Stalled(Exception):
    """The search ended at ``current``, which is no minimum."""

    def __init__(self, current: Deviance) -> None:
        self.current = current


def minimise(current: Deviance, rough: bool = False, near: bool = False) -> Deviance:
    """The minimum, reached by one more Newton step after the decrement falls below TOLERANCE.

    A ``rough`` search stops at ROUGH_TOLERANCE, within 0.003 of a standard error of θ̂. One that
    starts ``near`` the minimum needs no scoring.
    """
    previous = NEAR / 2 if near else np.inf
    for iteration in range(MAX_ITERATIONS):
        step, is_newton = _direction(current, iteration >= SCORING_STEPS or previous < NEAR)
        decrement = -float(current.expansion.gradient @ step)
        if rough and decrement < ROUGH_TOLERANCE:
            return current
        # Rounding puts a floor under the decrement when Σ is nearly singular.
        if decrement < TOLERANCE or (is_newton and previous <= decrement < 1e-7):
            return current.likelihood.at(current.params + step) or current
        current, previous = _line_search(current, step, decrement), decrement
        if iteration > 8 and current.smallest_variance < COLLAPSED:
            break
    raise Stalled(current)


def _direction(current: Deviance, use_hessian: bool) -> tuple[Array, bool]:
    """The step from the first positive definite matrix, and whether that is the Hessian."""
    if not np.isfinite(current.expansion.hessian).all():
        raise Stalled(current)
    for attempt, matrix in enumerate(_matrices(current.expansion, use_hessian)):
        _, step, failed = lapack.dposv(matrix, -current.expansion.gradient)
        if not failed and np.isfinite(step).all():
            return step, use_hessian and attempt == 0
    raise Stalled(current)


def _matrices(expansion: Expansion, use_hessian: bool) -> Iterator[Array]:
    """From the Hessian to the expected information, which is safe but converges slowly."""
    if use_hessian:
        yield expansion.hessian
    scoring = expansion.information
    if expansion.curvature.any():
        # The information alone vanishes as a variance nears zero, and steps would run away.
        values, vectors = np.linalg.eigh(expansion.curvature)
        scoring = scoring + (vectors * np.maximum(values, 0)) @ vectors.T
    if use_hessian:
        for weight in (0.05, 0.2, 0.5):
            yield (1 - weight) * expansion.hessian + weight * scoring
    yield scoring
    yield scoring + 1e-8 * np.diag(scoring.diagonal()) + 1e-300 * np.eye(len(scoring))


def _line_search(current: Deviance, step: Array, decrement: float) -> Deviance:
    rounding = 1e-12 * (abs(current.value) + current.likelihood.nobs) + 1e-6 * (decrement < 1e-6)
    for length in 0.5 ** np.arange(40):
        trial = current.likelihood.at(current.params + length * step)
        if trial is not None and trial.value <= current.value - 0.1 * length * decrement + rounding:
            return trial
    raise Stalled(current)
