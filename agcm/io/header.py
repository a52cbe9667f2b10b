"""Which row of a grid holds the column names.

1. Rows that are narrower than the table are titles, and the first other row is the header.
2. A row of words gives way to a later one that heads numbers and is unlike the rows below it.
3. If the header or a row above it could be data, one warning says so. So does one if the header
   could be a title, with the names below it.
"""

import re
from collections.abc import Collection, Iterator
from itertools import filterfalse
from statistics import mode

import numpy as np

from agcm.data.text import MISSING, parse_number
from agcm.errors import DataError, warn
from agcm.io.cell_grid import Grid
from agcm.io.numerals import is_numeral
from agcm.wording import count, listing

HEAD_ROWS = 200
_NEAR_ROWS = 10


def find_header(grid: Grid, prose_lines: Collection[int]) -> int:
    widths = [_width(grid, row) for row in range(min(len(grid), HEAD_ROWS))]
    usual_width = mode(widths or [0])
    header = first = _first_wide_row(grid, widths, usual_width)
    for row in range(first + 1, min(first + _NEAR_ROWS, len(widths) - 1)):
        above = [i for i in range(header, row) if widths[i] >= min(widths[row], usual_width)]
        are_titles = all(_gives_way(grid, i, row, prose_lines) for i in above)
        if are_titles and _could_be_names(grid, row):
            header = row
    cells = grid.cells(header)
    if any(map(is_value, cells)) and not _could_be_names(grid, header):
        raise DataError(
            f"The first row of the table ({listing(cells)}) looks like data.",
            "Add a row of column names above it.",
        )
    if _could_be_data(grid, header) or _could_lose_rows(grid, first, header, prose_lines):
        lost = f" That leaves out {count(header, 'row')} above it, which could be data too."
        warn(
            f"Line {grid.lines[header]} ({listing(cells)}) is taken for the column names, although "
            f"it could be a row of data.{lost if header else ''}",
            "Start the file with a row that names every column in words, keep one table in it, and "
            "write NA for a missing number.",
        )
    elif rival := _names_below(grid, header, prose_lines):
        warn(
            f"Line {grid.lines[header]} ({listing(cells)}) is taken for the column names, and line "
            f"{grid.lines[rival]} ({listing(grid.cells(rival))}) for data, although the first "
            "could be a title and the second the names.",
            "Start the file with a row that names every column in words.",
        )
    return header


def is_value(cell: object) -> bool:
    return not isinstance(cell, str) or is_numeral(cell)


def _is_missing(cell: object) -> bool:
    return str(cell).lower() in MISSING


def _is_word(cell: object) -> bool:
    return not (is_value(cell) or _is_missing(cell))


def _width(grid: Grid, row: int) -> int:
    """A row's filled cells, and one more for the empty corner that heads a column of row names."""
    starts = (grid.codes[row : row + 2] > 0).argmax(axis=1)
    return int(np.count_nonzero(grid.codes[row])) + int(starts[0] == starts[-1] + 1)


def _is_remark(grid: Grid, row: int, header: int, prose_lines: Collection[int]) -> bool:
    """Whether a row is written like "# made by", "Study:" or "Growth, spring"."""
    first = str(grid.cells(row)[0])
    is_prose = grid.lines[row] in prose_lines and grid.lines[header] not in prose_lines
    return is_prose or first.endswith(":") or (first.startswith("#") and len(first) > 1)


