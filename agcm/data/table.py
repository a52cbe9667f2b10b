"""A private copy of the caller's frame, and how names find its columns."""

import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from agcm.errors import DataError
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show


def copy_frame(data: object) -> pd.DataFrame:
    """A pandas copy of ``data``, with the named levels of its index usable as columns."""
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        try:
            data = data.to_pandas()
        except ImportError as error:
            raise DataError(
                f"Converting the data to pandas failed ({error}).", "Run: pip install pyarrow"
            ) from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The data must be a DataFrame, not {type(data).__name__}.",
            "Use pd.DataFrame(...) for a dict or an array, and agcm.read_table(path) for a file.",
        )
    if len(data) == 0:
        raise DataError("The data have no rows.", "Check the filter or file that they came from.")
    frame = data.copy()
    frame.attrs = {}  # they would follow the columns into pickles
    return frame


def _without_case(name: object) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


class Table:
    """A frame whose columns are found by exact name, or else regardless of case and spaces.

    ``used`` has the names that have been looked up. A pickle holds no other column, since that may
    be private, as patients' names are.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.used: set[Hashable] = set()
        self._columns = frame.columns.tolist()
        levels = [name for name in frame.index.names if name is not None]
        self.names = self._columns + [name for name in levels if name not in self._columns]

    def __getstate__(self) -> dict[str, object]:
        return vars(Table(self.only_used(self.frame))) | {"used": self.used}

    def only_used(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Those of a frame's columns that have been looked up in this table."""
        used = {column for name in self.used for column in self.matches(name)}
        return frame.loc[:, [column in used for column in frame.columns]]

    def __len__(self) -> int:
        return len(self.frame)

    def matches(self, name: object) -> list[Hashable]:
        if name is pd.NA:
            return []
        exact = [column for column in self.names if column == name]
        return exact or [
            column for column in self.names if _without_case(column) == _without_case(name)
        ]

    def find(self, name: object, role: str = "") -> Hashable:
        """The column that ``name`` means. ``role`` is the argument that gave the name."""
        if not isinstance(name, Hashable):
            raise DataError(f"{role or 'A column'} must be one column's name, not {show(name)}.")
        found = self.matches(name)
        if len(found) > 1:
            raise DataError(
                f"The name {show(name)} fits more than one column: {listing(found)}.",
                "Rename or drop all but one.",
            )
        if not found:
            advice = f" Name the right one with {role}=..." if role else ""
            raise DataError(
                f"The data have no column {show(name)}.", f"{nearest(name, self.names)}{advice}"
            )
        self.used.add(found[0])
        return found[0]

    def column(self, name: object, role: str = "") -> pd.Series:
        found = self.find(name, role)
        if found in self._columns:
            return self.frame[found]
        return pd.Series(self.frame.index.get_level_values(found), self.frame.index, name=found)


def name_rows(index: pd.Index, positions: Array) -> str:
    """Rows for a message: by label, or by position where labels repeat."""
    if positions.dtype == bool:
        positions = np.flatnonzero(positions)
    noun = "row" if len(positions) == 1 else "rows"
    if index.is_unique:
        return f"{noun} {listing(index[positions])}"
    return f"{noun} {listing(positions)} (counting from 0)"
