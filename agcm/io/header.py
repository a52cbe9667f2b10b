"""Where the table is in a grid of cells: below any titles, and above any totals."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from statistics import mode
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.text import MISSING, parse_number
from agcm.errors import DataError, warn
from agcm.io.cell_grid import Grid
from agcm.io.numerals import is_numeral
from agcm.linalg import Array
from agcm.wording import count, listing, show

HEAD_ROWS = 200
_NEAR_ROWS = 10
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
    header = _find_header(grid, prose_lines)
    named = grid.row(header)
    columns = np.flatnonzero(np.bincount(grid.columns[grid.bounds[header] :]))
    block = grid.block(header, len(grid), columns)
    # Files that were joined repeat their header. A single column may just have its name as a value.
    is_data = (block[1:] != block[0]).any(axis=1) | (len(columns) == 1)
    rows, codes = header + 1 + np.flatnonzero(is_data), block[1:][is_data]
    if len(rows) == 0:
        raise DataError("There are column names but no rows of data.")
    end = _start_of_totals(grid, rows, codes)
    rows, codes = rows[:end], codes[:end]
    if delimiter is not None:
        _refuse_ragged(grid, header, rows, codes, columns, delimiter)
    kept = (block[0] > 0) | codes.any(axis=0)
    names = [str(named.get(column, f"Unnamed: {column}")) for column in columns[kept].tolist()]
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise DataError(f"Two columns are named {show(name)}.", "Rename one of them.")
    return Table(names, codes[:, kept], grid.values)


def _find_header(grid: Grid, prose_lines: Collection[int]) -> int:
    """The header is the first row that is not plainly a title."""
    widths = [_width(grid, row) for row in range(min(len(grid), HEAD_ROWS))]
    usual_width = mode(widths or [0])
    header = first = _first_wide_row(grid, np.array(widths), usual_width)
    for row in range(first + 1, min(first + _NEAR_ROWS, len(grid) - 1)):
        if all(_is_title(grid, above, row, prose_lines) for above in range(header, row)):
            header = row
    _refuse_second_header(grid, header, usual_width)
    cells = grid.cells(header)
    if any(map(_is_value, cells)) and not _could_be_names(grid, header):
        raise DataError(
            f"The first row of the table ({listing(cells)}) looks like data.",
            "Add a row of column names above it.",
        )
    if _is_in_doubt(grid, first, header, prose_lines):
        lost = f" That leaves out {count(header, 'row')} above it, which could be data too."
        warn(
            f"Line {grid.lines[header]} ({listing(cells)}) is taken for the column names, although "
            f"it could be a row of data.{lost if header else ''}",
            "Keep one table in the file, and start it with a row that names every column in words.",
        )
    return header


def _refuse_second_header(grid: Grid, header: int, usual_width: int) -> None:
    """Refuse to choose where the header could as well be a title above the real column names."""
    for row in range(header + 1, min(header + _NEAR_ROWS, len(grid) - 1)):
        widest_above = max(_width(grid, above) for above in range(header, row))
        cells = [cell for earlier in range(header, row + 1) for cell in grid.cells(earlier)]
        is_wider = widest_above < min(_width(grid, row), usual_width)
        heads_numbers = (
            grid.counts[row] >= max(2, *grid.counts[header:row])
            and row - header < len(grid) - row  # a table has no more titles than rows of data
            and not any(map(_is_value, cells))
            and not any(map(_is_missing, grid.cells(row)))
            and _words_above_numbers(grid, row) > 0
        )
        if (is_wider or heads_numbers) and _could_be_names(grid, row):
            raise DataError(
                f"The column names could be on line {grid.lines[header]} "
                f"({listing(grid.cells(header))}) or on line {grid.lines[row]} "
                f"({listing(grid.cells(row))}).",
                f"If they are on line {grid.lines[row]}, delete the lines above it. Otherwise give "
                "every column a name, and write NA for words that stand for missing numbers.",
            )


def _is_in_doubt(grid: Grid, first: int, header: int, prose_lines: Collection[int]) -> bool:
    """Whether the header, or the rows above it, could be data. ``first`` is the first wide row."""
    cells = grid.cells(header)
    titles = [row for row in range(header) if not _is_remark(grid, row, header, prose_lines)]
    # A title may give a year and a count. More numbers than that could be another table.
    if sum(_is_value(cell) for row in titles for cell in grid.cells(row)) > 2:
        return True
    if any(map(_is_value, cells)):
        is_unordered = header > 0 and len(_steps_up_or_down(cells)) > 1
        return is_unordered or any(row >= first for row in titles) or _blends_in(grid, header)
    if _words_above_numbers(grid, header) > 0:
        return any(_width(grid, row) >= grid.counts[header + 1] for row in titles if row >= first)
    return _similar_cells_below(grid, header) > 1 or any(grid.counts[row] > 1 for row in titles)


def _blends_in(grid: Grid, row: int) -> bool:
    """Whether a row's numbers are of the size of those below, and its words of their style."""

    def style(text: str) -> tuple[bool, ...]:
        return text.islower(), text.isupper(), is_numeral(text), bool(re.search(r"\d", text))

    cells = {j: cell for j, cell in grid.row(row).items() if not _is_missing(cell)}
    for column in grid.values[grid.block(row, row + 1 + _NEAR_ROWS, list(cells))].T:
        texts = [str(cell) for cell in column if not _is_missing(cell)]
        top, *below = (parse_number(text.replace(",", ".")) for text in texts)
        numbers = [number for number in below if number is not None and np.isfinite(number)]
        if top is not None and len(set(numbers)) > 1:
            mean = np.mean(numbers)  # a few rows can agree closely by chance, so allow a quarter
            if abs(top - mean) > max(4 * np.std(numbers, ddof=1), abs(mean) / 4):
                return False
        elif texts[1:] and style(texts[0]) not in map(style, texts[1:]):
            return False
    return True


