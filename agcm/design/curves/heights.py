"""Families for children's heights."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import special

from agcm.design.curves.basis import observed_times
from agcm.design.curves.families import Family, two_heights
from agcm.design.curves.maker import ProfileMaker
from agcm.design.curves.splines import NaturalSpline
from agcm.errors import ModelError
from agcm.support.linalg import Array

SITAR_DF, USUAL_DF = range(4, 9), 5
# The outer knots lie beyond the data by this share of their range, as in R's sitar.
MARGIN = 0.04


class PreeceBaines(Family):
    """Their model 1 (1978)."""

    equation = (
        "adult - 2 * (adult - spurt_size) / (exp(rate_before * z) + exp(rate_spurt * z)), with "
        "z = t - spurt_time"
    )
    simpler = "curve='sitar', or degree='smooth' in place of the curve"

    def __init__(self) -> None:
        terms = ["adult", "spurt_size", "spurt_time", "rate_before", "rate_spurt"]
        super().__init__("preece-baines", terms)

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        adult, size, middle, before, during = parameters.T
        z = time - middle
        left = 2 * np.exp(-np.logaddexp(before * z, during * z))
        gap, late = (adult - size) * left, special.expit((during - before) * z)
        in_time = -gap * (before + late * (during - before))
        derivatives = [1 - left, left, in_time, gap * (1 - late) * z, gap * late * z]
        return adult - gap, np.stack(derivatives, axis=-1)

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        span = np.ptp(time)
        middles, speeds = time.min() + span * np.linspace(0.1, 1, 16), np.geomspace(4, 40, 7) / span
        middle, during, ratio = np.array(list(product(middles, speeds, [0.05, 0.1, 0.2]))).T
        z = during[:, None] * (time - middle[:, None])
        heights = two_heights(2 * np.exp(-np.logaddexp(ratio[:, None] * z, z)), y, weights)
        return np.column_stack([*heights, middle, ratio * during, during])


class Sitar(Family):
    """Cole, Donaldson and Ben-Shlomo's (2010): all follow one spline, shifted and stretched.

    Without a ``df`` it has the usual one, and the others for its ``alternatives``.
    """

    simpler = "curve='sitar(df=4)', or degree='smooth' in place of the curve"

    def __init__(self, maker: ProfileMaker, df: int | None) -> None:
        self._maker, self._is_open = maker, df is None
        times, n_times = observed_times(maker.panel), len(maker.panel.schedule.distinct)
        df, margin = df or min(USUAL_DF, max(n_times - 3, min(SITAR_DF))), MARGIN * np.ptp(times)
        inner = np.quantile(times, np.arange(1, df) / df)
        knots = np.r_[times[0] - margin, inner, times[-1] + margin]
        if n_times < df + 3 or len(np.unique(knots)) <= df:
            raise ModelError(
                f"There are too few different times for a SITAR curve with df={df}.",
                "Use degree='smooth' in place of the curve.",
            )
        self._spline, self._centre = NaturalSpline(maker.line, knots, times), times.mean()
        self.shared = tuple(f"s{j}" for j in range(1, self._spline.size))
        name = "sitar" if self._is_open else f"sitar(df={df})"
        super().__init__(name, ["size", "timing", "intensity", *self.shared])
        self.equation = (
            f"size + s((t - {self._centre:.4g} - timing) * exp(intensity)), for a natural spline s "
            f"with {df} terms that all share"
        )

    @property
    def alternatives(self) -> list[Family]:
        most = len(self._maker.panel.schedule.distinct) - 3
        return [Sitar(self._maker, df) for df in SITAR_DF if df <= most and self._is_open]

    def evaluate(self, time: Array, parameters: Array) -> tuple[Array, Array]:
        (size, timing, intensity), coef = parameters.T[:3], parameters[..., 3:]
        x = (time - self._centre - timing) * np.exp(intensity)
        basis, slopes = (
            f(self._centre + x)[..., 1:] for f in (self._spline.values, self._spline.slopes)
        )
        height, speed = (basis * coef).sum(axis=-1), (slopes * coef).sum(axis=-1)
        own = np.stack([np.ones(x.shape), -speed * np.exp(intensity), speed * x], axis=-1)
        return size + height, np.concatenate([own, basis], axis=-1)

    def tolerances(self, parameters: Array, time: Array, y: Array) -> Array:
        """A shift of everyone's timing only moves the knots, so it need not be well determined."""
        return np.full(self.size, np.inf)

    def guesses(self, time: Array, y: Array, weights: Array) -> Array:
        roots = np.sqrt(weights)
        coef = np.linalg.lstsq(self._spline.values(time) * roots[:, None], y * roots, None)[0]
        return np.insert(coef, 1, [0, 0])[None]
