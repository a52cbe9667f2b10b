"""Bytes become text."""

import io
import re

from agcm.errors import DataError


def find_encoding(content: bytes) -> str:
    """UTF-16 or UTF-32 where a byte order mark says so, else UTF-8, else Windows-1252."""
    import charset_normalizer

    # With a sample of one character, it takes the first encoding that fits. Left to judge by
    # looks, it reads UTF-8 labels such as "≥65" or "€" as Windows-1252. UTF-16 without a mark
    # cannot be a candidate, because nearly any even number of bytes fits it.
    match = charset_normalizer.from_bytes(
        content,
        cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
        preemptive_behaviour=False,
    ).best()
    if match is None:
        raise _not_text(None)
    return match.encoding


def decode(content: bytes, encoding: str | None) -> str:
    """The text, with a line feed for every kind of line end."""
    try:
        text = io.TextIOWrapper(io.BytesIO(content), encoding or find_encoding(content)).read()
    except UnicodeError:
        raise _not_text(encoding) from None
    if "\0" in text:
        line = text.partition("\0")[0].count("\n") + 1
        # Binary files have control characters, and in UTF-16 every other byte is NUL.
        if line == 1 or re.search(r"[\x01-\x08\x0e-\x19]|\0[^\0]\0[^\0]\0", text):
            raise _not_text(encoding)
        raise DataError(
            f"Line {line} is damaged (it holds a NUL character).",
            "Remove that character, or export the file again.",
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _not_text(encoding: str | None) -> DataError:
    return DataError(
        f"This is not text in {encoding or 'UTF-8, Windows-1252 or UTF-16 with a byte order mark'}"
        ", nor an xlsx, SAS, Stata, SPSS or Parquet file.",
        "Save it as 'CSV UTF-8' or as .xlsx, or name its encoding. UTF-16 without a byte order "
        "mark needs agcm.read_table(path, encoding='utf-16-le'), or more rarely 'utf-16-be'.",
    )
