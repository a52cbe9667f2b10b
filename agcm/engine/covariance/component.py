"""Families of matrices Σ(θ), and the two ways to combine them: sums and elementwise products.

Matrices have a row and column for each slot (see ``slots``). Their leading axis is for the patterns
of visits, and has length 1 if all patterns share one matrix.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal, NamedTuple

import numpy as np

from agcm.engine.covariance.derivatives import Chained, Derivatives
from agcm.engine.covariance.slots import Slots
from agcm.support import limits
from agcm.support.linalg import Array

Dependence = Literal["nothing", "times", "visits"]


class Quantity(NamedTuple):
    """A parameter as it is reported. An "sd" is in units of the likelihood's scale."""

    component: str
    term: str
    kind: Literal["sd", "correlation", "positive", "free"]
    value: float


def is_worth_chaining(size: int, slots: Slots) -> bool:
    """Whether ``Chained`` derivatives are the faster for this many parameters and patterns."""
    patterns, p = slots.observed.shape
    is_small = slots.shared and p <= limits.UNSTRUCTURED_VISITS
    return is_small and size > 3 and 4 * patterns * size > p * p + 200


class Component:
    """A family of symmetric matrices.

    Attributes
    ----------
    names
        One for each parameter, as a message would name it.
    uses
        What the matrix depends on: which "visits" were attended, the actual "times", or "nothing".
    """

    names: list[str]
    uses: Dependence = "nothing"

    @property
    def size(self) -> int:
        return len(self.names)

    def matrix(self, params: Array, slots: Slots) -> Array:
        raise NotImplementedError

    def jacobian(self, params: Array, slots: Slots) -> Array:
        """∂Σ/∂θ_a, of shape (patterns, parameters, slots, slots)."""
        raise NotImplementedError

    def derivatives(self, params: Array, slots: Slots) -> Derivatives:
        """The Jacobian as an operator, which a component may make cheaper than its array."""
        first = self.jacobian(params, slots)
        return Chained(first, slots) if is_worth_chaining(self.size, slots) else Derivatives(first)

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array | float:
        """Σ_g tr(M_g ∂²Σ/∂θ_a∂θ_b), which is zero if Σ is linear in θ."""
        return 0.0

    def start(self, moments: Moments) -> Array:
        raise NotImplementedError

    def restarts(self, moments: Moments) -> list[Array]:
        """Starts unlike those that the residuals suggest, to try when a maximum is in doubt."""
        return []

    def boundaries(self, params: Array, unit: float) -> list[str]:
        """A phrase for each boundary of the family that θ is on. ``unit`` is a residual SD."""
        return []

    def vanishing(self, params: Array, unit: float) -> Array:
        """A mask of the parameters that are zero because a variance is."""
        return np.zeros(self.size, bool)

    def by_variances(self) -> Component:
        """The same matrices, with derivatives by variances in place of standard deviations.

        The derivative by a standard deviation vanishes at zero, and that by a variance does not.
        """
        return self

    def quantities(self, params: Array) -> list[Quantity]:
        """The parameters as they are reported."""
        raise NotImplementedError


class Composite(Component):
    """Components that each take a slice of the parameters."""

    def __init__(self, *parts: Component) -> None:
        self.parts = parts
        self.names = [name for part in parts for name in part.names]
        order: list[Dependence] = ["nothing", "times", "visits"]
        self.uses = max((part.uses for part in parts), key=order.index)
        edges = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.spans = list(map(slice, edges, edges[1:]))

    def split(self, params: Array) -> Iterator[tuple[Component, Array]]:
        return zip(self.parts, (params[span] for span in self.spans), strict=True)

    def moments_by_part(self, moments: Moments) -> list[Moments]:
        """What each part starts from."""
        return [moments] * len(self.parts)

    def start(self, moments: Moments) -> Array:
        pairs = zip(self.parts, self.moments_by_part(moments), strict=True)
        return np.concatenate([part.start(of_part) for part, of_part in pairs])

    def restarts(self, moments: Moments) -> list[Array]:
        start, by_part = self.start(moments), self.moments_by_part(moments)
        return [
            np.concatenate([start[: span.start], restart, start[span.stop :]])
            for part, span, of_part in zip(self.parts, self.spans, by_part, strict=True)
            for restart in part.restarts(of_part)
        ]

    def boundaries(self, params: Array, unit: float) -> list[str]:
        return [text for part, theta in self.split(params) for text in part.boundaries(theta, unit)]

    def vanishing(self, params: Array, unit: float) -> Array:
        return np.concatenate([part.vanishing(theta, unit) for part, theta in self.split(params)])

    def by_variances(self) -> Component:
        other = copy.copy(self)
        other.parts = tuple(part.by_variances() for part in self.parts)
        return other

    def quantities(self, params: Array) -> list[Quantity]:
        return [
            quantity for part, theta in self.split(params) for quantity in part.quantities(theta)
        ]


