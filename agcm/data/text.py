"""Numbers, dates and durations that are written as text."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.errors import DataError, warn
from agcm.support.wording import show

# What stands for a missing value in a column of numbers. Among labels only a blank does.
MISSING = frozenset(["", ".", "na", "n/a", "nan", "#n/a", "<na>", "null", "none", "nat"])
SPREADSHEET_ERRORS = frozenset(["#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"])

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
# Plate 10, well E1. Programs write an exponent with a sign, or after a decimal point.
WELL = re.compile(r"\d+[eE]\d+")
_PADDED = re.compile(r"[+-]?0\d")
_NUMBER_IN_WORDS = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_CLOCK = r"(?:[ T]+(\d{1,2}:\d{2}.*))?"
# A zone's name before its offset, as in 10:00 UTC+02:00, makes pandas reverse the offset's sign.
_NAMED_OFFSET = re.compile(r"(?i)(:\d\d[\d:. ]*(?:[ap]m )?)(?![ap]m\b)[a-z]+ *(?=[+-]\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})" + _CLOCK)
_THREE_NUMBERS = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})" + _CLOCK)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_SECOND = re.compile(rf"(?i)(\d{{1,2}})[ -]?({_MONTH})[ ,-]*(\d{{4}}|\d{{2}}){_CLOCK}")
_MONTH_FIRST = re.compile(rf"(?i){_MONTH} \d{{1,2}},? \d{{4}}{_CLOCK}")
_DURATION = re.compile(r"(?:(\d{1,5}) days?,? )?(-?)(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
# Where the day, the month and the year stand among three numbers, and the keyword that says so.
_ORDERS = {
    "day/month/year": ((0, 1, 2), "dayfirst=True"),
    "month/day/year": ((1, 0, 2), "dayfirst=False"),
    "year/month/day": ((2, 1, 0), "yearfirst=True"),
}


class DateOrder(NamedTuple):
    """What the user has said about dates such as 01/02/03. None leaves it to the dates."""

    dayfirst: bool | None = None
    yearfirst: bool | None = None

    def __str__(self) -> str:
        given = self._asdict().items()
        return ", ".join(f"{name}={value}" for name, value in given if value is not None)


UNSTATED = DateOrder()


def clean(text: str) -> str:
    """Text without outer spaces, visible or not, and with one encoding for each accented letter."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).strip().strip("\u200b\u2060\ufeff")
    return text.strip()


def folded(text: str) -> str:
    """A label without its case, its characters' width and any final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def parse_number(text: str) -> float | None:
    """The number in trimmed text, NaN for a missing mark, and None for anything else."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text):
        return float(text)
    return float("nan") if text.lower() in MISSING else None


def are_ids(texts: Sequence[str]) -> bool:
    """Whether reading them as numbers would lose something, as with 007, or wells such as 1E2."""
    return any(map(_PADDED.match, texts)) or (bool(texts) and all(map(WELL.fullmatch, texts)))


def numbers_in_words(texts: Sequence[str]) -> tuple[list[float], str] | None:
    """The numbers of labels such as ``Week 4``, and the words, if all labels share them."""
    matches = [_NUMBER_IN_WORDS.fullmatch(text.replace("\N{MINUS SIGN}", "-")) for text in texts]
    parts = [match.groups() for match in matches if match]
    words = [f"{before.strip(' _.')} {after.strip(' _.')}".strip() for before, _, after in parts]
    if len(parts) < len(texts) or len({word.casefold() for word in words}) != 1:
        return None
    if not any(letter.isalpha() for letter in words[0]):
        return None
    numbers = [float(number) for _, number, _ in parts]
    hyphenated = all(before[-1:].isalpha() and number[0] == "-" for before, number, _ in parts)
    return [abs(number) for number in numbers] if hyphenated else numbers, words[0]


