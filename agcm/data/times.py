"""The time column as numbers, whether it holds numbers, labels, durations or dates."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from agcm.data.columns import (
    Distinct,
    Labels,
    distinct,
    refuse_infinite,
    refuse_non_numbers,
    to_number,
)
from agcm.data.labels import match_levels
from agcm.data.text import numbers_in_words, parse_dates, to_duration
from agcm.data.value_labels import ValueLabel, labels_among, warn_of_codes
from agcm.errors import DataError, ModelError, warn
from agcm.support.arguments import listed
from agcm.support.limits import MAGNITUDE
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show

# What users may pass for a time: a number, a label, a date or a duration, or a list of those.
TimeArgument: TypeAlias = float | str | pd.Timestamp | pd.Timedelta | Sequence[object] | Array

_DAY = pd.Timedelta(days=1)
_DURATIONS = (datetime.timedelta, np.timedelta64, datetime.time)


@dataclass(frozen=True)
class TimeScale:
    """How a model read its times, so that new data are read the same way.

    ``names`` has the label of each time that came from one. ``ordinal`` times are only the
    positions of their labels.
    """

    words: str = ""
    duration: bool = False
    first_date: pd.Timestamp | None = None
    labels: tuple[ValueLabel, ...] = field(default=(), compare=False)
    names: dict[float, str] = field(default_factory=dict, compare=False)
    ordinal: bool = False

    def label(self, time: float) -> str:
        return self.names.get(time) or f"{time:.6g}"

    def require_times(self, what: str, column: object, instead: str = "") -> None:
        """Refuse ``what`` if the labels give only an order. ``instead`` is a clause of advice."""
        if self.ordinal:
            advice = f"{instead}, or give" if instead else "Give"
            raise ModelError(
                f"{what} needs times, and the labels of {show(column)} give only an order.",
                f"{advice} a numeric column as time=.",
            )

    @property
    def unit(self) -> str:
        if self.first_date is not None:
            return f"days since {self.first_date}".removesuffix(" 00:00:00")
        if self.duration:
            return "days"
        if self.ordinal:
            return f"the order of its labels, from 1 for {show(self.names[1])}"
        if self.labels:
            first = self.labels[0]
            return f"its stored numbers, such as {show(first.number)} for {show(first)}"
        return f"labels with {self.words!r} and a number" if self.words else ""

    def note(self, column: object) -> str:
        """A sentence that says how the column became numbers, unless it held numbers."""
        if self.words and self.names:
            last = max(self.names)
            return (
                f"{column} is read as the number in each label: {show(self.names[last])} is "
                f"{show(last)}."
            )
        if self.ordinal or self.labels:
            return f"{column} is read as {self.unit}."
        return f"{column} is in {self.unit}." if self.unit else ""


def read_times(
    column: pd.Series, known: TimeScale | None = None, subject: Labels | None = None
) -> tuple[Labels, TimeScale]:
    """Each row's position among the sorted distinct times, which are the levels.

    Times that differ by rounding are merged, unless that would merge a ``subject``'s observations.
    """
    codes, found = distinct(column)
    if known is not None and known.ordinal:
        return _known_positions(column, codes, found, known), known
    try:
        values, scale = _to_numbers(column, codes, found, known)
    except DataError:
        if known is not None or not getattr(column.dtype, "ordered", False):
            raise
        values, scale = np.arange(1.0, len(found) + 1), TimeScale(ordinal=True)
    if known is None and scale.words and getattr(column.dtype, "ordered", False):
        _warn_if_backwards(column, found, values)
    if known is None and (scale.words or scale.ordinal or scale.labels):
        texts = {v: str(text).strip() for v, text in zip(values.tolist(), found, strict=True)}
        scale = replace(scale, names=texts)
    if known is not None and scale not in (known, TimeScale()):
        raise DataError(
            f"Times in {show(column.name)} are given as {scale.unit}, but the model's are "
            f"{known.unit or 'plain numbers'}.",
            "Give them as the model's data did, or as numbers.",
        )
    too_large = np.abs(values) > MAGNITUDE
    if too_large.any():
        refuse_infinite(column, np.append(too_large, False)[codes])
    times = Labels(codes, values)
    merged, levels = _merge_rounding(values)
    if subject is not None and len(levels) < np.count_nonzero(merged >= 0):
        merged, levels = _merge_rounding(values, _separate_observations(times, merged, subject))
    return times.recode(merged, levels), scale


def _separate_observations(times: Labels, merged: Array, subject: Labels) -> Array:
    """Which times must not be merged with a time that differs only by rounding.

    Those are all times of irregular data, and any that few subjects have but one has twice. At a
    visit that most subjects attended, two rows of one subject are duplicates instead.
    """
    time = np.append(merged, [-1])[times.codes]
    known = (time >= 0) & (subject.codes >= 0)
    if not known.any() or is_irregular(merged.max() + 1, np.bincount(subject.codes[known])):
        return np.ones(len(merged), bool)
    rows = pd.DataFrame({"time": time[known], "subject": subject.codes[known]})
    by_time = rows.groupby("time")["subject"].agg(["size", "nunique"])
    is_rare = by_time["nunique"] <= max(len(subject.levels) / 2, 1)
    return np.isin(merged, by_time.index[is_rare & (by_time["size"] > by_time["nunique"])])


def is_irregular(n_times: int, lengths: Array) -> bool:
    """Whether there are far more distinct times than any subject has observations."""
    return bool(n_times > 3 * lengths.max())


def _warn_if_backwards(column: pd.Series, found: Distinct, values: Array) -> None:
    """Warn if ordered labels count down, unless that is alphabetical: Week 12, then Week 2."""
    texts = list(map(str, found))
    if len(values) > 1 and (np.diff(values) < 0).all() and texts != sorted(texts):
        warn(
            f"{show(column.name)} is ordered from {show(texts[0])} to {show(texts[-1])}, but times "
            f"are the numbers in the labels, so {show(texts[-1])} comes first.",
            "Give a numeric column as time=, with negative numbers for times before the start.",
        )


def _known_positions(column: pd.Series, codes: Array, found: Distinct, known: TimeScale) -> Labels:
    positions = match_levels(list(found), list(known.names.values()))
    values = [p + 1.0 if p >= 0 else to_number(v) for p, v in zip(positions, found, strict=True)]
    if None in values:
        raise DataError(
            f"{show(column.name)} has {show(found[values.index(None)])}, which is not a visit.",
            nearest(found[values.index(None)], known.names.values()),
        )
    return Labels(codes, np.array(values)).recode(*_merge_rounding(np.array(values, float)))


def _merge_rounding(values: Array, exact: Array | None = None) -> tuple[Array, Array]:
    """Each value's position among the sorted times, and those, with near-equal ones merged.

    The ``exact`` ones are merged only if they agree to double precision.
    """
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    ordered = values[order]
    first = np.ones(len(order), bool)
    if len(order) > 1:
        size, span = np.abs(ordered), ordered[-1] - ordered[0]
        double_precision = 4e-15 * size.max()
        rounding = np.maximum(2e-7 * np.minimum(size, span), double_precision)
        if exact is not None:
            rounding[exact[order]] = double_precision
        first[1:] = np.diff(ordered) > rounding[1:]
        # Times can be so dense that each is within rounding of the next. Those are kept apart.
        if (ordered - ordered[first][first.cumsum() - 1] > 2 * rounding).any():
            first[1:] = np.diff(ordered) > double_precision
    codes = np.full(len(values), -1)
    codes[order] = first.cumsum() - 1
    levels = ordered[first]
    for position in np.flatnonzero(~first):
        level = codes[order[position]]
        levels[level] = min(float(levels[level]), float(ordered[position]), key=_digits)
    return codes, levels


def _digits(value: float) -> int:
    return len(repr(value))


def _to_numbers(
    column: pd.Series, codes: Array, found: Distinct, known: TimeScale | None
) -> tuple[Array, TimeScale]:
    if found.dtype.kind in "iuf":
        values = np.asarray(found)
        # Through text, so that a float32 0.1 becomes 0.1 and not 0.10000000149.
        values = values.astype(str) if values.dtype == np.float32 else values
        return values.astype(float), TimeScale()
    items = list(found)
    if items and all(isinstance(v, _DURATIONS) for v in items):
        return _duration_days(items)
    if items and all(isinstance(v, datetime.date | np.datetime64) for v in items):
        return _days(pd.to_datetime(items, utc=True).tz_localize(None), known)
    if known is None:
        warn_of_codes(column.name, items)
    elif known.labels:
        label_of = {label: label for label in known.labels}
        items = [v if isinstance(v, ValueLabel) else label_of.get(v, v) for v in items]
    parsed = [to_number(value) for value in items]
    values = np.array(parsed, float)
    is_text = [number is None for number in parsed]
    if not any(is_text):
        labels = sorted(labels_among(items), key=lambda label: label.number)
        return values, TimeScale(labels=tuple(labels))
    if not np.isnan(values).all():
        advice = " Times must be numeric, dates, or labels such as 'Week 4' throughout."
        refuse_non_numbers(column, codes, items, is_text, advice)
    texts = [str(value).strip() for value, text in zip(items, is_text, strict=True) if text]
    values[is_text], scale = _read_texts(texts, column.name, known)
    return values, scale


def _read_texts(texts: list[str], name: object, known: TimeScale | None) -> tuple[Array, TimeScale]:
    if all(to_duration(text) is not None for text in texts):
        return _duration_days(texts)
    dates = parse_dates(texts, name)
    if dates is not None:
        return _days(dates, known)
    labelled = numbers_in_words(texts)
    if labelled is None:
        raise DataError(
            f"The times in {show(name)} have no clear order or spacing: {listing(texts)}.",
            "Give a numeric column as time=, made for example by "
            f"data[{show(name)}].map({{...}}). Labels work only if each has one number with the "
            "same words around it, as in 'Week 4', or if they are an ordered Categorical and the "
            "means are saturated.",
        )
    numbers, words = labelled
    if known is not None and known.words.casefold() == words.casefold():
        return np.array(numbers), known
    return np.array(numbers), TimeScale(words=words)


def _duration_days(items: Sequence[object]) -> tuple[Array, TimeScale]:
    durations = pd.to_timedelta([to_duration(item) for item in items])
    return np.asarray(durations / _DAY), TimeScale(duration=True)


def _days(dates: pd.DatetimeIndex, known: TimeScale | None) -> tuple[Array, TimeScale]:
    first = dates.min() if known is None or known.first_date is None else known.first_date
    return np.asarray((dates - first) / _DAY), TimeScale(first_date=first)


def time_values(times: Labels) -> Array:
    """Each row's time, NaN where it is missing."""
    return np.append(times.levels, [np.nan])[times.codes]


def read_time_argument(given: TimeArgument, argument: str, scale: TimeScale) -> Array:
    """One time or several, such as ``at=``, as numbers on a model's scale."""
    items = listed(given)
    values = time_values(read_times(pd.Series(items, name=argument, dtype=object), scale)[0])
    if len(values) == 0 or np.isnan(values).any() or any(map(pd.api.types.is_bool, items)):
        raise DataError(f"{argument} must be a time or a list of times, not {show(given)}.")
    return values
