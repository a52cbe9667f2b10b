"""When subjects were seen: at common times, at labelled visits whose times differ, or irregularly.

Ask a schedule for what you need. Ask which kind it is only where a method exists for one kind.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from agcm.data.columns import Label
from agcm.data.keys import KeyNames, Replicates
from agcm.data.times import TimeScale
from agcm.support.linalg import Array
from agcm.support.wording import show

# This many times are enough to tell any two curves apart.
REPRESENTATIVE_TIMES = 200
# In place of a visit, for a new row that has no label.
UNLABELLED = -2


@dataclass(frozen=True, eq=False)
class Schedule:
    """As it stands, visits that have one time for everyone. The subclasses are the other kinds.

    Attributes
    ----------
    times
        Each attended visit's time.
    labels
        The attended visits' labels, which are their times unless ``visit=`` was given.
    positions
        Their places among all visits, attended or not.
    distinct
        All the times that were observed, sorted.
    planned
        The labels of all visits, attended or not.
    assumed
        Whether the times are 1, 2, ... only because none were given.
    replicates
        True or "independent", as the user gave it, if some subject has several rows at one visit.
    common, irregular
        Whether everyone who attended a visit did so at the same time; whether there are no visits.
    clocks
        The times that an observation can be said to have: that of its "visit", or its "own".
    serial
        The structure in which correlation fades: by visits, or else by time.
    """

    times: Array
    labels: Array
    positions: Array
    distinct: Array
    planned: Array
    assumed: bool = False
    replicates: Replicates = False

    common: ClassVar[bool] = True
    irregular: ClassVar[bool] = False
    clocks: ClassVar[tuple[str, ...]] = ("visit",)
    serial: ClassVar[Literal["ar1", "exp"]] = "ar1"

    @property
    def occasions(self) -> Array:
        """The times by which attendance is counted."""
        return self.times

    @property
    def representative_times(self) -> Array:
        """Enough times to tell curves apart, in rising order."""
        return self.distinct

    @property
    def visits_in_words(self) -> str:
        return f"{len(self.positions):,}"

    def identify(self, other: "Schedule") -> Array:
        """A key for each of the ``times`` of other data of this study, equal for like times."""
        return other.labels

    def naming(self, names: KeyNames, scale: TimeScale) -> tuple[Label, list[Label]]:
        """The column of the data that tells the visits apart, and their values in it."""
        return names.time, [scale.names.get(time, time) for time in self.times.tolist()]

    def terms(self, names: KeyNames, scale: TimeScale) -> list[str]:
        """A name for each visit's mean."""
        return [f"{names.time}[{scale.label(t) if scale.ordinal else show(t)}]" for t in self.times]

    def compared_at(self, seen: Array, is_smooth: bool, at_visits: bool) -> tuple[Array, Array]:
        """The times on which curves can differ, and whether each row of ``seen`` has each.

        Curves that are smooth differ between the visits too, unless they count only ``at_visits``.
        """
        return self.times, seen

    def shares_at_most(self, n: int) -> bool:
        """Whether all subjects share their times, and there are no more than n of those."""
        return self.common and len(self.times) <= n

    def locate(self, times: Array) -> Array:
        """The visit at each time, or -1. A time may be off by rounding in its sixth digit."""
        closest = self.closest(times)
        gap = np.diff(np.sort(self.times)).min() if len(self.times) > 1 else abs(self.times[0])
        return np.where(np.abs(self.times[closest] - times) <= 1e-5 * gap, closest, -1)

    def visits_of(self, times: Array, labelled: Array) -> Array:
        """The visit of each new row, or -1. ``labelled`` is that by its label, or UNLABELLED."""
        return self.locate(times)

    def closest(self, times: Array) -> Array:
        order = np.argsort(self.times, kind="stable")
        rising = self.times[order]
        return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, times)]

    def ranges(self, seen: Array) -> tuple[Array, Array]:
        """The first and the last time of each row of ``seen``, which has a flag by occasion."""
        seen = seen[:, np.argsort(self.occasions)]
        starts, ends = self._reach()
        return starts[seen.argmax(axis=1)], ends[::-1][seen[:, ::-1].argmax(axis=1)]

    def _reach(self) -> tuple[Array, Array]:
        """From when to when each occasion counts as observed, in rising order."""
        return self.distinct, self.distinct


class LabelledSchedule(Schedule):
    """Visits whose times differ between subjects. ``times`` are their means, and need not rise."""

    common = False
    clocks: ClassVar[tuple[str, ...]] = ("visit", "own")

    @property
    def representative_times(self) -> Array:
        return thinned(self.distinct, REPRESENTATIVE_TIMES)

    def naming(self, names: KeyNames, scale: TimeScale) -> tuple[Label, list[Label]]:
        return names.visit, self.labels.tolist()

    def terms(self, names: KeyNames, scale: TimeScale) -> list[str]:
        return [f"{names.visit}[{label}]" for label in self.labels]

    def compared_at(self, seen: Array, is_smooth: bool, at_visits: bool) -> tuple[Array, Array]:
        if at_visits or not is_smooth:
            return self.times, seen
        times = self.representative_times
        return times, np.ones((len(seen), len(times)), bool)

    def visits_of(self, times: Array, labelled: Array) -> Array:
        return np.where(labelled == UNLABELLED, self.locate(times), labelled)

    def _reach(self) -> tuple[Array, Array]:
        """Actual times scatter around a visit's mean time, by up to half the way to the next."""
        visits = np.sort(self.times)
        edges = np.r_[self.distinct[0], (visits[1:] + visits[:-1]) / 2, self.distinct[-1]]
        return edges[:-1], edges[1:]


class IrregularSchedule(LabelledSchedule):
    """No visits. ``times``, ``labels`` and ``planned`` are all one even grid over the range.

    ``positions`` count a subject's first, second, ... observation.
    """

    irregular = True
    clocks = ("own",)
    serial = "exp"

    @property
    def occasions(self) -> Array:
        return self.distinct

    @property
    def visits_in_words(self) -> str:
        return "irregular"

    def identify(self, other: Schedule) -> Array:
        return np.round((other.times - self.times[0]) / (self.times[1] - self.times[0]))

    def compared_at(self, seen: Array, is_smooth: bool, at_visits: bool) -> tuple[Array, Array]:
        times = self.representative_times if is_smooth else self.times
        return times, np.ones((len(seen), len(times)), bool)

    def locate(self, times: Array) -> Array:
        return np.full(np.shape(times), -1)

    def _reach(self) -> tuple[Array, Array]:
        times, half_step = self.distinct, (self.times[1] - self.times[0]) / 2
        return np.maximum(times - half_step, times[0]), np.minimum(times + half_step, times[-1])


def thinned(values: Array, most: int) -> Array:
    """All of them, or ``most`` that are evenly spread among them."""
    if len(values) <= most:
        return values
    return values[np.linspace(0, len(values) - 1, most).round().astype(int)]
