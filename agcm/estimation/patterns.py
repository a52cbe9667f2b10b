"""Subjects sorted into patterns, which share a covariance matrix, and cut into batches.

Within a batch every subject has the same number of *slots*, so that one NumPy call serves them
all. With few visits a slot is a visit, attended or not. Otherwise subjects are batched by their
number of observations, and the slots are those, padded at the end.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from agcm import limits
from agcm.data.panel import Panel, Schedule
from agcm.design.design import Design
from agcm.linalg import Array, qr_factor


@dataclass(frozen=True, eq=False)
class Grid:
    """The slots of some patterns. ``visit`` and ``time`` have one row if all patterns share it."""

    visit: Array
    time: Array
    observed: Array

    @cached_property
    def pairs(self) -> Array:
        return (self.observed[:, :, None] & self.observed[:, None, :]).astype(float)

    @cached_property
    def _padding(self) -> Array:
        return np.eye(self.observed.shape[1]) * ~self.observed[:, None, :]

    def restrict(self, sigma: Array) -> Array:
        """Each pattern's covariance, with the identity in the slots that it does not observe."""
        return sigma * self.pairs + self._padding

    def by_visit(self, M: Array, n_visits: int) -> Array:
        """The sum of matrices over slots, as one matrix over visits."""
        if len(self.visit) == 1:
            M = M.sum(axis=0, keepdims=True)
        visit = self.visit.astype(int)
        cell = visit[:, :, None] * n_visits + visit[:, None, :]
        return np.bincount(cell.ravel(), M.ravel(), n_visits**2).reshape(n_visits, n_visits)


def full_grid(schedule: Schedule) -> Grid:
    """One pattern with all of a model's ``times``."""
    p = len(schedule.times)
    return Grid(np.arange(p)[None], schedule.times[None], np.ones((1, p), bool))


@dataclass(frozen=True, eq=False)
class Batch:
    """Subjects of one stratum, sorted by pattern; ``rows`` has the observation in each slot."""

    stratum: int
    grid: Grid
    subjects: Array
    pattern: Array
    rows: Array

    @property
    def observed(self) -> Array:
        return self.grid.observed.take(self.pattern, axis=0)


@dataclass(frozen=True, eq=False)
class Compressed:
    """Stand-ins for a batch's subjects, with the same cross-products within each pattern.

    ``data[i]`` is [D | y] for stand-in i, a row for each slot, and zero where it is not observed.
    """

    stratum: int
    grid: Grid
    counts: Array
    pattern: Array
    data: Array

    @cached_property
    def _firsts(self) -> Array:
        return np.searchsorted(self.pattern, np.arange(len(self.counts)))

    def pattern_sums(self, M: Array) -> Array:
        return M if len(M) == len(self.counts) else np.add.reduceat(M, self._firsts)


def spread(M: Array, pattern: Array) -> Array:
    """Each pattern's matrix for each of its members, without copying where that can be spared."""
    return M if len(M) in (1, len(pattern)) else M[pattern]


def batches(
    panel: Panel, strata: Array | None, by_time: bool, width: int, depth: int = 1
) -> Iterator[Batch]:
    """All subjects, in batches of bounded size.

    ``by_time`` says that the covariance depends on actual times. The caller will hold ``width``
    numbers for each slot of a subject, and ``depth`` matrices for each pattern.
    """
    schedule = panel.schedule
    alone = by_time and not schedule.common
    aligned = not (alone or schedule.irregular) and panel.n_visits <= limits.UNSTRUCTURED_VISITS
    every = np.arange(panel.n_subjects)
    attendance = _attendance_bits(panel) if aligned else every
    for stratum in range(1 if strata is None else strata.max() + 1):
        members = every if strata is None else np.flatnonzero(strata == stratum)
        for subjects in [members] if aligned else _by_length(members, panel.lengths):
            size = panel.n_visits if aligned else int(panel.lengths[subjects].max())
            key = attendance[subjects] if aligned or alone else _visit_key(panel, subjects, size)
            order = np.argsort(key, kind="stable")
            subjects, key = subjects[order], key[order]
            first = np.append(True, key[1:] != key[:-1])
            for start, stop in _chunks(first, size, width, depth):
                first[start] = True
                leads = start + np.flatnonzero(first[start:stop])
                if aligned:
                    observed = key[leads, None] >> np.arange(size) & 1 == 1
                    grid = Grid(np.arange(size)[None], schedule.times[None], observed)
                else:
                    grid = _own_grid(panel, subjects[leads], size)
                pattern = first[start:stop].cumsum() - 1
                rows = np.maximum(grid.observed.cumsum(axis=1) - 1, 0).take(pattern, axis=0)
                rows += panel.starts[subjects[start:stop], None]
                yield Batch(stratum, grid, subjects[start:stop], pattern, rows)


def _attendance_bits(panel: Panel) -> Array:
    kind: Any = np.uint16 if panel.n_visits <= 16 else np.int64  # 16 bits sort in linear time
    return np.bitwise_or.reduceat(kind(1) << panel.visit.astype(kind), panel.starts[:-1])


