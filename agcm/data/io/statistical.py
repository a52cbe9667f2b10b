"""SAS, Stata and SPSS files, through pyreadstat."""

import codecs
import io
import re
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.io.calendars import with_dates
from agcm.data.io.decoding import find_encoding
from agcm.data.value_labels import with_labels
from agcm.errors import DataError
from agcm.support.wording import listing


class Format(NamedTuple):
    """``reader`` is pyreadstat's function, and ``start`` matches the first bytes of a file."""

    program: str
    suffixes: tuple[str, ...]
    reader: str
    start: bytes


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
# Neither SAS's transport files nor those of Stata before version 14 declare an encoding.
_UNDECLARED = re.compile(rb"HEADER RECORD|[\x68-\x73][\x01\x02]|<stata_dta><header><release>117")
_STATA_TYPES = {"int8": np.int8, "int16": np.int16, "int32": np.int32, "float": np.float32}


def find_format(content: bytes, suffix: str) -> Format | None:
    by_content = (kind for kind in _FORMATS if re.match(kind.start, content[:_RECORD]))
    by_name = (kind for kind in _FORMATS if suffix in kind.suffixes)
    return next(by_content, None) or next(by_name, None)


def read_statistical(content: bytes, kind: Format, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    if kind is _TRANSPORT:
        _check_transport(content)
    # pyreadstat does not know all of Python's encodings. Under Latin-1 it hands over the bytes.
    as_bytes = encoding is not None or _UNDECLARED.match(content) is not None
    options = {"encoding": "ISO-8859-1"} if as_bytes else {}
    read = getattr(pyreadstat, kind.reader)
    frame, metadata = read(io.BytesIO(content), disable_datetime_conversion=True, **options)
    labels = metadata.variable_value_labels
    decoded = _decoded(frame, labels, encoding) if as_bytes else {}
    if len(frame.columns) == 0:
        raise DataError(f"This {kind.program} file holds no columns.", "Export it again.")
    columns = {}
    for raw, column in frame.items():
        name, stored = decoded.get(raw, raw), metadata.readstat_variable_types[raw]
        named = {decoded.get(k, k): decoded.get(v, v) for k, v in labels.get(raw, {}).items()}
        if stored == "string":
            columns[name] = _text(column.map(lambda text: decoded.get(text, text)), kind, named)
            continue
        column = pd.to_numeric(column.rename(name))  # integers beside a missing value are objects
        if stored == "float" or (stored in _STATA_TYPES and not column.hasnans):
            column = column.astype(_STATA_TYPES[stored])
        dated = with_dates(column, kind.program, metadata.original_variable_types.get(raw) or "")
        columns[name] = with_labels(column, named) if dated is None else dated
    return pd.DataFrame(columns)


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


def _decoded(frame: pd.DataFrame, labels: Mapping, encoding: str | None) -> dict:
    """What each name, cell and value label that was read as Latin-1 says in its real encoding."""
    pairs = (pair for named in labels.values() for pair in named.items())
    found = chain(frame.columns, frame.select_dtypes(exclude="number").to_numpy().flat, *pairs)
    raw = {text: text.encode("latin-1") for text in dict.fromkeys(found) if isinstance(text, str)}
    beyond_ascii = b"".join(b + b"\n" for b in raw.values() if not b.isascii())
    decoder = codecs.getincrementaldecoder(encoding or find_encoding(beyond_ascii))
    # A column of fixed width can cut a character in two, which only this kind of decoder allows.
    return {text: decoder().decode(written) for text, written in raw.items()}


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
