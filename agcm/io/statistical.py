"""SAS, Stata and SPSS files, through pyreadstat."""

import codecs
import io
import re
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from agcm.data.value_labels import with_labels
from agcm.errors import DataError
from agcm.io.calendars import with_dates
from agcm.io.decoding import find_encoding
from agcm.wording import listing


class Format(NamedTuple):
    """``reader`` is pyreadstat's function, and ``start`` matches the first bytes of a file."""

    program: str
    suffixes: tuple[str, ...]
    reader: str
    start: bytes


class _Metadata(Protocol):
    original_variable_types: Mapping[str, str | None]
    readstat_variable_types: Mapping[str, str]
    variable_value_labels: Mapping[str, Mapping[float, str]]


_TRANSPORT = Format("SAS", (".xpt", ".xport"), "read_xport", rb"HEADER RECORD\*{7}LIB")
_FORMATS = [
    _TRANSPORT,
    Format("SAS", (".sas7bdat",), "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    Format("Stata", (".dta",), "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"),
    Format("SPSS", (".sav", ".zsav"), "read_sav", rb"\$FL[23]@\(#\)"),
    Format("SPSS", (".por",), "read_por", rb"(?s).{40}ASCII SPSS PORT FILE"),
]
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_RECORD = 80
_STATA_TYPES = {"int8": np.int8, "int16": np.int16, "int32": np.int32, "float": np.float32}


def find_format(content: bytes, suffix: str) -> Format | None:
    by_content = (kind for kind in _FORMATS if re.match(kind.start, content[:_RECORD]))
    by_name = (kind for kind in _FORMATS if suffix in kind.suffixes)
    return next(by_content, None) or next(by_name, None)


def read_statistical(content: bytes, kind: Format, encoding: str | None) -> pd.DataFrame:
    if kind is _TRANSPORT:
        _check_transport(content)
    frame, metadata = _parse(content, kind, encoding)
    if len(frame.columns) == 0:
        raise DataError(f"This {kind.program} file holds no columns.", "Export it again.")
    return pd.DataFrame({name: _typed(frame[name], kind, metadata) for name in frame.columns})


def _check_transport(content: bytes) -> None:
    """Refuse what pyreadstat would misread, since this format does not state its number of rows."""
    if content.startswith(b"**COMPRESSED**"):
        raise DataError(
            "This file comes from SAS's PROC CPORT, and only SAS can read it.",
            "Export it with the XPORT engine instead, or as .sas7bdat.",
        )
    members = [match for match in _MEMBER.finditer(content) if match.start() % _RECORD == 0]
    if len(members) > 1:
        starts = [(m.start() + 2 * _RECORD + 8, 8 if m[1] == b"ER" else 32) for m in members]
        names = [content[at : at + size].decode("latin-1").strip() for at, size in starts]
        raise DataError(
            f"This transport file holds {len(members)} data sets ({listing(names)}), and agcm "
            "cannot read one of several data sets.",
            "Export each as a separate file.",
        )
    if members and len(content) % _RECORD:
        raise DataError(
            f"This transport file is cut short or damaged: its size is not a multiple of "
            f"{_RECORD} bytes.",
            "Export or download it again, as a binary file.",
        )


def _parse(content: bytes, kind: Format, encoding: str | None) -> tuple[pd.DataFrame, _Metadata]:
    import pyreadstat

    read = partial(getattr(pyreadstat, kind.reader), disable_datetime_conversion=True)
    try:
        if kind is _TRANSPORT and encoding is None:
            # This format declares no encoding. Latin-1 hands over the bytes of its text unchanged.
            frame, metadata = read(io.BytesIO(content), encoding="ISO-8859-1")
            texts = frame.select_dtypes(exclude="number").to_numpy().flat
            text = " ".join([*frame.columns, *set(texts)])
            if text.isascii():
                return frame, metadata
            encoding = find_encoding(text.encode("latin-1"))
        if encoding is None:
            return read(io.BytesIO(content))
        return read(io.BytesIO(content), encoding=codecs.lookup(encoding).name.replace("_", "-"))
    except Exception as error:
        reason = str(error).rstrip(".")
        raise DataError(
            f"This is not a readable {kind.program} {kind.suffixes[0]} file ({reason}).",
            "Export it again, or as CSV. If its text is the cause, name the encoding, as in "
            "agcm.read_table(path, encoding='cp1252').",
        ) from None


def _typed(column: pd.Series, kind: Format, metadata: _Metadata) -> pd.Series:
    name = str(column.name)
    stored = metadata.readstat_variable_types[name]
    labels = metadata.variable_value_labels.get(name, {})
    if stored == "string":
        return _text(column, kind, labels)
    column = pd.to_numeric(column)  # integers beside a missing value come as objects
    if stored == "float" or (stored in _STATA_TYPES and not column.hasnans):
        column = column.astype(_STATA_TYPES[stored])
    dated = with_dates(column, kind.program, metadata.original_variable_types.get(name) or "")
    return with_labels(column, labels) if dated is None else dated


def _text(column: pd.Series, kind: Format, labels: Mapping[float, str]) -> pd.Series:
    if kind.program == "SAS":
        column = column.str.strip() if len(column) else column
        return column if kind is _TRANSPORT else column.mask(column == "")
    if not labels:
        return column
    # SPSS labels text too. Numerals among it keep their numbers, as in any labelled column.
    numbers = pd.to_numeric(column, errors="coerce")
    if numbers.nunique() == column[column != ""].nunique():
        keys = pd.to_numeric(pd.Series(list(labels)), errors="coerce")
        return with_labels(numbers, dict(zip(keys, labels.values(), strict=True)))
    named = column.map(lambda text: labels.get(text) or text)
    return named if named.nunique() == column.nunique() else column
