"""From a formula and long data to a Design."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from agcm.data.columns import Labels
from agcm.data.groups import Groups
from agcm.data.keys import KeyNames
from agcm.data.panel import Panel
from agcm.data.table import Table
from agcm.data.times import read_time_argument
from agcm.design.curves.basis import Profile
from agcm.design.curves.maker import ProfileMaker
from agcm.design.formula.coding import Coding
from agcm.design.formula.factors import names_used
from agcm.design.formula.parsing import Formula
from agcm.design.grid.reference import with_averages_by_group
from agcm.design.mean.design import Design, column_profiles
from agcm.design.mean.notation import Notation, WithBars, WithCurve, WithTime
from agcm.design.mean.written import spanned_by_groups, written_profiles
from agcm.design.mean.x_columns import Column, at_average_covariates, make_columns, panel_bases
from agcm.design.specify.bar_arguments import without_logical_bars
from agcm.design.specify.curve_arguments import with_curves, without_curve
from agcm.design.specify.formula_reading import check_magnitude, read_formula
from agcm.design.specify.options import Options
from agcm.errors import DataError, ModelError, warn
from agcm.support.arguments import check_flag
from agcm.support.linalg import Array, first_dependent, triangle
from agcm.support.wording import listing, show


def read_environment(
    eval_env: object, formula: Formula, table: Table
) -> tuple[dict[str, object], Table]:
    """The names in ``eval_env``, and the table with any that have a value per row as columns.

    As columns, those values stay with their rows when rows are sorted or dropped.
    """
    if eval_env is None:
        return {}, table
    if not isinstance(eval_env, Mapping):
        raise ModelError(
            f"eval_env must be a dict of names, such as {{'f': f}}, not {show(eval_env)}."
        )
    codes = [formula.response, *(code for term in formula.terms for code in term)]
    for name in {name for code in codes for name in names_used(code)} - set(table.names):
        value = eval_env.get(name)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            continue
        if isinstance(value, list | np.ndarray | pd.Series) and len(value) == len(table):
            if np.ndim(value) > 1 or (
                isinstance(value, pd.Series) and not value.index.equals(table.frame.index)
            ):
                raise DataError(
                    f"Cannot tell which row each value of eval_env[{name!r}] belongs to.",
                    "Put it in the data as a column.",
                )
            table.frame[name] = pd.Series(value).array.copy()
    return dict(eval_env), Table(table.frame)


def build_design(
    formula: Formula, table: Table, options: Options, env: dict[str, object]
) -> tuple[Design, Array]:
    """The design, and the response of each of its observations."""
    if options.curve is None:
        if options.acts_on is not None:
            raise ModelError("acts_on names the parameters of a curve.", "Choose one with curve=.")
        design, y = _linear_design(formula, table, options, env, Notation)
        for group, profile in enumerate(design.group_profiles):
            design.check_support(group, profile)
    else:  # the columns of X come first, and then the curves
        design, y = _linear_design(formula, table, without_curve(options), env, WithCurve)
        design = with_curves(design, options)
    _check_columns(design)
    check_names(design)
    return design, y


def _linear_design(
    formula: Formula, table: Table, options: Options, env: dict[str, object], words: type[Notation]
) -> tuple[Design, Array]:
    """``words`` is the notation of any advice that is due before the design has its own."""
    coding, group_parts, reader, options, y = read_formula(formula, table, options, env, words)
    panel, groups = coding.graph.panel, coding.graph.groups
    origin = 0.0 if options.time_origin is None else options.time_origin
    if not isinstance(origin, float) or not np.isfinite(origin):
        origin = float(read_time_argument([origin], "time_origin", panel.scale)[0])
    maker, empty = ProfileMaker(panel, origin), {}
    columns = make_columns(coding, group_parts, options.covariate_degree)
    if coding.is_whole_mean:
        profiles = written_profiles(columns, coding)
        group_profiles = spanned_by_groups(columns, profiles, coding)
        empty = coding.empty_combinations(panel.lengths)
        has_bars = without_logical_bars(formula, table).bars
        notation: type[Notation] = WithBars if has_bars else WithTime
    else:
        notation = Notation
        _warn_of_visits(coding, table, panel.names, options)
        group_profiles = _group_profiles(groups, maker, options, env)
        profiles = column_profiles(columns, group_profiles, maker)
    X, X_varying, averages = _matrices(columns, coding, groups, panel)
    design = Design(
        panel, groups, columns, profiles, X, X_varying, averages, group_profiles, maker,
        notation(panel, coding), coding, _notes(columns, coding, table),
        reader.build(coding, maker, group_profiles), _common_baseline(options, groups), empty,
    )  # fmt: skip
    return with_averages_by_group(design), y


def _warn_of_visits(coding: Coding, table: Table, names: KeyNames, options: Options) -> None:
    """Of a formula that has the visits' labels, but not their times."""
    if names.visit is None or options.degree is not None or options.profile is not None:
        return
    time, visit = table.find(names.time), table.find(names.visit)
    if any(table.find(column.name) == visit for column in coding.graph.columns):
        warn(
            f"The formula has {show(visit)} but not the time column {show(time)}, so each group "
            f"and covariate also gets a line in {show(time)}.",
            f"For the formula alone, use time={show(visit)} and no visit=. To keep the lines, give "
            "degree=1.",
        )


