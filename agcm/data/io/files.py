"""Read a table from a file as people save it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath

import pandas as pd

from agcm.data.io.archives import GZIP, is_workbook, unpack
from agcm.data.io.cells import to_frame
from agcm.data.io.delimited import read_delimited
from agcm.data.io.parquet import is_parquet, read_parquet
from agcm.data.io.statistical import find_format, read_statistical
from agcm.data.io.table_body import find_table
from agcm.data.io.workbook import read_sheet
from agcm.data.text import MISSING, UNSTATED, DateOrder, clean, parse_dates
from agcm.errors import AGCMError, AGCMWarning, DataError, ModelError, warn
from agcm.support.arguments import check_flag, check_option, spellchecked
from agcm.support.wording import show

_EXTRAS = {"xlsx": "openpyxl", "Parquet": "pyarrow"}


@spellchecked
def read_table(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, SAS, Stata, SPSS or Parquet file, as it is or in a gzip or zip.

    The format, delimiter, encoding, decimal mark and header row are found from the contents. What
    the contents leave ambiguous is an error, or a warning that says how it was read.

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
        The sheet's name, needed only where a workbook has several with data, or it is hidden.
    encoding : str, optional
        Python's name for the encoding of a text file, such as ``"shift_jis"``. Needed only where
        it is not UTF-8 or UTF-16, since Windows-1252 is then assumed, with a warning. It also
        overrules the encoding of a SAS, Stata or SPSS file.

    Returns
    -------
    DataFrame
        Numbers, dates, durations, TRUE and FALSE are converted. Labels stay text, and so do IDs
        such as ``007``. A column with Stata's or SPSS's value labels is a Categorical of those, and
        a model uses its stored numbers as a time, as a response and in arithmetic.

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
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"{show(encoding)} is not the name of an encoding.",
            "Give one such as encoding='utf-8', 'cp1250' or 'shift_jis'.",
        ) from None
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
        archive = "xlsx" if file.suffix.lower() in (".xlsx", ".xlsm") else "zip"
        with _reading("gzip" if content.startswith(GZIP) else archive):
            content, name = unpack(content, file.name)
        return _read(content, PurePath(name).suffix.lower(), decimal, order, sheet, encoding)
    except AGCMError as error:
        raise DataError(f"In '{file}': {error.cause}", error.advice) from None


@contextmanager
def _reading(kind: str, advice: str = "Save or download it again.") -> Iterator[None]:
    """Each library has its own errors for a damaged file. This gives one for them all."""
    try:
        yield
    except (AGCMError, AGCMWarning):
        raise
    except Exception as error:
        if isinstance(error, ImportError) and (library := _EXTRAS.get(kind)):
            needs = f"Reading {kind} needs {library}, which is agcm's {kind.lower()!r} extra."
            raise DataError(needs, f"Run: pip install {library}, or save it as CSV.") from None
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise DataError(f"This is not a readable {kind} file ({reason}).", advice) from None


def _read(
    content: bytes,
    suffix: str,
    decimal: str | None,
    order: DateOrder,
    sheet: str | None,
    encoding: str | None,
) -> pd.DataFrame:
    kind = find_format(content, suffix)
    is_portable = kind is not None and ".por" in kind.suffixes
    if encoding and (is_portable or is_workbook(content) or is_parquet(content, suffix)):
        _warn_unused(f"encoding={encoding!r}", "this file's format fixes its encoding")
        encoding = None
    if is_workbook(content):
        with _reading("xlsx"):
            grid = read_sheet(content, sheet)
        return to_frame(*find_table(grid, None), None, decimal, order)
    if sheet is not None:
        _warn_unused(f"sheet={show(sheet)}", "this file is not a workbook")
    if kind is not None:
        advice = "Export it again, or as CSV. If its text is the cause, name its encoding, as in "
        with _reading(f"{kind.program} {kind.suffixes[0]}", f"{advice}encoding='cp1252'."):
            frame = read_statistical(content, kind, encoding)
    elif is_parquet(content, suffix):
        with _reading("Parquet"):
            frame = read_parquet(content)
    else:
        return to_frame(*read_delimited(content, encoding), decimal, order)
    if decimal is not None:
        _warn_unused(f"decimal={decimal!r}", "this file stores its numbers as numbers")
    return frame if order == UNSTATED else _with_written_dates(frame, order)


def _with_written_dates(frame: pd.DataFrame, order: DateOrder) -> pd.DataFrame:
    """Convert dates held as text in a SAS, Stata, SPSS or Parquet file, in the given order."""
    used = False
    for name, column in list(frame.items()):
        if pd.api.types.infer_dtype(column) == "string":
            distinct = column.dropna().unique()
            texts = [text for text in distinct if clean(text).lower() not in MISSING]
            dates = parse_dates(list(map(clean, texts)), name, order) if texts else None
            if dates is not None:
                frame[name], used = pd.Series(dates, texts).reindex(column).array, True
    if not used:
        _warn_unused(str(order), "this file has no such dates written as text")
    return frame


def _warn_unused(keyword: str, reason: str) -> None:
    warn(f"{keyword} has no effect, because {reason}.", "Leave it out.")
