"""Signs that a likelihood has other maxima, and places from which to look for them.

When a profile misses its group's means, Σ̂ grows to absorb the miss. β can then move far along a
ridge, at little cost so long as Σ follows, and the ridge may have a second summit.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from agcm.estimation.likelihood import Point
from agcm.estimation.patterns import full_grid
from agcm.estimation.structures import Unstructured
from agcm.linalg import Array

# In 600 fits to parts of the public data, 18 first stopped at a lower maximum. All but one of those
# had more slack than this.
RIDGE = 9
# How far to move β before climbing again, in standard errors.
STRIDE = 10


def slack(point: Point, root: Array) -> tuple[Array, Array]:
    """What freeing θ adds to β's variance, in units of Φ, and in which directions; most first."""
    _, lengths, directions = np.linalg.svd(root @ point.slopes.u, full_matrices=False)
    return lengths**2, directions


def other_starts(point: Point, root: Array) -> Iterator[Point]:
    """Both ways along the two longest ridges through a maximum, if it has any."""
    if not isinstance(point.likelihood.structure, Unstructured):
        return
    values, directions = slack(point, root)
    for direction in directions[values > RIDGE][:2]:
        for sign in (1, -1):
            start = _following(point, point.likelihood.structure, sign * STRIDE * direction)
            if start is not None:
                yield start


def _following(point: Point, structure: Unstructured, shift: Array) -> Point | None:
    """Σ after β moves by ``shift``: one step of EM, which keeps it positive definite."""
    grid = full_grid(structure.schedule)
    sigma = np.concatenate([structure.matrix(theta, grid) for theta in point.theta])
    excess, subjects = np.zeros(sigma.shape), np.zeros((len(sigma), 1, 1))
    for part, _, _, W, E in point.terms():
        weighted = E @ np.append(-shift, 1)
        excess[part.stratum] += weighted.T @ weighted - np.tensordot(part.counts, W, 1)
        subjects[part.stratum] += part.counts.sum()
    moved = sigma + sigma @ excess @ sigma / subjects
    return point.likelihood.at(np.array([structure.parameters(own) for own in moved]))
