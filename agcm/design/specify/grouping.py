"""Which term of a formula forms the groups, and which numbers may be meant as categories."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import MOST_CODES, Labels, Values, as_labels, combine
from agcm.data.groups import ONE_GROUP, Groups, form_groups, one_group
from agcm.data.keys import Keys
from agcm.data.labels import (
    by_subject,
    filled_in,
    is_function_of,
    match_levels,
    merge_case,
    warn_of_labels,
)
from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.data.text import clean
from agcm.design.formula.coding import Coding
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Factor
from agcm.design.formula.nested_factors import (
    Nesting,
    find_nesting,
    refuse_nested_as_crossed,
    subject_factors,
)
from agcm.design.formula.parsing import Formula, Term, parse_right_side
from agcm.design.formula.spellings import match_terms
from agcm.design.formula.variables import Variables, as_group_labels
from agcm.design.specify.options import Options
from agcm.errors import AGCMWarning, ModelError, warn
from agcm.support import limits
from agcm.support.linalg import Array
from agcm.support.wording import listing, nearest, show


def _with_reference(groups: Groups, factors: list[Evaluator], parts: Iterable[Labels]) -> Groups:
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


class GroupTerm(NamedTuple):
    """If agcm chose among several, it has a ``note``; and ``cautions``, if that was close."""

    term: Term
    note: str = ""
    cautions: tuple[AGCMWarning, ...] = ()


def choose_group_term(
    terms: list[Term],
    factors: dict[str, Factor],
    variables: Variables,
    subject: Labels,
    options: Options,
    has_bars: bool,
    crossed: Collection[str],
) -> GroupTerm:
    """The term that forms the groups, or () for one group.

    ``factors`` is keyed by each factor's ``code``, which is its text in the formula.

    It is the term asked for; else the one whose values are the keys of a dict such as ``degree``;
    else the first categorical term that is ``crossed`` with time; else the first categorical term.
    """
    group, named = options.group, options.named_groups
    if group is False:
        return GroupTerm(())
    if group is not None:
        return GroupTerm(_term_named(group, terms, factors))
    if named and named != [ONE_GROUP] and terms:
        if len(terms) == 1:
            return GroupTerm(terms[0])
        scores = [_agreement(term, factors, variables, named) for term in terms]
        if max(scores) > 0:
            return GroupTerm(terms[scores.index(max(scores))])
    values = {code: _value_on_all_rows(factor, variables) for code, factor in factors.items()}
    categories = [code for code in factors if _is_category(factors[code], values[code], variables)]
    if has_bars:  # the bars say who the subjects are, so a factor may well vary within them
        categories = [c for c in categories if _is_constant_within_subjects(values[c], subject)]
    candidates = [term for term in terms if set(term) <= set(categories)]
    if not candidates:
        return GroupTerm(())
    preferred = [
        term
        for term in candidates
        if all(
            code in crossed and _is_constant_within_subjects(values[code], subject) for code in term
        )
    ]
    chosen = (preferred or candidates)[0]
    alternatives = [code for code in categories if code not in chosen and (code,) in terms]
    if preferred:
        plausible = [code for code in alternatives if any(code in term for term in preferred)]
    else:  # an arm may be coded 0 and 1
        numeric = {code: x for code, x in values.items() if not isinstance(x, Labels)}
        others_crossed = (c for c in numeric if c in crossed and c not in categories)
        read = {variable.name for code in chosen for variable in factors[code].variables}
        alternatives += [
            c
            for c in others_crossed
            if _could_be_codes(numeric[c]) and not {v.name for v in factors[c].variables} <= read
        ]
        plausible = [code for code in alternatives if code in crossed]
    if not alternatives:
        return GroupTerm(chosen)
    label = ":".join(factors[code].label for code in chosen)
    reason = "the first factor that is crossed with time" if preferred else "the first factor"
    cause = f"The groups are those of {label}, {reason}."
    others = " or ".join(
        f"group={factors[code].label!r}" for code in (plausible or alternatives)[:3]
    )
    advice = f"For other groups, pass {others}."
    caution = AGCMWarning(cause, f"{advice} group={label!r} confirms these.")
    return GroupTerm(chosen, f"{cause} {advice}", (caution,) if plausible else ())


def _is_category(factor: Factor, value: Values, variables: Variables) -> bool:
    """Whether it has labels, or a few numerals that the user stored as text."""
    if isinstance(value, Labels):
        return True
    column = variables.table.column(factor.variables[0].name)
    return factor.plain and _could_be_codes(value) and pd.api.types.infer_dtype(column) == "string"


def _is_constant_within_subjects(value: Values, subject: Labels) -> bool:
    labels = value if isinstance(value, Labels) else as_labels(pd.Series(value))
    return is_function_of(merge_case(labels, subject), subject)


def _term_named(group: object, terms: list[Term], factors: dict[str, Factor]) -> Term:
    labels = [":".join(factors[code].label for code in term) for term in terms]
    if isinstance(group, list | tuple):
        group = ":".join(map(str, group))
    # 'a * b' stands for the last of its terms, a:b.
    (position,) = match_terms([group], labels)
    if position < 0 and (asked := parse_right_side(str(group))[0]):
        (position,) = match_terms([":".join(asked[-1])], labels)
    if position >= 0:
        return terms[position]
    raise ModelError(
        f"group={show(group)} is not a term of the formula.",
        f"{nearest(group, labels)} For a group of each combination, write 'y ~ a * b' and "
        "group='a:b'.",
    )


def _value_on_all_rows(factor: Factor, variables: Variables) -> Values:
    """The factor's values before any row is dropped. A number's omit the rows that lack one."""
    if factor.plain:
        return variables[factor.variables[0]]
    rows = np.flatnonzero(variables.present(factor))
    value = variables.evaluate(factor, rows).value
    if not isinstance(value, Labels):
        return value
    codes = np.full(len(variables.table), -1)
    codes[rows] = value.codes
    return Labels(codes, value.levels)


def _could_be_codes(values: Array) -> bool:
    sample = values[:: max(1, len(values) // 10_000)]
    return 2 <= len(pd.unique(sample[~np.isnan(sample)])) <= MOST_CODES


def _agreement(
    term: Term, factors: dict[str, Factor], variables: Variables, named: list[Hashable]
) -> float:
    """The Jaccard similarity of the term's levels and the groups that the user ``named``."""
    parts = [
        _value_on_all_rows(
            factors[code].as_categorical() if factors[code].plain else factors[code], variables
        )
        for code in term
        if not _has_many_values(factors[code], variables, len(named) + MOST_CODES)
    ]
    labelled = [part for part in parts if isinstance(part, Labels)]
    if len(labelled) < len(term):
        return 0.0
    levels = combine(labelled).levels.tolist()
    shared = len(set(match_levels(named, levels)) - {-1})
    return shared / (len(levels) + len(named) - shared)


