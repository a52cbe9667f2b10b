"""A covariance matrix by visit, with no pattern."""

from functools import cached_property

import numpy as np

from agcm.data.schedule import Schedule
from agcm.engine.covariance.component import Component, Moments, Quantity
from agcm.engine.covariance.derivatives import Derivatives, Elementwise, Rotated
from agcm.engine.covariance.slots import Slots
from agcm.support.linalg import Array
from agcm.support.wording import show


class Unstructured(Component):
    """Σ = B (Λ + Λ′) B′, with θ the lower triangle of Λ.

    The ``basis`` B is the identity, unless Σ is nearly singular. Rounding then grows as the square
    of its condition number, which a B near its Cholesky factor avoids.
    """

    uses = "visits"

    def __init__(self, schedule: Schedule, basis: Array | None = None) -> None:
        self.labels, self.p, self.basis = schedule.labels, len(schedule.positions), basis

    @property
    def size(self) -> int:
        return self.p * (self.p + 1) // 2

    @cached_property
    def names(self) -> list[str]:  # type: ignore[override]
        pairs = self.labels[np.argwhere(self._lower)]
        return [f"the covariance of visits {b} and {a}" for a, b in pairs]

    @cached_property
    def _lower(self) -> Array:
        return np.tri(self.p, dtype=bool)

    def parameters(self, sigma: Array) -> Array:
        if self.basis is not None:
            sigma = np.linalg.solve(self.basis, np.linalg.solve(self.basis, sigma).T)
        return (sigma - np.diag(sigma.diagonal()) / 2)[self._lower]

    def start(self, moments: Moments) -> Array:
        R, sd = moments.correlations, np.sqrt(moments.variances)
        # Correlations from different subjects need not be positive definite together. The more
        # negative the least eigenvalue, the higher the floor that is put under them all.
        values, vectors = np.linalg.eigh(R)
        R = (vectors * np.maximum(values, max(-3 * values[0], 1e-6))) @ vectors.T
        return self.parameters(R * np.outer(sd, sd))

    def by_visit(self, params: Array) -> Array:
        half = np.zeros((self.p, self.p))
        half[self._lower] = params
        if self.basis is not None:
            half = self.basis @ half @ self.basis.T
        return half + half.T

    def matrix(self, params: Array, slots: Slots) -> Array:
        return slots.from_visits(self.by_visit(params))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        each = np.array([self.by_visit(unit) for unit in np.eye(self.size)])
        return slots.from_visits(each).swapaxes(0, 1)

    @cached_property
    def _terms(self) -> list[str]:
        labels = [show(label) for label in self.labels]
        pairs = zip(*np.triu_indices(self.p, 1), strict=True)
        correlations = [f"cor({labels[a]}, {labels[b]})" for a, b in pairs]
        return [f"sd({label})" for label in labels] + correlations

    def quantities(self, params: Array) -> list[Quantity]:
        sigma = self.by_visit(params)
        sd = np.sqrt(sigma.diagonal())
        with np.errstate(invalid="ignore"):  # a variance of zero has no correlations
            values = np.append(sd, (sigma / np.outer(sd, sd))[np.triu_indices(self.p, 1)])
        return [
            Quantity("residual", term, "sd" if i < self.p else "correlation", value)
            for i, (term, value) in enumerate(zip(self._terms, values.tolist(), strict=True))
        ]

    def derivatives(self, params: Array, slots: Slots) -> Derivatives:
        return Elementwise(slots, self.p) if self.basis is None else Rotated(slots, self.basis)
