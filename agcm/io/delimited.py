"""Delimited text becomes a grid of cells: its delimiter, and its quotation marks."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, dropwhile, islice

from agcm.errors import DataError
from agcm.io.cell_grid import Grid
from agcm.io.decoding import decode
from agcm.io.header import HEAD_ROWS, Table, find_table
from agcm.io.numerals import is_numeral

_DELIMITERS = "\t;,|"
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_QUOTED_CELL = re.compile(rf"(?<![^\n{_DELIMITERS}]) *{_QUOTED}(?= *(?:[\n{_DELIMITERS}]|$))")
# Excel's way to name the delimiter: a first line such as sep=;
_HINT = re.compile(rb'(?i)[ "]*sep=([\t!#-~])[ "]*(?=[\r\n])')
_SAMPLE_CHARACTERS = 100_000


def read_delimited(content: bytes, encoding: str | None) -> tuple[Table, str]:
    """The table in a text file, and its delimiter."""
    text = decode(content, encoding).encode()
    if hint := _HINT.match(text):
        delimiter, text = hint[1].decode(), text[hint.end() :]
    else:
        delimiter = _find_delimiter(_lines(text))
    head = enumerate(islice(_lines(text), HEAD_ROWS), 1)
    sentences = {number for number, line in head if f"{delimiter} " in line}
    return find_table(Grid.of(_rows(text, delimiter)), delimiter, sentences), delimiter


def _lines(text: bytes) -> Iterator[str]:
    """The lines of UTF-8 text, one at a time, whatever ends them."""
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _rows(text: bytes, delimiter: str) -> Iterator[list[str]]:
    """The cells of each line. A row of several lines stands at its first."""
    d = re.escape(delimiter)
    cell = rf'(?: *{_QUOTED}[^\S\n{d}]*| *(?:[^" \n{d}][^\n{d}]*)?)'
    well_quoted = re.compile(rf"{cell}(?:{d}{cell})*\n?")
    # Not strict, or padding after a closing quote would count as damage. The added line makes
    # a quotation mark that is still open at the end span two lines, like any other.
    reader = csv.reader(chain(_lines(text), ["\n"]), delimiter=delimiter, skipinitialspace=True)
    done = 0
    second_pass, passed = _lines(text), 0  # to look again at rows of several lines
    try:
        for row in reader:
            yield row
            if reader.line_num > done + 1:
                spanned = list(islice(second_pass, done - passed, reader.line_num - passed))
                passed = reader.line_num
                if not well_quoted.fullmatch("".join(spanned)):
                    raise csv.Error("a quotation mark is never closed")
                if _look_like_rows(spanned, len(row), delimiter):
                    raise csv.Error("a quotation mark is never closed, and takes in the rows below")
                yield from ([] for _ in spanned[1:])
            done = reader.line_num
    except csv.Error as error:
        too_long = f"a quotation mark is never closed, or a cell passes {csv.field_size_limit():,}"
        reason = f"{too_long} characters" if "field limit" in str(error) else error
        raise DataError(f"Line {done + 1} is damaged ({reason}).", "Correct it.") from None


def _look_like_rows(lines: list[str], width: int, delimiter: str) -> bool:
    """Tell a note of several lines from rows between two stray quotation marks, or ditto marks."""
    rows = [line.replace('"', "").split(delimiter) for line in lines if line.strip()]
    if any(len(row) != width for row in rows):
        return False
    numerals = [[is_numeral(cell.strip()) for cell in row] for row in rows]
    are_alike = all(map(any, numerals)) and numerals.count(numerals[0]) > max(1, len(rows) / 2)
    return are_alike or sum(line.rstrip().endswith(f'{delimiter}"') for line in lines) == 2


def _find_delimiter(all_lines: Iterator[str]) -> str:
    def without_notes(cell: re.Match[str]) -> str:
        return '""' if "\n" in cell[0] else cell[0]

    sample = ""
    for number, line in enumerate(filter(str.strip, all_lines)):
        if number == HEAD_ROWS or (number > 10 and len(sample) > _SAMPLE_CHARACTERS):
            break
        sample += line
    lines = io.StringIO(_QUOTED_CELL.sub(without_notes, sample)).readlines()
    scores = {candidate: _regularity(lines, candidate) for candidate in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many lines split into the same number of cells, two or more."""
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        below_titles = list(dropwhile(lambda width: width < 2, map(len, rows)))
    except csv.Error:
        return 0
    widths = Counter(width for width in below_titles if width > 1)
    if widths.total() <= max(1, len(below_titles) / 2) and len(below_titles) < len(lines):
        return 0  # a few cells of a single column hold this character
    if delimiter != "," and widths.total() > len(lines) / 2:
        return widths.total()  # unlike commas, these are rare inside cells, so ragged lines count
    return max(widths.values(), default=0)
