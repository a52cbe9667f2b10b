"""A grid of cells from a file becomes a typed DataFrame."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.text import MISSING, DateOrder, clean, is_zero_padded, parse_dates, parse_number
from agcm.errors import DataError, warn
from agcm.wording import listing, show

_SPACING = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_NUMERAL = {
    decimal: re.compile(
        r"[+\-\N{MINUS SIGN}]?"
        rf"([1-9]\d{{0,2}}([{grouping}{_SPACING}]\d{{3}})+|\d+|(?=\{decimal}\d))"
        rf"(\{decimal}\d*)?([eE][+-]?\d+)?"
    )
    for decimal, grouping in [(".", ","), (",", ".")]
}
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average", "median")
# These could be a subject's initials, so they count only below one of those.
_SPREADS = ("sd", "std", "stdev", "se", "sem", "n", "count", "min", "max")


def to_frame(
    rows: list[list[Any]], delimiter: str | None, decimal: str | None, dayfirst: bool | None
) -> pd.DataFrame:
    """Find the header among ``rows``, one for each line of the file, and type the columns."""
    trimmed = ([_trim(cell) for cell in row] for row in rows)
    lines = [(number, row) for number, row in enumerate(trimmed, 1) if _filled(row)]
    start = _find_header([row for _, row in lines])
    header = [str(cell) for cell in lines[start][1]]
    body = [(number, row) for number, row in lines[start + 1 :] if row != lines[start][1]]
    body = _without_totals(body)
    _refuse_ragged(header, body, delimiter)
    width = max(len(header), *(len(row) for _, row in body))
    cells = zip(*(row + [""] * (width - len(row)) for _, row in body), strict=True)
    columns = {}
    for position, column in enumerate(cells):
        name = header[position] if position < len(header) else ""
        if name in columns:
            raise DataError(f"Two columns are named {show(name)}.", "Rename one of them.")
        if name or _filled(column):
            columns[name or f"Unnamed: {position}"] = column
    distinct = {name: list(dict.fromkeys(column)) for name, column in columns.items()}
    marks = {name: _possible_marks(values) for name, values in distinct.items()}
    usual = decimal or _usual_mark(list(marks.values()), delimiter)
    typed = {}
    for name, column in columns.items():
        values = distinct[name]
        converted = _convert(name, values, marks[name], usual, dayfirst)
        position_of = {value: i for i, value in enumerate(values)}
        typed[name] = converted.take([position_of[cell] for cell in column]).array
    return pd.DataFrame(typed)


def _trim(cell: Any) -> Any:
    return "" if cell is None else clean(cell) if isinstance(cell, str) else cell


def _filled(row: Sequence[Any]) -> int:
    return len(row) - row.count("")


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _NUMERAL.values())


def _find_header(rows: list[list[Any]]) -> int:
    """The header is the last of the wide rows of words that the table starts with.

    Narrower rows above it are titles. So are wide ones, if words in every cell follow them.
    """
    head = rows[:200]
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


def _has_missing_mark(row: list[Any]) -> bool:
    return any(cell != "" and str(cell).lower() in MISSING for cell in row)


def _could_be_names(rows: list[list[Any]], position: int) -> bool:
    """Whether a row with numbers in it is a header, as in wide data: id, 8, 10, 12."""
    row, below = rows[position], rows[position + 1 :]
    numerals = [cell for cell in row if cell != "" and _is_value(cell)]
    words = [(j, cell) for j, cell in enumerate(row) if not _is_value(cell) and cell != ""]
    recurs = any(other[j : j + 1] == [cell] for j, cell in words for other in below)
    return bool(below) and bool(words) and not recurs and len(set(numerals)) == len(numerals)


def _without_totals(body: list[tuple[int, list[Any]]]) -> list[tuple[int, list[Any]]]:
    """Drop the rows of totals or means that end a sheet, lest they be taken for subjects."""
    end = len(body)
    for i in range(len(body) - 1, 1, -1):
        j, title = next((j, cell) for j, cell in enumerate(body[i][1]) if cell != "")
        word = str(title).lower().removesuffix(":")
        if word not in _TOTALS + _SPREADS or any(row[j : j + 1] == [title] for _, row in body[:i]):
            break
        end = i if word in _TOTALS else end
    if end < len(body):
        warn(
            f"The rows from line {body[end][0]} on hold totals or means, and are left out.",
            "If they are subjects, give them other labels.",
        )
    return body[:end]


def _refuse_ragged(
    header: list[str], body: list[tuple[int, list[Any]]], delimiter: str | None
) -> None:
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


def _shifted(short: list[tuple[int, list[Any]]], body: list[tuple[int, list[Any]]]) -> bool:
    """Whether a short line holds a value unlike any that full lines have in that column."""
    width = max(len(row) for _, row in body)
    seen = [set(column) for column in zip(*(r for _, r in body if len(r) == width), strict=True)]
    few = [len(values) <= len(body) / 4 for values in seen]
    return any(few[j] and cell not in seen[j] for _, row in short for j, cell in enumerate(row))


def _is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def _possible_marks(values: list[Any]) -> dict[str, set[str]]:
    """For each numeral that is text, the decimal marks under which it is well formed."""
    texts = (value for value in values if isinstance(value, str))
    marks = {text: {m for m, form in _NUMERAL.items() if form.fullmatch(text)} for text in texts}
    return {text: found for text, found in marks.items() if found}


def _proven(marks: dict[str, set[str]]) -> set[str]:
    return {mark for found in marks.values() if len(found) == 1 for mark in found}


def _usual_mark(marks: list[dict[str, set[str]]], delimiter: str | None) -> str | None:
    """The file's decimal mark, if its numbers prove one or its delimiter implies one."""
    proven = set().union(*map(_proven, marks))
    if proven:
        return proven.pop() if len(proven) == 1 else None
    return None if delimiter == ";" else "implied ."


