"""Numerals as people write them, with either decimal mark and any thousands separator."""

import re
import unicodedata
from collections.abc import Iterator

from agcm.data.columns import objects
from agcm.support.linalg import Array

_SPACING = "' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_GROUPING = {".": "," + _SPACING, ",": "." + _SPACING}
_NUMERAL = {
    decimal: re.compile(
        r"[+\-\N{MINUS SIGN}]?"
        rf"([1-9][0-9]{{0,2}}([{grouping}][0-9]{{3}})+|[0-9０-９]+|(?=\{decimal}[0-9０-９]))"
        rf"(\{decimal}[0-9０-９]*)?([eE][+-]?[0-9]+)?"
    )
    for decimal, grouping in _GROUPING.items()
}
# Many texts are changed at once by joining them with a character that no cell holds.
_SEPARATOR = "\0"
_TEXTS_AT_A_TIME = 10_000
_TO_ONES = bytes.maketrans(b"23456789", b"11111111")


def fitting_marks(text: str) -> str:
    """The decimal marks under which text is a numeral: both for 1,234 and none for a word."""
    return "".join([mark for mark, form in _NUMERAL.items() if form.fullmatch(text)])


def is_numeral(text: str) -> bool:
    return fitting_marks(text) != ""


def forms(texts: Array) -> Iterator[str]:
    """Each text with 1 for its digits, except zeros that may lead a number: 0.75 becomes 0.11.

    A million numerals have only a few such forms.
    """
    for start in range(0, len(texts), _TEXTS_AT_A_TIME):
        joined = _SEPARATOR.join(texts[start : start + _TEXTS_AT_A_TIME].tolist()).encode()
        yield from joined.translate(_TO_ONES).replace(b"10", b"11").decode().split(_SEPARATOR)


def plain_numerals(texts: Array, mark: str) -> Array:
    """Numerals with a decimal point, ordinary digits and no thousands separator."""
    written = _SEPARATOR.join(texts.tolist())
    plain = written.replace("\N{MINUS SIGN}", "-")
    for separator in _GROUPING[mark]:
        plain = plain.replace(separator, "")
    plain = unicodedata.normalize("NFKC", plain.replace(mark, "."))
    return texts if plain == written else objects(plain.split(_SEPARATOR))
