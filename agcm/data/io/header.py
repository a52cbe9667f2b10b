"""Which row of a grid holds the column names.

1. Rows that are narrower than the table are titles, and the first other row is the header.
2. Rows just below it that only say more about the columns, such as their units, are left out.
3. A row of words gives way to a later one that heads numbers and is unlike the rows below it.
4. If the header or a row above it could be data, or a row below it could be names, that is said.
"""

import re
from collections.abc import Collection, Iterator
from functools import partial
from statistics import mode

import numpy as np

from agcm.data.io.cell_grid import Grid
from agcm.data.io.numerals import is_numeral
from agcm.data.text import MISSING, parse_number
from agcm.errors import DataError, warn
from agcm.support.wording import count

HEAD_ROWS = 200
_NEAR_ROWS = 10
_TIME_UNIT = "(sec|second|min|minute|hr|hour|day|wk|week|mo|month|yr|year)s?"
_UNIT = re.compile(
    rf"(?i){_TIME_UNIT}|[dhy]|[kcdmunp]?([glms]|mol)[23]?|[(\[].*[)\]]|.*[/%°^²³µμ$€£].*"
    r"|o\.?d\.?\d*|a\.?u\.?|r[fl]u|cfu|i?u|mmhg|bpm|pp[mb]|kcal|(gram|lb|oz|in|inche|point|unit)s?"
)


def find_header(grid: Grid, prose_lines: Collection[int]) -> tuple[int, int]:
    """The row of the names, and the first row of data."""
    widths = [_width(grid, row) for row in range(min(len(grid), HEAD_ROWS))]
    usual_width = mode(widths or [0])
    header = first = _first_wide_row(grid, widths, usual_width)
    body, near = first + 1, range(first + 1, min(first + _NEAR_ROWS, len(widths) - 1))
    remarks = {row for row in range(near.stop) if _is_remark(grid, row, first, prose_lines)}
    for row in near:
        above = [i for i in range(header, row) if widths[i] >= min(widths[row], usual_width)]
        if row == body and _describes_columns(grid, row, header, header in remarks):
            body += 1
        elif all(_gives_way(grid, i, row, i in remarks) for i in above):
            header, body = (row, row + 1) if _could_be_names(grid, row) else (header, body)
    if any(map(is_value, grid.cells(header))) and not _could_be_names(grid, header):
        raise DataError(
            f"Line {grid.quote(header)} is the first row as wide as the table, but looks like data."
            + (f" Line {grid.quote(header - 1)} does not name every column." if header else ""),
            "Start the file with one row that names every column, in place of any title or any "
            "two rows of names.",
        )
    doubts = [
        f"and line {grid.quote(row)} for data, although the first could be a title, or both names."
        for row in near
        if row >= body and row not in remarks and _is_rival(grid, row, header, header in remarks)
    ]
    could_be_data = body == header + 1 and _could_be_data(grid, header)
    if could_be_data or _could_lose_rows(grid, header, remarks):
        lost = f" That leaves out {count(header, 'row')} above it, which could be data too."
        doubts = [f"although it could be a row of data or units.{lost if header else ''}"]
    if doubts:
        warn(
            f"Line {grid.quote(header)} is taken for the column names, {doubts[0]}",
            "Start the file with one row that names every column in words, keep one table in it, "
            "and write NA for a missing number.",
        )
    for row in range(header + 1, body):
        warn(
            f"Line {grid.quote(row)} is left out, as a row of units or a second row of names.",
            "Delete it if that is right. If it is data, move it to the end.",
        )
    return header, body


def is_value(cell: object) -> bool:
    return not isinstance(cell, str) or is_numeral(cell)


def _is_word(cell: object) -> bool:
    return not (is_value(cell) or str(cell).lower() in MISSING)


def _width(grid: Grid, row: int) -> int:
    """A row's filled cells, and one more for the empty corner that heads a column of row names."""
    starts = (grid.codes[row : row + 2] > 0).argmax(axis=1)
    return int(np.count_nonzero(grid.codes[row])) + int(starts[0] == starts[-1] + 1)


def _is_remark(grid: Grid, row: int, first: int, prose_lines: Collection[int]) -> bool:
    """Whether a row is written like "# made by", "Study:", "Growth, spring" or "Plate,1,Run,2"."""
    cells = grid.cells(row)
    is_prose = grid.lines[row] in prose_lines and grid.lines[:20][-1] not in prose_lines
    has_settings = all(map(_is_word, cells[::2])) and any(map(is_value, cells[1::2]))
    return is_prose or (has_settings and row == first) or bool(re.match("#.|.*:$", str(cells[0])))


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


def _describes_columns(grid: Grid, row: int, header: int, is_remark: bool) -> bool:
    """Whether a row is neither data nor the names, as are ,,h,AU and ,,0,7,14 and h,AU."""
    names, codes, below = grid.cells(header), grid.codes[row], grid.codes[row + 1 :][:_NEAR_ROWS]
    own = set(grid.cells(row)) - {"-", *names}  # a name may be merged down into this row
    if any(map(is_value, own)):
        gaps = np.isin(codes[below.all(axis=0)], [0, *grid.codes[header]]).cumprod().sum()
        return len(own) > 1 and not any(map(_is_word, own)) and gaps > 1
    words = [(w, is_over) for w, _, is_over in _words_and_columns(grid, row) if w in own]
    units = [bool(_UNIT.fullmatch(word)) for word, is_over_numbers in words if is_over_numbers]
    if len(own) < below.any(axis=0).sum():  # with blanks or repeats, it cannot be the names
        fits = len(units) == len(words) or (any(units) and all(units))
    else:
        could_be_title = is_remark or grid.lines[row] > grid.lines[header] + 1
        fits = all(units) and len(units) >= min(2, len(names)) and not could_be_title
    is_under_names = grid.codes[header][codes > 0].all() and len(set(names)) == len(names)
    return fits and is_under_names and (bool(units) or "-" in grid.cells(row))


