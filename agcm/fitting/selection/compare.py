"""Comparing fits by their likelihoods, where that makes sense."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from agcm.design.mean.curve_design import CurveDesign
from agcm.design.mean.design import Design
from agcm.engine.covariance.moving import FittedValues
from agcm.engine.covariance.nesting import nesting
from agcm.engine.covariance.structure import Structure
from agcm.engine.estimation.likelihood_estimate import LikelihoodEstimate
from agcm.engine.estimation.patterns import batches
from agcm.engine.estimation.stand_ins import compress, least_squares_triangle
from agcm.errors import ConvergenceError, ModelError, warn
from agcm.fitting.fit import Fit
from agcm.pickling import Recipe, versioned
from agcm.support.arguments import check_option
from agcm.support.linalg import Array, spans, triangle
from agcm.support.wording import show


def comparison_table(fits: dict[Any, Fit]) -> pd.DataFrame:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        _matching_rows(first, fit, f"{show(first_name)} and {show(name)}")
    rows = []
    for fit in fits.values():
        llf = fit.llf
        rows.append((fit.n_terms, llf, fit.criterion("aic", llf), fit.criterion("bic", llf)))
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["n_params", "llf", "aic", "bic"])
    table["delta"] = table["aic"] - table["aic"].min()
    return table.sort_values("aic", kind="stable")


def _matching_rows(a: Fit, b: Fit, which: str) -> Array:
    """For each observation of ``a``, its position in ``b``. They must have the same ones."""
    one, two = a.design.panel, b.design.panel
    if one.n_subjects != two.n_subjects and np.array_equal(np.sort(one.rows), np.sort(two.rows)):
        inner = max(one, two, key=lambda panel: panel.n_subjects).names.subject
        raise ModelError(
            f"{which} divide the same rows into {one.n_subjects:,} and {two.n_subjects:,} "
            "subjects, and a comparison needs the same ones.",
            f"Build both with subject={list(inner)!r}. Outer units then need a bar or cluster=.",
        )
    if one.nobs != two.nobs or one.n_subjects != two.n_subjects:
        raise ModelError(
            f"{which} were fitted to different rows ({one.nobs:,} and {two.nobs:,} rows of "
            f"{one.n_subjects:,} and {two.n_subjects:,} subjects), so their likelihoods do not "
            "compare.",
            "Drop the rows that either model leaves out, and fit both again.",
        )
    for order in (_as_they_are, _by_content):
        first, second = order(a), order(b)
        same_subjects = np.array_equal(
            *(np.diff(s) != 0 for s in (one.subject[first], two.subject[second]))
        )
        if same_subjects and np.allclose(a.y[first], b.y[second], rtol=1e-13, atol=0):
            return second[np.argsort(first)]
    raise ModelError(
        f"{which} were fitted to different rows or responses "
        f"({a.design.response_name} and {b.design.response_name}), so their likelihoods do not "
        "compare.",
        "Fit both to the same response, on one scale.",
    )


def _as_they_are(fit: Fit) -> Array:
    return np.arange(len(fit.y))


def _by_content(fit: Fit) -> Array:
    """Observations in an order that does not depend on what the subjects are called."""
    panel = fit.design.panel
    position = np.arange(panel.nobs) - panel.starts[panel.subject]
    signature = np.add.reduceat(fit.y * np.sqrt(position + 2), panel.starts[:-1])
    return np.argsort(signature[panel.subject], kind="stable")


class LikelihoodRatioTest(NamedTuple):
    statistic: float
    pvalue: float
    df: int

    def __reduce__(self) -> Recipe:
        return versioned(LikelihoodRatioTest, *self)


def likelihood_ratio_test(full: Fit, restricted: Fit, method: str) -> LikelihoodRatioTest:
    check_option("method", method, ("ml", "reml"))
    if isinstance(restricted.design.variation.variance, FittedValues):
        raise ModelError(
            "With variance='fitted' in the restricted model, each fit has weights of its own, so "
            "the two are not nested.",
            "Use anova() or f_test for the mean, and agcm.compare for the rest.",
        )
    if full.design.roughness or restricted.design.roughness:
        raise ModelError(
            "A smooth curve has a penalty, so its likelihood ratio has no known distribution.",
            "Use anova() for the mean, and agcm.compare for the rest.",
        )
    if "nlme" in (full.estimate.spec.method, restricted.estimate.spec.method):
        raise ModelError(
            "With method='nlme' each fit has the likelihood of a linear approximation of its own.",
            "Fit both with method='ml'.",
        )
    rows = _matching_rows(full, restricted, "The two models")
    sizes = [int(fit.n_parameters) for fit in (full, restricted)]
    if sizes[0] <= sizes[1]:
        raise ModelError(
            f"The restricted model must be nested in this one, but it has {sizes[1]} parameters "
            f"against {sizes[0]}.",
            "Call larger.compare_lr_test(smaller), or use agcm.compare.",
        )
    if not _mean_is_nested(full.design, restricted.design, rows):
        raise ModelError(
            "The models are not nested: the restricted one has a curve or covariate that this "
            "one lacks.",
            "Use agcm.compare, which compares them by AIC.",
        )
    if method == "reml" and len(full.estimate.coef) != len(restricted.estimate.coef):
        raise ModelError(
            "REML likelihoods compare only where the means are the same.", "Use method='ml'."
        )
    _check_covariance_is_nested(full, restricted, rows)
    if not (full.distribution.trusts_covariance and restricted.distribution.trusts_covariance):
        warn(
            "A likelihood-ratio test trusts the covariance, whatever a robust cov_type says. If "
            "that is wrong, so is the p-value.",
            "For a robust test of the mean, use f_test or anova().",
        )
    larger, smaller = (fit.llf if method == "ml" else _by_reml(fit) for fit in (full, restricted))
    statistic = 2 * (larger - smaller)
    if not statistic > -1e-6:
        raise ConvergenceError(
            f"There is no likelihood-ratio test, because the {method.upper()} fit of one of the "
            "models failed or ended at a local maximum.",
            "Use a simpler cov_struct, or f_test.",
        )
    statistic, df = max(statistic, 0.0), sizes[0] - sizes[1]
    return LikelihoodRatioTest(statistic, float(special.chdtrc(df, statistic)), df)


def _by_reml(fit: Fit) -> float:
    estimate = fit.estimate if fit.estimate.spec.method == "reml" else fit.refit("reml")
    assert isinstance(estimate, LikelihoodEstimate)
    return estimate.llf_of_residuals


def _mean_is_nested(full: Design, restricted: Design, rows: Array) -> bool:
    """Whether ``full`` reproduces a mean of ``restricted`` in which every coefficient counts."""
    if isinstance(full, CurveDesign) or isinstance(restricted, CurveDesign):
        return type(full) is type(restricted) and _curves_are_nested(full, restricted, rows)
    x = np.abs(restricted.X).max(axis=0)
    x[restricted.is_varying] = np.abs(restricted.varying).max(axis=0)
    coef = np.random.default_rng(0).uniform(1, 2, restricted.size) / x[restricted.column_of]
    if restricted.restrictions:
        coef = restricted.restrictions.basis @ coef[restricted.restrictions.kept]
    plain = Structure(full.working.with_independent_errors(), "ind")
    y, parts = restricted.rows.mean(coef)[rows], batches(plain, full.size + 1)
    R = least_squares_triangle([compress(plain.model, batch, y) for batch in parts])
    if full.restrictions:
        R = triangle(R @ block_diag(full.restrictions.basis, 1))
    return bool(abs(R[-1, -1]) < 1e-9 * np.linalg.norm(R[:, -1]))


def _curves_are_nested(full: Any, restricted: Any, rows: Array) -> bool:
    """Each family must contain the other's, and each parameter must be at least as free."""
    pairs = np.unique([full.group_of_rows, restricted.group_of_rows[rows]], axis=1)
    if not all(full.families[g].contains(restricted.families[h]) for g, h in pairs.T):
        return False
    wide, narrow = full.own_rows().A, restricted.own_rows().A[rows]
    return all(
        spans(wide[:, full.terms == name], narrow[:, restricted.terms == name])
        for name in restricted.parameters
    )


def _check_covariance_is_nested(full: Fit, restricted: Fit, rows: Array) -> None:
    outer, inner = full.covariance.structure, restricted.covariance.structure
    relation = nesting(inner, outer, rows)
    if relation is None:
        names = [f"({fit.covariance_in_words})" for fit in (restricted, full)]
        raise ModelError(
            f"The models are not nested: here the covariance {names[0]} is no special case of "
            f"{names[1]}.",
            "Use agcm.compare, which compares them by AIC.",
        )
    if relation == "edge":
        warn(
            f"{inner.label} lies on the boundary of {outer.label}, so the chi-squared p-value is "
            "only approximate, and tends to be too large. A small one can be trusted.",
            "If it is near 0.05, rank the two fits with agcm.compare.",
        )
