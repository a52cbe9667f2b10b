"""The distribution of the largest t, or the largest |t|, in a family of comparisons.

Under known variances its tail is tabulated as a *multiple* of one comparison's. Averaging that over
the distribution of the estimated scale takes one integral more. SciPy's studentized range and
multivariate t give the same values, but need a good part of a second for each quantile.
"""

import numpy as np
from scipy import special

from agcm.questions.inference.tests import sided_pvalue, t_quantile
from agcm.support import limits
from agcm.support.linalg import Array

LEVELS = np.linspace(-6, 12, 361)
NODES = 10
DRAWS = 2**14


class LargestT:
    """Interpolates ``multiple``, given at the critical values ``levels``, for ``size`` tests."""

    def __init__(self, levels: Array, multiple: Array, sides: int, size: int) -> None:
        from scipy.interpolate import CubicSpline

        self._spline, self._ends = CubicSpline(levels, multiple), levels[[0, -1]]
        self._sides, self._size = sides, size

    def _mean_multiple(self, t: Array, df: Array) -> Array:
        """The multiple, averaged over the estimated scale s given that one comparison rejects."""
        nu, t = np.minimum(df, 1e9)[:, None], t[:, None]
        low, high = -np.maximum(10 / np.sqrt(nu), 30 / nu), np.minimum(7 / np.sqrt(nu), 5)
        centre = np.log(nu / (nu + np.maximum(t, 0) ** 2)) / 2
        log_s = centre + low + (high - low) * np.linspace(0, 1, 400)
        c = t * np.exp(log_s)
        log_weight = nu * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-c)
        return (special.softmax(log_weight, axis=1) * self._spline(c.clip(*self._ends))).sum(axis=1)

    def pvalues(self, t: Array, df: Array) -> Array:
        """Adjusted p-values. If there are many, they are interpolated in t and in 1 / df."""
        from scipy.interpolate import CubicSpline

        nodes, weights = _nodes(1 / np.minimum(df, 1e9))
        grid = np.sinh(np.linspace(np.arcsinh(t.min(initial=0)), np.arcsinh(t.max(initial=1)), 120))
        if len(t) <= len(nodes) * len(grid):
            multiple = self._mean_multiple(t, df)
        else:
            table = [self._mean_multiple(grid, np.full(len(grid), 1 / node)) for node in nodes]
            multiple = (CubicSpline(grid, np.transpose(table))(t) * weights).sum(axis=1)
        return np.minimum(sided_pvalue(t, df, self._sides) * multiple, 1)

    def quantiles(self, df: Array, alpha: float) -> Array:
        """By the secant method on logarithms, from the unadjusted value and Bonferroni's."""
        nodes, weights = _nodes(1 / np.minimum(df, 1e9))

        def excess(log_t: Array) -> Array:
            t = np.exp(log_t)
            unadjusted = sided_pvalue(t, 1 / nodes, self._sides)
            return np.log(unadjusted * self._mean_multiple(t, 1 / nodes) / alpha)

        a, b = (np.log(t_quantile(1 / nodes, 2 * alpha / self._sides / n)) for n in (1, self._size))
        at_a, at_b = excess(a), excess(b)
        for _ in range(30):
            moving = np.abs(at_b) > 1e-10
            if not moving.any():
                break
            step = np.divide(at_b * (b - a), at_b - at_a, out=np.zeros(len(b)), where=moving)
            a, at_a, b = b, at_b, b - step
            at_b = excess(b)
        return np.exp(weights @ b)


def _nodes(values: Array) -> tuple[Array, Array]:
    """A few nodes, and the weights that interpolate a smooth function from them to ``values``."""
    distinct, position = np.unique(values.round(12), return_inverse=True)
    if len(distinct) <= NODES:
        return distinct, np.eye(len(distinct))[position]
    from numpy.polynomial import chebyshev

    centre, half = (distinct[0] + distinct[-1]) / 2, np.ptp(distinct) / 2
    points = chebyshev.chebpts1(NODES)
    at_values = chebyshev.chebvander((values - centre) / half, NODES - 1)
    at_points = chebyshev.chebvander(points, NODES - 1)
    return centre + half * points, at_values @ np.linalg.inv(at_points)


