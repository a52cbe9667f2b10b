"""Subjects sorted into patterns, which share a covariance matrix, and cut into batches.

Within a batch every subject has the same number of *slots*, so that one NumPy call serves them
all. With few visits a slot is a visit, attended or not. Otherwise subjects are batched by their
number of observations, and the slots are those, padded at the end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from agcm import limits
from agcm.covariance.slots import Slots
from agcm.covariance.structure import Structure
from agcm.data.panel import Panel
from agcm.linalg import Array
from agcm.working import WorkingModel


@dataclass(frozen=True, eq=False)
class Batch:
    """Subjects of one stratum, sorted by pattern; ``rows`` has the observation in each slot."""

    stratum: int
    slots: Slots
    subjects: Array
    pattern: Array
    rows: Array

    @property
    def observed(self) -> Array:
        return self.slots.observed.take(self.pattern, axis=0)


def batches(structure: Structure, width: int, depth: int = 1) -> Iterator[Batch]:
    """All subjects, in batches of bounded size.

    The caller will hold ``width`` numbers for each slot of a subject, and ``depth`` matrices for
    each pattern. A depth of 0 is for work that forms no matrix over a subject's observations.
    """
    panel, strata, schedule = structure.panel, structure.strata, structure.panel.schedule
    few = not schedule.irregular and panel.n_visits <= limits.UNSTRUCTURED_VISITS
    alone = structure.is_individual or depth == 0 or (structure.cluster is not None and not few)
    aligned = few and (structure.subject is structure.unstructured or not alone)
    every = np.arange(panel.n_subjects)
    attendance = _attendance_bits(panel) if aligned else every
    for stratum in range(structure.n_strata):
        members = every if strata is None else np.flatnonzero(strata.codes == stratum)
        for subjects in [members] if aligned else _by_length(members, panel.lengths):
            size = panel.n_visits if aligned else int(panel.lengths[subjects].max())
            key = (
                subjects
                if alone
                else attendance[subjects]
                if aligned
                else _visit_key(panel, subjects, size)
            )
            order = np.argsort(key, kind="stable")
            subjects, key = subjects[order], key[order]
            first = np.append(True, key[1:] != key[:-1])
            for start, stop in _chunks(first, size, width, depth):
                first[start] = True
                leads = start + np.flatnonzero(first[start:stop])
                if aligned:
                    slots = _by_visit(structure, subjects[leads], attendance, alone)
                else:
                    slots = structure.observations.slots(*_own_rows(panel, subjects[leads], size))
                pattern = first[start:stop].cumsum() - 1
                rows = np.maximum(slots.observed.cumsum(axis=1) - 1, 0).take(pattern, axis=0)
                rows += panel.starts[subjects[start:stop], None]
                yield Batch(stratum, slots, subjects[start:stop], pattern, rows)


def _by_visit(structure: Structure, leads: Array, attendance: Array, alone: bool) -> Slots:
    """A slot for each visit. Subjects who are ``alone`` have their own observations there."""
    visits = np.arange(structure.panel.n_visits)
    observed = attendance[leads, None] >> visits & 1 == 1
    if not alone:
        return structure.visits.slots(visits[None], observed)
    rows = structure.panel.starts[leads, None] + np.maximum(observed.cumsum(axis=1) - 1, 0)
    slots = structure.observations.slots(rows, observed)
    return replace(slots, visit=np.broadcast_to(visits, observed.shape))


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


def _own_rows(panel: Panel, subjects: Array, size: int) -> tuple[Array, Array]:
    """Each subject's observations, padded with its last, and which are no padding."""
    lengths, slots = panel.lengths[subjects, None], np.arange(size)
    return panel.starts[subjects, None] + np.minimum(slots, lengths - 1), slots < lengths


def _visit_key(panel: Panel, subjects: Array, size: int) -> Array:
    if panel.schedule.irregular or panel.complete:
        return panel.lengths[subjects]
    visits = panel.visit[_own_rows(panel, subjects, size)[0]]
    return np.unique(visits.view(f"V{visits.strides[0]}")[:, 0], return_inverse=True)[1]


def _chunks(first: Array, size: int, width: int, depth: int) -> list[tuple[int, int]]:
    """Cut subjects, of whom ``first`` start a pattern, into runs of about CHUNK_CELLS cells.

    A large pattern is kept apart from the others, so that its matrices need not be repeated for
    each of its subjects.
    """
    n, budget = len(first), limits.CHUNK_CELLS
    if depth == 0:
        return list(pairwise([*range(0, n, max(1, budget // (size * width))), n]))
    if n * size * (width + size * (1 + depth)) <= budget:
        return [(0, n)]
    edges = np.append(np.flatnonzero(first), n)
    large = np.diff(edges) * size**2 > budget / 2
    cells = size * (width + size * (np.repeat(~large, np.diff(edges)) + depth * first))
    crossings = np.flatnonzero(np.diff(np.cumsum(cells) // budget)) + 1
    cuts = np.concatenate([[0, n], crossings, edges[:-1][large], edges[1:][large]])
    return list(pairwise(np.unique(cuts).tolist()))


def pair_counts(model: WorkingModel) -> Array:
    """How many subjects attended each pair of visits."""
    p = model.panel.n_visits
    counts = np.zeros((p, p))
    for batch in batches(Structure(model.with_independent_errors(), "ind"), 1):
        counts += batch.slots.by_visit(
            np.bincount(batch.pattern)[:, None, None] * batch.slots.pairs, p
        )
    return counts
