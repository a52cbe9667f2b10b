"""From the arguments ``random``, ``cluster``, ``variance`` and ``weights`` to a Variation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcm import limits
from agcm.covariance.regressors import CurveRegressors, FittedValues, FormulaRegressors
from agcm.data.columns import as_numbers, is_missing
from agcm.data.keys import Keys
from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.data.times import time_values
from agcm.errors import ModelError
from agcm.formula.coding import Coding, width_of
from agcm.formula.factors import Factor, read_factor
from agcm.formula.parsing import has_bar, parse_right_side
from agcm.formula.variables import Variables
from agcm.linalg import Array, first_dependent, triangle
from agcm.mean.variation import Variation, largest_curve, read_weights, subject_column
from agcm.profiles.basis import Profile
from agcm.profiles.family import ProfileFamily
from agcm.specify.options import Options
from agcm.wording import show
from agcm.working import Blocks, Regressors

ARGUMENTS = ("random", "cluster", "cluster_random", "variance", "weights")


class VariationReader:
    """Works in two steps: ``gaps`` finds the rows to drop, and ``build`` uses the rest."""

    def __init__(
        self, options: Options, table: Table, keys: Keys, env: Mapping[str, object]
    ) -> None:
        given = {name: value for name in ARGUMENTS if (value := getattr(options, name)) is not None}
        if "cluster" not in given and not _is_zero(given.pop("cluster_random", 0)):
            raise ModelError("cluster_random needs clusters.", "Name their column with cluster=.")
        if not isinstance(given.get("variance", ""), str):
            raise ModelError(
                f"variance must be a right side, such as 'sex', not {show(given['variance'])}."
            )
        self._given, self._table, self._variables = given, table, Variables(table)
        self._blocks = {
            "random": _as_list(given.get("random"), "random"),
            "cluster_random": _as_list(given.get("cluster_random", 0), "cluster_random"),
        }
        self._follows_mean = given.get("variance", "").strip() == "fitted"
        self._follows_mean &= not table.matches("fitted")
        texts = [*self._blocks["random"], *self._blocks["cluster_random"]]
        if not self._follows_mean:
            texts.append(given.get("variance"))
        self._factors: dict[str, Factor] = {
            code: read_factor(code, table, env)
            for text in texts
            if isinstance(text, str) and text != "profile"
            for term in parse_right_side(text)[0]
            for code in term
        }
        self._cluster = None
        if "cluster" in given:
            self._cluster = subject_column(table, given["cluster"], "cluster", keys.subject)
        if self._factors:
            time = time_values(keys.time)
            self._variables.read_time(self._factors.values(), keys.names.time, time, keys.scale)

    def gaps(self) -> dict[Hashable, Array]:
        """For each column that these arguments use, the rows where it is missing."""
        gaps, given = self._variables.gaps(self._factors.values()), self._given
        if self._cluster is not None:
            gaps[given["cluster"]] = is_missing(self._cluster)
        if "weights" in given:
            weights = as_numbers(self._table.column(given["weights"], "weights"))
            gaps[given["weights"]] = np.isnan(weights)
        return gaps

    def build(
        self, coding: Coding, family: ProfileFamily, group_profiles: Sequence[Profile]
    ) -> Variation:
        panel, given = family.panel, self._given

        def block(form: Any, argument: str) -> Regressors:
            if not isinstance(form, str):
                if not pd.api.types.is_integer(form) or form < 0:
                    raise ModelError(
                        f"{argument} must be a degree, 'profile' or a right side, not {form!r}."
                    )
                return CurveRegressors(family.of_degree(form, argument))
            if form == "profile":
                return largest_curve(group_profiles)
            return self._formula(form, argument, coding, panel)

        def blocks(argument: str) -> Blocks:
            found = tuple(block(form, argument) for form in self._blocks[argument])
            _check_blocks(found, argument, panel)
            return found

        variation = Variation(self._table, given, blocks("random"), self._cluster)
        if self._cluster is not None:
            variation = replace(variation, cluster_random=blocks("cluster_random"))
        if self._follows_mean:
            variation = replace(variation, variance=FittedValues(panel))
        elif "variance" in given:
            variance = self._formula(given["variance"], "variance", coding, panel)
            variation = replace(variation, variance=variance)
        if "weights" in given:
            weights = read_weights(self._table, given["weights"], panel.rows)
            variation = replace(variation, weights=weights)
        return variation

    def _formula(self, text: str, argument: str, coding: Coding, panel: Panel) -> FormulaRegressors:
        terms, has_constant = parse_right_side(text)
        constant = "implied" if argument == "variance" else "column" if has_constant else "absent"
        if not terms and constant != "column":
            raise ModelError(f"{argument}={show(text)} has no terms.", "Leave it out.")
        response = {self._table.find(variable.name) for variable in coding.response.variables}
        evaluators = {}
        for code in dict.fromkeys(code for term in terms for code in term):
            factor = self._factors[code]
            if response <= {self._table.find(variable.name) for variable in factor.variables}:
                raise ModelError(
                    f"{argument}={show(text)} uses the response, which the model is to explain.",
                    "Use time or a covariate. If the spread grows with the mean, use 'fitted'.",
                )
            evaluators[code] = self._variables.evaluate(factor, panel.rows)
        for term in terms:
            _check_width(
                int(np.prod([width_of(evaluators[code].value) for code in term])), argument
            )
        formula_coding = Coding(
            text, coding.response, None, (), evaluators, frozenset(evaluators), terms
        )
        return FormulaRegressors(formula_coding, panel, self._table, constant)


def _is_zero(form: object) -> bool:
    return pd.api.types.is_integer(form) and form == 0


def _as_list(form: object, argument: str) -> list[Any]:
    if isinstance(form, list | tuple) and not form:
        raise ModelError(f"{argument} is an empty list.", "Leave it out.")
    forms = [] if form is None else list(form) if isinstance(form, list | tuple) else [form]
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
                "Each has an intercept unless it starts with '0 +', as in ['1', '0 + age'].",
            )
