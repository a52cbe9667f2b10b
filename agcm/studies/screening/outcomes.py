"""Outcomes as they were given, sorted into sets that share their rows and covariates."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcm.data.columns import as_labels, as_numbers
from agcm.data.table import Table, copy_frame, name_rows
from agcm.design.formula.factors import names_in_response, read_factor
from agcm.design.formula.offsets import split_offset
from agcm.design.formula.parsing import Formula, parse_formula
from agcm.design.formula.transforms import transform_of
from agcm.design.formula.variables import read_response
from agcm.design.mean.design import Design
from agcm.design.specify.options import Options
from agcm.design.specify.source import Source, read_long
from agcm.errors import AGCMError, DataError, ModelError, outcome
from agcm.support.linalg import Array
from agcm.support.wording import listing, show


@dataclass(frozen=True, eq=False)
class OutcomeSet:
    """``values`` has a row for each outcome, and a column for each of ``frame``'s rows.

    The formula's left side calls an outcome ``name``. ``positions`` are theirs among all outcomes.
    """

    formula: str
    options: Options
    env: Any
    frame: pd.DataFrame
    name: str
    values: Array
    positions: Array
    cov_by_group: bool | str = False

    @property
    def names_read(self) -> list[Any]:
        """Whatever could be a column in the model's right side and arguments."""
        by_column = [self.cov_by_group] if isinstance(self.cov_by_group, str) else []
        return [*self.options.names_read(parse_formula(self.formula)), *by_column]

    def read(self, values: Array) -> tuple[Design, Source]:
        """As ``from_formula`` reads one outcome."""
        frame = self.frame.assign(**{self.name: values})
        design, source = read_long(self.formula, frame, self.options, self.env)
        source.table.used.update(frame.columns)  # a worker has yet to read that of cov_by_group
        return design, source

    def on_model_scale(self) -> tuple[Array, dict[int, AGCMError]]:
        """The left side for each outcome, and the errors of those that have none."""
        frame = self.frame.assign(**{self.name: 0.0})
        formula = split_offset(parse_formula(self.formula), self.env or {})[0]
        factor = read_factor(formula.response, Table(frame), self.env or {}, bool(formula.bars))
        transform, failures = transform_of(factor), {}
        if factor.code == "_0":
            return self.values, {}
        Y = np.full(self.values.shape, np.nan)
        if transform and len(factor.variables) == 1:
            with np.errstate(all="ignore"):
                Y = transform.forward(self.values)
        for i in np.flatnonzero((np.isfinite(Y) != np.isfinite(self.values)).any(axis=1)).tolist():
            frame[self.name] = self.values[i]
            read = outcome(read_response, factor, Table(frame))
            if isinstance(read, AGCMError):
                failures[i] = read
            Y[i] = np.nan if i in failures else read[0]  # type: ignore[index]
        return Y, failures


def read_outcomes(
    formula: Any, data: Any, outcomes: Any, options: Options, env: Any, cov_by_group: bool | str
) -> tuple[pd.Index, list[OutcomeSet], dict[int, AGCMError]]:
    """The outcomes' names, their sets, and the errors of those that are not numbers."""
    parsed, frame = parse_formula(formula), copy_frame(data)
    if env is not None and not isinstance(env, Mapping):
        raise ModelError(f"eval_env must be a dict of names, not {show(env)}.")
    if env is not None:  # the results keep it, so it is cut down to what the model names
        words = set(re.findall(r"\w+", f"{formula} {options}"))
        env = {name: value for name, value in env.items() if name in words}
    table = Table(frame)
    name = _stand_in(parsed, table, env or {})
    blank = OutcomeSet(formula, options, env, frame, name, np.zeros(0), np.zeros(0), cov_by_group)
    if isinstance(outcomes, Hashable) and not isinstance(outcomes, tuple | range):
        names, outcome_sets = _stacked(blank, table, outcomes)
        return names, _apart_if_needed(outcome_sets), {}
    wide = _wide(table, outcomes)
    if wide.columns.empty:
        raise DataError("outcomes is empty.")
    if not wide.columns.is_unique:
        raise DataError(f"outcomes has {listing(wide.columns[wide.columns.duplicated()])} twice.")
    values, failures = np.full(wide.shape[::-1], np.nan), {}
    plain = np.array([isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in wide.dtypes])
    values[plain] = (wide if plain.all() else wide.loc[:, plain]).to_numpy(float).T
    for i in np.flatnonzero(~plain | np.isinf(values).any(axis=1)).tolist():
        read = outcome(as_numbers, wide.iloc[:, i])
        if isinstance(read, AGCMError):
            failures[i] = read
        values[i] = np.nan if i in failures else read
    outcome_set = replace(
        blank,
        frame=frame[_used_columns(blank, table)],
        values=values,
        positions=np.arange(len(values)),
    )
    return wide.columns.to_flat_index().rename("outcome"), _apart_if_needed([outcome_set]), failures


