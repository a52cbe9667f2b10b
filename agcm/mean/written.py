"""A formula with time in it, which is then the whole mean, coded as patsy and R code it.

Each of its columns is a function of time, which becomes a profile of one term, times the rest. So
curves, slopes and predictions need no path of their own.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from agcm import limits
from agcm.data.columns import Labels, Values, objects, plain_label
from agcm.data.panel import Panel
from agcm.errors import ModelError
from agcm.formula.coding import Base, Coding, base_values, code_terms, term_label, width_of
from agcm.formula.factors import Evaluator, Factor
from agcm.formula.parsing import Term
from agcm.formula.variables import Variables
from agcm.linalg import Array, independent_rows
from agcm.mean.x_columns import Column, base_key
from agcm.profiles.basis import (
    SATURATED,
    Joined,
    Profile,
    Tabulated,
    observed_times,
    representative_times,
)
from agcm.profiles.custom import Custom
from agcm.wording import show

AS_WRITTEN = "as written"


class TimeTerm(Custom):
    """A product of columns of factors that read time alone."""

    def __init__(self, name: str, parts: Base, factors: dict[str, Evaluator], panel: Panel) -> None:
        self.degree, self.terms, self.to_raw = name, [name], np.eye(1)
        self._parts, self._factors = parts, {part.code: factors[part.code] for part in parts}
        self._range = tuple(panel.schedule.distinct[[0, -1]])

    def _columns(self, time: Array) -> Array:
        values = {code: factor([time]) for code, factor in self._factors.items()}
        return (base_values(self._parts, values) * np.ones(len(time)))[:, None]


def written_columns(
    coding: Coding,
    of_time: dict[str, Factor],
    variables: Variables,
    panel: Panel,
    group_parts: dict[str, Labels],
) -> tuple[tuple[Column, ...], tuple[Profile, ...]]:
    timed = {code: _time_factor(factor, variables, panel) for code, factor in of_time.items()}
    whole = replace(coding, evaluators=coding.evaluators | timed)
    values = {code: own.value for code, own in whole.evaluators.items()} | group_parts
    terms = _in_patsys_order([term for term in coding.all_terms if term], values)
    for term in terms:
        size = math.prod(width_of(values[code]) for code in term)
        limits.check_coefficients(size, f" for {term_label(term, whole)}")
    constant: list[Term] = [()] * (() in coding.all_terms)
    coded: list[Any] = [((), "Intercept", ())] * len(constant)
    coded += code_terms(terms, constant, values, whole, as_written=True)
    limits.check_coefficients(len(coded))
    columns, made, profiles = [], {}, []
    for term, name, parts in coded:
        in_time = tuple(part for part in parts if part.code in timed)
        of_groups = tuple(part for part in parts if part.code in group_parts)
        base = tuple(part for part in parts if part.code not in {*timed, *group_parts})
        weights = np.asarray(base_values(of_groups, group_parts)) if of_groups else None
        varying, label = not coding.varying.isdisjoint(term), term_label(term, whole)
        factors = frozenset(part.code for part in base)
        columns.append(Column(name, label, None, base, weights, varying, 0, factors, in_time))
        if base_key(in_time) not in made:
            made[base_key(in_time)] = _profile(in_time, timed, panel)
        profiles.append(made[base_key(in_time)])
    return tuple(columns), tuple(profiles)


def _in_patsys_order(terms: list[Term], values: dict[str, Values]) -> list[Term]:
    def numbers(term: Term) -> frozenset[str]:
        return frozenset(code for code in term if not isinstance(values[code], Labels))

    buckets = list(dict.fromkeys([frozenset(), *map(numbers, terms)]))
    return sorted(terms, key=lambda term: (buckets.index(numbers(term)), len(term)))


def _time_factor(factor: Factor, variables: Variables, panel: Panel) -> Evaluator:
    name, times = panel.names.time, panel.schedule.times
    labelled = [variable.labelled for variable in factor.variables]
    if not (any(labelled) or variables.takes_labels(factor, name, panel.scale)):
        return Evaluator(factor, [observed_times(panel)])
    if not panel.schedule.common:
        raise ModelError(
            f"{show(factor.label)} takes {name} as a factor, but times differ between subjects.",
            "Use degree='saturated' with visit=, or make the column of visit labels time=.",
        )
    levels = objects([panel.scale.names.get(time) or plain_label(time) for time in times.tolist()])
    return Evaluator(factor, [Labels(np.arange(len(times)), levels)] * len(labelled))


def _profile(parts: Base, timed: dict[str, Evaluator], panel: Panel) -> Profile:
    def label(code: str, column: int, scores: Array | None) -> str:
        several = width_of(timed[code].value) > 1
        place = column if scores is None else timed[code].value.levels[scores.argmax()]  # type: ignore[union-attr]
        return timed[code].factor.label + f"[{place}]" * (several or scores is not None)

    name, schedule = ":".join(label(*part) for part in parts), panel.schedule
    by_visit = {p.code for p in parts if isinstance(timed[p.code].inputs[0], Labels)}
    if not by_visit:
        return TimeTerm(name, parts, timed, panel)
    values = {
        code: timed[code].value if code in by_visit else timed[code]([schedule.times])
        for code in {part.code for part in parts}
    }
    Z = np.asarray(base_values(parts, values))[:, None]
    return Tabulated(SATURATED, [name], schedule, Z, np.eye(1))


def spanned_by_groups(
    columns: tuple[Column, ...], profiles: tuple[Profile, ...], n_groups: int, panel: Panel
) -> tuple[Profile, ...]:
    """For each group, the functions of time that its curve has before any covariate."""
    made: dict[tuple[Profile, ...], Profile] = {}
    found = []
    for g in range(n_groups):
        pairs = zip(columns, profiles, strict=True)
        own = tuple(dict.fromkeys(p for c, p in pairs if not c.base and c.weight(np.array(g))))
        if own not in made:
            every = Joined(AS_WRITTEN, [(profile, [0]) for profile in own])
            times = (
                representative_times(panel.schedule) if every.continuous else panel.schedule.times
            )
            kept = independent_rows(every.values(times).T, 1e-9)
            saturated = len(kept) == panel.n_visits and not every.continuous
            made[own] = Joined(
                SATURATED if saturated else AS_WRITTEN, [every.parts[j] for j in kept]
            )
        found.append(made[own])
    return tuple(found)
