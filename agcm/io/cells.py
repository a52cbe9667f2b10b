"""Columns of cells become numbers, dates, durations or text. Each distinct cell is read once."""

import datetime
import re
from collections import defaultdict
from itertools import count, repeat
from typing import TypeAlias

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.text import MISSING, DateOrder, parse_dates, to_duration
from agcm.errors import DataError, warn
from agcm.io.numerals import fitting_marks, forms, plain_numerals
from agcm.io.table_body import Table
from agcm.linalg import Array
from agcm.wording import show

# The kinds of cell. _NUMBER is a number in a workbook. The last five are numerals in text: "12",
# "1.5", "1,5", and "1.234" and "1,234", in which the mark could also separate thousands.
_KINDS = range(11)
_BLANK, _MISSING, _WORD, _DATE, _DURATION, _NUMBER = _KINDS[:6]
_WHOLE, _POINT, _COMMA, _UNSURE_POINT, _UNSURE_COMMA = _KINDS[6:]
# The decimal mark of a file that shows no sign of decimal commas.
_IMPLIED_POINT = "implied ."
# Zeros in front, or more than the 15 digits that a double is sure to hold.
_ID_LIKE = re.compile(r"[-+−]?[0０]\d|[-+−]?(\d[ ']?){16,}$")
# Plate 10, well E1. Programs write an exponent with a sign, or after a decimal point.
_WELL = re.compile(r"\d+[eE]\d+")

Column: TypeAlias = Array | pd.api.extensions.ExtensionArray


def to_frame(
    table: Table, delimiter: str | None, decimal: str | None, order: DateOrder
) -> pd.DataFrame:
    kinds, id_like = _classify(table.values)
    file_mark = decimal or _file_mark(kinds[table.codes], delimiter)
    # The separators that a column need not explain by itself. Semicolons suggest decimal commas,
    # so beside them the points of another column may well be those of IDs such as 1.1.
    trusted = ".," if decimal else "," if file_mark == "," else "" if delimiter == ";" else "."
    columns = {}
    for name, codes in zip(table.names, table.codes.T, strict=True):
        positions, distinct = pd.factorize(codes)
        values, kind = table.values[distinct], kinds[distinct]
        misfits = values[kind == (_COMMA if decimal == "." else _POINT)] if decimal else []
        typed = _typed(name, values, kind, id_like[distinct].any(), file_mark, trusted, order)
        if len(misfits) and typed.dtype.kind in "iuf":
            warn(
                f"Column {show(name)} has numbers such as {show(misfits[0])} that do not fit "
                f"decimal={decimal!r}, and those are read with the other mark.",
                "Check that decimal= is right for this file.",
            )
        lost = table.values[distinct[(kind == _MISSING) & pd.isna(typed)]]
        if typed.dtype.kind != "M" and (nones := [text for text in lost if text.lower() == "none"]):
            warn(
                f"Column {show(name)} has {show(nones[0])}, which is read as a missing value, "
                "although it could mean zero.",
                "Write 0 for zero, or NA for a missing value.",
            )
        columns[name] = typed.take(positions)
    return pd.DataFrame(columns)


def _classify(values: Array) -> tuple[Array, Array]:
    """Each value's kind, and whether it is a numeral that a number would not keep, such as 007."""
    is_text = np.fromiter(map(isinstance, values, repeat(str)), bool)
    distinct_forms: dict[str, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(distinct_forms.__getitem__, forms(values[is_text])), np.int32)
    kinds, id_like = np.zeros(len(values), np.int8), np.zeros(len(values), bool)
    kinds[is_text] = np.array([_text_kind(form) for form in distinct_forms])[codes]
    kinds[~is_text] = list(map(_stored_kind, values[~is_text]))
    id_like[is_text] = np.array([bool(_ID_LIKE.match(form)) for form in distinct_forms])[codes]
    return kinds, id_like


def _text_kind(text: str) -> int:
    if text.lower() in MISSING:
        return _MISSING if text else _BLANK
    marks = fitting_marks(text)
    if len(marks) < 2:
        return {"": _WORD, ".": _POINT, ",": _COMMA}[marks]
    return _UNSURE_COMMA if "," in text else _UNSURE_POINT if "." in text else _WHOLE


def _stored_kind(value: object) -> int:
    if isinstance(value, datetime.date):
        return _DATE
    return _DURATION if isinstance(value, datetime.timedelta | datetime.time) else _NUMBER


def _proven_marks(kinds: Array) -> list[str]:
    return [mark for mark, kind in [(".", _POINT), (",", _COMMA)] if (kinds == kind).any()]


