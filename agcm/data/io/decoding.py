"""Bytes become text."""

import io
import re

from agcm.errors import DataError, warn
from agcm.support.wording import listing

_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252"]
_ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_CELL = re.compile(rb'[^\r\n\t;,|"]+')


def find_encoding(content: bytes) -> str:
    """Nearly any bytes can pass for Windows-1252, so that answer comes with a warning."""
    import chardet

    encoding = chardet.detect(
        content,
        max_bytes=len(content) + 1,
        include_encodings=_ENCODINGS,
        no_match_encoding=None,
        compat_names=False,
    )["encoding"]
    if encoding == "cp1252":
        cells = dict.fromkeys(m[0] for m in _CELL.finditer(content) if not m[0].isascii())
        # Any that are UTF-8 come first, since those show that the file mixes two encodings.
        shown = sorted(cells, key=lambda cell: "\ufffd" in cell.decode(errors="replace"))
        warn(
            "The text is not all UTF-8, and is taken for Windows-1252, which gives "
            f"{listing([cell.decode(encoding) for cell in shown])}.",
            "If that is right, confirm it with encoding='cp1252'. If not, name another, such as "
            "encoding='mac_roman' or encoding='cp1251'. If only some are garbled, retype those.",
        )
    return encoding or "utf-8"  # chardet gives no answer for text with many control characters


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with a line feed for every kind of line end."""
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding or find_encoding(content)).read()
        if "\n" not in text and b"\0" in content:
            raise UnicodeError  # a few bytes with a stray NUL can pass for UTF-16
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
    except UnicodeError:
        text = content.decode("latin-1")
    line = text.partition("\0")[0].count("\n") + 1
    # Binary files have control characters, and text with a stray NUL does not.
    if "\0" in text and line > 1 and not re.search(r"[\x01-\x08\x0e-\x1a]", text):
        raise DataError(
            f"Line {line} is damaged (it holds a NUL character).",
            "Remove that character, or export the file again.",
        )
    raise DataError(
        f"This is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'} throughout, nor an "
        "xlsx, SAS, Stata, SPSS or Parquet file.",
        "Name its encoding, as in agcm.read_table(path, encoding='shift_jis'), or save it as "
        "'CSV UTF-8' or .xlsx. If it was joined from several files, save each of those so.",
    )
