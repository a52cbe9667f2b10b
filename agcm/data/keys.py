"""The columns that give each row's subject, time and visit, and the order of the rows."""

import heapq
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from agcm.data.columns import Label, Labels, as_labels, combine, is_missing
from agcm.data.labels import warn_of_labels
from agcm.data.table import Table, name_rows
from agcm.data.times import TimeScale, read_times
from agcm.errors import DataError, ModelError
from agcm.support.linalg import Array
from agcm.support.wording import in_formula, show

# Whether a subject may have several rows at one visit. True means that they share its residual.
Replicates = bool | Literal["independent"]


@dataclass(frozen=True)
class KeyNames:
    subject: list[Label]
    time: Label
    visit: Label = None


@dataclass(frozen=True, eq=False)
class Keys:
    """Subject, time and visit label for every input row."""

    names: KeyNames
    index: pd.Index
    subject: Labels
    time: Labels
    visit: Labels | None
    scale: TimeScale
    replicates: Replicates = False

    def gaps(self) -> dict[Label, Array]:
        """Where each key is missing."""
        gaps = {
            " or ".join(map(str, self.names.subject)): is_missing(self.subject),
            self.names.time: is_missing(self.time),
        }
        if self.visit is not None:
            gaps[self.names.visit] = is_missing(self.visit)
        return gaps


def read_subjects(table: Table, names: list[Label]) -> Labels:
    if not names:
        raise ModelError("subject=[] names no column.", "Pass the column that identifies subjects.")
    parts = [as_labels(table.column(name, "subject")) for name in names]
    for name, part in zip(names, parts, strict=True):
        warn_of_labels(part, name)
    return combine(parts)


def read_keys(table: Table, names: KeyNames, replicates: Replicates = False) -> Keys:
    subject = read_subjects(table, names.subject)
    time, scale = read_times(table.column(names.time, "time"), subject=subject)
    visit = None
    if names.visit is not None:
        visit = as_labels(table.column(names.visit, "visit"))
        warn_of_labels(visit, names.visit)
    return Keys(names, table.frame.index, subject, time, visit, scale, replicates)


def selector(rows: Array, n: int) -> Array | slice:
    """An index for ``rows`` out of n, which copies nothing if they are all n in their order."""
    return slice(None) if len(rows) == n and (rows[1:] > rows[:-1]).all() else rows


def order_rows(keys: Keys, rows: Array, occasion: Labels, occasion_name: object) -> Array:
    """``rows`` sorted by subject, then by ``occasion``, a time or visit.

    Replicates keep their order. Where ``keys`` allows none, they are refused as duplicates.
    """
    cells = len(keys.subject.levels) * len(occasion.levels)
    every = selector(rows, len(occasion))
    cell: Array = keys.subject.codes[every].astype(np.int32 if cells < 2**31 else np.int64)
    cell *= len(occasion.levels)
    cell += occasion.codes[every]
    if (cell[1:] > cell[:-1]).all():
        return rows
    if cells <= 4 * len(rows):
        grid = np.full(cells, -1, rows.dtype)
        grid[cell] = rows
        ordered = grid[grid >= 0]
        if len(ordered) == len(rows):
            return ordered
    order = np.argsort(cell, kind="stable")
    repeats = np.flatnonzero(np.diff(cell[order]) == 0)
    if len(repeats) == 0 or keys.replicates:
        return rows[order]
    duplicates = rows[cell == cell[order[repeats[0]]]]
    subject = keys.subject.levels[keys.subject.codes[duplicates[0]]]
    when = occasion.levels[occasion.codes[duplicates[0]]]
    others = f" {len(repeats):,} rows in all are duplicates." if len(repeats) > 1 else ""
    unit, time = ":".join(map(in_formula, keys.names.subject)), in_formula(keys.names.time)
    outer = "site" if "group" in keys.names.subject else "group"
    line = f"I({time})" if keys.scale.words else time  # labels alone would be a factor
    visits = f"(1 | {unit}:{in_formula(occasion_name)})"
    raise DataError(
        f"Subject {show(subject)} has duplicate rows at {occasion_name} = {show(when)}: "
        f"{name_rows(keys.index, duplicates)}.{others}",
        "If they are copies, keep one. If they are replicates, such as duplicate wells, pass "
        "replicates=True; or replicates='independent' if they share nothing but their subject, as "
        "lmer takes them. If IDs restart in each group or site, add that column: "
        f"subject={[outer, *keys.names.subject]!r}, or in a bar {outer}:{unit}. If they are the "
        "levels of a second factor within subjects, such as side, give both factors random terms: "
        f"'y ~ side * {line} + (side * {line} | {unit}) + {visits}' for lines, or if subjects "
        f"share their times, 'y ~ side * factor({time}) + (side | {unit}) + {visits}'.",
    )


def order_visits(keys: Keys, visit: Labels, used: Array) -> tuple[Labels, Array]:
    """The labels recoded in order, and their mean times.

    Rows without a response count only for a visit that nobody attended.
    """
    size = len(visit.levels)
    attended = np.append(np.bincount(visit.codes[used], minlength=size) > 0, True)
    counted = used | (~attended[visit.codes] & ~is_missing(keys.time))
    codes, time_codes = visit.codes[counted].astype(int), keys.time.codes[counted]
    rows = np.bincount(codes, minlength=size)
    totals = np.bincount(codes, keys.time.levels[time_codes], size)
    means = totals / np.where(rows > 0, rows, np.nan)
    order = np.argsort(means, kind="stable")
    subjects = keys.subject.codes[counted]
    by_time = np.lexsort((time_codes, subjects))
    subjects, ranks = subjects[by_time], np.argsort(order)[codes[by_time]]
    steps = (subjects[1:] == subjects[:-1]) & (subjects[1:] >= 0)
    earlier, later = ranks[:-1][steps], ranks[1:][steps]
    if (earlier > later).any():
        order = order[_topological_order(earlier, later, size)]
    return visit.recode(np.argsort(order), visit.levels[order]), means[order]


def _topological_order(earlier: Array, later: Array, size: int) -> list[int]:
    """Visits 0 to size − 1 in the order in which most subjects had them, and otherwise rising.

    Some subject went from visit ``earlier[i]`` to visit ``later[i]``. This is Kahn's algorithm.
    """
    pairs, counts = np.unique(np.column_stack([earlier, later]), axis=0, return_counts=True)
    votes = dict(zip(map(tuple, pairs.tolist()), counts.tolist(), strict=True))
    following: list[list[int]] = [[] for _ in range(size)]
    waiting = [0] * size
    for (a, b), number in votes.items():
        if number > votes.get((b, a), 0):
            following[a].append(b)
            waiting[b] += 1
    ready, left = [a for a in range(size) if not waiting[a]], dict.fromkeys(range(size))
    order = []
    while left:
        # If the subjects' orders form a cycle, the visit with the earliest mean time comes next.
        a = heapq.heappop(ready) if ready else next(iter(left))
        order.append(a)
        del left[a]
        for b in following[a]:
            waiting[b] -= 1
            if not waiting[b] and b in left:
                heapq.heappush(ready, b)
    return order
