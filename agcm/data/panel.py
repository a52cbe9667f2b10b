"""The observations that a model uses, sorted by subject and visit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from agcm.data.columns import Label, Labels, is_missing
from agcm.data.keys import KeyNames, Keys, order_rows, order_visits, selector
from agcm.data.schedule import IrregularSchedule, LabelledSchedule, Schedule
from agcm.data.table import name_rows
from agcm.data.times import TimeScale, is_irregular
from agcm.errors import DataError, UnsupportedError, warn
from agcm.support import limits
from agcm.support.arguments import check_option, is_real
from agcm.support.linalg import Array, one_of_each
from agcm.support.wording import count, listing, show

MISSING_POLICIES = ("drop", "drop-subjects", "raise")
# At irregular times: how many stand in for the visits, and about how many periods there can be.
IRREGULAR_POINTS = 9
# If subjects attend at most this share of the visits, they are taken to follow different schedules.
LEAST_ATTENDED = 0.6
# A mean of fewer rows than this is mostly noise. But one or two periods would show no curve.
LEAST_ROWS, LEAST_PERIODS = 10, 3


@dataclass(frozen=True, eq=False)
class Panel:
    """Observations ``starts[i]:starts[i + 1]`` are subject i's, and came from input ``rows``.

    ``time_index`` is each observation's position among the schedule's ``distinct`` times.
    A panel holds no response, so it serves every response that is observed on the same rows.
    """

    visit: Array
    time_index: Array
    starts: Array
    subjects: Array
    schedule: Schedule
    rows: Array
    index: pd.Index
    names: KeyNames
    scale: TimeScale
    notes: tuple[str, ...] = ()

    @property
    def nobs(self) -> int:
        return len(self.visit)

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def n_visits(self) -> int:
        """For irregular data, the most times at which one subject was seen."""
        return len(self.schedule.positions)

    @property
    def complete(self) -> bool:
        """Whether every subject has one observation at every visit."""
        return self.nobs == self.n_subjects * self.n_visits and not self.schedule.replicates

    @property
    def is_balanced(self) -> bool:
        """Whether it is ``complete``, and all subjects have the same times."""
        return self.complete and self.schedule.common

    @property
    def has_few_visits(self) -> bool:
        """Whether there are no replicates, and so few visits that matrices over all are cheap."""
        return self.n_visits <= limits.UNSTRUCTURED_VISITS and not self.schedule.replicates

    def require_visits(self, what: str, instead: str) -> None:
        """Does nothing here. An ``IrregularPanel`` refuses ``what``, and advises ``instead``."""

    @cached_property
    def lengths(self) -> Array:
        """Each subject's number of observations."""
        return np.diff(self.starts)

    @cached_property
    def attended(self) -> Array:
        """Each subject's number of visits."""
        if not self.schedule.replicates:
            return self.lengths
        return np.add.reduceat(_opens_visit(self.visit, self.starts), self.starts[:-1], dtype=int)

    @cached_property
    def subject(self) -> Array:
        return np.repeat(np.arange(self.n_subjects, dtype=np.int32), self.lengths)

    @cached_property
    def examples(self) -> Array:
        """For each visit, the position of one observation that was made at it."""
        return one_of_each(self.visit, self.n_visits)

    @cached_property
    def time(self) -> Array:
        return self.schedule.distinct[self.time_index]

    @property
    def planned_visit(self) -> Array:
        """Each observation's visit; -1 for irregular data."""
        return self.visit

    @property
    def closest_visit(self) -> Array:
        """Each observation's visit; for irregular data, the closest of the schedule's times."""
        return self.visit

    @property
    def occasion(self) -> Array:
        """Each observation's position among the schedule's ``occasions``."""
        return self.visit

    @cached_property
    def pooled_visit(self) -> Array:
        """``closest_visit``, after pooling visits that are very close in time.

        A visit joins the one before if it is within a quarter of the shortest gap between any
        subject's observations. Without pooling, the few subjects who came a day late would give
        separate, noisy means.
        """
        # Subjects who attended every visit have the shortest gap, and so nothing is pooled.
        if not self.schedule.common or self.attended.max() in (1, self.n_visits):
            return self.closest_visit
        gaps = np.delete(np.diff(self.time), self.starts[1:-1] - 1)
        pooled = np.append([0], (np.diff(self.schedule.times) > gaps[gaps > 0].min() / 4).cumsum())
        by_attendance = np.argsort(np.bincount(self.visit), kind="stable")
        busiest = np.zeros(pooled[-1] + 1, int)
        busiest[pooled[by_attendance]] = by_attendance
        return busiest[pooled][self.visit]

    def periods(self, rows: Array) -> list[tuple[float, Array]]:
        """Split these observations by visit into (time, rows), leaving out sparse visits."""
        visit = self.pooled_visit[rows]
        counts = np.bincount(visit)
        sets = np.split(rows[np.argsort(visit, kind="stable")], counts.cumsum()[:-1])
        full = np.flatnonzero(counts >= min(LEAST_ROWS, counts.max() / 2))
        return [(float(self.schedule.times[v]), sets[v]) for v in full]

    def _typical_rows(self) -> Array:
        """A row for each subject who has the median number of observations."""
        typical = np.sort(self.lengths)[(self.n_subjects - 1) // 2]
        return self.starts[:-1][self.lengths == typical, None] + np.arange(typical)

    def typical_visits(self) -> tuple[Array, Array]:
        """The median first, second, ... visit of those subjects, and the visits' rising times."""
        rows = self._typical_rows()
        visits = np.unique(np.sort(self.visit[rows], axis=0)[(len(rows) - 1) // 2])
        times = self.schedule.times[visits]
        if not (np.diff(times) > 0).all():
            times = np.sort(self.time[rows]).mean(axis=0)
        return visits, times

    def is_constant_within_visits(self, x: Array) -> bool:
        """Whether there are visits, and all observations at each one have the same value."""
        return np.array_equal(x[self.examples][self.visit], x)

    def is_constant_within_subjects(self, x: Array) -> bool:
        """Whether all of each subject's observations have the same value."""
        return np.array_equal(x[self.starts[:-1]][self.subject], x)

    def attendance(self, late_entry: bool = False) -> float:
        """The share of visits attended, among those up to each subject's last; 0 without visits.

        With ``late_entry``, those before a subject's first do not count either.
        """
        first, last = self.visit[self.starts[:-1]] * late_entry, self.visit[self.starts[1:] - 1]
        return float(self.attended.sum() / (last - first + 1).sum())

    @property
    def n_missed(self) -> int:
        """How many visits of its subjects have no observation; 0 if each was seen only once."""
        planned = self.n_subjects * self.n_visits
        return planned - int(self.attended.sum()) if self.attended.max() > 1 else 0

    @property
    def first_rows(self) -> Array:
        """For each subject, the input row of its first observation."""
        return self.rows[self.starts[:-1]]

    @property
    def subject_of_input(self) -> Labels:
        """For each of the input's rows; blank in those that are not used."""
        subject = np.full(len(self.index), -1)
        subject[self.rows] = self.subject
        return Labels(subject, self.subjects)

    @property
    def visit_name(self) -> Label:
        return self.names.time if self.names.visit is None else self.names.visit

    def sample(self, most: int) -> Array:
        """The positions of all observations, or of ``most`` that are evenly spread among them."""
        return np.linspace(0, self.nobs - 1, min(self.nobs, most)).astype(int)

    def name_observations(self, which: Array) -> str:
        """Their rows in the input, for a message."""
        return name_rows(self.index, np.sort(self.rows[which]))

    def name_visit(self, visit: int) -> str:
        return f"{self.visit_name} = {show(self.schedule.labels[visit])}"

    def label_time(self, time: float) -> str:
        """A time as the data have it: its visit's label, or else the time's label or number.

        A visit's number could be taken for a time, so it comes with the name of its column.
        """
        visit = -1 if self.names.visit is None else self.schedule.locate(np.array([time]))[0]
        if visit < 0:
            return self.scale.label(time)
        label = self.schedule.labels[visit]
        return f"{self.names.visit} {label}" if is_real(label) and label != time else str(label)

    def subject_index(self) -> pd.Index:
        if len(self.names.subject) > 1:
            return pd.MultiIndex.from_tuples(self.subjects.tolist(), names=self.names.subject)
        return pd.Index(self.subjects.tolist(), name=self.names.subject[0], tupleize_cols=False)

    def to_input_order(self, values: Array, name: str) -> pd.Series:
        """One value per observation, on the input's rows; NaN for rows not used."""
        out = np.full(len(self.index), np.nan)
        out[self.rows] = values
        return pd.Series(out, self.index, name=name)

    def from_input_order(self, values: Array) -> Array:
        """The observations' values, from one for each of the input's rows."""
        return values[selector(self.rows, len(values))]

    def restricted(self, keep: Array) -> tuple[Panel, Array]:
        """The panel of some observations, and which subjects are in it. The visits stay."""
        lengths = np.add.reduceat(keep, self.starts[:-1], dtype=int)
        staying = lengths > 0
        panel = replace(
            self,
            visit=self.visit[keep],
            time_index=self.time_index[keep],
            starts=np.append([0], lengths[staying].cumsum()),
            subjects=self.subjects[staying],
            rows=self.rows[keep],
        )
        return panel, staying


class IrregularPanel(Panel):
    """Subjects who share no visits. ``visit`` only counts each one's observations."""

    has_few_visits, n_missed = False, 0

    def require_visits(self, what: str, instead: str) -> None:
        raise UnsupportedError(
            f"{what} needs visits, but the times in {self.names.time} are irregular.",
            f"Name a column of visit labels with visit=, or use {instead}.",
        )

    @property
    def planned_visit(self) -> Array:
        return np.full(self.nobs, -1)

    @property
    def closest_visit(self) -> Array:
        return self.schedule.closest(self.time)

    @property
    def occasion(self) -> Array:
        return self.time_index

    def periods(self, rows: Array) -> list[tuple[float, Array]]:
        """Sets of nearly equal size. Rows at one time stay together."""
        n = np.clip(len(rows) // LEAST_ROWS, min(len(rows), LEAST_PERIODS), IRREGULAR_POINTS)
        rows, size, cuts = rows[np.argsort(self.time_index[rows])], len(rows) // n, [0]
        times = self.time[rows]
        while cuts[-1] + size <= len(rows):
            cuts.append(int(np.searchsorted(times, times[cuts[-1] + size - 1], side="right")))
        return [
            (float(self.time[each[len(each) // 2]]), each) for each in np.split(rows, cuts[1:-1])
        ]

    def typical_visits(self) -> tuple[Array, Array]:
        times = self.time[self._typical_rows()].mean(axis=0)
        return np.arange(len(times)), times

    def is_constant_within_visits(self, x: Array) -> bool:
        return False

    def attendance(self, late_entry: bool = False) -> float:
        return 0.0


def build_panel(
    keys: Keys,
    absent: Array,
    response: str,
    gaps: dict[Hashable, Array],
    missing: str,
    advice: Mapping[Hashable, str],
) -> Panel:
    """Keep the usable rows. The response is ``absent`` in some, and covariates have ``gaps``.

    ``advice`` says, for some of those columns, how their rows could be kept.
    """
    check_option("missing", missing, MISSING_POLICIES)
    used, notes = _usable_rows(keys, absent, response, keys.gaps() | gaps, missing, advice)
    if missing == "drop-subjects":
        used = _complete_subjects(keys, used, notes)
    rows = np.arange(len(used), dtype=np.int32)
    rows = order_rows(keys, rows if used.all() else rows[used], keys.time, keys.names.time)
    occasions = keys.time
    if keys.visit is not None:
        occasions, visit_times = order_visits(keys, keys.visit, used)
        rows = order_rows(keys, rows, occasions, keys.names.visit)
    take = selector(rows, len(absent))

    subject_codes = keys.subject.codes[take]
    is_new_subject = subject_codes[1:] != subject_codes[:-1]
    starts = np.flatnonzero(np.concatenate([[True], is_new_subject, [True]]))
    subjects = keys.subject.levels[subject_codes[starts[:-1]]]
    lengths = np.diff(starts)
    _check_size(subjects, lengths)
    if len(subjects) < len(keys.subject.levels):
        notes.append(f"{count(len(keys.subject.levels) - len(subjects), 'subject')} not used.")

    time = keys.time[take].without_unused()
    n_times = len(time.levels)
    opens_visit = _opens_visit(occasions.codes[take], starts)
    n_attended = (
        np.add.reduceat(opens_visit, starts[:-1], dtype=int) if keys.replicates else lengths
    )
    irregular = _has_no_visits(keys, n_times, n_attended)
    schedule: Schedule
    if irregular:
        grid = np.linspace(time.levels[0], time.levels[-1], IRREGULAR_POINTS)
        visit = opens_visit.cumsum()
        visit -= np.repeat(visit[starts[:-1]], lengths)
        schedule = IrregularSchedule(grid, grid, np.arange(n_attended.max()), time.levels, grid)
    elif keys.visit is None:
        visit, positions = time.codes, np.searchsorted(occasions.levels, time.levels)
        schedule = Schedule(time.levels, time.levels, positions, time.levels, occasions.levels)
    else:
        attended = Labels(occasions.codes[take], np.arange(len(occasions.levels))).without_unused()
        visit, positions = attended.codes, attended.levels
        _check_visits(len(positions), keys.names.visit)
        common = np.array_equal(visit, time.codes)
        kind, times = (
            (Schedule, time.levels) if common else (LabelledSchedule, visit_times[positions])
        )
        schedule = kind(
            times, occasions.levels[positions], positions, time.levels, occasions.levels
        )
        _note_disorder(time.codes, starts, subjects, keys.names, notes)
    if keys.replicates and opens_visit.all():
        warn(
            f"replicates={keys.replicates!r} changes nothing: no subject has two rows at one time.",
            "Leave it out.",
        )
    replicates = not opens_visit.all() and keys.replicates
    schedule = replace(schedule, assumed=keys.scale.ordinal, replicates=replicates)
    return (IrregularPanel if irregular else Panel)(
        visit, time.codes, starts, subjects, schedule, rows, keys.index, keys.names,
        keys.scale, tuple(notes),
    )  # fmt: skip


def _opens_visit(visit: Array, starts: Array) -> Array:
    """Whether each observation is its subject's first at its visit."""
    is_first = np.append(True, visit[1:] != visit[:-1])
    is_first[starts[:-1]] = True
    return is_first


def _has_no_visits(keys: Keys, n_times: int, lengths: Array) -> bool:
    """Subjects seen once each at a few set times, as in destructive sampling, do have visits."""
    are_few = n_times <= min(len(lengths) / 2, limits.UNSTRUCTURED_VISITS)
    is_seen_once = lengths.max() == 1 and are_few
    return keys.visit is None and is_irregular(n_times, lengths) and not is_seen_once


def _note_disorder(
    time: Array, starts: Array, subjects: Array, names: KeyNames, notes: list[str]
) -> None:
    backwards = np.append(time[1:] < time[:-1], False)
    backwards[starts[1:] - 1] = False
    out_of_order = subjects[np.logical_or.reduceat(backwards, starts[:-1])]
    if len(out_of_order):
        cause = (
            f"{count(len(out_of_order), 'subject')} had the visits of {show(names.visit)} in "
            f"another order than the rest: {listing(out_of_order)}."
        )
        warn(cause, f"Check their {names.time}. The covariance goes by the labels.")
        notes.append(cause)


def _usable_rows(
    keys: Keys,
    no_response: Array,
    response: str,
    gaps: dict[Hashable, Array],
    missing: str,
    advice: Mapping[Hashable, str],
) -> tuple[Array, list[str]]:
    used, notes = np.ones(len(no_response), bool), []
    for position, (name, gap) in enumerate([(response, no_response), *gaps.items()]):
        lost = gap & used
        if not lost.any():
            continue
        where = f"{show(name)} is missing in {name_rows(keys.index, lost)}"
        if missing == "raise":
            raise DataError(f"{where}.", "Fill those in, or pass missing='drop' to leave them out.")
        used &= ~gap
        if not used.any():
            raise DataError(f"No row can be used: {where}.", "Check that column.")
        notes.append(f"{count(int(lost.sum()), 'row')} left out: {name} is missing.")
        if position > 0:  # a missing response is usual, and needs no warning
            cause = f"{count(int(lost.sum()), 'row')} with a response left out, because {where}."
            warn(cause, advice.get(name, ""))
    return used, notes


def _complete_subjects(keys: Keys, used: Array, notes: list[str]) -> Array:
    """The used rows of subjects seen at every visit; for irregular times, with no row lost."""
    occasions = keys.time if keys.visit is None else keys.visit
    order_rows(keys, np.flatnonzero(used), occasions, keys.names.visit or keys.names.time)
    n = len(keys.subject.levels)
    n_occasions = len(occasions[used].without_unused().levels)
    lengths = n_rows = np.bincount(keys.subject.codes[used], minlength=n)
    if keys.replicates:  # then visits are fewer than rows
        cells = np.unique([keys.subject.codes[used], occasions.codes[used]], axis=1)
        lengths = np.bincount(cells[0], minlength=n)
    needed: int | Array = n_occasions
    if _has_no_visits(keys, n_occasions, lengths) or lengths.max() == 1:
        lengths = n_rows
        needed = np.bincount(keys.subject.codes[~is_missing(keys.subject)], minlength=n)
    kept = used & (lengths == needed)[keys.subject.codes]
    if not kept.any():
        raise DataError(
            "missing='drop-subjects' leaves nobody: no subject was seen at every visit.",
            "Pass missing='drop' to use the visits that each subject did attend.",
        )
    lost = int(used.sum() - kept.sum())
    if lost:
        incomplete = count(int(np.sum((lengths > 0) & (lengths != needed))), "incomplete subject")
        notes.append(f"{count(lost, 'row')} of {incomplete} left out (missing='drop-subjects').")
    return kept


def _check_size(subjects: Array, lengths: Array) -> None:
    if lengths.max() > limits.OBSERVATIONS_PER_SUBJECT:
        limit = f"{limits.OBSERVATIONS_PER_SUBJECT:,}"
        raise DataError(
            f"Subject {show(subjects[lengths.argmax()])} has {lengths.max():,} observations.",
            f"The limit is {limit} for one subject, and so {limit} visits in a two-stage fit. "
            "Check that subject= names the right column, or average the data over wider time "
            "windows.",
        )


def _check_visits(n_visits: int, column: object) -> None:
    if n_visits > limits.VISITS:
        raise DataError(
            f"Column {show(column)} has {n_visits:,} visit labels, and the limit is "
            f"{limits.VISITS:,}.",
            "Leave visit= out to treat the times as irregular.",
        )


def describe(
    panel: Panel, y: Array, group: Array, group_names: Array, group_label: str
) -> pd.DataFrame:
    """Count, mean and SD by group and visit. Irregular times go to the closest of ``times``."""
    schedule = panel.schedule
    shape = (len(group_names), len(schedule.times))
    cell = np.ravel_multi_index((group[panel.subject], panel.closest_visit), shape)
    table = pd.Series(y).groupby(cell).agg(["count", "mean", "std"])
    table = table.reindex(range(shape[0] * shape[1])).fillna({"count": 0}).astype({"count": int})
    levels = [pd.Index(group_names.tolist(), tupleize_cols=False), schedule.labels.tolist()]
    codes = np.unravel_index(np.arange(len(table)), shape)
    return table.set_axis(pd.MultiIndex(levels, codes, names=[group_label, panel.visit_name]))
