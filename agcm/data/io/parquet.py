"""Parquet files, whose columns come with their types."""

import io

import pandas as pd


def is_parquet(content: bytes, suffix: str) -> bool:
    return suffix == ".parquet" or (content.startswith(b"PAR1") and content.endswith(b"PAR1"))


def read_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    table = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read()
    frame = table.to_pandas(date_as_object=False, integer_object_nulls=True)
    # Integers beside a missing value are floats, unless a float would round them.
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "empty"):
            field = table.schema.field(table.schema.get_all_field_indices(str(column.name))[0])
            if pyarrow.types.is_integer(field.type):
                exact = "UInt64" if pyarrow.types.is_unsigned_integer(field.type) else "Int64"
                is_long = (column.dropna().abs() > 2**53).any()
                frame.isetitem(position, column.astype(exact if is_long else float))
    return frame
