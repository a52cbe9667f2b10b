"""Random effects: Z G Z′, with G = L L′ and θ the lower triangle of L.

In these parameters a variance of zero, or a perfect correlation, is an ordinary maximum.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agcm.engine.covariance.component import Component, Moments, Quantity, Sum
from agcm.engine.covariance.slots import Slots
from agcm.engine.working import Blocks, Clusters
from agcm.support.linalg import Array, block_diagonal, one_of_each, product, times, transpose


class Factored(Component):
    """Z L L′ Z′, with θ the free elements of a lower-triangular L, and Z from ``_columns``."""

    _is_by_variances = False

    def __init__(self, is_free: Array) -> None:
        self._shape, (self._row, self._column) = is_free.shape, np.nonzero(np.tril(is_free))

    def _columns(self, slots: Slots) -> Array:
        raise NotImplementedError

    def root(self, params: Array) -> Array:
        L = np.zeros(self._shape)
        L[self._row, self._column] = params
        return L

    def free_part(self, L: Array) -> Array:
        """The inverse of ``root``."""
        return L[self._row, self._column]

    def matrix(self, params: Array, slots: Slots) -> Array:
        ZL = times(self._columns(slots), self.root(params))
        return product(ZL, transpose(ZL))

    def jacobian(self, params: Array, slots: Slots) -> Array:
        Z = self._columns(slots)
        right = Z if self._is_by_variances else times(Z, self.root(params))
        left, right = transpose(Z[..., self._row]), transpose(right[..., self._column])
        half = product(left[..., None], right[:, :, None])
        return half + transpose(half)

    def curvature(self, params: Array, slots: Slots, M: Array) -> Array | float:
        if self._is_by_variances:
            return 0.0
        Z = self._columns(slots)
        return self.bend(np.tensordot(Z, product(M, Z), ([0, 1], [0, 1])))

    def bend(self, A: Array) -> Array:
        """The Hessian in θ of tr(A L L′), for a symmetric A."""
        return 2 * A[np.ix_(self._row, self._row)] * np.equal.outer(self._column, self._column)

    def vanishing(self, params: Array, unit: float) -> Array:
        tiny = np.abs(params) < 1e-5 * unit
        return tiny & tiny[self._row == self._column].any()

    def by_variances(self) -> Factored:
        """Derivatives by the covariances and by half the variances; no test depends on scale."""
        other = copy.copy(self)
        other._is_by_variances = True
        return other


class RandomEffects(Factored):
    """The effects of a ``level`` ("subject" or "cluster"), correlated within each of ``blocks``.

    They act on the columns of ``Slots.effects`` from ``first`` on, which hold the blocks' columns
    multiplied by ``unit``. ``name`` tells one level of clusters from the others.
    """

    uses = "times"

    def __init__(
        self, level: str, blocks: Blocks, first: int = 0, unit: float = 1.0, name: str = ""
    ) -> None:
        self.blocks, self._component = blocks, f"{level}[{name}]" if name else level
        self._whose = whose = f"the {name} {level}s'" if name else f"the {level}s'"
        self.terms = terms = [term for block in blocks for term in block.terms]
        self.columns = slice(first, first + len(terms))
        self.to_raw = unit * block_diagonal([block.to_raw for block in blocks])
        self.same_block = block_diagonal([np.ones(block.to_raw.shape) for block in blocks])
        super().__init__(self.same_block)
        self.names = [
            f"the variance of {whose} {terms[a]}"
            if a == b
            else f"the correlation of {whose} {terms[b]} and {terms[a]}"
            for a, b in zip(self._row, self._column, strict=True)
        ]

    def _columns(self, slots: Slots) -> Array:
        return slots.effects[..., self.columns]

    @cached_property
    def as_slots(self) -> Slots:
        """A slot for each effect, on which the matrix is G itself."""
        zeros = np.zeros((1, len(self.terms)))
        return Slots(zeros, zeros, np.eye(self.columns.stop)[None, self.columns], zeros, zeros == 0)

    def _parameters(self, G: Array) -> Array:
        return self.free_part(np.linalg.cholesky(G * self.same_block))

    def start(self, moments: Moments) -> Array:
        G = moments.effects
        return self._parameters(G + np.diag(0.02 * G.diagonal() + 0.01 * moments.variance))

    def restarts(self, moments: Moments) -> list[Array]:
        """Starts inside the boundary: curves that cross, fan out, fan in or are nearly alike."""
        q, G = len(self.terms), moments.effects
        fans = [np.ones(q), (-1.0) ** np.arange(q)] if q > 1 else [np.ones(q)]
        shapes = [np.eye(q), *(4 * np.outer(fan, fan) + np.eye(q) / 4 for fan in fans)]
        starts = [self._parameters((G.trace() + moments.variance) * shape) for shape in shapes]
        return [*starts, self._parameters(0.05 * moments.variance * np.eye(q))]

    def boundaries(self, params: Array, unit: float) -> list[str]:
        if not self.vanishing(params, unit).any():
            return []
        others = ", or the effects correlate perfectly" if len(self.terms) > 1 else ""
        return [f"a variance of {self._whose} random effects is zero{others}"]

    def quantities(self, params: Array) -> list[Quantity]:
        L, terms, name = self.to_raw @ self.root(params), self.terms, self._component
        G = L @ L.T
        sd = np.sqrt(G.diagonal())
        found = [Quantity(name, f"sd({t})", "sd", s) for t, s in zip(terms, sd, strict=True)]
        for a, b in np.argwhere(np.triu(self.same_block, 1)):
            value = G[a, b] / (sd[a] * sd[b]) if sd[a] * sd[b] else np.nan
            found.append(Quantity(name, f"cor({terms[a]}, {terms[b]})", "correlation", value))
        return found


class ClusterEffects(Sum):
    """The effects of every level of clusters, from the innermost out."""

    parts: tuple[RandomEffects, ...]

    def __init__(self, levels: tuple[Clusters, ...], first: int, unit: float) -> None:
        parts = []
        for level in levels:
            name = level.label if len(levels) > 1 else ""
            parts.append(RandomEffects("cluster", level.random, first, unit, name))
            first = parts[-1].columns.stop
        super().__init__(*parts)
        self.terms = [term for part in parts for term in part.terms]

    def root(self, params: Array) -> Array:
        pairs = zip(self.parts, self.spans, strict=True)
        return block_diagonal([part.root(params[span]) for part, span in pairs])

    def moments_by_part(self, moments: Moments) -> list[Moments]:
        """Guesses at each level's variance, which the subjects' residuals do not show."""
        share = 0.2 * (moments.variance + moments.effects.trace())
        sizes = (len(part.terms) for part in self.parts)
        return [replace(moments, effects=share / q * np.eye(q)) for q in sizes]

    def quantities(self, params: Array) -> list[Quantity]:
        """From the outermost level in."""
        levels = reversed(list(self.split(params)))
        return [quantity for part, theta in levels for quantity in part.quantities(theta)]


@dataclass(frozen=True, eq=False)
class Level:
    """The *units* that each draw one set of ``effects``: subjects, or the clusters of one level.

    Subject i is in unit ``codes[i]``. A unit of stratum s has the parameters at ``spans[s]``.
    """

    effects: RandomEffects
    codes: Array
    strata: Array
    spans: list[slice]

    def __len__(self) -> int:
        return len(self.strata)

    @property
    def width(self) -> int:
        return len(self.effects.terms)

    @cached_property
    def examples(self) -> Array:
        """One subject of each unit."""
        return one_of_each(self.codes, len(self))

    def by_unit(self, by_stratum: Array) -> Array:
        """An array for each unit, or just one if all units share it."""
        return by_stratum if len(by_stratum) == 1 else by_stratum[self.strata]

    def roots(self, params: Array) -> Array:
        """L in G = L L′, as ``by_unit`` gives it."""
        return self.by_unit(np.array([self.effects.root(params[span]) for span in self.spans]))
