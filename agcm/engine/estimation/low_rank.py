"""Random effects with an independent residual, without a matrix over a subject's observations.

A rotation leaves σ²I as it is. So a subject's [Z | D | y] can be replaced by R of its QR
factorisation, in which only the first q rows involve the q random effects. Those rows are treated
as a subject with q observations. All the others are independent, and are pooled over the subjects.
"""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from agcm.engine.covariance.slots import Slots
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.patterns import Batch
from agcm.engine.estimation.stand_ins import StandIns, long_data, reduce_rows
from agcm.support import limits
from agcm.support.linalg import Array, qr_factor


def rotated(structure: Structure, batch: Batch, y: Array) -> tuple[Slots, Array]:
    """The slots and [D | y] after that rotation, for a batch that was made with ``depth=0``."""
    effects, q = batch.slots.observed_effects, batch.slots.effects.shape[-1]
    R = qr_factor(np.concatenate([effects, long_data(structure.model, batch, y)], axis=-1))
    if R.shape[1] <= q:  # so that there are q rows and a rest, however few the observations
        R = np.pad(R, [(0, 0), (0, q + 1 - R.shape[1]), (0, 0)])
    observed = np.arange(R.shape[1]) < structure.panel.lengths[batch.subjects, None]
    return _slots(R[..., :q], batch.slots.scales[:, 0], observed), R[..., q:]


def _slots(effects: Array, scales: Array, observed: Array, first: int = 0) -> Slots:
    """Rotated rows belong to no visit, so they are numbered from ``first`` in place of one."""
    visit = np.broadcast_to(first + np.arange(observed.shape[1]), observed.shape)
    scales = np.broadcast_to(scales[:, None], (*observed.shape, scales.shape[-1]))
    return Slots(visit, visit, effects, scales, observed)


def compress_low_rank(
    structure: Structure, batches: Iterable[Batch], y: Array, weights: Array | None
) -> list[StandIns]:
    """Stand-ins for each subject's first q rows, and for each stratum's other rows."""
    parts = []
    for stratum, in_stratum in groupby(batches, lambda batch: batch.stratum):
        leading, rest = zip(
            *(_split(structure, batch, y, weights) for batch in in_stratum), strict=True
        )
        parts += _leading(structure, stratum, *map(np.concatenate, zip(*leading, strict=True)))
        pooled = _pooled(*map(np.concatenate, zip(*rest, strict=True)))
        parts += _independent(stratum, leading[0][2].shape[-1], *pooled)
    return parts


def _split(
    structure: Structure, batch: Batch, y: Array, weights: Array | None
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The first q rows of each subject, for ``_leading``, and the rest, for ``_independent``."""
    slots, data = rotated(structure, batch, y)
    q, scales = slots.effects.shape[-1], slots.scales[:, 0]
    counts = np.ones(len(data)) if weights is None else weights[batch.subjects]
    data = data * np.sqrt(counts)[:, None, None]
    n_other = counts * np.maximum(structure.panel.lengths[batch.subjects] - q, 0)
    n_rows = data.shape[1] - q
    other_rows = data[:, q:].reshape(-1, data.shape[-1])
    rest = _pooled(other_rows, scales.repeat(n_rows, 0), (n_other / n_rows).repeat(n_rows))
    top = slots.effects[:, :q].copy(), scales, slots.observed[:, :q], data[:, :q].copy()
    return (batch.subjects, counts, *top), rest


def _pooled(rows: Array, scales: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Fewer rows with the same cross-products and total count, for each residual variance."""
    levels, pattern = scales[:1], np.zeros(len(rows), int)
    if scales.size:
        levels, pattern = np.unique(scales, axis=0, return_inverse=True)
        order = np.argsort(pattern.ravel(), kind="stable")
        rows, pattern, counts = rows[order], pattern.ravel()[order], counts[order]
    totals = np.bincount(pattern, counts)
    rows, pattern = reduce_rows(rows, pattern, None)
    return rows, levels[pattern], (totals / np.bincount(pattern))[pattern]


def _leading(structure: Structure, stratum: int, subjects: Array, *arrays: Array) -> list[StandIns]:
    _, q, width = arrays[-1].shape
    step, parts = 1 + limits.CHUNK_CELLS // (q * (width + 5 * q * structure.subject.size)), []
    for chunk in (slice(start, start + step) for start in range(0, len(subjects), step)):
        counts, effects, scales, observed, data = (array[chunk] for array in arrays)
        slots = _slots(effects, scales, observed)
        parts.append(StandIns(stratum, slots, counts, np.arange(len(data)), data, subjects[chunk]))
    return parts


def _independent(stratum: int, q: int, rows: Array, scales: Array, counts: Array) -> list[StandIns]:
    if not counts.any():
        return []
    slots = _slots(np.zeros((len(rows), 1, q)), scales, np.ones((len(rows), 1), bool), first=q)
    return [StandIns(stratum, slots, counts, np.arange(len(rows)), rows[:, None])]
