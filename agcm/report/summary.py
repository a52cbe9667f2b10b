"""A summary's tables and notes as text, HTML, LaTeX and Markdown. Labels stay text in all four."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

TITLE = "Additive Growth Curve Model Results"
WIDTH = 80

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\textasciitilde{}", "|": r"\textbar{}",
    "<": r"\textless{}", ">": r"\textgreater{}",
}  # fmt: skip
_MARKDOWN = re.compile(r"[\\`*<>|$~]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(|&(?=#?\w+;)")

Rows = list[list[str]]


def _tabulate(rows: Rows, style: str, alignment: list[str], **options: Any) -> str:
    from tabulate import tabulate

    return str(tabulate(rows, tablefmt=style, colalign=alignment, disable_numparse=True, **options))


def _alignment(rows: Rows) -> list[str]:
    return ["left"] + ["right"] * (len(rows[0]) - 1)


def _escaped(rows: Rows, escape: Callable[[str], str]) -> Rows:
    return [[escape(cell) for cell in row] for row in rows]


def _latex(text: str) -> str:
    text = "".join(_LATEX.get(character, character) for character in text).replace("--", "-{}-")
    return "{}" + text if text.startswith(("[", "*")) else text  # or the line break would take it


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


def _wrap(text: str, width: int = WIDTH, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The result of ``AGCMResults.summary``. It shows itself as text, and in Jupyter as HTML."""

    _left: list[tuple[str, str]]
    _right: list[tuple[str, str]]
    _tables: list[Rows]
    _verdicts: list[str]
    _notes: list[str]

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The overview, coefficients, groups and variance components, as DataFrames of text."""
        labelled = [
            pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
            for header, *rows in self._tables
        ]
        return [pd.DataFrame(self._overview), *labelled]

    @property
    def _overview(self) -> Rows:
        return [[*a, *b] for a, b in zip_longest(self._left, self._right, fillvalue=("", ""))]

    @property
    def _numbered_notes(self) -> list[str]:
        return [f"[{i}] {note}" for i, note in enumerate(self._notes, 1)]

    @property
    def _paragraphs(self) -> list[str]:
        return [*self._verdicts, *self._numbered_notes]

    def as_text(self) -> str:
        """Plain text, 80 columns wide.

        Returns
        -------
        str
        """
        half, rule = WIDTH // 2 - 2, "=" * WIDTH
        sides = [
            [line for pair in side for line in _pair(*pair, half)]
            for side in (self._left, self._right)
        ]
        lines = [TITLE.center(WIDTH), rule]
        lines += [f"{a:{half}}    {b}" for a, b in zip_longest(*sides, fillvalue="")]
        for rows in self._tables:
            lines += [rule, *_text_table(rows)]
        lines += [rule, *(line for text in self._verdicts for line in [*_wrap(text), ""]), "Notes:"]
        lines += [line for note in self._numbered_notes for line in _wrap(note, indent="    ")]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
        """
        tables = [_tabulate(self._overview, "html", ["left", "right"] * 2)]
        tables += [_tabulate(t, "html", _alignment(t), headers="firstrow") for t in self._tables]
        body = "\n".join(tables).replace("<table>", '<table style="width: 100%; margin: 0 0 1em">')
        # Jupyter aligns cells to the right unless they say otherwise.
        body = re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', body)
        body = body.replace('style="text-align', 'style="padding: 0.15em 0.8em; text-align')
        verdicts = "".join(f"<p>{html.escape(text, quote=False)}</p>\n" for text in self._verdicts)
        notes = (html.escape(text, quote=False) for text in self._numbered_notes)
        return (
            # These classes stop MathJax from reading a label such as $x$ as mathematics.
            '<div class="agcm-summary tex2jax_ignore mathjax_ignore" style="max-width: 48em">\n'
            f'<p style="text-align: center"><strong>{TITLE}</strong></p>\n{body}\n'
            f'{verdicts}<p style="font-size: 90%">{"<br>".join(notes)}</p>\n</div>'
        )

    def as_latex(self) -> str:
        """A LaTeX fragment, which needs no package.

        Returns
        -------
        str
        """
        tables = [_tabulate(_escaped(self._overview, _latex), "latex_raw", ["left", "right"] * 2)]
        tables += [
            _tabulate(_escaped(rows, _latex), "latex_raw", _alignment(rows), headers="firstrow")
            for rows in self._tables
        ]
        body = "\n\n\\medskip\n".join([f"\\textbf{{{TITLE}}}", *tables])
        notes = (f"\\noindent {_latex(text)}" for text in self._paragraphs)
        return "\n\n".join([f"\\begin{{center}}\n{body}\n\\end{{center}}", *notes])

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Returns
        -------
        str
        """
        overview = _escaped(self._overview, _markdown)
        tables = [_tabulate(overview, "pipe", ["left", "right"] * 2, headers=[""] * 4)]
        tables += [
            _tabulate(_escaped(rows, _markdown), "pipe", _alignment(rows), headers="firstrow")
            for rows in self._tables
        ]
        return "\n\n".join([f"**{TITLE}**", *tables, *map(_markdown, self._paragraphs)])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _pair(label: str, value: str, width: int) -> list[str]:
    room = width - len(label) - 1
    first, *rest = [value] if len(value) <= room else _wrap(value, room)
    return [f"{label} {first:>{room}}", *(line.rjust(width) for line in rest)]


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
