"""Starting values, and the limits beyond which a parameter has left the data behind."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from agcm.design.curves.families import Family, Sigmoid
from agcm.errors import ConvergenceError
from agcm.support.linalg import Array

MOST_POINTS = 40
# A guess whose loss is within this factor of the best one's is improved too.
CONTENDER = 10
# At these multiples of its reach, a parameter is far from the data; so far that it is not followed
# further unless the data determine it; and running off.
FAR, BEYOND, RUNAWAY = 3, 10, 50


def group_starts(families: Sequence[Family], group: Array, time: Array, y: Array) -> list[Array]:
    """Each group's own start.

    A ``gompertz4`` can fall in two ways, and like groups that fell in different ones would seem to
    differ in every parameter. So those that fall all take the way of their pooled curve.
    """

    def start(family: Family, groups: Sequence[int], rate_sign: float = 0) -> Array:
        rows = np.isin(group, groups)
        return least_squares_start(family, time[rows], y[rows], rate_sign)

    starts = [start(family, [g]) for g, family in enumerate(families)]
    for family in {family for family in families if isinstance(family, Sigmoid)}:
        falling = [g for g, own in enumerate(families) if own is family and family.falls(starts[g])]
        if family.has_floor and len({np.sign(starts[g][2]) for g in falling}) > 1:
            rate_sign = np.sign(start(family, falling)[2])
            for g in falling:
                starts[g] = start(family, [g], rate_sign)
    return starts


def least_squares_start(family: Family, time: Array, y: Array, rate_sign: float = 0) -> Array:
    """The best of the family's guesses, improved by least squares unless that runs off.

    A sigmoid's guesses can be limited to those with one ``rate_sign``.
    """
    from scipy.optimize import least_squares

    distinct, position = np.unique(time, return_inverse=True)
    bins = position * min(MOST_POINTS, len(distinct)) // len(distinct)
    counts = np.bincount(bins)
    t, means = np.bincount(bins, time) / counts, np.bincount(bins, y) / counts
    weights = counts / counts.sum()
    roots = np.sqrt(weights) / (np.abs(means).max() or 1)
    with np.errstate(all="ignore"):
        guesses = family.guesses(t, means, weights)
        if rate_sign:
            guesses = guesses[np.sign(guesses[:, 2]) == rate_sign]
        curves = family.evaluate(np.tile(t, len(guesses)), guesses.repeat(len(t), axis=0))[0]
        losses = (((curves.reshape(-1, len(t)) - means) * roots) ** 2).sum(axis=1)
        usable = np.isfinite(losses) & (distances(family, guesses, time, y).max(axis=1) < FAR)
        if not usable.any():
            raise ConvergenceError(
                f"No {family.name} curve comes near the data.",
                f"Look at model.plot(), and try {family.simpler}.",
            )
        losses = np.where(usable, losses, np.inf)
        # The best guess of each direction, since a coarse grid cannot tell which will end better.
        is_forward = guesses[:, 2] > 0 if isinstance(family, Sigmoid) else usable
        found = []
        for among in filter(np.any, (usable & is_forward, usable & ~is_forward)):
            best = np.argmin(np.where(among, losses, np.inf))
            found.append((losses[best], guesses[best]))
            if losses[best] > CONTENDER * losses.min():
                continue
            with suppress(ConvergenceError, ValueError):
                improved = least_squares(
                    lambda x: (family.evaluate(t, x)[0] - means) * roots,
                    guesses[best],
                    lambda x: family.evaluate(t, x)[1] * roots[:, None],
                    method="lm",
                    x_scale="jac",
                    max_nfev=60,
                )
                if distances(family, improved.x, time, y).max() < FAR:
                    found.append((2 * improved.cost, improved.x))
    return min(found, key=lambda pair: pair[0])[1]


def distances(family: Family, parameters: Array, time: Array, y: Array) -> Array:
    """How far the parameters lie from the data, in multiples of their reach."""
    middle, reach = family.ranges(time, y)
    return np.abs(parameters - middle) / reach
