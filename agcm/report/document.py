"""Tables and notes as text, HTML, LaTeX, Markdown and Word, with labels escaped for each."""

import html
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pandas as pd

from agcm.pickling import Versioned
from agcm.report import latex
from agcm.report.blocks import WIDTH, Block, map_cells, wrap, wrap_note
from agcm.support.wording import text_of

_MARKDOWN = re.compile(r"[\\`*<>|$~]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(|&(?=#?\w+;)")


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", text)


@dataclass(frozen=True, eq=False, repr=False)
class Document(Versioned):
    """A summary, or a report's table. It shows itself as text, and in Jupyter as HTML."""

    # In order: the title, the lead's paragraphs, the tables, the verdicts and the notes.
    _title: str
    _blocks: list[Block]
    _verdicts: list[str]
    _notes: list[str]
    _lead: Sequence[str] = ()

    def __post_init__(self) -> None:
        vars(self).update(
            _title=text_of(self._title),
            _blocks=[block._replace(rows=map_cells(block.rows, text_of)) for block in self._blocks],
            _verdicts=list(map(text_of, self._verdicts)),
            _notes=list(map(text_of, self._notes)),
            _lead=[text_of(text) for text in self._lead if text],
        )

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Its tables in order, each as a DataFrame of text."""
        return [block.frame() for block in self._blocks]

    @property
    def _numbered_notes(self) -> list[str]:
        return [f"[{i}] {note}" for i, note in enumerate(self._notes, 1)]

    @property
    def _afterwords(self) -> list[str]:
        return [*self._verdicts, *self._numbered_notes]

    def as_text(self) -> str:
        """Plain text, 80 columns wide unless labels need more.

        Returns
        -------
        str
        """
        tables = [block.lines() for block in self._blocks]
        rule = "=" * WIDTH
        lines = [line.center(len(rule)) for line in wrap(self._title)]
        lines += [line for text in self._lead for line in ["", *wrap(text)]]
        lines += [line for table in tables for line in [rule, *table]]
        lines += [rule, *(line for text in self._verdicts for line in [*wrap(text), ""]), "Notes:"]
        lines += [line for note in self._numbered_notes for line in wrap_note(note, "    ")]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
        """
        body = "\n".join(block.rendered("html") for block in self._blocks)
        # Jupyter gives all columns one width unless told otherwise, and long names then overlap.
        style = "width: 100%; table-layout: auto; margin: 0 0 1em; color: inherit"
        body = body.replace("<table>", f'<table style="{style}">')
        # Jupyter aligns cells to the right unless they say otherwise.
        body = re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', body)
        body = body.replace('style="text-align', 'style="padding: 0.15em 0.8em; text-align')
        body = body.replace('align: right;">', 'align: right; white-space: nowrap;">')
        lead, verdicts = (
            "".join(f"<p>{html.escape(text, quote=False)}</p>\n" for text in texts)
            for texts in (self._lead, self._verdicts)
        )
        notes = (html.escape(text, quote=False) for text in self._numbered_notes)
        title = html.escape(self._title, quote=False)
        return (
            # These classes stop MathJax from reading a label such as $x$ as mathematics.
            '<div class="agcm-summary tex2jax_ignore mathjax_ignore" style="max-width: 48em">\n'
            f'<p style="text-align: center"><strong>{title}</strong></p>\n{lead}{body}\n'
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
        return latex.fragment(self._title, self._lead, tables, self._afterwords)

    def as_markdown(self) -> str:
        """Markdown, with pipe tables.

        Returns
        -------
        str
        """
        tables = [block.rendered("pipe", _markdown) for block in self._blocks]
        lead, afterwords = map(_markdown, self._lead), map(_markdown, self._afterwords)
        return "\n\n".join([f"**{_markdown(self._title)}**", *lead, *tables, *afterwords])

    def as_docx(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write a Word document. It needs the ``docx`` extra.

        Parameters
        ----------
        path : str, path or binary file
            The file to write. One that exists is replaced only once the new one is complete.

        Returns
        -------
        None
        """
        from agcm.report.word import write_docx

        write_docx(path, self._title, self._lead, self._blocks, self._afterwords)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
