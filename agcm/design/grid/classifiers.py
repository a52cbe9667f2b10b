"""What can define the cells of a grid: the groups, a factor, or chosen values of a number."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array, as_numbers, objects, plain_label
from agcm.data.groups import group_position
from agcm.data.labels import match_levels
from agcm.design.formula.coding import Coding
from agcm.design.formula.factors import Variable
from agcm.design.formula.recipes import Node
from agcm.design.formula.spellings import match_terms
from agcm.design.grid.settings import as_dummy, column_at, without_other_dummies
from agcm.design.mean.design import Design
from agcm.errors import ModelError
from agcm.support.arguments import listed
from agcm.support.linalg import Array
from agcm.support.wording import nearest, show


class Classifier(NamedTuple):
    """``of_groups`` has each group's level, and is None for a covariate.

    A ``number`` is a numeric column, and its ``levels`` are values of it.
    """

    label: str
    levels: Array
    of_groups: Array | None
    code: str = ""
    reference: Hashable = None
    number: Variable | None = None

    def position(self, key: object, argument: str) -> int:
        return group_position(key, self.levels, self.label, argument)

    def has_members(self, design: Design) -> bool:
        """Whether each row of the data is at one of the levels."""
        return self.number is None or bool((self._codes(design) >= 0).all())

    def by_subject(self, design: Design) -> Array | None:
        """None if it varies within subjects."""
        if self.of_groups is not None:
            return self.of_groups[design.groups.codes]
        codes = self._codes(design)
        return codes if len(codes) == design.panel.n_subjects else None

    def by_observation(self, design: Design) -> Array:
        by_subject = self.by_subject(design)
        return self._codes(design) if by_subject is None else by_subject[design.panel.subject]

    def _codes(self, design: Design) -> Array:
        own = as_array(cast(Coding, design.coding).graph.own[self.number or self.code])
        return pd.Index(self.levels.tolist()).get_indexer(own) if self.number else own

    def setting(self, coding: Coding, level: int) -> dict[Node, Values]:
        """What a covariate's level sets. A dummy also sets to 0 those that it excludes."""
        graph, rule = coding.graph, coding.graph.rules.get(self.code)
        if self.number is None and not (rule and coding.evaluators[self.code].factor.plain):
            return {self.code: Labels(np.array([level]), self.levels)}
        column = self.number or cast(Variable, graph.rules[self.code].parents[0])
        return without_other_dummies(graph, column) | column_at(
            graph, column.name, self.levels[level]
        )


def whole_groups(design: Design) -> Classifier:
    groups = design.groups
    return Classifier(groups.label, groups.keys, np.arange(len(groups)), "", groups.reference)


def grouping_factors(design: Design) -> list[Classifier]:
    """The factors whose combinations are the groups."""
    coding, groups = design.coding, design.groups
    if coding is None or len(coding.group_term) < 2:
        # Groups that no term forms, as from matrices or latent classes, have no code.
        codes = coding.group_term if coding and (coding.group_term or len(groups) == 1) else ("",)
        return [whole_groups(design)._replace(code=code) for code in codes]
    found = []
    for i, code in enumerate(coding.group_term):
        factor, by_group = coding.evaluators[code], [key[i] for key in groups.keys]
        value = factor.value
        levels = value.levels.tolist() if isinstance(value, Labels) else sorted(set(by_group))
        reference = None if groups.reference is None else groups.reference[i]
        positions = np.array([levels.index(level) for level in by_group])
        found.append(Classifier(factor.factor.label, objects(levels), positions, code, reference))
    return found


def find_classifier(
    design: Design, name: object, argument: str, covariates: object = None
) -> Classifier:
    """A number takes its levels from ``covariates``, unless it is a dummy."""
    coding, known = design.coding, grouping_factors(design)
    if len(known) > 1:
        known.append(whole_groups(design))
    for code, factor in coding.covariates.items() if coding else ():
        if isinstance(factor.value, Labels):
            levels, reference = factor.value.levels, factor.reference_level()
            known.append(Classifier(factor.factor.label, levels, None, code, reference))
    spellings = {c.code: c for c in known if c.code} | {c.label: c for c in known}
    (position,) = match_terms([name], spellings)
    if position >= 0:
        return list(spellings.values())[position]
    advice = nearest(name, [classifier.label for classifier in known])
    numbers = [c for c in coding.graph.columns if not c.labelled] if coding else []
    if match_levels([name], [design.panel.names.time])[0] >= 0:
        advice = "Choose times with at=. Only contrast() compares them, with of=."
    elif coding and (position := match_levels([name], [c.name for c in numbers])[0]) >= 0:
        return _of_number(coding, numbers[position], argument, covariates)
    raise ModelError(f"{argument}={show(name)} is not a factor of the formula.", advice)


def _of_number(coding: Coding, column: Variable, argument: str, covariates: object) -> Classifier:
    given = covariates if isinstance(covariates, Mapping) else {}
    (position,) = match_levels([column.name], list(given))
    values = [0, 1] if position < 0 else listed(list(given.values())[position])
    if position < 0 and as_dummy(coding.graph.own[column]) is None:
        raise ModelError(
            f"{argument}={show(column.name)} is a number, so it needs the values to compare.",
            f"Give them as in covariates={{{column.name!r}: [-1, 1]}}. For the slope in it, use "
            "what='slope' with wrt=.",
        )
    numbers = as_numbers(pd.Series(values, name=column.name, dtype=object))
    if not len(numbers) or np.isnan(numbers).any() or len(set(numbers)) < len(numbers):
        raise ModelError(
            f"covariates must give {show(column.name)} different numbers, not {show(values)}."
        )
    label, levels = str(column.name), objects(list(map(plain_label, numbers)))
    return Classifier(label, levels, None, f"(number) {label}", None, column)
