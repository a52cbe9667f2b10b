"""Where the table is in a grid of cells: below any titles, and above any totals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from agcm.data.text import MISSING, clean
from agcm.errors import DataError, warn
from agcm.io.numerals import is_numeral
from agcm.wording import listing, show

# Text from a delimited file; from a workbook also numbers, dates, durations and None.
Row = list[object]
Line = tuple[int, Row]

HEAD_ROWS = 200
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average", "median")
# These could be a subject's initials, so they count only below one of those.
_SPREADS = ("sd", "std", "stdev", "se", "sem", "n", "count", "min", "max")


def find_columns(rows: list[Row], delimiter: str | None) -> dict[str, Row]:
    """Each column's name and trimmed cells. ``rows`` has one for each line of the file."""
    lines = filled_lines(rows)
    start = find_header([row for _, row in lines])
    header = [str(cell) for cell in lines[start][1]]
    body = [(number, row) for number, row in lines[start + 1 :] if row != lines[start][1]]
    body = _without_totals(body)
    _refuse_ragged(header, body, delimiter)
    width = max(len(header), *(len(row) for _, row in body))
    cells = [[row[j] if j < len(row) else "" for _, row in body] for j in range(width)]
    names = name_columns(header, [_filled(column) > 0 for column in cells])
    return {name: cells[position] for name, position in names.items()}


def filled_lines(rows: list[Row]) -> list[Line]:
    """The rows that hold anything, trimmed, with their line numbers."""
    trimmed = ([_trim(cell) for cell in row] for row in rows)
    return [(number, row) for number, row in enumerate(trimmed, 1) if _filled(row)]


def name_columns(header: list[str], filled: list[bool]) -> dict[str, int]:
    """The position of each column that has a name or any value."""
    positions: dict[str, int] = {}
    for position, is_filled in enumerate(filled):
        name = header[position] if position < len(header) else ""
        if name or is_filled:
            name = name or f"Unnamed: {position}"
            if name in positions:
                raise DataError(f"Two columns are named {show(name)}.", "Rename one of them.")
            positions[name] = position
    return positions


def could_be_total(cell: object) -> bool:
    return _word(cell) in _TOTALS + _SPREADS


def _word(cell: object) -> str:
    return str(cell).lower().removesuffix(":")


def _trim(cell: object) -> object:
    return "" if cell is None else clean(cell) if isinstance(cell, str) else cell


def _filled(row: Sequence[object]) -> int:
    return len(row) - row.count("")


def _is_value(cell: object) -> bool:
    return not isinstance(cell, str) or is_numeral(cell)


def find_header(rows: list[Row]) -> int:
    """The header is the last of the wide rows of words that the table starts with.

    Narrower rows above it are titles. So are wide ones, if words in every cell follow them.
    """
    head = rows[:HEAD_ROWS]
    usual = Counter(map(_filled, head)).most_common(1)[0][0] if head else 0
    wide = [i for i, row in enumerate(head) if _filled(row) >= max(2, usual - (not row[0]))]
    if not wide or wide[0] == len(rows) - 1:
        raise DataError(
            "There is no table: it needs a row of column names and rows of data below it, "
            "separated by commas, semicolons or tabs."
        )
    worded = [i for i, row in enumerate(head[: wide[0] + 10]) if not any(map(_is_value, row))]
    first_data = next((i for i in wide if i not in worded), None)
    if first_data is None:
        return wide[0]
    above = [i for i in worded if i < first_data and _filled(head[i]) >= max(2, usual - 1)]
    if above and (first_data != wide[0] or not _could_be_names(head, first_data)):
        return max(above, key=lambda i: (_filled(head[i]), -_has_missing_mark(head[i]), i))
    if not _could_be_names(head, first_data):
        raise DataError(
            f"The first row of the table ({listing(head[first_data])}) looks like data.",
            "Add a row of column names above it.",
        )
    return first_data


def _has_missing_mark(row: Row) -> bool:
    return any(cell != "" and str(cell).lower() in MISSING for cell in row)


def _could_be_names(rows: list[Row], position: int) -> bool:
    """Whether a row with numbers in it is a header, as in wide data: id, 8, 10, 12."""
    row, below = rows[position], rows[position + 1 :]
    numerals = [cell for cell in row if cell != "" and _is_value(cell)]
    words = [(j, cell) for j, cell in enumerate(row) if not _is_value(cell) and cell != ""]
    recurs = any(other[j : j + 1] == [cell] for j, cell in words for other in below)
    return bool(below) and bool(words) and not recurs and len(set(numerals)) == len(numerals)


def _without_totals(body: list[Line]) -> list[Line]:
    """Drop the rows of totals or means that end a sheet, lest they be taken for subjects."""
    end = len(body)
    for i in range(len(body) - 1, 1, -1):
        j, title = next((j, cell) for j, cell in enumerate(body[i][1]) if cell != "")
        if not could_be_total(title) or any(row[j : j + 1] == [title] for _, row in body[:i]):
            break
        end = i if _word(title) in _TOTALS else end
    if end < len(body):
        warn(
            f"The rows from line {body[end][0]} on hold totals or means, and are left out.",
            "If they are subjects, give them other labels.",
        )
    return body[:end]


def _refuse_ragged(header: list[str], body: list[Line], delimiter: str | None) -> None:
    if not body:
        raise DataError("There are column names but no rows of data.")
    named = max(j for j, name in enumerate(header) if name) + 1
    for number, row in body:
        if _filled(row[len(header) :]) or (len(row) < named and _filled(row) < 2):
            raise DataError(
                f"Line {number} has {len(row)} cell{'s' * (len(row) > 1)} ({listing(row)}), but "
                f"the header has {len(header)}.",
                "Remove notes from below the table, and put any cell that holds "
                f"{show(delimiter)} in quotation marks.",
            )
    # A short line is safe only if its writer drops every empty last cell; else cells have shifted.
    short = [(number, row) for number, row in body if len(row) < named]
    if short and (any(row[-1] == "" for _, row in body) or _shifted(short, body)):
        number, row = short[0]
        raise DataError(
            f"Line {number} has {len(row)} cells ({listing(row)}), but the header has {named}, so "
            "it is not clear which are missing.",
            f"Mark each empty cell with its {show(delimiter)}.",
        )


def _shifted(short: list[Line], body: list[Line]) -> bool:
    """Whether a short line holds a value unlike any that full lines have in that column."""
    width = max(len(row) for _, row in body)
    seen = [set(column) for column in zip(*(r for _, r in body if len(r) == width), strict=True)]
    few = [len(values) <= len(body) / 4 for values in seen]
    return any(few[j] and cell not in seen[j] for _, row in short for j, cell in enumerate(row))
