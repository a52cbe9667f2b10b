"""The truth that studies are drawn from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.labels import match_levels
from agcm.errors import ModelError
from agcm.linalg import Array, transpose
from agcm.mean.build import Options
from agcm.mean.design import Design
from agcm.mean.profiles import SATURATED, Degree
from agcm.mean.source import read_long
from agcm.wording import listing, show


@dataclass(frozen=True, eq=False)
class Population:
    """Each group's true degree, its mean at each time, and the Cholesky factor of its Σ."""

    degrees: dict[Any, Degree]
    times: Array
    means: Array
    roots: Array
    dropout: float

    def draw(self, n: int, reps: int, rng: np.random.Generator) -> Array:
        """Y for ``reps`` studies with ``n`` subjects a group; NaN once a subject has left."""
        groups, p = self.means.shape
        Y = rng.standard_normal((groups, reps * n, p)) @ transpose(self.roots)
        Y += self.means[:, None]
        if self.dropout:
            staying = (1 - self.dropout) ** np.linspace(0, 1, p)
            Y[rng.random((groups, reps * n, 1)) >= staying] = np.nan
        return Y.reshape(groups, reps, n, p).swapaxes(0, 1).reshape(reps, groups * n, p)

    def frame(self, Y: Array) -> pd.DataFrame:
        """One study as long data, without the visits that were missed."""
        subject, visit = np.nonzero(~np.isnan(Y))
        keys = pd.Index(list(self.degrees), tupleize_cols=False)
        group = pd.Categorical.from_codes(subject // (len(Y) // len(keys)), keys)
        columns = {"subject": subject + 1, "group": group, "time": self.times[visit]}
        return pd.DataFrame(columns | {"y": Y[subject, visit]})

    def design(self, n: int, degree: Any) -> Design:
        """The design of a study that nobody leaves."""
        return self.read(np.zeros((n * len(self.degrees), len(self.times))), degree)[0]

    def read(self, Y: Array, degree: Any) -> tuple[Design, Array]:
        """The design and response that ``from_formula`` makes of one study."""
        design, source = read_long("y ~ group", self.frame(Y), Options(degree=degree), None)
        return design, source.y


def read_population(curves: Any, times: Any, sigma: Any, dropout: Any) -> Population:
    times = _numbers(times, "times", "a list of numbers in increasing order", 1)
    if (np.diff(times) <= 0).any():
        raise ModelError(f"times must increase, and {listing(times, 12)} do not.")
    if not isinstance(curves, Mapping) or not curves:
        raise ModelError(
            "curves must be a dict from each group to its coefficients, constant first, such as "
            "{'placebo': [4, 2], 'drug': [3, 2, 1]}."
        )
    degrees, means = zip(*(_curve(key, curve, times) for key, curve in curves.items()), strict=True)
    if not isinstance(sigma, Mapping):
        sigma = dict.fromkeys(curves, sigma)
    positions = match_levels(curves, list(sigma))
    if -1 in positions or len(sigma) != len(curves):
        raise ModelError(f"A dict for sigma must name the groups of curves: {listing(curves)}.")
    roots = [_root(list(sigma.values())[i], len(times)) for i in positions]
    share = float(_numbers(dropout, "dropout", "a share of subjects, such as 0.2", 0))
    if not 0 <= share < 1 or (share and len(times) == 1):
        raise ModelError(
            f"dropout is the share of subjects lost by the last of two or more visits: at least 0 "
            f"and below 1, not {show(dropout)}."
        )
    return Population(
        dict(zip(curves, degrees, strict=True)), times, np.array(means), np.array(roots), share
    )


def _numbers(given: Any, name: str, expected: str, ndim: int) -> Array:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != ndim or values.size == 0 or not np.isfinite(values).all():
        raise ModelError(f"{name} must be {expected}, not {show(given)}.")
    return values


def _curve(group: Any, curve: Any, times: Array) -> tuple[Degree, Array]:
    name = f"The curve of {show(group)}"
    if isinstance(curve, Mapping):
        expected = f"a dict with a mean for each of the times {listing(times)}"
        if set(curve) != set(times.tolist()):
            raise ModelError(f"{name} must be {expected}.")
        return SATURATED, _numbers([curve[time] for time in times.tolist()], name, expected, 1)
    coefficients = _numbers(curve, name, "a list of coefficients, constant first", 1)
    means = np.polynomial.polynomial.polyval(times, coefficients)
    return min(len(coefficients), len(times)) - 1, means


def _root(sigma: Any, p: int) -> Array:
    expected = f"a {p} x {p} covariance matrix, with a row and a column for each time"
    matrix = _numbers(sigma, "sigma", expected, 2)
    if matrix.shape != (p, p):
        raise ModelError(f"sigma must be {expected}, but its shape is {matrix.shape}.")
    try:
        if np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
            raise np.linalg.LinAlgError
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ModelError(
            "sigma must be symmetric and positive definite.",
            "Check that its variances are positive and that its correlations can hold together.",
        ) from None
