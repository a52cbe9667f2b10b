"""Any pandas column becomes one of two things: floats with NaN, or Labels.

Text is examined once per distinct value, so a long column costs one hashing pass.
"""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agcm.data.table import name_rows
from agcm.data.text import SPREADSHEET_ERRORS, are_ids, clean, parse_number
from agcm.data.value_labels import ValueLabel, labels_among, warn_of_codes
from agcm.errors import DataError, warn
from agcm.support.linalg import Array, one_of_each
from agcm.support.wording import listing, show

# A column of numbers with at most this many values may well be codes for groups.
MOST_CODES = 12

# What a user's data may have as a label or a column's name: text, a number, a date or a tuple.
Label: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Labels:
    """Categories: each row's position in ``levels``, or -1 where it is missing."""

    codes: Array
    levels: Array

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array | slice) -> Labels:
        return Labels(self.codes[rows], self.levels)

    def recode(self, new_codes: Array, levels: Array) -> Labels:
        """Move level i to ``new_codes[i]`` of ``levels``."""
        if len(levels) == len(new_codes) and (new_codes == np.arange(len(levels))).all():
            return Labels(self.codes, levels)
        lookup: Array = np.append(new_codes, [-1]).astype(code_type(len(levels)))
        return Labels(lookup[self.codes], levels)

    def without_unused(self) -> Labels:
        used = np.zeros(len(self.levels) + 1, bool)
        # The first rows of a long column usually have every level, which spares reading the rest.
        used[self.codes[:10_000]] = True
        if not used[:-1].all():
            used[self.codes[10_000:]] = True
        used = used[:-1]
        return self.recode(np.where(used, used.cumsum() - 1, -1), self.levels[used])


Values = Array | Labels
# The distinct values of a column, in whichever container pandas gives for its type.
Distinct: TypeAlias = Array | pd.Index | pd.api.extensions.ExtensionArray


def code_type(size: int) -> type:
    return np.int16 if size < 2**15 else np.int32


def objects(items: Collection[object]) -> Array:
    """A one-dimensional object array, even of tuples."""
    return np.fromiter(items, object, len(items))


def joined(parts: Sequence[Values]) -> Values:
    """End to end. Labels must have the same levels."""
    every = np.concatenate(list(map(as_array, parts)))
    return Labels(every, parts[0].levels) if isinstance(parts[0], Labels) else every


def as_array(values: Values) -> Array:
    """Numbers as they are, and labels as their codes."""
    return values.codes if isinstance(values, Labels) else values


def is_missing(values: Values) -> Array:
    return values.codes < 0 if isinstance(values, Labels) else np.isnan(values)


