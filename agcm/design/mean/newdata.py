"""New data, read and coded in the same way as the data that the model was built on."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_labels, combine, is_missing
from agcm.data.keys import Keys, order_rows, read_subjects
from agcm.data.labels import by_subject, filled_in, positions_in
from agcm.data.schedule import UNLABELLED
from agcm.data.table import Table, name_rows
from agcm.data.times import read_times, time_values
from agcm.design.formula.coding import Coding
from agcm.design.formula.evaluator import conform
from agcm.design.formula.new_columns import (
    blank,
    completed,
    factors_of,
    lacking,
    read_columns,
    roots_of,
)
from agcm.design.formula.recipes import Root
from agcm.design.formula.variables import (
    Variables,
    as_group_labels,
    like,
    read_response,
    refuse_undefined,
)
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import rows_of_x
from agcm.errors import DataError, ModelError, warn
from agcm.support.linalg import Array
from agcm.support.wording import listing, show


@dataclass(frozen=True, eq=False)
class NewRows:
    """The usable rows, at ``positions`` of ``index``: those with a time and every covariate.

    ``visit`` is -1 for a time that is no visit. ``D`` is their long design matrix. ``table`` has
    all the rows' columns, unless the model is from matrices. The last three fields come from
    ``prediction.tangents``. Until then, a nonlinear curve's ``D`` gives its parameters.
    """

    index: pd.Index
    positions: Array
    group: Array
    time: Array
    visit: Array
    D: Array
    table: Table | None
    offset: Array | float = 0.0
    fitted: Array | None = None
    jacobian: Array | None = None


def own_rows(design: Design) -> NewRows:
    """The rows that the model was built on."""
    panel, (D, group, time) = design.panel, design.own_rows()
    visit = panel.planned_visit
    return NewRows(panel.index, panel.rows, group, time, visit, D, design.variation.table)


def known_part(design: Design, table: Table | None, rows: Array) -> Array | float:
    """The formula's offset() in these rows of the table."""
    offset = design.coding.offset if design.coding else None
    return offset.on(table, rows) if offset and table is not None else 0.0


def require_formula(design: Design, purpose: str) -> Coding:
    if design.coding is None:
        raise ModelError(
            f"A model from matrices has no formula, which {purpose} needs.",
            "Build it with AGCM.from_formula or AGCM.from_wide.",
        )
    return design.coding


def read_new_rows(
    design: Design, table: Table, subject: Labels | None = None, moved_to: int | None = None
) -> NewRows:
    """With ``moved_to``, the rows are as they would be if everyone were in that group."""
    coding, panel = require_formula(design, "reading new data"), design.panel
    time = time_values(read_times(table.column(panel.names.time), panel.scale, subject)[0])
    variables, graph = _read_groups(design, coding, table), coding.graph
    gaps = {panel.names.time: np.isnan(time)}
    gaps |= variables.gaps(coding.evaluators[code].factor for code in coding.group_term)
    columns = read_columns(coding, table)
    gaps |= {name: gap | gaps.get(name, False) for name, gap in lacking(coding, columns).items()}
    if coding.offset:
        gaps |= variables.gaps([coding.offset.factor])
    rows, values = _usable_rows(table, gaps), {}
    for code in coding.group_term:
        evaluator = coding.evaluators[code]
        values[code] = evaluator([variables[v][rows] for v in evaluator.factor.variables])
        refuse_undefined(evaluator.factor, values[code], table.frame.index, rows)
    group = np.zeros(len(rows), int)
    if coding.group_term:
        parts = [as_group_labels(coding.evaluators[c].factor, values[c]) for c in coding.group_term]
        group = conform(combine(parts), design.groups.keys, design.groups.label).codes
    time, visit = time[rows], _visits(design, table, rows, time[rows])
    roots = roots_of(graph, group, time, visit)
    values |= factors_of(coding, completed(graph, columns, roots, table, rows), table, rows)
    _check_nesting(coding, values, table.frame.index, rows)
    if moved_to is not None:
        group = np.full(len(rows), moved_to)
        columns |= {
            c: blank(x, len(x)) for c, x in columns.items() if graph.follows(c, [Root.GROUP])
        }
        known = completed(graph, columns, roots_of(graph, group, time, visit), table, rows)
        values = factors_of(coding, known, table, rows)
    x = rows_of_x(design.columns, values, group)
    D = np.zeros((len(rows), design.size))
    for profile, members in design.blocks.items():
        needs = x[:, members].any(axis=1)  # an unused saturated profile would refuse other times
        if needs.any():
            basis = profile.values(time[needs], visit[needs] if (visit[needs] >= 0).all() else None)
            coefficients = np.isin(design.column_of, members)
            D[np.ix_(needs, coefficients)] = np.tile(basis, len(members))
    warn_of_extrapolation(design, time, group)
    return NewRows(table.frame.index, rows, group, time, visit, D * x[:, design.column_of], table)


