"""Stata's and SPSS's value labels: text for a factor, with a number behind it for a measurement.

A labelled column is a Categorical whose categories carry their numbers. The numbers so go wherever
the column goes, which ``DataFrame.attrs`` would not: a merge drops those, and a rename orphans
them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from agcm.data.text import numbers_in_words, parse_number
from agcm.errors import warn
from agcm.wording import listing, show


class ValueLabel(str):
    """A label, equal to its text in every way, that remembers the number stored under it."""

    number: float

    def __new__(cls, text: str, number: float) -> ValueLabel:
        label = super().__new__(cls, text)
        label.number = number
        return label

    def __reduce__(self) -> tuple[type[ValueLabel], tuple[str, float]]:
        return ValueLabel, (str(self), self.number)


def with_labels(column: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """Numbers as a Categorical in their order. A value without a label stays a number."""
    codes, found = pd.factorize(column, sort=True)
    numbers = found.tolist()
    texts = {n: labels[n] for n in numbers if labels.get(n, "").strip()}
    if not texts:
        return column
    uses = Counter(texts.values())
    texts = {n: text if uses[text] == 1 else f"{text} ({show(n)})" for n, text in texts.items()}
    if len(texts) == len(numbers) and _are_encoded_numerals(labels):
        categories = pd.Index(list(texts.values()))
    else:
        values = [ValueLabel(texts[n], float(n)) if n in texts else n for n in numbers]
        categories = pd.Index(values, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=True), column.index)


def _are_encoded_numerals(labels: Mapping[float, str]) -> bool:
    """Stata's ``encode`` stores the ages "8", "10" and "12" as 1, 2 and 3, which mean nothing."""
    numerals = all(pd.notna(parse_number(text.strip())) for text in labels.values())
    return numerals and _count_off(labels)


def _count_off(numbers: Collection[float]) -> bool:
    first = min(numbers)
    return first in (0, 1) and sorted(numbers) == [first + i for i in range(len(numbers))]


def labels_among(values: Collection[object]) -> list[ValueLabel]:
    return [value for value in values if isinstance(value, ValueLabel)]


def warn_of_codes(name: object, values: Collection[object]) -> None:
    """Warn where the stored numbers of a column's distinct ``values`` look like mere codes."""
    labels = labels_among(values)
    if not labels:
        return
    plain = [value for value in values if isinstance(value, int | float)]
    if len(plain) > len(labels):
        _warn_of_outliers(name, labels, min(plain), max(plain))
    elif not plain and _count_off(stored := [label.number for label in labels]):
        written = numbers_in_words(labels)
        if written is not None and np.ptp(np.subtract(written[0], stored)) > 0:
            warn(
                f"Column {show(name)} is read as its stored numbers, {listing(stored)}, which are "
                f"not spaced like its labels, {listing(labels)}.",
                f"For times from the labels, first run data[{show(name)}] = "
                f"data[{show(name)}].map(str).",
            )


def _warn_of_outliers(name: object, labels: list[ValueLabel], low: float, high: float) -> None:
    """A label far from the other values, such as 999 for "refused", is rarely a measurement."""
    least = 0 if low >= 0 else 2 * low - high
    apart = [label for label in labels if not least <= label.number <= 2 * high - low]
    if apart:
        warn(
            f"Column {show(name)} is read as its stored numbers, among them "
            f"{show(apart[0].number)} for {show(apart[0])}, far from its unlabelled values.",
            f"If that stands for a missing value, first run data[{show(name)}] = "
            f"data[{show(name)}].cat.remove_categories({[str(label) for label in apart]}).",
        )
