"""A model's terms as they would be if every product in them were written with colons.

``male_t`` and ``I(male * t)`` are then ``male:t``, and ``treated:x`` is ``arm:x`` with a weight for
each arm. Tests of terms need that, to know which columns belong together.
"""

import re
from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np

from agcm.data.columns import Labels, as_array
from agcm.design.formula.coding import Base, Coding, Part, base_values
from agcm.design.formula.dependencies import TIMES, FactorRule, at_times
from agcm.design.formula.parsing import Term
from agcm.design.formula.recipes import Node, Recipe, Root
from agcm.design.mean.x_columns import Column
from agcm.support.linalg import Array
from agcm.support.wording import in_formula

_PRODUCT = re.compile(r"_0|I\(_\d+( \* _\d+)+\)")
_GROUP = "(group)"


class _NoProduct(Exception):
    pass


class Products:
    """``in_time`` has the codes that are functions of time alone, and some of those are new."""

    def __init__(self, coding: Coding) -> None:
        self._coding, self._graph = coding, coding.graph
        self.in_time = {*coding.time_factors, *filter(coding.graph.is_of_time, coding.covariates)}
        self._copies = coding.copies_of_groups
        self._parts: dict[str, Base] = {}
        self._times = self._graph.panel.schedule.times
        self._functions: dict[str, Array] = {}
        for code in sorted(set(coding.covariates).difference(self.in_time, self._copies)):
            try:
                self._parts[code] = self._of_factor(code)
            except _NoProduct:
                continue

    @property
    def changes_terms(self) -> bool:
        return bool(self._parts or self._copies)

    def term(self, term: Term) -> Term:
        parts = self._written_out(tuple(Part(code, 0, None) for code in term))
        codes = (_GROUP if part.code in self._copies else part.code for part in parts)
        each = (self._coding.group_term if code == _GROUP else [code] for code in codes)
        return tuple(dict.fromkeys(code for same in each for code in same))

    def column(self, column: Column) -> Column:
        every = np.arange(len(self._graph.groups))
        weights, base = column.weight(every) * np.ones(len(every)), []
        values = self._copies | {_GROUP: Labels(every, self._graph.groups.keys)}
        for part in self._written_out(column.base):
            if part.code in values:
                weights *= base_values((part,), values)
            else:
                base.append(part)
        return replace(column, group=None, base=tuple(base), weights=weights)

    def code_of(self, node: Node) -> str:
        """That of the formula's factor which is this column, or else of one that would be."""
        coding = self._coding
        if node is Root.TIME:
            plain = (c for c, each in coding.time_factors.items() if each.factor.code == "_0")
            found = [c for c in plain if not isinstance(coding.time_factors[c].value, Labels)]
        else:
            plain = (c for c, each in coding.covariates.items() if each.factor.plain)
            found = [c for c in plain if self._graph.rules[c].parents == (node,)]
        return found[0] if found else in_formula(self._graph.name(node))

    def _written_out(self, base: Base) -> Base:
        """As it is, where a factor would then be in it twice."""
        parts = tuple(each for part in base for each in self._parts.get(part.code, [part]))
        codes = [part.code for part in parts if part.code != _GROUP]
        return parts if len(set(codes)) == len(codes) else base

    def _of_factor(self, code: str) -> Base:
        rule, factor = self._graph.rules.get(code), self._coding.evaluators[code].factor
        if not (isinstance(rule, FactorRule) and _PRODUCT.fullmatch(factor.code)):
            raise _NoProduct
        parts = self._of_numbers([rule.parents[int(i)] for i in re.findall(r"\d+", factor.code)])
        if len(parts) < 2:
            raise _NoProduct
        return parts

    def _of_numbers(self, nodes: list[Node]) -> Base:
        parts: list[Part] = []
        for node, power in Counter(nodes).items():
            if isinstance(self._graph.own.get(node), Labels):
                raise _NoProduct
            recipe, code = self._graph.recipes.get(node), self.code_of(node)
            is_time = self._graph.is_of_time(node)
            if recipe and power == 1 and not is_time and (recipe.by or len({*recipe.numbers}) > 1):
                parts += self._of_recipe(node, recipe)
            elif is_time and power > 1:
                code, values = f"I({code}**{power})", self._at_visits(node) ** power
                alike = self._function_of_time(values, code)
                is_same = np.allclose(self._functions[alike], values)
                parts.append(Part(alike if is_same else code, 0, None))
                self.in_time.add(parts[-1].code)
            else:
                parts.append(Part(code if power == 1 else f"I({code}**{power})", 0, None))
                self.in_time.update([parts[-1].code] * is_time)
        return tuple(parts)

    def _at_visits(self, node: Node) -> Array:
        """The values of a function of time."""
        rows = np.zeros(len(self._times), int)
        return as_array(self._graph.values([node], rows, at_times(self._times))[node])

    def _function_of_time(self, values: Array, new_code: str) -> str:
        """The code of the one that has these ``values`` at the visits, in any units."""
        coding, times = self._coding, self._times
        if not self._functions:
            own = self.in_time.intersection(coding.covariates)
            found = self._graph.values(sorted(own), np.zeros(len(times), int), at_times(times))
            for code, factor in coding.time_factors.items():
                if not any(isinstance(each, Labels) for each in (factor.value, *factor.inputs)):
                    found[code] = factor([times] * len(factor.inputs))
            numbers = {code: x for code, x in found.items() if not isinstance(x, Labels)}
            self._functions = {code: x[:, 0] for code, x in numbers.items() if x.shape[1] == 1}
        for code, other in self._functions.items():
            if (values @ other) ** 2 > (1 - 1e-6) * (values @ values) * (other @ other):
                return code
        self._functions[new_code] = values
        self.in_time.add(new_code)
        return new_code

    def _of_recipe(self, node: Node, recipe: Recipe) -> Base:
        graph = self._graph
        of_time = [each for each in recipe.multipliers if graph.is_of_time(each)]
        parts = self._of_numbers([each for each in recipe.multipliers if each not in of_time])
        factors = [cast(Labels, graph.observed(by, np.zeros(1, int))) for by in recipe.by]
        heights = np.array([piece(self._times) for piece in recipe.pieces])
        for each, centre in zip(recipe.multipliers, recipe.centres, strict=False):
            heights = heights * (self._at_visits(each) - centre if each in of_time else 1)
        heights = heights.reshape(*(len(factor.levels) for factor in factors), -1)
        # Each level's weight is the height of its piece, at the time when some piece is highest.
        top, unit = np.unravel_index(np.abs(heights).argmax(), heights.shape), 1.0
        if recipe.argument in TIMES or (of_time and recipe.argument is None):
            code = self._function_of_time(heights[top[:-1]], f"time in {graph.name(node)}")
            parts, unit = (*parts, Part(code, 0, None)), float(self._functions[code][top[-1]])
        elif recipe.argument is not None:
            raise _NoProduct
        for axis, (by, factor) in enumerate(zip(recipe.by, factors, strict=True)):
            scores = heights[(*top[:axis], slice(None), *top[axis + 1 :])]
            scores = scores / (heights[top] if axis else unit)
            code = _GROUP if by is Root.GROUP else self.code_of(by)
            if code in self._coding.evaluators:  # whose levels may be in another order
                levels = Labels(np.arange(len(scores)), factor.levels)
                order = cast(Labels, self._coding.evaluators[code]([levels])).codes
                scores = scores[np.argsort(order)]
            elif code != _GROUP:
                raise _NoProduct
            parts += (Part(code, 0, scores),)
        return parts
