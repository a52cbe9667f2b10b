"""Delimited text becomes a grid of cells: its encoding, its delimiter and its quotation marks."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter

from agcm.errors import DataError
from agcm.io.header import Row
from agcm.io.numerals import is_numeral

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;,|"
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_QUOTED_CELL = re.compile(rf"(?<![^\n{_DELIMITERS}]) *{_QUOTED}(?= *(?:[\n{_DELIMITERS}]|$))")
_SAMPLE_LINES = 200
# Binary files have these, and text with a stray NUL does not.
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def decode(content: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    head = content[:400]
    if not marked and head.count(0) > len(head) / 4:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
        before = text.partition("\0")[0]
        if "\n" in before and not _CONTROL.search(text):
            line = before.count("\n") + 1
            raise DataError(
                f"Line {line} is damaged (it holds a NUL character).",
                "Remove that character, or export the file again.",
            )
    raise DataError(
        "This is not text in UTF-8, UTF-16 or Windows-1252, nor an xlsx, SAS, Stata, SPSS or "
        "Parquet file.",
        "Save it as 'CSV UTF-8' or as .xlsx.",
    )


def split(text: str) -> tuple[list[Row], str]:
    """The cells of each line, and the delimiter. A row of several lines stands at its first."""
    lines = io.StringIO(text, newline=None).readlines()
    hint = lines[0].strip(' "\n').lower() if lines else ""
    if hint.startswith("sep=") and len(hint) == 5:  # Excel's way to name the delimiter
        delimiter, lines[0] = hint[4], "\n"
    else:
        delimiter = _find_delimiter(lines[:_SAMPLE_LINES])
    # Not strict: padding after a closing quote would count as damage.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for row in reader:
            spans = reader.line_num - len(rows)
            if spans > 1 or (row and row[-1].endswith("\n")):
                _check_quotes(lines[len(rows) : reader.line_num], len(row), delimiter)
            rows.append([*row])
            rows += [[]] * (spans - 1)
    except csv.Error as error:
        reason = "a quotation mark is never closed" if "field limit" in str(error) else error
        raise DataError(f"Line {len(rows) + 1} is damaged ({reason}).", "Correct it.") from None
    return rows, delimiter


def _check_quotes(lines: list[str], width: int, delimiter: str) -> None:
    """Tell a note of several lines from rows that a stray quotation mark has swallowed."""
    d = re.escape(delimiter)
    cell = rf'(?: *{_QUOTED}[^\S\n{d}]*| *(?:[^" \n{d}][^\n{d}]*)?)'
    if not re.fullmatch(rf"{cell}(?:{d}{cell})*\n?", "".join(lines)):
        raise csv.Error("a quotation mark is never closed")
    # A second stray mark closes the first, as ditto marks do. The lines then still look like rows.
    bare = [line.replace('"', "").split(delimiter) for line in lines if line.strip()]
    shapes = [[is_numeral(cell.strip()) for cell in row] for row in bare]
    numeric = [shape for shape in shapes if len(shape) == width and any(shape)]
    alike = sum(shape == shapes[0] for shape in numeric)
    if len(shapes) > 1 and len(numeric) == len(shapes) and alike > max(1, len(shapes) / 2):
        raise csv.Error("a quotation mark is never closed on it, and takes in the rows below")


def _find_delimiter(lines: list[str]) -> str:
    def without_notes(cell: re.Match[str]) -> str:
        return '""' if "\n" in cell[0] else cell[0]

    lines = io.StringIO(_QUOTED_CELL.sub(without_notes, "".join(lines))).readlines()
    return max(_DELIMITERS, key=lambda candidate: _regularity(lines, candidate))


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many lines split into the same number of cells, two or more."""
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    if delimiter != "," and widths.total() > len(lines) / 2:
        return widths.total()  # unlike commas, these are rare inside cells, so ragged lines count
    return max(widths.values(), default=0)
