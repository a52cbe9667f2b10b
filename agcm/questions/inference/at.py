"""From the argument ``at`` to the times, or the values, that a question is about."""

import re
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.labels import match_levels
from agcm.data.times import TimeScale, read_time_argument
from agcm.design.mean.design import Design
from agcm.errors import ModelError, warn
from agcm.questions.estimands.trajectory import SOUGHT
from agcm.support.arguments import is_real, listed
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# Questions about the stretch from one time to another.
SPANS = ("change", "auc", *SOUGHT)
# What users may pass as at=: one or several numbers, dates or visit labels, or None.
Times = Any


def read_at(design: Design, what: str, at: Times) -> Array:
    if what != "time-to":
        return _times(design, what, at)
    values = listed(at)
    if not (values and all(map(is_real, values))):
        raise ModelError(
            f"what='time-to' needs the values to be reached, as in at=80, not {show(at)}."
        )
    return np.array(values, float)


def _times(design: Design, what: str, at: Times) -> Array:
    schedule, is_span = design.panel.schedule, what in SPANS
    times, scale = schedule.times, design.panel.scale
    if at is None:
        at = _whole_span(times) if is_span else times
    else:
        given = listed(at)
        _warn_of_positions(scale, given)
        are_visits = design.panel.names.visit is not None and all(type(t) is str for t in given)
        visits = match_levels(given, schedule.labels.tolist()) if given and are_visits else [-1]
        at = times[visits] if min(visits) >= 0 else read_time_argument(given, "at", scale)
    if what == "auc":
        scale.require_times("An area", design.panel.names.time, "Ask for 'average'")
    if is_span and (len(at) < 2 or (at[1:] == at[0]).any() or (what != "change" and len(at) > 2)):
        raise ModelError(
            f"what={what!r} needs two different times, such as at=({listing(times[[0, -1]])}), "
            f"not {listing(at)}."
        )
    return at


def _warn_of_positions(scale: TimeScale, given: list[object]) -> None:
    """Warn if a number in at= is one visit's position, but appears in another visit's label."""
    for number in filter(pd.api.types.is_number, given if scale.ordinal else []):
        for position, label in scale.names.items():
            if position != number and show(number) in re.findall(r"\d+", label):
                warn(
                    f"at={show(number)} counts the visits, and so does not mean {show(label)}.",
                    "Give at= the label.",
                )


def _whole_span(times: Array) -> Array:
    ends = np.array([times.min(), times.max()])
    if (ends != times[[0, -1]]).any():
        warn(
            "The first and last visits do not have the earliest and latest mean times, so this "
            f"runs from {ends[0]:g} to {ends[1]:g}.",
            "Choose the two times with at=.",
        )
    return ends
