"""The factors that ``of`` and ``by`` can name: the groups, what forms them, and categories."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from agcm.data.columns import Labels, objects
from agcm.data.labels import match_levels
from agcm.errors import ModelError
from agcm.linalg import Array
from agcm.mean.design import Design
from agcm.wording import nearest, show


class Classifier(NamedTuple):
    """``of_groups`` has each group's level, and is None for a covariate."""

    label: str
    levels: Array
    of_groups: Array | None
    code: str = ""
    reference: Any = None

    def position(self, key: Any, argument: str) -> int:
        (position,) = match_levels([key], self.levels.tolist())
        if position < 0:
            raise ModelError(
                f"{argument} names {show(key)}, which is not a group of {show(self.label)}.",
                nearest(key, self.levels),
            )
        return position

    def by_observation(self, design: Design) -> Array:
        subject = design.panel.subject
        if self.of_groups is not None:
            return self.of_groups[design.groups.codes[subject]]
        codes = design.coding.evaluators[self.code].value.codes  # type: ignore[union-attr]
        return codes if self.code in design.coding.varying else codes[subject]  # type: ignore[union-attr]


def whole_groups(design: Design) -> Classifier:
    groups = design.groups
    return Classifier(groups.label, groups.keys, np.arange(len(groups)), "", groups.reference)


def grouping_factors(design: Design) -> list[Classifier]:
    """The factors whose combinations are the groups."""
    coding, groups = design.coding, design.groups
    if coding is None or len(coding.group_term) < 2:
        codes = coding.group_term if coding else ("",)
        return [whole_groups(design)._replace(code=code) for code in codes]
    found = []
    for i, code in enumerate(coding.group_term):
        factor, own = coding.evaluators[code], [key[i] for key in groups.keys]
        levels = (
            factor.value.levels.tolist() if isinstance(factor.value, Labels) else sorted(set(own))
        )
        reference = None if groups.reference is None else groups.reference[i]
        positions = np.array([levels.index(level) for level in own])
        found.append(Classifier(factor.factor.label, objects(levels), positions, code, reference))
    return found


def find_classifier(design: Design, name: Any, argument: str) -> Classifier:
    coding, known = design.coding, grouping_factors(design)
    known += [whole_groups(design)] * (len(known) > 1)
    numbers = []
    for code, factor in coding.evaluators.items() if coding else ():
        if coding and code not in coding.group_term:
            if isinstance(factor.value, Labels):
                levels, reference = factor.value.levels, factor.reference_level()
                known.append(Classifier(factor.factor.label, levels, None, code, reference))
            else:
                numbers.append(factor.factor.label)
    spellings = {own.code: own for own in known if own.code} | {own.label: own for own in known}
    (position,) = match_levels([name], list(spellings))
    if position >= 0:
        return list(spellings.values())[position]
    advice = nearest(name, [own.label for own in known])
    if match_levels([name], numbers)[0] >= 0:
        advice = "It is a number there. Wrap it in C(), or choose its value with covariates=."
    elif match_levels([name], [design.panel.names.time])[0] >= 0:
        advice = "Choose times with at=, and compare them with what='change'."
    raise ModelError(f"{argument}={show(name)} is not a factor of the formula.", advice)
