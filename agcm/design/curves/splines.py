"""Natural cubic splines: cubics between the knots, and lines beyond the first and the last.

Such a spline is a line plus the double integral of its second derivative, which is zero at both
ends and straight between knots. So its *bends* are the double integrals of hat functions, one for
each inner knot.
"""

import numpy as np

from agcm.design.curves.basis import Profile
from agcm.support.linalg import Array, block_diagonal

SMOOTH = "smooth"
MOST_KNOTS, FEWEST_TIMES = 20, 4
# A bend that is this much smaller than the largest, at equal roughness, is left out. It comes from
# times that nearly coincide.
NEGLIGIBLE = 1e-5


class Bends:
    """A function for each inner knot. Their second derivatives are orthonormal.

    That is with time in units of the knots' range.
    """

    def __init__(self, knots: Array) -> None:
        from scipy.interpolate import PPoly

        self._first, self._range = knots[0], knots[-1] - knots[0]
        u = (knots - self._first) / self._range
        h = np.diff(u)
        overlaps = np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
        heights = np.pad(np.linalg.inv(np.linalg.cholesky(overlaps)).T, [(1, 1), (0, 0)])
        second_derivatives = np.array([np.diff(heights, axis=0) / h[:, None], heights[:-1]])
        self._curves = PPoly(second_derivatives, u).antiderivative(2)

    def values(self, time: Array) -> Array:
        u = (time - self._first) / self._range
        beyond = np.maximum(u - 1, 0)[..., None] * self._curves(1.0, 1)
        return self._curves(np.clip(u, 0, 1)) + beyond

    def slopes(self, time: Array) -> Array:
        return self._curves(np.clip((time - self._first) / self._range, 0, 1), 1) / self._range


class NaturalSpline(Profile):
    """A ``line``, and then bends that are orthonormal to it and each other at these ``times``.

    The bends run from the gentlest to the roughest.

    Attributes
    ----------
    bending
        For each bend, the integral of its squared second derivative, over that of the first.
    """

    learns_from_rows = True

    def __init__(self, line: Profile, knots: Array, times: Array) -> None:
        self.knots = knots
        self._line, self._bends, name = line, Bends(self.knots), line.terms[1]
        straight, bent = line.values(times), self._bends.values(times)
        self._trend = np.linalg.lstsq(straight, bent, None)[0]
        _, sizes, directions = np.linalg.svd(bent - straight @ self._trend, full_matrices=False)
        kept = sizes > NEGLIGIBLE * sizes[0]
        self._mix = directions[kept].T / sizes[kept] * np.sqrt(len(times))
        self._mix *= np.sign(self._mix[0])  # which the SVD leaves open
        self.bending = (sizes[0] / sizes[kept]) ** 2
        self.degree = f"ns({name}, df={kept.sum() + 1})"
        self.terms = [*line.terms, *(f"s({name}){j + 1}" for j in range(kept.sum()))]
        self.to_raw = block_diagonal([line.to_raw, np.eye(kept.sum())])

    def values(self, time: Array, visit: Array | None = None) -> Array:
        return self._beside(self._line.values(time), self._bends.values(time))

    def slopes(self, time: Array) -> Array:
        return self._beside(self._line.slopes(time), self._bends.slopes(time))

    def _beside(self, straight: Array, bent: Array) -> Array:
        return np.concatenate([straight, (bent - straight @ self._trend) @ self._mix], axis=-1)


class Smooth(NaturalSpline):
    """With a penalty, and a knot at each ``distinct`` time or at their quantiles."""

    def __init__(self, line: Profile, distinct: Array, times: Array) -> None:
        knots = np.quantile(distinct, np.linspace(0, 1, min(MOST_KNOTS, len(distinct))))
        super().__init__(line, knots, times)
        self.degree = SMOOTH