def _first_wide_row(grid: Grid, widths: Array, usual_width: int) -> int:
    """The first row that lacks at most one of the cells that rows usually have."""
    wide = np.flatnonzero(widths >= max(2, usual_width - 1))
    is_one_column = len(wide) == 0 or (usual_width == 1 and 2 * len(wide) < len(widths) - wide[0])
    first = 0 if is_one_column else int(wide[0])
    if first >= len(grid) - 1 or (is_one_column and _is_spaced_table(grid)):
        raise DataError(
            "There is no table: it needs a row of column names and rows of data below it, "
            "separated by commas, semicolons or tabs."
        )
    return first


def _width(grid: Grid, row: int) -> int:
    """A row's filled cells, and one more for the empty corner that heads a column of row names."""
    start, start_below = grid.columns[grid.bounds[[row, min(row + 1, len(grid) - 1)]]]
    return int(grid.counts[row]) + int(start == start_below + 1)


def _is_spaced_table(grid: Grid) -> bool:
    """Whether what seems one column is several, with only spaces between them."""
    rows = [str(cell).split() for cell in grid.values[grid.codes[:HEAD_ROWS]]]
    return all(len(row) > 2 and any(map(is_numeral, row)) for row in rows[len(rows) // 2 :])


def _is_title(grid: Grid, row: int, header: int, prose_lines: Collection[int]) -> bool:
    """Whether a row nearly as wide as the table is a title, if a later one were the header."""
    cells, names, lines = grid.cells(row), grid.cells(header), grid.lines
    lengths_below = grid.lengths[header + 1 : header + 1 + _NEAR_ROWS]
    is_narrower = _width(grid, row) < min(_width(grid, header), lengths_below.max())
    is_remark = _is_remark(grid, row, header, prose_lines)
    is_set_apart = lines[header] - lines[header - 1] > lines[header + 1] - lines[header]
    if cells == names or (len(cells) > _width(grid, header) and not is_remark):
        return False
    if any(map(_is_missing, names)) and not (is_narrower or is_remark or is_set_apart):
        return False
    title_has_numbers = any(map(_is_value, cells)) and not (is_remark or is_set_apart)
    names_have_numbers = any(map(_is_value, names))
    if title_has_numbers and names_have_numbers:
        return False
    if (title_has_numbers or names_have_numbers) and not is_narrower:
        return False
    is_too_short_for_names = grid.lengths[row] < lengths_below.min() and not names_have_numbers
    # No one sign is enough: "Ann,absent" above "Bob,3" also has a word that heads numbers.
    signs = [
        is_narrower,
        is_narrower and (len(cells) == 1 or is_too_short_for_names),
        is_remark,
        is_set_apart,
        _steps_up_or_down(names) == {1},
    ]
    evidence = signs.count(True) + _words_above_numbers(grid, header)
    return evidence >= 2 and _could_be_names(grid, header)


def _is_remark(grid: Grid, row: int, header: int, prose_lines: Collection[int]) -> bool:
    """Whether a row is written like "# made by", "Study:" or "Growth, spring"."""
    first = str(grid.cells(row)[0])
    is_prose = grid.lines[row] in prose_lines and grid.lines[header] not in prose_lines
    return is_prose or first.endswith(":") or (first.startswith("#") and len(first) > 1)


def _is_value(cell: object) -> bool:
    return not isinstance(cell, str) or is_numeral(cell)


def _is_missing(cell: object) -> bool:
    return str(cell).lower() in MISSING


def _could_be_names(grid: Grid, row: int) -> bool:
    """Whether a row's cells differ, and are unlike those below. Some may be numbers: id, 8, 10."""
    cells = grid.cells(row)
    numbers = [cell for cell in cells if _is_value(cell)]
    has_repeats = len(set(numbers or cells)) < len(numbers or cells)
    return len(numbers) < len(cells) and not has_repeats and _similar_cells_below(grid, row) == 0


def _steps_up_or_down(cells: list[object]) -> set[int]:
    """1 if a row's numbers rise anywhere, and −1 if they fall. Times that name columns rise."""
    numbers = [float(str(cell)) for cell in cells if re.fullmatch(r"-?\d+\.?\d*", str(cell))]
    return {1 if after > before else -1 for before, after in pairwise(numbers)}


def _similar_cells_below(grid: Grid, row: int) -> int:
    """How much a row looks like the data below it, as a count of cells.

    A cell counts if it repeats the row's word in its column, or differs from it only in digits, as
    G02 does from G01. The result is the count in the column that has most.
    """
    cells = grid.row(row)
    block = grid.block(row, row + HEAD_ROWS, list(cells))
    below = block[1:][(block[1:] != block[0]).any(axis=1)]
    words = [j for j, cell in enumerate(cells.values()) if not _is_value(cell)]
    forms = np.frompyfunc(lambda cell: re.sub(r"\d+", "0", str(cell)), 1, 1)
    alike = forms(grid.values[below[:2, words]]) == forms(grid.values[block[0, words]])
    repeats = below[:, words] == block[0, words]
    return int(np.maximum(alike.sum(axis=0), repeats.sum(axis=0)).max(initial=0))


def _words_above_numbers(grid: Grid, row: int) -> int:
    """How many of a row's words head numbers and, if any do, IDs, dates or repeated labels."""
    cells = grid.row(row).items()
    words = {j: str(cell) for j, cell in cells if not (_is_value(cell) or _is_missing(cell))}
    columns = grid.values[grid.block(row + 1, row + 1 + _NEAR_ROWS, list(words))].T
    above_numbers = above_labels = 0
    for word, column in zip(words.values(), columns, strict=True):
        below = [cell for cell in column if not _is_missing(cell)]
        if 2 * sum(map(_is_value, below)) > len(below):
            above_numbers += 1
        elif below and not re.search(r"\d", word):
            have_digits = all(re.search(r"\d", str(cell)) for cell in below)
            above_labels += have_digits or 2 * len(set(below)) <= len(below)
    return above_numbers + above_labels if above_numbers else 0


def _start_of_totals(grid: Grid, rows: Array, codes: Array) -> int:
    """Rows of totals or means can end a table of numbers, and would be taken for subjects."""
    end = len(rows)
    for i in range(len(rows) - 1, 1, -1):
        column = np.flatnonzero(codes[i])[0]
        word = str(grid.values[codes[i, column]]).lower().removesuffix(":")
        if word not in _TOTALS + _SPREADS or codes[i, column] in codes[:i, column]:
            break
        if word in _TOTALS and any(map(_is_value, grid.values[codes[:HEAD_ROWS]].flat)):
            end = i
    if end < len(rows):
        warn(
            f"The rows from line {grid.lines[rows[end]]} on hold totals or means, and are left "
            "out.",
            "If they are subjects, give them other labels.",
        )
    return end


def _refuse_ragged(
    grid: Grid, header: int, rows: Array, codes: Array, columns: Array, delimiter: str
) -> None:
    def describe(row: int, expected: int) -> str:
        cells = grid.row(row)
        written = [cells.get(column, "") for column in range(grid.lengths[row])]
        return (
            f"Line {grid.lines[row]} has {count(len(written), 'cell')} ({listing(written)}), but "
            f"the header has {expected}"
        )

    lengths, filled_lengths = grid.lengths[rows], grid.filled_lengths[rows]
    short = lengths < grid.filled_lengths[header]
    wrong_length = (filled_lengths > grid.lengths[header]) | (short & (grid.counts[rows] < 2))
    if wrong_length.any():
        raise DataError(
            f"{describe(rows[wrong_length.argmax()], grid.lengths[header])}.",
            f"Remove notes from below the table, and put any cell that holds {show(delimiter)} in "
            "quotation marks.",
        )
    # Some programs drop the empty cells at the end of every line. If other lines keep theirs, a
    # short line has lost a cell, which could be any.
    keeps_empty_ends = (filled_lengths < lengths).any()
    if short.any() and (keeps_empty_ends or _shifted(codes, lengths, columns, short)):
        raise DataError(
            f"{describe(rows[short.argmax()], grid.filled_lengths[header])}, so it is not clear "
            "which are missing.",
            f"Mark each empty cell with its {show(delimiter)}.",
        )


def _shifted(codes: Array, lengths: Array, columns: Array, short: Array) -> bool:
    """Whether a short line has a new value in a column that otherwise has a few set values."""
    full = lengths == lengths.max()
    for column, cells in zip(columns, codes.T, strict=True):
        positions, distinct = pd.factorize(cells, size_hint=1024)
        uses = np.bincount(positions[full], minlength=len(distinct))
        # Good and Turing: new values come about as often as values that were seen only once.
        expected_new = short.sum() * (uses == 1).sum() / full.sum()
        has_set_values = np.count_nonzero(uses) <= len(codes) / 4 and expected_new < 1
        if has_set_values and not uses[positions[short & (lengths > column)]].all():
            return True
    return False
