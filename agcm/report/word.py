"""A Word document, with tables ruled as journals have them. All use of python-docx."""

import io
import os
import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

from agcm.errors import AGCMError, DataError
from agcm.report.blocks import Block
from agcm.support.wording import show

INCHES = 6.5


def write_docx(
    path: str | os.PathLike[str] | BinaryIO,
    title: str,
    lead: Sequence[str],
    blocks: list[Block],
    notes: list[str],
) -> None:
    is_name = isinstance(path, str | bytes | os.PathLike)
    if not is_name and (not hasattr(path, "write") or isinstance(path, io.TextIOBase)):
        raise DataError(
            f"as_docx needs a path, such as 'report.docx', or a binary file, not {show(path)}."
        )
    try:
        from docx import Document
        from docx.shared import Inches, Pt
    except ImportError:
        raise AGCMError(
            "Word documents need python-docx.", "Run: pip install python-docx"
        ) from None
    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = "Arial", Pt(9)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(1.5)
    normal.paragraph_format.line_spacing = 1
    heading = document.add_paragraph()
    heading.paragraph_format.space_after = Pt(8)
    run = heading.add_run(title)
    run.bold, run.font.size = True, Pt(11)
    for text in lead:
        document.add_paragraph(text)
    for block in blocks:
        _add_table(document, block)
        document.add_paragraph()
    for note in notes:
        document.add_paragraph().add_run(note).font.size = Pt(8)
    content = io.BytesIO()
    document.save(content)
    try:
        if isinstance(path, str | bytes | os.PathLike):
            _replace(Path(os.path.expanduser(os.fsdecode(path))), content.getvalue())
        else:
            path.write(content.getvalue())
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot write {show(str(path))}: {reason}.") from None


def _replace(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # renaming would replace a pipe or a device
        path.write_bytes(content)
        return
    path = Path(os.path.realpath(path))
    # On Windows a file keeps the permissions of the folder that it was made in, so a draft in a
    # private temporary folder would give a report that colleagues cannot open.
    draft = path.with_name(f".agcm-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            if path.exists():
                path.open("ab").close()  # a rename alone would overwrite a read-only file
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _add_table(document: Any, block: Block) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches

    table = document.add_table(0, len(block.rows[0]))
    table.autofit = False
    lengths = [3 + min(max(map(len, column)), 36) for column in zip(*block.rows, strict=True)]
    for column, length in zip(table.columns, lengths, strict=True):
        column.width = Inches(INCHES * length / sum(lengths))
    for i, texts in enumerate(block.rows):
        row, is_header = table.add_row(), block.has_header and i == 0
        starts_section = block.labels > 1 and i > 1 and bool(texts[0])
        edges = {  # the rules' widths, in eighths of a point
            "top": 8 if i == 0 else 2 if starts_section else 0,
            "bottom": 8 if i == len(block.rows) - 1 else 4 if is_header else 0,
        }
        if is_header:  # it is repeated on each page
            row._tr.get_or_add_trPr().append(_element("tblHeader"))
        for cell, text, side in zip(row.cells, texts, block.alignment, strict=True):
            cell.paragraphs[0].add_run(text).bold = is_header
            cell.paragraphs[0].alignment = getattr(WD_ALIGN_PARAGRAPH, side.upper())
            borders = _element("tcBorders")
            borders.extend(
                _element(e, val="single", sz=str(size)) for e, size in edges.items() if size
            )
            cell._tc.get_or_add_tcPr().append(borders)


def _element(tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})
