"""What a summary says: the conclusion, the overview, the tables, the verdicts and the notes."""

import math
from itertools import compress, zip_longest

import numpy as np

from agcm.data.panel import Panel
from agcm.data.schedule import thinned
from agcm.design.curves.custom import Custom
from agcm.design.curves.splines import Smooth
from agcm.design.formula.coding import Coding
from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.design.regressors import FormulaRegressors
from agcm.errors import AGCMError, held_warnings
from agcm.fitting.checks.doubts import boundary_notes
from agcm.fitting.checks.lack_of_fit import LackOfFit
from agcm.fitting.checks.misses import Misses
from agcm.fitting.fit import Fit
from agcm.fitting.permutation.statistic import PermutationTest
from agcm.questions.estimands.curves import curve_rows
from agcm.questions.estimands.held import held_despite_groups, stand_ins_for_time
from agcm.questions.inference.anova import CURVE_HYPOTHESES, anova_tests, curve_hypotheses
from agcm.questions.inference.tests import TTest, t_test
from agcm.report.blocks import Block, Rows
from agcm.report.descriptions import mean_and_covariance, nesting_in_words
from agcm.report.document import Document
from agcm.report.frames import variance_components
from agcm.report.verdicts import verdicts
from agcm.support.arguments import check_alpha, draw_seed
from agcm.support.wording import listing, show, text_of

TITLE = "Additive Growth Curve Model Results"
# Beyond this, testing all the curves at once takes far longer than the fit.
MOST_GROUPS = 100
# Of the permutation test. The seed is fixed, so that a summary is the same each time.
RELABELLINGS, SEED = 9999, 0
# At how many times a smooth curve is shown.
SMOOTH_TIMES = 5


def summarise(fit: Fit, test: LackOfFit | AGCMError, alpha: float) -> Document:
    tables = [rows for rows in (_smooth_curves(fit, alpha), _coefficients(fit, alpha)) if rows[1:]]
    misses = Misses(fit)
    if fit.design.group_profiles:
        tables.append(_groups(fit, test, misses))
    pvalues: dict[str, float] = {}
    if 1 < len(fit.design.groups) <= MOST_GROUPS:
        comparisons, pvalues = _comparisons(fit)
        tables += comparisons
    if not fit.covariance.structure.is_plain_unstructured:
        tables.append(component_rows(fit, alpha))
    sides = zip_longest(_model(fit), _statistics(fit), fillvalue=("", ""))
    blocks = [
        Block([[*left, *right] for left, right in sides], has_header=False),
        *map(Block, tables),
    ]
    found, checks = verdicts(fit, test, misses, pvalues)
    return Document(TITLE, blocks, checks, _notes(fit), [found, " ".join(fit.choices)])


def _number(value: float, decimals: int) -> str:
    """Fixed decimals, unless those would show fewer than two digits or take too much room."""
    if value == 0 or not math.isfinite(value) or 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.{decimals}f}"
    if 1e-4 <= abs(value) < 1:
        return f"{value:#.2g}"
    return f"{value:.{decimals - 1}e}"


def _statistic(value: float) -> str:
    return f"{value:.3g}" if abs(value) >= 1e4 else f"{value:.3f}"


def _df(value: float) -> str:
    return f"{value:.0f}" if value >= 1000 or value.is_integer() else f"{value:.1f}"


def interval_ends(alpha: float) -> list[str]:
    """Their headings."""
    tail = check_alpha(alpha) / 2
    return [f"[{tail:g}", f"{1 - tail:g}]"]


def _model(fit: Fit) -> list[tuple[str, str]]:
    design, panel = fit.design, fit.design.panel
    groups = text_of(design.groups.label) if len(design.groups) > 1 else "one group"
    method = fit.estimate.spec.method
    return [
        ("Dep. Variable:", text_of(design.response_name)),
        ("Groups:", groups),
        ("Time:", text_of(panel.names.time)),
        ("Time Origin:", show(design.maker.origin) if design.coding else "as in Z"),
        ("Method:", method if method == "two-stage" else method.upper()),
        ("Covariance:", _covariance(fit)),
        ("Std. Errors:", fit.distribution.name),
    ]


def _statistics(fit: Fit) -> list[tuple[str, str]]:
    panel, levels = fit.design.panel, fit.design.cluster_levels[::-1]
    clusters = " / ".join(f"{level.n_named:,}" for level in levels)
    aic = "n/a" if isinstance(fit.ml, AGCMError) else f"{fit.criterion('aic', fit.ml):.3f}"
    reml = [("Log-Likelihood (REML):", f"{fit.estimate.llf_reml:.3f}")]
    return [
        ("No. Observations:", f"{panel.nobs:,}"),
        ("No. Subjects:", f"{panel.n_subjects:,}"),
        *([("No. Clusters:", clusters)] if clusters else []),
        ("No. Visits:", panel.schedule.visits_in_words),
        ("Df Residuals:", f"{fit.df_resid:,}"),
        ("AIC (paper's, RMSS):", f"{fit.aic_rmss:.4f}"),
        ("AIC (ML):", aic),
        *(reml if fit.estimate.spec.method == "reml" else []),
    ]


