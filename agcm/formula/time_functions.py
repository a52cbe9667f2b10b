"""Covariates that are functions of time, such as a visit's label or a hand-made dummy.

Holding one at its average would cut the curve loose from the data, so it follows time instead.
"""

from dataclasses import dataclass

import numpy as np

from agcm.data.columns import Labels, Values
from agcm.data.panel import Panel, Schedule
from agcm.errors import ModelError
from agcm.linalg import Array
from agcm.wording import listing, show

# Between two turns, a function of time keeps its direction for this many observations. Noise and
# rare events do not.
SHORTEST_RUN = 4
WRITE_IT = (
    "For a curve that exists at all times, write the term in the formula or in profile=, as in "
    "I(time**2) or np.maximum(time - 6, 0), in place of the column."
)


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """A covariate's ``values`` at rising ``times``: one list for everyone, or one for each group.

    It is known at the visits only, unless it is ``dense``: seen at so many times that it can be
    interpolated.
    """

    name: str
    times: list[Array]
    values: list[Values]
    dense: bool

    def at(self, schedule: Schedule, group: int, time: Array) -> Values:
        own = group if len(self.times) > 1 else 0
        times, values = self.times[own], self.values[own]
        if not self.dense and (schedule.locate(time) < 0).any():
            raise ModelError(
                f"The covariate {show(self.name)} follows time, and is known only at the visits "
                f"({listing(schedule.times, 12)}), not at "
                f"{listing(np.unique(time[schedule.locate(time) < 0]))}.",
                f"Use one of those. {WRITE_IT}",
            )
        if self.dense and not isinstance(values, Labels):
            columns = [np.interp(time, times, own) for own in values.reshape(len(times), -1).T]
            return np.column_stack(columns).reshape(len(time), *values.shape[1:])
        return values[np.searchsorted((times[1:] + times[:-1]) / 2, time)]

    @property
    def names_the_visits(self) -> bool:
        """Whether it is a category of its own at each time, and so has no values in between."""
        first = self.values[0]
        return isinstance(first, Labels) and len(first.levels) == len(self.times[0])

    def is_interpolated_at(self, times: Array) -> bool:
        return self.dense and not all(np.isin(times, seen).all() for seen in self.times)


def share_explained(values: Values, panel: Panel, group: Array) -> float:
    """The adjusted R² of each group's means by time, for a covariate's changes within subjects."""
    cell = np.unique(
        group[panel.subject].astype(int) * len(panel.schedule.times) + panel.closest_visit,
        return_inverse=True,
    )[1]
    within_df = panel.nobs - panel.n_subjects
    left_df = within_df - (cell.max() - group.max())

    def centred(x: Array, by: Array) -> Array:
        return x - (np.bincount(by, x) / np.bincount(by))[by]

    if isinstance(values, Labels):
        columns = [1.0 * (values.codes == level) for level in range(len(values.levels))]
    else:
        columns = list(values.reshape(panel.nobs, -1).T)
    total = left = 0.0
    for column in columns:
        rest = centred(column, panel.subject)
        total += rest @ rest
        for _ in range(10):  # with missed visits, subjects' and times' means need a few turns
            rest = centred(centred(rest, cell), panel.subject)
        left += rest @ rest
    return 1 - (left / left_df) / (total / within_df) if left_df > 0 and total else 0.0


def find_time_function(
    name: str, values: Values, panel: Panel, group: Array
) -> TimeFunction | None:
    """The course of ``values``, one for each observation, if time and group determine them."""
    schedule, everyone = panel.schedule, np.zeros(panel.nobs, int)
    for owner in [everyone, group[panel.subject]][: 1 + group.any()]:
        for dense in [False] * (not schedule.irregular) + [True] * (not schedule.common):
            time = panel.time if dense else schedule.times[panel.visit]
            rows = _determining_rows(values, owner, time, dense)
            if rows is not None:
                return TimeFunction(name, [time[r] for r in rows], [values[r] for r in rows], dense)
    return None


def _determining_rows(values: Values, owner: Array, time: Array, dense: bool) -> list[Array] | None:
    """For each owner, an observation at each of its times; None unless those speak for the rest."""
    x = (values.codes if isinstance(values, Labels) else values).reshape(len(time), -1)
    order = np.lexsort((time, owner))
    same_owner = np.diff(owner[order]) == 0
    repeated = same_owner & (np.diff(time[order]) == 0)
    steps = np.diff(x[order], axis=0)
    moves = np.abs(steps) > 1e-9 * np.ptp(x, axis=0)
    if moves[repeated].any() or not (dense or 2 * repeated.sum() >= len(repeated)):
        return None
    for step, move in zip(steps.T, moves.T, strict=True) if dense else []:
        where = np.flatnonzero(move & same_owner)
        turns = where[np.diff(np.sign(step[where]), prepend=0) != 0]
        if (np.diff(turns) < SHORTEST_RUN)[np.diff(owner[order][turns]) == 0].any():
            return None
    if dense and np.bincount(owner).min() < 3 * SHORTEST_RUN:
        return None
    rows = order[np.append(True, ~repeated)]
    return np.split(rows, np.flatnonzero(np.diff(owner[rows])) + 1)
