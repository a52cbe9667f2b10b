"""Columns of cells take their types, such as numbers or dates. Each distinct cell is read once."""

import datetime
import re
from collections import defaultdict
from itertools import count, repeat

import numpy as np
import pandas as pd

from agcm.data.columns import objects
from agcm.data.io.cell_grid import Grid
from agcm.data.io.numerals import fitting_marks, forms, plain_numerals
from agcm.data.text import MISSING, WELL, DateOrder, parse_dates, to_duration
from agcm.errors import DataError, warn
from agcm.support.linalg import Array
from agcm.support.wording import show

# The kinds of cell. _NUMBER is a number in a workbook. The last five are numerals in text: "12",
# "1.5", "1,5", and "1.234" and "1,234", in which the mark could also separate thousands.
_KINDS = range(11)
_BLANK, _MISSING, _WORD, _DATE, _DURATION, _NUMBER = _KINDS[:6]
_WHOLE, _POINT, _COMMA, _UNSURE_POINT, _UNSURE_COMMA = _KINDS[6:]
# Zeros in front, or more than the 15 digits that a double is sure to hold.
_ID_LIKE = re.compile(r"[-+−]?[0０]\d|[-+−]?(\d[ ']?){16,}$")


def to_frame(
    names: list[str], body: Grid, delimiter: str | None, decimal: str | None, order: DateOrder
) -> pd.DataFrame:
    kinds, id_like = _classify(body.values)
    proven = [decimal] if decimal else _proven_marks(kinds[body.codes])
    # The separators that a column need not explain by itself. Semicolons suggest decimal commas,
    # so beside them the points of another column may well be those of IDs such as 1.1.
    trusted = ".," if decimal else "," if proven == [","] else "" if delimiter == ";" else "."
    columns = {}
    for name, codes in zip(names, body.codes.T, strict=True):
        positions, distinct = pd.factorize(codes)
        values, kind = body.values[distinct], kinds[distinct]
        misfits = values[kind == (_COMMA if decimal == "." else _POINT)] if decimal else []
        typed = _typed(name, values, kind, id_like[distinct].any(), proven, trusted, order)
        if len(misfits) and typed.dtype.kind in "iuf":
            warn(
                f"Column {show(name)} has numbers such as {show(misfits[0])} that do not fit "
                f"decimal={decimal!r}, and those are read with the other mark.",
                "Check that decimal= is right for this file.",
            )
        lost = body.values[distinct[(kind == _MISSING) & pd.isna(typed)]]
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


def _typed(
    name: str,
    values: Array,
    kinds: Array,
    id_like: bool,
    proven: list[str],
    trusted: str,
    order: DateOrder,
) -> Array | pd.api.extensions.ExtensionArray:
    """A column's distinct values, in their type. ``proven`` are the file's decimal marks."""
    counts = np.bincount(kinds, minlength=len(_KINDS)).tolist()
    present, missing = sum(counts[_WORD:]), kinds < _WORD
    if present and all(str(value).lower() in ("true", "false") for value in values[~missing]):
        truths = np.array([str(value).lower() == "true" for value in values])
        return pd.arrays.BooleanArray(truths, missing) if missing.any() else truths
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
        _rewrite_numerals(name, values, kinds, proven, trusted)
    if sum(counts[_NUMBER:]) == present and not id_like:
        numbers = pd.to_numeric(np.where(missing, np.nan, values))
        if not _are_ids(numbers[~missing], values[~missing], kinds[~missing]):
            return numbers
    values[missing if mostly_numbers and present > 4 else kinds == _BLANK] = np.nan
    typed = pd.Series(values) if counts[_NUMBER] else pd.Series(values.tolist())
    return typed.to_numpy() if typed.dtype == object else typed.array


def _rewrite_numerals(
    name: str, values: Array, kinds: Array, proven: list[str], trusted: str
) -> None:
    """Give a column's numerals a decimal point and no thousands separator, in place."""
    marks = {_WHOLE: ".", _POINT: ".", _COMMA: ","}
    for kind, separator in [(_UNSURE_POINT, "."), (_UNSURE_COMMA, ",")]:
        if kind in kinds:
            possible = proven if len(proven) == 1 else _proven_marks(kinds)
            if not proven and separator in trusted:
                possible = [separator]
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
        if (chosen := kinds == kind).any():
            values[chosen] = plain_numerals(values[chosen], mark)


def _are_ids(numbers: Array, values: Array, kinds: Array) -> bool:
    """Whether all are wells, such as 1E2, or two would be one number, as would 1.1 and 1.10."""
    if numbers.dtype.kind != "f" or len(numbers) == 0:
        return False
    wells = list(map(WELL.fullmatch, values)) if (kinds == _WHOLE).all() else [None]
    if all(wells) or len(pd.unique(numbers)) == len(numbers):
        return all(wells)
    is_long_integer = (np.abs(numbers) >= 2**53) & (kinds == _NUMBER)
    at_risk = any(wells) | is_long_integer | ((numbers != np.floor(numbers)) & (kinds != _NUMBER))
    return len(pd.unique(numbers[at_risk])) < len(set(values[at_risk]))


def _durations(values: Array) -> Array | pd.api.extensions.ExtensionArray:
    """A workbook's durations. Any other number or word among them is kept, for an error to show."""
    for i, value in enumerate(values):
        duration = datetime.timedelta(0) if value in (0, "0") else to_duration(value)
        values[i] = value if duration is None else duration
    are_durations = all(isinstance(value, datetime.timedelta) for value in values[pd.notna(values)])
    return pd.to_timedelta(values).array if are_durations else values