def coefficient_rows(names: list[str], test: TTest, is_known: bool, alpha: float) -> Rows:
    columns = [column.tolist() for column in test.columns(alpha).values()]
    z = "z" if is_known else "t"
    rows = [["", "coef", "std err", "df", z, f"P>|{z}|", *interval_ends(alpha)]]
    for name, coef, se, df, lower, upper, t, p in zip(names, *columns, strict=True):
        numbers = [_number(coef, 4), _number(se, 3), _df(df), _statistic(t), f"{p:.3f}"]
        rows.append([text_of(name), *numbers, _number(lower, 3), _number(upper, 3)])
    return rows


def _coefficients(fit: Fit, alpha: float) -> Rows:
    design = fit.design
    rows = coefficient_rows(design.names, fit.coefficients, fit.distribution.is_known, alpha)
    is_shown = [not isinstance(design.profiles[j], Smooth) for j in design.column_of]
    return list(compress(rows, [True, *is_shown]))


def _smooth_curves(fit: Fit, alpha: float) -> Rows:
    """In place of their coefficients, their heights at a few of the times that each was seen."""
    design = fit.design
    heading = [text_of(design.groups.label), text_of(design.panel.names.time), "mean", "std err"]
    rows = [[*heading, "df", *interval_ends(alpha)]]
    for g, profile in enumerate(design.group_profiles):
        if isinstance(profile, Smooth):
            grid, (first, last) = ReferenceGrid(design), (end[g] for end in design.observed_ranges)
            times = np.sort(design.panel.schedule.times)
            times = thinned(times[(first <= times) & (times <= last)], SMOOTH_TIMES)
            test = t_test(fit.distribution, curve_rows(grid, "mean", times)[g])
            with held_warnings():  # of few degrees of freedom at an end, which the table shows
                columns = test.columns(alpha)
            for time, mean, se, df, lower, upper, *_ in zip(times, *columns.values(), strict=True):
                numbers = [_number(mean, 3), _number(se, 3), _df(float(df))]
                ends = [_number(lower, 3), _number(upper, 3)]
                rows.append([text_of(design.groups.keys[g]), f"{time:.4g}", *numbers, *ends])
    return rows


def _groups(fit: Fit, test: LackOfFit | AGCMError, misses: Misses) -> Rows:
    design, tests = fit.design, {}
    if isinstance(test, LackOfFit):
        for g, (f, df_num, df, p) in zip(test.groups, test.rows, strict=True):
            miss = abs(misses.largest(g)[0])
            tests[g] = [_statistic(f), f"{df_num:.0f}, {_df(df)}", f"{p:.3f}", _number(miss, 2)]
    groups, extra = design.groups, ["lack of fit F", "df", "P>F", "largest miss"] if tests else []
    rows = [[text_of(groups.label), "subjects", design.notation.noun, *extra]]
    for g, (size, profile) in enumerate(zip(groups.sizes, design.group_profiles, strict=True)):
        degree = "custom" if isinstance(profile, Custom) else str(profile.degree)
        tested = tests.get(g, ["-"] * len(extra))
        rows.append([text_of(groups.keys[g]), f"{size:,}", degree, *tested])
    if design.roughness:
        for row, edf in zip(rows, ["edf", *map("{:.2f}".format, fit.edf)], strict=True):
            row.insert(3, edf)
    return rows


def _comparisons(fit: Fit) -> tuple[list[Rows], dict[str, float]]:
    """The F tests of the groups, and the permutation test if one of those is missing.

    With them comes each hypothesis's p-value, which is NaN if neither test can tell.
    """
    tested, _, heading = fit.tested
    if isinstance(tested, AGCMError):
        return _permutation_tests(fit)
    hypotheses = curve_hypotheses(tested.design)
    wanted = {name: each for name, each in hypotheses.items() if name != CURVE_HYPOTHESES[2]}
    tests = anova_tests(tested.distribution, wanted)
    where = f" ({heading})" if heading else ""
    rows = [[f"do the groups differ?{where}", "F", "df", "P>F", "at 5%"]]
    for name, test in tests.items():
        f, df_num, df, p = test.row()
        cells = [_statistic(f), f"{df_num}, {_df(df)}", f"{p:.3f}", _decision(p)]
        rows.append([name, *(["-", f"{df_num}", "-", "no test"] if math.isnan(p) else cells)])
    pvalues = {name: float(test.pvalue) for name, test in tests.items()}
    missing = [name for name, p in pvalues.items() if math.isnan(p)]
    if not missing:
        return [rows] if tests else [], pvalues
    tables, permuted = _permutation_tests(fit)
    return [rows, *tables], pvalues | {name: permuted.get(name, math.nan) for name in missing}