def _common_baseline(options: Options, groups: Groups) -> bool:
    given = options.common_baseline
    if given is None or not check_flag("common_baseline", given):
        return False
    if len(groups) == 1:
        raise ModelError("common_baseline=True needs two groups or more.", "Leave it out.")
    return True


def _group_profiles(
    groups: Groups, maker: ProfileMaker, options: Options, env: dict[str, object]
) -> tuple[Profile, ...]:
    all_groups, custom = range(len(groups)), options.profile
    if isinstance(custom, Mapping):
        custom = groups.by_position(custom, "profile")
    else:
        custom = {} if custom is None else dict.fromkeys(all_groups, custom)
    degree = 1 if options.degree is None else options.degree
    degrees = groups.each(degree, "degree", custom)
    both = [groups.keys[g] for g in degrees if g in custom]
    if not degrees and not isinstance(degree, Mapping) and str(degree) != "1":
        both = list(groups.keys)
    if both:
        raise ModelError(
            f"Both degree and profile set the curve of {listing(both)}.",
            "Give each group one or the other, using dicts if groups differ.",
        )
    return tuple(
        maker.custom(custom[g], env)
        if g in custom
        else maker.of_group(degrees[g], f"group {show(groups.keys[g])}")
        for g in all_groups
    )


def _matrices(
    columns: tuple[Column, ...], coding: Coding, groups: Groups, panel: Panel
) -> tuple[Array, Array, Array]:
    with np.errstate(over="ignore"):
        bases = panel_bases(columns, coding.values, coding.varying, panel.lengths)
    X, varying = np.zeros((panel.n_subjects, len(columns))), []
    for j, (column, base) in enumerate(zip(columns, bases, strict=True)):
        if column.base:
            check_magnitude(np.asarray(base), column.name)
        if column.varying:
            varying.append(base * column.weight(groups.codes[panel.subject]))
        else:
            X[:, j] = base * column.weight(groups.codes)
    X_varying = np.column_stack(varying) if varying else np.zeros((panel.nobs, 0))
    return X, X_varying, at_average_covariates(columns, bases, len(groups))


def _check_columns(design: Design) -> None:
    """Refuse covariates that are aliased, as they are where a combination of factors is empty.

    In a nonlinear curve, only those that act on the same parameter can be.
    """
    coding, columns = cast(Coding, design.coding), design.columns
    if coding.is_whole_mean or not any(column.term for column in columns):
        return
    advice = [
        f"No subject has {cells}. To fit the rest, pass group={cells.partition(' = ')[0]!r}."
        for cells in coding.empty_combinations(design.panel.lengths).values()
    ]
    fixed = sorted(np.flatnonzero(~design.is_varying), key=lambda j: bool(columns[j].term))
    acting = [[j for j in fixed if name in design.profiles[j].terms] for name in design.parameters]
    for order in acting or [fixed]:
        refuse_aliased(design.X[:, order], [columns[j].name for j in order], *advice[-1:])


def refuse_aliased(
    X: Array,
    names: list[str],
    advice: str = "Remove that term from the model, or merge its rare categories.",
) -> None:
    R = triangle(X)
    j = first_dependent(R)
    if j is None:
        return
    contribution = np.abs(np.linalg.solve(R[:j, :j], R[:j, j])) * np.abs(R[:j, :j]).max(
        axis=0, initial=0
    )
    partners = [names[i] for i in np.flatnonzero(contribution > 1e-8 * contribution.max(initial=0))]
    cause = f"is aliased with {listing(partners)}" if partners else "is zero for every subject"
    raise ModelError(
        f"The column {show(names[j])} {cause}, so its effect cannot be estimated.", advice
    )


def check_names(design: Design) -> None:
    if len(set(design.names)) < design.size:
        twice = pd.Index(design.names)[pd.Index(design.names).duplicated()]
        raise ModelError(
            f"Two coefficients would be named {show(twice[0])}.",
            "Remove the repeated term, or rename a column.",
        )


def _notes(columns: tuple[Column, ...], coding: Coding, table: Table) -> tuple[str, ...]:
    graph = coding.graph
    varying = dict.fromkeys(
        str(column.term)
        for column in columns
        if any(map(graph.varies, graph.free(part.code for part in column.base)))
    )
    retyped = dict.fromkeys(
        str(variable.name)
        for evaluator in coding.evaluators.values()
        for variable, values in evaluator.by_variable.items()
        if not isinstance(values, Labels) and table.column(variable.name).dtype.kind not in "iuf"
    )
    offset = [coding.offset.label] if coding.offset else []
    notes = {
        "Curves and estimates leave out the offset, and predictions add it": offset,
        "Covariates that vary in time": varying,
        "Read from text as numbers": retyped,
    }
    return tuple(f"{what}: {', '.join(names)}." for what, names in notes.items() if names)