class Sum(Composite):
    """The covariance of a sum of independent random vectors."""

    def matrix(self, params: Array, slots: Slots) -> Array:
        return reduce(np.add, (part.matrix(theta, slots) for part, theta in self.split(params)))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        return np.concatenate(
            [part.jacobian(theta, slots) for part, theta in self.split(params)], 1
        )

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array:
        out = np.zeros((self.size, self.size))
        for part, span in zip(self.parts, self.spans, strict=True):
            out[span, span] = part.curvature(params[span], slots, M)
        return out


class Product(Composite):
    """A ∘ B, element by element, such as standard deviations times a correlation."""

    def matrix(self, params: Array, slots: Slots) -> Array:
        A, B = (part.matrix(theta, slots) for part, theta in self.split(params))
        return A * B

    def jacobian(self, params: Array, slots: Slots) -> Array:
        A, B = (part.matrix(theta, slots) for part, theta in self.split(params))
        dA, dB = (part.jacobian(theta, slots) for part, theta in self.split(params))
        return np.concatenate([dA * B[:, None], A[:, None] * dB], axis=1)

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array:
        (left, right), (a, b) = self.parts, self.spans
        out = np.zeros((self.size, self.size))
        out[a, a] = left.curvature(params[a], slots, M * right.matrix(params[b], slots))
        if right.size:
            out[b, b] = right.curvature(params[b], slots, M * left.matrix(params[a], slots))
            out[a, b] = self._crossed(params, slots, M)
            out[b, a] = out[a, b].T
        return out

    def _crossed(self, params: Array, slots: Slots, M: Array) -> Array:
        """The block of ``curvature`` for one parameter of A and one of B."""
        dA, dB = (part.jacobian(theta, slots) for part, theta in self.split(params))
        return np.tensordot(dA * M[:, None], dB, ([0, 2, 3], [0, 2, 3]))


@dataclass(frozen=True, eq=False)
class Moments:
    """Residuals' sums of products, and their counts, for each pair of visits.

    ``effects`` is the covariance of the subjects' estimated effects, which were subtracted first.
    """

    products: Array
    counts: Array
    effects: Array

    @cached_property
    def variance(self) -> float:
        return max(float(self.products.trace() / self.counts.trace()), 1e-12)

    @cached_property
    def variances(self) -> Array:
        """By visit, shrunk a little towards the overall variance, so that none is zero."""
        return (self.products.diagonal() + 1e-3 * self.variance) / (self.counts.diagonal() + 1e-3)

    @cached_property
    def correlations(self) -> Array:
        sd = np.sqrt(self.variances)
        R = self.products / np.maximum(self.counts, 1) / np.outer(sd, sd)
        np.fill_diagonal(R, 1)
        return R

    def correlation(self, lag: int | None = None) -> float:
        """The mean at a ``lag``, or of all pairs; clipped, as searches stall near 0 and 1."""
        counts = self.counts
        weights = np.triu(counts, 1) if lag is None else np.diag(counts.diagonal(lag), lag)
        mean = (self.correlations * weights).sum() / weights.sum() if weights.any() else 0.5
        return float(np.clip(mean, 0.1, 0.98))

    def autoregressive(self, sd_ratio: float, rho: float) -> Moments:
        """Those of AR(1) residuals whose last SD is ``sd_ratio`` times their first."""
        position = np.arange(len(self.counts))
        sd = np.sqrt(self.variance) * sd_ratio ** np.linspace(-0.5, 0.5, len(position))
        sigma = np.outer(sd, sd) * rho ** np.abs(position[:, None] - position)
        return replace(self, products=sigma * self.counts)
