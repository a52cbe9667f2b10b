"""Subjects sorted into patterns, which share a covariance matrix, and cut into batches.

A *slot* is a row and column of that matrix. Within a batch every subject has the same number of
slots, so that one NumPy call serves them all. With few visits there is a slot for each visit,
attended or not. Otherwise subjects with similar numbers of observations are batched together, and
there is a slot for each observation, with padding at the end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from agcm.data.panel import Panel
from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.engine.working import WorkingModel
from agcm.support import limits
from agcm.support.linalg import Array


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
    panel, strata, few_visits = structure.panel, structure.strata, structure.panel.has_few_visits
    # Whether each subject is a pattern of one, and whether slot j is visit j for everyone.
    individual = structure.is_individual or depth == 0 or bool(structure.cluster and not few_visits)
    aligned = few_visits and (structure.subject is structure.unstructured or not individual)
    every = np.arange(panel.n_subjects)
    attendance = _attendance_bits(panel) if aligned else every
    for stratum in range(structure.n_strata):
        members = every if strata is None else np.flatnonzero(strata.codes == stratum)
        for subjects in [members] if aligned else _by_length(members, panel.lengths):
            size = panel.n_visits if aligned else int(panel.lengths[subjects].max())
            if individual:
                key = subjects
            elif aligned:
                key = attendance[subjects]
            else:
                key = _visit_key(panel, subjects, size)
            order = np.argsort(key, kind="stable")
            subjects, key = subjects[order], key[order]
            first = np.append(True, key[1:] != key[:-1])
            for start, stop in _chunks(first, size, width, depth):
                first[start] = True
                examples = subjects[start + np.flatnonzero(first[start:stop])]  # one per pattern
                if aligned:
                    slots = _by_visit(structure, examples, attendance, individual)
                else:
                    slots = structure.observations.slots(*_padded_rows(panel, examples, size))
                pattern = first[start:stop].cumsum() - 1
                rows = np.maximum(slots.observed.cumsum(axis=1) - 1, 0).take(pattern, axis=0)
                rows += panel.starts[subjects[start:stop], None]
                yield Batch(stratum, slots, subjects[start:stop], pattern, rows)


def _by_visit(structure: Structure, subjects: Array, attendance: Array, individual: bool) -> Slots:
    """A slot for each visit. If ``individual``, it has the subject's times and covariates."""
    visits = np.arange(structure.panel.n_visits)
    observed = attendance[subjects, None] >> visits & 1 == 1
    if not individual:
        return structure.visits.slots(visits[None], observed)
    rows = structure.panel.starts[subjects, None] + np.maximum(observed.cumsum(axis=1) - 1, 0)
    slots = structure.observations.slots(rows, observed)
    return replace(slots, visit=np.broadcast_to(visits, observed.shape))


def _attendance_bits(panel: Panel) -> Array:
    dtype = np.uint16 if panel.n_visits <= 16 else np.int64  # 16 bits sort in linear time
    return np.bitwise_or.reduceat(
        np.left_shift(dtype(1), panel.visit.astype(dtype)), panel.starts[:-1]
    )


def _by_length(subjects: Array, lengths: Array) -> list[Array]:
    """Subjects of similar lengths, so that padding wastes little. Small data are not split."""
    n_rows = lengths[subjects]
    if len(n_rows) * n_rows.max() ** 2 < 30_000:
        return [subjects]
    size_class = (np.log(n_rows) / np.log(1.25)).astype(int)
    return [subjects[size_class == c] for c in np.flatnonzero(np.bincount(size_class))]


def _padded_rows(panel: Panel, subjects: Array, size: int) -> tuple[Array, Array]:
    """Each subject's rows, padded by repeating the last, and a mask that is False for padding."""
    lengths, slots = panel.lengths[subjects, None], np.arange(size)
    return panel.starts[subjects, None] + np.minimum(slots, lengths - 1), slots < lengths


def _visit_key(panel: Panel, subjects: Array, size: int) -> Array:
    """A number that is equal for subjects who attended the same visits."""
    lengths = panel.lengths[subjects]
    last = panel.visit[panel.starts[subjects + 1] - 1]
    if not panel.schedule.replicates and (last == lengths - 1).all():  # nobody skipped a visit
        return lengths
    rows, observed = _padded_rows(panel, subjects, size)
    visits = np.where(observed, panel.visit[rows], -1)
    return np.unique(visits.view(f"V{visits.strides[0]}")[:, 0], return_inverse=True)[1]


def _chunks(first: Array, size: int, width: int, depth: int) -> list[tuple[int, int]]:
    """Cut subjects into runs of about CHUNK_CELLS cells. ``first`` marks where patterns start.

    A large pattern is kept apart from the others, so that its matrices need not be repeated for
    each of its subjects.
    """
    n = len(first)
    if depth == 0:
        return list(pairwise([*range(0, n, max(1, limits.CHUNK_CELLS // (size * width))), n]))
    # A run of fewer subjects than it has columns could not be compressed at all.
    budget = max(limits.CHUNK_CELLS, min(8 * size * width**2, limits.LIKELIHOOD_CELLS // 2))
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
        by_pattern = np.bincount(batch.pattern)[:, None, None] * batch.slots.pairs
        counts += batch.slots.by_visit(by_pattern, p)
    return counts
