"""A formula with time in it, which is then the whole mean, coded as patsy and R code it.

Each column is a function of time times a part that is free of time. The function becomes a profile
with one term, so curves, slopes and predictions use the same code as for any other model.
"""

import numpy as np

from agcm.data.columns import Labels, objects, plain_label
from agcm.data.panel import Panel
from agcm.design.curves.basis import (
    AS_WRITTEN,
    SATURATED,
    Joined,
    Profile,
    Tabulated,
    observed_times,
)
from agcm.design.curves.custom import Custom
from agcm.design.formula.coding import Base, Coding, base_values, width_of
from agcm.design.formula.dependencies import at_times
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Factor
from agcm.design.formula.recipes import Root
from agcm.design.formula.variables import Variables
from agcm.design.mean.x_columns import Column, base_key, split_off_known
from agcm.errors import ModelError
from agcm.support.linalg import Array, independent_rows
from agcm.support.wording import show


class TimeTerm(Custom):
    """A profile with one term: a product of columns of factors that read only time."""

    def __init__(self, name: str, parts: Base, factors: dict[str, Evaluator], panel: Panel) -> None:
        self.degree, self.terms, self.to_raw = name, [name], np.eye(1)
        self._parts, self._factors = parts, {part.code: factors[part.code] for part in parts}
        self.learns_from_rows = True
        self._range = tuple(panel.schedule.distinct[[0, -1]])

    def _columns(self, time: Array) -> Array:
        values = {code: factor([time]) for code, factor in self._factors.items()}
        return (base_values(self._parts, values) * np.ones(len(time)))[:, None]


class FollowingTerm(Custom):
    """Another profile, times covariates that are functions of time in one group."""

    def __init__(self, base: Base, profile: Profile, coding: Coding, group: int) -> None:
        self._base, self._profile, self._graph, self._group = base, profile, coding.graph, group
        self._codes = [part.code for part in base]
        self.degree = coding.label(*self._codes)
        self.terms, self.to_raw = [self.degree] * profile.size, np.eye(profile.size)
        self._range = tuple(self._graph.panel.schedule.distinct[[0, -1]])
        clocks = self._graph.ancestry(self._codes)
        self.continuous = profile.continuous and Root.VISIT not in clocks

    def values(self, time: Array, visit: Array | None = None) -> Array:
        graph, rows = self._graph, np.zeros(time.size, int)
        setting = at_times(time.ravel()) | graph.in_group(self._group)
        if visit is not None and not self.continuous:
            setting[Root.VISIT] = graph.panel.schedule.times[visit.ravel()]
        x = np.asarray(base_values(self._base, graph.values(self._codes, rows, setting)))
        return x.reshape(*time.shape, 1) * self._profile.values(time, visit)


def written_profiles(columns: tuple[Column, ...], coding: Coding) -> tuple[Profile, ...]:
    """Each column's function of time."""
    in_time, panel = {base_key(c.in_time): c.in_time for c in reversed(columns)}, coding.graph.panel
    made = {key: _profile(parts, coding.time_factors, panel) for key, parts in in_time.items()}
    return tuple(made[base_key(column.in_time)] for column in columns)


def time_factor(factor: Factor, variables: Variables, panel: Panel) -> Evaluator:
    name, times = panel.names.time, panel.schedule.times
    labelled = [variable.labelled for variable in factor.variables]
    if not (any(labelled) or variables.takes_labels(factor, name, panel.scale)):
        return Evaluator(factor, [observed_times(panel)])
    if not panel.schedule.common:
        raise ModelError(
            f"{show(factor.label)} takes {name} as a factor, but times differ between subjects.",
            "Make the column of visit labels time=, and write that in the formula. Or take "
            f"{name} and any bars out of the formula, and use degree='saturated' with visit=.",
        )
    levels = objects([panel.scale.names.get(time) or plain_label(time) for time in times.tolist()])
    return Evaluator(factor, [Labels(np.arange(len(times)), levels)] * len(labelled))


def _profile(parts: Base, time_factors: dict[str, Evaluator], panel: Panel) -> Profile:
    def label(code: str, column: int, scores: Array | None) -> str:
        value, name = time_factors[code].value, time_factors[code].factor.label
        if isinstance(value, Labels) and scores is not None:
            return f"{name}[{value.levels[scores.argmax()]}]"
        return f"{name}[{column}]" if width_of(value) > 1 else name

    name, schedule = ":".join(label(*part) for part in parts), panel.schedule
    by_visit = {p.code for p in parts if isinstance(time_factors[p.code].inputs[0], Labels)}
    if not by_visit:
        return TimeTerm(name, parts, time_factors, panel)
    values = {
        code: time_factors[code].value if code in by_visit else time_factors[code]([schedule.times])
        for code in {part.code for part in parts}
    }
    Z = np.asarray(base_values(parts, values))[:, None]
    return Tabulated(SATURATED, [name], schedule, Z, np.eye(1))


def spanned_by_groups(
    columns: tuple[Column, ...], profiles: tuple[Profile, ...], coding: Coding
) -> tuple[Profile, ...]:
    """For each group, a profile that spans its functions of time, leaving out the covariates'."""
    graph, panel = coding.graph, coding.graph.panel
    bases, weights = split_off_known(columns, coding.copies_of_groups, len(graph.groups))
    is_known = [not graph.free(part.code for part in base) for base in bases]
    following: dict[object, Profile] = {}

    def function(j: int, group: int) -> Profile:
        if not bases[j]:
            return profiles[j]
        is_shared = not any(graph.follows(part.code, [Root.GROUP]) for part in bases[j])
        key = base_key(bases[j]), profiles[j], is_shared or str(group)
        return following.setdefault(key, FollowingTerm(bases[j], profiles[j], coding, group))

    # Without an intercept, the levels of a first factor add up to the constant.
    constant = [
        profile
        for column, profile in zip(columns, profiles, strict=True)
        if profile.size == 1 and not column.in_time
        if all(part.scores is not None for part in column.base)
    ][:1]
    made: dict[tuple[Profile, ...], Profile] = {}
    found = []
    for g, of_group in enumerate(weights * is_known):
        own = (function(j, g) for j in np.flatnonzero(of_group).tolist())
        used = tuple(dict.fromkeys([*own, *constant]))
        if used not in made:
            joined = Joined(AS_WRITTEN, [(p, [j]) for p in used for j in range(p.size)])
            times = (
                panel.schedule.representative_times if joined.continuous else panel.schedule.times
            )
            kept = independent_rows(joined.values(times).T, 1e-9)
            saturated = len(kept) == panel.n_visits and not joined.continuous
            made[used] = Joined(
                SATURATED if saturated else AS_WRITTEN, [joined.parts[j] for j in kept]
            )
        found.append(made[used])
    return tuple(found)
