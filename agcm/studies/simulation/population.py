"""The true means, covariances and dropout from which studies are drawn."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agcm.data.labels import match_levels
from agcm.data.times import TimeScale
from agcm.design.curves.basis import SATURATED, Degree
from agcm.design.mean.design import Design
from agcm.design.specify.options import Degrees, Options
from agcm.design.specify.source import read_long
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.arguments import check_count, check_flag
from agcm.support.linalg import Array, transpose
from agcm.support.wording import listing, show

# Coefficients on the powers of time, or a dict from time to mean.
Curve = ArrayLike | Mapping[float, float]


@dataclass(frozen=True, eq=False)
class Population:
    """Each group's true degree, means, Cholesky factor of Σ, and share ``staying`` at each time.

    ``sizes`` always means the number of subjects in each group. The planned analysis may have a
    ``common_baseline``, and takes the ``origin`` and ``scale`` of time from a pilot.
    """

    degrees: dict[Hashable, Degree]
    times: Array
    means: Array
    roots: Array
    staying: Array
    common_baseline: bool = False
    origin: float = 0.0
    scale: TimeScale = field(default_factory=TimeScale)

    @property
    def has_dropout(self) -> bool:
        return bool((self.staying < 1).any())

    def sizes(self, n: object) -> Array:
        """From one number for all groups, or a dict."""
        sizes = [check_count("n", size) for size in by_group(n, self.degrees, "n")]
        limits.check_values(
            max(sizes) * self.means.size, "For a study this large, use sample_size()."
        )
        return np.array(sizes)

    def draw(self, sizes: Array, reps: int, rng: np.random.Generator) -> Array:
        """Y for ``reps`` studies; NaN once a subject has left."""
        (groups, p), n = self.means.shape, sizes.max()
        Y = rng.standard_normal((groups, reps * n, p)) @ transpose(self.roots)
        Y += self.means[:, None]
        if self.has_dropout:
            Y[rng.random((groups, reps * n, 1)) >= self.staying[:, None]] = np.nan
        Y = Y.reshape(groups, reps, n, p).swapaxes(0, 1).reshape(reps, groups * n, p)
        return Y if sizes.min() == n else Y[:, (np.arange(n) < sizes[:, None]).ravel()]

    def frame(self, Y: Array, sizes: Array) -> pd.DataFrame:
        """One study as long data, without the visits that were missed."""
        subject, visit = np.nonzero(~np.isnan(Y))
        keys = pd.Index(list(self.degrees), tupleize_cols=False)
        group = pd.Categorical.from_codes(np.arange(len(keys)).repeat(sizes)[subject], keys)
        columns = {"subject": subject + 1, "group": group, "time": self.times[visit]}
        return pd.DataFrame(columns | {"y": Y[subject, visit]})

    def design(self, sizes: Array, degree: Degrees) -> Design:
        """The design of a study that nobody leaves."""
        return self.read(np.zeros((sizes.sum(), len(self.times))), sizes, degree)[0]

    def read(self, Y: Array, sizes: Array, degree: Degrees) -> tuple[Design, Array]:
        """The design and response that ``from_formula`` makes of one study."""
        options = Options(
            degree=degree, time_origin=self.origin, common_baseline=self.common_baseline
        )
        design, source = read_long("y ~ group", self.frame(Y, sizes), options, None)
        if design.roughness:
            raise ModelError(
                "A plan cannot have degree='smooth', whose tests are in a spline that each study "
                "chooses.",
                "Plan for degree=3, or for degree='saturated'.",
            )
        if self.scale.ordinal and any(p.continuous and p.size > 1 for p in design.blocks):
            raise ModelError(
                "A degree needs times, and the pilot's labels give only an order.",
                "Use degree='saturated', or fit the pilot with a numeric time.",
            )
        if self.scale != design.panel.scale or self.scale.names:
            design = replace(design, panel=replace(design.panel, scale=self.scale))
        return design, source.y


def read_population(
    curves: object, times: ArrayLike, sigma: object, dropout: object, common_baseline: bool
) -> Population:
    times = _numbers(times, "times", "a list of numbers in increasing order", 1)
    if (np.diff(times) <= 0).any():
        raise ModelError(f"times must increase, and {listing(times, 12)} do not.")
    if not isinstance(curves, Mapping) or not curves:
        raise ModelError(
            "curves must be a dict from each group to its coefficients, constant first, such as "
            "{'placebo': [4, 2], 'drug': [3, 2, 1]}."
        )
    degrees, means = zip(*(_curve(key, curve, times) for key, curve in curves.items()), strict=True)
    roots = [_root(matrix, len(times)) for matrix in by_group(sigma, curves, "sigma")]
    staying = [_staying(lost, len(times)) for lost in by_group(dropout, curves, "dropout")]
    firsts = [group_means[0] for group_means in means]
    if check_flag("common_baseline", common_baseline) and np.ptp(firsts) > 1e-5 * roots[0][0, 0]:
        raise ModelError(
            f"With common_baseline=True the curves must start at one mean, not {listing(firsts)}."
        )
    by_key = dict(zip(curves, degrees, strict=True))
    return Population(
        by_key, times, np.array(means), np.array(roots), np.array(staying), common_baseline
    )


def by_group(given: object, groups: Mapping[Hashable, object], name: str) -> list[Any]:
    """A value for each group, from one for all or from a dict."""
    if not isinstance(given, Mapping):
        return [given] * len(groups)
    positions = match_levels(groups, list(given))
    if -1 in positions or len(given) != len(groups):
        raise ModelError(f"A dict for {name} must name the groups of curves: {listing(groups)}.")
    return [list(given.values())[i] for i in positions]


def _staying(dropout: ArrayLike, p: int) -> Array:
    """The share of subjects who are still in the study at each of the p visits."""
    by_visit = pd.api.types.is_list_like(dropout)
    expected = "a share of subjects, such as 0.2, or a list of cumulative shares by visit"
    lost = _numbers(dropout, "dropout", expected, int(by_visit))
    if by_visit and (len(lost) != p or (np.diff(lost, prepend=0) < 0).any() or lost[-1] >= 1):
        raise ModelError(
            f"A list for dropout has the share lost by each of the {p} visits, which rises from 0 "
            f"or more to less than 1, not {show(dropout)}."
        )
    if not by_visit and (not 0 <= lost < 1 or (lost and p == 1)):
        raise ModelError(
            f"dropout is the share of subjects lost by the last of two or more visits: at least 0 "
            f"and below 1, not {show(dropout)}."
        )
    return 1 - lost if by_visit else (1 - lost) ** np.linspace(0, 1, p)


def _numbers(
    given: ArrayLike, name: str, expected: str, ndim: int, largest: float = limits.MAGNITUDE
) -> Array:
    try:
        # NumPy would drop an imaginary part, and the unit of a date or a duration.
        values = np.array(np.nan if np.asarray(given).dtype.kind in "cmM" else given, float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    if values.ndim != ndim or values.size == 0 or not (np.abs(values) <= largest).all():
        raise ModelError(f"{name} must be {expected}, not {show(given)}.")
    return values


def _curve(group: Hashable, curve: Curve, times: Array) -> tuple[Degree, Array]:
    name = f"The curve of {show(group)}"
    if isinstance(curve, Mapping):
        expected = f"a dict with a mean for each of the times {listing(times)}"
        if set(curve) != set(times.tolist()):
            raise ModelError(f"{name} must be {expected}.")
        return SATURATED, _numbers([curve[time] for time in times.tolist()], name, expected, 1)
    coefficients = _numbers(curve, name, "a list of coefficients, constant first", 1)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.polynomial.polynomial.polyval(times, coefficients)
    if not (np.abs(means) <= limits.MAGNITUDE).all():
        raise ModelError(f"{name} passes {limits.MAGNITUDE:g}, which is the limit.")
    return min(len(coefficients), len(times)) - 1, means


def _root(sigma: ArrayLike, p: int) -> Array:
    expected = f"a {p} x {p} covariance matrix, with a row and a column for each time"
    matrix = _numbers(sigma, "sigma", expected, 2, limits.MAGNITUDE**2)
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
