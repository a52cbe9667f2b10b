"""The cells of a reference grid where factors are nested.

A region cannot be given another region's sites. So its mean averages its own, with the weights that
``margins`` gives them within it, and only then are the regions averaged.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import cast

import numpy as np

from agcm.data.columns import Labels
from agcm.design.formula.coding import Coding
from agcm.design.formula.nested_factors import Nesting, find_nesting, subject_factors
from agcm.design.grid.averages import Averages
from agcm.design.grid.classifiers import Classifier
from agcm.design.mean.design import Design
from agcm.errors import ModelError
from agcm.support.linalg import Array
from agcm.support.wording import show


def nesting_for(design: Design, named: list[Classifier]) -> Nesting | None:
    """That of a question whose ``of`` and ``by`` name these factors.

    A factor that the groups determine otherwise follows them. Once it is named it holds them, so
    that each level averages only its own. A dummy that is named counts as a factor.
    """
    coding = design.coding
    if coding is None or not any(factor.code for factor in named):
        return coding.nesting if coding else None
    dummies = {
        factor.code: Labels(codes, factor.levels)
        for factor in named
        if factor.number and len(factor.levels) == 2 and factor.has_members(design)
        if (codes := factor.by_subject(design)) is not None
    }
    terms = [*coding.written_terms, *((code,) for code in dummies)]
    values = subject_factors(coding.evaluators, coding.varying) | dummies
    wider = find_nesting(terms, values, ())
    if wider and wider.enclosing(coding.group_term) & {factor.code for factor in named}:
        return wider
    return find_nesting(terms, values, coding.group_term) if dummies else coding.nesting


class NestedCells:
    """``levels`` map factors' codes to the positions of the levels that a cell of the grid has."""

    def __init__(
        self,
        design: Design,
        nesting: Nesting,
        named: list[Classifier],
        margins: str,
        averages: Averages,
    ) -> None:
        coding, labels = cast(Coding, design.coding), {each.code: each.label for each in named}
        self._nesting, self._is_equal = nesting, margins == "equal"
        self._names = {code: labels.get(code) or coding.label(code) for code in nesting.outer}
        by_covariates = {code: averages.fixed_level(code) for code in nesting.outer}
        self._fixed = {code: level for code, level in by_covariates.items() if level is not None}
        lengths = design.panel.lengths
        self._weights = {"subjects": np.ones(len(lengths)), "observed": lengths}.get(margins)

    def check(self, in_cell: Collection[str], compared: Collection[str]) -> None:
        """Refuse to compare regions at one site, or to pool the sites that share a label."""
        nesting, known = self._nesting, {*in_cell, *self._fixed}
        for code in (code for code in nesting.inner if code in known):
            inner = self._names[code]
            for outer in nesting.outer[code]:
                name = self._names[outer]
                if outer in compared and code not in compared:
                    raise ModelError(
                        f"{show(inner)} is nested in {show(name)}, so the levels of {name} cannot "
                        f"be set side by side at one {inner}.",
                        f"Leave {inner} out of by= and covariates=, or use of={inner!r}, "
                        f"by={name!r}.",
                    )
                if outer not in known and not nesting.identifies(known, code):
                    raise ModelError(
                        f"{show(inner)} is nested in {show(name)}, and its labels recur in more "
                        f"than one {name}, so a label alone names no {inner}.",
                        f"Add {name!r} to by=.",
                    )

    def existing(self, cells: Iterable[Mapping[str, int]]) -> Array:
        exists = np.array([self._nesting.matching({**c, **self._fixed}).any() for c in cells])
        if not exists.any():
            nesting = self._nesting
            given = (
                f"{self._names[code]} {show(nesting.values[code].levels[level])}"
                for code, level in self._fixed.items()
            )
            raise ModelError(
                f"No subject has {' and '.join(given)}, and those factors are nested.",
                "Give covariates= a combination that the data have.",
            )
        return exists

    @cached_property
    def _shares(self) -> dict[str, Array]:
        return {code: self._nesting.shares(code, self._weights) for code in self._nesting.outer}

    def mixture(self, levels: Mapping[str, int]) -> list[tuple[dict[str, int], float]]:
        """The ``levels`` with each combination of the nested factors in them, and its weight."""
        nesting, known = self._nesting, {**levels, **self._fixed}
        if not self._is_equal and known.keys().isdisjoint(nesting.outer):
            return [(dict(levels), 1.0)]  # every subject keeps its own site and region
        averaged = nesting.outer.keys() - known.keys() - nesting.enclosing(known)
        free = [code for code in nesting.outer if code not in known]
        return [
            (
                {**levels, **{code: int(nesting.cells[code][cell]) for code in free}},
                math.prod(self._shares[code][cell] for code in free if code in averaged),
            )
            for cell in np.flatnonzero(nesting.matching(known))
        ]
