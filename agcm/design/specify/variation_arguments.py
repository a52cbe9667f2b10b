"""From the arguments ``random``, ``cluster``, ``variance`` and ``weights`` to a Variation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, as_numbers, is_missing
from agcm.data.groups import one_group
from agcm.data.keys import Keys
from agcm.data.panel import Panel
from agcm.design.curves.basis import Profile
from agcm.design.curves.maker import ProfileMaker
from agcm.design.formula.coding import Coding, width_of
from agcm.design.formula.factors import Factor
from agcm.design.formula.parsing import has_bar, parse_right_side
from agcm.design.formula.variables import Variables
from agcm.design.regressors import CurveRegressors, FormulaRegressors
from agcm.design.specify.cluster_arguments import check_levels, effects_by_level, read_levels
from agcm.design.specify.derived_columns import read_dependencies
from agcm.design.specify.options import Options
from agcm.design.variation import Variation, largest_curve, read_weights
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.working import Blocks, Regressors
from agcm.errors import ModelError
from agcm.support import limits
from agcm.support.arguments import parts_of
from agcm.support.linalg import Array, first_dependent, triangle
from agcm.support.wording import show

ARGUMENTS = ("random", "cluster", "cluster_random", "variance", "weights")


class VariationReader:
    """Works in two steps: ``gaps`` finds the rows to drop, and ``build`` uses the rest."""

    def __init__(
        self, options: Options, keys: Keys, variables: Variables, read: Callable[[str], Factor]
    ) -> None:
        given = {name: value for name in ARGUMENTS if (value := getattr(options, name)) is not None}
        if "cluster" not in given and not _is_intercept(given.pop("cluster_random", 0)):
            raise ModelError("cluster_random needs clusters.", "Name their column with cluster=.")
        if not isinstance(given.get("variance", ""), str):
            raise ModelError(
                f"variance must be a right side, such as 'sex', not {show(given['variance'])}."
            )
        self._given, self._variables, self._subject = given, variables, keys.subject
        self._table = table = variables.table
        self.levels = read_levels(table, options.cluster, keys.subject)
        self._random = _as_list(given.get("random"), "random")
        by_level = effects_by_level(given.get("cluster_random"), self.levels, 0)
        self._cluster_random = [_as_list(form, "cluster_random") for form in by_level]
        self._follows_mean = given.get("variance", "").strip() == "fitted"
        self._follows_mean &= not table.matches("fitted")
        texts = [*self._random, *(form for forms in self._cluster_random for form in forms)]
        texts = [text for text in texts if not (isinstance(text, str) and text == "profile")]
        if not self._follows_mean:
            texts.append(given.get("variance"))
        self._factors: dict[str, Factor] = {
            code: read(code)
            for text in texts
            if isinstance(text, str)
            for term in parse_right_side(text)[0]
            for code in term
        }
        variables.read_time(self._factors.values(), keys)

    def gaps(self) -> dict[Hashable, Array]:
        """For each column that these arguments use, the rows where it is missing."""
        gaps, given = self._variables.gaps(self._factors.values()), self._given
        for level, forms in zip(self.levels, self._cluster_random, strict=True):
            gaps[level.name] = is_missing(level.labels)
            if gaps[level.name].any():  # a subject needs no cluster if it has no share in one
                sharing = self._subject.codes[~np.all(list(map(self._is_zero, forms)), axis=0)]
                gaps[level.name] &= np.isin(self._subject.codes, sharing)
        if "weights" in given:
            weights = as_numbers(self._table.column(given["weights"], "weights"))
            gaps[given["weights"]] = np.isnan(weights)
        return gaps

    def _is_zero(self, form: object) -> Array:
        """The rows in which all columns of a block are zero, or which lack a value for one."""
        is_formula = isinstance(form, str) and form != "profile"
        terms, has_constant = parse_right_side(str(form)) if is_formula else ([], True)
        is_zero = np.full(len(self._table), not has_constant)
        for term in terms:
            has_value = np.ones(len(is_zero), bool)
            for factor in map(self._factors.__getitem__, term):
                present = self._variables.present(factor)
                value = self._variables.evaluate(factor, np.flatnonzero(present)).value
                present[present] = isinstance(value, Labels) or value.any(axis=1)
                has_value &= present
            is_zero &= ~has_value
        return is_zero

    def build(
        self, coding: Coding, maker: ProfileMaker, group_profiles: Sequence[Profile]
    ) -> Variation:
        panel, given = maker.panel, self._given

        def block(form: Any, argument: str) -> Regressors:
            if not isinstance(form, str):
                if not pd.api.types.is_integer(form) or form < 0:
                    raise ModelError(
                        f"{argument} must be a degree, 'profile' or a right side, not {form!r}."
                    )
                return CurveRegressors(maker.of_degree(form, argument))
            if form == "profile":
                return largest_curve(group_profiles)
            return formula_regressors(form, argument, self._factors, self._variables, coding)

        def blocks(forms: list[Any], argument: str) -> Blocks:
            found = tuple(block(form, argument) for form in forms)
            _check_blocks(found, argument, panel)
            return found

        if panel.schedule.replicates:
            given = given | {"replicates": panel.schedule.replicates}
        random = blocks(self._random, "random")
        levels = tuple(
            replace(level, random=blocks(forms, "cluster_random"))
            for level, forms in zip(self.levels, self._cluster_random, strict=True)
        )
        variation = Variation(self._table, given, random, levels)
        check_levels(variation.clusters(panel))
        if self._follows_mean:
            variation = replace(variation, variance=FittedValues(panel))
        elif "variance" in given:
            variance = formula_regressors(
                given["variance"], "variance", self._factors, self._variables, coding
            )
            variation = replace(variation, variance=variance)
        if "weights" in given:
            weights = read_weights(self._table, given["weights"], panel.rows)
            variation = replace(variation, weights=weights)
        return variation


def formula_regressors(
    text: str, argument: str, factors: Mapping[str, Factor], variables: Variables, coding: Coding
) -> FormulaRegressors:
    """The columns of an argument that is a right side. ``coding`` is that of the mean."""
    panel, table = coding.graph.panel, variables.table
    terms, has_constant = parse_right_side(text)
    constant = "column" if has_constant else "absent"
    constant = "implied" if argument in ("variance", "membership") else constant
    if not terms and constant != "column":
        raise ModelError(f"{argument}={show(text)} has no terms.", "Leave it out.")
    response = {table.find(variable.name) for variable in coding.response.variables}
    evaluators = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        factor = factors[code]
        if response <= {table.find(variable.name) for variable in factor.variables}:
            raise ModelError(
                f"{argument}={show(text)} uses the response, which the model is to explain.",
                "Use time or a covariate. If the spread grows with the mean, use 'fitted'.",
            )
        evaluators[code] = variables.evaluate(factor, panel.rows)
    for term in terms:
        _check_width(int(np.prod([width_of(evaluators[code].value) for code in term])), argument)
    graph = read_dependencies(evaluators, panel, one_group(panel.n_subjects), table)
    varying = frozenset(evaluators)
    own = Coding(text, coding.response, None, (), evaluators, varying, terms, graph)
    return FormulaRegressors(own, constant)


def _is_intercept(form: object) -> bool:
    return pd.api.types.is_integer(form) and form == 0


def _as_list(form: object, argument: str) -> list[Any]:
    if isinstance(form, list | tuple) and not form:
        raise ModelError(f"{argument} is an empty list.", "Leave it out.")
    forms = parts_of(form)
    if any(isinstance(text, str) and has_bar(text) for text in forms):
        raise ModelError(
            f"{argument}={show(form)} names units after a |, as R does.",
            "Give only the terms, as in random='age', and the units with subject= and cluster=. "
            "Or put the bar in the formula.",
        )
    return forms


def _check_width(width: int, argument: str) -> None:
    if width > limits.REGRESSORS:
        raise ModelError(
            f"{argument} has {width:,} terms, and the limit is {limits.REGRESSORS}.",
            "Check that no ID column is in it: subject= and cluster= name the units.",
        )


def _check_blocks(blocks: Blocks, argument: str, panel: Panel) -> None:
    terms = [term for block in blocks for term in block.terms]
    _check_width(len(terms), argument)
    if len(blocks) > 1:
        aliased = first_dependent(triangle(np.hstack([block.observed(panel) for block in blocks])))
        if aliased is not None:
            raise ModelError(
                f"Two blocks of {argument} compete for {show(terms[aliased])}.",
                "Each has an intercept unless it starts with '0 +', as in ['1', '0 + age']. Beside "
                "an intercept, a factor needs columns of ones and zeros, or one block: (sex | id).",
            )
