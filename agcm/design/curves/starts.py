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


def binned(time: Array, y: Array, most: int) -> tuple[Array, Array, Array]:
    """The times, means and weights of some spans of time."""
    distinct, position = np.unique(time, return_inverse=True)
    bins = position * min(most, len(distinct)) // len(distinct)
    counts = np.bincount(bins)
    return np.bincount(bins, time) / counts, np.bincount(bins, y) / counts, counts / counts.sum()


def best_guesses(
    family: Family, time: Array, y: Array, rate_sign: float = 0, points: int = MOST_POINTS
) -> Array:
    """In rows, the best guess; and that of the other direction, unless it is far worse.

    A coarse grid cannot tell which will end better. A sigmoid can be held to one ``rate_sign``.
    """
    t, means, weights = binned(time, y, points)
    with np.errstate(all="ignore"):
        guesses = family.guesses(t, means, weights)
        if rate_sign:
            guesses = guesses[np.sign(guesses[:, 2]) == rate_sign]
        curves = family.evaluate(np.tile(t, len(guesses)), guesses.repeat(len(t), axis=0))[0]
        losses = ((curves.reshape(-1, len(t)) - means) / (np.abs(means).max() or 1)) ** 2 @ weights
        usable = np.isfinite(losses) & (distances(family, guesses, time, y).max(axis=1) < FAR)
    if not usable.any():
        raise ConvergenceError(
            f"No {family.name} curve comes near the data.",
            f"Look at model.plot(), and try {family.simpler}.",
        )
    losses = np.where(usable, losses, np.inf)
    is_forward = guesses[:, 2] > 0 if isinstance(family, Sigmoid) else usable
    sides = filter(np.any, (usable & is_forward, usable & ~is_forward))
    best = np.array([np.argmin(np.where(among, losses, np.inf)) for among in sides])
    return guesses[best[losses[best] <= CONTENDER * losses.min()]]


def least_squares_start(family: Family, time: Array, y: Array, rate_sign: float = 0) -> Array:
    """The best of the family's guesses, improved by least squares unless that runs off."""
    from scipy.optimize import least_squares

    t, means, weights = binned(time, y, MOST_POINTS)
    roots = np.sqrt(weights) / (np.abs(means).max() or 1)

    def misses(x: Array) -> Array:
        return (family.evaluate(t, x)[0] - means) * roots

    def jacobian(x: Array) -> Array:
        return family.evaluate(t, x)[1] * roots[:, None]

    found = list(best_guesses(family, time, y, rate_sign))
    with np.errstate(all="ignore"):
        # Only subjects' own curves can tell where a shared spline's knots belong.
        for guess in [] if family.shared else found.copy():
            with suppress(ConvergenceError, ValueError):
                x = least_squares(
                    misses, guess, jacobian, method="lm", x_scale="jac", max_nfev=60
                ).x
                found += [x] if distances(family, x, time, y).max() < FAR else []
        return min(found, key=lambda x: np.nan_to_num(misses(x) @ misses(x), nan=np.inf))


def distances(family: Family, parameters: Array, time: Array, y: Array) -> Array:
    """How far the parameters lie from the data, in multiples of their reach."""
    middle, reach = family.ranges(time, y)
    return np.abs(parameters - middle) / reach
