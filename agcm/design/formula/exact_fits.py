"""Whether a column is exactly a function of one number, and which: a piece, or a look-up.

Exact means to the rounding that the column's digits show. A piece must also leave a distinct value
of its argument to spare, or any column would have one: at four visits, every column is a cubic.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from numpy.polynomial import Polynomial

from agcm.data.schedule import thinned
from agcm.design.formula.recipes import SHAPES, Piece
from agcm.support.linalg import Array

HIGHEST_DEGREE = 4
# The relative errors of arithmetic in double precision, and in the single precision of Stata.
DOUBLE, SINGLE = 1e-10, 3e-7
# Values whose last digit is a larger share of their range are exact, as 0.5 and 1.5 are.
COARSEST = 0.01
# The largest chance that a column fits a recipe by accident.
CHANCE = 1e-3
# A smooth function of time keeps rising, or keeps falling, for at least this many observations in a
# row. Noise and rare events do not.
SHORTEST_RUN = 4
# A fit uses this many distinct values of its argument, and is then checked on all rows.
FITTED_VALUES = 500


def significant_digits(x: Array) -> int:
    """The most that a sample of the values has, up to 12."""
    return max(len(f"{abs(value):.11e}"[:13].rstrip("0")) - 1 for value in thinned(x, 60))


def rounding(x: Array) -> float:
    """The share of their range by which the values may have been rounded."""
    sample, largest, spread = thinned(x, 60), np.abs(x).max(), np.ptp(x) or 1.0
    digits = significant_digits(x)
    unit = max(10.0 ** (np.floor(np.log10(largest or 1)) + 1 - digits), SINGLE * largest)
    if digits > 9:
        with np.errstate(over="ignore"):
            unit = SINGLE * largest * np.array_equal(sample.astype(np.float32), sample)
    is_exact = unit > COARSEST * spread or not (x % 1).any()
    return float(max(0 if is_exact else unit, DOUBLE * min(largest, 1e4 * spread)) / spread)


def smooth_shapes(u: Array) -> Iterator[tuple[str, float]]:
    """The shapes other than powers and hinges that exist at all of ``u``, each with its shift."""
    low = float(u.min())
    shapes = [("log({})", shift) for shift in dict.fromkeys([0, -1, low - 1, -0.5])]
    yield from (pair for pair in [*shapes, ("1 / ({})", 0)] if low > pair[1])
    yield from [("sqrt({})", 0)] if low >= 0 else []


def find_piece(y: Array, multiplier: Array, u: Array | None, tolerance: float) -> Piece | None:
    """The simplest f with y = multiplier × f(u). Without a ``u``, f is a constant."""

    def error(piece: Piece, rows: Array | slice) -> float:
        f = piece(np.zeros(1) if u is None else u[rows])
        return float(np.nan_to_num(np.abs(y[rows] - multiplier[rows] * f).max(), nan=np.inf))

    # Rounding leaves a factor of 1 as 0.9998, so a short number is tried first.
    ratio = y @ multiplier / (multiplier @ multiplier or 1)
    for constant in (float(f"{ratio:.2g}"), ratio):
        if np.abs(y - constant * multiplier).max() <= tolerance:
            return Piece(Polynomial([constant]))
    if u is None or not multiplier.any():
        return None
    rows = thinned(np.flatnonzero(multiplier), 100 * FITTED_VALUES)
    rows = thinned(rows[np.unique(u[rows], return_index=True)[1]], FITTED_VALUES)
    forms = _forms(y[rows], multiplier[rows], u[rows], tolerance)
    for size, alike in groupby(forms, key=lambda form: form[0]):
        # With two values of its argument, a line says no more than that the column follows it.
        if (spare := len(rows) - size) < (size > 2):
            return None
        fits = (_fitted(y[rows], multiplier[rows], u[rows], *form[1:]) for form in alike)
        # Among forms that fit to the last digit, the first is taken.
        piece = min(fits, key=lambda piece: max(error(piece, rows), DOUBLE * np.ptp(y)))
        miss = error(piece, rows)
        is_chance = spare and min(miss / (np.ptp(y) or 1), 1) ** spare > CHANCE
        if miss <= tolerance and not is_chance and error(piece, slice(None)) <= tolerance:
            return piece
    return None


def _forms(
    y: Array, multiplier: Array, u: Array, tolerance: float
) -> Iterator[tuple[int, int, str, float]]:
    """The number of parameters, degree, shape and shift of each, simplest first. ``u`` rises."""
    yield 2, 1, "{}", 0
    yield from ((2, 1, *shape) for shape in smooth_shapes(u) if len(u) > 2)
    if 2 < len(u) <= HIGHEST_DEGREE + 1 and _is_textbook_power(y / multiplier, u, tolerance):
        yield 2, 2, "{}", 0
        yield 2, len(u) - 1, "{}", 0
    for shape, end in [("max({}, 0)", 0), ("min({}, 0)", -1)]:
        height = y - multiplier * y[end] / multiplier[end]
        sloping = np.abs(height) > tolerance
        if 1 < sloping.sum() < len(u) - 1:
            line = _fitted(height[sloping], multiplier[sloping], u[sloping], 1, "{}", 0).polynomial
            knot = float(f"{line.roots()[0]:.10g}") if line.coef[1] else u[0]
            yield 3, 1, shape, knot * (abs(knot) > DOUBLE * np.ptp(u))
    yield from ((degree + 1, degree, "{}", 0) for degree in range(2, HIGHEST_DEGREE + 1))


def _is_textbook_power(y: Array, u: Array, tolerance: float) -> bool:
    """Whether it is a square about some centre, or the highest orthogonal polynomial.

    Those have a form that chance would not give, even where no value is left to spare.
    """
    z = (u - u.mean()) / np.ptp(u)
    a, b, c = quadratic = np.polyfit(z, y, 2)
    is_quadratic = np.abs(np.polyval(quadratic, z) - y).max() <= tolerance
    lower = np.polyval(np.polyfit(z, y, len(u) - 2), z)
    is_square = is_quadratic and abs(4 * a * c - b * b) <= 4 * abs(a) * tolerance
    return bool(is_square or np.abs(lower).max() <= tolerance)


def _fitted(y: Array, multiplier: Array, u: Array, degree: int, shape: str, shift: float) -> Piece:
    z = SHAPES[shape](u - shift)
    centre, half = (z.max() + z.min()) / 2, np.ptp(z) / 2 or 1.0
    basis = multiplier[:, None] * np.vander((z - centre) / half, degree + 1, increasing=True)
    coefficients = np.linalg.lstsq(basis, y, rcond=None)[0]
    if np.abs(y - basis @ coefficients).max() > DOUBLE * np.abs(y).max():
        # A rounded column keeps its zeros, since groups that start equal must do so exactly.
        coefficients = np.linalg.lstsq(basis * np.where(y, 1, 1e6)[:, None], y, rcond=None)[0]
    return Piece(Polynomial(coefficients, [centre - half, centre + half]), shape, shift)


def look_up_rows(
    y: Array, cell: Array, time: Array, dense: bool, is_trial: bool
) -> list[Array] | None:
    """For each cell, one observation at each of its times; None unless time determines ``y``.

    At visits, half of the observations must repeat a time. ``dense`` times seldom repeat, so there
    the values must change smoothly instead. A trial on some of the rows asks for no such amounts.
    """
    order = np.lexsort((time, cell))
    same_cell, steps = np.diff(cell[order]) == 0, np.diff(y[order])
    repeated, changed = same_cell & (np.diff(time[order]) == 0), np.abs(steps) > 1e-9 * np.ptp(y)
    if changed[repeated].any() or not (dense or is_trial or 2 * repeated.sum() >= len(repeated)):
        return None
    if dense:
        where = np.flatnonzero(changed & same_cell)
        turns = where[np.diff(np.sign(steps[where]), prepend=0) != 0]
        is_ragged = (np.diff(turns) < SHORTEST_RUN)[np.diff(cell[order][turns]) == 0].any()
        if is_ragged or not (is_trial or np.bincount(cell).min() >= 3 * SHORTEST_RUN):
            return None
    rows = order[np.append(True, ~repeated)]
    return np.split(rows, np.flatnonzero(np.diff(cell[rows])) + 1)
