"""The table in a grid of cells: its column names, and its rows down to any totals."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from agcm.errors import DataError, warn
from agcm.io.cell_grid import Grid
from agcm.io.header import HEAD_ROWS, find_header, is_value
from agcm.linalg import Array
from agcm.wording import count, listing, show

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average", "median")
# These could be a subject's initials, so they are left out only below a row of _TOTALS.
_SPREADS = ("sd", "std", "stdev", "se", "sem", "n", "count", "min", "max")


class Table(NamedTuple):
    """The cell in row i of the column ``names[j]`` is ``values[codes[i, j]]``."""

    names: list[str]
    codes: Array
    values: Array


def find_table(grid: Grid, delimiter: str | None, prose_lines: Collection[int] = ()) -> Table:
    """``prose_lines`` are the lines in which a space follows the delimiter, as in a sentence."""
    header = find_header(grid, prose_lines)
    top, below = grid.codes[header], grid.codes[header + 1 :]
    # Files that were joined repeat their header. A single column may just have its name as a value.
    is_data = (below != top).any(axis=1) | (np.count_nonzero(grid.codes[header:].any(axis=0)) == 1)
    rows = header + 1 + np.flatnonzero(is_data)
    if len(rows) == 0:
        raise DataError("There are column names but no rows of data.")
    rows = _without_totals(grid, rows)
    _refuse_ragged(grid, header, rows, delimiter)
    codes = grid.codes[rows]
    columns = np.flatnonzero((top > 0) | codes.any(axis=0))
    names = [str(grid.values[top[j]]) or f"Unnamed: {j}" for j in columns]
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise DataError(f"Two columns are named {show(name)}.", "Rename one of them.")
    return Table(names, codes[:, columns], grid.values)


def _without_totals(grid: Grid, rows: Array) -> Array:
    """Rows of totals or means can end a table of numbers, and would be taken for subjects."""
    end = len(rows)
    for i in range(len(rows) - 1, 1, -1):
        column = grid.codes[rows, np.flatnonzero(grid.codes[rows[i]])[0]]
        word = str(grid.values[column[i]]).lower().removesuffix(":")
        if word not in _TOTALS + _SPREADS or column[i] in column[:i]:
            break
        if word in _TOTALS and any(map(is_value, grid.values[grid.codes[rows[:HEAD_ROWS]]].flat)):
            end = i
    if end < len(rows):
        warn(
            f"The rows from line {grid.lines[rows[end]]} on hold totals or means, and are left "
            "out.",
            "If they are subjects, give them other labels.",
        )
    return rows[:end]


def _refuse_ragged(grid: Grid, header: int, rows: Array, delimiter: str | None) -> None:
    def describe(faulty: Array, expected: int) -> str:
        row = rows[faulty.argmax()]
        written = grid.values[grid.codes[row]].tolist() + [""] * grid.lengths[row]
        return (
            f"Line {grid.lines[row]} has {count(grid.lengths[row], 'cell')} "
            f"({listing(written[: grid.lengths[row]])}), but the header has {expected}"
        )

    filled, lengths = grid.codes[rows] > 0, grid.lengths[rows]
    named = np.flatnonzero(grid.codes[header])[-1] + 1
    short = lengths < named
    wrong_length = filled[:, grid.lengths[header] :].any(axis=1) | short & (filled.sum(axis=1) < 2)
    if wrong_length.any():
        raise DataError(
            f"{describe(wrong_length, grid.lengths[header])}.",
            f"Remove notes from below the table, and put any cell that holds {show(delimiter)} in "
            "quotation marks.",
        )
    if not short.any():
        return
    # Some programs drop the empty cells at the end of every line. If other lines keep theirs, a
    # short line has lost a cell, which could be any.
    up_to_last_filled = filled.shape[1] - filled[:, ::-1].argmax(axis=1)
    if (up_to_last_filled < lengths).any() or _shifted(grid.codes[rows], lengths, short):
        raise DataError(
            f"{describe(short, named)}, so it is not clear which are missing.",
            f"Mark each empty cell with its {show(delimiter)}.",
        )


def _shifted(codes: Array, lengths: Array, short: Array) -> bool:
    """Whether a short line has a new value in a column that otherwise has a few set values."""
    full = lengths == lengths.max()
    for column, cells in enumerate(codes.T):
        usual, uses = np.unique(cells[full], return_counts=True)
        # Good and Turing: new values come about as often as values that were seen only once.
        expected_new = short.sum() * (uses == 1).sum() / full.sum()
        has_set_values = len(usual) <= len(codes) / 4 and expected_new < 1
        if has_set_values and not np.isin(cells[short & (lengths > column)], usual).all():
            return True
    return False
