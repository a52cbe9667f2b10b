"""The ways in which groups could have been given to subjects, or to whole clusters.

A *unit* is what gets a label. Labels move only among the units of one *block*.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from agcm.linalg import Array


class Relabelling:
    """Of the largest clusters that are each in one group, or else of subjects, within the next.

    Attributes
    ----------
    unit
        Each subject's unit.
    labels, block
        Each unit's group and block, numbered from zero. The units run block by block.
    """

    def __init__(self, groups: Array, levels: Sequence[Array]) -> None:
        """``levels`` has each subject's cluster, from the innermost level out."""
        groups = np.unique(groups, return_inverse=True)[1]
        unit = first = np.arange(len(groups))
        block = 0 * groups
        for level in levels:
            _, examples, cluster = np.unique(level, return_index=True, return_inverse=True)
            if (groups[examples][cluster] != groups).any():
                block = cluster
                break
            unit, first = cluster, examples
        order = np.argsort(block[first], kind="stable")
        self.unit = order.argsort()[unit]
        self.labels, self.block = groups[first][order], block[first][order]
        self._by_block = np.split(self.labels, np.bincount(self.block).cumsum()[:-1])

    @property
    def is_fixed(self) -> Array:
        """For each subject, whether its block has one group, so that its label never changes."""
        return np.array([np.ptp(labels) == 0 for labels in self._by_block])[self.block[self.unit]]

    def count(self, most: int) -> int | None:
        """How many relabellings there are, or None if there are more than ``most``."""
        total = 1
        for labels in self._by_block:
            left = len(labels)
            for size in np.bincount(labels).tolist():
                total *= math.comb(left, size)
                left -= size
                if total > most:
                    return None
        return total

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
