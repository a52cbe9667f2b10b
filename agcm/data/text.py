"""Numbers and dates that are written as text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from agcm.errors import DataError
from agcm.wording import show

# What stands for a missing value in a column of numbers. Among labels only a blank does.
MISSING = frozenset(["", ".", "na", "n/a", "nan", "#n/a", "<na>", "null", "none", "nat"])
SPREADSHEET_ERRORS = frozenset(["#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"])

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_PADDED = re.compile(r"[+-]?0\d")
_NUMBER_IN_WORDS = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")
_CLOCK = r"(?:[ T]+(\d{1,2}:\d{2}.*))?"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})" + _CLOCK)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_NAMED = re.compile(
    rf"(\d{{1,2}}[ -]?{_MONTH}[ ,-]*(\d{{4}}|\d{{2}})|{_MONTH} \d{{1,2}},? \d{{4}})" + _CLOCK,
    re.IGNORECASE,
)


def clean(text: str) -> str:
    """Text without outer spaces, visible or not, and with one encoding for each accented letter."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).strip().strip("\u200b\u2060\ufeff")
    return text.strip()


def folded(text: str) -> str:
    """What is left to tell labels apart without case, character width and a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def parse_number(text: str) -> float | None:
    """The number in trimmed text, NaN for a missing mark, and None for anything else."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(text):
        return float(text)
    return float("nan") if text.lower() in MISSING else None


def is_zero_padded(text: str) -> bool:
    """Whether reading ``text`` as a number would lose something, as with the ID 007."""
    return _PADDED.match(text) is not None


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


def parse_dates(
    texts: Sequence[str], column: object, dayfirst: bool | None = None
) -> pd.DatetimeIndex | None:
    """Dates, if every text is one. Whether the day or the month comes first is never guessed."""
    if all(_YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text) for text in texts):
        dayfirst = False
    elif all(_YEAR_LAST.fullmatch(text) for text in texts):
        dayfirst = _day_comes_first(texts, column) if dayfirst is None else dayfirst
        # pandas takes dayfirst as a hint only, and would swap a date that contradicts it.
        month = 1 if dayfirst else 0
        if any(int(re.split("[-/.]", text)[month]) > 12 for text in texts):
            return None
    else:
        return None
    dates = pd.to_datetime(
        list(texts), format="mixed", dayfirst=dayfirst, errors="coerce", utc=True
    )
    return None if dates.hasnans else dates.tz_localize(None)


def _day_comes_first(texts: Sequence[str], column: object) -> bool:
    pairs = [[int(part) for part in re.split("[-/.]", text)[:2]] for text in texts]
    if any(first > 12 for first, _ in pairs):
        return True
    unclear = [text for text, (a, b) in zip(texts, pairs, strict=True) if a != b]
    if unclear and not any(second > 12 for _, second in pairs):
        raise DataError(
            f"The dates in column {show(column)} are ambiguous: {show(unclear[0])} could be "
            "day/month or month/day.",
            "Write them as 2024-12-31, or read the file with agcm.read_table(path, "
            "dayfirst=True) or dayfirst=False.",
        )
    return False
