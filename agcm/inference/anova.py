"""F tests of whole curves and of the covariates' terms."""

from __future__ import annotations

import numpy as np
import pandas as pd

from agcm.inference.tests import f_table, f_test
from agcm.mean.curves import curve_rows, is_continuous
from agcm.mean.design import Design
from agcm.mean.grid import ReferenceGrid
from agcm.mean.hypothesis import Hypothesis, zero_hypothesis
from agcm.mean.profiles import representative_times
from agcm.mean.terms import term_hypotheses
from agcm.vcov.distribution import CoefDistribution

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
    return hypotheses | term_hypotheses(design)


def anova_table(design: Design, distribution: CoefDistribution) -> pd.DataFrame:
    tests = {n: f_test(distribution, h).row() for n, h in anova_hypotheses(design).items()}
    index = pd.Index(list(tests), name=design.groups.label if len(design.groups) > 1 else "all")
    return f_table(list(tests.values()), index)
