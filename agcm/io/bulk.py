"""Regular delimited text, read by pandas' C parser, to the same frame as cell by cell.

pandas splits the lines and converts the plain numbers. A scan of the bytes checks what pandas
would let pass: that every line has every cell, and that no column of numerals is one of IDs. All
other columns go through `agcm.io.cells`, one distinct value at a time. Where the two ways could
differ at all, this one gives up.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd

from agcm.data.text import DateOrder, clean
from agcm.errors import held_warnings, warn
from agcm.io.cells import Cells, convert, is_missing_mark, warn_of_other_mark
from agcm.io.delimited import decode, split
from agcm.io.header import HEAD_ROWS, could_be_total, filled_lines, find_header, name_columns
from agcm.io.numerals import EXACT_DIGITS, IMPLIED_POINT, Marks, proven, usual_mark
from agcm.linalg import Array

_BLOCK_BYTES = 2**20
_HEAD_LINES = 5 * HEAD_ROWS
_LINE_END = re.compile(rb"\r\n?|\n")
_MISSING = ["", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "#N/A", "<NA>", "NULL", "null", "None"]
_NEWLINE, _QUOTE, _ZERO = b'\n"0'
_LEADING = np.isin(np.arange(256), list(b' \t\v\f"+-'))
_DIGIT = np.isin(np.arange(256), list(b"0123456789"))
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * size) for size in range(9)], np.uint64)
_SPREAD = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses nothing


class _Irregular(Exception):
    """The file has to be read cell by cell."""


@dataclass(frozen=True)
class _Body:
    """The lines below the header, which start at ``content[start]``."""

    content: bytes
    start: int
    delimiter: str
    width: int

    def blocks(self) -> Iterator[bytes]:
        """Whole lines, none of them empty, each ending in one line feed."""
        start = self.start
        while start < len(self.content):
            end = _LINE_END.search(self.content, start + _BLOCK_BYTES)
            stop = end.end() if end else len(self.content)
            block, start = self.content[start:stop], stop
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if not block.isascii():
                block = block.replace(codecs.BOM_UTF8, b"")
            while _has_empty_line(block):
                block = block.replace(b"\n\n", b"\n")
            if block := block.lstrip(b"\n"):
                yield block if block.endswith(b"\n") else block + b"\n"

    def parse(self, block: bytes, numbers: list[int], texts: list[int], mark: str) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(block),
            sep=self.delimiter,
            decimal=mark,
            names=range(self.width),
            usecols=numbers + texts,
            dtype=dict.fromkeys(texts, object),  # as "category", pandas 3.1 reads 007 as 7
            na_values=dict.fromkeys(numbers, _MISSING),
            keep_default_na=False,
            skipinitialspace=b" " in block,  # slower, even where there is none
            skip_blank_lines=False,
            low_memory=False,
        )

    def bounds(self, block: bytes) -> tuple[Array, Array]:
        """Where each cell starts and ends, as rows × columns."""
        data = np.frombuffer(block, np.uint8)
        parting = data == _NEWLINE
        lines = np.count_nonzero(parting)
        parting |= data == ord(self.delimiter)
        if _QUOTE in block:
            is_quote = data == _QUOTE
            quotes = np.flatnonzero(is_quote)
            outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
            if len(quotes) % 2 or not (parting[outside] | is_quote[outside]).all():
                raise _Irregular
            parting &= ~np.logical_xor.accumulate(is_quote)
        ends: Array = np.flatnonzero(parting)
        if len(ends) != lines * self.width:
            raise _Irregular
        starts = np.zeros_like(ends)
        np.add(ends[:-1], 1, out=starts[1:])
        starts, ends = starts.reshape(lines, -1), ends.reshape(lines, -1)
        if (data[ends[:, -1]] != _NEWLINE).any() or (ends - starts).max() > csv.field_size_limit():
            raise _Irregular
        return starts, ends


def _has_empty_line(block: bytes) -> bool:
    """Many times faster than searching the bytes for two line feeds."""
    ends = np.frombuffer(block, np.uint8) == _NEWLINE
    return bool((ends[1:] & ends[:-1]).any())


@dataclass
class _Numbers:
    """A column that pandas has read as numbers so far, with a hash of each one's spelling."""

    parts: list[Array] = field(default_factory=list)
    spellings: list[Array] = field(default_factory=list)

    def add(self, column: pd.Series, block: bytes, starts: Array, ends: Array) -> bool:
        """Take one block's numbers, unless any is one that `agcm.io.cells` might leave as text."""
        if column.dtype not in (np.int64, np.float64):
            return False
        values = column.to_numpy(copy=True)
        if ((values >= 10**EXACT_DIGITS) | (values <= -(10**EXACT_DIGITS))).any():
            return False
        data, first = np.frombuffer(block, np.uint8), starts.copy()
        rows = np.flatnonzero(_LEADING.take(data.take(first)))
        while len(rows := rows[first[rows] < ends[rows]]):
            first[rows] += 1
            rows = rows[_LEADING[data[first[rows]]]]
        zeros = np.flatnonzero(data.take(first) == _ZERO)
        if _DIGIT[data[first[zeros[first[zeros] < ends[zeros]]] + 1]].any():
            return False
        self.parts.append(values)
        if values.dtype.kind == "f":
            fractions = np.flatnonzero(np.floor(values) < values)
            self.spellings.append(_hash(block, starts[fractions], ends[fractions]))
        return True

    def values(self) -> Array | None:
        """The whole column, unless one fraction has two spellings, as the IDs 1.1 and 1.10 do."""
        values = np.concatenate(self.parts)
        self.parts.clear()
        if not self.spellings:
            return values
        spellings = np.concatenate(self.spellings)
        self.spellings.clear()
        fractions = values[np.floor(values) < values].view(np.uint64)
        return None if _has_two_spellings(fractions, spellings) else values


