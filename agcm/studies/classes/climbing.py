"""From one start to a maximum of a mixture's likelihood, by Newton's method.

Far from a maximum the information is not positive definite. Its negative eigenvalues are then
reversed, so that a step leads uphill and away from a saddle.
"""

import numpy as np

from agcm.studies.classes.mixture import Layout, Mixture, Sample
from agcm.support.linalg import Array

MAX_STEPS = 150
# Of the Newton decrement: enough to tell maxima apart, and enough to report one.
ROUGH, EXACT = 1e-5, 1e-12
# A step moves no parameter by more than this, in units in which the response's SD is about 1.
LONGEST_STEP = 1.5
# A class with fewer subjects than this has emptied. With variances of its own, it needs more.
FEWEST_SUBJECTS, FEWEST_WITH_OWN_VARIANCE = 0.9, 5
# A variance has collapsed at this share of another class's, or at its square of the response's.
COLLAPSED = 1e-4

EMPTIED, SPIKE, STALLED = "a class emptied", "a class's variance collapsed", "the search stalled"


def climb(sample: Sample, layout: Layout, psi: Array, tolerance: float = ROUGH) -> Mixture | str:
    """The maximum, or the reason that this start leads to none."""
    here = _at(sample, layout, psi)
    for _ in range(MAX_STEPS):
        if here is None:
            break
        if fault := _fault(here):
            return fault
        gradient, information = here.derivatives
        step = _inverse(information, 1e-9 * np.abs(information).max()) @ gradient
        if step @ gradient < tolerance:
            return _fault(here, is_final=True) or here
        here = _line_search(here, step * min(1, LONGEST_STEP / np.abs(step).max()))
    return STALLED


def _inverse(information: Array, ridge: float) -> Array:
    values, vectors = np.linalg.eigh(information)
    return vectors / (np.abs(values) + ridge) @ vectors.T


def covariance_of(maximum: Mixture) -> Array:
    """Of ψ. A tiny ridge keeps it finite where a boundary leaves some direction flat."""
    return _inverse(maximum.derivatives[1], 1e-6)


def _at(sample: Sample, layout: Layout, psi: Array) -> Mixture | None:
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            return Mixture(sample, layout, psi)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _line_search(here: Mixture, step: Array) -> Mixture | None:
    slope, rounding = step @ here.derivatives[0], 1e-12 * (abs(here.value) + len(here.prior))
    for length in 0.4 ** np.arange(20):
        there = _at(here.sample, here.layout, here.psi + length * step)
        if there and there.value >= here.value + 0.1 * length * slope - rounding:
            return there
    return None


def _fault(here: Mixture, is_final: bool = False) -> str:
    counts, variances = here.posterior.sum(axis=0), here.least_variances
    if variances.min() < COLLAPSED * max(variances.max(), COLLAPSED):
        return SPIKE
    if not is_final:
        return EMPTIED if counts.min() < FEWEST_SUBJECTS / 10 else ""
    fewest = FEWEST_WITH_OWN_VARIANCE if here.layout.by_class is True else FEWEST_SUBJECTS
    is_assigned = np.isin(np.arange(len(counts)), here.posterior.argmax(axis=1))
    return "" if is_assigned.all() and counts.min() >= fewest else EMPTIED
