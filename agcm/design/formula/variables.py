"""The tidy columns behind a formula's factors, and its response."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_covariate, as_labels, as_numbers, is_missing
from agcm.data.keys import Keys
from agcm.data.table import Table, name_rows
from agcm.data.times import TimeScale, time_values
from agcm.design.formula.evaluator import Evaluator, conform
from agcm.design.formula.factors import Factor, Variable
from agcm.design.formula.syntax import compares_with_text
from agcm.errors import DataError, ModelError
from agcm.support.linalg import Array
from agcm.support.wording import show


class Variables(dict[Variable, Values]):
    """Each variable's value on every input row."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __missing__(self, variable: Variable) -> Values:
        column = self.table.column(variable.name)
        self[variable] = (
            as_labels(column) if variable.labelled else as_covariate(column, variable.arithmetic)
        )
        return self[variable]

    def read_time(self, factors: Iterable[Factor], keys: Keys) -> None:
        """Give ``factors`` the model's numeric times, unless they read time as a category."""
        name = keys.names.time
        for factor in factors:
            for variable in factor.variables:
                is_time = self.table.find(variable.name) == self.table.find(name)
                if is_time and not (
                    variable.labelled or self.takes_labels(factor, name, keys.scale)
                ):
                    self[variable] = time_values(keys.time)

    def takes_labels(self, factor: Factor, name: Hashable, scale: TimeScale) -> bool:
        """Whether a factor that reads the time column treats it as a category."""
        if factor.plain:
            is_category = hasattr(self.table.column(name), "cat") and not scale.labels
            return is_category or bool(scale.words)
        compares_text = compares_with_text(factor.tree)
        if not compares_text:
            scale.require_times(show(factor.label), name)
        return compares_text and bool(scale.names)

    def gaps(self, factors: Iterable[Factor]) -> dict[Hashable, Array]:
        """Where each column that ``factors`` read is missing."""
        gaps: dict[Hashable, Array] = {}
        for variable in dict.fromkeys(v for factor in factors for v in factor.variables):
            gaps[variable.name] = is_missing(self[variable]) | gaps.get(variable.name, False)
        return gaps

    def present(self, factor: Factor) -> Array:
        return ~np.any(list(self.gaps([factor]).values()), axis=0)

    def evaluate(self, factor: Factor, rows: Array, lengths: Array | None = None) -> Evaluator:
        """Build ``factor`` on the input rows at these positions, which may stand for several."""
        if len(rows) == 0:
            raise DataError(f"No row can be used: {show(factor.label)} is missing in all of them.")
        inputs = [self[variable][rows] for variable in factor.variables]
        evaluator = Evaluator(factor, inputs, lengths)
        refuse_undefined(factor, evaluator.value, self.table.frame.index, rows)
        return evaluator


def refuse_undefined(factor: Factor, value: Values, index: pd.Index, rows: Array) -> None:
    undefined = value.codes < 0 if isinstance(value, Labels) else ~np.isfinite(value.sum(axis=1))
    if undefined.any():
        raise DataError(
            f"{show(factor.label)} is infinite or undefined in "
            f"{name_rows(index, np.sort(rows[undefined]))}.",
            "Change the transform (np.log(x + 1), say), or set those values to NaN to leave them "
            "out.",
        )


def read_response(
    factor: Factor, table: Table, known: Evaluator | None = None
) -> tuple[Array, Evaluator | None]:
    """The response on every row, NaN where missing, and the transform that made it, if any.

    For new data, ``known`` is the transform that the model was built with.
    """
    if factor.code == "_0":
        return as_numbers(table.column(factor.variables[0].name)), None
    variables = Variables(table)
    variables.update({v: as_numbers(table.column(v.name)) for v in factor.variables})
    rows = np.flatnonzero(variables.present(factor))
    y = np.full(len(table), np.nan)
    if known is None:
        known = variables.evaluate(replace(factor, is_response=True), rows)
        value = known.value
    else:
        value = known([variables[variable][rows] for variable in factor.variables])
        refuse_undefined(factor, value, table.frame.index, rows)
    if isinstance(value, Labels) or value.shape[1] != 1:
        raise ModelError(
            f"The response {show(factor.label)} must be one number for each row.",
            "agcm models continuous measurements, not categories.",
        )
    y[rows] = value[:, 0]
    return y, known


def like(original: Values, column: pd.Series, name: object) -> Values:
    """A new column, read as the ``original`` was: as numbers, or as labels with its levels."""
    if isinstance(original, Labels):
        return conform(as_labels(column), original.levels, name)
    return as_numbers(column)


def as_group_labels(factor: Factor, value: Values) -> Labels:
    if isinstance(value, Labels):
        return value
    if value.shape[1] != 1:
        raise ModelError(f"{show(factor.label)} has several columns, so it cannot form groups.")
    return as_labels(pd.Series(value[:, 0]))