def _normal(step: float) -> tuple[Array, Array]:
    """Points and weights for an expectation over a standard normal."""
    z = step * np.arange(-int(16 / step), int(16 / step) + 1)
    return z, np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)


def _levels(sides: int) -> Array:
    return LEVELS if sides == 1 else LEVELS[LEVELS > -1e-9]


def of_range(n_means: int) -> LargestT:
    """Tukey's: P(the range of n standard normals > √2 c), given the largest of them."""
    (z, weights), levels = _normal(0.1), np.linspace(0, 12, 241)
    below = special.ndtr(z)
    far = special.ndtr(z - np.sqrt(2) * levels[:, None]) / below
    with np.errstate(divide="ignore"):
        some = -np.expm1((n_means - 1) * np.log1p(-np.minimum(far, 1)))
    tail = some @ (n_means * below ** (n_means - 1) * weights)
    return LargestT(levels, tail / (2 * special.ndtr(-levels)), 2, n_means * (n_means - 1) // 2)


def of_many_to_one(cov: Array, sides: int) -> LargestT:
    """Dunnett's, by conditioning on the factor that the comparisons share through their control.

    Independent groups have correlations λ_i λ_j exactly. With shared covariates the closest such
    form is used, as by Hsu (1992).
    """
    sd, levels = np.sqrt(cov.diagonal()), _levels(sides)
    off = cov / np.outer(sd, sd) - np.eye(len(sd))
    loadings = np.full(len(sd), np.sqrt(np.abs(off).max()) + 1e-6)
    for _ in range(100):
        best = off @ loadings / np.maximum(loadings @ loadings - loadings**2, 1e-12)
        loadings = np.clip((loadings + best) / 2, -0.9995, 0.9995)
    nodes, weights = _nodes(loadings.round(9))
    z, density = _normal(max(np.sqrt(1 - (loadings**2).max()) / 4, 0.025))
    log_none = np.zeros((len(levels), len(z)))
    for loading, count in zip(nodes, weights.sum(axis=0), strict=True):
        beyond = special.ndtr((loading * z - levels[:, None]) / np.sqrt(1 - loading**2))
        beyond = beyond + beyond[:, ::-1] if sides == 2 else beyond
        log_none += count * np.log1p(-np.minimum(beyond, 1 - 1e-16))
    tail = -np.expm1(np.minimum(log_none, 0)) @ density
    return LargestT(levels, tail / (sides * special.ndtr(-levels)), sides, len(sd))


def of_any(cov: Array, sides: int) -> LargestT:
    """For any correlations, by fixed quasi-random draws conditional on one comparison rejecting.

    The multiple is the mean of m / (how many reject), as in Owen, Maximov and Chertkov (2019). Its
    relative error is a few parts in a thousand, however small the p-value.
    """
    from scipy.stats import qmc

    sd, m, levels = np.sqrt(cov.diagonal()), len(cov), _levels(sides)[::6]
    R = cov / np.outer(sd, sd)
    values, vectors = np.linalg.eigh(R)
    root = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    u, multiple = qmc.Sobol(m + 2, seed=0).random(DRAWS), np.zeros(len(levels))
    for draws in limits.chunks(u, u.size):
        chosen, z = (draws[:, 0] * m).astype(int), special.ndtri(draws[:, 2:].clip(1e-12)) @ root.T
        z -= R[chosen] * z[np.arange(len(z)), chosen, None]
        for i, level in enumerate(levels):
            given = z - R[chosen] * special.ndtri(draws[:, 1:2].clip(1e-12) * special.ndtr(-level))
            rejecting = ((np.abs(given) if sides == 2 else given) >= level - 1e-9).sum(axis=1)
            multiple[i] += (m / np.maximum(rejecting, 1)).sum() / DRAWS
    return LargestT(levels, multiple, sides, m)
