"""The cells of a sheet in an xlsx workbook, through openpyxl."""

from __future__ import annotations

import datetime
import io
import re
import threading
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING
from xml.etree.ElementTree import iterparse

import numpy as np

from agcm.data.columns import objects
from agcm.data.io.cell_grid import Grid, make_grid
from agcm.data.text import clean
from agcm.errors import DataError, warn
from agcm.support.wording import listing, nearest, show

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')
# Excel's built-in East Asian and Thai formats of dates and times, which openpyxl does not know,
# each with the number of a Western format to stand for it.
_WESTERN = dict.fromkeys([*range(27, 37), *range(50, 59), *range(71, 82)], 14)
_WESTERN |= dict.fromkeys([32, 33, 75, 76, 78, 79, 80], 21)
# The filters of warnings belong to the whole process, so threads take turns to change them.
_FILTERS = threading.Lock()


def read_sheet(content: bytes, sheet: str | None) -> Grid:
    """The sheet that is named, or else the only visible one that holds a table."""
    import openpyxl

    with _FILTERS, warnings.catch_warnings():
        # openpyxl warns of the styles and drop-down lists that it could not save again.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for position, style in enumerate(book._cell_styles):
            if style.numFmtId in _WESTERN:
                style.numFmtId = _WESTERN[style.numFmtId]
                book._date_formats.add(position)
        name, grid = _choose({page.title: page for page in book.worksheets}, sheet)
        merged, uncalculated = _merged_and_uncalculated(book[name])
        for column, top, _, bottom in map(openpyxl.utils.range_boundaries, merged):
            start, stop = grid.lines.searchsorted([top, bottom + 1])
            if top in grid.lines[start : start + 1]:
                block = grid.codes[start:stop, column - 1 : column]
                block[1:] = block[0]
    if uncalculated:
        warn(
            f"The formulas in {listing(uncalculated)} of sheet {show(name)} have no saved value, "
            "or all have the value 0, as when a program writes them without calculating.",
            "Open the workbook in a spreadsheet, recalculate it and save it.",
        )
    return grid


def _choose(pages: dict[str, ReadOnlyWorksheet], sheet: str | None) -> tuple[str, Grid]:
    if sheet is not None and sheet not in pages:
        raise DataError(f"There is no sheet {show(sheet)}.", nearest(sheet, pages))
    visible = [name for name, page in pages.items() if page.sheet_state == "visible"]
    grids = {name: _grid(pages[name]) for name in (visible if sheet is None else [sheet])}
    widths = {name: np.count_nonzero(grid.codes, axis=1) for name, grid in grids.items()}
    tables = [name for name in grids if (widths[name] > 1).sum() > 1]
    hidden = [name for name in pages if name not in visible and sheet is None]
    tables = tables or hidden or [name for name in grids if len(grids[name]) > 1] or list(grids)[:1]
    if len(tables) > 1 or tables is hidden:
        cause = "Only a hidden sheet can" if tables is hidden else "Several sheets"
        raise DataError(
            f"{cause} hold a table: {', '.join(map(show, tables))}.",
            f"Choose one with agcm.read_table(path, sheet={show(tables[0])}), or save it as a "
            "separate file.",
        )
    return tables[0], grids[tables[0]]


def _grid(page: ReadOnlyWorksheet) -> Grid:
    # The type is part of the key, since True equals 1.
    code_of: dict[tuple[object, type], int] = {("", str): 0}
    codes, lengths = [], []
    page.reset_dimensions()  # some programs state a wrong size
    for row in page.rows:
        codes += [code_of.setdefault((v, type(v)), len(code_of)) for v in map(_value, row)]
        lengths.append(len(row))
    values, lines = objects([value for value, _ in code_of]), np.arange(1, len(lengths) + 1)
    grid = make_grid(values, np.array(codes, int), lines, np.array(lengths, int))
    # Unlike a line of text, a sheet's row cannot lack a cell.
    return replace(grid, lengths=np.full(len(grid), grid.codes.shape[1]))


def _merged_and_uncalculated(page: ReadOnlyWorksheet) -> tuple[list[str], list[str]]:
    """The ranges of merged cells, and the cells whose formulas have nothing saved, or only 0.

    openpyxl shows the first only if it holds the whole book in memory, and the second not at all.
    """
    merged, saved = [], {}
    with page._get_source() as source:
        for _, part in iterparse(source):
            if part.tag.endswith("}mergeCell"):
                merged.append(part.attrib["ref"])
            elif part.tag.endswith("}row"):
                for cell in part.iterfind("{*}c[{*}f]"):
                    # A result that is empty text has no value either, but has the type of text.
                    saved[cell.get("r", "")] = cell.findtext("{*}v") or cell.get("t", "n")
                part.clear()
    all_zero = set(saved.values()) <= {"0", "0.0"}
    return merged, [place for place, value in saved.items() if all_zero or value == "n"]


def _value(cell: ReadOnlyCell) -> object:
    """A cell's value. openpyxl gives 36:00:00 as noon on a day in 1900, which is undone here."""
    value = cell.value
    if value is None or isinstance(value, str):
        return clean(value or "")
    if isinstance(value, datetime.datetime) and value.year < cell.parent.parent.epoch.year + 20:
        shown = set(_LITERALS.sub("", cell.number_format).lower())
        if "y" not in shown and shown & {"h", "s"}:
            from openpyxl.utils.datetime import to_excel

            days = to_excel(value, cell.parent.parent.epoch)
            value = datetime.timedelta(milliseconds=round(days * 86_400_000))
    return value
