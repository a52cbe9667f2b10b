"""The visits, times and regressors at which a covariance is evaluated.

A *slot* is a row and column of a subject's covariance matrix. Subjects who are handled together
have the same number of slots, and those that a subject did not fill are not ``observed``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agcm.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Slots:
    """The slots of some patterns. All but ``observed`` have one row if the patterns share them.

    ``effects`` is the design of the random effects, the subject's and then the cluster's, and
    ``scales`` that of the residual's log standard deviation. Both have a last axis for terms.
    ``roots`` is in proportion to the square roots of the weights, if there are any.
    """

    visit: Array
    time: Array
    effects: Array
    scales: Array
    observed: Array
    roots: Array | None = None

    @property
    def shared(self) -> bool:
        return len(self.visit) == 1

    @cached_property
    def pairs(self) -> Array:
        return (self.observed[:, :, None] & self.observed[:, None, :]).astype(float)

    @cached_property
    def first_seen(self) -> Array:
        """For each slot, the first pattern that observes it. Dropouts' patterns come first."""
        return self.observed.argmax(axis=0)

    @property
    def observed_effects(self) -> Array:
        return self.effects * self.observed[..., None]

    @cached_property
    def identity(self) -> Array:
        n, size = self.visit.shape
        return np.broadcast_to(np.eye(size), (n, size, size))

    @cached_property
    def same_visit(self) -> Array:
        """1 for two slots at one visit. Times that are no visit, coded -1, must be equal."""
        visit, time = self.visit[:, :, None], self.time[:, :, None]
        same_time = time == self.time[:, None]
        return 1.0 * ((visit == self.visit[:, None]) & ((visit >= 0) | same_time))

    @cached_property
    def _padding(self) -> Array:
        return np.eye(self.observed.shape[1]) * ~self.observed[:, None, :]

    def restrict(self, sigma: Array) -> Array:
        """Each pattern's covariance, with the identity in the slots that it does not observe."""
        return sigma * self.pairs + self._padding

    def pooled(self, M: Array) -> Array:
        """Each pattern's matrix, or their sum if the patterns share their slots."""
        return M.sum(axis=0, keepdims=True) if self.shared else M

    def by_visit(self, M: Array, n_visits: int) -> Array:
        """The sum of matrices over slots, as one matrix over visits."""
        visit = self.visit.astype(int)
        cell = visit[:, :, None] * n_visits + visit[:, None, :]
        sums = np.bincount(cell.ravel(), self.pooled(M).ravel(), n_visits**2)
        return sums.reshape(n_visits, n_visits)

    def from_visits(self, by_visit: Array) -> Array:
        """A matrix over visits, on these slots."""
        return by_visit[..., self.visit[:, :, None], self.visit[:, None, :]]


@dataclass(frozen=True, eq=False)
class Occasions:
    """All that a covariance needs to know of some observations, or of the visits.

    Weights are applied to the data, so each row of ``effects`` is multiplied by √weight too.
    """

    visit: Array
    time: Array
    effects: Array
    scales: Array
    roots: Array | None = None

    def slots(self, rows: Array, observed: Array) -> Slots:
        """``rows`` says which occasion fills each slot."""
        here = self.take(rows)
        return Slots(here.visit, here.time, here.effects, here.scales, observed, here.roots)

    def take(self, rows: Array) -> Occasions:
        roots = None if self.roots is None else self.roots[rows]
        effects = self.effects.take(rows, axis=0)
        return Occasions(self.visit[rows], self.time[rows], effects, self.scales[rows], roots)

    def together(self) -> Slots:
        """The slots of one subject who is observed on all of these occasions."""
        rows = np.arange(len(self.visit))[None]
        return self.slots(rows, rows >= 0)


def spread(M: Array, pattern: Array) -> Array:
    """Each pattern's matrix for each of its members; not copied if it already broadcasts."""
    return M if len(M) in (1, len(pattern)) else M.take(pattern, axis=0)


def multiply(M: Array, pattern: Array, data: Array) -> Array:
    """Each member's data times its pattern's matrix. One large matrix takes a single product."""
    if len(M) == 1 and M.shape[-1] > 20:
        return np.tensordot(M[0], data, (1, 1)).swapaxes(0, 1)
    return spread(M, pattern) @ data
