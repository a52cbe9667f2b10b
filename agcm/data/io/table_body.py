"""The table in a grid of cells: its column names, and its rows without units or summaries."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from agcm.data.io.cell_grid import Grid
from agcm.data.io.header import HEAD_ROWS, find_header, is_value
from agcm.errors import DataError, warn
from agcm.support.linalg import Array
from agcm.support.wording import count, listing, show

_TOTAL = r"(grand |group |overall |sub-?)?(total|sum|mean|average|avg|median)s?\W*"
_SPREAD = r"(s\.?[de]\.?m?|std|st(d|andard)?\W*(dev|err)\w*|n|count|min|max|cv)\W*"
# Either word may have a group's name beside it, as in "girls Total" and "SD (boys)".
_HAS_TOTAL, _HAS_SPREAD = (re.compile(rf"(?i)(?<![^\W_]){w}(?![^\W_])") for w in (_TOTAL, _SPREAD))


def find_table(
    grid: Grid, delimiter: str | None, prose_lines: Collection[int] = ()
) -> tuple[list[str], Grid]:
    """The names and the data. In ``prose_lines`` a space follows the delimiter, as in sentences."""
    header, body = find_header(grid, prose_lines)
    top, rows = grid.codes[header], np.arange(body, len(grid))
    # Files that were joined repeat their header. A single column may just have its name as a value.
    if np.count_nonzero(grid.codes[header:].any(axis=0)) > 1:
        for repeated in grid.codes[header:body]:
            rows = rows[(grid.codes != repeated).any(axis=1)[rows]]
    if len(rows) == 0:
        raise DataError("There are column names but no rows of data.")
    rows = _without_summaries(grid, rows)
    _refuse_ragged(grid, header, rows, delimiter)
    codes = grid.codes[rows]
    columns = np.flatnonzero((top > 0) | codes.any(axis=0))
    names = [str(grid.values[top[j]]) or f"Unnamed: {j}" for j in columns]
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise DataError(f"Two columns are named {show(name)}.", "Rename one of them.")
    return names, Grid(grid.values, codes[:, columns], grid.lines[rows], grid.lengths[rows])


def _without_summaries(grid: Grid, rows: Array) -> Array:
    is_total, is_spread = np.zeros((2, len(grid.values)), bool)
    for code, cell in enumerate(grid.values):
        if isinstance(cell, str) and cell.lower().islower():  # it has a letter
            is_total[code], is_spread[code] = _HAS_TOTAL.search(cell), _HAS_SPREAD.search(cell)
    codes, left_out = grid.codes[rows], np.zeros(len(rows), bool)
    if is_total.any() and any(map(is_value, grid.values[codes[:HEAD_ROWS]].flat)):
        for column in codes.T[is_total[codes].any(axis=0)]:
            left_out |= _summaries(grid.values, codes, column, is_total[column], is_spread[column])
    if left_out.any():
        warn(
            f"Totals or means are left out: {count(left_out.sum(), 'row')}, starting with line "
            f"{grid.quote(rows[left_out][0])}.",
            "If those rows are data, give them labels without such words as 'Total' or 'Mean'.",
        )
    return rows[~left_out]


def _summaries(values: Array, codes: Array, column: Array, totals: Array, spreads: Array) -> Array:
    """Which rows a column's labels mark as summaries.

    "Average" can be a grade, and "Total protein" a measure. So such a label counts only if it
    stands among numbered IDs, or its rows lack an ID, or it closes the table and is rare.
    """
    plain, found = np.flatnonzero(~(totals | spreads)), np.zeros(len(column), bool)
    if len(plain) < 2:
        return found
    head = plain[:HEAD_ROWS]
    is_numbered = np.mean([any(map(str.isdigit, str(v))) for v in values[column[head]]]) > 0.5
    is_filled, labels = (codes[head] > 0).mean(axis=0) > 0.5, len(np.unique(column[plain]))
    for code in [*np.unique(column[totals]), *np.unique(column[spreads & ~totals])]:
        own = np.flatnonzero(column == code)
        first_number = np.argmax(list(map(is_value, values[codes[own[0]]])))
        is_apart = is_numbered or (is_filled & ~codes[own].any(axis=0))[:first_number].any()
        if totals[own[0]]:
            closes = own[-1] > plain[-1] and len(own) <= labels
            found[own] = is_apart or (closes and re.fullmatch(_TOTAL, values[code].lower()))
        elif len(own) <= found.sum():  # without a mean, SD could be a subject's initials
            found[own] = is_apart or (totals | spreads)[own - 1].all()
    return found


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
