"""From a formula and long data to a Design."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from agcm.data.columns import Labels, Values, as_array
from agcm.data.groups import Groups
from agcm.data.keys import KeyNames, Keys, read_keys
from agcm.data.panel import Panel, build_panel
from agcm.data.table import Table
from agcm.data.times import read_time_argument
from agcm.design.curves.basis import Profile
from agcm.design.curves.maker import ProfileMaker
from agcm.design.formula.coding import TIME, Coding
from agcm.design.formula.evaluator import Evaluator
from agcm.design.formula.factors import WHOLE, Factor, Variable, names_used, read_factor
from agcm.design.formula.offsets import Offset, split_offset
from agcm.design.formula.parsing import Formula, Term
from agcm.design.formula.time_functions import TimeFunction, find_time_function
from agcm.design.formula.variables import Variables, read_response
from agcm.design.grid.reference import with_averages_by_group
from agcm.design.mean.design import Design, column_profiles
from agcm.design.mean.notation import Notation, WithBars, WithCurve, WithTime, WithTimeAndBars
from agcm.design.mean.written import spanned_by_groups, time_factor, written_columns
from agcm.design.mean.x_columns import Column, group_averages, make_columns, panel_bases
from agcm.design.specify.bar_arguments import with_bars, without_logical_bars
from agcm.design.specify.curve_arguments import with_curves, without_curve
from agcm.design.specify.grouping import (
    choose_group_term,
    crossed_with_time,
    read_groups,
    settle_labels,
    warn_of_codes,
    with_nesting,
)
from agcm.design.specify.options import Options
from agcm.design.specify.variation_arguments import VariationReader
from agcm.errors import DataError, ModelError, warn
from agcm.support import limits
from agcm.support.arguments import check_flag, parts_of
from agcm.support.linalg import Array, first_dependent, triangle
from agcm.support.wording import in_formula, listing, show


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
    else:  # the columns of X come first, and then the curves
        design, y = _linear_design(formula, table, without_curve(options), env, WithCurve)
        design = with_curves(design, options)
    check_names(design)
    return design, y


def _linear_design(
    formula: Formula, table: Table, options: Options, env: dict[str, object], words: type[Notation]
) -> tuple[Design, Array]:
    """``words`` is the notation of any advice that is due before the design has its own."""
    written, (formula, offset_code) = formula.response, split_offset(formula, env)
    formula = without_logical_bars(formula, table)
    if has_bars := bool(formula.bars):
        options = with_bars(options, formula.bars, table)
    keys = read_keys(table, _key_names(table, options), options.checked_replicates)
    read = partial(read_factor, table=table, env=env, as_in_r=has_bars)
    response = read(formula.response)
    outcome = read(written) if offset_code else response
    factors = {code: read(code) for term in formula.terms for code in term}
    time_factors, has_time = _check_roles(outcome, factors, table, keys, options)
    factors = {code: factor for code, factor in factors.items() if code not in time_factors}
    timeless = (tuple(code for code in term if code in factors) for term in formula.terms)
    terms, variables = [term for term in dict.fromkeys(timeless) if term], Variables(table)
    variables.read_time(factors.values(), keys)
    crossed = crossed_with_time(formula.terms, factors, variables, keys)
    group_term, group_note = choose_group_term(
        terms, crossed, factors, variables, keys.subject, options, has_bars
    )
    all_terms = [(), *terms, (TIME,), *((*term, TIME) for term in terms)]
    if has_time:
        all_terms = [(), *formula.terms] if formula.has_intercept else formula.terms
    elif not (group_term or formula.has_intercept):
        raise ModelError(
            "Every model has a curve for its group, so the intercept cannot be removed.",
            "Drop the 0 or -1 from the formula, or build the matrices yourself for "
            "AGCM.from_matrices.",
        )
    of_groups = settle_labels(factors, group_term, variables, keys, options.named_groups, has_time)

    y, transform = read_response(response, table)
    reader = VariationReader(options, keys, Variables(table), read)
    gaps, absent, offset = reader.gaps(), np.isnan(y), None
    for name, gap in variables.gaps(factors.values()).items():
        gaps[name] = gap | gaps.get(name, False)
    if offset_code:
        values, evaluator = read_response(known := read(offset_code), table)
        offset = Offset(known, evaluator, outcome)
        absent, gaps[offset.label] = np.isnan(read_response(outcome, table)[0]), np.isnan(values)
    missing = "drop" if options.missing is None else options.missing
    advice = {level.name: words.on_no_cluster for level in reader.levels}
    panel = build_panel(keys, absent, outcome.label, gaps, missing, advice)
    y = panel.from_input_order(y)
    check_response(y, response.label)
    _check_replicates(panel, y)

    evaluators, varying = _evaluate(factors, group_term, variables, panel, has_bars)
    in_time = {code: time_factor(factor, variables, panel) for code, factor in time_factors.items()}
    coding = Coding(
        formula.text, response, transform, group_term, evaluators, varying, terms,
        all_terms=tuple(all_terms), offset=offset, time_factors=in_time, of_groups=of_groups,
    )  # fmt: skip
    coding = replace(coding, terms=list(dict.fromkeys(map(coding.by_groups, terms))))
    groups, group_parts = read_groups(coding, panel, variables)
    groups = replace(groups, note=group_note)
    coding = with_nesting(_with_time_functions(coding, panel, groups), formula)
    coding = replace(coding, group_functions=coding.functions_of(groups.codes, panel.lengths))
    warn_of_codes(coding, table, chosen=bool(options.named_groups) or options.group is not None)

    origin = 0.0 if options.time_origin is None else options.time_origin
    if not isinstance(origin, float) or not np.isfinite(origin):
        origin = float(read_time_argument([origin], "time_origin", panel.scale)[0])
    maker, empty = ProfileMaker(panel, origin), {}
    if has_time:
        columns, profiles = written_columns(coding, panel, groups, group_parts)
        group_profiles = spanned_by_groups(columns, profiles, coding, len(groups), panel)
        X, X_varying, averages = _matrices(columns, coding, groups, panel)
        empty = coding.empty_combinations(panel.lengths)
        notation: type[Notation] = WithTimeAndBars if has_bars else WithTime
    else:
        notation = Notation
        if has_bars:  # as in lme4, the formula is the whole mean, and so has no line in time
            notation, options = WithBars, replace(options, degree=0)
        _warn_of_visits(factors.values(), table, keys, options)
        group_profiles = _group_profiles(groups, maker, options, env)
        columns = make_columns(coding, groups, group_parts, options.covariate_degree)
        profiles = column_profiles(columns, group_profiles, maker)
        X, X_varying, averages = _matrices(columns, coding, groups, panel)
        _check_columns(X, columns, coding, panel)
    design = Design(
        panel, groups, columns, profiles, X, X_varying, averages, group_profiles, maker,
        notation(panel, coding), coding, _notes(columns, coding, table),
        reader.build(coding, maker, group_profiles), _common_baseline(options, groups), empty,
    )  # fmt: skip
    for group, profile in enumerate(group_profiles):
        design.check_support(group, profile)
    return with_averages_by_group(design), y


def _key_names(table: Table, options: Options) -> KeyNames:
    subject = table.find("subject", "subject") if options.subject is None else options.subject
    time = table.find("time", "time") if options.time is None else options.time
    return KeyNames(parts_of(subject), time, options.visit)


def _check_roles(
    response: Factor, factors: dict[str, Factor], table: Table, keys: Keys, options: Options
) -> tuple[dict[str, Factor], bool]:
    """Refuse a column that has two roles, and arguments that the formula overrides.

    Returns the factors that depend on time alone, and whether the time column is in the formula.
    """
    time = table.find(keys.names.time)
    if time in map(table.find, keys.names.subject):
        raise ModelError(f"{show(time)} cannot be both subject= and time=.", "Name two columns.")
    outcome = {table.find(variable.name) for variable in response.variables}
    columns_used = {
        code: {table.find(v.name) for v in factor.variables} for code, factor in factors.items()
    }
    for code, names in columns_used.items():
        if outcome <= names:
            raise ModelError(
                f"The response is also on the right side, in {show(factors[code].label)}.",
                "Remove it there.",
            )
    time_factors = {code: factors[code] for code, names in columns_used.items() if names == {time}}
    if not any(time in names for names in columns_used.values()):
        return time_factors, False
    for argument in ("curve", "degree", "profile", "covariate_degree"):
        if getattr(options, argument) is not None:
            raise ModelError(
                f"The time column {show(time)} is in the formula, which is then the whole mean, so "
                f"{argument}= does not apply.",
                f"Remove {argument}=, or remove {show(time)} from the formula.",
            )
    if options.time_origin and not any(map(pd.api.types.is_integer, options.effects)):
        raise ModelError(
            f"The formula takes {show(time)} as it is, so time_origin= changes nothing.",
            f"Write I({in_formula(time)} - {show(options.time_origin)}) there instead.",
        )
    return time_factors, True


def _warn_of_visits(factors: Iterable[Factor], table: Table, keys: Keys, options: Options) -> None:
    """Of a formula that has the visits' labels, but not their times."""
    if keys.names.visit is None or options.degree is not None or options.profile is not None:
        return
    time, visit = table.find(keys.names.time), table.find(keys.names.visit)
    if any(table.find(v.name) == visit for factor in factors for v in factor.variables):
        warn(
            f"The formula has {show(visit)} but not the time column {show(time)}, so each group "
            f"and covariate also gets a line in {show(time)}.",
            f"For the formula alone, use time={show(visit)} and no visit=. To keep the lines, give "
            "degree=1.",
        )


