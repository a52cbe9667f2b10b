"""A quick test, on a few rows, of which numbers a column could be made from.

Each candidate gets a regression that is flexible enough to hold any recipe in those numbers. The
rows come in two halves, and a fit in either passes, so that a column with a slip in it is noticed.
"""

import numpy as np

from agcm.design.formula.exact_fits import HIGHEST_DEGREE
from agcm.support.linalg import Array, sweep, transpose

ROWS = 40
# Among more numbers than this, products of two are not sought: that takes the cube of their count.
MOST_NUMBERS = 100
# A candidate passes if its residuals are at most this share of the column's standard deviation.
TOLERANCE = 0.02


def screened(y: Array, x: Array, has_time: bool, with_pairs: bool) -> list[tuple[int, ...]]:
    """The candidates that pass, as positions among the rows of ``x``. Time, if any, is the first.

    They are a curve in one number, a curve in time times a number, or the other way round; and a
    product of two numbers, which time may multiply too.
    """
    halves = np.arange(len(y) // 2 * 2).reshape(-1, 2).T if len(y) >= ROWS else [range(len(y))]
    y, x = y[np.array(halves)], x[:, np.array(halves)]
    centred = x - x.mean(axis=-1, keepdims=True)
    z = centred / np.where(centred.any(axis=-1), np.abs(centred).max(axis=-1), 1)[..., None]
    curves = _curves(x, z)
    singles: list[tuple[int, ...]] = [(j,) for j in range(len(x))]
    if has_time:
        curves = np.concatenate([curves, curves[0] * x[1:, :, None], curves[1:] * x[0, :, None]])
        singles += [(j, 0) for j in range(1, len(x))] + [(0, j) for j in range(1, len(x))]
    products = curves @ transpose(np.concatenate([curves, 0 * curves[:, :, :1] + y[:, None]], 2))
    found = [singles[j] for j in np.flatnonzero(_fits(products.transpose(2, 3, 0, 1), y))]
    for third in [(), (0,)][: with_pairs * (len(x) <= MOST_NUMBERS) * (1 + has_time)]:
        fits = _fits(_of_pairs(y, z, x[0] if third else np.ones(y.shape)), y)
        found += [(a, b, *third) for a, b in np.argwhere(np.tril(fits)).tolist()]
    return list(dict.fromkeys(found))


def _curves(x: Array, z: Array) -> Array:
    """By number, half, function and row. With powers, a logarithm stands for any shifted one."""
    above = x - x.min(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        others = [np.log(x), np.log(x + 1), np.log(above + 1), np.sqrt(x), 1 / x]
    functions = np.stack([*(z**k for k in range(HIGHEST_DEGREE + 1)), *others], axis=2)
    return np.where(np.isfinite(functions) & (np.abs(functions) < 1e100), functions, 0)


def _of_pairs(y: Array, z: Array, multiplier: Array) -> Array:
    """For each pair a and b, the cross-products of 1, a, b and ab, times a multiplier, and of y."""
    powers = z.swapaxes(0, 1) ** np.arange(3)[:, None, None, None]
    moments = (powers * multiplier[:, None] ** 2)[:, None] @ transpose(powers)
    with_y = (powers[:2] * (multiplier * y)[:, None])[:, None] @ transpose(powers[:2])
    i, j = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
    products = np.concatenate([moments[i[:, None] + i, j[:, None] + j], with_y[i, j][:, None]], 1)
    return np.moveaxis(products, 2, -1)


def _fits(products: Array, y: Array) -> Array:
    """From [B′B | B′y] for each candidate's basis B, with the halves along the last axis."""
    sizes = np.sqrt(np.moveaxis(products.diagonal(), -1, 0))
    sizes = np.where(sizes > 0, sizes, 1)
    products = products / sizes[:, None]
    products[:, :-1] /= sizes
    information, score = sweep(products, 1e-11)
    residual = (y**2).sum(axis=-1) - (score**2 / np.where(information > 0, information, 1)).sum(0)
    allowed = TOLERANCE**2 * y.shape[-1] * y.var() + 1e-9 * (y**2).sum(axis=-1)
    return np.asarray((residual <= allowed).any(axis=-1))
