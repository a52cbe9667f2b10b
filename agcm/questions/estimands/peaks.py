"""How uncertain the peak of a smooth curve is.

The delta method divides by the slope's curvature at one point, which a smooth curve leaves too
uncertain. So curves are drawn from the coefficients' distribution, and each one's peak is found.
"""

import numpy as np

from agcm.questions.estimands.growth import Question
from agcm.questions.estimands.trajectory import POINTS, Trajectory
from agcm.support.linalg import Array

# The seed is fixed, so that an answer is the same each time.
DRAWS, SEED = 2000, 0
# If a larger share of the drawn curves are steepest at an end, there may be no peak at all.
MOST_AT_ENDS = 0.05


def peak_error(curve: Trajectory, question: Question, cov: Array) -> float:
    """The root mean square distance of the drawn peaks from the fitted one, in time or height.

    ``cov`` is that of the design's coefficients. NaN if the curve may have no peak.
    """
    ends = np.sort(question.at) if len(question.at) else curve.span
    times = np.linspace(ends[0], ends[1], POINTS)
    rows = curve.undone(question.undo).slopes(times)
    if not np.isfinite(rows).all():
        return np.nan
    slopes, gradient = rows[:, 0], rows[:, 1:]
    # The symmetric root gives the same draws however the coefficients are ordered or scaled.
    values, vectors = np.linalg.eigh(gradient @ cov @ gradient.T)
    root = vectors * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0)) @ vectors.T
    drawn = slopes + np.random.default_rng(SEED).standard_normal((DRAWS, POINTS)) @ root
    tops = drawn.argmax(axis=1)
    if np.isin(tops, [0, POINTS - 1]).mean() > MOST_AT_ENDS:
        return np.nan
    is_time = question.what == "peak-time"
    gaps = times[tops] - times[slopes.argmax()] if is_time else drawn.max(axis=1) - slopes.max()
    return float(np.sqrt(np.mean(gaps**2)))
