"""The terms in time that ``degree`` and ``profile`` imply, for a formula that leaves time out.

R has no notation for a curve that only one group has. So that group's extra terms are multiplied by
its indicator, as in ``group * age + as.numeric(group == "boys"):I(age^2)``.
"""

import ast
from collections.abc import Callable
from itertools import combinations
from typing import cast

from agcm.data.columns import Labels
from agcm.design.curves.basis import SATURATED, Polynomial, Profile
from agcm.design.curves.custom import Custom
from agcm.design.formula.coding import Coding
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.parsing import Term
from agcm.design.mean.design import Design
from agcm.report.r_syntax import Expression, r_call, r_literal, r_operation, r_shift


class Speller:
    """How a formula writes a factor, a column's name, a label, and a function of time."""

    def __init__(
        self,
        design: Design,
        factor: Callable[[Evaluator], str],
        name: Callable[[object], str],
        label: Callable[[object], Expression] = r_literal,
    ) -> None:
        self.design, self.factor, self.name, self._label = design, factor, name, label

    def in_time(self, profile: Profile, as_poly: bool = False) -> list[str]:
        """A profile's terms other than the constant."""
        panel = self.design.panel
        if isinstance(profile, Custom):
            return [":".join(map(self.factor, term)) for term in profile.factors]
        if profile.degree == SATURATED:
            return [f"factor({self._visits()[0]})"]
        time = r_shift(Expression(self.name(panel.names.time)), self.design.maker.origin)
        degree = cast(Polynomial, profile).degree
        if as_poly and degree > 1:
            return [f"poly({time.as_term}, {degree}, raw=TRUE)"]
        powers = (r_operation(time, ast.Pow, r_literal(j)) for j in range(2, degree + 1))
        return [each.as_term for each in (time, *powers)][:degree]

    def _visits(self) -> tuple[str, list[object]]:
        """The column that names the visits, and their labels in it."""
        panel = self.design.panel
        column, labels = panel.schedule.naming(panel.names, panel.scale)
        return self.name(column), labels

    def later_visits(self) -> list[str]:
        column, labels = self._visits()
        return [self.indicator(column, label) for label in labels[1:]]

    def indicator(self, column: str, level: object) -> str:
        condition = r_operation(Expression(column), ast.Eq, self._label(level))
        return r_call("as.numeric", [condition]).text

    def column(self, evaluator: Evaluator) -> str:
        factor = evaluator.factor
        return self.name(factor.variables[0].name) if factor.plain else self.factor(evaluator)


def bracketed(terms: list[str]) -> str:
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


class ImpliedTerms:
    def __init__(self, design: Design, coding: Coding, speller: Speller) -> None:
        self._design, self._coding, self._speller = design, coding, speller
        curves = {p for p in design.profiles if isinstance(p, Polynomial) and p.size > 1}
        self._in_time = {p: speller.in_time(p, as_poly=len(curves) == 1) for p in design.blocks}
        # For each term, the functions of time that it is crossed with in every group.
        self._crossed: dict[Term, list[str]] = {}
        self._of_one_group: list[str] = []
        by_rest: dict[Term, dict[int | None, Profile]] = {}
        for column, profile in zip(design.columns, design.profiles, strict=True):
            if column.group is None:
                (term,) = (t for t in coding.terms if coding.label(*t) == column.term)
                self._crossed[term] = self._in_time[profile]
            else:
                rest = tuple(code for code in coding.evaluators if code in column.factors)
                by_rest.setdefault(rest, {})[column.group] = profile
        shared, self._crossed = self._crossed, {}
        for rest, profiles in by_rest.items():
            self._add_by_group(rest, profiles)
        self._crossed |= shared

    def _add_by_group(self, rest: Term, profiles: dict[int | None, Profile]) -> None:
        coding, speller = self._coding, self._speller
        first, *others = (self._in_time[profile] for profile in profiles.values())
        common = [each for each in first if all(each in other for other in others)]
        for cell in _subsets(coding.group_term):
            if not coding.nesting or coding.nesting.enclosing(cell + rest) <= {*cell, *rest}:
                self._crossed[cell + rest] = common
        for g, profile in profiles.items():
            if extra := [each for each in self._in_time[profile] if each not in common]:
                # factor() would give every visit a column here, and so repeat the group's constant.
                extra = speller.later_visits() if profile.degree == SATURATED else extra
                key = self._design.groups.keys[g]
                columns = [speller.column(coding.evaluators[code]) for code in coding.group_term]
                indicators = map(speller.indicator, columns, key if len(columns) > 1 else [key])
                parts = [*indicators, *self._spelt(rest), bracketed(extra)]
                self._of_one_group.append(":".join(parts))

    def _spelt(self, term: Term) -> list[str]:
        """A coding in C() does not apply to the groups, which each have their own coefficients."""
        speller, evaluators = self._speller, self._coding.evaluators
        return [
            f"factor({speller.column(evaluators[code])})"
            if code in self._coding.group_term and evaluators[code].has_other_coding
            else speller.factor(evaluators[code])
            for code in term
        ]

    def summands(self) -> list[str]:
        """The largest terms come first in turn, so that * can stand for their margins."""
        crossed = {frozenset(term): set(in_time) for term, in_time in self._crossed.items()}
        written: dict[Term, list[str]] = {}
        covered: dict[frozenset[str], set[str]] = {}
        for term in sorted(self._crossed, key=len, reverse=True):
            in_time, key = self._crossed[term], frozenset(term)
            left = [each for each in in_time if each not in covered.get(key, ())]
            if key in covered and not left:
                continue
            margins = [frozenset(subset) for subset in _subsets(term)]
            if all(m in crossed and crossed[m] >= crossed[key] for m in margins):
                parts = self._spelt(term) + ([bracketed(in_time)] if in_time else [])
                written[term] = [" * ".join(parts) or "1"]
                for margin in margins:
                    covered.setdefault(margin, set()).update(in_time)
            else:
                alone = [] if key in covered else [":".join(self._spelt(term))]
                written[term] = alone + [self._product(term, each, crossed) for each in left]
        ordered = [text for term in self._crossed for text in written.get(term, [])]
        return ordered + self._of_one_group

    def _product(self, term: Term, in_time: str, crossed: dict[frozenset[str], set[str]]) -> str:
        """If a margin lacks this function of time, a factor's first level must lack it too."""
        parts = self._spelt(term)
        for i, code in enumerate(term):
            evaluator, margin = self._coding.evaluators[code], frozenset(term) - {code}
            if isinstance(evaluator.value, Labels) and in_time not in crossed.get(
                margin, [in_time]
            ):
                levels, name = evaluator.value.levels.tolist(), self._speller.column(evaluator)
                reference = evaluator.reference_level()
                levels.remove(levels[0] if reference is None else reference)
                parts[i] = bracketed([self._speller.indicator(name, each) for each in levels])
        return ":".join([*parts, in_time])


def _subsets(term: Term) -> list[Term]:
    return [subset for n in range(len(term) + 1) for subset in combinations(term, n)]
