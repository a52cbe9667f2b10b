"""``ns()``: natural cubic splines, with the knots and the basis that R's function has."""

import numpy as np
import patsy
from numpy.typing import ArrayLike

from agcm.support.linalg import Array


class _NaturalSpline:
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

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: ArrayLike, *arguments: object, **keywords: object) -> Array:
        from scipy.interpolate import BSpline

        x, ends = np.asarray(x, float), self._knots[[0, -1]]
        spline = BSpline(self._knots, np.eye(len(self._knots) - 4)[:, 1:], 3)
        inside = x.clip(*ends)
        basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)  # lines beyond the ends
        return basis @ np.linalg.qr(spline(ends, 2).T, mode="complete")[0][:, 2:]


ns = patsy.stateful_transform(_NaturalSpline)
