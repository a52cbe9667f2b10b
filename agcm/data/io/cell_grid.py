"""The cells of a text file or a sheet, with each distinct value held once."""

from dataclasses import dataclass

import numpy as np

from agcm.errors import DataError
from agcm.support.linalg import Array
from agcm.support.wording import listing

# A small file can describe a vast table with nothing in it: a long header over short lines.
_SPARSE_CELLS, _CELLS_PER_VALUE = 20_000_000, 100


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that hold anything.

    The cell in row i and column j is ``values[codes[i, j]]``. Text is trimmed, and code 0 is the
    empty cell. Row i starts on line ``lines[i]``, and was written with ``lengths[i]`` cells.
    """

    values: Array
    codes: Array
    lines: Array
    lengths: Array

    def __len__(self) -> int:
        return len(self.codes)

    def cells(self, row: int) -> list[object]:
        """A row's filled cells."""
        return self.values[self.codes[row][self.codes[row] > 0]].tolist()

    def quote(self, row: int) -> str:
        return f"{self.lines[row]} ({listing(self.cells(row))})"


def make_grid(values: Array, codes: Array, lines: Array, lengths: Array) -> Grid:
    """From the codes of all cells in reading order, and each row's line and length."""
    filled = np.flatnonzero(codes).astype(np.int32)
    rows = np.arange(len(lengths), dtype=np.int32).repeat(lengths)[filled]
    columns = filled - (lengths.cumsum(dtype=np.int32) - lengths)[rows]
    kept = np.bincount(rows, minlength=len(lengths)) > 0
    height, width = kept.sum(), columns.max(initial=0) + 1
    if height * width > max(_SPARSE_CELLS, _CELLS_PER_VALUE * len(filled)):
        raise DataError(
            f"The table has {width:,} columns but is nearly empty. Above {_SPARSE_CELLS:,} cells, "
            f"at least one in {_CELLS_PER_VALUE} must be filled.",
            "Save the data in long form, with a row for each measurement.",
        )
    block = np.zeros((height, width), np.int32, order="F")
    block[(kept.cumsum(dtype=np.int32) - 1)[rows], columns] = codes[filled]
    return Grid(values, block, lines[kept], lengths[kept])
