"""A group's contrast with the reference as its delta changes, and where the conclusion tips."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agcm.errors import ModelError, warn
from agcm.imputation.sensitivity import Imputation
from agcm.inference.estimands import Contrasts
from agcm.linalg import Array
from agcm.wording import listing


class Tipping:
    """One group's delta takes the place of the one that it was given. The others' stay."""

    def __init__(self, imputation: Imputation, at: Any, alpha: float) -> None:
        design, self._imputation, self._alpha = imputation.design, imputation, alpha
        if design.groups.reference is None:
            raise ModelError(
                "A tipping point is of a contrast with the reference group.",
                "Name it with reference= in impute().",
            )
        self.contrasts = Contrasts(design, at=design.panel.schedule.times[-1] if at is None else at)
        if len(self.contrasts.times) > 1:
            raise ModelError("A tipping point is for one time.", "Give at= one.")
        self._unit = float(np.nanstd(imputation.roster.Y))

    def _columns(self, row: int, delta: float) -> dict[str, float]:
        deltas = self._imputation.deltas.copy()
        deltas[self.contrasts.cells[row]] = delta
        columns = self.contrasts.columns(self._imputation.distribution_at(deltas), self._alpha)
        return {name: float(own[row]) for name, own in columns.items()}

    def _end(self, row: int, end: str, delta: float) -> float:
        return self._columns(row, delta)[end]

    def _nearest(self, row: int) -> float:
        """Outwards from zero, until an end of the interval changes its sign."""
        from scipy.optimize import brentq

        at_zero, inner = self._columns(row, 0), 0.0
        for outer in self._unit * 1.5 ** np.arange(-8, 18):
            roots = [
                brentq(partial(self._end, row, end), sign * inner, sign * outer, xtol=1e-10 * outer)
                for sign in (1, -1)
                for end, value in self._columns(row, sign * outer).items()
                if end in ("lower", "upper") and value * at_zero[end] <= 0
            ]
            if roots:
                return min(roots, key=abs)
            inner = outer
        return np.nan

    def points(self) -> pd.Series:
        index = self._imputation.design.groups.index()[self.contrasts.cells]
        points = pd.Series(list(map(self._nearest, range(len(index)))), index, name="delta")
        if points.isna().any():
            warn(
                f"No delta changes the conclusion for {listing(index[points.isna()])}, so that is "
                f"NaN."
            )
        return points

    def curves(self, points: Array) -> pd.DataFrame:
        """Each contrast over deltas from a little before zero to beyond the tipping points."""
        known = np.append(points[np.isfinite(points)], 0)
        reach = 0.5 * np.ptp(known) or 2 * self._unit
        deltas = np.linspace(known.min() - reach, known.max() + reach, 41)
        return pd.DataFrame(
            {"group": g, "time": delta, "smooth": True} | self._columns(row, delta)
            for row, g in enumerate(self.contrasts.cells)
            for delta in deltas
        )
