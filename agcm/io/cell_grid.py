"""The cells of a text file or a sheet, with each distinct value held once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agcm.errors import DataError
from agcm.linalg import Array

# A small file can describe a vast table with nothing in it: a long header over short lines.
_SPARSE_CELLS, _CELLS_PER_VALUE = 20_000_000, 100


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that hold anything, as a list of their filled cells in reading order.

    Cell i is ``values[codes[i]]``, in column ``columns[i]``. Text is trimmed, and code 0 is the
    empty cell. Row r has ``counts[r]`` filled cells out of ``lengths[r]``, and starts on line
    ``lines[r]``.
    """

    values: Array
    codes: Array
    columns: Array
    counts: Array
    lines: Array
    lengths: Array

    @classmethod
    def of(cls, values: Array, codes: Array, lengths: Array, lines: Array) -> Grid:
        """From the codes of all cells in reading order, and each row's length and line."""
        filled = np.flatnonzero(codes).astype(np.int32)
        ends = lengths.cumsum(dtype=np.int32)
        counts = np.diff(filled.searchsorted(ends), prepend=0)
        columns = filled - (ends - lengths).repeat(counts)
        kept = counts > 0
        return cls(values, codes[filled], columns, counts[kept], lines[kept], lengths[kept])

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def bounds(self) -> Array:
        """Row r has the cells from ``bounds[r]`` up to ``bounds[r + 1]``."""
        return np.append(0, self.counts.cumsum())

    @cached_property
    def filled_lengths(self) -> Array:
        """The length of each row up to its last filled cell."""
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
        position = np.full(self.filled_lengths.max(), len(columns), np.int32)
        position[columns] = np.arange(len(columns))
        block = np.zeros((stop - start, len(columns) + 1), np.int32, order="F")
        rows = np.arange(stop - start).repeat(self.counts[start:stop])
        block[rows, position[self.columns[cells]]] = self.codes[cells]
        return block[:, :-1]
