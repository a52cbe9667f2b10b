"""The cells of a text file or a sheet, with each distinct value held once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.text import clean
from agcm.errors import DataError
from agcm.linalg import Array

# A small file can describe a vast table with nothing in it: a long header over short lines.
_SPARSE_CELLS, _CELLS_PER_VALUE = 20_000_000, 100


class Stored(NamedTuple):
    """A workbook's number, date or truth value. With its type, True stays apart from 1."""

    value: object
    kind: type


Cell = str | Stored


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that hold anything, as a list of their filled cells in reading order.

    Cell i is ``values[codes[i]]``, in column ``columns[i]``. Code 0 is the empty cell. Row r has
    ``counts[r]`` filled cells out of ``lengths[r]``, and stands on line ``lines[r]``.
    """

    values: Array
    codes: Array
    columns: Array
    counts: Array
    lines: Array
    lengths: Array

    @classmethod
    def of(cls, rows: Iterable[Sequence[Cell]]) -> Grid:
        """``rows`` has one row for each line, even an empty one."""
        code_of: dict[Cell, int] = defaultdict(count(1).__next__, {"": 0})
        written, widths, remaining = [np.zeros(0, np.int32)], [], iter(rows)
        while batch := list(islice(remaining, 200)):
            widths += list(map(len, batch))
            cells = chain.from_iterable(batch)
            written.append(np.fromiter(map(code_of.__getitem__, cells), np.int32))
        merged, values = _trimmed(list(code_of))
        codes, lengths = merged[np.concatenate(written)], np.array(widths, np.int32)
        del code_of, written
        is_filled = codes > 0
        line_of_cell = np.arange(len(lengths), dtype=np.int32).repeat(lengths)[is_filled]
        columns = np.flatnonzero(is_filled) - (lengths.cumsum() - lengths)[line_of_cell]
        counts = np.bincount(line_of_cell)
        lines = np.flatnonzero(counts)
        return cls(values, codes[is_filled], columns, counts[lines], lines + 1, lengths[lines])

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def bounds(self) -> Array:
        """Row r has the cells from ``bounds[r]`` up to ``bounds[r + 1]``."""
        return np.append(0, self.counts.cumsum())

    @cached_property
    def reach(self) -> Array:
        """The width of each row up to its last filled cell."""
        return self.columns[self.bounds[1:] - 1] + 1

    def row(self, row: int) -> dict[int, object]:
        """A row's filled cells, by column."""
        cells = slice(self.bounds[row], self.bounds[row + 1])
        return dict(zip(self.columns[cells].tolist(), self.values[self.codes[cells]], strict=True))

    def cells(self, row: int) -> list[object]:
        return list(self.row(row).values())

    def block(self, start: int, stop: int, columns: Sequence[int] | Array) -> Array:
        """The codes of the rows from ``start`` up to ``stop``, in the given columns."""
        stop = min(stop, len(self))
        if (stop - start) * len(columns) > max(_SPARSE_CELLS, _CELLS_PER_VALUE * len(self.codes)):
            raise DataError(
                f"The table has {len(columns):,} columns but is nearly empty. Above "
                f"{_SPARSE_CELLS:,} cells, at least one in {_CELLS_PER_VALUE} must be filled.",
                "Save the data in long form, with a row for each measurement.",
            )
        cells = slice(self.bounds[start], self.bounds[stop])
        # Cells of the other columns go to one spare column at the end.
        position = np.full(self.reach.max(), len(columns), np.int32)
        position[columns] = np.arange(len(columns))
        block = np.zeros((stop - start, len(columns) + 1), np.int32, order="F")
        rows = np.arange(stop - start).repeat(self.counts[start:stop])
        block[rows, position[self.columns[cells]]] = self.codes[cells]
        return block[:, :-1]


def _trimmed(cells: list[Cell]) -> tuple[Array, Array]:
    """Each cell's position among the distinct values without outer spaces, and those values."""
    trimmed = [clean(cell) if isinstance(cell, str) else cell for cell in cells]
    positions, values = np.arange(len(cells)), objects(trimmed)
    if trimmed != cells:
        positions, values = pd.factorize(values)
    if Stored in set(map(type, cells)):
        values = objects([cell.value if isinstance(cell, Stored) else cell for cell in values])
    return positions.astype(np.int32), values
