"""Which term of a formula forms the groups, and who is in which."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import MOST_CODES, Labels, Values, as_labels, combine, is_missing, objects
from agcm.data.keys import Keys
from agcm.data.labels import by_subject, is_function_of, match_levels, merge_case, warn_of_labels
from agcm.errors import ModelError, warn
from agcm.formula.factors import Evaluator, Factor
from agcm.formula.parsing import Term, parse_right_side
from agcm.formula.variables import Variables
from agcm.linalg import Array
from agcm.wording import listing, nearest, show

ONE_GROUP = "all"


@dataclass(frozen=True, eq=False)
class Groups:
    """``label`` is the term that forms them, ``names`` start their coefficients' names.

    ``reference`` is the group that the formula names as the one to compare others with, if any.
    ``note`` says why this term was chosen, if there were others and the user named none.
    """

    label: str
    keys: Array
    names: list[str]
    codes: Array
    reference: Any = None
    note: str = ""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes, minlength=len(self))

    def index(self) -> pd.Index:
        return pd.Index(self.keys.tolist(), name=self.label, tupleize_cols=False)

    def position(self, key: Any, argument: str) -> int:
        (position,) = match_levels([key], self.keys.tolist())
        if position < 0:
            raise ModelError(
                f"{argument} names {show(key)}, which is not a group of {show(self.label)}.",
                f"{nearest(key, self.keys)}",
            )
        return position

    def by_position(self, mapping: Mapping[Any, Any], argument: str) -> dict[int, Any]:
        """A user's dict by group, keyed by the groups' positions."""
        found: dict[int, Any] = {}
        positions = match_levels(list(mapping), self.keys.tolist())
        for position, (key, value) in zip(positions, mapping.items(), strict=True):
            if position in found:
                raise ModelError(f"{argument} names the group {show(key)} twice.", "Keep one.")
            found[position if position >= 0 else self.position(key, argument)] = value
        return found

    def refuse_omitted(self, named: Collection[int], argument: str) -> None:
        omitted = [key for position, key in enumerate(self.keys) if position not in named]
        if omitted:
            raise ModelError(
                f"{argument} must name every group of {show(self.label)}, but leaves out "
                f"{listing(omitted)}.",
                f"Add {show(omitted[0])}: ... to it.",
            )


def one_group(n: int) -> Groups:
    return Groups("group", objects([ONE_GROUP]), ["Intercept"], np.zeros(n, np.int16))


def form_groups(labels: list[str], parts: list[Labels]) -> Groups:
    """A group for each combination of the factors' levels that some subject has."""
    cells = combine(parts)
    keys = objects(cells.levels.tolist())
    levels = [key if len(parts) > 1 else (key,) for key in keys]
    names = [":".join(map("{}[{}]".format, labels, cell)) for cell in levels]
    return Groups(":".join(labels), keys, names, cells.codes)


def with_reference(groups: Groups, factors: list[Evaluator], parts: Iterable[Labels]) -> Groups:
    """Take the reference from C(x, Treatment(...)); for a factor without one, its first level."""
    for factor in factors:
        if factor.has_other_coding:
            warn(
                f"{show(factor.factor.label)} forms the groups, and each group has coefficients of "
                "its own, so the coding in C() does not apply to them.",
                "Compare groups with contrast() or t_test().",
            )
    named = [factor.reference_level() for factor in factors]
    if all(level is None for level in named):
        return groups
    cell = [p.levels[0] if level is None else level for level, p in zip(named, parts, strict=True)]
    position = groups.position(tuple(cell) if len(cell) > 1 else cell[0], "Treatment()")
    return replace(groups, reference=groups.keys[position])


def choose_group_term(
    terms: list[Term],
    crossed: Collection[str],
    factors: dict[str, Factor],
    variables: Variables,
    subject: Labels,
    group: Any,
    named: list[Any],
) -> tuple[Term, str]:
    """The term that forms the groups, or () for one group; and a note, if agcm chose it.

    It is the term asked for; else the one whose values the user ``named``; else the first
    categorical term that is ``crossed`` with time; else the first categorical term.
    """
    if group is False:
        return (), ""
    if group is not None:
        return _term_named(group, terms, factors), ""
    if named and named != [ONE_GROUP] and terms:
        if len(terms) == 1:
            return terms[0], ""
        scores = [_agreement(term, factors, variables, named) for term in terms]
        if max(scores) > 0:
            return terms[scores.index(max(scores))], ""
    values = {code: _value(factor, variables) for code, factor in factors.items()}
    categories = [code for code in factors if _is_category(factors[code], values[code], variables)]
    candidates = [term for term in terms if set(term) <= set(categories)]
    if not candidates:
        return (), ""
    preferred = [
        term
        for term in candidates
        if all(code in crossed and _holds_whole_subjects(values[code], subject) for code in term)
    ]
    chosen = (preferred or candidates)[0]
    rivals = [code for code in categories if code not in chosen]
    if preferred:
        doubtful = [code for code in rivals if any(code in term for term in preferred)]
    else:  # an arm may be coded 0 and 1
        rivals += [c for c in crossed if c not in categories and _could_be_codes(values[c])]
        doubtful = [code for code in rivals if code in crossed]
    if not rivals:
        return chosen, ""
    label = ":".join(factors[code].label for code in chosen)
    reason = "the first factor that is crossed with time" if preferred else "the first factor"
    cause = f"The groups are those of {label}, {reason}."
    others = " or ".join(f"group={factors[code].label!r}" for code in (doubtful or rivals)[:3])
    advice = f"For other groups, pass {others}."
    if doubtful:
        warn(cause, f"{advice} group={label!r} confirms these.")
    return chosen, f"{cause} {advice}"