@dataclass
class _Texts:
    """A column of text: each block's distinct cells in order of appearance, and its rows' codes."""

    distinct: list[Array] = field(default_factory=list)
    codes: list[Array] = field(default_factory=list)

    def add(self, column: pd.Series) -> None:
        codes, found = pd.factorize(column.to_numpy(), size_hint=1024)
        self.codes.append(codes.astype(np.int32) + sum(map(len, self.distinct)))
        self.distinct.append(found)

    def cells(self) -> Cells:
        places, found = pd.factorize(np.concatenate(self.distinct))
        codes, written = places.astype(np.int32)[np.concatenate(self.codes)], found.tolist()
        trimmed: list[object] = list(map(clean, written))
        if trimmed == written:
            return Cells(trimmed, codes)
        merged = Cells.of(trimmed)
        return Cells(merged.values, merged.codes[codes])


def _hash(block: bytes, starts: Array, ends: Array) -> Array:
    """Of a cell's length and last eight bytes, in which any two spellings of a number differ."""
    words = np.ndarray(len(block) + 1, "<u8", bytes(8) + block, strides=(1,))
    lengths = ends - starts
    tails = words[ends] & _LAST_BYTES[np.minimum(lengths, 8)]
    return ((tails ^ (tails >> np.uint64(32))) * _SPREAD + lengths.astype(np.uint64)) * _SPREAD


def _has_two_spellings(keys: Array, spellings: Array) -> bool:
    """Each round settles one key in every slot of a table, at a fraction of a sort's cost.

    ``keys`` is overwritten.
    """
    while len(keys):
        keys *= _SPREAD
        bits = len(keys).bit_length()
        slots = (keys >> np.uint64(64 - bits)).astype(np.int32)
        table = np.empty(2**bits, np.int32)
        table[slots] = np.arange(len(keys), dtype=np.int32)
        holders = table.take(slots)
        del slots, table
        settled = keys.take(holders) == keys
        if (settled & (spellings.take(holders) != spellings)).any():
            return True
        keys, spellings = keys[~settled], spellings[~settled]
    return False


def read_regular(content: bytes, decimal: str | None, order: DateOrder) -> pd.DataFrame | None:
    """The table, or None if the text is irregular or holds an error, whose line is then wanted."""
    try:
        with held_warnings() as cautions:
            frame = _read(_as_utf8(content), decimal, order)
    except (_Irregular, ValueError, OverflowError):  # DataError and pandas' errors are ValueErrors
        return None
    for caution in cautions:
        warn(caution.cause, caution.advice)
    return frame


def _as_utf8(content: bytes) -> bytes:
    if b"\0" in content or content.endswith(b"\x1a"):
        return decode(content).encode()
    if not content.isascii():
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for start in range(0, len(content), _BLOCK_BYTES):
                decoder.decode(content[start : start + _BLOCK_BYTES])
            decoder.decode(b"", final=True)
        except UnicodeError:
            return decode(content).encode()
    return content


