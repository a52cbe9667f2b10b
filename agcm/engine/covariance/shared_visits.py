"""``replicates=True``: rows at one visit share its residual, and each adds a measurement error.

Weights divide the variance of that error alone, as they do beside lme4's ``(1 | id:time)``.
"""

from __future__ import annotations

import numpy as np

from agcm.data.schedule import Schedule
from agcm.engine.covariance.component import Component, Moments, Product, Quantity, Sum
from agcm.engine.covariance.correlation import Independent
from agcm.engine.covariance.derivatives import Derivatives
from agcm.engine.covariance.random_effects import Factored
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.unstructured import Unstructured
from agcm.engine.covariance.variance import WhiteNoise
from agcm.support.linalg import Array


def with_measurement_error(of_visits: Component, schedule: Schedule, unit: float) -> Component:
    """``unit`` is the factor by which ``Slots.roots`` exceeds the square roots of the weights."""
    error = Product(WhiteNoise("replicate", share=0.2), _EachRow(schedule))
    return Sum(_TimesWeightRoots(of_visits, _WeightRoots(schedule), unit), error)


class _EachRow(Independent):
    """Independent even between the rows of one visit, which ``Independent`` would join."""

    def matrix(self, params: Array, slots: Slots) -> Array:
        return slots.identity


class _WeightRoots(Independent):
    """√w √w′. All that it has from ``Independent`` is that it takes no parameters."""

    def matrix(self, params: Array, slots: Slots) -> Array:
        roots = np.ones(slots.visit.shape) if slots.roots is None else slots.roots
        return roots[:, :, None] * roots[:, None, :]


class _TimesWeightRoots(Product):
    """The data are multiplied by the roots of their weights, so what they share must be too."""

    def __init__(self, shared: Component, roots: _WeightRoots, unit: float) -> None:
        super().__init__(shared, roots)
        self._unit = unit

    def quantities(self, params: Array) -> list[Quantity]:
        return [
            found._replace(value=found.value * self._unit) if found.kind == "sd" else found
            for found in super().quantities(params)
        ]


class Semidefinite(Factored, Unstructured):
    """Σ = L L′ by visit: random effects whose columns are the visits' indicators.

    Beside a measurement error, the likelihood alone would not keep Σ a covariance matrix.
    """

    def __init__(self, schedule: Schedule) -> None:
        Unstructured.__init__(self, schedule)
        Factored.__init__(self, self._lower)

    def _columns(self, slots: Slots) -> Array:
        return np.eye(self.p)[slots.visit]

    def parameters(self, sigma: Array) -> Array:
        return np.linalg.cholesky(sigma)[self._lower]

    def by_visit(self, params: Array) -> Array:
        return self.root(params) @ self.root(params).T

    def derivatives(self, params: Array, slots: Slots) -> Derivatives:
        """From the Jacobian: the faster form of ``Unstructured`` needs one slot for each visit."""
        return Component.derivatives(self, params, slots)

    def restarts(self, moments: Moments) -> list[Array]:
        return [self.parameters(np.diag(moments.variances))]

    def boundaries(self, params: Array, unit: float) -> list[str]:
        if not self.vanishing(params, unit).any():
            return []
        return ["given the other visits, one has no variance beyond that of its replicates"]