def check_response(y: Array, name: str) -> None:
    check_magnitude(y, name)
    if y[0] in (0, 1) and np.isin(y, (0, 1)).all() and y.min() < y.max():
        warn(
            f"{show(name)} is 0 or 1 in every row, and agcm takes a response as normal. This is a "
            "linear model of a probability, whose curves and intervals may go beyond 0 and 1.",
            "For a logistic model, use GEE in statsmodels.",
        )


def _check_replicates(panel: Panel, y: Array) -> None:
    if panel.schedule.replicates:
        repeats = (np.diff(panel.visit) == 0) & (np.diff(panel.subject) == 0)
        if not np.diff(y)[repeats].any():
            raise DataError(
                "The replicates at each visit are identical, so they are copies of one value.",
                "Remove them with data.drop_duplicates(), and leave out replicates=.",
            )


def _common_baseline(options: Options, groups: Groups) -> bool:
    given = options.common_baseline
    if given is None or not check_flag("common_baseline", given):
        return False
    if len(groups) == 1:
        raise ModelError("common_baseline=True needs two groups or more.", "Leave it out.")
    return True


def _evaluate(
    factors: dict[str, Factor], group_term: Term, variables: Variables, panel: Panel, has_bars: bool
) -> tuple[dict[str, Evaluator], frozenset[str]]:
    """Build each factor, on one row for each subject unless one of its columns varies in time."""
    first_rows = panel.first_rows
    varying = frozenset(
        code
        for code, factor in factors.items()
        if not (factor.plain and code in group_term)
        and any(_varies(variables[variable][panel.rows], panel) for variable in factor.variables)
    )
    # R's functions learn from every row, also of a subject's covariate. Without bars, a spline's
    # knots count each subject once.
    as_in_r = ["poly", "r_scale", *(["ns", "bs"] if has_bars else [])]

    def counts(factor: Factor) -> Array | None:
        is_rs = any(factor.calls(name) and name not in factor.names for name in as_in_r)
        return panel.lengths if is_rs else None

    evaluators = {
        code: variables.evaluate(factor, panel.rows)
        if code in varying
        else variables.evaluate(factor, first_rows, counts(factor))
        for code, factor in factors.items()
    }
    return evaluators, varying


