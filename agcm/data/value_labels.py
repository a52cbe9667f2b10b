"""Stata's and SPSS's value labels: text for a factor, with a number behind it for a measurement.

A labelled column is a Categorical whose categories carry their numbers. They therefore survive
a merge or a renaming of the column, which they would not in ``DataFrame.attrs``.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import count, pairwise, takewhile

import numpy as np
import pandas as pd

from agcm.data.text import numbers_in_words, parse_number
from agcm.errors import warn
from agcm.support.wording import listing, show

# The codes that surveys give to missing answers: 7, 8, 9, 77, 88, 97, 999, 99.9, or any negative.
_CUSTOMARY = re.compile(r"9*[7-9]|9+6|66+|77+|88+|9+\.9+|-.*")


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
    if len(texts) == len(numbers) and _are_encoded_numerals(numbers, labels):
        categories = pd.Index(list(texts.values()))
    else:
        values = [ValueLabel(texts[n], float(n)) if n in texts else n for n in numbers]
        categories = pd.Index(values, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=True), column.index)


def _are_encoded_numerals(numbers: list[float], labels: Mapping[float, str]) -> bool:
    """Stata's ``encode`` stores the ages "8", "10" and "12" as 1, 2 and 3, which mean nothing.

    Only the ``numbers`` in use count, so the label of a missing code plays no part.
    """
    written = {number: parse_number(labels[number].strip()) for number in numbers}
    numerals = {number: value for number, value in written.items() if pd.notna(value)}
    start = 0 if 0 in labels else 1
    codes = set(takewhile(labels.__contains__, count(start)))
    if len(numerals) == len(numbers):
        return codes.issuperset(numerals)
    differ = any(number != value for number, value in numerals.items())
    return differ and 2 * len(numerals) > len(numbers) and codes.issuperset(numerals)


def labels_among(values: Collection[object]) -> list[ValueLabel]:
    return [value for value in values if isinstance(value, ValueLabel)]


def warn_of_codes(name: object, values: Collection[object]) -> None:
    """Warn where the stored numbers of a column's distinct ``values`` look like mere codes."""
    labels = labels_among(values)
    if not labels:
        return
    unlabelled = [value for value in values if isinstance(value, int | float)]
    written = _numbers_in_labels(labels)
    stored = [label.number for label in written]
    differences = np.subtract(list(written.values()), stored)
    # "Visit 1" and "Visit 2" can rightly label the ages 8 and 10. So labels with words in them
    # raise the warning only if the stored numbers are consecutive.
    are_numerals = all(parse_number(label.strip()) is not None for label in written)
    are_codes = are_numerals or (np.diff(sorted(stored)) == 1).all()
    if len(written) > 1 and np.ptp(differences) > 0 and are_codes:
        warn(
            f"Column {show(name)} is read as its stored numbers, {listing(stored)}, which are "
            f"not spaced like its labels, {listing(written)}.",
            f"For times from the labels, first run data[{show(name)}] = "
            f"data[{show(name)}].map(str).",
        )
    confirmed = written if len(written) > 1 and not differences.any() else {}
    apart = [label for label in _far_from_the_rest(labels, unlabelled) if label not in confirmed]
    if apart:
        warn(
            f"Column {show(name)} is read as its stored numbers, among them "
            f"{show(apart[0].number)} for {show(apart[0])}, far from its other values.",
            f"If that stands for a missing value, first run data[{show(name)}] = "
            f"data[{show(name)}].cat.remove_categories({[str(label) for label in apart]}).",
        )


def _numbers_in_labels(labels: list[ValueLabel]) -> dict[ValueLabel, float]:
    """The numbers in labels such as "8" or "Week 4". A label like "Baseline" is passed over."""
    numbered = [label for label in labels if any(map(str.isdigit, label))]
    bare = [parse_number(label.strip()) for label in numbered]
    if None not in bare:
        return dict(zip(numbered, np.array(bare, float).tolist(), strict=True))
    in_words = numbers_in_words(numbered)
    return dict(zip(numbered, in_words[0], strict=True)) if in_words else {}


def _far_from_the_rest(labels: list[ValueLabel], unlabelled: list[float]) -> list[ValueLabel]:
    """Labelled values such as 99 for "refused", which are rarely measurements."""
    numbers = sorted([*unlabelled, *(label.number for label in labels)])
    usual = unlabelled if len(unlabelled) > len(labels) else _scale_among(numbers)
    least, most = -np.inf, np.inf
    if usual:
        low, high = min(usual), max(usual)
        least, most = 0 if low >= 0 else 2 * low - high, 2 * high - low
    # A customary code such as 9 stands out if the gap to it is wider than any between other values.
    customary = {label.number for label in labels if _CUSTOMARY.fullmatch(show(label.number))}
    rest = [number for number in numbers if number not in customary]
    if len(rest) > 1:
        step = np.diff(rest).max()
        for below, above in pairwise(numbers):
            if above - below > step and below >= rest[-1]:
                most = min(most, below)
            if above - below > step and above <= rest[0] and below < 0:
                least = max(least, above)
    return [label for label in labels if not least <= label.number <= most]


def _scale_among(numbers: list[float]) -> list[float]:
    """The points of a rating such as 1 to 5 or −2 to 2, if most of the numbers are those."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    scale = max(runs, key=len).tolist()
    if -scale[0] < scale[-1] / 2:  # in −1, 0, …, 4, the −1 is not a point of the rating
        scale = [number for number in scale if number >= 0]
    return scale if len(scale) >= max(3, len(numbers) / 2) else []