def _convert(
    name: str,
    values: list[Any],
    marks: dict[str, set[str]],
    usual: str | None,
    dayfirst: bool | None,
) -> pd.Series:
    """The distinct cells of one column as numbers, as dates, or else as trimmed text."""
    present = [value for value in values if not _is_missing(value)]
    texts = [value for value in present if isinstance(value, str)]
    others = [value for value in present if not isinstance(value, str)]
    if all(isinstance(value, datetime.date) for value in others) and present:
        dates = parse_dates(texts, name, DateOrder(dayfirst)) if texts else []
        if dates is not None:
            date_of = dict(zip(texts, dates, strict=True)) | {value: value for value in others}
            return pd.Series(pd.to_datetime([date_of.get(value) for value in values]))
    # Beside a stray word the numerals are still rewritten, so that the error shows only the word.
    numeric = len(marks) + len(others) > len(present) / 2
    plain = {text: _plain_numeral(name, text, marks, usual) for text in marks} if numeric else {}
    cells = [plain.get(value, value) for value in values]
    if all(text in marks for text in texts) and not _are_identifiers(list(plain.values())):
        try:
            numbers = [None if _is_missing(cell) else cell for cell in cells]
            return pd.to_numeric(pd.Series(objects(numbers)))
        except (TypeError, ValueError):  # a spreadsheet's durations or clock times
            pass
    blank = _is_missing if numeric and len(present) > 4 else "".__eq__
    return pd.Series([np.nan if blank(cell) is True else cell for cell in cells])


def _plain_numeral(name: str, text: str, marks: dict[str, set[str]], usual: str | None) -> str:
    """A numeral with a decimal point and no thousands separator."""
    (mark, *rival) = marks[text]
    separator = "," if "," in text else "." if "." in text else ""
    if rival and separator:
        proven = _proven(marks) if usual is None or usual == "implied ." else {usual}
        if not proven and usual == "implied ." and separator == ".":
            proven = {"."}
        if len(proven) != 1:
            raise DataError(
                f"Column {show(name)} has {show(text)}, which is ambiguous: {show(separator)} "
                "could be a decimal mark or a thousands separator.",
                "Save the file without thousands separators, or read it with "
                "agcm.read_table(path, decimal='.') or decimal=','.",
            )
        (mark,) = proven
    grouping = "," if mark == "." else "."
    digits = text.translate({ord(c): None for c in grouping + _SPACING})
    digits = unicodedata.normalize("NFKC", digits)  # full-width digits
    return digits.replace(mark, ".").replace("\N{MINUS SIGN}", "-")


def _are_identifiers(numerals: list[str]) -> bool:
    """Whether reading numerals as numbers could merge them: 007 and 7, 1.1 and 1.10, long IDs."""
    if any(is_zero_padded(text) or (text.isdigit() and len(text) > 15) for text in numerals):
        return True
    fractions = [number for number in map(parse_number, set(numerals)) if number and number % 1]
    return len(set(fractions)) < len(fractions)
