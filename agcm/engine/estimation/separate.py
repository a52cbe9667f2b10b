"""Many small least-squares fits at once, by Levenberg and Marquardt's method.

Each fit has its own run of rows and its own damping. One call of the function serves all that have
yet to converge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agcm.support.linalg import Array, diagonal

MAX_STEPS = 200
# A fit has converged if a step would take less than this share off its sum of squares.
TOLERANCE = 1e-12
FIRST_DAMPING, MOST_DAMPING = 1e-3, 1e10

# For some rows and each one's parameters: the residuals, and the fitted values' derivatives.
Residuals = Callable[[Array, Array], tuple[Array, Array]]


class Solutions(NamedTuple):
    """A row for each fit. ``products`` is [J | r]′[J | r]."""

    parameters: Array
    products: Array

    @property
    def squares(self) -> Array:
        return self.products[:, -1, -1]

    def inverses(self, damping: Array | float = 1e-14) -> Array:
        """Of J′J, with its diagonal raised by this share."""
        gram = self.products[:, :-1, :-1]
        norms = np.sqrt(diagonal(gram)) + 1e-100
        scales, ridge = norms[:, None] * norms[..., None], np.reshape(damping, (-1, 1, 1))
        return np.linalg.inv(gram / scales + ridge * np.eye(gram.shape[-1])) / scales


def solve_each(
    residuals: Residuals,
    firsts: Array,
    lengths: Array,
    start: Array,
    is_allowed: Callable[[Array], Array],
) -> Solutions:
    """Fit i has ``lengths[i]`` rows from ``firsts[i]`` on. Its parameters stay ``is_allowed``."""

    def products(fits: Array, parameters: Array) -> Array:
        sizes = lengths[fits]
        edges = sizes.cumsum() - sizes
        rows = np.arange(sizes.sum()) + (firsts[fits] - edges).repeat(sizes)
        r, J = residuals(rows, parameters.repeat(sizes, axis=0))
        columns = [*J.T, r]
        found = np.empty((len(fits), len(columns), len(columns)))
        for a, b in zip(*np.triu_indices(len(columns)), strict=True):
            found[:, a, b] = found[:, b, a] = np.add.reduceat(columns[a] * columns[b], edges)
        return found

    with np.errstate(all="ignore"):
        best = Solutions(start.copy(), products(np.arange(len(start)), start))
        active = np.flatnonzero(np.isfinite(best.products).all(axis=(1, 2)))
        damping = np.full(len(start), FIRST_DAMPING)
        for _ in range(MAX_STEPS):
            if not len(active):
                break
            here = Solutions(best.parameters[active], best.products[active])
            scores = here.products[:, :-1, -1]
            step = (here.inverses(damping[active]) @ scores[..., None])[..., 0]
            moved = here.parameters + step
            there = products(active, moved)
            is_better = np.isfinite(there).all(axis=(1, 2)) & (there[:, -1, -1] <= here.squares)
            is_better &= is_allowed(moved)
            improved = active[is_better]
            best.parameters[improved], best.products[improved] = moved[is_better], there[is_better]
            damping[active] = np.maximum(damping[active] * np.where(is_better, 0.1, 8), 1e-12)
            is_moving = (step * scores).sum(axis=1) > TOLERANCE * here.squares
            active = active[is_moving & (damping[active] < MOST_DAMPING)]
    return best
