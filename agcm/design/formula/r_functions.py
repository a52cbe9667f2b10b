"""R's ``poly``, ``ns``, ``scale`` and ``round``, which Python lacks or computes otherwise."""

import numpy as np
import patsy
from numpy.typing import ArrayLike

from agcm.design.curves.basis import orthonormal_polynomials, recurrence
from agcm.support import limits
from agcm.support.linalg import Array


class _Learner:
    """patsy calls ``memorize_chunk`` with all of the rows that a function is to learn from."""

    def memorize_finish(self) -> None:
        pass


class _Polynomial(_Learner):
    """R's ``poly``: orthonormal on the values that it first sees, by the three-term recurrence."""

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, *, raw: bool = False) -> None:
        x = np.asarray(x, float)
        if not (isinstance(degree, int) and 1 <= degree <= min(limits.DEGREE, len(set(x)) - 1)):
            raise ValueError(
                f"its degree must be from 1 to {limits.DEGREE}, and below the number of values"
            )
        self._steps, self._length = recurrence(x, degree), np.sqrt(len(x))

    def transform(self, x: ArrayLike, degree: int = 1, *, raw: bool = False) -> Array:
        x = np.asarray(x, float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        return orthonormal_polynomials(x, self._steps)[:, 1:] / self._length


class _Scaled(_Learner):
    """R's ``scale``. ``center`` and ``scale`` are each True, False or the number to use."""

    def memorize_chunk(self, x: ArrayLike, center: float = True, scale: float = True) -> None:
        if np.ndim(center) or np.ndim(scale):
            raise ValueError("center and scale must each be TRUE, FALSE or one number")
        x = np.asarray(x, float)
        self._centre = x.mean() if center is True else float(center)
        if isinstance(scale, bool):
            self._unit = np.sqrt(((x - self._centre) ** 2).sum() / (len(x) - 1)) if scale else 1.0
        else:
            self._unit = float(scale)

    def transform(self, x: ArrayLike, center: float = True, scale: float = True) -> Array:
        return (np.asarray(x, float) - self._centre) / self._unit


class _NaturalSpline(_Learner):
    """R's ``ns``: natural cubic splines, with the same knots and basis."""

    def memorize_chunk(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        boundary_knots: Array | None = None,
    ) -> None:
        x = np.asarray(x, float)
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is not None and df is not None:
            raise ValueError("give ns() either df or knots")
        if knots is None:
            if df is not None and not 1 <= df <= 1000:
                raise ValueError("df must be from 1 to 1,000")
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1])
        inner = np.sort(np.atleast_1d(knots))
        if (inner <= low).any() or (inner >= high).any():
            raise ValueError("its knots must lie strictly between the first and the last value")
        self._knots = np.concatenate([[low] * 4, inner, [high] * 4])

    def transform(self, x: ArrayLike, *arguments: object, **keywords: object) -> Array:
        from scipy.interpolate import BSpline

        x, ends = np.asarray(x, float), self._knots[[0, -1]]
        spline = BSpline(self._knots, np.eye(len(self._knots) - 4)[:, 1:], 3)
        inside = x.clip(*ends)
        basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)  # lines beyond the ends
        return basis @ np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]


def _round(x: ArrayLike, digits: int = 0) -> Array:
    """To the nearer neighbour as the computer holds them: 0.15 gives 0.1, where NumPy gives 0.2."""
    x, unit = np.asarray(x, float), 10.0**digits
    below, above = np.floor(x * unit) / unit, np.ceil(x * unit) / unit
    excess = (x - below) - (above - x)
    return np.where((excess < 0) | ((excess == 0) & (np.floor(x * unit) % 2 == 0)), below, above)


R_FUNCTIONS = {
    "poly": patsy.stateful_transform(_Polynomial),
    "ns": patsy.stateful_transform(_NaturalSpline),
    "r_scale": patsy.stateful_transform(_Scaled),
    "r_round": _round,
}
