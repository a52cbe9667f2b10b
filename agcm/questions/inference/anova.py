"""F tests of whole curves and of the covariates' terms."""

import numpy as np

from agcm.design.grid.reference import ReferenceGrid
from agcm.design.mean.design import Design
from agcm.engine.vcov.distribution import CoefDistribution
from agcm.errors import ModelError
from agcm.questions.estimands.curves import curve_rows, warn_of_unlike_families
from agcm.questions.estimands.held import stand_ins_for_time, warn_of_held_covariates
from agcm.questions.inference.hypothesis import Hypothesis, zero_hypothesis
from agcm.questions.inference.terms import covariate_hypotheses, effects
from agcm.questions.inference.tests import FTest, estimable_part, f_test
from agcm.support.linalg import independent_rows
from agcm.support.wording import show

CURVE_HYPOTHESES = ("equal curves", "parallel curves", "flat curves")


def _parameter_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """That the groups are equal: in all parameters if they share a family, and in each."""
    stated = {}
    for name in design.parameters:
        rows = design.parameter_rows(design.averages[design.has_parameter(name)], [name])[:, 0]
        gaps = rows - rows.mean(axis=0)
        gaps *= np.abs(gaps) > 1e-11 * np.abs(rows).max(axis=0)
        if gaps.any():
            stated[name] = gaps
    if stated and len(set(design.group_profiles)) == 1:
        stated = {CURVE_HYPOTHESES[0]: np.vstack(list(stated.values())), **stated}
    return {name: zero_hypothesis(rows) for name, rows in stated.items()}


def curve_hypotheses(design: Design) -> dict[str, Hypothesis]:
    if not design.is_linear:
        return _parameter_hypotheses(design)
    schedule = design.panel.schedule
    grid = ReferenceGrid(design)
    if stand_ins_for_time(grid):
        return {}
    times = schedule.representative_times if grid.continuous_cells.all() else schedule.times
    curves = curve_rows(grid, "mean", times)
    # Deviations from means, unlike differences from a first group, favour no order of groups.
    gaps = curves - curves.mean(axis=0)
    candidates = [gaps, *(each - each.mean(axis=1, keepdims=True) for each in (gaps, curves))]
    rounding = 1e-11 * np.abs(curves).max(axis=(0, 1))
    hypotheses = {}
    for name, deviations in zip(CURVE_HYPOTHESES, candidates, strict=True):
        stated = (deviations * (np.abs(deviations) > rounding)).reshape(-1, design.size)
        if stated.any():
            hypotheses[name] = zero_hypothesis(stated)
    return {name: estimable_part(h, design.lost) for name, h in hypotheses.items()}


def anova_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """The rows of ``anova``, less those with nothing to test."""
    hypotheses = curve_hypotheses(design)
    if design.coding and stand_ins_for_time(ReferenceGrid(design)):  # the groups are then a term
        of_groups = (e for e in effects(design) if {*e.term} == {*design.coding.group_term})
        hypotheses = {effect.label: effect.hypothesis(design) for effect in of_groups}
    for term, hypothesis in covariate_hypotheses(design).items():
        label = f"{term} (covariate)" if term in hypotheses else term
        hypotheses[label] = estimable_part(hypothesis, design.lost)
        for name in design.parameters:
            if (rows := hypothesis.stated * (design.terms == name)).any():
                hypotheses[f"{label}:{name}"] = estimable_part(zero_hypothesis(rows), design.lost)
    return hypotheses


def _type_three(design: Design) -> dict[str, Hypothesis]:
    """With an empty cell, a term inside another has no test, and the outermost a smaller one."""
    design.notation.refuse("type III")
    every, found = effects(design), {}
    for effect in every:
        hypothesis = effect.hypothesis(design)
        if not any(set(effect.term) < set(other.term) for other in every):
            hypothesis = estimable_part(hypothesis, design.lost)
        elif effect.empty.any():
            unknown = np.nan * effect.rows[independent_rows(effect.rows, 1e-9)]
            hypothesis = zero_hypothesis(unknown, independent=True)
        found[effect.label] = hypothesis
    return found


def read_anova(design: Design, typ: int | str | None) -> dict[str, Hypothesis]:
    if typ is not None and str(typ) not in ("3", "III"):
        raise ModelError(f"typ must be None or 3, not {show(typ)}.", "typ=3 tests each term.")
    if typ is not None:
        return _type_three(design)
    warn_of_unlike_families(design, design.parameters)
    if not stand_ins_for_time(grid := ReferenceGrid(design)):
        warn_of_held_covariates(grid)
    return anova_hypotheses(design)


def index_name(design: Design, typ: int | str | None) -> str:
    return "term" if typ else design.groups.label if len(design.groups) > 1 else "all"


def anova_test(distribution: CoefDistribution, name: str, hypothesis: Hypothesis) -> FTest:
    if name == CURVE_HYPOTHESES[0] and distribution.population:
        distribution = distribution.population.for_equal_curves or distribution
    return f_test(distribution, hypothesis)


def anova_tests(
    distribution: CoefDistribution, hypotheses: dict[str, Hypothesis]
) -> dict[str, FTest]:
    tests = {name: anova_test(distribution, name, each) for name, each in hypotheses.items()}
    return {name: test for name, test in tests.items() if test.df_num}
