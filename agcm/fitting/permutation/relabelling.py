"""The ways in which groups could have been given to subjects, or to whole clusters.

A *unit* is what gets a label. Labels move only among the units of one *block*. Blocks are made by
clusters, and by the model's factors: the residuals within a level of one sum to zero, so labels
that are balanced within its levels would look extreme beside labels that are not.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from agcm.data.labels import keys_with_several
from agcm.support.linalg import Array

# A factor with a level for every so many units is a blocking factor, which can never be ignored.
LARGEST_BLOCK = 3
# The share of the units that a further factor may leave with nobody to change places with.
MOST_LOST = 0.1


class Relabelling:
    """Of the largest clusters that are each in one group, or else of subjects, within the next.

    Attributes
    ----------
    unit
        Each subject's unit.
    labels, block
        Each unit's group and block, numbered from zero. The units run block by block.
    """

    def __init__(
        self, groups: Array, levels: Sequence[Array], factors: Sequence[Array] = ()
    ) -> None:
        """``levels`` has each subject's cluster, from the innermost level out.

        ``factors`` has each subject's level of the factors that may divide the blocks further.
        """
        groups = np.unique(groups, return_inverse=True)[1]
        unit = first = np.arange(len(groups))
        block = 0 * groups
        for level in levels:
            _, examples, cluster = np.unique(level, return_index=True, return_inverse=True)
            if (groups[examples][cluster] != groups).any():
                block = cluster
                break
            unit, first = cluster, examples
        of_units = [x[first] for x in factors if (x[first][unit] == x).all()]
        block = _divided(block[first], groups[first], of_units)
        order = np.argsort(block, kind="stable")
        self.unit = order.argsort()[unit]
        self.labels, self.block = groups[first][order], block[order]
        self._by_block = _split(self.labels, self.block)

    @property
    def is_fixed(self) -> Array:
        """For each subject, whether its block has one group, so that its label never changes."""
        return ~_movable(self.block, self.labels)[self.unit]

    def count(self, most: int) -> int | None:
        """How many relabellings there are, or None if there are more than ``most``."""
        return _count(self._by_block, most)

    def every(self, total: int, step: int) -> Iterator[Array]:
        """All ``total`` of them, as rows of labels, ``step`` rows at a time."""
        choices = [_arrangements(np.bincount(labels)) for labels in self._by_block]
        for start in range(0, total, step):
            number, blocks = np.arange(start, min(start + step, total)), []
            for arrangements in choices:
                number, chosen = np.divmod(number, len(arrangements))
                blocks.append(arrangements[chosen])
            yield np.hstack(blocks)

    def random(self, reps: int, step: int, rng: np.random.Generator) -> Iterator[Array]:
        for start in range(0, reps, step):
            blocks = [np.tile(labels, (min(step, reps - start), 1)) for labels in self._by_block]
            yield np.hstack([rng.permuted(block, axis=1, out=block) for block in blocks])


def _divided(block: Array, labels: Array, factors: list[Array]) -> Array:
    """The blocks crossed with each factor that leaves enough relabellings, the finest first."""
    # So that p can be below 0.05 even where swapping whole groups changes nothing.
    enough, n_groups = 20 * math.factorial(labels.max() + 1), labels.max() + 1
    is_first = True
    for factor in sorted(factors, key=lambda codes: -len(np.unique(codes))):
        finer = np.unique(block * (factor.max() + 1) + factor, return_inverse=True)[1]
        before, after = (_movable(blocks, labels) for blocks in (block, finer))
        if len(np.unique(labels[after])) < n_groups:
            continue
        # The first factor's levels have effects of their own, so one with one group tells nothing.
        is_cheap = is_first or before.mean() - after.mean() <= MOST_LOST
        is_blocking = is_first and LARGEST_BLOCK * len(np.unique(factor)) >= len(factor)
        if is_blocking or (is_cheap and _count(_split(labels, finer), enough - 1) is None):
            block, is_first = finer, False
    return block


def _movable(block: Array, labels: Array) -> Array:
    """For each unit, whether its block has another group too."""
    return np.isin(block, keys_with_several(labels, block))


def _split(labels: Array, block: Array) -> list[Array]:
    return np.split(labels[np.argsort(block, kind="stable")], np.bincount(block).cumsum()[:-1])


def _count(by_block: list[Array], most: int) -> int | None:
    total = 1
    for labels in by_block:
        left = len(labels)
        for size in np.bincount(labels).tolist():
            total *= math.comb(left, size)
            left -= size
            if total > most:
                return None
    return total


def _arrangements(sizes: Array) -> Array:
    """Every distinct order of ``sizes[g]`` labels g, as rows."""
    rows = np.zeros((1, 0), np.int16)
    for label, size in enumerate(sizes.tolist()):
        width = rows.shape[1] + size
        places = np.array(list(combinations(range(width), rows.shape[1])), int)
        grown = np.full((len(rows), len(places), width), label, rows.dtype)
        grown[:, np.arange(len(places))[:, None], places] = rows[:, None]
        rows = grown.reshape(len(rows) * len(places), width)
    return rows