def _first_wide_row(grid: Grid, widths: list[int], usual_width: int) -> int:
    """The first row that lacks at most one of the cells that rows usually have."""
    wide = [row for row, width in enumerate(widths) if width >= max(2, usual_width - 1)]
    is_one_column = not wide or (usual_width == 1 and 2 * len(wide) < len(widths) - wide[0])
    first = 0 if is_one_column else wide[0]
    # What seems one column may be several, with only spaces between them.
    spaced = (str(grid.cells(row)[0]).split() for row in range(len(widths) // 2, len(widths)))
    is_spaced = is_one_column and all(len(r) > 2 and any(map(is_numeral, r)) for r in spaced)
    if first >= len(grid) - 1 or is_spaced:
        raise DataError(
            "There is no table: it needs a row of column names and rows of data below it, "
            "separated by commas, semicolons or tabs."
        )
    return first


def _gives_way(grid: Grid, above: int, row: int, prose_lines: Collection[int]) -> bool:
    """Whether a row as wide as the table is a title, because a later one is more like names."""
    title, names = grid.cells(above), grid.cells(row)
    is_remark = _is_remark(grid, above, row, prose_lines)
    if title == names or _width(grid, row) < 2 or (len(names) < len(title) and not is_remark):
        return False
    space_above, space_below = np.diff(grid.lines[row - 1 : row + 2])
    is_set_apart = space_above > space_below and _stands_out(grid, row)
    if (is_remark and is_set_apart) or (len(title) == 1 and _stands_out(grid, row)):
        return True
    if not all(map(_is_word, names)) or len(set(names)) < len(names):
        return False
    can_be_title = is_remark or is_set_apart or not any(map(is_value, title))
    return can_be_title and _heads_numbers(grid, row)


def _could_be_names(grid: Grid, row: int) -> bool:
    """Whether a row has words that are unlike those below. It may have numbers too: id, 8, 10."""
    cells = grid.cells(row)
    numbers = [cell for cell in cells if is_value(cell)]
    if not len(set(numbers)) == len(numbers) < len(cells) or _starts_series(grid, row):
        return False
    return _repeats(grid, row) == 0 or (not numbers and _stands_out(grid, row))


def _could_be_data(grid: Grid, row: int) -> bool:
    """Numbers are sure to be names only if they rise, as times do, beside words that stand out."""
    cells = grid.cells(row)
    if all(map(_is_word, cells)):
        return _starts_series(grid, row) or (_repeats(grid, row) > 1 and not _stands_out(grid, row))
    parsed = (parse_number(str(cell).replace(",", ".")) for cell in cells if is_value(cell))
    numbers = [number for number in parsed if number is not None]
    return numbers != sorted(numbers) or not _stands_out(grid, row)


def _could_lose_rows(grid: Grid, first: int, header: int, prose_lines: Collection[int]) -> bool:
    """Whether the rows above the header could be the start of this table, or another table."""
    numbers = 0
    for row in range(header):
        is_remark = _is_remark(grid, row, header, prose_lines)
        numbers += 0 if is_remark else sum(map(is_value, grid.cells(row)))
        is_too_short = row < first or grid.lengths[row] < grid.lengths[header]
        if _width(grid, row) == 1 or (is_too_short and _heads_numbers(grid, header)):
            continue
        is_narrower = _width(grid, row) < _width(grid, header)
        if [is_remark, is_narrower, _stands_out(grid, header)].count(True) < 2:
            return True
    return numbers > 2  # a title may give a year and a count


def _names_below(grid: Grid, header: int, prose_lines: Collection[int]) -> int | None:
    """If the header is written like a title, the next row that is not, where that is like names."""

    def is_like_title(row: int) -> bool:
        return len(grid.cells(row)) == 1 or _is_remark(grid, row, len(grid) - 1, prose_lines)

    near = range(header, min(header + _NEAR_ROWS, len(grid) - 1))
    row = next(filterfalse(is_like_title, near), header)
    if row == header or not _could_be_names(grid, row):
        return None
    return row if all(map(_is_word, grid.cells(row))) or _stands_out(grid, row) else None


def _words_and_columns(grid: Grid, row: int) -> Iterator[tuple[str, list[object]]]:
    """Each word of a row with the cells below it, except in repeats of the row."""
    below = grid.codes[row + 1 : row + 1 + _NEAR_ROWS]
    below = below[(below != grid.codes[row]).any(axis=1)]
    for cell, column in zip(grid.values[grid.codes[row]], grid.values[below.T], strict=True):
        if _is_word(cell):
            yield cell, column.tolist()


def _are_numbers(cells: list[object]) -> bool:
    present = [cell for cell in set(cells) if not _is_missing(cell)]
    return 2 * sum(map(is_value, present)) >= len(present) > 0


def _heads_numbers(grid: Grid, row: int) -> bool:
    return any(_are_numbers(column) for _, column in _words_and_columns(grid, row))


def _stands_out(grid: Grid, row: int) -> bool:
    """Whether a row's words differ in case or digits from the cells below, as id does from G01.

    One such word is enough in the first column or above labels. Above numbers it could stand for
    a missing one, so most words must differ.
    """

    def style(cell: object) -> tuple[bool, ...]:
        text = str(cell)
        return text.islower(), text.isupper(), is_value(cell), any(map(str.isdigit, text))

    first, differ = grid.cells(row)[0], []
    for word, column in _words_and_columns(grid, row):
        styles = {style(cell) for cell in column if not _is_missing(cell)}
        differ.append(style(word) not in styles)
        if styles and differ[-1] and (word == first or not _are_numbers(column)):
            return True
    return 2 * sum(differ) > len(differ)


def _repeats(grid: Grid, row: int) -> int:
    """The most times that a word of a row comes again in its column."""
    same = grid.codes[row + 1 : row + HEAD_ROWS] == grid.codes[row]
    repeats = same[~same.all(axis=1)].sum(axis=0)
    cells = grid.values[grid.codes[row]]
    return max((repeats[j] for j in np.flatnonzero(repeats) if _is_word(cells[j])), default=0)


def _starts_series(grid: Grid, row: int) -> bool:
    """Whether a word differs only in its digits from one just below, as G01 does from G02."""
    for word, column in _words_and_columns(grid, row):
        form, *forms_below = (re.sub(r"\d+", "0", str(cell)) for cell in [word, *column[:2]])
        if "0" in form and form in forms_below:
            return True
    return False
