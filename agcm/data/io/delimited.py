"""Delimited text becomes a grid of cells: its delimiter, and its quotation marks."""

import io
import re
from collections import Counter
from itertools import dropwhile, islice

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.io.cell_grid import Grid, make_grid
from agcm.data.io.decoding import decode
from agcm.data.io.header import HEAD_ROWS
from agcm.data.io.numerals import is_numeral
from agcm.data.io.table_body import find_table
from agcm.data.text import clean
from agcm.errors import DataError
from agcm.support.linalg import Array

_DELIMITERS = "\t;,|"
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_QUOTED_CELL = re.compile(rf"(?<![^\n{_DELIMITERS}]) *{_QUOTED}(?= *(?:[\n{_DELIMITERS}]|$))")
# Excel's way to name the delimiter: a first line such as sep=;
_HINT = re.compile(r'(?i)[ "]*sep=([\t!#-~])[ "]*(?=\n)')
_SAMPLE_CHARACTERS = 1_000_000
_ROW_END = 1
# Added to every text. It closes a quotation mark that is still open, and cannot open one.
_LAST_LINE = b'\nend"\n'


def read_delimited(content: bytes, encoding: str | None) -> tuple[list[str], Grid, str]:
    """The names and the data of a text file, and its delimiter."""
    text = decode(content, encoding)
    if hint := _HINT.match(text):
        text = text[hint.end() :]
    delimiter = hint[1] if hint else _find_delimiter(text)
    head = enumerate(islice(re.finditer(r".*\n?", text), HEAD_ROWS), 1)
    prose_lines = {number for number, line in head if f"{delimiter} " in line[0]}
    return *find_table(_grid(text, delimiter), delimiter, prose_lines), delimiter


def _parse(text: str, delimiter: str) -> tuple[Array, Array]:
    """Each cell's position among the distinct cells, and those. They start with "" and "\\n".

    pandas pads short rows, which would hide a lost cell. So it is asked for a single column, in
    which the delimiter ends each entry and the end of a line is an entry too.
    """
    line_end = f"{delimiter}\n{delimiter}".encode()
    positions, cells, offset = [], [objects(["", "\n"])], 2
    with pd.read_csv(
        io.BytesIO((text.encode() + _LAST_LINE).replace(b"\n", line_end)),
        sep="\0",  # no decoded text has this
        lineterminator=delimiter,
        names=["cell"],
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        chunksize=100_000,  # so that no more cells than these are ever held as text
    ) as chunks:
        for chunk_codes, chunk_cells in (pd.factorize(part["cell"].to_numpy()) for part in chunks):
            positions.append(chunk_codes.astype(np.int32) + offset)
            cells.append(chunk_cells)
            offset += len(chunk_cells)
    codes, distinct = pd.factorize(np.concatenate(cells))
    return codes.astype(np.int32)[np.concatenate(positions)], distinct


def _grid(text: str, delimiter: str) -> Grid:
    codes, cells = _parse(text, delimiter)
    row_ends = np.flatnonzero(codes == _ROW_END).astype(np.int32)
    lengths = np.diff(row_ends, prepend=np.int32(-1)) - 1
    last_lines = np.arange(1, len(lengths) + 1, dtype=np.int32)
    if len(lengths) < text.count("\n") + _LAST_LINE.count(b"\n"):  # some rows have several lines
        line_ends = np.array([cell.count("\n") for cell in cells])
        last_lines = line_ends[codes].cumsum()[row_ends]
        _check_quotes(text.split("\n"), last_lines, lengths, delimiter)
        cells = objects([cell.replace(f"{delimiter}\n{delimiter}", "\n") for cell in cells])
    codes, values = codes[codes != _ROW_END], np.fromiter(map(clean, cells), object, len(cells))
    if (values != cells)[_ROW_END + 1 :].any():  # trimming may have made two cells the same
        merged, values = pd.factorize(values)
        codes = merged.astype(np.int32)[codes]
    first_lines = np.insert(last_lines[:-1], 0, 0) + 1
    return make_grid(values, codes[:-1], first_lines[:-1], lengths[:-1])  # without _LAST_LINE


def _check_quotes(lines: list[str], last_lines: Array, lengths: Array, delimiter: str) -> None:
    """Refuse a row of several lines, unless it has a quoted note and no stray quotation mark."""
    d = re.escape(delimiter)
    cell = rf'(?: *{_QUOTED}[^\S\n{d}]*| *(?:[^" \n{d}][^\n{d}]*)?)'
    well_quoted = re.compile(rf"{cell}(?:{d}{cell})*")
    spans = np.diff(last_lines, prepend=0)
    for row in np.flatnonzero(spans > 1):
        start = last_lines[row] - spans[row]
        spanned = lines[start : last_lines[row]]
        damage = f"Line {start + 1} is damaged (a quotation mark is never closed"
        if not well_quoted.fullmatch("\n".join(spanned)):
            raise DataError(f"{damage}).", "Correct it.")
        if _look_like_rows(spanned, lengths[row], delimiter):
            raise DataError(f"{damage}, and takes in the rows below).", "Correct it.")


def _look_like_rows(lines: list[str], width: int, delimiter: str) -> bool:
    """Whether lines are rows of data between two stray quotation marks, and not one long note."""
    rows = [line.replace('"', "").split(delimiter) for line in lines if line.strip()]
    if any(len(row) != width for row in rows):
        return False
    numerals = [[is_numeral(cell.strip()) for cell in row] for row in rows]
    are_alike = all(map(any, numerals)) and numerals.count(numerals[0]) > max(1, len(rows) / 2)
    return are_alike or sum(line.rstrip().endswith(f'{delimiter}"') for line in lines) == 2


def _find_delimiter(text: str) -> str:
    filled_lines = re.finditer(r"(?m)^.*\S.*\n?", text[:_SAMPLE_CHARACTERS])
    sample = "".join(line[0] for line in islice(filled_lines, HEAD_ROWS))
    lines = _QUOTED_CELL.sub('""', sample).removesuffix("\n").split("\n")
    scores = {candidate: _regularity(lines, candidate) for candidate in _DELIMITERS}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many lines have the same number of this delimiter, one or more."""
    below_titles = list(dropwhile(lambda n: n == 0, (line.count(delimiter) for line in lines)))
    counts = Counter(n for n in below_titles if n > 0)
    if counts.total() <= max(1, len(below_titles) / 2) and len(below_titles) < len(lines):
        return 0  # a few cells of a single column hold this character
    if delimiter != "," and counts.total() > len(lines) / 2:
        return counts.total()  # unlike commas, these are rare inside cells, so ragged lines count
    return max(counts.values(), default=0)
