"""Numerals as people write them, with either decimal mark and any thousands separator."""

import re
import unicodedata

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
_TO_ONES = bytes.maketrans(b"23456789", b"11111111")


def fitting_marks(text: str) -> str:
    """The decimal marks under which text is a numeral: both for 1,234 and none for a word."""
    return "".join([mark for mark, form in _NUMERAL.items() if form.fullmatch(text)])


def is_numeral(text: str) -> bool:
    return fitting_marks(text) != ""


def forms(texts: list[str]) -> list[str]:
    """Each text with a 1 for every digit but 0. A million numerals have only a few such forms."""
    return _SEPARATOR.join(texts).encode().translate(_TO_ONES).decode().split(_SEPARATOR)


def plain_numerals(texts: list[str], mark: str) -> list[str]:
    """Numerals with a decimal point, ordinary digits and no thousands separator."""
    joined = _SEPARATOR.join(texts)
    for separator in _GROUPING[mark]:
        joined = joined.replace(separator, "")
    joined = joined.replace(mark, ".").replace("\N{MINUS SIGN}", "-")
    return unicodedata.normalize("NFKC", joined).split(_SEPARATOR)