def _file_mark(kinds: Array, delimiter: str | None) -> str | None:
    """The file's decimal mark, if its numbers prove one or its delimiter implies one."""
    if proven := _proven_marks(kinds):
        return proven[0] if len(proven) == 1 else None
    return None if delimiter == ";" else _IMPLIED_POINT


def _typed(
    name: str,
    values: Array,
    kinds: Array,
    id_like: bool,
    file_mark: str | None,
    trusted: str,
    order: DateOrder,
) -> Column:
    """A column's distinct values, in their type. ``file_mark`` is the usual decimal mark."""
    counts = np.bincount(kinds, minlength=len(_KINDS)).tolist()
    present, missing = sum(counts[_WORD:]), kinds < _WORD
    if present and counts[_WORD] + counts[_DATE] == present:
        is_word = kinds == _WORD
        dates = parse_dates(values[is_word], name, order) if counts[_WORD] else []
        if dates is not None:
            values[is_word], values[missing] = list(dates), None
            return pd.to_datetime(values).array
    if counts[_DURATION]:
        return _durations(np.where(missing, np.nan, values))
    # Numerals are rewritten even if a word keeps the column as text, so that a model's error
    # about this column shows that word alone.
    mostly_numbers = sum(counts[_DATE:]) > present / 2
    if mostly_numbers:
        _rewrite_numerals(name, values, kinds, counts, file_mark, trusted)
    if sum(counts[_NUMBER:]) == present and not id_like:
        numbers = pd.to_numeric(np.where(missing, np.nan, values))
        if not _merges(numbers[~missing], values[~missing], kinds[~missing]):
            return numbers
    values[missing if mostly_numbers and present > 4 else kinds == _BLANK] = np.nan
    typed = pd.Series(values) if counts[_NUMBER] else pd.Series(values.tolist())
    return typed.to_numpy() if typed.dtype == object else typed.array


def _rewrite_numerals(
    name: str, values: Array, kinds: Array, counts: list[int], file_mark: str | None, trusted: str
) -> None:
    """Give a column's numerals a decimal point and no thousands separator, in place."""
    marks = {_WHOLE: ".", _POINT: ".", _COMMA: ","}
    for kind, separator in [(_UNSURE_POINT, "."), (_UNSURE_COMMA, ",")]:
        if counts[kind]:
            possible = [file_mark] if file_mark in (".", ",") else _proven_marks(kinds)
            if not possible and file_mark == _IMPLIED_POINT and separator == ".":
                possible = ["."]
            text = values[kinds == kind][0]
            doubt = (
                f"Column {show(name)} has {show(text)}, which is ambiguous: {show(separator)} "
                "could be a decimal mark or a thousands separator."
            )
            if len(possible) != 1:
                raise DataError(
                    doubt,
                    "Save the file without thousands separators, or read it with "
                    "agcm.read_table(path, decimal='.') or decimal=','.",
                )
            mark = marks[kind] = possible[0]
            proofs = values[kinds == (_POINT if mark == "." else _COMMA)]
            if separator not in trusted and not any(separator in proof for proof in proofs):
                warn(
                    f"{doubt} It is read as {plain_numerals(objects([text]), mark)[0]}.",
                    f"If that is right, confirm it with decimal={mark!r}. If not, correct such "
                    "cells, or give the other mark if the whole column uses it.",
                )
    for kind, mark in marks.items():
        if counts[kind]:
            chosen = kinds == kind
            values[chosen] = plain_numerals(values[chosen], mark)


def _merges(numbers: Array, values: Array, kinds: Array) -> bool:
    """Whether two values became one number, as do the IDs 1.1 and 1.10, or 1E2 and 10E1."""
    if numbers.dtype.kind != "f" or len(pd.unique(numbers)) == len(numbers):
        return False
    if all(_WELL.fullmatch(str(value)) for value in values):
        return True
    is_long_integer = (np.abs(numbers) >= 2**53) & (kinds == _NUMBER)
    at_risk = is_long_integer | ((numbers != np.floor(numbers)) & (kinds != _NUMBER))
    return len(pd.unique(numbers[at_risk])) < len(set(values[at_risk]))


def _durations(values: Array) -> Column:
    """A workbook's durations. Any other number or word among them is kept, for an error to show."""

    def read(value: object) -> object:
        if pd.isna(value):
            return None
        duration = datetime.timedelta(0) if value in (0, "0") else to_duration(value)
        return value if duration is None else duration

    durations = list(map(read, values))
    if all(isinstance(value, datetime.timedelta | None) for value in durations):
        return pd.to_timedelta(durations).array
    return objects(durations)