def _usable_rows(table: Table, gaps: dict[Hashable, Array]) -> Array:
    usable = np.ones(len(table), bool)
    for name, gap in gaps.items():
        if (gap & usable).any():
            where = name_rows(table.frame.index, gap & usable)
            if not (usable & ~gap).any():
                raise DataError(f"No row can be used: {show(name)} is missing in {where}.")
            warn(
                f"{show(name)} is missing in {where}, which cannot be used.",
                "Fill it in to get predictions there.",
            )
        usable &= ~gap
    return np.flatnonzero(usable)


def _check_nesting(coding: Coding, values: dict[str, Values], index: pd.Index, rows: Array) -> None:
    """Refuse a site in a region that does not have it."""
    nesting = coding.nesting
    for code in nesting.inner if nesting else ():
        assert nesting
        codes = (*nesting.outer[code], code)
        known = pd.MultiIndex.from_arrays([nesting.cells[each] for each in codes])
        new = [cast(Labels, values[each]) for each in codes]
        wrong = ~pd.MultiIndex.from_arrays([labels.codes for labels in new]).isin(known)
        if wrong.any():
            *outer, inner = (
                f"{coding.label(each)} {show(x.levels[x.codes[wrong][0]])}"
                for each, x in zip(codes, new, strict=True)
            )
            raise DataError(
                f"The model has no {inner} in {' and '.join(outer)}, as in "
                f"{name_rows(index, rows[wrong][:1])}.",
                "The factors are nested, so use the combinations that the model's data have.",
            )


def _visits(design: Design, table: Table, rows: Array, time: Array) -> Array:
    name, schedule = design.panel.names.visit, design.panel.schedule
    if name is None or not table.matches(name):
        return schedule.locate(time)
    labels = as_labels(table.column(name))[rows]
    labelled = np.where(is_missing(labels), UNLABELLED, positions_in(labels, schedule.labels))
    return schedule.visits_of(time, labelled)


def _read_groups(design: Design, coding: Coding, table: Table) -> Variables:
    variables, names = Variables(table), design.panel.names.subject
    for code in coding.group_term:
        for variable, original in coding.evaluators[code].by_variable.items():
            value = like(original, table.column(variable.name), variable.name)
            merged_cells = is_missing(value).any()
            if merged_cells and isinstance(value, Labels) and all(map(table.matches, names)):
                value = filled_in(value, read_subjects(table, names), variable.name, names)
            variables[variable] = value
    return variables


def read_histories(design: Design, table: Table) -> tuple[NewRows, Array, Array, Array]:
    """New data to forecast from: the rows, their order by subject and time, subject codes, y."""
    coding, panel = require_formula(design, "a forecast"), design.panel
    subject = read_subjects(table, panel.names.subject)
    new = read_new_rows(design, table, subject)
    if is_missing(subject).any():
        raise DataError(
            f"The subject is missing in {name_rows(new.index, is_missing(subject))}, so those "
            "rows cannot be assigned to a subject's history.",
            "Fill it in, or drop those rows.",
        )
    group = Labels(new.group, design.groups.keys)
    by_subject(group, subject[new.positions], design.groups.label, panel.names.subject)
    time = read_times(table.column(panel.names.time), panel.scale, subject)[0]
    keys = Keys(panel.names, new.index, subject, time, None, panel.scale, panel.schedule.replicates)
    ordered = order_rows(keys, new.positions, time, panel.names.time)
    y = read_response(coding.response, table, coding.transform)[0]
    return new, np.searchsorted(new.positions, ordered), subject.codes, y


def warn_of_extrapolation(design: Design, time: Array, group: Array) -> None:
    low, high = design.observed_ranges
    tolerance = 1e-6 * (high.max() - low.min())
    outside = (time < low[group] - tolerance) | (time > high[group] + tolerance)
    if not outside.any():
        return
    groups = np.unique(group[outside])
    clauses = [
        f"{listing(np.unique(time[outside & (group == g)]))} for group "
        f"{show(design.groups.keys[g])}, which was observed only from {show(low[g])} to "
        f"{show(high[g])}"
        for g in groups[:3]
    ]
    if len(groups) > 3:
        clauses.append(f"likewise for {listing(design.groups.keys[groups[3:]])}")
    warn(
        f"Extrapolating to {design.panel.names.time} = {'; and '.join(clauses)}. A curve may not "
        "hold outside its group's range, and the intervals do not allow for that.",
        "Keep to the times that were observed, as model.describe() lists them.",
    )
