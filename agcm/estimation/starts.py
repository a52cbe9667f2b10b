"""Least-squares residuals, split into subjects' own curves and the rest, for starting values."""

from __future__ import annotations

import numpy as np

from agcm.covariance.moments import Moments
from agcm.covariance.slots import spread
from agcm.estimation.stand_ins import StandIns
from agcm.linalg import Array, diagonal, transpose, whitener

# The ridge that keeps a curve finite for a subject with fewer observations than it has terms.
RIDGE = 0.05


def residual_moments(data: list[StandIns], n_visits: int, q: int) -> Moments:
    """Of one stratum, whose stand-ins' last column holds the residuals.

    A subject has q random effects.
    """
    products, counts = np.zeros((2, n_visits, n_visits))
    effects, subjects = np.zeros((q, q)), 0.0
    for part in data:
        r, slots, kept = part.data[..., -1], part.slots, part.slots.pairs
        if q:
            b, r, shares = _own_curves(part, q)
            effects += b.T @ b
            subjects += part.counts.sum() * slots.effects.any()
            kept = kept * np.sqrt(shares[:, None] * shares[..., None])
        products += slots.by_visit(part.pattern_sums(r[:, None] * r[..., None]), n_visits)
        counts += slots.by_visit(part.counts[:, None, None] * kept, n_visits)
    return Moments(products, counts, effects / (subjects or 1))


def _own_curves(part: StandIns, q: int) -> tuple[Array, Array, Array]:
    """Each stand-in's effects, what they leave, and the share of each slot's variance in that."""
    Z = part.slots.effects[..., :q] * part.slots.observed[..., None]
    T = whitener(transpose(Z) @ Z + RIDGE * np.eye(Z.shape[-1]))
    solver = transpose(T) @ T @ transpose(Z)
    b = spread(solver, part.pattern) @ part.data[..., -1:]
    rest = part.data[..., -1] - (spread(Z, part.pattern) @ b)[..., 0]
    return b[..., 0], rest, np.maximum(1 - diagonal(Z @ solver), 0.01)
