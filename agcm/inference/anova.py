"""F tests of whole curves and of the covariates' terms."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from agcm.errors import ModelError
from agcm.formula.coding import term_label
from agcm.inference.tests import FTest, estimable_part, f_table, f_test
from agcm.linalg import independent_rows
from agcm.mean.curves import curve_rows, is_continuous
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.hypothesis import Hypothesis, zero_hypothesis
from agcm.mean.newdata import require_formula
from agcm.mean.profiles import representative_times
from agcm.mean.terms import term_hypotheses
from agcm.mean.type_three import effects
from agcm.vcov.distribution import CoefDistribution
from agcm.wording import show

CURVE_HYPOTHESES = ("equal curves", "parallel curves", "flat curves")


def anova_hypotheses(design: Design) -> dict[str, Hypothesis]:
    """The rows of ``anova``, less those with nothing to test."""
    schedule = design.panel.schedule
    grid = ReferenceGrid(design)
    times = representative_times(schedule) if is_continuous(grid).all() else schedule.times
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
    hypotheses |= _written_terms(design) if design.is_written else term_hypotheses(design)
    return {name: estimable_part(own, design.lost) for name, own in hypotheses.items()}


def _written_terms(design: Design) -> dict[str, Hypothesis]:
    """Each covariate term together with its interactions with time."""
    coding, every, found = require_formula(design, "anova"), effects(design), {}
    for term in (term for term in coding.terms if not set(term) <= set(coding.group_term)):
        own = [e.rows for e in every if set(e.term).intersection(coding.evaluators) == set(term)]
        if own:
            found[term_label(term, coding)] = zero_hypothesis(np.vstack(own))
    return found


def _type_three(design: Design, distribution: CoefDistribution) -> dict[str, FTest]:
    """With an empty cell, a term inside another has no test, and the outermost a smaller one."""
    every, tests = effects(design), {}
    for effect in every:
        hypothesis = effect.hypothesis(design)
        if not any(set(effect.term) < set(other.term) for other in every):
            tests[effect.label] = f_test(distribution, estimable_part(hypothesis, design.lost))
        elif effect.empty.any():
            rank = len(independent_rows(effect.rows, 1e-9))
            tests[effect.label] = FTest(np.nan, rank, np.inf, np.nan, np.nan)
        else:
            tests[effect.label] = f_test(distribution, hypothesis)
    return tests


def anova_tests(
    design: Design, distribution: CoefDistribution, typ: Any = None
) -> dict[str, FTest]:
    if typ is None:
        tests = {name: f_test(distribution, own) for name, own in anova_hypotheses(design).items()}
    elif str(typ) in ("3", "III"):
        tests = _type_three(design, distribution)
    else:
        raise ModelError(f"typ must be None or 3, not {show(typ)}.", "typ=3 tests each term.")
    return {name: test for name, test in tests.items() if test.df_num}


def anova_table(design: Design, distribution: CoefDistribution, typ: Any = None) -> pd.DataFrame:
    tests = anova_tests(design, distribution, typ)
    name = "term" if typ else design.groups.label if len(design.groups) > 1 else "all"
    return f_table([test.row() for test in tests.values()], pd.Index(list(tests), name=name))