def _varies(values: Values, panel: Panel) -> bool:
    x = as_array(values)
    first = x[panel.starts[:-1]]
    rounding = 1e-14 * np.abs(first).max()
    return bool(np.abs(x - np.repeat(first, panel.lengths)).max() > rounding)


def _with_time_functions(coding: Coding, panel: Panel, groups: Groups) -> Coding:
    """Record which time-varying covariates are functions of time, and which are not."""
    time_functions, varying_given_time = {}, set()
    for code in coding.varying.difference(coding.group_term):
        factor = coding.evaluators[code]
        found: dict[Variable, TimeFunction | None] = {
            variable: find_time_function(str(variable.name), values, panel, groups.codes)
            for variable, values in factor.by_variable.items()
            if _varies(values, panel)
        }
        if any(found.values()) or not factor.factor.plain:
            found[WHOLE] = find_time_function(
                factor.factor.label, factor.value, panel, groups.codes
            )
        if not found.get(WHOLE) and not all(f for key, f in found.items() if key != WHOLE):
            varying_given_time.add(code)
        if any(found.values()):
            time_functions[code] = {key: function for key, function in found.items() if function}
    ordered = {code: time_functions[code] for code in coding.evaluators if code in time_functions}
    return replace(coding, time_functions=ordered, varying_given_time=frozenset(varying_given_time))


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
        else maker.of_degree(degrees[g], f"group {show(groups.keys[g])}")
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
    return X, X_varying, group_averages(columns, bases, len(groups))