def to_duration(value: object) -> datetime.timedelta | np.timedelta64 | None:
    """A duration, from itself, a time of day, or text such as 36:00:00."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return value
    if isinstance(value, datetime.time):
        value = value.replace(tzinfo=None).isoformat()
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return None
    days, sign, hours, minutes, seconds = match.groups("0")
    clock = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
    return datetime.timedelta(int(days)) + (-clock if sign else clock)


def parse_dates(
    texts: Sequence[str], column: object, order: DateOrder = UNSTATED
) -> pd.DatetimeIndex | None:
    """Dates, if every text is one. The order of day, month and year is never guessed."""
    plain_forms = (_YEAR_FIRST, _MONTH_SECOND, _MONTH_FIRST)
    if all(any(form.fullmatch(text) for form in plain_forms) for text in texts):
        return _to_dates(_with_full_years(texts, bool(order.yearfirst)))
    if not all(map(_THREE_NUMBERS.fullmatch, texts)):
        return None
    parts = [match.groups("") for match in map(_THREE_NUMBERS.fullmatch, texts) if match]
    possible = {name: dates for name in _ORDERS if (dates := _read_as(parts, name)) is not None}
    allowed = _allowed(list(possible), order, short_years=all(len(p[2]) == 2 for p in parts))
    if possible and not allowed:
        warn(
            f"Column {show(column)} stays text, because its dates do not fit {order}.",
            f"They fit {' or '.join(_ORDERS[name][1] for name in possible)}.",
        )
    if not allowed:
        return None
    dates = possible[allowed[0]]
    unclear = np.any([possible[name] != dates for name in allowed], axis=0)
    if unclear.any():
        raise DataError(
            f"The dates in column {show(column)} are ambiguous: {show(texts[unclear.argmax()])} "
            f"could be {' or '.join(allowed)}.",
            "Write them as 2024-12-31, or read the file with "
            f"{' or '.join(f'agcm.read_table(path, {_ORDERS[name][1]})' for name in allowed)}. "
            "In a frame, convert them with pd.to_datetime(..., format=...).",
        )
    return dates


def _allowed(possible: list[str], order: DateOrder, short_years: bool) -> list[str]:
    """The ``possible`` orders that the user's keywords leave."""
    day_first, month_first, year_first = _ORDERS
    if order.yearfirst and short_years:
        wanted = [year_first]
    elif order.dayfirst is None:
        wanted = [day_first, month_first, year_first]
    elif order.dayfirst:
        wanted = [day_first]
    else:  # the day is not first in year/month/day either
        wanted = [month_first if month_first in possible else year_first]
    refused = year_first if order.yearfirst is False else None
    return [name for name in wanted if name in possible and name != refused]


def _read_as(parts: list[tuple[str, ...]], order: str) -> pd.DatetimeIndex | None:
    day, month, year = _ORDERS[order][0]
    # pandas would swap a month above 12 with the day, rather than refuse it.
    if any(int(p[month]) > 12 or len(p[day]) > 2 or len(p[year]) < 2 for p in parts):
        return None
    return _to_dates([f"{_full_year(p[year])}-{p[month]}-{p[day]} {p[3]}".strip() for p in parts])


def _full_year(year: str) -> str:
    """By the fixed rule of strptime, since that of pandas moves with today's date."""
    return year if len(year) == 4 else str(int(year) + (1900 if int(year) >= 69 else 2000))


def _with_full_years(texts: Sequence[str], yearfirst: bool) -> list[str]:
    """With 15-Mar-69 as 15 Mar 1969. The year is first if any first number cannot be a day."""
    matches = filter(None, map(_MONTH_SECOND.fullmatch, texts))
    short = {match[0]: match.groups("") for match in matches if len(match[3]) == 2}
    yearfirst = yearfirst or any(int(parts[0]) > 31 for parts in short.values())
    full = {}
    for text, (first, month, last, clock) in short.items():
        day, year = (last, first) if yearfirst else (first, last)
        full[text] = f"{day} {month} {_full_year(year)} {clock}".strip()
    return [full.get(text, text) for text in texts]


def _to_dates(texts: Sequence[str]) -> pd.DatetimeIndex | None:
    plain = [_NAMED_OFFSET.sub(r"\1", text.replace("\N{MINUS SIGN}", "-")) for text in texts]
    dates = pd.to_datetime(plain, format="mixed", errors="coerce", utc=True)
    return None if dates.hasnans else dates.tz_localize(None)
