"""The slopes of functions of time that are known only by their values."""

from collections.abc import Callable, Iterable

import numpy as np

from agcm.errors import ModelError, warn
from agcm.support.linalg import Array
from agcm.support.wording import listing


def differentiated(
    values: Callable[[Array], Array], time: Array, span: Iterable[float], subject: str
) -> Array:
    """By five-point differences within the observed ``span``, outside which a spline may fail.

    ``values`` puts the functions along a new last axis. ``subject`` names them in a message.
    """
    low, high = span
    size = np.where(time == 0, high - low, np.abs(time)).clip(1e-4 * (high - low), high - low)
    here = values(time)

    def difference(step: Array, first: int) -> Array:
        """From five points, of which the first is ``first`` steps from ``time``."""
        start = np.where(np.abs(time - low) < (0.5 - first) * step, 0, first)
        start = np.where(np.abs(time - high) < (4.5 + first) * step, -4, start)
        nodes = time[:, None] + (start[:, None] + np.arange(5)) * step[:, None]
        offsets = (nodes - time[:, None]) / step[:, None]
        weights = np.linalg.inv(offsets[:, :, None] ** np.arange(5))[:, 1] / step[:, None]
        return np.einsum("tn,tnj->tj", weights, values(nodes) - here[:, None])

    step = 1e-4 * size
    central, coarse = difference(step, -2), difference(2 * step, -2)
    tolerance = 1e-3 * (np.abs(central) + (1 + 1e-5 * np.abs(here)) / (high - low))
    if (unstable := (np.abs(central - coarse) > tolerance).any(axis=1)).any():
        raise ModelError(
            f"{subject} has no slope at {listing(time[unstable])}.", "Choose other times with at=."
        )
    before, after = difference(step / 2, -4), difference(step / 2, 0)
    if (knots := (np.abs(before - after) > 10 * tolerance).any(axis=1)).any():
        warn(
            f"{subject} has a corner at {listing(time[knots])}, so the slope there is the average "
            "of the two sides.",
            "For one side's slope, choose a time within that piece with at=.",
        )
    return central