def _permutation_tests(fit: Fit) -> tuple[list[Rows], dict[str, float]]:
    try:
        with held_warnings() as cautions:
            table = PermutationTest.of(fit).table(RELABELLINGS, draw_seed(SEED), pairs=False)
    except AGCMError:  # there is nothing to relabel, and the F tests already say "no test"
        return [], {}
    rows = [["permutation test", "statistic", "relabellings", "p-value", "at 5%"]]
    pvalues = {}
    for name, statistic, p, relabellings in table.itertuples():
        pvalues[name] = math.nan if cautions and p >= 0.05 else p
        decision = "cannot tell" if math.isnan(pvalues[name]) else _decision(p)
        rows.append([name, _statistic(statistic), f"{relabellings:,}", f"{p:.3f}", decision])
    return [rows], pvalues


def _decision(pvalue: float) -> str:
    return "rejected" if pvalue < 0.05 else "not rejected"


def component_rows(fit: Fit, alpha: float) -> Rows:
    table = variance_components(fit, alpha)
    if fit.covariance.structure.unstructured:
        table = table[~table["component"].str.startswith("residual")]
    rows = [["variance components", "estimate", "std err", *interval_ends(alpha)]]
    for component, term, *numbers in table.itertuples(index=False):
        cells = ["-" if math.isnan(number) else _number(number, 3) for number in numbers]
        rows.append([text_of(f"{component} {term}"), *cells])
    return rows


def _covariance(fit: Fit) -> str:
    structure = fit.covariance.structure
    parts = {
        "random": fit.design.variation.random,
        "nugget": structure.nugget,
        "replicates": structure.shares_visits,
    }
    names = [structure.name, *(name for name, present in parts.items() if present)]
    by = (
        "group"
        if structure.strata is fit.design.groups
        else structure.strata and structure.strata.label
    )
    return " + ".join(names) + (f", by {text_of(by)}" if by else "")


def _lags(panel: Panel) -> str:
    schedule = panel.schedule
    counted = schedule.planned[schedule.positions[0] : schedule.positions[-1] + 1]
    empty = np.delete(counted, schedule.positions - schedule.positions[0])
    unseen = f" Those at {listing(empty)} have rows but no values." if len(empty) else ""
    return (
        f"Lags count the visits {panel.visit_name} = {listing(counted, 12)} as equal steps.{unseen}"
    )


def _recipes(design: Design, coding: Coding) -> list[str]:
    """Of the mean and the covariance. A column that is time or the group itself has none."""
    variation = design.variation
    blocks = (*variation.random, *variation.cluster_random, variation.variance)
    graphs = [coding.graph, *(b.coding.graph for b in blocks if isinstance(b, FormulaRegressors))]
    found = {
        graph.name(node): graph.text(node)
        for graph in reversed(graphs)
        for node, recipe in graph.derived(graph.columns).items()
        if graph.name(node) not in ":".join(map(graph.name, recipe.parents)).split(":")
    }
    return list(found.values())


def _covariates(design: Design) -> list[str]:
    grid, notes, coding = ReferenceGrid(design), [], design.coding
    if coding is None:
        return []
    if recipes := _recipes(design, coding):
        notes.append(f"Columns that agcm recomputes from others: {'; '.join(recipes)}.")
    if stand_ins := stand_ins_for_time(grid):
        notes.append(
            f"Nothing in the mean depends on {design.panel.names.time}, so there are no curves to "
            f"compare. For those, build the model with time={stand_ins[0]!r}."
        )
    elif coding.has_varying_covariate:
        notes.append(
            "Curves, estimates and plots hold these fixed at their averages over all times: "
            f"{', '.join(grid.held())}. They leave out any change that comes through those."
        )
    if held := held_despite_groups(grid):
        notes.append(
            "These depend strongly on the group, but the comparisons leave out any difference that "
            f"comes through them, since they are held at their averages: {', '.join(held)}."
        )
    return notes


def _notes(fit: Fit) -> list[str]:
    design, panel, structure = fit.design, fit.design.panel, fit.covariance.structure
    mean, covariance = mean_and_covariance(fit)
    notes = [
        mean,
        nesting_in_words(design),
        design.groups.note,
        *fit.cautions,
        f"Covariance: {covariance}. Standard errors: {fit.distribution.title}.",
        *boundary_notes(fit),
    ]
    if isinstance(fit.ml, AGCMError):
        notes.append(f"The AIC by ML is not available. {fit.ml}")
    if structure.correlation and structure.correlation.counts_lags:
        notes.append(_lags(panel))
    notes.append(panel.scale.note(panel.names.time))
    notes += _covariates(design)
    custom = dict.fromkeys(p.degree for p in design.group_profiles if isinstance(p, Custom))
    notes += [f"Custom profile: {text}." for text in custom]
    counts = list(panel.notes)
    if absent := panel.n_missed:
        planned = panel.n_subjects * panel.n_visits
        counts.append(
            f"{absent:,} of {planned:,} visits have no value, taken as missing at random."
        )
    return [text_of(note) for note in [*notes, *design.notes, " ".join(counts)] if note]