def _read(content: bytes, decimal: str | None, order: DateOrder) -> pd.DataFrame:
    body, header, sample = _read_head(content)
    seen = [cells.marks for cells in sample]
    mark = decimal or ("," if usual_mark(seen, body.delimiter) == "," else ".")
    mark = "." if mark == body.delimiter else mark
    numeric = [j for j, cells in enumerate(sample) if _looks_plain(cells, mark)]
    numbers, texts = _read_body(body, numeric, mark)

    def file_mark() -> str | None:
        marks: list[Marks] = [*(seen[j] for j in numbers), *(c.marks for c in texts.values())]
        return decimal or usual_mark(marks, body.delimiter)

    # pandas took 1.234 by ``mark``. That holds if the file, or else the column, bears the mark out.
    if file_mark() not in (mark, IMPLIED_POINT):
        floats = [j for j in numbers if numbers[j].dtype.kind == "f"]
        unproven = [j for j in floats if decimal or not proven(seen[j])]
        texts |= _read_texts(body, unproven)
        numbers = {j: values for j, values in numbers.items() if j not in unproven}
    _check_rows(header, numbers, texts)
    if any(not header[j] and np.isnan(values).all() for j, values in numbers.items()):
        raise _Irregular  # blanks would be no column, and NA an unnamed one
    filled = [j in numbers or texts[j].values != [""] for j in range(body.width)]
    usual, columns = file_mark(), {}
    for name, j in name_columns(header, filled).items():
        if j in numbers:
            columns[name] = numbers[j]
        else:
            columns[name] = convert(name, texts[j], usual, order)
            warn_of_other_mark(name, texts.pop(j), columns[name], decimal)
    return pd.DataFrame(columns, copy=False)


def _read_head(content: bytes) -> tuple[_Body, list[str], list[Cells]]:
    """The body, the header and the first cells of each column, from the first lines alone."""
    ends = [end.end() for end in islice(_LINE_END.finditer(content), _HEAD_LINES)]
    is_all = len(ends) < _HEAD_LINES
    rows, delimiter = split(
        (content if is_all else content[: ends[-1]]).decode("utf-8").replace("\ufeff", "")
    )
    lines = filled_lines(rows)
    if not (is_all or len(lines) > HEAD_ROWS) or delimiter not in "\t;,|":
        raise _Irregular
    position = find_header([row for _, row in lines])
    header, below = [str(cell) for cell in lines[position][1]], lines[position + 1 :]
    if not below or any(len(row) != len(header) for _, row in below):
        raise _Irregular
    sample = [Cells.of([row[j] for _, row in below]) for j in range(len(header))]
    return _Body(content, ends[below[0][0] - 2], delimiter, len(header)), header, sample


def _looks_plain(cells: Cells, mark: str) -> bool:
    present = [str(value) for value in cells.values if not is_missing_mark(value)]
    return cells.values != [""] and all(mark in cells.marks.get(text, ()) for text in present)


def _read_body(
    body: _Body, numeric: list[int], mark: str
) -> tuple[dict[int, Array], dict[int, Cells]]:
    """Every column by its position: as numbers if it is among ``numeric`` and proves plain."""
    plain = {j: _Numbers() for j in numeric}
    parts = {j: _Texts() for j in range(body.width) if j not in plain}
    for block in body.blocks():
        starts, ends = body.bounds(block)
        frame = body.parse(block, list(plain), list(parts), mark)
        if len(frame) != len(starts):
            raise _Irregular
        for j in parts:
            parts[j].add(frame[j])
        plain = {j: n for j, n in plain.items() if n.add(frame[j], block, starts[:, j], ends[:, j])}
    numbers = {j: values for j in list(plain) if (values := plain.pop(j).values()) is not None}
    texts = {j: parts.pop(j).cells() for j in list(parts)}
    return numbers, texts | _read_texts(body, [j for j in numeric if j not in numbers])


def _read_texts(body: _Body, columns: list[int]) -> dict[int, Cells]:
    texts = {j: _Texts() for j in columns}
    for block in body.blocks() if columns else []:
        frame = body.parse(block, [], columns, ".")
        for j, column in texts.items():
            column.add(frame[j])
    return {j: column.cells() for j, column in texts.items()}


def _check_rows(header: list[str], numbers: dict[int, Array], texts: dict[int, Cells]) -> None:
    """Give up if a row could be empty, the header again, or a total at the end."""

    def holds(cells: Cells, value: str) -> Array | bool:
        return cells.codes == cells.values.index(value) if value in cells.values else False

    empty: Array | bool = True
    repeated: Array | bool = bool(texts)
    for values in numbers.values():
        empty &= np.isnan(values)
    for j, cells in texts.items():
        empty &= holds(cells, "")
        repeated &= holds(cells, header[j])
    last = [
        texts[j].values[texts[j].codes[-1]] if j in texts else numbers[j][-1]
        for j in range(len(header))
    ]
    title = next((cell for cell in last if cell != "" and not pd.isna(cell)), "")
    if np.any(empty) or np.any(repeated) or could_be_total(title):
        raise _Irregular
