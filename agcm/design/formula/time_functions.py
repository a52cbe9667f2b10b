"""Covariates that are functions of time, such as a visit's label or a hand-made dummy.

Holding one at its average would give a curve that does not describe the data. So at each time, it
takes the value that it has in the data at that time.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from agcm.data.columns import Labels, Values, as_array
from agcm.data.panel import Panel
from agcm.data.schedule import Schedule
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# A smooth function of time keeps rising, or keeps falling, for at least this many observations in a
# row. Noise and rare events do not.
SHORTEST_RUN = 4
ADVICE_TO_WRITE_TERM = (
    "For a curve that exists at all times, write the term in the formula or in profile=, as in "
    "I(time**2) or np.maximum(time - 6, 0), in place of the column. Cross it with another column "
    "by a colon, as in dose:time, and not inside I()."
)


@dataclass(frozen=True, eq=False)
class TimeFunction:
    """A covariate's ``values`` at rising ``times``: one list for everyone, or one for each group.

    ``clock`` is one of the schedule's. By that of the visits, it is known at those only.
    """

    name: str
    times: list[Array]
    values: list[Values]
    clock: str

    def at(self, schedule: Schedule, group: int, time: Array) -> Values:
        index = 0 if self.is_shared else group
        times, values = self.times[index], self.values[index]
        if not self.dense and (schedule.locate(time) < 0).any():
            raise ModelError(
                f"The covariate {show(self.name)} follows time, and is known only at the visits "
                f"({listing(schedule.times, 12)}), not at "
                f"{listing(np.unique(time[schedule.locate(time) < 0]))}.",
                f"Use one of those. {ADVICE_TO_WRITE_TERM}",
            )
        if self.dense and not isinstance(values, Labels):
            columns = [np.interp(time, times, y) for y in values.reshape(len(times), -1).T]
            return np.column_stack(columns).reshape(len(time), *values.shape[1:])
        return values[np.searchsorted((times[1:] + times[:-1]) / 2, time)]

    @property
    def dense(self) -> bool:
        """Whether it was seen at so many times that it can be interpolated."""
        return self.clock == "own"

    @property
    def is_shared(self) -> bool:
        """Whether it is one function for everyone, and not one for each group."""
        return len(self.times) == 1

    @property
    def names_the_visits(self) -> bool:
        """Whether it has a different level at each time, and so no values in between."""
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
    residual_df = within_df - (cell.max() - group.max())

    def centred(x: Array, by: Array) -> Array:
        return x - (np.bincount(by, x) / np.bincount(by))[by]

    if isinstance(values, Labels):
        columns = [1.0 * (values.codes == level) for level in range(len(values.levels))]
    else:
        columns = list(values.reshape(panel.nobs, -1).T)
    total = unexplained = 0.0
    for column in columns:
        residuals = centred(column, panel.subject)
        total += residuals @ residuals
        for _ in range(10):  # with missed visits, removing both sets of means takes iteration
            residuals = centred(centred(residuals, cell), panel.subject)
        unexplained += residuals @ residuals
    # Centring a subject's constant leaves only rounding, which the visits' means would "explain".
    if residual_df <= 0 or total <= 1e-24 * sum(column @ column for column in columns):
        return 0.0
    return 1 - (unexplained / residual_df) / (total / within_df)


def find_time_function(
    name: str, values: Values, panel: Panel, group: Array
) -> TimeFunction | None:
    """``values``, one for each observation, as a function of time; None if they are not one.

    One function for everyone is tried before one for each group.
    """
    everyone = np.zeros(panel.nobs, int)
    partitions = [everyone, group[panel.subject]] if group.any() else [everyone]
    for group_codes, clock in product(partitions, panel.schedule.clocks):
        time = panel.time_by(clock)
        if (rows := _determining_rows(values, group_codes, time, clock == "own")) is not None:
            return TimeFunction(name, [time[r] for r in rows], [values[r] for r in rows], clock)
    return None


def _determining_rows(
    values: Values, group_codes: Array, time: Array, dense: bool
) -> list[Array] | None:
    """For each group, one observation at each of its times.

    None if the subjects' values at a time disagree, or if the data are too few to show a function.
    At visits, half of the observations must repeat a time. Dense times seldom repeat, so there the
    values must change smoothly instead.
    """
    x = as_array(values).reshape(len(time), -1)
    order = np.lexsort((time, group_codes))
    same_group = np.diff(group_codes[order]) == 0
    repeated = same_group & (np.diff(time[order]) == 0)
    steps = np.diff(x[order], axis=0)
    changed = np.abs(steps) > 1e-9 * np.ptp(x, axis=0)
    if changed[repeated].any() or not (dense or 2 * repeated.sum() >= len(repeated)):
        return None
    if dense:
        if np.bincount(group_codes).min() < 3 * SHORTEST_RUN:
            return None
        for step, is_change in zip(steps.T, changed.T, strict=True):
            where = np.flatnonzero(is_change & same_group)
            turns = where[np.diff(np.sign(step[where]), prepend=0) != 0]
            if (np.diff(turns) < SHORTEST_RUN)[np.diff(group_codes[order][turns]) == 0].any():
                return None
    rows = order[np.append(True, ~repeated)]
    return np.split(rows, np.flatnonzero(np.diff(group_codes[rows])) + 1)
