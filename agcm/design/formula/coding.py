"""A formula's terms as columns, with the contrasts that patsy would choose."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple, cast

import numpy as np
import patsy
import patsy.builtins

from agcm.data.columns import Labels, Values
from agcm.design.formula.dependencies import TIMES, Dependencies
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import Factor
from agcm.design.formula.nested_factors import Nesting
from agcm.design.formula.offsets import Offset
from agcm.design.formula.parsing import Term, reason
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.linalg import Array, one_of_each
from agcm.support.wording import listing, show


class Part(NamedTuple):
    """One factor in a product: a column of its values, or else a score for each of its levels."""

    code: str
    column: int
    scores: Array | None


# The parts whose product is a column of the design matrix. () is the constant.
Base = tuple[Part, ...]
# The factors of some of a term's columns, each with its coding unless it is a number.
Subterm = dict[str, patsy.ContrastMatrix | None]
TIME = "(time)"


@dataclass(frozen=True, eq=False)
class Coding:
    """A formula's factors, each built on one row per subject unless it is ``varying``.

    Attributes
    ----------
    graph
        How the ``covariates`` depend on the data's columns, on time and on the group.
    terms
        The terms, without the factors that read only time. ``evaluators`` omits those too, and
        ``time_factors`` has them.
    all_terms
        The whole mean, with () for a constant. Where the formula has no time, each of its terms
        is there twice: alone, and crossed with ``TIME``, which stands for the term's profile.
    offset
        What ``formula`` and ``response`` have taken off the response that the user wrote.
    nesting
        That of the factors, if any. One that the groups determine has no part in it.
    """

    formula: str
    response: Factor
    transform: Evaluator | None
    group_term: Term
    evaluators: dict[str, Evaluator]
    varying: frozenset[str]
    terms: list[Term]
    graph: Dependencies
    all_terms: tuple[Term, ...] = ()
    offset: Offset | None = None
    nesting: Nesting | None = None
    time_factors: dict[str, Evaluator] = field(default_factory=dict)

    @property
    def factors(self) -> dict[str, Evaluator]:
        """Those that read only time too."""
        return self.evaluators | self.time_factors

    @property
    def values(self) -> dict[str, Values]:
        return {code: factor.value for code, factor in self.evaluators.items()}

    def label(self, *codes: str) -> str:
        """Of a factor, or of the term that crosses several."""
        return ":".join(self.factors[code].factor.label for code in codes)

    @property
    def is_whole_mean(self) -> bool:
        """Whether the formula implies no terms in time, because it has its own or has bars."""
        return (TIME,) not in self.all_terms

    @property
    def written_terms(self) -> list[Term]:
        """``all_terms``, without those that the formula only implies."""
        return [term for term in self.all_terms if TIME not in term]

    @property
    def written_response(self) -> Factor:
        """With no offset taken off."""
        return self.offset.response if self.offset else self.response

    @property
    def covariates(self) -> dict[str, Evaluator]:
        """The factors that do not form the groups."""
        return {code: f for code, f in self.evaluators.items() if code not in self.group_term}

    @property
    def copies_of_groups(self) -> dict[str, Values]:
        """Each group's value of the covariates that the group alone determines."""
        graph = self.graph
        codes = [c for c in self.covariates if not (graph.free([c]) or graph.follows(c, TIMES))]
        members = graph.panel.starts[one_of_each(graph.groups.codes, len(graph.groups))]
        return graph.values(codes, members, {}) if codes else {}

    def reads_groups(self, code: str) -> bool:
        """Whether a factor is made from the groups' own columns, and from nothing else."""
        own = {v.name for c in self.group_term for v in self.evaluators[c].factor.variables}
        factor = self.covariates.get(code)
        return bool(factor and all(v.name in own for v in factor.factor.variables))

    @property
    def has_varying_covariate(self) -> bool:
        """Whether one varies within subjects, and not by a recipe."""
        return any(map(self.graph.varies, self.graph.free(self.covariates)))

    @property
    def following_time(self) -> list[str]:
        return [code for code in self.covariates if self.graph.follows(code, TIMES)]

    def empty_combinations(self, lengths: Array) -> dict[str, str]:
        """By the label of a term, the combinations of its factors' levels that no row has."""
        found = {}
        for term in self.written_terms:
            labels = {c: x.value for c in term if (x := self.evaluators.get(c)) is not None}
            crossed = {c: x for c, x in labels.items() if isinstance(x, Labels)}
            if len(crossed) < 2 or self.nesting:
                continue
            times = 1 if self.varying.isdisjoint(crossed) else lengths
            codes = [x.codes.repeat(1 if c in self.varying else times) for c, x in crossed.items()]
            seen = np.zeros([len(x.levels) for x in crossed.values()], bool)
            seen[tuple(codes)] = True
            cells = [
                tuple(x.levels[i] for x, i in zip(crossed.values(), cell, strict=True))
                for cell in np.argwhere(~seen)
            ]
            if cells:
                found[self.label(*term)] = f"{self.label(*crossed)} = {listing(cells)}"
        return found


def base_values(base: Base, values: Mapping[str, Values]) -> Array | float:
    product: Array | float = 1.0
    for code, column, scores in base:
        value = values[code]
        if isinstance(value, Labels):
            product = product * cast(Array, scores)[value.codes]
        else:
            product = product * value[:, column]
    return product