def _has_many_values(factor: Factor, variables: Variables, most: int) -> bool:
    """A quick check that avoids turning a column of measurements into labels."""
    if not factor.plain:
        return False
    column = variables.table.column(factor.variables[0].name)
    return column.dtype.kind in "iuf" and len(pd.unique(column.iloc[:20_000])) > most


def _settle_group_columns(
    factor: Factor, variables: Variables, keys: Keys, named: list[str]
) -> None:
    """Spell each group in one way, and fill a missing group from the subject's other rows."""
    for variable in factor.variables:
        labels = variables[variable]
        if not isinstance(labels, Labels):
            continue
        labels = merge_case(labels, keys.subject, named)
        warn_of_labels(labels, variable.name, named)
        if factor.plain:
            labels = filled_in(labels, keys.subject, variable.name, keys.names.subject)
        variables[variable] = labels


def warn_of_codes(coding: Coding, table: Table, chosen: bool) -> None:
    """Warn of a numeric covariate whose values look like codes for groups or sites.

    ``chosen`` is True if the user picked the groups, so that no other term was meant to form them.
    """
    terms = coding.terms
    before = terms[: terms.index(coding.group_term)] if coding.group_term else terms
    for code, evaluator in coding.evaluators.items():
        factor, value = evaluator.factor, evaluator.value
        if not factor.plain or isinstance(value, Labels) or code in coding.varying:
            continue
        is_derived = bool(coding.graph.derived([code]))
        if code in coding.group_term or is_derived or (value != np.round(value)).any():
            continue
        levels, counts = np.unique(value, return_counts=True)
        if len(levels) < 2 or levels[0] < 1:  # a dummy, a count or a measurement
            continue
        column = table.column(factor.variables[0].name)
        meant_as_groups = not chosen and (code,) in before and _could_be_groups(counts)
        if meant_as_groups or _could_be_identifiers(column, value, levels, counts):
            warn(
                f"{show(factor.label)} holds a few whole numbers ({listing(levels, 3)}), and is "
                "used as a numeric covariate, with one slope over them.",
                f"If they are codes for groups or sites, write C({code}) in the formula. If they "
                f"are amounts, I({code}) says so.",
            )


def _could_be_groups(counts: Array) -> bool:
    """Groups are few and of similar size, whereas a count variable has some rare values."""
    return len(counts) <= MOST_CODES and counts.max() <= 4 * counts.min()


def _could_be_identifiers(column: pd.Series, values: Array, levels: Array, counts: Array) -> bool:
    """Site and litter IDs cover consecutive subjects, or are 1, 2, ... with similar counts."""
    if len(levels) < 3 or counts.mean() < 2:
        return False
    come_in_runs = np.count_nonzero(np.diff(values[:, 0])) == len(levels) - 1
    are_numbered = levels[-1] == len(levels) and counts.max() <= 2 * counts.min()
    if (come_in_runs or are_numbered) and counts.min() > 1:
        return True
    widths = {len(f"{level:.0f}") for level in levels[[0, -1]]}
    same_width = len(widths) == 1 and min(widths) >= 3
    return pd.api.types.infer_dtype(column) == "string" and (same_width or _could_be_groups(counts))


