"""The second step after a fit to each subject: one answer a subject, compared among the groups."""

from contextlib import suppress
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
from agcm.errors import ModelError
from agcm.fitting.estimators import Estimators
from agcm.fitting.fit import Fit
from agcm.fitting.procedure import fit_model
from agcm.questions.inference.anova import CURVE_HYPOTHESES, curve_hypotheses
from agcm.questions.inference.tests import f_test
from agcm.questions.inference.unequal_means import anova_type_test
from agcm.support.linalg import Array, independent_rows


def fit_of_groups(model: Design, values: Array, as_ratios: bool) -> Fit:
    """A mean for each group, at the ``model``'s average covariates. Subjects with NaN are left out.

    Errors are as in Welch's test. With clusters, they are those of a random intercept for each.
    """
    groups, is_known = model.groups, ~np.isnan(values)
    present, codes = np.unique(groups.codes[is_known], return_inverse=True)
    keys = pd.Index(groups.keys[present].tolist(), tupleize_cols=False)
    levels = model.cluster_levels[::-1]
    clusters = {f"level {i}": level.codes[is_known] for i, level in enumerate(levels)}
    columns = {"y": values[is_known], "group": pd.Categorical.from_codes(codes, keys), "time": 0}
    options = Options(subject=False, degree=0, cluster=list(clusters) or None)
    formula = "np.log(y) ~ group" if as_ratios else "y ~ group"
    design, source = read_long(formula, pd.DataFrame(columns | clusters), options, None)
    design = replace(design, groups=replace(design.groups, label=groups.label))
    estimators = Estimators(_with_covariates(design, model, is_known, present))
    if not clusters:  # a robust fit is refused where some mean rests on one subject
        with suppress(ModelError):
            return fit_model(estimators, source.y, FitSpec(cov_type="robust"))
    return fit_model(estimators, source.y, FitSpec())


def _with_covariates(design: Design, model: Design, subjects: Array, groups: Array) -> Design:
    """With the model's columns of covariates, less any that these subjects leave no use for."""
    kept = np.flatnonzero([bool(column.base) for column in model.columns])
    x = model.X[subjects][:, kept]
    kept = kept[independent_rows((x - x[0]).T, 1e-9)]
    added = [Column(model.columns[j].name, model.columns[j].term, None) for j in kept]
    design = replace(
        design,
        columns=(*design.columns, *added),
        profiles=design.profiles + design.profiles[:1] * len(kept),
        X=np.hstack([design.X, model.X[subjects][:, kept]]),
        averages=np.hstack([design.averages, model.averages[groups][:, kept]]),
    )
    refuse_aliased(design.X, design.names, "That is among the subjects who have an answer.")
    return design


def equal_means(fit: Fit) -> list[float]:
    """A row of an F table."""
    design = fit.design
    if design.clusters or fit.distribution.trusts_covariance:
        return f_test(fit.distribution, curve_hypotheses(design)[CURVE_HYPOTHESES[0]]).row()
    return anova_type_test(fit.distribution, visit_rows(design)[:, 0], fit.df_resid)
