"""One table of a document, and its layout as text. All use of tabulate."""

import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

WIDTH = 80
# A short bracket such as (1 | id); a quoted label; a quoted name; the space before an operator.
_UNBREAKABLE = re.compile(
    r"""\((?:"[\w ]{0,16}"|[^()"`]){0,30}\)|"(?:\\.|[^"\\])*"|`[^`]*`| (?=[-+*/~|] )"""
)

Rows = list[list[str]]


def _tabulate(
    rows: Rows, style: str, alignment: list[str], headers: str | Sequence[str] = ()
) -> str:
    from tabulate import tabulate

    return str(tabulate(rows, headers, style, colalign=alignment, disable_numparse=True))


def map_cells(rows: Rows, escape: Callable[[str], str]) -> Rows:
    return [[escape(cell) for cell in row] for row in rows]


def wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False)


def wrap_note(text: str, indent: str) -> list[str]:
    """A formula in it still runs if it is copied with the line breaks.

    R ends a formula at a line that is complete, so no line starts with an operator. And no break
    falls inside a quoted label or name, or inside a word.
    """
    if " ~ " not in text:
        return wrap(text, indent=indent)
    held = _UNBREAKABLE.sub(lambda match: match.group().replace(" ", "\0"), text)
    lines = textwrap.wrap(
        held, WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
    return [line.replace("\0", " ") for line in lines]


def _text_table(rows: Rows) -> list[str]:
    """A name too long to fit beside its numbers is put on the line above, and never cut."""
    cells = [row[1:] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = WIDTH - sum(widths) - max(len(row[0]) for row in rows)
    gap = " " * min(max(spare // len(widths), 2), 6)
    numbers = _aligned_lines(cells, gap, ["right"] * len(widths))
    room, lines = WIDTH - max(map(len, numbers)), []
    for i, ((name, *_), line) in enumerate(zip(rows, numbers, strict=True)):
        fits = len(name) < room
        lines += [name.ljust(room) + line] if fits else [*wrap(name), " " * room + line]
        if i == 0:
            lines.append("-" * WIDTH)
    return lines


def _aligned_lines(rows: Rows, gap: str, alignment: list[str]) -> list[str]:
    from tabulate import simple_separated_format

    return _tabulate(rows, simple_separated_format(gap), alignment).split("\n")


class Block(NamedTuple):
    """A table of text, whose first ``labels`` columns are row labels.

    Its first row is the header. Without ``has_header``, each row holds pairs of a name and a value.
    """

    rows: Rows
    labels: int = 1
    has_header: bool = True

    @property
    def alignment(self) -> list[str]:
        if not self.has_header:
            return ["left", "right"] * (len(self.rows[0]) // 2)
        return ["left"] * self.labels + ["right"] * (len(self.rows[0]) - self.labels)

    def rendered(self, style: str, escape: Callable[[str], str] = str) -> str:
        blank = [""] * len(self.rows[0]) if style == "pipe" else ()
        headers = "firstrow" if self.has_header else blank
        return _tabulate(map_cells(self.rows, escape), style, self.alignment, headers=headers)

    def frame(self) -> pd.DataFrame:
        header, *rows = self.rows
        if not self.has_header:
            return pd.DataFrame(self.rows)
        if self.labels > 1:
            return pd.DataFrame(rows, columns=header)
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])

    def lines(self) -> list[str]:
        if not self.has_header:
            return _text_pairs(self.rows)
        if self.labels == 1:
            return _text_table(self.rows)
        rows = self.rows
        body = [max(map(len, column)) for column in zip(*rows[1:], strict=True)]
        if sum(map(max, body, map(len, rows[0]))) + 2 * len(body) > WIDTH + 2:
            halves = [_split_header(text, width) for text, width in zip(rows[0], body, strict=True)]
            rows = [*map(list, zip(*halves, strict=True)), *rows[1:]]
        lines = _aligned_lines(rows, "  ", self.alignment)
        header = len(rows) - len(self.rows) + 1
        return [*lines[:header], "-" * WIDTH, *lines[header:]]


def _split_header(text: str, width: int) -> list[str]:
    """Two lines, broken at the space nearest the middle if the text is wider than ``width``."""
    spaces = [i for i, character in enumerate(text) if character == " "]
    if len(text) <= width or not spaces:
        return ["", text]
    cut = min(spaces, key=lambda i: abs(2 * i - len(text)))
    return [text[:cut], text[cut + 1 :]]


def _pair(label: str, value: str, width: int) -> list[str]:
    room = width - len(label) - 1
    first, *rest = [value] if len(value) <= room else wrap(value, room)
    return [f"{label} {first:>{room}}", *(line.rjust(width) for line in rest)]


def _text_pairs(rows: Rows) -> list[str]:
    half = WIDTH // 2 - 2
    sides = [[line for row in rows for line in _pair(row[j], row[j + 1], half)] for j in (0, 2)]
    pairs = zip_longest(*([line for line in side if line.strip()] for side in sides), fillvalue="")
    return [f"{a:{half}}    {b}" for a, b in pairs]
