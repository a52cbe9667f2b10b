"""Random effects with an independent residual, without a matrix over a subject's observations.

A rotation leaves σ²I as it is. So a subject's [Z | D | y] can be replaced by R of its QR
factorisation, in which only the first q rows meet the q random effects. Those rows are a subject
with q slots. All the others are independent, and are pooled over the subjects.
"""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from agcm import limits
from agcm.covariance.slots import Slots
from agcm.covariance.structure import Structure
from agcm.estimation.patterns import Batch
from agcm.estimation.stand_ins import StandIns, long_data, reduce_rows
from agcm.linalg import Array, triangle


def rotated(structure: Structure, batch: Batch, y: Array) -> tuple[Slots, Array]:
    """The slots and [D | y] of R, for a batch of depth 0."""
    effects, q = batch.slots.effects * batch.observed[..., None], batch.slots.effects.shape[-1]
    R = triangle(np.concatenate([effects, long_data(structure.model, batch, y)], axis=-1))
    observed = np.arange(R.shape[1]) < structure.panel.lengths[batch.subjects, None]
    return _slots(R[..., :q], batch.slots.scales[:, 0], observed), R[..., q:]


def _slots(effects: Array, scales: Array, observed: Array, first: int = 0) -> Slots:
    """Their visits only tell the slots apart."""
    visit = np.broadcast_to(first + np.arange(observed.shape[1]), observed.shape)
    scales = np.broadcast_to(scales[:, None], (*observed.shape, scales.shape[-1]))
    return Slots(visit, visit, effects, scales, observed)


def compress_low_rank(
    structure: Structure, batches: Iterable[Batch], y: Array, weights: Array | None
) -> list[StandIns]:
    parts = []
    for stratum, own in groupby(batches, lambda batch: batch.stratum):
        leading, rest = zip(*(_split(structure, batch, y, weights) for batch in own), strict=True)
        parts += _leading(structure, stratum, *map(np.concatenate, zip(*leading, strict=True)))
        pooled = _pooled(*map(np.concatenate, zip(*rest, strict=True)))
        parts += _independent(stratum, leading[0][2].shape[-1], *pooled)
    return parts


def _split(
    structure: Structure, batch: Batch, y: Array, weights: Array | None
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    slots, data = rotated(structure, batch, y)
    q, scales = slots.effects.shape[-1], slots.scales[:, 0]
    counts = np.ones(len(data)) if weights is None else weights[batch.subjects]
    data = data * np.sqrt(counts)[:, None, None]
    left = counts * np.maximum(structure.panel.lengths[batch.subjects] - q, 0)
    rows = data.shape[1] - q
    rest = (
        data[:, q:].reshape(-1, data.shape[-1]),
        scales.repeat(rows, 0),
        (left / rows).repeat(rows),
    )
    top = slots.effects[:, :q].copy(), scales, slots.observed[:, :q], data[:, :q].copy()
    return (batch.subjects, counts, *top), _pooled(*rest)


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
    clusters, (_, q, width) = structure.model.clusters, arrays[-1].shape
    step, parts = 1 + limits.CHUNK_CELLS // (q * (width + 5 * q * structure.subject.size)), []
    for some in (slice(start, start + step) for start in range(0, len(subjects), step)):
        counts, effects, scales, observed, data = (array[some] for array in arrays)
        cluster = clusters.codes[subjects[some]] if clusters else None
        slots = _slots(effects, scales, observed)
        parts.append(StandIns(stratum, slots, counts, np.arange(len(data)), data, cluster))
    return parts


def _independent(stratum: int, q: int, rows: Array, scales: Array, counts: Array) -> list[StandIns]:
    if not counts.any():
        return []
    slots = _slots(np.zeros((len(rows), 1, q)), scales, np.ones((len(rows), 1), bool), first=q)
    return [StandIns(stratum, slots, counts, np.arange(len(rows)), rows[:, None])]