def _by_length(subjects: Array, lengths: Array) -> list[Array]:
    """Classes within which padding wastes little; a small data set is cheapest as one."""
    own = lengths[subjects]
    if len(own) * own.max() ** 2 < 30_000:
        return [subjects]
    size_class = (np.log(own) / np.log(1.25)).astype(int)
    return [subjects[size_class == c] for c in np.flatnonzero(np.bincount(size_class))]


def _own_grid(panel: Panel, subjects: Array, size: int) -> Grid:
    lengths, slots = panel.lengths[subjects, None], np.arange(size)
    rows = panel.starts[subjects, None] + np.minimum(slots, lengths - 1)
    visit = panel.visit[rows]
    time = panel.schedule.times[visit] if panel.own_time is None else panel.own_time[rows]
    return Grid(visit, time, slots < lengths)


def _visit_key(panel: Panel, subjects: Array, size: int) -> Array:
    if panel.schedule.irregular or panel.complete:
        return panel.lengths[subjects]
    visits = np.ascontiguousarray(_own_grid(panel, subjects, size).visit)
    return np.unique(visits.view(f"V{visits.strides[0]}")[:, 0], return_inverse=True)[1]


def _chunks(first: Array, size: int, width: int, depth: int) -> list[tuple[int, int]]:
    """Cut subjects, of whom ``first`` start a pattern, into runs of about CHUNK_CELLS cells.

    A large pattern is kept apart from the others, so that its matrices need not be repeated for
    each of its subjects.
    """
    n, budget = len(first), limits.CHUNK_CELLS
    if n * size * (width + size * (1 + depth)) <= budget:
        return [(0, n)]
    edges = np.append(np.flatnonzero(first), n)
    large = np.diff(edges) * size**2 > budget / 2
    cells = size * (width + size * (np.repeat(~large, np.diff(edges)) + depth * first))
    crossings = np.flatnonzero(np.diff(np.cumsum(cells) // budget)) + 1
    cuts = np.concatenate([[0, n], crossings, edges[:-1][large], edges[1:][large]])
    return list(pairwise(np.unique(cuts).tolist()))


def long_data(design: Design, batch: Batch) -> Array:
    """[D | y] for each subject of a batch."""
    y = design.panel.y[batch.rows]
    data = np.concatenate([design.long(batch.subjects, batch.rows), y[..., None]], axis=-1)
    data *= batch.observed[..., None]
    return data


def compress(design: Design, batch: Batch) -> Compressed:
    """Replace each pattern's subjects by the rows of R in a QR factorisation of their data.

    Every term of the likelihood is quadratic in a subject's covariates and responses, so nothing
    is lost. Where times are common, D follows from X, and X's few columns are all that count.
    """
    counts, (n, size) = np.bincount(batch.pattern), batch.rows.shape
    if not design.panel.schedule.common:
        features, pattern = _reduce(long_data(design, batch).reshape(n, -1), batch.pattern, counts)
        data = features.reshape(len(features), size, -1)
        return Compressed(batch.stratum, batch.grid, counts, pattern, data)
    observed, m = batch.observed, len(design.columns)
    varying = (design.varying[batch.rows] * observed[..., None]).reshape(n, -1)
    y = design.panel.y.take(batch.rows) * observed
    features = np.hstack([design.X.take(batch.subjects, axis=0), varying, y])
    features, pattern = _reduce(features, batch.pattern, counts)
    x = features[:, None, :m] * batch.grid.observed[pattern][..., None]
    x[..., design.is_varying] = features[:, m:-size].reshape(len(x), size, varying.shape[1] // size)
    data = np.empty((len(x), size, design.size + 1))
    basis = spread(design.visit_basis[batch.grid.visit], pattern)
    np.multiply(x[..., design.column_of], basis, out=data[..., :-1])
    data[..., -1] = features[:, -size:]
    return Compressed(batch.stratum, batch.grid, counts, pattern, data)


def _reduce(features: Array, pattern: Array, counts: Array) -> tuple[Array, Array]:
    keep, stops = np.ones(len(features), bool), counts.cumsum()
    for g in np.flatnonzero(counts > features.shape[1]):
        start = stops[g] - counts[g]
        R = qr_factor(features[start : stops[g]])
        features[start : start + len(R)] = R
        keep[start + len(R) : stops[g]] = False
    return features[keep], pattern[keep]


def pair_counts(panel: Panel, strata: Array | None) -> Array:
    """For each stratum, how many subjects attended each pair of visits."""
    p = panel.n_visits
    counts = np.zeros((1 if strata is None else strata.max() + 1, p, p))
    for batch in batches(panel, strata, False, 1):
        each = np.bincount(batch.pattern)[:, None, None] * batch.grid.pairs
        counts[batch.stratum] += batch.grid.by_visit(each, p)
    return counts