def crossed_with_time(
    terms: list[Term], factors: dict[str, Factor], variables: Variables, keys: Keys
) -> set[str]:
    """The factors that share a term with time, or with another column that names the visits.

    ``factors`` lacks those that read time alone.
    """
    time, visits = variables.table.find(keys.names.time), keys.visit or keys.time

    def is_time(code: str) -> bool:
        if code not in factors:
            return True
        for variable in factors[code].variables:
            if variables.table.find(variable.name) == time:
                return True
        labels = variables[factors[code].variables[0]] if factors[code].plain else None
        return (
            isinstance(labels, Labels)
            and is_function_of(labels, visits)
            and is_function_of(visits, labels)
        )

    timed = [term for term in terms if len(term) > 1 and any(map(is_time, term))]
    return {code for term in timed for code in term if not is_time(code)}


def settle_labels(
    factors: dict[str, Factor],
    group_term: Term,
    variables: Variables,
    keys: Keys,
    named: list[Hashable],
) -> None:
    """Make the group's factors categorical, and merge labels that differ in case, in place."""
    for i, code in enumerate(group_term):
        if factors[code].plain:
            factors[code] = factors[code].as_categorical()
        parts = [key[i] if isinstance(key, tuple) and i < len(key) else key for key in named]
        spellings = list(dict.fromkeys(clean(str(part)) for part in parts))
        _settle_group_columns(factors[code], variables, keys, spellings)
    grouping = {
        v.name: code for code in group_term if factors[code].plain for v in factors[code].variables
    }
    settled = set(group_term)  # and the numbers made from the groups, such as one arm's dummy
    for code, factor in factors.items():
        read = [grouping.get(variable.name, "") for variable in factor.variables]
        if all(read) and not factor.plain and code not in group_term:
            for variable, source in zip(factor.variables, read, strict=True):
                variables[variable] = variables[factors[source].variables[0]]
            if not isinstance(_value_on_all_rows(factor, variables), Labels):
                settled.add(code)
    others = {v: code for code, f in factors.items() if code not in settled for v in f.variables}
    for variable, code in others.items():
        if variable.name in grouping:
            raise ModelError(
                f"{grouping[variable.name]} forms the groups, so its column cannot also be used "
                f"as {code}.",
                f"Write it as {grouping[variable.name]} in every term. A term x for one group is "
                f"as.numeric({variable.name} == ...):x.",
            )
        labels = variables[variable]
        if isinstance(labels, Labels):
            variables[variable] = labels = merge_case(labels, keys.subject)
            warn_of_labels(labels, variable.name)


def read_nesting(
    evaluators: dict[str, Evaluator], varying: Collection[str], group_term: Term, formula: Formula
) -> Nesting | None:
    """Which of the subjects' factors are nested in others."""
    values = subject_factors(evaluators, varying)
    labels = {code: evaluators[code].factor.label for code in values}
    for code, value in values.items():  # an ID column is nested in every other
        limits.check_coefficients(len(value.levels) - 1, f" for {labels[code]}")
    refuse_nested_as_crossed(formula, values, labels, group_term)
    return find_nesting(formula.terms, values, group_term)


def read_groups(
    evaluators: dict[str, Evaluator], group_term: Term, panel: Panel, variables: Variables
) -> tuple[Groups, dict[str, Labels]]:
    """The groups, and each one's level of every factor that forms them."""
    if not group_term:
        return one_group(panel.n_subjects), {}
    parts, labels = {}, []
    for code in group_term:
        factor = evaluators[code].factor
        part = as_group_labels(factor, evaluators[code].value)
        if len(part) > panel.n_subjects:
            subject = Labels(panel.subject, panel.subjects)
            part = by_subject(part, subject, factor.label, panel.names.subject)
        given = variables[factor.variables[0]]
        if factor.plain and isinstance(given, Labels) and len(part.levels) < len(given.levels):
            lost = [level for level in given.levels if level not in part.levels.tolist()]
            warn(
                f"{show(factor.label)} has no usable rows for {listing(lost)}, so that is no "
                "group, and no comparison includes it.",
                "Check those rows for missing values.",
            )
        parts[code] = part
        labels.append(factor.label)
    groups = form_groups(labels, list(parts.values()))
    groups = _with_reference(groups, [evaluators[code] for code in parts], parts.values())
    limits.check_coefficients(len(groups), f" for the groups of {groups.label}")
    one_member = np.zeros(len(groups), int)
    one_member[groups.codes] = np.arange(panel.n_subjects)
    return groups, {code: part[one_member] for code, part in parts.items()}