def width_of(value: Values) -> int:
    return max(1, len(value.levels) - 1) if isinstance(value, Labels) else value.shape[1]


def code_terms(
    terms: list[Term],
    spanned: list[Term],
    values: Mapping[str, Values],
    coding: Coding,
    as_written: bool = False,
    within: Mapping[str, int] | None = None,
) -> list[tuple[Term, str, Base]]:
    """The columns of ``terms``, given that ``spanned`` are in the model; () is the constant.

    Each comes with its term and name. Names use the factors' labels, or their code if
    ``as_written`` is true. ``within`` has the levels of the group that the columns are for.
    """
    for term in terms:
        size = math.prod(width_of(values[code]) for code in term)
        limits.check_coefficients(size, f" for {coding.label(*term)}")
    contrasts = _contrasts(terms, spanned, values, coding)
    coded = []
    for term in terms:
        for subterm in contrasts[term]:
            choices = []
            for code, contrast in subterm.items():
                label = code if as_written and "Q(" not in code else coding.label(code)
                if contrast is None:
                    names = column_names(label, width_of(values[code]))
                    choices.append([(name, Part(code, j, None)) for j, name in enumerate(names)])
                else:
                    scores = zip(contrast.column_suffixes, contrast.matrix.T, strict=True)
                    choices.append([(label + end, Part(code, 0, s)) for end, s in scores])
            exists = _existing_columns(term, subterm, coding, within or {})
            for backwards in itertools.product(*(range(len(c)) for c in reversed(choices))):
                chosen = backwards[::-1]  # the first factor runs fastest
                if exists(dict(zip(subterm, chosen, strict=True))):
                    pairs = [each[j] for each, j in zip(choices, chosen, strict=True)]
                    name = ":".join(name for name, _ in pairs) or "Intercept"
                    coded.append((term, name, tuple(part for _, part in pairs)))
    return coded


def _existing_columns(
    term: Term, subterm: Subterm, coding: Coding, within: Mapping[str, int]
) -> Callable[[dict[str, int]], bool]:
    """A test of whether the nesting allows a column, from its position in each factor's coding."""
    nesting = coding.nesting
    if nesting is None:
        return lambda columns: True
    matrices = {code: contrast.matrix for code, contrast in subterm.items() if contrast}
    # For each nested factor, those that hold it here. By itself, it has all its columns.
    inner = {
        code: [outer for outer in nesting.outer[code] if outer in term or outer in within]
        for code in nesting.inner
        if code in subterm
    }
    for code in inner:
        for outer in set(inner[code]).difference(within):
            if not np.array_equal(
                matrices.get(outer, 0), np.eye(len(nesting.values[outer].levels))
            ):
                inside, outside = (coding.label(c) for c in (code, outer))
                raise ModelError(
                    f"{show(inside)} is nested in {show(outside)}, and {':'.join(term)} does not "
                    f"give each {outside} columns of its own.",
                    f"Write {outside}/{inside}, with no other coding than the usual for {outside}.",
                )

    @cache
    def kept(code: str, cell: tuple[int, ...]) -> set[int]:
        levels = dict(zip(inner[code], cell, strict=True))
        return nesting.kept_columns(code, levels, matrices[code])

    def exists(columns: dict[str, int]) -> bool:
        levels = {**within, **columns}
        return all(columns[c] in kept(c, tuple(levels[o] for o in inner[c])) for c in inner)

    return exists


def _contrasts(
    terms: list[Term], spanned: list[Term], values: Mapping[str, Values], coding: Coding
) -> dict[Term, list[Subterm]]:
    """patsy's choice of contrasts for each term, which depends on levels and not on data."""
    if not any(isinstance(values[code], Labels) for term in terms for code in term):
        return {term: [dict.fromkeys(term)] for term in terms}
    factors = {code: patsy.LookupFactor(code) for term in (*terms, *spanned) for code in term}
    row = {}
    for code in factors:
        value, evaluator = values[code], coding.factors[code]
        if not isinstance(value, Labels):
            row[code] = value[:1]
            continue
        levels = value.levels.tolist()
        if len(levels) == 1 and code not in coding.group_term:
            raise ModelError(
                f"The covariate {show(evaluator.factor.label)} is {show(levels[0])} in every row "
                "that is used, so it has no effect to estimate.",
                "Remove it from the formula.",
            )
        contrast = evaluator.contrast
        if isinstance(getattr(contrast, "reference", None), str):  # as R has it, "2" names 2
            contrast = patsy.builtins.Treatment(evaluator.reference_level())
        row[code] = patsy.builtins.C(levels, contrast, levels)
    wrapped = {term: patsy.Term(factors[code] for code in term) for term in [*spanned, *terms]}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(dict.fromkeys(wrapped.values()))], lambda: iter([row]), patsy.EvalEnvironment([])
        )
    except Exception as error:  # a contrast is arbitrary Python
        first = coding.label(*next(filter(None, terms)))
        raise ModelError(
            f"Cannot code the categories of {first} or a later term: {reason(error)}.",
            "Check the arguments of C().",
        ) from None
    return {
        term: [
            {factor.name(): subterm.contrast_matrices.get(factor) for factor in subterm.factors}
            for subterm in info.term_codings[wrapped[term]]
        ]
        for term in terms
    }


def column_names(label: str, width: int) -> list[str]:
    return [label] if width == 1 else [f"{label}[{j}]" for j in range(width)]
