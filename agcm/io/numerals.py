"""Numerals as people write them, with either decimal mark and any thousands separator."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from agcm.data.text import is_zero_padded, parse_number
from agcm.errors import DataError
from agcm.wording import show

_SPACING = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_NUMERAL = {
    decimal: re.compile(
        r"[+\-\N{MINUS SIGN}]?"
        rf"([1-9]\d{{0,2}}([{grouping}{_SPACING}]\d{{3}})+|\d+|(?=\{decimal}\d))"
        rf"(\{decimal}\d*)?([eE][+-]?\d+)?"
    )
    for decimal, grouping in [(".", ","), (",", ".")]
}
_EITHER = re.compile("|".join(form.pattern for form in _NUMERAL.values()))
_BOTH_MARKS = frozenset(_NUMERAL)
_GROUPING = {".": str.maketrans("", "", "," + _SPACING), ",": str.maketrans("", "", "." + _SPACING)}

# For each numeral of a column, the decimal marks under which it is well formed.
Marks = dict[str, frozenset[str]]
# The file's mark is the point, for want of any sign of the comma.
IMPLIED_POINT = "implied ."
# A double holds every whole number of this many digits.
EXACT_DIGITS = 15


def is_numeral(text: str) -> bool:
    return _EITHER.fullmatch(text) is not None


def possible_marks(texts: Iterable[str]) -> Marks:
    return {
        text: _BOTH_MARKS
        if text.isdecimal()
        else frozenset(mark for mark, form in _NUMERAL.items() if form.fullmatch(text))
        for text in filter(_EITHER.fullmatch, texts)
    }


def proven(marks: Marks) -> set[str]:
    return {mark for found in set(marks.values()) if len(found) == 1 for mark in found}


def usual_mark(columns: Iterable[Marks], delimiter: str | None) -> str | None:
    """The file's decimal mark, if its numbers prove one or its delimiter implies one."""
    found = set().union(*map(proven, columns))
    if found:
        return found.pop() if len(found) == 1 else None
    return None if delimiter == ";" else IMPLIED_POINT


def plain_numerals(name: str, marks: Marks, usual: str | None) -> dict[str, str]:
    """The numerals of a column that need it, with a decimal point and no thousands separator."""
    own = proven(marks) if usual is None or usual == IMPLIED_POINT else {usual}
    written = (text for text in marks if not (text.isascii() and text.isdigit()))
    return {text: _plain(text, _mark_of(name, text, marks[text], own, usual)) for text in written}


def _mark_of(name: str, text: str, fits: frozenset[str], own: set[str], usual: str | None) -> str:
    separator = "," if "," in text else "." if "." in text else ""
    if len(fits) == 1 or not separator:
        return min(fits)
    if not own and usual == IMPLIED_POINT and separator == ".":
        return "."
    if len(own) != 1:
        raise DataError(
            f"Column {show(name)} has {show(text)}, which is ambiguous: {show(separator)} "
            "could be a decimal mark or a thousands separator.",
            "Save the file without thousands separators, or read it with "
            "agcm.read_table(path, decimal='.') or decimal=','.",
        )
    return min(own)


def _plain(text: str, mark: str) -> str:
    digits = unicodedata.normalize("NFKC", text.translate(_GROUPING[mark]))  # full-width digits
    return digits.replace(mark, ".").replace("\N{MINUS SIGN}", "-")


def are_identifiers(numerals: list[str]) -> bool:
    """Whether reading numerals as numbers could merge them: 007 and 7, 1.1 and 1.10, long IDs."""
    if any(
        is_zero_padded(text) or (text.isdigit() and len(text) > EXACT_DIGITS) for text in numerals
    ):
        return True
    fractions = [number for number in map(parse_number, set(numerals)) if number and number % 1]
    return len(set(fractions)) < len(fractions)
