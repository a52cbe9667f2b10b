"""The user's data, long or wide, kept to read new data alike and to return simulated data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from agcm.data.columns import as_labels
from agcm.data.table import Table, copy_frame
from agcm.data.wide import WideLayout, read_layout
from agcm.design.formula.factors import names_in_response
from agcm.design.formula.parsing import Formula, parse_formula
from agcm.design.formula.transforms import inverse_of
from agcm.design.mean.design import Design
from agcm.design.mean.newdata import known_part
from agcm.design.specify.bar_arguments import without_logical_bars
from agcm.design.specify.build import build_design, read_environment
from agcm.design.specify.options import Options
from agcm.errors import DataError, ModelError, warn
from agcm.support.linalg import Array
from agcm.support.wording import listing, show

# The subjects' column, where each row is one.
ROW = "row of data"


@dataclass(frozen=True, eq=False)
class Source:
    """A private copy of a model's input. Without a formula, ``table`` is Y.

    ``y`` is the response of each of the design's observations.
    """

    table: Table
    y: Array
    layout: WideLayout | None = None

    def table_of(self, data: object) -> Table:
        """New data as a long table. A dict or Series of scalars is one row; of lists, columns."""
        if isinstance(data, Mapping | pd.Series):
            one_row = not any(pd.api.types.is_list_like(value) for _, value in data.items())
            try:
                data = pd.DataFrame([data] if one_row else data)
            except (TypeError, ValueError) as error:
                raise DataError(f"The new data do not form a table: {error}.") from None
        table = Table(copy_frame(data))
        if self.layout and self.layout.fits(table):
            table = self.layout.lengthen(table)
        table.used |= self.table.used  # some are read only when an interval is asked for
        return table

    def with_response(self, design: Design, y: Array) -> pd.DataFrame:
        """The input with ``y``, which is on the model's scale, in place of its response."""
        y = y + known_part(design, design.variation.table, design.panel.rows)
        values, frame = design.panel.to_input_order(y, "").to_numpy(), self.table.frame.copy()
        if design.coding is None:
            return pd.DataFrame(values.reshape(frame.shape), frame.index, frame.columns)
        response = design.coding.written_response
        inverse = inverse_of(response)
        if inverse and self.layout:
            return self.layout.with_response(frame, inverse(values))
        if inverse:
            frame[Table(frame).find(response.variables[0].name)] = inverse(values)
            return frame
        if self.layout or design.coding.offset:
            raise ModelError(
                f"Draws of {show(response.label)} cannot be turned back into the data's columns.",
                "Transform those columns before fitting.",
            )
        code = parse_formula(design.coding.formula).response
        frame[code] = values
        warn(
            f"The draws are in a new column, {show(code)}, which the same formula will use.",
            f"{listing([variable.name for variable in response.variables])} still holds real data.",
        )
        return frame


def read_long(
    formula: str, data: object, options: Options, eval_env: object
) -> tuple[Design, Source]:
    parsed, frame = parse_formula(formula), copy_frame(data)
    env, table = read_environment(eval_env, parsed, Table(frame))
    options = options.joined_with(parsed)
    if options.subject is not False:
        design, y = build_design(parsed, table, options, env)
        return design, Source(table, y)
    numbered = Table(table.frame.assign(**{ROW: np.arange(len(table))}))
    numbered.used = table.used
    design, y = build_design(parsed, numbered, replace(options, subject=ROW), env)
    design.notation.independent_errors = True
    return design, Source(table, y)


def read_wide(
    formula: str, data: object, times: object, options: Options, eval_env: object
) -> tuple[Design, Source]:
    parsed, frame = parse_formula(formula), copy_frame(data)
    options = options.joined_with(parsed)
    env, table = read_environment(eval_env, parsed, Table(frame))
    subject, new_id_column = options.subject, None
    if subject is False:
        raise ModelError("In wide data a row has all of a subject's values.", "Leave out subject.")
    if subject is None and without_logical_bars(parsed, table).bars:
        subject = None  # the bars name it
    elif subject is None and _identifies_rows(table, "subject"):
        subject = table.find("subject")
    elif subject is None:
        subject = new_id_column = ROW if table.matches("subject") else "subject"
    time = "time" if options.time is None else options.time
    replicated = bool(options.checked_replicates or parsed.bars)  # a bar may allow replicates
    response = _response_name(parsed, table, env)
    layout = read_layout(table, times, response, time, new_id_column, replicated)
    options = replace(options, subject=subject, time=time)
    long = layout.lengthen(table)
    long.used = table.used
    design, y = build_design(parsed, long, options, env)
    return design, Source(table, y, layout)


def _identifies_rows(table: Table, name: str) -> bool:
    return len(table.matches(name)) == 1 and len(as_labels(table.column(name)).levels) == len(table)


def _response_name(formula: Formula, table: Table, env: Mapping[str, object]) -> str:
    names = names_in_response(formula.response, table, env)
    if len(names) > 1:
        names = [name for name in names if not table.matches(name)]
    if len(names) != 1:
        raise ModelError(
            f"With wide data, the left side {show(formula.response)} must hold one new name, which "
            "stands for the columns in times, as in 'y ~ group'."
        )
    return names[0]
