"""Parquet files, whose columns come with their types."""

from __future__ import annotations

import io

import pandas as pd

from agcm.errors import DataError


def is_parquet(content: bytes, suffix: str) -> bool:
    return suffix == ".parquet" or (content.startswith(b"PAR1") and content.endswith(b"PAR1"))


def read_parquet(content: bytes) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError(
            "Reading Parquet needs pyarrow, which is agcm's 'parquet' extra.",
            "Run: pip install pyarrow, or save the data as CSV.",
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read()
        return table.to_pandas(date_as_object=False)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise DataError(
            f"This is not a readable Parquet file ({reason}).", "Save it again."
        ) from None