def _is_category(factor: Factor, value: Values, variables: Variables) -> bool:
    """Numerals that were made text are meant as labels too."""
    if isinstance(value, Labels):
        return True
    column = variables.table.column(factor.variables[0].name)
    return factor.plain and _could_be_codes(value) and pd.api.types.infer_dtype(column) == "string"


def _holds_whole_subjects(value: Values, subject: Labels) -> bool:
    labels = value if isinstance(value, Labels) else as_labels(pd.Series(value))
    return is_function_of(merge_case(labels, subject), subject)


def _term_named(group: Any, terms: list[Term], factors: dict[str, Factor]) -> Term:
    labels = [":".join(factors[code].label for code in term) for term in terms]
    if isinstance(group, list | tuple):
        group = ":".join(map(str, group))
    (position,) = match_levels([group], labels)
    if position >= 0:
        return terms[position]
    for asked in parse_right_side(str(group))[0][-1:]:
        wanted = {factors[code].label if code in factors else code for code in asked}
        for term in terms:
            if {factors[code].label for code in term} == wanted:
                return term
    raise ModelError(
        f"group={show(group)} is not a term of the formula.",
        f"{nearest(group, labels)} For a group of each combination, write 'y ~ a * b' and "
        "group='a:b'.",
    )


def _value(factor: Factor, variables: Variables) -> Any:
    """A factor on every input row, just to see what kind of values it has."""
    if factor.plain:
        return variables[factor.variables[0]]
    rows = np.flatnonzero(variables.present(factor))
    value = variables.evaluate(factor, rows).value
    if not isinstance(value, Labels):
        return value
    codes = np.full(len(variables.table), -1)
    codes[rows] = value.codes
    return Labels(codes, value.levels)


def _could_be_codes(values: Any) -> bool:
    sample = values[:: max(1, len(values) // 10_000)]
    return 2 <= len(pd.unique(sample[~np.isnan(sample)])) <= MOST_CODES


def _agreement(
    term: Term, factors: dict[str, Factor], variables: Variables, named: list[Any]
) -> float:
    """The share of the term's levels and the user's keys, together, that they have in common."""
    parts = [
        _value(factors[code].as_categorical() if factors[code].plain else factors[code], variables)
        for code in term
        if not _has_many_values(factors[code], variables, len(named) + MOST_CODES)
    ]
    if len(parts) < len(term) or not all(isinstance(part, Labels) for part in parts):
        return 0.0
    levels = combine(parts).levels.tolist()
    shared = len(set(match_levels(named, levels)) - {-1})
    return shared / (len(levels) + len(named) - shared)


def _has_many_values(factor: Factor, variables: Variables, most: int) -> bool:
    """Spares making labels of a column of measurements."""
    if not factor.plain:
        return False
    column = variables.table.column(factor.variables[0].name)
    return column.dtype.kind in "iuf" and len(pd.unique(column.iloc[:20_000])) > most


def settle_group_columns(
    factor: Factor, variables: Variables, keys: Keys, named: list[str]
) -> None:
    """Give all of a subject's rows the group that any of them has, in one spelling."""
    for variable in factor.variables:
        labels = variables[variable]
        if not isinstance(labels, Labels):
            continue
        labels = merge_case(labels, keys.subject, named)
        warn_of_labels(labels, variable.name, named)
        if factor.plain:
            own = by_subject(labels, keys.subject, variable.name, keys.names.subject)
            if is_missing(labels).any():
                labels = Labels(np.append(own.codes, -1)[keys.subject.codes], own.levels)
        variables[variable] = labels


def as_group_labels(factor: Factor, value: Values) -> Labels:
    if isinstance(value, Labels):
        return value
    if value.shape[1] != 1:
        raise ModelError(f"{show(factor.label)} has several columns, so it cannot form groups.")
    return as_labels(pd.Series(value[:, 0]))
