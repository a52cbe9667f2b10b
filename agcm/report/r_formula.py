"""A model as a formula, and whether that formula means the same in R and in agcm.

The formula is said to be R's only if every part has a spelling there, and if agcm, given it back,
builds a mean and random effects with the same spans on a sample of rows. Plain polynomials need no
such trial.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from agcm.data.columns import Labels, is_missing
from agcm.data.table import Table
from agcm.design.curves.basis import Polynomial
from agcm.design.formula.coding import Coding
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.parsing import Term, parse_formula, summands
from agcm.design.mean.design import Design
from agcm.design.regressors import CurveRegressors, FormulaRegressors
from agcm.design.specify.bar_arguments import without_logical_bars
from agcm.design.specify.build import build_design
from agcm.design.specify.options import Options
from agcm.engine.covariance.correlation import Independent
from agcm.engine.covariance.structure import Structure
from agcm.engine.working import Regressors
from agcm.errors import AGCMError, held_warnings
from agcm.report.r_syntax import Expression, NotInR, in_r, r_literal, r_name
from agcm.report.r_terms import ImpliedTerms, Speller
from agcm.support.linalg import spans
from agcm.support.wording import show, text_of

MOST_TERMS = 20
COMPARED_ROWS = 5_000

_A = TypeVar("_A")
_B = TypeVar("_B")


class ModelFormula(NamedTuple):
    """If it ``holds_effects``, it has their bars too, and the residuals are independent."""

    text: str
    is_r: bool
    holds_effects: bool = False


def model_formula(design: Design, structure: Structure) -> ModelFormula:
    """For a linear model that was built from a formula."""
    coding, table = cast(Coding, design.coding), cast(Table, design.variation.table)
    strict = Speller(design, lambda e: in_r(e, table), lambda name: r_name(table.find(name)))
    for holds_effects in [True, False] if _is_lmers(design, structure) else [False]:
        try:
            bars = _bars(design, structure, strict) if holds_effects else []
            terms = _terms(design, coding, strict)
            text = f"{_response(coding, strict)} ~ {' + '.join(terms + bars)}"
        except NotInR:
            continue
        is_whole = terms[-1] != "..." and text == text_of(text) and not design.common_baseline
        blocks = structure.blocks if holds_effects else ()
        if is_whole and (_is_plain(design, coding) or _pastes_back(text, design, blocks)):
            return ModelFormula(text, True, holds_effects)
    loose = Speller(
        design,
        _or_else(strict.factor, lambda evaluator: evaluator.factor.label),
        _or_else(strict.name, str),
        _or_else(r_literal, lambda label: Expression(show(label))),
    )
    terms = _terms(design, coding, loose)
    return ModelFormula(f"{_response(coding, loose)} ~ {' + '.join(terms)}", False)


def response_title(design: Design) -> str:
    """For an axis: ``log(y)`` for ``np.log(y)``, and a name without backticks."""
    coding, table = design.coding, design.variation.table
    if coding is None or coding.transform is None or table is None:
        return design.response_name
    try:
        return in_r(coding.transform, table).replace("`", "")
    except NotInR:
        return design.response_name


def _or_else(first: Callable[[_A], _B], second: Callable[[_A], _B]) -> Callable[[_A], _B]:
    def either(argument: _A) -> _B:
        try:
            return first(argument)
        except NotInR:
            return second(argument)

    return either


def _response(coding: Coding, speller: Speller) -> str:
    if coding.transform is None:
        return speller.name(coding.response.variables[0].name)
    return speller.factor(coding.transform)


def _terms(design: Design, coding: Coding, speller: Speller) -> list[str]:
    if design.notation.implies_time:
        terms = ImpliedTerms(design, coding, speller).summands()
        return terms if len(terms) <= MOST_TERMS else [*terms[:MOST_TERMS], "..."]
    formula = without_logical_bars(
        parse_formula(coding.formula), cast(Table, design.variation.table)
    )
    return _respelt(formula.fixed, coding.factors, speller)


def _respelt(text: str, evaluators: dict[str, Evaluator], speller: Speller) -> list[str]:
    """A factor that the formula only removes was never evaluated, and stays as it is."""
    return summands(text, lambda c: speller.factor(evaluators[c]) if c in evaluators else c)


def _is_lmers(design: Design, structure: Structure) -> bool:
    """Whether the covariance is random effects and one residual variance, as bars would say."""
    is_white = isinstance(structure.correlation, Independent) and not structure.heterogeneous
    has_more = structure.nugget or structure.strata or structure.variance
    return is_white and bool(structure.blocks) and not has_more and design.root_weights is None


def _bars(design: Design, structure: Structure, speller: Speller) -> list[str]:
    panel, variation = design.panel, design.variation

    def bar(block: Regressors, columns: Iterable[Hashable]) -> str:
        if isinstance(block, FormulaRegressors):
            terms = _respelt(block.coding.formula, block.coding.evaluators, speller)
        else:
            terms = speller.in_time(cast(CurveRegressors, block).profile) or ["1"]
        return f"({' + '.join(terms)} | {':'.join(map(speller.name, columns))})"

    of_clusters = [(b, level.columns) for level in variation.cluster_levels for b in level.random]
    of_subjects = structure.blocks[: len(structure.blocks) - len(of_clusters)]
    bars = [bar(block, panel.names.subject) for block in of_subjects]
    if any(is_missing(level.labels[panel.rows]).any() for level in variation.cluster_levels):
        raise NotInR  # lmer would drop the subjects that are in no cluster
    if panel.schedule.replicates is True:
        visit = panel.names.time if panel.names.visit is None else panel.names.visit
        bars.append(f"(1 | {':'.join(map(speller.name, [*panel.names.subject, visit]))})")
    return bars + [bar(block, columns) for block, columns in of_clusters]


def _is_plain(design: Design, coding: Coding) -> bool:
    """Polynomials in a numeric time, for the levels of one column, need no trial."""
    table = cast(Table, design.variation.table)
    factors = [evaluator.factor for evaluator in coding.evaluators.values()]
    has_only_groups = len(factors) == len(coding.group_term) <= 1 and not design.cluster_levels
    return (
        has_only_groups
        and all(factor.plain for factor in factors)
        and all(type(profile) is Polynomial and profile.size > 1 for profile in design.blocks)
        and table.column(design.panel.names.time).dtype.kind in "iuf"
    )


def _pastes_back(text: str, design: Design, blocks: Sequence[Regressors]) -> bool:
    """Whether the text, with the columns of subjects and times, gives this mean and ``blocks``."""
    panel, table = design.panel, cast(Table, design.variation.table)
    group = None if len(design.groups) > 1 else False
    options = Options(panel.names.subject, panel.names.time, group=group, visit=panel.names.visit)
    if not (blocks and panel.schedule.replicates is True):
        options = replace(options, replicates=panel.schedule.replicates or None)
    used = Table(table.frame.iloc[np.sort(panel.rows)])
    try:
        with held_warnings():
            pasted, _ = build_design(parse_formula(text), used, options, {})
    except AGCMError:
        return False
    if (pasted.panel.nobs, pasted.size) != (panel.nobs, design.size):
        return False
    rows = panel.sample(COMPARED_ROWS)
    codings = [(pasted.coding, pasted.coding.all_terms)] if pasted.coding else []
    if blocks:
        ours = np.hstack([block.observed(panel)[rows] for block in blocks])
        again = Structure(pasted.working, "ind").blocks
        theirs = np.hstack([block.observed(pasted.panel)[rows] for block in again])
        if theirs.shape != ours.shape or not spans(theirs, ours, 1e-6):
            return False
        written = (block for block in again if isinstance(block, FormulaRegressors))
        codings += [
            (b.coding, (*b.coding.terms, *[()] * ("Intercept" in b.terms))) for b in written
        ]
    if panel.nobs < len(table) and any(_depends_on_poly(*pair) for pair in codings):
        return False
    return _r_reads_it_alike(pasted) and spans(pasted.rows.take(rows), design.rows.take(rows), 1e-6)


def _depends_on_poly(coding: Coding, terms: Sequence[Term]) -> bool:
    """Whether centring poly() otherwise, as R does where rows are left out, changes the model."""
    factors = coding.factors
    return any(
        set(term) - {code} not in map(set, terms)
        for term in terms
        for code in term
        if code in factors and factors[code].factor.calls("poly")
    )


def _r_reads_it_alike(design: Design) -> bool:
    coding = cast(Coding, design.coding)
    evaluators, table = coding.factors, cast(Table, design.variation.table)
    time = table.find(design.panel.names.time)
    if design.panel.scale.unit and any(  # R would not find the numbers in labels or dates
        table.find(variable.name) == time and not isinstance(values, Labels)
        for evaluator in evaluators.values()
        for variable, values in evaluator.by_variable.items()
    ):
        return False
    # R drops a factor's first level whenever an earlier term holds the rest of its term. That loses
    # a column if the earlier term also has another number, as in x:z + x:arm.
    factors = {code for code, each in evaluators.items() if isinstance(each.value, Labels)}
    terms = sorted(map(set, coding.written_terms), key=len)
    for i, term in enumerate(terms):
        for rest in (term - {code} for code in term & factors if len(term) > 1):
            extras = [earlier - rest for earlier in terms[:i] if rest <= earlier]
            if extras and not any(extra <= factors for extra in extras):
                return False
    return True