def _check_columns(X: Array, columns: Sequence[Column], coding: Coding, panel: Panel) -> None:
    """Refuse covariates that are aliased, as they are where a combination of factors is empty."""
    fixed = [j for j, column in enumerate(columns) if not column.varying]
    if any(columns[j].term for j in fixed):
        order = sorted(fixed, key=lambda j: columns[j].term is not None)
        advice = [
            f"No subject has {cells}. To fit the rest, pass group={cells.partition(' = ')[0]!r}."
            for cells in coding.empty_combinations(panel.lengths).values()
        ]
        refuse_aliased(X[:, order], [columns[j].name for j in order], *advice[-1:])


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


def check_magnitude(values: Array, name: str) -> None:
    largest = max(values.max(), -values.min())
    if largest > limits.MAGNITUDE or 0 < largest < 1 / limits.MAGNITUDE:
        raise DataError(
            f"{show(name)} reaches {largest:.3g}, which is too large or too small to compute with.",
            "Check for a code that stands for 'missing', or use other units.",
        )


def check_names(design: Design) -> None:
    if len(set(design.names)) < design.size:
        twice = pd.Index(design.names)[pd.Index(design.names).duplicated()]
        raise ModelError(
            f"Two coefficients would be named {show(twice[0])}.",
            "Remove the repeated term, or rename a column.",
        )


def _notes(columns: tuple[Column, ...], coding: Coding, table: Table) -> tuple[str, ...]:
    varying = dict.fromkeys(str(column.term) for column in columns if column.varying)
    retyped = dict.fromkeys(
        str(variable.name)
        for evaluator in coding.evaluators.values()
        for variable, values in evaluator.by_variable.items()
        if not isinstance(values, Labels) and table.column(variable.name).dtype.kind not in "iuf"
    )
    of_groups = dict.fromkeys(
        str(key.name)
        for functions in coding.group_functions.values()
        for key in functions
        if key != WHOLE
    )
    offset = [coding.offset.label] if coding.offset else []
    notes = {
        "Curves and estimates leave out the offset, and predictions add it": offset,
        "Covariates that vary in time": varying,
        "Covariates that have one value in each group, which its curve takes": of_groups,
        "Read from text as numbers": retyped,
    }
    return tuple(f"{what}: {', '.join(names)}." for what, names in notes.items() if names)
