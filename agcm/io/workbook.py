"""The cells of a sheet in an xlsx workbook."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from typing import TYPE_CHECKING

from agcm.errors import AGCMError, DataError
from agcm.io.archives import check_unpacked_size, read_member
from agcm.io.header import Row
from agcm.wording import nearest, show

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

_DEFINED_NAMES = re.compile(rb"<(\w+:|)definedNames>.*</\1definedNames>", re.DOTALL)
_END_OF_CELLS = re.compile(rb"</(\w+:|)sheetData>|<(\w+:|)sheetData ?/>")
_END_OF_STYLES = re.compile(rb"</(\w+:|)styleSheet>")
# openpyxl takes the last of two elements with one name.
_DEFAULT_STYLE = (
    rb'<\1cellStyleXfs><\1xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></\1cellStyleXfs>'
    rb'<\1cellStyles><\1cellStyle name="Normal" xfId="0"/></\1cellStyles>\g<0>'
)
_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')


def read_sheet(content: bytes, sheet: str | None) -> list[Row]:
    """The rows of the sheet that is named, or else of the only one that holds a table."""
    sheets = _read_sheets(content)
    if sheet is not None:
        if sheet not in sheets:
            raise DataError(f"There is no sheet {show(sheet)}.", nearest(sheet, sheets))
        return sheets[sheet]
    tables = [
        name
        for name, rows in sheets.items()
        if sum(len(row) - row.count(None) > 1 for row in rows) > 1
    ]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {', '.join(map(show, tables))}.",
            f"Choose one with agcm.read_table(path, sheet={show(tables[0])}), or save it as a "
            "file of its own.",
        )
    return sheets[tables[0]] if tables else []


def _read_sheets(content: bytes) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            "Reading xlsx needs openpyxl, which is agcm's 'xlsx' extra.",
            "Run: pip install openpyxl, or save the sheet as CSV.",
        ) from None
    sheets = {}
    try:
        book = openpyxl.load_workbook(_only_values(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state a wrong size
            rows = [[_value(cell, book.epoch) for cell in row] for row in page.rows]
            width = max(map(len, rows), default=0)
            sheets[page.title] = [row + [None] * (width - len(row)) for row in rows]
    except AGCMError:
        raise
    except Exception as error:
        raise DataError(f"This is not a readable xlsx file ({error}).", "Save it again.") from None
    return sheets


def _only_values(content: bytes) -> io.BytesIO:
    """The workbook without the trimmings that openpyxl warns about, none of which holds a value.

    Silencing those warnings instead would change the filters of every thread.
    """
    bare = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(bare, "w") as target:
        check_unpacked_size(sum(member.file_size for member in source.infolist()))
        for member in {member.filename: member for member in source.infolist()}.values():
            name, part = member.filename, read_member(source, member)
            if name.endswith("workbook.xml"):
                part = _DEFINED_NAMES.sub(b"", part)
            elif name.endswith("styles.xml") and b"cellStyle " not in part and b"fonts" in part:
                part = _END_OF_STYLES.sub(_DEFAULT_STYLE, part)
            elif "worksheets/" in name and (end := _END_OF_CELLS.search(part)):
                part = part[: end.end()] + b"</%sworksheet>" % (end[1] or end[2] or b"")
            if name != "docProps/custom.xml":
                target.writestr(name, part)
    return bare


def _value(cell: ReadOnlyCell, epoch: datetime.datetime) -> object:
    """36 hours in the format h:mm:ss reach us as noon on a day in 1900, and are a duration."""
    value = cell.value
    if isinstance(value, datetime.datetime) and value.year < epoch.year + 20:
        shown = set(_LITERALS.sub("", cell.number_format).lower())
        if "y" not in shown and shown & {"h", "s"}:
            from openpyxl.utils.datetime import to_excel

            return datetime.timedelta(milliseconds=round(to_excel(value, epoch) * 86_400_000))
    return value
