"""Read a table from a file as people save it."""

from __future__ import annotations

import os
from pathlib import Path, PurePath

import pandas as pd

from agcm.arguments import check_flag, check_option, spellchecked
from agcm.data.text import UNSTATED, DateOrder, clean
from agcm.errors import AGCMError, DataError, ModelError, warn
from agcm.io.archives import is_archive, is_workbook, unpack
from agcm.io.bulk import read_regular
from agcm.io.cells import Cells, convert, to_frame
from agcm.io.delimited import decode, split
from agcm.io.header import find_columns
from agcm.io.parquet import is_parquet, read_parquet
from agcm.io.statistical import find_format, read_statistical
from agcm.io.workbook import read_sheet
from agcm.wording import show

# Below this, reading cell by cell takes a few hundredths of a second.
_BULK_BYTES = 100_000


@spellchecked
def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, SAS, Stata, SPSS or Parquet file, as it is or in a gzip or zip.

    The format, delimiter, encoding, decimal mark and header row are found from the contents. What
    the contents leave ambiguous is an error, never a guess.

    Parameters
    ----------
    path : str or path
        The file. A workbook needs the ``xlsx`` extra, and Parquet the ``parquet`` extra.
    decimal : {".", ","}, optional
        The decimal mark, needed only where ``1,234`` could be read either way.
    dayfirst : bool, optional
        Whether ``01/02/2024`` is the first of February. Needed only where the dates do not show it.
    yearfirst : bool, optional
        Whether ``24-01-15`` is in 2024. Needed only where the dates do not show it.
    sheet : str, optional
        The sheet's name, needed only where a workbook has several with data.

    Returns
    -------
    DataFrame
        Numbers, dates and durations are converted. Labels stay text, and so do IDs such as ``007``.
        A column with Stata's or SPSS's value labels is a Categorical of those, and a model uses
        its stored numbers as a time, as a response and in arithmetic.

    Raises
    ------
    DataError
        If the file cannot be opened, is damaged, or is ambiguous.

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
    if not isinstance(sheet, str | None):
        raise DataError(f"sheet must be the name of a sheet, as text, not {show(sheet)}.")
    order = DateOrder(
        None if dayfirst is None else check_flag("dayfirst", dayfirst),
        None if yearfirst is None else check_flag("yearfirst", yearfirst),
    )
    if order.dayfirst and order.yearfirst:
        raise ModelError("dayfirst=True and yearfirst=True contradict each other.", "Keep one.")
    file = Path(path)
    try:
        content = file.expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open '{file}': {reason}.", "Check the path.") from None
    try:
        content, name = unpack(content, file.name)
        return _read(content, PurePath(name).suffix.lower(), decimal, order, sheet)
    except AGCMError as error:
        raise DataError(f"In '{file}': {error.cause}", error.advice) from None


def _read(
    content: bytes, suffix: str, decimal: str | None, order: DateOrder, sheet: str | None
) -> pd.DataFrame:
    if is_workbook(content):
        return to_frame(find_columns(read_sheet(content, sheet), None), None, decimal, order)
    if is_archive(content):
        raise DataError("This archive holds another archive.", "Unpack the outer one first.")
    if sheet is not None:
        _warn_unused(f"sheet={show(sheet)}", "this file is no workbook")
    if kind := find_format(content, suffix):
        frame = read_statistical(content, kind)
    elif is_parquet(content, suffix):
        frame = read_parquet(content)
    else:
        frame = read_regular(content, decimal, order) if len(content) > _BULK_BYTES else None
        return read_cells(content, decimal, order) if frame is None else frame
    if decimal is not None:
        _warn_unused(f"decimal={decimal!r}", "this file stores its numbers as numbers")
    return frame if order == UNSTATED else _with_written_dates(frame, order)


def read_cells(content: bytes, decimal: str | None, order: DateOrder) -> pd.DataFrame:
    """Delimited text, however untidy, cell by cell."""
    rows, delimiter = split(decode(content))
    return to_frame(find_columns(rows, delimiter), delimiter, decimal, order)


def _with_written_dates(frame: pd.DataFrame, order: DateOrder) -> pd.DataFrame:
    """A file with types of its own keeps its text, unless the user says how its dates read."""
    used = False
    for name, column in list(frame.items()):
        if pd.api.types.infer_dtype(column) == "string":
            cells = Cells.of([clean(text) for text in column.fillna("")])
            typed = convert(str(name), cells, ".", order)
            if typed.dtype.kind == "M":
                frame[name], used = typed.array, True
    if not used:
        _warn_unused(str(order), "this file has no such dates written as text")
    return frame


def _warn_unused(keyword: str, reason: str) -> None:
    warn(f"{keyword} has no effect, because {reason}.", "Leave it out.")
