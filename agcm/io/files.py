"""Read a table from a file as people save it."""

from __future__ import annotations

import codecs
import csv
import io
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from agcm.arguments import check_flag, check_option, spellchecked
from agcm.io.cells import to_frame
from agcm.errors import AGCMError, DataError
from agcm.wording import nearest, show

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;,|"


@spellchecked
def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, SAS or Stata file.

    The delimiter, encoding, decimal mark and header row are found from the contents. What the
    contents leave ambiguous is an error, never a guess.

    Parameters
    ----------
    path : str or path
        ``.xlsx`` files need the ``xlsx`` extra. ``.sas7bdat``, ``.xpt`` and ``.dta`` files go to
        pandas. Anything else is read as delimited text.
    decimal : {".", ","}, optional
        The decimal mark, needed only where ``1,234`` could be read either way.
    dayfirst : bool, optional
        Needed only where ``01/02/2024`` could be read either way.
    sheet : str, optional
        Needed only where a workbook has several sheets with data.

    Returns
    -------
    DataFrame
        Numbers and dates are converted. Labels stay text, and so do IDs such as ``007``.

    Examples
    --------
    >>> import agcm
    >>> agcm.read_table("data/dental.csv").head(2)
      subject  group  age  distance
    0     G01  girls    8      21.0
    1     G01  girls   10      20.0
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table needs a file's path, not {type(path).__name__}.")
    if decimal is not None:
        check_option("decimal", decimal, (".", ","))
    if dayfirst is not None:
        check_flag("dayfirst", dayfirst)
    file = Path(path)
    try:
        content = file.expanduser().read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open '{file}': {reason}.", "Check the path.") from None
    suffix = file.suffix.lower()
    try:
        if suffix in (".sas7bdat", ".xpt", ".dta"):
            return _read_statistical(content, suffix)
        if content.startswith(b"PK\x03\x04"):
            return to_frame(_read_sheet(content, sheet), None, decimal, dayfirst)
        return to_frame(*_split(_decode(content)), decimal, dayfirst)
    except AGCMError as error:
        raise DataError(f"In '{file}': {error.cause}", error.advice) from None


def _decode(content: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    head = content[:400]
    if not marked and head.count(0) > len(head) / 4:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in marked or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
    raise DataError(
        "This is not text in UTF-8, UTF-16 or Windows-1252, nor an xlsx, SAS or Stata file.",
        "Save it as 'CSV UTF-8' or as .xlsx.",
    )


def _split(text: str) -> tuple[list[list[str]], str]:
    """The cells of each line, and the delimiter."""
    lines = io.StringIO(text, newline=None).readlines()
    hint = lines[0].strip(' "\n').lower() if lines else ""
    if hint.startswith("sep=") and len(hint) == 5:  # Excel's way to name the delimiter
        delimiter, lines[0] = hint[4], "\n"
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(lines[:200], candidate))
    # Padding after a closing quote would count as damage, and an unclosed quote must.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in reader:
            if any(cell.count("\n") > 1 and delimiter in cell for cell in row) or (
                row and row[-1].endswith("\n") and reader.line_num == len(lines)
            ):
                raise csv.Error("a quotation mark is never closed")
            rows += [row] + [[]] * (reader.line_num - len(rows) - 1)
    except csv.Error as error:
        raise DataError(f"Line {len(rows) + 1} is damaged ({error}).", "Correct it.") from None
    return rows, delimiter


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many lines split into the same number of cells, two or more."""
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    if delimiter != "," and widths.total() > len(lines) / 2:
        return widths.total()  # unlike commas, these are rare inside cells, so ragged lines count
    return max(widths.values(), default=0)


def _read_sheet(content: bytes, sheet: str | None) -> list[list[Any]]:
    try:
        import openpyxl
    except ImportError:
        raise DataError(
            "Reading xlsx needs openpyxl, which is agcm's 'xlsx' extra.",
            "Run: pip install openpyxl, or save the sheet as CSV.",
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never values
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            sheets = {page.title: [list(row) for row in page.values] for page in book.worksheets}
    except Exception as error:
        raise DataError(f"This is not a readable xlsx file ({error}).", "Save it again.") from None
    if sheet is not None:
        if sheet not in sheets:
            raise DataError(f"There is no sheet {show(sheet)}.", f"{nearest(sheet, sheets)}")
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


def _read_statistical(content: bytes, suffix: str) -> pd.DataFrame:
    try:
        if suffix == ".dta":
            return pd.read_stata(io.BytesIO(content))
        kind = "xport" if suffix == ".xpt" else "sas7bdat"
        frame = pd.read_sas(io.BytesIO(content), format=kind, encoding="latin-1")
    except Exception as error:
        raise DataError(
            f"This is not a {suffix} file that pandas can read ({error}).", "Export it as CSV."
        ) from None
    for name in frame.select_dtypes(exclude=["number", "datetime"]):  # Latin-1 kept every byte
        frame[name] = frame[name].map(lambda v: _decode(v.encode("latin-1")).strip(), "ignore")
    if suffix == ".xpt":  # pandas turns the transport format's zero into 16 ** -65
        frame = frame.replace(16.0**-65, 0.0)
    return frame
