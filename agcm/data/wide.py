"""Wide data, with a column for each time, as long data and back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from agcm.data.columns import as_numbers
from agcm.data.table import Table
from agcm.data.times import read_times, time_values
from agcm.errors import DataError
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# What users may pass as times=: the columns' names, or a mapping from each name to its time.
WideTimes: TypeAlias = Sequence[Hashable] | Mapping[Hashable, object] | pd.Series | pd.Index


@dataclass(frozen=True, eq=False)
class WideLayout:
    """Which columns hold the response at which times, and what the long columns are called.

    ``row_subject`` names a column to make from the row labels, where a row is a subject.
    """

    columns: list[Hashable]
    times: pd.Series
    response: str
    time: str
    row_subject: str | None

    def fits(self, table: Table) -> bool:
        return not table.matches(self.time) and all(table.matches(c) for c in self.columns)

    def lengthen(self, table: Table) -> Table:
        """One row for each wide row and time, indexed by both."""
        wide, p = table.frame, len(self.columns)
        values = np.column_stack([as_numbers(table.column(name)) for name in self.columns])
        row, visit = np.divmod(np.arange(values.size), p)
        long = wide.take(row)
        long[self.response] = values.ravel()
        long[self.time] = self.times.take(visit).array
        if self.row_subject is not None:
            unique = wide.index.is_unique and wide.index.nlevels == 1 and not wide.index.hasnans
            long[self.row_subject] = wide.index.take(row) if unique else row
        outer = [long.index.get_level_values(i) for i in range(long.index.nlevels)]
        names = [*wide.index.names, self.time]
        long.index = pd.MultiIndex.from_arrays([*outer, long[self.time].array], names=names)
        return Table(long)

    def with_response(self, wide: pd.DataFrame, values: Array) -> pd.DataFrame:
        """A copy of ``wide`` that holds ``values``, which are in the order of ``lengthen``."""
        table = Table(wide.copy())
        for name, column in zip(self.columns, values.reshape(len(wide), -1).T, strict=True):
            table.frame[table.find(name)] = column
        return table.frame


def read_layout(
    table: Table,
    times: WideTimes,
    response: str,
    time: object,
    row_subject: str | None,
    replicated: bool,
) -> WideLayout:
    if not pd.api.types.is_list_like(times) or len(times) == 0:
        raise DataError(
            "times must be a list of columns, such as ['age8', 'age10'], or a dict from column "
            f"to time, such as {{'first': 8, 'second': 10}}, not {show(times)}."
        )
    by_name = isinstance(times, Mapping | pd.Series)
    if isinstance(times, Mapping | pd.Series):
        columns = [table.find(name, "times") for name, _ in times.items()]
        given = pd.Series([value for _, value in times.items()], name="times")
    else:
        columns = [table.find(name, "times") for name in times]
        given = pd.Series(columns, name="times")
    try:
        numbers = time_values(read_times(given)[0])
    except DataError:
        if by_name:
            raise
        raise DataError(
            f"The names {listing(columns)} do not each hold one number with the same words around "
            "it.",
            f"Give numeric times as a dict: times={{{show(columns[0])}: 0, ...}}.",
        ) from None
    if (
        np.isnan(numbers).any()
        or (len(set(numbers)) < len(numbers) and not replicated)
        or len(set(columns)) < len(columns)
    ):
        raise DataError(
            f"Each column in times needs a different time, but {listing(columns)} have "
            f"{listing(numbers)}.",
            "Give a dict from column to time, without duplicates. For replicates, pass "
            "replicates=True.",
        )
    if not isinstance(time, str):
        raise DataError(f"With wide data, time= is a new name, such as 'age', not {show(time)}.")
    if time in table.names or time == response:
        raise DataError(
            f"The data already have a column {show(time)}, so that cannot name the new time "
            "column.",
            "Choose another name with time=, or use from_formula if the data are long.",
        )
    keeps_unit = by_name and given.dtype.kind in "mM"
    return WideLayout(
        columns, given if keeps_unit else pd.Series(numbers), response, time, row_subject
    )
