"""Tables and notes as text, HTML, LaTeX, Markdown and Word. Labels stay text in all five."""

from __future__ import annotations

import html
import os
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from agcm.pickling import Versioned
from agcm.report import latex
from agcm.wording import text_of

WIDTH = 80

_MARKDOWN = re.compile(r"[\\`*<>|$~]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(|&(?=#?\w+;)")

Rows = list[list[str]]


def _tabulate(rows: Rows, style: str, alignment: list[str], **options: Any) -> str:
    from tabulate import tabulate

    return str(tabulate(rows, tablefmt=style, colalign=alignment, disable_numparse=True, **options))


def _escaped(rows: Rows, escape: Callable[[str], str]) -> Rows:
    return [[escape(cell) for cell in row] for row in rows]


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False)


def _text_table(rows: Rows) -> list[str]:
    """A name too long to stand beside its numbers gets a line of its own, and so stays whole."""
    cells = [row[1:] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    spare = WIDTH - sum(widths) - max(len(row[0]) for row in rows)
    gap = " " * min(max(spare // len(widths), 2), 6)
    numbers = _tabulate(cells, _spaced(gap), ["right"] * len(widths)).split("\n")
    room, lines = WIDTH - max(map(len, numbers)), []
    for i, ((name, *_), line) in enumerate(zip(rows, numbers, strict=True)):
        fits = len(name) < room
        lines += [name.ljust(room) + line] if fits else [*_wrap(name), " " * room + line]
        lines += ["-" * WIDTH] * (i == 0)
    return lines


def _spaced(gap: str) -> Any:
    from tabulate import simple_separated_format

    return simple_separated_format(gap)


class Block(NamedTuple):
    """A table whose first row is its header, and whose first few columns are ``labels``."""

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
        return _tabulate(_escaped(self.rows, escape), style, self.alignment, headers=headers)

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
        if sum(map(max, body, map(len, rows[0]))) + 2 * len(body) > WIDTH + 2:  # on two lines, then
            halves = [_halves(text, width) for text, width in zip(rows[0], body, strict=True)]
            rows = [*map(list, zip(*halves, strict=True)), *rows[1:]]
        lines = _tabulate(rows, _spaced("  "), self.alignment).split("\n")
        header = len(rows) - len(self.rows) + 1
        return [*lines[:header], "-" * WIDTH, *lines[header:]]


def _halves(text: str, width: int) -> list[str]:
    spaces = [i for i, character in enumerate(text) if character == " "]
    if len(text) <= width or not spaces:
        return ["", text]
    cut = min(spaces, key=lambda i: abs(2 * i - len(text)))
    return [text[:cut], text[cut + 1 :]]


def _pair(label: str, value: str, width: int) -> list[str]:
    room = width - len(label) - 1
    first, *rest = [value] if len(value) <= room else _wrap(value, room)
    return [f"{label} {first:>{room}}", *(line.rjust(width) for line in rest)]


def _text_pairs(rows: Rows) -> list[str]:
    half = WIDTH // 2 - 2
    sides = [[line for row in rows for line in _pair(row[j], row[j + 1], half)] for j in (0, 2)]
    pairs = zip_longest(*([line for line in side if line.strip()] for side in sides), fillvalue="")
    return [f"{a:{half}}    {b}" for a, b in pairs]


@dataclass(frozen=True, eq=False, repr=False)
class Document(Versioned):
    """A summary, or a report's table. It shows itself as text, and in Jupyter as HTML."""

    _title: str
    _blocks: list[Block]
    _verdicts: list[str]
    _notes: list[str]

    def __post_init__(self) -> None:
        vars(self).update(
            _title=text_of(self._title),
            _blocks=[block._replace(rows=_escaped(block.rows, text_of)) for block in self._blocks],
            _verdicts=list(map(text_of, self._verdicts)),
            _notes=list(map(text_of, self._notes)),
        )

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Its tables in order, each as a DataFrame of text."""
        return [block.frame() for block in self._blocks]

    @property
    def _numbered_notes(self) -> list[str]:
        return [f"[{i}] {note}" for i, note in enumerate(self._notes, 1)]

    def as_text(self) -> str:
        """Plain text, 80 columns wide unless labels need more.

        Returns
        -------
        str
        """
        tables = [block.lines() for block in self._blocks]
        rule = "=" * WIDTH
        lines = [line.center(len(rule)) for line in _wrap(self._title)]
        lines += [line for table in tables for line in [rule, *table]]
        lines += [rule, *(line for text in self._verdicts for line in [*_wrap(text), ""]), "Notes:"]
        lines += [line for note in self._numbered_notes for line in _wrap(note, indent="    ")]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
        """
        body = "\n".join(block.rendered("html") for block in self._blocks)
        body = body.replace(
            "<table>", '<table style="width: 100%; margin: 0 0 1em; color: inherit">'
        )
        # Jupyter aligns cells to the right unless they say otherwise.
        body = re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', body)
        body = body.replace('style="text-align', 'style="padding: 0.15em 0.8em; text-align')
        body = body.replace('align: right;">', 'align: right; white-space: nowrap;">')
        verdicts = "".join(f"<p>{html.escape(text, quote=False)}</p>\n" for text in self._verdicts)
        notes = (html.escape(text, quote=False) for text in self._numbered_notes)
        title = html.escape(self._title, quote=False)
        return (
            # These classes stop MathJax from reading a label such as $x$ as mathematics.
            '<div class="agcm-summary tex2jax_ignore mathjax_ignore" style="max-width: 48em">\n'
            f'<p style="text-align: center"><strong>{title}</strong></p>\n{body}\n'
            f'{verdicts}<p style="font-size: 90%">{"<br>".join(notes)}</p>\n</div>'
        )

    def as_latex(self) -> str:
        """A LaTeX fragment, which needs no package. Long labels wrap, and long tables break.

        pdfLaTeX sets it if the labels hold unaccented Greek, common mathematical signs and the
        Latin letters of its font encoding. Other scripts need XeLaTeX or LuaLaTeX, and a font that
        has them.

        Returns
        -------
        str
        """
        tables = [
            table
            for block in self._blocks
            for table in latex.tabulars(block.rows, block.alignment, block.has_header)
        ]
        return latex.fragment(self._title, tables, [*self._verdicts, *self._numbered_notes])

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Returns
        -------
        str
        """
        tables = [block.rendered("pipe", _markdown) for block in self._blocks]
        paragraphs = map(_markdown, [*self._verdicts, *self._numbered_notes])
        return "\n\n".join([f"**{_markdown(self._title)}**", *tables, *paragraphs])

    def as_docx(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write a Word document. It needs the ``docx`` extra.

        Parameters
        ----------
        path : str, path or binary file
            The file to write. One that exists is replaced only once the new one is whole.

        Returns
        -------
        None
        """
        from agcm.report.word import write_docx

        write_docx(path, self._title, self._blocks, [*self._verdicts, *self._numbered_notes])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
