"""Bytes become text."""

import io
import re

from agcm.errors import DataError

_ENCODINGS = ["utf_8", "utf_8_sig", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252"]


def find_encoding(content: bytes) -> str:
    """What a byte order mark or a pattern of NULs shows, else UTF-8, else Windows-1252."""
    import bytesense

    # The hint and the least confidence keep it from guessing by how much the text is like prose.
    found = bytesense.from_bytes(
        content, cp_isolation=_ENCODINGS, encoding_hint="cp1252", min_confidence=0.8
    )
    if found.encoding is None:
        raise UnicodeError("unknown encoding")
    return found.encoding


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with a line feed for every kind of line end."""
    if not content:
        return ""
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding or find_encoding(content)).read()
    except UnicodeError:
        raise _unreadable(content.decode("latin-1"), encoding) from None
    if "\0" in text:
        raise _unreadable(text, encoding)
    if "\n" not in text and b"\0" in content:  # a few bytes with a stray NUL can pass for UTF-16
        raise _unreadable(content.decode("latin-1"), encoding)
    return text.replace("\ufeff", "").rstrip("\x1a")


def _unreadable(text: str, encoding: str | None) -> DataError:
    line = text.partition("\0")[0].count("\n") + 1
    # Binary files have control characters, and text with a stray NUL does not.
    if "\0" in text and line > 1 and not re.search(r"[\x01-\x08\x0e-\x1a]", text):
        return DataError(
            f"Line {line} is damaged (it holds a NUL character).",
            "Remove that character, or export the file again.",
        )
    return DataError(
        f"This is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor an xlsx, SAS, "
        "Stata, SPSS or Parquet file.",
        "Save it as 'CSV UTF-8' or as .xlsx, or name its encoding, as in "
        "agcm.read_table(path, encoding='shift_jis').",
    )
