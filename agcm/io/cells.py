"""Columns of cells become numbers, dates, durations or text. Each distinct cell is read once."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.text import MISSING, DateOrder, parse_dates, to_duration
from agcm.errors import warn
from agcm.io.header import Row
from agcm.io.numerals import (
    Marks,
    are_identifiers,
    plain_numerals,
    possible_marks,
    proven,
    usual_mark,
)
from agcm.linalg import Array
from agcm.wording import show


@dataclass(frozen=True, eq=False)
class Cells:
    """A column's distinct trimmed cells in order of appearance, and each row's place among them."""

    values: Row
    codes: Array

    @classmethod
    def of(cls, column: Row) -> Cells:
        position = {value: i for i, value in enumerate(dict.fromkeys(column))}
        return cls(list(position), np.fromiter(map(position.get, column), np.intp, len(column)))

    @cached_property
    def marks(self) -> Marks:
        return possible_marks(value for value in self.values if isinstance(value, str))


def to_frame(
    columns: Mapping[str, Row], delimiter: str | None, decimal: str | None, order: DateOrder
) -> pd.DataFrame:
    cells = {name: Cells.of(column) for name, column in columns.items()}
    usual = decimal or usual_mark((column.marks for column in cells.values()), delimiter)
    typed = {name: convert(name, column, usual, order) for name, column in cells.items()}
    for name, column in cells.items():
        warn_of_other_mark(name, column, typed[name], decimal)
    return pd.DataFrame(typed)


def convert(name: str, cells: Cells, usual: str | None, order: DateOrder) -> pd.Series:
    """One column, typed. ``usual`` is the decimal mark of the file."""
    typed = _typed(name, cells, usual, order)
    return pd.Series(typed.array.take(cells.codes), dtype=typed.dtype, copy=False)


def warn_of_other_mark(name: str, cells: Cells, typed: pd.Series, decimal: str | None) -> None:
    if decimal and typed.dtype.kind in "iuf" and proven(cells.marks) - {decimal}:
        text = next(text for text, fits in cells.marks.items() if decimal not in fits)
        warn(
            f"Column {show(name)} has numbers such as {show(text)} that do not fit "
            f"decimal={decimal!r}, and those are read with the other mark.",
            "Check that decimal= is right for this file.",
        )


def is_missing_mark(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in MISSING


def _typed(name: str, cells: Cells, usual: str | None, order: DateOrder) -> pd.Series:
    values = cells.values
    texts = [value for value in values if isinstance(value, str) and value.lower() not in MISSING]
    others = [value for value in values if not isinstance(value, str)]
    present = len(texts) + len(others)
    if present and all(isinstance(value, datetime.date) for value in others):
        dates = parse_dates(texts, name, order) if texts else []
        if dates is not None and len(texts) == len(values):
            return pd.Series(dates)
        if dates is not None:
            date_of = dict(zip(texts, dates, strict=True)) | {value: value for value in others}
            return pd.Series(pd.to_datetime([date_of.get(value) for value in values]))
    if any(isinstance(value, datetime.timedelta | datetime.time) for value in others):
        return _durations(values)
    # Beside a stray word the numerals are still rewritten, so that the error shows only the word.
    numeric = len(cells.marks) + len(others) > present / 2
    plain = plain_numerals(name, cells.marks, usual) if numeric else {}
    if plain:
        values = [plain.get(value, value) if isinstance(value, str) else value for value in values]
    all_numbers = len(cells.marks) == len(texts) and all(isinstance(v, int | float) for v in others)
    if all_numbers and not are_identifiers([plain.get(text, text) for text in texts]):
        numbers = [None if is_missing_mark(value) else value for value in values]
        return pd.to_numeric(pd.Series(objects(numbers)))
    if present == len(values):
        return pd.Series(values)
    blank = is_missing_mark if numeric and present > 4 else "".__eq__
    return pd.Series([np.nan if blank(value) is True else value for value in values])


def _durations(values: Row) -> pd.Series:
    """A workbook's durations. Any other number or word among them is kept, for an error to show."""

    def read(value: object) -> object:
        if is_missing_mark(value):
            return None
        duration = datetime.timedelta(0) if value in (0, "0") else to_duration(value)
        return value if duration is None else duration

    durations = list(map(read, values))
    if all(isinstance(value, datetime.timedelta | None) for value in durations):
        return pd.Series(pd.to_timedelta(durations))
    return pd.Series(objects(durations))
