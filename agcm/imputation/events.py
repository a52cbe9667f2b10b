"""When each subject's intercurrent event took effect, and what is assumed from then on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcm.arguments import check_option, is_real
from agcm.data.labels import match_levels
from agcm.data.table import Table
from agcm.data.times import read_times, time_values
from agcm.errors import DataError, ModelError
from agcm.imputation.roster import Roster
from agcm.linalg import Array
from agcm.mean.groups import Groups
from agcm.wording import listing, show

STRATEGIES = ("mar", "jump-to-reference", "copy-reference", "copy-increments")


class Events(NamedTuple):
    """Whether each subject's visits are ``after`` its event, and its ``strategy``."""

    after: Array
    strategy: Array


def read_events(roster: Roster, strategy: str, events: Any) -> Events:
    (n, p), seen = roster.Y.shape, ~np.isnan(roster.Y)
    strategies = np.full(n, check_option("strategy", strategy, STRATEGIES), object)
    first = (seen * np.arange(1, p + 1)).max(axis=1) if events is None else np.full(n, p)
    if events is not None:
        subjects, visits, own = _listed(roster, events)
        first[subjects] = visits
        strategies[subjects] = [
            strategy if pd.isna(s) else check_option("strategy", s, STRATEGIES) for s in own
        ]
    return Events(np.arange(p) >= first[:, None], np.where(first < p, strategies, "mar"))


def _listed(roster: Roster, events: Any) -> tuple[Array, Array, list[Any]]:
    panel = roster.design.panel
    if not isinstance(events, pd.DataFrame) or not Table(events).matches("time"):
        raise ModelError(
            "events must be a DataFrame that is indexed by subject, with a column 'time' for the "
            "first visit affected, and perhaps one for 'strategy'."
        )
    table = Table(events)
    others = [
        name for name in events if name not in table.matches("time") + table.matches("strategy")
    ]
    if others:
        raise ModelError(
            f"events has {listing(others)}, and takes only 'time' and 'strategy'.",
            "Subjects go in its index.",
        )
    subjects = np.array(match_levels(events.index.tolist(), roster.subjects.tolist()), int)
    wrong = (subjects < 0) | pd.Index(subjects).duplicated()
    if wrong.any():
        raise DataError(
            f"The index of events has {listing(events.index[wrong])}, which the data lack or which "
            "it has twice."
        )
    times = (
        time_values(read_times(table.column("time"), panel.scale)[0])
        if len(events)
        else np.zeros(0)
    )
    visits = panel.schedule.locate(np.nan_to_num(times, nan=np.inf))
    if (visits < 0).any():
        raise DataError(
            f"The time in events is no visit for {listing(events.index[visits < 0])}.",
            f"Give the first visit affected, one of {listing(panel.schedule.times, 12)}.",
        )
    own = table.column("strategy").tolist() if table.matches("strategy") else [None] * len(events)
    return subjects, visits, own


def read_delta(delta: Any, groups: Groups, reference: int | None) -> Array:
    """One for each group."""
    given: dict[Any, Any] = (
        groups.by_position(delta, "delta") if isinstance(delta, Mapping) else {None: delta}
    )
    if not all(map(is_real, given.values())):
        raise ModelError(f"delta must be a number, or a dict of them by group, not {show(delta)}.")
    if isinstance(delta, Mapping):
        return np.array([given.get(g, 0) for g in range(len(groups))], float)
    if delta and reference is None and len(groups) > 1:
        raise ModelError(
            "One delta applies outside the reference group.",
            "Name it with reference=, or give a dict.",
        )
    return float(delta) * (np.arange(len(groups)) != reference)