def _gives_way(grid: Grid, above: int, row: int, is_remark: bool) -> bool:
    """Whether a row as wide as the table is a title, because a later one is more like names."""
    title, names = grid.cells(above), grid.cells(row)
    if title == names or _width(grid, row) < 2 or (len(names) < len(title) and not is_remark):
        return False
    space_above, space_below = np.diff(grid.lines[row - 1 : row + 2])
    is_set_apart = space_above > space_below and _stands_out(grid, row)
    if (is_remark and is_set_apart) or (len(title) == 1 and _stands_out(grid, row)):
        return True
    can_be_title = is_remark or is_set_apart or not any(map(is_value, title))
    return can_be_title and len(set(names)) == len(names) and _heads_numbers(grid, row)


def _could_be_names(grid: Grid, row: int) -> bool:
    """Whether a row has words that are unlike those below. It may have numbers too: id, 8, 10."""
    cells, recurring = grid.cells(row), _recurring(grid, row)
    numbers = [cell for cell in cells if is_value(cell)]
    if not len(set(numbers)) == len(numbers) < len(cells) or cells[0] in recurring:
        return False
    return not recurring or (not numbers and _stands_out(grid, row))


def _could_be_data(grid: Grid, row: int) -> bool:
    """Numbers are sure to be names only if they rise, as times do, beside words that stand out."""
    is_plain = all(map(_is_word, grid.cells(row))) and not _recurring(grid, row)
    return not (is_plain or (_rises(grid, row) and _stands_out(grid, row)))


def _could_lose_rows(grid: Grid, header: int, remarks: set[int]) -> bool:
    """Whether the rows above the header could be the start of this table, or another table."""
    others = [row for row in range(header) if row not in remarks]
    numbers = sum(is_value(cell) for row in others for cell in grid.cells(row))  # a year, a count
    if numbers > 2 or any(_width(grid, row) >= _width(grid, header) for row in others):
        return True
    return any(_width(grid, row) > 1 for row in range(header)) and not _stands_out(grid, header)


def _is_rival(grid: Grid, row: int, header: int, is_remark: bool) -> bool:
    """Whether a row below the header is like names too, or is like ,0,7,14 or Day,0,7,14."""
    names, cells = grid.cells(header), grid.cells(row)
    is_below_title = is_remark or len(names) == 1
    if row == header + 1 and len(cells) > 1 and all(map(is_value, cells)):
        return _width(grid, row) > len(cells) and _rises(grid, row)  # an empty corner
    if len(cells) < 2 or cells == names or not _could_be_names(grid, row):
        return False
    if _stands_out(grid, row):
        has_times = re.match(rf"(?i)(time|{_TIME_UNIT})\b(?! *\d)", str(cells[0]))
        return is_below_title or bool(has_times) or _heads_numbers(grid, row)
    return is_below_title and all(map(_is_word, cells))


def _rises(grid: Grid, row: int) -> bool:
    parsed = (parse_number(str(c).replace(",", ".")) for c in grid.cells(row) if is_value(c))
    numbers = [number for number in parsed if number is not None]
    return numbers == sorted(set(numbers))


def _words_and_columns(grid: Grid, row: int) -> Iterator[tuple[str, set[object], bool]]:
    """Each word of a row, the words and values below it, and whether half or more are values."""
    below = grid.codes[row + 1 : row + 1 + _NEAR_ROWS]
    below = below[(below != grid.codes[row]).any(axis=1)]  # without repeats of the row
    for word, column in zip(grid.values[grid.codes[row]], grid.values[below.T], strict=True):
        if _is_word(word):
            cells = {cell for cell in column if str(cell).lower() not in MISSING}
            yield word, cells, 2 * sum(map(is_value, cells)) >= len(cells) > 0


def _heads_numbers(grid: Grid, row: int) -> bool:
    """Whether a row has only words, and one of them stands above numbers."""
    above_numbers = [is_over for _, _, is_over in _words_and_columns(grid, row)]
    return any(above_numbers) and len(above_numbers) == len(grid.cells(row))


def _stands_out(grid: Grid, row: int) -> bool:
    """Whether a row's words differ in case or digits from the cells below, as id does from G01.

    One such word is enough in the first column or above labels. Above numbers it could stand for
    a missing one, so most words must differ.
    """

    def style(cell: object) -> tuple[bool, ...]:
        text = str(cell)
        return text.islower(), text.isupper(), is_value(cell), any(map(str.isdigit, text))

    first, differ = grid.cells(row)[0], []
    for word, column, is_over_numbers in _words_and_columns(grid, row):
        differ.append(style(word) not in map(style, column))
        if column and differ[-1] and (word == first or not is_over_numbers):
            return True
    return 2 * sum(differ) > len(differ)


def _recurring(grid: Grid, row: int) -> list[str]:
    """The words of a row that come again below it, if only with other digits: G01 above G02."""
    words = _words_and_columns(grid, row)
    form = partial(re.sub, r"\d+", "0")
    return [word for word, column, _ in words if form(word) in map(form, map(str, column))]
