"""From a formula and long data to the rows that are used, their groups, and a Coding."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from agcm.data.columns import Labels
from agcm.data.keys import KeyNames, Keys, read_keys
from agcm.data.panel import Panel, build_panel
from agcm.data.table import Table
from agcm.design.formula.coding import TIME, Coding
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Factor, read_factor
from agcm.design.formula.offsets import Offset, split_offset
from agcm.design.formula.parsing import Formula, Term
from agcm.design.formula.variables import Variables, read_response
from agcm.design.mean.notation import Notation
from agcm.design.mean.products import Products
from agcm.design.mean.written import time_factor
from agcm.design.specify.bar_arguments import with_bars, without_logical_bars
from agcm.design.specify.derived_columns import read_dependencies, varies_within_subjects
from agcm.design.specify.grouping import (
    choose_group_term,
    crossed_with_time,
    read_groups,
    read_nesting,
    settle_labels,
    warn_of_codes,
)
from agcm.design.specify.options import Options
from agcm.design.specify.variation_arguments import VariationReader
from agcm.errors import DataError, ModelError, each_warning_once, give, warn
from agcm.support import limits
from agcm.support.arguments import parts_of
from agcm.support.linalg import Array
from agcm.support.wording import in_formula, show

CURVE_ARGUMENTS = ("curve", "degree", "profile", "covariate_degree")
# As in R, these count each of a subject's rows, even for a covariate that is the same in all.
LEARN_FROM_ROWS = ("poly", "r_scale", "ns", "bs")


class Reading(NamedTuple):
    """``group_parts`` has each group's level of the factors that form the groups.

    ``options`` has what any bars stand for, and ``y`` is the response of each observation.
    """

    coding: Coding
    group_parts: dict[str, Labels]
    variation: VariationReader
    options: Options
    y: Array


@each_warning_once()
def read_formula(
    formula: Formula, table: Table, options: Options, env: dict[str, object], words: type[Notation]
) -> Reading:
    """The groups are chosen from the terms as written. Recipes may then show a better choice."""
    reading, crossed = _read(formula, table, options, env, words, set())
    return _read(formula, table, options, env, words, crossed)[0] if crossed else reading


def _read(
    formula: Formula,
    table: Table,
    options: Options,
    env: dict[str, object],
    words: type[Notation],
    crossed: set[str],
) -> tuple[Reading, set[str]]:
    """Also returns the factors that are ``crossed`` with time, if they call for other groups."""
    written, (formula, offset_code) = formula.response, split_offset(formula, env)
    formula = without_logical_bars(formula, table)
    if has_bars := bool(formula.bars):
        options = with_bars(options, formula.bars, table)
    keys = read_keys(table, _key_names(table, options), options.checked_replicates)
    read = partial(read_factor, table=table, env=env, as_in_r=has_bars)
    response = read(formula.response)
    outcome = read(written) if offset_code else response
    factors = {code: read(code) for term in formula.terms for code in term}
    time_factors, has_time = _check_roles(outcome, factors, table, keys)
    if has_time:
        _check_whole_mean(options, table.find(keys.names.time))
    factors = {code: factor for code, factor in factors.items() if code not in time_factors}
    timeless = (tuple(code for code in term if code in factors) for term in formula.terms)
    terms, variables = [term for term in dict.fromkeys(timeless) if term], Variables(table)
    variables.read_time(factors.values(), keys)
    choose = partial(choose_group_term, terms, factors, variables, keys.subject, options, has_bars)
    crossed = crossed or crossed_with_time(formula.terms, factors, variables, keys)
    group_term = (choice := choose(crossed)).term
    settle_labels(factors, group_term, variables, keys, options.named_groups)

    y, transform = read_response(response, table)
    reader = VariationReader(options, keys, Variables(table), read)
    gaps, absent, offset = reader.gaps(), np.isnan(y), None
    for name, gap in variables.gaps(factors.values()).items():
        gaps[name] = gap | gaps.get(name, False)
    if offset_code:
        values, evaluator = read_response(known := read(offset_code), table)
        offset = Offset(known, evaluator, outcome)
        absent, gaps[offset.label] = np.isnan(read_response(outcome, table)[0]), np.isnan(values)
    missing = "drop" if options.missing is None else options.missing
    advice = {level.name: words.on_no_cluster for level in reader.levels}
    panel = build_panel(keys, absent, outcome.label, gaps, missing, advice)
    y = panel.from_input_order(y)
    check_response(y, response.label)
    _check_replicates(panel, y)

    evaluators, varying = _evaluate(factors, group_term, variables, panel)
    in_time = {code: time_factor(factor, variables, panel) for code, factor in time_factors.items()}
    groups, group_parts = read_groups(evaluators, group_term, panel, variables)
    nesting = read_nesting(evaluators, varying, group_term, formula)
    covariates = {code: each for code, each in evaluators.items() if code not in group_term}
    graph = read_dependencies(covariates, panel, groups, table, nesting.outer if nesting else ())
    coding = Coding(
        formula.text, response, transform, group_term, evaluators, varying, terms, graph,
        offset=offset, nesting=nesting, time_factors=in_time,
    )  # fmt: skip
    if coding.following_time:
        products = Products(coding)
        timed = (t for t in map(products.term, formula.terms) if not products.in_time.isdisjoint(t))
        crossed = crossed.union(*timed) - products.in_time
        choice = choose(crossed)
    if choice.term == group_term:
        give(*choice.cautions)
        warn_of_codes(coding, table, chosen=bool(options.named_groups) or options.group is not None)
    coding = replace(coding, graph=replace(graph, groups=replace(groups, note=choice.note)))
    has_no_curves = all(getattr(options, argument) is None for argument in CURVE_ARGUMENTS)
    if has_no_curves and not has_time and (has_time := _has_curve_in_time(coding)):
        _check_whole_mean(options, table.find(keys.names.time))
    coding = replace(coding, all_terms=_all_terms(formula, coding, has_time or has_bars))
    reading = Reading(coding, group_parts, reader, options, y)
    return reading, set() if choice.term == group_term else crossed


def _all_terms(formula: Formula, coding: Coding, is_whole_mean: bool) -> tuple[Term, ...]:
    if is_whole_mean:
        return ((),) * formula.has_intercept + tuple(formula.terms)
    if not (coding.group_term or formula.has_intercept):
        raise ModelError(
            "Every model has a curve for its group, so the intercept cannot be removed.",
            "Drop the 0 or -1 from the formula, or build the matrices yourself for "
            "AGCM.from_matrices.",
        )
    return ((), *coding.terms, (TIME,), *((*term, TIME) for term in coding.terms))


def _key_names(table: Table, options: Options) -> KeyNames:
    subject = table.find("subject", "subject") if options.subject is None else options.subject
    time = table.find("time", "time") if options.time is None else options.time
    return KeyNames(parts_of(subject), time, options.visit)


def _check_roles(
    response: Factor, factors: dict[str, Factor], table: Table, keys: Keys
) -> tuple[dict[str, Factor], bool]:
    """Refuse a column that has two roles.

    Returns the factors that depend on time alone, and whether the time column is in the formula.
    """
    time = table.find(keys.names.time)
    if time in map(table.find, keys.names.subject):
        raise ModelError(f"{show(time)} cannot be both subject= and time=.", "Name two columns.")
    outcome = {table.find(variable.name) for variable in response.variables}
    columns_used = {
        code: {table.find(v.name) for v in factor.variables} for code, factor in factors.items()
    }
    for code, names in columns_used.items():
        if outcome <= names:
            raise ModelError(
                f"The response is also on the right side, in {show(factors[code].label)}.",
                "Remove it there.",
            )
    time_factors = {code: factors[code] for code, names in columns_used.items() if names == {time}}
    return time_factors, any(time in names for names in columns_used.values())


def _has_curve_in_time(coding: Coding) -> bool:
    """Whether a hand-made function of time is a term by itself, or crossed with the groups."""
    graph = coding.graph
    curves = {c for c in coding.covariates if graph.is_of_time(c) and not graph.look_ups([c])}
    return any(
        rest and rest <= curves for rest in ({*t} - {*coding.group_term} for t in coding.terms)
    )


def _check_whole_mean(options: Options, time: Hashable) -> None:
    """Refuse arguments that the formula overrides."""
    for argument in CURVE_ARGUMENTS:
        if getattr(options, argument) is not None:
            raise ModelError(
                f"The time column {show(time)} is in the formula, which is then the whole mean, so "
                f"{argument}= does not apply.",
                f"Remove {argument}=, or remove {show(time)} from the formula.",
            )
    if options.time_origin and not any(map(pd.api.types.is_integer, options.effects)):
        raise ModelError(
            f"The formula takes {show(time)} as it is, so time_origin= changes nothing.",
            f"Write I({in_formula(time)} - {show(options.time_origin)}) there instead.",
        )


def _evaluate(
    factors: dict[str, Factor], group_term: Term, variables: Variables, panel: Panel
) -> tuple[dict[str, Evaluator], frozenset[str]]:
    """Build each factor, on one row for each subject unless one of its columns varies in time."""
    varying = frozenset(
        code
        for code, factor in factors.items()
        if not (factor.plain and code in group_term)
        and any(varies_within_subjects(variables[v][panel.rows], panel) for v in factor.variables)
    )

    def counts(factor: Factor) -> Array | None:
        is_rs = any(factor.calls(name) and name not in factor.names for name in LEARN_FROM_ROWS)
        return panel.lengths if is_rs else None

    evaluators = {
        code: variables.evaluate(factor, panel.rows)
        if code in varying
        else variables.evaluate(factor, panel.first_rows, counts(factor))
        for code, factor in factors.items()
    }
    return evaluators, varying


def check_response(y: Array, name: str) -> None:
    check_magnitude(y, name)
    if y[0] in (0, 1) and np.isin(y, (0, 1)).all() and y.min() < y.max():
        warn(
            f"{show(name)} is 0 or 1 in every row, and agcm takes a response as normal. This is a "
            "linear model of a probability, whose curves and intervals may go beyond 0 and 1.",
            "For a logistic model, use GEE in statsmodels.",
        )


def _check_replicates(panel: Panel, y: Array) -> None:
    if panel.schedule.replicates:
        repeats = (np.diff(panel.visit) == 0) & (np.diff(panel.subject) == 0)
        if not np.diff(y)[repeats].any():
            raise DataError(
                "The replicates at each visit are identical, so they are copies of one value.",
                "Remove them with data.drop_duplicates(), and leave out replicates=.",
            )


def check_magnitude(values: Array, name: str) -> None:
    largest = max(values.max(), -values.min())
    if largest > limits.MAGNITUDE or 0 < largest < 1 / limits.MAGNITUDE:
        raise DataError(
            f"{show(name)} reaches {largest:.3g}, which is too large or too small to compute with.",
            "Check for a code that stands for 'missing', or use other units.",
        )
