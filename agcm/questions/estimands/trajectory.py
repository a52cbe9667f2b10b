"""One curve, and the questions that can be put to it. An answer is a value and a gradient.

A time t* that solves h(t*) = 0 has the gradient −∇h / h′. For the time to a value, h is the curve
less that value. For the time of the peak, h is the curve's acceleration.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcm.design.formula.transforms import Transform
from agcm.support.linalg import Array

# For some times, a row for each: the value, and then its gradient.
Function = Callable[[Array], Array]
# Questions that have an answer at each time, so that times can be compared in them.
AT_EACH_TIME = ("mean", "slope", "doubling-time")
# Questions that have one answer, which is sought between two times or else over the whole curve.
PEAKS = ("peak-time", "peak-slope")
SOUGHT = (*PEAKS, "lag-time")
GROWTH_QUESTIONS = ("time-to", *SOUGHT, "doubling-time")
POINTS = 201
AT_AN_END = "growth is fastest at an end of those times"
# The steps of central differences, as shares of the study's length: of the curve, and of its slope.
STEP, LONG_STEP = 1e-5, 1e-3


def quadrature(ends: Array, visits: Array, smooth: bool) -> tuple[Array, Array]:
    """Times and weights for the area from one end to the other.

    A ``smooth`` curve is cut into short pieces, since it may have knots, and each is exact up to
    the highest degree of a curve. Any other has a trapezoid from each visit to the next.
    """
    low, high = np.sort(ends)
    breaks = np.append(visits, np.linspace(low, high, 257)) if smooth else visits
    margin = 1e-6 * (high - low)
    inner = np.unique(breaks[(breaks > low + margin) & (breaks < high - margin)])
    edges = np.array([low, *inner, high])
    nodes, weights = np.polynomial.legendre.leggauss(11) if smooth else ([-1, 1], np.ones(2))
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * np.add(1, nodes)
    return times.ravel(), np.sign(ends[1] - ends[0]) * (half * weights).ravel()


def summarised(what: str, rows: Array) -> Array:
    """The change or the average of ``rows``, which run over times. Anything else is as it is."""
    if what == "change":
        return rows[..., 1:, :] - rows[..., :1, :]
    return rows.mean(axis=-2, keepdims=True) if what == "average" else rows


class Answer(NamedTuple):
    """``rows`` as a Function gives them, with NaN and a ``reason`` where there is no answer.

    ``divisors`` has what each was divided by. If that is uncertain, the delta method is poor.
    ``end`` is the time at which growth is fastest, if that is the first or last that was searched.
    """

    rows: Array
    divisors: Array | None = None
    reason: str = ""
    end: float | None = None


class Trajectory:
    """``span`` has the first and last time at which the curve was observed.

    ``model_slopes`` are the slopes before any transform was undone. Whether the curve is too flat
    for a time to be read off it is judged by them, so that the verdict is the same on both scales.
    """

    def __init__(
        self,
        means: Function,
        span: Array,
        slopes: Function | None = None,
        visits: Array | None = None,
        is_smooth: bool = True,
    ) -> None:
        self.means, self.span, self.slopes = means, span, slopes or self._differences
        self._visits, self._is_smooth = span if visits is None else visits, is_smooth
        self.model_slopes = self.slopes

    def _differences(self, times: Array) -> Array:
        """One-sided at the first and last time, beyond which a curve may not exist."""
        step = STEP * np.ptp(self.span)
        is_first, is_last = (np.abs(times - end) < step for end in self.span)
        inwards = 1 * is_first - is_last
        left, centre, right = (self.means(times + step * (j + inwards)) for j in (-1, 0, 1))
        return (right - left) / (2 * step) - inwards[:, None] * (right - 2 * centre + left) / step

    def undone(self, transform: Transform | None) -> Trajectory:
        """The same curve on the response's scale, by the chain rule."""
        if transform is None:
            return self

        def means(times: Array) -> Array:
            m = self.means(times)
            return np.hstack([transform.inverse(m[:, :1]), transform.slope(m[:, :1]) * m[:, 1:]])

        def slopes(times: Array) -> Array:
            m, s = self.means(times), self.slopes(times)
            level, step = m[:, :1], 1e-5
            second = (transform.slope(level + step) - transform.slope(level - step)) / (2 * step)
            rows = transform.slope(level) * s
            rows[:, 1:] += second * s[:, :1] * m[:, 1:]
            return rows

        undone = copy.copy(self)
        undone.means, undone.slopes = means, slopes
        return undone

    def answer(self, what: str, at: Array) -> Answer:
        if what == "time-to":
            return self._time_to(at)
        if what in PEAKS:
            return self._peak(what, at)
        if what == "lag-time":
            return self._lag(at)
        if what == "doubling-time":
            return self._doubling_time(at)
        if what == "auc":
            times, weights = quadrature(at, self._visits, self._is_smooth)
            return Answer(weights[None] @ self.means(times))
        if what == "slope":
            return Answer(self.slopes(at))
        assert what in ("mean", "change", "average")
        return Answer(summarised(what, self.means(at)))

    def _time_to(self, values: Array) -> Answer:
        times = np.array([_first_root(self.means, value, *self.span) for value in values])
        is_reached = ~np.isnan(times)
        usable = np.where(is_reached, times, self.span.mean())
        means, slopes = self.means(usable), self.slopes(usable)
        rows = np.column_stack([times, -means[:, 1:] / slopes[:, :1]])
        rows[~is_reached] = np.nan
        reason = "the curve is already past that value at the first time, or never reaches it"
        return Answer(rows, self.model_slopes(usable), reason)

    def _peak(self, what: str, ends: Array) -> Answer:
        low, high = np.sort(ends) if len(ends) else self.span
        grid, step = np.linspace(low, high, POINTS), LONG_STEP * (high - low)
        slopes = self.slopes(grid)
        top, speeds = int(np.argmax(slopes[:, 0])), slopes[:, 0]
        nothing = Answer(np.nan * slopes[:1], np.nan * slopes[:1], AT_AN_END)
        if speeds[top] <= 0:
            return nothing._replace(reason="the curve does not rise in those times")
        if not speeds[top] > max(speeds[0], speeds[-1]) + 1e-7 * np.abs(speeds).max():
            end = low if speeds[0] >= speeds[-1] else high
            return nothing if what == "peak-time" else Answer(slopes[[top]], nothing.rows, end=end)

        # On a plateau or at a corner, as a spline of low degree has, only the height is known.
        no_time = nothing._replace(reason="the slope has a plateau or a corner, and no smooth peak")
        is_plateau = (speeds[top] - speeds < 1e-7 * speeds[top]).sum() > 2
        if is_plateau:
            return no_time if what == "peak-time" else Answer(slopes[[top]], nothing.rows)

        def accelerations(times: Array) -> Array:
            return (self.slopes(times + step) - self.slopes(times - step)) / (2 * step)

        time = _first_root(accelerations, 0, grid[top - 1], grid[top + 1])
        if np.isnan(time):
            return no_time
        before, at_peak, after = self.slopes(time + step * np.array([-1, 0, 1]))
        bend = (after - 2 * at_peak + before) / step**2
        # Four times as far from the peak, a smooth slope has dropped 16 times as much; a corner, 4.
        far = min(16 * step, time - low, high - time)
        drops = at_peak[0] - self.slopes(time + far * np.array([-1, -0.25, 0.25, 1]))[:, 0]
        if drops[[0, 3]].sum() < 7 * drops[[1, 2]].sum():
            return no_time if what == "peak-time" else Answer(at_peak[None], nothing.rows)
        gradient = -(after - before)[1:] / (2 * step) / bend[0]
        row = np.append(time, gradient) if what == "peak-time" else at_peak
        return Answer(row[None], bend[None])

    def _lag(self, ends: Array) -> Answer:
        """Where the tangent at the peak slope meets the first value.

        A small move of the peak's time does not change that, and so adds nothing to the gradient.
        """
        low, high = np.sort(ends) if len(ends) else self.span
        grid = np.linspace(low, high, POINTS)
        peak = self._peak("peak-time", ends).rows[:, 0]
        peak = grid[[np.argmax(self.slopes(grid)[:, 0])]] if np.isnan(peak).any() else peak
        slope, rise = self.slopes(peak), np.diff(self.means(np.append(low, peak)), axis=0)
        taken = rise[:, 0] / slope[:, 0]
        rows = np.column_stack([peak - taken, (taken * slope[:, 1:] - rise[:, 1:]) / slope[:, 0]])
        rows[~(slope[:, 0] > 0)] = np.nan
        end = peak.item() if peak in (low, high) and slope[0, 0] > 0 else None
        return Answer(rows, self.model_slopes(peak), "the curve does not rise in those times", end)

    def _doubling_time(self, times: Array) -> Answer:
        means, slopes = self.means(times), self.slopes(times)
        value = np.log(2) * means[:, :1] / slopes[:, :1]
        relative = means[:, 1:] / means[:, :1] - slopes[:, 1:] / slopes[:, :1]
        rows = np.hstack([value, value * relative])
        rounding = 1e-9 * np.abs(means[:, 0]) / np.ptp(self.span)
        rows[~((means[:, 0] > 0) & (slopes[:, 0] > rounding))] = np.nan
        reason = "the curve is not above zero and rising at that time"
        return Answer(rows, self.model_slopes(times), reason)


def _first_root(function: Function, value: float, low: float, high: float) -> float:
    """Where it first has that value, from ever finer grids; NaN if it never does."""
    for _ in range(3):
        times = np.linspace(low, high, POINTS)
        gaps = function(times)[:, 0] - value
        crossings = np.flatnonzero(np.sign(gaps[:-1]) * np.sign(gaps[1:]) <= 0)
        if not len(crossings):
            return np.nan
        (low, high), (below, above) = (x[crossings[0] :][:2] for x in (times, gaps))
    return float(low + (high - low) * below / (below - above)) if below != above else np.nan
