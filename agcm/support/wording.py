"""The wording that messages share."""

import difflib
import re
from collections.abc import Collection, Iterable
from itertools import islice
from keyword import iskeyword
from typing import Any

# Controls but the line feed, overrides of the direction of text, and what XML cannot hold.
_UNPRINTABLE = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """With Python's escapes for the characters that would drive a terminal or spoil a file."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def text_of(label: object) -> str:
    """A label, printable and on one line."""
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return printable(" ".join(text.replace("\t", " ").splitlines()))


def show(value: object) -> str:
    """A value as the user would type it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if getattr(value, "ndim", 0) and hasattr(value, "index"):  # pandas prints many lines
        return f"a {type(value).__name__}"
    text = repr(str(value)) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "..."


def in_formula(column: object) -> str:
    """A column's name as a formula takes it."""
    name = str(column)
    return name if name.isidentifier() and not iskeyword(name) else f"Q({name!r})"


def listing(values: Collection[Any], most: int = 5) -> str:
    """The first few values, and how many more there are."""
    text = ", ".join(show(value) for value in islice(values, most))
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, valid: Iterable[Any]) -> str:
    """Sentences that offer the valid names closest to a wrong one, then list the choices."""
    choices = list(valid)
    by_text = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=3)
    guess = f"Did you mean {' or '.join(show(by_text[text]) for text in close)}? " if close else ""
    return f"{guess}Choose from {listing(choices, 14)}." if choices else "There are none."
