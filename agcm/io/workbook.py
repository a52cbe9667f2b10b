"""The cells of a sheet in an xlsx workbook, through openpyxl."""

from __future__ import annotations

import datetime
import io
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from agcm.data.columns import objects
from agcm.data.text import clean
from agcm.errors import AGCMError, DataError, warn
from agcm.io.cell_grid import Grid, make_grid
from agcm.wording import listing, nearest, show

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_LITERALS = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')
# The filters of warnings belong to the whole process, so threads take turns to change them.
_FILTERS = threading.Lock()


def read_sheet(content: bytes, sheet: str | None) -> Grid:
    """The sheet that is named, or else the only visible one that holds a table."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            "Reading xlsx needs openpyxl, which is agcm's 'xlsx' extra.",
            "Run: pip install openpyxl, or save the sheet as CSV.",
        ) from None
    try:
        with _FILTERS, warnings.catch_warnings():
            # openpyxl warns of the styles and drop-down lists that it could not save again.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            name, grid = _choose({page.title: page for page in book.worksheets}, sheet)
            formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
            uncalculated = _uncalculated(formulas[name], book[name])
    except AGCMError:
        raise
    except Exception as error:
        raise DataError(f"This is not a readable xlsx file ({error}).", "Save it again.") from None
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
    hidden = [name for name in pages if name not in visible]
    if not tables and hidden and sheet is None:
        raise DataError(
            f"No visible sheet has a table of several columns, and {listing(hidden)} is hidden.",
            f"Choose a sheet with agcm.read_table(path, sheet={show(hidden[0])}).",
        )
    tables = tables or [name for name, grid in grids.items() if len(grid) > 1] or list(grids)[:1]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {', '.join(map(show, tables))}.",
            f"Choose one with agcm.read_table(path, sheet={show(tables[0])}), or save it as a "
            "separate file.",
        )
    return tables[0], grids[tables[0]]


def _grid(page: ReadOnlyWorksheet) -> Grid:
    # The type is part of the key, since True equals 1.
    code_of: dict[tuple[object, type], int] = {("", str): 0}
    codes, lengths = [], []
    for row in _rows(page):
        codes += [code_of.setdefault((v, type(v)), len(code_of)) for v in map(_value, row)]
        lengths.append(len(row))
    values, lines = objects([value for value, _ in code_of]), np.arange(1, len(lengths) + 1)
    grid = make_grid(values, np.array(codes, int), lines, np.array(lengths, int))
    # Unlike a line of text, a sheet's row cannot lack a cell.
    return replace(grid, lengths=np.full(len(grid), grid.codes.shape[1]))


def _rows(page: ReadOnlyWorksheet) -> Iterator[tuple[ReadOnlyCell, ...]]:
    page.reset_dimensions()  # some programs state a wrong size
    return page.rows


def _uncalculated(formulas: ReadOnlyWorksheet, values: ReadOnlyWorksheet) -> list[str]:
    """The cells whose formulas were never calculated. Programs save nothing for those, or 0."""
    places = {cell.coordinate for row in _rows(formulas) for cell in row if cell.data_type == "f"}
    if not places:
        return []
    cells = [c for row in _rows(values) for c in row if getattr(c, "coordinate", "") in places]
    all_zero = all(cell.value == 0 for cell in cells)
    # A formula whose result is empty text has no value either, but has the type of text.
    return [c.coordinate for c in cells if all_zero or (c.value is None and c.data_type == "n")]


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
