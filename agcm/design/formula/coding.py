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
from agcm.data.schedule import Schedule
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import WHOLE, Factor, Variable
from agcm.design.formula.group_functions import ByGroup, find_group_functions
from agcm.design.formula.nested_factors import Nesting
from agcm.design.formula.offsets import Offset
from agcm.design.formula.parsing import Term, reason
from agcm.design.formula.time_functions import TimeFunction
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.linalg import Array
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
# By factor, other values for some of its variables, as ``Evaluator.given`` takes them.
Setting = dict[str, dict[Variable, Values]]
TIME = "(time)"


@dataclass(frozen=True, eq=False)
class Coding:
    """A formula's factors, each built on one row per subject unless it is ``varying``.

    Attributes
    ----------
    time_functions
        By varying factor, those of its variables that are functions of time. It may have the WHOLE.
    varying_given_time
        The varying factors that still vary within subjects once time is set.
    terms
        The terms, without the factors that read only time. ``evaluators`` omits those too, and
        ``time_factors`` has them.
    of_groups
        The numbers that depend on the group alone, each with the groups' factors that it reads.
    group_functions
        By factor, its variables that are other columns than the groups', but have one value in each
        group.
    all_terms
        The whole mean, with () for a constant. Where the formula has no time, each of its terms
        is there twice: alone, and crossed with ``TIME``, which stands for the term's profile.
    offset
        What ``formula`` and ``response`` have taken off the response that the user wrote.
    """

    formula: str
    response: Factor
    transform: Evaluator | None
    group_term: Term
    evaluators: dict[str, Evaluator]
    varying: frozenset[str]
    terms: list[Term]
    time_functions: dict[str, dict[Variable, TimeFunction]] = field(default_factory=dict)
    varying_given_time: frozenset[str] = frozenset()
    all_terms: tuple[Term, ...] = ()
    offset: Offset | None = None
    nesting: Nesting | None = None
    time_factors: dict[str, Evaluator] = field(default_factory=dict)
    of_groups: dict[str, Term] = field(default_factory=dict)
    group_functions: dict[str, ByGroup] = field(default_factory=dict)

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
    def written_terms(self) -> list[Term]:
        """``all_terms``, without those that the formula only implies."""
        return [term for term in self.all_terms if TIME not in term]

    @property
    def written_response(self) -> Factor:
        """With no offset taken off."""
        return self.offset.response if self.offset else self.response

    @property
    def covariates(self) -> dict[str, Evaluator]:
        """The factors that do not read the groups' own columns."""
        of_groups = {*self.group_term, *self.of_groups}
        return {code: factor for code, factor in self.evaluators.items() if code not in of_groups}

    @property
    def copies_of_groups(self) -> dict[str, Values]:
        """Each group's value of the factors that are ``group_functions`` as a whole."""
        return {
            code: found[WHOLE] for code, found in self.group_functions.items() if WHOLE in found
        }

    def setting(
        self, schedule: Schedule, group: int, time: Callable[[TimeFunction], Array | None]
    ) -> Setting:
        """What the covariates that follow the groups or time would be for a member of this group.

        ``time`` gives the times at which to take each function of time, or None to leave it be.
        """
        found: Setting = {
            code: {key: by_group[group : group + 1] for key, by_group in by_key.items()}
            for code, by_key in self.group_functions.items()
        }
        for code, by_key in self.time_functions.items():
            for key, function in by_key.items():
                if (times := time(function)) is not None:
                    found.setdefault(code, {})[key] = function.at(schedule, group, times)
        return found

    def functions_of(self, level: Array, lengths: Array) -> dict[str, ByGroup]:
        """The covariates that a ``level`` determines, unless they are ``nesting``.

        There is one for each subject, or for each observation. Subjects have these ``lengths``.
        """
        by_subject, found = len(level) == len(lengths), {}
        for code, factor in self.covariates.items():
            is_varying = code in self.varying
            if (by_subject or is_varying) and not (self.nesting and code in self.nesting.outer):
                by_row = level.repeat(lengths) if by_subject and is_varying else level
                found[code] = find_group_functions(factor, by_row)
        return {code: functions for code, functions in found.items() if functions}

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

    def by_groups(self, term: Term) -> Term:
        """The term with the groups' own factors in place of any numbers made from them."""
        return tuple(dict.fromkeys(c for code in term for c in self.of_groups.get(code, (code,))))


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
                    name = ":".join(name for name, _ in pairs)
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
    inner = [code for code in nesting.inner if code in subterm]
    for code in inner:
        for outer in set(nesting.outer[code]).difference(within):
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
        levels = dict(zip(nesting.outer[code], cell, strict=True))
        return nesting.kept_columns(code, levels, matrices[code])

    def exists(columns: dict[str, int]) -> bool:
        levels = {**within, **columns}
        return all(columns[c] in kept(c, tuple(levels[o] for o in nesting.outer[c])) for c in inner)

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
        raise ModelError(
            f"Cannot code the categories of {coding.label(*terms[0])} or a later term: "
            f"{reason(error)}.",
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
