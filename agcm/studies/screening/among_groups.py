"""The second step after a fit to each subject: one answer a subject, compared among the groups."""

from dataclasses import replace

import numpy as np
import pandas as pd

from agcm.design.grid.spans import visit_rows
from agcm.design.mean.design import Design
from agcm.design.mean.x_columns import Column
from agcm.design.specify.build import refuse_aliased
from agcm.design.specify.options import Options
from agcm.design.specify.source import read_long
from agcm.engine.estimation.estimate import FitSpec
from agcm.engine.vcov.robust import Welch
from agcm.errors import warn
from agcm.fitting.checks.exact_visits import find_exact_visits
from agcm.fitting.defaults import first_fit
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import fit_model
from agcm.questions.inference.anova import CURVE_HYPOTHESES, curve_hypotheses
from agcm.questions.inference.tests import f_test
from agcm.questions.inference.unequal_means import anova_type_test
from agcm.support.linalg import Array, independent_rows


def fit_of_groups(original: Design, values: Array, as_ratios: bool) -> Fit:
    """A mean for each group, at the ``original`` model's average covariates.

    Subjects with NaN are left out. Errors are as in Welch's test. With clusters, they are those of
    a random intercept for each.
    """
    groups, is_known = original.groups, ~np.isnan(values)
    present, codes = np.unique(groups.codes[is_known], return_inverse=True)
    keys = pd.Index(groups.keys[present].tolist(), tupleize_cols=False)
    levels = original.cluster_levels[::-1]
    clusters = {f"level {i}": level.codes[is_known] for i, level in enumerate(levels)}
    columns = {"y": values[is_known], "group": pd.Categorical.from_codes(codes, keys), "time": 0}
    options = Options(subject=False, degree=0, cluster=list(clusters) or None)
    formula = "np.log(y) ~ group" if as_ratios else "y ~ group"
    design, source = read_long(formula, pd.DataFrame(columns | clusters), options, None)
    design = replace(design, groups=replace(design.groups, label=groups.label))
    design, y = _with_covariates(design, original, is_known, present), source.y
    if clusters:
        return fit_model(Estimators(design), y, FitSpec())
    fit = first_fit(Estimators(design), y, FitSpec(), find_exact_visits(design, y)).result
    distribution = Welch(fit.estimate)
    if distribution.has_lone_subjects:
        warn(
            "Some group or category has one subject, who is taken to vary as the rest do on "
            "average. If it varies more, its own comparisons are too sure."
        )
    return replace(fit, distribution=distribution)


def _with_covariates(design: Design, original: Design, is_known: Array, present: Array) -> Design:
    """Add the ``original`` columns of covariates, less any that the known subjects do not need.

    They are plain numbers here, so the means of the ``present`` groups come from ``averages``.
    """
    kept = np.flatnonzero([bool(column.base) for column in original.columns])
    x = original.X[is_known][:, kept]
    kept = kept[independent_rows((x - x[0]).T, 1e-9)]
    added = [Column(original.columns[j].name, original.columns[j].term, None) for j in kept]
    design = replace(
        design,
        columns=(*design.columns, *added),
        profiles=design.profiles + design.profiles[:1] * len(kept),
        X=np.hstack([design.X, original.X[is_known][:, kept]]),
        averages=np.hstack([design.averages, original.averages[present][:, kept]]),
    )
    refuse_aliased(design.X, design.names, "That is among the subjects who have an answer.")
    return design


def equal_means(fit: Fit) -> list[float]:
    """The test that the groups' means are equal: F, both degrees of freedom, and p."""
    design = fit.design
    if design.clusters:
        return f_test(fit.distribution, curve_hypotheses(design)[CURVE_HYPOTHESES[0]]).row()
    return anova_type_test(fit.distribution, visit_rows(design)[:, 0], fit.df_resid)