def distinct(column: pd.Series) -> tuple[Array, Distinct]:
    """Each row's position among the column's distinct values (-1 if missing), and those."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = Labels(column.array.codes, np.arange(len(column.dtype.categories))).without_unused()
        return used.codes, column.dtype.categories[used.levels]
    try:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        codes, found = pd.factorize(values, size_hint=1024)  # the default allocates for all rows
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {show(column.name)} holds lists or other containers.",
            "Give each cell one value.",
        ) from None
    return codes.astype(code_type(len(found))), found


def plain_label(value: Hashable) -> Hashable:
    """A label as plain Python: text trimmed, 1.0 as 1, and a blank as None."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return clean(str(value)) or None
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Series([value]).iloc[0]
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_labels(column: pd.Series) -> Labels:
    """Labels in a Categorical's order, and otherwise sorted, numerals by their value."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return _integer_labels(column.to_numpy())
    codes, found = distinct(column)
    labels = [plain_label(value) for value in (found if _is_temporal(found) else found.tolist())]
    if not SPREADSHEET_ERRORS.isdisjoint(labels):
        broken = np.array([label in SPREADSHEET_ERRORS for label in [*labels, None]])
        raise DataError(
            f"Column {show(column.name)} has the spreadsheet error {labels[broken.argmax()]} in "
            f"{name_rows(column.index, broken[codes])}.",
            "Correct those cells.",
        )
    kinds = set(map(type, labels)) - {type(None)}
    if len(kinds) > 1 and not kinds <= {int, float}:
        labels = [None if label is None else str(label) for label in labels]
    levels = [label for label in dict.fromkeys(labels) if label is not None]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels = _sorted(levels)
    if levels == labels:
        return Labels(codes, objects(levels))
    position = {level: i for i, level in enumerate(levels)}
    new_codes = np.array([position.get(label, -1) for label in labels], int)
    return Labels(codes, objects(labels)).recode(new_codes, objects(levels))


def _is_temporal(values: pd.Series | Distinct) -> bool:
    return values.dtype.kind in "mM"


def _sorted(levels: list[Hashable]) -> list[Hashable]:
    try:
        levels = sorted(levels)  # type: ignore[type-var]
    except TypeError:
        return sorted(levels, key=str)
    if all(isinstance(level, str) and pd.notna(parse_number(level)) for level in levels):
        return sorted(levels, key=lambda level: parse_number(str(level)) or 0.0)
    return levels


def _integer_labels(values: Array) -> Labels:
    if (values[1:] >= values[:-1]).all():
        first = np.append(True, values[1:] != values[:-1])
        starts = np.flatnonzero(first)
        runs = np.diff(starts, append=len(values))
        return Labels(np.arange(len(runs), dtype=np.int32).repeat(runs), values[starts])
    codes, levels = pd.factorize(values)
    order = np.argsort(levels)
    return Labels(codes, levels).recode(np.argsort(order), levels[order])


def to_number(value: object) -> float | None:
    if isinstance(value, ValueLabel):
        return value.number
    if isinstance(value, str | bytes):
        return parse_number(str(plain_label(value) or ""))
    if isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex):
        try:
            return float(value)  # type: ignore[arg-type]
        except (OverflowError, TypeError):
            return None
    return None


def as_numbers(column: pd.Series) -> Array:
    """Finite floats, with NaN where a value is missing. Anything else is an error."""
    if column.dtype.kind in "iufb":
        if isinstance(column.dtype, np.dtype):
            values = column.to_numpy().astype(float, copy=False)
        else:
            values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, found = distinct(column)
        parsed = [None if _is_temporal(found) else to_number(value) for value in found]
        refuse_non_numbers(column, codes, found, [number is None for number in parsed])
        warn_of_codes(column.name, found)
        values = np.array([*parsed, np.nan], float)[codes]
    refuse_infinite(column, np.isinf(values))
    return values


def refuse_infinite(column: pd.Series, infinite: Array) -> None:
    if infinite.any():
        raise DataError(
            f"Column {show(column.name)} is infinite in {name_rows(column.index, infinite)}.",
            "Correct those values, or set them to NaN to leave them out.",
        )


def refuse_non_numbers(
    column: pd.Series, codes: Array, found: Distinct, is_word: list[bool], advice: str = ""
) -> None:
    if any(is_word):
        shown = [value for value, word in zip(found, is_word, strict=True) if word]
        rows = name_rows(column.index, np.append(is_word, False)[codes])
        if any(isinstance(value, str) and "," in value for value in shown):
            advice += " For decimal commas, read the file with agcm.read_table(path)."
        raise DataError(
            f"Column {show(column.name)} must hold numbers, but has {listing(shown)} in {rows}.",
            f"Replace each with a number, or with NaN to leave its row out.{advice}",
        )


def as_covariate(column: pd.Series, arithmetic: bool = False) -> Values:
    """Numbers or Labels, whichever the column's values are.

    Text is numbers if all of it reads as numbers and none is zero-padded like an ID. Many numbers
    beside a few words are an error, because the words are most likely notes such as "n.d.".

    A column with value labels gives its stored numbers if the formula does ``arithmetic`` on it,
    or if it is a measurement or score that has labels on only a few of its values.
    """
    kind = column.dtype.kind
    if kind == "b":
        return as_labels(column)
    if kind in "iufc":
        return as_numbers(column)
    codes, found = distinct(column)
    labelled = len(labels_among(found)) if found.dtype == object else 0
    if labelled and (arithmetic or len(found) > max(4, 2 * labelled)):
        return as_numbers(column)
    if 0 < labelled < len(found):
        warn(
            f"Column {show(column.name)} has labels for {labelled} of its {len(found)} values, and "
            "is taken for categories.",
            "Wrap it in C() to confirm that, or in center() to use its numbers.",
        )
    if labelled or isinstance(column.dtype, pd.CategoricalDtype):
        return as_labels(column)
    if _is_temporal(column) or any(
        isinstance(v, datetime.date | datetime.timedelta) for v in found
    ):
        raise DataError(
            f"Column {show(column.name)} holds dates or durations, which cannot be a covariate as "
            "they are.",
            "Convert it to a number, such as days, or wrap it in C() to make categories.",
        )
    if any(isinstance(value, bool | np.bool_) for value in found):
        return as_labels(column)
    parsed = [to_number(value) for value in found]
    words = [number is None for number in parsed]
    numerals = sum(number is not None and not np.isnan(number) for number in parsed)
    if numerals >= max(5, 3 * sum(words)):
        advice = " If the values are categories, wrap the column in C()."
        refuse_non_numbers(column, codes, found, words, advice)
    if any(words) or are_ids([v.strip() for v in found if isinstance(v, str)]):
        return as_labels(column)
    return as_numbers(column)


def combine(parts: list[Labels]) -> Labels:
    """One label, a tuple, for each combination that occurs; missing where any part is."""
    if len(parts) == 1:
        return parts[0]
    present = np.flatnonzero(~np.any([is_missing(part) for part in parts], axis=0))
    rank = np.zeros(len(present), np.int64)
    for part in parts:
        rank = pd.factorize(rank * len(part.levels) + part.codes[present], sort=True)[0]
    example = present[one_of_each(rank, rank.max(initial=-1) + 1)]
    codes: Array = np.full(len(parts[0]), -1, code_type(len(example)))
    codes[present] = rank
    cells = zip(*(part.levels[part.codes[example]].tolist() for part in parts), strict=True)
    return Labels(codes, objects(list(cells)))