def _apart_if_needed(outcome_sets: list[OutcomeSet]) -> list[OutcomeSet]:
    """Outcomes share no design that reads their own values, as weights="y" does."""
    first = outcome_sets[0]
    if not any(map(Table(pd.DataFrame(columns=[first.name])).matches, first.names_read)):
        return outcome_sets
    return [
        replace(outcome_set, values=outcome_set.values[[i]], positions=outcome_set.positions[[i]])
        for outcome_set in outcome_sets
        for i in range(len(outcome_set.values))
    ]


def _stand_in(formula: Formula, table: Table, env: Mapping[str, Any]) -> str:
    names = names_in_response(formula.response, table, env)
    new = [name for name in names if not table.matches(name)]
    if not names or len(new) > 1:
        raise ModelError(
            f"The left side {show(formula.response)} must hold one name that stands for each "
            f"outcome, "
            "as in 'np.log(y) ~ group'."
        )
    return new[0] if new else str(table.find(names[0]))


def _wide(table: Table, outcomes: Any) -> pd.DataFrame:
    if hasattr(outcomes, "to_pandas") and len(outcomes) == len(table):
        return pd.DataFrame(outcomes.to_pandas()).set_axis(table.frame.index)
    if isinstance(outcomes, pd.DataFrame):
        if not outcomes.index.equals(table.frame.index):
            raise DataError(
                "The index of outcomes is not the data's, so their rows cannot be paired.",
                "Reorder it with outcomes.loc[data.index], or give it the data's index.",
            )
        return outcomes
    are_values = isinstance(outcomes, pd.Series) and outcomes.dtype.kind == "f"
    is_list = pd.api.types.is_list_like(outcomes) and getattr(outcomes, "ndim", 1) == 1
    outcomes = list(outcomes) if is_list else outcomes
    if are_values or not is_list or not all(map(pd.api.types.is_hashable, outcomes)):
        raise ModelError("outcomes must be a list of columns, a DataFrame, or one column's name.")
    known = set(table.frame.columns)
    return table.frame[[name if name in known else table.find(name) for name in outcomes]]


def _used_columns(outcome_set: OutcomeSet, table: Table) -> list[Any]:
    """Those that the model reads besides the outcome."""
    left_side = names_in_response(parse_formula(outcome_set.formula).response, table, ())
    names = [name for name in [*outcome_set.names_read, *left_side] if isinstance(name, Hashable)]
    used = {column for name in names for column in table.matches(name)}
    return [name for name in table.frame if name in used and name != outcome_set.name]


def _stacked(blank: OutcomeSet, table: Table, column: Any) -> tuple[pd.Index, list[OutcomeSet]]:
    labels, y = as_labels(table.column(column, "outcomes")), as_numbers(table.column(blank.name))
    if (labels.codes < 0).any():
        raise DataError(
            f"{show(column)} is missing in {name_rows(table.frame.index, labels.codes < 0)}."
        )
    frame = table.frame[
        [name for name in _used_columns(blank, table) if name != table.find(column)]
    ]
    named = any(name is not None for name in frame.index.names)
    contents = pd.util.hash_pandas_object(frame, index=named).to_numpy()
    order = np.lexsort((contents, labels.codes))
    alike: dict[bytes, dict[int, Array]] = {}
    for i, rows in enumerate(np.split(order, np.bincount(labels.codes).cumsum()[:-1])):
        alike.setdefault(contents[rows].tobytes(), {})[i] = rows
    outcome_sets = []
    for members in alike.values():
        every = np.array(list(members.values()))
        outcome_sets.append(
            replace(
                blank,
                frame=frame.take(every[0]),
                values=y[every],
                positions=np.array(list(members)),
            )
        )
    return pd.Index(labels.levels.tolist(), name="outcome"), outcome_sets
