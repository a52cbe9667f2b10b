"""Standard deviations s, as the matrix s s′ that multiplies a correlation."""

from __future__ import annotations

import numpy as np

from agcm.covariance.component import Component
from agcm.covariance.moments import Moments
from agcm.covariance.slots import Slots
from agcm.data.panel import Schedule
from agcm.linalg import Array, transpose


class CommonVariance(Component):
    """θ is the standard deviation itself, so that a variance of zero is an ordinary maximum."""

    def __init__(self, name: str = "the residual variance") -> None:
        self.names = [name]

    def matrix(self, params: Array, slots: Slots) -> Array:
        return np.reshape(params**2, (1, 1, 1))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return np.reshape(2 * params, (1, 1, 1, 1))

    def curvature(self, params: Array, slots: Slots, M: Array) -> float:
        return 2 * M.sum()

    def start(self, moments: Moments) -> Array:
        return np.sqrt([moments.variance])

    def boundaries(self, params: Array, unit: float) -> list[str]:
        return [f"{self.names[0]} is zero"] if abs(params[0]) < 1e-6 else []


class LogLinear(Component):
    """ln s = F θ, for a design F that a subclass supplies."""

    def design(self, slots: Slots) -> Array:
        """F′, of shape (patterns, parameters, slots)."""
        raise NotImplementedError

    def matrix(self, params: Array, slots: Slots) -> Array:
        sd = np.exp(params @ self.design(slots))
        return sd[:, :, None] * sd[:, None, :]

    def jacobian(self, params: Array, slots: Slots) -> Array:
        F = self.design(slots)
        return self.matrix(params, slots)[:, None] * (F[..., :, None] + F[..., None, :])

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array:
        F, A = self.design(slots), M * self.matrix(params, slots)
        return 2 * ((F * A.sum(axis=-1)[:, None] + F @ A) @ transpose(F)).sum(axis=0)


class VisitVariances(LogLinear):
    """A variance for each visit."""

    uses = "visits"

    def __init__(self, schedule: Schedule) -> None:
        self.names = [f"the variance at visit {label}" for label in schedule.labels]

    def design(self, slots: Slots) -> Array:
        return (slots.visit[:, None, :] == np.arange(self.size)[:, None]).astype(float)

    def start(self, moments: Moments) -> Array:
        return np.log(moments.variances) / 2
